"""Where a level's lower output comes from: one of the levels below it, or a blend of several."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add, and_

import torch
from torch import Tensor

from rnamf_torch.inference import innovations
from rnamf_torch.inference.innovations import Innovation, Loadings
from rnamf_torch.inference.mixture import LevelState, Mixture
from rnamf_torch.inference.moments import Marginals
from rnamf_torch.scales import LINEAR, Scale

States = Sequence[LevelState]  # One for each level from 0, all at the same `... x m` points.


class Source:
    """A lower output that is one level's. Its methods take an entry for each of the levels below.

    Args:
        levels: All the levels below.
        sources: The sources of those levels, from level 1.
        weights: The weight of each level that is taken, by its number.
        smooth: Whether it leaves their solver noise out.

    Attributes:
        scale: The scale on which it is normal.
        highest: The highest level that is taken.
    """

    def __init__(
        self,
        levels: Sequence[Mixture],
        sources: Sequence[Source],
        weights: dict[int, float],
        smooth: bool,
    ) -> None:
        self._levels, self._sources, self.weights, self._smooth = levels, sources, weights, smooth
        self._index = max(weights)
        self.highest, self.scale = levels[self._index], blend_scale([levels[k] for k in weights])

    def observed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return its value on its scale at the nearest runs, and whether that is exact at `X`."""
        return self._observed(self.highest, X)

    def values(self, outputs: Sequence[Tensor]) -> Tensor:
        """Return its value on its scale, given each level's output on that level's scale."""
        return outputs[self._index]

    def marginals(self, states: States, scale: Scale) -> Marginals:
        """Return its moments on this scale. Their gain applies to the next three methods."""
        return self.highest.marginals(states[self._index], scale, self._smooth)

    def covariance(self, a: States, b: States, covariances: Sequence[Tensor]) -> Tensor:
        """Return its `... x m x n` covariance, given those of the levels' smooth parts."""
        return covariances[self._index]

    def variance_drop(self, states: States, drops: Sequence[Tensor]) -> Tensor:
        """Return how far a run would lower its variance, given how far it lowers each level's."""
        return drops[self._index]

    def shares(self, states: States, shares: Sequence[Tensor], with_solver_noise: bool) -> Tensor:
        """Split its variance by level, up to the highest it takes, given each level's split."""
        return shares[self._index]

    def loadings(self, states: States, smooth: Sequence[Loadings], output: Marginals) -> Loadings:
        """Return the loadings of its `marginals`, given those of the levels' smooth parts."""
        return innovations.of_output(output, self._index, smooth[self._index])

    def _observed(self, level: Mixture, X: Tensor) -> tuple[Tensor, Tensor]:
        values, is_exact = level.observed(X)
        return values, is_exact & ~((level.solver_noise_variance > 0) & self._smooth)


class Blend(Source):
    """A weighted sum of levels, on their common scale if they have one."""

    def observed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        values, is_exact = zip(*(self._observed(self._levels[k], X) for k in self.weights))
        return self._sum(values), reduce(and_, is_exact)

    def values(self, outputs: Sequence[Tensor]) -> Tensor:
        return self._sum([outputs[k] for k in self.weights])

    def marginals(self, states: States, scale: Scale) -> Marginals:
        parts = self._parts(states)
        mean = reduce(add, (weight * parts[k].mean for k, weight in self.weights.items()))
        terms = self._variance_terms(states, [state.variance for state in states], 1.0, parts)
        output = Marginals(*torch.broadcast_tensors(mean, reduce(add, terms.values())))
        return output.converted(self.scale, scale)

    def covariance(self, a: States, b: States, covariances: Sequence[Tensor]) -> Tensor:
        def positions(level: int) -> tuple[Tensor, Tensor]:
            return self._levels[level].position(a[0].X), self._levels[level].position(b[0].X)

        rows, columns = (self._all_loadings(side, self._parts(side)) for side in (a, b))
        return innovations.covariance(rows, columns, covariances, positions)

    def variance_drop(self, states: States, drops: Sequence[Tensor]) -> Tensor:
        return reduce(add, self._variance_terms(states, drops, 0.0, self._parts(states)).values())

    def shares(self, states: States, shares: Sequence[Tensor], with_solver_noise: bool) -> Tensor:
        variances = [state.variance for state in states]
        columns = [torch.zeros_like(variances[0])] * (self._index + 1)
        for key, term in self._variance_terms(states, variances, 1.0, self._parts(states)).items():
            if with_solver_noise or not key.is_solver_noise:
                columns[key.level] = columns[key.level] + term
        return torch.stack(torch.broadcast_tensors(*columns), dim=-1)

    def loadings(self, states: States, smooth: Sequence[Loadings], output: Marginals) -> Loadings:
        return innovations.scaled(self._sum_loadings(self._parts(states), smooth), output.gain)

    def _sum(self, outputs: Sequence[Tensor]) -> Tensor:
        """Blend the outputs of the levels that it takes, each given on its level's scale."""
        terms = []
        for (level, weight), values in zip(self.weights.items(), outputs):
            if not (scale := self._levels[level].transforms.outputs).is_like(self.scale):
                values = self.scale(scale.inverse(values))
            terms.append(weight * values)
        return reduce(add, terms)

    def _parts(self, states: States) -> dict[int, Marginals]:
        return {
            k: self._levels[k].marginals(states[k], self.scale, self._smooth) for k in self.weights
        }

    def _sum_loadings(self, parts: dict[int, Marginals], smooth: Sequence[Loadings]) -> Loadings:
        outputs = (innovations.of_output(part, k, smooth[k]) for k, part in parts.items())
        return innovations.summed(map(innovations.scaled, outputs, self.weights.values()))

    def _all_loadings(self, states: States, parts: dict[int, Marginals]) -> list[Loadings]:
        """Return the loadings of each level's smooth part, and last those of the blend."""
        smooth = smooth_loadings(self._levels, self._sources, states[: self._index + 1])
        return [*smooth, self._sum_loadings(parts, smooth)]

    def _variance_terms(
        self,
        states: States,
        totals: Sequence[Tensor],
        noise_share: float,
        parts: dict[int, Marginals],
    ) -> dict[Innovation, Tensor]:
        *smooth, loadings = self._all_loadings(states, parts)
        return innovations.variance_terms(loadings, smooth, totals, noise_share)


def blend_scale(levels: Sequence[Mixture]) -> Scale:
    """Return the scale on which these levels are blended."""
    first, *others = (level.transforms.outputs for level in levels)
    return first if all(map(first.is_like, others)) else LINEAR


def source_of(
    levels: Sequence[Mixture], sources: Sequence[Source], weights: Sequence[float], smooth: bool
) -> Source:
    """Build the source that has a weight for each level. Without weights, it is the last level."""
    taken = {level: weight for level, weight in enumerate(weights) if weight}
    kind = Blend if len(taken) > 1 else Source
    return kind(tuple(levels), tuple(sources), taken or {len(levels) - 1: 1.0}, smooth)


def smooth_loadings(
    levels: Sequence[Mixture], sources: Sequence[Source], states: States
) -> list[Loadings]:
    """Return the loadings of each level's smooth part."""
    smooth = [{Innovation(0): torch.ones_like(states[0].mean)}]
    for level, (mixture, source, state) in enumerate(zip(levels[1:], sources, states[1:]), 1):
        assert state.source is not None
        lower = innovations.scaled(
            source.loadings(states, smooth, state.source), mixture.slope(state)
        )
        smooth.append(lower | {Innovation(level): torch.ones_like(state.mean)})
    return smooth
