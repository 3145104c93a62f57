"""The input-augmented product kernel, and its one-dimensional factors."""

from rnamf_torch.kernels.augmented import InputAugmentedKernel
from rnamf_torch.kernels.factor import Factor

__all__ = ["Factor", "InputAugmentedKernel"]
