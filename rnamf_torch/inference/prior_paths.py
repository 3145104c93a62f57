"""Draws from one Gaussian process's prior, by random Fourier features (see docs/analysis.md)."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from rnamf_torch.inference.moments import LowerOutput
from rnamf_torch.inference.predictor import Predictor
from rnamf_torch.kernels import Frequencies, draw_frequencies
from rnamf_torch.linalg import TINY

_FREQUENCIES, _FEWEST_FREQUENCIES = 1024, 96  # For a whole level, and for any one component.
_CANDIDATES = 16  # For each frequency that is kept.
_PHASES_AT_ONCE = 2**19


def normal(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw standard normal values, which are the same on any device."""
    return torch.randn(shape, dtype=torch.float64, generator=generator).to(like)


def systematic(weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Draw `count` indices in proportion to their weights, by systematic resampling, sorted."""
    start = torch.rand((), dtype=torch.float64, generator=generator)
    marks = ((torch.arange(count, dtype=torch.float64) + start) / count).to(weights)
    return torch.searchsorted(weights.cumsum(0) / weights.sum(), marks).clamp_max(len(weights) - 1)


def path_sums(features: Tensor, weights: Tensor) -> Tensor:
    """Weight `m x k` or `S x m x k` features by `... x S x k` weights, giving `... x S x m`."""
    if features.ndim == 2:
        return weights @ features.T
    return torch.einsum("...sk,smk->...sm", weights, features)


class PriorPaths:
    """`count` draws of `τ Σ √weight (a cos(phase) + b sin(phase))`, with standard normal `a`, `b`.

    Args:
        predictor: Gives the kernel. Waves that its runs interpolate badly are favoured.
        X, lower: The `m x d` inputs at which that is judged, and the lower output there.
        share: The component's share of its level's variance, and so of the frequencies.
    """

    def __init__(
        self,
        predictor: Predictor,
        X: Tensor,
        lower: LowerOutput | None,
        count: int,
        share: float,
        generator: Generator,
    ) -> None:
        self._predictor, self._coordinates = predictor, predictor.values.coordinates
        link, dim = lower and predictor.values.family.link, self._coordinates.of_inputs(X).shape[-1]
        kept = max(round(_FREQUENCIES * share), _FEWEST_FREQUENCIES)
        drawn = draw_frequencies(
            predictor.input_factor, link, dim, _CANDIDATES * kept, generator
        ).to(X)
        importance = self._importance(drawn, X, lower)
        rows, repeats = systematic(importance, kept, generator).unique(return_counts=True)
        variance = (
            predictor.outputscale
            * (drawn.weights / importance)[rows]
            * repeats
            * importance.sum()
            / kept
        )
        # Waves with the same frequency in the lower output are summed before that comes in.
        links, order = drawn.link[rows].sort(stable=True)
        self._links, sizes = links.unique_consecutive(return_counts=True)
        self._frequencies, self._sizes = drawn.take(rows[order]), sizes.tolist()
        a, b = normal(generator, X, 2, count, len(rows)) * variance[order].sqrt()
        # With the link's phase ψ added, they are (a cos + b sin) cos ψ + (b cos - a sin) sin ψ.
        self._amplitudes = (torch.stack([a, b]), torch.stack([b, -a])) if link else (a, b)

    def __call__(self, X: Tensor, lower: Tensor | None) -> Tensor:
        """Evaluate at `m x d` or `S x m x d` inputs and `S x m` lower outputs, giving `S x m`."""
        phases, total = self._frequencies.phases(self._coordinates.of_inputs(X)), X.new_zeros(())
        parts = (
            part.split(self._sizes, -1) for part in (phases.cos(), phases.sin(), *self._amplitudes)
        )
        for frequency, cosines, sines, a, b in zip(self._links, *parts):
            sums = path_sums(cosines, a) + path_sums(sines, b)
            if lower is None:
                return sums
            angle = lower * (frequency / self._coordinates.link_lengthscale)
            total = total.addcmul(sums[0], angle.cos()).addcmul(sums[1], angle.sin())
        return total

    def _importance(self, drawn: Frequencies, X: Tensor, lower: LowerOutput | None) -> Tensor:
        """Return each frequency's share of the posterior variance, as a root mean square over `X`.

        Its share is its weight times the squared error with which the runs interpolate its wave.
        """
        predictor = self._predictor
        kriging = predictor.kriging.solve(*predictor.basis(X, lower)[:2])[0]
        errors = torch.cat([torch.eye(len(X)).to(X), -kriging], dim=1)
        U, lower_values = (
            self._coordinates.of_inputs(torch.cat([X, predictor.runs.X])),
            X.new_zeros(1),
        )
        if lower is not None and predictor.lower is not None:
            lower_values = (
                torch.cat([lower.mean, predictor.lower.mean]) / self._coordinates.link_lengthscale
            )
        parts = []
        for rows in torch.arange(len(drawn.link)).split(max(_PHASES_AT_ONCE // len(U), 1)):
            some = drawn.take(rows)
            phases = some.phases(U).addcmul_(lower_values[:, None], some.link)
            parts.append((errors @ phases.cos()) ** 2 + (errors @ phases.sin_()) ** 2)
        shares = torch.cat(parts, dim=1) * drawn.weights
        shares = shares / shares.sum(1, keepdim=True).clamp_min(TINY)
        # Far from all runs the shares equal the weights, so a quarter of those is a floor.
        return (shares.square().mean(0) + drawn.weights**2 / 16).sqrt()
