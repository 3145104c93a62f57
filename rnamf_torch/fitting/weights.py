"""From the fitted candidates to the weighted average that a level predicts with."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from scipy.special import softmax

from rnamf_torch.fitting import rules
from rnamf_torch.fitting.candidates import ScaledRuns
from rnamf_torch.fitting.estimates import CandidateFit
from rnamf_torch.fitting.task import LowerLevels
from rnamf_torch.fitting.widening import parameter_factor

Average = list[tuple[CandidateFit, float]]  # With their weights.


def average_candidates(
    fits: Sequence[CandidateFit], below: LowerLevels | None
) -> tuple[Average, float]:
    """Return the fits that keep some weight, heaviest first, and the best group's log weight.

    Candidates that differ only in their kernel form a group. A level has one choice of scales, so
    it takes the best group, and the best one on the same scales that differs in having a link.
    """
    members: dict[tuple[ScaledRuns, bool], list[CandidateFit]] = {}
    for fit in fits:
        members.setdefault((fit.candidate.data, fit.candidate.ignores_lower), []).append(fit)
    best, *others = sorted((_weigh_group(g, below) for g in members.values()), key=lambda g: -g[1])
    groups, scores = zip(best, *[other for other in others if _can_join(best[0], other[0])][:1])
    # Subtracting, where a cut-off would jump, keeps the model continuous in its data.
    pairs = [
        (fit, share * weight - rules.LEAST_WEIGHT[fit.candidate.has_solver_noise])
        for group, share in zip(groups, softmax(scores))
        for fit, weight in group
    ]
    total = sum(weight for _, weight in pairs if weight > 0)
    average = [(fit, float(weight / total)) for fit, weight in pairs if weight > 0]
    return sorted(average, key=lambda pair: -pair[1]), scores[0]


def _weigh_group(fits: Sequence[CandidateFit], below: LowerLevels | None) -> tuple[Average, float]:
    """Return the weights (14) within a group, and its log weight (15), of docs/method.md."""
    scores = [fit.candidate.log_prior + fit.log_evidence for fit in fits]
    group, candidate = list(zip(fits, softmax(scores))), fits[0].candidate
    prior = rules.UNLINKED_PRIOR * candidate.ignores_lower
    forecast = -len(candidate.data.order) * math.log(_expected_error(group, below))
    # Any level counts, so that rival lower outputs are scored alike, whatever the units.
    if below is not None and below.any_solver_noise_weight > rules.NOISY_LEVEL:
        forecast *= rules.NOISY_FORECAST
    return group, max(scores) + forecast + prior


def _expected_error(group: Average, below: LowerLevels | None) -> float:
    """Return a group's mean standard deviation at a new input, in the user's units.

    Evidence is earned on the outputs' scale, at runs where the lower output is known. This also
    counts the cost of not knowing it, and the long tail of the log scale.
    """
    fits, candidate = [fit for fit, _ in group], group[0][0].candidate
    runs, scaling, tensor = (
        candidate.data.runs,
        candidate.data.scaling,
        candidate.data.runs.y.new_tensor,
    )
    weights = tensor([weight for _, weight in group])
    errors, variances = map(torch.cat, zip(*(fit.precision.leave_one_out() for fit in fits)))
    if runs.site_variance is not None:
        variances = (variances - runs.site_variance).clamp_min(0)
    variances = variances * tensor([parameter_factor(fit) for fit in fits])[:, None]
    error = weights @ errors
    variance = weights @ (variances + (errors - error) ** 2)
    if below is not None and not candidate.ignores_lower:
        at_runs = 0.0 if runs.lower_root is None else float(runs.lower_root.square().sum(1).mean())
        elsewhere = below.typical_variance(scaling.transforms) / float(scaling.width[-1]) ** 2
        slope_squared = weights @ tensor([fit.mean_squared_slope for fit in fits])
        variance = variance + max(elsewhere - at_runs, 0) * slope_squared
    mean, unit = scaling.output_center + scaling.output_unit * (runs.y - error), scaling.output_unit
    _, variance = scaling.transforms.outputs.moments(mean, unit**2 * variance)
    return float(variance.sqrt().mean().nan_to_num(math.inf).clamp(1e-150, 1e150))


def _can_join(first: Average, second: Average) -> bool:
    a, b = first[0][0].candidate, second[0][0].candidate
    is_same_scale = a.data.scaling.transforms.is_like(b.data.scaling.transforms)
    return is_same_scale and a.ignores_lower != b.ignores_lower
