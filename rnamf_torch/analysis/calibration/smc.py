"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), with nothing to tune.

Particles start from the prior. The likelihood's power rises from 0 to 1, in steps that each keep
half of them effective. After each step they are resampled, and moved by Metropolis steps that are
built on a normal mixture, which follows separate modes and curved ridges.

Resampling keeps the particles' order, so relatives are always neighbours. So each half of them can
move by a mixture that was fitted to the other, and batches show the effective sample size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Generator, Tensor

from rnamf_torch.analysis.calibration.proposals import Proposal
from rnamf_torch.inference import progress, systematic

LogDensity = Callable[[Tensor], Tensor]  # From `n x d` points to `n` values.

_EFFECTIVE_SHARE = 0.5
_MAX_STAGES, _MAX_MOVES = 200, 30
# Moves go on until the particles correlate at most this much with where they began.
_STAGE_CORRELATION, _FINAL_CORRELATION = 0.55, 0.25
_LOCAL_ACCEPTANCE = 0.3
_SHORTEST_STEP = 0.03
_BATCHES = 64


class Particles(NamedTuple):
    """`n x d` points, with the `n` values of each log density there."""

    points: Tensor
    log_prior: Tensor
    log_likelihood: Tensor

    def take(self, rows: Tensor) -> Particles:
        return Particles(*(part[rows] for part in self))


class Sampler:
    """Draws from the product of a prior and a likelihood, which is not called outside the prior.

    `is_probability` marks the coordinates whose prior ends at 0 and 1.
    """

    def __init__(
        self, log_prior: LogDensity, log_likelihood: LogDensity, is_probability: Tensor, seed: int
    ) -> None:
        self._is_probability = is_probability
        self._log_prior, self._log_likelihood = log_prior, log_likelihood
        self._generator = Generator().manual_seed(seed)
        self._step, self._jump_share = 0.7, 0.5

    @torch.no_grad()
    def run(self, prior_draws: Tensor, particles: int, samples: int) -> tuple[Particles, float]:
        """Return `samples` equally weighted particles, and the logarithm of the evidence."""
        state, power, log_evidence = self._evaluate(prior_draws), 0.0, 0.0
        if not state.log_likelihood.isfinite().any():
            raise ValueError(
                "The likelihood is not finite at any draw from the prior. Check the units of the "
                "measurements and of their errors."
            )
        with progress("Calibrating", total=1.0) as bar:
            for stage in range(_MAX_STAGES):
                left = 1 - power
                rise = _rise(state.log_likelihood, left) if stage < _MAX_STAGES - 1 else left
                power = 1.0 if rise == left else power + rise
                log_weights = rise * state.log_likelihood
                log_evidence += float(log_weights.logsumexp(0)) - math.log(len(log_weights))
                count = samples if rise == left else particles
                state, has_mixed = self._resample_and_move(state, log_weights, count, power)
                if rise == left:
                    break
                if not has_mixed:  # More particles support a mixture of more components.
                    particles = max(min(2 * particles, samples), particles)
                # The power grows about geometrically, which tells how many stages are left.
                stages_left = math.log(power) / math.log1p(-min(rise / power, 0.9))
                bar.update(max((stage + 1) / (stage + 2 + stages_left) - bar.n, 0))
        return state, log_evidence

    def _evaluate(self, points: Tensor) -> Particles:
        log_prior = self._log_prior(points).nan_to_num(-math.inf, neginf=-math.inf)
        log_likelihood = torch.full_like(log_prior, -math.inf)
        if (inside := log_prior.isfinite()).any():
            values = self._log_likelihood(points[inside])
            log_likelihood[inside] = values.where(values.isfinite(), -math.inf)
        return Particles(points, log_prior, log_likelihood)

    def _resample_and_move(
        self, state: Particles, log_weights: Tensor, count: int, power: float
    ) -> tuple[Particles, bool]:
        """Return `count` equally weighted particles, and whether they left their ancestors."""
        enough = _STAGE_CORRELATION if power < 1 else _FINAL_CORRELATION
        weights = log_weights.softmax(0)
        state, weights = state.take(weights > 0), weights[weights > 0]
        middle = max(int(torch.searchsorted(weights.cumsum(0), 0.5)), 1)
        first = state.points[:middle], weights[:middle]
        second = (state.points[middle:], weights[middle:]) if middle < len(weights) else first
        pairs = (second, first), (first, second)
        proposals = [Proposal.fitted(*pair, self._is_probability) for pair in pairs]
        state = start = state.take(systematic(weights, count, self._generator))
        for _ in range(_MAX_MOVES):
            state = self._move(state, proposals, power)
            if _largest_correlation(start, state) < enough:
                return state, True
        return state, False

    def _move(self, state: Particles, proposals: list[Proposal], power: float) -> Particles:
        """Make one Metropolis step, and adapt the next one to how often it was accepted."""
        count = len(state.points)
        is_jump = self._uniform(count) < self._jump_share
        # A mode that is too small to have a component of its own needs the shorter steps.
        sizes = self._step * _SHORTEST_STEP ** (self._uniform(count) ** 3)
        halves = []
        for proposal, rows in zip(proposals, torch.arange(count).chunk(2)):
            start = state.points[rows]
            end = proposal.draw(start, sizes[rows], is_jump[rows], self._generator)
            halves.append((end, proposal.log_density(start) - proposal.log_density(end)))
        points, log_ratio = map(torch.cat, zip(*halves))
        new = self._evaluate(points)
        log_ratio += new.log_prior - state.log_prior
        log_ratio += power * (new.log_likelihood - state.log_likelihood)
        accepted = self._uniform(len(points)).log() < log_ratio
        jumps, steps = (
            float(accepted[kind].sum() / kind.sum().clamp_min(1)) for kind in (is_jump, ~is_jump)
        )
        self._step = min(self._step * math.exp(2 * (steps - _LOCAL_ACCEPTANCE)), 1.0)
        self._jump_share = min(max(2 * jumps, 0.15), 0.85)
        both = Particles(*map(torch.cat, zip(state, new)))
        return both.take(torch.arange(len(points)) + len(points) * accepted)

    def _uniform(self, count: int) -> Tensor:
        return torch.rand(count, dtype=torch.float64, generator=self._generator)


def effective_size(points: Tensor) -> float:
    """Return how many independent draws `n x d` particles are worth, in their worst coordinate.

    It compares the variance of the means of neighbouring particles with that of the particles.
    """
    means = torch.stack([batch.mean(0) for batch in points.tensor_split(_BATCHES)])
    sizes = (_BATCHES * points.var(0) / means.var(0)).nan_to_num(1.0)
    return min(float(sizes.min()), len(points))


def _rise(log_likelihood: Tensor, most: float) -> float:
    """Return the rise in the power, up to `most`, that keeps `_EFFECTIVE_SHARE` effective."""
    values = log_likelihood[log_likelihood.isfinite()]

    def excess(log_rise: float) -> float:
        weights = (math.exp(log_rise) * values).softmax(0)
        return 1 / float(weights.square().sum()) - _EFFECTIVE_SHARE * len(values)

    return most if excess(math.log(most)) >= 0 else math.exp(brentq(excess, -720, math.log(most)))


def _largest_correlation(start: Particles, now: Particles) -> float:
    """Return the most that a coordinate, or the likelihood, correlates with its earlier value."""
    a, b = (torch.column_stack([state.points, state.log_likelihood]) for state in (start, now))
    a, b = a - a.mean(0), b - b.mean(0)
    return float(((a * b).sum(0) / a.norm(dim=0) / b.norm(dim=0)).nan_to_num(0, 0, 0).max())
