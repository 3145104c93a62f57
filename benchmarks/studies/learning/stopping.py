"""Whether campaigns that stop on `target_precision` or `target_gain` were right to."""

from __future__ import annotations

import numpy as np

from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.campaigns import learner_for
from benchmarks.problems import fresh_goals

PROBLEMS, BUDGET = 36, 25.0
PRECISION, GAIN = 0.2, 0.02  # The outputs have a standard deviation of 1.
MARGIN = 1.5  # A stop was wrong if the error is more than this many times the target.
POPULATION = 2**19


def stop_of(case: tuple[str, int]) -> tuple[bool, float, float]:
    """Whether it stopped on its target, its cost, and its true error over the target."""
    goal, seed = case
    task = fresh_goals.generate(goal, seed)
    learner = learner_for(task, goal, seed)
    target = {"target_precision": PRECISION} if goal == "limit" else {"target_gain": GAIN}
    if learner.run(BUDGET, progress=False, **target).stop_reason != "target":
        return False, learner.spent, np.nan
    if goal == "optimum":
        return True, learner.spent, (task.target - learner.best().y) / GAIN
    draws = task.draws(POPULATION, 12345).split(2**14)
    truth = sum(int((task.simulators[-1](X) > task.target).sum()) for X in draws) / POPULATION
    return True, learner.spent, abs(learner.standing().value / truth - 1) / PRECISION


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else fresh_goals.FIRST_REPORT_SEED
    seeds, rows = range(first, first + (settings.repetitions or PROBLEMS)), []
    for goal, name in (
        ("limit", f"target_precision={PRECISION}"),
        ("optimum", f"target_gain={GAIN}"),
    ):
        found = np.array(in_parallel(stop_of, [(goal, seed) for seed in seeds]))
        _, costs, errors = found[found[:, 0] > 0].T
        counts = [len(seeds), len(errors), int((errors > MARGIN).sum())]
        rows.append([name, *counts, float(np.median(costs)), float(np.median(errors))])
    header = ["Target", "Campaigns", "Stopped on it", f"Over {MARGIN} times that wrong"]
    print_table([*header, "Median cost", "Median error over the target"], rows)
