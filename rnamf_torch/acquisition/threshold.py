"""The goal `Threshold`, and its misclassification criterion (see docs/goals.md)."""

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
    remote_draw,
    weighted_draws,
)
from rnamf_torch.analysis import TOLERANCE, Probability, Question, estimate_probability
from rnamf_torch.data import read_distribution, read_limit
from rnamf_torch.emulators import ReductionFunction, Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_MISSED_SHARE = 0.1  # Checks look for a failure region that adds this share to the probability.
_FULL, _QUICK = (128, 2**14), (32, 2**11)  # The numbers of paths and samples for `standing`.
_POINTS = 128  # How many of the draws the variance reduction is averaged over.
_FOCUS = 0.4  # Each sd is multiplied by this, which keeps runs near the limit.
_MIN_UNCERTAIN_DRAWS = 16  # The limit is blurred until this many draws are within reach of it.


class Threshold(Goal):
    """Learn where an output crosses a limit, weighted by the inputs, by `Misclassification`.

    Args:
        limit: The value to cross, in the output's units.
        output: The output's name or position, if there are several.
        side: Report the probability of `"above"` or of `"below"`. The runs are the same for both.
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
        """Run `analysis.probability`, to this relative sampling error unless `quick`."""
        (column,), labels = self.columns_of(model), model.output_labels[-1]
        output = labels[column] if labels else column  # A position may be another output's label.
        paths, samples = _QUICK if quick else _FULL
        question = Question(model, inputs, output, 0.95, paths, samples, seed=0)
        tolerance = math.inf if quick else tolerance
        return estimate_probability(question, self.limit, self.side, tolerance)

    @torch.no_grad()
    def blind_spot(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, seen: Tensor, seed: int
    ) -> Tensor:
        """Return an input far from those `seen`, where a failure that was missed would matter."""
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
    """The drop in variance where the side of a limit is unsure, per cost: (3) of docs/goals.md.

    A top-level run costs only its own price. `mc_points` says how the inputs vary.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        goal: Threshold,
        mc_points: Any,
    ) -> None:
        if mc_points is None:
            raise ValueError("Pass mc_points: the inputs' bounds, distributions or draws.")
        (column,) = goal.columns_of(model)
        weights = [float(j == column) for j in range(model.num_outputs)]
        super().__init__(model, costs, level, output_weights=weights, nested=False)
        self.goal, self._column = goal, column
        self.inputs = read_distribution(mc_points, "mc_points", model.schema)

    @property
    def starts(self) -> Tensor:
        return self.kept(self._reference)[0]

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return self.kept(self._reference)[1](X, self.levels_run(known, self.level))

    @torch.no_grad()
    def _reference(self) -> tuple[Tensor, ReductionFunction]:
        """Resample inputs by their risk of misclassification; return them and their reduction."""
        model, known = self.believed, self.uncertainty()
        # Fresh draws at each step, so that the limit is not learned at only a few points.
        X, mass = weighted_draws(model, self.inputs, seed=sum(map(len, model.train_X)))
        posterior = model.emulator.posterior(X, model.num_levels - 1, False)
        limit = limit_on_scale(self.goal.limit, model, self._column)
        gap = posterior.latent_mean[:, self._column] - limit
        sd = _FOCUS * posterior.latent_variance[:, self._column].clamp_min(TINY).sqrt()
        # Blur the limit equally for all draws. Scaling each draw's sd would inflate far tails.
        width = sd.hypot(gap.abs().kthvalue(min(_MIN_UNCERTAIN_DRAWS, len(X))).values)
        total_risk = (mass * sd / width * ndtr(gap / width) * ndtr(-gap / width)).cumsum(0)
        steps = (torch.arange(_POINTS).to(total_risk) + 0.5) / _POINTS * total_risk[-1]
        rows, counts = torch.searchsorted(total_risk, steps).unique(return_counts=True)
        variances = known.shares(X[rows], True).sum(-1).clamp_min(TINY)
        return X[rows], known.reduction(X[rows], total_risk[-1] * counts / _POINTS / variances)
