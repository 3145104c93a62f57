"""A fitted emulator: its predictions, links, variance and errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from rnamf_torch.data import (
    as_float64,
    read_level,
    read_level_choice,
)
from rnamf_torch.inference import LowerOutput
from rnamf_torch.models import Z95, RecursiveNonAdditiveModel
from rnamf_torch.plotting.arguments import (
    POINTS,
    output_name,
    read_at,
    read_box,
    read_level_names,
    read_slice,
)
from rnamf_torch.plotting.drawing import axes_or_new, draw_band, draw_dots, label_axes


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
    """The mean and 95% band of these levels on a slice, the runs on it, and perhaps the `truth`.

    Of several outputs it draws one, at the levels that have it: `output` is its name or position.
    """
    ax, cut, names = (
        axes_or_new(ax),
        read_slice(model, along, at, bounds),
        read_level_names(model.num_levels, level_names, model.level_names),
    )
    label = "output"
    for level, column in _columns_by_level(model, output, levels).items():
        mean, _, lower, upper = (
            part.reshape(POINTS, -1)[:, column] for part in model.predict(cut.X, level=level)
        )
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
        ax.plot(
            cut.values.cpu(), as_float64(truth(cut.X), "truth").cpu(), "k--", lw=1, label="truth"
        )
    return label_axes(ax, cut.name, label)


def _columns_by_level(
    model: RecursiveNonAdditiveModel, output: Any, levels: Sequence[int] | None
) -> dict[int, int]:
    """The column of one output at each level to draw. It is named as at the highest of them."""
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
    """A level's output against the one below, with the inputs `at` a point, and all its runs."""
    level, names = (
        read_level(level, model.num_levels),
        read_level_names(model.num_levels, level_names, model.level_names),
    )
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
    """Each level's share of the top variance on a slice, stacked. Outputs count equally."""
    ax, cut = axes_or_new(ax), read_slice(model, along, at, bounds)
    shares = model.uncertainty().shares(cut.X, with_white=True).T.cpu().numpy()
    labels = [
        f"from {name}"
        for name in read_level_names(model.num_levels, level_names, model.level_names)
    ]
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
    """Each run's leave-one-out residual and 95% interval. About one in twenty should miss zero.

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
            y, residual, bars = (
                scores.y[rows].cpu(),
                scores.residual[rows].cpu(),
                reach[:, rows.cpu()],
            )
            ax.errorbar(y, residual, bars, fmt="o", ms=4, lw=1, color=color, label=label)
    ax.axhline(0, color="gray", linewidth=0.8)
    kind = "cross-validation" if whole_chain else "leave-one-out"
    return label_axes(
        ax, f"{output_name(model, column, level, 'output')} of level {level}", f"{kind} residual"
    )
