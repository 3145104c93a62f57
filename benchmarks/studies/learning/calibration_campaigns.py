"""The scoreboard for `Calibrate`: the distance from the exact posterior, at the cost of 16 runs."""

from __future__ import annotations

from itertools import product

import numpy as np

from benchmarks.harness.costs_to_reach import with_error
from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from benchmarks.problems.inverse import COSTS, NAMED, NAMES, distance, generate, intervals
from rnamf_torch import ActiveLearner, Calibrate

BUDGET, SEEDS = 16, 4


def measure(case: tuple[str, int]) -> list[float]:
    """The distances of a campaign, of one without the cheap level and of a design; the coverage."""
    problem, seed = generate(*case), case[1]
    options = {"goal": Calibrate(**problem.arguments), "seed": seed, **LIGHT_SEARCH}
    learners = (
        ActiveLearner(problem.simulators[first:], problem.bounds, COSTS[first:], **options)
        for first in (0, 1)
    )
    models = [learner.run(BUDGET, progress=False).model for learner in learners]
    samples = [problem.samples(model) for model in (*models, problem.emulator([BUDGET], seed))]
    exact = problem.exact_posterior()
    return [*(distance(own, exact) for own in samples), intervals(samples[0], problem.truth)[0]]


def _row(name: str, found: np.ndarray) -> list[object]:
    ours, alone, design = np.log(found.reshape(-1, 4)[:, :3]).T
    ratios = with_error(ours - design), with_error(ours - alone)
    return [name, float(np.exp(ours.mean())), *ratios, float(found[..., 3].mean())]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or SEEDS))
    found = np.reshape(in_parallel(measure, product(NAMES, seeds)), (len(NAMES), -1, 4))
    has_poor_level = np.array(["poor" in name for name in NAMES])
    groups = {
        "The named ones": found[: len(NAMED)],
        "With a good cheap level": found[~has_poor_level],
        "With a poor one": found[has_poor_level],
        "All": found,
    }
    rows = [_row(*pair) for pair in (*zip(NAMES, found), *groups.items())]
    header = [
        "Problem",
        "Distance",
        "Over a design of costly runs",
        "Over ours without the cheap level",
    ]
    print_table([*header, "Coverage"], rows)
