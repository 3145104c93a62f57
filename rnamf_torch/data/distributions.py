"""How the inputs vary, as objects that draw them. Categories are drawn as their codes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

_EDGE = 1e-15  # Keeps the quantiles of an unbounded distribution finite.
_MOST_ROWS = 2**14  # Of a table, in one step of a search.


def unit_points(count: int, dim: int, seed: int) -> Tensor:
    """`count x dim` scrambled Sobol points. They are most even if `count` is a power of 2."""
    engine = qmc.Sobol(dim, bits=52, rng=seed)
    return torch.from_numpy(engine.random_base2((count - 1).bit_length())[:count])


class InputDistribution(ABC):
    """The joint distribution of `dim` inputs. Its draws are on the CPU.

    Attributes:
        is_independent: Whether the inputs are known to be independent.
        table: The `n x d` draws, if they are all that is known of it.
    """

    dim: int
    is_independent = False
    table: Tensor | None = None

    @abstractmethod
    def draw(self, count: int, seed: int = 0) -> Tensor:
        """`count x d` inputs. A region of few whole numbers may give fewer."""

    def reference_points(self, count: int, seed: int = 0) -> Tensor:
        """About `count x d` inputs to average over."""
        return self.draw(count, seed)

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """`n x d` inputs that reach into the tails if they can, and their `n` probabilities."""
        X = self.reference_points(count, seed)
        return X, X.new_full((len(X),), 1 / len(X))


@dataclass(frozen=True)
class MappedInputs(InputDistribution):
    """The image of the unit cube under a map, so that a search can steer towards rare events.

    Attributes:
        quantile: Takes `n x d` points strictly inside the cube to `n x d` inputs.
        allowed: Which of `n x d` inputs count, if not all do. The others are rejected.
        known_draws: If some marginal is known only from so many draws, that limits its tails.
    """

    dim: int
    quantile: Callable[[Tensor], Tensor]
    is_independent: bool = True
    allowed: Callable[[Tensor], Tensor] | None = None
    known_draws: float = math.inf

    def from_unit(self, unit: Tensor) -> Tensor:
        """`... x d` inputs, from uniform points of the same shape. None is rejected."""
        inside = unit.reshape(-1, self.dim).clamp(_EDGE, 1 - _EDGE)
        return self.quantile(inside).reshape(unit.shape)

    def accepts(self, X: Tensor) -> Tensor:
        """Which of `... x d` inputs count, `...`."""
        if self.allowed is None:
            return torch.ones(X.shape[:-1], dtype=torch.bool)
        return self.allowed(X.reshape(-1, self.dim)).reshape(X.shape[:-1])

    def draw(self, count: int, seed: int = 0) -> Tensor:
        size = count
        while True:
            X = self.from_unit(unit_points(size, self.dim, seed))
            if len(X := X[self.accepts(X)]) >= count:
                return X[:count]
            size *= 4

    def widened(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """`n x d` inputs that reach further into the tails, and their `n` importance weights."""
        # With this factor, about a third of the draws stay effective in any number of inputs.
        factor, normal = 1 + self.dim**-0.5, torch.special.ndtri(unit.clamp(_EDGE, 1 - _EDGE))
        weights = ((1 - factor**2) / 2 * normal.square().sum(-1)).softmax(0)
        return self.from_unit(torch.special.ndtr(factor * normal)), weights

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        if self.allowed is not None:
            return super().weighted_draws(count, seed)
        return self.widened(unit_points(count, self.dim, seed))


@dataclass(frozen=True)
class SampledInputs(InputDistribution):
    """A distribution that can only be drawn from, by a function of the count and the seed."""

    dim: int
    sampler: Callable[[int, int], Tensor]

    def draw(self, count: int, seed: int = 0) -> Tensor:
        return self.sampler(count, seed)


class TableOfDraws(InputDistribution):
    """A sample of some unknown distribution. Its rows stay whole."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        self.table, self.dim = table, table.shape[1]

    def draw(self, count: int, seed: int = 0) -> Tensor:
        unit = unit_points(count, self.dim, seed)[:, 0]
        return self.table[(len(self.table) * unit).long()]

    def reference_points(self, count: int, seed: int = 0) -> Tensor:
        return self.table

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        X = self.table if len(self.table) <= _MOST_ROWS else self.draw(_MOST_ROWS, seed)
        return X, X.new_full((len(X),), 1 / len(X))
