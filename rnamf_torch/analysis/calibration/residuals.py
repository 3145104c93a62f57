"""The algebra of normal residuals whose covariance is the noise's plus one of low rank.

With the noise whitened, `m` residuals are `r = A ξ + e`, for standard normal `ξ` and `e`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rnamf_torch.linalg import cholesky, solve_rows


@dataclass(frozen=True)
class Residuals:
    """How far `m` measurements lie from the predictions for `n` rows of parameters.

    Attributes:
        values: Measured less predicted, `n x m`.
        sd: The standard deviations of the errors that `roots` leave out, `n x m`.
        factor: The Cholesky factor of their correlations, or None.
        roots: Loadings on `ξ`, each `n x m x R`: the emulator's error, then any discrepancy.
        variance: Each residual's, from all its errors, `n x m`.
        without_emulator: The same residuals, with only the noise and any discrepancy for errors.
    """

    values: Tensor
    sd: Tensor
    factor: Tensor | None
    roots: list[Tensor]
    variance: Tensor
    without_emulator: Residuals | None = None

    def standardised(self) -> Tensor:
        """Return each residual's size over the standard deviation of all its errors, `n x m`."""
        return self.values.abs() / self.variance.sqrt()

    def misfit(self) -> Tensor:
        """Return the squared Mahalanobis distance, `n`, as a sum of squares that cannot cancel."""
        if not self._is_tall:
            return solve_rows(self._gram_factor, self._whitened[:, None]).square().sum((1, 2))
        causes, rest = self._explain(self._whitened)
        return causes.square().sum(-1) + rest.square().sum(-1)

    def log_volume(self) -> Tensor:
        """Return half the log determinant of 2π times the covariance, `n`."""
        volume = (math.sqrt(2 * math.pi) * self.sd).log().sum(-1)
        factors = [factor for factor in (self._gram_factor, self.factor) if factor is not None]
        return sum((factor.diagonal(0, -2, -1).log().sum(-1) for factor in factors), volume)

    def share_of(self, other: Residuals) -> Tensor:
        """Return the part of these residuals that the errors of `other` explain, `n x m`.

        It is `C′ C⁻¹ r`, where `other` has only some of the errors, with the covariance `C′`.
        """
        _, rest = self._explain(self._whitened)
        weights = (rest if self.factor is None else solve_rows(self.factor, rest, True)) / self.sd
        noise = other.sd * weights
        noise = other.sd * (
            noise if other.factor is None else noise @ other.factor @ other.factor.T
        )
        return sum(((weights[:, None] @ root @ root.mT)[:, 0] for root in other.roots), noise)

    def draw_causes(self, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Draw each root's `ξ` given the residuals, `n x R`, by Matheron's rule."""
        prior = torch.empty_like(self._loadings[:, 0]).normal_(generator=generator)
        noise = torch.empty_like(self._whitened).normal_(generator=generator)
        update, _ = self._explain(self._whitened - noise - self._effect(prior))
        return (prior + update).split([root.shape[-1] for root in self.roots], dim=-1)

    def _explain(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means of `ξ` and `e`, given `r`.

        The first is `Aᵀ (I + A Aᵀ)⁻¹ r` or `(I + Aᵀ A)⁻¹ Aᵀ r`, whichever is the smaller system.
        """
        A, factor, rows = self._loadings, self._gram_factor, whitened[:, None]
        solved = solve_rows(factor, solve_rows(factor, rows @ A if self._is_tall else rows), True)
        if self._is_tall:
            return solved[:, 0], whitened - self._effect(solved[:, 0])
        return (solved @ A)[:, 0], solved[:, 0]

    @property
    def _is_tall(self) -> bool:
        return self._loadings.shape[-2] > self._loadings.shape[-1]

    def _effect(self, causes: Tensor) -> Tensor:
        return (self._loadings @ causes[..., None])[..., 0]

    @cached_property
    def _whitened(self) -> Tensor:
        return self._whiten(self.values[..., None])[..., 0]

    @cached_property
    def _loadings(self) -> Tensor:
        none = self.values.new_empty(*self.values.shape, 0)
        return self._whiten(torch.cat([none, *self.roots], dim=-1))

    @cached_property
    def _gram_factor(self) -> Tensor:
        A = self._loadings
        gram = A.mT @ A if self._is_tall else A @ A.mT
        return cholesky(gram + torch.eye(gram.shape[-1]).to(gram))

    def _whiten(self, columns: Tensor) -> Tensor:
        columns = columns / self.sd[..., None]
        return columns if self.factor is None else solve_rows(self.factor, columns.mT).mT
