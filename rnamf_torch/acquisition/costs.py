"""What a run costs at each level."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import as_float64, level_names_of, per_level

CostLike = Iterable[float | Callable[[Tensor], Any]]


class Costs:
    """The cost of each level: a positive number, or a function from `n x d` inputs to `n`.

    Attributes:
        names: What the levels are called, if they were named or the costs are a labelled Series.
    """

    def __init__(
        self, costs: CostLike, num_levels: int | None = None, names: Sequence[str] | None = None
    ) -> None:
        self.names = names or level_names_of(costs)
        entries = per_level(costs, "costs", names=self.names) if isinstance(costs, Iterable) else []
        if not entries or num_levels not in (None, len(entries)):
            raise ValueError(
                f"costs must list one cost for each of the {num_levels or 'L'} levels, cheapest "
                f"first, not {costs!r}."
            )
        self.entries = [
            cost if callable(cost) else _positive_number(cost, level)
            for level, cost in enumerate(entries)
        ]

    def __len__(self) -> int:
        return len(self.entries)

    def own(self, X: Tensor, level: int) -> Tensor:
        """Return the cost of this one level, without lower levels, at `n x d` inputs, `n`."""
        entry = self.entries[level]
        if not callable(entry):
            return X.new_full((len(X),), entry)
        if not len(X):
            return X.new_empty(0)
        cost = as_float64(_call_cost_function(entry, X), f"The cost of level {level}").to(X)
        if not cost.ndim and len(X) > 1:  # The function may have read only one row.
            return torch.cat([self.own(x, level) for x in X.split(1)])
        if cost.shape not in ((), (len(X),), (len(X), 1)):
            raise ValueError(
                f"The cost function of level {level} returned shape {tuple(cost.shape)} for "
                f"{len(X)} inputs. Return one cost a row."
            )
        cost = cost.reshape(-1).expand(len(X))
        if (bad := ~(cost.isfinite() & (cost > 0))).any():
            row = int(bad.nonzero()[0])
            raise ValueError(
                f"The cost of level {level} is {cost[row].item():g} at {X[row].tolist()}. "
                "Make it positive and finite everywhere in the bounds."
            )
        return cost

    def plus(self, amount: float) -> Costs:
        """Return these costs with an amount added to every run's."""
        if not amount:
            return self
        return Costs([lambda X, i=i: self.own(X, i) + amount for i in range(len(self))])

    def total(self, X: Tensor, levels: Iterable[int]) -> Tensor:
        """Return the summed cost of these levels at `n x d` inputs, `n`."""
        return torch.stack([self.own(X, level) for level in levels]).sum(0)


def with_slack(amount: float) -> float:
    """Enlarge a budget against rounding, so that 0.6 buys six runs at 0.1, as 6 does at 1."""
    return amount * (1 + 1e-12)


def _call_cost_function(function: Callable[[Tensor], Any], X: Tensor) -> Any:
    """Retry without gradients for a NumPy function, which a search then treats as constant."""
    try:
        return function(X)
    except (RuntimeError, TypeError):
        if not X.requires_grad and X.is_cpu:
            raise
    return function(X.detach().cpu())


def _positive_number(cost: Any, level: int) -> float:
    value = as_float64(cost, f"The cost of level {level}")
    if value.numel() != 1 or not 0 < float(value) < math.inf:
        raise ValueError(f"The cost of level {level} must be a positive number, not {cost!r}.")
    return float(value)
