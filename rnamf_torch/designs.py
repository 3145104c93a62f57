"""Nested space-filling designs."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.data import MAX_RUNS, Schema, Space, box_widths

_SWAPS_PER_POINT = 40
_MAX_SWAPS = 4000


def nested_design(
    sizes: Sequence[int],
    bounds: Any,
    *,
    seed: int = 0,
    existing: Sequence[Any] | None = None,
    cat_dims: Any = None,
    integer_dims: Any = None,
) -> list[Any]:
    """Make a nested design that fills the space at every level.

    The top level is a maximin Latin hypercube. Each level below adds points in the slices of each
    input that are still empty, and spreads them away from the points it inherits.

    Args:
        sizes: The number of runs at each level, cheapest first, never increasing.
        bounds: `2 x d` lower and upper bounds. If they name the inputs, they set their order,
            and may list the only numbers that one takes (see docs/categories.md).
        seed: The same seed gives the same design.
        existing: Inputs already run, `m_l x d` for each level. They count towards `sizes`.
        cat_dims: The inputs that are categories, by position or name, or a mapping from those to
            their labels. `bounds` may list an input's labels too (see docs/categories.md).
        integer_dims: The inputs that are whole numbers.

    Returns:
        An `n_l x d` tensor a level. A level's existing runs come first, then the rows of the
        level above that it lacked, then its own new points. If any category is text, each is a
        pandas frame. Either way, a model of them knows the inputs' names.
    """
    sizes = read_sizes(sizes)
    existing = [[]] * len(sizes) if existing is None else data.per_level(existing, "existing")
    tables = {f"existing at level {level}": X for level, X in enumerate(existing)}
    box, schema = Schema.of_bounds(bounds, cat_dims, integer_dims, tables=existing, **tables)
    names, space = schema.input_names, schema.space
    if len(existing) != len(sizes):
        raise ValueError(
            f"existing has {len(existing)} entries but sizes has {len(sizes)}. "
            "Give one table a level, with [] for a level that has no runs."
        )
    done = [schema.read_points(X, what).to(box) for what, X in tables.items()]
    data.warn_of_odd_bounds(box, done)
    if space and sizes[0] > space.count(box):
        raise ValueError(
            f"There are only {space.count(box)} different inputs, so level 0 cannot have "
            f"{sizes[0]} runs. Lower the sizes."
        )
    design = extend_design(done, sizes, box, space, seed)
    return [space.for_user(data.with_names(X, names), names) for X in design]


def extend_design(
    done: list[Tensor], sizes: Sequence[int], box: Tensor, space: Space, seed: int
) -> list[Tensor]:
    """Return a nested design, `n_l x d` a level, that includes each level's `done` inputs."""
    rng, design = np.random.default_rng(seed), list[Tensor]()
    above = box[:0]
    for level in reversed(range(len(sizes))):
        fixed = _union(done[level], above)
        if len(fixed) > sizes[level]:
            raise ValueError(
                f"Level {level} already needs {len(fixed)} runs, its own and those of the levels "
                f"above, but its size is {sizes[level]}. Raise sizes[{level}]."
            )
        fixed = _reuse_lower_runs(fixed, level, done, sizes, box)
        unit = space.to_unit(fixed, box).cpu().numpy()
        added = torch.from_numpy(_extend_hypercube(unit, sizes[level], rng)).to(box)
        above = torch.cat([fixed, space.from_unit(added, box)])
        if space:
            above = _without_repeats(above, len(fixed), box, space, rng)
        design.insert(0, above)
    return design


def read_sizes(values: Any, what: str = "sizes", names: Sequence[str] | None = None) -> list[int]:
    """Read the number of runs at each level, and refuse sizes that cannot be nested."""
    sizes = data.per_level(values, what, names=names or data.level_names_of(values))
    if len(sizes) == 0 or any(not isinstance(n, Integral) or n < 1 for n in sizes):
        raise ValueError(f"{what} must hold a positive whole number for each level, not {sizes}.")
    if max(sizes) > MAX_RUNS:
        raise ValueError(
            f"{what} asks for {max(sizes):,} runs at level {sizes.index(max(sizes))}, but a model "
            f"takes at most {MAX_RUNS:,} a level. Ask for fewer."
        )
    for level in range(1, len(sizes)):
        if sizes[level] > sizes[level - 1]:
            raise ValueError(
                f"Level {level} has more runs ({sizes[level]}) than level {level - 1} "
                f"({sizes[level - 1]}), so it cannot be nested. List the cheapest level first."
            )
    return [int(size) for size in sizes]


def _without_repeats(
    X: Tensor, num_fixed: int, box: Tensor, space: Space, rng: np.random.Generator
) -> Tensor:
    """Redraw each repeated row after the first `num_fixed`, an input at a time, until new."""
    taken = set(map(tuple, X[:num_fixed].tolist()))
    for row in X[num_fixed:]:
        while tuple(row.tolist()) in taken and len(taken) < space.count(box):
            column, unit = rng.integers(len(row)), box.new_tensor(rng.random((1, len(row))))
            row[column] = space.from_unit(unit, box)[0, column]
        taken.add(tuple(row.tolist()))
    return X


def _union(first: Tensor, second: Tensor) -> Tensor:
    known = set(map(tuple, first.tolist()))
    return torch.cat([first, second[[tuple(row) not in known for row in second.tolist()]]])


def _reuse_lower_runs(
    fixed: Tensor, level: int, done: list[Tensor], sizes: Sequence[int], box: Tensor
) -> Tensor:
    """While a lower level has no room for new points, take its most remote existing runs."""
    required = fixed
    for lower in reversed(range(level)):
        required = _union(required, done[lower])
        spare = _union(fixed, required)[len(fixed) :]
        shortfall = min(sizes[level] - len(fixed) - (sizes[lower] - len(required)), len(spare))
        for _ in range(shortfall):
            chosen = fixed if len(fixed) else box[:1]
            gaps = torch.cdist(spare / box_widths(box), chosen / box_widths(box)).amin(-1)
            fixed = torch.cat([fixed, spare[gaps.argmax(), None]])
    return fixed


def _extend_hypercube(fixed: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `(size - m) x d` points that complete `m x d` fixed ones to a maximin hypercube."""
    count, dim = size - len(fixed), fixed.shape[1]
    columns = [_fill_slices(fixed[:, j], size, count, rng) for j in range(dim)]
    points = np.concatenate([fixed, np.stack(columns, axis=1)])
    if dim > 1 and count > 1:
        for _ in range(min(_SWAPS_PER_POINT * count, _MAX_SWAPS)):
            pair, column = len(fixed) + rng.choice(count, 2, replace=False), rng.integers(dim)
            before = _crowding(points, pair)
            points[pair, column] = points[pair[::-1], column]
            if _crowding(points, pair) > before:
                points[pair, column] = points[pair[::-1], column]
    return points[len(fixed) :]


def _fill_slices(taken: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    empty = np.setdiff1d(np.arange(size), np.floor(taken * size))
    return (rng.permutation(empty)[:count] + rng.uniform(0.1, 0.9, count)) / size


def _crowding(points: np.ndarray, rows: np.ndarray) -> float:
    """Return the terms of the Morris-Mitchell criterion that involve these rows, summed."""
    squared = cdist(points[rows], points, "sqeuclidean")
    squared[np.arange(len(rows)), rows] = np.inf
    return float((np.maximum(squared, 1e-20) ** -5).sum())


def farthest_rows(points: Tensor, taken: Tensor, count: int) -> list[int]:
    """Pick up to `count` rows of `m x d` points, each the farthest from those taken before it."""
    gaps = torch.full_like(points[:, 0], torch.inf)
    for other in taken:
        gaps = gaps.minimum((points - other).norm(dim=-1))
    chosen: list[int] = []
    while len(chosen) < count and (gaps > 0).any():
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((points - points[chosen[-1]]).norm(dim=-1))
    return chosen
