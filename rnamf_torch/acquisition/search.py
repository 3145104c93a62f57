"""Maximising a criterion over the runs that are open."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.acquisition.almc import ALMC
from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.open_runs import OpenRuns
from rnamf_torch.acquisition.region import Score
from rnamf_torch.acquisition.settings import SuggestSettings
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_BATCH_SHARE, _FEWEST_SAMPLES = 4, 32
_CONTENDER = 1.0  # A level whose log score is within this of the best is searched more closely.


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

    Under the paper's protocol, `optimize_acqf` climbs at every level. Otherwise samples close in on
    the best inputs, and it climbs where that is worth the time: for a run of the top level.

    Args:
        in_batch: Whether no result has come since the last choice. The run then fills a gap among
            others, for which a few samples do.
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
            count = min(count, max(count // _BATCH_SHARE, _FEWEST_SAMPLES))
        self.raw = _raw_samples(settings, count, seed) if region.pool is None else region.pool
        self._model, self._settings, self._open_runs = model, settings, open_runs
        self._region, self._reusable, self._in_batch = region, self.raw[:0], in_batch
        self._generator = torch.Generator().manual_seed(seed)
        if settings.reuse_runs and region.pool is None:
            self._reusable = open_runs.reusable[region.contains(open_runs.reusable)]

    def by_level(
        self, criterion_of: Callable[[int], Criterion], levels: Sequence[int]
    ) -> dict[int, Scored]:
        """Each level has an input of its own."""

        def score(level: int, X: Tensor) -> Tensor:
            return criterion_of(level)(X.unsqueeze(-2)) + self._open_runs.log_safety(X, level)

        def scored(level: int, X: Tensor) -> Scored:
            return self._discounted(self._scored(partial(score, level), X, [level]), level)

        if self._region.pool is not None or (self._settings.follows_paper and not self._in_batch):
            found = {i: self._discounted(self._explore(partial(score, i), [i]), i) for i in levels}
            return {level: own.top(1) for level, own in found.items() if len(own.X)}

        X = torch.cat([self.raw, self._reusable, self._around(criterion_of(levels[0]).starts)])
        found = {level: own for level in levels if len((own := scored(level, X)).X)}
        for margin in [_CONTENDER, 0.0][: 0 if self._in_batch else 2] if found else ():
            bar = max(own.values.max() for own in found.values()) - margin
            for level in (level for level, own in found.items() if own.values.max() >= bar):
                starts = found[level].top(self._settings.num_restarts)
                if not margin and level == self._model.num_levels - 1:
                    found[level] += scored(level, self._climbed(partial(score, level), starts))
                elif margin:
                    found[level] += scored(level, self._around(starts.X))
        return {level: own.top(1) for level, own in found.items()}

    def in_two_steps(self, criterion: ALMC, levels: Sequence[int]) -> dict[int, Scored]:
        """The levels share one input."""
        everywhere = torch.cat([self.raw, self._reusable])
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

        x = self._explore(score, levels).top(1).X
        scores = criterion.level_scores(x)[0]
        return {
            i: self._discounted(Scored(x, scores[i] + self._open_runs.log_safety(x, i)), i)
            for i in levels
            if self._open_runs.is_open(x, i)
        }

    def _explore(self, score: Score, levels: Sequence[int]) -> Scored:
        """The raw samples, the local maxima above the best of them, and the runs to reuse."""
        found, others = self._scored(score, self.raw, levels), self._reusable
        if len(found.X) and self._region.pool is None and not self._in_batch:
            peaks = self._climbed(score, found.top(self._settings.num_restarts))
            others = torch.cat([others, peaks])
        return found + self._scored(score, others, levels)

    def _scored(self, score: Score, X: Tensor, levels: Sequence[int]) -> Scored:
        """Those of the inputs that are open at any of the levels."""
        X = X[torch.stack([self._open_runs.is_open(X, level) for level in levels]).any(0)]
        return Scored(X, score(X) if len(X) else X.new_empty(0))

    def _climbed(self, score: Score, starts: Scored) -> Tensor:
        peaks = self._region.climb(score, starts.X, float(starts.values.max()), self._model)
        return peaks[self._region.contains(peaks)]

    def _around(self, centers: Tensor) -> Tensor:
        return self._region.around(centers, self.raw, self._generator)

    def _discounted(self, found: Scored, level: int) -> Scored:
        """With the runs that exist at lower levels taken off the price."""
        if not self._settings.reuse_runs or not len(found.X):
            return found
        full = self._settings.costs.total(found.X, self._open_runs.needed[level])
        return Scored(found.X, found.values + (full / self._open_runs.price(found.X, level)).log())


def _raw_samples(settings: SuggestSettings, count: int, seed: int) -> Tensor:
    """Even over the region. Up to half lie where `mc_points` do, which may be a sliver of it."""
    region = settings.region
    even = region.sample(count, seed)
    if settings.mc_points is None or settings.follows_paper:
        return even
    points = settings.reference_points(seed)
    rows = torch.randperm(len(points), generator=torch.Generator().manual_seed(seed))
    likely = points[rows[: len(even) // 2]]
    return torch.cat([likely[region.contains(likely)], even])[: len(even)]
