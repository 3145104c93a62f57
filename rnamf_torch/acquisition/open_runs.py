"""Which runs may still be chosen, what they cost, and how likely they are to fail."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.acquisition.base import is_noisy
from rnamf_torch.acquisition.settings import SuggestSettings
from rnamf_torch.data import match_rows
from rnamf_torch.models import RecursiveNonAdditiveModel

_FAILURE_WEIGHT = 4  # The power on a run's probability of success, in its score.


class StartedRuns(NamedTuple):
    """The inputs at which runs have been started.

    Attributes:
        finished: For each level, `n_l x d` inputs.
        failed: For each level, the inputs where it failed.
        pending: `m x d` inputs that are being run.
        pending_levels: Which levels are being run at each, `m x L`.
    """

    finished: list[Tensor]
    failed: list[Tensor]
    pending: Tensor
    pending_levels: Tensor

    @property
    def taken(self) -> list[Tensor]:
        """For each level, the inputs that have finished or are pending."""
        running = (self.pending[is_run] for is_run in self.pending_levels.T)
        return [torch.cat(pair) for pair in zip(self.finished, running)]


class OpenRuns:
    """Prices new runs and their risk of failure. An *open* run is new and affordable.

    Args:
        tried: The runs so far.
        settings: The costs, the region and the goal.
        max_cost: The most that one suggestion may cost.
        rounding: Maps `n x d` requested inputs to those that would really be run.

    Attributes:
        needed: For each level, the levels that a run of it pays for.
    """

    def __init__(
        self,
        tried: StartedRuns,
        settings: SuggestSettings,
        *,
        max_cost: float,
        rounding: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if rounding is not None:
            tried = tried._replace(pending=rounding(tried.pending))
        self.tried, self._taken, self._failed = tried, tried.taken, tried.failed
        self._settings, self._costs, self._widths = settings, settings.costs, settings.region.widths
        self._max_cost, self._rounding, self._top = max_cost, rounding, len(settings.costs) - 1
        self._relied_on: list[Sequence[int]] = [range(i + 1) for i in range(self._top + 1)]
        self.needed, self._may_repeat = list(self._relied_on), [False] * (self._top + 1)
        self._reserved_runs = 0

    def update_from_model(self, model: RecursiveNonAdditiveModel) -> None:
        """Skip the lower levels that the model does not use, and count wild outliers as failures.

        From then on a noisy run may be repeated, and the goal's reserve is kept.
        """
        settings, uncertainty, levels = self._settings, model.uncertainty(), range(self._top + 1)
        self._relied_on = [uncertainty.needed(level) for level in levels]
        *lower, top = self._relied_on
        self.needed = [*lower, top if settings.nested else [self._top]]
        self._may_repeat = [settings.reuse_runs and is_noisy(model, level) for level in levels]
        self._reserved_runs = settings.reserved_runs
        finished, failed = [], []
        for level, (done, failures) in enumerate(zip(*self.tried[:2])):
            rows = [run.x.tolist() for run in model.outliers(level) if run.is_wild]
            wild = done.new_tensor(rows).reshape(-1, model.dim)
            finished.append(done[~self._is_among(done, wild)])
            failed.append(torch.cat([failures, wild]))
        self.tried = self.tried._replace(finished=finished, failed=failed)
        self._taken = self.tried.taken
        unusable = [failed[-1], self._incomplete_inputs(model)]
        unusable += [goal.failed_tests(model)] if (goal := settings.goal_in_region) else []
        self._failed = [*failed[:-1], torch.cat(unusable)]

    @property
    def reusable(self) -> Tensor:
        """The inputs taken at level 0, and at any level that may be repeated."""
        levels = (X for i, X in enumerate(self._taken) if not i or self._may_repeat[i])
        return torch.cat(list(levels))

    def missing(self, X: Tensor, level: int, nested: bool = False) -> Tensor:
        """Return which levels a run at `n x d` inputs must still pay for, `n x (level + 1)`.

        With `nested`, even a top-level run includes the lower levels that the model relies on.
        """
        missing = torch.zeros(len(X), level + 1, dtype=torch.bool, device=X.device)
        for i in (self._relied_on if nested else self.needed)[level]:
            may_repeat = i == level and self._may_repeat[i]
            missing[:, i] = may_repeat | ~self._is_among(X, self._taken[i])
        return missing

    def price(self, X: Tensor, level: int, nested: bool = False) -> Tensor:
        """Return the cost of the missing levels at `n x d` inputs, `n`."""
        costs = torch.stack([self._costs.own(X, lower) for lower in range(level + 1)], dim=-1)
        return (costs * self.missing(X, level, nested)).sum(-1)

    def is_new(self, X: Tensor, level: int) -> Tensor:
        """Return where a run is no exact repeat, and no level that it needs has failed, `n`."""
        closed = [self._failed[i] for i in self._relied_on[level]]
        closed += [] if self._may_repeat[level] else [self._taken[level]]
        return ~self._is_among(X, torch.cat(closed))

    def is_open(self, X: Tensor, level: int, nested: bool = False) -> Tensor:
        """Return where a run is new and affordable, `n`."""
        price, fidelities = self.price(X, level, nested), self._settings.fidelities
        if self._reserved_runs and (level < self._top or fidelities):
            is_cheap = ~fidelities.are_met(X) | (level < self._top)
            confirming = self._costs.own(fidelities.project(X), self._top)
            reserve = self._reserved_runs * confirming * is_cheap
            price = price + reserve * (1 + 1e-9)  # The margin guards against rounding.
        return self.is_new(X, level) & (price <= self._max_cost)

    def snapped(self, X: Tensor, level: int) -> Tensor:
        """Replace each of `n x d` inputs that matches a reusable run by that run's exact input."""
        if not (known := self._taken[: level + self._may_repeat[level]]):
            return X
        lower = torch.cat(known)
        nearest, same = self._match(X, lower)
        return torch.where(same[:, None], lower[nearest], X)

    def log_safety(self, X: Tensor, level: int) -> Tensor:
        """Return a log penalty, `n`: 0 near successes, and falling steeply towards failures."""
        total = X.new_zeros(len(X))
        for taken, failed in ((self._taken[i], self._failed[i]) for i in self._relied_on[level]):
            if len(failed):
                has_failed = self._is_among(taken, failed)
                taken = taken if has_failed.all() else taken[~has_failed]
                log_odds = self._log_nearness(X, taken) - self._log_nearness(X, failed)
                total = total + _FAILURE_WEIGHT * torch.nn.functional.logsigmoid(log_odds)
        return total

    def _incomplete_inputs(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return the top-level inputs that lack a wanted output, as runs there may fail again."""
        runs, wanted = model.records[-1].runs, self._settings.weights_for(model) > 0
        return runs.X[runs.y[wanted].isnan().any(0)]

    def _log_nearness(self, X: Tensor, points: Tensor) -> Tensor:
        # A power above the dimension lets the nearest points outweigh the many far ones.
        distance = torch.cdist((X - points[0]) / self._widths, (points - points[0]) / self._widths)
        return (-(X.shape[1] + 3) * (distance + 1e-6).log()).logsumexp(-1)

    def _is_among(self, X: Tensor, table: Tensor) -> Tensor:
        if not len(table) or not len(X):
            return torch.zeros(len(X), dtype=torch.bool, device=X.device)
        return self._match(X, table)[1]

    def _match(self, X: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        nearest, same = match_rows(X, table, self._widths)
        if self._rounding is None:
            return nearest, same
        other, becomes_same = match_rows(self._rounding(X), table, self._widths)
        return torch.where(same, nearest, other), same | becomes_same
