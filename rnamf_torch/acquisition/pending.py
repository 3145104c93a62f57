"""Runs whose outputs are not known yet."""

from __future__ import annotations

import torch
from torch import Tensor

from rnamf_torch.data import match_rows
from rnamf_torch.models import RecursiveNonAdditiveModel


@torch.no_grad()
def believe(
    model: RecursiveNonAdditiveModel, X: Tensor, is_run: Tensor
) -> RecursiveNonAdditiveModel:
    """The model as if `n x d` inputs had given its mean, at the levels under an `n x L` mask."""
    for level in range(model.num_levels):
        new = X[is_run[:, level]]
        if len(new) and not is_noisy(model, level):
            new = new[~match_rows(new, model.train_X[level], model.widths)[1]].unique(dim=0)
        if len(new):
            mean = model.posterior(new, level=level).mean  # type: ignore[attr-defined]
            model = model.condition_on_observations(new, mean, level=level)
    return model


def is_noisy(model: RecursiveNonAdditiveModel, level: int) -> bool:
    """Whether a repeat at this level would give another output."""
    record = model.records[level]
    return record.infer_noise or bool(record.runs.noise.any())
