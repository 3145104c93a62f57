"""One level's runs, and the matching of their inputs with another level's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from rnamf_torch.data.numbers import is_untransformed

# The relative error of six significant digits, which also covers float32.
ROUNDING = 5.1e-6
FARTHEST_MATCH = 1e-3  # As a fraction of each input's range.
_PAIRS_AT_ONCE = 2**21


class Runs(NamedTuple):
    """Inputs `... x n x d`, outputs `... x n`, and known noise variances `... x n`.

    Several outputs are `... x p x n`, with variances of that shape or `... x 1 x n`. Some of a
    run's outputs may be NaN, which stands for a blank.
    """

    X: Tensor
    y: Tensor
    noise: Tensor

    @property
    def batch_shapes(self) -> tuple[torch.Size, ...]:
        """The batch shapes of `X`, `y` and `noise`. They broadcast; only fantasies have any."""
        return self.X.shape[:-2], self.y.shape[:-1], self.noise.shape[:-1]

    def take(self, rows: Tensor) -> Runs:
        """Return the runs selected by these indices or this mask."""
        return Runs(self.X[..., rows, :], self.y[..., rows], self.noise[..., rows])

    def output(self, column: int) -> Runs:
        """Return the runs of one of the `p` outputs, with `y` of shape `... x n`."""
        noise = self.noise[..., column if self.noise.shape[-2] > 1 else 0, :]
        return Runs(self.X, self.y[..., column, :], noise)

    @property
    def blanks(self) -> Tensor:
        """A `p x n` mask of the missing outputs, which is the same throughout a batch."""
        return self.y[(0,) * (self.y.ndim - 2)].isnan()

    def as_outputs(self) -> Runs:
        """Return a single output's runs with an output dimension, `... x 1 x n`."""
        return Runs(self.X, self.y.unsqueeze(-2), self.noise.unsqueeze(-2))

    def detached(self) -> Runs:
        """Return the runs detached from the autograd graph."""
        return Runs(*(tensor.detach() for tensor in self))

    def extended(self, more: Runs) -> Runs:
        """Append more runs, broadcasting each tensor's batch shape only as far as needed."""
        return Runs(
            join(self.X, more.X, -2), join(self.y, more.y, -1), join(self.noise, more.noise, -1)
        )


def join(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    if first.shape[:dim] == second.shape[:dim]:  # Comparing is far quicker than broadcasting.
        return torch.cat([first, second], dim)
    batch = torch.broadcast_shapes(first.shape[:dim], second.shape[:dim])
    return torch.cat([side.expand(*batch, *side.shape[dim:]) for side in (first, second)], dim)


def match_rows(X: Tensor, among: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Find each row in another table, allowing for the rounding of a file or of float32.

    Args:
        X: The rows to look up, `... x m x d`.
        among: The rows to search, `... x n x d`, with `n > 0`.
        width: The size of each input's range, `d`.

    Returns:
        The nearest row of `among`, `... x m`, and whether it is the same input, `... x m`.
    """
    X, among = X.detach(), among.detach()
    origin = among[..., :1, :]
    candidates = (among - origin) / width
    points = (X - origin) / width
    if (
        torch.compiler.is_compiling()
        or points.shape[:-1].numel() * among.shape[-2] <= _PAIRS_AT_ONCE
    ):
        nearest = torch.cdist(points, candidates, p=torch.inf).argmin(-1)
    elif among.ndim == 2 and is_untransformed(points):
        tree = KDTree(candidates.cpu().numpy(), balanced_tree=False, compact_nodes=False)
        nearest = torch.from_numpy(tree.query(points.cpu().numpy(), p=np.inf)[1]).to(X.device)
    else:
        blocks = points.split(max(_PAIRS_AT_ONCE // among.shape[-2], 1), dim=-2)
        nearest = torch.cat(
            [torch.cdist(rows, candidates, p=torch.inf).argmin(-1) for rows in blocks], -1
        )
    if among.ndim == 2:
        found = among[nearest]
    else:
        found = among.expand(*nearest.shape[:-1], -1, -1).take_along_dim(nearest[..., None], dim=-2)
    # The cap protects a narrow range far from zero, where six digits tell nothing apart.
    tolerance = torch.minimum(ROUNDING * X.abs() + 1e-6 * width, FARTHEST_MATCH * width)
    return nearest, ((X - found).abs() <= tolerance).all(-1)
