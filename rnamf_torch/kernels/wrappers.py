"""Input kernels that wrap others: a GPyTorch kernel, a factor with categories, and a stack."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from rnamf_torch.kernels.additive import Additive
from rnamf_torch.kernels.factor import Factor


class Borrowed:
    """A user's GPyTorch kernel, with the two methods of a `Factor` that the inputs need."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def product(self, U: Tensor, V: Tensor) -> Tensor:
        """Return the covariance of `... x m x d` with `... x n x d` inputs, `... x m x n`."""
        batch = torch.broadcast_shapes(U.shape[:-2], V.shape[:-2])
        return self.kernel(U.expand(*batch, -1, -1), V.expand(*batch, -1, -1)).to_dense()

    def diagonal(self, U: Tensor) -> Tensor:
        """Return the variance at `... x m x d` inputs, `... x m`."""
        # Older versions of torch.export leave a last dimension of 1 if there is one input.
        return self.kernel(U, diag=True).reshape(U.shape[:-1])


class Categorical:
    """A factor on numeric inputs, times `exp(-1 / (2 lengthscale²))` for each differing category.

    Args:
        factor: The factor of the numeric inputs.
        columns: The `c` columns that hold categories' codes.
        lengthscale: Their lengthscales, `c`, or for a stack `c x K x 1 x 1`.
    """

    def __init__(self, factor: Factor, columns: Sequence[int], lengthscale: Tensor) -> None:
        self.factor, self.columns = factor, list(columns)
        self.lengthscale, self.rates = lengthscale, 0.5 / lengthscale**2

    def product(self, U: Tensor, V: Tensor) -> Tensor:
        """Return the correlation of `... x m x d` with `... x n x d` points, `... x m x n`."""
        distance = sum(
            rate * (U[..., :, None, column] != V[..., None, :, column])
            for column, rate in zip(self.columns, self.rates)
        )
        # Keep one column of codes, as zeros, so that there is a gradient even with no other inputs.
        columns = [i for i in range(U.shape[-1]) if i not in self.columns[1:]]
        mask = U.new_tensor([i != self.columns[0] for i in columns])
        numeric = self.factor.product(U[..., columns] * mask, V[..., columns] * mask)
        return numeric * torch.exp(-torch.as_tensor(distance))

    def diagonal(self, U: Tensor) -> Tensor | float:
        """Return the correlation of each point with itself."""
        return self.factor.diagonal(U)


def indicators(X: Tensor, columns: Sequence[int]) -> Tensor:
    """Return `n x d` inputs with the codes in these columns one-hot encoded."""
    parts = [x == x.unique() if i in columns else x for i, x in enumerate(X.split(1, dim=1))]
    return torch.cat([part.to(X) for part in parts], dim=1)


class Stacked(Factor):
    """The input factors of `K` components. Neighbours with the same factor share one call."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        groups = [list(group) for _, group in groupby(factors, id)]
        self.factors, self.counts = [group[0] for group in groups], list(map(len, groups))

    def value(self, gap: Tensor) -> Tensor:
        """Return the correlation across `... x K x d x m x n` gaps."""
        groups = zip(self.factors, gap.split_with_sizes(self.counts, -4))
        return torch.cat([factor.value(gaps) for factor, gaps in groups], dim=-4)

    def log_slope(self, gap: Tensor) -> Tensor:
        groups = zip(self.factors, gap.split_with_sizes(self.counts, -4))
        return torch.cat([factor.log_slope(gaps) for factor, gaps in groups], dim=-4)

    def product_by_parts(self, U: Tensor, V: Tensor) -> Tensor:
        """Correlate `... x K x m x d` with `... x K x n x d` points, giving `... x K x m x n`."""
        parts = zip(self.factors, *(side.split_with_sizes(self.counts, -3) for side in (U, V)))
        return torch.cat([factor.product_by_parts(u, v) for factor, u, v in parts], dim=-3)


def stack_factors(factors: Sequence[Factor]) -> Factor:
    """Join the components' factors on the last batch dimension."""
    return factors[0] if all(factor is factors[0] for factor in factors) else Stacked(factors)


def stack_links(links: Sequence[Factor], like: Tensor) -> Factor | None:
    """Return one factor for the lower output that serves all components, or None if none does."""
    if all(link is links[0] for link in links):
        return links[0]
    first, *others = (link.base if isinstance(link, Additive) else link for link in links)
    shares = like.new_tensor([link.varying_share for link in links])[:, None, None]
    return Additive(first, shares) if all(base is first for base in others) else None
