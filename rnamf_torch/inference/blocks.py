"""A large level: each input is predicted from a block of the runs around it.

This is the block form of scaled Vecchia prediction (Katzfuss, Guinness and Lawrence 2022). Distance
is measured in lengthscales, and the inputs in one box share their neighbours and one factorisation.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from tqdm.auto import tqdm

from rnamf_torch.data import Runs, is_untransformed, unwrapped
from rnamf_torch.inference.moments import LowerOutput
from rnamf_torch.inference.predictor import Expansion, Predictor
from rnamf_torch.levels import Hyperparameters
from rnamf_torch.linalg import power_series

_PATIENCE = 5.0  # Seconds.
_SHORTLIST = 4  # A box's block is chosen among this many blocks' worth of runs around its middle.


def progress(description: str, **options: Any) -> tqdm:
    """Return a bar that shows only in a terminal or notebook, once the work has taken a while."""
    layout = "{l_bar}{bar}| {elapsed}"
    return tqdm(
        desc=description, bar_format=layout, delay=_PATIENCE, leave=False, disable=None, **options
    )


class BlockPredictor:
    """Stands in for a `Predictor` that has too many runs. Blocks are factorised on first use.

    Args:
        values: The hyperparameters.
        runs: Its runs, with the outputs on their scale. They may have batch dimensions.
        lower: The lower output at those runs, taken as exact, or None at level 0.
        size: The number of runs in a block.
        landmarks: `k x d` inputs. The run nearest to each is in every block.
    """

    def __init__(
        self,
        values: Hyperparameters,
        runs: Runs,
        lower: LowerOutput | None,
        size: int,
        landmarks: Tensor,
    ) -> None:
        self.values, self.runs, self.lower = values, runs, lower
        self._blocks: dict[int, tuple[Predictor, Tensor]] = {}
        first, self._position = torch.arange(3), values.coordinates.of_inputs
        self._template = Predictor(values, runs.take(first), lower and lower.take(first))
        self._is_batched = any(runs.batch_shapes) or (lower is not None and lower.mean.ndim > 1)

        # Fantasy inputs that differ between batches have no one box, so they join every block.
        X = unwrapped(runs.X).reshape(-1, *runs.X.shape[-2:])
        is_fixed = X.eq(X[:1]).all(0).all(-1)
        self._fixed, self._varying = is_fixed.nonzero()[:, 0], (~is_fixed).nonzero()[:, 0]
        points, landmarks = (
            unwrapped(self._position(inputs)) for inputs in (X[0, is_fixed], landmarks)
        )
        self.partition = Partition(points, size, landmarks)

    def predict(self, X: Tensor, lower: LowerOutput | None) -> Expansion:
        """Predict at `... x m x d` inputs, given the lower output there."""
        boxes = self.box_of(X)
        used = unwrapped(boxes).unique().tolist()
        if self._is_batched or len(used) == 1 or not is_untransformed(boxes):
            # Each point keeps its place in the batch, so every block takes them all.
            total = self.block(used[0])[0].predict(X, lower)
            for box in used[1:]:
                total = _where(boxes == box, self.block(box)[0].predict(X, lower), total)
            return total._replace(block=boxes)

        parts = [] if lower is None else [part for part in lower[:2] if part is not None]
        shape = torch.broadcast_shapes(boxes.shape, *(part.shape for part in parts))
        flat = X.expand(*shape, -1).flatten(0, -2)
        below = lower and LowerOutput(*(part.expand(shape).flatten() for part in parts))
        sorted_boxes, order = boxes.expand(shape).flatten().sort(stable=True)
        groups = order.split(sorted_boxes.unique_consecutive(return_counts=True)[1].tolist())
        if not self._blocks.keys() >= set(used):
            used = progress("Factorising blocks", iterable=used)
        pieces = [
            _by_point(self.block(box)[0].predict(flat[rows], below and below.take(rows)))
            for box, rows in zip(used, groups)
        ]
        degrees, back = max(piece[0].shape[-1] for piece in pieces), order.argsort().view(shape)
        coefficients, features, *variances = (
            torch.cat(column)[back] for column in zip(*(_padded(p, degrees) for p in pieces))
        )
        result = Expansion(
            self._position(X), lower, coefficients, features.movedim(-1, -3), *variances
        )
        return result._replace(block=boxes)

    def covariance(self, a: Expansion, b: Expansion, correlation: Tensor | None) -> Tensor:
        """Return it as `... x m x n`. Different boxes covary only through the level below."""
        assert a.block is not None and b.block is not None
        any_block, _ = self.block(int(unwrapped(a.block).flatten()[0]))
        within, across = any_block.covariance(a, b, correlation), a.mean.new_zeros(())
        if correlation is not None:
            count = min(a.coefficients.shape[-1], b.coefficients.shape[-1])
            products = a.coefficients[..., None, 1:count] * b.coefficients[..., None, :, 1:count]
            across = power_series(products, correlation)
        return within.where(a.block.unsqueeze(-1) == b.block.unsqueeze(-2), across)

    def shared_variance(self, expansion: Expansion) -> Tensor:
        """Return zeros, as the lower outputs at the runs are taken as exact."""
        return torch.zeros_like(expansion.kriging_variance)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each output's mean and variance given the rest of its block, each `n`."""
        moments = torch.full((2, len(self.runs.y)), torch.nan).to(self.runs.y)
        for box in range(len(self.partition)):
            rows, is_inside = self.partition.block(box)
            moments[:, rows[is_inside]] = torch.stack(self.block(box)[0].leave_one_out())[
                :, is_inside
            ]
        return moments[0], moments[1]

    def box_of(self, X: Tensor) -> Tensor:
        """Return the box that holds each of `... x m x d` inputs, `... x m`."""
        return self.partition.box_of(self._position(X).detach())

    def block(self, box: int) -> tuple[Predictor, Tensor | slice]:
        """Return a box's predictor, and the indices of its runs."""
        if box in self._blocks:
            return self._blocks[box]
        rows = torch.cat([self._fixed[self.partition.block(box)[0]], self._varying])
        block = copy.copy(self._template)
        # It must serve later calls too, whatever autograd mode this one is in.
        with torch.inference_mode(False), torch.enable_grad():
            block.condition(self.runs.take(rows), self.lower and self.lower.take(rows))
        if is_untransformed(block.runs.y):
            self._blocks[box] = block, rows
        return block, rows


def _by_point(expansion: Expansion) -> tuple[Tensor, ...]:
    """Return its coefficients and features with the degree last, its variances and its sd ratio."""
    _, _, coefficients, features, inherited, variance, ratio, _ = expansion
    ratio = torch.ones_like(variance) if ratio is None else ratio
    return coefficients, features.movedim(-3, -1), inherited, variance, ratio


def _padded(parts: tuple[Tensor, ...], degrees: int) -> tuple[Tensor, ...]:
    if parts[0].shape[-1] == degrees:
        return parts
    series = (torch.nn.functional.pad(part, (0, degrees - part.shape[-1])) for part in parts[:2])
    return *series, *parts[2:]


def _where(mask: Tensor, a: Expansion, b: Expansion) -> Expansion:
    masks = (mask[..., None], mask[..., None, None], mask, mask, mask)
    coefficients, features, *variances = map(torch.Tensor.where, _by_point(a), masks, _by_point(b))
    return Expansion(a.inputs, a.lower, coefficients, features.movedim(-1, -3), *variances)


class Partition:
    """A k-d tree whose boxes hold about half a block of `n x d` points each.

    A block also has the point nearest to each of `k x d` landmarks. The rest of it is the points
    nearest to its box, so that no input is at a block's edge.
    """

    def __init__(self, points: Tensor, block_size: int, landmarks: Tensor) -> None:
        self._points, self._block_size = points.cpu().numpy(), min(block_size, len(points))
        self._boxes: list[np.ndarray] = []
        # For each node its axis, threshold and children. A leaf has itself as both children.
        self._nodes: list[tuple[int, float, int, int, int]] = []
        count = math.ceil(2 * len(points) / block_size) if len(points) > block_size else 1
        unbounded = np.outer([-np.inf, np.inf], np.ones(points.shape[1]))
        self._depth = 0
        self._members: list[np.ndarray] = []
        self._tree = KDTree(self._points, balanced_tree=False)
        self._landmarks = self._tree.query(landmarks[: block_size // 4].cpu().numpy())[1]
        self._split(np.arange(len(points)), count, unbounded, 0)
        self._table = points.new_tensor(self._nodes)

    def __len__(self) -> int:
        return len(self._boxes)

    def box_of(self, points: Tensor) -> Tensor:
        """Return the index of the box that holds each of `... x m x d` points, `... x m`."""
        node = self._table[0].expand(*points.shape[:-1], -1)
        for _ in range(self._depth):
            is_above = points.gather(-1, node[..., :1].long()) > node[..., 1:2]
            node = self._table[torch.where(is_above, node[..., 3:4], node[..., 2:3]).long()[..., 0]]
        return node[..., 4].long()

    def block(self, box: int) -> tuple[Tensor, Tensor]:
        """Return the indices of a box's block, in order, and which of them are in the box."""
        size = min(_SHORTLIST * self._block_size, len(self._points))
        members = self._members[box]
        near = self._tree.query(self._points[members].mean(0), size)[1]
        rows = np.unique(np.r_[members, near, self._landmarks])
        outside = self._points[rows] - self._points[rows].clip(*self._boxes[box])
        distances = np.square(outside).sum(1)
        distances[rows.searchsorted(self._landmarks)] = 0
        rows = np.sort(rows[distances.argsort(kind="stable")[: self._block_size]])
        return torch.from_numpy(rows), torch.from_numpy(np.isin(rows, members))

    def _split(self, rows: np.ndarray, count: int, box: np.ndarray, depth: int) -> int:
        node, self._depth = len(self._nodes), max(self._depth, depth)
        self._nodes.append((0, 0.0, node, node, len(self._boxes)))
        points = self._points[rows]
        axis = int(points.var(0).argmax())
        values = np.unique(points[:, axis])
        if depth and len(rows) > 0.75 * self._block_size:
            count = max(count, 2)  # Ties have made the splits uneven.
        if count == 1 or len(values) == 1:
            self._boxes.append(box)
            self._members.append(rows)
            return node
        # Between two values, so that the ties of a grid stay together.
        target = np.quantile(points[:, axis], count // 2 / count)
        index = min(int(np.searchsorted(values, target, side="right")), len(values) - 1)
        threshold = (values[index - 1] + values[index]) / 2
        is_above, (low, high) = points[:, axis] > threshold, (box.copy(), box.copy())
        low[1, axis] = high[0, axis] = threshold
        above = min(max(round(count * is_above.mean()), 1), count - 1)
        children = (
            self._split(rows[~is_above], count - above, low, depth + 1),
            self._split(rows[is_above], above, high, depth + 1),
        )
        self._nodes[node] = (axis, threshold, *children, -1)
        return node
