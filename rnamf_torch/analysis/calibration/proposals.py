"""Metropolis proposals from a normal mixture, which follows separate modes and curved ridges."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.special import ndtr, ndtri

from rnamf_torch.analysis.mixtures import NormalMixture, fit_mixture
from rnamf_torch.inference import normal

Weighted = tuple[Tensor, Tensor]  # `n x d` points, and their `n` weights.

_WIDE_SHARE = 0.1


class Proposal(NamedTuple):
    """A mixture over `d` coordinates, of which those under `as_scores` are first mapped by Φ⁻¹."""

    mixture: NormalMixture
    as_scores: Tensor

    @staticmethod
    def fitted(points: Weighted, held_out: Weighted, is_probability: Tensor) -> Proposal:
        """Fit the coordinates that are probabilities as they are, or as scores if that does better.

        Scores suit a posterior that reaches the edges of its prior, but bend a straight ridge.
        """

        def fit(as_scores: Tensor) -> Proposal:
            first, second = ((_mapped(X, as_scores), w) for X, w in (points, held_out))
            return Proposal(_with_tails(fit_mixture(*first, *second)), as_scores)

        masks = [torch.zeros_like(is_probability), *[is_probability] * bool(is_probability.any())]
        return max(map(fit, masks), key=lambda found: found.log_density(held_out[0]) @ held_out[1])

    def log_density(self, points: Tensor) -> Tensor:
        """Return the log density of `n x d` coordinates, `n`."""
        mapped = _mapped(points, self.as_scores)
        stretch = (mapped**2 + math.log(2 * math.pi))[:, self.as_scores].sum(1) / 2
        return self.mixture.log_density(mapped) + stretch

    def draw(self, points: Tensor, steps: Tensor, is_jump: Tensor, generator: Generator) -> Tensor:
        """Propose a move from each of `n x d` points, by a kernel that keeps its density.

        A jump is a fresh draw. Any other point picks a component by its share of the density there,
        and takes a Crank-Nicolson step in it (Cotter and others 2013), of a size up to 1.
        """
        mixture, start = self.mixture, _mapped(points, self.as_scores)
        shares = mixture.weights.where(is_jump[:, None], mixture.log_terms(start).softmax(0).T)
        picks = shares.multinomial(1, generator=generator)[:, 0]
        steps, means = steps.where(~is_jump, 1.0)[:, None], mixture.means[picks]
        noise = (mixture.factors[picks] @ normal(generator, points, *points.shape, 1))[..., 0]
        end = means + (1 - steps**2).sqrt() * (start - means) + steps * noise
        return ndtr(end).where(self.as_scores, end)


def _mapped(points: Tensor, as_scores: Tensor) -> Tensor:
    return ndtri(points).where(as_scores, points)


def _with_tails(mixture: NormalMixture) -> NormalMixture:
    """Add a wider copy of each component. A point beyond the mixture's tails would seldom move."""
    weights, means, factors = mixture
    return NormalMixture(
        torch.cat([(1 - _WIDE_SHARE) * weights, _WIDE_SHARE * weights]),
        means.repeat(2, 1),
        torch.cat([factors, (1 + 2 / math.sqrt(means.shape[1])) * factors]),
    )
