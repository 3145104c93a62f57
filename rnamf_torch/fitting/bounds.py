"""The scales to try for a bounded output, and its censored runs in a fit (see docs/bounds.md)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Normal

from rnamf_torch.data import Runs, Scaling
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.task import FitTask
from rnamf_torch.inference import LowerOutput, Predictor
from rnamf_torch.levels import Hyperparameters
from rnamf_torch.scales import LINEAR, Bounded, Scale, confined

ScalePair = tuple[Scale, Scale]  # Of the lower output, and of the outputs.


def bounded_scales(task: FitTask, unbounded: list[ScalePair]) -> list[ScalePair]:
    """Clip the scales that would be tried anyway, and add some that bend near the bounds."""
    y, below = task.runs.y, task.below
    lower, upper = y.new_tensor(task.options.bounds)
    pairs = [(link, confined(outputs, lower, upper)) for link, outputs in unbounded]
    # Only the lower level's own scale tells how far past a bound it is.
    link = LINEAR if below is None else below.scale
    if below and link.censored_side(link(below.runs[-1].y)).any():
        pairs = [(link, outputs) for _, outputs in pairs]
    if task.choices.log_outputs is not None:
        return pairs
    if below and link.is_bounded and link.contains(y).all():
        pairs += [(link, link)] * (not any(link.is_like(outputs) for _, outputs in pairs))
        if _offsets(below.runs[-1].y - lower) or _offsets(upper - below.runs[-1].y):
            return pairs  # The level below has tried the bent scales, on more runs.
    low, high = _offsets(y - lower), _offsets(upper - y)
    offsets = [*zip(low, high), *((o, 0.0) for o in low), *((0.0, o) for o in high)]
    bent = (Bounded.between(lower, upper, *y.new_tensor(pair)) for pair in dict.fromkeys(offsets))
    return pairs + [(link, outputs) for outputs in bent]


def _offsets(distances: Tensor) -> list[float]:
    """List the offsets to try at one bound, given the `n` runs' distances from it."""
    inside = distances[distances > 0]
    if not len(inside) or not distances.max() > rules.NEAR_BOUND * distances.min():
        return []
    least, most = float(inside.min()), float(inside.max())
    # Runs on the bound would lie absurdly far from the others if the offset were smaller.
    nearest = least if (distances == 0).any() else 0.0
    return [max(share * most, nearest) for share in rules.BOUND_OFFSETS]


def sites_for(
    runs: Runs,
    sides: Tensor,
    lower: LowerOutput | None,
    scaling: Scaling,
    values: Hyperparameters | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the latent values with a site for each censored run, and the sites' variances.

    The third result turns each site's log density into the log probability of being past its
    bound, so that scales can be compared by their evidence. Each is `n`.
    """
    if values is None:
        unit = scaling.output_unit
        return runs.y + sides * unit, sides**2 * (2 * unit) ** 2, torch.zeros_like(sides)
    predictor = Predictor(values, runs, lower)
    (mean, variance), latent = predictor.leave_one_out(), predictor.runs.y
    log_past = torch.special.log_ndtr(sides * (mean - runs.y) / variance.sqrt())
    site = Normal(mean, (variance + predictor.site_variance).sqrt(), validate_args=False)
    return latent, predictor.site_variance, log_past - site.log_prob(latent)
