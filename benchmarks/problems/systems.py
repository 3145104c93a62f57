"""Systems that can fail in several ways: each output must stay from 0 up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.problems.fresh_goals import with_cheap_level
from benchmarks.problems.generated import RESPONSES, Rng, standardized
from benchmarks.problems.goals import SPREAD, Task
from benchmarks.problems.rough.problem import Simulator

BUDGET = 40.0
KINDS = ("nearly exact", "good", "poor", "useless")
NAMES = ("Four branches", "Cantilever", *["generated"] * 4)
_POPULATION = 2**18


class System(NamedTuple):
    """Outputs on the unit cube, whose inputs each have the distribution `SPREAD`."""

    outputs: Sequence[Simulator]
    correlation: np.ndarray

    def draws(self, count: int) -> np.ndarray:
        scores = stats.norm.ppf(stats.qmc.Sobol(len(self.correlation), rng=0).random(count))
        return SPREAD.ppf(stats.norm.cdf(scores @ np.linalg.cholesky(self.correlation).T))

    def probability(self) -> float:
        chunks = np.split(self.draws(_POPULATION), 16)
        return float(np.mean([np.min([f(U) for f in self.outputs], axis=0) < 0 for U in chunks]))


def name_of(seed: int) -> str:
    return NAMES[seed // len(KINDS) % len(NAMES)]


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def generate(seed: int) -> tuple[System, Task]:
    rng = np.random.default_rng([seed, 77])
    system = {"Four branches": _four_branches, "Cantilever": _cantilever}.get(
        name_of(seed), _drawn
    )(rng)
    dim = len(system.correlation)
    simulators = with_cheap_level(rng, kind_of(seed), system.outputs, np.full(dim, 0.5))
    return system, Task(dim, simulators, system.probability(), inputs=[SPREAD] * dim, budget=BUDGET)


def _four_branches(rng: Rng) -> System:
    """The series system of Waarts (2000), with k = 6 and each branch as an output."""

    def branches(U: np.ndarray) -> list[np.ndarray]:
        a, b = 8 * (U.T - 0.5)
        curved = 3 + 0.1 * (a - b) ** 2
        along = (a + b) / 2**0.5
        return [curved - along, curved + along, a - b + 6 / 2**0.5, b - a + 6 / 2**0.5]

    return System([lambda U, j=j: branches(U)[j] for j in range(4)], np.eye(2))


def _cantilever(rng: Rng) -> System:
    """Stress and deflection under two loads that rise together, with a section that scatters."""

    def outputs(U: np.ndarray) -> list[np.ndarray]:
        w, t = 2.45 + 0.3 * (U[:, 0] - 0.5), 3.9 + 0.4 * (U[:, 1] - 0.5)
        down, across = 0.6 + 0.8 * U[:, 2], 0.1 + 0.8 * U[:, 3]
        stress = 15 * down / (w * t**2) + 15 * across / (w**2 * t)
        return [0.98 - stress, 0.97 - 61 / (w * t) * np.hypot(down / t**2, across / w**2)]

    correlation = np.eye(4)
    correlation[2, 3] = correlation[3, 2] = 0.5
    return System([lambda U, j=j: outputs(U)[j] for j in range(2)], correlation)


def _drawn(rng: Rng) -> System:
    """Two or three responses that each fail 0.2% to 3% of the time, perhaps under correlation."""
    dim = int(rng.choice([2, 2, 3, 4]))
    loadings = rng.uniform(-0.8, 0.8, dim) * (rng.random() < 0.5)
    system = System([], np.outer(loadings, loadings) + np.diag(1 - loadings**2))
    draws = system.draws(2**14)

    def limited() -> Simulator:
        response = standardized(rng.choice([*RESPONSES.values()])(rng, dim), dim)
        limit = np.quantile(response(draws), 1 - 10 ** rng.uniform(-2.7, -1.5))
        return lambda U: limit - response(U)

    return system._replace(outputs=[limited() for _ in range(rng.choice([2, 3]))])
