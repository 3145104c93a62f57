"""The argument `output_bounds`, and the runs that break it (see docs/bounds.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data.labels import text_of
from rnamf_torch.data.numbers import SINGLE_PRECISION
from rnamf_torch.data.outputs import OutputLabels
from rnamf_torch.data.ranges import Range, read_range, read_ranges

UNBOUNDED = Range(-math.inf, math.inf)


class BoundsByLevel(list[list[Range]]):
    """The range of each output of each level."""


# For every output, for some by name or position, or as a model file holds them.
GivenBounds = Range | dict[Any, Range] | BoundsByLevel | None


def read_output_bounds(given: Any) -> GivenBounds:
    """Check the argument, before it is known which outputs there are."""
    if given is None or isinstance(given, BoundsByLevel):
        return given
    is_by_output = isinstance(given, Mapping)
    pairs = given.values() if is_by_output else [given]
    if not all(_is_pair(pair) for pair in pairs):
        raise ValueError(
            "output_bounds must be (lower, upper) for all outputs, such as (0, 1) or (0, None), or "
            f"map some outputs' names or positions to such pairs, not {given!r}."
        )
    if is_by_output:
        return read_ranges(given, "output_bounds")
    return read_range(given, "output_bounds")


def bounds_by_level(given: GivenBounds, levels: Sequence[OutputLabels]) -> list[list[Range]]:
    """Return the range of each output of each level. A quantity has the same at every level."""
    if isinstance(given, BoundsByLevel):
        return given
    if not isinstance(given, dict):
        return [[given or UNBOUNDED] * level.size for level in levels]
    found = [[UNBOUNDED] * level.size for level in levels]
    for key, limits in given.items():
        named = next((level for level in reversed(levels) if level.has_label(key)), levels[-1])
        try:
            column = named.column(key)
        except ValueError:
            raise ValueError(
                f"output_bounds names the output {key!r}, but the top level has "
                f"{str(named.names or f'the outputs 0 to {named.size - 1}')[:200]}."
            ) from None
        for level, ranges in zip(levels, found):
            place = level.column(key) if level.has_label(key) else level.matching(named, column)
            if place is not None:
                if ranges[place] not in (UNBOUNDED, limits):
                    raise ValueError(
                        f"output_bounds gives {text_of(key)!r} other bounds than the same quantity "
                        "at another level. Give it once: it holds at every level."
                    )
                ranges[place] = limits
    return found


def bounds_below_top(given: GivenBounds, levels: Sequence[OutputLabels]) -> GivenBounds:
    """Return the bounds that these cheap levels can place without the top level's outputs."""
    if not isinstance(given, dict):
        return given
    return {key: given[key] for key in given if any(level.has_label(key) for level in levels)}


def within_bounds(y: Tensor, ranges: Sequence[Range]) -> tuple[Tensor, Tensor]:
    """Put `... x p x n` outputs that miss a bound by rounding on it, and mark those beyond."""
    lower, upper = y.new_tensor(ranges).T.unsqueeze(-1)
    ends = torch.stack([lower, upper]).nan_to_num(0, 0, 0).abs().amax(0)
    nearest = y.detach().clamp(lower, upper)
    is_rounding = (nearest - y.detach()).abs() <= SINGLE_PRECISION * ends
    is_outside = (y < lower) | (y > upper)
    return nearest.where(is_outside & is_rounding, y), is_outside & ~is_rounding


def _is_pair(pair: Any) -> bool:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        return False
    return not any(isinstance(end, (list, tuple)) for end in pair)
