"""Fitting a large level: hyperparameters from a subset, then a check of every run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from tqdm.auto import tqdm

from rnamf_torch.data import Runs, common_sign
from rnamf_torch.fitting import outliers
from rnamf_torch.fitting.level import fit_exactly
from rnamf_torch.fitting.options import FitOptions
from rnamf_torch.inference import Blocks, Chain
from rnamf_torch.levels import MAX_EXACT_RUNS, Level, on_scale

_LARGE = 1000
_FIRST_SUBSET, _SPREAD_RUNS, _CLUSTERS, _CLUSTER_RUNS = 150, 300, 10, 40
_MORE_SUBSETS, _MISFIT = 2, 10.0  # While the mean squared standardised error is above this.
_CHECK_BLOCK = 128
_CALIBRATION_BLOCKS, _CALIBRATION_BLOCK = 16, 800
_MARGIN = 1.5  # A few blocks miss the worst places.
_PATIENCE = 5.0  # Seconds before a progress bar shows.


@torch.no_grad()
def fit_level(
    levels: Sequence[Level], below: Chain, options: FitOptions, previous: Level | None
) -> None:
    """Set the first level that `below` lacks, starting also from `previous` if it is given."""
    index = len(below.levels)
    level, choice = levels[index], options.choices.approximate
    runs = level.all_runs
    if choice is False and len(runs.y) > MAX_EXACT_RUNS:
        raise ValueError(
            f"Level {index} has {len(runs.y):,} runs, above the limit of {MAX_EXACT_RUNS:,} for an "
            "exact fit. Leave approximate out."
        )
    level.approximate.fill_(len(runs.y) > _LARGE if choice is None else choice)
    if not level.approximate or len(runs.y) <= _SPREAD_RUNS + _CLUSTERS * _CLUSTER_RUNS:
        return fit_exactly(levels, below, options, previous)

    seeks_outliers = options.choices.ignore_outliers is not False
    wild = outliers.wild_runs(runs.detached()) if seeks_outliers else runs.y.isnan()
    if options.choices.log_outputs is None and common_sign(runs.y[~wild]) == 0:
        options = options._replace(choices=options.choices._replace(log_outputs=False))
    known = torch.column_stack(runs[:2])[wild]
    pool, hard = _sorted(runs.detached().take(~wild)), runs.X[:0].detach()
    steps = range(2 + _MORE_SUBSETS)
    for step in tqdm(steps, f"Fitting level {index}", delay=_PATIENCE, leave=False, disable=None):
        try:
            level.set_all_runs(pool.take(_subset(pool, level if step else None, hard)), known)
            fit_exactly(levels, below, options, previous)
        finally:
            level.set_all_runs(runs, torch.cat([known, level.outliers]))
        if step:
            squares = _check(level, below, seeks_outliers)
            if squares.mean() < _MISFIT:
                break
            # The subset has missed something, such as a kink. The next one will not.
            hard = torch.cat(
                [hard, level.runs.X.detach()[squares.topk(_CLUSTERS // 3 + 1).indices]]
            )
    if options.use_prior and not runs.noise.any():
        _calibrate(level, below)


def _sorted(runs: Runs) -> Runs:
    """So that their order cannot matter."""
    return runs.take(
        torch.from_numpy(np.lexsort(torch.cat([runs.y[None], runs.X.T]).cpu().numpy()))
    )


def _subset(runs: Runs, fitted: Level | None, hard: Tensor) -> Tensor:
    """Runs from all over, with the extremes. Given a first fit, also clusters of near neighbours.

    The spread runs show the long range, and the clusters the range at which predictions are made.
    Some clusters lie around the `k x d` inputs that were `hard` to predict.
    """
    shuffled = np.random.default_rng(0).permutation(len(runs.y))
    table = torch.column_stack(runs[:2]).cpu().numpy()
    rows = [table.argmin(0), table.argmax(0), shuffled[: _SPREAD_RUNS if fitted else _FIRST_SUBSET]]
    if fitted:
        coordinates = fitted.heaviest.covar_module.coordinates()
        centers = torch.cat([hard, runs.X[shuffled[:_CLUSTERS]]])[:_CLUSTERS]
        points, queries = (coordinates.of_inputs(X).cpu().numpy() for X in (runs.X, centers))
        rows.append(KDTree(points).query(queries, _CLUSTER_RUNS)[1].ravel())
    return torch.from_numpy(np.unique(np.concatenate(rows)))


def _blocks(level: Level, below: Chain, size: int) -> Blocks:
    runs, treatment = level.runs.detached(), level.treatment
    lower = below.link(runs.X, treatment, is_large=True).lower
    return Blocks(level.heaviest, on_scale(runs, treatment.outputs), lower, size, False)


def _check(level: Level, below: Chain, seeks_outliers: bool) -> Tensor:
    """Set aside the runs that their neighbours call wrong. Gives the others' squared errors, `n`.

    Each is left out of a small block, and its error is in standard deviations.
    """
    runs, blocks = level.runs.detached(), _blocks(level, below, _CHECK_BLOCK)
    y, squares, is_wrong = blocks.runs.y, torch.zeros_like(runs.y), runs.y.isnan()
    low, high = y.quantile(y.new_tensor([0.01, 0.99]))
    for rows, is_own, precision, weighted in blocks.neighbourhoods():
        squares[rows[is_own]] = (weighted**2 / precision.diagonal())[is_own]
        if seeks_outliers:
            found = outliers.unconfirmed(precision, weighted, y[rows], high - low)
            is_wrong[rows[found][is_own[found]]] = True
    if not is_wrong.any():
        return squares
    wrong = torch.column_stack(runs[:2])[is_wrong]
    level.set_all_runs(level.all_runs, torch.cat([level.outliers, wrong]))
    return _check(level, below, False)


def _calibrate(level: Level, below: Chain) -> None:
    """Scale the variances to the left-out errors of whole blocks, which no subset can show."""
    blocks = _blocks(level, below, _CALIBRATION_BLOCK)
    count = len(blocks.partition)
    mean, variance = blocks.leave_one_out(range(0, count, max(count // _CALIBRATION_BLOCKS, 1)))
    squares = (blocks.runs.y - mean) ** 2 / variance
    factor = _MARGIN * torch.maximum(squares.nanmean(), squares.nanquantile(0.95) / 1.96**2)
    for gp in level.components if factor > 0 else ():
        gp.covar_module.log_outputscale.add_(factor.log())
        if gp.noise.log_noise is not None:
            gp.noise.log_noise.add_(factor.log())
