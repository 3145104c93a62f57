"""Choosing the next input and level."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.acquisition.base import Criterion, believe, require_emulator
from rnamf_torch.acquisition.costs import CostLike, Costs, with_slack
from rnamf_torch.acquisition.criteria import ALMC
from rnamf_torch.acquisition.fidelities import read_target_fidelities
from rnamf_torch.acquisition.goal import Goal
from rnamf_torch.acquisition.open_runs import OpenRuns, StartedRuns
from rnamf_torch.acquisition.region import Constraint, Region
from rnamf_torch.acquisition.search import RunSearch
from rnamf_torch.acquisition.settings import CriterionLike, SuggestSettings
from rnamf_torch.models import RecursiveNonAdditiveModel


@dataclass(frozen=True)
class Suggestion:
    """The run to pay for next.

    Attributes:
        X: The input, `1 x d`.
        level: The level chosen.
        levels: The levels to run there: that one, and those below it that have not been yet and
            whose output the model would use.
        cost: Their total cost.
        scores: The log criterion of each level's best run, `L`; -inf where it has none.
    """

    X: Tensor
    level: int
    levels: tuple[int, ...]
    cost: float
    scores: Tensor
    input_names: Sequence[str] | None = field(default=None, kw_only=True, repr=False)
    space: data.Space = field(default=data.Space(), kw_only=True, repr=False)

    @property
    def inputs(self) -> dict[str, Any]:
        """The input by name, with categories under their labels."""
        return self.space.by_name(self.X[0].tolist(), self.input_names)


class NoRunAvailable(ValueError):
    """Nothing is left to suggest. `reason` is `"budget"` or `"pool"`."""

    def __init__(self, reason: str, message: str = "") -> None:
        super().__init__(reason)
        self.reason, self._message = reason, message

    def __str__(self) -> str:
        if self._message:
            return self._message
        if self.reason == "budget":
            return "No new run fits within max_cost. Raise it."
        return "Every candidate has been run or is ruled out. Add candidates, or allow more levels."


def suggest(
    model: RecursiveNonAdditiveModel,
    bounds: Any,
    costs: CostLike,
    *,
    goal: Goal | None = None,
    criterion: CriterionLike = "alc",
    levels: Sequence[int] | None = None,
    candidates: Any = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[Any] | None = None,
    X_pending: Any = None,
    pending_levels: Sequence[int | tuple[int, ...]] | None = None,
    failed: Sequence[Any] | None = None,
    max_cost: float = math.inf,
    reuse_runs: bool = False,
    mc_points: Any = None,
    num_restarts: int = 8,
    raw_samples: int = 256,
    seed: int = 0,
    cat_dims: Any = None,
    integer_dims: Any = None,
    output_weights: Any = None,
    target_fidelities: Mapping[Any, float] | None = None,
) -> Suggestion:
    """Find the input and level with the best gain per cost. It never repeats an exact run.

    Args:
        model: A fitted emulator.
        bounds: `2 x d` lower and upper bounds.
        costs: The cost of each level: a number, or a function from `n x d` inputs to `n`.
        goal: A `Maximize`, `Minimize`, `Pareto`, `Threshold` or `Calibrate`. By default, accuracy
            everywhere.
        criterion: Without a goal: `"alc"`, `"almc"`, `"alm"`, `"ald"`, or a `Criterion` subclass.
        levels: The levels to choose among. By default, all.
        candidates: A finite pool of inputs to choose among, `m x d`.
        inequality_constraints: As in BoTorch, `(indices, coefficients, rhs)` for each
            `sum(coefficients * x[indices]) >= rhs`. An index may be an input's name.
        equality_constraints: The same, with `==`.
        nonlinear_inequality_constraints: Cheap functions of the inputs, such as
            `lambda x: 9 - x["width"] * x["height"]`. Each is at least 0, or True, where allowed.
        X_pending: `m x d` inputs that are being run.
        pending_levels: For each, a level that is run with all those below it, or a tuple of just
            the levels that are run, like a suggestion's `levels`. By default, all levels.
        failed: For each level, the inputs where it failed. The choice keeps away from them.
        max_cost: The most that the run may cost.
        reuse_runs: Also weigh the inputs of cheaper levels, at the price of the levels they lack,
            and repeats at noisy levels. A goal always does.
        mc_points: How the inputs vary, as for `analysis.probability`, which ALC, ALMC and
            `Threshold` average over, and `Calibrate`'s prior. By default, uniform over the region.
        num_restarts: How many of the raw samples are refined by `optimize_acqf`.
        raw_samples: How many inputs are scored first.
        seed: The same seed gives the same choice.
        cat_dims: The model's categorical inputs count without this. A mapping from some of them to
            labels, like a list in `bounds`, allows only those.
        integer_dims: The inputs that are whole numbers, by position or name.
        output_weights: As for `Criterion`.
        target_fidelities: Inputs that only set a run's accuracy, such as a mesh size, and the value
            of each at which the answer is wanted. They are chosen for the run, against its cost.

    Raises:
        NoRunAvailable: If the pool is used up or nothing is affordable.
    """
    require_emulator(model)
    prices = Costs(costs, model.num_levels)
    failures = data.per_level([[]] * len(prices) if failed is None else failed, "failed")
    if len(failures) != len(prices):
        raise ValueError("failed must hold one table a level, with [] where nothing failed.")
    failed_at = {f"failed at level {level}": X for level, X in enumerate(failures)}
    schema = model.schema.named_by(
        bounds, candidates=candidates, mc_points=mc_points, X_pending=X_pending, **failed_at
    )
    box, allowed = schema.read_bounds(bounds, cat_dims, integer_dims)
    box = box.to(model.device)
    # The other arguments may hold any of the model's categories.
    schema = replace(schema, space=replace(allowed.space, categories=schema.categories))
    data.warn_of_odd_bounds(box, model.train_X)

    def read(X: Any, what: str) -> Tensor:
        return schema.read_points(X, what).to(box)

    fidelities = read_target_fidelities(target_fidelities, box, allowed)
    if mc_points is not None:
        mc_points = fidelities.read_distribution(mc_points, schema)
    pool = None if candidates is None else read(candidates, "candidates")
    if pool is not None and not len(pool):
        # A loop that takes each run out of its pool ends here, and may catch this.
        raise NoRunAvailable("pool", "candidates is empty. Give at least one, or leave it out.")
    settings = SuggestSettings(
        design_region=Region(
            box,
            input_names=allowed.input_names,
            space=allowed.space,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            nonlinear_inequality_constraints=nonlinear_inequality_constraints,
            candidates=pool,
            fidelities=fidelities,
        ),
        costs=prices,
        goal=goal,
        criterion=criterion,
        levels=data.read_level_choice(levels, len(prices)),
        mc_points=mc_points,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        reuse_runs=reuse_runs or goal is not None,
        nested=goal is None,
        output_weights=output_weights,
    )
    pending, is_run = _read_pending(X_pending, pending_levels, schema, len(prices))
    failed_X = [read(X, what) for what, X in failed_at.items()]
    tried = StartedRuns(model.train_X, failed_X, pending.to(box), is_run.to(box.device))
    return best_run(model, settings, OpenRuns(tried, settings, max_cost=with_slack(max_cost)), seed)


@torch.no_grad()
def best_run(
    model: RecursiveNonAdditiveModel,
    settings: SuggestSettings,
    open_runs: OpenRuns,
    seed: int,
    in_batch: bool = False,
) -> Suggestion:
    """Carry out `suggest` on arguments that have been read. For `in_batch`, see `RunSearch`."""
    open_runs.update_from_model(model)
    region, tried, top = settings.region, open_runs.tried, model.num_levels - 1
    allowed = sorted(list(filter(model.uncertainty().is_used, settings.levels)) or settings.levels)
    # Condition on failures too, so that variance which no run can remove does not attract runs.
    # Not so for an optimum: the prediction at a failed run would become the value to beat.
    failed = [] if settings.goal and settings.goal.answers_with_runs else tried.failed
    unseen, is_run = torch.cat([tried.pending, *failed]), tried.pending_levels
    is_run = torch.cat([is_run, is_run.new_ones(len(unseen) - len(is_run), top + 1)])
    is_run[:, top] |= settings.awaits_cheap_result
    believed = believe(model, unseen, is_run)

    search = RunSearch(believed, settings, open_runs, seed, in_batch)
    criterion_of = settings.criteria(believed, seed + 1)
    criterion = criterion_of(allowed[0])
    criterion.success_margin = lambda X: 1 + open_runs.log_safety(X, top)
    if isinstance(criterion, ALMC):
        best = search.in_two_steps(criterion, allowed)
    else:
        best = search.by_level(criterion_of, allowed)
    if not best:
        anything_new = any(open_runs.is_new(search.raw, level).any() for level in allowed)
        raise NoRunAvailable("budget" if anything_new else "pool")

    scores = [float(best[i].values) if i in best else -math.inf for i in range(top + 1)]
    level = max(best, key=scores.__getitem__)
    X = open_runs.snapped(best[level].X, level)
    X = X if region.contains(X) else best[level].X
    nested = not settings.nested and level == top and bool(open_runs.is_open(X, top, nested=True))
    nested = nested and _lower_levels_pay(X, criterion, open_runs)
    levels = tuple(open_runs.missing(X, level, nested)[0].nonzero()[:, 0].tolist())
    cost, names = float(open_runs.price(X, level, nested)), region.schema.input_names
    return Suggestion(
        X, level, levels, cost, X.new_tensor(scores), input_names=names, space=region.space
    )


def _lower_levels_pay(X: Tensor, criterion: Criterion, open_runs: OpenRuns) -> bool:
    """Return whether the lower levels' share of the variance at X exceeds their share of cost."""
    shares = criterion.uncertainty().shares(X, True)[0]
    top = len(shares) - 1
    cheap_share = 1 - open_runs.price(X, top) / open_runs.price(X, top, nested=True)
    return bool(shares[:-1].sum() > cheap_share * shares.sum())


def _read_pending(X: Any, levels: Any, schema: data.Schema, count: int) -> tuple[Tensor, Tensor]:
    """Return the `m x d` pending inputs, and which of `count` levels run at each, `m x L`."""
    if isinstance(levels, (list, tuple)) and any(isinstance(entry, tuple) for entry in levels):
        pending = schema.read_points(X, "X_pending")
    else:
        parts = [] if levels is None else [data.read_argument(levels, "pending_levels")]
        pending, *given = schema.read_paired(X, "X_pending", *parts)
        levels = given[0].flatten().tolist() if given else [-1] * len(pending)
    if len(levels) != len(pending):
        raise ValueError("pending_levels must hold one level for each pending row.")
    is_run = torch.zeros(len(pending), count, dtype=torch.bool)
    for row, entry in zip(is_run, levels):
        run = entry if isinstance(entry, tuple) else range(data.read_level(entry, count) + 1)
        row[data.read_level_choice(run, count)] = True
    return pending, is_run
