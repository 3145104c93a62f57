"""The search for one best design, and its expected improvement (see docs/goals.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from botorch.acquisition.analytic import _log_ei_helper
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion, is_noisy
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.design import DesignGoal, describe
from rnamf_torch.acquisition.goal import Inputs, Standing
from rnamf_torch.acquisition.improvement import Improvement
from rnamf_torch.acquisition.quantities import Forecaster
from rnamf_torch.acquisition.region import Region
from rnamf_torch.models import RecursiveNonAdditiveModel

_DRAWS = 512
_MIN_GAIN = 1e-3  # In sds of the runs. A smaller improvement waits for the last run.
_Z = 1.959963984540054  # The half-width of a 95% interval, in sds.


class Optimum(DesignGoal):
    """Find the best top-level run that meets the limits. `Maximize` documents the arguments."""

    sign: ClassVar[int]
    label = "best"

    def __init__(self, output: Any = None, *, subject_to: Mapping[Any, Any] | None = None) -> None:
        super().__init__([output], [self.sign], subject_to)
        self.output = output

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
        return ExpectedImprovement(model, costs, level, self.in_box(box), box, runs_left)

    def merit(self, values: Tensor) -> Tensor:
        """Map `... x k` values to `...`: higher is better, and -inf is infeasible."""
        return self.merits(values)[..., 0]

    def leading(self, values: Tensor) -> Tensor:
        merit, row = self.merit(values).max(0, keepdim=True)
        return row[merit > -math.inf]

    def improvements(self, values: Tensor) -> list[tuple[int, float]]:
        merits = self.merit(values)
        before = torch.cat([merits.new_tensor([-math.inf]), merits.cummax(0).values[:-1]])
        return [(row, float(values[row, 0])) for row in (merits > before).nonzero()[:, 0].tolist()]

    def ranked(self, model: RecursiveNonAdditiveModel) -> Tensor:
        X, values = self.confirmed(model)
        return X[self.order(values)]

    @torch.no_grad()
    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        X, values = self.confirmed(model)
        if not len(row := self.leading(values)):
            return Standing(math.nan, math.nan, math.nan)
        value = float(values[row, 0])
        if not is_noisy(model, model.num_levels - 1):
            return Standing(value, value, value)
        forecaster = Forecaster(model, self.quantities(model))
        mean, sd = forecaster.latent_moments(X[row])
        ends = forecaster.in_units(torch.cat([mean - _Z * sd, mean + _Z * sd]))
        return Standing(value, *ends[:, 0].tolist())

    @torch.no_grad()
    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        """Forecast the best value at the planned inputs. Good cheap runs count as confirmed."""
        best = self._best_after(model, self.planned_inputs(model, believed))
        probabilities = best.new_tensor([0.5, *[0.025, 0.975][:: self.sign]])
        quantiles = best.quantile(probabilities, interpolation="nearest")
        return Standing(*(self.sign * quantiles.where(quantiles.isfinite(), math.nan)).tolist())

    @torch.no_grad()
    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """Estimate the gain from running the top level everywhere; inf until a run is feasible."""
        if (best := self.merit(self.confirmed(model)[1]).max()) == -math.inf:
            return math.inf
        return float((self._best_after(model, self.contenders(model, X, region)) - best).mean())

    def _best_after(self, model: RecursiveNonAdditiveModel, X: Tensor) -> Tensor:
        """Sample the best merit after the top level has also been run at `n x d` inputs."""
        best = self.merit(self.confirmed(model)[1]).max()
        return best.maximum(self.drawn_merits(model, X, _DRAWS)[..., 0].amax(-1))

    def describe_arguments(self) -> list[str]:
        """Return the arguments for a `repr`."""
        return [describe(self.output)] * (self.output is not None) + self.describe_limits()

    def __repr__(self) -> str:
        return (
            f"{'Maximize' if self.sign > 0 else 'Minimize'}({', '.join(self.describe_arguments())})"
        )


class ExpectedImprovement(Improvement):
    """The `Improvement` of one objective on its scale. Until a run is feasible, it seeks one."""

    def log_objective_gain(self, mean: Tensor, sd: Tensor) -> Tensor:
        if (best := self.kept(self._value_to_beat)) is None:
            return torch.zeros_like(mean[..., 0])
        return log_expected_excess(self.goal.signs[0] * mean[..., 0] - best, sd[..., 0])

    def nearest_gain(self, mean: Tensor, sd: Tensor) -> Tensor:
        best, sign = self.kept(self._value_to_beat), self.goal.signs[0]
        return mean if best is None else sign * (sign * mean).clamp_min(best)

    def _value_to_beat(self) -> float | None:
        """Return it on the objective's scale and times the sign, or None if no run is feasible."""
        incumbent, sign = self.incumbent, self.goal.signs[0]
        if len(incumbent.answer):
            best = sign * incumbent.forecaster.on_scale(float(incumbent.answer[0, 0]), 0)
        elif not incumbent.limits:  # No run is allowed yet, so any is better than the worst.
            best = float((sign * incumbent.at_runs[:, 0]).nan_to_num(math.inf).min())
        else:
            return None
        is_patient = 2 <= self.runs_left < math.inf
        return best + is_patient * _MIN_GAIN * float(incumbent.miss_variance[0].sqrt())


def log_expected_excess(mean: Tensor, sd: Tensor) -> Tensor:
    """Return `log E max(y, 0)` for a normal `y`, however far below zero it lies."""
    return sd.log() + _log_ei_helper(mean / sd)
