"""The scoreboard's figure: what two campaigns paid for the same result."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# The errors whose cost counts. They are fixed in advance, so that no campaign's luck sets them.
RESULTS = {
    "optimum": (0.2, 0.05, 0.01),  # Regret, in standard deviations of the output.
    "front": (0.4, 0.2, 0.1, 0.05),  # The share of the true hypervolume that is missing.
    "limit": (0.5, 0.25, 0.1, 0.05),  # Probability on the wrong side, over that of passing.
    "none": (0.4, 0.2, 0.1, 0.05),  # RMSE, in standard deviations of the output.
}
UNREACHED = 1.25  # A result that a campaign does not reach counts as costing this many budgets.


class Curve(NamedTuple):
    """A campaign's error against its cost."""

    costs: list[float]
    errors: list[float]
    budget: float
    goal: str

    @property
    def is_solved(self) -> bool:
        """Whether it has reached every result that counts."""
        return bool(self.errors) and self.errors[-1] <= min(RESULTS[self.goal])

    def shortened(self) -> Curve:
        """A search's, with only the runs that improved it, and few digits. It is for storing."""
        rows = [i for i, error in enumerate(self.errors) if not i or error < self.errors[i - 1]]
        costs, errors = ([float(f"{own[i]:.4g}") for i in rows] for own in self[:2])
        return self._replace(costs=costs, errors=errors)

    def cost_of(self, error: float) -> float:
        """From when on its error stayed this low."""
        if not self.errors or self.errors[-1] > error:
            return UNREACHED * self.budget
        return self.costs[max((i + 1 for i, e in enumerate(self.errors) if e > error), default=0)]


def log_cost_ratio(ours: Curve, other: Curve) -> float:
    """The mean over the results that either campaign reaches, or NaN if there are none."""
    pairs = [(ours.cost_of(error), other.cost_of(error)) for error in RESULTS[ours.goal]]
    logs = [math.log(a / b) for a, b in pairs if min(a, b) < UNREACHED * ours.budget]
    return float(np.mean(logs)) if logs else math.nan


def with_error(logs: Iterable[float]) -> str:
    """The geometric mean of paired ratios and its standard error, from their logarithms."""
    known = np.array([value for value in logs if not math.isnan(value)])
    if len(known) < 2:
        return f"{math.exp(known[0]):.2f}" if len(known) else ""
    mean = math.exp(known.mean())
    return f"{mean:.2f} ± {mean * known.std(ddof=1) / math.sqrt(len(known)):.2f}"
