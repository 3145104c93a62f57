"""Reading what simulators and users report."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.acquisition import Costs
from rnamf_torch.data import as_float64, read_levels

Simulator = Callable[[Tensor], Any]


class Outcome(NamedTuple):
    """What a simulator returned, or why it did not."""

    value: Any
    error: str | None = None


def simulate(simulator: Simulator, x: Sequence[float]) -> Outcome:
    """Run one input. This is what a worker executes."""
    try:
        value = simulator(torch.tensor([x], dtype=torch.float64))
    except (Exception, SystemExit) as error:
        return Outcome(None, describe(error))
    return Outcome(value.detach().cpu() if isinstance(value, Tensor) else value)


def describe(error: BaseException) -> str:
    """The error's type and message."""
    return "".join(traceback.format_exception_only(error)).strip()


def read_output(value: Any, level: int, x: Sequence[float]) -> tuple[float | None, str | None]:
    """One run's output, or None and the cause."""
    if value is None:
        return None, "returned None"
    what = f"The output of level {level} at {list(x)}"
    y = as_float64(value, what).detach()
    if y.numel() != 1:
        raise ValueError(
            f"{what} has shape {tuple(y.shape)}: {y.tolist()}. A simulator maps n x d inputs to "
            "n values, so one input gives one value."
        )
    return (float(y), None) if y.isfinite() else (None, f"returned {float(y)}")


def read_cost(value: Any, level: int) -> float:
    """What one run really cost."""
    cost = as_float64(value, f"The cost of level {level}")
    if cost.numel() != 1 or not 0 <= float(cost) < math.inf:
        raise ValueError(f"The cost of level {level} must be a number from 0 up, not {value!r}.")
    return float(cost)


def one_for_each(values: Any, levels: Sequence[int], what: str) -> list[Any]:
    """Split what `tell` was given among the levels."""
    if values is None:
        return [None] * len(levels)
    if len(levels) == 1:
        return [values]
    entries = (
        list(values) if getattr(values, "ndim", 1) and hasattr(values, "__iter__") else [values]
    )
    if len(entries) != len(levels):
        raise ValueError(
            f"{what} must hold one value for each of the levels {list(levels)}, not {values!r}. "
            "To report one level alone, pass level=."
        )
    return entries


def read_initial_runs(
    train_X: Any, train_Y: Any, costs: Costs, dim: int, is_noisy: Sequence[bool]
) -> tuple[list[dict[str, Any]], list[str] | None]:
    """The runs that a campaign starts with, and the inputs' names. A level may be empty."""
    for what, given in (("train_X", train_X), ("train_Y", train_Y)):
        if not isinstance(given, (list, tuple)) or len(given) != len(costs):
            raise ValueError(
                f"{what} must be a list with one entry for each of the {len(costs)} levels. "
                "Give train_X and train_Y together, with [] for a level that has no runs."
            )
    table = read_levels(train_X, train_Y, dim=dim)
    table.distinct(is_noisy)  # Repeats were paid for, so they stay; those that disagree raise.
    runs = [
        {"level": level, "x": x, "y": value, "cost": cost}
        for level, (X, y, _) in enumerate(table.levels)
        for x, value, cost in zip(X.tolist(), y.tolist(), costs.own(X.cpu(), level).tolist())
    ]
    return runs, table.input_names
