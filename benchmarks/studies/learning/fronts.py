"""The scoreboard for `Pareto`: the cost of the same hypervolume, over ours alone and over peers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.metadata import version

from benchmarks.harness import stored
from benchmarks.harness.costs_to_reach import Curve, log_cost_ratio, with_error
from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.fronts import momf_front, optuna_front, our_front
from benchmarks.problems import fronts
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED, GOOD_KINDS
from benchmarks.problems.fronts import KINDS, NAMES, FrontTask, kind_of, name_of

PROBLEMS = 2 * len(NAMES) * len(KINDS)
MOMF_PROBLEMS = ("Branin-Currin", "ZDT1", "ZDT2", "DTLZ2")  # Two objectives, and no limits.
SEEDS = range(FIRST_REPORT_SEED, FIRST_REPORT_SEED + PROBLEMS)
PEERS = {
    "Optuna": (optuna_front, "optuna", list(SEEDS)),
    "MOMF": (
        momf_front,
        "botorch",
        [s for s in SEEDS if name_of(s) in MOMF_PROBLEMS and kind_of(s) in GOOD_KINDS],
    ),
}


def measure(seed: int) -> tuple[Curve, Curve]:
    """Our curves with the cheap level and without it."""
    problem = fronts.generate(seed)
    return our_front(problem, seed), our_front(problem._replace(task=problem.task.alone()), seed)


def _peer_curve(method: Callable[[FrontTask, int], Curve], seed: int) -> Curve:
    return method(fronts.generate(seed), seed).shortened()


def refresh(settings: Settings) -> None:
    for name, (method, package, seeds) in PEERS.items():

        def curves(method=method, package=package, seeds=seeds) -> stored.Entry:  # noqa: ANN001
            found = in_parallel(partial(_peer_curve, method), seeds)
            return {"version": f"{package} {version(package)}", "curves": found}

        stored.record("fronts", "fronts", name, {"seeds": seeds}, curves, settings.resume)


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or PROBLEMS))
    found = dict(zip(seeds, in_parallel(measure, seeds)))
    logs = {"Over ours alone": {seed: log_cost_ratio(*pair) for seed, pair in found.items()}}
    for name, (*_, own) in () if settings.development_only else PEERS.items():
        curves = stored.required("fronts", "fronts", name, {"seeds": own})["curves"]
        pairs = [(seed, Curve(*curve)) for seed, curve in zip(own, curves) if seed in found]
        logs[f"Over {name}"] = {s: log_cost_ratio(found[s][0], curve) for s, curve in pairs}
        if name == "Optuna":
            logs["Alone, over Optuna"] = {s: log_cost_ratio(found[s][1], c) for s, c in pairs}

    def row(counts: Callable[[int], bool]) -> list[str]:
        return [with_error(v for seed, v in own.items() if counts(seed)) for own in logs.values()]

    groups = {"Both good kinds": GOOD_KINDS, "All": KINDS} | {kind: [kind] for kind in KINDS}
    rows = [[name, *row(lambda s, own=own: kind_of(s) in own)] for name, own in groups.items()]
    print_table(["Cheap level", *logs], rows)
    rows = [
        [name, *row(lambda s, name=name: name_of(s) == name and kind_of(s) in GOOD_KINDS)]
        for name in dict.fromkeys(NAMES)
    ]
    print_table(["With a good cheap level", *logs], rows)
