"""The one class that BoTorch and users see. It reads arguments, and hands them to an emulator."""

from rnamf_torch.emulators import Z95, Uncertainty
from rnamf_torch.models.base import BaseModel, positions_by_keyword
from rnamf_torch.models.fidelity import FidelityView
from rnamf_torch.models.paths import SamplePaths
from rnamf_torch.models.prediction import Prediction, as_prediction
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel, Summary
from rnamf_torch.models.views import OutputSubset

__all__ = [
    "BaseModel",
    "FidelityView",
    "OutputSubset",
    "Prediction",
    "RecursiveNonAdditiveModel",
    "SamplePaths",
    "Summary",
    "Uncertainty",
    "Z95",
    "as_prediction",
    "positions_by_keyword",
]
