"""Choosing a level's lower output: the last level, another one, or a blend (see docs/rivals.md)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.fitting import rules
from rnamf_torch.fitting.estimates import fit_candidates
from rnamf_torch.fitting.failures import wild_runs
from rnamf_torch.fitting.task import FitTask
from rnamf_torch.fitting.weights import average_candidates
from rnamf_torch.kriging import Kriging
from rnamf_torch.linalg import cholesky

_TRIAL_RUNS = 50
_MOST_RIVALS = 5  # A trial of every level below would make the time grow with their square.
# What a blend may leave unexplained: its lengthscale, its variance, and the noise's share of that.
_RESIDUALS = list(product((0.25, 0.6, 2.0), 10.0 ** np.arange(-8, 2.1, 0.5), (1e-5, 1e-2, 1.0)))


def with_best_lower_output(task: FitTask) -> FitTask:
    """Return the task with the lower output that trial fits favour."""
    below, choices = task.below, task.options.choices
    if below is None or task.index < 2 or not task.is_default or choices.use_lower is False:
        return task
    order = task.runs.y.argsort(stable=True)
    if choices.ignore_outliers is not False:
        order = order[~wild_runs(task.runs)[order]]
    spaced = torch.linspace(0, len(order) - 1, min(len(order), _TRIAL_RUNS)).round().long()
    trial = replace(task.on(order[spaced]).choosing(use_lower=True), previous=[])

    scale, means = below.level_means(trial.runs.X)
    y, last = scale.for_outputs(trial.runs.y)(trial.runs.y), task.index - 1
    correlations = (_standardized(y) @ _standardized(means[:, :last])).abs()
    others = sorted(correlations.argsort(descending=True, stable=True)[: _MOST_RIVALS - 1].tolist())
    rivals = [below, *(below.with_weights(np.eye(task.index)[k].tolist()) for k in others)]
    priors = [rules.LADDER_PRIOR, *[0.0] * len(others)]
    residuals = _residual_covariances(below.input_scale(trial.runs.X), task.categorical)
    weights = _blend_weights(means, y, [*others, last], residuals)
    if (count := int(weights.count_nonzero())) > 1:
        rivals.append(below.with_weights(weights.tolist()))
        priors.append(rules.BLEND_PRIOR * (count - 1))
    scores = [average_candidates(fit_candidates(replace(trial, below=r)), r)[1] for r in rivals]
    return replace(task, below=rivals[int(np.add(scores, priors).argmax())])


def _blend_weights(means: Tensor, y: Tensor, levels: list[int], residuals: Tensor) -> Tensor:
    """Regress `n` outputs on these columns of `n x L` means. Drop any that lowers the evidence."""
    weights, sds = torch.zeros_like(means[0]), means.std(0, correction=0)
    levels = [level for level in levels if sds[level]]
    if len(levels) < 2 or not y.std():
        return weights
    means, y = _standardized(means), _standardized(y)

    def regress(levels: list[int]) -> tuple[float, Tensor, list[int]]:
        """Return the log evidence and the slopes, averaged over the residuals' covariances."""
        # Rivals that say the same are expected to share the slope.
        F, signs = means[:, levels], (y @ means[:, levels]).sign()
        prior = (torch.eye(len(levels)).to(y) + signs.outer(signs)) / len(levels) ** 2
        kriging = Kriging(cholesky(residuals + F @ prior @ F.T), y[None])
        logs = kriging.log_likelihood(outputscale=y.new_ones(()))
        return (
            float(logs.logsumexp(0)),
            logs.softmax(0) @ kriging.weights()[:, 0] @ F @ prior,
            levels,
        )

    evidence, slopes, _ = regress(levels)
    while len(levels) > 1:
        fewer = (regress([level for level in levels if level != gone]) for gone in levels)
        if (best := max(fewer, key=lambda fit: fit[0]))[0] < evidence:
            break
        evidence, slopes, levels = best
    weights[levels] = slopes / sds[levels]
    return weights / weights.abs().sum().clamp_min(1e-300).copysign(weights.sum())


def _residual_covariances(X: Tensor, categorical: Sequence[int]) -> Tensor:
    """Return the covariance of a constant, a smooth function and noise, for each `_RESIDUALS`."""
    ranges = X.amax(0) - X.amin(0)
    gaps = (X[:, None] - X) / ranges.where(ranges > 0, 1.0)
    gaps[..., list(categorical)] = (gaps[..., list(categorical)] != 0).to(X)
    lengthscale, variance, noise = X.new_tensor(_RESIDUALS).T[..., None, None]
    smooth = (-gaps.square().mean(-1) / 2 / lengthscale**2).exp()
    return 1 + variance * (smooth + noise * torch.eye(len(X)).to(X))


def _standardized(values: Tensor) -> Tensor:
    sd = values.std(0, correction=0)
    return (values - values.mean(0)) / sd.where(sd > 0, 1.0)
