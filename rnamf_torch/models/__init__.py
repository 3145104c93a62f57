"""The face that BoTorch and users see."""

from rnamf_torch.models.base import read_query
from rnamf_torch.models.posterior import moments
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel

__all__ = [
    "RecursiveNonAdditiveModel",
    "moments",
    "read_query",
]
