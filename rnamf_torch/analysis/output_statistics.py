"""The mean, standard deviation and quantiles of an output whose inputs vary."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.analysis.question import REPLICATES, Estimate, PathModel, Question, summarise
from rnamf_torch.data import as_float64, warn


class Statistics(NamedTuple):
    """The output's statistics over the inputs. `quantiles` has one value for each probability."""

    mean: Estimate
    sd: Estimate
    quantiles: Estimate


def statistics(
    model: PathModel,
    inputs: Any,
    *,
    quantiles: Any = (0.05, 0.5, 0.95),
    output: int | str | None = None,
    correlation: Any = None,
    coverage: float = 0.95,
    paths: int = 128,
    samples: int = 2**13,
    seed: int = 0,
) -> Statistics:
    """Estimate the mean, standard deviation and `quantiles` of the top level's output.

    `quantiles` is a probability or a list of them. The other arguments are those of `probability`.
    """
    shares = as_float64(quantiles, "quantiles").detach().cpu()
    if shares.ndim > 1 or not shares.numel() or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(f"quantiles must be between 0 and 1, such as 0.95, not {quantiles!r}.")
    question = Question(model, inputs, [output], coverage, paths, samples, seed, correlation)
    X, replicate = question.draws(question.size, REPLICATES * question.size)
    values = question.paths(X)[..., 0]
    replicate = replicate % max(len(X) // 2, 2)  # Each needs two draws for a standard deviation.
    parts = [values[:, replicate == index] for index in replicate.unique()]
    if (rarest := float(torch.minimum(shares, 1 - shares).min())) * values.shape[1] < REPLICATES:
        warn(
            f"{values.shape[1]:,} draws of the inputs are too few for a quantile that leaves out "
            f"{rarest:g} of them. Raise samples=, give a longer table, or use probability()."
        )

    def compute(outputs: Tensor) -> Tensor:
        found = np.quantile(outputs.numpy(), shares.flatten().numpy(), axis=1, method="hazen")
        moments = outputs.mean(1), outputs.std(1, correction=0)
        return torch.column_stack([*moments, torch.from_numpy(found.T)])

    estimates = summarise(torch.stack([compute(part) for part in parts]), coverage, compute(values))
    mean, sd = (Estimate(*(float(part[i]) for part in estimates)) for i in (0, 1))
    rest = Estimate(*(part[2:] if shares.ndim else float(part[2]) for part in estimates))
    return Statistics(mean, sd.clipped(0.0, np.inf), rest)
