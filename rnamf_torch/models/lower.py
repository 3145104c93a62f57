"""What a level knows of the level below it, at new points and at its own runs.

Where a run's lower output was not observed exactly, its error is written in independent standard
normal *anchors*. The lower output anywhere is then its mean, a loading on the anchors, and a
*free* part that is independent of them. A nested design has no anchors.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from rnamf_torch.models.linalg import EPS


class LowerOutput(NamedTuple):
    """The lower output at `... x m` points.

    Attributes:
        mean: `... x m`.
        free: The variance of the free part, `... x m`, or None where that part is given.
        loadings: On `u` anchors, `... x m x u`, or None without anchors.
    """

    mean: Tensor
    free: Tensor | None = None
    loadings: Tensor | None = None

    @staticmethod
    def split(mean: Tensor, variance: Tensor, loadings: Tensor | None) -> LowerOutput:
        """From the total variance."""
        if loadings is not None:
            variance = (variance - loadings.square().sum(-1)).maximum(EPS * variance)
        return LowerOutput(mean, variance, loadings)

    def given(self, z: Tensor) -> LowerOutput:
        """With the free part fixed at `z` standard deviations, which broadcast with `mean`."""
        assert self.free is not None
        return LowerOutput(self.mean + self.free.sqrt() * z, None, self.loadings)

    def anchored_covariance(self, other: LowerOutput) -> Tensor | None:
        """The covariance that comes through the anchors, `... x m x n`."""
        if self.loadings is None or other.loadings is None:
            return None
        return self.loadings @ other.loadings.mT

    def anchored_gap_variance(self, other: LowerOutput) -> Tensor | None:
        """The variance of each difference that comes through the anchors, `... x m x n`."""
        if self.loadings is None or other.loadings is None:
            return None
        rows, columns = (side.square().sum(-1) for side in (self.loadings, other.loadings))
        inner = self.loadings @ other.loadings.mT
        return (rows.unsqueeze(-1) + columns.unsqueeze(-2) - 2 * inner).clamp_min(0)

    def free_correlation(self, other: LowerOutput, covariance: Tensor) -> Tensor:
        """The correlation of the free parts, from the whole `... x m x n` covariance."""
        assert self.free is not None and other.free is not None
        anchored = self.anchored_covariance(other)
        if anchored is not None:
            covariance = covariance - anchored
        scale = self.free.rsqrt().unsqueeze(-1) * other.free.rsqrt().unsqueeze(-2)
        return (covariance * scale).clamp(-1, 1)
