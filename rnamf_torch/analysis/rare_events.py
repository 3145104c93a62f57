"""Weighted samples of the inputs that reach rare events (see docs/analysis.md).

Both methods work on standard normal scores `z`, which the inputs' quantile function maps to inputs.
Subset simulation (Au and Beck 2001) finds the event's regions, and importance sampling from a
mixture that is fitted to them then measures their probability precisely.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.special import ndtr, ndtri

from rnamf_torch.analysis.mixtures import NormalMixture
from rnamf_torch.analysis.question import REPLICATES, Question
from rnamf_torch.data import MappedInputs
from rnamf_torch.inference import progress, systematic

_STEPS = 8  # Each subset holds one in this many of the points before it.
_SUBSETS = 9  # So the last has a probability of 8⁻⁸, or 6e-8.
_ENOUGH_PASSING = 0.03  # Stop at a subset of which this share is expected to pass the limit.
RANK_SDS = 2.0  # Subsets rank points by the mean plus this many standard deviations.
_ACCEPTANCE = 0.44  # The target acceptance rate of the Metropolis steps.
_REJECTED = -1e100  # The margin of an input that a constraint rules out.
_CLUSTERS, _CLUSTERED_POINTS, _LLOYD_STEPS = 16, 4096, 10

# Maps `n x d` inputs to how far the mean passes the limit, and its standard deviation, each `n`.
Margins = Callable[[Tensor], tuple[Tensor, Tensor]]


class WeightedSample(NamedTuple):
    """`n` weighted inputs, in independent replicates that each represent the whole distribution.

    Attributes:
        score: By how many standard deviations the mean passes the limit.
        normal: The inputs' standard normal scores `z`, `n x d`, unless they are plain draws.
    """

    X: Tensor
    weight: Tensor
    replicate: Tensor
    score: Tensor
    normal: Tensor | None = None

    @property
    def estimates(self) -> Tensor:
        """Each replicate's probability that the mean passes the limit."""
        return self.replicate.bincount(self.weight * (self.score > 0))


def equally_weighted(X: Tensor, replicate: Tensor, margins: Margins) -> WeightedSample:
    """Return `n x d` plain draws as a sample, with equal weights within each replicate."""
    weight = 1 / replicate.bincount()[replicate].double()
    return WeightedSample(X, weight, replicate, torch.div(*margins(X)))


def subset_simulation(question: Question, inputs: MappedInputs, margins: Margins) -> WeightedSample:
    """Sample ever rarer subsets, each grown from the best of the last by Metropolis steps.

    The points that are not carried on represent the rest of their subset, so all space is covered.
    """
    dim, generator, size = inputs.dim, question.generator, question.size

    def evaluate(normal: Tensor) -> Tensor:
        """Append the score and the rank. One more normal value breaks ties, as of categories."""
        margin, sd = _margins_at(normal[..., :dim], inputs, margins)
        rank = margin + RANK_SDS * sd
        rank = rank + 1e-9 * (rank.abs() + sd) * normal[..., dim]
        return torch.cat([normal, (margin / sd)[..., None], rank[..., None]], dim=-1)

    points = evaluate(ndtri(question.unit_points(dim + 1)))
    left_behind, weights, weight, step = [], [], 1 / size, 0.6
    for _ in progress("Subsets", iterable=range(_SUBSETS - 1)):
        if ndtr(points[..., -2]).mean() > _ENOUGH_PASSING:
            break
        order = points[..., -1].argsort(dim=1, descending=True)
        current, rest = points.take_along_dim(order[..., None], 1).tensor_split([size // _STEPS], 1)
        left_behind.append(rest)
        weights.append(weight)
        chains, threshold, weight = [current], rest[:, :1, -1], weight / _STEPS
        for _ in range(_STEPS - 1):
            # A preconditioned Crank-Nicolson move preserves the standard normal in any dimension.
            normal = current[..., :-2]
            noise = torch.randn(normal.shape, dtype=normal.dtype, generator=generator)
            proposed = evaluate((1 - step**2) ** 0.5 * normal + step * noise)
            is_inside = proposed[..., -1] > threshold
            current = proposed.where(is_inside[..., None], current)
            step = min(step * math.exp(is_inside.double().mean() - _ACCEPTANCE), 1.0)
            chains.append(current)
        points = torch.cat(chains, dim=1)
    parts = [*left_behind, points]
    shares = [torch.full_like(part[..., 0], w) for part, w in zip(parts, [*weights, weight])]
    points = torch.cat(parts, dim=1)
    normal, score = points[..., :dim], points[..., -2]
    return _weighted_sample(normal, torch.cat(shares, dim=1), score, question, inputs)


def importance_sample(
    question: Question, inputs: MappedInputs, margins: Margins, pilot: WeightedSample, size: int
) -> WeightedSample:
    """Draw `size` inputs a replicate, from a mixture around the pilot's inputs that pass."""
    assert pilot.normal is not None
    passes = pilot.score > 0
    rows = systematic(pilot.weight[passes], _CLUSTERED_POINTS, question.generator)
    proposal = _mixture_around(pilot.normal[passes][rows], question.generator)
    units = question.unit_points(inputs.dim + 1, size)
    normal = torch.stack([proposal.from_unit(unit) for unit in units])
    standard = NormalMixture.standard(inputs.dim)
    log_ratio = torch.stack([standard.log_density(z) - proposal.log_density(z) for z in normal])
    score = torch.div(*_margins_at(normal, inputs, margins))
    return _weighted_sample(normal, log_ratio.exp() / size, score, question, inputs)


def _mixture_around(points: Tensor, generator: Generator) -> NormalMixture:
    """Fit two normals to each cluster of `n x d` points.

    One has about the cluster's covariance, which suits a small region. The other is as wide as
    the standard normal, which keeps the importance weights bounded.
    """
    dim, members = points.shape[1], _clusters(points, generator)
    identity = torch.eye(dim, dtype=points.dtype)
    clusters = [points[members == k] for k in members.unique()]
    covariances = []
    for cluster in clusters:
        # Few distinct points say little of a shape, so it is shrunk towards a sphere.
        cov, count = cluster.T.cov(correction=0).reshape(dim, dim), len(cluster.unique(dim=0))
        sphere = identity * (cov.trace() / dim if count > 1 else 1.0)
        covariances.append((count * cov + dim * sphere) / (count + dim) * (1 + 2 / dim))
    factors = torch.linalg.cholesky(torch.stack(covariances))
    weights = points.new_tensor([len(cluster) / len(points) / 2 for cluster in clusters])
    means = torch.stack([cluster.mean(0) for cluster in clusters])
    return NormalMixture(
        weights.repeat(2), means.repeat(2, 1), torch.cat([factors, identity.expand_as(factors)])
    )


def _clusters(points: Tensor, generator: Generator) -> Tensor:
    """Label `n x d` points by k-means++, whose seeding also finds small remote regions, `n`."""
    centers = points[:1]
    for _ in range(_CLUSTERS - 1):
        squares = (points[:, None] - centers).square().sum(-1).amin(1)
        if squares.any():
            centers = torch.cat([centers, points[squares.multinomial(1, generator=generator)]])
    for _ in range(_LLOYD_STEPS):
        members = torch.cdist(points, centers).argmin(1)
        centers = torch.stack([points[members == k].mean(0) for k in members.unique()])
    return members


def _margins_at(normal: Tensor, inputs: MappedInputs, margins: Margins) -> tuple[Tensor, Tensor]:
    """Evaluate `margins` at `... x d` scores, skipping the inputs that a constraint rejects."""
    X = inputs.from_unit(ndtr(normal))
    margin, sd = torch.full_like(X[..., 0], _REJECTED), torch.ones_like(X[..., 0])
    if (accepted := inputs.accepts(X)).any():
        margin[accepted], sd[accepted] = margins(X[accepted])
    return margin, sd


def _weighted_sample(
    normal: Tensor, weight: Tensor, score: Tensor, question: Question, inputs: MappedInputs
) -> WeightedSample:
    """Flatten `R x n x d` scores and `R x n` weights. Rejected inputs get no weight."""
    if inputs.allowed is not None:
        units = question.unit_points(inputs.dim, 4 * max(question.size, 2**12))
        weight = weight / inputs.accepts(inputs.from_unit(units)).double().mean(1, keepdim=True)
    X = inputs.from_unit(ndtr(normal))
    replicate = torch.arange(REPLICATES)[:, None].expand_as(weight)
    parts = (X, weight * inputs.accepts(X), replicate, score, normal)
    return WeightedSample(*(part.flatten(0, 1) for part in parts))
