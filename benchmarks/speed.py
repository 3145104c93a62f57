"""Seconds to fit, to predict and to suggest, beside the peers."""

from __future__ import annotations

import statistics
from functools import partial
from typing import Any

import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks import emulation
from benchmarks.cases import Case, Method
from benchmarks.common import (
    Settings,
    geometric_mean,
    in_new_process,
    median_seconds,
    peak_memory,
    print_table,
    quiet,
    timed,
    uniform,
)
from benchmarks.ours import PAPER, emulate
from benchmarks.peers import EXACT_PEERS
from rnamf_torch import RecursiveNonAdditiveModel, nested_design, suggest
from rnamf_torch.test_functions import borehole, park

MODELS = {"Default": {}, "Paper's model": PAPER}
NUM_DESIGNS = 5
# On the other three, NARGP and SMT together take half a minute a design.
BESIDE_PEERS = ("perdikaris", "branin", "park")
LARGE_SIZES = (300, 100)
SEARCH = {"num_restarts": 4, "raw_samples": 64}


def single_task(X: Tensor, y: Tensor) -> SingleTaskGP:
    gp = SingleTaskGP(X, y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def fitted(X: list[Any], Y: list[Any], **options: Any) -> RecursiveNonAdditiveModel:
    return RecursiveNonAdditiveModel(X, Y, **options).fit()


@torch.no_grad()
def predict(model: Any, chunks: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    return [(p.mean, p.variance) for p in map(model.posterior, chunks)]


def memory_to_predict(options: dict[str, Any]) -> float:
    X = nested_design(LARGE_SIZES, borehole.bounds)
    predict(fitted(X, borehole.evaluate(X), **options), [uniform(100_000, borehole.dim)])
    return peak_memory()


def print_fits(designs: dict[str, list[Case]]) -> None:
    """Our own time to fit at the paper's sizes."""
    rows = []
    for name, options in MODELS.items():
        fitted(*designs["park"][0][:2], **options)
        seconds = [
            statistics.median(timed(fitted, *case[:2], **options)[1] for case in cases)
            for cases in designs.values()
        ]
        rows.append([name, *seconds, geometric_mean(seconds)])
    print_table(["Seconds to fit", *designs, "Geometric mean"], rows)


def print_peers(designs: dict[str, list[Case]]) -> None:
    methods: list[Method] = [emulate, *(peer.method for peer in EXACT_PEERS.values())]
    for method in methods:
        method(*designs[BESIDE_PEERS[0]][0][:3])
    rows = []
    for name in BESIDE_PEERS:
        # Methods take turns, so that a change in the machine's load falls on all of them.
        turns = [[timed(method, *case[:3])[1] for method in methods] for case in designs[name]]
        ours, *theirs = map(statistics.median, zip(*turns))
        rows.append([name, ours, *(seconds / ours for seconds in theirs)])
    title = "Time to fit and predict at 1,000 points, as a multiple of the default's:"
    print_table(["Problem", "Default, seconds", *EXACT_PEERS], rows, title)


def print_large_tasks(repeats: int) -> None:
    def row(task: str, *calls: Any) -> list[Any]:
        seconds = [median_seconds(call, repeats) for call in calls]
        return [task, *seconds, seconds[0] / seconds[-1]]

    X = nested_design(LARGE_SIZES, borehole.bounds)
    Y, X_test = borehole.evaluate(X), uniform(10_000, borehole.dim)
    fits = [partial(fitted, X, Y, **options) for options in MODELS.values()]
    fits.append(partial(single_task, X[0], Y[0]))
    predictions = [partial(predict, fit(), [X_test]) for fit in fits[:-1]]
    predictions.append(partial(predict, fits[-1](), X_test.split(1000)))

    X = nested_design(park.sizes, park.bounds)
    Y, reference = park.evaluate(X), uniform(128, park.dim)
    searches = [
        partial(suggest, model, park.bounds, [1, 3], mc_points=reference, **SEARCH)
        for model in (fitted(X, Y, **options) for options in MODELS.values())
    ]
    criterion = qNegIntegratedPosteriorVariance(single_task(X[1], Y[1]), mc_points=reference)
    searches.append(partial(optimize_acqf, criterion, park.bounds, q=1, **SEARCH))

    rows = [
        row("Fit {} and {} runs".format(*LARGE_SIZES), *fits),
        row("Predict at 10,000 points", *predictions),
        row("ALC suggestion on park", *searches),
    ]
    print_table(["Seconds", *MODELS, "BoTorch", "Default over BoTorch"], rows)


def main(settings: Settings) -> None:
    count = settings.repetitions or NUM_DESIGNS
    designs = {name: cases[:count] for name, cases in emulation.suite().cases.items()}
    with torch.random.fork_rng(), quiet():
        torch.manual_seed(0)
        print_fits(designs)
        print_peers(designs)
        print_large_tasks(settings.repetitions or 3)
    peaks = [in_new_process(memory_to_predict, options) for options in MODELS.values()]
    print_table(["Peak GiB", *MODELS], [["Predict at 100,000 points", *peaks]])
