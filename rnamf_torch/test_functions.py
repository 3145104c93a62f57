"""The six problems of Heo and Sung (2025), on the unit cube, with the paper's sample sizes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["PROBLEMS", "Problem", "borehole", "branin", "currin", "franke", "park", "perdikaris"]


@dataclass(frozen=True)
class Problem:
    """One simulator at several fidelities, on the unit cube.

    Attributes:
        name: A short name.
        dim: The number of inputs `d`.
        sizes: The usual number of runs at each level, cheapest first.
        simulators: One function a level, each from `... x d` inputs to `...` outputs.
    """

    name: str
    dim: int
    sizes: tuple[int, ...]
    simulators: tuple[Callable[[Tensor], Tensor], ...]

    @property
    def bounds(self) -> Tensor:
        """The unit cube, `2 x d`."""
        return torch.tensor([[0.0] * self.dim, [1.0] * self.dim], dtype=torch.float64)

    def evaluate(self, design: list[Tensor]) -> list[Tensor]:
        """Run each level on its `n_l x d` inputs, giving `n_l` outputs a level."""
        return [simulator(X) for simulator, X in zip(self.simulators, design, strict=True)]


def _perdikaris_low(X: Tensor) -> Tensor:
    return torch.sin(8 * math.pi * X[..., 0])


def _perdikaris_high(X: Tensor) -> Tensor:
    return (X[..., 0] - math.sqrt(2)) * _perdikaris_low(X) ** 2


def _park_high(X: Tensor) -> Tensor:
    x1, x2, x3, x4 = X.unbind(-1)
    # x1 is under the root, as the printed form divides by zero at x1 = 0.
    root = torch.sqrt(x1**2 + (x2 + x3**2) * x4)
    return (root - x1) / 2 + (x1 + 3 * x4) * torch.exp(1 + torch.sin(x3))


def _park_low(X: Tensor) -> Tensor:
    x1, x2, x3, _ = X.unbind(-1)
    return (1 + torch.sin(x1) / 10) * _park_high(X) - 2 * x1 + x2**2 + x3**2 + 0.5


def _branin(x1: Tensor, x2: Tensor) -> Tensor:
    valley = -1.275 * x1**2 / math.pi**2 + 5 * x1 / math.pi + x2 - 6
    return valley**2 + (10 - 5 / (4 * math.pi)) * torch.cos(x1) + 10


def _branin_inputs(X: Tensor) -> tuple[Tensor, Tensor]:
    return 15 * X[..., 0] - 5, 15 * X[..., 1]


def _branin_high(X: Tensor) -> Tensor:
    return _branin(*_branin_inputs(X))


def _branin_middle(X: Tensor) -> Tensor:
    x1, x2 = _branin_inputs(X)
    return 10 * _branin(x1 + 2, x2 + 2).sqrt() + 2 * (x1 - 0.5) - 3 * (3 * x2 - 1) - 1


def _branin_low(X: Tensor) -> Tensor:
    x1, x2 = _branin_inputs(X)
    root = _branin(1.2 * x1 + 0.4, 1.2 * x2 + 0.4).sqrt()
    return 10 * root + 2 * (1.2 * x1 + 1.9) - 3 * (3 * (1.2 * x2 + 2.4) - 1) - 3 * x2


def _borehole(X: Tensor, factor: float, offset: float) -> Tensor:
    lower = X.new_tensor([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    upper = X.new_tensor([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    r_w, r, T_u, H_u, T_l, H_l, length, K_w = (lower + (upper - lower) * X).unbind(-1)
    log_ratio = torch.log(r / r_w)
    resistance = offset + 2 * length * T_u / (log_ratio * r_w**2 * K_w) + T_u / T_l
    return factor * T_u * (H_u - H_l) / (log_ratio * resistance)


def _borehole_low(X: Tensor) -> Tensor:
    return _borehole(X, 5.0, 1.5)


def _borehole_high(X: Tensor) -> Tensor:
    return _borehole(X, 2 * math.pi, 1.0)


def _currin(x1: Tensor, x2: Tensor) -> Tensor:
    numerator = 2300 * x1**3 + 1900 * x1**2 + 2092 * x1 + 60
    denominator = 100 * x1**3 + 500 * x1**2 + 4 * x1 + 20
    return -torch.expm1(-0.5 / x2.clamp_min(1e-12)) * numerator / denominator


def _currin_high(X: Tensor) -> Tensor:
    return _currin(*X.unbind(-1))


def _currin_low(X: Tensor) -> Tensor:
    x1, x2 = X.unbind(-1)
    corners = [_currin(x1 + a, x2 + b) for a in (-0.05, 0.05) for b in (-0.05, 0.05)]
    return torch.stack(corners).mean(0)


def _franke_low(X: Tensor) -> Tensor:
    a, b = (9 * X).unbind(-1)
    return (
        0.75 * torch.exp(-((a - 2) ** 2) / 4 - (b - 2) ** 2 / 4)
        + 0.75 * torch.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * torch.exp(-((a - 7) ** 2) / 4 - (b - 3) ** 2 / 4)
        - 0.2 * torch.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def _franke_middle(X: Tensor) -> Tensor:
    low = _franke_low(X)
    return torch.exp(-1.4 * low) * torch.cos(3.5 * math.pi * low)


def _franke_high(X: Tensor) -> Tensor:
    return torch.sin(2 * math.pi * (_franke_middle(X) - 1))


perdikaris = Problem("perdikaris", 1, (13, 8), (_perdikaris_low, _perdikaris_high))
branin = Problem("branin", 2, (20, 15, 10), (_branin_low, _branin_middle, _branin_high))
park = Problem("park", 4, (40, 20), (_park_low, _park_high))
borehole = Problem("borehole", 8, (60, 30), (_borehole_low, _borehole_high))
currin = Problem("currin", 2, (20, 10), (_currin_low, _currin_high))
franke = Problem("franke", 2, (20, 15, 10), (_franke_low, _franke_middle, _franke_high))

PROBLEMS = {p.name: p for p in (perdikaris, branin, park, borehole, currin, franke)}
