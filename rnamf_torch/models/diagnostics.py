"""Can the emulator be trusted? Leave-one-out residuals and a summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rnamf_torch import metrics
from rnamf_torch.inference import Mixture
from rnamf_torch.levels import LOG_LENGTHSCALE_BOUNDS, LevelGP


@dataclass(frozen=True)
class LeaveOneOut:
    """Each of a level's runs, predicted from its other runs and the levels below.

    Attributes:
        X: The inputs, `n x d`.
        y: The outputs, `n`.
        mean: The predictions, `n`.
        variance: Their variances, noise included, `n`.
    """

    X: Tensor
    y: Tensor
    mean: Tensor
    variance: Tensor

    @property
    def residual(self) -> Tensor:
        """The output minus its prediction, `n`."""
        return self.y - self.mean

    @property
    def standardized(self) -> Tensor:
        """Residuals in standard deviations: about 95% lie within ±2 if the error bars hold."""
        return self.residual / self.variance.sqrt()


class Summary(str):
    """Text that a notebook or prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def leave_one_out(mixture: Mixture) -> LeaveOneOut:
    """In closed form, with the hyperparameters held fixed."""
    return LeaveOneOut(mixture.runs.X.clone(), mixture.runs.y.clone(), *mixture.leave_one_out())


@torch.no_grad()
def describe_level(level: int, heaviest: LevelGP, mixture: Mixture, names: Sequence[str]) -> str:
    """A few lines on one level. The hyperparameters are those of its heaviest kernel."""
    kernel, scores = heaviest.covar_module, leave_one_out(mixture)
    heading = f"Level {level}: {len(scores.y)} runs"
    lower = mixture.predictors[0].lower
    if lower is not None and lower.root is not None:
        heading += f", {lower.root.shape[-1]} without an exact run of the level below"
    shares = sorted(zip(mixture.weights, (p.family.name for p in mixture.predictors)), reverse=True)
    lengthscales = [
        f"{name} {value:.3g}{_bound_flag(log_value)}"
        for name, value, log_value in zip(
            [*names, "lower output"], kernel.lengthscale.tolist(), kernel.log_lengthscale.tolist()
        )
    ]
    trend, noise = heaviest.mean_module, float(mixture.noise)
    slope = f" {float(trend.slope):+.4g} * lower output" if len(trend.coefficients) > 1 else ""
    rows = {
        "kernel": ", ".join(f"{name} {weight:.0%}" for weight, name in shares),
        "lengthscales": ", ".join(lengthscales),
        "trend": f"{float(trend.constant):.4g}{slope}",
        "noise": f"standard deviation {noise**0.5:.3g}" if noise else "none",
        "leave-one-out": (
            f"RMSE {metrics.rmse(scores.y, scores.mean):.3g} "
            f"(the outputs' standard deviation is {float(scores.y.std()):.3g}), 95% intervals "
            f"cover {metrics.coverage(scores.y, scores.mean, scores.variance):.0%}"
        ),
    }
    return "\n".join([heading, *(f"  {name:<14}{text}" for name, text in rows.items())])


def _bound_flag(log_lengthscale: float) -> str:
    shortest, longest = LOG_LENGTHSCALE_BOUNDS
    if log_lengthscale <= shortest + 1e-3:
        return " (at its lower bound: too few runs, or noise?)"
    return " (at its upper bound: no effect seen)" if log_lengthscale >= longest - 1e-3 else ""
