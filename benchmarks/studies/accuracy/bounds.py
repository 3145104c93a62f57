"""Outputs that saturate, are clipped or stay well inside, with `output_bounds` and without."""

from __future__ import annotations

from itertools import product

import numpy as np

from benchmarks.harness.costs_to_reach import with_error
from benchmarks.harness.measuring import in_parallel, timed
from benchmarks.harness.reporting import geometric_mean, print_table
from benchmarks.harness.study import Settings
from benchmarks.problems.bounded import GROUPS, LINKS, generate
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from rnamf_torch import RecursiveNonAdditiveModel, analysis, rmse

SEEDS = 30


def measure(case: tuple[str, int]) -> list[list[float]]:
    """With the option and without: RMSE, coverage, seconds, and the error in P(output > 0)."""
    problem, found = generate(*case), []
    for bounds in (problem.bounds, None):
        model = RecursiveNonAdditiveModel(problem.train_X, problem.train_Y, output_bounds=bounds)
        seconds, (mean, _, lower, upper) = timed(model.fit)[1], model.predict(problem.X)
        coverage = ((lower <= problem.y) & (problem.y <= upper)).double().mean()
        positive = analysis.probability(model, problem.X, above=0, paths=32).mean
        miss = abs(positive - float((problem.y > 0).double().mean()))
        found.append([float(rmse(problem.y, mean)), float(coverage), seconds, miss])
    return found


def _row(name: str, found: np.ndarray) -> list[object]:
    (errors, coverage, seconds, misses), plain = found.reshape(-1, 2, 4).transpose(1, 2, 0)
    ratios = errors / plain[0]
    row = [name, with_error(np.log(ratios)), float(np.median(ratios)), float(ratios.max())]
    row += [float(coverage.mean()), float(misses.mean()), float(plain[3].mean())]
    return [*row, geometric_mean(seconds / plain[2])]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or SEEDS))
    found = dict(
        zip(LINKS, np.split(np.array(in_parallel(measure, product(LINKS, seeds))), len(LINKS)))
    )
    rows = []
    for group, names in GROUPS.items():
        rows += [_row(name, found[name]) for name in names]
        rows.append(_row(f"**{group}**", np.array([found[name] for name in names])))
    header = ["Response", "RMSE over that without", "Median", "Worst", "Coverage"]
    print_table([*header, "Error in P(y > 0)", "Without", "Time to fit"], rows)
