"""Active learning within a budget."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from gpytorch.kernels import Kernel

from rnamf_torch import data
from rnamf_torch.acquisition import (
    Constraint,
    CostLike,
    CriterionLike,
    Goal,
    NoRunAvailable,
    Region,
    Standing,
    SuggestSettings,
    read_target_fidelities,
)
from rnamf_torch.kernels import Factor
from rnamf_torch.learning import arguments
from rnamf_torch.learning.arguments import ModelOptions
from rnamf_torch.learning.campaign import Campaign
from rnamf_torch.learning.executors import ExecutorAdapter, Simulator, with_labels
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.model_builder import ModelBuilder
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.program import Program, ProgramLevel
from rnamf_torch.learning.progress import Progress, Spending
from rnamf_torch.learning.recorder import ResultRecorder
from rnamf_torch.learning.records import Job, Result, as_frame
from rnamf_torch.learning.run_tracker import LOCK, RunTracker
from rnamf_torch.learning.stopping import StoppingRule
from rnamf_torch.models import RecursiveNonAdditiveModel

if TYPE_CHECKING:
    import pandas


class ActiveLearner:
    """Spends a budget on the runs that bring a goal nearest, or that improve the emulator most.

    Use `run` for simulators that Python can call, and `ask` and `tell` for any others.

    Args:
        simulators: One function a level, cheapest first, from an `n x d` float64 tensor to `n`
            values, or to `n x p`. They get a pandas frame if any category is text. A level may also
            be a `Program`. None if you only ask and tell.
        bounds: `2 x d` lower and upper bounds, or a mapping from each input's name to its pair.
        costs: Each level's own cost: a number, or a function from `n x d` inputs to `n`. They are
            corrected by the costs that are really paid.
        train_X: Runs that exist, `n_l x d` a level. Their cost counts as spent.
        train_Y: Their outputs.
        train_Yvar: Known noise variances: for each level None, one number, or one for each run in
            `train_X`. Further runs take that number or the mean, unless `tell` gives their own.
        goal: A `Maximize`, `Minimize`, `Pareto`, `Threshold` or `Calibrate`. By default, accuracy
            everywhere.
        criterion: Without a goal: `"alc"`, `"almc"`, `"alm"`, `"ald"`, or a `Criterion` subclass.
        nested: True is the paper's protocol, in which every run comes with the lower levels that
            the model takes. By default it holds if there is no goal, and a `kernel` or a
            `criterion` other than `"alc"` is named.
        seed: The same seed and results give the same choices.
        initial_sizes: The runs a level of the initial design, `train_X` included. By default one
            is only built if there are too few runs to fit (see docs/campaigns.md).
        journal: A file that records every job and result. If it exists, the campaign resumes.
        name: Stored in the journal, which is then refused to a learner with another name.
        kernel, trend, infer_noise, model_options: As for `RecursiveNonAdditiveModel`.
        levels, candidates, inequality_constraints, equality_constraints,
            nonlinear_inequality_constraints, mc_points, num_restarts, raw_samples,
            output_weights, target_fidelities: As for `suggest`.
        cat_dims, integer_dims: As for `nested_design`.

    Attributes:
        stop_reason: Why `run` ended or `ask` fell short: `"budget"`, `"target"`, `"sampling"`,
            `"pool"`, `"callback"`, `"failures"`, `"stuck"`, or `"waiting"` for results. Else None.
    """

    def __init__(
        self,
        simulators: Sequence[Simulator] | None,
        bounds: Any,
        costs: CostLike,
        *,
        train_X: Sequence[Any] | None = None,
        train_Y: Sequence[Any] | None = None,
        train_Yvar: Sequence[Any] | None = None,
        goal: Goal | None = None,
        criterion: CriterionLike = "alc",
        nested: bool | None = None,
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
        nonlinear_inequality_constraints: Sequence[Any] | None = None,
        mc_points: Any = None,
        num_restarts: int = 8,
        raw_samples: int = 256,
        cat_dims: Any = None,
        integer_dims: Any = None,
        output_weights: Any = None,
        target_fidelities: Mapping[Any, float] | None = None,
        **model_options: Any,
    ) -> None:
        # Everything is read now, before a mistake can waste an initial design.
        functions, level_costs = arguments.read_levels(simulators, costs)
        options = ModelOptions(kernel=kernel, trend=trend, infer_noise=infer_noise, **model_options)
        options = options.checked(len(level_costs))
        box, schema = arguments.read_inputs(
            bounds, cat_dims, integer_dims, train_X, journal, candidates, mc_points
        )
        fidelities = read_target_fidelities(target_fidelities, box, schema)
        region = Region(
            box,
            input_names=schema.input_names,
            space=schema.space,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            nonlinear_inequality_constraints=nonlinear_inequality_constraints,
            candidates=arguments.read_candidates(candidates, schema),
            fidelities=fidelities,
        )
        if mc_points is not None:
            mc_points = fidelities.read_distribution(mc_points, schema)
        suggest = SuggestSettings(
            design_region=region,
            costs=level_costs,
            goal=goal,
            criterion=criterion,
            nested=arguments.read_nested(nested, goal, criterion, kernel),
            levels=data.read_level_choice(levels, len(level_costs)),
            mc_points=mc_points,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            reuse_runs=True,
            output_weights=output_weights,
        )
        settings = arguments.CampaignSettings(suggest, options, initial_sizes, seed)
        problem = arguments.read_problem(name, train_X, train_Y, train_Yvar, settings)

        self._simulators = [
            ProgramLevel.checked(function, level, schema, settings.region.typical_points[0])
            if isinstance(function, Program)
            else with_labels(function, schema)
            for level, function in enumerate(functions)
        ]
        with LOCK:
            self._ledger = Ledger(problem, journal)
            self._recorder = ResultRecorder(self._ledger, settings)
            self._tracker = RunTracker(self._recorder)
        self._settings, self._builder = settings, ModelBuilder(self._ledger, settings)
        self._planner = Planner(self._ledger, settings, self._builder)
        self._progress, self._nested = Progress(self._ledger, settings, self._builder), nested
        self.stop_reason: str | None = None

    @property
    def goal(self) -> Goal | None:
        """What further runs are for. It may be changed, and every run so far still counts."""
        return self._settings.suggest.goal

    @goal.setter
    def goal(self, goal: Goal | None) -> None:
        suggest, kernel = self._settings.suggest, self._settings.model.kernel
        nested = arguments.read_nested(self._nested, goal, suggest.criterion, kernel)
        self._settings.suggest = replace(suggest, goal=goal, nested=nested)

    @property
    def model(self) -> RecursiveNonAdditiveModel:
        """The emulator, fitted to every finished run."""
        return self._builder.full_model(self.history)

    @property
    def schema(self) -> data.Schema:
        """What the inputs are called, and which values they take."""
        return self._settings.region.schema

    @property
    def input_names(self) -> list[str]:
        """What the inputs are called: `x0`, `x1`, ... unless a table gave them names."""
        return self.schema.names

    @property
    def num_levels(self) -> int:
        """The number of fidelity levels."""
        return len(self._settings.costs)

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
        target_precision: float | None = None,
        target_gain: float | None = None,
        measure_costs: bool = False,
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
            target_precision: Stop when the probability of a `Threshold` is known to within this
                share of itself, such as 0.1: its 95% interval reaches no further either way.
                If only more draws of the inputs could give that, it stops with a warning.
            target_gain: Stop a search when all further runs together are expected to improve the
                best value, or the hypervolume, by less than this; or a calibration when they could
                remove less than this share of any width. Like `target_precision`, it first spends
                a few top-level runs far from all others, as a check.
            measure_costs: Charge each run the seconds that it took. `costs` are then first guesses,
                and the budget is in seconds, summed over the runs.
            callback: Called with the learner when jobs finish, from the end of the initial design.
                A true result stops the campaign.
            max_failures: Stop, with a warning, after this many failures in a row at one level.
            progress: Show a progress bar.
        """
        if not self._simulators:
            raise ValueError("run needs simulators. Without them, use ask and tell.")
        data.require_count(max_failures, "max_failures")
        rule = StoppingRule(self._progress, target_sd, target_precision, target_gain)
        budget = arguments.read_budget(budget)
        timeout = math.inf if timeout is None else arguments.read_positive(timeout, "timeout")
        self._ledger.require_open()
        self.stop_reason = None

        def should_stop(jobs_finished: bool) -> str | None:
            if jobs_finished and callback is not None and callback(self):
                return "callback"
            return rule.reason_to_stop()

        self.stop_reason = Campaign(
            ledger=self._ledger,
            planner=self._planner,
            tracker=self._tracker,
            simulators=self._simulators,
            executor=ExecutorAdapter(executor, workers, timeout, charges_seconds=measure_costs),
            budget=budget,
            max_failures=max_failures,
            should_stop=should_stop,
            describe=self._progress.describe,
        ).run(progress)
        if self.stop_reason in ("budget", "pool"):
            rule.warn_of_short_table()
        return self

    def ask(self, count: int = 1, *, budget: float = math.inf) -> list[Job]:
        """Return up to `count` more jobs. Until told, they steer later ones and hold their cost.

        Fewer come back if the budget or pool runs out, or if the initial design is all handed out
        and too little of it is back. `stop_reason` then says which.
        """
        data.require_count(count, "count")
        budget = arguments.read_budget(budget)
        jobs: list[Job] = []
        self.stop_reason = None
        try:
            while len(jobs) < count:
                jobs.append(self._planner.next_job(budget - self._tracker.cancelled_cost))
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
                output. An output may be a vector, or a mapping by name. None, NaN or inf is a
                failure.
            level: Report only this level.
            X: The input that was really run, if it is not the job's; `d`, `1 x d` or by name.
            cost: What was really paid, like `y`. By default, what `costs` says.
            noise: Known noise variances, like `y`. By default, what `train_Yvar` says.
            error: Why a run failed.
        """
        self._recorder.tell(job, y, level=level, X=X, cost=cost, noise=noise, error=error)

    def retract(self, result: Result) -> None:
        """Withdraw a result from `history`. Its cost stays spent, and telling it again is free."""
        self._recorder.retract(result)

    def cancel(self, job: Job | int) -> None:
        """Give up the levels that a job still lacks, and free their share of the budget.

        A run that has started is not waited for, but it is recorded and charged if it finishes.
        """
        self._ledger.record("cancel", job=self._recorder.id_of(job))
        self._tracker.drop_queued()

    def uncertainty(self) -> float:
        """Return the top level's sd, as a root mean square over the region and outputs.

        Outputs count by their `output_weights`. It is infinite while the top level's outputs are
        all equal, as they then set no scale.
        """
        return self._progress.rms_sd(self.model)

    def best(self) -> Result:
        """Return the best feasible run of the top level, for `Maximize` or `Minimize`.

        Noisy runs are judged by the model's mean. A run does not count if it gave a failure code,
        if the model ignores it, or if it lies outside the bounds or constraints.

        Raises:
            RuntimeError: If no run is feasible yet. It says which came nearest.
        """
        return self._progress.best()

    def front(self) -> list[Result]:
        """Return the feasible top-level runs that no other dominates, for `Pareto`.

        They are in order of the first objective, and count as for `best`. While no run is
        feasible the list is empty, and a warning says which came nearest.
        """
        return self._progress.front()

    def standing(self) -> Standing:
        """Return the best value, hypervolume, probability or width: a `value`, `lower`, `upper`.

        Without a goal, all three are `uncertainty()`. They are NaN while no run is feasible. With
        `tolerances` they are for the best design's mean, and `reliability` has three more. A
        hypervolume also has its `reference`, and `Threshold(outside=...)` each output's `shares`.
        A posterior's width has the share that is `removable` by more runs.
        """
        return self._progress.standing(self.model)

    def trace(self) -> list[tuple[float, Standing]]:
        """Return the cost and the standing at each new best run, or else at up to 12 moments."""
        return self._progress.trace()

    def forecast(self, budget: float) -> Standing:
        """Estimate what `standing()` will be once this much has been spent in all.

        It plans the further runs, about ten a second, and neither runs nor records any.
        """
        if (budget := arguments.read_budget(budget)) == math.inf:
            raise ValueError("A forecast needs a finite budget.")
        return self._progress.forecast(budget)

    def spending(self) -> Spending:
        """Return what went to each level, and whether each cheap one earned its cost.

        It prints as a table. Each entry has `level`, `runs`, `cost`, `share`, `correlation`,
        `worth` and `earned_its_cost` (see docs/spending.md).
        """
        return self._progress.spending()

    def to_frame(self) -> pandas.DataFrame:
        """Return `history` as a frame, with a column for each input and output."""
        return as_frame(self.history, self.schema, self._ledger.output_names)

    def close(self) -> None:
        """Release the journal, once no run is in flight. Leaving a `with` block does this too."""
        self._tracker.close()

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
