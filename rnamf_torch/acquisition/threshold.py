"""The goal `Threshold`, and its misclassification criterion (see docs/goals.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from rnamf_torch.acquisition.base import LEAST_GAIN, Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import (
    DetailedStanding,
    Goal,
    Inputs,
    Output,
    Standing,
    misjudged_points,
    remote_draw,
    weighted_draws,
)
from rnamf_torch.acquisition.quantities import Forecaster, Quantities
from rnamf_torch.analysis import (
    TOLERANCE,
    Probability,
    Question,
    estimate_probability,
    range_before,
    read_outside,
)
from rnamf_torch.data import (
    InputDistribution,
    Range,
    read_distribution,
    read_limit,
    with_correlation,
)
from rnamf_torch.emulators import ReductionFunction, Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_MISSED_SHARE = 0.1  # Checks look for a failure region that adds this share to the probability.
_FULL, _QUICK = (128, 2**14), (32, 2**11)  # The numbers of paths and samples for `standing`.
_POINTS = 128  # How many of the draws the variance reduction is averaged over.
_FOCUS = 0.4  # Each sd is multiplied by this, which keeps runs near the limit.
_MIN_UNCERTAIN_DRAWS = 16  # The limit is blurred until this many draws are within reach of it.


class FailureStanding(DetailedStanding):
    """The probability of any failure, and each output's `shares` as in `analysis.probability`."""

    shares: dict[Any, float]


class Threshold(Goal):
    """Learn where an output crosses a limit, weighted by the inputs, by `Misclassification`.

    Args:
        limit: The value to cross, in the output's units.
        output: The output's name or position, if there are several.
        side: Report the probability of `"above"` or of `"below"`. The runs are the same for both.
        outside: In place of those three, the safe `(lower, upper)` of each of several outputs. The
            probability is then that any leaves its range.
        correlation: Joins the distributions in `mc_points`, as for `analysis.probability`.
    """

    label = "probability"
    targets = ("target_precision",)

    def __init__(
        self,
        limit: float | None = None,
        output: Output = None,
        *,
        side: str = "above",
        outside: Mapping[Any, Any] | None = None,
        correlation: Any = None,
    ) -> None:
        if (limit is None) == (outside is None) or (outside is not None and side != "above"):
            raise ValueError("Give a limit, with its output and side, or else ranges, as outside=.")
        if side not in ("above", "below"):
            raise ValueError(f"side must be 'above' or 'below', not {side!r}.")
        self.limit = None if limit is None else read_limit(limit, "limit")
        if self.limit is None:
            self.ranges = read_outside(outside, output)
        elif math.isinf(self.limit):
            raise ValueError(f"limit must be finite, not {limit!r}.")
        else:
            self.ranges = {output: range_before(self.limit, side)}
        self.output, self.side, self.correlation = output, side, correlation
        self.outputs = list(self.ranges)

    def joined(self, model: RecursiveNonAdditiveModel, inputs: Any) -> InputDistribution:
        """Read how the inputs vary, with this goal's `correlation`."""
        marginals = read_distribution(inputs, "mc_points", model.schema)
        return with_correlation(marginals, self.correlation, model.schema)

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
        return self.standing_from(self.probability(model, inputs, quick=quick))

    def standing_from(self, probability: Probability) -> Standing:
        if self.limit is not None:
            return super().standing_from(probability)
        standing = FailureStanding(*super().standing_from(probability))
        standing.shares = dict(zip(self.ranges, probability.shares))
        return standing

    def probability(
        self,
        model: RecursiveNonAdditiveModel,
        inputs: Inputs,
        *,
        quick: bool = False,
        tolerance: float = TOLERANCE,
    ) -> Probability:
        """Run `analysis.probability`, to this relative sampling error unless `quick`."""
        labels = model.output_labels[-1]  # A position may be another output's label.
        outputs = [labels[column] if labels else column for column in self.columns_of(model)]
        paths, samples = _QUICK if quick else _FULL
        question = Question(model, inputs, outputs, 0.95, paths, samples, 0, self.correlation)
        tolerance = math.inf if quick else tolerance
        return estimate_probability(question, list(self.ranges.values()), tolerance)

    @torch.no_grad()
    def blind_spot(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, seen: Tensor, seed: int
    ) -> Tensor:
        """Return an input far from those `seen`, where a failure that was missed would matter."""
        X, mass = weighted_draws(model, self.joined(model, inputs), seed)
        mean = model.emulator.posterior(X, model.num_levels - 1, False).typical
        values, (lower, upper) = mean[:, self.columns_of(model)], X.new([*self.ranges.values()]).T
        fails = ((values < lower) | (upper < values)).any(1)
        is_common = fails if mass[fails].sum() > mass[~fails].sum() else ~fails
        beyond = _MISSED_SHARE * float(mass[~is_common].sum())
        return remote_draw(X[is_common], mass[is_common], seen, beyond)

    def __repr__(self) -> str:
        if self.limit is None:
            return f"Threshold(outside={self.ranges})"
        output = "" if self.output is None else f", {self.output!r}"
        return f"Threshold({self.limit:g}{output}, side={self.side!r})"


class Misclassification(Criterion):
    """The drop in variance where the side of any limit is unsure, per cost: (3) of docs/goals.md.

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
        self._columns = goal.columns_of(model)
        weights = [float(j in self._columns) for j in range(model.num_outputs)]
        super().__init__(model, costs, level, output_weights=weights, nested=False)
        self.goal, self.inputs = goal, goal.joined(model, mc_points)

    @property
    def starts(self) -> Tensor:
        return torch.cat([points for points, _ in self.kept(self._references)])

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        levels = self.levels_run(known, self.level)
        drops = [reduction(X, levels) for _, reduction in self.kept(self._references)]
        return sum(drops, LEAST_GAIN * self.novelty(X, self.model.widths))

    @torch.no_grad()
    def _references(self) -> list[tuple[Tensor, ReductionFunction]]:
        """For each output in doubt, resample the inputs by their risk of misclassification."""
        model = self.believed
        forecaster = Forecaster(model, Quantities(self._columns, model.schema.outputs[-1]))
        # Fresh draws at each step, so that the limit is not learned at only a few points.
        X, mass = weighted_draws(model, self.inputs, seed=sum(map(len, model.train_X)))
        risks = mass[:, None] * _risks(forecaster, X, list(self.goal.ranges.values()))
        shares = (risks.sum(0) / risks.sum()).nan_to_num(1).tolist()
        return [
            misjudged_points(X, risk, uncertainty, math.ceil(share * _POINTS))
            for risk, uncertainty, share in zip(risks.T, forecaster.uncertainties, shares)
            if share * _POINTS >= 0.5
        ]


def _risks(forecaster: Forecaster, X: Tensor, ranges: list[Range]) -> Tensor:
    """Return the p (1 - p) of (3) at `n x d` draws, for each output if no other fails, `n x k`."""
    mean, sd = forecaster.latent_moments(X)
    ends = [(j, *end) for j, limits in enumerate(ranges) for end in limits.ends]
    outputs, sides = [j for j, _, _ in ends], X.new_tensor([side for *_, side in ends])
    limits = X.new_tensor([forecaster.on_scale(end, j) for j, end, _ in ends])
    # The outputs' spreads over the draws put their distances from the limits on one scale.
    units = (mean.var(0) + sd.square().mean(0)).sqrt()[outputs].clamp_min(1e-100)
    excess, sd = sides * (mean[:, outputs] - limits) / units, _FOCUS * sd[:, outputs] / units
    # Blur the limits equally for all draws. Scaling each draw's sd would inflate far tails.
    blur = excess.amax(1).abs().kthvalue(min(_MIN_UNCERTAIN_DRAWS, len(X))).values
    width = sd.hypot(blur).clamp_min(TINY)
    all_hold = log_ndtr(-excess / width).sum(1, keepdim=True).exp()
    by_end = sd / width * ndtr(excess / width) * all_hold
    return by_end @ torch.nn.functional.one_hot(torch.tensor(outputs)).to(X)
