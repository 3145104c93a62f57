"""What cheap levels save: the cost of the same result, over our own learner without them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import stored
from benchmarks.harness.costs_to_reach import Curve, log_cost_ratio, with_error
from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.campaigns import curve_of, learner_for
from benchmarks.methods.searches import optuna_search
from benchmarks.problems import fresh_goals
from benchmarks.problems.fresh_goals import (
    BAD_KINDS,
    GOALS,
    GOOD_KINDS,
    KINDS,
    has_large_budget,
    kind_of,
)
from benchmarks.problems.goals import pools

USUAL = 0.1
# For each price of a cheap run, how many problems each of the goals has.
PROBLEMS = {USUAL: (144, 54, 54), 1 / 3: (36, 18, 18), 0.01: (12, 6, 6)}
POOL_SEEDS = 4


class Entry(NamedTuple):
    """One generated campaign. Without a price, it has no cheap level."""

    goal: str
    seed: int
    price: float | None


class Finding(NamedTuple):
    """A campaign's curve, and what it said itself of its cheapest level."""

    curve: Curve
    cheap_share: float
    earned: bool | None


def measure(entry: Entry) -> Finding:
    task = fresh_goals.generate(entry.goal, entry.seed, entry.price or USUAL)
    task = task if entry.price else task.alone()
    learner = learner_for(task, entry.goal, entry.seed)
    curve, cheapest = curve_of(task, learner), learner.spending()[0]
    return Finding(curve, cheapest.share, cheapest.earned_its_cost)


def _seeds(settings: Settings, goal: str, price: float = USUAL) -> range:
    first = 0 if settings.development_only else fresh_goals.FIRST_REPORT_SEED
    return range(first, first + (settings.repetitions or PROBLEMS[price][GOALS.index(goal)]))


def _cell(logs: dict[int, float], counts: Callable[[int], bool]) -> str:
    return with_error(log for seed, log in logs.items() if counts(seed))


def _by_kinds(logs: dict[int, float], groups: Iterable[Sequence[str]]) -> list[str]:
    return [_cell(logs, lambda seed, kinds=kinds: kind_of(seed) in kinds) for kinds in groups]


def _report_generated(settings: Settings) -> None:
    cases = [(goal, price) for price in PROBLEMS for goal in GOALS]
    entries = [
        Entry(goal, s, price) for goal, price in cases for s in _seeds(settings, goal, price)
    ]
    entries += [Entry(goal, seed, None) for goal in GOALS for seed in _seeds(settings, goal)]
    found = dict(zip(entries, in_parallel(measure, entries)))
    logs = {
        (goal, price): {
            seed: log_cost_ratio(found[goal, seed, price].curve, found[goal, seed, None].curve)
            for seed in _seeds(settings, goal, price)
        }
        for goal, price in cases
    }
    groups, each = [GOOD_KINDS, BAD_KINDS], [[kind] for kind in KINDS]
    rows = [[goal, *_by_kinds(logs[goal, USUAL], groups + each)] for goal in GOALS]
    print_table(["Goal", "Both good kinds", "The three others", *KINDS], rows, "At a tenth:")

    rows = [
        [f"Price 1:{1 / price:g}", *(c for g in GOALS for c in _by_kinds(logs[g, price], groups))]
        for price in PROBLEMS
    ]
    for is_large, name in enumerate(["Small budget", "Large budget"]):
        parts = [
            {s: log for s, log in logs[goal, USUAL].items() if has_large_budget(s) == is_large}
            for goal in GOALS
        ]
        rows.append([name, *(cell for part in parts for cell in _by_kinds(part, groups))])
    print_table(["", *(f"{goal}, {kind}" for goal in GOALS for kind in ("good", "others"))], rows)

    rows = []
    for kind in KINDS:
        own = [f for e, f in found.items() if e.price == USUAL and kind_of(e.seed) == kind]
        verdicts = [f.earned for f in own if f.earned is not None] or [False]
        shares = [f.cheap_share for f in own] or [0.0]
        rows.append([kind, sum(shares) / len(shares), sum(verdicts) / len(verdicts)])
    print_table(["Cheap level", "Its share of the cost", "Said to have earned it"], rows)
    if not settings.development_only:
        _report_optuna(settings, found)


def _optuna_identity() -> stored.Entry:
    return {"seeds": [fresh_goals.FIRST_REPORT_SEED, PROBLEMS[USUAL][0]]}


def _optuna_curve(seed: int) -> Curve:
    curve = optuna_search(fresh_goals.generate("optimum", seed), seed)
    return curve.shortened()


def refresh(settings: Settings) -> None:
    def curves() -> stored.Entry:
        found = in_parallel(_optuna_curve, _seeds(Settings(), "optimum"))
        return {"version": f"optuna {version('optuna')}", "curves": found}

    stored.record("scoreboard", "searches", "Optuna", _optuna_identity(), curves, settings.resume)


def _report_optuna(settings: Settings, found: dict[Entry, Finding]) -> None:
    curves = stored.required("scoreboard", "searches", "Optuna", _optuna_identity())["curves"]
    rows = []
    for name, price in (("With the cheap level", USUAL), ("Without it", None)):
        logs = {
            seed: log_cost_ratio(found[Entry("optimum", seed, price)].curve, Curve(*curve))
            for seed, curve in zip(_seeds(settings, "optimum"), curves)
        }
        rows.append([name, *_by_kinds(logs, [list(KINDS), GOOD_KINDS, BAD_KINDS])])
    print_table(["Searches, over Optuna's GPSampler", "All", "Good", "Others"], rows)


def _pool_ratio(folder: Path, case: tuple[str, int]) -> float:
    task, seed = pools(folder)[case[0]], case[1]
    curves = [curve_of(own, learner_for(own, "optimum", seed)) for own in (task, task.alone())]
    return log_cost_ratio(*curves)


def _report_pools(settings: Settings) -> None:
    if settings.data is None:
        print("The real pools are left out. Pass --data FOLDER.\n")
        return
    names, seeds = list(pools(settings.data)), range(settings.repetitions or POOL_SEEDS)
    cases = [(name, seed) for name in names for seed in seeds]
    logs = dict(zip(cases, in_parallel(partial(_pool_ratio, settings.data), cases)))
    rows = [[name, with_error(logs[name, seed] for seed in seeds)] for name in names]
    header = ["Real pool", "Cost to find one of its best three rows"]
    print_table(header, [*rows, ["All", with_error(logs.values())]])


def main(settings: Settings) -> None:
    _report_generated(settings)
    _report_pools(settings)
