"""Campaigns drawn from a seed: a goal, a simulator, and a cheap level of a known kind.

The defaults are developed on seeds from 0, and reported on those from `FIRST_REPORT_SEED`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from benchmarks.problems.generated import RESPONSES, Rng, cheaper, standardized
from benchmarks.problems.goals import SPREAD, Function, Task
from benchmarks.problems.rough.problem import Simulator

FIRST_REPORT_SEED = 6000
GOALS = ("optimum", "limit", "none")
# Each kind of cheap level, and the range of its rank correlation with the costly one.
KINDS = {
    "nearly exact": (0.99, 1.0),
    "good": (0.9, 0.99),
    "poor": (0.4, 0.8),
    "useless": (-0.3, 0.3),
    "misleading": (0.3, 0.9),
    "folded": (-1.0, 1.0),  # The costly level follows it closely, but not in one direction.
}
GOOD_KINDS, BAD_KINDS = ("nearly exact", "good"), ("poor", "useless", "misleading")
_LINKS = ("linear", "scaled", "curved", "shifted")
_DIMS = (1, 2, 2, 3, 3, 4, 5, 6, 8)
_MOST_INPUTS_TO_EMULATE = 6  # With more, these budgets teach neither campaign anything.


def kind_of(seed: int) -> str:
    """The kinds take turns, as do the responses and the two sizes of budget."""
    return list(KINDS)[seed % len(KINDS)]


def has_large_budget(seed: int) -> bool:
    return seed // len(KINDS) % 3 == 2


def generate(goal: str, seed: int, price: float = 0.1) -> Task:
    """One of `GOALS` on the unit cube. `price` is that of a cheap run, in costly ones."""
    rng = np.random.default_rng([seed, GOALS.index(goal)])
    dim = int(rng.choice(_DIMS))
    response = list(RESPONSES.values())[seed // len(KINDS) % len(RESPONSES)]
    if goal != "optimum" and dim > _MOST_INPUTS_TO_EMULATE:
        dim //= 2
    top = below = standardized(response(rng, dim), dim)
    if kind_of(seed) == "folded":
        top = standardized(_folded(rng, dim, below), dim)
    if goal == "optimum" and rng.random() < 0.7:  # Or most optima would lie in a corner.
        top = standardized(partial(on_a_hill, top, rng.uniform(0.2, 0.8, dim)), dim)
    draws = stats.qmc.Sobol(dim, rng=rng).random(2**14)
    draws = SPREAD.ppf(draws) if goal == "limit" else draws
    if goal == "limit":
        target = float(np.quantile(top(draws), 1 - 10 ** rng.uniform(-2, -1)))
        decisive = draws[top(draws) > target]
        focus = decisive[np.square(decisive - 0.5).sum(1).argmin()]
    else:
        focus, target = _maximum(top, draws)
    if kind_of(seed) != "folded":
        below = _cheap_level(rng, kind_of(seed), top, draws[:2048], focus)
    return Task(
        dim,
        [partial(_on_tensors, level) for level in (below, top)],
        target,
        (price, 1.0),
        inputs=[SPREAD] * dim if goal == "limit" else None,
        budget=(10.0 + dim * (1 if goal == "optimum" else 2)) * (1 + has_large_budget(seed)),
    )


def with_cheap_level(
    rng: Rng, kind: str, outputs: Sequence[Simulator], focus: np.ndarray
) -> list[Function]:
    """Two levels of these outputs. At the cheap one, each has an error of this kind."""
    draws = stats.qmc.Sobol(len(focus), rng=rng).random(2048)

    def below(output: Simulator) -> Simulator:
        mean, sd = output(draws).mean(), output(draws).std()
        cheap = _cheap_level(rng, kind, lambda U: (output(U) - mean) / sd, draws, focus)
        return lambda U: mean + sd * cheap(U)

    def together(level: Sequence[Simulator]) -> Function:
        return partial(_on_tensors, lambda U: np.column_stack([output(U) for output in level]))

    return [together([below(output) for output in outputs]), together(outputs)]


def _cheap_level(
    rng: Rng, kind: str, top: Simulator, draws: np.ndarray, focus: np.ndarray
) -> Simulator:
    """Drawn until its rank correlation over the draws is that of its kind."""
    (least, most), truth = KINDS[kind], top(draws)
    while True:
        cheap = _attempt(rng, kind, top, draws, focus)
        if least <= stats.spearmanr(cheap(draws), truth).statistic <= most:
            return cheap


def _attempt(
    rng: Rng, kind: str, top: Simulator, draws: np.ndarray, focus: np.ndarray
) -> Simulator:
    """A misleading level is good but for a dent where the answer lies, and a decoy elsewhere."""
    dim, link = len(focus), str(rng.choice(_LINKS))
    if kind in GOOD_KINDS:
        return cheaper(rng, dim, link, top, (-2, -1) if kind == "nearly exact" else (-1, -0.2))
    other, size = cheaper(rng, dim, "useless", top), top(draws).std()
    if kind != "misleading":
        share = 0.0 if kind == "useless" else rng.uniform(0.3, 2) / size
        return lambda U: share * top(U) + other(U)
    good, decoy = cheaper(rng, dim, link, top), draws[rng.integers(len(draws))]
    height = rng.uniform(0.3, 1) * (top(focus[None])[0] - np.median(top(draws)) + size)
    width = rng.uniform(0.4, 1) * draws.std() * dim**0.5

    def bump(U: np.ndarray, center: np.ndarray) -> np.ndarray:
        return height * np.exp(-np.square((U - center) / width).sum(1) / 2)

    return lambda U: good(U) - bump(U, focus) + bump(U, decoy)


def _folded(rng: Rng, dim: int, below: Simulator) -> Simulator:
    """A parabola or a wave of the cheap output, whose size drifts with the inputs."""
    turn, drift = rng.uniform(-0.3, 0.3), rng.normal(0, 0.7 / dim**0.5, dim)
    fold, sign = [np.square, lambda w: np.cos(2 * w)][rng.integers(2)], rng.choice([-1, 1])
    return lambda U: sign * (1 + (U - 0.5) @ drift) * fold(below(U) - turn)


def on_a_hill(response: Simulator, center: np.ndarray, U: np.ndarray) -> np.ndarray:
    return response(U) - 16 * np.square(U - center).sum(1) / len(center) ** 0.5


def _maximum(top: Simulator, draws: np.ndarray) -> tuple[np.ndarray, float]:
    ends = [
        optimize.minimize(lambda u: -top(u[None])[0], start, bounds=[(0, 1)] * len(start))
        for start in draws[top(draws).argsort()[-12:]]
    ]
    best = min(ends, key=lambda end: end.fun)
    return best.x, -float(best.fun)


def _on_tensors(level: Simulator, X: Tensor) -> Tensor:
    return torch.from_numpy(level(X.numpy()))
