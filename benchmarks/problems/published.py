"""Other people's suites: the AVT-331 L1 problems, and classics of structural reliability."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from benchmarks.problems.goals import COSTS, Task

# Mainini and others (2022), as the package smt-optim ships them: each one's name there, and inputs.
AVT_331 = (
    ("Forrester", 1),
    ("DiscForrester", 1),
    ("Alos1", 1),
    ("Alos", 2),
    ("Alos", 3),
    ("MFRosenbrock", 2),
)


def avt_task(name: str, dim: int) -> Task:
    """Its two costliest levels, turned over and on the unit cube, at a price of a tenth."""
    from smt_optim.benchmarks.registry import get_problem

    problem = get_problem(name)
    if dim != problem.num_dim:
        problem.set_dim(dim)
    low, high = np.array(problem.bounds, dtype=float).T

    def loss(level: int, u: np.ndarray) -> float:
        return float(np.squeeze(problem.objective[level](low + u * (high - low))))

    def simulate(level: int, X: Tensor) -> Tensor:
        return X.new_tensor([-loss(level, u) for u in X.numpy()])

    least = optimize.direct(partial(loss, -1), [(0, 1)] * dim, maxfun=400 * dim)
    least = min(
        [least, optimize.minimize(partial(loss, -1), least.x, bounds=[(0, 1)] * dim)],
        key=lambda found: found.fun,
    )
    simulators = [partial(simulate, level) for level in (-2, -1)]
    return Task(dim, simulators, -float(least.fun), COSTS, budget=20.0 + 2 * dim)


class Reliability(NamedTuple):
    """A system that fails where its margin is below 0.

    Attributes:
        calls: How many AK-MCS needed with its criterion U (Echard, Gayton and Lemaire 2011).
    """

    margin: Callable[[Tensor], Tensor]
    inputs: Sequence[Any]
    calls: int

    @property
    def bounds(self) -> list[list[float]]:
        return [[float(own.ppf(end)) for own in self.inputs] for end in (1e-7, 1 - 1e-7)]

    def probability(self, count: int = 2**22) -> float:
        """By quasi-Monte Carlo on the margin itself."""
        unit = stats.qmc.Sobol(len(self.inputs), rng=0).random(count)
        X = np.stack([own.ppf(u) for own, u in zip(self.inputs, unit.T)], axis=-1)
        return float((self.margin(torch.from_numpy(X)) < 0).double().mean())


def _four_branches(distance: float, X: Tensor) -> Tensor:
    along, across = X.sum(1) / 2**0.5, X[:, 0] - X[:, 1]
    return torch.minimum(3 + 0.1 * across**2 - along.abs(), distance / 2**0.5 - across.abs())


def _oscillator(X: Tensor) -> Tensor:
    """An undamped one with two springs, which a rectangular pulse must not bend too far."""
    mass, first, second, reach, force, duration = X.T
    squared = (first + second) / mass
    return 3 * reach - (2 * force / (mass * squared) * (squared.sqrt() * duration / 2).sin()).abs()


_STANDARD = [stats.norm()] * 2
_OSCILLATOR = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)]

RELIABILITY = {
    "four branches, k = 6": Reliability(partial(_four_branches, 6), _STANDARD, 126),
    "four branches, k = 7": Reliability(partial(_four_branches, 7), _STANDARD, 96),
    "oscillator": Reliability(_oscillator, [stats.norm(*own) for own in _OSCILLATOR], 58),
}
