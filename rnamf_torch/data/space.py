"""The input space: its bounds, and the inputs that are discrete (see docs/categories.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.categories import (
    Categories,
    Names,
    cells_of,
    label_of,
    may_hold_labels,
    read_categories,
    read_dims,
    width_of,
)
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.numbers import require_finite
from rnamf_torch.data.tabular import (
    column_labels,
    column_names,
    is_blank,
    names_among,
    read_columns,
)

_SIDES = (("lower", "upper"), ("low", "high"), ("lo", "hi"), ("min", "max"), ("lb", "ub"))


@dataclass(frozen=True)
class Space:
    """The inputs that take only some values.

    Attributes:
        categories: Those that may be run.
        integers: The inputs that are whole numbers within the bounds.
        listed: For each input that takes only some numbers, those in increasing order. A switch's
            are False and True. To a model they are numbers like any others.
    """

    categories: Categories = Categories()
    integers: tuple[int, ...] = ()
    listed: dict[int, tuple[float, ...]] = field(default_factory=dict, repr=False)

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def columns(self) -> tuple[int, ...]:
        """The discrete inputs."""
        return (*self.categories.columns, *sorted({*self.integers, *self.listed}))

    def values(self, column: int, box: Tensor) -> Sequence[float]:
        """Those of one discrete input, in increasing order."""
        if column in self.listed:
            return self.listed[column]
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
            is_whole = isinstance(values, range)
            X[:, column] = values[0] + slices if is_whole else X.new_tensor(values)[slices]
        return X

    def to_unit(self, X: Tensor, box: Tensor) -> Tensor:
        """The inverse, to the middle of each slice."""
        unit = (X - box[0]) / box_widths(box)
        for column in self.columns:
            is_whole = isinstance(values := self.values(column, box), range)
            index = X[:, column] - box[0, column] if is_whole else _nearest(X[:, column], values)
            unit[:, column] = (index + 0.5) / len(values)
        return unit

    def snapped(self, X: Tensor, box: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """`n x d` inputs, with the nearest allowed value in these discrete columns, or in all."""
        X = X.clone()
        for column in self.columns if columns is None else columns:
            x, values = X[:, column].detach(), self.values(column, box)
            is_whole = isinstance(values, range)
            X[:, column] = x.round() if is_whole else X.new_tensor(values)[_nearest(x, values)]
        return X

    def decode(self, x: Sequence[float]) -> list[Any]:
        """One input's `d` values, with labels, whole numbers, and numbers as they were listed."""
        row = self.categories.decode(x)
        for column, values in self.listed.items():
            row[column] = next((value for value in values if value == x[column]), x[column])
        return [
            int(v) if i in self.integers and type(v) is float and v % 1 == 0 else v
            for i, v in enumerate(row)
        ]

    def by_name(self, x: Sequence[float], names: Names) -> dict[str, Any]:
        """One input's `d` values, as a dictionary."""
        return dict(zip(labels.names_or_default(names, len(x)), self.decode(x)))

    def for_user(self, X: Tensor, names: Names) -> Any:
        """`n x d` inputs as they are, or as a pandas frame if a tensor cannot hold the labels."""
        if not self.categories.has_text:
            return X
        import pandas

        columns, codes = labels.names_or_default(names, X.shape[-1]), self.categories.codes
        rows = [self.decode(x) for x in X.tolist()]
        frame = pandas.DataFrame(rows, columns=columns)
        for i, own in codes.items():
            # A pandas category cannot be None.
            dtype = object if None in own else pandas.CategoricalDtype([*own])
            frame[columns[i]] = pandas.Series([row[i] for row in rows], dtype=dtype)
        return frame

    def described(self) -> dict[str, Any]:
        """For a journal's header, which lacks an entry that would be empty."""
        entries = {
            "categories": self.categories.described(),
            "integer_dims": [*self.integers],
            "listed": [[column, [*values]] for column, values in sorted(self.listed.items())],
        }
        return {key: value for key, value in entries.items() if value}

    @staticmethod
    def from_description(entries: Mapping[str, Any]) -> Space:
        """The inverse of `described`."""
        categories = Categories.from_description(entries.get("categories", ()))
        listed = {column: tuple(values) for column, values in entries.get("listed", ())}
        return Space(categories, tuple(entries.get("integer_dims", ())), listed)


def split_bounds(bounds: Any) -> tuple[Any, dict[str | int, Sequence[Any]]]:
    """Bounds that are all pairs of numbers, and the values that some list, by name or position."""
    if not isinstance(bounds, Mapping) or is_by_side(bounds):
        return bounds, _switches(one_column_an_input(bounds, None))
    lists = {key: _entries(entry) for key, entry in bounds.items() if lists_values(entry)}
    pairs = {key: (0.0, 1.0) if key in lists else entry for key, entry in bounds.items()}
    is_numbered = {*map(labels.text_of, bounds)} == {*map(str, range(len(bounds)))}
    name = (lambda key: int(labels.text_of(key))) if is_numbered else labels.text_of
    return pairs, {name(key): entry for key, entry in lists.items()}


def read_space(
    box: Tensor,
    lists: Mapping[str | int, Sequence[Any]],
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
    integers = sorted(set(read_dims(integer_dims, "integer_dims", names, dim)))
    for table in [] if isinstance(known, Categories) else known:
        for key in _switches(table):
            column = called.index(key) if isinstance(key, str) and key in called else key
            if isinstance(column, int) and box[:, column : column + 1].tolist() == [[0], [1]]:
                given.setdefault(column, [False, True])
    codes, numbers = {}, {}
    for column in sorted({*marked, *given, *seen.codes}):
        name, own = called[column], seen.codes.get(column, {})
        if column in given and not own and column not in marked and _are_numbers(given[column]):
            numbers[column] = _read_numbers(given[column], name, column in integers)
            box[:, column] = box.new_tensor([numbers[column][0], numbers[column][-1]])
            continue
        if column in given:
            listed = read_categories({column: given[column]}, [], names, dim).codes[column]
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
    for column in integers:
        box[:, column] = torch.stack([box[0, column].ceil(), box[1, column].floor()])
        if column in codes or box[0, column] > box[1, column]:
            cause = "is a category" if column in codes else "has no whole number within its bounds"
            raise ValueError(f"The input {called[column]!r} {cause}. Take it out of integer_dims.")
    return box, Space(Categories(codes), tuple(integers), numbers)


def _entries(entry: Any) -> Sequence[Any]:
    if isinstance(entry, Set):  # Its order may differ from one process to the next.
        return sorted(entry, key=str)
    return entry if isinstance(entry, tuple) else labels.listed(entry, "An input's values")


def lists_values(entry: Any) -> bool:
    """Whether an input's entry in the bounds is other than a lower and an upper bound."""
    is_one = isinstance(entry, (str, Mapping)) or not getattr(entry, "ndim", 1)
    if is_one or not hasattr(entry, "__len__"):
        return False
    has_labels = any(isinstance(label_of(value), (str, bool)) for value in entry)
    return isinstance(entry, Set) or len(entry) != 2 or has_labels


def _switches(table: Any) -> dict[str | int, Sequence[Any]]:
    """The values of each column that holds only True and False, by its name or position."""
    if not may_hold_labels(table):
        return {}
    names, found = column_names(table, "The table"), {}
    for column in range(width_of(table)):
        cells = [label for label in cells_of(table, column, names) if label is not None]
        if cells and all(isinstance(label, bool) for label in cells):
            found[names[column] if names else column] = sorted({*cells}, key=bool)
    return dict(found)


def _are_numbers(values: Sequence[Any]) -> bool:
    return len(values) > 0 and all(isinstance(label_of(value), (int, float)) for value in values)


def _read_numbers(values: Sequence[Any], name: str, are_whole: bool) -> tuple[float, ...]:
    numbers = [value.item() if hasattr(value, "item") else value for value in values]
    if isinstance(values, tuple) and len(values) == 3 and numbers[0] < numbers[1] > numbers[2]:
        raise ValueError(
            f"bounds has {values} for the input {name!r}, which looks like a range and a step. "
            "Give a lower and an upper bound, or list every value in increasing order."
        )
    if are_whole and any(number % 1 for number in numbers):
        raise ValueError(f"The input {name!r} lists fractions. Take it out of integer_dims.")
    return tuple(sorted({n if isinstance(n, int) else float(n) for n in numbers}))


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


def as_bounds(bounds: Any, dim: int | None = None, names: Sequence[str] | None = None) -> Tensor:
    """Check a box and return it as a `2 x d` float64 tensor, in the order of `names`."""
    table = one_column_an_input(bounds, names)
    box = read_columns(table, "bounds", names or names_among(bounds=table)).values.detach()
    if box.ndim == 2 and len(box) > 2:
        box = box[~is_blank(box)]
    if box.shape == (2,):
        box = box[:, None]
    if box.ndim != 2 or len(box) != 2 or box.shape[1] == 0 or dim not in (None, box.shape[1]):
        raise ValueError(
            f"bounds must be 2 x {dim or 'd'}, a row of lower and a row of upper bounds, "
            f"but has shape {tuple(box.shape)}."
        )
    require_finite(box, "bounds", "Give a finite range for every input.")
    if (box[0] > box[1]).any():
        column = int((box[0] > box[1]).nonzero()[0])
        raise ValueError(
            f"bounds are inverted for input {column}: the lower bound {box[0, column]:g} is above "
            f"the upper bound {box[1, column]:g}. Put the lower bounds in the first row."
        )
    return box


def is_by_side(bounds: Mapping[Any, Any]) -> bool:
    """Whether its keys are such as "lower" and "upper"."""
    return {labels.text_of(key).lower() for key in bounds} in [{*pair} for pair in _SIDES]


def one_column_an_input(bounds: Any, names: Sequence[str] | None) -> Any:
    """Turn a table round if its labels show that it has a row for each input."""
    if not isinstance(bounds, Mapping) and not hasattr(bounds, "columns"):
        is_pairs = labels.keys_of(bounds) is not None and bounds.dtype == object
        return dict(bounds) if is_pairs and all(hasattr(v, "__len__") for v in bounds) else bounds
    own = column_labels(bounds, "bounds") or []
    if names and {*own} == {*names}:
        return bounds
    keys = {name.lower(): key for name, key in zip(own, bounds)}
    sides = next(([keys[side] for side in pair] for pair in _SIDES if {*pair} == {*keys}), None)
    if (
        sides is None
        and names
        and {*map(labels.text_of, labels.index_of(bounds) or ())} == {*names}
    ):
        sides = list(bounds)
    if sides is None:
        return bounds
    bounds = bounds.dropna(how="all") if hasattr(bounds, "dropna") else bounds
    return [bounds[side] for side in sides]


def warn_of_odd_bounds(bounds: Tensor, tables: Sequence[Tensor]) -> None:
    """Question bounds that, beside these `n x d` runs, seem in other units or transposed."""
    if bounds.shape == (2, 2) and bounds[0].equal(bounds[1]) and bounds[0, 0] < bounds[0, 1]:
        return warn(
            f"The bounds {bounds.tolist()} hold a single input, as they are a row of lower and a "
            "row of upper bounds. For one pair for each input, pass a mapping by name."
        )
    X = torch.cat([X.detach().to(bounds) for X in tables])
    if not len(X):
        return

    def inside(box: Tensor) -> Tensor:
        slack = 1e-6 * box_widths(box)
        return (box[0] - slack <= X) & (box[1] + slack >= X)

    if not (inside(bounds) | (bounds[0] == bounds[1])).all(-1).any():
        doubt = "hold none of the runs"
    elif (
        bounds.shape == (2, 2)
        and inside(bounds.T).all()
        and box_widths(bounds.T).prod() < box_widths(bounds).prod() / 2
    ):
        doubt = "fit the runs better as one pair for each input"
    else:
        return
    warn(
        f"The bounds {bounds.tolist()} {doubt}. The runs span "
        f"{[end.tolist() for end in X.aminmax(dim=0)]}. Check the units and the order of the "
        "inputs, and that bounds is a row of lower and a row of upper bounds."
    )


def box_widths(bounds: Tensor) -> Tensor:
    """The `d` side lengths of a box, with 1 for an input that is held fixed."""
    widths = bounds[1] - bounds[0]
    return torch.where(widths > 0, widths, 1.0)


def sobol_points(bounds: Tensor, count: int, seed: int) -> Tensor:
    """`count x d` scrambled Sobol points in a box."""
    engine = torch.quasirandom.SobolEngine(bounds.shape[1], scramble=True, seed=seed)
    return bounds[0] + (bounds[1] - bounds[0]) * engine.draw(count, dtype=torch.float64).to(bounds)
