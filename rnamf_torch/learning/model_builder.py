"""Cleaning a campaign's results and fitting models to them.

A model depends on the results only, and never on where a campaign was interrupted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, takewhile
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.emulators import FEW_OUTPUTS
from rnamf_torch.fitting import failure_codes
from rnamf_torch.learning.arguments import CampaignSettings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.records import Result, output_from_json, output_to_json
from rnamf_torch.models import RecursiveNonAdditiveModel

_MANY_RUNS, _MANY_RUNS_GROWTH = 60, 1.1  # A level of more runs is refitted as it grows this much.
_CHEAP_GROWTH = 1.25
_COVERAGE = 1 - 1e-5  # A run outside this interval may have diverged, which only a fit can tell.
_CACHED_MODELS = 4

RunsByLevel = list[list[Result]]


class ResultCleaner:
    """Turns failure codes and outputs beyond their bounds into failures, and joins like inputs.

    It needs no model, so it works from a campaign's first runs. The ledger keeps the originals.
    """

    def __init__(self, ledger: Ledger, settings: CampaignSettings) -> None:
        self._ledger, self._options = ledger, settings.model
        self._widths, flags = settings.suggest.design_region.widths, settings.model.ignore_outliers
        self._flags = data.read_flags(flags, "ignore_outliers", len(settings.costs), optional=True)
        self._last: tuple[list[Result], list[Result]] = [], []  # Before and after cleaning.
        self._warned: set[int] = set()

    def __call__(self, results: Sequence[Result]) -> list[Result]:
        """Return the cleaned results, in the same order."""
        if not any(len(old) == len(results) and all(map(is_, old, results)) for old in self._last):
            cleaned = list(results)
            outputs = [self._ledger.outputs(level) for level in range(len(self._flags))]
            for level, ranges in self._options.bounds_of(outputs).items():
                self._clean_level(cleaned, level, ranges)
            self._last = list(results), cleaned
        return list(self._last[1])

    def _clean_level(self, results: list[Result], level: int, ranges: Sequence[data.Range]) -> None:
        rows = [i for i, run in enumerate(results) if run.level == level and run.y is not None]
        if not rows:
            return
        X = self._widths.new_tensor([results[row].x for row in rows])
        for row, first in zip(rows, data.first_repeats(X, self._widths).tolist()):
            if results[row].x != (x := results[rows[first]].x):
                results[row] = replace(results[row], x=x)
        Y = X.new_tensor([results[row].y for row in rows]).reshape(len(rows), -1)
        is_outside, codes = data.within_bounds(Y.T, ranges)[1].T, {}
        is_wrong = is_outside.clone()
        if self._flags[level] is not False:
            is_on_bound = (Y[..., None] == Y.new_tensor(ranges)).any(-1)
            is_wrong |= _failure_code_mask(X, Y.masked_fill(is_on_bound, math.nan))
        for i in is_wrong.any(1).nonzero()[:, 0].tolist():
            row, value = rows[i], max(Y[i, is_wrong[i]].nan_to_num(0).tolist(), key=abs)
            rest = Y[i].masked_fill(is_wrong[i], math.nan)
            y = None if rest.isnan().all() else output_from_json(output_to_json(rest.tolist()))
            if is_outside[i].any():
                error = f"returned {float(Y[i, is_outside[i]][0]):.9g}, outside output_bounds"
            else:
                error = f"returned the failure code {value:g}"
            results[row] = replace(results[row], y=y, error=error)
            if row not in self._warned and is_outside[i].any():
                data.warn(
                    f"Row {row} of history, at level {level}, {error}, and counts as failed. If it "
                    "only overshot, clip it in the simulator, or retract it and tell the bound."
                )
            elif row not in self._warned:
                codes[row] = value
            self._warned.add(row)
        _warn_of_ignored_rows(level, codes)


class ModelBuilder:
    """Fits models to results, and caches the last few. Each public method first calls `clean`."""

    def __init__(self, ledger: Ledger, settings: CampaignSettings) -> None:
        self._ledger, self._settings = ledger, settings
        self._cache: list[tuple[Any, RecursiveNonAdditiveModel]] = []
        self._warned: set[tuple[float, ...]] = set()
        self.clean = ResultCleaner(ledger, settings)

    def can_fit(self, results: Sequence[Result]) -> bool:
        """Return whether every level has enough finished runs for a model."""
        return self.short_level(results) is None

    def short_level(self, results: Sequence[Result], count: int | None = None) -> int | None:
        """Return the highest of the first `count` levels that has too few runs to fit, or None."""
        return _short_level(self._by_level(self.clean(results))[:count])

    def lower_model(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Return the model of every level but the top."""
        return self._fit(self._by_level(self.clean(results))[:-1], [])

    def full_model(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Return the model whose hyperparameters are fitted to every finished run."""
        return self._fit_and_warn(self.clean(results), [])

    def working_model(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Return the model that chooses runs, which adds predictable cheap runs without a refit."""
        results = self.clean(results)
        last = len(results) if self._settings.suggest.follows_paper else self._last_refit(results)
        later = [runs for runs in self._by_level(results[last:]) if runs]
        if not later or _short_level(self._by_level(results[:last])) is not None:
            return self._refit(results)
        model, earlier = self._refit(results[:last]), {(r.level, r.x) for r in results[:last]}
        added = [(run.level, run.x) for run in results[last:]]
        has_repeat = len({*added} - earlier) < len(added)
        if has_repeat or any(self._unexpected_runs(model, runs, []) for runs in later):
            return self._refit(results)
        for runs in later:
            X, y, noise = self._training_data(runs)
            y = y.reshape(len(X), -1)
            noise = noise[:, None].expand_as(y)
            with data.no_data_warnings():
                model = model.condition_on_observations(X, y, noise, level=runs[0].level)
        return model

    def _last_refit(self, results: Sequence[Result]) -> int:
        """Count the results up to the last top-level run, or the last growth by `_CHEAP_GROWTH`."""
        top = self._settings.top
        last, counts, counts_at_refit = 0, [0] * (top + 1), [0] * (top + 1)
        for row, level in ((i, r.level) for i, r in enumerate(results, 1) if r.y is not None):
            counts[level] += 1
            if level == top or counts[level] > _CHEAP_GROWTH * counts_at_refit[level]:
                last, counts_at_refit = row, list(counts)
        return last

    def _refit(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Fit a model, in which levels of many runs take their hyperparameters from a subset."""
        levels = self._by_level(results)
        large = list(takewhile(lambda runs: len(_distinct(runs)) > _MANY_RUNS, levels))
        has_several_outputs = any(isinstance(runs[0].y, tuple) for runs in levels if runs)
        if not large or has_several_outputs or _short_level(levels) is not None:
            return self._fit_and_warn(results, [])
        early = _nested_subset(large, [_runs_at_last_refit(_distinct(runs)) for runs in large])
        model = self._fit(early, [])
        chosen = [old + self._unexpected_runs(model, runs, old) for runs, old in zip(large, early)]
        fixed = self._fit(_nested_subset(large, chosen), []).hyperparameters
        return self._fit_and_warn(results, fixed)

    def _fit_and_warn(
        self, results: Sequence[Result], fixed: list[Any]
    ) -> RecursiveNonAdditiveModel:
        """Fit a model of all levels, and warn of the runs that it is the first to ignore."""
        levels = self._by_level(results)
        if (level := _short_level(levels)) is not None:
            raise RuntimeError(
                f"Level {level} has fewer than {data.MIN_RUNS} finished runs, so there is no model "
                "yet. Call run, or ask and tell, first."
            )
        model = self._fit(levels, fixed)
        for level in range(len(levels)):
            ignored = {(*run.x.tolist(), run.y) for run in model.outliers(level)}
            new_outliers = {
                row: y
                for *x, y in ignored - self._warned
                for row, run in enumerate(results)
                if run.level == level and list(run.x) == x
                if run.y is not None and np.isin(y, run.y)
            }
            self._warned |= ignored
            _warn_of_ignored_rows(level, new_outliers)
        return model

    def _fit(self, levels: RunsByLevel, fixed: list[Any]) -> RecursiveNonAdditiveModel:
        """Fit a model or find it in the cache. `fixed` has the lowest levels' hyperparameters."""
        key, region = (levels, fixed), self._settings.region
        model = next((model for cached_key, model in self._cache if cached_key == key), None)
        if model is None:
            X, outputs, noise = zip(*map(self._training_data, levels))
            y = tuple(
                dict(zip(names, Y.reshape(len(Y), -1).T)) if names else Y
                for names, Y in zip(self._ledger.output_names, outputs)
            )
            options, categories = self._settings.model.keywords(len(X)), region.space.categories
            if len(levels) <= self._settings.top:
                known = [labels for i in range(len(X)) if (labels := self._ledger.outputs(i))]
                options["output_bounds"] = data.bounds_below_top(options["output_bounds"], known)
            with data.no_data_warnings():
                model = RecursiveNonAdditiveModel(X, y, noise, cat_dims=categories, **options)
                fidelities = tuple(region.fidelities.columns)
                model.emulator.options = model.emulator.options._replace(fidelities=fidelities)
                model = model._fit_above(fixed) if fixed else model.fit()  # noqa: SLF001
            space = replace(region.space, listed={})  # A model takes any value of a listed input.
            model.schema = replace(region.schema, space=space, outputs=model.schema.outputs)
        others = [entry for entry in self._cache if entry[1] is not model]
        self._cache = [(key, model), *others][:_CACHED_MODELS]
        return model

    @torch.no_grad()
    def _unexpected_runs(
        self, model: RecursiveNonAdditiveModel, runs: list[Result], known: list[Result]
    ) -> list[Result]:
        """Return one level's runs that are not `known` and lie outside the predictive interval."""
        known_ids = set(map(id, known))
        if not (later := [run for run in runs if id(run) not in known_ids]):
            return []
        X = self._settings.as_rows([run.x for run in later])
        options: dict[str, Any] = {"coverage": _COVERAGE, "observation_noise": True}
        *_, lower, upper = model.predict(X, level=runs[0].level, **options)
        y = X.new_tensor([run.y for run in later])
        return list(compress(later, ~((lower <= y) & (y <= upper)).reshape(len(X), -1).all(-1)))

    def _by_level(self, results: Sequence[Result]) -> RunsByLevel:
        finished = [run for run in results if run.y is not None]
        return [[run for run in finished if run.level == i] for i in self._settings.levels]

    def _training_data(self, runs: Sequence[Result]) -> tuple[Tensor, Tensor, Tensor]:
        """Return one level's inputs, outputs and known noise variances."""
        # Exact repeats that disagree are averaged, so that the campaign goes on. `tell` has warned.
        repeats: dict[Any, list[Any]] = {}
        level, tensor = runs[0].level, self._settings.region.bounds.new_tensor
        for row, result in enumerate(runs):
            is_exact = not (self._settings.infers_noise[level] or self._ledger.variance_of(result))
            repeats.setdefault(result.x if is_exact else row, []).append(result)
        groups = repeats.values()
        return (
            tensor([group[0].x for group in groups]),
            torch.stack([tensor([result.y for result in group]).nanmean(0) for group in groups]),
            tensor([self._ledger.variance_of(group[0]) for group in groups]),
        )


def _failure_code_mask(X: Tensor, Y: Tensor) -> Tensor:
    """Mark the `n x p` outputs that a failure code rules out. In a field, that is the whole run."""
    if Y.shape[1] <= FEW_OUTPUTS:
        return torch.stack([failure_codes(X, y) for y in Y.T], dim=1)
    low, high = (failure_codes(X, y) for y in data.extremes(Y.T))
    return (low | high)[:, None].expand_as(Y)


def _warn_of_ignored_rows(level: int, outputs: dict[int, float]) -> None:
    rows = sorted(outputs)
    data.warn_of_outliers(level, [f"{i} of history" for i in rows], [outputs[i] for i in rows])


def _short_level(levels: RunsByLevel) -> int | None:
    counts = [len(_distinct(runs)) for runs in levels]
    for column in set().union(*(run.blanks for run in levels[-1])):
        counts[-1] = min(counts[-1], len({r.x for r in levels[-1] if column not in r.blanks}))
    return max((i for i, count in enumerate(counts) if count < data.MIN_RUNS), default=None)


def _distinct(runs: list[Result]) -> list[Result]:
    return list({run.x: run for run in runs}.values())


def _runs_at_last_refit(runs: list[Result]) -> list[Result]:
    """Return a level's first runs, up to the last size in a geometric series that it has passed."""
    refits = int(math.log(len(runs) / _MANY_RUNS, _MANY_RUNS_GROWTH))
    return runs[: int(_MANY_RUNS * _MANY_RUNS_GROWTH**refits)]


def _nested_subset(levels: RunsByLevel, chosen: RunsByLevel) -> RunsByLevel:
    """Return the chosen runs, and any others at their inputs at the same or a cheaper level."""
    inputs: set[tuple[float, ...]] = set()
    subset: RunsByLevel = []
    for runs, chosen_runs in zip(levels[::-1], chosen[::-1]):
        inputs |= {run.x for run in chosen_runs}
        subset.insert(0, [run for run in runs if run.x in inputs])
    return subset
