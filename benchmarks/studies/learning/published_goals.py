"""Other people's suites: AVT-331 L1 beside smt-optim, and reliability beside published counts."""

from __future__ import annotations

from functools import partial
from importlib.metadata import version

import numpy as np

from benchmarks.harness import stored
from benchmarks.harness.costs_to_reach import Curve, log_cost_ratio, with_error
from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.methods.campaigns import curve_of, learner_for
from benchmarks.methods.searches import smt_optim_search
from benchmarks.problems.published import AVT_331, RELIABILITY, avt_task
from rnamf_torch import ActiveLearner, Threshold

SEEDS = 3
PRECISION = 0.1


def _our_curves(problem: tuple[str, int]) -> list[list[Curve]]:
    """For each seed, with and without the cheap level."""
    tasks = (task := avt_task(*problem)), task.alone()
    return [[curve_of(t, learner_for(t, "optimum", seed)) for t in tasks] for seed in range(SEEDS)]


def _their_curves(problem: tuple[str, int]) -> stored.Entry:
    search = partial(smt_optim_search, avt_task(*problem))
    curves = [search(seed).shortened() for seed in range(SEEDS)]
    return {"version": f"smt-optim {version('smt-optim')}", "curves": curves}


def _label(problem: tuple[str, int]) -> str:
    return f"{problem[0]} ({problem[1]})"


def refresh(settings: Settings) -> None:
    for problem in AVT_331:
        measure, identity = partial(_their_curves, problem), {"seeds": SEEDS}
        stored.record("avt_331", _label(problem), "MFSEGO", identity, measure, settings.resume)


def _report_searches() -> None:
    logs = {}
    for problem, ours in zip(AVT_331, in_parallel(_our_curves, AVT_331)):
        theirs = stored.required("avt_331", _label(problem), "MFSEGO", {"seeds": SEEDS})["curves"]
        logs[_label(problem)] = [
            [log_cost_ratio(both, alone), log_cost_ratio(both, Curve(*peer))]
            for (both, alone), peer in zip(ours, theirs)
        ]
    logs["All"] = [pair for own in logs.values() for pair in own]
    rows = [[name, *map(with_error, np.transpose(own))] for name, own in logs.items()]
    print_table(["Problem (inputs)", "Over ours without the cheap level", "Over smt-optim"], rows)


def _reliability(case: tuple[str, int]) -> tuple[float, float]:
    """The calls until it stopped, and the probability that it then gave."""
    problem, seed = RELIABILITY[case[0]], case[1]
    options = {"goal": Threshold(0, side="below"), "mc_points": problem.inputs, "seed": seed}
    learner = ActiveLearner([problem.margin], problem.bounds, [1], **options, **LIGHT_SEARCH)
    learner.run(problem.calls, target_precision=PRECISION, progress=False)
    return learner.spent, learner.standing().value


def _report_reliability() -> None:
    found = in_parallel(_reliability, [(name, 0) for name in RELIABILITY])
    rows = [
        [name, calls, abs(value / problem.probability() - 1), problem.calls]
        for (name, problem), (calls, value) in zip(RELIABILITY.items(), found)
    ]
    header = ["Problem", "Our calls", "Our relative error", "Calls of AK-MCS"]
    print_table(header, rows, f"With target_precision={PRECISION}:")


def main(settings: Settings) -> None:
    _report_searches()
    _report_reliability()
