"""The probability that an output passes a limit, or that any does (see docs/analysis.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Generator, Tensor

from rnamf_torch.analysis.events import Event
from rnamf_torch.analysis.question import REPLICATES, Estimate, PathModel, Question, summarise
from rnamf_torch.analysis.rare_events import (
    WeightedSample,
    equally_weighted,
    importance_sample,
    subset_simulation,
)
from rnamf_torch.data import MappedInputs, Range, as_float64, read_ranges
from rnamf_torch.inference import systematic

TOLERANCE = 0.03  # Sampling goes on until its error is within this share of the probability,
_NEGLIGIBLE = 1 / 3  # or within this share of the emulator's error,
_GROWTH = (1, 4, 16, 64)  # or it has drawn each of these multiples of `samples`.
_THINNING = 4  # Paths take at most one in this many of `samples`.


class FailureEstimate(Estimate):
    """The probability that any of several outputs leaves its range.

    Attributes:
        shares: For each of them, the share of the failures in which it is outside. Their sum is
            above 1 where several fail together, and they are NaN if no failure was found.
    """

    shares: dict[Any, float]

    def __repr__(self) -> str:
        return f"{Estimate(*self)!r}"[:-1] + f", shares={self.shares})"


class Probability(NamedTuple):
    """An estimate, with the half-width that each source of error would give its interval.

    Attributes:
        shares: For each output, the share of the failures in which it is outside its range.
        has_both_sides: Whether the emulator's mean puts some draws on each side of the limit.
    """

    estimate: Estimate
    emulator_error: float
    sampling_error: float
    has_both_sides: bool
    shares: list[float]


def probability(
    model: PathModel,
    inputs: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    outside: Mapping[Any, Any] | None = None,
    output: int | str | None = None,
    correlation: Any = None,
    coverage: float = 0.95,
    paths: int = 128,
    samples: int = 2**14,
    seed: int = 0,
) -> Estimate:
    """Estimate the probability that the top level's output passes a limit, or that any does.

    Args:
        model: A fitted model, or what `extrapolate` gives.
        inputs: Bounds; a list or mapping of distributions, one an input; or a table of draws.
        above, below: The limit. Give one of them. An output that equals it does not pass it.
        outside: In their place, each of several outputs' safe `(lower, upper)`, of which either may
            be None, or the True or False that it must be.
        output: For `above` or `below`, the output's name or position, if there are several.
        correlation: Joins the inputs' distributions by a Gaussian copula: the correlations of their
            normal scores, as a matrix or a mapping such as `{("width", "height"): 0.6}`.
        coverage: The probability that the interval holds the answer.
        paths: How many sample paths carry the emulator's uncertainty.
        samples: How many inputs are drawn, for each factor of 8 that the probability is rare. Up
            to 85 times as many follow, until the sampling error is under 3% or is small beside
            the emulator's.
        seed: The same seed gives the same answer.

    Returns:
        The `mean`, `sd`, `lower` and `upper`, which count the emulator's and the sampling error.
        With `outside`, `shares` also gives the share of the failures in which each output fails.
    """
    if sum(given is not None for given in (above, below, outside)) != 1:
        raise ValueError("Give one limit, as above= or as below=, or else ranges, as outside=.")
    if outside is None:
        side, given = ("above", above) if below is None else ("below", below)
        limit = as_float64(given, side).detach().cpu().squeeze()
        if limit.ndim or not limit.isfinite():
            raise ValueError(f"{side} must be one finite number, not {given!r}.")
        ranges = {output: range_before(float(limit), side)}
    else:
        ranges = read_outside(outside, output)
    question = Question(model, inputs, list(ranges), coverage, paths, samples, seed, correlation)
    found = estimate_probability(question, list(ranges.values()), TOLERANCE)
    if outside is None:
        return found.estimate
    estimate = FailureEstimate(*found.estimate)
    estimate.shares = dict(zip(ranges, found.shares))
    return estimate


def range_before(limit: float, side: str) -> Range:
    """Return the values that do not pass a limit on the side `"above"` or `"below"`."""
    return Range(-math.inf, limit) if side == "above" else Range(limit, math.inf)


def read_outside(outside: Any, output: Any) -> dict[Any, Range]:
    """Read the argument `outside`. It names its outputs, so `output` must be None."""
    ranges = read_ranges(outside, "outside")
    if output is not None:
        raise ValueError("outside names its own outputs. Leave output out.")
    if not ranges or not all(limits.ends for limits in ranges.values()):
        raise ValueError(f"outside must give each of its outputs a finite end, not {outside!r}.")
    if any(map(callable, ranges)):
        raise TypeError(
            "outside takes outputs, not functions. Have the simulator return that value."
        )
    return ranges


def estimate_probability(question: Question, ranges: list[Range], tolerance: float) -> Probability:
    """Carry out `probability`, with a sampling error within `tolerance` of the rarer side."""
    if question.bounded is not None:
        scale = question.bounded.scale
        supports = [Range(*map(float, scale.column(j).support())) for j in range(len(ranges))]
        always_fails = [a.lower > b.upper or a.upper < b.lower for a, b in zip(ranges, supports)]
        ranges = [*map(_reachable, ranges, supports)]
        if any(always_fails) or not any(limits.ends for limits in ranges):
            value = float(any(always_fails))
            shares = [1.0 if fails else math.nan for fails in always_fails]
            return Probability(Estimate(value, 0.0, value, value), 0.0, 0.0, False, shares)
    event, inputs, coverage = Event(question, ranges), question.inputs, question.coverage
    if isinstance(inputs, MappedInputs):
        sample = subset_simulation(question, inputs, event.margins)
    else:
        sample = equally_weighted(*question.draws(question.size, math.inf), event.margins)

    # The mean gives a first answer. Paths correct it, on inputs whose side is uncertain.
    count = REPLICATES * question.size // _THINNING
    rows, weight = _near_limit(sample, count, question.generator)
    changes = (event.on_paths(sample.X[rows]) > 0).double() - (sample.score[rows] > 0).double()
    members = torch.nn.functional.one_hot(sample.replicate[rows], len(sample.estimates)).double()
    corrections = (changes * weight) @ members
    tails = corrections.new_tensor([1 - coverage, 1 + coverage]) / 2
    emulator_error = float(corrections.mean(1).quantile(tails).diff()) / 2

    first, refined = sample, sample
    for factor in _GROWTH if inputs.table is None and tolerance < math.inf else ():
        wanted = max(tolerance * float(refined.estimates.mean()), _NEGLIGIBLE * emulator_error)
        if _sampling_error(refined, coverage) <= wanted:
            break
        size = factor * question.size
        if not isinstance(inputs, MappedInputs):
            refined = equally_weighted(*question.draws(size, math.inf), event.margins)
        elif refined.estimates.any():
            refined = importance_sample(question, inputs, event.margins, refined, size)
    sample = min(refined, first, key=lambda option: _sampling_error(option, coverage))

    mean, sd, lower, upper = summarise((sample.estimates + corrections).T, coverage)
    error_floor = _rule_of_three(sample, coverage)
    if isinstance(inputs, MappedInputs) and inputs.known_draws < math.inf:
        error_floor = _binomial_error(max(mean, 0), inputs.known_draws, coverage)
        lower, upper = lower - error_floor, upper + error_floor
    found = Estimate(mean, sd, min(lower, mean - error_floor), max(upper, mean + error_floor))
    if event.is_complement:
        found = Estimate(1 - found.mean, sd, 1 - found.upper, 1 - found.lower)
    fewer, more = event.plateau_error(first)
    found = Estimate(found.mean, sd, found.lower - fewer, found.upper + more)
    emulator_error += (fewer + more) / 2
    sampling_error = max(_sampling_error(sample, coverage), error_floor)
    has_both_sides = bool(sample.estimates.any())
    shares = event.shares(first if event.is_complement else sample)
    return Probability(
        found.clipped(0.0, 1.0), emulator_error, sampling_error, has_both_sides, shares
    )


def _reachable(limits: Range, support: Range) -> Range:
    """Drop the ends of a range that an output with this support can never pass."""
    lower = limits.lower if limits.lower > support.lower else -math.inf
    return Range(lower, limits.upper if limits.upper < support.upper else math.inf)


def _near_limit(sample: WeightedSample, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Sample up to `count` rows near the limit, and return their Horvitz-Thompson weights too."""
    # The importance falls as a power, not as a normal's tail, since paths may be skewed.
    importance = sample.weight / (1 + (sample.score / 3).abs().clamp_max(1e3) ** 4)
    inclusion = (count * importance / importance.sum()).clamp_max(1)
    rows = systematic(inclusion, math.ceil(inclusion.sum()), generator).unique()
    rows = rows[inclusion[rows] > 0]
    return rows, sample.weight[rows] / inclusion[rows]


def _sampling_error(sample: WeightedSample, coverage: float) -> float:
    """Return the half-width of the Student's t interval over the replicates' estimates."""
    count = len(estimates := sample.estimates)
    error = stats.t.ppf((1 + coverage) / 2, count - 1) * float(estimates.std()) / count**0.5
    return max(error, _rule_of_three(sample, coverage))


def _rule_of_three(sample: WeightedSample, coverage: float) -> float:
    """Return the largest probability that so many draws could have missed altogether."""
    least = float(sample.weight[sample.weight > 0].min())
    return -math.log1p(-coverage) * least / len(sample.estimates)


def _binomial_error(estimate: float, count: float, coverage: float) -> float:
    """Return the half-width for a probability that rests on `count` independent draws."""
    score = stats.norm.ppf((1 + coverage) / 2)
    return float(score * (estimate / count) ** 0.5 - math.log1p(-coverage) / count)
