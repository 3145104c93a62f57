"""Reading one level's outputs at the places of another's: by label, or on regular grids."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import OutputLabels

_SAMPLED_OUTPUTS = 128
_MAX_STRETCH = 1.5  # Of one axis's refinement over the other's.


class Regrid(NamedTuple):
    """Interpolation between two grids that cover the same box, each flattened in C order.

    Attributes:
        source: The lower level's shape, as three sizes.
        target: The upper level's.
        centred: Whether the values stand for cells, and not for the nodes between them.
        points: How many values an axis is interpolated from.
    """

    source: tuple[int, ...]
    target: tuple[int, ...]
    centred: int = 0
    points: int = 2

    def stencil(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the source's indices and weights for `m` of the target's outputs, each `m x t`."""
        indices = torch.zeros_like(outputs)[:, None]
        weights = torch.ones_like(indices, dtype=torch.float64)
        for axis, (old, new) in enumerate(zip(self.source, self.target)):
            at = (outputs // math.prod(self.target[axis + 1 :]) % new).double()
            at = (at + 0.5) * old / new - 0.5 if self.centred else at * (old - 1) / max(new - 1, 1)
            count = 1 if old == new else min(self.points, old)
            first = (at - count / 2 + 1).floor().clamp(0, old - count)
            nodes = first[:, None] + torch.arange(count, device=at.device)
            lagrange = torch.ones_like(nodes)
            for shift in range(1, count):
                other = nodes.roll(shift, 1)
                lagrange = lagrange * (at[:, None] - other) / (nodes - other)
            indices = (old * indices[:, :, None] + nodes.long()[:, None]).flatten(1)
            weights = (weights[:, :, None] * lagrange[:, None]).flatten(1)
        return indices, weights

    @property
    def stored(self) -> list[int]:
        """Its stored form: its fields, as one list of 8."""
        return [*self.source, *self.target, self.centred, self.points]

    @property
    def description(self) -> str:
        """What an output takes from the level below."""
        shapes = (self.source, self.target)
        old, new = (" x ".join(str(n) for n in shape if n > 1) or "1" for shape in shapes)
        return "the same output" if old == new else f"a grid of {old} refined to {new}"


class ByLabel(NamedTuple):
    """Each of the upper level's outputs takes one of the lower's `columns`, or none for -1."""

    columns: tuple[int, ...]

    def stencil(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower column and its weight for each of `m` outputs, each `m x 1`."""
        columns = outputs.new_tensor(self.columns)[outputs, None]
        return columns.clamp_min(0), (columns >= 0).double()

    @property
    def stored(self) -> list[int]:
        """Its stored form: a 0, which no grid has as a size, and then its columns."""
        return [0, *self.columns]

    @property
    def description(self) -> str:
        """What an output takes from the level below."""
        count = sum(column >= 0 for column in self.columns)
        return f"the output of the same name, which {count} of {len(self.columns)} have"


Alignment = Regrid | ByLabel


def alignment_of(numbers: Tensor) -> Alignment:
    """Build an alignment from its stored form."""
    values = [int(value) for value in numbers.tolist()]
    if not values[0]:
        return ByLabel(tuple(values[1:]))
    return Regrid(tuple(values[:3]), tuple(values[3:6]), *values[6:])


def matrix_of(alignment: Alignment, source_unit: Tensor, target_unit: Tensor) -> Tensor:
    """Return it as a sparse matrix, target by source, for outputs that are in these units."""
    rows = torch.arange(len(target_unit), device=target_unit.device)
    indices, weights = alignment.stencil(rows)
    values = weights * source_unit[indices] / target_unit[:, None]
    places = torch.stack([rows[:, None].expand_as(indices), indices]).flatten(1)
    shape = len(target_unit), len(source_unit)
    return torch.sparse_coo_tensor(
        places, values.flatten(), shape, check_invariants=True
    ).coalesce()


def best_alignment(
    lower: Tensor, upper: Tensor, lower_labels: OutputLabels, upper_labels: OutputLabels
) -> Alignment:
    """Align `n x p` lower outputs with `n x p'` upper ones. Named quantities have no grid."""
    if lower.shape[1] == upper.shape[1] or not (lower_labels.labels and upper_labels.labels):
        return best_regrid(lower, upper)
    known = {name: column for column, name in enumerate(lower_labels.names or ())}
    by_label = ByLabel(tuple(known.get(name, -1) for name in upper_labels.names or ()))
    if upper_labels.has_text and not is_ordered(upper):
        return by_label
    regrid, misfit = best_regrid(lower, upper), _misfit_on(lower, upper)
    return by_label if misfit(by_label) < misfit(regrid) else regrid


def best_regrid(lower: Tensor, upper: Tensor) -> Regrid:
    """Find the grids on which `n x p` lower outputs correlate best with `n x p'` upper ones.

    Where neither has a grid, none correlates, and the fit then gives the result no slope.
    """
    sizes = lower.shape[1], upper.shape[1]
    if sizes[0] == sizes[1]:
        return Regrid((1, 1, sizes[0]), (1, 1, sizes[1]))
    misfit = _misfit_on(lower, upper)
    best = min(_shapes(*sizes), key=misfit)
    return min((best._replace(centred=c, points=n) for c in (0, 1) for n in (2, 4)), key=misfit)


def _misfit_on(lower: Tensor, upper: Tensor) -> Callable[[Alignment], float]:
    """Return a score of alignments: the mean log share of the variance that is left unexplained."""
    generator, size = torch.Generator().manual_seed(0), upper.shape[1]
    outputs = torch.randperm(size, generator=generator)[:_SAMPLED_OUTPUTS].to(upper.device)
    lower, wanted = lower - lower.mean(0), upper[:, outputs] - upper[:, outputs].mean(0)

    def misfit(alignment: Alignment) -> float:
        indices, weights = alignment.stencil(outputs)
        given = (lower[:, indices] * weights).sum(-1)
        correlation = (given * wanted).sum(0) / given.norm(dim=0) / wanted.norm(dim=0)
        return float((1 - correlation.nan_to_num(0, 0, 0) ** 2).clamp_min(1e-12).log().mean())

    return misfit


def is_ordered(values: Tensor) -> bool:
    """Return whether neighbours among `n x p` outputs move together, as along a curve or a grid."""
    deviations = values - values.median(0).values
    return bool(2 * deviations.diff().abs().mean(1).median() < deviations.abs().mean(1).median())


def _shapes(old: int, new: int) -> Iterator[Regrid]:
    """Yield lines, cubes, and rectangles that are refined about evenly or along one axis only."""
    yield Regrid((1, 1, old), (1, 1, new))
    sides = round(old ** (1 / 3)), round(new ** (1 / 3))
    if (sides[0] ** 3, sides[1] ** 3) == (old, new):
        yield Regrid((sides[0],) * 3, (sides[1],) * 3)
    for a, b in _rectangles(old):
        for c, d in _rectangles(new):
            if a == c or b == d or 1 / _MAX_STRETCH < (c / a) / (d / b) < _MAX_STRETCH:
                yield Regrid((1, a, b), (1, c, d))


def _rectangles(size: int) -> list[tuple[int, int]]:
    rows = {i for i in range(2, math.isqrt(size) + 1) if size % i == 0}
    return [(i, size // i) for i in sorted(rows | {size // i for i in rows})]
