"""Recursive non-additive multi-fidelity emulation and active learning for BoTorch."""

from rnamf_torch.acquisition.alc import ALC
from rnamf_torch.acquisition.ald import ALD
from rnamf_torch.acquisition.alm import ALM
from rnamf_torch.acquisition.almc import ALMC
from rnamf_torch.acquisition.suggest import NoRunAvailable, Suggestion, suggest
from rnamf_torch.designs import nested_design
from rnamf_torch.kernels.factor import Factor
from rnamf_torch.learning.learner import ActiveLearner
from rnamf_torch.learning.ledger import Job, Result
from rnamf_torch.metrics import coverage, crps, rmse
from rnamf_torch.models.checks import DataWarning
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel

__all__ = [
    "ALC",
    "ALD",
    "ALM",
    "ALMC",
    "ActiveLearner",
    "DataWarning",
    "Factor",
    "Job",
    "NoRunAvailable",
    "RecursiveNonAdditiveModel",
    "Result",
    "Suggestion",
    "coverage",
    "crps",
    "nested_design",
    "rmse",
    "suggest",
]
