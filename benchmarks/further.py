"""Beside co-kriging on further problems, with designs that played no part in development."""

from __future__ import annotations

from rnamf_torch.models.checks import no_data_warnings

from benchmarks import emulation
from benchmarks.common import geometric_mean, held_out, print_table
from benchmarks.problems import FURTHER_PROBLEMS
from rnamf_torch import nested_design

METHODS = {name: emulation.METHODS[name] for name in ("Default", "SMT MFK", "BoTorch MF")}


def main(repetitions: int = 3) -> None:
    results = {}
    for name, problem in FURTHER_PROBLEMS.items():
        inputs = [nested_design(problem.sizes, problem.bounds, seed=s) for s in range(repetitions)]
        designs = [
            ([x.numpy() for x in X], [y.numpy() for y in problem.evaluate(X)]) for X in inputs
        ]
        with no_data_warnings():
            results[name] = emulation.compare(
                METHODS.values(), designs, *(part.numpy() for part in held_out(problem))
            )
    rows = [[name, *r[:, 0], r[0, 2]] for name, r in results.items()]
    ratios = [
        geometric_mean([r[i, 0] / r[0, 0] for r in results.values()]) for i in range(len(METHODS))
    ]
    rows.append(["Geometric mean over the default's", *ratios, ""])
    print_table(["RMSE", *METHODS, "Default's coverage"], rows)
