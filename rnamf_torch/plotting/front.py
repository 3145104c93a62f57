"""The plot of a campaign's Pareto front."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from rnamf_torch.acquisition import Pareto
from rnamf_torch.learning import ActiveLearner
from rnamf_torch.plotting.common import POINTS, axes_or_new, label_axes

_PROBABILITIES = (0.025, 0.5, 0.975)


def plot_front(
    learner: ActiveLearner, *, objectives: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the confirmed front, and the predicted one with its 95% band.

    The curve is the best value of the second objective that designs attain, if the first must be
    at least as good as the axis says. Of more than two objectives, it shows the two that
    `objectives` names, or else the first two.
    """
    goal = learner._settings.suggest.goal_in_region  # noqa: SLF001
    if not isinstance(goal, Pareto):
        raise TypeError("plot_front needs a learner with goal=Pareto(...).")
    model, known = learner.model, [*goal.minimize, *goal.maximize]
    chosen = known[:2] if objectives is None else list(objectives)
    if len(chosen) != 2 or chosen[0] == chosen[1] or any(key not in known for key in chosen):
        raise ValueError(f"objectives must list two of those of {goal!r}, not {objectives!r}.")
    pair, ax = [known.index(key) for key in chosen], axes_or_new(ax)
    signs = torch.tensor(goal.signs)[pair]

    if (draws := goal.possible_fronts(model)[..., pair].cpu()).isfinite().any():
        first, second = _attainment(draws)
        lower, median, upper = (signs[1] * second).where(second.isfinite(), torch.nan)
        ax.plot(signs[0] * first, median, color="C0", label="predicted front")
        band: dict[str, Any] = {"color": "C0", "alpha": 0.2, "linewidth": 0, "label": "95% band"}
        ax.fill_between(signs[0] * first, lower, upper, **band)
    values = goal.confirmed(model)[1].cpu()
    is_other = goal.merits(values)[:, 0].isfinite()
    is_other[rows := goal.leading(values)] = False
    if is_other.any():
        ax.plot(*values[is_other][:, pair].T, ".", color="grey", label="dominated runs")
    ax.plot(*values[rows][:, pair].T, "o", color="C1", label="confirmed front")
    names = goal.quantities(model).names
    return label_axes(ax, names[pair[0]], names[pair[1]])


def _attainment(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return a grid of the first of `S x n x 2` merits, and 3 quantiles of the second's best."""
    is_feasible = draws.isfinite().all(-1).any(1)
    first, second = draws[is_feasible].unbind(-1)
    start, end = first.gather(1, second.argmax(1, keepdim=True)).median(), first.amax(1).median()
    grid = torch.linspace(start, end, POINTS, dtype=draws.dtype)
    best = [draws[..., 1].where(draws[..., 0] >= value, -torch.inf).amax(1) for value in grid]
    probabilities = draws.new_tensor(_PROBABILITIES)
    return grid, torch.stack(best, dim=1).quantile(probabilities, dim=0, interpolation="nearest")
