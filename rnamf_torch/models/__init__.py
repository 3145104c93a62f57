"""The face that BoTorch and users see."""

from rnamf_torch.models.base import read_query
from rnamf_torch.models.diagnostics import Z95
from rnamf_torch.models.fidelity import FidelityView
from rnamf_torch.models.outputs import MultiOutputModel
from rnamf_torch.models.posterior import moments
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel
from rnamf_torch.models.uncertainty import Uncertainty

__all__ = [
    "FidelityView",
    "MultiOutputModel",
    "RecursiveNonAdditiveModel",
    "Uncertainty",
    "Z95",
    "moments",
    "read_query",
]
