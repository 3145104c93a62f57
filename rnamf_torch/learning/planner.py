"""From a ledger to a model and the next job. The same ledger always gives the same job."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.acquisition import Costs, NoRunAvailable, OpenRuns, Region, suggest
from rnamf_torch.data import MIN_RUNS, no_data_warnings
from rnamf_torch.learning import opening
from rnamf_torch.learning.ledger import Job, Ledger, Result
from rnamf_torch.models import RecursiveNonAdditiveModel


class Planner:
    """Plays the opening, fills in for failures until a model can be fitted, and then suggests."""

    def __init__(
        self,
        ledger: Ledger,
        region: Region,
        costs: Costs,
        seed: int,
        initial_sizes: Sequence[int] | None,
        input_names: list[str] | None,
        model_options: dict[str, Any],
        suggest_options: dict[str, Any],
    ) -> None:
        self.region, self.costs, self.input_names = region, costs, input_names
        self._ledger, self._seed, self._initial_sizes = ledger, seed, initial_sizes
        self._model_options, self._suggest_options = model_options, suggest_options
        self._fitted: tuple[int, RecursiveNonAdditiveModel] | None = None

    def model(self, results: Sequence[Result]) -> RecursiveNonAdditiveModel:
        """Fitted afresh, so that it does not depend on where a campaign was interrupted."""
        successes = [result for result in results if result.y is not None]
        if self._fitted is None or self._fitted[0] != len(successes):
            if (level := self._unfitted_level(results)) is not None:
                raise RuntimeError(
                    f"Level {level} has fewer than {MIN_RUNS} finished runs, so there is no model "
                    "yet. Call run, or ask and tell, first."
                )
            X, y = zip(*(self._table(successes, level) for level in range(len(self.costs))))
            with no_data_warnings():
                model = RecursiveNonAdditiveModel(X, y, **self._model_options).fit()
            model.input_names = self.input_names
            self._fitted = len(successes), model
        return self._fitted[1]

    @property
    def has_opened(self) -> bool:
        """Whether the initial design has been handed out, and there is a model."""
        is_handed_out = len(self._ledger.jobs) >= len(self._ledger.plan or ())
        return is_handed_out and self._unfitted_level(list(self._ledger.results)) is None

    def _unfitted_level(self, results: Sequence[Result]) -> int | None:
        """The highest level with too few finished runs for a model."""
        short = [i for i, X in enumerate(self._finished(results)) if len(X) < MIN_RUNS]
        return max(short, default=None)

    def next_job(self, budget: float) -> Job:
        """Record and return one more job.

        Raises:
            NoRunAvailable: For the reason `"budget"`, `"pool"`, or `"waiting"` for results.
        """
        ledger = self._ledger
        with ledger.lock:
            results, pending, remaining = (
                list(ledger.results),
                ledger.pending,
                ledger.remaining(budget),
            )
        if ledger.plan is None:
            ledger.record("plan", jobs=self._opening(results, remaining))
        open_runs = self._open_runs(results, pending, remaining)
        X, level = self._planned(open_runs) or self._chosen(results, pending, open_runs, remaining)
        levels = open_runs.missing(X, level)[0].nonzero()[:, 0].tolist()
        costs = [float(self.costs.own(X, i)) for i in levels]
        if math.fsum(costs) > ledger.remaining(budget):
            raise NoRunAvailable("budget")
        ledger.record("ask", job=len(ledger.jobs), x=X[0].tolist(), levels=levels, costs=costs)
        return Job(len(ledger.jobs) - 1, X.clone(), tuple(levels), tuple(costs))

    def _opening(self, results: Sequence[Result], remaining: float) -> list[dict[str, Any]]:
        sizes = self._initial_sizes
        if sizes is None and self._unfitted_level(results) is None:
            return []
        if sizes is None:
            sizes = opening.default_sizes(self.region, self.costs, remaining)
        jobs = opening.plan(sizes, self._finished(results), self.region, self._seed)
        price = math.fsum(
            float(self.costs.own(self._rows([job["x"]]), i)) for job in jobs for i in job["levels"]
        )
        if price > remaining:
            raise ValueError(
                f"The initial design, {list(sizes)} runs, costs {price:g}, but only {remaining:g} "
                "of the budget is left. Raise the budget, or pass smaller initial_sizes."
            )
        return jobs

    def _planned(self, open_runs: OpenRuns) -> tuple[Tensor, int] | None:
        asked = {tuple(job.X[0].tolist()) for job in self._ledger.jobs}
        for entry in self._ledger.plan or ():
            if tuple(entry["x"]) not in asked:
                X, level = self._rows([entry["x"]]), entry["levels"][-1]
                if open_runs.is_open(X, level):
                    return X, level
        return None

    def _chosen(
        self,
        results: Sequence[Result],
        pending: Sequence[Job],
        open_runs: OpenRuns,
        remaining: float,
    ) -> tuple[Tensor, int]:
        seed = int(
            np.random.SeedSequence([self._seed, len(self._ledger.jobs)]).generate_state(1)[0]
        )
        if (level := self._unfitted_level(results)) is not None:
            if pending:
                raise NoRunAvailable("waiting")
            points = opening.candidates(self.region, seed)
            usable = points[open_runs.is_open(points, level)]
            if not len(usable):
                raise NoRunAvailable("budget" if open_runs.is_new(points, level).any() else "pool")
            tried = self._rows(
                [result.x for result in results if result.level == level or result.y is None]
            )
            return opening.remote_points(usable, tried, 1, self.region), level

        run = suggest(
            self.model(results),
            self.region.bounds,
            self.costs.entries,
            X_pending=self._rows([job.X[0].tolist() for job in pending]),
            pending_levels=[job.level for job in pending],
            failed=self._failed(results),
            max_cost=remaining,
            seed=seed,
            **self._suggest_options,
        )
        return run.X, run.level

    def _open_runs(
        self, results: Sequence[Result], pending: Sequence[Job], remaining: float
    ) -> OpenRuns:
        taken = [
            torch.cat([X, *(job.X for job in pending if level <= job.level)])
            for level, X in enumerate(self._finished(results))
        ]
        return OpenRuns(taken, self._failed(results), self.costs, self.region.widths, remaining)

    def _finished(self, results: Sequence[Result]) -> list[Tensor]:
        return [
            self._rows(
                list(dict.fromkeys(r.x for r in results if r.level == level and r.y is not None))
            )
            for level in range(len(self.costs))
        ]

    def _failed(self, results: Sequence[Result]) -> list[Tensor]:
        """Where asking was in vain: the run failed, or was moved onto one that existed."""
        finished: set[tuple[int, tuple[float, ...]]] = set()
        wasted = []
        for result in results:
            run = (result.level, result.x)
            job = None if result.job is None else self._ledger.jobs[result.job]
            if result.y is None:
                wasted.append(run)
            was_repeat = job is not None and result.level == job.level and run in finished
            if job is not None and (result.y is None or was_repeat):
                wasted.append((result.level, tuple(job.X[0].tolist())))
            if result.y is not None:
                finished.add(run)
        wasted = [entry for entry in dict.fromkeys(wasted) if entry not in finished]
        return [
            self._rows([x for i, x in wasted if i == level]) for level in range(len(self.costs))
        ]

    def _table(self, successes: Sequence[Result], level: int) -> tuple[Tensor, Tensor]:
        runs = [(r.x, r.y) for r in successes if r.level == level and r.y is not None]
        if not self._model_options["infer_noise"][level]:
            # `tell` has warned of any repeats that disagree. They must not stop the campaign.
            repeats: dict[tuple[float, ...], list[float]] = {}
            for x, y in runs:
                repeats.setdefault(x, []).append(y)
            runs = [(x, statistics.fmean(values)) for x, values in repeats.items()]
        return self._rows([x for x, _ in runs]), self.region.bounds.new_tensor([y for _, y in runs])

    def _rows(self, rows: Sequence[Sequence[float]]) -> Tensor:
        return self.region.bounds.new_tensor(rows).reshape(-1, self.region.bounds.shape[1])
