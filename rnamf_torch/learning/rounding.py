"""Learning how the user rounds inputs, from what was asked for and what was run."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_MIN_MOVES = 3
_RECENT = 20
_MARGIN = 1.5  # A few moves understate how far rounding reaches.
_OUTLIER = 4  # Times the median move. Rounding's largest is about twice its median.


@dataclass(frozen=True)
class _Grid:
    """One input's values so far. What is asked within `reach` of one plus `shift` becomes it."""

    values: Tensor
    shift: float
    reach: float

    def __call__(self, x: Tensor) -> Tensor:
        gaps, nearest = (x[:, None] - self.shift - self.values).abs().min(-1)
        return torch.where(gaps <= self.reach, self.values[nearest], x)


class Rounding:
    """Predicts the inputs that would be run. It needs no even steps, and claims no unseen value.

    Args:
        asked: `n x d` inputs that were asked for, oldest first.
        told: The `n x d` that were run for them.
        bounds: `2 x d`.
    """

    def __init__(self, asked: Tensor, told: Tensor, bounds: Tensor) -> None:
        grids = map(_learn, asked.T, told.T, bounds.T)
        self._grids = {column: grid for column, grid in enumerate(grids) if grid is not None}

    def __bool__(self) -> bool:
        return bool(self._grids)

    def __call__(self, X: Tensor) -> Tensor:
        """From `m x d` inputs to `m x d`."""
        X = X.clone()
        for column, grid in self._grids.items():
            X[:, column] = grid(X[:, column])
        return X


def _learn(asked: Tensor, told: Tensor, ends: Tensor) -> _Grid | None:
    # A bound, or a value that has been run before, may be round already and so shows nothing.
    was_run = (asked[:, None] == told).tril(-1).any(-1) | torch.isin(asked, ends)
    moves = (asked - told)[(asked != told) | ~was_run]
    if moves.count_nonzero() < _MIN_MOVES:
        return None
    moves = moves[moves.abs() <= _OUTLIER * moves[-_RECENT:].abs().median()]
    low, high = min(float(moves.min()), 0.0), max(float(moves.max()), 0.0)
    if low == high:
        return None
    shift = 0.0 if low < 0 < high else (low + high) / 2  # Always down, or always up.
    return _Grid(told.unique(), shift, _MARGIN * max(high - shift, shift - low))
