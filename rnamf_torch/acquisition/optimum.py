"""The goal of the best design, and its criterion (see docs/goals.md)."""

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

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import Goal, Inputs, Output, Standing, limit_on_scale, read_limit
from rnamf_torch.acquisition.pending import is_noisy
from rnamf_torch.acquisition.polytope import SLACK
from rnamf_torch.acquisition.region import Region
from rnamf_torch.data import match_rows
from rnamf_torch.emulators import Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_OUTCOMES = 32  # Of a cheap run, at which its worth is averaged.
_FARTHEST = 30.0  # In standard deviations, of those outcomes.
_DRAWS = 512
_STARTS = 3
_CONTENDERS = 256  # The inputs whose joint draws give the gain of all further runs.
# Variance is greatest on the faces of a box, but a run there tells about less of the inside.
_MARGIN = 0.08  # Of each range.
_LAST_RUNS = 16  # From here on, fewer and fewer runs remain to follow up what exploring finds.
_SLIGHT = 1e-3  # Of the standard deviation of the runs. A lesser gain waits for the last run.
# The chance that the model misses a feature of the top level, and that feature's lengthscale in
# units of the region's diagonal.
_DOUBT, _REACH = 0.03, 0.2
_MOST_RUNS = 512  # The latest, which count against that feature.
_LEAST_SMOOTH = 0.01  # Of the variance, when solver noise is taken out.
_LEAST_SHARE = 1e-4  # Of the variance. A cheap run that resolves less counts for less and less.
_FORBIDDING = 1e9  # Off a log score. An infinite one would stop an optimiser.


class Optimum(Goal):
    """The best top-level run that meets some limits.

    Args:
        output: Which of several, by name or position.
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
        self.subject_to = {key: _read_ends(key, ends) for key, ends in (subject_to or {}).items()}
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
            goal = self._allowing(partial(_is_between_faces, box))
        return Improvement(model, costs, level, goal, box=box, runs_left=runs_left)

    def within(self, region: Region) -> Self:
        return self._allowing(region.contains)

    def allows(self, X: Tensor) -> Tensor:
        """Which of `n x d` inputs meet the bounds and constraints that it is `within`, `n`."""
        return (
            torch.ones_like(X[:, 0], dtype=torch.bool) if self._allows is None else self._allows(X)
        )

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        if size == 1 and len({0 if o is None else o for o in self.outputs}) > 1:
            raise ValueError(f"{self!r} names several outputs, but the top level has one.")
        return super().columns(names, size)

    def merit(self, values: Tensor) -> Tensor:
        """From `... x k` values of `outputs` to `...`: more is better, and -inf is not feasible."""
        lower, upper = values.new_tensor([(-math.inf, math.inf), *self.subject_to.values()]).T
        is_feasible = ((lower <= values) & (values <= upper)).all(-1)
        return (self.sign * values[..., 0]).where(is_feasible, -math.inf)

    @torch.no_grad()
    def confirmed(self, model: RecursiveNonAdditiveModel) -> tuple[Tensor, Tensor]:
        """The `n x d` inputs of the top level, and their `n x k` values of `outputs`.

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
        """Each allowed, feasible run that beat all before it."""
        values = Y[:, self.columns(names, Y.shape[1])]
        counts = self.allows(X) & ~values.isnan().any(1)
        if model is not None:
            # A run takes the value of its input, as repeats count together, unless it is ignored.
            known, confirmed = self.confirmed(model)
            if not (is_whole := ~confirmed.isnan().any(1)).any():
                return []
            nearest, same = match_rows(X, known[is_whole], model.widths)
            values, counts = confirmed[is_whole][nearest], counts & same
            for run in model.outliers(-1):
                if run.output in (None, *self.columns_of(model)):
                    counts &= ~((run.x == X).all(1) & Y.eq(run.y).any(1))
        merits = self.merit(values).where(counts, -math.inf)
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
        return Standing(
            value, *(float(e.flatten()[column]) for e in model.predict(X[row, None])[2:])
        )

    @torch.no_grad()
    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        """The best of the further inputs, at any level: a cheap run that does well is confirmed."""
        pairs = zip(believed.train_X, model.train_X)
        X = torch.cat([new[~match_rows(new, old, model.widths)[1]] for new, old in pairs])
        best = self._best_after(model, X[self.allows(X)])
        chances = best.new_tensor([0.5, *[0.025, 0.975][:: self.sign]])
        ends = best.quantile(chances, interpolation="nearest")
        return Standing(*(self.sign * ends.where(ends.isfinite(), math.nan)).tolist())

    @torch.no_grad()
    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """Were the top level run everywhere. It is infinite until a run is feasible."""
        runs, values = self.confirmed(model)
        best, row = self.merit(values).max(0)
        if best == -math.inf:
            return math.inf
        if region.pool is None:
            near = region.around(runs[row, None], X, torch.Generator().manual_seed(0))
            X = torch.cat([X, near, *(cheap[self.allows(cheap)] for cheap in model.train_X[:-1])])
        promise = Improvement(model, [1] * model.num_levels, -1, self)(X[:, None])
        X = X[promise.argsort(descending=True, stable=True)[:_CONTENDERS]]
        return float((self._best_after(model, X) - best).mean())

    def _best_after(self, model: RecursiveNonAdditiveModel, X: Tensor) -> Tensor:
        """Draws of the best merit, once the top level has also been run at `m x d` inputs."""
        best = self.merit(self.confirmed(model)[1]).max().expand(_DRAWS)
        if not len(X):
            return best
        with manual_seed(0):
            draws = model.posterior(X.unique(dim=0)).rsample(torch.Size([_DRAWS]))
        return best.maximum(self.merit(draws[..., self.columns_of(model)]).amax(-1))

    def _allowing(self, allows: Callable[[Tensor], Tensor]) -> Self:
        goal = copy.copy(self)
        vars(goal)["_allows"] = allows
        return goal

    def __repr__(self) -> str:
        given = [repr(self.output)] * (self.output is not None)
        given += [f"subject_to={self.subject_to}"] * bool(self.subject_to)
        return f"{type(self).__name__}({', '.join(given)})"


class Maximize(Optimum):
    """The greatest value of an `output`, perhaps `subject_to={other: (lower, upper)}`."""

    sign = 1


class Minimize(Optimum):
    """The least value of an `output`, perhaps `subject_to={other: (lower, upper)}`."""

    sign = -1


class _Incumbent(NamedTuple):
    """What `Improvement` keeps of the runs. Values are on the outputs' own scales."""

    best: float | None  # Times the goal's sign, if any run is feasible.
    limits: list[tuple[float, float]]
    starts: Tensor
    uncertainties: list[Uncertainty]  # Of each of the goal's outputs.
    white: Tensor  # The variance of the objective's solver noise.
    runs: Tensor
    root: Tensor  # Of the runs' correlations, for a feature that the model misses.
    spread: Tensor  # That feature's variance.


class Improvement(Criterion):
    """The expected improvement of the best confirmed run, per expected cost.

    A top-level run is priced alone. A cheaper one screens its input: the top level follows only if
    the outcome is good. These are (1) and (2) of docs/goals.md.

    Args:
        goal: `Maximize` or `Minimize`.
        box: `2 x d` faces, near which the standard deviation counts for less. They may be
            infinite.
        runs_left: How many top-level runs remain, with this one. The last few take fewer chances.
            The others are as for `Criterion`.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        goal: Optimum,
        *,
        box: Tensor | None = None,
        runs_left: float = math.inf,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, costs, level, log=log, X_pending=X_pending, nested=False)
        self.goal, self.box, self._top = goal, box, model.num_levels - 1
        self._columns = goal.columns_of(model)
        self._is_noisy = [is_noisy(model, level) for level in range(model.num_levels)]
        like = {"dtype": torch.float64, "device": model.device}
        self._outcomes = draw_sobol_normal_samples(len(self._columns), _OUTCOMES, seed=0, **like)  # type: ignore[arg-type]
        # A limit keeps its whole doubt, or the last runs would land on its wrong side.
        self._daring = torch.ones_like(self._outcomes[0])
        if not self._is_noisy[-1]:  # Repeats must keep checking a favourite that was only lucky.
            self._daring[0] = min(max(runs_left, 1) / _LAST_RUNS, 1)
        self._slight = _SLIGHT * (2 <= runs_left < math.inf)

    @property
    def starts(self) -> Tensor:
        return self.kept(self._incumbent).starts

    def log_score(self, X: Tensor, known: Uncertainty) -> Tensor:
        score, is_top = self._log_gain_per_cost(X, known), self.level == self._top
        if self._is_noisy[self.level] or (is_top and self.X_pending is None):
            return score
        # An exact run that is made or pending tells nothing, however promising its input is.
        runs = self.believed.records[self.level].runs.X
        return score - _FORBIDDING * match_rows(X, runs, self.model.widths)[1]

    def _log_gain_per_cost(self, X: Tensor, known: Uncertainty) -> Tensor:
        kept, top = self.kept(self._incumbent), self._top
        posterior = self.believed.emulator.posterior(X, top, False)
        mean, variance = posterior.center[:, self._columns], posterior.spread[:, self._columns]
        damping = self._inside(X)[:, None] * self._daring
        sd = damping * variance.clamp_min(TINY).sqrt()
        smooth = (1 - kept.white / variance[:, 0].clamp_min(TINY)).clamp_min(_LEAST_SMOOTH)
        signal = smooth * self._signal(X, top)
        log_gain = self._log_gain(mean, sd, signal)
        if self.level == top:
            missed = self._log_missed_gain(X, mean, sd, signal, damping)
            return log_gain.logaddexp(missed) - self.price(X, known).log()
        shares = torch.stack([own.shares(X, True) for own in kept.uncertainties], dim=1)
        share = shares[..., list(known.needed(self.level))].sum(-1) / shares.sum(-1).clamp_min(TINY)
        share = share * self._signal(X, self.level)[:, None]
        # Rule (2) may run the top level whatever the outcome, which makes no use of the cheap run.
        resolved = share.amax(-1).clamp_min(TINY)
        log_use = (resolved / (resolved + _LEAST_SHARE)).log()
        return log_gain + log_use - self._log_screening_price(X, known, mean, sd, share)

    def _log_gain(self, mean: Tensor, sd: Tensor, signal: Tensor | float = 1.0) -> Tensor:
        """(1), for `... x k` moments. Until a run is feasible, it is the chance of one."""
        kept, total = self.kept(self._incumbent), torch.zeros_like(mean[..., 0])
        if kept.best is not None:
            shown = sd[..., 0] * signal**0.5
            total = shown.log() + _log_ei_helper(
                (self.goal.sign * mean[..., 0] - kept.best) / shown
            )
        for j, (lower, upper) in enumerate(kept.limits, 1):
            center, unit = mean[..., j], sd[..., j]
            if math.isfinite(lower) and math.isfinite(upper):
                total = total + log_prob_normal_in((lower - center) / unit, (upper - center) / unit)
            elif math.isfinite(lower):
                total = total + log_ndtr((center - lower) / unit)
            elif math.isfinite(upper):
                total = total + log_ndtr((upper - center) / unit)
        return total

    def _log_screening_price(
        self, X: Tensor, known: Uncertainty, mean: Tensor, sd: Tensor, share: Tensor
    ) -> Tensor:
        """The least expected cost for each unit of gain, (2), if a run resolves this `share`."""
        kept, share = self.kept(self._incumbent), share.clamp(1e-12, 1 - 1e-6)
        # Outcomes are drawn around the likeliest that succeeds, and weighted back.
        bar = -math.inf if kept.best is None else kept.best
        wanted = (bar, math.inf) if self.goal.sign > 0 else (-math.inf, -bar)
        nearest = mean.clamp(*mean.new_tensor([wanted, *kept.limits]).T)
        shift = (share.sqrt() * (nearest - mean) / sd).clamp(-_FARTHEST, _FARTHEST)[:, None]
        log_weights = -(shift * self._outcomes + shift**2 / 2).sum(-1) - math.log(_OUTCOMES)
        moved = mean[:, None] + (sd * share.sqrt())[:, None] * (self._outcomes + shift)
        gains = self._log_gain(moved, (sd * (1 - share).sqrt())[:, None])
        gains, order = gains.sort(descending=True)
        log_weights = log_weights.gather(-1, order)
        kept_gain = (gains + log_weights).logcumsumexp(-1)
        chance = log_weights.exp().cumsum(-1).clamp_max(1)
        price = self.price(X, known)[:, None] + chance * self.costs.own(X, self._top)[:, None]
        return (price.log() - kept_gain + kept_gain[:, -1:]).amin(-1)

    def _log_missed_gain(
        self, X: Tensor, mean: Tensor, sd: Tensor, signal: Tensor, damping: Tensor
    ) -> Tensor:
        """From a small chance of a feature that only top-level runs can show, as in (4)."""
        kept = self.kept(self._incumbent)
        seen = torch.linalg.solve_triangular(kept.root, self._nearness(kept.runs, X), upper=False)
        unseen = (1 - 1e-5 - seen.square().sum(0)).clamp_min(0)
        wider = (sd**2 + damping**2 * kept.spread * unseen[:, None]).sqrt()
        signal = 1 - (1 - signal) * (sd / wider)[:, 0] ** 2
        return math.log(_DOUBT) + self._log_gain(mean, wider, signal)

    def _inside(self, X: Tensor) -> Tensor:
        """1 well inside the box, and a half in its corners, `b`."""
        if self.box is None or not (has_faces := self.box.isfinite().all(0)).any():
            return X.new_ones(len(X))
        low, high = self.box[:, has_faces]
        unit = (X[:, has_faces] - low) / (high - low)
        return (
            1 - ((-unit / _MARGIN).exp() + ((unit - 1) / _MARGIN).exp()).mean(-1).clamp_max(1) / 2
        )

    def _nearness(self, A: Tensor, B: Tensor) -> Tensor:
        reach = _REACH * math.sqrt(self.model.dim) * self.model.widths
        return (-((A[:, None] - B) / reach).square().sum(-1) / 2).exp()

    def _signal(self, X: Tensor, level: int) -> Tensor:
        """The share of a run's variance that is not noise, `b`."""
        if not self._is_noisy[level]:
            return X.new_ones(len(X))
        clean, noisy = (self.believed.emulator.posterior(X, level, n).spread for n in (False, True))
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
        limits = [
            _ends_on_scale(e, model, j) for e, j in zip(goal.subject_to.values(), columns[1:])
        ]

        # The cheapest level's inputs are where the model has the best reasons for its hopes.
        inputs = torch.cat([runs, model.train_X[0]])
        posterior = model.emulator.posterior(inputs, self._top, False)
        if best is None and not limits:  # No run is allowed yet, so any is better than the worst.
            best = float((goal.sign * posterior.center[:, columns[0]]).min())
        hopes = goal.merit(posterior.mean[len(runs) :, columns])
        hopes = hopes.where(goal.allows(model.train_X[0]), -math.inf).argsort(descending=True)
        starts = torch.cat([runs[row, None], model.train_X[0][hopes[:_STARTS]]])

        weights = torch.nn.functional.one_hot(torch.tensor(columns), model.num_outputs)
        uncertainties = [model.uncertainty(own) for own in weights.double()]
        white = model.emulator.solver_noise()[columns[0]]
        runs = runs[-_MOST_RUNS:]
        gram = self._nearness(runs, runs) + 1e-6 * torch.eye(len(runs)).to(runs)
        spread = posterior.center[:, columns].var(0)
        if best is not None:
            best += self._slight * float(spread[0].sqrt())
        root = torch.linalg.cholesky(gram)
        return _Incumbent(best, limits, starts, uncertainties, white, runs, root, spread)


def _is_between_faces(box: Tensor, X: Tensor) -> Tensor:
    """Which of `n x d` inputs lie within the finite faces of a `2 x d` box, `n`."""
    low, high = box.nan_to_num(math.nan, math.nan, math.nan)
    slack = SLACK * (high - low).nan_to_num(0)
    return ~((low - slack > X) | (high + slack < X)).any(-1)


def _read_ends(output: Any, ends: Any) -> tuple[float, float]:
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
    """An end that every output on a log scale meets is infinite."""
    sign = model.emulator.scale(model.num_levels - 1).sign.expand(model.num_outputs)[column]
    lower, upper = (
        side * math.inf
        if math.isinf(end) or (sign == -side and side * end >= 0)
        else limit_on_scale(end, model, column)
        for end, side in zip(ends, (-1, 1))
    )
    return lower, upper
