"""Recursive non-additive multi-fidelity emulation and active learning for BoTorch."""

from rnamf_torch import analysis
from rnamf_torch.acquisition import (
    ALC,
    ALD,
    ALM,
    ALMC,
    Calibrate,
    Criterion,
    Maximize,
    Minimize,
    NoRunAvailable,
    Pareto,
    Suggestion,
    Threshold,
    suggest,
)
from rnamf_torch.data import DataWarning
from rnamf_torch.designs import nested_design
from rnamf_torch.kernels import Factor
from rnamf_torch.learning import ActiveLearner, Job, Program, Result
from rnamf_torch.metrics import coverage, crps, rmse
from rnamf_torch.models import RecursiveNonAdditiveModel

__version__ = "0.4.0"

__all__ = [
    "ALC",
    "ALD",
    "ALM",
    "ALMC",
    "ActiveLearner",
    "Calibrate",
    "Criterion",
    "DataWarning",
    "Factor",
    "Job",
    "Maximize",
    "Minimize",
    "NoRunAvailable",
    "Pareto",
    "Program",
    "RecursiveNonAdditiveModel",
    "Result",
    "Suggestion",
    "Threshold",
    "analysis",
    "coverage",
    "crps",
    "nested_design",
    "rmse",
    "suggest",
]
