"""The emulator of one metric, as Ax builds, fits and asks it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
from ax.storage.botorch_modular_registry import register_model
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.fitting import Choices
from rnamf_torch.models import FidelityView, RecursiveNonAdditiveModel

# A parameter's column, its parent's column, the parent's values that activate it, and a fill value.
Dependent = tuple[int, int, Sequence[float], float]


class RecursiveSurrogate(FidelityView):
    """A `botorch_model_class` for Ax's `ModelConfig`. Its `model` is the emulator.

    The fidelity is the parameter that `model_options["fidelity"]` names, or else the one with
    `is_fidelity=True`. Other `model_options` go to the emulator, and `mll_options` to its `fit`.

    Args:
        train_X: `n x (d + 1)`, with the fidelity in `column`.
        train_Y: `n x 1`.
        train_Yvar: Known noise variances, `n x 1`.
        column: Where the fidelity is.
        fidelities: Its values, cheapest first. One with too few trials of this metric is
            answered by the next level up that has enough, or failing that by the highest.
        dependents: The parameters that are active only under some values of another, parents first.
        trials: The `n` trials' indices, by which warnings name their rows.
        options: The keyword arguments of `RecursiveNonAdditiveModel`.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        column: int = -1,
        fidelities: Sequence[float] | None = None,
        dependents: Sequence[Dependent] = (),
        trials: Tensor | None = None,
        cat_dims: Any = None,
        **options: Any,
    ) -> None:
        X = self.fidelity_last(_fill_inactive(train_X, dependents), column)
        table = data.read_fidelity_table(X, train_Y, train_Yvar, fidelities, cat_dims)
        if trials is not None:
            table = table._replace(rows=[trials.to(rows)[rows] for rows in table.rows])
        all_fidelities, (table, modelled) = table.fidelities, _with_enough_runs(table)
        for name in {"infer_noise", *Choices._fields} & {*options}:
            flags = data.read_flags(options[name], name, len(all_fidelities), optional=True)
            options[name] = [flags[level] for level in modelled]
        with warnings.catch_warnings():
            # Ax spreads its first trials evenly, so the top level often has the most.
            warnings.filterwarnings("ignore", "The levels look reversed")
            model = RecursiveNonAdditiveModel(table, (), **options)
        super().__init__(model, column=column)
        self.fidelities, self._dependents = all_fidelities, dependents
        self._answered_by = [
            all_fidelities[next((above for above in modelled if above >= level), modelled[-1])]
            for level in range(len(all_fidelities))
        ]

    def levels_of(self, X: Tensor) -> Tensor:
        """Return the level that each of `... x n x (d + 1)` inputs names, `... x n`."""
        return data.levels_of(self.fidelity_last(X, self.column), self.fidelities, "X")

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the posterior at `... x q x (d + 1)` inputs, each at its fidelity."""
        X = self._as_modelled(X)
        return super().posterior(X, output_indices, observation_noise, posterior_transform)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Return a copy with more trials, and the same hyperparameters."""
        view = super().condition_on_observations(self._as_modelled(X), Y, noise, **kwargs)
        if not isinstance(view, FidelityView):
            return view
        FidelityView.__init__(surrogate := copy.copy(self), view.model, column=self.column)
        return surrogate

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load the state, or fit afresh if Ax's cross-validation left a level too few trials."""
        if len(self.model.fidelities) == len(self.fidelities):
            return super().load_state_dict(state_dict, *args, **kwargs)
        self.model.fit()

    def _as_modelled(self, X: Tensor) -> Tensor:
        X = _fill_inactive(X, self._dependents)
        X[..., self.column] = X.new_tensor(self._answered_by)[self.levels_of(X)]
        return X

    @classmethod
    def construct_inputs(  # type: ignore[override]
        cls, training_data: SupervisedDataset, fidelity_features: Sequence[int], **options: Any
    ) -> dict[str, Any]:
        """Return the constructor's arguments, from BoTorch's dataset of the runs."""
        if len(fidelity_features) != 1:
            raise ValueError(
                f"The emulator needs one fidelity parameter, not {len(fidelity_features)}. Name it "
                'with model_options={"fidelity": name}.'
            )
        return super().construct_inputs(training_data) | {"column": fidelity_features[0]} | options


def _fill_inactive(X: Tensor, dependents: Sequence[Dependent]) -> Tensor:
    """Give every inactive parameter one fixed value. Ax leaves arbitrary values there."""
    is_inactive = torch.zeros_like(X, dtype=torch.bool)
    fill_values = X.new_zeros(X.shape[-1])
    for column, parent, values, fill_value in dependents:
        is_activated = torch.isin(X[..., parent], X.new_tensor(values))
        is_inactive[..., column] = is_inactive[..., parent] | ~is_activated
        fill_values[column] = fill_value
    return torch.where(is_inactive, fill_values, X)


def _with_enough_runs(table: data.Table) -> tuple[data.Table, list[int]]:
    """Return the table of the levels that have enough trials of a metric, and those levels."""
    counts = [len(runs.X.unique(dim=0)) for runs in table.levels]
    usable = [level for level, count in enumerate(counts) if count >= data.MIN_RUNS]
    usable = usable or [max(level for level, count in enumerate(counts) if count)]
    if any(count for level, count in enumerate(counts) if level not in usable) or not counts[-1]:
        data.warn(
            f"A metric has {counts} trials at the levels, and each needs {data.MIN_RUNS}. Until "
            f"they have, it is predicted from the levels {usable} alone."
        )
    by_level = ("levels", "rows", "fidelities", "row_labels", "output_labels")
    parts: dict[str, Any] = {key: [getattr(table, key)[i] for i in usable] for key in by_level}
    table = table._replace(**parts)
    if counts[usable[0]] < data.MIN_RUNS:
        # One input sets no scale, so it is joined by a made-up run that says next to nothing.
        (X, y, _), rows = table.levels[0].take(torch.tensor([0])), table.rows[0]
        is_number = [column not in table.categories.codes for column in range(X.shape[1])]
        vague = data.Runs(X + X.new_tensor(is_number) * (1 + X.abs()), y, 1 + y**2)
        table = table._replace(
            levels=[table.levels[0].extended(vague)], rows=[torch.cat([rows, rows[:1]])]
        )
    return table, usable


@submodel_input_constructor.register(RecursiveSurrogate)
def _surrogate_inputs(
    model_class: type[RecursiveSurrogate],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    surrogate: Any,
) -> dict[str, Any]:
    """Build the surrogate's arguments without Ax's transforms, as the emulator scales its runs."""
    space, options = search_space_digest, dict(model_config.model_options)
    name, columns = options.pop("fidelity", None), space.fidelity_features
    if name is not None:
        if name not in space.feature_names:
            raise ValueError(
                f"The fidelity {name!r} is not among {space.feature_names}. Check its name, and "
                "give it is_ordered=True and at least two values."
            )
        columns = [space.feature_names.index(name)]
    inputs = model_class.construct_inputs(dataset, columns, **options)
    inputs |= {
        "fidelities": _fidelities(space, columns[0]),
        "dependents": _dependents(space, columns[0]),
        "trials": dataset.group_indices,
    }
    if space.categorical_features:
        inputs["cat_dims"] = {
            column - (column > columns[0]): space.discrete_choices[column]
            for column in space.categorical_features
        }
    return inputs


def _fidelities(space: SearchSpaceDigest, column: int) -> list[float]:
    """Return the values of the fidelity parameter, cheapest first."""
    name = space.feature_names[column]
    if column not in space.ordinal_features:
        kind = "has no order" if column in space.discrete_choices else "is continuous"
        raise ValueError(
            f"The fidelity {name!r} {kind}, but the emulator has a chain of a few levels. "
            "Make it a choice with is_ordered=True and one value a level."
        )
    values = sorted(space.discrete_choices[column])
    target = space.target_values.get(column, values[-1])
    if target not in (values[0], values[-1]):
        raise ValueError(
            f"The target_value of {name!r} must be its first or last value, as the levels run "
            "from the other end up to it. Drop the values beyond the target."
        )
    return values if target == values[-1] else values[::-1]


def _dependents(space: SearchSpaceDigest, fidelity: int) -> list[Dependent]:
    """List the dependent parameters, parents first. Levels share inputs, so skip the fidelity's."""
    found = {}
    for parent, branches in (space.hierarchical_dependencies or {}).items():
        for column in {child for children in branches.values() for child in children}:
            values = [value for value, children in branches.items() if column in children]
            choices = space.discrete_choices.get(column, [sum(space.bounds[column]) / 2])
            if fidelity not in (parent, column):
                found[column] = (column, parent, values, choices[len(choices) // 2])

    def depth(column: int) -> int:
        return 1 + depth(found[column][1]) if column in found else 0

    return [found[column] for column in sorted(found, key=depth)]


@fit_botorch_model.register(RecursiveSurrogate)
def _fit(surrogate: RecursiveSurrogate, mll_class: Any, mll_options: Any = None) -> None:
    surrogate.model.fit(**(mll_options or {}))


register_model(RecursiveSurrogate)  # So that Ax can save and load a client.
