"""Active learning on the rough simulators, beside one-shot designs of the same cost."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np
from torch import Tensor

from benchmarks.budgets import LIGHT_SEARCH, NUM_REFERENCE_POINTS, one_shot_sizes
from benchmarks.common import Settings, geometric_mean, print_table, quiet, uniform
from benchmarks.ours import emulate, predict
from benchmarks.rough import groups, heading
from benchmarks.scoring import score
from benchmarks.simulators.problem import RoughProblem
from rnamf_torch import ActiveLearner

NUM_SEEDS = 5
COSTS = {2: (1, 3), 3: (1, 2, 4)}  # By the number of levels.
BUDGET_AFTER_OPENING = 32


class Trial(NamedTuple):
    """The RMSE of each way to spend the budget, and more on the learner."""

    learner: float
    nested: float
    costly_only: float
    coverage: float
    steps: float
    top_level_share: float


def trial(problem: RoughProblem, test: tuple[Tensor, Tensor], seed: int) -> Trial:
    X_test, truth = test
    costs, opening = COSTS[len(problem.sizes)], [n // 2 for n in problem.sizes]
    budget = float(np.dot(costs, opening)) + BUDGET_AFTER_OPENING

    X = problem.design(opening, seed)
    learner = ActiveLearner(
        problem.simulators,
        problem.bounds,
        costs,
        train_X=X,
        train_Y=problem.evaluate(X),
        seed=seed,
        # Where accuracy matters, which the one-shot designs are told too.
        mc_points=problem.from_unit_cube(uniform(NUM_REFERENCE_POINTS, problem.dim, seed)),
        **LIGHT_SEARCH,
    )
    known = len(learner.history)
    bought = learner.run(budget, progress=False).history[known:]
    learned = score(truth, predict(learner.model, X_test))

    X = problem.design(one_shot_sizes(problem.sizes, costs, budget), seed)
    nested = score(truth, emulate(X, problem.evaluate(X), X_test))
    X = problem.design([int(budget / costs[-1])], seed)
    costly_only = score(truth, emulate(X, [problem.simulators[-1](X[0])], X_test))

    steps = len({result.job for result in bought})
    share = costs[-1] * sum(r.level == len(costs) - 1 for r in bought) / BUDGET_AFTER_OPENING
    return Trial(learned.rmse, nested.rmse, costly_only.rmse, learned.coverage, steps, share)


def median_trial(problem: RoughProblem, num_seeds: int) -> Trial:
    test = problem.held_out()
    with quiet():
        trials = [trial(problem, test, seed) for seed in range(num_seeds)]
    median = Trial(*np.median(trials, axis=0).tolist())
    print(f"{problem.name}: {median}", file=sys.stderr, flush=True)
    return median


def main(settings: Settings) -> None:
    for group, problems in groups(settings).items():
        trials = [median_trial(p, settings.repetitions or NUM_SEEDS) for p in problems.values()]
        ratios = [t.learner / min(t.nested, t.costly_only) for t in trials]
        print(heading(group))
        summary = ["RMSE over the better one-shot design's", geometric_mean(ratios), max(ratios)]
        print_table(["Over problems", "Geometric mean", "Worst"], [summary])
        header = ["Problem", "Ratio", "Learner's RMSE", "Nested design's", "Costly-only design's"]
        header += ["Learner's coverage", "Steps", "Share spent on the top level"]
        print_table(header, ([name, r, *t] for name, r, t in zip(problems, ratios, trials)))
