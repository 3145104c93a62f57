"""Active learning within a budget."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any, Self

import torch

from rnamf_torch.acquisition import (
    REFERENCE_POINTS,
    Constraint,
    CostLike,
    Costs,
    NoRunAvailable,
    Region,
    require_criterion,
)
from rnamf_torch.data import (
    DataWarning,
    as_bounds,
    names_or_default,
    read_inputs,
    read_noise_flags,
    read_point,
    require_count,
)
from rnamf_torch.designs import read_sizes
from rnamf_torch.kernels import Factor
from rnamf_torch.learning import outcomes
from rnamf_torch.learning.campaign import Campaign
from rnamf_torch.learning.journal import Journal
from rnamf_torch.learning.ledger import Job, Ledger, Result
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.workers import Workers
from rnamf_torch.levels import require_options
from rnamf_torch.models import RecursiveNonAdditiveModel


class ActiveLearner:
    """Spends a budget on the runs that improve the top level's emulator most.

    Use `run` for simulators that Python can call, and `ask` and `tell` for any others.

    Args:
        simulators: One function a level, cheapest first, from an `n x d` float64 tensor to `n`
            values. None if you only ask and tell.
        bounds: `2 x d` lower and upper bounds.
        costs: Each level's own cost: a number, or a torch function from `n x d` inputs to `n`.
        train_X: Runs that exist, `n_l x d` a level. Their cost counts as spent.
        train_Y: Their outputs.
        criterion: `"alc"`, `"almc"`, `"alm"` or `"ald"`.
        seed: The same seed and results give the same choices.
        initial_sizes: The runs a level of the initial design, `train_X` included. By default one
            is only built if there are too few runs to fit, and takes up to half the budget.
        journal: A file that records every job and result. If it exists, the campaign resumes.
        name: Stored in the journal, which is then refused to a learner with another name.
        kernel, trend, infer_noise: As for `RecursiveNonAdditiveModel`.
        candidates, inequality_constraints, equality_constraints, mc_points, num_restarts,
            raw_samples: As for `suggest`.

    Attributes:
        stop_reason: Why `run` ended or `ask` fell short: `"budget"`, `"target"`, `"pool"`,
            `"callback"`, `"failures"`, or `"waiting"` for results. Otherwise None.
    """

    _ledger: Ledger
    _planner: Planner
    _workers: Workers
    _noisy: list[bool]
    _mc_points: torch.Tensor | None

    def __init__(
        self,
        simulators: Sequence[outcomes.Simulator] | None,
        bounds: Any,
        costs: CostLike,
        *,
        train_X: Sequence[Any] | None = None,
        train_Y: Sequence[Any] | None = None,
        criterion: str = "alc",
        seed: int = 0,
        initial_sizes: Sequence[int] | None = None,
        journal: str | os.PathLike[str] | None = None,
        name: str | None = None,
        kernel: str | Factor | None = None,
        trend: str = "linear",
        infer_noise: bool | Sequence[bool] = False,
        candidates: Any = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        mc_points: Any = None,
        num_restarts: int = 8,
        raw_samples: int = 256,
    ) -> None:
        # Everything is checked now, before a mistake can waste an initial design.
        if simulators is not None and (callable(simulators) or not all(map(callable, simulators))):
            raise TypeError("simulators must be a list of functions, one a level, or None.")
        self._simulators = None if simulators is None else list(simulators)
        prices = Costs(costs, None if simulators is None else len(simulators))
        box = as_bounds(bounds).cpu()
        noisy = read_noise_flags(infer_noise, len(prices))
        require_options(kernel, trend)
        require_criterion(criterion)
        require_count(num_restarts, "num_restarts")
        require_count(raw_samples, "raw_samples")
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(f"seed must be a whole number from 0 up, not {seed!r}.")
        if initial_sizes is not None:
            initial_sizes = read_sizes(initial_sizes, "initial_sizes")
            if len(initial_sizes) != len(prices):
                raise ValueError(
                    f"initial_sizes must hold one size for each of {len(prices)} levels."
                )

        runs, names = None, None
        if train_X is not None or train_Y is not None:
            runs, names = outcomes.read_initial_runs(train_X, train_Y, prices, box.shape[1], noisy)
        pool, self._mc_points = (
            None if X is None else read_inputs(X, what, names, box.shape[1]).detach().cpu()
            for X, what in ((candidates, "candidates"), (mc_points, "mc_points"))
        )
        region = Region(box, inequality_constraints, equality_constraints, pool)
        prices.cumulative(region.sample(64, seed=0), len(prices) - 1)

        log = None
        if journal is not None:
            problem = {
                "name": name,
                "bounds": box.tolist(),
                "costs": [None if callable(cost) else cost for cost in prices.entries],
                "input_names": names,
                "initial_runs": runs,
            }
            log = Journal(journal, problem)
            runs, names = log.problem["initial_runs"], log.problem["input_names"]
        self._ledger, self._workers, self._noisy = Ledger(runs or [], log), Workers(), noisy
        model_options = {"kernel": kernel, "trend": trend, "infer_noise": noisy}
        suggest_options = {
            "criterion": criterion,
            "candidates": pool,
            "inequality_constraints": inequality_constraints,
            "equality_constraints": equality_constraints,
            "mc_points": self._mc_points,
            "num_restarts": num_restarts,
            "raw_samples": raw_samples,
            "reuse_runs": True,
        }
        self._planner = Planner(
            self._ledger,
            region,
            prices,
            int(seed),
            initial_sizes,
            names,
            model_options,
            suggest_options,
        )
        self.stop_reason: str | None = None

    @property
    def model(self) -> RecursiveNonAdditiveModel:
        """The emulator, fitted to every finished run."""
        return self._planner.model(self.history)

    @property
    def input_names(self) -> list[str]:
        """What the inputs are called: `x0`, `x1`, ... unless a table gave them names."""
        return names_or_default(self._planner.input_names, len(self._planner.region.widths))

    @property
    def num_levels(self) -> int:
        """`L`."""
        return len(self._noisy)

    @property
    def spent(self) -> float:
        """The cost of every run so far, the initial and the failed ones included."""
        return self._ledger.spent

    @property
    def history(self) -> list[Result]:
        """Every run so far, in the order in which they were reported."""
        return list(self._ledger.results)

    @property
    def pending(self) -> list[Job]:
        """The jobs that were asked for, each with the levels that have not been told."""
        return self._ledger.pending

    def run(
        self,
        budget: float,
        *,
        executor: Executor | None = None,
        workers: int | None = None,
        target_sd: float | None = None,
        callback: Callable[[ActiveLearner], Any] | None = None,
        max_failures: int = 10,
        progress: bool = True,
    ) -> Self:
        """Finish any pending jobs, then suggest and run until there is a reason to stop.

        Args:
            budget: The most to have spent in all, earlier runs included.
            executor: Where to run the simulators; a Dask client works too. By default, in process.
            workers: How many runs to keep in flight. By default, the executor's size.
            target_sd: Stop when `uncertainty()` is this low.
            callback: Called with the learner when jobs finish, from the end of the initial design.
                A true result stops the campaign.
            max_failures: Stop, with a warning, after this many failures in a row at one level.
            progress: Show a progress bar.
        """
        if self._simulators is None:
            raise ValueError("run needs simulators. Without them, use ask and tell.")
        require_count(max_failures, "max_failures")
        if target_sd is not None:
            _require_positive(target_sd, "target_sd")
        budget = _require_positive(budget, "budget")
        self.stop_reason = None
        self._workers.use(executor, workers)

        def should_stop(jobs_finished: bool) -> str | None:
            if jobs_finished and callback is not None and callback(self):
                return "callback"
            return "target" if target_sd is not None and self.uncertainty() <= target_sd else None

        parts = (self._ledger, self._planner, self._workers, self._simulators)
        campaign = Campaign(*parts, budget, max_failures, self._report, should_stop)
        self.stop_reason = campaign.play(progress)
        return self

    def ask(self, count: int = 1, *, budget: float = math.inf) -> list[Job]:
        """Up to `count` more jobs. Until they are told, they steer others and hold their cost.

        Fewer come back if the budget or pool runs out, or if the initial design is all handed out
        and too little of it is back. `stop_reason` then says which.
        """
        require_count(count, "count")
        budget = _require_positive(budget, "budget")
        jobs: list[Job] = []
        self.stop_reason = None
        try:
            while len(jobs) < count:
                jobs.append(self._planner.next_job(budget))
        except NoRunAvailable as refusal:
            self.stop_reason = refusal.reason
        return jobs

    def tell(
        self,
        job: Job | int | None,
        y: Any,
        *,
        level: int | None = None,
        X: Any = None,
        cost: Any = None,
        error: str | None = None,
    ) -> None:
        """Report results, in any order.

        Args:
            job: The job or its id. None for a run that was not asked for; give `level` and `X`.
            y: One output for each level that the job still lacks. None, NaN or inf is a failure.
            level: Report this level alone.
            X: The input that was really run, if it is not the job's; `d` or `1 x d`.
            cost: What was really paid, like `y`. By default, what `costs` says.
            error: Why a run failed.
        """
        with self._ledger.lock:
            id = None if job is None else self._job(job).id
            levels, x = self._levels_told(id, level), self._input_told(id, X)
            events = []
            for i, value, paid in zip(
                levels,
                *(outcomes.one_for_each(v, levels, n) for v, n in ((y, "y"), (cost, "cost"))),
            ):
                output, cause = outcomes.read_output(value, i, x)
                if paid is None:
                    paid = self._planner.costs.own(torch.tensor([x], dtype=torch.float64), i)
                reason = None if cause is None else str(error or cause)
                events.append(
                    {"level": i, "y": output, "cost": outcomes.read_cost(paid, i), "error": reason}
                )
            for event in events:
                self._ledger.record("result", job=id, x=x, **event)
            for result in self._ledger.results[-len(events) :]:
                self._warn_if_contradicted(result)

    def cancel(self, job: Job | int) -> None:
        """Give up the levels that a job still lacks, and free their share of the budget."""
        self._ledger.record("cancel", job=self._job(job).id)

    def uncertainty(self) -> float:
        """The top level's standard deviation, as a root mean square over the region."""
        points = self._mc_points
        if points is None:
            points = self._planner.region.sample(REFERENCE_POINTS, seed=0)
        return float(self.model.moments(points).variance[:, -1].mean().sqrt())

    def to_frame(self) -> Any:
        """`history` as a pandas frame, with one column an input."""
        import pandas

        names = self._planner.input_names or [
            f"x{i}" for i in range(len(self._planner.region.widths))
        ]
        rows = [(r.job, r.level, *r.x, r.y, r.cost, r.spent, r.error) for r in self.history]
        own = ["job", "level", "y", "cost", "spent", "error"]
        names = [f"input {name}" if name in own else name for name in names]
        frame = pandas.DataFrame(rows, columns=[*own[:2], *names, *own[2:]])
        return frame.astype({"job": "Int64", "y": float})

    def close(self) -> None:
        """Release the journal for other processes. Leaving a `with` block does this too."""
        self._ledger.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        results = self.history
        runs = [
            sum(r.level == i and r.y is not None for r in results) for i in range(len(self._noisy))
        ]
        return (
            f"ActiveLearner(runs={runs}, failed={len(results) - sum(runs)}, pending="
            f"{len(self.pending)}, spent={self.spent:g}, stop_reason={self.stop_reason!r})"
        )

    def _report(self, job: Job, outcome: outcomes.Outcome) -> None:
        self.tell(job, outcome.value, level=job.levels[0], error=outcome.error)

    def _job(self, job: Job | int) -> Job:
        jobs, id = self._ledger.jobs, job.id if isinstance(job, Job) else job
        if not isinstance(id, Integral) or not 0 <= id < len(jobs):
            raise ValueError(
                f"This learner has no job {id!r}. Pass one that ask returned, or its id."
            )
        if isinstance(job, Job) and not set(job.levels) <= set(jobs[id].levels):
            raise ValueError(f"Job {id} came from another learner. Tell that one.")
        return jobs[id]

    def _levels_told(self, id: int | None, level: int | None) -> list[int]:
        if level is not None and level not in range(len(self._noisy)):
            raise ValueError(f"level must be from 0 to {len(self._noisy) - 1}, not {level!r}.")
        if id is None:
            if level is None:
                raise ValueError("A run that was not asked for needs level= and X=.")
            return [int(level)]
        told = {r.level: r.y for r in self._ledger.results if r.job == id}
        if level is not None and told.get(level) is None:
            return [int(level)]
        untold = [i for i in self._ledger.jobs[id].levels if i not in told]
        if level is not None or not untold:
            raise ValueError(
                f"Job {id} has already been told: {told}, by level. Report a retry of a failure "
                "with level=, and a further run with tell(None, y, level=..., X=...)."
            )
        return untold

    def _input_told(self, id: int | None, X: Any) -> list[float]:
        if X is None:
            if id is None:
                raise ValueError("A run that was not asked for needs level= and X=.")
            return self._ledger.jobs[id].X[0].tolist()
        return read_point(X, "X", self._planner.input_names, len(self._planner.region.widths))

    def _warn_if_contradicted(self, result: Result) -> None:
        same = [r for r in self._ledger.results if (r.level, r.x) == (result.level, result.x)]
        outputs = {r.y for r in same if r.y is not None}
        if result.y is not None and len(outputs) > 1 and not self._noisy[result.level]:
            warnings.warn(
                f"Level {result.level} gave {sorted(outputs)} at the same input, {list(result.x)}. "
                "The model uses their mean. If the simulator is noisy, pass infer_noise=True.",
                DataWarning,
                stacklevel=3,
            )


def _require_positive(value: Any, what: str) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, Real) or not float(number) > 0:
        raise ValueError(f"{what} must be a positive number, not {value!r}.")
    return float(number)
