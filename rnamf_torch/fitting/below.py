"""All that the fit of a level knows of the levels below it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import Runs
from rnamf_torch.inference import Chain, LowerOutput, State, blend_scale
from rnamf_torch.scales import LINEAR, Scale, Transforms

_PROBE_SOURCES, _PROBES = 5000, 96
_PROBE_STEP = 0.35  # Of the difference between two runs.


class Below:
    """A chain of at least one level, as the next level's fit sees it.

    Args:
        chain: The fitted levels.
        X: The inputs of all levels' runs, `n x d`. New inputs are taken to be spread like them.
        categorical: The inputs that hold categories' codes.
        weights: Of each level in the lower output. Without any, that is the last level's.

    Attributes:
        runs: Those of each level, cheapest first. The lower output's stand in for the last.
        inputs: The scale on which the lower output takes the inputs.
        rough: The probability that the lower output has solver noise.
        roughest: The greatest such probability of any level.
    """

    def __init__(
        self, chain: Chain, X: Tensor, categorical: Sequence[int], weights: Sequence[float] = ()
    ) -> None:
        self._chain, self.weights = chain.offering(weights), weights
        self._X, self._categorical, source = X, categorical, self._chain.source()
        self.inputs = source.main.transforms.inputs
        self.rough = max(chain.levels[level].rough for level in source.weights)
        self.roughest = max(mixture.rough for mixture in chain.levels)
        self.runs: list[Runs] = [mixture.runs.detached() for mixture in chain.levels]
        self.runs[-1] = own = source.main.runs.detached()
        if len(source.weights) > 1:
            self.runs[-1] = own._replace(y=self._means(own.X, LINEAR))

    def offering(self, weights: Sequence[float]) -> Below:
        """The same levels, with these weights in the lower output."""
        return Below(self._chain, self._X, self._categorical, weights)

    def columns(self, X: Tensor) -> tuple[Scale, Tensor]:
        """The scale on which all levels would be blended, and their means there, `n x L`."""
        scale, each = blend_scale(self._chain.levels), np.eye(len(self.runs)).tolist()
        return scale, torch.stack([self.offering(own)._means(X, scale) for own in each], dim=1)  # noqa: SLF001

    def output(
        self, X: Tensor, transforms: Transforms, is_large: bool = False
    ) -> LowerOutput | None:
        """The lower output at the `n x d` inputs of the level's runs."""
        return self._chain.link(X, transforms, is_large).lower

    def variance(self, transforms: Transforms) -> float:
        """The lower output's at a typical new input."""
        source = self._chain.source(transforms.smooth_link)
        return float(source.marginals(self._at_probes, transforms.lower).variance.mean())

    def _means(self, X: Tensor, scale: Scale) -> Tensor:
        lower = self.output(X, Transforms(self.inputs, scale, scale), is_large=True)
        assert lower is not None
        return lower.mean

    @cached_property
    def _at_probes(self) -> list[State]:
        return self._chain.states(probes_among(self._X, self.inputs, self._categorical))


def probes_among(
    X: Tensor, scale: Scale, categorical: Sequence[int], count: int = _PROBES
) -> Tensor:
    """`count` inputs that are spread like these, and are not among them."""
    X = X[:: len(X) // _PROBE_SOURCES + 1]
    # Sorting would let the categories' codes matter.
    points, rng = scale(X) if categorical else scale(X).unique(dim=0), np.random.default_rng(0)
    rows = rng.integers(len(points), size=(3, count))
    start, ahead, behind = points[torch.from_numpy(rows)]
    probes = (start + _PROBE_STEP * (ahead - behind)).clamp(*points.aminmax(dim=0))
    for column in categorical:
        probes[:, column] = points[rng.integers(len(points), size=count), column]
    return scale.inverse(probes)
