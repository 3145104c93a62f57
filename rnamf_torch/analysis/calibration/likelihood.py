"""The likelihood of the measurements, with the emulator's error integrated out.

The `m` measurements are `y = g⁻¹(z) + δ + ε`. The emulator's latent outputs `z`, the discrepancy
`δ` and the noise `ε` are normal. With `g⁻¹` linearised and the noise whitened, the residuals are
`r = A ξ + e`, for standard normal `ξ` and `e`. This is (1) in docs/calibration.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.analysis.calibration.errors import Discrepancy, Noise, Nuisance
from rnamf_torch.linalg import TINY, cholesky, solve_rows
from rnamf_torch.models import BaseModel
from rnamf_torch.posteriors import ScaledPosterior
from rnamf_torch.scales import Scale, scale_from

_VALUES_AT_ONCE = 2**21
_TYPICAL_RANK = 64
_NEWTON_STEPS = 3
# A field's covariance between outputs is of low rank, as it comes from few runs. Real errors also
# leave that span, so this share of each variance is taken as independent between the measurements.
_UNSHARED = 0.05
_MAX_DENSE = 256  # With more measurements, that share takes the noise's correlations, for speed.


@dataclass(frozen=True)
class Residuals:
    """How far `m` measurements lie from the predictions for `n` rows of parameters.

    Attributes:
        values: Measured less predicted, `n x m`.
        sd: The standard deviations of the errors that `roots` leave out, `n x m`.
        factor: The Cholesky factor of their correlations, or None.
        roots: Loadings on `ξ`, each `n x m x R`: the emulator's error, then any discrepancy.
        error_variance: What the emulator adds to each residual's variance, `n x m`.
        other_variance: What the noise and any discrepancy add, `n x m`.
    """

    values: Tensor
    sd: Tensor
    factor: Tensor | None
    roots: list[Tensor]
    error_variance: Tensor
    other_variance: Tensor

    @property
    def total_sd(self) -> Tensor:
        """The standard deviation that all errors together give each residual, `n x m`."""
        return (self.error_variance + self.other_variance).sqrt()

    def misfit(self) -> Tensor:
        """Return the squared Mahalanobis distance, `n`, as a sum of squares that cannot cancel."""
        causes = self._causes(self._whitened)
        rest = self._whitened - (self._loadings @ causes[..., None])[..., 0]
        return rest.square().sum(-1) + causes.square().sum(-1)

    def share_of(self, other: Residuals) -> Tensor:
        """Return the part of these residuals that the errors of `other` explain, `n x m`.

        It is `C′ C⁻¹ r`, where `other` has only some of the errors, with the covariance `C′`.
        """
        rest = self._whitened - (self._loadings @ self._causes(self._whitened)[..., None])[..., 0]
        weights = (rest if self.factor is None else solve_rows(self.factor, rest, True)) / self.sd
        scaled = other.sd * weights
        total = other.sd * (scaled if other.factor is None else scaled @ other.factor @ other.factor.T)
        return sum(((weights[:, None] @ root @ root.mT)[:, 0] for root in other.roots), total)

    def log_likelihood(self) -> Tensor:
        """Return the log density of the measurements, `n`."""
        volume = (math.sqrt(2 * math.pi) * self.sd).log().sum(-1)
        for factor in (self._gram_factor, self.factor):
            if factor is not None:
                volume = volume + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -self.misfit() / 2 - volume

    def causes(self, generator: torch.Generator | None = None) -> tuple[Tensor, ...]:
        """Return each root's `ξ` given the measurements, `n x R`: its mean, or else a draw."""
        prior, noise = (torch.zeros_like(t) for t in (self._loadings[:, 0], self._whitened))
        if generator is not None:  # Matheron's rule.
            prior, noise = prior.normal_(generator=generator), noise.normal_(generator=generator)
        rest = self._whitened - noise - (self._loadings @ prior[..., None])[..., 0]
        return (prior + self._causes(rest)).split([root.shape[-1] for root in self.roots], dim=-1)

    def _causes(self, whitened: Tensor) -> Tensor:
        """Return `Aᵀ (I + A Aᵀ)⁻¹ r`, which is also `(I + Aᵀ A)⁻¹ Aᵀ r`, by the smaller system."""
        A, factor, rows = self._loadings, self._gram_factor, whitened[:, None]
        is_tall = A.shape[-2] > A.shape[-1]
        solved = solve_rows(factor, solve_rows(factor, rows @ A if is_tall else rows), True)
        return (solved if is_tall else solved @ A)[:, 0]

    @cached_property
    def _whitened(self) -> Tensor:
        return self._whiten(self.values[..., None])[..., 0]

    @cached_property
    def _loadings(self) -> Tensor:
        return self._whiten(torch.cat(self.roots, dim=-1))

    @cached_property
    def _gram_factor(self) -> Tensor:
        A = self._loadings
        gram = A.mT @ A if A.shape[-2] > A.shape[-1] else A @ A.mT
        return cholesky(gram + torch.eye(gram.shape[-1]).to(gram))

    def _whiten(self, columns: Tensor) -> Tensor:
        columns = columns / self.sd[..., None]
        return columns if self.factor is None else solve_rows(self.factor, columns.mT).mT


@dataclass(frozen=True)
class Simulator:
    """A model, as a function of `k` parameters at the `U` distinct `settings` of the controls.

    Attributes:
        setting_of: The setting of each of the `e` experiments.
    """

    model: BaseModel
    settings: data.Controls
    setting_of: Tensor

    @property
    def parameter_columns(self) -> list[int]:
        """The positions of the inputs that are not controls."""
        return [j for j in range(self.model.schema.dim) if j not in self.settings.columns]

    def inputs(self, parameters: Tensor, controls: Tensor | None = None) -> Tensor:
        """Join `n x k` parameters with the settings, or with `q x c` controls, into `n x q x d`."""
        controls = self.settings.values if controls is None else controls
        parts = parameters[:, None].expand(-1, len(controls), -1), controls[None]
        joined = torch.cat([part.expand(len(parameters), -1, -1) for part in parts], dim=-1)
        return joined[..., torch.tensor(self.parameter_columns + self.settings.columns).argsort()]

    def posterior(self, X: Tensor, columns: list[int] | None = None) -> ScaledPosterior:
        """Return the model's posterior of these outputs at `n x q x d` inputs."""
        is_all = columns == list(range(self.model.num_outputs))
        posterior: Any = self.model.posterior(X, None if is_all else columns)
        return posterior

    def chunk_size(self, values_per_row: int = 0) -> int:
        """Return how many rows of parameters to take at once, to bound the memory."""
        predicted = len(self.settings.values) * self.model.most_outputs
        return max(_VALUES_AT_ONCE // max(predicted, values_per_row), 1)


@dataclass(frozen=True)
class Likelihood:
    """Its methods take `n x k` parameters and `n x h` nuisance values, on the CPU.

    Attributes:
        error_scale: Multiplies the emulator's error. With 0, its mean is taken for the simulator.
    """

    simulator: Simulator
    measured: data.Measured
    noise: Noise
    discrepancy: Discrepancy | None
    error_scale: float = 1.0

    @property
    def nuisance(self) -> list[Nuisance]:
        """The `h` unknowns of the noise, and then those of the discrepancy."""
        return self.noise.nuisance + (self.discrepancy.nuisance if self.discrepancy else [])

    def __call__(self, parameters: Tensor, nuisance: Tensor) -> Tensor:
        """Return the log likelihood, `n`."""
        return self.map(Residuals.log_likelihood, parameters, nuisance)

    def map(self, function: Any, parameters: Tensor, nuisance: Tensor) -> Tensor:
        """Apply a function to the `Residuals` of some rows at a time, and join its results."""
        chunks = zip(parameters.split(self.chunk_size), nuisance.split(self.chunk_size))
        return torch.cat([function(self.residuals(*chunk)) for chunk in chunks])

    @property
    def chunk_size(self) -> int:
        """How many rows to take at once."""
        rank = len(self.simulator.settings.values) * min(_TYPICAL_RANK, len(self.measured.columns))
        return self.simulator.chunk_size(self.measured.table.numel() * rank)

    def residuals(self, parameters: Tensor, nuisance: Tensor) -> Residuals:
        """Compare the measurements with the predictions."""
        simulator, (table, columns, _) = self.simulator, self.measured
        rows, is_given = simulator.setting_of, self.measured.is_given.flatten()

        def listed(values: Tensor) -> Tensor:
            """List `n x e x k x ...` values by measurement, `n x m x ...`."""
            return values.flatten(1, 2) if is_given.all() else values.flatten(1, 2)[:, is_given]

        def by_experiment(values: Tensor) -> Tensor:
            return values.cpu() if len(rows) == 1 else values.cpu()[:, rows]

        posterior = simulator.posterior(simulator.inputs(parameters), columns)
        mean, variance = map(by_experiment, (posterior.latent_mean, posterior.latent_variance))
        sd, factor, roots = self.noise.sd(nuisance), self.noise.factor, []
        if self.discrepancy is not None:
            prior = self.discrepancy.prior(simulator.settings.values, nuisance, columns)
            roots.append(by_experiment(prior.latent_root()))
        other_variance = sum((root.square().sum(-1) for root in roots), sd**2)
        gain = mean.new_tensor(self.error_scale)
        if not posterior.scale.is_normal:
            scale, y = scale_from(posterior.scale.stored.cpu()), table.nan_to_num(1)
            mean, slope = _linearised(scale, mean, gain**2 * variance, y, other_variance)
            gain = gain * slope
        share = _UNSHARED * posterior.has_shared_errors
        error = (gain * (1 - share) ** 0.5)[..., None] * by_experiment(posterior.latent_root())
        roots, sd, error_sd = [*map(listed, [error, *roots])], listed(sd), listed(gain * variance.sqrt())
        if share and factor is not None and len(factor) <= _MAX_DENSE:
            roots.append((share**0.5 * error_sd).diag_embed())
        elif share:
            sd = sd.hypot(share**0.5 * error_sd)
        values = listed(table.nan_to_num(0) - mean)
        return Residuals(values, sd, factor, roots, error_sd**2, listed(other_variance))


def _linearised(
    scale: Scale, mean: Tensor, variance: Tensor, y: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the value at `mean`, and the slope, of the tangent to `g⁻¹` at each likeliest `z`.

    `z` has this mean and variance, and `y` this noise variance. The tangent gives the exact
    likelihood if either variance is small beside the other, and Laplace's approximation between.
    """
    is_reachable = scale.contains(y)
    reachable = y.where(is_reachable, scale.inverse(mean))
    observed, slope = scale(reachable), torch.exp(-scale.log_jacobian(reachable))
    low, high = observed.minimum(mean), observed.maximum(mean)
    z = torch.lerp(mean, observed, slope**2 * variance / (slope**2 * variance + noise + TINY))
    for _ in range(_NEWTON_STEPS):
        slope = torch.exp(-scale.log_jacobian(value := scale.inverse(z)))
        tangent = value + slope * (mean - z)
        z = mean + variance * slope * (y - tangent) / (slope**2 * variance + noise)
        z = z.clamp(low, high).where(is_reachable, z)
    return tangent, slope
