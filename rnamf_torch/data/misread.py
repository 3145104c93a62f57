"""Detect files that pandas has misread, and rows that are not runs (see docs/tables.md)."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from torch import Tensor

from rnamf_torch.data.data_warnings import warn

_FEWEST_RUNS = 4  # A row could match a statistic of fewer runs by coincidence.
_LAST_ROWS = 8  # A block of summary statistics under the runs has at most this many rows.
_TITLE = re.compile(
    r"\W*(grand |column )?(totals?|sums?|averages?|avg|means?|median|min(imum)?|max(imum)?|count"
    r"|sd|std?\.? ?(dev)?|standard deviation)\W*",
    re.IGNORECASE,
)


def require_no_summary(
    cells: Tensor, dim: int, coded: Sequence[int], what: str, table: Any
) -> None:
    """Refuse a spreadsheet's row of totals, averages or the like.

    Args:
        cells: The table's `n x k` values and blanks, the `dim` inputs first.
        coded: The columns that hold categories.
        what: The table's name, for errors.
        table: The user's table, whose index or text columns may give a row a title.
    """
    values = np.delete(cells.numpy(force=True), list(coded), axis=1)
    rows = np.flatnonzero(~np.isnan(values).all(1))
    values, titled, dim = values[rows], np.isin(rows, _titled_rows(table)), dim - len(coded)
    is_end = np.arange(len(values)) >= len(values) - _LAST_ROWS
    for row in np.flatnonzero(titled | is_end):
        others = values[~titled] if titled[row] else values[:row]
        if len(others) < _FEWEST_RUNS or not (name := _statistic(values[row], others, titled[row])):
            continue
        cause = f"Row {int(rows[row])} of {what} is the {name} of the other rows"
        middle = (np.fmin.reduce(others) + np.fmax.reduce(others))[:dim] / 2
        if name != "average" or titled[row] or not np.allclose(values[row, :dim], middle, atol=0):
            raise ValueError(
                f"{cause}, so it seems to be a total or a summary. Drop it. If it is a run, move "
                "it to the top and give it another name."
            )
        warn(f"{cause}. It counts as a run at the centre of the design. If it is none, drop it.")


def require_no_shift(table: Any, what: str, needs_last: bool = False) -> None:
    """Refuse or warn of a frame whose rows were longer than its header, as with a final comma.

    pandas then takes the first cells for the index, and moves the others one column to the left.
    """
    if not hasattr(table, "columns") or not hasattr(table, "index") or not table.size:
        return
    index = table.index
    if any(name is not None for name in index.names):
        return
    has_decimals = any(index.get_level_values(i).dtype.kind == "f" for i in range(index.nlevels))
    lacks_last = bool(table.iloc[:, -1].isna().all())
    if not lacks_last and not has_decimals:
        return
    cure = (
        "as when rows end in a comma and the header does not: pandas then reads every value one "
        "column to the left. Load the file with index_col=False"
    )
    if lacks_last:
        cause = f"The last column of {what}, {table.columns[-1]!r}, is empty"
        if has_decimals or needs_last:
            raise ValueError(f"{cause}, {cure}, or else fill or drop that column.")
        # A filtered frame's index has gaps. A column of run numbers or names has none.
        is_counted = index.dtype.kind in "iu" and (np.diff(index) == 1).all()
        if index.dtype.kind not in "iu" or (is_counted and (index[0] or _is_shifted(table))):
            warn(f"{cause}, {cure}. If the columns are right, drop the empty one.")
    elif not any(np.array_equal(index, table.iloc[:, i]) for i in range(table.shape[1])):
        warn(f"The index of {what} holds decimals, {cure}. If they are right, name the index.")


def _is_shifted(table: Any) -> bool:
    """Return whether the first column is named like run numbers, but holds decimals."""
    is_counter = re.fullmatch(
        r"(?i)\s*(run|case|id|index|no\.?|#|row|trial)\s*", str(table.columns[0])
    )
    return bool(is_counter) and table.iloc[:, 0].dtype.kind == "f"


def _titled_rows(table: Any) -> list[int]:
    columns = [cells for _, cells in table.items()] if hasattr(table, "items") else []
    columns += [table.index] if hasattr(table, "columns") else []
    return [
        row
        for cells in columns
        if getattr(getattr(cells, "dtype", None), "kind", "O") in "OUT" and np.ndim(cells)
        for row, cell in enumerate(cells)
        if isinstance(cell, str) and _TITLE.fullmatch(cell)
    ]


def _statistic(row: np.ndarray, others: np.ndarray, is_titled: bool) -> str | None:
    """Name the statistic of `n x k` others that a row equals to the digits shown, if any does."""
    used = np.isfinite(row) & np.isfinite(others).any(0)
    if used.sum() < 2:
        return None
    row, others = row[used], np.where(np.isfinite(others), others, np.nan)[:, used]
    sd = np.nanstd(others, axis=0)
    varies = sd > 1e-12 * np.abs(row)
    last_digit = np.array([10.0 ** _exponent(value) for value in row.tolist()])
    for name, values, scale in _statistics(others, sd, is_titled):
        tolerance = np.minimum(last_digit, 0.05 * scale) + 1e-6 * scale + 1e-12 * np.abs(row)
        tolerance += 1e-3 * np.abs(row) * (name == "sum")  # The rows' own rounding adds up.
        if varies.sum() > 1 and (np.abs(row - values) <= tolerance).all():
            return name
    return None


def _statistics(
    values: np.ndarray, sd: np.ndarray, is_titled: bool
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each statistic's name, its `k` values, and a run's typical distance from them."""
    total, count = np.nansum(values, axis=0), np.isfinite(values).sum(0)
    yield "sum", total, sd * np.sqrt(count)
    yield "average", total / count, sd
    if is_titled:  # A real run may well be the least or the greatest.
        for name, percent in (("least", 0), ("median", 50), ("greatest", 100)):
            yield name, np.nanpercentile(values, percent, axis=0), sd
        for factor in (1, np.sqrt(count / np.maximum(count - 1, 1))):
            yield "standard deviation", sd * factor, sd
        yield "count", count, sd


def _exponent(value: float) -> int:
    return min(int(Decimal(repr(value)).normalize().as_tuple().exponent), 0)
