"""Random Fourier features of a level's kernel, by importance sampling (see docs/analysis.md).

By Bochner's theorem `k(u - v) = E cos(ω·(u - v))`. The posterior variance lies far out in the tail
of `ω`, which plain draws never reach. So draws come from a wider density, and are reweighted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Generator, Tensor

from rnamf_torch.kernels.factor import Factor
from rnamf_torch.kernels.rbf import RBF
from rnamf_torch.kernels.wrappers import Borrowed, Categorical

_POWER = 1 / 8  # The wide density is the true one to this power: for the RBF, 2.8 times as wide.
_MAX_T = 12.0  # Frequencies are sinh(t), for t up to this.
_FINE_STEP, _LINK_STEP = 0.01, 0.3  # In t. The link takes few values, as each costs a pass.
_SCRAMBLING = 1e9  # A frequency at which the phases of two codes are unrelated.


class Frequencies(NamedTuple):
    """`F` frequencies, such that `k = Σ weight cos(phase - phase′)` on average.

    Attributes:
        inputs: `F x D`, for the inputs in lengthscales.
        link: `F`, for the lower output in lengthscales. Few of them differ.
        weights: `F`.
        categorical: The inputs that hold codes.
    """

    inputs: Tensor
    link: Tensor
    weights: Tensor
    categorical: list[int]

    def phases(self, U: Tensor) -> Tensor:
        """Return the inputs' part of each phase, from `... x m x D` to `... x m x F`."""
        if not self.categorical:
            return U @ self.inputs.T
        numbers = [i for i in range(U.shape[-1]) if i not in self.categorical]
        total = U[..., numbers] @ self.inputs[:, numbers].T
        for i in self.categorical:
            total = total + (U[..., i, None].detach() * self.inputs[:, i]).fmod(2 * math.pi)
        return total

    def to(self, like: Tensor) -> Frequencies:
        """Return a copy with the dtype and device of `like`."""
        inputs, link, weights = (part.to(like) for part in (self.inputs, self.link, self.weights))
        return Frequencies(inputs, link, weights, self.categorical)

    def take(self, rows: Tensor) -> Frequencies:
        """Return the frequencies that these indices or this mask select."""
        return Frequencies(self.inputs[rows], self.link[rows], self.weights[rows], self.categorical)


def draw_frequencies(
    factor: Factor | Borrowed | Categorical,
    link: Factor | None,
    dim: int,
    count: int,
    generator: Generator,
) -> Frequencies:
    """Draw `count` frequencies on the CPU, for a factor on `dim` columns times any link."""
    if isinstance(factor, Borrowed):
        return _draw_for_gpytorch(factor.kernel, link, dim, count, generator)
    rates: dict[int, Tensor] = {}
    if isinstance(factor, Categorical):
        rates, factor = dict(zip(factor.columns, factor.rates.detach().cpu())), factor.factor
    cells = [_cells(factor, _FINE_STEP)] * dim
    for column, rate in rates.items():
        # exp(-rate [codes differ]): with that probability, all codes have the same phase.
        cells[column] = torch.stack([-rate, (-rate).expm1().neg().log()])
    cells.append(torch.zeros(1, dtype=torch.float64) if link is None else _cells(link, _LINK_STEP))
    chosen, weights = _importance_sample(cells, count, generator)

    jitter, sign = torch.rand(2, count, dim, dtype=torch.float64, generator=generator)
    inputs = ((chosen[:, :-1] - jitter).clamp_min(0) * _FINE_STEP).sinh() * (sign - 0.5).sign()
    for column in rates:
        inputs[:, column] = chosen[:, column] * jitter[:, column] * _SCRAMBLING
    # The inputs' frequencies have both signs, so the link's need only one.
    lower = ((chosen[:, -1].double() - 0.5).clamp_min(0) * _LINK_STEP).sinh()
    return Frequencies(inputs, lower, weights, list(rates))


def _draw_for_gpytorch(
    kernel: Kernel, link: Factor | None, dim: int, count: int, generator: Generator
) -> Frequencies:
    """GPyTorch's Matérn kernel is radial: an RBF with squared frequencies scaled by `2ν / χ²`."""
    variance = torch.ones((), dtype=torch.float64)
    while type(kernel) is ScaleKernel:
        variance, kernel = variance * kernel.outputscale.detach().cpu(), kernel.base_kernel
    if type(kernel) not in (RBFKernel, MaternKernel) or kernel.active_dims is not None:
        raise NotImplementedError(
            "Sample paths need a spectral density, which of GPyTorch's kernels only RBFKernel and "
            "MaternKernel on all the inputs have here. Use one of those or the default, or draw at "
            "fixed inputs with model.posterior(X).rsample()."
        )
    drawn = draw_frequencies(RBF(), link, dim, count, generator)
    inputs, weights = drawn.inputs / kernel.lengthscale.detach().cpu(), drawn.weights
    if isinstance(kernel, MaternKernel):
        t = _steps(_FINE_STEP)
        density = t.cosh().log() - (2 * kernel.nu + 1) * t.sinh().log() - kernel.nu / t.sinh() ** 2
        cell, cell_weights = _importance_sample([density.log_softmax(0)], count, generator)
        order = torch.randperm(count, generator=generator)
        inputs, weights = inputs * t.sinh()[cell[order]], weights * cell_weights[order]
    return drawn._replace(inputs=inputs, weights=variance * weights / weights.sum())


def _steps(step: float) -> Tensor:
    return torch.arange(step / 2, _MAX_T, step, dtype=torch.float64)


def _cells(factor: Factor, step: float) -> Tensor:
    """Return the log probability of the frequency 0, and then of each step of `t`."""
    t = _steps(step)
    varying = (factor.log_spectrum(t.sinh()) + t.cosh().log()).log_softmax(0)
    return torch.cat(
        [t.new_tensor([1 - factor.varying_share]).log(), varying + math.log(factor.varying_share)]
    )


def _importance_sample(
    cells: list[Tensor], count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draw cells of `k` independent columns, `count x k`, and return them with `count` weights.

    A draw widens each column with probability 1, 1/2, 1/4, ...: the tail that matters is that of
    all the columns at once if they are few, and that of one or two if they are many.
    """
    shares = 0.5 ** torch.arange(len(cells).bit_length() + 1, dtype=torch.float64)[:, None]
    share = shares[torch.arange(count) % len(shares), 0]
    chosen, log_ratio = [], shares.new_zeros(len(shares), count)
    for true in cells:
        wide = (_POWER * true).log_softmax(0)
        narrow, far = (p.exp().multinomial(count, True, generator=generator) for p in (true, wide))
        cell = far.where(torch.rand(count, dtype=share.dtype, generator=generator) < share, narrow)
        log_ratio += torch.logaddexp((1 - shares).log(), shares.log() + (wide - true)[cell])
        chosen.append(cell)
    return torch.stack(chosen, dim=1), (-log_ratio.logsumexp(0)).softmax(0)
