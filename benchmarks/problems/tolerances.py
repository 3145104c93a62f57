"""Designs of two inputs that must be reliable under scatter, and their true optima.

The first output is minimised, and the others must be from 0 up. A load is a further input, which
its bounds hold in the middle. The objectives are positive, so that an excess has a percentage.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.problems.fresh_goals import with_cheap_level
from benchmarks.problems.generated import RESPONSES, Rng, standardized
from benchmarks.problems.goals import Task
from benchmarks.problems.rough.problem import Simulator

BUDGET, RELIABILITY = 20.0, 0.99
KINDS = ("nearly exact", "good", "poor", "useless")
_DESIGN_INPUTS = 2


class Part(NamedTuple):
    """Outputs on the unit cube, and the scatter of each input or None."""

    outputs: Sequence[Simulator]
    scatter: Sequence[object]

    def assess(self, designs: np.ndarray, count: int = 2**15) -> tuple[np.ndarray, np.ndarray]:
        """The true mean objective and reliability of `n` designs."""
        unit = stats.qmc.Sobol(len(self.scatter), rng=0).random(count)
        offsets = np.column_stack([s.ppf(u) if s else 0 * u for s, u in zip(self.scatter, unit.T)])
        X = (designs[:, None] + offsets).reshape(-1, offsets.shape[1])
        values = np.stack([output(X) for output in self.outputs]).reshape(-1, len(designs), count)
        return values[0].mean(1), (values[1:] >= 0).all(0).mean(1)

    def best_mean(self) -> float:
        """That of the best reliable design, by ever finer grids. It is inf if there is none."""
        center, best = np.full(len(self.scatter), 0.5), np.inf
        for width, size, count in [(0.5, 33, 512), (0.08, 17, 1024), (0.02, 11, 4096)]:
            steps = np.linspace(-width, width, size)
            grid = np.tile(center, (size**2, 1))
            grid[:, :_DESIGN_INPUTS] += np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
            grid = grid.clip(0, 1)
            parts = [self.assess(part, count) for part in np.array_split(grid, size * 4)]
            mean, reliability = np.concatenate(parts, axis=1)
            mean[reliability < RELIABILITY] = np.inf
            center, best = grid[mean.argmin()], mean.min()
        return float(best)


def _normal(*sds: float) -> list[object]:
    return [stats.norm(0, sd) if sd else None for sd in sds]


def _youn_choi(rng: Rng) -> Part:
    """Youn and Choi (2004), with three curved limits."""

    def on_box(limit: Callable[..., np.ndarray]) -> Simulator:
        return lambda U: limit(*(1 + 8 * U.T))

    outputs = [
        lambda a, b: a + b,
        lambda a, b: a**2 * b / 20 - 1,
        lambda a, b: (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        lambda a, b: 80 / (a**2 + 8 * b + 5) - 1,
    ]
    return Part([*map(on_box, outputs)], _normal(0.3 / 8, 0.3 / 8))


def _lee_jung(rng: Rng) -> Part:
    """Lee and Jung (2008), whose first limit is wavy. The objective is raised by 2."""

    def outputs(U: np.ndarray) -> list[np.ndarray]:
        a, b = 3.7 * U[:, 0], 4 * U[:, 1]
        wavy = -a * np.sin(4 * a) - 1.1 * b * np.sin(2 * b)
        return [2 + (a - 3.7) ** 2 + (b - 4) ** 2, wavy, a + b - 3]

    return Part([lambda U, j=j: outputs(U)[j] for j in range(3)], _normal(0.1 / 3.7, 0.1 / 4))


def _cantilever(rng: Rng) -> Part:
    """A rectangular section under a load that scatters, limited in stress and in deflection."""

    def outputs(U: np.ndarray) -> list[np.ndarray]:
        w, t, load = 1.5 + 2.5 * U[:, 0], 2 + 3 * U[:, 1], 0.6 + 0.8 * U[:, 2]
        stress = 15 * load / (w * t**2) + 7.5 / (w**2 * t)
        deflection = 61 / (w * t) * np.hypot(load / t**2, 0.5 / w**2)
        return [w * t, 1 - stress, 1 - deflection]

    return Part([lambda U, j=j: outputs(U)[j] for j in range(3)], _normal(0.008, 0.007, 0.125))


def _two_bars(rng: Rng) -> Part:
    """A truss's section and span, with uniform tolerances and a load that is skewed upwards."""

    def outputs(U: np.ndarray) -> list[np.ndarray]:
        area, span, load = 0.6 + 2.4 * U[:, 0], 0.15 + 1.45 * U[:, 1], 0.5 + U[:, 2]
        length = np.hypot(1, span)
        return [area * length, 1 - 0.124 * load * length * (8 + 1 / span) / area]

    scatter = [stats.uniform(-0.02, 0.04)] * 2 + [stats.gumbel_r(-0.04, 0.07)]
    return Part([lambda U, j=j: outputs(U)[j] for j in range(2)], scatter)


def _two_wells(rng: Rng) -> Part:
    """The deeper well is too narrow for the scatter, and a limit cuts into the wider one."""

    def well(U: np.ndarray, center: list[float], width: float) -> np.ndarray:
        return np.exp(-np.square((U - center) / width).sum(1) / 2)

    def objective(U: np.ndarray) -> np.ndarray:
        return 3 - 1.25 * well(U, [0.22, 0.7], 0.08) - well(U, [0.7, 0.35], 0.22)

    return Part([objective, lambda U: 0.5 - U[:, 0] ** 2 + 0.2 * U[:, 1]], _normal(0.06, 0.06))


def _drawn(rng: Rng) -> Part:
    """A cost that rises across the box, against one or two limits, and perhaps under a load."""
    while True:
        dim = _DESIGN_INPUTS + int(rng.random() < 0.4)
        shapes = [standardized(rng.choice([*RESPONSES.values()])(rng, dim), dim) for _ in range(3)]
        slopes = rng.uniform(0.3, 1, (3, dim))
        slopes[0, _DESIGN_INPUTS:] = 0

        def tilted(U: np.ndarray, j: int, shapes=shapes, slopes=slopes) -> np.ndarray:  # noqa: ANN001
            return 0.5 * shapes[j](U.clip(-0.02, 1.02)) + 4 * (U - 0.5) @ slopes[j]

        outputs = [lambda U, tilted=tilted: 6 + tilted(U, 0)]
        outputs += [lambda U, j=j, f=tilted: f(U, j) + 0.3 for j in range(1, rng.choice([2, 3]))]
        sds = [*rng.uniform(0.01, 0.05, _DESIGN_INPUTS), 0.12][:dim]
        part = Part(outputs, _normal(*sds))
        if (part.assess(nominal(rng.random((64, dim))), 512)[1] == 1).mean() > 0.05:
            return part


PARTS = {
    "Youn-Choi": _youn_choi,
    "Lee-Jung": _lee_jung,
    "Cantilever": _cantilever,
    "Two bars": _two_bars,
    "Two wells": _two_wells,
    "generated": _drawn,
}
NAMES = [*PARTS, *["generated"] * 4]


def name_of(seed: int) -> str:
    return NAMES[seed // len(KINDS) % len(NAMES)]


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def nominal(U: np.ndarray) -> np.ndarray:
    """Put any loads of `n x d` inputs in the middle."""
    return np.where(np.arange(U.shape[1]) < _DESIGN_INPUTS, U, 0.5)


def bounds_of(task: Task) -> Tensor:
    return torch.from_numpy(nominal(task.bounds.numpy()))


def generate(seed: int) -> tuple[Part, Task]:
    rng = np.random.default_rng([seed, 99])
    part = PARTS[name_of(seed)](rng)
    dim = len(part.scatter)
    simulators = with_cheap_level(rng, kind_of(seed), part.outputs, np.full(dim, 0.5))
    return part, Task(dim, simulators, part.best_mean(), budget=BUDGET)
