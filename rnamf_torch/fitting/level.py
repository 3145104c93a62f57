"""Fitting one level: its kernels' hyperparameters, and their weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import Runs, varies
from rnamf_torch.fitting.objective import FAILED, Layout, Objective, UnitRuns
from rnamf_torch.fitting.optimizer import Optima, Optimizer
from rnamf_torch.fitting.prior import Prior
from rnamf_torch.inference import LowerOutput
from rnamf_torch.kernels import Family, ridge_gain
from rnamf_torch.levels import LevelGP

_SUBSET_RUNS = 120
_AVERAGED_RUNS = 400
_HOPELESS = 25.0  # A log posterior this far behind ends with no weight.
_MAX_RIDGE_INPUTS = 3  # With more, the search for a direction is slow and seldom pays.
_NEGLIGIBLE_WEIGHT = 0.01
# No kernel is the truth, so raw evidence is too sure of the best, and so are its error bars.
# These corrections are empirical (see docs/method.md).
_TEMPERATURE = 3.0
_INFLATION_IN_AN_AVERAGE = 3.0
_INFLATION_ALONE = 6.0  # A single kernel has no disagreement to widen its error bars.


class FitOptions(NamedTuple):
    """See `RecursiveNonAdditiveModel.fit`. `plug_in` leaves out the trend's uncertainty."""

    use_prior: bool
    plug_in: bool
    num_restarts: int


@torch.no_grad()
def fit_level(
    level: int,
    components: Sequence[LevelGP],
    runs: Runs,
    lower: LowerOutput | None,
    options: FitOptions,
    previous: Sequence[LevelGP] | None,
) -> None:
    """Set each component's hyperparameters and weight, starting also from `previous` if given."""
    unit, columns = _unit_runs(components[0], runs, lower)
    with torch.inference_mode():
        optimizer, optima = _optimize(components, unit, columns, options, previous)
        curvatures = np.ones_like(optima.parameters)
        if options.use_prior and len(unit.y) <= _AVERAGED_RUNS:
            curvatures = optimizer.curvatures(optima)
        coefficients, outputscales = optimizer.profile(optima)
    # Laplace's approximation of each kernel's evidence.
    handicaps = [family.handicap for family in optima.families]
    evidence = -optima.values - 0.5 * np.log(curvatures).sum(1) - handicaps
    works = (optima.values < FAILED / 2) & np.isfinite(
        evidence + coefficients.sum(1) + outputscales
    )
    if not works.any():
        raise ValueError(
            f"Level {level} cannot be fitted: the covariance of its runs is singular or overflows "
            "for every kernel. Remove wild outputs, or pass infer_noise=True."
        )
    weights = _weights(np.where(works, evidence, -np.inf))
    if options.use_prior:
        outputscales = outputscales * _inflation(
            optimizer.objective.freedom, curvatures, len(components)
        )

    names = [family.name if ok else None for family, ok in zip(optima.families, works)]
    for gp in components:
        gp.weight.zero_()
        if gp.covar_module.family.name in names:
            i = names.index(gp.covar_module.family.name)
            _write(
                gp,
                optima.families[i],
                optimizer.objective.layout,
                columns,
                optima.parameters[i],
                coefficients[i],
                outputscales[i],
            )
            gp.uncertain_terms.fill_(0 if options.plug_in else coefficients.shape[1])
            gp.weight.fill_(weights[i])


def _optimize(
    components: Sequence[LevelGP],
    runs: UnitRuns,
    columns: Tensor,
    options: FitOptions,
    previous: Sequence[LevelGP] | None,
) -> tuple[Optimizer, Optima]:
    first, families = components[0], [gp.covar_module.family for gp in components]
    if runs.inputs.shape[1] not in range(2, _MAX_RIDGE_INPUTS + 1):
        families = [family._replace(ridged=False) for family in families]

    def optimizer_on(runs: UnitRuns, slope: float) -> Optimizer:
        infer_noise, nugget = first.noise.log_noise is not None, float(first.noise.nugget)
        objective = Objective(runs, families, nugget, infer_noise, options.use_prior, slope)
        prior = Prior(objective.layout, first.covar_module.is_augmented)
        return Optimizer(objective, prior, options.use_prior)

    slope = float((torch.linalg.pinv(runs.regressors) @ runs.y)[1:].sum())
    optimizer, size = optimizer_on(runs, slope), len(runs.y)
    scout = optimizer
    if size > 1.5 * _SUBSET_RUNS:
        # Starts are tried on a subset. It has the noisiest run, so that it has the same parameters.
        rows = torch.from_numpy(np.random.default_rng(0).choice(size, _SUBSET_RUNS, replace=False))
        rows = torch.cat([rows, runs.noise.argmax()[None].cpu()]).unique()
        scout = optimizer_on(runs.take(rows), slope)

    starts = scout.screen(options.num_restarts if previous is None else 1)
    if scout is not optimizer:
        starts = scout.minimize(families, starts).parameters[:, None]
    if previous is not None:
        warm = np.stack(
            [
                _read(old, gp, optimizer.objective.layout, columns)
                for old, gp in zip(previous, components)
            ]
        )
        starts = np.concatenate([optimizer.prior.clip(warm)[:, None], starts], axis=1)
    # With many runs one kernel takes all the weight, so only the heaviest is finished.
    margin = 0.0 if size > _AVERAGED_RUNS else _HOPELESS
    optima = optimizer.minimize(families, starts, margin)

    if runs.root is not None and runs.regressors.shape[1] > 1:
        # The slope scales the errors that it is estimated under, so estimate it once more.
        optimizer = optimizer_on(
            runs, float(optimizer.profile(optima)[0][optima.values.argmin(), 1])
        )
        optima = optimizer.minimize(optima.families, optima.parameters[:, None])
    return optimizer, optima


def _inflation(freedom: int, curvatures: np.ndarray, num_kernels: int) -> np.ndarray:
    """What the uncertainty of the outputscale, and of the other parameters, adds to a variance."""
    fitted = (1 - 1 / curvatures).sum(1)
    per_parameter = _INFLATION_IN_AN_AVERAGE if num_kernels > 1 else _INFLATION_ALONE
    return freedom / max(freedom - 2, 1) * (1 + per_parameter * fitted / freedom)


def _weights(log_evidence: np.ndarray) -> np.ndarray:
    weights = np.exp((log_evidence - log_evidence.max()) / _TEMPERATURE)
    # Subtracting, where a cut-off would jump, keeps the model continuous in its data.
    weights = (weights / weights.sum() - _NEGLIGIBLE_WEIGHT).clip(min=0)
    return weights / weights.sum()


def _unit_runs(gp: LevelGP, runs: Runs, lower: LowerOutput | None) -> tuple[UnitRuns, Tensor]:
    """The runs, sorted so that their order cannot matter, and the kernel's columns that vary."""
    kernel, trend = gp.covar_module, gp.mean_module
    table = runs.X if lower is None else torch.cat([runs.X, lower.mean[:, None]], dim=1)
    columns = varies(table)
    table = (table - kernel.center) / kernel.width
    link = table[:, -1:] if lower is not None and columns[-1] else None
    regressors = torch.ones_like(runs.y)[:, None]
    # A line through two runs would leave nothing to measure the error by.
    if link is not None and len(runs.y) > 2:
        regressors = torch.cat([regressors, link], dim=1)
    root = None if lower is None or lower.root is None else lower.root / kernel.width[-1]
    unit = UnitRuns(
        table[:, : kernel.dim][:, columns[: kernel.dim]],
        link,
        regressors[:, : len(trend.coefficients)],
        (runs.y - trend.center) / trend.unit,
        runs.noise / trend.unit**2,
        root,
    )
    order = np.lexsort(torch.cat([runs.y[None], runs.X.T]).cpu().numpy())
    return unit.take(torch.from_numpy(order)), columns


def _read(source: LevelGP, target: LevelGP, layout: Layout, columns: Tensor) -> np.ndarray:
    """One model's values as a row of parameters in the units of another."""
    theirs, ours = source.covar_module, target.covar_module
    row = ours.width.new_zeros(layout.size)
    row[: layout.link.stop] = (theirs.lengthscale.to(row) / ours.width).log()[columns]
    if theirs.warp_rate is not None:
        row[layout.bend] = theirs.warp_rate.to(row)[columns[: ours.dim]]
    if theirs.ridge is not None:
        gain = ridge_gain(layout.inputs.stop)
        row[layout.bend] = theirs.ridge.to(row)[columns[: ours.dim]] / gain
    row[layout.noise] = float((source.noise.inferred / theirs.outputscale).log().clamp_min(-20))
    row[layout.outputscale] = math.log(float(theirs.outputscale) / float(ours.output_unit) ** 2)
    return row.cpu().numpy()


def _write(
    gp: LevelGP,
    family: Family,
    layout: Layout,
    columns: Tensor,
    parameters: np.ndarray,
    coefficients: np.ndarray,
    outputscale: float,
) -> None:
    kernel = gp.covar_module
    row = kernel.width.new_tensor(parameters)
    kernel.log_lengthscale.zero_()[columns] = row[: layout.link.stop]
    kernel.log_outputscale.fill_(math.log(outputscale))
    if kernel.warp_rate is not None:
        kernel.warp_rate.zero_()[columns[: kernel.dim]] = row[layout.bend]
    if kernel.ridge is not None:
        gain = family.ridged * ridge_gain(layout.inputs.stop)
        kernel.ridge.zero_()[columns[: kernel.dim]] = gain * row[layout.bend]
    if gp.noise.log_noise is not None:
        gp.noise.log_noise.copy_(row[layout.noise].sum() + math.log(outputscale))
    gp.mean_module.coefficients.zero_()[: len(coefficients)] = row.new_tensor(coefficients)
    gp.has_values.fill_(1)
