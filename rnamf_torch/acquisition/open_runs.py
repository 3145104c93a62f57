"""The runs that are open to choose: not done, not failed, and affordable."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.acquisition.costs import Costs
from rnamf_torch.data import match_rows
from rnamf_torch.models import RecursiveNonAdditiveModel

_CAUTION = 4


class Tried(NamedTuple):
    """Where runs have been started.

    Attributes:
        finished: For each level, `n_l x d` inputs.
        failed: For each level, the inputs where it failed.
        pending: `m x d` inputs that are being run.
        pending_levels: The highest level of each, `m`.
    """

    finished: list[Tensor]
    failed: list[Tensor]
    pending: Tensor
    pending_levels: Tensor

    @property
    def taken(self) -> list[Tensor]:
        """For each level, the inputs that were run or are running."""
        running = (self.pending[self.pending_levels >= i] for i in range(len(self.finished)))
        return [torch.cat(pair) for pair in zip(self.finished, running)]


class OpenRuns:
    """Prices and risks of new runs, given the old ones.

    Args:
        tried: The old ones.
        costs: Of each level.
        widths: Of the bounds, `d`.
        max_cost: The most that one suggestion may cost.
        rounding: From `n x d` inputs that are asked for to those that would really be run.

    Attributes:
        first: For each level, the lowest that is run with it.
    """

    def __init__(
        self,
        tried: Tried,
        costs: Costs,
        widths: Tensor,
        *,
        max_cost: float,
        rounding: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if rounding is not None:
            tried = tried._replace(pending=rounding(tried.pending))
        self.tried, self._taken, self._failed = tried, tried.taken, tried.failed
        self._costs, self._widths, self._max_cost = costs, widths, max_cost
        self._rounding = rounding
        self.first = [0] * len(costs)

    def learn_from(self, model: RecursiveNonAdditiveModel) -> None:
        """Skip the lower levels that it has no use for, and count its wild outliers as failures."""
        uncertainty, finished, failed = model.uncertainty(), [], []
        self.first = [uncertainty.needed(level).start for level in range(model.num_levels)]
        for level, (done, lost) in enumerate(zip(*self.tried[:2])):
            rows = [run.x.tolist() for run in model.outliers(level) if run.is_wild]
            wild = done.new_tensor(rows).reshape(-1, model.dim)
            finished.append(done[~self._among(done, wild)])
            failed.append(torch.cat([lost, wild]))
        self.tried = self.tried._replace(finished=finished, failed=failed)
        self._taken, self._failed = self.tried.taken, failed

    @property
    def cheapest_runs(self) -> Tensor:
        """The inputs taken at level 0."""
        return self._taken[0]

    def missing(self, X: Tensor, level: int) -> Tensor:
        """Which of levels 0 to `level` have yet to be run at `n x d` inputs, `n x (level + 1)`."""
        missing = ~torch.stack(
            [self._among(X, taken) for taken in self._taken[: level + 1]], dim=-1
        )
        missing[:, : self.first[level]] = False
        return missing

    def price(self, X: Tensor, level: int) -> Tensor:
        """The cost of the missing levels, `n`."""
        own = torch.stack([self._costs.own(X, lower) for lower in range(level + 1)], dim=-1)
        return (own * self.missing(X, level)).sum(-1)

    def is_new(self, X: Tensor, level: int) -> Tensor:
        """Whether the level has not been tried there, and none below it failed there, `n`."""
        return ~self._among(
            X, torch.cat([self._taken[level], *self._failed[self.first[level] : level + 1]])
        )

    def is_open(self, X: Tensor, level: int) -> Tensor:
        """Whether the run is new and affordable, `n`."""
        return self.is_new(X, level) & (self.price(X, level) <= self._max_cost)

    def snapped(self, X: Tensor, level: int) -> Tensor:
        """`n x d` inputs, with those that a lower level has to within rounding made exact."""
        if level == 0:
            return X
        lower = torch.cat(list(self._taken[:level]))
        nearest, same = self._match(X, lower)
        return torch.where(same[:, None], lower[nearest], X)

    def log_safety(self, X: Tensor, level: int) -> Tensor:
        """0 near successes, and falling steeply towards failures of the levels to run, `n`."""
        total = X.new_zeros(len(X))
        for taken, failed in list(zip(self._taken, self._failed))[self.first[level] : level + 1]:
            if len(failed):
                odds = self._log_nearness(X, taken) - self._log_nearness(X, failed)
                total = total + _CAUTION * torch.nn.functional.logsigmoid(odds)
        return total

    def _log_nearness(self, X: Tensor, points: Tensor) -> Tensor:
        # A power above the dimension lets the nearest points outweigh the many far ones.
        distance = torch.cdist((X - points[0]) / self._widths, (points - points[0]) / self._widths)
        return (-(X.shape[1] + 3) * (distance + 1e-6).log()).logsumexp(-1)

    def _among(self, X: Tensor, table: Tensor) -> Tensor:
        if not len(table) or not len(X):
            return torch.zeros(len(X), dtype=torch.bool, device=X.device)
        return self._match(X, table)[1]

    def _match(self, X: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        nearest, same = match_rows(X, table, self._widths)
        if self._rounding is None:
            return nearest, same
        other, becomes_same = match_rows(self._rounding(X), table, self._widths)
        return torch.where(same, nearest, other), same | becomes_same
