"""A scale is an increasing map `z = g(y)` from the user's units to a normal, *latent* variable.

Each kind of scale is a subclass with a `code` and up to four parameters. It gives `g`, its inverse
and its derivative. Moments then come by Gauss-Hermite quadrature, unless it has closed forms. The
parameters are tensors, so each column or point may have its own, and every method broadcasts.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from rnamf_torch.quadrature import hermite_rule

# A map keeps its form for this many ranges beyond the runs. Were it to turn straight at the last
# run, the mean's curvature would jump where the model is surest.
MARGIN = 0.5
_NODES, _MATCHING_STEPS = 40, 30
STORED_SIZE = 5  # A code and four parameters.
_KINDS: dict[int, type[Scale]] = {}


def _padded(stored: Tensor) -> Tensor:
    """Add zeros for the parameters that a kind does not have."""
    missing = STORED_SIZE - stored.shape[-1]
    return torch.nn.functional.pad(stored, (0, missing)) if missing else stored


class Scale(ABC):
    """The base class of all kinds. A subclass is registered as soon as its file is imported.

    Attributes:
        stored: The kind's code and its parameters, `... x 5`. `scale_from` reads it back.
        code: The kind's number in stored models. It never changes.
        neutral: Parameters under which 1 is an ordinary value of both `y` and `z`.
        description: What `summary()` says of outputs on this scale.
        is_normal: Whether `y` is itself normal, as BoTorch's analytic criteria assume.
        is_bounded: Whether `y` may sit on an end of its support, for any `z` past that end.
    """

    code: ClassVar[int]
    neutral: ClassVar[tuple[float, ...]] = ()
    description = ""
    is_normal = False
    is_bounded = False

    def __init__(self, stored: Tensor) -> None:
        self.stored = _padded(stored)

    def __init_subclass__(cls) -> None:
        if "code" in vars(cls):
            _KINDS[cls.code] = cls

    @abstractmethod
    def __call__(self, values: Tensor) -> Tensor:
        """Return `g(y)`."""

    @abstractmethod
    def inverse(self, latent: Tensor) -> Tensor:
        """Return `g⁻¹(z)`."""

    @abstractmethod
    def log_jacobian(self, values: Tensor) -> Tensor:
        """Return `log g′(y)`, which turns a log density of `z` into one of `y`."""

    def support(self) -> tuple[Tensor, Tensor]:
        """Return the ends of the open interval in which `y` lies. They may be infinite."""
        infinity = self.stored.new_tensor(math.inf)
        return -infinity, infinity

    def contains(self, values: Tensor) -> Tensor:
        """Return which values lie in the support."""
        lower, upper = self.support()
        return (lower < values) & (values < upper)

    def clamp(self, values: Tensor) -> Tensor:
        """Return the nearest values that the mean of `y` may take."""
        return values.clamp(*self.support())

    def censored_side(self, latent: Tensor) -> Tensor:
        """Return -1 where `z` puts `y` on its lower bound, 1 on its upper, and otherwise 0."""
        return torch.zeros_like(latent)

    def moments(self, latent_mean: Tensor, latent_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of `y`, given those of `z`."""
        coefficients = self._hermite_coefficients(latent_mean, latent_variance)
        return coefficients[0], coefficients[1:].square().sum(0)

    def latent_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Invert `moments`, by fixed-point steps that start from the delta method."""
        latent_mean, latent_variance = self(mean), variance * (2 * self.log_jacobian(mean)).exp()
        for _ in range(_MATCHING_STEPS):
            found_mean, found_variance = self.moments(latent_mean, latent_variance)
            slope = self.mean_slope(latent_mean, latent_variance)
            latent_mean = latent_mean + (mean - found_mean) / slope
            latent_variance = latent_variance * variance / found_variance.clamp_min(1e-300)
        return latent_mean, latent_variance

    def mean_slope(self, latent_mean: Tensor, latent_variance: Tensor) -> Tensor:
        """Return the mean of `dy/dz`. By Stein's lemma, `Cov(y, v)` is this times `Cov(z, v)`."""
        latent_variance = latent_variance.clamp_min(1e-12)
        return self._hermite_coefficients(latent_mean, latent_variance)[1] / latent_variance.sqrt()

    def covariance(self, latent_mean: Tensor, latent_covariance: Tensor) -> Tensor:
        """Return the `... x q x q` covariance of `y` at `q` points, by Mehler's formula."""
        variance = latent_covariance.diagonal(dim1=-2, dim2=-1)
        correlation = latent_covariance * _outer(variance.rsqrt())
        terms = _outer(self._hermite_coefficients(latent_mean, variance))
        return torch.stack([terms[j] * correlation**j for j in range(1, _NODES)]).sum(0)

    def latent_noise(self, values: Tensor, noise: Tensor) -> Tensor:
        """Return the noise variance in `z` of runs whose noise in `y` has this variance."""
        return self.latent_moments(values, noise)[1]

    def noise_in_units(self, mean: Tensor, variance: Tensor, latent_noise: Tensor) -> Tensor:
        """Return what noise in `z` adds to the variance of a `y` that has these moments."""
        return self.mean_slope(*self.latent_moments(mean, variance)) ** 2 * latent_noise

    def add_noise(
        self, latent_mean: Tensor, latent_variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add a noise variance to `y`. Return the new mean of `z`, and its added variance."""
        mean, variance = self.moments(latent_mean, latent_variance)
        noisy_mean, noisy_variance = self.latent_moments(mean, variance + noise)
        return noisy_mean, (noisy_variance - latent_variance).clamp_min(0)

    def for_outputs(self, values: Tensor) -> Scale:
        """Return the scale of this kind that suits `n` other outputs."""
        return self

    def for_inputs(self, values: Tensor) -> Scale:
        """Return the scale of this kind for `n` lower outputs, as inputs of the next level."""
        return self

    def describe_sd(self, latent_sd: float) -> str:
        """Put a standard deviation of `z` into words."""
        return f"{latent_sd:.3g}"

    def is_like(self, other: Scale) -> bool:
        """Return whether both have the same kind throughout, whatever their parameters."""
        return type(self) is type(other)

    @property
    def is_log(self) -> Tensor:
        """Which elements are logarithms, as `log_inputs` and `log_outputs` ask for."""
        return self.stored.new_zeros((), dtype=torch.bool)

    @property
    def sign(self) -> Tensor:
        """The sign that `y` always has, or 0 if it may have either."""
        lower, upper = self.support()
        return (lower >= 0).to(lower) - (upper <= 0).to(lower)

    def stored_like(self, values: Tensor) -> Tensor:
        """Return the stored form for each of these values, on their device."""
        return self.stored.to(values.device).expand(*values.shape, STORED_SIZE)

    def column(self, index: int) -> Scale:
        """Return the scale of one column of the last dimension."""
        return scale_from(self.stored[..., index, :]) if self.stored.ndim > 1 else self

    def _hermite_coefficients(self, latent_mean: Tensor, latent_variance: Tensor) -> Tensor:
        """Expand `y` in orthonormal polynomials of `z`. The degree is the first dimension."""
        rule = hermite_rule(_NODES, latent_mean)
        rank = max(latent_mean.ndim, latent_variance.ndim, self.stored.ndim - 1)
        steps = rule.nodes.view(-1, *[1] * rank) * latent_variance.clamp_min(1e-300).sqrt()
        return torch.tensordot(rule.transform, self.inverse(latent_mean + steps), dims=1)


class Linear(Scale):
    """The identity, `z = y`."""

    code, is_normal = 0, True

    def __call__(self, values: Tensor) -> Tensor:
        return values

    def inverse(self, latent: Tensor) -> Tensor:
        return latent

    def log_jacobian(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    def contains(self, values: Tensor) -> Tensor:
        return torch.ones_like(values, dtype=torch.bool)

    def moments(self, latent_mean: Tensor, latent_variance: Tensor) -> tuple[Tensor, Tensor]:
        return latent_mean, latent_variance

    def latent_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return mean, variance

    def mean_slope(self, latent_mean: Tensor, latent_variance: Tensor) -> Tensor:
        return latent_mean.new_ones(())

    def covariance(self, latent_mean: Tensor, latent_covariance: Tensor) -> Tensor:
        return latent_covariance

    def add_noise(
        self, latent_mean: Tensor, latent_variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        return latent_mean, noise


LINEAR = Linear(torch.zeros(1, dtype=torch.float64))


def _by_kind(name: str) -> Any:
    """Make a method of `Mixed` that takes each element's result from that element's kind."""

    def method(self: Mixed, *arguments: Tensor) -> Any:
        total: Any = None
        for scale, mask in self.parts:
            # Another kind's values could overflow here, and would then spoil the gradient.
            result = getattr(scale, name)(*(value.where(mask, 1.0) for value in arguments))
            if isinstance(result, tuple):
                total = tuple(new.where(mask, old) for new, old in zip(result, total or result))
            else:
                total = result if total is None else result.where(mask, total)
        return total

    return method


class Mixed(Scale):
    """Columns or points of different kinds. `parts` has a scale and a mask for each kind."""

    def __init__(self, stored: Tensor, kinds: list[type[Scale]]) -> None:
        super().__init__(stored)
        self.parts = []
        for kind in kinds:
            mask = stored[..., 0] == kind.code
            neutral = stored.new_tensor([kind.code, *kind.neutral])
            self.parts.append((kind(self.stored.where(mask[..., None], _padded(neutral))), mask))
        self.is_bounded = any(kind.is_bounded for kind in kinds)
        self.description = self.parts[-1][0].description

    __call__, inverse = _by_kind("__call__"), _by_kind("inverse")
    log_jacobian, mean_slope = _by_kind("log_jacobian"), _by_kind("mean_slope")
    support, contains, clamp = _by_kind("support"), _by_kind("contains"), _by_kind("clamp")
    moments, latent_moments = _by_kind("moments"), _by_kind("latent_moments")
    noise_in_units, add_noise = _by_kind("noise_in_units"), _by_kind("add_noise")
    censored_side = _by_kind("censored_side")

    def covariance(self, latent_mean: Tensor, latent_covariance: Tensor) -> Tensor:
        """Between two kinds it is of first order, which is exact if one of them is linear."""
        variance = latent_covariance.diagonal(dim1=-2, dim2=-1)
        total = _outer(self.mean_slope(latent_mean, variance)) * latent_covariance
        for scale, mask in self.parts:
            within = scale.covariance(latent_mean.where(mask, 1.0), latent_covariance)
            total = within.where(_outer(mask), total)
        return total

    def is_like(self, other: Scale) -> bool:
        return isinstance(other, Mixed) and self.stored[..., 0].equal(other.stored[..., 0])

    @property
    def is_log(self) -> Tensor:
        return torch.stack([scale.is_log & mask for scale, mask in self.parts]).any(0)


def scale_from(stored: Tensor) -> Scale:
    """Build a scale from its stored form, `... x 5`."""
    if not stored.any():
        return LINEAR
    codes = stored[..., 0].unique().tolist()
    if unknown := [code for code in codes if code not in _KINDS]:
        raise ValueError(f"This release has no scale of kind {unknown[0]:g}. Upgrade rnamf_torch.")
    kinds = [_KINDS[code] for code in codes]
    return kinds[0](stored) if len(kinds) == 1 else Mixed(stored, kinds)


def rearranged(function: Callable[..., Tensor], *scales: Scale) -> Scale:
    """Select, repeat or join the elements of scales, as `function` does those of tensors."""
    if all(scale is LINEAR for scale in scales):
        return LINEAR
    parts = zip(*(scale.stored.unbind(-1) for scale in scales))
    return scale_from(torch.stack([function(*tensors) for tensors in parts], dim=-1))


def _outer(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) * values.unsqueeze(-2)
