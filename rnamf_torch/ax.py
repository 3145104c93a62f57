"""The emulator as the surrogate of an Ax experiment that has a fidelity parameter."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import GenericDeterministicModel
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from rnamf_torch.data import as_float64, levels_of, require_count
from rnamf_torch.models import FidelityView, RecursiveNonAdditiveModel

try:
    from ax.adapter.registry import MBM_X_trans
    from ax.adapter.transforms.derelativize import Derelativize
    from ax.adapter.transforms.standardize_y import StandardizeY
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.core.search_space import SearchSpaceDigest
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
    from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
    from ax.storage.botorch_modular_registry import register_acquisition_function, register_model
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('This needs Ax: pip install "ax-platform>=1.3.1,<1.4"') from error

__all__ = ["RecursiveSurrogate", "generation_strategy"]

_CANDIDATES = 1000  # For sampling the best value. BoTorch's own choice under Ax.


def generation_strategy(
    fidelity: str,
    *,
    costs: Sequence[float] | None = None,
    initial_trials: int = 16,
    seed: int | None = None,
    **options: Any,
) -> GenerationStrategy:
    """For `Client.set_generation_strategy`: Sobol trials, and then the emulator's choices.

    Args:
        fidelity: The name of an ordered choice with one value a level. Text is listed cheapest
            first. Numbers rise to the top level, unless the parameter has a `target_value`.
        costs: The cost of one trial at each level, cheapest first. With them, max-value entropy
            search chooses the fidelity too. Without, Ax uses its usual criteria, which allow
            constraints and several objectives, and you fix the fidelity in `get_next_trials`.
        initial_trials: How many trials come before the emulator's, counting any that you attach.
        seed: For the Sobol trials.
        options: The keyword arguments of `RecursiveNonAdditiveModel`.
    """
    require_count(initial_trials, "initial_trials")
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(
            method="custom",
            initialization_budget=initial_trials,
            min_observed_initialization_trials=initial_trials,
            initialization_random_seed=seed,
            initialize_with_center=False,
            allow_exceeding_initialization_budget=True,
        ),
        ModelConfig(RecursiveSurrogate, {"fidelity": fidelity, **options}, name="Recursive"),
        None if costs is None else CostAwareEntropy,
    )
    settings = strategy.nodes_by_name["MBM"].generator_specs[0].generator_kwargs
    # Ax's default also clips outliers, over all levels at once, which would bend their link.
    settings["transforms"] = [*MBM_X_trans, Derelativize, StandardizeY]
    if costs is not None:
        values = as_float64(costs, "costs")
        if values.ndim != 1 or not (values.isfinite() & (values > 0)).all():
            raise ValueError(f"costs must be one positive number a level, not {costs!r}.")
        settings["botorch_acqf_options"] = {"costs": values.tolist()}
    return strategy


class RecursiveSurrogate(FidelityView):
    """A `botorch_model_class` for Ax's `ModelConfig`. Its `model` is the emulator.

    The fidelity is the parameter that `model_options["fidelity"]` names, or else the one with
    `is_fidelity=True`. Other `model_options` go to the emulator, and `mll_options` to its `fit`.

    Args:
        train_X: `n x (d + 1)`, with the fidelity in `column`.
        train_Y: `n x 1`.
        train_Yvar: Known noise variances, `n x 1`.
        column: Where the fidelity is.
        options: Those of `RecursiveNonAdditiveModel.from_fidelity_table`.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        column: int = -1,
        **options: Any,
    ) -> None:
        table = self.fidelity_last(train_X, column)
        with warnings.catch_warnings():
            # Ax spreads its first trials evenly, so the top level often has the most.
            warnings.filterwarnings("ignore", "The levels look reversed")
            model = RecursiveNonAdditiveModel.from_fidelity_table(
                table, train_Y, train_Yvar, **options
            )
        super().__init__(model, column=column)

    @classmethod
    def construct_inputs(  # type: ignore[override]
        cls, training_data: SupervisedDataset, fidelity_features: Sequence[int], **options: Any
    ) -> dict[str, Any]:
        """The constructor's arguments, from BoTorch's form of the runs."""
        if len(fidelity_features) != 1:
            raise ValueError(
                f"The emulator needs one fidelity parameter, not {len(fidelity_features)}. Name it "
                'with model_options={"fidelity": name}.'
            )
        return super().construct_inputs(training_data) | {"column": fidelity_features[0]} | options


@submodel_input_constructor.register(RecursiveSurrogate)
def _surrogate_inputs(
    model_class: type[RecursiveSurrogate],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    surrogate: Any,
) -> dict[str, Any]:
    """Unlike Ax's own, this adds no transforms, as the emulator scales its runs itself."""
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
    name = space.feature_names[columns[0]]
    if columns[0] not in space.discrete_choices:
        raise ValueError(
            f"The fidelity {name!r} is continuous, but the emulator has a few fixed levels. "
            "Make it an ordered choice with one value a level."
        )
    values = sorted(space.discrete_choices[columns[0]])
    target = space.target_values.get(columns[0], values[-1])
    if target not in (values[0], values[-1]):
        raise ValueError(
            f"The target_value of {name!r} must be its first or last value, as the levels run "
            "from the other end up to it. Drop the values beyond the target."
        )
    return inputs | {"fidelities": values if target == values[-1] else values[::-1]}


@fit_botorch_model.register(RecursiveSurrogate)
def _fit(surrogate: RecursiveSurrogate, mll_class: Any, mll_options: Any = None) -> None:
    surrogate.model.fit(**(mll_options or {}))


class CostAwareEntropy(qMultiFidelityLowerBoundMaxValueEntropy):
    """BoTorch's criterion, under a name of its own so that Ax can give it a cost for each level."""

    def __init__(self, X_pending: Tensor | None = None, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.set_X_pending(X_pending)  # BoTorch's constructor drops them.


@acqf_input_constructor(CostAwareEntropy)
def _entropy_inputs(
    model: Any,
    bounds: list[tuple[float, float]],
    costs: list[float],
    posterior_transform: Any = None,
    X_pending: Tensor | None = None,
    target_fidelities: Any = None,  # Ax may pass it, but the model knows its top level.
) -> dict[str, Any]:
    if model.num_outputs > 1:
        raise ValueError(
            "Choosing the fidelity by cost needs one objective and no outcome constraints. Leave "
            "out costs, and pass the fidelity in get_next_trials(fixed_parameters=)."
        )
    fidelities = model.model.fidelities
    if len(costs) != len(fidelities):
        raise ValueError(
            f"costs has {len(costs)} entries, but the fidelity has {len(fidelities)} values. "
            "Give one cost a level, cheapest first."
        )

    def cost(X: Tensor) -> Tensor:
        levels = levels_of(model.fidelity_last(X, model.column), fidelities, "X")
        return X.new_tensor(costs)[levels].unsqueeze(-1)

    low, high = model.train_inputs[0].new_tensor(bounds).T
    return {
        "model": model,
        "candidate_set": low + (high - low) * torch.rand(_CANDIDATES, len(low)).to(low),
        "maximize": bool(posterior_transform.weights > 0),
        "cost_aware_utility": InverseCostWeightedUtility(GenericDeterministicModel(cost)),
        "project": lambda X: project_to_target_fidelity(
            X, {model.column: fidelities[-1]}, d=len(low)
        ),
        "X_pending": X_pending,
    }


# So that Ax can save and load a client.
register_model(RecursiveSurrogate)
register_acquisition_function(CostAwareEntropy)
