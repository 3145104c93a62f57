"""Choosing the next input and level."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition.alc import ALC
from rnamf_torch.acquisition.ald import ALD
from rnamf_torch.acquisition.alm import ALM
from rnamf_torch.acquisition.almc import ALMC
from rnamf_torch.acquisition.base import Criterion, require_emulator
from rnamf_torch.acquisition.costs import CostLike, Costs
from rnamf_torch.acquisition.open_runs import OpenRuns
from rnamf_torch.acquisition.pending import believe
from rnamf_torch.acquisition.region import Constraint, Region
from rnamf_torch.acquisition.search import RunSearch
from rnamf_torch.data import as_bounds, read_level, require_count
from rnamf_torch.models import RecursiveNonAdditiveModel, read_query

CRITERIA = ("alc", "almc", "alm", "ald")
REFERENCE_POINTS = 512


@dataclass(frozen=True)
class Suggestion:
    """The run to pay for next.

    Attributes:
        X: The input, `1 x d`.
        level: The level chosen.
        levels: The levels to run there: that one, and those below it that have not been yet.
        cost: Their total cost.
        scores: The log criterion of each level's best run, `L`; -inf where it has none.
    """

    X: Tensor
    level: int
    levels: tuple[int, ...]
    cost: float
    scores: Tensor


class NoRunAvailable(ValueError):
    """Nothing is left to suggest. `reason` is `"budget"` or `"pool"`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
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
            `sum(coefficients * x[indices]) >= rhs`.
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

    Raises:
        NoRunAvailable: If the pool is used up or nothing is affordable.
    """
    require_emulator(model)
    require_criterion(criterion)
    require_count(num_restarts, "num_restarts")
    require_count(raw_samples, "raw_samples")
    prices = Costs(costs, model.num_levels)
    pool = None if candidates is None else _table(model, candidates, "candidates")
    box = as_bounds(bounds, model.dim).to(model.device)
    region = Region(box, inequality_constraints, equality_constraints, pool)
    allowed = sorted(
        {
            read_level(i, model.num_levels)
            for i in (range(model.num_levels) if levels is None else levels)
        }
    )
    if not allowed:
        raise ValueError("levels is empty. List the levels that may be run.")

    pending, tops = _pending(model, X_pending, pending_levels)
    failures = _failures(model, failed)
    taken = [torch.cat([X, pending[tops >= level]]) for level, X in enumerate(model.train_X)]
    open_runs = OpenRuns(taken, failures, prices, region.widths, max_cost)
    # Failures are believed too: variance that is out of reach must not attract runs.
    unseen = torch.cat([pending, *failures])
    tops = torch.nn.functional.pad(tops, (0, len(unseen) - len(tops)), value=model.num_levels - 1)
    believed = believe(model, unseen, tops)

    raw = region.sample(raw_samples, seed) if region.pool is None else region.pool
    search = RunSearch(believed, region, open_runs, prices, raw, num_restarts, reuse_runs)
    if criterion in ("alc", "almc") and mc_points is None:
        mc_points = region.sample(REFERENCE_POINTS, seed + 1)
    with torch.no_grad():
        if criterion == "almc":
            best = search.in_two_steps(ALMC(believed, prices.entries, mc_points), allowed)
        else:
            kind: Callable[..., Criterion] = {"alm": ALM, "ald": ALD, "alc": ALC}[criterion]
            points = [mc_points] if criterion == "alc" else []
            best = search.by_level(kind(believed, prices.entries, 0, *points), allowed)
        if not best:
            anything_new = any(open_runs.is_new(raw, level).any() for level in allowed)
            raise NoRunAvailable("budget" if anything_new else "pool")

        scores = box.new_tensor(
            [best[i][1] if i in best else -math.inf for i in range(len(prices))]
        )
        level = int(scores.argmax())
        X = open_runs.snapped(best[level][0], level)
        to_run = tuple(open_runs.missing(X, level)[0].nonzero()[:, 0].tolist())
        return Suggestion(X, level, to_run, float(open_runs.price(X, level)), scores)


def require_criterion(criterion: str) -> None:
    """Refuse an unknown name."""
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {list(CRITERIA)}, not {criterion!r}.")


def _table(model: RecursiveNonAdditiveModel, X: Any, what: str) -> Tensor:
    if X is None or len(X) == 0:
        return model.components.widths.new_empty(0, model.dim)
    return read_query(model, X, what).detach().reshape(-1, model.dim)


def _pending(
    model: RecursiveNonAdditiveModel, X: Any, levels: Sequence[int] | None
) -> tuple[Tensor, Tensor]:
    pending = _table(model, X, "X_pending")
    levels = [-1] * len(pending) if levels is None else levels
    if len(levels) != len(pending):
        raise ValueError(
            f"pending_levels must hold one level for each of {len(pending)} pending rows."
        )
    return pending, pending.new_tensor(
        [read_level(level, model.num_levels) for level in levels]
    ).long()


def _failures(model: RecursiveNonAdditiveModel, failed: Sequence[Any] | None) -> list[Tensor]:
    tables = [None] * model.num_levels if failed is None else failed
    if len(tables) != model.num_levels:
        raise ValueError("failed must hold one table a level, with [] where nothing failed.")
    return [_table(model, X, f"failed at level {level}") for level, X in enumerate(tables)]
