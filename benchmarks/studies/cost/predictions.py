"""Milliseconds for one prediction, also exported, and for BoTorch's criteria with gradients."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from botorch.acquisition import qKnowledgeGradient, qMultiFidelityKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from torch import Tensor

from benchmarks.harness.measuring import quiet
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.problems.points import uniform
from rnamf_torch import RecursiveNonAdditiveModel, nested_design
from rnamf_torch.test_functions import borehole, currin, park

PROBLEMS = {"borehole": borehole, "park": park, "currin": currin}
SIZES = (80, 25)
TURNS, TURN_SECONDS = 7, 0.02
RESTARTS, FANTASIES = 10, 16

Call = Callable[[], Any]


def milliseconds(*calls: Call) -> list[float]:
    """The least CPU time of each. They take turns, so that the machine's load falls on all."""

    def turn(call: Call) -> float:
        count, start = 0, time.process_time()
        while (spent := time.process_time() - start) < TURN_SECONDS:
            call()
            count += 1
        return 1e3 * spent / count

    return list(map(min, zip(*([turn(call) for call in calls] for _ in range(TURNS)))))


def in_onnxruntime(model: RecursiveNonAdditiveModel, x: Tensor) -> Call:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        model.to_module().save_onnx(path := Path(folder) / "model.onnx")
        return partial(onnxruntime.InferenceSession(path, options).run, None, {"X": x.numpy()})


@torch.no_grad()
def one_point(model: RecursiveNonAdditiveModel, gp: SingleTaskGP) -> list[float]:
    import egobox

    X, y, x = model.train_X[0].numpy(), model.train_Y[0].numpy(), uniform(1, model.dim)
    kernel, point = kernels.ConstantKernel() * kernels.RBF([1.0] * model.dim), x.numpy()
    scikit = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
    kriging = egobox.Gpx.builder().fit(X, y)

    def botorch() -> tuple[Tensor, Tensor]:
        posterior = gp.posterior(x)
        return posterior.mean, posterior.variance.sqrt()

    ours, theirs, exported, *peers = milliseconds(
        partial(model.predict, x),
        botorch,
        in_onnxruntime(model, x),
        partial(scikit.predict, point, return_std=True),
        lambda: (kriging.predict(point), kriging.predict_var(point)),
    )
    return [ours, theirs, ours / theirs, exported, peers[0], exported / peers[0], peers[1]]


def at_fidelity(X: Tensor, fidelity: float) -> Tensor:
    return torch.nn.functional.pad(X, (0, 1), value=fidelity)


def criteria(model: RecursiveNonAdditiveModel, gp: SingleTaskGP) -> Iterator[tuple[str, float]]:
    """Our time over the peer's, for a value and its gradient at each restart."""
    (cheap, costly), (low, high), dim = model.train_X, model.fidelities, model.dim
    runs = torch.cat([at_fidelity(cheap[len(costly) :], low), at_fidelity(costly, high)])
    outputs = torch.cat([model.train_Y[0][len(costly) :], model.train_Y[1]])[:, None]
    views = model.fidelity_view(), SingleTaskMultiFidelityGP(runs, outputs, data_fidelities=[dim])
    X = uniform(RESTARTS * (1 + FANTASIES), dim).view(RESTARTS, -1, dim)
    mixed = at_fidelity(X, high)
    mixed[::2, 0, -1] = low

    def ratio(build: Callable[[Any], Any], models: Any, inputs: Tensor) -> float:
        def evaluate(criterion: Any) -> None:
            leaf = inputs.clone().requires_grad_()
            torch.autograd.grad(criterion(leaf).sum(), leaf)

        ours, theirs = milliseconds(*(partial(evaluate, build(each)) for each in models))
        return ours / theirs

    improvement = partial(qLogNoisyExpectedImprovement, X_baseline=costly)
    yield "qLogNEI", ratio(improvement, (model, gp), X[:, :1])
    yield (
        "qLogNEI, unpruned",
        ratio(partial(improvement, prune_baseline=False), (model, gp), X[:, :1]),
    )
    improvement = partial(improvement, X_baseline=at_fidelity(costly, high))
    yield "qLogNEI, view", ratio(improvement, views, at_fidelity(X[:, :1], high))
    yield "KG", ratio(partial(qKnowledgeGradient, num_fantasies=FANTASIES), (model, gp), X)
    project = partial(project_to_target_fidelity, target_fidelities={dim: high}, d=dim + 1)
    gradient = partial(qMultiFidelityKnowledgeGradient, num_fantasies=FANTASIES, project=project)
    yield "KG, view", ratio(gradient, views, mixed)


def main(settings: Settings) -> None:
    models = {}
    with torch.random.fork_rng(), quiet():
        torch.manual_seed(0)
        for name, problem in PROBLEMS.items():
            X = nested_design(SIZES, problem.bounds)
            Y = problem.evaluate(X)
            models[name] = RecursiveNonAdditiveModel(X, Y).fit(), SingleTaskGP(X[0], Y[0][:, None])
        ratios = {name: dict(criteria(*pair)) for name, pair in models.items()}
        rows = [[name, *own.values()] for name, own in ratios.items()]
        print_table(["Problem", *ratios["park"]], rows, "Time over that of BoTorch's own model:")
        rows = [[name, *one_point(*pair)] for name, pair in models.items()]
    header = ["`predict`", "`SingleTaskGP`", "Ratio", "ONNX", "scikit-learn", "Ratio", "egobox"]
    print_table(["Problem", *header], rows, "Milliseconds for the mean and sd at one point:")
