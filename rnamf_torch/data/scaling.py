"""The units in which a level's hyperparameters are stored and fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data.runs import ROUNDING, Runs


class Scaling(NamedTuple):
    """The middle and size of each column's range, lower output last, and of the outputs."""

    center: Tensor
    width: Tensor
    output_center: Tensor
    output_unit: Tensor


def scalings(levels: Sequence[Runs], centered: bool) -> list[Scaling]:
    """One for each level. None depends on the order of the rows."""
    center, width = _range([runs.X for runs in levels])
    result = []
    for level, runs in enumerate(levels):
        columns = [(center, width)]
        if level > 0:
            columns.append(_range([levels[level - 1].y[:, None]]))
        middle, extent = _range([runs.y[:, None]])
        # A quarter of the range is about a standard deviation.
        output = (middle[0], extent[0] / 4)
        if not centered:
            output = (torch.zeros_like(middle[0]), middle[0].abs() + extent[0] / 4)
        centers, widths = zip(*columns)
        result.append(Scaling(torch.cat(centers), torch.cat(widths), *output))
    return result


def varies(values: Tensor) -> Tensor:
    """Which columns of `n x k` values differ by more than float64's rounding, `k`."""
    low, high = values.aminmax(dim=0)
    return high - low > 1e-14 * high.abs()


def _range(tables: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    low, high = torch.cat(list(tables)).aminmax(dim=0)
    # A column that each level holds fixed may still be rounded differently between them.
    moves = torch.stack([varies(table) for table in tables]).any(0)
    moves |= high - low > ROUNDING * high.abs()
    fallback = torch.where(high == 0, 1.0, high.abs())
    return (low + high) / 2, torch.where(moves, high - low, fallback)
