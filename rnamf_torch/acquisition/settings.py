"""The settings that successive suggestions share, and the criteria that they select."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from torch import Tensor

from rnamf_torch import data
from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import Costs
from rnamf_torch.acquisition.criteria import ALC, ALD, ALM, ALMC, REFERENCE_POINTS
from rnamf_torch.acquisition.fidelities import TargetFidelities
from rnamf_torch.acquisition.goal import Goal, Inputs
from rnamf_torch.acquisition.region import Region
from rnamf_torch.models import RecursiveNonAdditiveModel

CriterionLike = str | Callable[..., Criterion]

_CRITERIA: dict[str, Callable[..., Criterion]] = {"alc": ALC, "almc": ALMC, "alm": ALM, "ald": ALD}
_POINTWISE_CRITERIA = ("alm", "ald", "almc", ALM, ALD, ALMC)


@dataclass(frozen=True, kw_only=True)
class SuggestSettings:
    """The arguments of `suggest`, already read.

    Attributes:
        design_region: The user's bounds and constraints. A goal may allow runs beyond them.
        nested: Whether a top-level run always pays for the lower ones, as in the paper.
        runs_left: How many top-level runs the rest of a campaign's budget would buy.
        awaits_cheap_result: Whether a pending cheap run reserves its input, so that the top level
            is run there only after a promising result.
        overhead: What the criterion adds to the price of every run. It is not charged.
    """

    design_region: Region
    costs: Costs
    goal: Goal | None
    criterion: CriterionLike
    levels: Sequence[int]
    mc_points: data.InputDistribution | None
    num_restarts: int
    raw_samples: int
    reuse_runs: bool
    nested: bool
    output_weights: Any = None
    runs_left: float = math.inf
    awaits_cheap_result: bool = False
    overhead: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.criterion) and self.criterion not in list(_CRITERIA):
            raise ValueError(
                f"criterion must be one of {list(_CRITERIA)} or a subclass of Criterion, not "
                f"{self.criterion!r}.{' Pass it as goal=.' * isinstance(self.criterion, Goal)}"
            )
        if isinstance(self.criterion, Criterion):
            raise TypeError("criterion must be the class, since each new model needs its own.")
        if self.goal is not None and not isinstance(self.goal, Goal):
            raise TypeError(
                "goal must be Maximize(), Minimize(), Pareto(...), Threshold(limit), "
                f"Calibrate(measured) or None, not {self.goal!r}."
            )
        if self.goal is not None and self.criterion != "alc":
            raise ValueError("A goal has its own criterion. Pass goal= or criterion=, not both.")
        if self.design_region.fidelities and self.criterion in _POINTWISE_CRITERIA:
            raise ValueError(
                "This criterion scores the variance at a run's own fidelities, and not at the "
                "target_fidelities. Use criterion='alc', which is the default."
            )
        data.require_count(self.num_restarts, "num_restarts")
        data.require_count(self.raw_samples, "raw_samples")

    @cached_property
    def region(self) -> Region:
        """Where runs may be made."""
        return self.goal.run_region(self.design_region) if self.goal else self.design_region

    @property
    def follows_paper(self) -> bool:
        """Whether to use the paper's protocol: a large design, then full fits and searches."""
        return self.nested and self.goal is None and not self.fidelities

    @property
    def fidelities(self) -> TargetFidelities:
        """The inputs that only set a run's accuracy, and their targets."""
        return self.design_region.fidelities

    @cached_property
    def typical_costs(self) -> list[float]:
        """The mean cost of each level over the region, at any target fidelities."""
        points = self.region.at_target.typical_points
        return [float(self.costs.own(points, level).mean()) for level in range(len(self.costs))]

    @property
    def reserved_runs(self) -> int:
        """How many top-level runs must stay affordable after a cheap one."""
        may_run_top = len(self.costs) - 1 in self.levels
        return self.goal.reserved_runs() if self.goal and may_run_top else 0

    @property
    def scouts(self) -> bool:
        """Whether a campaign first searches the level below the top, as if it were the top."""
        goal, top = self.goal, len(self.costs) - 1
        is_search = goal is not None and goal.answers_with_runs
        return is_search and {top - 1, top} <= {*self.levels} and not self.fidelities

    def weights_for(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return the weights of the `p` top outputs: 1 for a goal's, or else `output_weights`."""
        if (goal := self.goal_in_region) is None:
            return model.schema.outputs[-1].read_weights(self.output_weights)
        weights = model.widths.new_zeros(model.num_outputs)
        weights[goal.columns_of(model)] = 1
        return weights

    def reference_points(self, seed: int) -> Tensor:
        """Return the `p x d` points that variances are averaged over."""
        if self.mc_points is None:
            return self.region.at_target.sample(REFERENCE_POINTS, seed)
        return self.mc_points.reference_points(REFERENCE_POINTS, seed).to(self.region.bounds)

    @property
    def inputs(self) -> Inputs:
        """How the inputs vary, for a goal: as `mc_points` say, or uniformly over the region."""
        inputs = self.mc_points or self.region.at_target.distribution
        return inputs if inputs.table is None else _as_table(inputs.table.to(self.region.bounds))

    @property
    def goal_in_region(self) -> Goal | None:
        """The goal, restricted so that runs outside the region cannot be its answer."""
        return None if self.goal is None else self.goal.within(self.design_region.at_target)

    def criteria(self, model: RecursiveNonAdditiveModel, seed: int) -> Callable[[int], Criterion]:
        """Return a function from a level to its criterion on this model."""
        costs, kind = self.costs.plus(self.overhead).entries, self.criterion
        if (goal := self.goal_in_region) is not None:
            criterion = goal.criterion(
                model, costs, 0, mc_points=self.inputs, box=self._box, runs_left=self.runs_left
            )
            criterion.nested = self.nested
            return criterion.at_level
        build = _CRITERIA[kind] if isinstance(kind, str) else kind
        offered: dict[str, Any] = {"output_weights": self.output_weights, "nested": self.nested}
        wanted = inspect.signature(build).parameters
        if "mc_points" in wanted:
            offered["mc_points"] = _as_table(self.reference_points(seed))
        options = {name: value for name, value in offered.items() if name in wanted}
        if ALMC in getattr(build, "__mro__", ()):
            two_steps = build(model, costs, **options)
            return lambda _: two_steps
        if isinstance(kind, str):
            return build(model, costs, 0, **options).at_level
        return cache(lambda level: _require_criterion(build(model, costs, level, **options)))

    @property
    def _box(self) -> Tensor | None:
        """The bounds of the inputs that are searched continuously, and infinite ones elsewhere."""
        region = self.region.at_target
        is_free = region.bounds[0] < region.bounds[1]
        is_free[list(region.space.columns)] = False
        return None if region.pool is not None else region.bounds.where(is_free, math.inf)


def _as_table(points: Tensor) -> Tensor:
    """Repeat one or two points, which would otherwise be read as bounds."""
    return points if len(points) > 2 else points.repeat(3, 1)


def _require_criterion(criterion: object) -> Criterion:
    if not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must give a Criterion, not {type(criterion).__name__}.")
    return criterion
