"""One Gaussian process as a GPyTorch `ExactGP`, which owns its runs and its parameters."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.warnings import OptimizationWarning
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import prediction_strategy
from torch import Tensor
from torch.nn import Parameter

from rnamf_torch.data import Runs, Scaling, read_more_runs, unwrapped
from rnamf_torch.formats import upgrade_component
from rnamf_torch.kernels import INITIAL_LOG_LENGTHSCALE, Family, InputAugmentedKernel, families_of
from rnamf_torch.levels.hyperparameters import Hyperparameters
from rnamf_torch.levels.noise import RunLikelihood, RunNoise
from rnamf_torch.posteriors import RecursivePosterior, transformed
from rnamf_torch.scales import Scale, TransformedNormal

BOUNDS = {
    "log_lengthscale": (-5.0, 8.0),
    "warp_rate": (-6.0, 6.0),
    "log_outputscale": (-40.0, 25.0),
    "log_noise": (-40.0, 25.0),
}
_TREND_TERMS = {"zero": 0, "constant": 1, "linear": 2}
_LOG_NO_NOISE = -100.0


def require_options(kernel: Any, trend: Any) -> None:
    """Refuse an unknown kernel or trend."""
    families_of(kernel)
    if trend not in _TREND_TERMS:
        raise ValueError(f"trend must be one of {list(_TREND_TERMS)}, not {trend!r}.")


def trend_terms(trend: str, level: int) -> int:
    """Return how many coefficients a trend has. Level 0 has no lower output to be linear in."""
    return min(_TREND_TERMS[trend], 2 if level else 1)


def on_scale(runs: Runs, scale: Scale) -> Runs:
    """Return the runs with their outputs and their known noise on this scale."""
    if not (is_inside := scale.contains(runs.y)).all():
        index = tuple((~is_inside).nonzero()[0].tolist())
        cause = "has the wrong sign for a level on the log scale"
        raise ValueError(
            f"The output {float(runs.y.detach()[index]):g} in row {index[-1]} "
            f"{'is outside the range that was fitted' if scale.is_bounded else cause}. Fit the "
            f"model again{', or with log_outputs=False' * (not scale.is_bounded)}."
        )
    # Zeros keep their shape, so that fantasies of exact runs share one factorisation.
    is_exact = not (runs.noise.requires_grad or unwrapped(runs.noise).any())
    noise = runs.noise if is_exact else scale.latent_noise(runs.y, runs.noise)
    return Runs(runs.X, scale(runs.y), noise)


class Trend(Mean):
    """The prior mean: zero, a constant, or a line in the lower output.

    The coefficients are relative to the `center` and `unit` of the outputs, and to the `origin` and
    `width` of the lower output. All four are on their scales.
    """

    center: Tensor
    unit: Tensor
    origin: Tensor
    width: Tensor
    coefficients: Tensor

    def __init__(self, terms: int, scaling: Scaling) -> None:
        super().__init__()
        for name in ("center", "unit", "origin", "width"):
            self.register_buffer(name, scaling.width.new_zeros(()))
        self.rescale(scaling)
        if terms:
            self.coefficients = Parameter(self.unit.new_zeros(terms))
        else:
            self.register_buffer("coefficients", self.unit.new_zeros(0))

    def rescale(self, scaling: Scaling) -> None:
        """Change the units that the coefficients are relative to."""
        self.center.copy_(scaling.output_center)
        self.unit.copy_(scaling.output_unit)
        self.origin.copy_(scaling.center[-1])
        self.width.copy_(scaling.width[-1])

    @property
    def slope(self) -> Tensor:
        """The rise for a unit of the lower output."""
        return self.coefficients[1:].sum() * self.unit / self.width

    @property
    def height(self) -> Tensor:
        """The value in the middle of the lower output's range."""
        return self.center + self.unit * self.coefficients[:1].sum()

    @property
    def constant(self) -> Tensor:
        """The value where the lower output is zero."""
        return self.height - self.slope * self.origin

    def forward(self, x: Tensor) -> Tensor:
        return self.height + self.slope * (x[..., -1] - self.origin)


class LevelGP(ExactGP, GPyTorchModel):
    """A Gaussian process on `x` at level 0, and on `(x, lower output)` above, in the user's units.

    Where the outputs are on the log scale, its distributions are log-normal.

    Attributes:
        weight, calibration: See `Hyperparameters`.
        uncertain_terms: How many of the trend's coefficients the emulator integrates out.
            Called by itself, as GPyTorch does, this model plugs them in.
    """

    weight: Tensor
    calibration: Tensor
    uncertain_terms: Tensor
    has_values: Tensor
    train_targets: Tensor
    set_train_data: Callable[..., None]
    _clear_cache: Callable[[], None]
    _num_outputs = 1

    def __init__(
        self, runs: Runs, scaling: Scaling, family: Family, trend_terms: int, infer_noise: bool
    ) -> None:
        kernel, inputs = InputAugmentedKernel(family, runs.X.shape[-1], scaling), runs.X
        if kernel.is_augmented:
            middle = scaling.transforms.lower.inverse(scaling.center[-1])
            inputs = torch.cat([inputs, middle.expand(*inputs.shape[:-1], 1)], dim=-1)
        super().__init__(inputs, runs.y, RunLikelihood(RunNoise(kernel, runs.noise, infer_noise)))
        self.mean_module = Trend(trend_terms, scaling)
        self.covar_module = kernel
        self.register_buffer("weight", inputs.new_ones(()))
        self.register_buffer("calibration", inputs.new_ones(()))
        self.register_buffer("uncertain_terms", inputs.new_zeros(()))
        self.register_buffer("has_values", inputs.new_zeros(()))

    def read_hyperparameters(self, differentiable: bool = False) -> Hyperparameters:
        """Return a copy of its values. If `differentiable`, gradients reach its parameters."""
        kernel, trend = self.covar_module, self.mean_module
        input_kernel = kernel.input_kernel
        if input_kernel is not None and not differentiable:
            input_kernel = copy.deepcopy(input_kernel).requires_grad_(False)
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            outputscale = kernel.outputscale
            return Hyperparameters(
                kernel.family,
                kernel.transforms,
                kernel.coordinates(),
                outputscale,
                trend.height,
                trend.slope,
                nugget=self.noise.nugget.clone(),
                solver_noise_variance=kernel.solver_noise_ratio * outputscale,
                noise_variance=self.noise.inferred,
                uncertain_terms=outputscale.new_ones(int(self.uncertain_terms)),
                weight=float(self.weight),
                calibration=float(self.calibration),
                input_kernel=input_kernel,
            )

    @torch.no_grad()
    def write_hyperparameters(self, values: Hyperparameters) -> None:
        """Take the values of a component that has the same family and scales."""
        kernel, trend, coordinates = self.covar_module, self.mean_module, values.coordinates
        kernel.center.copy_(coordinates.center)
        kernel.width.copy_(coordinates.width)
        kernel.log_lengthscale.copy_(coordinates.lengthscale.log())
        for name in ("warp_rate", "ridge"):
            if (parameter := getattr(kernel, name)) is not None:
                parameter.copy_(getattr(coordinates, name))
        if kernel.input_kernel is not None and values.input_kernel is not None:
            kernel.input_kernel.load_state_dict(values.input_kernel.state_dict())
        kernel.outputscale = values.outputscale
        kernel.solver_noise_ratio.copy_(values.solver_noise_variance / values.outputscale)
        self.noise.nugget.copy_(values.nugget)
        if self.noise.log_noise is not None:
            log_noise = (values.noise_variance / trend.unit**2).log()
            self.noise.log_noise.copy_(log_noise.clamp_min(_LOG_NO_NOISE))
        coefficients = [values.trend_height - trend.center, values.trend_slope * trend.width]
        trend.coefficients.copy_(torch.stack(coefficients)[: len(trend.coefficients)] / trend.unit)
        self.uncertain_terms.fill_(len(values.uncertain_terms))
        self.weight.fill_(values.weight)
        self.calibration.fill_(values.calibration)
        self.has_values.fill_(1)

    @property
    def noise(self) -> RunNoise:
        """The nugget and the noise."""
        return self.likelihood.noise_covar

    @property
    def inputs(self) -> Tensor:
        """The training inputs, with the lower output last above level 0."""
        return cast(Sequence[Tensor], self.train_inputs)[0]

    @property
    @torch.enable_grad()
    def runs(self) -> Runs:
        """The runs, without the lower output."""
        X, y = self.inputs[..., : self.covar_module.dim], self.train_targets
        return Runs(X, y, self.noise.known_for(y.shape[-1]))

    @property
    def is_ready(self) -> bool:
        """Whether its hyperparameters were fitted, given, or trained by other means."""
        kernel = self.covar_module
        has_moved = (kernel.log_lengthscale != INITIAL_LOG_LENGTHSCALE).any()
        return bool(self.has_values or has_moved or kernel.log_outputscale != 0)

    @torch.enable_grad()
    def set_runs(self, runs: Runs, lower_output: Tensor | None) -> None:
        """Replace the runs. `lower_output` is `... x n`, or None at level 0."""
        X = runs.X if lower_output is None else torch.cat([runs.X, lower_output[..., None]], -1)
        self.set_train_data(X, runs.y, strict=False)
        self.noise.known = runs.noise

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Any:
        """Return BoTorch's posterior at `... x q x D` inputs of any precision."""
        if list(kwargs.get("output_indices") or [0]) != [0]:
            raise ValueError("A level has one output, so output_indices must be [0].")
        result: Any = super().posterior(X.to(self.inputs), observation_noise, **kwargs)
        if not isinstance(joint := result.distribution, TransformedNormal) or joint.latent is None:
            return result if posterior_transform is None else posterior_transform(result, X=X)
        matrix = joint.latent.covariance_matrix
        mean, variance = joint.latent.mean[..., None], matrix.diagonal(dim1=-2, dim2=-1)[..., None]
        result = RecursivePosterior(mean, variance, matrix.clone, joint.scale)
        return transformed(result, posterior_transform, X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Return a copy with `... x q x D` more inputs, and `... x q x 1` outputs and variances."""
        old = self.runs._replace(X=self.inputs)
        runs = old.extended(read_more_runs(X, Y, noise, old.as_outputs()).output(0))
        batch = torch.broadcast_shapes(*runs.batch_shapes)
        with_graph = {id(t): t for t in (*old, self.noise.scaled) if t.requires_grad}
        model = copy.deepcopy(self, with_graph)
        model.set_train_data(runs.X.expand(*batch, -1, -1), runs.y.expand(*batch, -1), strict=False)
        model.noise.known = runs.noise
        return model

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """Do `condition_on_observations` under GPyTorch's name, without the output dimension."""
        X = inputs[0] if isinstance(inputs, (list, tuple)) else inputs
        noise = kwargs.get("noise")
        variances = None if noise is None else noise.unsqueeze(-1)
        return self.condition_on_observations(X, targets.unsqueeze(-1), variances)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior, on the scale of the outputs."""
        mean = self.mean_module(self.covar_module.transforms.lower(x[..., -1:]))
        return MultivariateNormal(mean, self.covar_module(x))

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        scale = self.covar_module.transforms.outputs
        runs = on_scale(self.runs, scale)
        self.noise.scaled = runs.noise
        try:
            if not self.training:
                self.prediction_strategy = prediction_strategy(
                    [self.inputs], self.forward(self.inputs), runs.y, self.likelihood
                )
            return TransformedNormal.of(super().__call__(*args, **kwargs), scale)
        finally:
            # GPyTorch would keep this cache through a change of parameters.
            self._clear_cache()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        upgrade_component(state, prefix, self.covar_module.dim)
        super()._load_from_state_dict(state, prefix, *args)

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer: Callable[..., Any] = fit_gpytorch_mll_scipy,
        optimizer_kwargs: dict[str, Any] | None = None,
        closure: Any = None,
        closure_kwargs: dict[str, Any] | None = None,
        **retry_options: Any,
    ) -> MarginalLogLikelihood:
        """Run BoTorch's optimiser once, within our bounds. `fit_gpytorch_mll` calls this."""
        names = {name: name.rpartition(".")[2] for name, _ in mll.named_parameters()}
        bounds = {name: BOUNDS[last] for name, last in names.items() if last in BOUNDS}
        options = {"bounds": bounds, "closure_kwargs": closure_kwargs, **(optimizer_kwargs or {})}
        with warnings.catch_warnings():
            # An interpolator's line search ends in rounding error, which BoTorch calls a failure.
            warnings.filterwarnings("ignore", ".*ABNORMAL", OptimizationWarning)
            optimizer(mll.train(), closure=closure, **options)
        self.has_values.fill_(1)
        self.calibration.fill_(1)
        return mll.eval()
