"""Scores of normal predictions. Each takes `n` or `n x p` values, and returns a number."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import output_names, output_order, pair_rows, read_argument

__all__ = ["coverage", "crps", "rmse"]


def rmse(y: Any, mean: Any) -> float:
    """Return the root mean squared error."""
    truth, prediction = _read_paired(y=y, mean=mean)
    return float((truth - prediction).square().mean().sqrt())


def crps(y: Any, mean: Any, variance: Any) -> float:
    """Return the mean continuous ranked probability score. Lower is better."""
    error, sd = _error_and_sd(y, mean, variance)
    z = error / sd
    density = torch.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    score = error * torch.erf(z / math.sqrt(2)) + sd * (2 * density - 1 / math.sqrt(math.pi))
    return float(torch.where(sd > 0, score, error.abs()).mean())


def coverage(y: Any, mean: Any, variance: Any, *, probability: float = 0.95) -> float:
    """Return the fraction of `y` inside the central intervals of this probability."""
    if not 0 < probability < 1:
        raise ValueError(f"probability must lie between 0 and 1, not {probability}.")
    error, sd = _error_and_sd(y, mean, variance)
    half_width = math.sqrt(2) * torch.erfinv(sd.new_tensor(probability)) * sd
    return float((error.abs() <= half_width).double().mean())


def _error_and_sd(y: Any, mean: Any, variance: Any) -> tuple[Tensor, Tensor]:
    truth, prediction, variances = _read_paired(y=y, mean=mean, variance=variance)
    if (variances < 0).any():
        raise ValueError(f"variance is negative in row {int((variances < 0).nonzero()[0, 0])}.")
    return truth - prediction, variances.sqrt()


def _read_paired(**named: Any) -> list[Tensor]:
    """Read the arguments as `n` or `n x p` tensors whose rows and columns correspond."""
    arguments = [read_argument(values, name) for name, values in named.items()]
    tensors = [argument.values.detach().cpu() for argument in arguments]
    if len({values.shape for values in tensors}) == 1 and tensors[0].shape[1:].numel() > 1:
        names = [output_names(values, name) for name, values in named.items()]
        wanted = next(filter(None, names), None)
        orders = [output_order(given, wanted, what) for given, what in zip(names, named)]
        tensors = [values.flatten(1)[:, order] for values, order in zip(tensors, orders)]
    else:
        for name, values in zip(named, tensors):
            if values.isnan().all() or values.shape[1:] not in ((), (1,)):
                raise ValueError(
                    f"{name} has shape {tuple(values.shape)}, or no numbers. Give one value for "
                    "each test point, or n x p throughout; from model.moments, take the top level "
                    "with [:, -1]."
                )
        tensors = [values.reshape(-1) for values in tensors]
    return pair_rows(*(a._replace(values=values) for a, values in zip(arguments, tensors)))[0]
