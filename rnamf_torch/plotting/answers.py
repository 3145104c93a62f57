"""Plots of the results of `rnamf_torch.analysis`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from rnamf_torch.analysis import Extrapolation, Sensitivity, extrapolate
from rnamf_torch.data import no_data_warnings
from rnamf_torch.plotting.common import (
    NO_TEX,
    axes_or_new,
    draw_band,
    label_axes,
    read_at,
    read_box,
)

_SIZES = 13


def plot_sensitivity(indices: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Plot each input's Sobol indices as bars with intervals, the largest total first."""
    if not isinstance(indices, Sensitivity):
        raise TypeError("Pass what analysis.sensitivity(model, inputs) gives.")
    ax, order = axes_or_new(ax), np.argsort(indices.total.mean, kind="stable")
    places = np.arange(len(order))
    bars = (0.2, "first-order", indices.first), (-0.2, "total", indices.total)
    for shift, label, index in bars:
        errors = np.stack([index.mean - index.lower, index.upper - index.mean])[:, order]
        ax.barh(places + shift, index.mean[order], 0.4, xerr=errors, label=label)
    ax.set_yticks(places, [indices.names[i] for i in order], **NO_TEX)
    return label_axes(ax, "share of the output's variance", "")


@torch.no_grad()
def plot_convergence(
    limit: Extrapolation, at: Any = None, *, output: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the answer `at` one input against the mesh size, with each level's prediction."""
    if not isinstance(limit, Extrapolation):
        raise TypeError("Pass what analysis.extrapolate(model, mesh_sizes) gives.")
    model, sizes = limit.model, limit.mesh_sizes
    x, column = read_at(model, at, read_box(model, None))[None], model.schema.output_column(output)

    def summarise(predictions: list[Any]) -> torch.Tensor:
        """Stack the means, lower ends and upper ends of `n` predictions, `3 x n`."""
        table = [torch.stack([p.mean, p.lower, p.upper]).view(3, -1) for p in predictions]
        return torch.stack(table, dim=1)[..., column].cpu()

    grid = sorted({*(sizes[0] * np.linspace(0, 1, _SIZES) ** 2).tolist(), *sizes})
    with no_data_warnings():
        curve = [extrapolate(model, sizes, h, order=limit.given_order).predict(x) for h in grid]
    ax = axes_or_new(ax)
    draw_band(ax, torch.tensor(grid), summarise(curve), 0, "estimate")
    levels = [model.predict(x, level=level) for level in range(model.num_levels)]
    marks = (
        (sizes, levels, "oC1", "levels"),
        ([limit.target_size], [limit.predict(x)], "sC0", "extrapolated"),
    )
    for places, predictions, style, label in marks:
        mean, lower, upper = summarise(predictions)
        errors = torch.stack([mean - lower, upper - mean]).abs()
        ax.errorbar(places, mean, errors, fmt=style, capsize=3, label=label)
    return label_axes(ax, "mesh size", (model.output_names or ["output"] * (column + 1))[column])
