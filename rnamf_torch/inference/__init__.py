"""Hyperparameters and runs in, moments out."""

from rnamf_torch.inference.blocks import progress
from rnamf_torch.inference.chain import Chain
from rnamf_torch.inference.features import normal, path_sums, systematic
from rnamf_torch.inference.linalg import TINY, cholesky
from rnamf_torch.inference.link_strength import agreement, unknown_share
from rnamf_torch.inference.lower import LowerOutput
from rnamf_torch.inference.marginals import Marginals
from rnamf_torch.inference.mixture import Mixture, State
from rnamf_torch.inference.partition import Partition
from rnamf_torch.inference.paths import ChainPaths
from rnamf_torch.inference.predictor import Predictor
from rnamf_torch.inference.reduction import VarianceReduction
from rnamf_torch.inference.sources import blend_scale

__all__ = [
    "Chain",
    "ChainPaths",
    "LowerOutput",
    "Mixture",
    "Partition",
    "Predictor",
    "Marginals",
    "State",
    "TINY",
    "VarianceReduction",
    "agreement",
    "blend_scale",
    "cholesky",
    "normal",
    "path_sums",
    "progress",
    "systematic",
    "unknown_share",
]
