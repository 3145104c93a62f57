"""What all goals share whose answer is among the runs: objectives, limits, and which runs count."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.utils.sampling import manual_seed
from torch import Tensor

from rnamf_torch.acquisition.base import is_noisy
from rnamf_torch.acquisition.fidelities import TargetFidelities
from rnamf_torch.acquisition.goal import Goal, TopRuns
from rnamf_torch.acquisition.polytope import SLACK
from rnamf_torch.acquisition.quantities import Formula, Quantities
from rnamf_torch.acquisition.region import Region
from rnamf_torch.data import Flag, OutputLabels, Range, Schema, match_rows, name_of, read_ranges
from rnamf_torch.models import RecursiveNonAdditiveModel

_CONTENDERS = 256  # Joint draws at this many inputs estimate the gain of all further runs.


class DesignGoal(Goal):
    """Find top-level runs that have good objectives and meet limits.

    Its `k` quantities are the `m` objectives, and then what `subject_to` limits. Each is an output,
    or a function of `(outputs, inputs)`.

    Attributes:
        signs: For each objective, 1 if more is better, and else -1.
    """

    answers_with_runs = True
    targets = ("target_gain",)
    _region: Region | None = None  # Where the answer may lie.
    _box: Tensor | None = None  # The same, for a criterion that was given only a box.

    def __init__(
        self, objectives: Sequence[Any], signs: Sequence[int], subject_to: Mapping[Any, Any] | None
    ) -> None:
        self.signs = list(signs)
        self.subject_to = read_ranges({} if subject_to is None else subject_to, "subject_to")
        self.outputs = [*objectives, *self.subject_to]

    @abstractmethod
    def leading(self, values: Tensor) -> Tensor:
        """Return the rows of `n x k` values that are the answer, best first, or none."""

    @property
    def limits(self) -> list[Range]:
        """The range of each value that `confirmed` gives after the objectives."""
        return list(self.subject_to.values())

    def within(self, region: Region) -> Self:
        return self._with(_region=region)

    def in_box(self, box: Tensor | None) -> Self:
        """Return this goal, confined to the finite bounds of a `2 x d` box if it has no region."""
        return self if self._region else self._with(_box=box)

    @property
    def fidelities(self) -> TargetFidelities:
        """The fidelities at which a run can be the answer."""
        return self._region.fidelities if self._region else TargetFidelities()

    def region_for(self, model: RecursiveNonAdditiveModel) -> Region:
        """Return where the answer may lie. What no argument has bounded spans the model's runs."""
        if self._region:
            return self._region
        box = torch.stack(torch.cat(model.train_X).detach().aminmax(dim=0))
        box = box if self._box is None else self._box.where(self._box.isfinite(), box)
        return Region(box, input_names=model.schema.input_names, space=model.schema.space)

    def schema_for(self, model: RecursiveNonAdditiveModel) -> Schema:
        """Return a model's schema. Inputs that it does not name take the region's names."""
        if model.schema.input_names or self._region is None:
            return model.schema
        return replace(model.schema, input_names=self._region.schema.input_names)

    def allows(self, X: Tensor) -> Tensor:
        """Return which of `n x d` inputs may be the answer, `n`."""
        if self._region:
            return self._region.contains(X)
        if self._box is None:
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        low, high = self._box.nan_to_num(math.nan, math.nan, math.nan)
        slack = SLACK * (high - low).nan_to_num(0)
        return ~((low - slack > X) | (high + slack < X)).any(-1)

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        return self._quantities(OutputLabels(size, names)).outputs

    def columns_of(self, model: RecursiveNonAdditiveModel) -> list[int]:
        return self.quantities(model).outputs

    def quantities(self, model: RecursiveNonAdditiveModel) -> Quantities:
        """Return how the `k` quantities follow from a model's top-level outputs."""
        return self._quantities(model.schema.outputs[-1], model)

    def merits(self, values: Tensor) -> Tensor:
        """Map `... x k` values to `... x m`: higher is better, and -inf is infeasible."""
        count = len(self.signs)
        lower, upper = values.new_tensor([(-math.inf, math.inf)] * count + self.limits).T
        is_feasible = ((lower <= values) & (values <= upper)).all(-1, keepdim=True)
        return (values.new_tensor(self.signs) * values[..., :count]).where(is_feasible, -math.inf)

    def violations(self, values: Tensor) -> Tensor:
        """Return how far `n x k` values break their limits, in standard deviations, `n`."""
        limited = values[:, len(self.signs) :]
        lower, upper = values.new_tensor(self.limits).reshape(-1, 2).T
        sd = (limited - limited.nanmean(0)).square().nanmean(0).sqrt()
        excess = (lower - limited).maximum(limited - upper).clamp_min(0) / sd.where(sd > 0, 1.0)
        return excess.sum(1).where(~values.isnan().any(1), math.inf)

    def order(self, values: Tensor) -> Tensor:
        """Sort `n x k` values' rows: the feasible by the first objective, then near misses."""
        rows = self.violations(values).argsort(stable=True)
        return rows[self.merits(values[rows])[:, 0].argsort(descending=True, stable=True)]

    @torch.no_grad()
    def confirmed(self, model: RecursiveNonAdditiveModel) -> tuple[Tensor, Tensor]:
        """Return the `n x d` inputs of the top level, and their `n x k` values.

        Noisy runs count by the model's mean. A value is NaN if the run lacks it, if the model
        ignores it, or if its input is not allowed.
        """
        X, top = model.train_X[-1], model.num_levels - 1
        Y = model.records[top].runs.y.T.clone()
        if is_noisy(model, top):
            Y = model.emulator.posterior(X, top, False).typical.where(~Y.isnan(), math.nan)
        for run in model.outliers(top):
            row = model.records[top].rows.index(run.row)
            Y[row, slice(None) if run.output is None else run.output] = math.nan
        return X, self.quantities(model).values(X, Y).where(self.allows(X)[:, None], math.nan)

    def counted(
        self, X: Tensor, Y: Tensor, names: Any, model: RecursiveNonAdditiveModel | None
    ) -> list[tuple[int, float]]:
        return self.improvements(self.judged(TopRuns(X, Y, names, model)))

    @abstractmethod
    def improvements(self, values: Tensor) -> list[tuple[int, float]]:
        """Return each row of `n x k` values that improved the answer, and the standing then."""

    def answer(self, runs: TopRuns) -> list[int]:
        return self.leading(self.judged(runs)).tolist()

    def nearest_miss(self, runs: TopRuns) -> tuple[int, str] | None:
        violation, row = self.violations(values := self.judged(runs)).min(0)
        if violation == math.inf:
            return None
        names = self._quantities(OutputLabels(runs.Y.shape[1], runs.names), runs.model).names
        count, broken = len(self.signs), []
        for name, value, limits in zip(names[count:], values[row, count:].tolist(), self.limits):
            for end, side in limits.ends:
                if side * (value - end) > 0 and isinstance(limits, Flag):
                    broken.append(f"{name} is {side > 0}")
                elif side * (value - end) > 0:
                    broken.append(
                        f"{name} is {value:g}, {'above' if side > 0 else 'below'} {end:g}"
                    )
        return int(row), " and ".join(broken)

    def failed_tests(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return the inputs that failed a limit of True or False.

        The emulator of a step forgets it a little way off, and their nearest neighbours do not.
        """
        X, Y = model.train_X[-1], model.records[-1].runs.y.T
        limited = self.quantities(model).values(X, Y)[:, len(self.signs) :]
        has_failed = torch.zeros_like(X[:, 0], dtype=torch.bool)
        for values, limits in zip(limited.T, self.subject_to.values()):
            if isinstance(limits, Flag):
                has_failed |= (values < limits.lower) | (values > limits.upper)
        return X[has_failed]

    def judged(self, runs: TopRuns) -> Tensor:
        """Return the `n x k` values of a campaign's runs, with NaN for those that do not count."""
        (X, Y, names, model), is_allowed = runs, self.allows(runs.X)
        quantities = self._quantities(OutputLabels(Y.shape[1], names), model)
        values = quantities.values(X, Y)
        self._require_flags(values, quantities, X)
        is_counted = is_allowed & ~values.isnan().any(1)
        if model is not None:
            # Repeats share the confirmed value at their input. Outliers do not count.
            run_X, confirmed = self.confirmed(model)
            if not (is_complete := ~confirmed.isnan().any(1)).any():
                return confirmed.new_full((len(X), confirmed.shape[1]), math.nan)
            nearest, same = match_rows(X, run_X[is_complete], model.widths)
            values, is_counted = confirmed[is_complete][nearest], is_counted & same
            for run in model.outliers(-1):
                if run.output in (None, *quantities.outputs):
                    is_counted &= ~((run.x == X).all(1) & Y.eq(run.y).any(1))
        return values.where(is_counted[:, None], math.nan)

    def planned_inputs(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel
    ) -> Tensor:
        """Return the allowed inputs, at any level, that `believed` has and `model` has not."""
        pairs = zip(believed.train_X, model.train_X)
        X = torch.cat([new[~match_rows(new, old, model.widths)[1]] for new, old in pairs])
        X = self.fidelities.project(X)
        return X[self.allows(X)]

    def contenders(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> Tensor:
        """Return the most promising of `n x d` inputs, and of others near the answer."""
        if region.pool is None:
            runs, values = self.confirmed(model)
            near = region.around(runs[self.leading(values)], X, torch.Generator().manual_seed(0))
            cheap = self.fidelities.project(
                torch.cat([*model.train_X[:-1], runs[~self.fidelities.are_met(runs)]])
            )
            X = torch.cat([X, near, cheap[self.allows(cheap)]])
        scores = self.criterion(model, [1] * model.num_levels, -1)(X[:, None])
        return X[scores.argsort(descending=True, stable=True)[:_CONTENDERS]]

    def drawn_merits(self, model: RecursiveNonAdditiveModel, X: Tensor, count: int) -> Tensor:
        """Return `count` joint draws of the merits at `n x d` inputs, `count x n x m`."""
        if not len(X):
            return X.new_full((count, 1, len(self.signs)), -math.inf)
        with manual_seed(0):
            draws = model.posterior(X := X.unique(dim=0)).rsample(torch.Size([count]))
        return self.merits(self.quantities(model).values(X, draws))

    def describe_limits(self) -> list[str]:
        """Return the argument `subject_to` for a `repr`, if it was given."""
        pairs = (f"{describe(key)}: {limits!r}" for key, limits in self.subject_to.items())
        return [f"subject_to={{{', '.join(pairs)}}}"] * bool(self.subject_to)

    def _quantities(
        self, labels: OutputLabels, model: RecursiveNonAdditiveModel | None = None
    ) -> Quantities:
        named = [output for output in self.outputs if not callable(output)]
        if labels.size == 1 and len({0 if output is None else output for output in named}) > 1:
            raise ValueError(f"{self!r} names several outputs, but the top level has one.")
        entries = [
            Formula.tried(output, labels, *self._inputs_for_formulas(model))
            if callable(output)
            else self.column(output, labels)
            for output in self.outputs
        ]
        if not (quantities := Quantities(entries, labels)).outputs:
            raise ValueError(f"{self!r} uses no output, so it needs no simulator.")
        return quantities

    def _inputs_for_formulas(
        self, model: RecursiveNonAdditiveModel | None
    ) -> tuple[Schema, Tensor]:
        """Return the inputs' schema, and two inputs to try a formula at."""
        if model is None:
            assert self._region is not None
            return self._region.schema, self._region.typical_points[:2]
        return self.schema_for(model), model.train_X[-1][:2].detach()

    def _require_flags(self, values: Tensor, quantities: Quantities, X: Tensor) -> None:
        """Refuse a limit of True or False on something that takes other values."""
        for index, limits in enumerate(self.subject_to.values(), len(self.signs)):
            is_other = (values[:, index] * (values[:, index] - 1)).abs() > 0
            if isinstance(limits, Flag) and is_other.any():
                row = int(is_other.nonzero()[0])
                raise ValueError(
                    f"subject_to asks for {quantities.names[index]} to be {limits!r}, but the top "
                    f"level gave {float(values[row, index]):g} at {X[row].tolist()}. Return True "
                    "or False, or give the limit as (lower, upper)."
                )

    def _with(self, **attributes: Any) -> Self:
        goal = copy.copy(self)
        vars(goal).update(attributes)
        return goal


def describe(output: Any) -> str:
    """Return an output, or a formula, as a `repr` shows it."""
    return name_of(output) if callable(output) else repr(output)
