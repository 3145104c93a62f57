"""Runs whose outputs are not known yet."""

from __future__ import annotations

import torch
from torch import Tensor

from rnamf_torch.data import match_rows
from rnamf_torch.models import RecursiveNonAdditiveModel


@torch.no_grad()
def believe(
    model: RecursiveNonAdditiveModel, X: Tensor, levels: Tensor
) -> RecursiveNonAdditiveModel:
    """The model as if `n x d` inputs had given its mean, at their `n` levels and those below."""
    for level in range(model.num_levels):
        new, done = X[levels >= level], model.levels[level].runs.X
        if len(new) and not model.components.chain().levels[level].noise.any():
            new = new[~match_rows(new, done, model.components.widths)[1]]
        if len(new):
            new = new.unique(dim=0)
            mean = model.moments(new).mean[:, level]
            model = model.condition_on_observations(new, mean, level=level)
    return model
