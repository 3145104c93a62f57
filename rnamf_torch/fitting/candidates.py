"""The models that compete for a level: each is a kernel on one choice of scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import Runs, Scaling, varies
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.bounds import bounded_scales, sites_for
from rnamf_torch.fitting.task import FitTask
from rnamf_torch.kernels import Family
from rnamf_torch.levels import Hyperparameters, on_scale
from rnamf_torch.scales import (
    LINEAR,
    Scale,
    Transforms,
    common_sign,
    log_input_scale,
    log_scale,
    spans_a_ratio,
)


class UnitRuns(NamedTuple):
    """A level's runs in the units of its scaling, with only the columns that vary."""

    inputs: Tensor  # n x d, and 0 for a category.
    lower: Tensor  # n x 1, or n x 0.
    regressors: Tensor  # n x k.
    y: Tensor  # n.
    noise: Tensor  # Known variances, n.
    lower_root: Tensor | None  # A root of the covariance of the lower outputs, n x u.
    codes: Tensor | None = None  # Like `inputs`, and 0 for all but the categories.
    site_variance: Tensor | None = None  # The part of `noise` that stands for censoring, n.

    def take(self, rows: Tensor) -> UnitRuns:
        """Select the runs at these indices."""
        return UnitRuns._make(None if part is None else part[rows] for part in self)


@dataclass(frozen=True, eq=False)
class ScaledRuns:
    """A level's runs on one choice of scales, with the way back to the user's units."""

    scaling: Scaling
    runs: UnitRuns  # Sorted, so that their order cannot matter.
    order: Tensor  # The row that each came from, n.
    columns: Tensor  # Which of the kernel's columns vary.
    log_jacobian: float  # Turns a log density of these outputs into one in the user's units.

    @property
    def shape(self) -> tuple[bool, ...]:
        """What two must share for their candidates to be fitted in one batch."""
        return *self.columns.tolist(), self.runs.lower_root is None, bool(self.runs.noise.any())


class Candidate(NamedTuple):
    """A Gaussian process before its hyperparameters are fitted."""

    family: Family
    data: ScaledRuns
    has_solver_noise: bool = False
    ignores_lower: bool = False
    log_prior: float = 0.0


def candidates_for(task: FitTask, hinted: Scale | None = None) -> list[Candidate]:
    """List all candidates that the choices leave open, or those on a `hinted` input scale."""
    versions = [scaled_runs(task, task.scaling(scales)) for scales in _transforms(task, hinted)]
    use_lower, log_prior = task.choices.use_lower, 0 if hinted is None else rules.HINT_PRIOR
    # Those of a family are adjacent, so that one call serves them all.
    return [
        Candidate(family, data, has_solver_noise, ignores_lower, log_prior)
        for family, has_solver_noise in _kernels(task, versions[0].runs.inputs)
        for data in versions
        for ignores_lower in ([False, True] if use_lower is None else [not use_lower])
        if not (ignores_lower and data.scaling.transforms.smooth_link)
    ]


def _kernels(task: FitTask, inputs: Tensor) -> list[tuple[Family, bool]]:
    """List each family that suits these unit inputs, and whether it has solver noise."""
    families, noise, numeric = task.families, task.choices.solver_noise, int(inputs.any(0).sum())
    if len(families) > 1:
        names = rules.KERNELS if task.index else rules.FIRST_KERNELS
        families = [family for family in families if family.name in names]
    if task.categorical and not numeric:
        families = families[:1]  # On categories they are all the same.
    if not 2 <= numeric <= rules.MAX_RIDGE_INPUTS:
        families = [family._replace(ridged=False) for family in families]
    if len(inputs) < rules.RUNS_TO_WARP * numeric:
        families = [family for family in families if not family.warped]
    # Solver noise blurs the kernels' differences, so one stands for all unless the user decides.
    return [(families[0], True)] * (noise is None) + [(family, bool(noise)) for family in families]


def _transforms(task: FitTask, inputs: Scale | None) -> list[Transforms]:
    """List the combinations of scales. The lower output follows the kind of the outputs' scale."""
    below, is_linked = task.below, task.choices.use_lower is not False
    may_smooth = is_linked and below and below.solver_noise_weight > rules.NOISY_LEVEL
    pairs = [
        (outputs.for_inputs(below.runs[-1].y) if below else LINEAR, outputs)
        for outputs in _output_scales(task.runs.y, task.choices.log_outputs, task.index)
    ]
    if task.options.bounds.ends:
        pairs = bounded_scales(task, pairs)
    return [
        Transforms(scale, lower, outputs, smooth)
        for smooth in ([False, True] if may_smooth else [False])
        for scale in (_input_scales(task) if inputs is None else [inputs])
        for lower, outputs in pairs
    ]


def _output_scales(y: Tensor, log_outputs: bool | None, level: int) -> list[Scale]:
    """List the scales to try for `n` outputs."""
    sign = common_sign(y)
    if log_outputs and not sign:
        row = int((y * y.median() <= 0).nonzero()[0])
        raise ValueError(
            f"log_outputs needs outputs of one sign, but level {level} has {float(y[row]):g} in "
            f"row {row}. Remove that run if it failed, or leave log_outputs out."
        )
    if log_outputs is not None:
        return [log_scale(sign) if log_outputs else LINEAR]
    return [LINEAR, log_scale(sign)] if sign and spans_a_ratio(y) else [LINEAR]


def _input_scales(task: FitTask) -> list[Scale]:
    """Try the logarithm of inputs that were sampled as one, and of those that are one below."""
    inputs = InputScales(task.all_runs, task.categorical, task.options.fidelities)
    choice = task.choices.log_inputs
    if choice is not None:
        return [inputs.scale(inputs.positive & choice)]
    logs = inputs.sampled_in_logs | (task.below.input_scale.is_log if task.below else False)
    return [inputs.scale(logs), LINEAR] if inputs.sampled_in_logs.any() else [inputs.scale(logs)]


class InputScales:
    """Which columns of all the levels' inputs could be on the log scale, as masks of `d`."""

    def __init__(
        self,
        levels: Sequence[Runs],
        categorical: Sequence[int] = (),
        fidelities: Sequence[int] = (),
    ) -> None:
        self._X = X = torch.cat([runs.X for runs in levels])
        low, high = X.aminmax(dim=0)
        self.positive = (low > 0) & (high > low)
        self.positive[list(categorical)] = False
        self.wide = self.positive & (high > rules.LEAST_INPUT_RATIO * low)
        # An error falls with a power of the number of cells, however little that varies.
        self.wide[list(fidelities)] = self.positive[list(fidelities)]
        self.sampled_in_logs = self.wide & is_log_distributed(X)

    def scale(self, columns: Tensor) -> Scale:
        """Return the scale that takes the logarithm of these columns."""
        return log_input_scale(self._X, columns & self.positive)


def is_log_distributed(X: Tensor) -> Tensor:
    """Return which columns of `n x d` positive inputs are uneven, and less so as logarithms."""
    distance = _distance_from_uniform(X)
    return (distance > 0.25) & (_distance_from_uniform(X.abs().log()) < distance)


def _distance_from_uniform(X: Tensor) -> Tensor:
    """Return each column's Kolmogorov distance from the uniform distribution on its range."""
    values = X.sort(dim=0).values
    unit = (values - values[0]) / (values[-1] - values[0])
    return (unit - torch.linspace(0, 1, len(X)).to(X)[:, None]).abs().amax(0)


def scaled_runs(
    task: FitTask, scaling: Scaling, values: Hyperparameters | None = None
) -> ScaledRuns:
    """Put the task's runs on the scales and in the units of this scaling.

    Censored runs become the sites that go with these `values`, or else rough ones.
    """
    runs, transforms, categorical = task.runs, scaling.transforms, task.categorical
    lower, dim = task.lower(transforms), runs.X.shape[-1]
    table, outputs = transforms.inputs(runs.X), on_scale(runs, transforms.outputs)
    log_jacobians, site_variance = transforms.outputs.log_jacobian(runs.y), None
    if (sides := transforms.outputs.censored_side(outputs.y)).any():
        latent, site_variance, constants = sites_for(outputs, sides, lower, scaling, values)
        outputs = Runs(outputs.X, latent, outputs.noise + site_variance)
        log_jacobians = log_jacobians.where(sides == 0, constants)
    if lower is not None:
        table = torch.cat([table, lower.mean[:, None]], dim=1)
    columns = varies(table)
    table = (table - scaling.center) / scaling.width
    link, root = table[:, dim:][:, columns[dim:]], lower and lower.shared_root
    regressors = torch.ones_like(runs.y)[:, None]
    if len(runs.y) > 2:  # A line through two runs would leave nothing to measure the error by.
        regressors = torch.cat([regressors, link], dim=1)
    unit = UnitRuns(
        table[:, :dim][:, columns[:dim]],
        link,
        regressors[:, : task.trend_terms],
        (outputs.y - scaling.output_center) / scaling.output_unit,
        outputs.noise / scaling.output_unit**2,
        None if root is None else root / scaling.width[-1],
        site_variance=None if site_variance is None else site_variance / scaling.output_unit**2,
    )
    keys = torch.cat([runs.y[None], runs.X.T])
    if categorical:
        is_code = table.new_tensor([i in categorical for i in range(dim)])[columns[:dim]]
        unit = unit._replace(inputs=unit.inputs * (1 - is_code), codes=unit.inputs * is_code)
        keys = keys.flip(0)  # Sort by output, as the codes must not matter either.
    order = torch.from_numpy(np.lexsort(keys.cpu().numpy()))
    log_jacobian = log_jacobians - scaling.output_unit.log()
    return ScaledRuns(scaling, unit.take(order), order, columns, float(log_jacobian.sum()))
