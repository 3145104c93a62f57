"""Fidelities as inputs of one level: on a reactor's CFD runs, and beside a kernel made for them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas

from benchmarks.harness.costs_to_reach import with_error
from benchmarks.harness.measuring import in_parallel, quiet
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.fading import FadingKernel
from benchmarks.methods.fidelities import at_target, tunable_learner
from benchmarks.problems.fidelities import generate
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from rnamf_torch import RecursiveNonAdditiveModel

SEEDS, BUDGET = 20, 6
DESIGN, MESH = ["a", "f", "re", "pitch", "coil_rad", "inversion_loc"], ["fid_axial", "fid_radial"]


def with_fading_kernel(seed: int) -> list[float]:
    """On a campaign's runs: the log of that kernel's RMSE over ours, and both coverages."""
    problem = generate("none", seed)
    model = tunable_learner(problem, "none", seed).run(BUDGET, progress=False).model
    kernel = FadingKernel(problem.bounds, problem.target)
    fading = RecursiveNonAdditiveModel(model.train_X, model.train_Y, kernel=kernel).fit()
    (ours, coverage), (other, other_coverage) = (at_target(problem, m) for m in (model, fading))
    return [np.log(other / ours), coverage, other_coverage]


def _reactor_row(name: str, table: Path | pandas.DataFrame, inputs: list[str], output: str) -> list:
    with quiet():
        model = RecursiveNonAdditiveModel.from_table(table, inputs=inputs, outputs=[output])
        scores = model.fit().cross_validate()
    return [name, scores.rmse, scores.rmse / float(scores.y.std()), scores.coverage]


def main(settings: Settings) -> None:
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or SEEDS))
    logs, *coverages = np.array(in_parallel(with_fading_kernel, seeds)).T
    row = [with_error(logs), *(float(coverage.mean()) for coverage in coverages)]
    print_table(["A fading error's RMSE over ours", "Our coverage", "Its coverage"], [row])
    if settings.data is None:
        print("The reactor needs --data, with sheets/reactor.csv in it.")
        return
    path = settings.data / "sheets" / "reactor.csv"
    logged = pandas.read_csv(path).eval("cost = log(cost)")
    rows = [
        _reactor_row("The objective, with the mesh as inputs", path, DESIGN + MESH, "objective"),
        _reactor_row("The objective, without them", path, DESIGN, "objective"),
        _reactor_row("The log of the cost, with them", logged, DESIGN + MESH, "cost"),
        _reactor_row("The log of the cost, without them", logged, DESIGN, "cost"),
    ]
    print_table(["Cross-validation of the reactor", "RMSE", "In sds", "Coverage"], rows)
