"""The waits that users feel, beside those of the last release, which git must hold."""

from __future__ import annotations

import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from botorch.models import SingleTaskGP

from benchmarks.harness.measuring import in_new_process, quiet
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.problems import curves
from benchmarks.studies.cost import predictions
from benchmarks.studies.cost.scaling import ladder_runs
from rnamf_torch import RecursiveNonAdditiveModel, nested_design, suggest
from rnamf_torch.test_functions import currin

RELEASE = "495e607"
FEW_LEVELS, MANY_LEVELS = 6, 20


def seconds(function: Callable[..., Any], *args: Any) -> float:
    start = time.process_time()
    function(*args)
    return time.process_time() - start


def export() -> dict[str, float]:
    X = nested_design([30, 10], currin.bounds)
    Y = [torch.stack([y, y.log() + x[:, 0], y * x[:, 1]], 1) for x, y in zip(X, currin.evaluate(X))]
    model = RecursiveNonAdditiveModel(X, Y).fit()

    def save(path: Path) -> None:
        module, rows = model.to_module(), ({0: torch.export.Dim("rows")},)
        if hasattr(module, "save_onnx"):
            module.save_onnx(path)
        else:
            torch.onnx.export(module, (X[1],), path, dynamic_shapes=rows, verbose=False)

    with tempfile.TemporaryDirectory() as folder:
        return {"Seconds to ONNX, 3 outputs at 2 levels": seconds(save, Path(folder) / "a.onnx")}


def summaries() -> dict[str, float]:
    figures = {}
    for name, solvers in (("Burgers", curves.BURGERS), ("pendulum", curves.PENDULUM)):
        model = RecursiveNonAdditiveModel(*curves.solved(solvers, 0)[:2])
        fitting = seconds(model.fit)
        figures[f"`summary()` over the fit, {name}"] = seconds(model.summary) / fitting
    return figures


def many_levels() -> dict[str, float]:
    def measure(count: int) -> tuple[float, float]:
        model, costs = RecursiveNonAdditiveModel(*ladder_runs(count)), [*range(1, count + 1)]
        return seconds(model.fit), seconds(suggest, model, [[0] * 3, [1] * 3], costs)

    _, few, many = map(measure, (2, FEW_LEVELS, MANY_LEVELS))  # The first warms up.
    figures = {}
    for name, short, long in zip(("Fit", "`suggest`"), few, many):
        figures[f"{name}, seconds at {MANY_LEVELS} levels"] = long
        figures[f"{name}, {MANY_LEVELS} levels over {FEW_LEVELS}"] = long / short
    return figures


def noisy_improvement() -> dict[str, float]:
    figures = {}
    for name, problem in predictions.PROBLEMS.items():
        X = nested_design(predictions.SIZES, problem.bounds)
        Y = problem.evaluate(X)
        models = RecursiveNonAdditiveModel(X, Y).fit(), SingleTaskGP(X[0], Y[0][:, None])
        _, figures[f"qLogNEI over `SingleTaskGP`, {name}"] = next(predictions.criteria(*models))
    return figures


def measure_all() -> dict[str, float]:
    torch.manual_seed(0)
    with quiet():
        return noisy_improvement() | summaries() | many_levels() | export()


def main(settings: Settings) -> None:
    command = ["git", "archive", RELEASE, "rnamf_torch"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[3], check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        with mock.patch.object(sys, "path", [folder, *sys.path]):  # A new process inherits it.
            released = in_new_process(measure_all)
    rows = [[name, released[name], now] for name, now in in_new_process(measure_all).items()]
    print_table(["Work", "Last release", "Now"], rows, "In CPU time:")
