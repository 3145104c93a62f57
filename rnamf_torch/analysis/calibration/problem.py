"""An inverse problem: the user's arguments read into a prior and a likelihood, to sample from."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rnamf_torch import data
from rnamf_torch.analysis.calibration.errors import Discrepancy, Noise, curve_positions
from rnamf_torch.analysis.calibration.likelihood import Likelihood, Simulator
from rnamf_torch.analysis.calibration.prior import read_prior
from rnamf_torch.analysis.calibration.smc import Sampler
from rnamf_torch.inference import normal
from rnamf_torch.models import BaseModel

_PRIOR_DRAWS, _MISFIT_DRAWS = 1024, 128
_FIRST_STAGE = 2  # The prior gets this many times the particles, so as to miss no small mode.


@dataclass(frozen=True)
class Observations:
    """The arguments that describe the measurements, as the user gave them."""

    measured: Any
    sd: Any = None
    covariance: Any = None
    controls: Any = None
    discrepancy: Any = False

    def __post_init__(self) -> None:
        if self.sd is not None and self.covariance is not None:
            raise ValueError("Give the measurements' sd or their covariance, not both.")
        if isinstance(self.sd, (str, bool)):
            raise ValueError(f"sd must hold numbers, not {self.sd!r}. Leave it out to infer it.")

    def read_controls(self, schema: data.Schema) -> data.Controls:
        """Return the controls, after checking that they leave a parameter."""
        controls = data.read_controls(self.controls, schema)
        if len(controls.columns) == schema.dim:
            raise ValueError("controls has every input, so no parameter is left. Leave those out.")
        return controls

    def read_measured(self, outputs: data.OutputLabels) -> data.Measured:
        """Return the measurements of these outputs, with their errors."""
        size = None if isinstance(self.discrepancy, (bool, np.bool_)) else self.discrepancy
        return data.read_measured(self.measured, outputs, self.sd, self.covariance, size)


class Draws(NamedTuple):
    """`n` equally weighted draws from a posterior, with relatives next to each other."""

    coordinates: Tensor  # The prior's, then the nuisance parameters' scores.
    parameters: Tensor
    nuisance: Tensor
    log_likelihood: Tensor
    log_evidence: float


class InverseProblem:
    """The prior and the likelihood of a model's parameters. A `prior` of None spans the runs."""

    def __init__(
        self, model: BaseModel, observations: Observations, prior: Any, correlation: Any = None
    ) -> None:
        schema, runs = model.schema, torch.cat(model.train_X).detach().cpu()  # type: ignore[arg-type]
        box, controls = torch.stack(runs.aminmax(dim=0)), observations.read_controls(schema)
        measured = observations.read_measured(schema.outputs[-1])
        if len(controls.values) not in (1, count := len(measured.table)):
            raise ValueError(
                f"controls has {len(controls.values)} rows, but measured has {count}. Give both a "
                "row for each experiment, with blanks for what it did not measure."
            )
        if len(controls.values) > 1:
            measured.require_rows(observations.controls, "controls")
        settings, setting_of = _distinct(controls.values)
        simulator = Simulator(model, controls._replace(values=settings), setting_of.expand(count))
        prior = data.uniform_inputs(box, schema) if prior is None else prior
        self.prior = read_prior(prior, correlation, schema, simulator.parameter_columns)
        points = self.prior.draw(_PRIOR_DRAWS, seed=0)
        self.prior_draws = self.prior.parameters(points)
        self._prior_sd = self.prior.by_parameter(points).std(0)

        has_discrepancy = measured.discrepancy is not None or bool(observations.discrepancy)
        misfit = torch.ones(len(measured.columns), dtype=torch.float64)
        if has_discrepancy or measured.sd is None:
            misfit = _typical_misfit(simulator, measured, self.prior_draws[:_MISFIT_DRAWS])
        widths = data.box_widths(box)
        widths[list(schema.categories.columns)] = 0
        wrong = Discrepancy(measured, misfit, widths[controls.columns]) if has_discrepancy else None
        likelihood = Likelihood(simulator, measured, Noise(measured, misfit), wrong)
        self.likelihood = likelihood.allowing_for(self.prior_draws[:1])
        priors = [entry[1:] for entry in self.likelihood.nuisance]
        self._medians, self._log_sds = box.new_tensor(priors).reshape(-1, 2).T

    def changed(self, **changes: Any) -> InverseProblem:
        """Return the problem with these fields of its likelihood replaced."""
        problem = copy.copy(self)
        problem.likelihood = replace(self.likelihood, **changes)
        return problem

    def sample(self, particles: int, samples: int, seed: int) -> Draws:
        """Draw `samples` times from the posterior, with this many particles on the way."""
        dim, count = self.prior.dim, _FIRST_STAGE * particles

        def values(points: Tensor) -> tuple[Tensor, Tensor]:
            nuisance = self._medians * (self._log_sds * points[:, dim:]).exp()
            return self.prior.parameters(points[:, :dim]), nuisance

        def log_prior(points: Tensor) -> Tensor:
            return (
                self.prior.coordinate_density(points[:, :dim]) - (points[:, dim:] ** 2).sum(1) / 2
            )

        generator = torch.Generator().manual_seed(seed)
        scores = normal(generator, self._medians, count, len(self._medians))
        start = torch.cat([self.prior.draw(count, seed), scores], dim=1)
        is_probability = pad(self.prior.is_probability, (0, len(self._medians)))
        sampler = Sampler(
            log_prior, lambda z: self.likelihood(*values(z)), is_probability, seed + 1
        )
        (points, _, log_likelihood), log_evidence = sampler.run(start, particles, samples)
        return Draws(points, *values(points), log_likelihood, log_evidence)

    def log_density(self, parameters: Tensor, nuisance: Tensor) -> Tensor:
        """Return the log of prior times likelihood, `n`, in the units of both arguments."""
        is_positive = (nuisance > 0).all(1)
        nuisance = nuisance.where(is_positive[:, None], self._medians)
        log_normal = torch.distributions.LogNormal(self._medians.log(), self._log_sds)
        total = self.prior.log_density(parameters) + log_normal.log_prob(nuisance).sum(1)
        return (total + self.likelihood(parameters, nuisance)).where(is_positive, -torch.inf)

    def by_parameter(self, draws: Draws) -> Tensor:
        """Return a column for each free parameter, on the scale that widths are measured on."""
        return self.prior.by_parameter(draws.coordinates[:, : self.prior.dim])

    def widths(self, draws: Draws) -> Tensor:
        """Return each free parameter's standard deviation over its prior one."""
        return self.by_parameter(draws).std(0) / self._prior_sd

    @torch.no_grad()
    def removable(self, draws: Draws, particles: int) -> Tensor:
        """Return the share of each of the `widths` that any number of runs might remove.

        It samples again, with the emulator's mean for the simulator. The measurements lose what the
        likeliest draw puts down to the emulator's error, or that part would pass for a misfit.
        """
        best, measured = draws.log_likelihood.argmax()[None], self.likelihood.measured
        at_best = draws.parameters[best], draws.nuisance[best]
        exact = replace(self.likelihood, is_exact=True).residuals(*at_best)
        kept, table = self.likelihood.residuals(*at_best).share_of(exact), measured.table.clone()
        table[measured.is_given] += (kept - exact.values)[0]
        ideal = self.changed(measured=measured._replace(table=table), is_exact=True)
        widths = self.widths(ideal.sample(particles, particles, seed=0))
        return (1 - widths / self.widths(draws)).clamp_min(0)


def _distinct(controls: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows of `e x c` controls, and which of them each row is."""
    if len(controls) == 1:
        return controls, torch.zeros(1, dtype=torch.long)
    return controls.unique(dim=0, return_inverse=True)


@torch.no_grad()
def _typical_misfit(simulator: Simulator, measured: data.Measured, parameters: Tensor) -> Tensor:
    """Return how far each of `k` outputs typically is from predictions. A curve has one figure."""
    means = []
    for chunk in parameters.split(simulator.chunk_size()):
        posterior = simulator.posterior(simulator.inputs(chunk), measured.columns)
        means.append(posterior.scale.inverse(posterior.latent_mean).cpu()[:, simulator.setting_of])
    squares = (torch.cat(means) - measured.table).square().median(0).values
    is_curve = curve_positions(measured.outputs) is not None
    squares = squares.nanmean() if is_curve else squares.nanmean(0)
    return squares.sqrt().where(squares > 0, 1.0).expand(len(measured.columns))
