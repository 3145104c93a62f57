"""Beside the peers on further textbook problems."""

from __future__ import annotations

from benchmarks.cases import Case, Suite
from benchmarks.common import Settings, held_out
from benchmarks.comparison import COSTLY_RUNS, DEFAULT, report
from benchmarks.ours import emulate, emulate_costly_runs
from benchmarks.peers import EXACT_PEERS
from benchmarks.problems import FURTHER_PROBLEMS
from rnamf_torch import nested_design

NUM_DESIGNS = 5


def suite() -> Suite:
    cases = {}
    for name, problem in FURTHER_PROBLEMS.items():
        test = held_out(problem, 500)
        designs = [nested_design(problem.sizes, problem.bounds, seed=s) for s in range(NUM_DESIGNS)]
        cases[name] = [Case.from_tensors(X, problem.evaluate(X), *test) for X in designs]
    return Suite("further", cases, EXACT_PEERS)


def main(settings: Settings) -> None:
    report(suite(), {DEFAULT: emulate, COSTLY_RUNS: emulate_costly_runs}, settings)
