"""Up to 100,000 cheap runs: which approximation to use, and how ours scales."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from benchmarks.harness.measuring import in_new_process, peak_memory, timed
from benchmarks.harness.reporting import print_table
from benchmarks.harness.scoring import score
from benchmarks.harness.study import Settings
from benchmarks.methods.ours import emulate
from benchmarks.methods.peers import dgpsi_vecchia
from benchmarks.problems.points import uniform
from rnamf_torch import RecursiveNonAdditiveModel, rmse, suggest
from rnamf_torch.test_functions import borehole

NUM_DESIGNS, NUM_COSTLY, NUM_TEST = 3, 30, 1000
SIZES, PAST_THE_SWITCH, COMPARED_AT = (1000, 10_000, 100_000), 601, 3000
NEIGHBOURS, INDUCING = 140, 1000
PEER_KERNELS = {"smooth": "sexp", "rough": "matern2.5"}  # The one that suits each response.


def ripple(X: Tensor) -> Tensor:
    """A kink on a sphere, under a wave."""
    kink = ((X[:, :3] - 0.5).norm(dim=1) - 0.4).abs()
    return kink + 0.3 * X[:, 0] * torch.sin(9 * X[:, 3] + 4 * X[:, 4] * X[:, 5])


RESPONSES = {
    "smooth": (8, borehole.simulators),
    "rough": (6, (ripple, lambda X: 1.2 * ripple(X) + 0.1 * X[:, 1])),
}


def runs(name: str, size: int, seed: int) -> tuple[list[Tensor], list[Tensor], Tensor]:
    dim, simulators = RESPONSES[name]
    X = uniform(size, dim, seed + 1)
    inputs = [X, X[:NUM_COSTLY]]
    return inputs, [run(x) for run, x in zip(simulators, inputs)], uniform(NUM_TEST, dim, 0)


@torch.no_grad()
def approximations(name: str, seed: int) -> list[float]:
    """Each one's RMSE at the cheap level over the exact one's, with the same hyperparameters."""
    (X, _), (y, _), X_test = runs(name, COMPARED_AT, seed)
    model = RecursiveNonAdditiveModel([X], [y]).fit()
    gp, scale = model.levels[0], model.levels[0].covar_module.transforms.outputs
    kernel, mean = gp.covar_module, gp.mean_module.height
    residual, nugget = scale(y) - mean, gp.noise.nugget * kernel.outputscale

    def solve(matrix: Tensor, values: Tensor) -> Tensor:
        return torch.linalg.solve(matrix + nugget * torch.eye(matrix.shape[-1]).to(matrix), values)

    gram, cross = kernel.forward(X, X), kernel.forward(X_test, X)
    points, queries = (kernel.coordinates().of_inputs(x).numpy() for x in (X, X_test))
    near = torch.from_numpy(KDTree(points).query(queries, NEIGHBOURS)[1])
    local = solve(gram[near[..., None], near[:, None]], residual[near])
    # The mean of GPyTorch's InducingPointKernel as the noise goes to 0, without its noise floor.
    weights = torch.linalg.lstsq(gram[:, :INDUCING], residual[:, None], driver="gels").solution
    means = [
        cross @ solve(gram, residual),
        (cross.gather(1, near) * local).sum(1),
        cross[:, :INDUCING] @ weights[:, 0],
    ]
    predictions = [*(scale.inverse(mean + m) for m in means), model.predict(X_test).mean]
    exact, *others = (float(rmse(RESPONSES[name][1][0](X_test), p)) for p in predictions)
    return [error / exact for error in others]


def scaling(name: str, size: int, seed: int) -> list[float]:
    X, Y, X_test = runs(name, size, seed)
    dim, (cheap, _) = RESPONSES[name]
    model, fitting = timed(lambda: RecursiveNonAdditiveModel(X, Y).fit())
    (mean, _, lower, upper), predicting = timed(model.predict, X_test, level=0)
    _, suggesting = timed(suggest, model, [[0] * dim, [1] * dim], [1, 30])
    truth = cheap(X_test)
    covered = float(((lower <= truth) & (truth <= upper)).double().mean())
    return [fitting + predicting, suggesting, peak_memory(), float(rmse(truth, mean)), covered]


def over_exact_fit(name: str, size: int, seed: int) -> list[float]:
    """The default's RMSE over that of `approximate=False`, and the coverage of each."""
    (X, _), (y, _), X_test = runs(name, size, seed)
    truth = RESPONSES[name][1][0](X_test)
    ours, exact = (
        score(truth, emulate([X], [y], X_test, approximate=choice)) for choice in (None, False)
    )
    return [ours.rmse / exact.rmse, ours.coverage, exact.coverage]


def beside_dgpsi(name: str, size: int) -> list[float]:
    """On the cheap level: seconds to fit and predict, RMSE and coverage, ours and then theirs."""
    (X, _), (y, _), X_test = runs(name, size, seed=0)
    figures = []
    for method in (emulate, partial(dgpsi_vecchia, kernel=PEER_KERNELS[name])):
        method([X[:100].numpy()], [y[:100].numpy()], X_test.numpy())  # dgpsi compiles its code.
        prediction, seconds = timed(method, [X.numpy()], [y.numpy()], X_test.numpy())
        scores = score(RESPONSES[name][1][0](X_test), prediction)
        figures.append([seconds, scores.rmse, scores.coverage])
    return [figure for pair in zip(*figures) for figure in pair]


def main(settings: Settings) -> None:
    def medians(measure: Callable[..., list[float]], *args: Any) -> list[float]:
        seeds = range(settings.repetitions or NUM_DESIGNS)
        return np.median([measure(*args, seed) for seed in seeds], axis=0).tolist()

    header = ["Response", f"{NEIGHBOURS} neighbours", f"{INDUCING} inducing points", "Blocks"]
    rows = ([name, *medians(approximations, name)] for name in RESPONSES)
    print_table(header, rows, f"RMSE over exact prediction's, with {COMPARED_AT:,} runs:")

    def table(header: list[str], sizes: Sequence[int], measure: Callable[..., Any]) -> None:
        rows = [[name, f"{n:,}", *measure(name, n)] for name in RESPONSES for n in sizes]
        print_table(["Response", "Runs", *header], rows)

    header = ["Seconds to fit and predict", "To suggest", "Peak GiB", "RMSE", "Coverage"]
    table(header, SIZES, partial(medians, partial(in_new_process, scaling)))
    header = [f"{m}{who}" for m in ("Seconds", "RMSE", "Coverage") for who in ("", ", dgpsi")]
    table(header, SIZES, beside_dgpsi)
    header = ["RMSE over an exact fit's", "Coverage", "Exact fit's coverage"]
    table(header, [PAST_THE_SWITCH], partial(medians, over_exact_fit))
    table(header, [COMPARED_AT], partial(over_exact_fit, seed=0))  # Each takes minutes.
