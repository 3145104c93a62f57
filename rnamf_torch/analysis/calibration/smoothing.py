"""A continuous distribution from a table of draws, whose rows are too few to sample among."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Generator, Tensor
from torch.special import ndtri

from rnamf_torch import data
from rnamf_torch.analysis.mixtures import NormalMixture, fit_mixture

_MAX_ROWS, _ROWS_PER_PARAMETER = 2**14, 5
_INVERSION_POINTS = 4096


class Marginal(NamedTuple):
    """An increasing map from scores to values, with the scores of `n` draws and its log slopes."""

    quantile: Callable[[np.ndarray], np.ndarray]
    scores: Tensor
    log_slopes: Tensor


def smoothed(
    draws: Tensor, schema: data.Schema
) -> tuple[data.MappedInputs, NormalMixture | None, list[int]]:
    """Return a map from scores, their mixture and the free columns, for `n x k` draws.

    A column that is constant, or linear in others as the last of some fractions is, stays so.
    """
    if len(draws) < (least := _ROWS_PER_PARAMETER * (schema.dim + 1)):
        raise ValueError(
            f"prior has {len(draws)} rows, too few to show a distribution. Give at least {least}, "
            "two rows of bounds, or a distribution for each parameter."
        )
    draws = draws[torch.randperm(len(draws), generator=Generator().manual_seed(0))[:_MAX_ROWS]]
    center, (low, high) = draws.mean(0).where(data.varies(draws), draws[0]), draws.aminmax(dim=0)
    free, links = _linear_relations(draws)
    marginals, mixture = _best_fit(draws, free, schema) if free else ([], None)

    def quantile(unit: Tensor) -> Tensor:
        X = center.repeat(len(unit), 1)
        for j, marginal in zip(free, marginals):
            X[:, j] = torch.from_numpy(marginal.quantile(ndtri(unit[:, j]).numpy()))
        return X + (X - center) @ links

    def allowed(X: Tensor) -> Tensor:
        return ((low <= X) & (high >= X)).all(1)

    return data.MappedInputs(schema.dim, quantile, allowed=allowed), mixture, free


def _linear_relations(draws: Tensor) -> tuple[list[int], Tensor]:
    """Return the columns that earlier ones leave free, and the others' slopes in them, `k x k`."""
    sd, dim = draws.std(0), draws.shape[1]
    standard = ((draws - draws.mean(0)) / sd).where(data.varies(draws), 0.0)
    free, links = list[int](), draws.new_zeros(dim, dim)
    for j, column in enumerate(standard.T):
        slopes = torch.linalg.lstsq(standard[:, free], column[:, None]).solution[:, 0]
        if (column - standard[:, free] @ slopes).abs().max() < 1e-5:
            links[free, j] = slopes * sd[j] / sd[free]
        else:
            free.append(j)
    return free, links


def _best_fit(
    draws: Tensor, free: list[int], schema: data.Schema
) -> tuple[list[Marginal], NormalMixture]:
    """Fit a mixture to the columns as they are, or to their normal scores if that does better.

    Scores suit edges and long tails, but they push separate modes together.
    """
    options, half = [], len(draws) // 2
    is_discrete = [
        j in schema.space.columns or len(draws[:, j].unique()) ** 2 <= len(draws) for j in free
    ]
    for continuous in (_linear, _interpolated):
        marginals = [(_steps if d else continuous)(draws[:, j]) for j, d in zip(free, is_discrete)]
        scores = torch.stack([marginal.scores for marginal in marginals], dim=1)
        ones = scores.new_ones(len(scores))
        mixture = fit_mixture(scores[:half], ones[:half], scores[half:], ones[half:])
        log_density = mixture.log_density(scores) - sum(m.log_slopes for m in marginals)
        options.append((float(log_density[half:].mean()), marginals, mixture.refitted(scores)))
    return max(options, key=lambda option: option[0])[1:]


def _linear(values: Tensor) -> Marginal:
    mean, sd = values.mean(), values.std()
    return Marginal(partial(np.polyval, [float(sd), float(mean)]), (values - mean) / sd, sd.log())


def _steps(values: Tensor) -> Marginal:
    """The draws are shuffled, so each value's ties are spread over its step at random."""
    (ordered, order), scores = values.sort(stable=True), _scores_of_ranks(len(values))
    edges, table = ((scores[1:] + scores[:-1]) / 2).numpy(), ordered.numpy()
    return Marginal(lambda z: table[np.searchsorted(edges, z)], scores[order.argsort()], 0 * values)


def _interpolated(values: Tensor) -> Marginal:
    scores, sd = _scores_of_ranks(len(values)).numpy(), float(values.std())
    knots = np.linspace(scores[0], scores[-1], round(2 * len(values) ** (1 / 3)))
    curve = PchipInterpolator(knots, np.interp(knots, scores, values.sort().values))

    def quantile(z: np.ndarray) -> np.ndarray:
        inside = z.clip(knots[0], knots[-1])
        return curve(inside) + (z - inside) * sd

    fine = np.linspace(knots[0], knots[-1], _INVERSION_POINTS)
    own = np.interp(values, curve(fine), fine)
    slopes = torch.from_numpy(curve(own, 1)).clamp_min(1e-3 * sd)
    return Marginal(quantile, torch.from_numpy(own), slopes.log())


def _scores_of_ranks(count: int) -> Tensor:
    return ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
