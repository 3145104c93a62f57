"""Other packages' searches, each with its own defaults."""

from __future__ import annotations

import contextlib
import tempfile

import numpy as np

from benchmarks.harness.costs_to_reach import Curve
from benchmarks.methods.campaigns import search_curve
from benchmarks.problems.goals import Task


class _Finished(Exception):
    """Ends a peer's own loop."""


class _Runs:
    """A task's simulators, which keep the curve of their runs and end the search in time."""

    def __init__(self, task: Task) -> None:
        self._task, self._spent, self._costs, self._values = task, 0.0, [], []

    @property
    def curve(self) -> Curve:
        return search_curve(self._task, self._costs, self._values)

    def __call__(self, level: int, x: np.ndarray) -> float:
        task = self._task
        self._spent += task.costs[level]
        if self._spent > task.budget + 1e-9 or self.curve.is_solved:
            raise _Finished
        value = float(task.simulators[level](task.bounds.new_tensor(np.reshape(x, (1, -1)))))
        if level == -1:
            self._costs.append(self._spent)
            self._values.append(value)
        return value


def optuna_search(task: Task, seed: int) -> Curve:
    """Optuna's `GPSampler` on costly runs, told that they are exact. Ten at random open it."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study, runs = optuna.create_study(sampler=sampler, direction="maximize"), _Runs(task)
    with contextlib.suppress(_Finished):
        while True:
            trial = study.ask()
            study.tell(
                trial, runs(-1, [trial.suggest_float(f"x{i}", 0, 1) for i in range(task.dim)])
            )
    return runs.curve


def smt_optim_search(task: Task, seed: int) -> Curve:
    """The multi-fidelity search of smt-optim, MFSEGO, on a task of two levels."""
    from smt_optim.frameworks import minimize

    runs = _Runs(task)
    with contextlib.suppress(_Finished), tempfile.TemporaryDirectory() as folder:
        minimize(
            [lambda x, level=level: -runs(level, x) for level in (-2, -1)],
            task.bounds.T.numpy(),
            costs=list(task.costs),
            max_iter=round(task.budget / task.costs[0]),
            driver_kwargs={"seed": seed, "results_dir": f"{folder}/results"},
            verbose=False,
        )
    return runs.curve
