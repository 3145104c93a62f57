"""A campaign: its criteria, runs and errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.axes import Axes

from rnamf_torch.acquisition import Criterion
from rnamf_torch.data import (
    line_up,
    listed,
    read_part,
)
from rnamf_torch.inference import TINY
from rnamf_torch.learning import ActiveLearner
from rnamf_torch.plotting.arguments import (
    read_level_names,
    read_slice,
)
from rnamf_torch.plotting.drawing import axes_or_new, draw_dots, label_axes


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
    """Criteria on a slice, usually one a level, as gain per cost. A star marks the best."""
    criteria = [criteria] if isinstance(criteria, Criterion) else list(criteria)
    model = criteria[0].model
    ax, cut, names = (
        axes_or_new(ax),
        read_slice(model, along, at, bounds),
        read_level_names(model.num_levels, level_names),
    )
    best = (0.0, TINY)
    for criterion in criteria:
        values = criterion(cut.X[:, None])
        values = values.exp() if criterion.is_log else values
        ax.plot(
            cut.values.cpu(),
            values.cpu(),
            color=f"C{criterion.level}",
            label=names[criterion.level],
        )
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
    """Where a campaign ran: in two `inputs`, or in one against the cost so far.

    Rings grow with the level, runs that were given are faint, and failures are crosses.
    """
    ax, names, schema = (
        axes_or_new(ax),
        read_level_names(learner.num_levels, level_names),
        learner.schema,
    )
    wanted = [] if inputs is None else listed(inputs, "inputs")
    columns = [schema.input_column(which, "inputs") for which in (wanted or schema.names)[:2]]
    chosen = [(column, schema.names[column]) for column in columns]
    history = learner.history
    table = torch.tensor(
        [[*(r.x[i] for i, _ in chosen), r.spent][:2] for r in history], dtype=torch.float64
    ).reshape(-1, 2)
    for level, name in enumerate(names):
        for given in (True, False):
            rows = [
                r.level == level and r.y is not None and (r.job is None) == given for r in history
            ]
            if any(rows):
                label = f"{name}, given" if given else name
                draw_dots(
                    ax, table[rows, 0], table[rows, 1], level, label, alpha=0.3 if given else 1
                )
    if any(failed := [result.y is None for result in history]):
        ax.plot(table[failed, 0], table[failed, 1], "kx", label="failed")
    for axis, column in zip((ax.xaxis, ax.yaxis), columns):
        if codes := schema.categories.codes.get(column):
            axis.set_ticks([*codes.values()], [*map(str, codes)], parse_math=False, usetex=False)
    return label_axes(
        ax, chosen[0][1], chosen[1][1] if len(chosen) > 1 else "cost so far", outside=True
    )


def plot_progress(learner: ActiveLearner, *, ax: Axes | None = None) -> Axes:
    """The best value, or the probability and its interval, against the cost so far.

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
    """Errors against the cost spent, on a log scale. Collect them with `run`'s callback."""
    ax = axes_or_new(ax)
    parts = [read_part(costs, "costs"), read_part(errors, "errors")]
    # Only the labels and lengths are checked: an error that is missing is a gap in the line.
    line_up(*(part._replace(values=torch.zeros_like(part.values)) for part in parts))
    x, y = (part.values.detach().cpu() for part in parts)
    ax.semilogy(x, y, marker=".", drawstyle="steps-post", label=label)
    return label_axes(ax, "cost", "error")
