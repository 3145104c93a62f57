"""Outputs whose logarithms are normal.

`sign` is that of each output, and 0 for one that is normal itself. A negative output `y` has the
logarithm `-log(-y)`, as on a `Scale`.
"""

from __future__ import annotations

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

# Together they keep a variance within float64, however far from the runs.
_LARGEST_LOG, _LARGEST_VARIANCE = 300.0, 80.0


def from_logs(mean: Tensor, variance: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of outputs, from those of their logarithms."""
    spread = variance.clamp_max(_LARGEST_VARIANCE)
    size = (sign * mean + spread / 2).clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()
    is_log = sign != 0
    return (sign * size).where(is_log, mean), (size**2 * spread.expm1()).where(is_log, variance)


def to_logs(mean: Tensor, variance: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `from_logs`."""
    size, is_log = _size(mean, sign), sign != 0
    spread = (variance / size**2).log1p()
    return (sign * (size.log() - spread / 2)).where(is_log, mean), spread.where(is_log, variance)


def covariance_from_logs(covariance: Tensor, mean: Tensor, sign: Tensor) -> Tensor:
    """That of `... x q` outputs with this `mean`, from that of their logarithms."""
    sizes, turn = _pairs(mean, sign)
    grown = turn * (turn * covariance).clamp_max(_LARGEST_VARIANCE).expm1()
    return sizes * grown.where(turn != 0, covariance)


def covariance_to_logs(covariance: Tensor, mean: Tensor, sign: Tensor) -> Tensor:
    """The inverse of `covariance_from_logs`."""
    sizes, turn = _pairs(mean, sign)
    relative = covariance / sizes
    return (turn * (turn * relative).clamp_min(1e-16 - 1).log1p()).where(turn != 0, relative)


class LogNormal(MultivariateNormal):
    """Its mean, covariance, draws and density are exact.

    It is a `MultivariateNormal`, so that code which needs one gets the normal with the same
    moments. So do GPyTorch's slices and sums of it.
    """

    logs: MultivariateNormal | None = None
    sign: Tensor

    @classmethod
    def of(cls, logs: MultivariateNormal, sign: Tensor) -> LogNormal:
        """From the distribution of the logarithms."""
        covariance = logs.covariance_matrix
        mean, _ = from_logs(logs.mean, covariance.diagonal(dim1=-2, dim2=-1), sign)
        result = cls(mean, DenseLinearOperator(covariance_from_logs(covariance, mean, sign)))
        result.logs, result.sign = logs, sign
        return result

    @classmethod
    def matching(cls, mean: Tensor, covariance: Tensor, sign: Tensor) -> LogNormal:
        """With these moments."""
        center, _ = to_logs(mean, covariance.diagonal(dim1=-2, dim2=-1), sign)
        spread = DenseLinearOperator(covariance_to_logs(covariance, mean, sign))
        return cls.of(MultivariateNormal(center, spread), sign)

    def rsample(
        self,
        sample_shape: torch.Size = torch.Size(),  # noqa: B008
        base_samples: Tensor | None = None,
    ) -> Tensor:
        if self.logs is None:
            return super().rsample(sample_shape, base_samples)
        draws = self.logs.rsample(sample_shape, base_samples)
        return from_logs(draws, torch.zeros_like(draws), self.sign)[0]

    def log_prob(self, value: Tensor) -> Tensor:
        if self.logs is None:
            return super().log_prob(value)
        logs, _ = to_logs(value, torch.zeros_like(value), self.sign)
        density = self.logs.log_prob(logs) - _size(value, self.sign).log().sum(-1)
        return density.where(((self.sign == 0) | (self.sign * value > 0)).all(-1), -torch.inf)

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        if self.logs is None:
            return super().confidence_region()
        low, high = self.logs.confidence_region()
        return from_logs(low, 0 * low, self.sign)[0], from_logs(high, 0 * high, self.sign)[0]


def _size(values: Tensor, sign: Tensor) -> Tensor:
    return values.abs().where((sign != 0) & (values != 0), 1.0)


def _pairs(mean: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    size, sign = _size(mean, sign), sign.expand_as(mean)
    return size.unsqueeze(-1) * size.unsqueeze(-2), sign.unsqueeze(-1) * sign.unsqueeze(-2)
