"""Hyperparameters and runs in, moments out."""

from rnamf_torch.inference.chain import Chain, observed_outputs
from rnamf_torch.inference.linalg import TINY, cholesky
from rnamf_torch.inference.lower import LowerOutput
from rnamf_torch.inference.mixture import Mixture, State
from rnamf_torch.inference.reduction import VarianceReduction

__all__ = [
    "Chain",
    "LowerOutput",
    "Mixture",
    "State",
    "TINY",
    "VarianceReduction",
    "cholesky",
    "observed_outputs",
]
