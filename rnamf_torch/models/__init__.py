"""The face that BoTorch and users see."""

from rnamf_torch.models.base import read_query
from rnamf_torch.models.fidelity import FidelityView
from rnamf_torch.models.posterior import moments
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel

__all__ = [
    "FidelityView",
    "RecursiveNonAdditiveModel",
    "moments",
    "read_query",
]
