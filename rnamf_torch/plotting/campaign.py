"""Plots of a campaign: its criteria, runs, progress and errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.axes import Axes

from rnamf_torch.acquisition import Criterion
from rnamf_torch.data import listed, pair_rows, read_argument
from rnamf_torch.inference import TINY
from rnamf_torch.learning import ActiveLearner
from rnamf_torch.plotting.common import (
    NO_TEX,
    axes_or_new,
    draw_dots,
    label_axes,
    read_level_names,
    read_slice,
)


@torch.no_grad()
def plot_criterion(
    criteria: Criterion | Sequence[Criterion],
    *,
    along: int | str = 0,
    at: Any = None,
    bounds: Any = None,
    level_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot criteria on a slice, usually one a level, as gain per cost. A star marks the best."""
    criteria = [criteria] if isinstance(criteria, Criterion) else list(criteria)
    model = criteria[0].model
    ax, cut = axes_or_new(ax), read_slice(model, along, at, bounds)
    names = read_level_names(model.num_levels, level_names)
    best = (0.0, TINY)
    for criterion in criteria:
        values = criterion(cut.X[:, None])
        values = values.exp() if criterion.is_log else values
        level = criterion.level
        ax.plot(cut.values.cpu(), values.cpu(), color=f"C{level}", label=names[level])
        if values.max() > best[1]:
            best = (float(cut.values[values.argmax()]), float(values.max()))
    ax.plot(*best, "k*", markersize=11)
    return label_axes(ax, cut.name, type(criteria[0]).__name__)


def plot_runs(
    learner: ActiveLearner,
    *,
    inputs: Sequence[int | str] | None = None,
    level_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot where a campaign ran: in two `inputs`, or in one against the cost so far.

    Rings grow with the level, runs that were given are faint, and failures are crosses.
    """
    ax, schema = axes_or_new(ax), learner.schema
    names = read_level_names(learner.num_levels, level_names)
    wanted = [] if inputs is None else listed(inputs, "inputs")
    columns = [schema.input_column(which, "inputs") for which in (wanted or schema.names)[:2]]
    history = learner.history
    table = torch.tensor(
        [[*(r.x[i] for i in columns), r.spent][:2] for r in history], dtype=torch.float64
    ).reshape(-1, 2)
    for level, name in enumerate(names):
        for given in (True, False):
            rows = [
                r.level == level and r.y is not None and (r.job is None) == given for r in history
            ]
            if any(rows):
                label, alpha = (f"{name}, given", 0.3) if given else (name, 1)
                draw_dots(ax, table[rows, 0], table[rows, 1], level, label, alpha)
    if any(failed := [result.y is None for result in history]):
        ax.plot(table[failed, 0], table[failed, 1], "kx", label="failed")
    for axis, column in zip((ax.xaxis, ax.yaxis), columns):
        if codes := schema.categories.codes.get(column):
            axis.set_ticks([*codes.values()], [*map(str, codes)], **NO_TEX)
    labels = [*(schema.names[column] for column in columns), "cost so far"]
    return label_axes(ax, labels[0], labels[1], outside=True)


def plot_progress(learner: ActiveLearner, *, ax: Axes | None = None) -> Axes:
    """Plot the best value, the hypervolume, the probability or a width, against the cost so far.

    Without a goal it shows the top level's typical standard deviation.
    """
    ax, trace, goal = axes_or_new(ax), learner.trace(), learner.goal
    rows = torch.tensor([(cost, *standing) for cost, standing in trace], dtype=torch.float64)
    costs, value, lower, upper = rows.reshape(-1, 4).T
    (line,) = ax.plot(costs, value, marker=".", drawstyle="steps-post")
    if (lower < upper).any():
        band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(costs, lower, upper, step="post", label="95% interval", **band)
    ax.set_yscale("linear" if goal else "log")
    return label_axes(ax, "cost", goal.label if goal else "standard deviation")


def plot_error(
    costs: Any, errors: Any, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot errors against the cost spent, on a log scale. Collect them with `run`'s callback."""
    ax = axes_or_new(ax)
    parts = [read_argument(costs, "costs"), read_argument(errors, "errors")]
    # Only the labels and lengths are checked: an error that is missing is a gap in the line.
    pair_rows(*(part._replace(values=torch.zeros_like(part.values)) for part in parts))
    x, y = (part.values.detach().cpu() for part in parts)
    ax.semilogy(x, y, marker=".", drawstyle="steps-post", label=label)
    return label_axes(ax, "cost", "error")
