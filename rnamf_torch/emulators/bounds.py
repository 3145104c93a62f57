"""Checking runs against their `output_bounds` (see docs/bounds.md)."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from rnamf_torch.data import UNBOUNDED, OutputLabels, Range, Runs, within_bounds
from rnamf_torch.fitting import codes_outside


def checked_runs(
    runs: Runs,
    level: int,
    ranges: Sequence[Range],
    outputs: OutputLabels,
    rows: Sequence[str] | None = None,
    allows_codes: bool = False,
) -> Runs:
    """Refuse `... x p x n` outputs beyond their ranges, and mend those that miss by rounding.

    `rows` names the runs. With `allows_codes`, failure codes pass, for the fit to ignore.
    """
    if all(limits == UNBOUNDED for limits in ranges):
        return runs
    y, is_outside = within_bounds(runs.y, ranges)
    if allows_codes and is_outside.any():
        codes = [codes_outside(runs.X.detach(), v, limits) for v, limits in zip(y.detach(), ranges)]
        is_outside &= ~torch.stack(codes)
    if is_outside.any():
        *_, column, row = index = is_outside.nonzero()[0].tolist()
        which = f" for {outputs.labels[column] if outputs.labels else column!r}" * (len(ranges) > 1)
        raise ValueError(
            f"Level {level} has the output {float(y.detach()[tuple(index)]):.9g}{which} in row "
            f"{row if rows is None else rows[row]}, outside output_bounds, {ranges[column]}. "
            "Remove that run if it failed, clip it if it only overshot, or widen the bounds."
        )
    return runs._replace(y=y)
