"""Runs in, hyperparameters and weights out."""

from rnamf_torch.fitting.level import fit_level
from rnamf_torch.fitting.options import Choices, FitOptions, read_choices

__all__ = [
    "Choices",
    "FitOptions",
    "fit_level",
    "read_choices",
]
