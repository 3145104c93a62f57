"""Prediction: hyperparameters and runs in, posterior moments and sample paths out."""

from rnamf_torch.inference.blocks import Partition, progress
from rnamf_torch.inference.chain import Chain
from rnamf_torch.inference.link_strength import agreement, unknown_share
from rnamf_torch.inference.mixture import LevelState, Mixture
from rnamf_torch.inference.moments import LowerOutput
from rnamf_torch.inference.paths import ChainPaths
from rnamf_torch.inference.predictor import Predictor
from rnamf_torch.inference.prior_paths import normal, path_sums, systematic
from rnamf_torch.inference.reduction import VarianceReduction
from rnamf_torch.inference.sources import blend_scale
from rnamf_torch.linalg import TINY

__all__ = [
    "Chain",
    "ChainPaths",
    "LevelState",
    "LowerOutput",
    "Mixture",
    "Partition",
    "Predictor",
    "TINY",
    "VarianceReduction",
    "agreement",
    "blend_scale",
    "normal",
    "path_sums",
    "progress",
    "systematic",
    "unknown_share",
]
