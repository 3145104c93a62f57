"""Simulators whose last inputs only set the accuracy, such as a mesh size."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann
from torch import Tensor

from benchmarks.problems import fresh_goals, meshes
from benchmarks.problems.generated import RESPONSES, standardized
from benchmarks.problems.goals import Function, Task

KINDS = ("mesh size", "whole cells", "remeshing noise", "mesh and time step", "unresolved")
SOLVERS = ("Euler, order 1", "Heun, order 2", "Remeshing noise", "Oscillating binomial tree")
_GREATEST_SAVING = 128


class Tunable(NamedTuple):
    """A task on `d` inputs, whose simulator and cost take `k` fidelities after them.

    Attributes:
        coarsest, target: The `k` cheapest fidelities, and those at which the task is set.
        cost: In runs at the target.
        is_whole: Whether the fidelities are whole numbers.
    """

    task: Task
    simulator: Function
    cost: Function
    coarsest: Sequence[float]
    target: Sequence[float]
    is_whole: bool = False

    @property
    def bounds(self) -> Tensor:
        ends = self.task.bounds.new_tensor([self.coarsest, self.target]).sort(dim=0).values
        return torch.cat([self.task.bounds, ends], dim=1)

    def fixed(self, *levels: Sequence[float]) -> Task:
        """The task with a level at each of these fidelities, and last one at the target."""
        levels, origin = (*levels, self.target), self.task.bounds[:1]
        return self.task._replace(
            simulators=[partial(at_fidelities, self.simulator, level) for level in levels],
            costs=[float(at_fidelities(self.cost, level, origin)) for level in levels],
        )

    def costing(self, price: float) -> list[float]:
        """The fidelities between the coarsest and the target whose cost is nearest to this."""
        line = torch.from_numpy(np.linspace(self.coarsest, self.target, 200))
        line = line.round() if self.is_whole else line
        costs = self.cost(torch.cat([line.new_zeros(len(line), self.task.dim), line], dim=1))
        return line[(costs / price).log().abs().argmin()].tolist()


def at_fidelities(function: Function, fidelities: Sequence[float], X: Tensor) -> Tensor:
    return function(torch.cat([X, X.new_tensor(fidelities).expand(len(X), -1)], dim=1))


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def generate(goal: str, seed: int) -> Tunable:
    """A drawn task, with an error of the first or second order in each mesh size.

    On the coarsest mesh it is a tenth to twice the output's spread, and a run is 16 to 128 times
    cheaper than at the target.
    """
    task = fresh_goals.generate(goal, draw := len(fresh_goals.KINDS) * seed)
    rng, dim, kind = np.random.default_rng([seed, 31]), task.dim, kind_of(seed)
    count, finest = 1 + (kind == "mesh and time step"), 1 / rng.choice([4, 8])
    orders, power = rng.choice([1.0, 2.0], count), rng.choice([2.0, 3.0])
    power = min(power, np.log(_GREATEST_SAVING) / -np.log(finest)) / count
    task = task._replace(budget=task.budget / (1 + fresh_goals.has_large_budget(draw)))
    size, responses = 10 ** rng.uniform(-1, 0.3) / count**0.5, list(RESPONSES.values())
    shapes = [standardized(rng.choice(responses)(rng, dim), dim) for _ in range(count + 1)]
    mixes, phases = rng.normal(0, [0.5, 0.4, 0.7, 0.3], (count, 4)), rng.normal(0, 1e3, dim + count)

    def sizes_of(X: Tensor) -> Tensor:
        return 4 / X[:, dim:] if kind == "whole cells" else X[:, dim:]

    def simulator(X: Tensor) -> Tensor:
        y, U = task.simulators[-1](X[:, :dim]).numpy(), X[:, :dim].numpy()
        error = np.zeros(len(X))
        for h, order, shape, mix in zip(sizes_of(X).numpy().T, orders, shapes, mixes):
            leading, higher = ((h**p - finest**p) / (1 - finest**p) for p in (order, order + 1))
            error += leading * (mix[0] + mix[1] * y + mix[2] * shape(U))
            if kind == "unresolved":  # The coarse meshes agree, and all miss the same thing.
                missed = np.tanh(np.log(h / finest) / 0.7) ** 2
                error += missed * shape(U) * 0.5 / size
                higher = missed
            error += higher * mix[3] * shapes[-1](U)
            error += leading * 0.2 * np.sin(X.numpy() @ phases) * (kind == "remeshing noise")
        return torch.from_numpy(y + size * error)

    def cost(X: Tensor) -> Tensor:
        return (finest / sizes_of(X)).prod(1) ** power

    if kind == "whole cells":
        return Tunable(task, simulator, cost, [4.0], [4 / finest], is_whole=True)
    return Tunable(task, simulator, cost, [1.0] * count, [finest] * count)


def of_solver(name: str) -> Tunable:
    """A real scheme with 4 to 32 cells, at a cost that grows with their square."""
    solve = meshes.SOLVERS[name].solve

    def simulator(X: Tensor) -> Tensor:
        return X.new_tensor([solve(a, b, int(cells)) for a, b, cells in X.tolist()])

    task = Task(2, [], 0.0, budget=14.0)
    return Tunable(task, simulator, lambda X: (X[:, 2] / 32) ** 2, [4.0], [32.0], is_whole=True)


def augmented(name: str) -> Tunable:
    """BoTorch's Branin or Hartmann function, at the costs of Wu and others (2020)."""
    function = {"Branin": AugmentedBranin, "Hartmann": AugmentedHartmann}[name](negate=True)
    dim = function.dim - 1

    def simulator(X: Tensor) -> Tensor:
        return function(torch.lerp(*function.bounds.to(X), X))

    def cost(X: Tensor) -> Tensor:
        return (0.01 + X[:, dim]) / 1.01

    task = Task(dim, [], function.optimal_value, budget=8.0 + 2 * dim)
    return Tunable(task, simulator, cost, [0.0], [1.0])
