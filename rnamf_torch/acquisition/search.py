"""Maximising a criterion over the runs that are open."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.criteria import ALMC
from rnamf_torch.acquisition.open_runs import OpenRuns
from rnamf_torch.acquisition.region import Score
from rnamf_torch.acquisition.settings import SuggestSettings
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_BATCH_THINNING, _FEWEST_SAMPLES = 4, 32
_MOST_CLIMBS = 6  # Levels. A climb at each of many would take time in the square of their number.
_CONTENDER_MARGIN = 1.0  # Levels within this of the best log score are searched more closely.


class Scored(NamedTuple):
    """`m x d` open inputs, and their `m` log scores."""

    X: Tensor
    values: Tensor

    def __add__(self, other: Scored) -> Scored:  # type: ignore[override]
        return Scored(torch.cat([self.X, other.X]), torch.cat([self.values, other.values]))

    def top(self, count: int) -> Scored:
        rows = self.values.argsort(descending=True, stable=True)[:count]
        return Scored(self.X[rows], self.values[rows])


class RunSearch:
    """Finds the best open input and its score, for each level that has one.

    Under the paper's protocol, `optimize_acqf` climbs at each of the best levels. Otherwise the
    best inputs are refined by sampling around them, and only the top level justifies a climb.

    Args:
        in_batch: Whether no result has come since the last choice. The run then fills a gap among
            pending runs, for which a few samples are enough.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        settings: SuggestSettings,
        open_runs: OpenRuns,
        seed: int,
        in_batch: bool,
    ) -> None:
        region, count = settings.region, settings.raw_samples
        if in_batch:
            count = min(count, max(count // _BATCH_THINNING, _FEWEST_SAMPLES))
        self.raw = _raw_samples(settings, count, seed) if region.pool is None else region.pool
        self._model, self._settings, self._open_runs = model, settings, open_runs
        self._region, self._reusable, self._in_batch = region, self.raw[:0], in_batch
        self._generator = torch.Generator().manual_seed(seed)
        if settings.reuse_runs and region.pool is None:
            self._reusable = open_runs.reusable[region.contains(open_runs.reusable)]

    def by_level(
        self, criterion_of: Callable[[int], Criterion], levels: Sequence[int]
    ) -> dict[int, Scored]:
        """Return the best input of each level, searching the levels separately."""

        def score(level: int, X: Tensor) -> Tensor:
            return criterion_of(level)(X.unsqueeze(-2)) + self._open_runs.log_safety(X, level)

        def scored(level: int, X: Tensor) -> Scored:
            return self._discount(self._score_open(partial(score, level), X, [level]), level)

        if self._region.pool is not None or (self._settings.follows_paper and not self._in_batch):
            raw = {i: self._score_open(partial(score, i), self.raw, [i]) for i in levels}
            ranked = sorted(levels, key=lambda i: -max(raw[i].values.tolist(), default=-math.inf))
            found = {
                i: self._discount(
                    self._explore(partial(score, i), [i], raw[i], i in ranked[:_MOST_CLIMBS]), i
                )
                for i in levels
            }
            return {level: runs.top(1) for level, runs in found.items() if len(runs.X)}

        def contenders(margin: float) -> list[int]:
            best = {level: runs.values.max() for level, runs in found.items()}
            return [level for level in best if best[level] >= max(best.values()) - margin]

        criterion = criterion_of(levels[0])
        proposals = criterion.proposals[self._region.contains(criterion.proposals)]
        X = torch.cat([proposals, self.raw, self._reusable, self._around(criterion.starts)])
        found = {level: runs for level in levels if len((runs := scored(level, X)).X)}
        if not self._in_batch:
            restarts, top = self._settings.num_restarts, self._model.num_levels - 1
            for level in contenders(_CONTENDER_MARGIN):
                found[level] += scored(level, self._around(found[level].top(restarts).X))
            if top in contenders(0.0):
                peaks = self._climb(partial(score, top), found[top].top(restarts))
                found[top] += scored(top, peaks)
        return {level: runs.top(1) for level, runs in found.items()}

    def in_two_steps(self, criterion: ALMC, levels: Sequence[int]) -> dict[int, Scored]:
        """Find one input for all levels by ALMC, and return each level's ALC there."""
        everywhere = torch.cat([self.raw, self._reusable])
        levels = [level for level in levels if self._open_runs.is_open(everywhere, level).any()]
        if not levels:
            return {}

        def score(X: Tensor) -> Tensor:
            if levels[-1] == criterion.level:
                value = criterion(X.unsqueeze(-2))
            else:
                # Count only the variance that these levels can remove.
                shares = criterion.uncertainty().shares(X, with_white=True)[:, : levels[-1] + 1]
                value = shares.sum(-1).clamp_min(TINY).log()
            return value + self._open_runs.log_safety(X, levels[-1])

        x = self._explore(score, levels, self._score_open(score, self.raw, levels)).top(1).X
        scores = criterion.level_scores(x)[0]
        return {
            i: self._discount(Scored(x, scores[i] + self._open_runs.log_safety(x, i)), i)
            for i in levels
            if self._open_runs.is_open(x, i)
        }

    def _explore(
        self, score: Score, levels: Sequence[int], found: Scored, climbs: bool = True
    ) -> Scored:
        """Add to the scored raw samples the local maxima from the best, and the reusable runs."""
        others = self._reusable
        if climbs and len(found.X) and self._region.pool is None and not self._in_batch:
            peaks = self._climb(score, found.top(self._settings.num_restarts))
            others = torch.cat([others, peaks])
        return found + self._score_open(score, others, levels)

    def _score_open(self, score: Score, X: Tensor, levels: Sequence[int]) -> Scored:
        """Score the inputs that are open at any of the levels, and drop the others."""
        if self._region.fidelities and self._region.pool is None:
            X = self._region.fidelities.with_extremes(X, self._region.bounds)
            X = X[self._region.contains(X)]
        X = X[torch.stack([self._open_runs.is_open(X, level) for level in levels]).any(0)]
        return Scored(X, score(X) if len(X) else X.new_empty(0))

    def _climb(self, score: Score, starts: Scored) -> Tensor:
        peaks = self._region.climb(score, starts.X, float(starts.values.max()), self._model)
        return peaks[self._region.contains(peaks)]

    def _around(self, centers: Tensor) -> Tensor:
        return self._region.around(centers, self.raw, self._generator)

    def _discount(self, found: Scored, level: int) -> Scored:
        """Raise the scores where lower levels have been run already, and so cost nothing."""
        if not self._settings.reuse_runs or not len(found.X):
            return found
        full = self._settings.costs.total(found.X, self._open_runs.needed[level])
        return Scored(found.X, found.values + (full / self._open_runs.price(found.X, level)).log())


def _raw_samples(settings: SuggestSettings, count: int, seed: int) -> Tensor:
    """Sample the region uniformly, but up to half from `mc_points`, which may fill a sliver."""
    region = settings.region
    uniform = region.sample(count, seed)
    if settings.mc_points is None or settings.follows_paper:
        return uniform
    points = settings.reference_points(seed)
    rows = torch.randperm(len(points), generator=torch.Generator().manual_seed(seed))
    likely = points[rows[: len(uniform) // 2]]
    return torch.cat([likely[region.contains(likely)], uniform])[: len(uniform)]
