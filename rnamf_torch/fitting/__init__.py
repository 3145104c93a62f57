"""Runs in, hyperparameters and weights out."""

from rnamf_torch.fitting.level import FitOptions, fit_level

__all__ = [
    "FitOptions",
    "fit_level",
]
