"""Problems with several objectives: BoTorch's, and others drawn from a seed.

Each gets a cheap level of one of the scoreboard's kinds, output by output.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.test_functions import multi_objective as textbook
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy import stats
from torch import Tensor

from benchmarks.problems.fresh_goals import on_a_hill, with_cheap_level
from benchmarks.problems.generated import RESPONSES, Rng, standardized
from benchmarks.problems.goals import Task
from benchmarks.problems.rough.problem import Simulator

BUDGET = 40.0
KINDS = ("nearly exact", "good", "poor", "useless")
TEXTBOOK: dict[str, Callable[[], textbook.MultiObjectiveTestProblem]] = {
    "Branin-Currin": textbook.BraninCurrin,
    "Branin-Currin, limited": textbook.ConstrainedBraninCurrin,
    "ZDT1": partial(textbook.ZDT1, dim=4),
    "ZDT2": partial(textbook.ZDT2, dim=3),
    "DTLZ2": partial(textbook.DTLZ2, dim=4),
    "Binh-Korn": textbook.BNH,
    "Vehicle safety": textbook.VehicleSafety,
    "Disc brake": textbook.DiscBrake,
}
NAMES = [*TEXTBOOK, *["generated"] * 4]
_MOST_ON_FRONT = 400


class FrontTask(NamedTuple):
    """A task whose first `objectives` outputs are maximised, and whose others must be from 0 up."""

    task: Task
    objectives: int
    reference: Tensor
    volume: float  # Of the true front.

    def missing_share(self, Y: Tensor) -> float:
        """The share of the true hypervolume that these `n x p` outputs do not reach."""
        Y = Y[(Y[:, self.objectives :] >= 0).all(1), : self.objectives]
        return 1 - _volume(Y, self.reference) / self.volume


def name_of(seed: int) -> str:
    return NAMES[seed // len(KINDS) % len(NAMES)]


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def generate(seed: int) -> FrontTask:
    """The reference is a tenth of the true front's range beyond its nadir. No method is told it."""
    rng, name = np.random.default_rng([seed, 29]), name_of(seed)
    dim, count, outputs = _from_botorch(name) if name in TEXTBOOK else _drawn(rng)
    U, Y = _true_front(rng, dim, count, outputs)
    nadir, ideal = Y.aminmax(dim=0)
    reference = nadir - 0.1 * (ideal - nadir)
    simulators = with_cheap_level(rng, kind_of(seed), outputs, U[len(U) // 2])
    task = Task(dim, simulators, 0.0, budget=BUDGET)
    return FrontTask(task, count, reference, _volume(Y, reference))


def _from_botorch(name: str) -> tuple[int, int, list[Simulator]]:
    problem = TEXTBOOK[name]()

    def outputs(U: np.ndarray) -> np.ndarray:
        X = torch.lerp(*problem.bounds, torch.from_numpy(U).clamp(0, 1)).clamp(*problem.bounds)
        limited = [problem.evaluate_slack_true(X)] if hasattr(problem, "num_constraints") else []
        return torch.cat([-problem.evaluate_true(X), *limited], dim=1).numpy()

    size = outputs(np.full((1, problem.dim), 0.5)).shape[1]
    columns = [lambda U, j=j: outputs(U)[:, j] for j in range(size)]
    return problem.dim, problem.num_objectives, columns


def _drawn(rng: Rng) -> tuple[int, int, list[Simulator]]:
    """Two or three responses on hills that lie apart, and perhaps a limit that a third fail."""
    dim, count = int(rng.choice([2, 2, 3, 4, 5, 6])), int(rng.choice([2, 2, 3]))
    responses = [standardized(rng.choice([*RESPONSES.values()])(rng, dim), dim) for _ in range(4)]
    centers = 0.1 + 0.8 * stats.qmc.LatinHypercube(dim, rng=rng).random(count)
    hills = [standardized(partial(on_a_hill, *pair), dim) for pair in zip(responses, centers)]
    return dim, count, hills + [lambda U: responses[-1](U) + 0.5] * int(rng.random() < 0.4)


def _true_front(
    rng: Rng, dim: int, count: int, outputs: Sequence[Simulator]
) -> tuple[np.ndarray, Tensor]:
    """A dense sample, whose front is then mutated by ever smaller steps."""
    U = stats.qmc.Sobol(dim, rng=rng).random(2**12)
    for step in np.geomspace(0.3, 0.003, 12):
        Y = torch.from_numpy(np.column_stack([output(U) for output in outputs]))
        rows = (Y[:, count:] >= 0).all(1).nonzero()[:, 0]
        rows = rows[is_non_dominated(Y[rows, :count])]
        ends = rows[Y[rows, :count].argmax(0)]
        rows = torch.cat([ends, rows[rng.permutation(len(rows))[:_MOST_ON_FRONT]]]).numpy()
        front, parents = U[rows], U[rng.choice(rows, 2000)]
        U = np.vstack([front, (parents + step * rng.normal(size=parents.shape)).clip(0, 1)])
    return front, Y[rows, :count]


def _volume(Y: Tensor, reference: Tensor) -> float:
    return float(DominatedPartitioning(reference, Y).compute_hypervolume()) if len(Y) else 0.0
