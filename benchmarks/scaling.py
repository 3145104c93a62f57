"""Time and memory as runs, levels and test points grow, for each kernel."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from benchmarks.common import in_new_process, peak_memory, print_table, timed, uniform
from rnamf_torch import RecursiveNonAdditiveModel, nested_design
from rnamf_torch.test_functions import PROBLEMS

KERNELS = (None, "rbf", "matern32", "matern52")
LEVELS = range(2, 7)


def ladder(X: Tensor, level: int) -> Tensor:
    """A simulator with any number of levels, each a smooth distortion of the one below."""
    y = torch.sin(4 * X[:, 0] + X[:, 1]) * torch.cos(3 * X[:, 2])
    for _ in range(level):
        y = y + 0.2 * torch.sin(2 * y + 3 * X[:, 1])
    return y


def measure(
    X: list[Tensor], Y: list[Tensor], kernel: str | None, count: int
) -> tuple[float, float]:
    """The seconds to fit, and to predict at `count` points."""
    model, fit = timed(lambda: RecursiveNonAdditiveModel(X, Y, kernel=kernel).fit())
    return fit, timed(model.moments, uniform(count, model.dim))[1]


def ladder_runs(levels: int) -> tuple[list[Tensor], list[Tensor]]:
    X = nested_design([50] * levels, [[0] * 3, [1] * 3])
    return X, [ladder(x, level) for level, x in enumerate(X)]


def ten_times(kernel: str | None) -> list[Any]:
    cells = []
    for problem in PROBLEMS.values():
        X = nested_design([10 * n for n in problem.sizes], problem.bounds)
        cells.append("{:.2f} + {:.2f}".format(*measure(X, problem.evaluate(X), kernel, 1000)))
    return [*cells, peak_memory()]


def growth(kernel: str | None, repetitions: int) -> tuple[list[Any], list[Any]]:
    by_level = [
        min(sum(measure(*ladder_runs(levels), kernel, 1000)) for _ in range(repetitions))
        for levels in LEVELS
    ]
    by_level.append(peak_memory())
    by_points = [measure(*ladder_runs(2), kernel, count)[1] for count in (10**3, 10**4, 10**5)]
    return by_level, [*by_points, peak_memory()]


def main(repetitions: int = 3) -> None:
    names = [kernel or "default" for kernel in KERNELS]
    rows = [[name, *in_new_process(ten_times, kernel)] for name, kernel in zip(names, KERNELS)]
    title = "Ten times the paper's sizes: seconds to fit + to predict at 1,000 points"
    print_table(["Kernel", *PROBLEMS, "Peak GiB"], rows, title)
    by_level, by_points = zip(*(in_new_process(growth, kernel, repetitions) for kernel in KERNELS))
    header = ["Kernel", *(f"{levels} levels" for levels in LEVELS), "Peak GiB"]
    title = "50 runs a level: seconds to fit and predict at 1,000 points"
    print_table(header, ([name, *row] for name, row in zip(names, by_level)), title)
    header = ["Kernel", "1,000 points", "10,000", "100,000", "Peak GiB"]
    print_table(header, ([name, *row] for name, row in zip(names, by_points)), "Seconds to predict")
