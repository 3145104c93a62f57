"""BoTorch posteriors that are normal on a scale, and what BoTorch's transforms make of them."""

from rnamf_torch.posteriors.scaled import ScaledPosterior
from rnamf_torch.posteriors.several import ErrorTerm, OutputsPosterior
from rnamf_torch.posteriors.single import RecursivePosterior
from rnamf_torch.posteriors.transforms import transformed

__all__ = ["ErrorTerm", "OutputsPosterior", "RecursivePosterior", "ScaledPosterior", "transformed"]
