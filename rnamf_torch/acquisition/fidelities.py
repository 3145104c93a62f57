"""Inputs that only set a run's accuracy, such as a mesh size (see docs/fidelities.md)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rnamf_torch import data

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class TargetFidelities:
    """The value at which the answer is wanted, for the position of each such input."""

    values: dict[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.values)

    @property
    def columns(self) -> list[int]:
        """The positions of the fidelities among the inputs."""
        return list(self.values)

    def project(self, X: Tensor) -> Tensor:
        """Return `... x d` inputs with their fidelities at the target."""
        if not self:
            return X
        X = X.clone()
        X[..., self.columns] = X.new_tensor([*self.values.values()])
        return X

    def are_met(self, X: Tensor) -> Tensor:
        """Return which of `n x d` inputs are at the target, `n`."""
        return X.isclose(self.project(X), rtol=data.SINGLE_PRECISION, atol=0).all(-1)

    def with_extremes(self, X: Tensor, box: Tensor) -> Tensor:
        """Add to `n x d` inputs their copies at the target, and at the box's end farthest from it.

        The best run is often at one of those, and no sample would hit them.
        """
        target, coarsest = self.project(X), X.clone()
        farthest = (box - self.project(box)).abs().argmax(0, keepdim=True)
        coarsest[:, self.columns] = box.gather(0, farthest)[:, self.columns]
        return torch.cat([X, target, coarsest]).unique(dim=0)

    def read_distribution(self, inputs: Any, schema: data.Schema) -> data.InputDistribution:
        """Read `mc_points`, which may leave the fidelities out, and put its draws at the target."""
        others = [column for column in range(schema.dim) if column not in self.values]
        read = partial(data.read_distribution, inputs, "mc_points", fewest_rows=1)
        if not self:
            return read(schema)
        try:
            found = read(schema.subset(others))
        except ValueError:
            found = read(schema)
        place = partial(self._placed, others)
        if isinstance(found, data.MappedInputs):
            columns = others if found.dim < schema.dim else list(range(schema.dim))
            quantile = partial(_mapped, found.quantile, place, columns)
            return replace(found, dim=schema.dim, quantile=quantile)
        if found.table is not None:
            return data.TableOfDraws(place(found.table))
        return data.SampledInputs(schema.dim, partial(_drawn, found, place))

    def _placed(self, others: list[int], draws: Tensor) -> Tensor:
        X = draws.new_zeros(len(draws), len(others) + len(self.values))
        X[:, others] = draws if draws.shape[1] == len(others) else draws[:, others]
        return self.project(X)


def read_target_fidelities(given: Any, box: Tensor, schema: data.Schema) -> TargetFidelities:
    """Read the argument `target_fidelities`, for inputs within a `2 x d` box."""
    if given is None:
        return TargetFidelities()
    if not isinstance(given, Mapping):
        raise TypeError(
            "target_fidelities must map inputs to the values at which the answer is wanted, such "
            f"as {{'mesh_size': 0.1}}, not {given!r}."
        )
    values: dict[int, float] = {}
    for key, entry in given.items():
        column = schema.input_column(key, "target_fidelities")
        what = f"target_fidelities, for the input {schema.names[column]!r},"
        if column in values:
            raise ValueError(f"{what} is given both by name and by position. Keep one.")
        if column in schema.categories.columns:
            raise ValueError(
                f"{what} is a category, which has no order. Make each of its values a level, or "
                "list numbers in the bounds."
            )
        wanted, (low, high) = data.read_limit(entry, what), box[:, column].tolist()
        point = box[:1].clone()
        point[0, column] = min(max(wanted, low), high)
        values[column] = nearest = float(schema.space.snapped(point, box)[0, column])
        if not abs(nearest - wanted) <= data.SINGLE_PRECISION * abs(nearest):
            raise ValueError(
                f"{what} is {wanted:g}, which the bounds do not allow; the nearest is {nearest:g}. "
                "The target must be a value that can be run. For the answer beyond the finest "
                "mesh, see analysis.extrapolate."
            )
    if len(values) == schema.dim:
        raise ValueError("target_fidelities names every input. Name only those that set accuracy.")
    return TargetFidelities(dict(sorted(values.items())))


def _mapped(quantile: Map, place: Map, columns: list[int], unit: Tensor) -> Tensor:
    return place(quantile(unit[:, columns]))


def _drawn(inputs: data.InputDistribution, place: Map, count: int, seed: int) -> Tensor:
    return place(inputs.draw(count, seed))
