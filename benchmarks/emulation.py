"""Accuracy, error bars and speed beside the peers, on the paper's six problems."""

from __future__ import annotations

import json
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import DATA, IMAGES, PAPER, geometric_mean, print_table, scores, timed
from benchmarks.peers import PEERS, Peer, Prediction
from rnamf_torch import RecursiveNonAdditiveModel

Runs = tuple[list[np.ndarray], list[np.ndarray]]
METRICS = ("rmse", "crps", "coverage")
R_PACKAGE = "RNAmf 0.1.2"


def ours(X: list[np.ndarray], Y: list[np.ndarray], X_test: Any, **options: Any) -> Prediction:
    posterior = RecursiveNonAdditiveModel(X, Y, **options).fit().posterior(X_test)
    return posterior.mean.numpy().ravel(), posterior.variance.numpy().ravel()


METHODS: dict[str, Peer] = {"Default": ours, "Paper's model": partial(ours, **PAPER), **PEERS}


def compare(
    methods: Collection[Peer], designs: list[Runs], X_test: np.ndarray, y_test: np.ndarray
) -> np.ndarray:
    """The medians of RMSE, CRPS, coverage and seconds, one row a method. Methods take turns."""
    results = np.empty((len(designs), len(methods), 4))
    for i, runs in enumerate(designs):
        for j, method in enumerate(methods):
            prediction, seconds = timed(method, *runs, X_test)
            results[i, j] = *scores(y_test, *prediction), seconds
    return np.median(results, axis=0)


def main(repetitions: int = 20) -> None:
    problems = json.loads((DATA / "designs.json").read_text())
    recorded = json.loads((DATA / "peers.json").read_text())
    results = {}
    for name, problem in problems.items():
        designs = [
            ([np.array(d["X"][:n]) for n in problem["sizes"]], [np.array(y) for y in d["y"]])
            for d in problem["designs"][:repetitions]
        ]
        results[name] = compare(
            METHODS.values(), designs, np.array(problem["X_test"]), np.array(problem["y_test"])
        )

    for column, metric in enumerate(METRICS):
        rows = [
            [name, *r[:, column], recorded[name][R_PACKAGE][metric]] for name, r in results.items()
        ]
        print_table(["Problem", *METHODS, R_PACKAGE], rows, metric)
    rows = [[name, r[0, 3], *(r[2:, 3] / r[0, 3])] for name, r in results.items()]
    print_table(
        ["Problem", "Default, seconds", *PEERS], rows, "Time, as a multiple of the default's"
    )

    def ratio(row: int, column: int, best: bool) -> float:
        metric, ratios = METRICS[column], []
        for name, r in results.items():
            others = [*r[2:, column], *(peer[metric] for peer in recorded[name].values())]
            ratios.append(
                r[row, column] / (min(others) if best else recorded[name][R_PACKAGE][metric])
            )
        return geometric_mean(ratios)

    header = [f"{m} over {peer}" for peer in (R_PACKAGE, "the best peer") for m in ("RMSE", "CRPS")]
    rows = [
        [method, *(ratio(row, column, best) for best in (False, True) for column in (0, 1))]
        for row, method in enumerate(list(METHODS)[:2])
    ]
    print_table(["Geometric mean", *header], rows)
    _plot(results, recorded)


def _plot(results: dict[str, np.ndarray], recorded: dict[str, Any]) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    error, covered = figure.subplots(1, 2)
    baseline = np.array([recorded[name][R_PACKAGE]["rmse"] for name in results])
    for row, (method, marker) in enumerate(zip(METHODS, "osv^Dx")):
        values = np.array([r[row] for r in results.values()])
        places = np.arange(len(results)) + 0.1 * (row - 2.5)
        error.semilogy(places, values[:, 0] / baseline, marker, label=method)
        covered.plot(places, values[:, 2], marker)
    for axes, line, label in (
        (error, 1, f"RMSE over {R_PACKAGE}'s"),
        (covered, 0.95, "95% coverage"),
    ):
        axes.axhline(line, color="gray", linewidth=0.8)
        axes.set_xticks(range(len(results)), list(results))
        axes.set_ylabel(label)
    figure.legend(loc="outside upper center", ncols=len(METHODS), frameon=False)
    figure.savefig(IMAGES / "emulation.png", dpi=90)
