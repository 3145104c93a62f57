"""Fitting all of a level's candidates, for the hyperparameters and the evidence of each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import varies
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.candidates import Candidate, InputScales, candidates_for, scaled_runs
from rnamf_torch.fitting.objective import FAILED, Objective
from rnamf_torch.fitting.optimizer import Optimizer, Points
from rnamf_torch.fitting.parameters import Layout, Prior
from rnamf_torch.fitting.task import FitTask
from rnamf_torch.kriging import Precision
from rnamf_torch.levels import Hyperparameters
from rnamf_torch.scales import Scale

_SUBSET_SIZES = (120, 600)  # Starts are improved on subsets of these sizes first.
_AVERAGED_RUNS = 400  # With more, one candidate takes all the weight.
_ALL_EQUAL = 1e-9  # Unit outputs that differ only by rounding are far smaller.


class CandidateFit(NamedTuple):
    """A candidate at its optimum, in the units of its scaled runs."""

    candidate: Candidate
    layout: Layout
    parameters: np.ndarray
    coefficients: np.ndarray  # Of the trend.
    outputscale: float
    log_evidence: float  # Of the outputs in the user's units, by Laplace's approximation.
    dof: float  # The number of runs, less the trend's terms.
    effective_parameters: float
    mean_squared_slope: float  # Of the posterior mean in the lower output, over the runs.
    precision: Precision

    def hyperparameters(self, task: FitTask) -> Hyperparameters:
        """Return its values in the user's units."""
        candidate, scaling, tensor = (
            self.candidate,
            self.candidate.data.scaling,
            task.runs.y.new_tensor,
        )
        family = next(family for family in task.families if family.name == candidate.family.name)
        row, coefficients, unit = (
            tensor(self.parameters),
            tensor(self.coefficients),
            scaling.output_unit,
        )
        outputscale = self.outputscale * unit**2
        noise = row[self.layout.noise].exp().sum() * outputscale
        uncertain = coefficients[
            : 0 if task.options.plug_in else 1 if candidate.ignores_lower else 2
        ]
        return Hyperparameters(
            family,
            scaling.transforms,
            self.layout.coordinates(row, candidate, family),
            outputscale,
            trend_height=scaling.output_center + unit * coefficients[:1].sum(),
            trend_slope=unit * coefficients[1:].sum() / scaling.width[-1],
            nugget=tensor(task.nugget),
            solver_noise_variance=noise * candidate.has_solver_noise,
            noise_variance=noise * task.infer_noise,
            uncertain_terms=torch.ones_like(uncertain),
        )

    @torch.inference_mode()
    def precision_for(self, task: FitTask, candidate: Candidate) -> Precision:
        """Return the precision of the runs of a like candidate, under these values."""
        slope = float(self.coefficients[1:].sum())
        objective = _optimizer(task, [candidate], self.layout, [slope]).objective
        profile = objective.profile(task.runs.y.new_tensor(self.parameters[None]), [0])
        ratio = profile.outputscale[0] / self.outputscale
        return Precision(ratio * profile.precision[0], ratio * profile.weights)


def likeliest(fits: Sequence[CandidateFit]) -> CandidateFit:
    """Return the fit with the most evidence."""
    return max(fits, key=lambda fit: fit.log_evidence)


def fit_candidates(task: FitTask) -> list[CandidateFit]:
    """Fit every candidate, and return those that may earn some weight."""
    candidates = candidates_for(task)
    is_all_censored = task.is_on_bound.all() and not varies(task.runs.y)
    if is_all_censored or (task.is_default and candidates[0].data.runs.y.abs().max() < _ALL_EQUAL):
        return [_from_the_prior(task, candidates[0])]
    fits = _fit_in_batches(task, candidates)
    if task.choices.log_inputs is None and (hinted := _hinted_scale(task, fits)):
        fits += _fit_in_batches(task, candidates_for(task, hinted))
    if not fits:
        raise ValueError(
            f"Level {task.index} cannot be fitted: the covariance of its runs is singular or "
            "overflows for every kernel. Remove wild outputs, or pass infer_noise=True."
        )
    return fits


def _hinted_scale(task: FitTask, fits: Sequence[CandidateFit]) -> Scale | None:
    """Add the logarithm of any input that the best warped kernel bends as a logarithm would."""
    if not (warped := [fit for fit in fits if fit.candidate.family.warped]):
        return None
    best = likeliest(warped)
    scales = InputScales(task.all_runs, task.categorical, task.options.fidelities)
    logs = best.candidate.data.scaling.transforms.inputs.is_log.to(scales.wide)
    is_bent = logs.new_tensor(best.parameters[best.layout.bend] < rules.LOG_LIKE_WARP)
    varying = best.candidate.data.columns[: len(scales.wide)]
    hinted = torch.zeros_like(varying).masked_scatter(varying, is_bent) & scales.wide & ~logs
    return scales.scale(logs | hinted) if hinted.any() else None


def _fit_in_batches(task: FitTask, candidates: Sequence[Candidate]) -> list[CandidateFit]:
    """Fit them all. On a scale with censored runs, one kernel first gives those their sites."""
    censored = [c for c in candidates if c.data.runs.site_variance is not None]
    ranked = sorted(censored, key=lambda c: (c.family.name == "matern", not c.ignores_lower))
    settled = {}
    for fit in _fit_by_shape(task, [*{c.data: c for c in ranked}.values()]):
        data = fit.candidate.data
        settled[data] = scaled_runs(task, data.scaling, fit.hyperparameters(task))
    return _fit_by_shape(task, [c._replace(data=settled.get(c.data, c.data)) for c in candidates])


def _fit_by_shape(task: FitTask, candidates: Sequence[Candidate]) -> list[CandidateFit]:
    shapes = {data: data.shape for data in dict.fromkeys(c.data for c in candidates)}
    return [
        fit
        for shape in dict.fromkeys(shapes.values())
        for fit in _fit_batch(task, [c for c in candidates if shapes[c.data] == shape])
    ]


@torch.inference_mode()
def _fit_batch(task: FitTask, candidates: Sequence[Candidate]) -> list[CandidateFit]:
    layout, size = Layout.of(candidates, task.infer_noise), len(candidates[0].data.order)
    optimizer, starts = _optimizer(task, candidates, layout), None
    count = 1 if task.previous else task.options.num_restarts
    for subset in (n for n in _SUBSET_SIZES if size > 1.5 * n):
        rows = np.sort(np.random.default_rng(0).choice(size, subset, replace=False))
        on_subset = _optimizer(task, candidates, layout, rows=torch.from_numpy(rows))
        starts, _ = on_subset.minimize(starts or on_subset.best_starts(count), rules.HOPELESS)
    starts = optimizer.warm_starts(task.previous).joined(starts or optimizer.best_starts(count))
    optima, values = optimizer.minimize(starts, rules.HOPELESS * (size <= _AVERAGED_RUNS))
    return _with_evidence(task, optimizer, optima, values)


def _with_evidence(
    task: FitTask, optimizer: Optimizer, optima: Points, values: np.ndarray
) -> list[CandidateFit]:
    """Add the evidence (12) of docs/method.md to each optimum, and drop those that failed."""
    objective, layout = optimizer.objective, optimizer.objective.layout
    candidates, at = [objective.candidates[i] for i in optima.owners], optimizer.profile(optima)
    coefficients, outputscale, slope_variance, information, slopes = (
        v.cpu().numpy() for v in at[:5]
    )
    ratios = optimizer.prior.precision_ratios(information * task.options.use_prior)
    dof = objective.dof.cpu().numpy()[optima.owners]
    evidence = objective.constant - values - 0.5 * np.log(ratios).sum(1)
    with np.errstate(all="ignore"):
        if not layout.has("outputscale"):
            # Add the curvature and prior that it would have as a parameter. The prior has
            # Student's tails, so that an exact link is not punished for leaving nothing to explain.
            squared = (np.log(outputscale) / rules.OUTPUTSCALE_SD) ** 2
            evidence -= 0.5 * np.log1p(dof * rules.OUTPUTSCALE_SD**2 / 2) + 2 * np.log1p(
                squared / 4
            )
        if coefficients.shape[1] > 1:
            # The slope needs a proper prior, to be compared with a model that has none.
            variance = rules.SLOPE_SD**2 + slope_variance
            cost = 0.5 * (coefficients[:, 1] ** 2 / variance + np.log(2 * math.pi * variance))
            evidence -= np.where([candidate.ignores_lower for candidate in candidates], 0, cost)
    works = (values < FAILED / 2) & np.isfinite(evidence + coefficients.sum(1) + outputscale)
    effective, precisions = (
        (1 - 1 / ratios).sum(1),
        map(Precision, at.precision, at.weights[:, None]),
    )
    rows = zip(
        optima.parameters, coefficients, outputscale, evidence, dof, effective, slopes, precisions
    )
    return [CandidateFit(c, layout, *row) for c, row, ok in zip(candidates, rows, works) if ok]


def _from_the_prior(task: FitTask, candidate: Candidate) -> CandidateFit:
    """Return values for equal outputs, which say nothing of how the simulator varies."""
    layout, runs = Layout.of([candidate], task.infer_noise), candidate.data.runs
    row = Prior([candidate._replace(ignores_lower=True)], layout, task.infer_noise).means[0]
    row[layout.inputs] -= math.log(2)
    row[layout.link] = 0
    size, terms = runs.regressors.shape
    precision = Precision(torch.eye(size).to(runs.y), runs.y.new_zeros(1, size))
    return CandidateFit(
        candidate, layout, row, np.zeros(terms), 1.0, 0.0, size, 0.0, 0.0, precision
    )


def _optimizer(
    task: FitTask,
    candidates: Sequence[Candidate],
    layout: Layout,
    slopes: Sequence[float] | None = None,
    rows: Tensor | None = None,
) -> Optimizer:
    use_prior, infer = task.options.use_prior, task.infer_noise
    objective = Objective(candidates, layout, infer, task.nugget, use_prior, slopes, rows)
    return Optimizer(objective, Prior(candidates, layout, infer), use_prior)
