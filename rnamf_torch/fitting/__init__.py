"""Fitting one level: runs in, hyperparameters and weights out. `level.py` has the steps."""

from rnamf_torch.fitting.candidates import InputScales, is_log_distributed
from rnamf_torch.fitting.failures import (
    codes_outside,
    failed_runs,
    failure_codes,
    is_far_outside,
    wild_repeats,
)
from rnamf_torch.fitting.level import fit_level
from rnamf_torch.fitting.optimizer import minimize_with_autograd
from rnamf_torch.fitting.task import Choices, FitOptions, probes_among, read_choices

__all__ = [
    "Choices",
    "FitOptions",
    "InputScales",
    "codes_outside",
    "failed_runs",
    "failure_codes",
    "fit_level",
    "is_far_outside",
    "is_log_distributed",
    "minimize_with_autograd",
    "probes_among",
    "read_choices",
    "wild_repeats",
]
