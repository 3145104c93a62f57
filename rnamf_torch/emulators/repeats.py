"""Random simulators: repeats enter by their means, and their scatter gives the noise.

This is stochastic kriging, with the log variances smoothed by a second Gaussian process, as in
hetGP (Binois, Gramacy and Ludkovski). See docs/noise.md.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import MIN_RUNS, Runs, box_widths, varies
from rnamf_torch.emulators.base import RunRecord
from rnamf_torch.fitting import wild_repeats
from rnamf_torch.kernels import indicators
from rnamf_torch.kriging import Kriging
from rnamf_torch.levels import NoiseSurface
from rnamf_torch.linalg import cholesky

_LEAST_REPEATS = 10  # Fewer say less about the noise than the runs' scatter about their fit does.
_MOST_CENTERS = 150
_LEAST_VARIANCE = 1e-4  # Of the mean variance. Repeats that happen to agree prove no less.
_EXACT = 1e-280

# Maps runs of one output to the hyperparameters of an RBF process with a constant mean.
Smooth = Callable[[RunRecord], Mapping[str, Any]]


class Repeats(NamedTuple):
    """The `n` runs of a level, grouped by input.

    Attributes:
        member: Each run's group, `n`, in the order in which they first appear.
        first: Each group's first run, `k`.
        wild: The runs that have diverged or failed while a repeat has not, `n`.
    """

    member: Tensor
    first: Tensor
    wild: Tensor

    @staticmethod
    def of(runs: Runs, finds_wild: bool) -> Repeats:
        """Group the runs whose inputs are equal."""
        X = runs.X.detach().cpu().numpy()
        _, first, index = np.unique(X, axis=0, return_index=True, return_inverse=True)
        parts = first.argsort().argsort()[index.ravel()], np.sort(first)
        member, firsts = (torch.from_numpy(part).to(runs.X.device) for part in parts)
        return Repeats(member, firsts, wild_repeats(runs.y, member) & finds_wild)

    def total(self, values: Tensor) -> Tensor:
        """Return each group's sum of `n` values. The order of the runs leaves no trace on it."""
        values, order = values.where(~self.wild, 0.0).sort()
        return values.new_zeros(len(self.first)).index_add(0, self.member[order], values)


def pooled(runs: Runs, groups: Repeats, surface: NoiseSurface, infer_noise: bool) -> Runs:
    """Return one run an input: the precision-weighted mean of its repeats, with its variance.

    Any runs after those of the groups are fantasies. They stay as they are, with their noise.
    """
    if infer_noise:
        runs = runs._replace(noise=runs.noise.maximum(surface(runs.X)))
    rows, count = torch.arange(runs.y.shape[-1], device=runs.y.device), len(groups.member)
    parts = zip(runs.take(rows[:count]), (2, 1, 1))
    X, y, variance = (part[(0,) * (part.ndim - dims)] for part, dims in parts)
    precision = variance.clamp_min(_EXACT).reciprocal()
    total = groups.total(precision)
    mean = groups.total(precision / total[groups.member] * y)
    # Repeats that agree keep their value exactly, which may be that of a bound.
    differ = groups.total((y != y[groups.first][groups.member]).to(y)) > 0
    mean = mean.where(differ | mean.requires_grad, y[groups.first])
    means = Runs(X[groups.first], mean, total.reciprocal().where(total < 0.5 / _EXACT, 0.0))
    return means.extended(runs.take(rows[count:]))


def _without_zeros(X: Tensor, variances: Tensor, categorical: Sequence[int]) -> Tensor:
    """Return the sample variances at `k x d` inputs, with a likelier one where repeats agree.

    Counts, verdicts and clipped outputs often agree by chance, and the logarithm of that zero would
    make the mean all but exact. It becomes the mean of the other variances, by inverse distance.
    """
    agree = (variances <= _LEAST_VARIANCE * variances.mean()).nonzero()[:, 0]
    unit = indicators(X, categorical)
    unit = unit / box_widths(torch.stack(unit.aminmax(dim=0)))
    result = variances.clone()
    for rows in agree.split(256) if 0 < len(agree) < len(X) else ():
        distances = torch.cdist(unit[rows], unit)
        distances[range(len(rows)), rows] = torch.inf
        weights = (-X.shape[1] * distances.clamp_min(1e-9).log()).softmax(1)
        result[rows] = weights @ variances
    return result


@torch.no_grad()
def estimate_surface(
    runs: Runs, groups: Repeats, infer_noise: bool, categorical: tuple[int, ...], smooth: Smooth
) -> NoiseSurface | None:
    """Smooth the repeats' scatter or the given variances. None leaves the runs as they are."""
    counts, X = groups.total(torch.ones_like(runs.y)), runs.X[groups.first]
    repeats = float(counts.sum()) - len(X)
    has_repeats = repeats >= max(_LEAST_REPEATS, len(X) / 2)
    if len(X) < MIN_RUNS or not (has_repeats or (not infer_noise and varies(runs.noise))):
        return None
    if infer_noise:
        means, dof = groups.total(runs.y) / counts, counts - 1
        variances = groups.total((runs.y - means[groups.member]) ** 2) / dof
        X, dof, variances = (part[dof > 0] for part in (X, dof, variances))
        # The log of a chi-squared variable over its degrees of dof has this mean and variance.
        bias, log_variance = (dof / 2).digamma() - (dof / 2).log(), (dof / 2).polygamma(1)
    else:
        variances, dof = groups.total(runs.noise) / counts, counts
        bias = log_variance = torch.zeros_like(counts)
    typical = (dof @ variances / dof.sum()).clamp_min(_EXACT)
    flat = NoiseSurface(typical.log(), X.new_ones(X.shape[1]), X[:0], X.new_zeros(0), categorical)
    possible = _without_zeros(X, variances, categorical) if infer_noise else variances
    logs = possible.clamp_min(_LEAST_VARIANCE * typical).log() - bias
    if len(X) < X.shape[1] + 3 or not varies(logs):
        return flat

    rows = logs.argsort()[torch.linspace(0, len(X) - 1, min(len(X), _MOST_CENTERS)).long()]
    seen = Runs(X[rows], logs[rows], log_variance[rows])
    values = smooth(RunRecord(seen.as_outputs(), [""] * len(rows), not infer_noise))
    lengthscale, constant = X.new_tensor(values["lengthscale"]), X.new_tensor(values["mean"])
    surface = flat._replace(constant=constant, lengthscale=lengthscale, centers=seen.X)
    noise = (seen.noise + values.get("noise", 0.0)) / values["outputscale"] + values["nugget"]
    factor = cholesky(surface.correlations(seen.X) + noise.diag())
    inverse, (weights,), _ = Kriging(factor, (seen.y - surface.constant)[None]).precision()
    surface = surface._replace(weights=weights)
    # The likeliest scale for this shape, as the mean of logarithms is a poor estimate of it.
    scale = dof @ (variances / surface(X)) / dof.sum()
    if infer_noise:
        # Against new runs, that falls short by the posterior variance of the logarithm.
        unknown = values["outputscale"] * noise * (1 - noise * inverse.diagonal())
        weights = weights + inverse @ (unknown - unknown.mean())
        surface = surface._replace(constant=surface.constant + unknown.mean(), weights=weights)
    return surface._replace(constant=surface.constant + scale.log())
