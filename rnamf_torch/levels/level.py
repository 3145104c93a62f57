"""One level as a GPyTorch `ExactGP`, the owner of its runs and hyperparameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from botorch.exceptions.warnings import OptimizationWarning
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.module import Module
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Parameter

from rnamf_torch.data import Runs, Scaling
from rnamf_torch.kernels import INITIAL_LOG_LENGTHSCALE, Family, InputAugmentedKernel, families_of

NUGGET = 1e-10
LOG_LENGTHSCALE_BOUNDS = (-5.0, 8.0)
WARP_BOUNDS = (-6.0, 6.0)
LOG_VARIANCE_BOUNDS = (-40.0, 25.0)
_TREND_TERMS = {"zero": 0, "constant": 1, "linear": 2}


def require_options(kernel: Any, trend: Any) -> None:
    """Refuse an unknown kernel or trend."""
    families_of(kernel)
    if trend not in _TREND_TERMS:
        raise ValueError(f"trend must be one of {list(_TREND_TERMS)}, not {trend!r}.")


def trend_terms(trend: str, level: int) -> int:
    """How many coefficients a trend has. Level 0 has no lower output to be linear in."""
    return min(_TREND_TERMS[trend], 2 if level else 1)


class Trend(Mean):
    """A level's prior mean: zero, a constant, or a line in the lower output."""

    center: Tensor
    unit: Tensor
    origin: Tensor
    width: Tensor
    coefficients: Tensor

    def __init__(self, terms: int, scaling: Scaling) -> None:
        super().__init__()
        self.register_buffer("center", scaling.output_center.clone())
        self.register_buffer("unit", scaling.output_unit.clone())
        self.register_buffer("origin", scaling.center[-1].clone())
        self.register_buffer("width", scaling.width[-1].clone())
        if terms:
            self.coefficients = Parameter(self.unit.new_zeros(terms))
        else:
            self.register_buffer("coefficients", self.unit.new_zeros(0))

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


class RunNoise(Module):
    """The nugget, a fraction of the outputscale, plus any noise. It has no floor."""

    nugget: Tensor
    known: Tensor
    log_noise: Parameter | None

    def __init__(self, kernel: InputAugmentedKernel, known: Tensor, infer: bool) -> None:
        super().__init__()
        # In a tuple, so that the kernel's parameters are not registered twice.
        self._kernel = (kernel,)
        self.register_buffer("nugget", known.new_tensor(NUGGET))
        self.register_buffer("known", known, persistent=False)
        self.log_noise = Parameter(known.new_tensor(math.log(0.01))) if infer else None

    @property
    def inferred(self) -> Tensor:
        """The noise variance that all runs share, in squared units of the output."""
        if self.log_noise is None:
            return torch.zeros_like(self.nugget)
        return self._kernel[0].output_unit ** 2 * self.log_noise.exp()

    def known_for(self, count: int) -> Tensor:
        """The given noise variances for the `count` runs, or their mean for other points."""
        if self.known.shape[-1] == count:
            return self.known
        return self.known.mean(-1, keepdim=True).expand(*self.known.shape[:-1], count)

    def forward(self, *params: Any, shape: torch.Size, **kwargs: Any) -> DiagLinearOperator:
        shared = self.inferred + self.nugget * self._kernel[0].outputscale
        return DiagLinearOperator(shared + self.known_for(shape[-1]))


class LevelGP(ExactGP, GPyTorchModel):
    """A Gaussian process on `x` at level 0, and on `(x, lower output)` above, in the user's units.

    Attributes:
        weight: Its share of the level, where a level averages several kernels.
        uncertain_terms: How many of the trend's coefficients the emulator integrates out.
            Called on its own, as GPyTorch does, this model plugs them in.
    """

    weight: Tensor
    uncertain_terms: Tensor
    has_values: Tensor
    train_targets: Tensor
    set_train_data: Callable[..., None]
    _clear_cache: Callable[[], None]
    _num_outputs = 1

    def __init__(
        self, runs: Runs, scaling: Scaling, family: Family, trend_terms: int, infer_noise: bool
    ) -> None:
        dim = runs.X.shape[-1]
        kernel = InputAugmentedKernel(
            family, dim, scaling.center, scaling.width, scaling.output_unit
        )
        inputs = runs.X
        if kernel.is_augmented:
            inputs = torch.cat([inputs, scaling.center[-1].expand(len(inputs), 1)], dim=-1)
        noise = RunNoise(kernel, runs.noise, infer_noise)
        super().__init__(inputs, runs.y, _GaussianLikelihoodBase(noise))
        self.mean_module = Trend(trend_terms, scaling)
        self.covar_module = kernel
        self.register_buffer("weight", inputs.new_ones(()))
        self.register_buffer("uncertain_terms", inputs.new_zeros(()))
        self.register_buffer("has_values", inputs.new_zeros(()))

    @property
    def noise(self) -> RunNoise:
        """The nugget and the noise."""
        return self.likelihood.noise_covar

    @property
    def inputs(self) -> Tensor:
        """The training inputs, with the lower output last above level 0."""
        return cast(Sequence[Tensor], self.train_inputs)[0]

    @property
    def runs(self) -> Runs:
        """The runs, without the lower output."""
        y = self.train_targets
        X = self.inputs[..., : self.covar_module.dim]
        return Runs(X, y, self.noise.known_for(y.shape[-1]))

    @property
    def is_ready(self) -> bool:
        """Whether its hyperparameters were fitted, given, or trained by other means."""
        kernel = self.covar_module
        moved = (kernel.log_lengthscale != INITIAL_LOG_LENGTHSCALE).any()
        return bool(self.has_values or moved or kernel.log_outputscale != 0)

    def set_runs(self, runs: Runs, lower_output: Tensor | None) -> None:
        """Replace the runs. `lower_output` is `... x n`, or None at level 0."""
        X = runs.X if lower_output is None else torch.cat([runs.X, lower_output[..., None]], -1)
        self.set_train_data(X, runs.y, strict=False)
        self.noise.known = runs.noise

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        try:
            return super().__call__(*args, **kwargs)
        finally:
            # GPyTorch would keep this cache through a change of parameters.
            self._clear_cache()

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer: Callable[..., Any] = fit_gpytorch_mll_scipy,
        optimizer_kwargs: dict[str, Any] | None = None,
        closure: Any = None,
        closure_kwargs: dict[str, Any] | None = None,
        **retry_options: Any,
    ) -> MarginalLogLikelihood:
        """What BoTorch's `fit_gpytorch_mll` calls: its optimiser, once, within our bounds."""
        limits = {
            "log_lengthscale": LOG_LENGTHSCALE_BOUNDS,
            "warp_rate": WARP_BOUNDS,
            "log_outputscale": LOG_VARIANCE_BOUNDS,
            "log_noise": LOG_VARIANCE_BOUNDS,
        }
        names = {name: name.rpartition(".")[2] for name, _ in mll.named_parameters()}
        bounds = {name: limits[last] for name, last in names.items() if last in limits}
        options = {"bounds": bounds, "closure_kwargs": closure_kwargs, **(optimizer_kwargs or {})}
        with warnings.catch_warnings():
            # An interpolator's line search ends in rounding error, which BoTorch calls a failure.
            warnings.filterwarnings("ignore", ".*ABNORMAL", OptimizationWarning)
            optimizer(mll.train(), closure=closure, **options)
        self.has_values.fill_(1)
        return mll.eval()
