"""The input-augmented product kernel, and its one-dimensional factors."""

from rnamf_torch.kernels.augmented import (
    INITIAL_LOG_LENGTHSCALE,
    InputAugmentedKernel,
    input_factor,
)
from rnamf_torch.kernels.coordinates import Coordinates, along, ridge_gain
from rnamf_torch.kernels.factor import Factor, gap_blocks
from rnamf_torch.kernels.families import Family, families_of
from rnamf_torch.kernels.spectral import Frequencies, draw_frequencies
from rnamf_torch.kernels.wrappers import indicators, stack_factors, stack_links

__all__ = [
    "Coordinates",
    "Factor",
    "Family",
    "Frequencies",
    "INITIAL_LOG_LENGTHSCALE",
    "InputAugmentedKernel",
    "along",
    "draw_frequencies",
    "families_of",
    "gap_blocks",
    "indicators",
    "input_factor",
    "ridge_gain",
    "stack_factors",
    "stack_links",
]
