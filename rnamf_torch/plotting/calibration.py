"""Plots of a calibration: its posterior, and its predictions beside the measurements."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter
from torch import Tensor

from rnamf_torch.analysis import Calibration, InverseProblem, curve_positions
from rnamf_torch.data import listed
from rnamf_torch.plotting.common import NO_TEX, axes_or_new, draw_band, label_axes

_BINS, _SETTINGS = 40, 48
_REGIONS = (0.95, 0.68)
_MAX_TICKS = 24


def plot_corner(
    found: Calibration,
    *,
    parameters: Sequence[int | str] | None = None,
    truth: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Plot each parameter's histogram, and each pair's 68% and 95% regions, on a square of axes.

    It shows these `parameters`, or all that vary. `truth` marks a value for each of `found.names`.
    """
    schema, free = (prior := _problem_of(found).prior).schema, prior.free
    if parameters is not None:
        free = [
            schema.input_column(which, "parameters") for which in listed(parameters, "parameters")
        ]
    marks, count = None if truth is None else schema.read_point(truth, "truth"), len(free)
    if axes is None:
        size = (max(1.7 * count, 3),) * 2
        axes = plt.subplots(count, count, figsize=size, layout="constrained", squeeze=False)[1]
    if np.shape(axes) != (count, count):
        raise ValueError(f"axes must be {count} x {count}, a row and a column for each parameter.")
    axes, values = np.asarray(axes), found.samples.numpy()[:, free].T
    edges = [_bin_edges(v, None if marks is None else marks[j]) for j, v in zip(free, values)]
    for (row, j), (column, i) in product(enumerate(free), repeat=2):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            ax.hist(values[row], edges[row], color="C0", alpha=0.6)
            ax.set_yticks([])
        else:
            _draw_regions(ax, values[column], values[row], edges[column], edges[row])
        ax.set_xlim(edges[column][0], edges[column][-1])
        if marks is not None:
            ax.axvline(marks[i], color="C1", lw=1)
            if column < row:
                ax.axhline(marks[j], color="C1", lw=1)
        sides = [(ax.xaxis, i, row == count - 1), *[(ax.yaxis, j, column == 0)] * (column < row)]
        for axis, index, is_outer in sides:
            if codes := schema.categories.codes.get(index):
                axis.set_ticks([*codes.values()], [*map(str, codes)], **NO_TEX)
            axis.set_tick_params(label1On=is_outer, labelsize="small")
            axis.set_label_text(schema.names[index] * is_outer, **NO_TEX)
    return axes


def plot_measurements(found: Calibration, *, ax: Axes | None = None) -> Axes:
    """Plot the calibrated predictions with their 95% intervals, and the measurements with two sds.

    A curve is drawn along its positions, and one output along its one control. Anything else is
    drawn a measurement at a time, as the prediction's distance from it in its standard deviations.
    """
    likelihood, ax = _problem_of(found).likelihood, axes_or_new(ax)
    measured, simulator = likelihood.measured, likelihood.simulator
    (table, columns, outputs, *_), (settings, controls) = measured, simulator.settings
    nuisance = table.new_tensor([[float(values.median()) for values in found.nuisance.values()]])
    sd, schema = likelihood.noise.sd(nuisance)[0], simulator.model.schema
    is_line = len(controls) == 1 < len(settings) and controls[0] not in schema.categories.columns

    def bands(at: Tensor | None) -> Tensor:
        """Return the mean and the interval's ends, `3 x q x p`."""
        mean, _, lower, upper = map(torch.as_tensor, found.predict(at))
        return torch.stack([mean, lower, upper]).reshape(3, -1, outputs.size)

    def draw_measured(x: Tensor, y: Tensor, errors: Tensor, color: str, label: str | None) -> None:
        ax.errorbar(x, y, 2 * errors, fmt="o", color=color, markersize=3, lw=1, label=label)

    if (positions := curve_positions(outputs)) is not None:
        order = positions.argsort()
        for index, band in enumerate(bands(settings if controls else None).unbind(1)):
            draw_band(
                ax, positions[order], band[:, order], index, "_child" if index else "prediction"
            )
        for row, index in enumerate(simulator.setting_of.tolist()):
            color = f"C{index}" if len(settings) > 1 else "k"
            draw_measured(
                positions[columns], table[row], sd[row], color, None if row else "measured"
            )
        return label_axes(ax, "position" if outputs.labels else "output number", "output")
    if is_line and len(columns) == 1:
        grid = torch.linspace(settings.min(), settings.max(), _SETTINGS, dtype=settings.dtype)
        draw_band(ax, grid, bands(grid[:, None])[..., columns[0]], 0, "prediction")
        draw_measured(settings[simulator.setting_of, 0], table[:, 0], sd[:, 0], "k", "measured")
        return label_axes(ax, schema.names[controls[0]], measured.names[0])
    mean, lower, upper = ((bands(None)[..., columns] - table) / sd)[:, measured.is_given]
    ax.axhspan(-2, 2, color="grey", alpha=0.2, lw=0)
    errors = torch.stack([mean - lower, upper - mean]).abs()
    ax.errorbar(range(len(mean)), mean, errors, fmt="o", markersize=3, label="prediction")
    ticks = range(0, len(mean), (len(mean) - 1) // _MAX_TICKS + 1)
    ax.set_xticks(ticks, map(measured.describe, ticks), rotation=90, fontsize="small", **NO_TEX)
    return label_axes(ax, "", "predicted less measured, in sds")


def _problem_of(found: Calibration) -> InverseProblem:
    if not isinstance(found, Calibration):
        raise TypeError("Pass what analysis.calibrate(model, measured) gives.")
    return found._problem  # noqa: SLF001


def _bin_edges(values: np.ndarray, mark: float | None) -> np.ndarray:
    """Return the edges of even bins that hold the values and the mark. Few values get one each."""
    distinct = np.unique(values if mark is None else np.append(values, mark))
    if len(distinct) > _BINS:
        return np.linspace(distinct[0], distinct[-1], _BINS + 1)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    count = min(round((distinct[-1] - distinct[0]) / gap) + 1, 4 * _BINS)
    return np.linspace(distinct[0] - gap / 2, distinct[-1] + gap / 2, 3 * count + 1)


def _draw_regions(ax: Axes, x: np.ndarray, y: np.ndarray, across: Any, up: Any) -> None:
    """Shade the regions of highest density, of a lightly smoothed histogram."""
    density = gaussian_filter(np.histogram2d(x, y, [across, up])[0], 0.8)
    ordered = np.sort(density.ravel())[::-1]
    levels = ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), _REGIONS)]
    centers = [(edges[1:] + edges[:-1]) / 2 for edges in (across, up)]
    for level in levels:
        ax.contourf(*centers, density.T, [level, 2 * ordered[0]], colors="C0", alpha=0.35)
    ax.set_ylim(up[0], up[-1])
