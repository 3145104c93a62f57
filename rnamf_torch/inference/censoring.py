"""Runs that sit on a bound, and so say only that the latent value is at or past it.

Expectation propagation replaces each by a *site*: a normal observation of that value, with a mean
and a variance of its own (Rasmussen and Williams 2006, section 3.6). See docs/bounds.md.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rnamf_torch.kriging import Precision

_STEPS, _DAMPING = 24, 0.5
_CLEARANCE = 3.0  # A run ends at least this many of its own standard deviations past the bound.
_PRIOR_VARIANCE = 4.0  # Of the runs' mean distance past it, which nothing else need limit.
_ROUNDING = 1e-13


@torch.no_grad()
def sites(precision: Precision, sides: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return each site's mean less its bound, and its variance, each `... x n` and else 0.

    Args:
        precision: Of the runs, if the censored ones are observed at their bound with noise.
        sides: -1 for a run on the lower bound, 1 on the upper, and 0 between, `... x n`.
        variance: That noise's, which is about the latent values' own, `... x 1`.
    """
    rows = sides.reshape(-1, sides.shape[-1]).any(0).nonzero()[:, 0]
    side, sd = sides[..., rows], variance.sqrt()
    is_censored, identity = side.abs(), torch.eye(len(rows)).to(sides)
    # The posterior under that noise, in units of its sd and from the bounds.
    start_mean = -sd * precision.weights[..., 0, rows] * is_censored
    start = identity - variance.unsqueeze(-1) * precision.matrix[..., rows[:, None], rows]
    start = start * is_censored.unsqueeze(-1) * is_censored.unsqueeze(-2)

    prior = 1 / (_PRIOR_VARIANCE * is_censored.sum(-1, keepdim=True).clamp_min(1))
    tau, nu = torch.zeros_like(start_mean), torch.zeros_like(start_mean)  # Natural parameters.
    for _ in range(_STEPS):
        change = tau + prior - 1
        covariance = torch.linalg.solve(identity + start * change.unsqueeze(-2), start)
        mean = start_mean + (covariance @ (nu - change * start_mean).unsqueeze(-1))[..., 0]
        marginal = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(_ROUNDING)
        cavity_variance = marginal / (1 - tau * marginal).clamp_min(1e-9)
        cavity_mean = cavity_variance * (mean / marginal - nu)
        past, new_variance = _truncated(side * cavity_mean, cavity_variance)
        new_tau = (1 / new_variance - 1 / cavity_variance).clamp(0, 1 / _ROUNDING)
        new_nu = side * past * (new_tau + 1 / cavity_variance) - cavity_mean / cavity_variance
        tau, nu = tau.lerp(new_tau * is_censored, _DAMPING), nu.lerp(new_nu * is_censored, _DAMPING)
    parts = sd * nu / (tau + prior), variance / (tau + prior) * is_censored
    offset, noise = (
        part.new_zeros(*part.shape[:-1], sides.shape[-1]).index_copy(-1, rows, part)
        for part in parts
    )
    return offset, noise


def _truncated(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the moments of a normal variable, given that it is positive.

    A normal with just those moments would still be negative one time in ten, and the run would not
    be predicted on its bound. So the variance is cut to leave a clearance.
    """
    sd = variance.sqrt()
    score = (mean / sd).clamp_min(-1e3)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-score / 2**0.5)
    past = score + hazard
    share = (1 - hazard * past).clamp_min(1e-7).minimum((past / _CLEARANCE) ** 2)
    return sd * past, variance * share
