"""Reading and checking the arguments of `ActiveLearner`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

from gpytorch.kernels import Kernel
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.acquisition import CostLike, Costs, Goal, Region, SuggestSettings, with_slack
from rnamf_torch.data import Flags, read_flags
from rnamf_torch.designs import read_sizes
from rnamf_torch.emulators import checked_runs, kind_for
from rnamf_torch.kernels import Factor, families_of
from rnamf_torch.learning.executors import Simulator
from rnamf_torch.learning.journal import stored_input_names
from rnamf_torch.learning.records import output_to_json
from rnamf_torch.levels import MAX_EXACT_RUNS, require_options


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The keywords that `ActiveLearner` passes on to `RecursiveNonAdditiveModel`.

    A field of type `Flags` is accepted, checked, journalled and passed on with no other change.
    """

    kernel: str | Factor | Kernel | None = None
    trend: str = "linear"
    infer_noise: Flags = False
    solver_noise: Flags = None
    ignore_outliers: Flags = None
    log_outputs: Flags = None
    log_inputs: Flags = None
    use_lower: Flags = None
    approximate: Flags = None
    output_bounds: Any = None

    def checked(self, count: int) -> Self:
        """Validate the options, and return them with a list of `count` for each flag given."""
        require_options(self.kernel, self.trend)
        flags: dict[str, Any] = {
            field.name: read_flags(value, field.name, count, optional=field.default is None)
            for field in fields(self)
            if field.type == "Flags" and (value := getattr(self, field.name)) is not field.default
        }
        return replace(self, **flags, output_bounds=data.read_output_bounds(self.output_bounds))

    def keywords(self, count: int | None = None) -> dict[str, Any]:
        """Return the constructor's keywords for a model of the cheapest `count` levels, or all."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: v[:count] if isinstance(v, list) else v for name, v in values.items()}

    def described(self) -> dict[str, Any]:
        """Return the options as a journal's header stores them."""
        is_custom = isinstance(self.kernel, (Factor, Kernel))
        options = {**self.keywords(), "kernel": "custom" if is_custom else self.kernel}
        if bounds := options.pop("output_bounds"):
            options["output_bounds"] = repr(bounds)
        return options

    def bounds_of(
        self, outputs: Sequence[data.OutputLabels | None]
    ) -> dict[int, Sequence[data.Range]]:
        """Return the outputs' ranges at each level whose outputs are known."""
        known = {level: labels for level, labels in enumerate(outputs) if labels is not None}
        given, levels = self.output_bounds, list(known.values())
        given = data.bounds_below_top(given, levels) if outputs[-1] is None else given
        return dict(zip(known, data.bounds_by_level(given, levels)))


@dataclass
class CampaignSettings:
    """Everything but the ledger that decides a learner's model and its next job.

    `suggest` is replaced when the goal changes. Its `design_region` and `costs` never change.
    """

    suggest: SuggestSettings
    model: ModelOptions
    initial_sizes: Sequence[int] | None
    seed: int

    def __post_init__(self) -> None:
        region, costs, count = self.suggest.region, self.suggest.costs, len(self.suggest.costs)
        self.costs, self.levels, self.top = costs, range(count), count - 1
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise ValueError(f"seed must be a whole number from 0 up, not {self.seed!r}.")
        self.seed = int(self.seed)
        if self.initial_sizes is not None:
            self.initial_sizes = read_sizes(self.initial_sizes, "initial_sizes", costs.names)
            if len(self.initial_sizes) != count:
                raise ValueError(f"initial_sizes must hold one size for each of {count} levels.")
        families_of(self.model.kernel, region.space.categories.columns)
        for part in {region, region.at_target}:
            costs.total(part.typical_points, range(count))  # Cost functions must work.
        self.infers_noise: list[bool] = data.read_noise_flags(self.model.infer_noise, count)

    @property
    def region(self) -> Region:
        """Where the present goal allows runs."""
        return self.suggest.region

    def as_rows(self, inputs: Sequence[Sequence[float]]) -> Tensor:
        """Return inputs as an `n x d` tensor, even if there are none."""
        return self.region.bounds.new_tensor(inputs).reshape(-1, len(self.region.widths))

    def require_room(self, outputs: Sequence[data.OutputLabels], inputs: Sequence[Tensor]) -> None:
        """Refuse an initial design that no model could take, given what is known of the levels."""
        flags, max_runs = self.model.approximate, kind_for(outputs).most_runs
        for level, size in enumerate(self.initial_sizes or [0] * len(inputs)):
            count = max(size, len(inputs[level].unique(dim=0)), data.MIN_RUNS)
            is_exact = isinstance(flags, list) and flags[level] is False
            data.require_size(count, level, MAX_EXACT_RUNS if is_exact else max_runs)


def read_levels(simulators: Any, costs: CostLike) -> tuple[list[Simulator], Costs]:
    """Return the levels' simulators, if they are given, and their costs."""
    names = data.level_names_of(simulators, costs)
    if simulators is None:
        return [], Costs(costs, None, names)
    listed = [] if callable(simulators) else data.per_level(simulators, "simulators", names=names)
    if not listed or not all(map(callable, listed)):
        raise TypeError("simulators must be a list of functions, one a level, or None.")
    return listed, Costs(costs, len(listed), names)


def read_inputs(
    bounds: Any,
    cat_dims: Any,
    integer_dims: Any,
    train_X: Any,
    journal: str | os.PathLike[str] | None,
    candidates: Any,
    mc_points: Any,
) -> tuple[Tensor, data.Schema]:
    """Return the `2 x d` bounds, and the inputs' kinds and names from any argument with them."""
    runs = data.per_level(train_X, "train_X") if isinstance(train_X, (list, tuple, Mapping)) else []
    names = data.input_names_of(runs) or stored_input_names(journal)
    box, schema = data.Schema.of_bounds(
        bounds,
        cat_dims,
        integer_dims,
        names=names,
        tables=[*runs, candidates],
        candidates=candidates,
        mc_points=mc_points,
    )
    return box.cpu(), schema


def read_candidates(candidates: Any, schema: data.Schema) -> Tensor | None:
    """Return the candidates as `m x d` inputs, or None if none are given."""
    points = None if candidates is None else schema.read_points(candidates, "candidates").cpu()
    if points is not None and not len(points):
        raise ValueError("candidates is empty. Give at least one input, or leave it out.")
    return points


def read_problem(
    name: str | None, train_X: Any, train_Y: Any, train_Yvar: Any, settings: CampaignSettings
) -> dict[str, Any]:
    """Return a journal's header (see docs/formats.md), with the campaign's starting runs."""
    region, costs = settings.suggest.design_region, settings.costs
    table = _read_runs(train_X, train_Y, train_Yvar, settings)
    _require_weights(settings.suggest.output_weights, table)
    outputs = [labels for labels, runs in zip(table.schema.outputs, table.levels) if len(runs.X)]
    settings.require_room(outputs, [runs.X for runs in table.levels])
    # A level's only output needs its name if another level has several to choose among.
    names = [labels.names for labels in table.schema.outputs] if any(table.output_names) else None
    data.warn_of_odd_bounds(region.bounds, [runs.X for runs in table.levels])
    runs = [
        {"level": level, "x": x, "y": output_to_json(value), "cost": cost}
        for level, (X, y, _) in enumerate(table.levels)
        for x, value, cost in zip(X.tolist(), y.t().tolist(), costs.own(X.cpu(), level).tolist())
    ]
    return {
        "name": name,
        "bounds": region.bounds.tolist(),
        "costs": [None if callable(cost) else cost for cost in costs.entries],
        "input_names": region.schema.input_names,
        "initial_runs": None if train_X is None else runs,
        "noise": None if train_Yvar is None else _known_noise(train_Yvar, table),
        "model": settings.model.described(),
        **region.space.described(),
        **({"output_names": names} if names else {}),
    }


def read_nested(nested: Any, goal: Goal | None, criterion: Any, kernel: Any) -> bool:
    """Return `nested`. By default it holds if a kernel or criterion is set, without a goal."""
    if nested not in (None, True, False):
        raise ValueError(f"nested must be True, False or None, not {nested!r}.")
    if nested is None:
        return goal is None and (criterion != "alc" or kernel is not None)
    return bool(nested)


def read_positive(value: Any, what: str) -> float:
    """Return a budget, a time or a target, which must be a positive number."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, Real) or not float(number) > 0:
        raise ValueError(f"{what} must be a positive number, not {value!r}.")
    return float(number)


def read_amount(value: Any, what: str) -> float:
    """Return a cost or a variance, which must be one finite number from 0 up."""
    amount = data.as_float64(value, what).detach()
    if amount.numel() != 1 or not 0 <= float(amount) < math.inf:
        raise ValueError(f"{what} must be a number from 0 up, not {value!r}.")
    return float(amount)


def read_budget(value: Any) -> float:
    """Return the budget, with slack for the rounding of the costs that must fit into it."""
    return with_slack(read_positive(value, "budget"))


def _read_runs(
    train_X: Any, train_Y: Any, train_Yvar: Any, settings: CampaignSettings
) -> data.Table:
    region, count = settings.region, len(settings.costs)
    if train_X is None and train_Y is None:
        train_X = train_Y = [[]] * count
    for what, given in (("train_X", train_X), ("train_Y", train_Y)):
        if not hasattr(given, "__len__") or len(given) != count:
            raise ValueError(
                f"{what} must be a list with one entry for each of the {count} levels. "
                "Give train_X and train_Y together, with [] for a level that has no runs."
            )
    dim, categories = len(region.widths), region.space.categories
    table = data.read_levels(train_X, train_Y, train_Yvar, dim=dim, cat_dims=categories)
    table.distinct(settings.infers_noise)  # Repeats stay, but those that disagree are refused.
    levels, outputs = table.with_output_dim().levels, table.schema.outputs
    known = [labels if len(runs.X) else None for labels, runs in zip(outputs, levels)]
    for level, ranges in settings.model.bounds_of(known).items():
        checked_runs(levels[level], level, ranges, outputs[level], table.row_names(level), True)
    return table


def _require_weights(weights: Any, table: data.Table) -> None:
    """Check `output_weights`. Until the top level has run, only they say what its outputs are."""
    if len(table.levels[-1].X):
        table.schema.outputs[-1].read_weights(weights)
    elif weights is not None:
        names = data.keys_of(weights)
        size = len(names or data.as_float64(weights, "output_weights").flatten())
        data.OutputLabels(size, names).read_weights(weights)


def _known_noise(train_Yvar: Any, table: data.Table) -> list[Any]:
    """Return each level's one noise variance, or a list with one for each given run."""
    known: list[Any] = []
    for given, runs in zip(data.per_level(train_Yvar, "train_Yvar"), table.levels):
        what = f"train_Yvar at level {len(known)}"
        if given is None or not data.as_float64(given, what).ndim:
            known.append(read_amount(0 if given is None else given, what))
        elif runs.noise.numel() > len(runs.X):
            raise ValueError(
                f"A campaign takes one variance a run, so {what} must have one column."
            )
        else:
            known.append(runs.noise.flatten().tolist())
    return known
