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
from rnamf_torch.emulators.base import Record
from rnamf_torch.inference import cholesky
from rnamf_torch.kernels import indicators
from rnamf_torch.levels import NoiseSurface

_LEAST_REPEATS = 10  # Fewer say less about the noise than the runs' scatter about their fit does.
_MOST_CENTERS = 150
_LEAST_VARIANCE = 1e-4  # Of the mean variance. Repeats that happen to agree prove no less.
_WILD = 20.0  # In ranges of the bulk of the outputs.
_EXACT = 1e-280

# From runs of one output to the hyperparameters of an RBF process with a constant mean.
Smooth = Callable[[Record], Mapping[str, Any]]


class Groups(NamedTuple):
    """The `n` runs of a level, by input.

    Attributes:
        member: Each run's group, `n`, in the order in which they first appear.
        first: Each group's first run, `k`.
        wild: The runs that have diverged or failed while a repeat has not, `n`.
    """

    member: Tensor
    first: Tensor
    wild: Tensor

    @staticmethod
    def of(runs: Runs, finds_wild: bool) -> Groups:
        """Only equal inputs are repeats."""
        X, y = runs.X.detach().cpu().numpy(), runs.y.detach().cpu().numpy()
        _, first, index = np.unique(X, axis=0, return_index=True, return_inverse=True)
        index, first = first.argsort().argsort()[index.ravel()], np.sort(first)
        low, middle, high = np.quantile(y, [0.25, 0.5, 0.75])
        order = np.lexsort([np.abs(y - middle), index])
        tamest = y[order[np.searchsorted(index[order], index)]]
        reach = _WILD * np.maximum(2 * (high - low), np.abs(tamest - middle))
        wild = finds_wild & (np.abs(y - tamest) > reach) & (high > low)
        return Groups(*(torch.from_numpy(part).to(runs.X.device) for part in (index, first, wild)))

    def total(self, values: Tensor) -> Tensor:
        """Each group's sum of `n` values. The order of the runs leaves no trace on it."""
        values, order = values.where(~self.wild, 0.0).sort()
        return values.new_zeros(len(self.first)).index_add(0, self.member[order], values)


def pooled(runs: Runs, groups: Groups, surface: NoiseSurface, infer_noise: bool) -> Runs:
    """One run an input: the precision-weighted mean of its repeats, and that mean's variance.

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
    means = Runs(X[groups.first], mean, total.reciprocal().where(total < 0.5 / _EXACT, 0.0))
    return means.extended(runs.take(rows[count:]))


def _without_zeros(X: Tensor, variances: Tensor, categorical: Sequence[int]) -> Tensor:
    """The sample variances at `k x d` inputs, with a likelier one where the repeats all agree.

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
    runs: Runs, groups: Groups, infer_noise: bool, categorical: tuple[int, ...], smooth: Smooth
) -> NoiseSurface | None:
    """From the repeats' scatter, or from the given variances. None leaves the runs as they are."""
    counts, X = groups.total(torch.ones_like(runs.y)), runs.X[groups.first]
    repeats = float(counts.sum()) - len(X)
    has_repeats = repeats >= max(_LEAST_REPEATS, len(X) / 2)
    if len(X) < MIN_RUNS or not (has_repeats or (not infer_noise and varies(runs.noise))):
        return None
    if infer_noise:
        means, freedom = groups.total(runs.y) / counts, counts - 1
        variances = groups.total((runs.y - means[groups.member]) ** 2) / freedom
        X, freedom, variances = (part[freedom > 0] for part in (X, freedom, variances))
        # The log of a chi-squared variable over its degrees of freedom has this mean and variance.
        bias, doubt = (freedom / 2).digamma() - (freedom / 2).log(), (freedom / 2).polygamma(1)
    else:
        variances, freedom = groups.total(runs.noise) / counts, counts
        bias = doubt = torch.zeros_like(counts)
    typical = (freedom @ variances / freedom.sum()).clamp_min(_EXACT)
    flat = NoiseSurface(typical.log(), X.new_ones(X.shape[1]), X[:0], X.new_zeros(0), categorical)
    possible = _without_zeros(X, variances, categorical) if infer_noise else variances
    logs = possible.clamp_min(_LEAST_VARIANCE * typical).log() - bias
    if len(X) < X.shape[1] + 3 or not varies(logs):
        return flat

    rows = logs.argsort()[torch.linspace(0, len(X) - 1, min(len(X), _MOST_CENTERS)).long()]
    seen = Runs(X[rows], logs[rows], doubt[rows])
    values = smooth(Record(seen.as_outputs(), [""] * len(rows), not infer_noise))
    lengthscale = X.new_tensor(values["lengthscale"])
    surface = flat._replace(
        constant=X.new_tensor(values["mean"]), lengthscale=lengthscale, centers=seen.X
    )
    noise = (seen.noise + values.get("noise", 0.0)) / values["outputscale"] + values["nugget"]
    factor = cholesky(surface.correlations(seen.X) + noise.diag())
    weights = torch.cholesky_solve((seen.y - surface.constant)[:, None], factor)[:, 0]
    surface = surface._replace(weights=weights)
    # The likeliest scale for this shape, as the mean of logarithms is a poor estimate of it.
    scale = freedom @ (variances / surface(X)) / freedom.sum()
    if infer_noise:
        # Against new runs, that falls short by the posterior variance of the logarithm.
        inverse = torch.cholesky_inverse(factor)
        unknown = values["outputscale"] * noise * (1 - noise * inverse.diagonal())
        constant = surface.constant + unknown.mean()
        surface = surface._replace(
            constant=constant, weights=weights + inverse @ (unknown - unknown.mean())
        )
    return surface._replace(constant=surface.constant + scale.log())
