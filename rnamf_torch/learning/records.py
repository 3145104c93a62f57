"""What a campaign hands out, and what comes back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import Space


@dataclass(frozen=True, eq=False)
class Job:
    """A request to run one input.

    Attributes:
        id: Counts the campaign's jobs from 0.
        X: The input, `1 x d`.
        levels: The levels to run there, cheapest first.
        costs: What each is expected to cost.
    """

    id: int
    X: Tensor
    levels: tuple[int, ...]
    costs: tuple[float, ...]
    input_names: Sequence[str] | None = field(default=None, kw_only=True, repr=False)
    space: Space = field(default=Space(), kw_only=True, repr=False)

    @property
    def level(self) -> int:
        """The highest of `levels`."""
        return self.levels[-1]

    @property
    def inputs(self) -> dict[str, Any]:
        """The input by name, with categories under their labels."""
        return self.space.by_name(self.X[0].tolist(), self.input_names)


@dataclass(frozen=True)
class Result:
    """One simulator run: finished, failed or retracted.

    Attributes:
        job: The id of its job, or None for a run that was not asked for.
        level: Its level.
        x: The `d` inputs that were really run, with codes for categories.
        y: The output, or None if it failed or was retracted. Several are a tuple, with NaN for
            any that the run did not give.
        cost: What it really cost.
        spent: The campaign's cost up to and including it.
        error: Why it lacks an output, or None.
        noise: The known variance of the output, or None for the level's.
        retracted: Whether it was withdrawn.
    """

    job: int | None
    level: int
    x: tuple[float, ...]
    y: float | tuple[float, ...] | None
    cost: float
    spent: float
    error: str | None
    _: KW_ONLY
    noise: float | None = None
    retracted: bool = False
    input_names: Sequence[str] | None = field(default=None, repr=False, compare=False)
    space: Space = field(default=Space(), repr=False, compare=False)

    @property
    def inputs(self) -> dict[str, Any]:
        """The input by name, with categories under their labels."""
        return self.space.by_name(self.x, self.input_names)

    @property
    def failed(self) -> bool:
        """Whether the simulator gave no output."""
        return self.y is None and not self.retracted

    @property
    def blanks(self) -> set[int]:
        """The positions of the outputs that it lacks, while it has others."""
        return (
            {j for j, v in enumerate(self.y) if math.isnan(v)}
            if isinstance(self.y, tuple)
            else set()
        )


def level_mask(jobs: Sequence[Job], num_levels: int) -> Tensor:
    """Which levels each of `m` jobs runs, `m x L`."""
    is_run = [[level in job.levels for level in range(num_levels)] for job in jobs]
    return torch.tensor(is_run, dtype=torch.bool).reshape(-1, num_levels)


def frozen(y: Any) -> Any:
    """An event's output as a `Result` holds it. Blanks are all one NaN, so that tuples compare."""
    return tuple(math.nan if v is None else v for v in y) if isinstance(y, list) else y


def stored(y: Any) -> Any:
    """An output as an event holds it."""
    return [v if math.isfinite(v) else None for v in y] if isinstance(y, (list, tuple)) else y
