"""What the planner knows when it chooses one job, read from the ledger at one moment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from rnamf_torch.acquisition import OpenRuns, Tried
from rnamf_torch.learning.arguments import Settings
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.paid import PaidCosts
from rnamf_torch.learning.records import Result, level_mask
from rnamf_torch.learning.rounding import Rounding
from rnamf_torch.learning.screening import Screen

Run = tuple[Tensor, list[int]]  # One input, `1 x d`, and the levels to run there.


class Situation:
    """It does not change when further results arrive.

    Attributes:
        results: With failure codes as failures.
        jobs, pending: All that were asked for, and those that are still open.
        budget, remaining: The whole, and what neither results nor pending jobs have claimed.
        search: The learner's settings, with the costs that are now expected.
        open_runs: What has been tried, and what is left to choose.
        chosen_costs: What each level's jobs have cost, but for a design that the user asked for.
        seed: It depends on the job's number, so that a resumed campaign makes the same choices.
    """

    def __init__(
        self, ledger: Ledger, settings: Settings, screen: Screen, paid: PaidCosts, budget: float
    ) -> None:
        with ledger.lock:
            told, self.jobs, self.pending = list(ledger.results), list(ledger.jobs), ledger.pending
            self.budget, self.remaining = budget, ledger.remaining(budget)
        self.results, self._bounds = screen(told), settings.suggest.region.bounds
        costs = paid.expected(self.results)
        self._levels = range(len(costs))
        claims = [
            (job.id, level, cost, float(costs.own(job.X, level)))
            for job in self.pending
            for level, cost in zip(job.levels, job.costs)
        ]
        self.remaining -= math.fsum(expected - asked for *_, asked, expected in claims)

        designed = {tuple(entry["x"]) for entry in ledger.plan or () if settings.initial_sizes}
        chosen = {job.id for job in self.jobs if tuple(job.X[0].tolist()) not in designed}
        charges = [(run.job, run.level, run.cost) for run in told]
        charges += [(id, level, expected) for id, level, _, expected in claims]
        self.chosen_costs = [
            math.fsum(cost for id, i, cost in charges if i == level and id in chosen)
            for level in self._levels
        ]

        search = replace(settings.suggest, costs=costs)
        self.search = replace(search, runs_left=self.remaining / search.typical_costs[-1])
        self.open_runs = self._open_runs()
        entropy = [settings.seed, len(self.jobs)]
        self.seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def rows(self, inputs: Sequence[Sequence[float]]) -> Tensor:
        """As an `n x d` tensor, even if there are none."""
        return self._bounds.new_tensor(inputs).reshape(-1, self._bounds.shape[1])

    def run_of(self, X: Tensor, level: int) -> Run:
        """A run of this level at one input, with the lower levels that it lacks there."""
        return X, self.open_runs.missing(X, level)[0].nonzero()[:, 0].tolist()

    def _open_runs(self) -> OpenRuns:
        tried = Tried(
            finished=self._by_level([(r.level, r.x) for r in self.results if r.y is not None]),
            failed=self._by_level(self._wasted(self.results)),
            pending=self.rows([job.X[0].tolist() for job in self.pending]),
            pending_levels=level_mask(self.pending, len(self._levels)),
        )
        moves = {r.job: r.x for r in self.results if r.job is not None and not r.retracted}
        asked = self.rows([self.jobs[id].X[0].tolist() for id in moves])
        rounding = Rounding(asked, self.rows(list(moves.values())), self._bounds) or None
        return OpenRuns(tried, self.search, max_cost=self.remaining, rounding=rounding)

    def _wasted(self, results: Sequence[Result]) -> list[tuple[int, tuple[float, ...]]]:
        """Where asking was in vain: the run failed, or was moved onto one that existed."""
        finished: set[tuple[int, tuple[float, ...]]] = set()
        wasted = []
        for result in (result for result in results if not result.retracted):
            run = (result.level, result.x)
            job = None if result.job is None else self.jobs[result.job]
            if result.failed:
                wasted.append(run)
            was_repeat = job is not None and result.level == job.level and run in finished
            if job is not None and (result.failed or was_repeat):
                wasted.append((result.level, tuple(job.X[0].tolist())))
            if not result.failed:
                finished.add(run)
        return [run for run in wasted if run not in finished]

    def _by_level(self, runs: Sequence[tuple[int, tuple[float, ...]]]) -> list[Tensor]:
        """The distinct inputs of each level, from pairs of a level and an input."""
        distinct = dict.fromkeys(runs)
        return [self.rows([x for i, x in distinct if i == level]) for level in self._levels]
