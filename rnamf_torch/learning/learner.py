"""Active learning within a budget."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

from gpytorch.kernels import Kernel

from rnamf_torch import data
from rnamf_torch.acquisition import (
    REFERENCE_POINTS,
    Constraint,
    CostLike,
    Costs,
    NoRunAvailable,
    Region,
    SuggestSettings,
)
from rnamf_torch.data import varies
from rnamf_torch.designs import read_sizes
from rnamf_torch.kernels import Factor, families_of
from rnamf_torch.learning import outcomes
from rnamf_torch.learning.campaign import Campaign, CampaignSettings
from rnamf_torch.learning.journal import Journal, stored_names
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.pool import Pool, Simulator, with_labels
from rnamf_torch.learning.records import Job, Result
from rnamf_torch.learning.reporter import Reporter
from rnamf_torch.learning.settings import ModelOptions, PlannerSettings
from rnamf_torch.learning.workers import LOCK, Workers
from rnamf_torch.models import RecursiveNonAdditiveModel


class ActiveLearner:
    """Spends a budget on the runs that improve the top level's emulator most.

    Use `run` for simulators that Python can call, and `ask` and `tell` for any others.

    Args:
        simulators: One function a level, cheapest first, from an `n x d` float64 tensor to `n`
            values, or to `n x p`. They get a pandas frame if any category is text. None if you only
            ask and tell.
        bounds: `2 x d` lower and upper bounds, or a mapping from each input's name to its pair.
        costs: Each level's own cost: a number, or a torch function from `n x d` inputs to `n`.
        train_X: Runs that exist, `n_l x d` a level. Their cost counts as spent.
        train_Y: Their outputs.
        train_Yvar: Known noise variances: for each level None, one number, or one for each run in
            `train_X`. Further runs take that number or the mean, unless `tell` gives their own.
        criterion: `"alc"`, `"almc"`, `"alm"` or `"ald"`.
        seed: The same seed and results give the same choices.
        initial_sizes: The runs a level of the initial design, `train_X` included. By default one
            is only built if there are too few runs to fit, and takes up to half the budget.
        journal: A file that records every job and result. If it exists, the campaign resumes.
        name: Stored in the journal, which is then refused to a learner with another name.
        kernel, trend, infer_noise, model_options: As for `RecursiveNonAdditiveModel`.
        levels, candidates, inequality_constraints, equality_constraints, mc_points, num_restarts,
            raw_samples, output_weights: As for `suggest`.
        cat_dims, integer_dims: As for `nested_design`.

    Attributes:
        stop_reason: Why `run` ended or `ask` fell short: `"budget"`, `"target"`, `"pool"`,
            `"callback"`, `"failures"`, `"stuck"`, or `"waiting"` for results. Else None.
    """

    _ledger: Ledger
    _planner: Planner
    _reporter: Reporter
    _workers: Workers

    def __init__(
        self,
        simulators: Sequence[Simulator] | None,
        bounds: Any,
        costs: CostLike,
        *,
        train_X: Sequence[Any] | None = None,
        train_Y: Sequence[Any] | None = None,
        train_Yvar: Sequence[Any] | None = None,
        criterion: str = "alc",
        levels: Sequence[int] | None = None,
        seed: int = 0,
        initial_sizes: Sequence[int] | None = None,
        journal: str | os.PathLike[str] | None = None,
        name: str | None = None,
        kernel: str | Factor | Kernel | None = None,
        trend: str = "linear",
        infer_noise: bool | Sequence[bool] = False,
        candidates: Any = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        mc_points: Any = None,
        num_restarts: int = 8,
        raw_samples: int = 256,
        cat_dims: Any = None,
        integer_dims: Any = None,
        output_weights: Any = None,
        **model_options: Any,
    ) -> None:
        # Everything is checked now, before a mistake can waste an initial design.
        level_names = data.level_names_of(simulators, costs)
        self._simulators = _read_simulators(simulators, level_names)
        prices = Costs(costs, None if simulators is None else len(self._simulators), level_names)
        bounds, lists = data.split_bounds(bounds)
        count, dim = len(prices), data.as_bounds(bounds).shape[1]
        model = ModelOptions(kernel=kernel, trend=trend, infer_noise=infer_noise, **model_options)
        model = model.checked(count)
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(f"seed must be a whole number from 0 up, not {seed!r}.")
        if initial_sizes is not None:
            initial_sizes = read_sizes(initial_sizes, "initial_sizes", level_names)
            if len(initial_sizes) != count:
                raise ValueError(f"initial_sizes must hold one size for each of {count} levels.")

        given = (
            data.per_level(train_X, "train_X")
            if isinstance(train_X, (list, tuple, Mapping))
            else []
        )
        names = data.first_column_names(given) or (
            None if journal is None else stored_names(journal)
        )
        names = data.bounds_names(bounds, names if names and len(names) == dim else None)
        names = names or data.names_among(candidates=candidates, mc_points=mc_points)
        box = data.as_bounds(bounds, dim, names).cpu()
        box, space = data.read_space(
            box, lists, names, cat_dims, integer_dims, [*given, candidates]
        )
        families_of(kernel, space.categories.columns)
        table = outcomes.read_given_runs(train_X, train_Y, train_Yvar, count, dim, space.categories)
        # Repeats were paid for, so they stay; this refuses those that disagree.
        table.distinct(data.read_noise_flags(model.infer_noise, count))
        if output_weights is not None:
            # Until the top level has run, only the weights themselves say what its outputs are.
            top, own = table.with_output_rows().levels[-1].y, data.keys_of(output_weights)
            size = (
                len(top)
                if top.numel()
                else len(own or data.as_float64(output_weights, "output_weights").flatten())
            )
            data.read_weights(output_weights, table.output_names[-1] if top.numel() else own, size)
        if space.categories.has_text:
            self._simulators = [partial(with_labels, own, space, names) for own in self._simulators]
        data.warn_of_odd_bounds(box, [runs.X for runs in table.levels])

        suggest = SuggestSettings(
            region=Region(
                box,
                input_names=names,
                space=space,
                inequality_constraints=inequality_constraints,
                equality_constraints=equality_constraints,
                candidates=space.read_some(candidates, "candidates", names, box),
            ),
            costs=prices,
            criterion=criterion,
            levels=data.read_level_choice(levels, count),
            mc_points=space.read_some(mc_points, "mc_points", names, box),
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            reuse_runs=True,
            output_weights=output_weights,
        )
        prices.cumulative(suggest.region.sample(64, seed=0), count - 1)

        problem: dict[str, Any] = {
            "name": name,
            "bounds": box.tolist(),
            "costs": [None if callable(cost) else cost for cost in prices.entries],
            "input_names": names,
            "initial_runs": None if train_X is None else outcomes.as_results(table, prices),
            "noise": outcomes.known_noise(train_Yvar, table),
            "model": model.described(),
            **space.described(),
            **({"output_names": list(table.output_names)} if any(table.output_names) else {}),
        }
        with LOCK:
            log = None if journal is None else Journal(journal, problem)
            stored = problem if log is None else log.problem
            known = problem["noise"] or stored.get("noise") or [0.0] * count
            runs, variances = outcomes.with_noise(stored["initial_runs"] or [], known)
            settings = PlannerSettings(
                suggest=suggest,
                model=model,
                variances=variances,
                initial_sizes=initial_sizes,
                seed=int(seed),
            )
            self._ledger = Ledger(
                {**problem, "initial_runs": runs, "output_names": stored.get("output_names")}, log
            )
            self._planner = Planner(self._ledger, settings)
            self._reporter = Reporter(self._ledger, settings)
            self._workers = Workers(self._reporter)
        self.stop_reason: str | None = None

    @property
    def model(self) -> RecursiveNonAdditiveModel:
        """The emulator, fitted to every finished run."""
        return self._planner.modeller.fitted(self.history)

    @property
    def input_names(self) -> list[str]:
        """What the inputs are called: `x0`, `x1`, ... unless a table gave them names."""
        region = self._planner.region
        return data.names_or_default(region.input_names, len(region.widths))

    @property
    def num_levels(self) -> int:
        """`L`."""
        return len(self._planner.costs)

    @property
    def spent(self) -> float:
        """The cost of every run so far, the initial, failed and retracted ones included."""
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
        timeout: float | None = None,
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
            timeout: The seconds after which one run is recorded as failed. If it cannot be stopped
                and does finish, its result is kept.
            target_sd: Stop when `uncertainty()` is this low.
            callback: Called with the learner when jobs finish, from the end of the initial design.
                A true result stops the campaign.
            max_failures: Stop, with a warning, after this many failures in a row at one level.
            progress: Show a progress bar.
        """
        if not self._simulators:
            raise ValueError("run needs simulators. Without them, use ask and tell.")
        data.require_count(max_failures, "max_failures")
        if target_sd is not None:
            _require_positive(target_sd, "target_sd")
        budget = _require_positive(budget, "budget")
        timeout = math.inf if timeout is None else _require_positive(timeout, "timeout")
        self._ledger.require_open()
        self.stop_reason = None

        def should_stop(jobs_finished: bool) -> str | None:
            if jobs_finished and callback is not None and callback(self):
                return "callback"
            if target_sd is None:
                return None
            is_near = self._typical_sd(self._planner.modeller.working(self.history)) <= target_sd
            return "target" if is_near and self.uncertainty() <= target_sd else None

        settings = CampaignSettings(
            simulators=self._simulators,
            pool=Pool(executor, workers, timeout if timeout < math.inf else None),
            budget=budget,
            max_failures=max_failures,
            should_stop=should_stop,
            progress=progress,
        )
        self.stop_reason = Campaign(self._ledger, self._planner, self._workers, settings).play()
        return self

    def ask(self, count: int = 1, *, budget: float = math.inf) -> list[Job]:
        """Up to `count` more jobs. Until they are told, they steer others and hold their cost.

        Fewer come back if the budget or pool runs out, or if the initial design is all handed out
        and too little of it is back. `stop_reason` then says which.
        """
        data.require_count(count, "count")
        budget = _require_positive(budget, "budget")
        jobs: list[Job] = []
        self.stop_reason = None
        try:
            while len(jobs) < count:
                jobs.append(self._planner.next_job(budget - self._workers.owed))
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
        noise: Any = None,
        error: str | None = None,
    ) -> None:
        """Report results, in any order.

        Args:
            job: The job or its id. None for a run that was not asked for; give `level` and `X`.
            y: One output for each level that the job still lacks, or a mapping from level to
                output. An output may be a vector, or a mapping by name. None,
                NaN or inf is a failure.
            level: Report this level alone.
            X: The input that was really run, if it is not the job's; `d`, `1 x d` or by name.
            cost: What was really paid, like `y`. By default, what `costs` says.
            noise: Known noise variances, like `y`. By default, what `train_Yvar` says.
            error: Why a run failed.
        """
        self._reporter.tell(job, y, level=level, X=X, cost=cost, noise=noise, error=error)

    def retract(self, result: Result) -> None:
        """Withdraw a result from `history`. Its cost stays spent, and telling it again is free."""
        self._reporter.retract(result)

    def cancel(self, job: Job | int) -> None:
        """Give up the levels that a job still lacks, and free their share of the budget.

        A run that has started is not waited for, but it is recorded and charged if it finishes.
        """
        self._ledger.record("cancel", job=self._reporter.id_of(job))
        self._workers.drop_queued()

    def uncertainty(self) -> float:
        """The top level's standard deviation, as a root mean square over region and outputs.

        It is infinite while the top level's outputs are all equal, as they then set no scale.
        """
        return self._typical_sd(self.model)

    def _typical_sd(self, model: RecursiveNonAdditiveModel) -> float:
        if not any(varies(mode.levels[-1].runs.y) for mode in model.modes):
            return math.inf
        points = self._planner.settings.suggest.mc_points
        if points is None:
            points = self._planner.region.sample(REFERENCE_POINTS, seed=0)
        return float(model.predict(points).sd.square().mean().sqrt())

    def to_frame(self) -> Any:
        """`history` as a pandas frame, with one column an input. No text starts a formula."""
        import pandas

        decode, results = self._planner.region.space.decode, self.history
        rows = [
            (r.job, r.level, *map(_inert, decode(r.x)), r.y, r.cost, r.spent, _inert(r.error))
            for r in results
        ]
        own = ["job", "level", "y", "cost", "spent", "error"]
        names = [f"input {name}" if name in own else _inert(name) for name in self.input_names]
        frame = pandas.DataFrame(rows, columns=[*own[:2], *names, *own[2:]])
        has_vectors = any(isinstance(result.y, tuple) for result in results)
        return frame.astype({"job": "Int64", "y": object if has_vectors else float})

    def close(self) -> None:
        """Release the journal, once no run is in flight. Leaving a `with` block does this too."""
        self._workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        results = self.history
        runs = [
            sum(r.level == i and r.y is not None for r in results) for i in range(self.num_levels)
        ]
        return (
            f"ActiveLearner(runs={runs}, failed={sum(r.failed for r in results)}, pending="
            f"{len(self.pending)}, spent={self.spent:g}, stop_reason={self.stop_reason!r})"
        )


def _read_simulators(simulators: Any, names: Sequence[str] | None) -> list[Simulator]:
    if simulators is None:
        return []
    entries: list[Any] = (
        [None] if callable(simulators) else data.per_level(simulators, "simulators", names=names)
    )
    if not entries or not all(map(callable, entries)):
        raise TypeError("simulators must be a list of functions, one a level, or None.")
    return entries


def _inert(text: Any) -> Any:
    """With the apostrophe that makes a spreadsheet take it as text, where it needs one."""
    return (
        f"'{text}"
        if isinstance(text, str) and re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", text)
        else text
    )


def _require_positive(value: Any, what: str) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, Real) or not float(number) > 0:
        raise ValueError(f"{what} must be a positive number, not {value!r}.")
    return float(number)
