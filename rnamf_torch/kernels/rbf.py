"""The squared exponential factor."""

from __future__ import annotations

import math
from functools import cache, reduce
from operator import add

import numpy as np
import torch
from scipy.special import factorial
from torch import Tensor

from rnamf_torch.data import largest
from rnamf_torch.kernels.factor import MIN_VARIANCE, Factor, Pullback, gap_blocks

# The series shrinks by variance / (1 + variance) a term. Beyond this it is too slow.
_MAX_SERIES_VARIANCE = 0.25
_USUAL_VARIANCE = 0.02  # A series of degree 7. Among the runs, the variance is seldom more.
_SERIES_TOLERANCE = 1e-13
_DENSE_ELEMENTS = 2**17


class RBF(Factor):
    """`exp(-gap² / 2)`, with every expectation in closed form."""

    series_limit = _MAX_SERIES_VARIANCE

    def value(self, gap: Tensor) -> Tensor:
        return torch.addcmul(gap.new_zeros(()), gap, gap, value=-0.5).exp_()

    def product_by_parts(self, U: Tensor, V: Tensor) -> Tensor:
        # Take differences, as a matrix product would lose digits between near points.
        return torch.exp(-0.5 * reduce(add, ((gaps * gaps).sum(-3) for gaps in gap_blocks(U, V))))

    def log_slope(self, gap: Tensor) -> Tensor:
        return -gap

    def log_spectrum(self, frequency: Tensor) -> Tensor:
        return -0.5 * frequency**2

    def gram(self, U: Tensor) -> tuple[Tensor, Pullback]:
        inner = U @ U.mT
        half = 0.5 * inner.diagonal(dim1=-2, dim2=-1)
        gram = inner.sub_(half.unsqueeze(-1) + half.unsqueeze(-2)).clamp_(-600, 0).exp_()
        return gram, lambda weights: weights @ U - weights.sum(-1, keepdim=True) * U

    def expectation(self, gap: Tensor, variance: Tensor) -> Tensor:
        return _expectation(gap, (1 + variance).reciprocal())

    def log_expectation_slope(self, gap: Tensor, variance: Tensor) -> Tensor:
        precision = (1 + variance).reciprocal()
        return -precision * (variance + precision * gap * gap)

    def order(self, variance: Tensor) -> int:
        bound = min(max(largest(variance, _USUAL_VARIANCE), MIN_VARIANCE), _MAX_SERIES_VARIANCE)
        return max(int(math.log(_SERIES_TOLERANCE) / math.log(bound / (1 + bound))), 2)

    def hermite(self, gap: Tensor, variance: Tensor, weights: Tensor, order: int) -> Tensor:
        gap, variance, weights = (part.unsqueeze(-3) for part in (gap, variance, weights))
        precision = (1 + variance).reciprocal()
        step = gap * (-precision * variance.clamp_min(MIN_VARIANCE).sqrt())
        terms = [weights * _expectation(gap, precision)]
        terms.append(step * terms[0])
        # The recurrence of the monic polynomials, which are then divided by √j!.
        damping, norms = (
            torch.as_tensor(part, device=gap.device) for part in _monic_constants(order)
        )
        for ratio in (damping * (variance * precision)).split_with_sizes([1] * len(damping), -3):
            terms.append(torch.addcmul(ratio * terms[-2], step, terms[-1]))
        return torch.cat(terms[: order + 1], dim=-3) * norms

    def rounding_allowance(self, gap: Tensor, variance: Tensor) -> Tensor:
        return torch.where(variance > _MAX_SERIES_VARIANCE, torch.inf, 0.0)

    def quadratic_forms(
        self, matrices: Tensor, weights: Tensor, mean: Tensor, variance: Tensor, centers: Tensor
    ) -> Tensor:
        rows, columns = centers[..., None, :, None], centers[..., None, None, :]
        flat = (matrices * torch.exp(-0.25 * (rows - columns) ** 2)).flatten(-2).mT
        midpoints = (rows + columns).flatten(-2) / 2

        def forms(k: Tensor, m: Tensor, s: Tensor) -> Tensor:
            precision = (1 + 2 * s).reciprocal()
            pairs = ((m - midpoints).square() * -precision).exp()
            pairs = pairs * (k.unsqueeze(-1) * k.unsqueeze(-2)).flatten(-2)
            return pairs @ flat * precision.sqrt()

        if torch.compiler.is_compiling():
            return forms(weights, mean, variance)
        size = max(_DENSE_ELEMENTS * weights.shape[-2] // (weights.numel() * weights.shape[-1]), 1)
        pieces = (part.split(size, dim=-2) for part in (weights, mean, variance))
        return torch.cat(list(map(forms, *pieces)), dim=-2)


def _expectation(gap: Tensor, precision: Tensor) -> Tensor:
    return precision.sqrt() * torch.exp((-0.5 * precision) * gap * gap)


@cache
def _monic_constants(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `-j` from 1 to `order - 1`, and `1 / √j!` from 0 to `order`, each `J x 1 x 1`."""
    degrees = np.arange(order + 1.0)[:, None, None]
    return -degrees[1:-1], factorial(degrees) ** -0.5
