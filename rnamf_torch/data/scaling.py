"""The units in which a level's hyperparameters are stored and fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data.runs import ROUNDING, Runs
from rnamf_torch.scales import Transforms


class Scaling(NamedTuple):
    """How a level standardises its runs, once they are on the scales of `transforms`.

    `center` and `width` are the middle and size of each input's range, with the lower output last.
    """

    transforms: Transforms
    center: Tensor
    width: Tensor
    output_center: Tensor
    output_unit: Tensor
    has_link: bool = False  # Whether there is a lower output.


@torch.no_grad()
def scaling_of(
    levels: Sequence[Runs], level: int, transforms: Transforms, centered: bool
) -> Scaling:
    """Return the scaling of one level. It does not depend on the order of the rows."""
    columns = [_range([transforms.inputs(runs.X) for runs in levels])]
    if level > 0:
        columns.append(_range([transforms.lower(levels[level - 1].y)[:, None]]))
    middle, extent = _range([transforms.outputs(levels[level].y)[:, None]])
    # A quarter of the range is about a standard deviation.
    output = (middle[0], extent[0] / 4)
    if not centered:
        output = (torch.zeros_like(middle[0]), middle[0].abs() + extent[0] / 4)
    centers, widths = zip(*columns)
    return Scaling(transforms, torch.cat(centers), torch.cat(widths), *output, has_link=level > 0)


def box_of(levels: Sequence[Runs]) -> tuple[Tensor, Tensor]:
    """Return the middle and the size of each input's range, each `d`."""
    return _range([runs.X.detach() for runs in levels])


def extremes(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest value in each column of `n x k` values, blanks aside."""
    blank = values.isnan()
    least = values.masked_fill(blank, torch.inf).amin(0)
    return least, values.masked_fill(blank, -torch.inf).amax(0)


def varies(values: Tensor) -> Tensor:
    """Return which columns of `n x k` values differ by more than float64's rounding, `k`."""
    low, high = extremes(values)
    return high - low > 1e-14 * high.abs()


def _range(tables: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    low, high = torch.cat(list(tables)).aminmax(dim=0)
    is_varying = high - low > ROUNDING * high.abs()
    if not is_varying.all():
        # A column that each level holds fixed may still be rounded differently between them.
        is_varying |= torch.stack([varies(table) for table in tables]).any(0)
    fallback = torch.where(high == 0, 1.0, high.abs())
    return (low + high) / 2, torch.where(is_varying, high - low, fallback)
