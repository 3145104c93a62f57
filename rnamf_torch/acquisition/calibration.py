"""The goal `Calibrate`, and its criterion (see docs/calibration.md)."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from rnamf_torch.acquisition.base import LEAST_GAIN, Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import Goal, Inputs, Standing, misjudged_points
from rnamf_torch.acquisition.region import Region
from rnamf_torch.analysis import InverseProblem, Observations
from rnamf_torch.data import InputDistribution, OutputLabels
from rnamf_torch.emulators import ReductionFunction, Uncertainty
from rnamf_torch.models import RecursiveNonAdditiveModel

import os
_FULL, _QUICK = 2048, 256  # How many particles a standing takes, and a step or a progress bar.
_POINTS = 128  # How many inputs the variance reduction is averaged over.
_CAUTION = float(os.environ.get("CAUT", 2.0))  # Multiplies the emulator's error, so that a mode is kept until runs rule it out.
STAKE = os.environ.get("STAKE", "info")


class Calibrate(Goal):
    """Sharpen the posterior of the parameters. Its prior is `mc_points`, or the region.

    The arguments are those of `analysis.calibrate`, which gives that posterior from the campaign's
    model. The standing is the parameters' typical width, as a share of the prior's. Its `lower` is
    the width that any number of runs would leave.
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
        self.outputs, self._prior = (), None

    def within(self, region: Region) -> Self:
        self.observations.read_controls(region.schema)  # A mistaken name costs no run.
        return self

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        measured = self.observations.read_measured(OutputLabels(size, names))
        return [j for j, given in zip(measured.columns, measured.is_given.any(0)) if given]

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
    ) -> Standing:
        problem, count = InverseProblem(model, self.observations, inputs), _QUICK if quick else _FULL
        draws = problem.sample(count, count, seed=0)
        width = least = _typical(problem.widths(draws))
        if not quick:
            exact = problem.with_exact_emulator(draws)
            least = min(_typical(exact.widths(exact.sample(count, count, seed=0))), width)
        return Standing(width, least, width)

    def __repr__(self) -> str:
        return f"Calibrate({str(self.observations.measured)[:60]})"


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
        return self.starts[:: max(len(self.starts) // 32, 1)]

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        drop = self.kept(self._references)[1](X, self.levels_run(known, self.level))
        return drop + LEAST_GAIN * self.novelty(X, self.model.widths)

    @torch.no_grad()
    def _references(self) -> tuple[Tensor, ReductionFunction]:
        """Draw inputs from a cautious posterior, by how much the emulator's error matters there."""
        model = self.believed
        problem = InverseProblem(model, self._observations, self._prior)
        problem = problem.changed(error_scale=_CAUTION)
        draws = problem.sample(_QUICK, _QUICK, seed=sum(map(len, model.train_X)))
        likelihood = problem.likelihood
        simulator, measured = likelihood.simulator, likelihood.measured

        def variances(residuals: Any) -> Tensor:
            return torch.stack([residuals.error_variance / _CAUTION**2, residuals.other_variance], dim=-1)

        error, noise = likelihood.map(variances, draws.parameters, draws.nuisance).unbind(-1)
        rows, places = measured.is_given.nonzero().T
        ratio = (error / noise).new_zeros(len(error), len(simulator.settings.values))
        ratio.index_add_(1, simulator.setting_of[rows], error / noise)
        stakes = {"info": ratio.log1p(), "sqrt": ratio.log1p().sqrt(), "sat": (ratio / (1 + ratio)).sqrt()}[STAKE]
        Y = model.train_Y[-1].reshape(len(model.train_X[-1]), -1).cpu()
        spread = (Y - Y.nanmean(0)).square().nanmean(0)
        columns = torch.tensor(measured.columns)[places]
        weights = torch.zeros_like(spread).index_add_(0, columns, spread[columns] * (1 / (noise + error)).mean(0))
        known = model.uncertainty(weights + 1e-300)
        X = simulator.inputs(draws.parameters).flatten(0, 1).to(model.device)
        return misjudged_points(X, stakes.flatten().to(X) / len(error), known, _POINTS)


def _typical(widths: Tensor) -> float:
    return float(widths.log().mean().exp())
