"""Large fits, large predictions and whole suggestions, each beside BoTorch."""

from __future__ import annotations

import statistics
import warnings
from typing import Any

import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.common import PAPER, in_new_process, peak_memory, print_table, timed, uniform
from rnamf_torch import RecursiveNonAdditiveModel, nested_design, suggest
from rnamf_torch.test_functions import Problem, borehole, park, perdikaris

MODELS = {"default": {}, "paper's": PAPER}


def single_task(X: Tensor, y: Tensor) -> SingleTaskGP:
    gp = SingleTaskGP(X, y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def fitted(X: list[Tensor], Y: list[Tensor], options: dict[str, Any]) -> RecursiveNonAdditiveModel:
    return RecursiveNonAdditiveModel(X, Y, **options).fit()


@torch.no_grad()
def predict(model: Any, chunks: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    return [(p.mean, p.variance) for p in map(model.posterior, chunks)]


def memory_to_predict(model: RecursiveNonAdditiveModel) -> float:
    posterior = model.posterior(uniform(100_000, model.dim))
    assert posterior.variance.shape == posterior.mean.shape == (100_000, 1)
    return peak_memory()


def large_rows(repetitions: int) -> list[list[Any]]:
    X = nested_design([1000, 300], borehole.bounds)
    Y, X_test = borehole.evaluate(X), uniform(10_000, 8)
    gp, their_fit = timed(single_task, X[0], Y[0])
    rows = []
    for name, options in MODELS.items():
        model, our_fit = timed(fitted, X, Y, options)
        pairs = [
            (timed(predict, model, [X_test])[1], timed(predict, gp, X_test.split(1000))[1])
            for _ in range(repetitions)
        ]
        rows.append([f"Fit 1,000 and 300 runs, {name}", our_fit, their_fit])
        rows.append([f"Predict at 10,000 points, {name}", *map(statistics.median, zip(*pairs))])
        peak = in_new_process(memory_to_predict, model)
        print(f"Peak memory at 100,000 points, {name}: {peak:.2f} GiB")
    return rows


def suggestion_rows(problem: Problem, repetitions: int) -> list[list[Any]]:
    X = nested_design(problem.sizes, problem.bounds)
    Y, reference = problem.evaluate(X), uniform(1000, problem.dim)
    settings = {"num_restarts": 8, "raw_samples": 256}
    criterion = qNegIntegratedPosteriorVariance(single_task(X[1], Y[1]), mc_points=reference)
    theirs = timed(optimize_acqf, criterion, problem.bounds, q=1, **settings)[1]
    rows = []
    for name, options in MODELS.items():
        arguments = (fitted(X, Y, options), problem.bounds, [1, 3])
        times = [
            timed(suggest, *arguments, criterion="alc", mc_points=reference, seed=seed, **settings)[
                1
            ]
            for seed in range(repetitions)
        ]
        rows.append([f"ALC suggestion on {problem.name}, {name}", statistics.median(times), theirs])
    return rows


def main(repetitions: int = 3) -> None:
    with torch.random.fork_rng(), warnings.catch_warnings():
        torch.manual_seed(0)
        warnings.simplefilter("ignore")
        rows = large_rows(repetitions)
        for problem in (perdikaris, park):
            rows += suggestion_rows(problem, repetitions)
    rows = [[*row, row[1] / row[2]] for row in rows]
    print_table(["Task", "Ours, seconds", "BoTorch, seconds", "Ratio"], rows)
