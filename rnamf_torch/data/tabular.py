"""Read arrays, lists, tensors, pandas frames and mappings as tensors, and pair their rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.labels import Names
from rnamf_torch.data.misread import require_no_shift
from rnamf_torch.data.numbers import as_float64, require_finite

_DECIMAL = re.compile(r"[-+]?(\d*\.\d+([eE][-+]?\d+)?|\d+[eE][-+]\d+)(\.\d+)?")


class Argument(NamedTuple):
    """A user's argument: its name, its `n` or `n x k` values, and its row labels if it has any.

    If `allows_blanks` is set, some but not all of the values in a row may be NaN.
    """

    what: str
    values: Tensor
    labels: Sequence[Any] | None = None
    allows_blanks: bool = False


def read_argument(values: Any, what: str) -> Argument:
    """Read an argument's values and row labels, without checking its shape or its columns."""
    return Argument(what, torch.atleast_1d(as_float64(values, what)), labels.index_of(values))


def is_blank(values: Tensor) -> Tensor:
    """Return a mask, `n`, of the rows of `n x ...` values that are all NaN."""
    return values.isnan().unsqueeze(-1).flatten(1).all(1).cpu()


def zero_partial_blanks(values: Tensor) -> Tensor:
    """Replace NaN by 0 in `... x p` values, except in rows that are all NaN."""
    blank = values.isnan()
    return values.masked_fill(blank & ~blank.all(-1, keepdim=True), 0)


def pair_rows(*arguments: Argument) -> tuple[list[Tensor], Tensor]:
    """Return the arguments' finite values, paired row by row, and the user's numbers of the rows.

    A row that is empty in the first two arguments is skipped. Others may lack such rows already.
    """
    first, count = arguments[0], len(arguments[0].values)
    blank = [is_blank(leading.values) for leading in arguments[:2] if len(leading.values) == count]
    rows = (~torch.stack(blank).all(0)).nonzero()[:, 0]
    for what, values, *_ in arguments:
        if len(values) not in (count, len(rows)):
            raise ValueError(
                f"{what} has shape {tuple(values.shape)}, but {first.what} has {count} rows. "
                "Give one value a row."
            )
    labelled = [argument for argument in arguments if argument.labels is not None]
    for one, other in combinations(labelled, 2):
        pair: list[Any] = [one.labels, other.labels]
        if len(one.values) != len(other.values):
            filled = rows.tolist()
            pair = [[index[i] for i in filled] if len(index) == count else index for index in pair]
        labels.require_same_rows(pair[0], pair[1], one.what, other.what)

    paired = []
    for what, values, _, allows_blanks in arguments:
        is_cut = len(values) > len(rows)
        values = values[rows.to(values.device)] if is_cut else values
        checked = zero_partial_blanks(values) if allows_blanks and values.ndim > 1 else values
        require_finite(checked, what, rows=rows if is_cut else None)
        paired.append(values)
    return paired, rows


def require_no_saved_index(name: str, what: str, role: str) -> None:
    """Refuse a column that had no header in its file, as an "input" or an "output"."""
    if re.fullmatch(r"Unnamed: \d+", name):
        raise ValueError(
            f"{what} has the column {name!r}, which is a saved row index or an empty column, "
            f"not an {role}. Drop it, or load the file with index_col=0."
        )


def column_labels(table: Any, what: str) -> list[str] | None:
    """Return the column labels of a frame, a mapping or labelled rows. Refuse a misread header."""
    if hasattr(table, "columns"):
        names = [str(name).strip() for name in table.columns]
    else:
        rows = table if isinstance(table, (list, tuple)) else [table] * isinstance(table, Mapping)
        labelled = (row for row in rows if hasattr(row, "keys"))
        names = labels.keys_of(next(labelled, None)) or []
    for name in names:
        require_no_saved_index(name, what, "input")
        if _DECIMAL.fullmatch(name):
            raise ValueError(
                f"{what} has a column named {name!r}, so a run seems to have been read as the "
                "header. Load the file with header=None, or rename the column."
            )
        if names.count(name) > 1:
            raise ValueError(f"{what} has two columns named {name!r}. Rename or drop one.")
    return names or None


def column_names(table: Any, what: str) -> list[str] | None:
    """Return a table's column labels, or None if it has none or they are only positions."""
    found = column_labels(table, what)
    return None if found is None or labels.is_numbered(found) else found


def with_names(X: Tensor, names: Names) -> Tensor:
    """Attach input names to a design's `n x d` tensor. Its slices and copies lose them."""
    if names:
        X.input_names = list(names)  # type: ignore[attr-defined]
    return X


def names_of_design(table: Any) -> list[str] | None:
    """Return the input names that `with_names` attached to a tensor, or None."""
    return getattr(table, "input_names", None) if isinstance(table, Tensor) else None


def input_names_of(train_X: Sequence[Any]) -> list[str] | None:
    """Return the inputs' names from the first level that has any."""
    found = [column_labels(X, f"train_X at level {level}") for level, X in enumerate(train_X)]
    labelled = [names for names in found if names is not None]
    labelled = labelled or [names for X in train_X if (names := names_of_design(X))]
    names = next((header for header in labelled if not labels.is_numbered(header)), None)
    is_reordered = names is not None and names != labelled[0] and {*names} == {*labelled[0]}
    return None if is_reordered else names


def names_among(**tables: Any) -> list[str] | None:
    """Return the first table's column labels that are neither positions nor `x0`, `x1`, ..."""
    for what, table in tables.items():
        names = column_labels(table, what) or names_of_design(table) or []
        positions = {*map(str, range(len(names)))}
        if {*names} not in (positions, {*labels.names_or_default(None, len(names))}):
            return names
    return None


def stack_columns(table: Mapping[Any, Any], what: str) -> Tensor:
    """Stack a mapping of `k` columns or numbers into `n x k` values, blanks included."""
    columns = [
        read_argument(column, f"{what}, in column {name!r},") for name, column in table.items()
    ]
    if len({column.values.shape for column in columns}) != 1 or columns[0].values.ndim != 1:
        raise ValueError(f"{what} must map each name to a column, and all of one length.")
    for one, other in combinations(columns, 2):
        if one.labels is not None and other.labels is not None:
            labels.require_same_rows(one.labels, other.labels, one.what, other.what)
    return torch.stack([column.values for column in columns], dim=-1)


def read_columns(table: Any, what: str, names: Names) -> Argument:
    """Read a table of any shape, blanks included, with labelled columns in the order of `names`."""
    header, first = column_labels(table, what), table
    require_no_shift(table, what)
    if names and (design_names := names_of_design(table)) and {*design_names} == {*names}:
        table = table[:, labels.input_order(design_names, names, what)]
    if header is None:
        return Argument(what, as_float64(table, what), labels.index_of(table))
    if isinstance(table, (list, tuple)):
        # Plain rows among labelled ones are in the inputs' order already.
        rows = [read_point(row, what, names, len(header), finite=False) for row in table]
        return Argument(what, torch.tensor(rows, dtype=torch.float64))
    if is_mapping := isinstance(table, Mapping):
        X, first = stack_columns(table, what), next(iter(table.values()))
    else:
        X = as_float64(table, what)
    order = labels.input_order(header, names, what, has_order=not is_mapping)
    return Argument(what, X[:, order], labels.index_of(first))


def read_input_argument(table: Any, what: str, names: Names, dim: int | None) -> Argument:
    """Read `... x n x d` inputs, blanks included."""
    argument = read_columns(table, what, names)
    X = argument.values
    if X.ndim == 1 and dim in (None, 1):
        X = X.unsqueeze(-1)
    if X.shape[-1:] == (0,) and X.ndim > 1:
        raise ValueError(f"{what} has no columns. Check the separator used to load the file.")
    if X.ndim < 2 or dim not in (None, X.shape[-1]):
        raise ValueError(
            f"{what} must be n x {dim or 'd'}, one row a run and one column an input, "
            f"but has shape {tuple(X.shape)}."
        )
    return argument._replace(values=X)


def read_inputs(table: Any, what: str, names: Names = None, dim: int | None = None) -> Tensor:
    """Read `... x n x d` finite inputs to predict at. Only a frame's empty rows are skipped."""
    argument = read_input_argument(table, what, names, dim)
    if argument.labels is None:
        require_finite(argument.values, what)
        return argument.values
    (X,), rows = pair_rows(argument)
    if len(rows) and rows[-1] >= len(rows):
        warn(
            f"Row {int(is_blank(argument.values).nonzero()[0])} of {what} is empty and is skipped, "
            "so the results after it move up. Drop such rows with dropna(how='all')."
        )
    return X


def read_point(
    values: Any, what: str, names: Names, dim: int, *, finite: bool = True
) -> list[float]:
    """Read one point from `d` or `1 x d` values, a frame's row or a mapping."""
    if labels.index_of(values) is not None and not hasattr(values, "columns"):
        values = values.to_frame().T
    if column_labels(values, what) is None:
        values = torch.atleast_2d(as_float64(values, what))
    X = read_input_argument(values, what, names, dim).values
    if X.numel() != dim:
        raise ValueError(f"{what} must be one input, but has shape {tuple(X.shape)}.")
    if finite:
        require_finite(X, what)
    return X.flatten().tolist()


def read_variances(value: Any, what: str, count: int) -> Tensor:
    """Expand one noise variance to `count` runs. None means no noise."""
    variance = as_float64(0.0 if value is None else value, what)
    if variance.ndim or not variance.isfinite():
        raise ValueError(f"{what} must be None or a finite number here, not {value!r}.")
    return variance.expand(count)


def require_variances(variances: Tensor, what: str, rows: Tensor) -> None:
    """Refuse negative values among `n` or `n x p` variances. `rows` are the user's row numbers."""
    if (variances < 0).any():
        row = int(rows[int((variances < 0).nonzero()[0, 0])])
        raise ValueError(f"{what} is negative in row {row}. Give variances, which are at least 0.")
