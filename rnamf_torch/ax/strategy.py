"""Ax's generation strategy, with the emulator in place of Ax's model and transforms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.registry import MBM_X_trans
from ax.adapter.transforms.cast import Cast
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.one_hot import OneHot
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.observation import ObservationFeatures
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.transform_registry import register_transform
from gpytorch.kernels import Kernel

from rnamf_torch.ax.criteria import CostAwareEntropy, UnitFreeAcquisition
from rnamf_torch.ax.surrogate import RecursiveSurrogate
from rnamf_torch.data import as_float64, require_count


def generation_strategy(
    fidelity: str,
    *,
    costs: Sequence[float] | None = None,
    initial_trials: int = 16,
    seed: int | None = None,
    **options: Any,
) -> GenerationStrategy:
    """Return a strategy for `Client.set_generation_strategy`: Sobol trials, then the emulator.

    Args:
        fidelity: The name of an ordered choice with one value a level. Text is listed cheapest
            first. Numbers rise to the top level, unless the parameter has a `target_value`.
        costs: The cost of one trial at each level, cheapest first. With them, max-value entropy
            search chooses the fidelity too. Without, Ax uses its usual criteria, which allow
            constraints and several objectives, and you fix the fidelity in `get_next_trials`.
        initial_trials: How many trials come before the emulator's, counting any that you attach.
        seed: The seed of the Sobol trials.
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
    # Ax's default clips and centres the metrics, which hides their sign, zero and outliers.
    takes_categories = not isinstance(options.get("kernel"), Kernel)
    input_steps = [step for step in MBM_X_trans if step is not OneHot or not takes_categories]
    settings["transforms"] = [CastKeepingFreeParameters, *input_steps, Derelativize]
    settings["transform_configs"] |= {
        Cast.__name__: {"flatten_hss": False},
        CastKeepingFreeParameters.__name__: {"flatten_hss": not takes_categories},
    }
    settings["acquisition_class"] = UnitFreeAcquisition
    if costs is not None:
        values = as_float64(costs, "costs")
        if values.ndim != 1 or not (values.isfinite() & (values > 0)).all():
            raise ValueError(f"costs must be one positive number a level, not {costs!r}.")
        settings["botorch_acqf_options"] = {"costs": values.tolist()}
    return strategy


class CastKeepingFreeParameters(Cast):
    """Takes the place of Ax's `Cast`, which comes first in every list of transforms.

    With dependent parameters, `Cast` would fill in `fixed_parameters`, and so fix every input.
    """

    def __init__(self, *, adapter: Adapter, **arguments: Any) -> None:
        super().__init__(adapter=adapter, **arguments)
        adapter.transforms.pop(Cast.__name__, None)

    def transform_observation_features(
        self, observation_features: list[ObservationFeatures]
    ) -> list[ObservationFeatures]:
        given = {id(point): {*point.parameters} for point in observation_features}
        points = super().transform_observation_features(observation_features)
        for point in points if self.search_space.is_hierarchical else ():
            names = given[id(point)]
            if names and {*self.search_space.cast_observation_features(point).parameters} - names:
                point.parameters = {name: point.parameters[name] for name in names}
        return points


register_transform(CastKeepingFreeParameters)  # So that Ax can save and load a client.
