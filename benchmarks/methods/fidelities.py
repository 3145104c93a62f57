"""Our learner on a simulator with fidelities of its own, and its error as it goes."""

from __future__ import annotations

from functools import partial

from benchmarks.harness.costs_to_reach import Curve
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.methods.campaigns import emulation, goal_for, search
from benchmarks.problems.fidelities import Tunable, at_fidelities
from benchmarks.problems.points import uniform
from rnamf_torch import ActiveLearner, RecursiveNonAdditiveModel, rmse


def tunable_learner(problem: Tunable, goal: str, seed: int) -> ActiveLearner:
    targets = dict(enumerate(problem.target, problem.task.dim))
    return ActiveLearner(
        [problem.simulator],
        problem.bounds,
        [problem.cost],
        goal=goal_for(problem.task, goal),
        mc_points=problem.task.inputs,
        integer_dims=[*targets] if problem.is_whole else None,
        target_fidelities=targets,
        seed=seed,
        **LIGHT_SEARCH,
    )


def tunable_curve(problem: Tunable, learner: ActiveLearner) -> Curve:
    """Run the learner. Only runs and predictions at the target fidelities count."""
    task = problem.fixed()
    if learner.goal is not None and learner.goal.answers_with_runs:
        return search(task, learner, lambda run: [*run.x[task.dim :]] == [*problem.target])
    return emulation(task, learner, partial(at_fidelities, lambda X: X, problem.target))


def at_target(problem: Tunable, model: RecursiveNonAdditiveModel) -> tuple[float, float]:
    """A model's RMSE at the target fidelities, and the coverage of its 95% intervals."""
    X = at_fidelities(lambda X: X, problem.target, uniform(500, problem.task.dim, seed=12345))
    (mean, _, lower, upper), y = model.predict(X), problem.simulator(X)
    return float(rmse(y, mean)), float(((lower <= y) & (y <= upper)).double().mean())
