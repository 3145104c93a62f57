"""The box that the inputs range over."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data.numbers import as_float64, require_finite


def as_bounds(bounds: Any, dim: int | None = None) -> Tensor:
    """Check a box and return it as a `2 x d` float64 tensor."""
    box = as_float64(bounds, "bounds").detach()
    if box.shape == (2,):
        box = box[:, None]
    if box.ndim != 2 or len(box) != 2 or box.shape[1] == 0 or dim not in (None, box.shape[1]):
        raise ValueError(
            f"bounds must be 2 x {dim or 'd'}, a row of lower and a row of upper bounds, "
            f"but has shape {tuple(box.shape)}."
        )
    require_finite(box, "bounds", "Give a finite range for every input.")
    if (box[0] > box[1]).any():
        column = int((box[0] > box[1]).nonzero()[0])
        raise ValueError(
            f"bounds are inverted for input {column}: the lower bound {box[0, column]:g} is above "
            f"the upper bound {box[1, column]:g}. Put the lower bounds in the first row."
        )
    return box


def box_widths(bounds: Tensor) -> Tensor:
    """The `d` side lengths of a box, with 1 for an input that is held fixed."""
    widths = bounds[1] - bounds[0]
    return torch.where(widths > 0, widths, 1.0)


def sobol_points(bounds: Tensor, count: int, seed: int) -> Tensor:
    """`count x d` scrambled Sobol points in a box."""
    engine = torch.quasirandom.SobolEngine(bounds.shape[1], scramble=True, seed=seed)
    return bounds[0] + (bounds[1] - bounds[0]) * engine.draw(count, dtype=torch.float64).to(bounds)
