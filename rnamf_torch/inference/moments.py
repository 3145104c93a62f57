"""The moments that pass from one level to the next: `Marginals` go out, `LowerOutput` comes in."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.linalg import EPS
from rnamf_torch.scales import Scale

_SAME_INPUT = 1e-6  # Of each input's range.


class Marginals(NamedTuple):
    """A level's output at `... x m` points, with any solver noise and on any scale.

    The level's Gaussian processes give its *smooth part*. Adding solver noise or changing the scale
    acts on that part's error as a factor at each point, the *gain*.

    Attributes:
        mean: `... x m`.
        variance: The smooth part's times the squared gain, plus the solver noise, `... x m`.
        gain: `... x m`, or None for 1.
        solver_noise_variance: Only equal inputs share this noise. `... x m`, or None for 0.
        position: The inputs in units of their range, `... x m x d`, if there is solver noise.
    """

    mean: Tensor
    variance: Tensor
    gain: Tensor | None = None
    solver_noise_variance: Tensor | None = None
    position: Tensor | None = None

    def converted(self, source: Scale, target: Scale) -> Marginals:
        """Return the normal on the target scale that has the same moments in the user's units."""
        if source.is_like(target):
            return self
        mean, variance = source.moments(self.mean, self.variance)
        # A mean that the target cannot give is moved, and the move counts as error.
        moved = target.clamp(mean)
        mean, variance = target.latent_moments(moved, variance + (moved - mean) ** 2)
        growth, noise = variance / self.variance, self.solver_noise_variance
        gain = growth.sqrt() if self.gain is None else self.gain * growth.sqrt()
        return Marginals(
            mean, variance, gain, None if noise is None else noise * growth, self.position
        )

    def from_smooth(self, variance: Tensor) -> Tensor:
        """Return what a `... x m` variance of the smooth part adds to this variance."""
        return variance if self.gain is None else self.gain**2 * variance

    def shares(self, smooth: Tensor, with_solver_noise: bool) -> Tensor:
        """Do the same for `... x m x k` shares by level. Any solver noise goes to the last."""
        shares = smooth if self.gain is None else self.gain.unsqueeze(-1) ** 2 * smooth
        if (noise := self.solver_noise_variance) is None or not with_solver_noise:
            return shares
        return shares + torch.nn.functional.pad(noise[..., None], (shares.shape[-1] - 1, 0))

    def covariance(self, other: Marginals, smooth: Tensor) -> Tensor:
        """Return the `... x m x n` covariance with other points, given that of the smooth parts."""
        smooth = smooth if self.gain is None else smooth * self.gain.unsqueeze(-1)
        smooth = smooth if other.gain is None else smooth * other.gain.unsqueeze(-2)
        if self.position is None or other.position is None:
            return smooth
        products = self.solver_noise_sd.unsqueeze(-1) * other.solver_noise_sd.unsqueeze(-2)
        return smooth + same_inputs(self.position, other.position) * products

    @property
    def solver_noise_sd(self) -> Tensor:
        """The square root of the solver noise's variance, with a finite gradient at 0."""
        variance = self.solver_noise_variance
        assert variance is not None
        return variance.where(variance > 0, 1.0).sqrt() * (variance > 0)


def same_inputs(a: Tensor, b: Tensor) -> Tensor:
    """Return which pairs of `... x m x d` and `... x n x d` positions share their solver noise."""
    return torch.cdist(a, b, p=torch.inf) <= _SAME_INPUT


class LowerOutput(NamedTuple):
    """The output of the level below at `... x m` points, as an uncertain input.

    At some of a level's runs it may be unobserved. It is then everywhere the sum of its mean, a
    part that is *shared* with the errors at those runs, and a *free* part that is independent of
    them. In a nested design nothing is shared.

    Attributes:
        mean: `... x m`.
        free_variance: `... x m`, or None where the free part is given.
        shared_root: A root of the shared part's covariance, `... x m x u` for `u` such runs.
    """

    mean: Tensor
    free_variance: Tensor | None = None
    shared_root: Tensor | None = None

    @staticmethod
    def split(mean: Tensor, variance: Tensor, root: Tensor | None) -> LowerOutput:
        """Take the shared part, which has this root, out of the total variance."""
        if root is not None:
            variance = (variance - root.square().sum(-1)).maximum(EPS * variance)
        return LowerOutput(mean, variance, root)

    def take(self, rows: Tensor | slice) -> LowerOutput:
        """Select the points with these indices."""
        mean, free, root = self
        return LowerOutput(
            mean[..., rows],
            None if free is None else free[..., rows],
            None if root is None else root[..., rows, :],
        )

    def given(self, z: Tensor) -> LowerOutput:
        """Fix the free part at `z` standard deviations, which broadcast with `mean`."""
        return LowerOutput(self.mean + self.free_sd * z, None, self.shared_root)

    @property
    def free_sd(self) -> Tensor:
        """The standard deviation of the free part."""
        assert self.free_variance is not None
        return self.free_variance.sqrt()

    def shared_covariance(self, other: LowerOutput) -> Tensor | None:
        """Return the covariance of the shared parts, `... x m x n`."""
        if self.shared_root is None or other.shared_root is None:
            return None
        return self.shared_root @ other.shared_root.mT

    def shared_gap_variance(self, other: LowerOutput) -> Tensor | None:
        """Return the variance of each difference of shared parts, `... x m x n`."""
        if (a := self.shared_root) is None or (b := other.shared_root) is None:
            return None
        total = a.square().sum(-1).unsqueeze(-1) + b.square().sum(-1).unsqueeze(-2)
        return (total - 2 * (a @ b.mT)).clamp_min(0)

    def free_correlation(self, other: LowerOutput, covariance: Tensor) -> Tensor:
        """Return the correlation of the free parts, given the whole `... x m x n` covariance."""
        if (shared := self.shared_covariance(other)) is not None:
            covariance = covariance - shared
        return (covariance / (self.free_sd.unsqueeze(-1) * other.free_sd.unsqueeze(-2))).clamp(
            -1, 1
        )
