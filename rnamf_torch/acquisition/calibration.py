"""The goal `Calibrate`, and its criterion (see docs/calibration.md)."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from textwrap import shorten
from typing import Any, Self

import torch
from torch import Tensor

from rnamf_torch.acquisition.base import LEAST_GAIN, Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import DetailedStanding, Goal, Inputs, misjudged_points
from rnamf_torch.acquisition.region import Region
from rnamf_torch.analysis import InverseProblem, Observations, Residuals
from rnamf_torch.data import OutputLabels
from rnamf_torch.emulators import ReductionFunction, Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_FULL, _QUICK = 2048, 256  # How many particles a standing takes, and a step or a progress bar.
_POINTS, _PROPOSALS = 128, 32  # How many of the draws the gain is averaged over, and are scored.


class CalibrationStanding(DetailedStanding):
    """The posterior's width, and the largest share of a parameter's that runs could remove."""

    removable: float


class Calibrate(Goal):
    """Sharpen the posterior of the parameters. Its prior is `mc_points`, or the region.

    The arguments are those of `analysis.calibrate`, which gives that posterior from the campaign's
    model. The standing is the parameters' typical width, as a share of the prior's. A `target_gain`
    is the share of any parameter's width that more runs could still remove.
    """

    label = "posterior width"
    targets = ("target_gain",)

    def __init__(
        self,
        measured: Any,
        *,
        sd: Any = None,
        covariance: Any = None,
        controls: Any = None,
        discrepancy: Any = False,
    ) -> None:
        self.observations = Observations(measured, sd, covariance, controls, discrepancy)
        self.outputs = ()  # The measurements say which, once the top level's outputs are known.
        self._prior: Inputs | None = None

    def with_inputs(self, inputs: Inputs) -> Self:
        goal = copy.copy(self)
        vars(goal)["_prior"] = inputs
        return goal

    def within(self, region: Region) -> Self:
        self.observations.read_controls(region.schema)  # A mistaken name costs no run.
        return self

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        return self.observations.read_measured(OutputLabels(size, names)).columns

    def criterion(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        *,
        mc_points: Any = None,
        box: Tensor | None = None,
        runs_left: float = math.inf,
    ) -> Criterion:
        return PosteriorSharpening(model, costs, level, self.observations, mc_points)

    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> CalibrationStanding:
        problem = InverseProblem(model, self.observations, inputs)
        count = _QUICK if quick else _FULL
        draws = problem.sample(count, count, seed=0)
        standing = CalibrationStanding(*[float(problem.widths(draws).log().mean().exp())] * 3)
        if not quick:
            standing.removable = float(problem.removable(draws, count).max())
        return standing

    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        inputs = region.distribution if self._prior is None else self._prior
        return self.standing(model, inputs).removable

    def __repr__(self) -> str:
        return f"Calibrate({shorten(str(self.observations.measured), 60)})"


class PosteriorSharpening(Criterion):
    """The drop in the emulator's variance where the parameters may lie, per cost.

    This is (2) of docs/calibration.md. A top-level run costs only its own price.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        observations: Observations,
        prior: Any,
    ) -> None:
        super().__init__(model, costs, level, nested=False)
        self._observations, self._prior = observations, prior

    @property
    def starts(self) -> Tensor:
        return self.kept(self._references)[0]

    @property
    def proposals(self) -> Tensor:
        return self.starts[:: max(len(self.starts) // _PROPOSALS, 1)]

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        drop = self.kept(self._references)[1](X, self.levels_run(known, self.level))
        return drop + LEAST_GAIN * self.novelty(X, self.model.widths)

    @torch.no_grad()
    def _references(self) -> tuple[Tensor, ReductionFunction]:
        """Draw inputs from the posterior, by how much the emulator's error matters there."""
        model = self.believed
        problem = InverseProblem(model, self._observations, self._prior)
        draws = problem.sample(_QUICK, _QUICK, seed=sum(map(len, model.train_X)))
        likelihood = problem.likelihood
        simulator, measured = likelihood.simulator, likelihood.measured
        total, others = likelihood.map(_variances, draws.parameters, draws.nuisance).unbind(-1)
        rows, places = measured.is_given.nonzero().T

        ratios = total.new_zeros(len(total), len(simulator.settings.values))
        ratios.index_add_(1, simulator.setting_of[rows], (total - others) / others)
        stakes = ratios.log1p()
        # An output's variance counts by its precision. `uncertainty` divides by that of its runs.
        Y, columns = model.train_Y[-1].cpu(), torch.tensor(measured.columns)[places]
        Y = Y.reshape(len(Y), -1)[:, columns]
        precisions = (Y - Y.nanmean(0)).square().nanmean(0) * (1 / total).mean(0) + TINY
        weights = Y.new_zeros(model.num_outputs).index_add(0, columns, precisions)
        X = simulator.inputs(draws.parameters).flatten(0, 1).to(model.device)
        stakes = stakes.flatten().to(X) / _QUICK
        return misjudged_points(X, stakes, model.uncertainty(weights), _POINTS)


def _variances(residuals: Residuals) -> Tensor:
    """Return each measurement's variance with the emulator's error and without it, `n x m x 2`."""
    assert residuals.without_emulator is not None
    return torch.stack([residuals.variance, residuals.without_emulator.variance], dim=-1)
