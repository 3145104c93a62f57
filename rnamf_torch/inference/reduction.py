"""ALC's gain: how far one more run is expected to lower the top level's variance, with no refit.

The expected drop in variance at a point is the variance of its updated mean. Each level passes on
the drop in its lower output, by (9) in docs/method.md. If it is run too, it adds what its new
output reveals, by (10).
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import torch
from torch import Tensor

from rnamf_torch.inference.chain import Chain
from rnamf_torch.inference.mixture import LevelState, Mixture
from rnamf_torch.linalg import power_series
from rnamf_torch.quadrature import HermiteRule, hermite_rule

_CHUNK_ELEMENTS = 2**19
_SERIES_TOLERANCE = 1e-4
# Lower variances, in squared lengthscales of the link, from which the RBF needs one more node.
_NODE_THRESHOLDS = (1e-6, 3e-3, 0.05, 1.0)


class VarianceReduction:
    """The drop summed over `p x d` reference points with these `p` weights, in the user's units."""

    def __init__(self, chain: Chain, points: Tensor, weights: Tensor) -> None:
        self.chain = chain
        with torch.inference_mode(False), torch.no_grad():
            self._states, self._weights = chain.states(points), weights.clone()
            self._output = chain.levels[-1].output(self._states[-1])
            upper = list(zip(chain.levels, self._states))[1:]
            self._inherited = [_trimmed(mixture.split_variance(s)[0]) for mixture, s in upper]
            self._rules = [_quadrature_rule(mixture, state) for mixture, state in upper]
            self._at_nodes = [
                _at_nodes(mixture, state, rule.nodes[:, None])
                for (mixture, state), rule in zip(upper, self._rules)
            ]

    def __call__(self, X: Tensor, levels: Sequence[int]) -> Tensor:
        """Return the drop from a run of these levels at each of `b x d` inputs, `b`.

        A level counts only if the highest of them takes its output.
        """
        run = [level for level in self.chain.needed(levels[-1]) if level in levels]
        nodes = max((len(rule.nodes) for rule in self._rules[: run[-1]]), default=1)
        size = max(_CHUNK_ELEMENTS // (nodes**2 * len(self._states[0].mean)), 8)
        return torch.cat([self._drops(x, run) @ self._weights for x in X.split(size)])

    def _drops(self, X: Tensor, run: Sequence[int]) -> Tensor:
        """Return the drop at each reference point, `b x p`."""
        chain, states = self.chain, self.chain.states(X, run[-1])
        # These are run with a lower output that is known. The others only covary as they stand.
        nested = [k for k in run if k and not chain.sources[k - 1].weights.keys().isdisjoint(run)]
        covariances = chain.covariances(states[: run[-1] + (run[-1] not in nested)], self._states)
        drops = [X.new_zeros(1, 1)] * run[0]
        for level in range(run[0], len(chain.levels)):
            if level in run and level not in nested:
                variance = chain.levels[level].new_run_variance(states[level])
                drops.append(covariances[level] ** 2 / variance.unsqueeze(-1))
                continue
            source = self._states[level].source
            assert source is not None
            below = source.from_smooth(chain.sources[level - 1].variance_drop(self._states, drops))
            drop = power_series(self._inherited[level - 1], (below / source.variance).clamp_max(1))
            if level in nested:
                correlation = chain.lower_correlation(level, states, self._states, covariances)
                drop = drop + self._revealed(level, states[level], correlation)
            drops.append(drop)
        return self._output.from_smooth(drops[-1].expand(len(X), -1))

    def _revealed(self, level: int, state: LevelState, correlation: Tensor) -> Tensor:
        """Return (10): what a level's new output adds, averaged over its lower output."""
        mixture, rule = self.chain.levels[level], self._rules[level - 1]
        outcomes = _at_nodes(mixture, state, rule.nodes[:, None, None])
        covariance = mixture.covariance(outcomes, self._at_nodes[level - 1], None)
        # Mehler's formula averages over the reference's lower output, given the run's.
        mixing = rule.polynomials.T.unsqueeze(-1) * rule.transform
        terms = (mixing @ covariance.flatten(-2)).unflatten(-1, covariance.shape[-2:])
        averaged = terms[:, 0] + power_series(terms[:, 1:].movedim(1, -1), correlation)
        gains = averaged**2 / mixture.new_run_variance(outcomes)[:, 0].unsqueeze(-1)
        return torch.tensordot(rule.weights, gains, dims=1)


def _at_nodes(mixture: Mixture, state: LevelState, nodes: Tensor) -> LevelState:
    """Predict again with the lower output fixed at each node of a quadrature rule."""
    assert state.lower is not None
    return mixture.state(state.X, state.lower.given(nodes))


def _quadrature_rule(mixture: Mixture, state: LevelState) -> HermiteRule:
    """Take more nodes as the lower output grows uncertain beside the link's lengthscale."""
    assert state.lower is not None and state.lower.free_variance is not None
    lengthscales = (component.coordinates.link_lengthscale for component in mixture.components)
    curvature = sum(weight / length**2 for weight, length in zip(mixture.weights, lengthscales))
    variance = float(state.lower.free_variance.quantile(0.9) * curvature)
    roughness = max(component.family.link.roughness for component in mixture.components)
    return hermite_rule(1 + roughness * bisect.bisect(_NODE_THRESHOLDS, variance), state.mean)


def _trimmed(series: Tensor) -> Tensor:
    """Drop the last degrees of a `p x J` series, while they hold next to nothing."""
    tails = series.sum(0).flip(0).cumsum(0).flip(0)
    return series[:, : max(int((tails > _SERIES_TOLERANCE * tails[0]).sum()), 1)]
