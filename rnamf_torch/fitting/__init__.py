"""Runs in, hyperparameters and weights out."""

from rnamf_torch.fitting.below import probes_among
from rnamf_torch.fitting.failures import failed_runs, failure_codes
from rnamf_torch.fitting.level import fit_level
from rnamf_torch.fitting.options import Choices, FitOptions, read_choices
from rnamf_torch.fitting.scales import InputScales, spread_in_logs

__all__ = [
    "Choices",
    "FitOptions",
    "InputScales",
    "failed_runs",
    "failure_codes",
    "fit_level",
    "probes_among",
    "read_choices",
    "spread_in_logs",
]
