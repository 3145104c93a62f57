"""A GPyTorch kernel in the place of the inputs' factors."""

from __future__ import annotations

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class Borrowed:
    """Gives a kernel the two methods that prediction needs of a `Factor` for the inputs."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def product(self, U: Tensor, V: Tensor) -> Tensor:
        """The covariance of `... x m x d` with `... x n x d` inputs, `... x m x n`."""
        batch = torch.broadcast_shapes(U.shape[:-2], V.shape[:-2])
        return self.kernel(U.expand(*batch, -1, -1), V.expand(*batch, -1, -1)).to_dense()

    def diagonal(self, U: Tensor) -> Tensor:
        """The variance at `... x m x d` inputs, `... x m`."""
        # Older versions of torch.export leave a last dimension of 1 if there is one input.
        return self.kernel(U, diag=True).reshape(U.shape[:-1])
