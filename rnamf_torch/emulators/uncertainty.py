"""The variance that runs can remove: one output's, or a weighted sum of several outputs'."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence
from functools import partial, reduce
from operator import add
from typing import Protocol

from torch import Tensor

from rnamf_torch.inference import Chain, VarianceReduction, agreement, unknown_share

# Maps `b x d` inputs, and the levels that are run at each, to a drop in variance, `b`.
ReductionFunction = Callable[[Tensor, Sequence[int]], Tensor]


class VarianceTerm(Protocol):
    """One independent part of that variance. Each method takes `b x d` inputs."""

    def variance(self, X: Tensor, level: int) -> Tensor:
        """Return the variance of one level, less its solver noise, `b`."""

    def shares(self, X: Tensor, with_solver_noise: bool) -> Tensor:
        """Return each level's share of the top level's variance, `b x L`."""

    def reduction(self, points: Tensor, weights: Tensor) -> ReductionFunction:
        """Return the drop in the top variance, as a weighted sum over `p x d` points."""


class ChainTerm:
    """The `VarianceTerm` of one chain, times a weight. The `lacking` levels lack its output."""

    def __init__(self, chain: Chain, weight: float, lacking: Container[int] = ()) -> None:
        self.chain, self.weight, self._lacking = chain, weight, lacking

    def variance(self, X: Tensor, level: int) -> Tensor:
        weight = self.weight * (level not in self._lacking)
        return weight * self.chain.map(self.chain.reducible_variance, X, level)[:, 0]

    def shares(self, X: Tensor, with_solver_noise: bool) -> Tensor:
        summary = partial(self.chain.decomposition, with_solver_noise=with_solver_noise)
        return self.weight * self.chain.map(summary, X)

    def reduction(self, points: Tensor, weights: Tensor) -> ReductionFunction:
        return VarianceReduction(self.chain, points, self.weight * weights)


class Uncertainty:
    """The sum of the chains' terms and any others."""

    def __init__(self, chains: Sequence[ChainTerm], others: Sequence[VarianceTerm] = ()) -> None:
        self._chains = [term.chain for term in chains]
        self._weighted = [term for term in chains if term.weight > 0]
        # If only constant outputs have weight, a term of weight 0 gives the zeros their shapes.
        self._terms = [*self._weighted, *others] or [chains[0]]

    def needed(self, level: int) -> list[int]:
        """List the levels that a run of this one calls for."""
        return sorted({k for chain in self._chains for k in chain.needed(level)})

    def correlation(self, level: int, points: Tensor) -> float:
        """Return a cautious estimate of a level's correlation with the top, over these points."""
        return math.tanh(self._mean(lambda chain: agreement(chain, level, points)))

    def unknown_share(self, level: int, points: Tensor) -> float:
        """Return the share of a level's variance over `p x d` points that is still unknown."""
        return self._mean(lambda chain: unknown_share(chain, level, points))

    def is_relied_on(self, level: int) -> bool:
        """Return whether the top of any chain relies on this level."""
        return any(level in chain.relied_on for chain in self._chains)

    def is_used(self, level: int) -> bool:
        """Return whether this level has any effect on the top."""
        return any(level in chain.used for chain in self._chains)

    def variance(self, X: Tensor, level: int) -> Tensor:
        """Return one level's variance at `b x d` inputs, less its solver noise."""
        return reduce(add, (term.variance(X, level) for term in self._terms))

    def shares(self, X: Tensor, with_white: bool) -> Tensor:
        """Split the top variance at `b x d` inputs by level, with or without solver noise."""
        return reduce(add, (term.shares(X, with_white) for term in self._terms))

    def reduction(self, points: Tensor, weights: Tensor | None = None) -> ReductionFunction:
        """Return the drop in the top variance, as a weighted sum or the mean over these points."""
        weights = points.new_full((len(points),), 1 / len(points)) if weights is None else weights
        drops = [term.reduction(points, weights) for term in self._terms]
        return lambda X, levels: reduce(add, (drop(X, levels) for drop in drops))

    def _mean(self, figure: Callable[[Chain], float]) -> float:
        """Average a figure over the chains, by their shares of the variance of the top's runs."""
        sizes = [t.weight * float(t.chain.levels[-1].runs.y.detach().var()) for t in self._weighted]
        pairs = [(size, term.chain) for size, term in zip(sizes, self._weighted) if size > 0]
        total = sum(size for size, _ in pairs)
        return sum((size / total * figure(chain) for size, chain in pairs), 0.0)
