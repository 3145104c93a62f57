"""The log scale, for a quantity of one sign that spans decades."""

from __future__ import annotations

import torch
from torch import Tensor

from rnamf_torch.scales.base import MARGIN, STORED_SIZE, Scale, scale_from

NO_FLOOR = 1e-200  # Below any output that is accepted, so that the logarithm is exact.
_LEAST_RATIO = 1.2  # Over less, a logarithm is nearly a straight line.
# Together they keep a variance within float64, however far from the runs.
_LARGEST_LOG, _LARGEST_VARIANCE = 300.0, 80.0


class Log(Scale):
    """`z = s log(s y)` for values of the sign `s`. The moments are those of the log-normal.

    Its one parameter is a *floor* of that sign. Between the floor and zero the logarithm goes on as
    a straight line, so that a kernel can take any input.
    """

    code, neutral = 1, (NO_FLOOR,)
    description = (
        "modelled on the log scale, so predictions keep their sign (log_outputs=). They are "
        "skewed:\ngive BoTorch's analytic criteria normal_view(), or use its Monte Carlo ones"
    )

    def __init__(self, stored: Tensor) -> None:
        super().__init__(stored)
        self._floor = stored[..., 1]
        self._sign, self._least = self._floor.sign(), self._floor.abs()
        self._least_log = self._least.log()

    def __call__(self, values: Tensor) -> Tensor:
        size, least = self._sign * values, self._least
        straight = self._least_log + size / least - 1
        return self._sign * size.maximum(least).log().where(size > least, straight)

    def inverse(self, latent: Tensor) -> Tensor:
        logs, least = self._sign * latent, self._least
        size = _exp(logs)
        return self._sign * size.where(size > least, least * (1 + logs - self._least_log))

    def log_jacobian(self, values: Tensor) -> Tensor:
        return -_size(values).log()

    def support(self) -> tuple[Tensor, Tensor]:
        far = self._sign * torch.inf
        return far.clamp_max(0), far.clamp_min(0)

    def clamp(self, values: Tensor) -> Tensor:
        return values.where(values / self._floor > 1, self._floor)

    def moments(self, latent_mean: Tensor, latent_variance: Tensor) -> tuple[Tensor, Tensor]:
        # E y = exp(m + v/2), and Var y = (E y)² (exp v - 1).
        size = self.mean_slope(latent_mean, latent_variance)
        return self._sign * size, size**2 * latent_variance.clamp_max(_LARGEST_VARIANCE).expm1()

    def latent_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        size = _size(mean)
        latent_variance = (variance / size**2).log1p()
        return self._sign * (size.log() - latent_variance / 2), latent_variance

    def mean_slope(self, latent_mean: Tensor, latent_variance: Tensor) -> Tensor:
        return _exp(self._sign * latent_mean + latent_variance.clamp_max(_LARGEST_VARIANCE) / 2)

    def covariance(self, latent_mean: Tensor, latent_covariance: Tensor) -> Tensor:
        # Cov(y, y′) = E y E y′ (exp c - 1), where c is the covariance of the logarithms.
        mean = self.moments(latent_mean, latent_covariance.diagonal(dim1=-2, dim2=-1))[0]
        products = mean.unsqueeze(-1) * mean.unsqueeze(-2)
        return products * (products.sign() * latent_covariance).clamp_max(_LARGEST_VARIANCE).expm1()

    def noise_in_units(self, mean: Tensor, variance: Tensor, latent_noise: Tensor) -> Tensor:
        return (mean**2 + variance) * latent_noise.expm1()

    def for_outputs(self, values: Tensor) -> Scale:
        return log_scale(common_sign(values))

    def for_inputs(self, values: Tensor) -> Scale:
        return log_input_scale(values)

    def describe_sd(self, latent_sd: float) -> str:
        return f"{100 * latent_sd:.2g}% of the output"

    @property
    def is_log(self) -> Tensor:
        return self._floor != 0


def stored_from_floors(floors: Tensor) -> Tensor:
    """Return the stored form of log scales with these floors, where 0 stands for linear."""
    unused = [torch.zeros_like(floors)] * (STORED_SIZE - 2)
    return torch.stack([Log.code * (floors != 0).to(floors), floors, *unused], dim=-1)


def log_scale(sign: Tensor) -> Scale:
    """Return the log scale for outputs of these signs. It is linear where the sign is 0."""
    return scale_from(stored_from_floors(NO_FLOOR * sign))


def log_input_scale(values: Tensor, columns: Tensor | bool = True) -> Scale:
    """Return the log scale for those `columns` of `n` or `n x d` inputs that have one sign."""
    low, high = values.abs().aminmax(dim=0)
    floors = (low * (low / high) ** MARGIN).minimum(low / 2).nan_to_num(0)
    return scale_from(stored_from_floors(common_sign(values) * floors * columns))


def spans_a_ratio(values: Tensor, ratio: float = _LEAST_RATIO) -> bool:
    """Return whether the sizes of `n` values, or of a typical column of `n x k`, differ by more."""
    low, high = values.detach().abs().aminmax(dim=0)
    return bool((high / low).median() > ratio)


def common_sign(values: Tensor) -> Tensor:
    """Return 1 or -1 for each column of `n` or `n x k` values that has one sign, and else 0."""
    low, high = values.detach().sign().aminmax(dim=0)
    return torch.where(low == high, low, 0.0)


def _size(values: Tensor) -> Tensor:
    return values.abs().where(values != 0, 1.0)


def _exp(logs: Tensor) -> Tensor:
    return logs.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()
