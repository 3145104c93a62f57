"""A campaign's results as its models and its planner take them. The ledger keeps them as told."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import is_

import torch
from torch import Tensor

from rnamf_torch.data import extremes, first_repeats, warn_of_outliers
from rnamf_torch.emulators import FEW_OUTPUTS
from rnamf_torch.fitting import failure_codes
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.records import Result, frozen, stored


class Screen:
    """Turns failure codes into failures, and gives one input to runs that all but share it.

    It needs no model, so it works from a campaign's first runs.
    """

    def __init__(self, settings: Settings) -> None:
        self._widths, flags = settings.suggest.region.widths, settings.model.ignore_outliers
        count = len(settings.suggest.costs)
        self._finds_codes = [flag is not False for flag in flags] if flags else [True] * count  # type: ignore[union-attr]
        self._last: tuple[list[Result], list[Result]] = [], []
        self._warned: set[int] = set()

    def __call__(self, results: Sequence[Result]) -> list[Result]:
        """One result for each of these, in their order."""
        if not any(len(own) == len(results) and all(map(is_, own, results)) for own in self._last):
            screened = list(results)
            for level in range(len(self._finds_codes)):
                self._screen_level(screened, level)
            self._last = list(results), screened
        return list(self._last[1])

    def _screen_level(self, results: list[Result], level: int) -> None:
        rows = [i for i, run in enumerate(results) if run.level == level and run.y is not None]
        if not rows:
            return
        X = self._widths.new_tensor([results[row].x for row in rows])
        for row, first in zip(rows, first_repeats(X, self._widths).tolist()):
            if results[row].x != (x := results[rows[first]].x):
                results[row] = replace(results[row], x=x)
        if not self._finds_codes[level]:
            return
        Y = X.new_tensor([results[row].y for row in rows]).reshape(len(rows), -1)
        is_code, new = _codes_among(X, Y), {}
        for i in is_code.any(1).nonzero()[:, 0].tolist():
            code = max(Y[i, is_code[i]].nan_to_num(0).tolist(), key=abs)
            rest = Y[i].masked_fill(is_code[i], math.nan)
            y = None if rest.isnan().all() else frozen(stored(rest.tolist()))
            error = f"returned the failure code {code:g}"
            results[rows[i]] = replace(results[rows[i]], y=y, error=error)
            if rows[i] not in self._warned:
                new[f"{rows[i]} of history"] = code
                self._warned.add(rows[i])
        warn_of_outliers(level, list(new), list(new.values()))


def _codes_among(X: Tensor, Y: Tensor) -> Tensor:
    """Which of the `n x p` outputs at `n x d` inputs a failure code rules out.

    Among many outputs, as in a field, it spoils the whole run.
    """
    if Y.shape[1] <= FEW_OUTPUTS:
        return torch.stack([failure_codes(X, y) for y in Y.T], dim=1)
    low, high = (failure_codes(X, y) for y in extremes(Y.T))
    return (low | high)[:, None].expand_as(Y)
