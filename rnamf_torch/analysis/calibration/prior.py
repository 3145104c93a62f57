"""The parameters' prior, in the coordinates in which the sampler moves.

Every prior is a map from normal scores to parameters, with a normal mixture for the scores. For a
distribution with a quantile function, that is the standard normal. Draws are smoothed into both.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from rnamf_torch import data
from rnamf_torch.analysis.calibration.smoothing import smoothed
from rnamf_torch.analysis.mixtures import NormalMixture

_DRAWS = 2**14
_GRID = torch.linspace(-6, 6, 2**12 + 1, dtype=torch.float64)  # Scores that tabulate a marginal.
_FLAT_EDGE = 1.2  # A marginal has edges if its whole range is at most this times its central 99.8%.


class Prior:
    """A distribution of `k` parameters, as a map from `dim` coordinates.

    A coordinate is its parameter's normal score. But where a marginal ends at edges, as a uniform
    one does, it is the cumulative probability, in which a straight ridge stays straight. Under a
    joint distribution's own map, no coordinate belongs to one parameter.

    Attributes:
        free: The positions of the parameters that are neither fixed nor decided by others.
        is_probability: Which coordinates are cumulative probabilities.
    """

    def __init__(self, distribution: data.InputDistribution, schema: data.Schema) -> None:
        self.schema, self._distribution = schema, distribution
        if isinstance(distribution, data.MappedInputs):
            self._map, mixture = distribution, None
            is_free = data.varies(distribution.draw(256))
            self._is_by_column = distribution.is_independent or distribution.allowed is not None
            self.free = is_free.nonzero()[:, 0].tolist()
        else:
            draws = distribution.reference_points(_DRAWS)
            self._map, mixture, self.free = smoothed(draws, schema)
            self._is_by_column = True
        if not self.free:
            raise ValueError("The prior fixes every parameter. Give at least one a range.")
        self._used = self.free if self._is_by_column else list(range(schema.dim))
        self.dim = len(self._used)
        self._scores = mixture or NormalMixture.standard(self.dim)
        ends = ndtr(torch.tensor([-8.0, -3.1, 3.1, 8.0]).double())[:, None].expand(-1, self.dim)
        lowest, low, high, highest = self._from_unit(ends)[:, self._used]
        has_edges = highest - lowest <= _FLAT_EDGE * (high - low)
        self.is_probability = has_edges & self._is_by_column & (mixture is None)

    def draw(self, count: int, seed: int) -> Tensor:
        """Return the coordinates of `count` draws, `count x dim`."""
        size = count
        while True:
            scores = self._scores.from_unit(data.unit_points(size, self.dim + 1, seed))
            points = ndtr(scores).where(self.is_probability, scores)
            if len(points := points[self.coordinate_density(points).isfinite()]) >= count:
                return points[:count]
            size *= 4

    def parameters(self, points: Tensor) -> Tensor:
        """Map `n x dim` coordinates to `n x k` parameters."""
        return self._from_unit(points.where(self.is_probability, ndtr(points)))

    def by_parameter(self, points: Tensor) -> Tensor:
        """Map `n x dim` coordinates to a column for each free parameter, to measure widths in."""
        return points if self._is_by_column else self.parameters(points)[:, self.free]

    def coordinate_density(self, points: Tensor) -> Tensor:
        """Return the log density of `n x dim` coordinates, `n`, up to a constant."""
        is_inside = ((points > 0) & (points < 1) | ~self.is_probability).all(1)
        if self._map.allowed is not None:
            is_inside &= self._map.accepts(self.parameters(points))
        values = self._scores.log_density(points * ~self.is_probability)
        return values.where(is_inside, -math.inf)

    def log_density(self, parameters: Tensor) -> Tensor:
        """Return the log density of `n x k` parameters in their units, `n`, with its gradient."""
        if not self._is_by_column:
            return self._smoothed_copy.log_density(parameters)
        columns = [
            _marginal_density(grid, parameters[:, j]) for j, grid in zip(self.free, self._tables.T)
        ]
        marginals, scores = (torch.stack(part, dim=1) for part in zip(*columns))
        independent = NormalMixture.standard(self.dim)
        copula = self._scores.log_density(scores) - independent.log_density(scores)
        return (marginals.sum(1) + copula).where(self._map.accepts(parameters.detach()), -math.inf)

    def _from_unit(self, unit: Tensor) -> Tensor:
        return _others_at_medians(self._map, self._used, unit)

    @cached_property
    def _tables(self) -> Tensor:
        return self._from_unit(ndtr(_GRID)[:, None].expand(-1, self.dim))[:, self.free]

    @cached_property
    def _smoothed_copy(self) -> Prior:
        return Prior(data.SampledInputs(self.schema.dim, self._distribution.draw), self.schema)


def read_prior(prior: Any, correlation: Any, schema: data.Schema, columns: list[int]) -> Prior:
    """Read the prior of the inputs at `columns`. Any entries for the controls are ignored."""
    part = schema.subset(columns)
    if isinstance(prior, Mapping) and part.dim < schema.dim:  # A position counts the controls too.
        prior = {schema.names[k] if k in range(schema.dim) else k: v for k, v in prior.items()}

    def read(within: data.Schema) -> data.InputDistribution:
        marginals = data.read_distribution(prior, "prior", within)
        return data.with_correlation(marginals, correlation, within)

    if part.dim < schema.dim:
        with contextlib.suppress(ValueError):
            return Prior(_marginal_of(read(schema), columns), part)
    return Prior(read(part), part)


def _marginal_of(inputs: data.InputDistribution, columns: list[int]) -> data.InputDistribution:
    if isinstance(inputs, data.MappedInputs) and inputs.is_independent:
        return data.MappedInputs(len(columns), partial(_some_marginals, inputs, columns))
    return data.TableOfDraws(inputs.reference_points(_DRAWS)[:, columns])


def _some_marginals(inputs: data.MappedInputs, columns: list[int], unit: Tensor) -> Tensor:
    return _others_at_medians(inputs, columns, unit)[:, columns]


def _others_at_medians(inputs: data.MappedInputs, columns: list[int], unit: Tensor) -> Tensor:
    """Map `n` rows of uniform values for these columns alone to `n x d` inputs."""
    whole = unit.new_full((len(unit), inputs.dim), 0.5)
    whole[:, columns] = unit
    return inputs.from_unit(whole)


def _marginal_density(quantiles: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log density and the scores of `n` values, from their quantiles at `_GRID`."""
    levels, counts = quantiles.unique_consecutive(return_counts=True)
    if 2 * len(levels) < len(quantiles) and len(levels) < 2 * int((counts > 1).sum()) + 16:
        tops = ndtr(_GRID[counts.cumsum(0) - 1])
        masses = tops.diff(prepend=tops.new_zeros(1))
        nearest = (values.detach()[:, None] - levels).abs().argmin(1)
        masses_there = masses[nearest].where(levels[nearest].isclose(values.detach(), atol=0), 0.0)
        return masses_there.log(), ndtri(tops - masses / 2)[nearest]
    # Far out, rounding leaves too few digits in the differences of a bounded marginal's quantiles.
    is_resolved = quantiles.diff() > 1e-9 * quantiles[1:].abs()
    middles, scores = (quantiles[1:] + quantiles[:-1]) / 2, (_GRID[1:] + _GRID[:-1]) / 2
    log_slopes = (ndtr(_GRID).diff() / quantiles.diff()).log()
    table = torch.stack([log_slopes, scores], dim=1)[is_resolved]
    middles = middles[is_resolved]
    right = torch.searchsorted(middles, values.detach().contiguous()).clamp(1, len(middles) - 1)
    share = (values - middles[right - 1]) / (middles[right] - middles[right - 1])
    density, score = torch.lerp(table[right - 1], table[right], share.clamp(0, 1)[:, None]).T
    return density.where((quantiles[0] <= values) & (values <= quantiles[-1]), -math.inf), score
