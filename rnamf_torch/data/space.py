"""The input space: its bounds, and the inputs that are discrete (see docs/categories.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import labels, tabular
from rnamf_torch.data.categories import (
    Categories,
    cells_of,
    has_text_labels,
    label_of,
    may_hold_labels,
    read_categories,
    read_dims,
    width_of,
)
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.labels import Names
from rnamf_torch.data.numbers import require_finite

_SIDE_NAMES = (("lower", "upper"), ("low", "high"), ("lo", "hi"), ("min", "max"), ("lb", "ub"))


@dataclass(frozen=True)
class Space:
    """The discrete inputs, and the values that they may take.

    Attributes:
        categories: The categories that may be run.
        integers: The inputs that are whole numbers within the bounds.
        listed: The allowed values, in increasing order, of each input that takes only some numbers
            or False and True. A model treats these inputs as continuous.
    """

    categories: Categories = Categories()
    integers: tuple[int, ...] = ()
    listed: dict[int, tuple[float, ...]] = field(default_factory=dict, repr=False)

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def columns(self) -> tuple[int, ...]:
        """The positions of the discrete inputs, with the categorical ones first."""
        return (*self.categories.columns, *sorted({*self.integers, *self.listed}))

    def values(self, column: int, box: Tensor) -> Sequence[float]:
        """Return the allowed values of one discrete input, in increasing order."""
        if column in self.listed:
            return self.listed[column]
        if column in self.integers:
            return range(int(box[0, column]), int(box[1, column]) + 1)
        return sorted(self.categories.codes[column].values())

    def count(self, box: Tensor) -> float:
        """Return the number of distinct points, which is infinite if a continuous input varies."""
        return math.prod(
            len(self.values(i, box)) if i in self.columns else math.inf if low < high else 1
            for i, (low, high) in enumerate(box.T)
        )

    def grid(self, box: Tensor) -> Tensor:
        """Return every point of a finite space, `count x d`."""
        axes = [self.values(i, box) if i in self.columns else [x] for i, x in enumerate(box[0])]
        return torch.cartesian_prod(*map(box.new_tensor, axes)).reshape(-1, box.shape[1])

    def from_unit(self, unit: Tensor, box: Tensor) -> Tensor:
        """Map `n x d` points of the unit cube to inputs. Discrete values get equal slices."""
        X = box[0] + (box[1] - box[0]) * unit
        for column in self.columns:
            values = self.values(column, box)
            slices = (unit[:, column] * len(values)).long().clamp(0, len(values) - 1)
            is_whole = isinstance(values, range)
            X[:, column] = values[0] + slices if is_whole else X.new_tensor(values)[slices]
        return X

    def to_unit(self, X: Tensor, box: Tensor) -> Tensor:
        """Map `n x d` inputs to the unit cube, with discrete values in the middle of a slice."""
        unit = (X - box[0]) / box_widths(box)
        for column in self.columns:
            is_whole = isinstance(values := self.values(column, box), range)
            index = X[:, column] - box[0, column] if is_whole else _nearest(X[:, column], values)
            unit[:, column] = (index + 0.5) / len(values)
        return unit

    def snapped(self, X: Tensor, box: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """Round these discrete columns of `n x d` inputs, or all, to the nearest allowed values."""
        X = X.clone()
        for column in self.columns if columns is None else columns:
            x, values = X[:, column].detach(), self.values(column, box)
            is_whole = isinstance(values, range)
            X[:, column] = x.round() if is_whole else X.new_tensor(values)[_nearest(x, values)]
        return X

    def decode(self, x: Sequence[float]) -> list[Any]:
        """Return one point's `d` values as the user wrote them: labels, integers or numbers."""
        row = self.categories.decode(x)
        for column, values in self.listed.items():
            row[column] = next((value for value in values if value == x[column]), x[column])
        return [
            int(v) if i in self.integers and type(v) is float and v % 1 == 0 else v
            for i, v in enumerate(row)
        ]

    def by_name(self, x: Sequence[float], names: Names) -> dict[str, Any]:
        """Return one point's `d` decoded values, keyed by the inputs' names."""
        return dict(zip(labels.names_or_default(names, len(x)), self.decode(x)))

    def for_user(self, X: Tensor, names: Names) -> Any:
        """Return `n x d` inputs unchanged, or as a pandas frame if any label is text."""
        if not self.categories.has_text:
            return X
        import pandas

        columns = labels.names_or_default(names, X.shape[-1])
        rows = [self.decode(x) for x in X.tolist()]
        frame = pandas.DataFrame(rows, columns=columns)
        for i, codes in self.categories.codes.items():
            # A pandas category cannot be None.
            dtype = object if None in codes else pandas.CategoricalDtype([*codes])
            frame[columns[i]] = pandas.Series([row[i] for row in rows], dtype=dtype)
        return frame

    def described(self) -> dict[str, Any]:
        """Return the entries that a journal's header stores, without the empty ones."""
        entries = {
            "categories": self.categories.described(),
            "integer_dims": [*self.integers],
            "listed": [[column, [*values]] for column, values in sorted(self.listed.items())],
        }
        return {key: value for key, value in entries.items() if value}

    @staticmethod
    def from_description(entries: Mapping[str, Any]) -> Space:
        """Rebuild a space from the entries that `described` returns."""
        categories = Categories.from_description(entries.get("categories", ()))
        listed = {column: tuple(values) for column, values in entries.get("listed", ())}
        return Space(categories, tuple(entries.get("integer_dims", ())), listed)


def split_bounds(bounds: Any) -> tuple[Any, dict[str | int, Sequence[Any]]]:
    """Split bounds into numeric pairs for all inputs, and the values that some inputs list."""
    if not isinstance(bounds, Mapping) or is_keyed_by_side(bounds):
        return bounds, _boolean_columns(orient_bounds(bounds, None))
    lists = {key: _listed_values(entry) for key, entry in bounds.items() if lists_values(entry)}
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
    """Return the `2 x d` bounds, tightened to the discrete inputs' values, and the `Space`.

    Args:
        box, lists: The two results of `split_bounds`, the first converted by `as_bounds`.
        names, cat_dims, integer_dims: The inputs' names, and the user's arguments.
        known: A model's categories, which are the only ones allowed, or tables to find some in.
    """
    box, dim = box.clone(), box.shape[1]
    marked = read_dims(cat_dims, "cat_dims", names, dim)
    all_names = labels.names_or_default(names, dim)
    given = dict(zip(read_dims(lists, "bounds", names, dim), lists.values()))
    if isinstance(cat_dims, Mapping):
        declared = zip(marked, cat_dims.values())
        given = {column: values for column, values in declared if values is not None} | given
    from_model = isinstance(known, Categories)
    tables = [] if isinstance(known, Categories) else known
    seen = known if isinstance(known, Categories) else _observed_in(tables, marked, names, dim)
    integers = sorted(set(read_dims(integer_dims, "integer_dims", names, dim)))
    for table in tables:
        for key in _boolean_columns(table):
            column = all_names.index(key) if isinstance(key, str) and key in all_names else key
            if isinstance(column, int) and box[:, column : column + 1].tolist() == [[0], [1]]:
                given.setdefault(column, [False, True])
    codes, numbers = {}, {}
    for column in sorted({*marked, *given, *seen.codes}):
        name, seen_codes = all_names[column], seen.codes.get(column, {})
        if not seen_codes and column not in marked and _are_numbers(given.get(column, ())):
            numbers[column] = _read_numbers(given[column], name, column in integers)
            box[:, column] = box.new_tensor([numbers[column][0], numbers[column][-1]])
            continue
        if column in given:
            listed = read_categories({column: given[column]}, [], names, dim).codes[column]
        if from_model and not seen_codes:
            raise ValueError(
                f"The model takes the input {name!r} as a number. Build it with the same cat_dims."
            )
        if column not in given:
            listed = _categories_within(seen_codes, box[:, column], name, from_model)
        elif from_model and (unknown := [label for label in listed if label not in seen_codes]):
            raise ValueError(
                f"The model has never seen the category {unknown[0]!r} of the input {name!r}. Run "
                "it at any level, or declare it to the model with cat_dims={input: [every one]}."
            )
        codes[column] = {label: seen_codes[label] for label in listed} if from_model else listed
        box[:, column] = box.new_tensor([f(codes[column].values()) for f in (min, max)])
    for column in integers:
        box[:, column] = torch.stack([box[0, column].ceil(), box[1, column].floor()])
        if column in codes or box[0, column] > box[1, column]:
            cause = "is a category" if column in codes else "has no whole number within its bounds"
            name = all_names[column]
            raise ValueError(f"The input {name!r} {cause}. Take it out of integer_dims.")
    return box, Space(Categories(codes), tuple(integers), numbers)


def _listed_values(entry: Any) -> Sequence[Any]:
    if isinstance(entry, Set):  # Its order may differ from one process to the next.
        return sorted(entry, key=str)
    return entry if isinstance(entry, tuple) else labels.listed(entry, "An input's values")


def is_scalar(entry: Any) -> bool:
    """Return whether an entry is one value or one label, rather than a collection."""
    return isinstance(entry, str) or not hasattr(entry, "__len__") or not getattr(entry, "ndim", 1)


def lists_values(entry: Any) -> bool:
    """Return whether an input's entry in the bounds lists its values, rather than two bounds."""
    if is_scalar(entry) or isinstance(entry, Mapping):
        return False
    has_labels = any(isinstance(label_of(value), (str, bool)) for value in entry)
    return isinstance(entry, Set) or len(entry) != 2 or has_labels


def _boolean_columns(table: Any) -> dict[str | int, Sequence[Any]]:
    """Return the values of each column that holds only True and False, by name or position."""
    if not may_hold_labels(table):
        return {}
    names = tabular.column_names(table, "The table")
    found: dict[str | int, Sequence[Any]] = {}
    for column in range(width_of(table)):
        cells = cells_of(table, column, names)
        if cells and all(isinstance(label, bool) for label in cells):
            found[names[column] if names else column] = sorted({*cells}, key=bool)
    return found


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


def _observed_in(tables: Sequence[Any], marked: list[int], names: Names, dim: int) -> Categories:
    filled = [table for table in tables if hasattr(table, "__len__") and len(table)]
    return read_categories(marked or None, filled, names, dim) if filled else Categories()


def _categories_within(
    codes: dict[Any, float], pair: Tensor, name: str, from_model: bool
) -> dict[Any, float]:
    """Return the codes of the categories that a lower and an upper bound stand for."""
    low, high = pair.tolist()
    inside = {label: code for label, code in codes.items() if low <= code <= high}
    if not from_model and has_text_labels(codes):
        return codes
    if not from_model and low in (0, 1) and high % 1 == 0 and high < 1000:
        return {code: float(code) for code in range(int(low), int(high) + 1)} | codes
    if not inside:
        raise ValueError(
            f"The bounds {low:g} to {high:g} do not say which categories the input {name!r} has. "
            "Number them from 0, or list them with cat_dims={input: [every category]}."
        )
    return inside if from_model else codes


def _nearest(x: Tensor, values: Sequence[float]) -> Tensor:
    return (x[:, None] - x.new_tensor(values)).abs().argmin(-1)


def as_bounds(bounds: Any, dim: int | None = None, names: Names = None) -> Tensor:
    """Check a box and return it as a `2 x d` float64 tensor, in the order of `names`."""
    table = orient_bounds(bounds, names)
    names = names or tabular.names_among(bounds=table)
    box = tabular.read_columns(table, "bounds", names).values.detach()
    if box.ndim == 2 and len(box) > 2:
        box = box[~tabular.is_blank(box)]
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


def is_keyed_by_side(bounds: Mapping[Any, Any]) -> bool:
    """Return whether the keys name the two sides of a box, such as "lower" and "upper"."""
    return {labels.text_of(key).lower() for key in bounds} in [{*pair} for pair in _SIDE_NAMES]


def orient_bounds(bounds: Any, names: Names) -> Any:
    """Transpose a table of bounds if its labels show that it has a row for each input."""
    if not isinstance(bounds, Mapping) and not hasattr(bounds, "columns"):
        is_pairs = labels.keys_of(bounds) is not None and bounds.dtype == object
        return dict(bounds) if is_pairs and all(hasattr(v, "__len__") for v in bounds) else bounds
    header = tabular.column_labels(bounds, "bounds") or []
    if names and {*header} == {*names}:
        return bounds
    keys = {name.lower(): key for name, key in zip(header, bounds)}
    sides = next(([keys[s] for s in pair] for pair in _SIDE_NAMES if {*pair} == {*keys}), None)
    if sides is None and names:
        row_names = {*map(labels.text_of, labels.index_of(bounds) or ())}
        sides = list(bounds) if row_names == {*names} else None
    if sides is None:
        return bounds
    bounds = bounds.dropna(how="all") if hasattr(bounds, "dropna") else bounds
    return [bounds[side] for side in sides]


def warn_of_odd_bounds(bounds: Tensor, tables: Sequence[Tensor]) -> None:
    """Warn if the `n x d` runs suggest that the bounds are in other units or transposed."""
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
        problem = "hold none of the runs"
    elif (
        bounds.shape == (2, 2)
        and inside(bounds.T).all()
        and box_widths(bounds.T).prod() < box_widths(bounds).prod() / 2
    ):
        problem = "fit the runs better as one pair for each input"
    else:
        return
    warn(
        f"The bounds {bounds.tolist()} {problem}. The runs span "
        f"{[end.tolist() for end in X.aminmax(dim=0)]}. Check the units and the order of the "
        "inputs, and that bounds is a row of lower and a row of upper bounds."
    )


def box_widths(bounds: Tensor) -> Tensor:
    """Return the `d` side lengths of a box, with 1 for an input that is held fixed."""
    widths = bounds[1] - bounds[0]
    return torch.where(widths > 0, widths, 1.0)


def sobol_points(bounds: Tensor, count: int, seed: int) -> Tensor:
    """Return `count x d` scrambled Sobol points in a box."""
    engine = torch.quasirandom.SobolEngine(bounds.shape[1], scramble=True, seed=seed)
    return bounds[0] + (bounds[1] - bounds[0]) * engine.draw(count, dtype=torch.float64).to(bounds)
