"""Acquisition functions for Ax: its usual ones on rescaled metrics, and cost-aware GIBBON."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from ax.generators.torch_base import TorchOptConfig
from ax.storage.botorch_modular_registry import register_acquisition, register_acquisition_function
from botorch.acquisition import MCAcquisitionFunction, qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import LinearMCObjective
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import GenericDeterministicModel, ModelList
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.warnings import NumericalWarning
from linear_operator import to_linear_operator
from torch import Tensor

from rnamf_torch.acquisition import Region
from rnamf_torch.ax.surrogate import RecursiveSurrogate
from rnamf_torch.data import MIN_RUNS, Space

_CANDIDATES = 1000  # The best value is sampled over this many points, as BoTorch does under Ax.
_MEAN_WEIGHT = 1e-12


class UnitFreeAcquisition(Acquisition):
    """Rescales each objective and constraint, so that the emulator keeps the user's units.

    BoTorch's criteria smooth and clamp with constants that suit values of about 1.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        search_space_digest: SearchSpaceDigest,
        torch_opt_config: TorchOptConfig,
        botorch_acqf_class: Any,
        botorch_acqf_options: dict[str, Any] | None = None,
        **arguments: Any,
    ) -> None:
        config = torch_opt_config
        scales = torch.stack([_robust_scale(dataset.Y) for dataset in surrogate.training_data])
        units = config.objective_weights.abs() @ scales
        config = replace(config, objective_weights=config.objective_weights / units[:, None])
        if config.objective_thresholds is not None:
            config = replace(config, objective_thresholds=config.objective_thresholds / units)
        if config.outcome_constraints is not None:
            weights, limits = config.outcome_constraints
            units = (weights.abs() @ scales)[:, None]
            # A metric that spans decades may have its limit far below its scale.
            units = units.minimum(limits.abs()).where(limits != 0, units)
            config = replace(config, outcome_constraints=(weights / units, limits / units))
        options = dict(botorch_acqf_options or {})
        if botorch_acqf_class is CostAwareEntropy:
            options["region"] = _region(search_space_digest, config)
        super().__init__(
            surrogate, search_space_digest, config, botorch_acqf_class, options, **arguments
        )

    def get_botorch_objective_and_transform(
        self, botorch_acqf_class: Any, *args: Any, **arguments: Any
    ) -> Any:
        """Weight samples if possible. Weighting moments would make a log-normal metric normal."""
        objective, transform = super().get_botorch_objective_and_transform(
            botorch_acqf_class, *args, **arguments
        )
        if transform is not None and issubclass(botorch_acqf_class, MCAcquisitionFunction):
            return LinearMCObjective(transform.get_buffer("weights")), None
        return objective, transform


def _robust_scale(Y: Tensor) -> Tensor:
    """Return the median nonzero absolute deviation, which a few diverged trials do not move."""
    distances = (Y - Y.median()).abs()
    return distances[distances > 0].median() if distances.any() else Y.new_ones(())


def _region(space: SearchSpaceDigest, config: TorchOptConfig) -> Region:
    """Return the region that Ax's bounds, fixed features and constraints allow."""
    bounds, fixed = config.objective_weights.new_tensor(space.bounds).T, config.fixed_features or {}
    for column, value in fixed.items():
        bounds[:, column] = value

    def rows(constraints: tuple[Tensor, Tensor] | None) -> list[Any]:
        # Ax has `A x <= b`, and BoTorch `>=`.
        return [(range(len(a)), -a, -float(b)) for a, b in zip(*constraints or ())]

    discrete = space.discrete_choices
    choices = {i: tuple(sorted(values)) for i, values in discrete.items() if i not in fixed}
    return Region(
        bounds,
        inequality_constraints=rows(config.linear_constraints),
        equality_constraints=rows(config.equality_constraints),
        space=Space(listed=choices),
    )


class _WeightedSum(Model):
    """The objective as the one normal output that entropy search needs."""

    def __init__(self, metrics: Sequence[RecursiveSurrogate], weights: Tensor) -> None:
        super().__init__()
        self._metrics, self._weights = metrics, weights

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def forward(self, X: Tensor, observation_noise: bool | Tensor = False) -> MultivariateNormal:
        mean = covariance = X.new_zeros(())
        for weight, metric in zip(self._weights, self._metrics):
            part: Any = metric.posterior(X, observation_noise=observation_noise)
            factor = weight[None]
            if len(self._metrics) == 1:
                # An output's logarithm has the same best input, and is exactly normal.
                is_log = part.scale.is_log.to(X.device).expand_as(part.mean)[..., 0]
                factor, part = weight.sign().where(is_log, weight), part.on_scale()
            mean, matrix = mean + factor * part.mean[..., 0], part.distribution.covariance_matrix
            covariance = covariance + factor.unsqueeze(-1) * matrix * factor.unsqueeze(-2)
        return MultivariateNormal(mean, to_linear_operator(covariance))

    def posterior(  # type: ignore[override]
        self, X: Tensor, observation_noise: bool | Tensor = False, posterior_transform: None = None
    ) -> GPyTorchPosterior:
        return GPyTorchPosterior(self(X, observation_noise))


class CostAwareEntropy(qMultiFidelityLowerBoundMaxValueEntropy):
    """BoTorch's multi-fidelity GIBBON, subclassed so that Ax can give it a cost for each level."""

    def __init__(self, X_pending: Tensor | None = None, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.set_X_pending(X_pending)  # BoTorch's constructor drops them.
        with torch.no_grad():
            means = self._top_mean(self.candidate_set.unsqueeze(-2))
        self._typical, self._unit = means.median(), _robust_scale(means)

    def forward(self, X: Tensor) -> Tensor:
        """Return the log gain per cost. Where that gain rounds to 0, the mean guides the search."""
        advantage = ((self._top_mean(X) - self._typical) / self._unit).asinh()
        with warnings.catch_warnings():
            # GPyTorch raises a variance below 1e-10 to that, with a warning at every step.
            warnings.simplefilter("ignore", NumericalWarning)
            gain = super().forward(X)
        return (gain.clamp_min(0) + _MEAN_WEIGHT * advantage.exp()).log()

    def _top_mean(self, X: Tensor) -> Tensor:
        posterior: Any = self.model.posterior(self.project(X))
        return posterior.mean[..., 0, 0]


@acqf_input_constructor(CostAwareEntropy)
def _entropy_inputs(
    model: Any,
    bounds: list[tuple[float, float]],
    costs: list[float],
    posterior_transform: Any = None,
    constraints_tuple: Any = None,
    ref_point: Tensor | None = None,
    region: Region | None = None,
    X_pending: Tensor | None = None,
    target_fidelities: Any = None,  # Ax may pass it, but the model knows its top level.
) -> dict[str, Any]:
    metrics: list[Any] = list(model.models) if isinstance(model, ModelList) else [model]
    if constraints_tuple or ref_point is not None:
        raise ValueError(
            "Choosing the fidelity by cost needs one objective and no outcome constraints. Leave "
            "out costs, and pass the fidelity in get_next_trials(fixed_parameters=)."
        )
    _require_costed_levels(metrics, costs)
    first = metrics[0]
    tried = first.train_inputs[0]
    region = region or Region(tried.new_tensor(bounds).T)
    fixed = {first.column: first.fidelities[-1]}
    candidates = region.sample(_CANDIDATES, seed=int(torch.randint(2**31, ())))
    tried[:, first.column] = candidates[0, first.column]  # So that the region may hold them.

    def cost(X: Tensor) -> Tensor:
        return X.new_tensor(costs)[first.levels_of(X)].unsqueeze(-1)

    return {
        "model": _WeightedSum(metrics, posterior_transform.weights),
        "candidate_set": torch.cat([candidates, tried[region.contains(tried)]]),
        "cost_aware_utility": InverseCostWeightedUtility(GenericDeterministicModel(cost)),
        "project": lambda X: project_to_target_fidelity(X, fixed, d=len(bounds)),
        "X_pending": X_pending,
    }


def _require_costed_levels(metrics: Sequence[Any], costs: Sequence[float]) -> None:
    fidelities = metrics[0].fidelities
    for level, fidelity in enumerate(fidelities):
        if not any(fidelity in metric.model.fidelities for metric in metrics):
            raise ValueError(
                f"Level {level} has too few runs of the objective to tell what another is worth. "
                f"Attach at least {MIN_RUNS} trials there, or leave out costs."
            )
    if len(costs) != len(fidelities):
        raise ValueError(
            f"costs has {len(costs)} entries, but the fidelity has {len(fidelities)} values. "
            "Give one cost a level, cheapest first."
        )


# So that Ax can save and load a client.
register_acquisition(UnitFreeAcquisition)
register_acquisition_function(CostAwareEntropy)
