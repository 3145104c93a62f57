"""Inputs that take only some values: categories and whole numbers (see docs/categories.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.bounds import box_widths, is_by_side
from rnamf_torch.data.categories import Categories, Names, read_categories, read_dims
from rnamf_torch.data.columns import read_points


@dataclass(frozen=True)
class Space:
    """The categories that may be run, and the inputs that are whole numbers within the bounds."""

    categories: Categories = Categories()
    integers: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def columns(self) -> tuple[int, ...]:
        """The discrete inputs."""
        return (*self.categories.columns, *self.integers)

    def values(self, column: int, box: Tensor) -> Sequence[float]:
        """Those of one discrete input, in increasing order."""
        if column in self.integers:
            return range(int(box[0, column]), int(box[1, column]) + 1)
        return sorted(self.categories.codes[column].values())

    def count(self, box: Tensor) -> float:
        """How many different inputs there are."""
        return math.prod(
            len(self.values(i, box)) if i in self.columns else math.inf if low < high else 1
            for i, (low, high) in enumerate(box.T)
        )

    def grid(self, box: Tensor) -> Tensor:
        """All of them, `count x d`."""
        axes = [self.values(i, box) if i in self.columns else [x] for i, x in enumerate(box[0])]
        return torch.cartesian_prod(*map(box.new_tensor, axes)).reshape(-1, box.shape[1])

    def from_unit(self, unit: Tensor, box: Tensor) -> Tensor:
        """From `n x d` points of the unit cube. Each discrete value has an equal slice of it."""
        X = box[0] + (box[1] - box[0]) * unit
        for column in self.columns:
            values = self.values(column, box)
            slices = (unit[:, column] * len(values)).long().clamp(0, len(values) - 1)
            X[:, column] = X.new_tensor([values[i] for i in slices.tolist()])
        return X

    def to_unit(self, X: Tensor, box: Tensor) -> Tensor:
        """The inverse, to the middle of each slice."""
        unit = (X - box[0]) / box_widths(box)
        for column in self.columns:
            is_whole, values = column in self.integers, self.values(column, box)
            index = X[:, column] - box[0, column] if is_whole else _nearest(X[:, column], values)
            unit[:, column] = (index + 0.5) / len(values)
        return unit

    def snapped(self, X: Tensor, box: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """`n x d` inputs, with the nearest allowed value in these discrete columns, or in all."""
        X = X.clone()
        for column in self.columns if columns is None else columns:
            x, values = X[:, column].detach(), self.values(column, box)
            is_whole = column in self.integers
            X[:, column] = x.round() if is_whole else X.new_tensor(values)[_nearest(x, values)]
        return X

    def read_some(self, X: Any, what: str, names: Names, box: Tensor) -> Tensor | None:
        """`read`, for an argument that may be None but not empty. It goes to the box's device."""
        points = None if X is None else self.read(X, what, names, box.shape[1]).to(box)
        if points is not None and not len(points):
            raise ValueError(f"{what} is empty. Give at least one input, or leave it out.")
        return points

    def read(self, X: Any, what: str, names: Names, dim: int) -> Tensor:
        """A set of `n x d` inputs, with codes for the user's labels."""
        points = read_points(self.categories.encode(X, what, names), what, names, dim)
        return self.categories.require_known(points, what, names)

    def decode(self, x: Sequence[float]) -> list[Any]:
        """One input's `d` values, with labels and whole numbers."""
        row = self.categories.decode(x)
        return [int(v) if i in self.integers and v % 1 == 0 else v for i, v in enumerate(row)]

    def by_name(self, X: Tensor, names: Names) -> dict[str, Any]:
        """One input, `1 x d`, as a dictionary."""
        return dict(zip(labels.names_or_default(names, X.shape[-1]), self.decode(X[0].tolist())))

    def for_user(self, X: Tensor, names: Names) -> Any:
        """`n x d` inputs as they are, or as a pandas frame if a tensor cannot hold the labels."""
        if not self.categories.has_text:
            return X
        import pandas

        columns, codes = labels.names_or_default(names, X.shape[-1]), self.categories.codes
        frame = pandas.DataFrame([self.decode(x) for x in X.tolist()], columns=columns)
        return frame.astype({columns[i]: pandas.CategoricalDtype([*codes[i]]) for i in codes})

    def described(self) -> dict[str, Any]:
        """For a journal's header, which lacks an entry that would be empty."""
        entries = {"categories": self.categories.described(), "integer_dims": [*self.integers]}
        return {key: value for key, value in entries.items() if value}

    @staticmethod
    def from_description(entries: Mapping[str, Any]) -> Space:
        """The inverse of `described`."""
        categories = Categories.from_description(entries.get("categories", ()))
        return Space(categories, tuple(entries.get("integer_dims", ())))


def split_bounds(bounds: Any) -> tuple[Any, dict[str, list[Any]]]:
    """Bounds that are all pairs of numbers, and by name the lists that some stand in for."""
    if not isinstance(bounds, Mapping) or is_by_side(bounds):
        return bounds, {}
    lists = {
        key: list(entry)
        for key, entry in bounds.items()
        if hasattr(entry, "__len__") and not isinstance(entry, (str, Mapping))
        if getattr(entry, "ndim", 1) and (len(entry) != 2 or any(isinstance(v, str) for v in entry))
    }
    pairs = {key: (0.0, 1.0) if key in lists else entry for key, entry in bounds.items()}
    return pairs, {labels.text_of(key): entry for key, entry in lists.items()}


def read_space(
    box: Tensor,
    lists: Mapping[str, list[Any]],
    names: Names,
    cat_dims: Any,
    integer_dims: Any,
    known: Categories | Sequence[Any],
) -> tuple[Tensor, Space]:
    """The `2 x d` bounds with their discrete columns made exact, and what those may hold.

    Args:
        box, lists: From `split_bounds`, and then `as_bounds` for the first.
        names, cat_dims, integer_dims: The user's.
        known: A model's categories, beyond which there are none; or tables in which to find some.
    """
    box, dim = box.clone(), box.shape[1]
    marked, called = (
        read_dims(cat_dims, "cat_dims", names, dim),
        labels.names_or_default(names, dim),
    )
    given = dict(zip(read_dims(lists, "bounds", names, dim), lists.values()))
    if isinstance(cat_dims, Mapping):
        given = {i: own for i, own in zip(marked, cat_dims.values()) if own is not None} | given
    is_closed = isinstance(known, Categories)
    seen = known if isinstance(known, Categories) else _found(marked, known, names, dim)
    codes = {}
    for column in sorted({*marked, *given, *seen.codes}):
        name, own = called[column], seen.codes.get(column, {})
        if column in given:
            listed = read_categories({column: given[column]}, [], names, dim).codes[column]
            if not own and column not in marked and not Categories({column: listed}).has_text:
                raise ValueError(
                    f"bounds has {len(given[column])} numbers for the input {name!r}. Give a lower "
                    "and an upper bound, or name it in cat_dims if these are its categories."
                )
        if is_closed and not own:
            raise ValueError(
                f"The model takes the input {name!r} as a number. Build it with the same cat_dims."
            )
        if column not in given:
            listed = _within(own, float(box[0, column]), float(box[1, column]), name, is_closed)
        elif is_closed and (unknown := [label for label in listed if label not in own]):
            raise ValueError(
                f"The model has never seen the category {unknown[0]!r} of the input {name!r}. Run "
                "it at any level, or declare it to the model with cat_dims={input: [every one]}."
            )
        codes[column] = {label: own[label] for label in listed} if is_closed else listed
        box[:, column] = box.new_tensor([f(codes[column].values()) for f in (min, max)])
    integers = sorted(set(read_dims(integer_dims, "integer_dims", names, dim)))
    for column in integers:
        box[:, column] = torch.stack([box[0, column].ceil(), box[1, column].floor()])
        if column in codes or box[0, column] > box[1, column]:
            cause = "is a category" if column in codes else "has no whole number within its bounds"
            raise ValueError(f"The input {called[column]!r} {cause}. Take it out of integer_dims.")
    return box, Space(Categories(codes), tuple(integers))


def _found(marked: list[int], tables: Sequence[Any], names: Names, dim: int) -> Categories:
    filled = [table for table in tables if hasattr(table, "__len__") and len(table)]
    return read_categories(marked or None, filled, names, dim) if filled else Categories()


def _within(
    own: dict[Any, float], low: float, high: float, name: str, is_closed: bool
) -> dict[Any, float]:
    """The categories that a pair of bounds stands for."""
    inside = {label: code for label, code in own.items() if low <= code <= high}
    if not is_closed and Categories({0: own}).has_text:
        return own
    if not is_closed and low in (0, 1) and high % 1 == 0 and high < 1000:
        return {code: float(code) for code in range(int(low), int(high) + 1)} | own
    if not inside:
        raise ValueError(
            f"The bounds {low:g} to {high:g} do not say which categories the input {name!r} has. "
            "Number them from 0, or list them with cat_dims={input: [every category]}."
        )
    return inside if is_closed else own


def _nearest(x: Tensor, values: Sequence[float]) -> Tensor:
    return (x[:, None] - x.new_tensor(values)).abs().argmin(-1)
