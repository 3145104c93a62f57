"""Fitting one level: its kernels' hyperparameters, and their weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.models.level import LevelGP
from rnamf_torch.models.lower import LowerOutput
from rnamf_torch.models.objective import Objective, UnitRuns
from rnamf_torch.models.prior import Prior
from rnamf_torch.models.runs import Runs
from rnamf_torch.models.scaling import varies
from rnamf_torch.models.search import Optimum, Search

OPT = dict(infl=2.0, temp=1.0, laplace=1.0, pen=(0, 0, 0, 0), dfcut=2)
_SUBSET_RUNS = 120
_AVERAGED_RUNS = 400
_RACE_ITERATIONS = 3
_NEGLIGIBLE_WEIGHT = 0.01


class FitOptions(NamedTuple):
    """See `RecursiveNonAdditiveModel.fit`. `plug_in` leaves out all uncertainty in the estimates."""

    use_prior: bool
    plug_in: bool
    num_restarts: int


def fit_level(
    members: Sequence[LevelGP],
    runs: Runs,
    lower: LowerOutput | None,
    options: FitOptions,
    previous: Sequence[LevelGP] | None,
) -> None:
    """Set each member's hyperparameters and weight, starting also from `previous` if given."""
    unit, columns = _unit_runs(members[0], runs, lower)
    with torch.inference_mode():
        fits = [
            _MemberFit(gp, unit, columns, options, None if previous is None else previous[i])
            for i, gp in enumerate(members)
        ]
        if len(unit.y) > _AVERAGED_RUNS and len(fits) > 1:
            # With this many runs one kernel takes all the weight, so only the leader is finished.
            for fit in fits:
                fit.improve(_RACE_ITERATIONS)
            leader = min(fits, key=lambda fit: fit.optimum.value)
            leader.finish()
            weights = np.array([float(fit is leader) for fit in fits])
        else:
            for fit in fits:
                fit.finish()
            weights = _weights([fit.log_evidence() - OPT["pen"][i] for i, fit in enumerate(fits)])
    for fit, weight in zip(fits, weights):
        fit.store(float(weight))


def _weights(log_evidence: Sequence[float]) -> np.ndarray:
    weights = np.exp((np.array(log_evidence) - max(log_evidence)) / OPT["temp"])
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
    loadings = None if lower is None or lower.loadings is None else lower.loadings / kernel.width[-1]
    unit = UnitRuns(
        table[:, : kernel.dim][:, columns[: kernel.dim]],
        link,
        regressors[:, : len(trend.coefficients)],
        (runs.y - trend.center) / trend.unit,
        runs.noise / trend.unit**2,
        loadings,
    )
    order = np.lexsort(torch.cat([runs.y[None], runs.X.T]).cpu().numpy())
    return unit.take(torch.from_numpy(order)), columns


class _MemberFit:
    """The search for one kernel's hyperparameters."""

    def __init__(
        self,
        gp: LevelGP,
        runs: UnitRuns,
        columns: Tensor,
        options: FitOptions,
        previous: LevelGP | None,
    ) -> None:
        self._gp, self._columns, self._options = gp, columns, options
        self._curvature = np.empty(0)
        slope = float((torch.linalg.pinv(runs.regressors) @ runs.y)[1:].sum())
        self._search = explorer = self._search_on(runs, slope)
        if len(runs.y) > 1.5 * _SUBSET_RUNS:
            rows = np.random.default_rng(0).choice(len(runs.y), _SUBSET_RUNS, replace=False)
            explorer = self._search_on(runs.take(torch.from_numpy(rows)), slope)
            if explorer.objective.layout != self._search.objective.layout:
                explorer = self._search
        self._is_polished = explorer is self._search
        if previous is None:
            self.optimum = explorer.minimize(explorer.screen(options.num_restarts))
        else:
            starts = [self._read(previous)]
            if self._is_polished:
                starts.extend(explorer.screen(1))
            self.optimum = self._search.minimize(np.stack(starts))
            self._is_polished = True

    def _search_on(self, runs: UnitRuns, slope: float) -> Search:
        gp, use_prior = self._gp, self._options.use_prior
        infer_noise = gp.noise.log_noise is not None
        objective = Objective(
            runs, gp.covar_module.family, float(gp.noise.nugget), infer_noise, use_prior, slope
        )
        return Search(objective, Prior(objective.layout, gp.covar_module.is_augmented), use_prior)

    def improve(self, max_iterations: int = 200) -> None:
        """Continue from the optimum so far, on all the runs."""
        self.optimum = self._search.minimize(self.optimum.parameters[None], max_iterations)

    def finish(self) -> None:
        """Converge, and measure how well the runs pin the parameters down."""
        runs = self._search.objective.runs
        if runs.loadings is not None and runs.regressors.shape[1] > 1:
            # The slope scales the errors that it is estimated under, so estimate it once more.
            profile = self._search.objective.profile(runs.y.new_tensor(self.optimum.parameters))
            self._search = self._search_on(runs, float(profile.coefficients[1]))
            self._is_polished = False
        if not self._is_polished:
            self.improve()
        if not self._options.plug_in and len(runs.y) <= _AVERAGED_RUNS:
            self._curvature = self._search.curvature(self.optimum)

    def log_evidence(self) -> float:
        """By Laplace's approximation, up to a constant that all kernels share."""
        return -self.optimum.value - OPT["laplace"] * 0.5 * float(np.log(self._curvature).sum())

    def _read(self, gp: LevelGP) -> np.ndarray:
        """Another model's values as a row of parameters in this one's units."""
        layout, ours, theirs = self._search.objective.layout, self._gp.covar_module, gp.covar_module
        row = ours.width.new_empty(layout.size)
        row[: layout.link.stop] = (theirs.lengthscale.to(row) / ours.width).log()[self._columns]
        if theirs.warp_rate is not None:
            row[layout.warp] = theirs.warp_rate.to(row)[self._columns[: ours.dim]]
        row[layout.noise] = float((gp.noise.inferred / theirs.outputscale).log().clamp_min(-20))
        row[layout.outputscale] = math.log(float(theirs.outputscale) / float(ours.output_unit) ** 2)
        return self._search.prior.clip(row.cpu().numpy())

    @torch.no_grad()
    def store(self, weight: float) -> None:
        """Write the result into the Gaussian process."""
        gp, objective = self._gp, self._search.objective
        kernel, layout = gp.covar_module, objective.layout
        row = kernel.width.new_tensor(self.optimum.parameters)
        with torch.inference_mode():
            coefficients, outputscale = objective.profile(row)
        log_outputscale = math.log(outputscale * self._inflation())

        kernel.log_lengthscale.zero_()[self._columns] = row[: layout.link.stop]
        kernel.log_outputscale.fill_(log_outputscale)
        if kernel.warp_rate is not None:
            kernel.warp_rate.zero_()[self._columns[: kernel.dim]] = row[layout.warp]
        if gp.noise.log_noise is not None:
            gp.noise.log_noise.copy_(row[layout.noise].sum() + log_outputscale)
        gp.mean_module.coefficients.zero_()[: len(coefficients)] = coefficients
        gp.uncertain_terms.fill_(0 if self._options.plug_in else len(coefficients))
        gp.weight.fill_(weight)
        gp.has_values.fill_(1)

    def _inflation(self) -> float:
        """What the outputscale's and the other parameters' uncertainty add to the variance."""
        objective = self._search.objective
        if self._options.plug_in or objective.runs.noise.any():
            return 1.0
        freedom = objective.freedom
        fitted = float((1 - 1 / self._curvature).sum())
        return freedom / max(freedom - OPT["dfcut"], 1) * (1 + OPT["infl"] * fitted / freedom)
