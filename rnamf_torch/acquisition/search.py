"""Maximising a criterion over the runs that are open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition.almc import ALMC
from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import Costs
from rnamf_torch.acquisition.open_runs import OpenRuns
from rnamf_torch.acquisition.region import Region, Score
from rnamf_torch.data import require_count
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

CRITERIA = ("alc", "almc", "alm", "ald")


@dataclass(frozen=True, kw_only=True)
class SuggestSettings:
    """What stays the same from one suggestion to the next, already read. See `suggest`."""

    region: Region
    costs: Costs
    criterion: str
    levels: Sequence[int]
    mc_points: Tensor | None
    num_restarts: int
    raw_samples: int
    reuse_runs: bool
    output_weights: Any = None

    def __post_init__(self) -> None:
        if self.criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {list(CRITERIA)}, not {self.criterion!r}.")
        require_count(self.num_restarts, "num_restarts")
        require_count(self.raw_samples, "raw_samples")


class RunSearch:
    """Finds the best open input and its score, for each level that has one."""

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        settings: SuggestSettings,
        open_runs: OpenRuns,
        raw: Tensor,
    ) -> None:
        region = settings.region
        self._model, self._settings, self._open_runs, self._raw = model, settings, open_runs, raw
        self._region, self._reusable = region, raw[:0]
        if settings.reuse_runs and region.pool is None:
            self._reusable = open_runs.cheapest_runs[region.contains(open_runs.cheapest_runs)]

    def by_level(
        self, criterion: Criterion, levels: Sequence[int]
    ) -> dict[int, tuple[Tensor, float]]:
        """Each level has an input of its own."""
        best = {}
        for level in levels:
            criterion.level = level

            def score(X: Tensor, level: int = level) -> Tensor:
                return criterion(X.unsqueeze(-2)) + self._open_runs.log_safety(X, level)

            X, values = self._explore(score, [level])
            if len(X):
                values = values + self._discount(X, level)
                best[level] = X[values.argmax(), None], float(values.max())
        return best

    def in_two_steps(
        self, criterion: ALMC, levels: Sequence[int]
    ) -> dict[int, tuple[Tensor, float]]:
        """The levels share one input."""
        everywhere = torch.cat([self._raw, self._reusable])
        levels = [level for level in levels if self._open_runs.is_open(everywhere, level).any()]
        if not levels:
            return {}

        def score(X: Tensor) -> Tensor:
            if levels[-1] == criterion.level:
                value = criterion(X.unsqueeze(-2))
            else:
                # Only the variance that these levels can remove.
                shares = criterion.uncertainty().shares(X, with_white=True)[:, : levels[-1] + 1]
                value = shares.sum(-1).clamp_min(TINY).log()
            return value + self._open_runs.log_safety(X, levels[-1])

        X, values = self._explore(score, levels)
        x = X[values.argmax(), None]
        scores = criterion.level_scores(x)[0]
        return {
            level: (
                x,
                float(
                    scores[level] + self._open_runs.log_safety(x, level) + self._discount(x, level)
                ),
            )
            for level in levels
            if self._open_runs.is_open(x, level)
        }

    def _explore(self, score: Score, levels: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Inputs that are open at any of the levels, local maxima among them, and their scores."""

        def scored(X: Tensor) -> tuple[Tensor, Tensor]:
            X = X[torch.stack([self._open_runs.is_open(X, level) for level in levels]).any(0)]
            return X, score(X) if len(X) else X.new_empty(0)

        X, values = scored(self._raw)
        if self._region.pool is not None:
            return X, values
        others = self._reusable
        if len(X):
            starts = X[values.argsort(descending=True, stable=True)[: self._settings.num_restarts]]
            peaks = self._region.climb(score, starts, float(values.max()), self._model)
            others = torch.cat([others, peaks[self._region.contains(peaks)]])
        others, other_values = scored(others)
        return torch.cat([X, others]), torch.cat([values, other_values])

    def _discount(self, X: Tensor, level: int) -> Tensor | float:
        if not self._settings.reuse_runs:
            return 0.0
        full = self._settings.costs.cumulative(X, level, self._open_runs.first[level])
        return (full / self._open_runs.price(X, level)).log()
