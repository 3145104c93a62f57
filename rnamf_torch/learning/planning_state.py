"""What the planner knows when it chooses a job: the runs, their costs and the user's rounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.acquisition import Costs, OpenRuns, StartedRuns
from rnamf_torch.data import no_data_warnings
from rnamf_torch.learning.arguments import CampaignSettings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.model_builder import ResultCleaner
from rnamf_torch.learning.records import Result, input_of, level_mask
from rnamf_torch.models import RecursiveNonAdditiveModel

_COST_MIN_INPUTS, _COST_MAX_RUNS = 4, 128  # A cost model takes a level's latest runs.
_COST_REFIT_GROWTH = 1.25  # It is refitted each time the level's runs grow by this factor.
_LOG_RATIO_TOLERANCE = 1e-9

_MIN_MOVES, _RECENT_MOVES = 3, 20  # A move is an input as asked, less the input as it was run.
_REACH_MARGIN = 1.5  # A few moves understate how far rounding reaches.
_OUTLIER_MOVE = 4  # Times the median move. Rounding's largest is about twice its median.

PlannedRun = tuple[Tensor, list[int]]  # One input, `1 x d`, and the levels to run there.
_Correction = float | RecursiveNonAdditiveModel  # A cost ratio, or a model of its logarithm.


class PlanningState:
    """A snapshot of the ledger, which does not change when further results arrive.

    Attributes:
        results: The cleaned results.
        jobs, pending: All jobs that were asked for, and those that are still open.
        budget, remaining: The whole budget, and what neither results nor pending jobs have claimed.
        suggest: The learner's settings for `suggest`, with the costs that are now expected.
        open_runs: What has been tried, and what is left to choose.
        allowance_used: What each level's jobs have cost, except a design that the user sized.
        seed: A seed from the job's number, so that a resumed campaign makes the same choices.
    """

    def __init__(
        self,
        ledger: Ledger,
        settings: CampaignSettings,
        clean: ResultCleaner,
        cost_estimator: CostEstimator,
        budget: float,
    ) -> None:
        with ledger.lock:
            told, self.jobs, self.pending = list(ledger.results), list(ledger.jobs), ledger.pending
            self.budget, self.remaining = budget, ledger.remaining(budget)
        self.results, self._settings = clean(told), settings
        costs = cost_estimator.expected_costs(self.results)
        claims = [
            (job.id, level, cost, float(costs.own(job.X, level)))
            for job in self.pending
            for level, cost in zip(job.levels, job.costs)
        ]
        self.remaining -= math.fsum(expected - asked for *_, asked, expected in claims)

        designed = {tuple(entry["x"]) for entry in ledger.plan or () if settings.initial_sizes}
        chosen = {job.id for job in self.jobs if input_of(job) not in designed}
        charges = [(run.job, run.level, run.cost) for run in told]
        charges += [(id, level, expected) for id, level, _, expected in claims]
        self.allowance_used = [
            math.fsum(cost for id, i, cost in charges if i == level and id in chosen)
            for level in settings.levels
        ]

        suggest = replace(settings.suggest, costs=costs)
        self.suggest = replace(suggest, runs_left=self.remaining / suggest.typical_costs[-1])
        self.open_runs = self._open_runs()
        self.seed = int(
            np.random.SeedSequence([settings.seed, len(self.jobs)]).generate_state(1)[0]
        )

    def with_lower_levels(self, X: Tensor, level: int) -> PlannedRun:
        """Return a run of this level at a `1 x d` input, with the lower levels that it lacks."""
        return X, self.open_runs.missing(X, level)[0].nonzero()[:, 0].tolist()

    def _open_runs(self) -> OpenRuns:
        as_rows, bounds = self._settings.as_rows, self._settings.region.bounds
        tried = StartedRuns(
            finished=self._by_level([(r.level, r.x) for r in self.results if r.y is not None]),
            failed=self._by_level(self._wasted_runs()),
            pending=as_rows([input_of(job) for job in self.pending]),
            pending_levels=level_mask(self.pending, len(self._settings.costs)),
        )
        told = {r.job: r.x for r in self.results if r.job is not None and not r.retracted}
        asked = as_rows([input_of(self.jobs[id]) for id in told])
        rounding = InputRounding(asked, as_rows(list(told.values())), bounds) or None
        return OpenRuns(tried, self.suggest, max_cost=self.remaining, rounding=rounding)

    def _wasted_runs(self) -> list[tuple[int, tuple[float, ...]]]:
        """Return the level and input of each run that failed, or was moved onto an earlier one."""
        finished: set[tuple[int, tuple[float, ...]]] = set()
        wasted = []
        for result in (result for result in self.results if not result.retracted):
            run = (result.level, result.x)
            job = None if result.job is None else self.jobs[result.job]
            if result.failed:
                wasted.append(run)
            was_repeat = job is not None and result.level == job.level and run in finished
            if job is not None and (result.failed or was_repeat):
                wasted.append((result.level, input_of(job)))
            if not result.failed:
                finished.add(run)
        return [run for run in wasted if run not in finished]

    def _by_level(self, runs: Sequence[tuple[int, tuple[float, ...]]]) -> list[Tensor]:
        """Return each level's distinct inputs, `n_l x d`, from pairs of a level and an input."""
        distinct, as_rows = dict.fromkeys(runs), self._settings.as_rows
        return [as_rows([x for i, x in distinct if i == level]) for level in self._settings.levels]


class CostEstimator:
    """Corrects the user's guessed costs by the ratio of paid to guessed cost.

    Where a level's ratios differ, their logarithm is a noisy Gaussian process of the inputs. A
    level that has not been paid for yet takes the other levels' mean log ratio.
    """

    def __init__(self, settings: CampaignSettings) -> None:
        self._settings, self._guesses = settings, settings.costs
        self._cache: dict[int, tuple[list[Result], RecursiveNonAdditiveModel]] = {}

    def expected_costs(self, results: Sequence[Result]) -> Costs:
        """Return the corrected costs, or the guesses themselves while every run has cost that."""
        paid = [self._log_ratios(results, level) for level in self._settings.levels]
        means = [float(logs.mean()) for _, logs in paid if len(logs)]
        if not any((logs.abs() > _LOG_RATIO_TOLERANCE).any() for _, logs in paid):
            return self._guesses
        entries: list[float | Callable[[Tensor], Tensor]] = []
        for level, (runs, logs) in enumerate(paid):
            correction = self._fit(level, runs, logs) if runs else math.exp(sum(means) / len(means))
            guess = self._guesses.entries[level]
            if isinstance(guess, float) and isinstance(correction, float):
                entries.append(guess * correction)
            else:
                entries.append(partial(self._corrected_cost, level, correction))
        return Costs(entries, names=self._guesses.names)

    def _log_ratios(self, results: Sequence[Result], level: int) -> tuple[list[Result], Tensor]:
        """Return the runs that show what a finished run costs, and their log cost ratios."""
        runs = [run for run in results if run.level == level and run.cost and not run.failed]
        X = self._settings.as_rows([run.x for run in runs])
        logs = (X.new_tensor([run.cost for run in runs]) / self._guesses.own(X, level)).log()
        # A run that the campaign started from is charged at the guess, which is no evidence.
        rows = [i for i, log in enumerate(logs.tolist()) if runs[i].job is not None or log]
        return [runs[row] for row in rows], logs[rows]

    def _fit(self, level: int, runs: list[Result], logs: Tensor) -> _Correction:
        count = math.ceil(_COST_REFIT_GROWTH ** int(math.log(len(runs), _COST_REFIT_GROWTH)))
        rows = slice(max(count - _COST_MAX_RUNS, 0), count)
        X, y = self._settings.as_rows([run.x for run in runs[rows]]), logs[rows]
        if len(X.unique(dim=0)) < _COST_MIN_INPUTS or y.max() - y.min() <= _LOG_RATIO_TOLERANCE:
            return float(logs[-_COST_MAX_RUNS:].exp().mean())
        if level not in self._cache or self._cache[level][0] != runs[rows]:
            categories = self._settings.region.space.categories
            with no_data_warnings():
                model = RecursiveNonAdditiveModel([X], [y], infer_noise=True, cat_dims=categories)
                self._cache[level] = runs[rows], model.fit()
        return self._cache[level][1]

    def _corrected_cost(self, level: int, correction: _Correction, X: Tensor) -> Tensor:
        if isinstance(correction, float):
            return correction * self._guesses.own(X, level)
        log_ratio = correction.emulator.posterior(X, 0, False).mean[:, 0]
        return log_ratio.exp() * self._guesses.own(X, level)


class InputRounding:
    """Predicts how the user rounds inputs, to values seen before, which need not be evenly spaced.

    Args:
        asked: The `n x d` inputs that were asked for, oldest first.
        told: The `n x d` inputs that were run for them.
        bounds: The region's bounds, `2 x d`.
    """

    def __init__(self, asked: Tensor, told: Tensor, bounds: Tensor) -> None:
        grids = map(_infer_grid, asked.T, told.T, bounds.T)
        self._grids = {column: grid for column, grid in enumerate(grids) if grid is not None}

    def __bool__(self) -> bool:
        return bool(self._grids)

    def __call__(self, X: Tensor) -> Tensor:
        """Return the `m x d` inputs that would be run if `X` were asked for."""
        X = X.clone()
        for column, grid in self._grids.items():
            gaps, nearest = (X[:, column, None] - grid.shift - grid.values).abs().min(-1)
            X[:, column] = torch.where(gaps <= grid.reach, grid.values[nearest], X[:, column])
        return X


@dataclass(frozen=True)
class _RoundingGrid:
    """One input's values so far. A request within `reach` of a value plus `shift` rounds to it."""

    values: Tensor
    shift: float
    reach: float


def _infer_grid(asked: Tensor, told: Tensor, bounds: Tensor) -> _RoundingGrid | None:
    # A bound, or a value that has been run before, may be round already and so shows nothing.
    may_be_round = (asked[:, None] == told).tril(-1).any(-1) | torch.isin(asked, bounds)
    moves = (asked - told)[(asked != told) | ~may_be_round]
    if moves.count_nonzero() < _MIN_MOVES:
        return None
    moves = moves[moves.abs() <= _OUTLIER_MOVE * moves[-_RECENT_MOVES:].abs().median()]
    low, high = min(float(moves.min()), 0.0), max(float(moves.max()), 0.0)
    if low == high:
        return None
    shift = 0.0 if low < 0 < high else (low + high) / 2  # The user may always round down, or up.
    return _RoundingGrid(told.unique(), shift, _REACH_MARGIN * max(high - shift, shift - low))
