"""What a campaign is asked to do, and the real pools that it may search.

Inputs lie in the unit cube. Costs are in top-level runs, and a cheap run costs a tenth unless the
data say otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.problems.points import uniform

Function = Callable[[Tensor], Tensor]

COSTS = (0.1, 1.0)
SPREAD = stats.truncnorm(-4, 4, loc=0.5, scale=1 / 8)


class Task(NamedTuple):
    """Simulators, cheapest first, and what is asked of the last.

    Attributes:
        target: The greatest value, a pool's third greatest, or the limit.
        pool: The `m x d` inputs that may be run, if not all.
        inputs: Each input's distribution, for a limit.
        budget: A search ends earlier, when it succeeds.
    """

    dim: int
    simulators: Sequence[Function]
    target: float
    costs: Sequence[float] = COSTS
    pool: Tensor | None = None
    inputs: Sequence[object] | None = None
    budget: float = 20.0

    @property
    def bounds(self) -> Tensor:
        return torch.tensor([[0.0] * self.dim, [1.0] * self.dim], dtype=torch.float64)

    def alone(self) -> Task:
        """Without its cheap levels."""
        return self._replace(simulators=self.simulators[-1:], costs=self.costs[-1:])

    def draws(self, count: int, seed: int) -> Tensor:
        unit = uniform(count, self.dim, seed).numpy()
        return torch.from_numpy(np.stack([d.ppf(u) for d, u in zip(self.inputs, unit.T)], axis=-1))


def _pool(X: Tensor, columns: Sequence[Tensor], costs: Sequence[float] = COSTS) -> Task:
    X = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    lookups = [lambda x, y=y: y[torch.cdist(x, X).argmin(-1)] for y in columns]
    return Task(X.shape[1], lookups, float(columns[-1].topk(3).values[-1]), costs, X, budget=40.0)


def pools(folder: Path) -> dict[str, Task]:
    """The real tables whose rows were all run at two levels."""
    tasks = {}
    # Each has its file, number of inputs, two columns, and the cost of a cheap run.
    tables = {
        "cofs": ("cofs.csv", 14, (-1, -2), 16.6 / 230),
        "heavy_ion": ("sheets/heavy_ion.csv", 17, (-4, -1), 0.1),
        "diffusion": ("sheets/diffusion.csv", 2, (-2, -1), 10 / 727),
        "energy": ("sheets/energy.csv", 2, (-2, -1), 17 / 725),
    }
    for name, (file, dim, columns, cost) in tables.items():
        table = torch.from_numpy(np.loadtxt(folder / file, delimiter=",", skiprows=1))
        tasks[name] = _pool(table[:, :dim], [table[:, i] for i in columns], (cost, 1.0))
    return tasks
