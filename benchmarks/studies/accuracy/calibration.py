"""Calibration: the distance from the exact posterior, the coverage with six runs, and the time."""

from __future__ import annotations

from itertools import product

import numpy as np

from benchmarks.harness.measuring import in_parallel, median_seconds, quiet
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from benchmarks.problems.inverse import NAMES, distance, generate, intervals
from rnamf_torch import RecursiveNonAdditiveModel

PLENTY_SEEDS, SCARCE_SEEDS = 3, 12
PLENTY_PER_INPUT = (100, 60)
SCARCE_SIZES = ([30, 6], [6])


def _distance(case: tuple[str, int]) -> float:
    problem = generate(*case)
    sizes = [count * len(problem.bounds[0]) for count in PLENTY_PER_INPUT]
    return distance(problem.samples(problem.emulator(sizes, case[1])), problem.exact_posterior())


def _intervals(case: tuple[str, int]) -> list[tuple[float, float]]:
    problem = generate(*case)
    models = (problem.emulator(sizes, case[1]) for sizes in SCARCE_SIZES)
    return [intervals(problem.samples(model, samples=1024), problem.truth) for model in models]


def _times(sizes: list[int]) -> list[object]:
    problem = generate("spill's curves", FIRST_REPORT_SEED)
    model = problem.emulator(sizes, 0)
    fit = median_seconds(lambda: RecursiveNonAdditiveModel(model.train_X, model.train_Y).fit(), 3)
    calibration = median_seconds(lambda: problem.samples(model), 3)
    return [" and ".join(map(str, sizes)), calibration, calibration / fit]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED

    def cases(count: int) -> list[tuple[str, int]]:
        return list(product(NAMES, range(first, first + (settings.repetitions or count))))

    worst = np.reshape(in_parallel(_distance, cases(PLENTY_SEEDS)), (len(NAMES), -1)).max(1)
    scarce = np.reshape(in_parallel(_intervals, cases(SCARCE_SEEDS)), (len(NAMES), -1, 4)).mean(1)
    rows = [[name, far, *row] for name, far, row in zip(NAMES, worst, scarce)]
    header = ["Problem", "Worst distance, with plenty", "Coverage, 30 and 6 runs", "Width"]
    header += ["Coverage, 6 runs", "Width"]
    print_table(header, [*rows, ["All", worst.max(), *scarce.mean(0)]])
    with quiet():
        times = [_times(sizes) for sizes in ([16], [60, 10], [200, 80])]
    print_table(["Runs, of 4 parameters and 20 outputs", "Seconds", "Over one fit's"], times)
