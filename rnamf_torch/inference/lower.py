"""What a level knows of the level below it, at new points and at its own runs.

At some runs the lower output may be unobserved. The lower output anywhere is then its mean, a part
that is *shared* with the errors at those runs, and a *free* part that is independent of them. In a
nested design nothing is shared.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from rnamf_torch.inference.linalg import EPS


class LowerOutput(NamedTuple):
    """The lower output at `... x m` points.

    Attributes:
        mean: `... x m`.
        free: The variance of the free part, `... x m`, or None where that part is given.
        root: Of the shared part's covariance, `... x m x u` for `u` unobserved runs, or None.
    """

    mean: Tensor
    free: Tensor | None = None
    root: Tensor | None = None

    @staticmethod
    def split(mean: Tensor, variance: Tensor, root: Tensor | None) -> LowerOutput:
        """From the total variance."""
        if root is not None:
            variance = (variance - root.square().sum(-1)).maximum(EPS * variance)
        return LowerOutput(mean, variance, root)

    def take(self, rows: Tensor | slice) -> LowerOutput:
        """At the points with these indices."""
        free, root = self.free, self.root
        return LowerOutput(
            self.mean[..., rows],
            None if free is None else free[..., rows],
            None if root is None else root[..., rows, :],
        )

    def given(self, z: Tensor) -> LowerOutput:
        """With the free part fixed at `z` standard deviations, which broadcast with `mean`."""
        assert self.free is not None
        return LowerOutput(self.mean + self.free.sqrt() * z, None, self.root)

    def shared_covariance(self, other: LowerOutput) -> Tensor | None:
        """The covariance of the shared parts, `... x m x n`."""
        if self.root is None or other.root is None:
            return None
        return self.root @ other.root.mT

    def shared_gap_variance(self, other: LowerOutput) -> Tensor | None:
        """The variance of each difference of shared parts, `... x m x n`."""
        if self.root is None or other.root is None:
            return None
        rows, columns = (side.square().sum(-1) for side in (self.root, other.root))
        inner = self.root @ other.root.mT
        return (rows.unsqueeze(-1) + columns.unsqueeze(-2) - 2 * inner).clamp_min(0)

    def free_correlation(self, other: LowerOutput, covariance: Tensor) -> Tensor:
        """The correlation of the free parts, from the whole `... x m x n` covariance."""
        assert self.free is not None and other.free is not None
        shared = self.shared_covariance(other)
        if shared is not None:
            covariance = covariance - shared
        scale = self.free.rsqrt().unsqueeze(-1) * other.free.rsqrt().unsqueeze(-2)
        return (covariance * scale).clamp(-1, 1)
