"""Active learning on the rough simulators, beside one-shot designs of the same cost."""

from __future__ import annotations

import sys
from itertools import product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from benchmarks.harness.measuring import quiet
from benchmarks.harness.reporting import geometric_mean, print_table
from benchmarks.harness.scoring import score
from benchmarks.harness.study import Settings
from benchmarks.methods.budgets import LIGHT_SEARCH, NUM_REFERENCE_POINTS, one_shot_sizes
from benchmarks.methods.ours import emulate, predict
from benchmarks.problems.points import uniform
from benchmarks.problems.rough.problem import RoughProblem
from benchmarks.studies.accuracy.rough import groups, heading
from rnamf_torch import ActiveLearner

NUM_SEEDS = 10
# By the number of levels. A cheap run costs a third or a tenth of a costly one.
COSTS = {"1:3": {2: (1, 3), 3: (1, 2, 4)}, "1:10": {2: (0.3, 3), 3: (0.4, 1.25, 4)}}
EXTRA_BUDGET = 32  # Beyond the cost of half the problem's own design, at 1:3.

Test = tuple[Tensor, Tensor]


class Trial(NamedTuple):
    """The RMSE of each way to spend the budget, and more on the learner."""

    learner: float
    nested: float
    costly_only: float
    coverage: float
    top_level_share: float


def budget_for(problem: RoughProblem, ratio: str) -> tuple[tuple[float, ...], float]:
    """Each level's cost, and what there is to spend."""
    count, halves = len(problem.sizes), [n // 2 for n in problem.sizes]
    return COSTS[ratio][count], float(np.dot(COSTS["1:3"][count], halves)) + EXTRA_BUDGET


def campaign(problem: RoughProblem, ratio: str, seed: int) -> ActiveLearner:
    costs, budget = budget_for(problem, ratio)
    # Where accuracy matters, which the one-shot designs are told too.
    points = problem.from_unit_cube(uniform(NUM_REFERENCE_POINTS, problem.dim, seed))
    learner = ActiveLearner(
        problem.simulators, problem.bounds, costs, seed=seed, mc_points=points, **LIGHT_SEARCH
    )
    return learner.run(budget, progress=False)


def one_shots(problem: RoughProblem, ratio: str, test: Test, seed: int) -> list[float]:
    """The RMSE of the nested design, and of the costly-only one."""
    (X_test, truth), (costs, budget) = test, budget_for(problem, ratio)
    X = problem.design(one_shot_sizes(problem.sizes, costs, budget), seed)
    top = problem.design([int(budget / costs[-1])], seed)
    designs = (X, problem.evaluate(X)), (top, [problem.simulators[-1](top[0])])
    return [score(truth, emulate(*design, X_test)).rmse for design in designs]


def trial(problem: RoughProblem, ratio: str, test: Test, seed: int) -> Trial:
    learner, (costs, budget) = campaign(problem, ratio, seed), budget_for(problem, ratio)
    learned = score(test[1], predict(learner.model, test[0]))
    share = costs[-1] * sum(run.level == len(costs) - 1 for run in learner.history) / budget
    return Trial(learned.rmse, *one_shots(problem, ratio, test, seed), learned.coverage, share)


def median_trial(problem: RoughProblem, ratio: str, num_seeds: int) -> Trial:
    test = problem.held_out()
    with quiet():
        trials = [trial(problem, ratio, test, seed) for seed in range(num_seeds)]
    median = Trial(*np.median(trials, axis=0).tolist())
    print(f"{problem.name}: {median}", file=sys.stderr, flush=True)
    return median


def main(settings: Settings) -> None:
    seeds = settings.repetitions or NUM_SEEDS
    for ratio, (group, problems) in product(COSTS, groups(settings).items()):
        trials = [median_trial(problem, ratio, seeds) for problem in problems.values()]
        ratios = [t.learner / min(t.nested, t.costly_only) for t in trials]
        print(heading(f"{group}, at costs of {ratio}"))
        summary = ["RMSE over the better one-shot design's", geometric_mean(ratios), max(ratios)]
        print_table(["Over problems", "Geometric mean", "Worst"], [summary])
        header = ["Problem", "Ratio", "Learner's RMSE", "Nested design's", "Costly-only design's"]
        header += ["Learner's coverage", "Share spent on the top level"]
        print_table(header, ([name, r, *t] for name, r, t in zip(problems, ratios, trials)))
