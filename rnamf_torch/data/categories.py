"""Categorical inputs, and the numeric codes of their labels (see docs/categories.md)."""

from __future__ import annotations

import contextlib
import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.labels import Names
from rnamf_torch.data.numbers import SINGLE_PRECISION, unwrapped
from rnamf_torch.data.runs import match_rows

Label = str | float | None


@dataclass(frozen=True)
class Categories:
    """The code of each label, for each categorical column.

    In a column of numbers, a label is its own code. Tensors and numeric arrays hold codes.
    None is a label only if it is declared, and a blank cell then stands for it.
    """

    codes: dict[int, dict[Label, float]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.codes)

    @property
    def columns(self) -> tuple[int, ...]:
        """The positions of the categorical inputs, in increasing order."""
        return tuple(sorted(self.codes))

    @property
    def has_text(self) -> bool:
        """Whether any label differs from its code."""
        return any(map(has_text_labels, self.codes.values()))

    def encode(self, table: Any, what: str, names: Names) -> Any:
        """Replace the labels by their codes, in inputs held in any container."""
        has_none = any(None in codes for codes in self.codes.values())
        is_frame = hasattr(table, "columns") and table.shape[1] > 1
        empty_rows = {*np.flatnonzero(table.isna().all(axis=1))} if has_none and is_frame else set()

        def encode_cell(column: int, cell: Any, row: int, has_header: bool) -> Any:
            if (label := label_of(cell)) is None or label in self.codes[column]:
                return math.nan if row in empty_rows else self.codes[column].get(label, math.nan)
            if has_header or isinstance(label, str):
                raise self._unknown(label, row, column, what, names)
            return cell

        for column, codes in self.codes.items():
            if has_text_labels(codes):
                table = map_column(table, column, names, partial(encode_cell, column))
        return table

    def with_known_codes(self, X: Tensor, what: str, names: Names) -> Tensor:
        """Return `... x n x d` inputs, after refusing any code that stands for no category.

        A code that float32 has rounded is restored to its exact value.
        """
        for column, codes in self.codes.items():
            values = unwrapped(X[..., column])
            if torch.isin(values, values.new_tensor([*codes.values()])).all():
                continue
            if (stray := ~self.nearest_codes(values, column)[1]).any():
                index = tuple(stray.nonzero()[0].tolist())
                raise self._unknown(label_of(float(values[index])), index[-1], column, what, names)
            exact = self.nearest_codes(X[..., column].detach(), column)[0]
            X = X.select_scatter(exact, -1, column)
        return X

    def nearest_codes(self, values: Tensor, column: int) -> tuple[Tensor, Tensor]:
        """Return the code that each value equals up to rounding (or 0), and a mask of matches."""
        codes = values.new_tensor([*self.codes[column].values()])
        # Whole numbers get no tolerance, so that large ones that are close stay apart.
        tolerance = SINGLE_PRECISION * codes.abs() * (codes % 1 != 0)
        matches = (values.unsqueeze(-1) - codes).abs() <= tolerance
        return (matches.to(codes) * codes).sum(-1), matches.any(-1)

    def present_in(self, X: Tensor) -> Categories:
        """Return the categories that occur in `n x d` inputs."""
        present = {}
        for column, codes in self.codes.items():
            seen = set(X[:, column].tolist())
            present[column] = {label: code for label, code in codes.items() if code in seen}
        return Categories(present)

    def decode(self, x: Sequence[float]) -> list[Any]:
        """Return one point's `d` values, with the codes replaced by their labels."""
        row: list[Any] = list(x)
        for column, codes in self.codes.items():
            row[column] = next((k for k, code in codes.items() if code == x[column]), x[column])
        return row

    def described(self) -> list[list[Any]]:
        """Return the stored form, which is `[column, labels, codes]` for each column."""
        return [[i, [*self.codes[i]], [*self.codes[i].values()]] for i in self.columns]

    @staticmethod
    def from_description(entries: Iterable[Sequence[Any]]) -> Categories:
        """Rebuild the categories from the stored form that `described` returns."""
        return Categories({int(i): dict(zip(a, map(float, b), strict=True)) for i, a, b in entries})

    def _unknown(self, label: Any, row: int, column: int, what: str, names: Names) -> ValueError:
        codes = self.codes[column]
        shown = codes if has_text_labels(codes) else [*codes]
        return ValueError(
            f"{what} has the category {label!r} in row {row}, but the input "
            f"{names[column] if names else column!r} has only {str(shown)[:300]}. Correct it, run "
            "it at any level, or declare it with cat_dims={input: [every category]}."
        )


def has_text_labels(codes: Mapping[Label, float]) -> bool:
    """Return whether any of one input's labels differs from its code."""
    return any(label != code for label, code in codes.items())


def read_categories(
    cat_dims: Any, tables: Sequence[Any], names: Names, dim: int | None = None
) -> Categories:
    """Return the declared or observed categories of the columns that `cat_dims` or pandas marks.

    Args:
        cat_dims: None, columns by position or name, or a mapping from those to their labels.
        tables: The user's inputs, as they were passed.
        names: The inputs' names, if they have any.
        dim: The number of inputs. By default, the width of the first table.
    """
    if isinstance(cat_dims, Categories):
        return cat_dims
    orders = _pandas_categories(tables, names)
    if cat_dims is None and not orders:
        return Categories()
    dim = dim or width_of(tables[0])
    marked = read_dims(cat_dims, "cat_dims", names, dim)
    declared = dict(zip(marked, cat_dims.values())) if isinstance(cat_dims, Mapping) else {}
    codes = {}
    for column in sorted({*marked, *(i for i in orders if i < dim)}):
        name = names[column] if names else column
        if declared.get(column) is not None:
            given = labels.listed(declared[column], "An input's categories")
            ordered = known = list(dict.fromkeys(map(label_of, given)))
        else:
            seen = _labels_among(c for table in tables for c in cells_of(table, column, names))
            known = sorted(seen, key=lambda label: (isinstance(label, str), label))
            _warn_of_lookalikes(known, name)
            # Follow pandas' numbering, so that a column's `.cat.codes` are valid in a tensor.
            ordered = _labels_among([*orders.get(column, ()), *known])
        all_codes = _codes_of(ordered, name)
        codes[column] = {label: code for label, code in all_codes.items() if label in known}
    return Categories(codes)


def read_dims(dims: Any, what: str, names: Names, dim: int) -> list[int]:
    """Return the positions of inputs that are given by name or position. None gives none."""
    given = [] if dims is None else [dims] if isinstance(dims, (str, Integral)) else list(dims)
    return [labels.input_column(entry, what, names, dim) for entry in given]


def map_column(
    table: Any, column: int, names: Names, function: Callable[[Any, int, bool], Any], row: int = 0
) -> Any:
    """Return a copy of a table or of one row, with a function applied to one input's cells.

    The function takes a cell, its row, and whether the table has a header. Tensors are unchanged.
    """

    def map_cells(cells: Any, has_header: bool) -> Any:
        if isinstance(cells, str) or not np.ndim(cells):
            return function(cells, row, has_header)
        values = [function(cell, i, has_header) for i, cell in enumerate(cells)]
        return type(cells)(values, index=cells.index) if labels.index_of(cells) else values

    if hasattr(table, "keys"):
        keys = list(table.keys())
        header = [labels.text_of(key) for key in keys]
        wanted = [*(names[column : column + 1] if names else ()), f"x{column}", str(column)]
        is_series = not isinstance(table, Mapping) and not hasattr(table, "columns")
        if is_series and names is not None and len(names) == 1 and wanted[0] not in header:
            return map_cells(table, True)
        position = next((header.index(name) for name in wanted if name in header), column)
        if position >= len(keys):
            return table  # The table's reader reports the missing column.
        result: Any = dict(table) if isinstance(table, Mapping) else table.copy()
        result = result.astype(object) if is_series else result
        result[keys[position]] = map_cells(table[keys[position]], True)
        return result
    if isinstance(table, np.ndarray) and table.dtype.kind in "OUS":
        table = table.tolist()
    if not isinstance(table, (list, tuple)) or not table:
        return table
    if hasattr(table[0], "__len__") and not isinstance(table[0], str):
        return [map_column(cells, column, names, function, i) for i, cells in enumerate(table)]
    if column == 0 and all(isinstance(cell, str) for cell in table) and len(names or "x") == 1:
        return map_cells(table, False)
    return [function(cell, row, False) if i == column else cell for i, cell in enumerate(table)]


def may_hold_labels(table: Any) -> bool:
    """Return whether a table is not empty and its dtypes allow text or booleans."""
    if isinstance(table, (Tensor, str)) or not hasattr(table, "__len__") or not len(table):
        return False
    types = table.dtypes if hasattr(table, "columns") else [getattr(table, "dtype", None)]
    return any(getattr(dtype, "kind", "O") not in "fiu" for dtype in types)


def cells_of(table: Any, column: int, names: Names) -> list[Label]:
    """Return the labels in one column of a table in any container, skipping blank cells."""
    cells: list[Any] = []
    if isinstance(table, (list, tuple)) and not any(isinstance(row, str) for row in table):
        table = [row.tolist() if isinstance(row, (Tensor, np.ndarray)) else row for row in table]
        table = [row if hasattr(row, "__len__") else [row] for row in table]
    elif isinstance(table, (Tensor, np.ndarray)) and table.ndim and len(table):
        table = table.reshape(len(table), -1).tolist()
    map_column(table, column, names, lambda cell, *_: cells.append(cell))
    return [label for label in map(label_of, cells) if label is not None]


def _pandas_categories(tables: Sequence[Any], names: Names) -> dict[int, list[Any]]:
    orders: dict[int, list[Any]] = {}
    for table in tables:
        is_table = isinstance(table, Mapping) or hasattr(table, "columns")
        for position, (key, cells) in enumerate(table.items() if is_table else ()):
            if hasattr(getattr(cells, "dtype", None), "categories"):
                name = labels.text_of(key)
                column = names.index(name) if names and name in names else position
                orders.setdefault(column, []).extend(cells.dtype.categories)
    return orders


def width_of(table: Any) -> int:
    """Return the number of columns of a table that has at least one row."""
    if isinstance(table, Mapping):
        return len(table)
    first = table.iloc[0] if hasattr(table, "iloc") else table[0]
    return len(first) if hasattr(first, "keys") or np.ndim(first) else 1


def label_of(cell: Any) -> Label:
    """Return a cell's label, or None for a blank. 1 and 1.0 are the same, as are "a" and "a "."""
    cell = cell.item() if hasattr(cell, "item") else cell
    if isinstance(cell, bool):
        return cell
    if isinstance(cell, Real):
        return None if not math.isfinite(cell) else int(cell) if cell % 1 == 0 else float(cell)  # type: ignore[call-overload]
    is_blank = cell is None or type(cell).__name__ in ("NAType", "NaTType")
    return None if is_blank else unicodedata.normalize("NFC", str(cell)).strip() or None


def _labels_among(cells: Iterable[Any]) -> list[Label]:
    return [label for label in dict.fromkeys(map(label_of, cells)) if label is not None]


def _warn_of_lookalikes(categories: Sequence[Label], name: Any) -> None:
    """Warn of labels that look like misspellings. They are not merged, as "Co" is not "CO"."""
    first: dict[Any, Label] = {}
    for label in categories:
        text = unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".,;")
        key: str | float = "".join(text.split())
        with contextlib.suppress(ValueError):
            key = float(key)
        if first.setdefault(key, label) != label:
            warn(
                f"The input {name!r} has the categories {first[key]!r} and {label!r}, which count "
                "as different. Spell them alike, or confirm that they differ with "
                "cat_dims={input: [every category]}."
            )


def _codes_of(ordered: Sequence[Any], name: Any) -> dict[Label, float]:
    if None in ordered and len(ordered) > 1:
        codes = _codes_of([label for label in ordered if label is not None], name)
        return codes | {None: max(codes.values()) + 1}
    if not ordered or None in ordered:
        raise ValueError(f"The input {name!r} has no categories. List them, or fill its column.")
    if any(isinstance(label, str) for label in ordered):
        return {label: float(code) for code, label in enumerate(ordered)}
    values = torch.tensor(sorted(ordered), dtype=torch.float64)[:, None, None]
    if match_rows(values[1:], values[:-1], values[-1, 0] - values[0, 0])[1].any():
        raise ValueError(
            f"The categories of the input {name!r} include numbers that differ only as rounding "
            "does. Number them from 0, or pass them as text."
        )
    return {label: float(label) for label in ordered}
