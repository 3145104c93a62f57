"""The goal of knowing where an output crosses a limit, and its criterion (see docs/goals.md)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import Goal, Inputs, Output, Standing, limit_on_scale, read_limit
from rnamf_torch.analysis import probability
from rnamf_torch.data import InputDistribution, read_distribution, unit_points
from rnamf_torch.emulators import Drop, Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_DRAWS, _MOST_ROWS = 2**11, 2**14
_QUICK = {"paths": 32, "samples": 2**11}
_POINTS = 128  # Of the draws, picked by how much is at stake there.
_FOCUS = 0.4  # The share of each standard deviation that counts, which keeps runs near the limit.
_FEWEST_IN_DOUBT = 16  # The limit is blurred to take in so many draws.


class Threshold(Goal):
    """Where an output crosses a limit, weighted by how the inputs vary.

    Args:
        limit: In the output's units.
        output: Which of several, by name or position.
        side: Whose probability is shown, `"above"` or `"below"`. The runs are the same for both.
    """

    label = "probability"

    def __init__(self, limit: float, output: Output = None, *, side: str = "above") -> None:
        self.limit, self.output, self.side = read_limit(limit, "limit"), output, side
        self.outputs = [output]
        if math.isinf(self.limit):
            raise ValueError(f"limit must be finite, not {limit!r}.")
        if side not in ("above", "below"):
            raise ValueError(f"side must be 'above' or 'below', not {side!r}.")

    def criterion(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        *,
        mc_points: Any = None,
        box: Tensor | None = None,
        runs_left: float = math.inf,
    ) -> Criterion:
        return Misclassification(model, costs, level, self, mc_points)

    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        (column,) = self.columns(model.output_names, model.num_outputs)
        options: dict[str, Any] = {self.side: self.limit, **(_QUICK if quick else {})}
        found = probability(model, inputs, output=column, **options)
        return Standing(float(found.mean), float(found.lower), float(found.upper))

    def __repr__(self) -> str:
        output = "" if self.output is None else f", {self.output!r}"
        return f"Threshold({self.limit:g}{output}, side={self.side!r})"


class Misclassification(Criterion):
    """How much of the doubt about the side of a limit a run resolves, per cost.

    It is (3) of docs/goals.md. A top-level run is priced alone.

    Args:
        goal: The limit.
        mc_points: How the inputs vary, as for `analysis.probability`. The others are as for
            `Criterion`.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        goal: Threshold,
        mc_points: Any,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        if mc_points is None:
            raise ValueError("Pass mc_points: the inputs' bounds, distributions or draws.")
        (column,) = goal.columns(model.output_names, model.num_outputs)
        weights = [float(j == column) for j in range(model.num_outputs)]
        super().__init__(
            model, costs, level, log=log, X_pending=X_pending, output_weights=weights, nested=False
        )
        self.goal, self._column = goal, column
        names, categories = model.input_names, model.categories
        self.inputs = read_distribution(mc_points, "mc_points", names, model.dim, categories)

    @property
    def starts(self) -> Tensor:
        return self.kept(self._in_doubt)[0]

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return self.kept(self._in_doubt)[1](X, self.levels_run(known, self.level))

    @torch.no_grad()
    def _in_doubt(self) -> tuple[Tensor, Drop]:
        """Draws of the inputs, each as likely as it is misjudged, and the drop over them."""
        model, known = self.believed, self.uncertainty()
        # Fresh draws at each step, so that the limit is not learned at a few points alone.
        X, mass = _widened(self.inputs, seed=sum(map(len, model.train_X)))
        X, mass = X.to(model.device), mass.to(model.device)
        posterior = model.emulator.posterior(X, model.num_levels - 1, False)
        gap = posterior.center[:, self._column] - limit_on_scale(
            self.goal.limit, model, self._column
        )
        sd = _FOCUS * posterior.spread[:, self._column].clamp_min(TINY).sqrt()
        # The limit is blurred alike for all draws. Scaling each one's own sd would raise far tails.
        width = sd.hypot(gap.abs().kthvalue(min(_FEWEST_IN_DOUBT, len(X))).values)
        doubt = (mass * sd / width * ndtr(gap / width) * ndtr(-gap / width)).cumsum(0)
        steps = (torch.arange(_POINTS).to(doubt) + 0.5) / _POINTS * doubt[-1]
        rows, counts = torch.searchsorted(doubt, steps).unique(return_counts=True)
        variances = known.shares(X[rows], True).sum(-1).clamp_min(TINY)
        return X[rows], known.reduction(X[rows], doubt[-1] * counts / _POINTS / variances)


def _widened(inputs: InputDistribution, seed: int) -> tuple[Tensor, Tensor]:
    """`n x d` draws that reach further into the tails, and their `n` importance weights."""
    if inputs.table is not None:
        X = inputs.table if len(inputs.table) <= _MOST_ROWS else inputs.draw(_MOST_ROWS, seed)
        return X, X.new_full((len(X),), 1 / len(X))
    return inputs.widened(unit_points(_DRAWS, inputs.dim, seed))
