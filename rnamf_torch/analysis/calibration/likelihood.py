"""The likelihood of the measurements, with the emulator's error integrated out.

The measurements are `y = g⁻¹(z) + δ + ε`. The emulator's latent outputs `z`, the discrepancy `δ`
and the noise `ε` are normal, and `g⁻¹` is linearised. This is (1) in docs/calibration.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.analysis.calibration.errors import Discrepancy, Noise, Nuisance
from rnamf_torch.analysis.calibration.residuals import Residuals
from rnamf_torch.linalg import TINY
from rnamf_torch.models import BaseModel
from rnamf_torch.posteriors import ScaledPosterior
from rnamf_torch.scales import Scale, scale_from

_VALUES_AT_ONCE = 2**21
_TYPICAL_RANK = 64
_NEWTON_STEPS = 3
# A field's covariance between outputs is estimated from its runs. See `Likelihood.allowing_for`.
_UNSHARED, _MAX_CAUTION = 0.05, 2.5
_MAX_DENSE = 256  # With more measurements, the unshared error takes the noise's correlations.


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
        unshared: The share of the emulator's variance that is independent between measurements.
        caution: The `a` of (1). Above 1, the likelihood leans towards the errors that fit best.
        is_exact: Whether to take the emulator's mean for the simulator.
    """

    simulator: Simulator
    measured: data.Measured
    noise: Noise
    discrepancy: Discrepancy | None
    unshared: float = 0.0
    caution: float = 1.0
    is_exact: bool = False

    @torch.no_grad()
    def allowing_for(self, parameters: Tensor) -> Likelihood:
        """Return it with allowances for an estimated covariance, as seen at `1 x k` parameters.

        Real errors leave the span of the few that were seen, and are larger in some directions than
        those were. The second effect grows with the rank over the number of runs.
        """
        simulator, columns = self.simulator, self.measured.columns
        posterior = simulator.posterior(simulator.inputs(parameters)[:, :1], columns)
        if not posterior.has_shared_errors:
            return self
        rank = min(len(columns), posterior.base_sample_shape[-1])
        caution = min(1 + rank / simulator.model.train_inputs[0].shape[-2], _MAX_CAUTION)
        return replace(self, unshared=_UNSHARED, caution=caution)

    @property
    def nuisance(self) -> list[Nuisance]:
        """The `h` unknowns of the noise, and then those of the discrepancy."""
        return self.noise.nuisance + (self.discrepancy.nuisance if self.discrepancy else [])

    @property
    def chunk_size(self) -> int:
        """How many rows to take at once."""
        rank = len(self.simulator.settings.values) * min(_TYPICAL_RANK, len(self.measured.columns))
        return self.simulator.chunk_size(self.measured.table.numel() * rank)

    def __call__(self, parameters: Tensor, nuisance: Tensor) -> Tensor:
        """Return the log likelihood, `n`."""
        return self.map(lambda r: -r.misfit() / 2 - self._log_volume(r), parameters, nuisance)

    def map(
        self, function: Callable[[Residuals], Tensor], parameters: Tensor, nuisance: Tensor
    ) -> Tensor:
        """Apply a function to the residuals of some rows at a time, and join its results."""
        chunks = zip(parameters.split(self.chunk_size), nuisance.split(self.chunk_size))
        return torch.cat([function(self.residuals(*chunk)) for chunk in chunks])

    def residuals(self, parameters: Tensor, nuisance: Tensor) -> Residuals:
        """Compare the measurements with the predictions."""
        simulator, table, columns = self.simulator, self.measured.table, self.measured.columns
        rows, is_given = simulator.setting_of, self.measured.is_given.flatten()

        def by_experiment(values: Tensor) -> Tensor:
            return values.cpu() if len(rows) == 1 else values.cpu()[:, rows]

        def listed(values: Tensor) -> Tensor:
            """List `n x e x k x ...` values by measurement, `n x m x ...`."""
            return values.flatten(1, 2) if is_given.all() else values.flatten(1, 2)[:, is_given]

        posterior = simulator.posterior(simulator.inputs(parameters), columns)
        mean, variance = map(by_experiment, (posterior.latent_mean, posterior.latent_variance))
        noise_sd, roots = self.noise.sd(nuisance), []
        if self.discrepancy is not None:
            prior = self.discrepancy.prior(simulator.settings.values, nuisance, columns)
            roots.append(by_experiment(prior.latent_root()))
        other_variance = sum((root.square().sum(-1) for root in roots), noise_sd**2)
        slope = mean.new_ones(())
        if not posterior.scale.is_normal:
            scale, y = scale_from(posterior.scale.stored.cpu()), table.nan_to_num(1)
            mean, slope = _linearised(
                scale, mean, variance * (not self.is_exact), y, other_variance
            )
        values, factor = listed(table.nan_to_num(0) - mean), self.measured.factor
        others = Residuals(
            values, listed(noise_sd), factor, [*map(listed, roots)], listed(other_variance)
        )
        if self.is_exact:
            return others
        shared = slope * (self.caution * (1 - self.unshared)) ** 0.5
        error = listed(shared[..., None] * by_experiment(posterior.latent_root()))
        sd, roots, error_sd = others.sd, [error, *others.roots], listed(slope * variance.sqrt())
        if self.unshared:
            unshared_sd = (self.caution * self.unshared) ** 0.5 * error_sd
            if factor is not None and len(factor) <= _MAX_DENSE:
                roots.append(unshared_sd.diag_embed())
            else:
                sd = sd.hypot(unshared_sd)
        return Residuals(values, sd, factor, roots, others.variance + error_sd**2, others)

    def excess(self, parameters: Tensor, nuisance: Tensor) -> Tensor:
        """Return by how much the power mean's logarithm exceeds that of a normal density, `n`."""
        return self.map(lambda r: r.log_volume() - self._log_volume(r), parameters, nuisance)

    def _log_volume(self, residuals: Residuals) -> Tensor:
        volume = residuals.log_volume()
        # The power mean would favour ever smaller errors, so it cannot be used to infer them.
        if self.caution != 1 and not self.nuisance and residuals.without_emulator is not None:
            volume = torch.lerp(residuals.without_emulator.log_volume(), volume, 1 / self.caution)
        return volume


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
    if scale.is_bounded:
        # Past a bound the map is flat, and the noise alone may be the likelier cause of a miss.
        bound, total = scale.inverse(mean), slope**2 * variance + noise
        gain = (y - tangent) ** 2 / total - (y - bound) ** 2 / noise + (total / noise).log()
        stays = (scale.censored_side(mean) != 0) & (gain >= 0)
        return bound.where(stays, tangent), slope * ~stays
    return tangent, slope
