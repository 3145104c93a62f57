"""From a campaign's results to its model. It never depends on where a campaign was interrupted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import MIN_RUNS, no_data_warnings, warn_of_outliers
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.records import Result
from rnamf_torch.learning.screening import Screen
from rnamf_torch.models import RecursiveNonAdditiveModel

_SETTLED_RUNS, _GROWTH = 60, 1.1
_CHEAP_GROWTH = 1.25
_EXPECTED = 1 - 1e-5  # A run outside this interval may have diverged, which only a fit can tell.
_MODELS_KEPT = 4

ByLevel = list[list[Result]]


class Modeller:
    """Fits models to results, and remembers the last few.

    Attributes:
        screen: Every public method first passes its results through this.
    """

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger, self._settings = ledger, settings
        self._region, self._count = settings.suggest.region, len(settings.suggest.costs)
        self._models: list[tuple[Any, RecursiveNonAdditiveModel]] = []
        self._warned: set[tuple[float, ...]] = set()
        self.screen = Screen(settings)

    def short_level(self, results: Sequence[Result], count: int | None = None) -> int | None:
        """The highest level with too few finished runs for a model, among the first `count`."""
        return self._short_level(self.screen(results), count)

    def _short_level(self, results: Sequence[Result], count: int | None = None) -> int | None:
        levels = self._by_level(results)[:count]
        counts = [len(_distinct(runs)) for runs in levels]
        for column in set().union(*(run.blanks for run in levels[-1])):
            counts[-1] = min(counts[-1], len({r.x for r in levels[-1] if column not in r.blanks}))
        return max((i for i, count in enumerate(counts) if count < MIN_RUNS), default=None)

    def of_lower_levels(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Fitted to the finished runs of every level but the top."""
        return self._model(self._by_level(self.screen(results))[:-1], [])

    def fitted(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Fitted to every finished run."""
        return self._reported(self.screen(results), [])

    def working(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """One to choose runs with. It takes a few cheap runs that it expected without a new fit."""
        results = self.screen(results)
        last = len(results) if self._settings.suggest.follows_paper else self._last_refit(results)
        later = [runs for runs in self._by_level(results[last:]) if runs]
        if not later or self._short_level(results[:last]) is not None:
            return self._refitted(results)
        model, earlier = self._refitted(results[:last]), {(r.level, r.x) for r in results[:last]}
        added = [(run.level, run.x) for run in results[last:]]
        is_repeat = len({*added} - earlier) < len(added)
        if is_repeat or any(self._surprises(model, runs, []) for runs in later):
            return self._refitted(results)
        for runs in later:
            X, y, noise = self._table(runs)
            y = y.reshape(len(X), -1)
            noise = noise[:, None].expand_as(y)
            with no_data_warnings():
                model = model.condition_on_observations(X, y, noise, level=runs[0].level)
        return model

    def _last_refit(self, results: Sequence[Result]) -> int:
        """How many results there were when the top level last grew, or another by a quarter."""
        last, counts, fitted = 0, [0] * self._count, [0] * self._count
        for row, level in ((i, r.level) for i, r in enumerate(results, 1) if r.y is not None):
            counts[level] += 1
            if level == self._count - 1 or counts[level] > _CHEAP_GROWTH * fitted[level]:
                last, fitted = row, list(counts)
        return last

    def _refitted(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Levels of many runs are refitted only each time they grow by a tenth."""
        runs = self._by_level(results)
        settled = list(takewhile(lambda own: len(_distinct(own)) > _SETTLED_RUNS, runs))
        is_curve = any(isinstance(own[0].y, tuple) for own in runs if own)
        if not settled or is_curve or self._short_level(results) is not None:
            return self._reported(results, [])
        early = _nested(settled, [_at_last_refit(_distinct(own)) for own in settled])
        model = self._model(early, [])
        odd = [self._surprises(model, own, known) for own, known in zip(settled, early)]
        chosen = _nested(settled, [a + b for a, b in zip(early, odd)])
        return self._reported(results, self._model(chosen, []).hyperparameters)

    def _reported(self, results: Sequence[Result], held: list[Any]) -> RecursiveNonAdditiveModel:
        if (level := self._short_level(results)) is not None:
            raise RuntimeError(
                f"Level {level} has fewer than {MIN_RUNS} finished runs, so there is no model "
                "yet. Call run, or ask and tell, first."
            )
        model = self._model(self._by_level(results), held)
        self._warn_of_new_outliers(model, results)
        return model

    def _model(self, runs: ByLevel, held: list[Any]) -> RecursiveNonAdditiveModel:
        key = runs, held
        model = next((model for known, model in self._models if known == key), None)
        if model is None:
            X, y, noise = zip(*(self._table(own) for own in runs))
            options = self._settings.model.keywords(len(runs))
            names, categories = self._ledger.output_names, self._region.space.categories
            y = tuple(
                dict(zip(own, Y.reshape(len(Y), -1).T)) if own else Y for own, Y in zip(names, y)
            )  # type: ignore[misc]
            with no_data_warnings():
                model = RecursiveNonAdditiveModel(X, y, noise, cat_dims=categories, **options)
                model = model._fit_above(held) if held else model.fit()  # noqa: SLF001
            space = replace(self._region.space, listed={})  # To a model those are any numbers.
            model.schema = replace(self._region.schema, space=space, outputs=model.schema.outputs)
        others = [entry for entry in self._models if entry[1] is not model]
        self._models = [(key, model), *others][:_MODELS_KEPT]
        return model

    @torch.no_grad()
    def _surprises(
        self, model: RecursiveNonAdditiveModel, runs: list[Result], known: list[Result]
    ) -> list[Result]:
        """Those of one level's runs that a model of the known ones does not expect."""
        seen = set(map(id, known))
        if not (later := [run for run in runs if id(run) not in seen]):
            return []
        X = self._region.bounds.new_tensor([run.x for run in later])
        options: dict[str, Any] = {"coverage": _EXPECTED, "observation_noise": True}
        *_, lower, upper = model.predict(X, level=runs[0].level, **options)
        y = X.new_tensor([run.y for run in later])
        return list(compress(later, ~((lower <= y) & (y <= upper)).reshape(len(X), -1).all(-1)))

    def _warn_of_new_outliers(
        self, model: RecursiveNonAdditiveModel, results: Sequence[Result]
    ) -> None:
        for index in range(self._count):
            ignored = {(*run.x.tolist(), run.y) for run in model.outliers(index)}
            new = {
                f"{row} of history": y
                for *x, y in ignored - self._warned
                for row, result in enumerate(results)
                if result.level == index and list(result.x) == x and np.isin(y, result.y or 0.0)
                if result.y is not None
            }
            new = dict(sorted(new.items(), key=lambda item: int(item[0].split()[0])))
            self._warned |= ignored
            warn_of_outliers(index, list(new), list(new.values()))

    def _by_level(self, results: Sequence[Result]) -> ByLevel:
        successes = [result for result in results if result.y is not None]
        return [[run for run in successes if run.level == level] for level in range(self._count)]

    def _table(self, runs: Sequence[Result]) -> tuple[Tensor, Tensor, Tensor]:
        """One level's inputs, outputs and known noise variances."""
        # `tell` has warned of any exact repeats that disagree. They must not stop the campaign.
        repeats: dict[Any, list[Any]] = {}
        level, tensor = runs[0].level, self._region.bounds.new_tensor
        for row, result in enumerate(runs):
            is_exact = not (self._settings.infers_noise[level] or self._ledger.variance_of(result))
            repeats.setdefault(result.x if is_exact else row, []).append(result)
        groups = repeats.values()
        return (
            tensor([group[0].x for group in groups]),
            torch.stack([tensor([result.y for result in group]).nanmean(0) for group in groups]),
            tensor([self._ledger.variance_of(group[0]) for group in groups]),
        )


def _distinct(runs: list[Result]) -> list[Result]:
    return list({run.x: run for run in runs}.values())


def _at_last_refit(runs: list[Result]) -> list[Result]:
    """The first of a level's runs, up to the last size that it has passed on a fixed ladder."""
    rungs = int(math.log(len(runs) / _SETTLED_RUNS, _GROWTH))
    return runs[: int(_SETTLED_RUNS * _GROWTH**rungs)]


def _nested(runs: ByLevel, chosen: ByLevel) -> ByLevel:
    """The chosen runs, and any others at the same inputs at the same or a cheaper level."""
    inputs: set[tuple[float, ...]] = set()
    kept: ByLevel = []
    for own, wanted in zip(runs[::-1], chosen[::-1]):
        inputs |= {run.x for run in wanted}
        kept.insert(0, [run for run in own if run.x in inputs])
    return kept
