"""The interface of a one-dimensional correlation function, with numerical defaults."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from operator import mul, sub
from typing import Any, cast

import torch
from torch import Tensor

from rnamf_torch.data import is_untransformed
from rnamf_torch.quadrature import hermite_rule

_NODES = 40
_BLOCK_ELEMENTS = 2**17
MIN_VARIANCE = 1e-20  # Keeps the gradient of a square root finite.

Pullback = Callable[[Tensor], Tensor]


class Factor(ABC):
    """A stationary correlation in one dimension. A kernel is a product of these.

    A subclass needs only `value`. The rest then comes from finite differences and Gauss-Hermite
    quadrature, which is accurate while the lower level's standard deviation is below the
    lengthscale of the link. Gaps are in lengthscales, and variances in squared lengthscales.
    """

    varying_share = 1.0  # The share of `value` that varies with the gap. The rest is a constant.
    roughness = 1  # The number of quadrature nodes that it needs, as a multiple of the RBF's.
    series_limit = 0.0  # A variance up to which `rounding_allowance` is known to be zero.

    @abstractmethod
    def value(self, gap: Tensor) -> Tensor:
        """Return the correlation across each gap: even, differentiable, and 1 at 0."""

    def log_slope(self, gap: Tensor) -> Tensor:
        """Return the derivative of `value`, divided by `value`."""
        step, value = 1e-5, self.value(gap)
        slope = (self.value(gap + step) - self.value(gap - step)) / (2 * step)
        return torch.where(value == 0, 0.0, slope / value)

    def log_spectrum(self, frequency: Tensor) -> Tensor:
        """Return the varying part's log spectral density, up to a constant, for sample paths."""
        raise NotImplementedError(
            f"Sample paths need a kernel's spectral density. Give {type(self).__name__} a "
            "log_spectrum method, or draw at fixed inputs with model.posterior(X).rsample()."
        )

    def product(self, U: Tensor, V: Tensor) -> Tensor:
        """Return the correlation of `... x m x d` with `... x n x d` points, `... x m x n`."""
        is_exact = type(self).log_slope is not Factor.log_slope
        needs_gradient = (U.requires_grad or V.requires_grad) and torch.is_grad_enabled()
        if is_exact and needs_gradient and is_untransformed(U) and is_untransformed(V):
            return _Product.apply(self, U, V)
        return self.product_by_parts(U, V)

    def product_by_parts(self, U: Tensor, V: Tensor) -> Tensor:
        """Compute `product` by ordinary operations, without its analytic gradient."""
        return reduce(mul, (times_all(1.0, self.value(gaps)) for gaps in gap_blocks(U, V)))

    def diagonal(self, U: Tensor) -> Tensor | float:
        """Return the correlation of each point with itself."""
        return 1.0

    def gram(self, U: Tensor) -> tuple[Tensor, Pullback]:
        """Return `product(U, U)` and its pullback, with which the fit bypasses autograd.

        The pullback may be called once. From `... x n x n` weights, it gives each point's weighted
        sum of its `log_slope` to the others, shaped like `U`.
        """

        def pullback(weights: Tensor) -> Tensor:
            weights = weights.unsqueeze(-3)
            sums = [(self.log_slope(gaps) * weights).sum(-1) for gaps in gap_blocks(U, U)]
            return torch.cat(sums, dim=-2).mT

        return self.product(U, U), pullback

    def expectation(self, gap: Tensor, variance: Tensor) -> Tensor:
        """Return the mean of `value` over normal gaps with `... x m x n` means and variances."""
        return self.hermite(gap, variance, torch.ones_like(gap), order=0)[..., 0, :, :]

    def log_expectation_slope(self, gap: Tensor, variance: Tensor) -> Tensor:
        """Return the derivative of log `expectation` in the log of the inverse lengthscale."""
        step = 1e-5
        longer, shorter = (self.expectation(gap * s, variance * s**2) for s in (1 - step, 1 + step))
        return ((shorter - longer) / (shorter + longer)).nan_to_num_(0, 0, 0) / step

    def order(self, variance: Tensor) -> int:
        """Return the degree at which `hermite` may stop, for all these variances."""
        return _NODES - 1

    def hermite(self, gap: Tensor, variance: Tensor, weights: Tensor, order: int) -> Tensor:
        """Expand `weights * value(gap + sqrt(variance) Z)` in orthonormal polynomials of `Z`.

        Args:
            gap: `... x m x n`.
            variance: `... x m x 1` or `... x m x n`.
            weights: `... x m x n`.
            order: The highest degree.

        Returns:
            `... x (order + 1) x m x n`.
        """
        return self._quadrature(gap, variance, order, _NODES) * weights.unsqueeze(-3)

    def _quadrature(self, gap: Tensor, variance: Tensor, order: int, nodes: int) -> Tensor:
        rule = hermite_rule(nodes, gap)
        shifts = variance.clamp_min(MIN_VARIANCE).sqrt().unsqueeze(-3) * rule.nodes[:, None, None]
        values = self.value(gap.unsqueeze(-3) + shifts)
        return (rule.transform[: order + 1] @ values.flatten(-2)).unflatten(-1, values.shape[-2:])

    def rounding_allowance(self, gap: Tensor, variance: Tensor) -> Tensor:
        """Return the relative rounding error up to which `quadratic_forms` beats the series.

        `gap` is the distance to the farthest center. An allowance of zero keeps the series.
        """
        return torch.zeros((), device=variance.device)  # A constant, which an export can see.

    def is_settled(self, tail: Tensor, variance: Tensor) -> Tensor:
        """Return where the series has converged, given its last two terms' share of variance."""
        return torch.zeros((), dtype=torch.bool, device=tail.device)

    def quadratic_forms(
        self, matrices: Tensor, weights: Tensor, mean: Tensor, variance: Tensor, centers: Tensor
    ) -> Tensor:
        """Return the mean of `k' A k` in closed form, where `k = weights * value(W - centers)`.

        Args:
            matrices: `... x c x n x n`, symmetric choices of `A`.
            weights: `... x m x n`.
            mean: The mean of the normal variable `W`, `... x m x 1`.
            variance: The variance of `W`, `... x m x 1`.
            centers: `... x n`.

        Returns:
            `... x m x c`.
        """
        raise NotImplementedError("A factor with a rounding allowance needs a closed form.")


class _Product(torch.autograd.Function):
    """A product's gradient is its value times `log_slope`, which takes a third of the calls."""

    @staticmethod
    def forward(ctx: Any, factor: Factor, U: Tensor, V: Tensor) -> Tensor:
        ctx.factor, product = factor, factor.product_by_parts(U, V)
        ctx.save_for_backward(U, V, product)
        return product

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        U, V, product = ctx.saved_tensors
        weights, (_, needs_U, needs_V) = (gradient * product).unsqueeze(-3), ctx.needs_input_grad
        rows, columns = [], []
        for gaps in gap_blocks(U, V):
            slopes = ctx.factor.log_slope(gaps) * weights
            rows += [slopes.sum(-1)] if needs_U else []
            columns += [-slopes.sum(-2)] if needs_V else []
        return None, *(torch.cat(sums, dim=-2).mT if sums else None for sums in (rows, columns))


def times_all(first: Tensor | float, factors: Tensor) -> Tensor:
    """Multiply `first` by all `k` of `... x k x m x n` factors. `prod` is slow unless exported."""
    if torch.compiler.is_compiling() or not factors.shape[-3]:
        return first * factors.prod(-3)
    return reduce(mul, factors.unbind(-3), cast(Tensor, first))


def gap_blocks(U: Tensor, V: Tensor) -> Iterable[Tensor]:
    """Return all pairwise gaps in blocks, `... x k x m x n`, of as many inputs as fit the cache."""
    rows, columns = U.mT.contiguous().unsqueeze(-1), V.mT.contiguous().unsqueeze(-2)
    if torch.compiler.is_compiling():
        return [rows - columns]
    size = max(U.numel() * V.shape[-2], V.numel() * U.shape[-2])
    if size <= _BLOCK_ELEMENTS:
        return [rows - columns]
    width = max(_BLOCK_ELEMENTS * U.shape[-1] // size, 1)
    return map(sub, rows.split(width, -3), columns.split(width, -3))
