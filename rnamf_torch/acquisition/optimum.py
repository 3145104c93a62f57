"""The goals `Maximize` and `Minimize`, and their expected improvement (see docs/goals.md)."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.probability.utils import log_ndtr, log_prob_normal_in
from botorch.utils.sampling import draw_sobol_normal_samples, manual_seed
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion, is_noisy
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import Goal, Inputs, Output, Standing, limit_on_scale, read_limit
from rnamf_torch.acquisition.polytope import SLACK
from rnamf_torch.acquisition.region import Region
from rnamf_torch.data import match_rows
from rnamf_torch.emulators import Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_OUTCOMES = 32  # How many outcomes of a cheap run are averaged over in (2).
_MAX_SHIFT = 30.0  # The largest importance sampling shift of those outcomes, in sds.
_DRAWS = 512
_STARTS = 3
_CONTENDERS = 256  # Joint draws at this many inputs estimate the gain of all further runs.
# Variance is greatest on the faces of a box, but a run there says less about the interior.
_MARGIN = 0.08  # The sd is damped within about this share of each range from a face.
_LAST_RUNS = 16  # With fewer runs left, exploration shrinks, as little remains to follow it up.
_MIN_GAIN = 1e-3  # In sds of the runs. A smaller improvement waits for the last run.
_MISS_PROBABILITY = 0.03  # The probability that the model misses a feature of the top level.
_MISS_LENGTHSCALE = 0.2  # That feature's lengthscale, as a share of the region's diagonal.
_MISS_RUNS = 512  # That feature is conditioned on at most this many of the latest runs.
_LEAST_SMOOTH = 0.01  # At least this share of the variance remains without solver noise.
_LEAST_SHARE = 1e-4  # A cheap run that resolves less of the variance is discounted towards 0.
_REPEAT_PENALTY = 1e9  # It is finite because an infinite log score would stop an optimiser.


class Optimum(Goal):
    """Find the best top-level run that meets limits on other outputs, by `Improvement`.

    Args:
        output: The objective's name or position, if there are several outputs.
        subject_to: For each limited output, its `(lower, upper)`. Either may be None.
    """

    sign: ClassVar[int]
    label = "best"
    answers_with_runs = True
    targets = ("target_gain",)
    _allows: Callable[[Tensor], Tensor] | None = None  # Which of `n x d` inputs may be the answer.

    def __init__(
        self, output: Output = None, *, subject_to: Mapping[Any, Sequence[Any]] | None = None
    ) -> None:
        if subject_to is not None and not isinstance(subject_to, Mapping):
            raise TypeError(f"subject_to must map outputs to (lower, upper), not {subject_to!r}.")
        self.output = output
        self.subject_to = {
            key: _read_interval(key, ends) for key, ends in (subject_to or {}).items()
        }
        self.outputs = [output, *self.subject_to]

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
        goal = self
        if box is not None and self._allows is None:
            goal = self._restricted(partial(_is_in_box, box))
        return Improvement(model, costs, level, goal, box=box, runs_left=runs_left)

    def within(self, region: Region) -> Self:
        return self._restricted(region.contains)

    def allows(self, X: Tensor) -> Tensor:
        """Return which of `n x d` inputs lie in the region that was given to `within`, `n`."""
        return self._allows(X) if self._allows else torch.ones_like(X[:, 0], dtype=torch.bool)

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        if size == 1 and len({0 if o is None else o for o in self.outputs}) > 1:
            raise ValueError(f"{self!r} names several outputs, but the top level has one.")
        return super().columns(names, size)

    def merit(self, values: Tensor) -> Tensor:
        """Map `... x k` values of `outputs` to `...`: higher is better, and -inf is infeasible."""
        lower, upper = values.new_tensor([(-math.inf, math.inf), *self.subject_to.values()]).T
        is_feasible = ((lower <= values) & (values <= upper)).all(-1)
        return (self.sign * values[..., 0]).where(is_feasible, -math.inf)

    @torch.no_grad()
    def confirmed(self, model: RecursiveNonAdditiveModel) -> tuple[Tensor, Tensor]:
        """Return the `n x d` inputs of the top level, and their `n x k` values of `outputs`.

        Noisy runs count by the model's mean. A value is NaN if the run lacks it, if the model
        ignores it, or if its input is not allowed.
        """
        X, top = model.train_X[-1], model.num_levels - 1
        values = model.records[top].runs.y.T.clone()
        if is_noisy(model, top):
            values = model.emulator.posterior(X, top, False).mean.where(~values.isnan(), math.nan)
        values[~self.allows(X)] = math.nan
        for run in model.outliers(top):
            row = model.records[top].rows.index(run.row)
            values[row, slice(None) if run.output is None else run.output] = math.nan
        return X, values[:, self.columns_of(model)]

    def ranked(self, model: RecursiveNonAdditiveModel) -> Tensor:
        X, values = self.confirmed(model)
        return X[self.merit(values).argsort(descending=True, stable=True)]

    def counted(
        self, X: Tensor, Y: Tensor, names: Any, model: RecursiveNonAdditiveModel | None
    ) -> list[tuple[int, float]]:
        """Return the row and value of each allowed, feasible run that beat all before it."""
        values = Y[:, self.columns(names, Y.shape[1])]
        is_counted = self.allows(X) & ~values.isnan().any(1)
        if model is not None:
            # Repeats share the confirmed value at their input. Outliers do not count.
            run_X, confirmed = self.confirmed(model)
            if not (is_complete := ~confirmed.isnan().any(1)).any():
                return []
            nearest, same = match_rows(X, run_X[is_complete], model.widths)
            values, is_counted = confirmed[is_complete][nearest], is_counted & same
            for run in model.outliers(-1):
                if run.output in (None, *self.columns_of(model)):
                    is_counted &= ~((run.x == X).all(1) & Y.eq(run.y).any(1))
        merits = self.merit(values).where(is_counted, -math.inf)
        before = torch.cat([merits.new_tensor([-math.inf]), merits.cummax(0).values[:-1]])
        return [(row, float(values[row, 0])) for row in (merits > before).nonzero()[:, 0].tolist()]

    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        X, values = self.confirmed(model)
        merit, row = self.merit(values).max(0)
        if merit == -math.inf:
            return Standing(math.nan, math.nan, math.nan)
        value = float(values[row, 0])
        if not is_noisy(model, model.num_levels - 1):
            return Standing(value, value, value)
        column = self.columns_of(model)[0]
        lower, upper = (float(end.flatten()[column]) for end in model.predict(X[row, None])[2:])
        return Standing(value, lower, upper)

    @torch.no_grad()
    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        """Forecast the best value at the planned inputs. Good cheap runs count as confirmed."""
        pairs = zip(believed.train_X, model.train_X)
        X = torch.cat([new[~match_rows(new, old, model.widths)[1]] for new, old in pairs])
        best = self._best_after(model, X[self.allows(X)])
        probabilities = best.new_tensor([0.5, *[0.025, 0.975][:: self.sign]])
        quantiles = best.quantile(probabilities, interpolation="nearest")
        return Standing(*(self.sign * quantiles.where(quantiles.isfinite(), math.nan)).tolist())

    @torch.no_grad()
    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """Estimate the gain from running the top level everywhere; inf until a run is feasible."""
        runs, values = self.confirmed(model)
        best, row = self.merit(values).max(0)
        if best == -math.inf:
            return math.inf
        if region.pool is None:
            near = region.around(runs[row, None], X, torch.Generator().manual_seed(0))
            X = torch.cat([X, near, *(cheap[self.allows(cheap)] for cheap in model.train_X[:-1])])
        scores = Improvement(model, [1] * model.num_levels, -1, self)(X[:, None])
        X = X[scores.argsort(descending=True, stable=True)[:_CONTENDERS]]
        return float((self._best_after(model, X) - best).mean())

    def _best_after(self, model: RecursiveNonAdditiveModel, X: Tensor) -> Tensor:
        """Sample the best merit after the top level has also been run at `m x d` inputs."""
        best = self.merit(self.confirmed(model)[1]).max().expand(_DRAWS)
        if not len(X):
            return best
        with manual_seed(0):
            draws = model.posterior(X.unique(dim=0)).rsample(torch.Size([_DRAWS]))
        return best.maximum(self.merit(draws[..., self.columns_of(model)]).amax(-1))

    def _restricted(self, allows: Callable[[Tensor], Tensor]) -> Self:
        goal = copy.copy(self)
        vars(goal)["_allows"] = allows
        return goal

    def __repr__(self) -> str:
        given = [repr(self.output)] * (self.output is not None)
        given += [f"subject_to={self.subject_to}"] * bool(self.subject_to)
        return f"{type(self).__name__}({', '.join(given)})"


class Maximize(Optimum):
    """Maximise an `output` by expected improvement, `subject_to={other: (lower, upper)}`."""

    sign = 1


class Minimize(Optimum):
    """Minimise an `output` by expected improvement, `subject_to={other: (lower, upper)}`."""

    sign = -1


class _Incumbent(NamedTuple):
    """What `Improvement` caches about the runs. Values are on the outputs' latent scales."""

    best: float | None  # The value to beat, times the goal's sign; None if no run is feasible.
    limits: list[tuple[float, float]]
    starts: Tensor
    uncertainties: list[Uncertainty]  # One for each of the goal's outputs.
    solver_noise_variance: Tensor  # The objective's.
    runs: Tensor
    miss_cholesky: Tensor  # The factor of a missed feature's correlations between `runs`.
    miss_variance: Tensor


class Improvement(Criterion):
    """The constrained expected improvement per expected cost: (1), (2) and (4) of docs/goals.md.

    A top-level run is priced without lower levels. A cheaper run screens its input: the top level
    follows only if the outcome is good. `box` and `runs_left` are as for `Goal.criterion`.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        goal: Optimum,
        box: Tensor | None = None,
        runs_left: float = math.inf,
    ) -> None:
        super().__init__(model, costs, level, nested=False)
        self.goal, self.box, self._top = goal, box, model.num_levels - 1
        self._columns = goal.columns_of(model)
        self._is_noisy = [is_noisy(model, level) for level in range(model.num_levels)]
        self._outcomes = draw_sobol_normal_samples(
            len(self._columns), _OUTCOMES, model.device, torch.float64, seed=0
        )
        # Shrink only the objective's sd. Shrinking a constraint's would give infeasible runs.
        self._sd_factors = torch.ones_like(self._outcomes[0])
        if not self._is_noisy[-1]:  # A noisy best run may be luck, so repeats must keep testing it.
            self._sd_factors[0] = min(max(runs_left, 1) / _LAST_RUNS, 1)
        self._min_gain = _MIN_GAIN * (2 <= runs_left < math.inf)

    @property
    def starts(self) -> Tensor:
        return self.kept(self._incumbent).starts

    def log_score(self, X: Tensor, known: Uncertainty) -> Tensor:
        score, is_top = self._log_gain_per_cost(X, known), self.level == self._top
        if self._is_noisy[self.level] or (is_top and self.X_pending is None):
            return score
        # Repeating an exact run, finished or pending, gains nothing however good its input is.
        runs = self.believed.records[self.level].runs.X
        return score - _REPEAT_PENALTY * match_rows(X, runs, self.model.widths)[1]

    def _log_gain_per_cost(self, X: Tensor, known: Uncertainty) -> Tensor:
        incumbent, top = self.kept(self._incumbent), self._top
        posterior = self.believed.emulator.posterior(X, top, False)
        mean, variance = (
            posterior.latent_mean[:, self._columns],
            posterior.latent_variance[:, self._columns],
        )
        damping = self._boundary_factor(X)[:, None] * self._sd_factors
        sd = damping * variance.clamp_min(TINY).sqrt()
        noise_share = incumbent.solver_noise_variance / variance[:, 0].clamp_min(TINY)
        signal = (1 - noise_share).clamp_min(_LEAST_SMOOTH) * self._signal_share(X, top)
        log_gain = self._log_improvement(mean, sd, signal)
        if self.level == top:
            missed = self._log_missed_improvement(X, mean, sd, signal, damping)
            return log_gain.logaddexp(missed) - self.price(X, known).log()
        shares = torch.stack([output.shares(X, True) for output in incumbent.uncertainties], dim=1)
        share = shares[..., list(known.needed(self.level))].sum(-1) / shares.sum(-1).clamp_min(TINY)
        share = share * self._signal_share(X, self.level)[:, None]
        # (2) may run the top level whatever the outcome, so discount runs that resolve nothing.
        resolved = share.amax(-1).clamp_min(TINY)
        log_discount = (resolved / (resolved + _LEAST_SHARE)).log()
        return log_gain + log_discount - self._log_screening_price(X, known, mean, sd, share)

    def _log_improvement(self, mean: Tensor, sd: Tensor, signal: Tensor | float = 1.0) -> Tensor:
        """Return log (1) for `... x k` moments, or log P(feasible) until a run is feasible."""
        incumbent, total = self.kept(self._incumbent), torch.zeros_like(mean[..., 0])
        if incumbent.best is not None:
            signal_sd = sd[..., 0] * signal**0.5
            u = (self.goal.sign * mean[..., 0] - incumbent.best) / signal_sd
            total = signal_sd.log() + _log_ei_helper(u)
        for j, (lower, upper) in enumerate(incumbent.limits, 1):
            m, s = mean[..., j], sd[..., j]
            if math.isfinite(lower) and math.isfinite(upper):
                total = total + log_prob_normal_in((lower - m) / s, (upper - m) / s)
            elif math.isfinite(lower):
                total = total + log_ndtr((m - lower) / s)
            elif math.isfinite(upper):
                total = total + log_ndtr((upper - m) / s)
        return total

    def _log_screening_price(
        self, X: Tensor, known: Uncertainty, mean: Tensor, sd: Tensor, share: Tensor
    ) -> Tensor:
        """Return log((1) / (2)), the expected cost if a cheap run resolves this `share`, `b`."""
        incumbent, share = self.kept(self._incumbent), share.clamp(1e-12, 1 - 1e-6)
        # Importance sampling: centre the outcomes on the likeliest feasible improvement.
        best = -math.inf if incumbent.best is None else incumbent.best
        improving = (best, math.inf) if self.goal.sign > 0 else (-math.inf, -best)
        nearest = mean.clamp(*mean.new_tensor([improving, *incumbent.limits]).T)
        shift = (share.sqrt() * (nearest - mean) / sd).clamp(-_MAX_SHIFT, _MAX_SHIFT)[:, None]
        log_weights = -(shift * self._outcomes + shift**2 / 2).sum(-1) - math.log(_OUTCOMES)
        updated_mean = mean[:, None] + (sd * share.sqrt())[:, None] * (self._outcomes + shift)
        gains = self._log_improvement(updated_mean, (sd * (1 - share).sqrt())[:, None])
        gains, order = gains.sort(descending=True)
        log_weights = log_weights.gather(-1, order)
        cumulative_gain = (gains + log_weights).logcumsumexp(-1)
        probability = log_weights.exp().cumsum(-1).clamp_max(1)
        price = self.price(X, known)[:, None] + probability * self.costs.own(X, self._top)[:, None]
        return (price.log() - cumulative_gain + cumulative_gain[:, -1:]).amin(-1)

    def _log_missed_improvement(
        self, X: Tensor, mean: Tensor, sd: Tensor, signal: Tensor, damping: Tensor
    ) -> Tensor:
        """Return the log of the second term of (4): the gain from a feature the model misses."""
        incumbent = self.kept(self._incumbent)
        cross = self._miss_correlation(incumbent.runs, X)
        explained = torch.linalg.solve_triangular(incumbent.miss_cholesky, cross, upper=False)
        unexplained = (1 - 1e-5 - explained.square().sum(0)).clamp_min(0)
        wider = (sd**2 + damping**2 * incumbent.miss_variance * unexplained[:, None]).sqrt()
        signal = 1 - (1 - signal) * (sd / wider)[:, 0] ** 2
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

    def _signal_share(self, X: Tensor, level: int) -> Tensor:
        """Return the share of a run's variance that is not observation noise, `b`."""
        if not self._is_noisy[level]:
            return X.new_ones(len(X))
        clean, noisy = (
            self.believed.emulator.posterior(X, level, n).latent_variance for n in (False, True)
        )
        share = (clean / noisy.clamp_min(TINY)).clamp(1e-12, 1)
        return share[:, self._columns[0]] if level == self._top else share.mean(-1)

    @torch.no_grad()
    def _incumbent(self) -> _Incumbent:
        model, goal, columns = self.believed, self.goal, self._columns
        runs, values = goal.confirmed(model)
        merit, row = goal.merit(values).max(0)
        best = None
        if merit > -math.inf:
            best = goal.sign * limit_on_scale(float(values[row, 0]), model, columns[0])
        constraints = zip(goal.subject_to.values(), columns[1:])
        limits = [_ends_on_scale(ends, model, column) for ends, column in constraints]

        # Start from the cheapest level's best inputs too, where predictions rest on a run.
        inputs = torch.cat([runs, model.train_X[0]])
        posterior = model.emulator.posterior(inputs, self._top, False)
        if best is None and not limits:  # No run is allowed yet, so any is better than the worst.
            best = float((goal.sign * posterior.latent_mean[:, columns[0]]).min())
        merits = goal.merit(posterior.mean[len(runs) :, columns])
        order = merits.where(goal.allows(model.train_X[0]), -math.inf).argsort(descending=True)
        starts = torch.cat([runs[row, None], model.train_X[0][order[:_STARTS]]])

        weights = torch.nn.functional.one_hot(torch.tensor(columns), model.num_outputs)
        uncertainties = [model.uncertainty(one_hot) for one_hot in weights.double()]
        noise = model.emulator.solver_noise()[columns[0]]
        runs = runs[-_MISS_RUNS:]
        gram = self._miss_correlation(runs, runs) + 1e-6 * torch.eye(len(runs)).to(runs)
        variance = posterior.latent_mean[:, columns].var(0)
        if best is not None:
            best += self._min_gain * float(variance[0].sqrt())
        cholesky = torch.linalg.cholesky(gram)
        return _Incumbent(best, limits, starts, uncertainties, noise, runs, cholesky, variance)


def _is_in_box(box: Tensor, X: Tensor) -> Tensor:
    """Return which of `n x d` inputs lie within the finite bounds of a `2 x d` box, `n`."""
    low, high = box.nan_to_num(math.nan, math.nan, math.nan)
    slack = SLACK * (high - low).nan_to_num(0)
    return ~((low - slack > X) | (high + slack < X)).any(-1)


def _read_interval(output: Any, ends: Any) -> tuple[float, float]:
    what = f"subject_to[{output!r}]"
    if isinstance(ends, (str, Mapping)) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError(f"{what} must be (lower, upper), such as (None, 250), not {ends!r}.")
    lower, upper = (
        default if end is None else read_limit(end, f"Each end of {what}")
        for end, default in zip(ends, (-math.inf, math.inf))
    )
    if not lower < upper:
        raise ValueError(f"{what} must have its lower end below its upper end, not {ends!r}.")
    return lower, upper


def _ends_on_scale(
    ends: tuple[float, float], model: RecursiveNonAdditiveModel, column: int
) -> tuple[float, float]:
    """Map an interval to the output's scale. An end that the scale always meets is infinite."""
    support = model.emulator.scale(model.num_levels - 1).column(column).support()
    lower, upper = (
        side * math.inf
        if math.isinf(end) or side * end >= side * bound
        else limit_on_scale(end, model, column)
        for end, bound, side in zip(ends, support, (-1, 1))
    )
    return lower, upper
