"""The probability that an output passes a limit (see docs/analysis.md)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from scipy import stats
from scipy.spatial import KDTree
from torch import Generator, Tensor
from torch.special import ndtri

from rnamf_torch.analysis.question import REPLICATES, Estimate, PathModel, Question, summarise
from rnamf_torch.analysis.rare_events import (
    WeightedSample,
    equally_weighted,
    importance_sample,
    subset_simulation,
)
from rnamf_torch.data import SINGLE_PRECISION, MappedInputs, as_float64, box_widths, warn
from rnamf_torch.inference import systematic

TOLERANCE = 0.03  # Sampling goes on until its error is within this share of the probability,
_NEGLIGIBLE = 1 / 3  # or within this share of the emulator's error,
_GROWTH = (1, 4, 16, 64)  # or it has drawn each of these multiples of `samples`.
# The share of the emulator's variance that is treated as one error common to all inputs. A path's
# errors cancel between regions more than real ones do (see docs/analysis.md).
_COMMON_SHARE = 0.25
_THINNING = 4  # Paths take at most one in this many of `samples`.
_PLATEAU_RUNS, _PLATEAU_SHARE = 3, 0.1  # So many runs that equal the limit are no coincidence.
_PLATEAU_SDS = 4.0  # On a plateau, a smaller excess is the emulator's ripple.


class Probability(NamedTuple):
    """An estimate, with the half-width that each source of error would give its interval.

    Attributes:
        has_both_sides: Whether the emulator's mean puts some draws on each side of the limit.
    """

    estimate: Estimate
    emulator_error: float
    sampling_error: float
    has_both_sides: bool


def probability(
    model: PathModel,
    inputs: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    output: int | str | None = None,
    coverage: float = 0.95,
    paths: int = 128,
    samples: int = 2**14,
    seed: int = 0,
) -> Estimate:
    """Estimate the probability that the top level's output is above a limit, or below one.

    Args:
        model: A fitted model, or what `extrapolate` gives.
        inputs: Bounds; a list or mapping of distributions, one an input; or a table of draws.
        above, below: The limit. Give one of them. An output that equals it does not pass it.
        output: The output's name or position, if there are several.
        coverage: The probability that the interval holds the answer.
        paths: How many sample paths carry the emulator's uncertainty.
        samples: How many inputs are drawn, for each factor of 8 that the probability is rare. Up
            to 85 times as many follow, until the sampling error is under 3% or is small beside
            the emulator's.
        seed: The same seed gives the same answer.

    Returns:
        The `mean`, `sd`, `lower` and `upper`, which count the emulator's and the sampling error.
    """
    if (above is None) == (below is None):
        raise ValueError("Give one limit, as above= or as below=.")
    side, given = ("above", above) if below is None else ("below", below)
    limit = as_float64(given, side).detach().cpu().squeeze()
    if limit.ndim or not limit.isfinite():
        raise ValueError(f"{side} must be one finite number, not {given!r}.")
    question = Question(model, inputs, output, coverage, paths, samples, seed)
    return estimate_probability(question, float(limit), side, TOLERANCE).estimate


def estimate_probability(
    question: Question, limit: float, side: str, tolerance: float
) -> Probability:
    """Carry out `probability`, with a sampling error within `tolerance` of the rarer side."""
    event, inputs, coverage = _Event(question, limit, side), question.inputs, question.coverage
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
    return Probability(found.clipped(0.0, 1.0), emulator_error, sampling_error, has_both_sides)


class _Event:
    """The event that the output passes a limit, or its complement if that is rarer.

    Sampling is precise only for the rarer side. `is_complement` says which was taken.
    """

    def __init__(self, question: Question, limit: float, side: str) -> None:
        self._question, self._limit, self._sign = question, limit, 1 if side == "above" else -1
        self._plateau, self.is_complement = _Plateau.of(question, limit), False
        passes = self.margins(question.inputs.draw(256))[0] > 0
        self.is_complement = bool(passes.double().mean() > 0.5)

    def margins(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far the mean is inside the event at `n x d` inputs, and its sd, each `n`."""
        mean, sd = self._question.moments(X)
        return self._margin(X, mean, sd), sd.clamp_min(1e-300)

    def on_paths(self, X: Tensor) -> Tensor:
        """Return how far each path is inside the event at `n x d` inputs, `S x n`."""
        (mean, sd), paths = self._question.moments(X), self._question.paths(X)
        common = ndtri((torch.arange(len(paths), dtype=torch.float64) + 0.5) / len(paths))[:, None]
        errors = (1 - _COMMON_SHARE) ** 0.5 * (paths - mean) + _COMMON_SHARE**0.5 * common * sd
        return self._margin(X, mean + errors, sd)

    def plateau_error(self, sample: WeightedSample) -> tuple[float, float]:
        """Return the probability lost and gained if a plateau ends halfway to the next runs."""
        if self._plateau is None:
            return 0.0, 0.0
        passes = (sample.score > 0) != self.is_complement
        is_on = self._plateau.membership(sample.X) > 0.5
        is_beyond = self._sign * (self._question.moments(sample.X)[0] - self._limit) > 0
        weight = sample.weight / len(sample.estimates)
        fewer, more = weight[passes & is_on], weight[is_beyond & ~passes & ~is_on]
        return float(fewer.sum()), float(more.sum())

    def _margin(self, X: Tensor, values: Tensor, sd: Tensor) -> Tensor:
        margin = self._sign * (values - self._limit)
        if self._plateau is not None:
            margin = margin - _PLATEAU_SDS * sd * self._plateau.membership(X)
        return -margin if self.is_complement else margin


class _Plateau(NamedTuple):
    """The runs whose output equals a limit, as where there is no damage, and the other runs.

    A smooth emulator ripples around that value, and would pass the limit on half of the plateau.
    """

    on: KDTree
    off: KDTree
    widths: Tensor

    @staticmethod
    def of(question: Question, limit: float) -> _Plateau | None:
        """Return the plateau at a limit, or None unless many top-level runs equal the limit."""
        X, y = question.top_runs()
        ties = (y - limit).abs() <= SINGLE_PRECISION * abs(limit)
        if len(X[ties].unique(dim=0)) < max(_PLATEAU_RUNS, _PLATEAU_SHARE * len(X.unique(dim=0))):
            return None
        warn(
            f"{int(ties.sum())} of the {len(y)} top-level runs equal the limit, {limit:g}. Inputs "
            "near them count as not passing it, so the probability is only rough. A limit that no "
            "run equals gives a sharper one."
        )
        widths = box_widths(torch.stack(X.aminmax(dim=0)))
        return _Plateau(KDTree(X[ties] / widths), KDTree(X[~ties] / widths), widths)

    def membership(self, X: Tensor) -> Tensor:
        """Return the probability that `n x d` inputs lie on it, for a uniform edge between runs."""
        on, off = (torch.from_numpy(tree.query(X / self.widths)[0]) for tree in self[:2])
        return 1 - (on / (on + off)).nan_to_num(0)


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
