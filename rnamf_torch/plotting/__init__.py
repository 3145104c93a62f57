"""Plots of an emulator and its campaign. They need matplotlib, the `plot` extra.

Each function draws on `ax`, or on new axes, and returns them. A *slice* varies the input `along`
(a column or its name) over `bounds`, by default the range of the runs, and holds the others `at` a
point, by default the middle and the first categories. Labels are plain text, never TeX.
"""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error

from rnamf_torch.plotting.answers import plot_convergence, plot_sensitivity
from rnamf_torch.plotting.calibration import plot_corner, plot_measurements
from rnamf_torch.plotting.campaign import plot_criterion, plot_error, plot_progress, plot_runs
from rnamf_torch.plotting.emulator import (
    plot_curve,
    plot_decomposition,
    plot_field,
    plot_fit,
    plot_leave_one_out,
    plot_link,
)
from rnamf_torch.plotting.front import plot_front

__all__ = [
    "plot_convergence",
    "plot_corner",
    "plot_criterion",
    "plot_curve",
    "plot_decomposition",
    "plot_error",
    "plot_field",
    "plot_fit",
    "plot_front",
    "plot_leave_one_out",
    "plot_link",
    "plot_measurements",
    "plot_progress",
    "plot_runs",
    "plot_sensitivity",
]
