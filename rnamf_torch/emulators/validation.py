"""Cross-validation: an emulator's runs, predicted without them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from rnamf_torch.data import Runs, match_rows
from rnamf_torch.inference import Mixture
from rnamf_torch.posteriors import ScaledPosterior
from rnamf_torch.scales import STORED_SIZE, Scale, log_scale, scale_from

Z95 = 1.959963984540054
# Predicts the last of the first few levels from these runs of each, at these inputs.
PredictFrom = Callable[[Sequence[Runs], Tensor], ScaledPosterior]


@dataclass(frozen=True)
class LeaveOneOut:
    """Each of a level's runs, predicted without it.

    With several outputs, each `n` but the inputs' is `n x p`, and `sign` is a list of `p`.

    Attributes:
        X: The inputs, `n x d`.
        y: The outputs, `n`.
        mean: The predictions, `n`.
        variance: Their variances, noise included, `n`.
        sign: The sign of the outputs if the level is on the log scale, and otherwise 0.
        signs: Like `sign` for each prediction, `n`, where refits may have chosen other scales.
        scale: The scale on which each prediction is normal. By default, that of those signs.
        latent: The means and variances on that scale, `2 x n`. By default, they follow from it.
    """

    X: Tensor
    y: Tensor
    mean: Tensor
    variance: Tensor
    sign: int | list[int] = 0
    signs: Tensor | None = None
    scale: Scale | None = None
    latent: Tensor | None = None

    @property
    def residual(self) -> Tensor:
        """The output minus its prediction, `n`."""
        return self.y - self.mean

    @property
    def standardized(self) -> Tensor:
        """Residuals in standard deviations: about 95% lie within ±2 if the error bars hold."""
        (mean, variance), latent = self._latent, self._scale(self.y)
        scores = (latent - mean) / variance.sqrt()
        # A run on a bound agrees with any prediction past that bound.
        return scores.where(~(self._scale.censored_side(latent) * scores < 0), 0.0)

    @property
    def interval(self) -> tuple[Tensor, Tensor]:
        """The ends of each prediction's 95% interval, each `n`."""
        mean, variance = self._latent
        lower, upper = (self._scale.inverse(mean + z * variance.sqrt()) for z in (-Z95, Z95))
        return lower, upper

    @property
    def rmse(self) -> float:
        """The root mean squared residual."""
        return float(self.residual.square().nanmean().sqrt())

    @property
    def coverage(self) -> float:
        """The share of the outputs that lie in their 95% intervals."""
        return float((self.standardized.abs() <= Z95)[~self.y.isnan()].double().mean())

    @property
    def rmse_range(self) -> tuple[float, float]:
        """A 95% confidence interval for the RMSE at new inputs, from so few runs."""
        squares = self.residual.square().reshape(len(self.X), -1).nanmean(1)
        # Satterthwaite's degrees of freedom: fewer than the runs if a few errors carry the sum.
        dof = len(squares) * min(float((2 * squares.mean() ** 2 / squares.var()).nan_to_num(1)), 1)
        low, high = self.rmse * (dof / stats.chi2.ppf([0.975, 0.025], dof)) ** 0.5
        return float(low), float(high)

    @property
    def coverage_range(self) -> tuple[float, float]:
        """The Clopper-Pearson 95% interval for the coverage. A run counts once for all outputs."""
        count = len(self.X)
        ends = stats.binomtest(round(self.coverage * count), count).proportion_ci()
        return float(ends.low), float(ends.high)

    def output(self, column: int) -> LeaveOneOut:
        """Select one output, at the runs that have it."""
        if not isinstance(self.sign, list):
            return self
        rows = ~self.y[:, column].isnan()
        y, mean, variance = (part[rows, column] for part in (self.y, self.mean, self.variance))
        signs = None if self.signs is None else self.signs[rows, column]
        scale = scale_from(self._scale.stored_like(self.y)[rows, column])
        latent = None if self.latent is None else self.latent[:, rows, column]
        return LeaveOneOut(self.X[rows], y, mean, variance, self.sign[column], signs, scale, latent)

    @property
    def _latent(self) -> Sequence[Tensor]:
        if self.latent is None:
            return self._scale.latent_moments(self.mean, self.variance)
        return self.latent.unbind()

    @property
    def _scale(self) -> Scale:
        return self.scale or log_scale(
            self.y.new_tensor(self.sign) if self.signs is None else self.signs
        )


@torch.no_grad()
def left_out(mixture: Mixture) -> LeaveOneOut:
    """Leave out each run of one level in closed form, given the lower output at each."""
    scale, runs = mixture.transforms.outputs, mixture.runs
    latent = torch.stack(mixture.leave_one_out())
    moments, sign = scale.moments(*latent), int(scale.sign)
    return LeaveOneOut(runs.X.clone(), runs.y.clone(), *moments, sign, None, scale, latent)


@torch.no_grad()
def held_out(
    predict: PredictFrom,
    levels: Sequence[Runs],
    lowest: int,
    scale: Scale,
    widths: Tensor,
    most_folds: int,
) -> LeaveOneOut:
    """Validate the last level by folds, whose inputs are left out from level `lowest` up."""
    X, y, noise = levels[-1]
    folds = X.unique(dim=0, return_inverse=True)[1] % most_folds
    mean, variance = y.nanmean(1).repeat(len(X), 1), torch.full_like(y.T, torch.inf)
    scales = mean.new_zeros(*mean.shape, STORED_SIZE)
    latent = torch.stack([mean, variance])
    for fold in folds.unique():
        rows = folds == fold
        rest = [*levels[:lowest], *(without(runs, X[rows], widths) for runs in levels[lowest:])]
        if all(len(runs.X) for runs in rest):
            result = predict(rest, X[rows])
            mean[rows], variance[rows] = result.mean, result.variance + noise.T[rows]
            noisy = result.with_noise(noise.T[rows]) if noise.any() else result
            latent[:, rows] = torch.stack([noisy.latent_mean, noisy.latent_variance])
            scales[rows] = result.scale.stored_like(result.mean)
    sign = scale.sign.expand(len(y)).long().tolist()
    scale = scale_from(scales)
    signs = scale.sign.to(mean).expand_as(mean)
    return LeaveOneOut(X.clone(), y.T.clone(), mean, variance, sign, signs, scale, latent)


def without(runs: Runs, X: Tensor, widths: Tensor) -> Runs:
    """Select the runs that are at none of these `k x d` inputs."""
    return runs.take(~match_rows(runs.X, X, widths)[1]) if len(X) else runs
