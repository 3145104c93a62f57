"""The box that the inputs range over."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.columns import column_labels, names_among, read_columns
from rnamf_torch.data.doubts import warn
from rnamf_torch.data.numbers import require_finite
from rnamf_torch.data.rows import is_blank

_SIDES = (("lower", "upper"), ("low", "high"), ("lo", "hi"), ("min", "max"), ("lb", "ub"))


def as_bounds(bounds: Any, dim: int | None = None, names: Sequence[str] | None = None) -> Tensor:
    """Check a box and return it as a `2 x d` float64 tensor, in the order of `names`."""
    table = one_column_an_input(bounds, names)
    box = read_columns(table, "bounds", names or names_among(bounds=table)).values.detach()
    if box.ndim == 2 and len(box) > 2:
        box = box[~is_blank(box)]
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


def is_by_side(bounds: Mapping[Any, Any]) -> bool:
    """Whether its keys are such as "lower" and "upper"."""
    return {labels.text_of(key).lower() for key in bounds} in [{*pair} for pair in _SIDES]


def one_column_an_input(bounds: Any, names: Sequence[str] | None) -> Any:
    """Turn a table round if its labels show that it has a row for each input."""
    if not isinstance(bounds, Mapping) and not hasattr(bounds, "columns"):
        is_pairs = labels.keys_of(bounds) is not None and bounds.dtype == object
        return dict(bounds) if is_pairs and all(hasattr(v, "__len__") for v in bounds) else bounds
    own = column_labels(bounds, "bounds") or []
    if names and {*own} == {*names}:
        return bounds
    keys = {name.lower(): key for name, key in zip(own, bounds)}
    sides = next(([keys[side] for side in pair] for pair in _SIDES if {*pair} == {*keys}), None)
    if (
        sides is None
        and names
        and {*map(labels.text_of, labels.index_of(bounds) or ())} == {*names}
    ):
        sides = list(bounds)
    if sides is None:
        return bounds
    bounds = bounds.dropna(how="all") if hasattr(bounds, "dropna") else bounds
    return [bounds[side] for side in sides]


def warn_of_odd_bounds(bounds: Tensor, tables: Sequence[Tensor]) -> None:
    """Question bounds that, beside these `n x d` runs, seem in other units or transposed."""
    if bounds.shape == (2, 2) and bounds[0].equal(bounds[1]) and bounds[0, 0] < bounds[0, 1]:
        return warn(
            f"The bounds {bounds.tolist()} hold a single input, as they are a row of lower and a "
            "row of upper bounds. For one pair for each input, pass a mapping by name."
        )
    X = torch.cat([X.detach().to(bounds) for X in tables])
    if not len(X):
        return

    def inside(box: Tensor) -> Tensor:
        slack = 1e-6 * box_widths(box)
        return (box[0] - slack <= X) & (box[1] + slack >= X)

    if not (inside(bounds) | (bounds[0] == bounds[1])).all(-1).any():
        doubt = "hold none of the runs"
    elif (
        bounds.shape == (2, 2)
        and inside(bounds.T).all()
        and box_widths(bounds.T).prod() < box_widths(bounds).prod() / 2
    ):
        doubt = "fit the runs better as one pair for each input"
    else:
        return
    warn(
        f"The bounds {bounds.tolist()} {doubt}. The runs span "
        f"{[end.tolist() for end in X.aminmax(dim=0)]}. Check the units and the order of the "
        "inputs, and that bounds is a row of lower and a row of upper bounds."
    )


def box_widths(bounds: Tensor) -> Tensor:
    """The `d` side lengths of a box, with 1 for an input that is held fixed."""
    widths = bounds[1] - bounds[0]
    return torch.where(widths > 0, widths, 1.0)


def sobol_points(bounds: Tensor, count: int, seed: int) -> Tensor:
    """`count x d` scrambled Sobol points in a box."""
    engine = torch.quasirandom.SobolEngine(bounds.shape[1], scramble=True, seed=seed)
    return bounds[0] + (bounds[1] - bounds[0]) * engine.draw(count, dtype=torch.float64).to(bounds)
