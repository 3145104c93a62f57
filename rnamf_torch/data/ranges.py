"""Limits on outputs, as `subject_to=` and `outside=` give them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rnamf_torch.data.numbers import as_float64


class Range(NamedTuple):
    """The values that an output may take, its ends included. An open end is infinite."""

    lower: float
    upper: float

    @property
    def ends(self) -> list[tuple[float, int]]:
        """Each finite end, with the side on which values break it: -1 below, and 1 above."""
        return [(end, side) for end, side in zip(self, (-1, 1)) if math.isfinite(end)]

    def __repr__(self) -> str:
        return repr(tuple(self))


class Flag(Range):
    """The range of an output that must be True, or False. It is emulated as 1 or 0."""

    def __repr__(self) -> str:
        return repr(self.upper == math.inf)


def read_ranges(ranges: Any, what: str) -> dict[Any, Range]:
    """Read a mapping from outputs to `(lower, upper)`, or to True or False."""
    if not isinstance(ranges, Mapping):
        raise TypeError(f"{what} must map outputs to (lower, upper), not {ranges!r}.")
    return {key: read_range(ends, f"{what}[{key!r}]") for key, ends in ranges.items()}


def read_limit(value: Any, what: str) -> float:
    """Read one number, which may be infinite but not NaN."""
    limit = as_float64(value, what).detach()
    if limit.numel() != 1 or limit.isnan():
        raise ValueError(f"{what} must be one number, not {value!r}.")
    return float(limit)


def read_range(ends: Any, what: str) -> Range:
    """Read `(lower, upper)`, of which either may be None, or else True or False."""
    if isinstance(ends, Range):
        return ends
    if isinstance(ends, (bool, np.bool_)):
        return Flag(0.5, math.inf) if ends else Flag(-math.inf, 0.5)
    if isinstance(ends, (str, Mapping)) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError(
            f"{what} must be (lower, upper), such as (None, 250), or True or False, not {ends!r}."
        )
    lower, upper = (
        default if end is None else read_limit(end, f"Each end of {what}")
        for end, default in zip(ends, (-math.inf, math.inf))
    )
    if not lower < upper:
        raise ValueError(f"{what} must have its lower end below its upper end, not {ends!r}.")
    return Range(lower, upper)
