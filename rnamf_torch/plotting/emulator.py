"""Plots of a fitted emulator: its predictions, links, variance, residuals, curves and fields."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from torch import Tensor

from rnamf_torch.data import as_float64, read_level, read_level_choice
from rnamf_torch.inference import LowerOutput
from rnamf_torch.models import Z95, RecursiveNonAdditiveModel
from rnamf_torch.plotting.common import (
    POINTS,
    axes_or_new,
    draw_band,
    draw_dots,
    label_axes,
    output_name,
    read_at,
    read_box,
    read_level_names,
    read_slice,
)


@torch.no_grad()
def plot_fit(
    model: RecursiveNonAdditiveModel,
    *,
    levels: Sequence[int] | None = None,
    along: int | str = 0,
    at: Any = None,
    bounds: Any = None,
    truth: Callable[[Tensor], Any] | None = None,
    output: int | str | None = None,
    level_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the levels' means and 95% bands on a slice, the runs on it, and perhaps the `truth`.

    Of several outputs it draws one, at the levels that have it: `output` is its name or position.
    """
    ax, cut = axes_or_new(ax), read_slice(model, along, at, bounds)
    names = read_level_names(model.num_levels, level_names, model.level_names)
    label = "output"
    for level, column in _columns_by_level(model, output, levels).items():
        prediction = model.predict(cut.X, level=level)
        mean, _, lower, upper = (part.reshape(POINTS, -1)[:, column] for part in prediction)
        draw_band(ax, cut.values, (mean, lower, upper), level, names[level])
        (X, y, _), rows, _ = model.records[level]
        label = output_name(model, column, level, label)
        ignored = {run.row for run in model.outliers(level) if run.output in (None, column)}
        used = [row not in ignored for row in rows]
        X, y = X[used], torch.atleast_2d(y)[column, used]
        gaps = ((X - cut.X[0]) / model.widths).abs()
        gaps[:, cut.column] = 0
        on_slice = gaps.amax(-1) < 1e-6
        draw_dots(ax, X[on_slice, cut.column], y[on_slice], level)
    if truth is not None:
        true_values = as_float64(truth(cut.X), "truth").cpu()
        ax.plot(cut.values.cpu(), true_values, "k--", lw=1, label="truth")
    return label_axes(ax, cut.name, label)


def _columns_by_level(
    model: RecursiveNonAdditiveModel, output: Any, levels: Sequence[int] | None
) -> dict[int, int]:
    """Return the output's column at each level to draw. `output` refers to the highest of them."""
    if levels is not None and not len(levels):
        return {}
    chosen, outputs = read_level_choice(levels, model.num_levels), model.schema.outputs
    highest = model.schema.output_column(output, max(chosen))
    found = {level: outputs[level].matching(outputs[max(chosen)], highest) for level in chosen}
    if levels is not None and (lacking := [level for level in chosen if found[level] is None]):
        raise ValueError(f"Level {lacking[0]} lacks the output {output!r}. Take it out of levels.")
    return {level: column for level, column in found.items() if column is not None}


@torch.no_grad()
def plot_link(
    model: RecursiveNonAdditiveModel,
    *,
    level: int = -1,
    at: Any = None,
    level_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a level's output against the one below, with the inputs `at` a point, and its runs."""
    level = read_level(level, model.num_levels)
    names = read_level_names(model.num_levels, level_names, model.level_names)
    if level == 0:
        raise ValueError("Level 0 has no level below it. Pass a higher level.")
    ax, mixture = axes_or_new(ax), model.components.chain().levels[level]
    below, (_, link_scale, scale, _) = model.levels[level - 1].runs.y, mixture.transforms
    values = torch.linspace(below.min(), below.max(), POINTS).to(below)
    X = read_at(model, at, read_box(model, None)).expand(POINTS, -1)
    state = mixture.state(X, LowerOutput(link_scale(values)))
    curves = (scale.inverse(state.mean + z * state.variance.sqrt()) for z in (0, -Z95, Z95))
    draw_band(ax, values, curves, level, "link at one input")
    draw_dots(ax, model.levels[level].inputs[:, -1], mixture.runs.y, level, "runs, at any input")
    below_name, name = (output_name(model, 0, i, "output") for i in (level - 1, level))
    return label_axes(ax, f"{below_name} of {names[level - 1]}", f"{name} of {names[level]}")


@torch.no_grad()
def plot_decomposition(
    model: RecursiveNonAdditiveModel,
    *,
    along: int | str = 0,
    at: Any = None,
    bounds: Any = None,
    level_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack each level's share of the top variance on a slice. Outputs count equally."""
    ax, cut = axes_or_new(ax), read_slice(model, along, at, bounds)
    shares = model.uncertainty().shares(cut.X, with_white=True).T.cpu().numpy()
    names = read_level_names(model.num_levels, level_names, model.level_names)
    labels = [f"from {name}" for name in names]
    colors = [f"C{level}" for level in range(model.num_levels)]
    ax.stackplot(cut.values.cpu().numpy(), shares, labels=labels, colors=colors, alpha=0.8)
    name = output_name(model, 0, -1, "") if model.num_outputs == 1 else ""
    return label_axes(ax, cut.name, f"variance of {name or 'the top level'}")


def plot_leave_one_out(
    model: RecursiveNonAdditiveModel,
    *,
    level: int = -1,
    whole_chain: bool = False,
    output: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the leave-one-out residuals with 95% intervals. About one in twenty should miss zero.

    With `whole_chain`, each costly input is left out at every level, as in `cross_validate`.
    Of several outputs it draws one: `output` is its name or position.
    """
    ax, level = axes_or_new(ax), read_level(level, model.num_levels)
    if whole_chain and level != model.num_levels - 1:
        raise ValueError("whole_chain checks the top level. Leave level out.")
    column = model.schema.output_column(output, level)
    scores = model.cross_validate() if whole_chain else model.leave_one_out()[level]
    scores = scores.output(column)
    lower, upper = scores.interval
    misses = (scores.y < lower) | (scores.y > upper)
    reach = torch.stack([upper - scores.mean, scores.mean - lower]).clamp_min(0).cpu()
    for rows, color, label in ((~misses, f"C{level}", "covered"), (misses, "black", "missed")):
        if rows.any():
            y, residual = scores.y[rows].cpu(), scores.residual[rows].cpu()
            bars = reach[:, rows.cpu()]
            ax.errorbar(y, residual, bars, fmt="o", ms=4, lw=1, color=color, label=label)
    ax.axhline(0, color="gray", linewidth=0.8)
    kind = "cross-validation" if whole_chain else "leave-one-out"
    name = output_name(model, column, level, "output")
    return label_axes(ax, f"{name} of level {level}", f"{kind} residual")


@torch.no_grad()
def plot_curve(
    model: RecursiveNonAdditiveModel,
    at: Any,
    *,
    positions: Any = None,
    level: int = -1,
    truth: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot all `p` outputs `at` one input with a 95% band, against positions or numeric labels."""
    level = read_level(level, model.num_levels)
    mean, _, lower, upper = _predicted_at(model, at, level)
    labels = model.output_labels[level]
    if positions is None and labels and all(isinstance(label, Real) for label in labels):
        positions = labels
    x = torch.arange(len(mean)) if positions is None else _read_values(mean, positions, "positions")
    draw_band(ax := axes_or_new(ax), x, (mean, lower, upper), level, "prediction")
    if truth is not None:
        ax.plot(x, _read_values(mean, truth, "truth"), "k--", lw=1, label="truth")
    return label_axes(ax, "output number" if positions is None else "position", "output")


@torch.no_grad()
def plot_field(
    model: RecursiveNonAdditiveModel,
    at: Any,
    *,
    shape: tuple[int, int] | None = None,
    nodes: Any = None,
    level: int = -1,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot the predicted field `at` one input beside its standard deviation, on two axes.

    Give the `shape` of its grid, or the `p x 2` positions of its `nodes`. A square needs neither.
    """
    mean, sd, _, _ = _predicted_at(model, at, read_level(level, model.num_levels))
    shape = shape or (math.isqrt(len(mean)),) * 2
    points = None if nodes is None else as_float64(nodes, "nodes").cpu()
    if math.prod(shape) != len(mean) if points is None else points.shape != (len(mean), 2):
        raise ValueError(
            f"The field has {len(mean)} values. Pass shape=(rows, columns) with that product, or "
            f"nodes= with {len(mean)} x 2 positions."
        )
    if axes is None:
        axes = list(plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1])
    panels = (mean, "mean", "viridis"), (sd, "standard deviation", "magma")
    for ax, (values, title, colors) in zip(axes, panels, strict=True):
        if points is None:
            image: Any = ax.imshow(values.reshape(shape), origin="lower", cmap=colors)
        else:
            image = ax.tripcolor(points[:, 0], points[:, 1], values, shading="gouraud", cmap=colors)
        ax.set_title(title)
        ax.figure.colorbar(image, ax=ax)
    return axes


def _predicted_at(model: RecursiveNonAdditiveModel, at: Any, level: int) -> list[Tensor]:
    X = read_at(model, at, read_box(model, None))[None]
    return [part.flatten().cpu() for part in model.predict(X, level=level)]


def _read_values(outputs: Tensor, values: Any, what: str) -> Tensor:
    flat = as_float64(values, what).detach().cpu().flatten()
    if len(flat) != len(outputs):
        raise ValueError(f"{what} must hold one value for each of the {len(outputs)} outputs.")
    return flat
