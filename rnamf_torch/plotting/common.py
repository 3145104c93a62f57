"""What the plots share: reading their arguments, and drawing bands, dots and labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from torch import Tensor

from rnamf_torch.data import level_names_of, per_level, text_of, warn_of_odd_bounds
from rnamf_torch.models import RecursiveNonAdditiveModel

POINTS = 400
NO_TEX: dict[str, Any] = {"parse_math": False, "usetex": False}


class Slice(NamedTuple):
    """`POINTS x d` inputs that differ only in one `column`, and that column's `values`."""

    X: Tensor
    values: Tensor
    column: int
    name: str


def read_slice(model: RecursiveNonAdditiveModel, along: int | str, at: Any, bounds: Any) -> Slice:
    box, schema = read_box(model, bounds), model.schema.named_by(bounds)
    name = schema.names[column := schema.input_column(along, "along")]
    if column in model.categories.columns:
        raise ValueError(f"The input {name!r} holds categories. Pass a numeric one as along=.")
    X = read_at(model, at, box).repeat(POINTS, 1)
    X[:, column] = torch.linspace(box[0, column], box[1, column], POINTS, dtype=X.dtype)
    return Slice(X, X[:, column], column, name)


def read_box(model: RecursiveNonAdditiveModel, bounds: Any) -> Tensor:
    if bounds is None:
        return torch.stack(torch.cat(model.train_X).aminmax(dim=0))
    box = model.schema.read_bounds(bounds)[0].to(model.device)
    warn_of_odd_bounds(box, model.train_X)
    return box


def read_at(model: RecursiveNonAdditiveModel, at: Any, box: Tensor) -> Tensor:
    """Read one point, `d`. Inputs that a labelled `at` omits are put in the middle of the box."""
    schema = model.schema
    middle, names = box.mean(0), schema.names
    middle[list(schema.space.integers)] = middle[list(schema.space.integers)].round()
    for column, codes in schema.categories.codes.items():
        middle[column] = next(c for c in codes.values() if box[0, column] <= c <= box[1, column])
    if at is None:
        return middle
    if hasattr(at, "keys"):
        row = at.iloc[0] if hasattr(at, "columns") and len(at) == 1 else at
        given = {text_of(key): value for key, value in dict(row).items()}
        if {*given} < {*names}:
            at = dict(zip(names, model.categories.decode(middle.tolist()))) | given
    return box.new_tensor(schema.read_point(at, "at"))


def output_name(model: RecursiveNonAdditiveModel, column: int, level: int, default: str) -> str:
    labels = model.output_labels[level]
    return str(labels[column]) if labels else default


def read_level_names(
    count: int, level_names: Sequence[str] | None, known: Sequence[str] | None = None
) -> Sequence[str]:
    if level_names is None:
        return known or [f"level {level}" for level in range(count)]
    names = per_level(level_names, "level_names", names=level_names_of(level_names))
    if len(names) != count:
        raise ValueError(f"level_names must hold one name for each of the {count} levels.")
    return names


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 3.6), layout="constrained")[1] if ax is None else ax


def draw_band(ax: Axes, x: Tensor, curves: Iterable[Tensor], level: int, label: str) -> None:
    middle, lower, upper = (curve.cpu() for curve in curves)
    ax.plot(x.cpu(), middle, color=f"C{level}", label=label)
    ax.fill_between(x.cpu(), lower, upper, color=f"C{level}", alpha=0.2, lw=0)


def draw_dots(
    ax: Axes, x: Tensor, y: Tensor, level: int, label: str | None = None, alpha: float = 1
) -> None:
    style: dict[str, Any] = {"markersize": 4 + 3 * level, "fillstyle": "none" if level else "full"}
    ax.plot(x.cpu(), y.cpu(), "o", color=f"C{level}", label=label, alpha=alpha, **style)


def label_axes(ax: Axes, xlabel: str, ylabel: str, outside: bool = False) -> Axes:
    ax.set_xlabel(xlabel, **NO_TEX)
    ax.set_ylabel(ylabel, **NO_TEX)
    # Matplotlib's legend would skip a user's label that starts with an underscore.
    artists: list[Any] = [*ax.lines, *ax.collections, *ax.containers]
    unnamed = ("_child", "_nolegend", "_container")
    named = [artist for artist in artists if not str(artist.get_label()).startswith(unnamed)]
    if named:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        legend = ax.legend(named, ["."] * len(named), fontsize="small", **place)
        for text, artist in zip(legend.get_texts(), named):
            text.set(text=artist.get_label(), **NO_TEX)
    return ax
