"""Fitting a level whose kernel for the inputs is GPyTorch's, by autograd."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.module import Module
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from rnamf_torch.data import box_of
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.optimizer import minimize_with_autograd
from rnamf_torch.fitting.task import Choices, FitTask, LevelFit
from rnamf_torch.inference import Predictor
from rnamf_torch.levels import BOUNDS, Hyperparameters, LevelGP
from rnamf_torch.scales import Transforms

# Later starts begin with powers of this. A kernel that must pass through the runs is so far off at
# a slightly wrong period, say, that the first step shortens its lengthscale for good.
_FIRST_NUGGET = 0.1
# What a broken kernel raises. GPyTorch factorises a sum with a low-rank term as it builds it.
_BROKEN_KERNEL = (ValueError, NanError, NotPSDError, torch.linalg.LinAlgError)


@torch.inference_mode(False)
def fit_gpytorch_kernel(task: FitTask) -> LevelFit:
    """Start from the kernel as it was given, and from lengthscales that suit the inputs."""
    options = task.options
    if options.choices[:-1] != Choices().settled()[:-1]:
        raise ValueError(
            f"With a GPyTorch kernel, leave out {', '.join(Choices._fields[:-1])}. "
            "Transform the runs yourself instead."
        )
    runs, scaling = task.runs, task.scaling(Transforms())
    # Its trend is a parameter like the others, so it is plugged in until the end.
    gp = LevelGP(runs, scaling, task.families[0], task.trend_terms, task.infer_noise)
    lower, seen = task.lower(scaling.transforms), list[float]()

    def loss() -> Tensor:
        try:
            predictor = Predictor(gp.read_hyperparameters(differentiable=True), runs, lower)
        except _BROKEN_KERNEL:
            if not seen:
                raise
            # A long step has broken the kernel, as by a lengthscale of 0. Make the search back off.
            return max(seen) + 1 + 0 * torch.cat([v.flatten() for v in parameters.values()]).sum()
        likelihood = predictor.kriging.log_likelihood(predictor.outputscale)
        value = -(likelihood + options.use_prior * _log_prior(gp)) / len(runs.y)
        seen.append(value.item())
        return value

    parameters, bounds = get_parameters_and_bounds(gp, requires_grad=True)
    bounds |= {name: BOUNDS[end] for name in parameters if (end := name.split(".")[-1]) in BOUNDS}
    results = []
    for start in [*task.previous, *range(1 if task.previous else options.num_restarts)]:
        if isinstance(start, int):
            _reset(gp, box_of([runs])[1] * 3.0 ** (1 - start) if start else None)
        else:
            gp.write_hyperparameters(_in_units_of(gp, start))
        eased = [_FIRST_NUGGET**start] if isinstance(start, int) and start else []
        for nugget in [*eased, task.nugget]:
            gp.noise.nugget.fill_(nugget)
            value = minimize_with_autograd(loss, parameters, bounds, maxiter=300)
        results.append((value if math.isfinite(value) else math.inf, gp.read_hyperparameters()))
    _, best = min(results, key=lambda result: result[0])
    best = best._replace(
        uncertain_terms=runs.y.new_ones(0 if options.plug_in else task.trend_terms)
    )
    return LevelFit(scaling, [best], torch.column_stack(runs[:2])[:0])


def _in_units_of(gp: LevelGP, values: Hyperparameters) -> Hyperparameters:
    """Return earlier values as a start, with their lengthscales relative to today's ranges."""
    coordinates = replace(gp.covar_module.coordinates(), lengthscale=values.coordinates.lengthscale)
    no_terms = values.uncertain_terms[:0]
    return values._replace(coordinates=coordinates, uncertain_terms=no_terms, calibration=1.0)


@torch.no_grad()
def _reset(gp: LevelGP, lengthscales: Tensor | None) -> None:
    """Go back to the given kernel's values, except for any `d` lengthscales."""
    kernel = gp.covar_module
    assert kernel.input_kernel is not None and kernel.family.borrowed is not None
    kernel.input_kernel.load_state_dict(kernel.family.borrowed.state_dict())
    kernel.log_lengthscale.fill_(rules.LINK_LENGTHSCALE[0])
    kernel.log_outputscale.zero_()
    gp.mean_module.coefficients.zero_()
    if gp.noise.log_noise is not None:
        gp.noise.log_noise.fill_(rules.INFERRED_NOISE[0])
    if lengthscales is None:
        return
    for part in kernel.input_kernel.modules():
        if getattr(part, "has_lengthscale", False) and part.raw_lengthscale.requires_grad:
            sizes = lengthscales if part.active_dims is None else lengthscales[part.active_dims]
            sizes = sizes if part.lengthscale.shape[-1] == len(sizes) else sizes.mean()
            if hasattr(part, "period_length"):  # Its lengthscale is a share of a period.
                continue
            limits = part.raw_lengthscale_constraint
            if ((limits.lower_bound < sizes) & (sizes < limits.upper_bound)).all():
                part.lengthscale = sizes


def _log_prior(gp: LevelGP) -> Tensor:
    """Return the log prior of the level's parameters, with any that the user's kernel has."""
    kernel = gp.covar_module
    offsets = [
        kernel.log_outputscale / rules.OUTPUTSCALE_SD,
        (kernel.log_lengthscale[kernel.dim :] - rules.LINK_LENGTHSCALE[0]).sum()
        / rules.LINK_LENGTHSCALE[1],
    ]
    if gp.noise.log_noise is not None:
        mean, sd = rules.INFERRED_NOISE
        offsets.append((gp.noise.log_noise - kernel.log_outputscale - mean) / sd)
    priors = Module.named_priors(gp)
    given = [prior.log_prob(get(module)).sum() for _, module, prior, get, _ in priors]
    return torch.stack([*given, *(-0.5 * offset**2 for offset in offsets)]).sum()
