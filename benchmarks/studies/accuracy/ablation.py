"""What each rule of the fit gains: the default without it, on generated simulators.

A rule is tried on the first few development seeds that it bears on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness.measuring import quiet
from benchmarks.harness.reporting import print_table
from benchmarks.harness.scoring import Scores, score
from benchmarks.harness.study import Settings
from benchmarks.methods.ours import emulate
from benchmarks.problems.generated import DEVELOPMENT_SEEDS, Generated, generate
from rnamf_torch.fitting import rules

NUM_PROBLEMS, MOST_RUNS = 12, 80  # Larger problems take most of the time.

Filter = Callable[[Generated], bool]


def having(*traits: str) -> Filter:
    return lambda problem: not traits or bool(set(traits) & set(problem.traits))


def without_kernel(name: str) -> dict[str, Any]:
    lists = {"KERNELS": rules.KERNELS, "FIRST_KERNELS": rules.FIRST_KERNELS}
    return {key: [kernel for kernel in own if kernel != name] for key, own in lists.items()}


NOISY, SHARP = having("noise", "cheap noise"), having("front", "kinked", "peaked")
# For each rule, the values that switch it off, and the problems that it bears on.
RULES: dict[str, tuple[dict[str, Any], Filter]] = {
    "Additive kernel": (without_kernel("additive"), having("additive", "curved")),
    "Warped RBF": (without_kernel("warped rbf"), having("power law", "smooth")),
    "Warped Matérn": (without_kernel("warped matern"), having("power law", "front")),
    "Matérn 3/2": (without_kernel("rough matern"), having("rough", "kinked")),
    "Smoother above": ({"SMOOTHER_ABOVE": 0}, having()),
    "Ridge": ({"MAX_RIDGE_INPUTS": 0}, lambda p: SHARP(p) and len(p.decades) < 4),
    "Small nugget": ({"NUGGET": 1e-10}, having("polynomial", "smooth")),
    "Hinted log inputs": (
        {"LOG_LIKE_WARP": -math.inf},
        lambda p: p.is_even or having("power law")(p),
    ),
    "Smooth link": ({"NOISY_LEVEL": math.inf}, NOISY),
    "Prior for the link": ({"UNLINKED_PRIOR": 0}, having("curved", "shifted")),
    "Forecast over a rough level": ({"NOISY_FORECAST": 1}, NOISY),
    "Cost of a parameter": ({"COST_OF_A_PARAMETER": (0, 0)}, having()),
    "Unlikely noise in the variance": ({"RUNS_TO_SEE_NOISE": 0}, NOISY),
    "Outliers by evidence": ({"OUTLIER_COST": math.inf}, having("diverged")),
    "Remote runs as suspects": ({"REMOTE_GAP": math.inf}, having("diverged")),
    "Signs of a real peak": ({"PEAK_COST": 0, "EXTREME": math.inf}, having("peaked")),
}


def measure(seed: int, design: int) -> Scores:
    case = generate(seed).case(2 * seed + design)
    with quiet():
        return score(case.y_test, emulate(*case[:3]))


def main(settings: Settings) -> None:
    problems, default = {seed: generate(seed) for seed in DEVELOPMENT_SEEDS}, cache(measure)
    rows = []
    for name, (values, bears_on) in RULES.items():
        seeds = [seed for seed, p in problems.items() if bears_on(p) and p.sizes[0] <= MOST_RUNS]
        cases = [(s, i) for s in seeds[:NUM_PROBLEMS] for i in range(settings.repetitions or 1)]
        ours = np.array([default(*case) for case in cases])
        with mock.patch.multiple(rules, **values):
            without = np.array([measure(*case) for case in cases])
        logs = np.log(without[:, :2] / ours[:, :2])
        error = logs[:, 0].std(ddof=1) / math.sqrt(len(logs))
        ratios = *np.exp(logs.mean(0)), np.exp(logs[:, 0].max()), error
        rows.append([name, len(cases), *ratios, without[:, 2].mean() - ours[:, 2].mean()])
    header = [
        "Without",
        "Fits",
        "RMSE",
        "CRPS",
        "Worst RMSE",
        "S.e. of log RMSE",
        "Change in coverage",
    ]
    print_table(header, rows, "Over the default's, as geometric means:")
