"""The scale, linear or logarithmic, on which a Gaussian process sees a quantity."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

NO_FLOOR = 1e-200  # Below any output that is accepted, so that the logarithm is exact.
_LEAST_RATIO = 1.2  # Over less, a logarithm is nearly a straight line.


class Scale(NamedTuple):
    """For each column, the identity where `floor` is 0, and otherwise a logarithm.

    The floor has the sign of the values. Short of it the logarithm goes on as a straight line, so
    the map is increasing and defined everywhere.
    """

    floor: Tensor

    @property
    def is_log(self) -> bool:
        """Whether any column is."""
        return bool(self.floor.any())

    @property
    def sign(self) -> Tensor:
        """That of each column's values, or 0 where it is linear."""
        return self.floor.sign()

    def __call__(self, values: Tensor) -> Tensor:
        if not self.is_log:
            return values
        size, floor = self.sign * values, self._least
        logs = torch.where(size > floor, size.maximum(floor).log(), floor.log() + size / floor - 1)
        return torch.where(self.floor == 0, values, self.sign * logs)

    def inverse(self, values: Tensor) -> Tensor:
        """Back to the user's units."""
        if not self.is_log:
            return values
        logs, floor = self.sign * values, self._least
        size = torch.where(logs > floor.log(), logs.exp(), floor * (1 + logs - floor.log()))
        return torch.where(self.floor == 0, values, self.sign * size)

    def variance(self, values: Tensor, variance: Tensor) -> Tensor:
        """On this scale, the variance of one column's `values` that have this one in theirs."""
        return (variance / values.square()).log1p() if self.is_log else variance

    def fits(self, values: Tensor) -> Tensor:
        """Which values have the sign that their column needs."""
        return (self.floor == 0) | (self.sign * values > 0)

    @property
    def _least(self) -> Tensor:
        return torch.where(self.floor == 0, 1.0, self.floor.abs())


class Treatment(NamedTuple):
    """How a level sees its runs. All of its components share it.

    Attributes:
        inputs: With `d` floors.
        lower: Of the output of the level below.
        outputs: Of its own outputs.
        smooth_link: Whether it takes the lower output without that level's solver noise.
    """

    inputs: Scale
    lower: Scale
    outputs: Scale
    smooth_link: bool = False

    @staticmethod
    def linear(X: Tensor) -> Treatment:
        """No change to `n x d` inputs, or to any output."""
        linear = Scale(X.new_zeros(()))
        return Treatment(Scale(X.new_zeros(X.shape[-1])), linear, linear)


def spans_a_ratio(values: Tensor, ratio: float = _LEAST_RATIO) -> bool:
    """Whether the sizes of `n` values, or of a typical column of `n x k`, differ by more."""
    low, high = values.detach().abs().aminmax(dim=0)
    return bool((high / low).median() > ratio)


def common_sign(values: Tensor) -> Tensor:
    """For each column of `n` or `n x k` values: 1 or -1 if all have that sign, and otherwise 0."""
    low, high = values.detach().sign().aminmax(dim=0)
    return torch.where(low == high, low, 0.0)
