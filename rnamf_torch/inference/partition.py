"""Cutting the input space into boxes, each with a block of the runs in and around it."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

_SHORTLIST = 4  # Blocks' worth of runs around a box's middle, among which its block is chosen.


class Partition:
    """A k-d tree whose boxes hold about half a block of `n x d` points each.

    A block also has the point nearest to each of `k x d` landmarks. The rest of it is the points
    nearest to its box, so that no input is at a block's edge.
    """

    def __init__(self, points: Tensor, block_size: int, landmarks: Tensor) -> None:
        self._points, self._block_size = points.cpu().numpy(), min(block_size, len(points))
        self._boxes: list[np.ndarray] = []
        # For each node its axis, threshold and children. A leaf is its own child.
        self._nodes: list[tuple[int, float, int, int, int]] = []
        count = math.ceil(2 * len(points) / block_size) if len(points) > block_size else 1
        unbounded = np.outer([-np.inf, np.inf], np.ones(points.shape[1]))
        self._depth = 0
        self._members: list[np.ndarray] = []
        self._tree = KDTree(self._points, balanced_tree=False)
        self._common = self._tree.query(landmarks[: block_size // 4].cpu().numpy())[1]
        self._split(np.arange(len(points)), count, unbounded, 0)
        self._table = points.new_tensor(self._nodes)

    def __len__(self) -> int:
        return len(self._boxes)

    def box_of(self, points: Tensor) -> Tensor:
        """The index of the box that holds each of `... x m x d` points, `... x m`."""
        node = self._table[0].expand(*points.shape[:-1], -1)
        for _ in range(self._depth):
            is_above = points.gather(-1, node[..., :1].long()) > node[..., 1:2]
            node = self._table[torch.where(is_above, node[..., 3:4], node[..., 2:3]).long()[..., 0]]
        return node[..., 4].long()

    def block(self, box: int) -> tuple[Tensor, Tensor]:
        """The indices of a box's block, in order, and which of them are in the box."""
        size = min(_SHORTLIST * self._block_size, len(self._points))
        own = self._members[box]
        near = self._tree.query(self._points[own].mean(0), size)[1]
        rows = np.unique(np.r_[own, near, self._common])
        outside = self._points[rows] - self._points[rows].clip(*self._boxes[box])
        distances = np.square(outside).sum(1)
        distances[rows.searchsorted(self._common)] = 0
        rows = np.sort(rows[distances.argsort(kind="stable")[: self._block_size]])
        return torch.from_numpy(rows), torch.from_numpy(np.isin(rows, own))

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
