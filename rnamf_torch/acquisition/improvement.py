"""The expected improvement per cost that searches and fronts share (see docs/goals.md)."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple, Self

import torch
from botorch.utils.probability.utils import log_ndtr, log_prob_normal_in
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion, is_noisy
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.design import DesignGoal
from rnamf_torch.acquisition.quantities import Forecaster, with_finite_gradient
from rnamf_torch.data import Range, match_rows, varies
from rnamf_torch.emulators import Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_OUTCOMES = 32  # How many outcomes of a cheap run are averaged over in (2).
_MAX_SHIFT = 30.0  # The largest importance sampling shift of those outcomes, in sds.
_STARTS = 3
# Variance is greatest on the faces of a box, but a run there says less about the interior.
_MARGIN = 0.08  # The sd is damped within about this share of each range from a face.
_LAST_RUNS = 16  # With fewer runs left, exploration shrinks, as little remains to follow it up.
_MISS_PROBABILITY = 0.03  # The probability that the model misses a feature of the top level.
_MISS_LENGTHSCALE = 0.2  # That feature's lengthscale, as a share of the region's diagonal.
_MISS_RUNS = 512  # That feature is conditioned on at most this many of the latest runs.
_LEAST_SMOOTH = 0.01  # At least this share of the variance remains without solver noise.
_LEAST_SHARE = 1e-4  # A cheap run that resolves less of the variance is discounted towards 0.
_REPEAT_PENALTY = 1e9  # It is finite because an infinite log score would stop an optimiser.


class Incumbent(NamedTuple):
    """What `Improvement` caches about the runs.

    Attributes:
        answer: The `a x k` values of the runs that are the answer so far, in their units.
        at_runs: The latent means of the `k` quantities at the top and the cheapest level's inputs.
        limits: The ranges of the limited quantities, on their scales.
        miss_cholesky: The factor of a missed feature's correlations between `runs`.
    """

    forecaster: Forecaster
    answer: Tensor
    at_runs: Tensor
    limits: list[Range]
    starts: Tensor
    runs: Tensor
    miss_cholesky: Tensor
    miss_variance: Tensor


class Improvement(Criterion):
    """The constrained expected improvement per expected cost: (1), (2) and (4) of docs/goals.md.

    A top-level run is priced without lower levels. A run of a cheaper level, or off any target
    fidelities, screens its input: the costly run follows only if the outcome is good. `box` and
    `runs_left` are as for `Goal.criterion`. A subclass says what improves the `m` objectives.

    Attributes:
        boldness: The most of the objectives' standard deviation that counts, if runs are exact.
    """

    boldness = 1.0
    _takes_predictions = False

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        goal: DesignGoal,
        box: Tensor | None = None,
        runs_left: float = math.inf,
    ) -> None:
        super().__init__(model, costs, level, nested=False)
        self.goal, self.box, self.runs_left = goal, box, runs_left
        self._quantities, self._top = goal.quantities(model), model.num_levels - 1
        self._num_objectives = len(goal.signs)
        self._is_noisy = [is_noisy(model, level) for level in range(model.num_levels)]
        self._outcomes = draw_sobol_normal_samples(
            len(goal.outputs), _OUTCOMES, model.device, torch.float64, seed=0
        )
        # Shrink only the objectives' sd. Shrinking a constraint's would give infeasible runs.
        self._sd_factors = torch.ones_like(self._outcomes[0])
        if not self._is_noisy[-1]:  # A noisy best run may be luck, so repeats must keep testing it.
            self._sd_factors[: self._num_objectives] = min(
                max(runs_left, 1) / _LAST_RUNS, self.boldness
            )

    def log_objective_gain(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Return the log expected improvement, `...`, for the objectives' `... x m` moments."""
        raise NotImplementedError

    def nearest_gain(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Return the likeliest latent objectives that would improve the answer, `b x m`."""
        raise NotImplementedError

    @property
    def incumbent(self) -> Incumbent:
        """What is known from the runs, the pending ones included."""
        return self.kept(self._incumbent)

    @property
    def starts(self) -> Tensor:
        return self.incumbent.starts

    def log_score(self, X: Tensor, known: Uncertainty) -> Tensor:
        is_top = self.level == self._top
        score = self._log_gain_per_cost(with_finite_gradient(X), known)
        score = score.nan_to_num(-_REPEAT_PENALTY, neginf=-math.inf)  # A formula is undefined.
        if self._is_noisy[self.level] or (is_top and self.X_pending is None):
            return score
        # Repeating an exact run, finished or pending, gains nothing however good its input is.
        runs = self.believed.records[self.level].runs.X
        return score - _REPEAT_PENALTY * match_rows(X, runs, self.model.widths)[1]

    def _log_gain_per_cost(self, runs: Tensor, known: Uncertainty) -> Tensor:
        forecaster, count = self.incumbent.forecaster, self._num_objectives
        X = (fidelities := self.goal.fidelities).project(runs)
        mean, full_sd = forecaster.latent_moments(X)
        damping = self._boundary_factor(X)[:, None] * self._sd_factors
        sd = damping * full_sd
        signal = (1 - forecaster.solver_noise_variance / full_sd**2).clamp_min(_LEAST_SMOOTH)
        if self._is_noisy[-1]:
            noisy_sd = forecaster.latent_moments(X, noise=True)[1]
            signal = signal * (full_sd / noisy_sd).square().clamp(1e-12, 1)

        def screening(sd: Tensor, share: Tensor) -> Tensor:
            # (2) may run the top level whatever the outcome, so discount runs that resolve nothing.
            resolved = share.amax(-1).clamp_min(TINY)
            log_discount = (resolved / (resolved + _LEAST_SHARE)).log()
            log_gain = self._log_improvement(mean, sd, signal[:, :count]) + log_discount
            prices = self.price(runs, known), self.costs.own(X, self._top)
            return log_gain - self._log_screening_price(*prices, mean, sd, share)

        if self.level < self._top:
            share = self._level_share(X, known)
            if fidelities:
                share = share * forecaster.shared_variance(X, runs)
            return screening(sd, share)
        log_gain = self._log_improvement(mean, sd, signal[:, :count])
        missed = self._log_missed_improvement(X, mean, sd, signal[:, :count], damping)
        score = log_gain.logaddexp(missed) - self.price(X, known).log()
        if (is_at_target := fidelities.are_met(runs)).all():
            return score
        # Coarse runs do the exploring, so their sd is not shrunk.
        share = forecaster.shared_variance(X, runs).clamp_min(1e-12)
        gain = self.kept(self._confirmed_later)._log_improvement(mean, full_sd * share.sqrt())  # noqa: SLF001
        searching = gain - self.price(runs, known).log()
        return score.where(is_at_target, screening(full_sd, share).maximum(searching))

    def _confirmed_later(self) -> Self:
        """Return this criterion with every coarse run's prediction at the target taken as a run.

        A coarse run that beats those needs no run at the target of its own, as only the last does.
        """
        other = copy.copy(self)
        vars(other)["_takes_predictions"] = True
        return other

    def _level_share(self, X: Tensor, known: Uncertainty) -> Tensor:
        """Return the share of each quantity's variance that a run of a cheap level resolves."""
        parts = self.incumbent.forecaster.uncertainties
        shares = torch.stack([part.shares(X, True) for part in parts], dim=1)
        share = shares[..., list(known.needed(self.level))].sum(-1) / shares.sum(-1).clamp_min(TINY)
        return share * self._cheap_signal_share(X)[:, None]

    def _log_improvement(self, mean: Tensor, sd: Tensor, signal: Tensor | float = 1.0) -> Tensor:
        """Return log (1) for `... x k` moments. `signal` is the share that a run would reveal."""
        count = self._num_objectives
        total = self.log_objective_gain(mean[..., :count], sd[..., :count] * signal**0.5)
        for j, limits in enumerate(self.incumbent.limits, count):
            total = total + log_probability_within(limits, mean[..., j], sd[..., j])
        return total

    def _log_screening_price(
        self, cheap_price: Tensor, top_price: Tensor, mean: Tensor, sd: Tensor, share: Tensor
    ) -> Tensor:
        """Return log((1) / (2)), the expected cost if a cheap run resolves this `share`, `b`."""
        count, share = self._num_objectives, share.clamp(1e-12, 1 - 1e-6)
        # Importance sampling: centre the outcomes on the likeliest feasible improvement.
        feasible = mean[:, count:].clamp(*mean.new_tensor(self.incumbent.limits).reshape(-1, 2).T)
        nearest = torch.cat([self.nearest_gain(mean[:, :count], sd[:, :count]), feasible], dim=1)
        shift = (share.sqrt() * (nearest - mean) / sd).clamp(-_MAX_SHIFT, _MAX_SHIFT)[:, None]
        log_weights = -(shift * self._outcomes + shift**2 / 2).sum(-1) - math.log(_OUTCOMES)
        updated_mean = mean[:, None] + (sd * share.sqrt())[:, None] * (self._outcomes + shift)
        gains = self._log_improvement(updated_mean, (sd * (1 - share).sqrt())[:, None])
        gains, order = gains.sort(descending=True)
        log_weights = log_weights.gather(-1, order)
        cumulative_gain = (gains + log_weights).logcumsumexp(-1)
        probability = log_weights.exp().cumsum(-1).clamp_max(1)
        price = cheap_price[:, None] + probability * top_price[:, None]
        return (price.log() - (cumulative_gain - cumulative_gain[:, -1:])).amin(-1)

    def _log_missed_improvement(
        self, X: Tensor, mean: Tensor, sd: Tensor, signal: Tensor, damping: Tensor
    ) -> Tensor:
        """Return the log of the second term of (4): the gain from a feature the model misses."""
        incumbent = self.incumbent
        cross = self._miss_correlation(incumbent.runs, X)
        explained = torch.linalg.solve_triangular(incumbent.miss_cholesky, cross, upper=False)
        unexplained = (1 - 1e-5 - explained.square().sum(0)).clamp_min(0)
        wider = (sd**2 + damping**2 * incumbent.miss_variance * unexplained[:, None]).sqrt()
        signal = 1 - (1 - signal) * (sd / wider)[:, : self._num_objectives] ** 2
        return math.log(_MISS_PROBABILITY) + self._log_improvement(mean, wider, signal)

    def _boundary_factor(self, X: Tensor) -> Tensor:
        """Return the factor on the sd: 1 well inside the box, and a half in its corners, `b`."""
        if self.box is None or not (has_faces := self.box.isfinite().all(0)).any():
            return X.new_ones(len(X))
        low, high = self.box[:, has_faces]
        unit = (X[:, has_faces] - low) / (high - low)
        closeness = (-unit / _MARGIN).exp() + ((unit - 1) / _MARGIN).exp()
        return 1 - closeness.mean(-1).clamp_max(1) / 2

    def _miss_correlation(self, A: Tensor, B: Tensor) -> Tensor:
        lengthscales = _MISS_LENGTHSCALE * math.sqrt(self.model.dim) * self.model.widths
        return (-((A[:, None] - B) / lengthscales).square().sum(-1) / 2).exp()

    def _cheap_signal_share(self, X: Tensor) -> Tensor:
        """Return the share of a cheap run's variance that is not observation noise, `b`."""
        if not self._is_noisy[self.level]:
            return X.new_ones(len(X))
        emulator = self.believed.emulator
        clean, noisy = (emulator.posterior(X, self.level, n).latent_variance for n in (False, True))
        return (clean / noisy.clamp_min(TINY)).clamp(1e-12, 1).mean(-1)

    @torch.no_grad()
    def _incumbent(self) -> Incumbent:
        model, goal, count = self.believed, self.goal, self._num_objectives
        forecaster, (runs, values) = Forecaster(model, self._quantities), goal.confirmed(model)
        limits = forecaster.ranges_on_scale(goal.limits)
        cheap, rows = goal.fidelities.project(model.train_X[0]), goal.leading(values)
        at_runs = forecaster.latent_moments(torch.cat([runs, cheap]))[0]

        # Start from the cheapest level's best inputs too, where predictions rest on a run.
        predicted = forecaster.in_units(at_runs[len(runs) :])
        order = goal.order(predicted.where(goal.allows(cheap)[:, None], math.nan))
        starts = torch.cat([runs[goal.order(values)[: max(len(rows), 1)]], cheap[order[:_STARTS]]])

        variance = (at_runs - at_runs.nanmean(0)).square().nansum(0) / (len(at_runs) - 1)
        for j, ends in enumerate(limits, count):
            # What has been the same in every run, as a test that all have failed, may yet change.
            if ends.ends and not varies(values[:, j]):
                variance[j] += min(abs(end - at_runs[0, j]) for end, _ in ends.ends) ** 2
        runs = runs[goal.fidelities.are_met(runs)][-_MISS_RUNS:]
        gram = self._miss_correlation(runs, runs) + 1e-6 * torch.eye(len(runs)).to(runs)
        cholesky = torch.linalg.cholesky(gram)
        if self._takes_predictions:
            values = torch.cat([values[rows], predicted[goal.allows(cheap)]])
            rows = goal.leading(values)
        return Incumbent(
            forecaster, values[rows], at_runs, limits, starts, runs, cholesky, variance
        )


def log_probability_within(limits: Range, mean: Tensor, sd: Tensor) -> Tensor:
    """Return the log probability that a normal variable lies in a range."""
    if len(ends := limits.ends) == 2:
        return log_prob_normal_in((limits.lower - mean) / sd, (limits.upper - mean) / sd)
    return sum((log_ndtr(side * (end - mean) / sd) for end, side in ends), torch.zeros_like(mean))
