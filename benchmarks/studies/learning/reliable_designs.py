"""The scoreboard for `tolerances=`: how good and how reliable the design is, for 20 costly runs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.problems import tolerances
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from benchmarks.problems.goals import Task
from benchmarks.problems.tolerances import KINDS, NAMES, RELIABILITY, Part, kind_of, name_of
from rnamf_torch import ActiveLearner, Minimize

PROBLEMS = 2 * len(NAMES) * len(KINDS)
LEAST_RELIABILITY, MOST_EXCESS = 0.98, 0.03


class Outcome(NamedTuple):
    """The truth about a campaign's best design, and whether its standing's intervals held that."""

    reliability: float = 0.0
    excess: float = math.inf
    holds_mean: bool = False
    holds_reliability: bool = False

    @property
    def is_good(self) -> bool:
        return self.reliability >= LEAST_RELIABILITY and self.excess <= MOST_EXCESS


def learner_for(part: Part, task: Task, seed: int) -> ActiveLearner:
    limits = dict.fromkeys(range(1, len(part.outputs)), (0, None))
    goal = Minimize(0, subject_to=limits, tolerances=part.scatter, reliability=RELIABILITY)
    bounds = tolerances.bounds_of(task)
    return ActiveLearner(task.simulators, bounds, task.costs, goal=goal, seed=seed, **LIGHT_SEARCH)


def outcome_of(part: Part, task: Task, seed: int) -> Outcome:
    learner = learner_for(part, task, seed).run(task.budget, progress=False)
    try:
        (mean,), (reliability,) = part.assess(np.array([learner.best().x]), 2**17)
    except RuntimeError:
        return Outcome()
    standing = learner.standing()
    return Outcome(
        reliability,
        mean / task.target - 1,
        standing.lower <= mean <= standing.upper,
        standing.reliability.lower <= reliability <= standing.reliability.upper,
    )


def measure(seed: int) -> tuple[Outcome, Outcome]:
    """With the cheap level and without it."""
    part, task = tolerances.generate(seed)
    return outcome_of(part, task, seed), outcome_of(part, task.alone(), seed)


def _row(name: str, pairs: list[tuple[Outcome, Outcome]]) -> list[object]:
    ours, alone = zip(*pairs)
    reliability, excess, *holds = np.array(ours).T
    counts = [sum(outcome.is_good for outcome in own) for own in (ours, alone)]
    shares = [f"{np.mean(held):.0%}" for held in holds]
    return [
        name,
        len(ours),
        *counts,
        f"{reliability.min():.3f}",
        f"{np.median(excess):.2%}",
        *shares,
    ]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or PROBLEMS))
    found = dict(zip(seeds, in_parallel(measure, seeds)))
    groups: dict[str, list[tuple[Outcome, Outcome]]] = {}
    for group_of in (lambda seed: "All", kind_of, name_of):
        for seed, pair in found.items():
            groups.setdefault(group_of(seed), []).append(pair)
    header = ["", "Campaigns", "Good designs", "Without the cheap level", "Least reliability"]
    header += ["Median excess", "Mean in its interval", "Reliability in its interval"]
    print_table(header, [_row(name, pairs) for name, pairs in groups.items()])
