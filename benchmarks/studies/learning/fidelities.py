"""A fidelity chosen for each run, against the target alone, two fixed levels, and BoTorch."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from benchmarks.harness import stored
from benchmarks.harness.costs_to_reach import log_cost_ratio, with_error
from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import geometric_mean, print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.campaigns import curve_of, learner_for
from benchmarks.methods.fidelities import at_target, tunable_curve, tunable_learner
from benchmarks.methods.knowledge_gradient import knowledge_gradient
from benchmarks.problems import fidelities
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED, GOALS

SEEDS, AUGMENTED_SEEDS, PEER_SEEDS = 20, 8, range(FIRST_REPORT_SEED, FIRST_REPORT_SEED + 4)
AUGMENTED, CHEAP_PRICE = ("Branin", "Hartmann"), 0.1
Case = tuple[str, str, int]  # A problem's name or "drawn", a goal, and a seed.


def problem_of(name: str, goal: str, seed: int) -> fidelities.Tunable:
    if name in AUGMENTED:
        return fidelities.augmented(name)
    return fidelities.generate(goal, seed) if name == "drawn" else fidelities.of_solver(name)


def measure(case: Case) -> list[float]:
    """The log cost ratios to the target alone and to two levels, the coverage, and the runs."""
    problem, (_, goal, seed) = problem_of(*case), case
    learner = tunable_learner(problem, goal, seed)
    ours, tasks = tunable_curve(problem, learner), [(), (problem.costing(CHEAP_PRICE),)]
    curves = (
        curve_of(task, learner_for(task, goal, seed)) for task in (problem.fixed(*t) for t in tasks)
    )
    coverage = at_target(problem, learner.model)[1]
    return [*(log_cost_ratio(ours, curve) for curve in curves), coverage, len(learner.history)]


def against_botorch(case: tuple[str, int]) -> list[float]:
    """Its regret, ours with the budget that it has spent, and that budget."""
    problem, (name, seed) = fidelities.augmented(case[0]), case
    peer = stored.required("fidelities", f"{name} {seed}", "BoTorch", _identity(problem))
    ours = tunable_learner(problem, "optimum", seed).run(peer["spent"], progress=False).best().y
    return [problem.task.target - peer["value"], problem.task.target - ours, peer["spent"]]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or SEEDS))
    cases = [*product(["drawn"], GOALS, seeds), *product(fidelities.SOLVERS, ["none"], seeds[:2])]
    cases += product(AUGMENTED, ["optimum"], seeds[:AUGMENTED_SEEDS])
    found = dict(zip(cases, in_parallel(measure, cases)))
    drawn = [case for case in cases if case[0] == "drawn"]
    groups = {f"Drawn, goal {goal}": [c for c in drawn if c[1] == goal] for goal in GOALS}
    for kind in fidelities.KINDS:
        groups[f"Drawn, {kind}"] = [c for c in drawn if fidelities.kind_of(c[2]) == kind]
    groups["Four real schemes"] = [c for c in cases if c[0] in fidelities.SOLVERS]
    groups |= {f"Augmented {name}": [c for c in cases if c[0] == name] for name in AUGMENTED}
    rows = []
    for name, members in (groups | {"All": cases}).items():
        alone, levels, coverage, runs = np.reshape([found[c] for c in members], (-1, 4)).T
        ratios = (
            with_error(alone),
            with_error(levels),
            float(np.exp(np.fmax.reduce([*alone, np.nan]))),
        )
        rows.append([name, len(members), *ratios, float(coverage.mean()), int(runs.mean())])
    header = ["Problems", "Campaigns", "Over the target alone", "Over two levels"]
    print_table([*header, "Worst over the target alone", "Coverage", "Runs"], rows)

    pairs = in_parallel(against_botorch, product(AUGMENTED, PEER_SEEDS))
    rows = [
        [name, *map(geometric_mean, values.T)]
        for name, values in zip(AUGMENTED, np.reshape(pairs, (len(AUGMENTED), -1, 3)))
    ]
    print_table(["Problem", "BoTorch's regret", "Ours", "Cost"], rows, "At equal cost")


def refresh(settings: Settings) -> None:
    for name, seed in product(AUGMENTED, PEER_SEEDS):
        problem = fidelities.augmented(name)
        measure_peer = partial(_peer_entry, problem, seed)
        key = "fidelities", f"{name} {seed}", "BoTorch", _identity(problem)
        stored.record(*key, measure_peer, settings.resume)


def _peer_entry(problem: fidelities.Tunable, seed: int) -> stored.Entry:
    return dict(zip(("value", "spent"), knowledge_gradient(problem, seed)))


def _identity(problem: fidelities.Tunable) -> stored.Entry:
    return {"budget": problem.task.budget}
