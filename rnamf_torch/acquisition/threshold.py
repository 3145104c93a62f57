"""The goal of knowing where an output crosses a limit, and its criterion (see docs/goals.md)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import (
    Goal,
    Inputs,
    Output,
    Standing,
    limit_on_scale,
    read_limit,
    remote_draw,
    weighted_draws,
)
from rnamf_torch.analysis import TOLERANCE, Probability, Question, estimate_probability
from rnamf_torch.data import read_distribution
from rnamf_torch.emulators import Drop, Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_MISSED_SHARE = 0.1  # Of the probability. Checks look for a way to fail that adds this much.
_FULL, _QUICK = (128, 2**14), (32, 2**11)  # The paths and samples of a standing.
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
    targets = ("target_precision",)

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
        mean, _, lower, upper = self.probability(model, inputs, quick=quick).estimate
        return Standing(float(mean), float(lower), float(upper))

    def probability(
        self,
        model: RecursiveNonAdditiveModel,
        inputs: Inputs,
        *,
        quick: bool = False,
        tolerance: float = TOLERANCE,
    ) -> Probability:
        """`analysis.probability`, with a sampling error within this share of it unless `quick`."""
        (column,), labels = self.columns_of(model), model.output_labels[-1]
        output = labels[column] if labels else column  # A position may be another output's label.
        paths, samples = _QUICK if quick else _FULL
        question = Question(model, inputs, output, 0.95, paths, samples, seed=0)
        return estimate_probability(
            question, self.limit, self.side, math.inf if quick else tolerance
        )

    @torch.no_grad()
    def blind_spot(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, seen: Tensor, seed: int
    ) -> Tensor:
        """On the commoner side of the limit, as far out as another way to fail would matter."""
        X, mass = weighted_draws(model, inputs, seed)
        (column,), top = self.columns_of(model), model.num_levels - 1
        is_above = model.emulator.posterior(X, top, False).mean[:, column] > self.limit
        is_common = is_above if mass[is_above].sum() > mass[~is_above].sum() else ~is_above
        beyond = _MISSED_SHARE * float(mass[~is_common].sum())
        return remote_draw(X[is_common], mass[is_common], seen, beyond)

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
        (column,) = goal.columns_of(model)
        weights = [float(j == column) for j in range(model.num_outputs)]
        super().__init__(
            model, costs, level, log=log, X_pending=X_pending, output_weights=weights, nested=False
        )
        self.goal, self._column = goal, column
        self.inputs = read_distribution(mc_points, "mc_points", model.schema)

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
        X, mass = weighted_draws(model, self.inputs, seed=sum(map(len, model.train_X)))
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
