"""What runs are expected to cost, learned from what was paid for the earlier ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from rnamf_torch.acquisition import Costs, Region
from rnamf_torch.data import no_data_warnings
from rnamf_torch.learning.records import Result
from rnamf_torch.models import RecursiveNonAdditiveModel

_FEWEST_TO_VARY, _MOST_RUNS = 4, 128  # The latest runs of a level are the ones that count.
_GROWTH = 1.25  # A level's costs are fitted again each time its runs grow by this factor.
_SAME = 1e-9  # Log ratios that differ by less are equal but for rounding.

Factor = float | RecursiveNonAdditiveModel  # A ratio, or a model of its logarithm.


class PaidCosts:
    """Corrects the user's guesses by the ratio of paid to guessed cost.

    Where a level's ratios differ, their logarithm is a noisy Gaussian process of the inputs. A
    level that has not been paid for yet is taken to be misjudged as much as the others.
    """

    def __init__(self, guesses: Costs, region: Region) -> None:
        self._guesses, self._region = guesses, region
        self._fitted: dict[int, tuple[list[Result], RecursiveNonAdditiveModel]] = {}

    def expected(self, results: Sequence[Result]) -> Costs:
        """The guesses themselves, as long as every run has cost what they said."""
        paid = [self._paid(results, level) for level in range(len(self._guesses))]
        means = [float(logs.mean()) for _, logs in paid if len(logs)]
        if not any((logs.abs() > _SAME).any() for _, logs in paid):
            return self._guesses
        entries: list[float | Callable[[Tensor], Tensor]] = []
        for level, (runs, logs) in enumerate(paid):
            factor = self._factor(level, runs, logs) if runs else math.exp(sum(means) / len(means))
            guess = self._guesses.entries[level]
            if isinstance(guess, float) and isinstance(factor, float):
                entries.append(guess * factor)
            else:
                entries.append(partial(_corrected, self._guesses, level, factor))
        return Costs(entries, names=self._guesses.names)

    def _paid(self, results: Sequence[Result], level: int) -> tuple[list[Result], Tensor]:
        """The runs that say what a finished one costs, and the log of each one's ratio."""
        runs = [run for run in results if run.level == level and run.cost and not run.failed]
        X = self._inputs(runs)
        logs = (X.new_tensor([run.cost for run in runs]) / self._guesses.own(X, level)).log()
        # A run that the campaign started from is charged at the guess, which is no evidence.
        rows = [i for i, log in enumerate(logs.tolist()) if runs[i].job is not None or log]
        return [runs[row] for row in rows], logs[rows]

    def _factor(self, level: int, runs: list[Result], logs: Tensor) -> Factor:
        count = math.ceil(_GROWTH ** int(math.log(len(runs), _GROWTH)))
        rows = slice(max(count - _MOST_RUNS, 0), count)
        X, y = self._inputs(runs[rows]), logs[rows]
        if len(X.unique(dim=0)) < _FEWEST_TO_VARY or y.max() - y.min() <= _SAME:
            return float(logs[-_MOST_RUNS:].exp().mean())
        if level not in self._fitted or self._fitted[level][0] != runs[rows]:
            options = {"cat_dims": self._region.space.categories}
            with no_data_warnings():
                model = RecursiveNonAdditiveModel([X], [y], infer_noise=True, **options).fit()  # type: ignore[arg-type]
            self._fitted[level] = runs[rows], model
        return self._fitted[level][1]

    def _inputs(self, runs: Sequence[Result]) -> Tensor:
        bounds = self._region.bounds
        return bounds.new_tensor([run.x for run in runs]).reshape(-1, bounds.shape[1])


def _corrected(guesses: Costs, level: int, factor: Factor, X: Tensor) -> Tensor:
    if isinstance(factor, float):
        return factor * guesses.own(X, level)
    return torch.exp(factor.emulator.posterior(X, 0, False).mean[:, 0]) * guesses.own(X, level)
