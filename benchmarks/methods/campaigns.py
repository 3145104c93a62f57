"""Our learner on a task, and its error as it goes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness.costs_to_reach import Curve
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.problems.goals import Function, Task
from benchmarks.problems.points import uniform
from rnamf_torch import ActiveLearner, Maximize, Result, Threshold

_POPULATION, _TEST_POINTS = 50_000, 500
_STEP = 0.7  # The error is measured after each costly run, and after this much on cheap ones.


def goal_for(task: Task, goal: str) -> Maximize | Threshold | None:
    return {"optimum": Maximize(), "limit": Threshold(task.target), "none": None}[goal]


def learner_for(task: Task, goal: str, seed: int) -> ActiveLearner:
    return ActiveLearner(
        task.simulators,
        task.bounds,
        task.costs,
        goal=goal_for(task, goal),
        mc_points=task.inputs,
        candidates=task.pool,
        seed=seed,
        **LIGHT_SEARCH,
    )


def search_curve(task: Task, costs: Sequence[float], values: Sequence[float]) -> Curve:
    """The regrets of these top-level values. In a pool, only reaching the target counts."""
    regrets = task.target - np.array(values)
    if task.pool is None:
        regrets /= float(task.simulators[-1](uniform(1000, task.dim)).std())
    else:
        regrets = (regrets > 0) * 1.0
    return Curve(list(costs), np.minimum.accumulate(regrets).tolist(), task.budget, "optimum")


def search(task: Task, learner: ActiveLearner, counts: Callable[[Result], bool] = bool) -> Curve:
    """It ends as soon as it has reached every result that counts."""

    def so_far() -> Curve:
        runs = [run for run in learner.history if run.level == learner.num_levels - 1]
        runs = list(filter(counts, runs))
        return search_curve(task, [run.spent for run in runs], [run.y for run in runs])

    learner.run(task.budget, callback=lambda _: so_far().is_solved, progress=False)
    return so_far()


def emulation(task: Task, learner: ActiveLearner, as_query: Function = torch.clone) -> Curve:
    """The same for the error about the task's limit if it has one, or else everywhere."""
    X, error_of = _near_the_limit(task) if task.inputs else _everywhere(task)
    curve = Curve([], [], task.budget, "limit" if task.inputs else "none")

    def measure(_: ActiveLearner, step: float = _STEP) -> bool:
        if learner.spent - max(curve.costs, default=0) > step:
            curve.costs.append(learner.spent)
            curve.errors.append(error_of(learner.model.predict(as_query(X)).mean))
        return curve.is_solved

    measure(learner.run(task.budget, callback=measure, progress=False), step=0)
    return curve


def curve_of(task: Task, learner: ActiveLearner) -> Curve:
    """Run the learner, for its own goal."""
    return (search if isinstance(learner.goal, Maximize) else emulation)(task, learner)


def _everywhere(task: Task) -> tuple[Tensor, Callable[[Tensor], float]]:
    X = uniform(_TEST_POINTS, task.dim, seed=12345)
    truth = task.simulators[-1](X)
    return X, lambda mean: float((mean - truth).square().mean().sqrt() / truth.std())


def _near_the_limit(task: Task) -> tuple[Tensor, Callable[[Tensor], float]]:
    """Draws in order of their truth's distance from the limit, each standing for ever more."""
    X = task.draws(_POPULATION, 12345)
    gaps = task.simulators[-1](X) - task.target
    edges = torch.from_numpy(np.geomspace(50, _POPULATION + 50, _TEST_POINTS).round() - 50)
    edges = edges.long().unique()
    rows = gaps.abs().argsort()[(edges[:-1] + edges[1:]) // 2]

    def misjudged(mean: Tensor) -> float:
        is_wrong = (mean > task.target) != (gaps[rows] > 0)
        return float(edges.diff()[is_wrong].sum() / (gaps > 0).sum())

    return X[rows], misjudged
