"""The scoreboard for `outside=`: whether the probability of any failure is as exact as it says."""

from __future__ import annotations

import numpy as np

from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.problems import systems
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from benchmarks.problems.systems import KINDS, NAMES, kind_of
from rnamf_torch import ActiveLearner, Threshold

PROBLEMS, PRECISION = len(NAMES) * len(KINDS), 0.1


def measure(seed: int) -> tuple[bool, float, float, bool]:
    """Whether it stopped on its target, its cost, its relative error, and if its interval holds."""
    system, task = systems.generate(seed)
    safe = dict.fromkeys(range(len(system.outputs)), (0, None))
    learner = ActiveLearner(
        task.simulators,
        task.bounds,
        task.costs,
        goal=Threshold(outside=safe, correlation=system.correlation),
        mc_points=task.inputs,
        seed=seed,
        **LIGHT_SEARCH,
    ).run(task.budget, target_precision=PRECISION, progress=False)
    value, lower, upper = learner.standing()
    has_stopped = learner.stop_reason == "target"
    return has_stopped, learner.spent, abs(value / task.target - 1), lower <= task.target <= upper


def _row(name: str, found: np.ndarray) -> list[object]:
    _, costs, errors, holds = found[found[:, 0] > 0].T
    counts = [len(found), len(errors), int((errors <= PRECISION).sum()), int(holds.sum())]
    worst, cost = (errors.max(), np.median(costs)) if len(errors) else (np.nan, np.nan)
    return [name, *counts, f"{worst:.1%}", float(cost), f"{found[:, 3].mean():.0%}"]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or PROBLEMS))
    found, kinds = np.array(in_parallel(measure, seeds)), np.array([*map(kind_of, seeds)])
    rows = [_row("All", found), *(_row(k, found[kinds == k]) for k in dict.fromkeys(kinds))]
    header = ["Cheap level", "Campaigns", "Stopped on the target", "Of those, within 10%"]
    header += ["Inside the interval", "Largest error", "Median cost", "All inside their intervals"]
    print_table(header, rows)
