"""Choosing the next input and level."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.acquisition.alc import ALC
from rnamf_torch.acquisition.ald import ALD
from rnamf_torch.acquisition.alm import ALM
from rnamf_torch.acquisition.almc import ALMC
from rnamf_torch.acquisition.base import Criterion, require_emulator
from rnamf_torch.acquisition.costs import CostLike, Costs
from rnamf_torch.acquisition.open_runs import OpenRuns, Tried
from rnamf_torch.acquisition.pending import believe
from rnamf_torch.acquisition.region import Constraint, Region
from rnamf_torch.acquisition.search import RunSearch, SuggestSettings
from rnamf_torch.models import RecursiveNonAdditiveModel

REFERENCE_POINTS = 512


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
        return self.space.by_name(self.X, self.input_names)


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
    criterion: str = "alc",
    levels: Sequence[int] | None = None,
    candidates: Any = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    X_pending: Any = None,
    pending_levels: Sequence[int] | None = None,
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
) -> Suggestion:
    """Find the input and level with the best gain per cost. It is never a run that exists.

    Args:
        model: A fitted emulator.
        bounds: `2 x d` lower and upper bounds.
        costs: Each level's own cost: a number, or a torch function from `n x d` inputs to `n`.
        criterion: `"alc"`, `"almc"`, `"alm"` or `"ald"`.
        levels: The levels to choose among. By default, all.
        candidates: A finite pool of inputs to choose among, `m x d`.
        inequality_constraints: As in BoTorch, `(indices, coefficients, rhs)` for each
            `sum(coefficients * x[indices]) >= rhs`. An index may be an input's name.
        equality_constraints: The same, with `==`.
        X_pending: `m x d` inputs that are being run.
        pending_levels: Their `m` levels. By default, the top.
        failed: For each level, the inputs where it failed. The choice keeps away from them.
        max_cost: The most that the run may cost.
        reuse_runs: Also weigh the inputs of cheaper levels, at the price of the levels they lack.
        mc_points: The `p x d` points that ALC and ALMC average over. By default, 512.
        num_restarts: How many of the raw samples are refined by `optimize_acqf`.
        raw_samples: How many inputs are scored first.
        seed: The same seed gives the same choice.
        cat_dims: The model's categorical inputs count without this. A mapping from some of them to
            labels, like a list in `bounds`, allows only those.
        integer_dims: The inputs that are whole numbers, by position or name.
        output_weights: As for `Criterion`.

    Raises:
        NoRunAvailable: If the pool is used up or nothing is affordable.
    """
    require_emulator(model)
    prices, dim = Costs(costs, model.num_levels), model.dim
    failures = data.per_level([[]] * len(prices) if failed is None else failed, "failed")
    if len(failures) != len(prices):
        raise ValueError("failed must hold one table a level, with [] where nothing failed.")
    failed_at = {f"failed at level {level}": X for level, X in enumerate(failures)}
    bounds, lists = data.split_bounds(bounds)
    names = data.bounds_names(bounds, model.input_names) or data.names_among(
        candidates=candidates, mc_points=mc_points, X_pending=X_pending, **failed_at
    )
    box = data.as_bounds(bounds, dim, names).to(model.device)
    box, space = data.read_space(box, lists, names, cat_dims, integer_dims, model.categories)
    known = data.Space(model.categories)
    data.warn_of_odd_bounds(box, model.train_X)

    def read(X: Any, what: str) -> Tensor:
        return known.read(X, what, names, dim).to(box)

    pool = None if candidates is None else read(candidates, "candidates")
    if pool is not None and not len(pool):
        # A loop that takes each run out of its pool ends here, and may catch this.
        raise NoRunAvailable("pool", "candidates is empty. Give at least one, or leave it out.")
    settings = SuggestSettings(
        region=Region(
            box,
            input_names=names,
            space=space,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            candidates=pool,
        ),
        costs=prices,
        criterion=criterion,
        levels=data.read_level_choice(levels, len(prices)),
        mc_points=known.read_some(mc_points, "mc_points", names, box),
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        reuse_runs=reuse_runs,
        output_weights=output_weights,
    )
    X_pending = model.categories.encode(X_pending, "X_pending", names)
    pending, tops = _read_pending(X_pending, pending_levels, settings)
    tried = Tried(model.train_X, [read(X, what) for what, X in failed_at.items()], pending, tops)
    open_runs = OpenRuns(tried, prices, settings.region.widths, max_cost=max_cost)
    return best_run(model, settings, open_runs, seed)


def best_run(
    model: RecursiveNonAdditiveModel, settings: SuggestSettings, open_runs: OpenRuns, seed: int
) -> Suggestion:
    """`suggest`, for arguments that have been read."""
    open_runs.learn_from(model)
    region, costs, tried = settings.region, settings.costs.entries, open_runs.tried
    criterion, allowed, mc_points = settings.criterion, sorted(settings.levels), settings.mc_points
    lowest = model.uncertainty().lowest_used
    allowed = [level for level in allowed if level >= lowest] or allowed
    # Failures are believed too: variance that is out of reach must not attract runs.
    unseen, tops = torch.cat([tried.pending, *tried.failed]), tried.pending_levels
    tops = torch.nn.functional.pad(tops, (0, len(unseen) - len(tops)), value=model.num_levels - 1)
    believed = believe(model, unseen, tops)

    raw = region.sample(settings.raw_samples, seed) if region.pool is None else region.pool
    weights = settings.output_weights
    search = RunSearch(believed, settings, open_runs, raw)
    if criterion in ("alc", "almc") and mc_points is None:
        mc_points = region.sample(REFERENCE_POINTS, seed + 1)
    with torch.no_grad():
        if criterion == "almc" and mc_points is not None:
            best = search.in_two_steps(
                ALMC(believed, costs, mc_points, output_weights=weights), allowed
            )
        else:
            kind: Callable[..., Criterion] = {"alm": ALM, "ald": ALD, "alc": ALC}[criterion]
            points = [mc_points] if criterion == "alc" else []
            best = search.by_level(
                kind(believed, costs, 0, *points, output_weights=weights), allowed
            )
        if not best:
            anything_new = any(open_runs.is_new(raw, level).any() for level in allowed)
            raise NoRunAvailable("budget" if anything_new else "pool")

        scores = raw.new_tensor([best[i][1] if i in best else -math.inf for i in range(len(costs))])
        level = int(scores.argmax())
        X = open_runs.snapped(best[level][0], level)
        X = X if region.contains(X) else best[level][0]
        to_run = tuple(open_runs.missing(X, level)[0].nonzero()[:, 0].tolist())
        price = float(open_runs.price(X, level))
        return Suggestion(
            X, level, to_run, price, scores, input_names=region.input_names, space=region.space
        )


def _read_pending(X: Any, levels: Any, settings: SuggestSettings) -> tuple[Tensor, Tensor]:
    """`m x d` inputs and their `m` levels."""
    region, count = settings.region, len(settings.costs)
    parts = [data.read_point_part(X, "X_pending", region.input_names, len(region.widths))]
    if levels is not None:
        parts.append(data.read_part(levels, "pending_levels"))
    (pending, *given), _ = data.line_up(*parts)
    values = given[0].flatten().tolist() if given else [-1.0] * len(pending)
    if len(values) != len(pending):
        raise ValueError("pending_levels must hold one level for each pending row.")
    tops = [data.read_level(int(v) if v.is_integer() else v, count) for v in values]
    return pending.to(region.bounds), region.bounds.new_tensor(tops).long()
