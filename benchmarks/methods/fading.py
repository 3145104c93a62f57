"""A kernel for an error that fades towards the target fidelities (Tuo, Wu and Yu 2014)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor


def _matern(count: int) -> Kernel:
    return MaternKernel(ard_num_dims=count, lengthscale_prior=LogNormalPrior(0.0, 1.4))


class FadingKernel(Kernel):
    """The answer, plus an error whose size is a fitted power of the distance from the target.

    Each has lengthscales of its own. `bounds` is `2 x (d + k)`, and `target` has the last `k`.
    """

    def __init__(self, bounds: Tensor, target: Sequence[float]) -> None:
        super().__init__()
        self.dim = bounds.shape[1] - len(target)
        self.origin = torch.cat([bounds[0, : self.dim], bounds.new_tensor(target)])
        self.widths = bounds[1] - bounds[0]
        self.answer, self.error = _matern(self.dim), ScaleKernel(_matern(bounds.shape[1]))
        self.log_order = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        u, v = ((x - self.origin) / self.widths for x in (x1, x2))
        a, b = ((w[..., self.dim :].abs().mean(-1) + 1e-9) ** self.log_order.exp() for w in (u, v))
        sizes = a * b if diag else a.unsqueeze(-1) * b.unsqueeze(-2)
        answer = self.answer.forward(u[..., : self.dim], v[..., : self.dim], diag=diag)
        return answer + sizes * self.error.forward(u, v, diag=diag)
