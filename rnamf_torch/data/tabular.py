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
from rnamf_torch.data.labels import index_of, require_same_rows
from rnamf_torch.data.misread import require_no_shift
from rnamf_torch.data.numbers import as_float64, require_finite

_DECIMAL = re.compile(r"[-+]?(\d*\.\d+([eE][-+]?\d+)?|\d+[eE][-+]\d+)(\.\d+)?")


class Part(NamedTuple):
    """An argument's name, its `n` or `n x k` values, and its row labels if it has any.

    With `has_gaps`, a row may lack some of its values, though not all.
    """

    what: str
    values: Tensor
    labels: Sequence[Any] | None = None
    has_gaps: bool = False


def read_part(values: Any, what: str) -> Part:
    """An argument as it stands."""
    return Part(what, torch.atleast_1d(as_float64(values, what)), index_of(values))


def is_blank(values: Tensor) -> Tensor:
    """Which rows of `n x ...` values are wholly empty, `n`."""
    return values.isnan().unsqueeze(-1).flatten(1).all(1).cpu()


def without_gaps(values: Tensor) -> Tensor:
    """`... x p` values for a check that they are finite, with 0 for a blank beside other values."""
    blank = values.isnan()
    return values.masked_fill(blank & ~blank.all(-1, keepdim=True), 0)


def line_up(*parts: Part) -> tuple[list[Tensor], Tensor]:
    """Finite values that pair row by row, and where those rows stood in the first part.

    A row that is empty in the first two parts is skipped. A later part may lack such rows already.
    """
    first, count = parts[0], len(parts[0].values)
    blank = torch.stack([is_blank(p.values) for p in parts[:2] if len(p.values) == count]).all(0)
    rows = (~blank).nonzero()[:, 0]
    for part in parts:
        if len(part.values) not in (count, len(rows)):
            raise ValueError(
                f"{part.what} has shape {tuple(part.values.shape)}, but {first.what} has {count} "
                "rows. Give one value a row."
            )
    for one, other in combinations([part for part in parts if part.labels is not None], 2):
        labels: list[Any] = [one.labels, other.labels]
        if len(one.values) != len(other.values):
            kept = rows.tolist()
            labels = [[own[row] for row in kept] if len(own) == count else own for own in labels]
        require_same_rows(labels[0], labels[1], one.what, other.what)

    values = []
    for part in parts:
        is_cut = len(part.values) > len(rows)
        values.append(part.values[rows.to(part.values.device)] if is_cut else part.values)
        checked = without_gaps(values[-1]) if part.has_gaps and part.values.ndim > 1 else values[-1]
        require_finite(checked, part.what, rows=rows if is_cut else None)
    return values, rows


def column_labels(table: Any, what: str) -> list[str] | None:
    """Of a frame, a mapping of columns or a list of labelled rows. Refuses a misread file's."""
    if hasattr(table, "columns"):
        names = [str(name).strip() for name in table.columns]
    else:
        rows = table if isinstance(table, (list, tuple)) else [table] * isinstance(table, Mapping)
        labelled = (row for row in rows if hasattr(row, "keys"))
        names = labels.keys_of(next(labelled, None)) or []
    for name in names:
        if re.fullmatch(r"Unnamed: \d+", name):
            raise ValueError(
                f"{what} has the column {name!r}, which is a saved row index or an empty column, "
                "not an input. Drop it, or load the file with index_col=0."
            )
        if _DECIMAL.fullmatch(name):
            raise ValueError(
                f"{what} has a column named {name!r}, so a run seems to have been read as the "
                "header. Load the file with header=None, or rename the column."
            )
        if names.count(name) > 1:
            raise ValueError(f"{what} has two columns named {name!r}. Rename or drop one.")
    return names or None


def column_names(table: Any, what: str) -> list[str] | None:
    """`column_labels`, or None if the columns are merely numbered."""
    own = column_labels(table, what)
    return None if own is None or labels.is_numbered(own) else own


def with_names(X: Tensor, names: Sequence[str] | None) -> Tensor:
    """A design's `n x d` tensor, marked with its columns' names. What is made from it has none."""
    if names:
        X.input_names = list(names)  # type: ignore[attr-defined]
    return X


def names_of_design(table: Any) -> list[str] | None:
    """Those that `with_names` gave a tensor."""
    return getattr(table, "input_names", None) if isinstance(table, Tensor) else None


def first_column_names(train_X: Sequence[Any]) -> list[str] | None:
    """The inputs' names, from the first level that has any."""
    found = [column_labels(X, f"train_X at level {level}") for level, X in enumerate(train_X)]
    labelled = [own for own in found if own is not None]
    labelled = labelled or [own for X in train_X if (own := names_of_design(X))]
    names = next((own for own in labelled if not labels.is_numbered(own)), None)
    is_reordered = names is not None and names != labelled[0] and {*names} == {*labelled[0]}
    return None if is_reordered else names


def names_among(**tables: Any) -> list[str] | None:
    """For inputs that the runs left unnamed: the first labels that are more than positions."""
    for what, table in tables.items():
        own = column_labels(table, what) or names_of_design(table) or []
        if {*own} not in ({*map(str, range(len(own)))}, {*labels.names_or_default(None, len(own))}):
            return own
    return None


def stack_columns(table: Mapping[Any, Any], what: str) -> Tensor:
    """`n x k` values, blanks included, from a mapping of `k` columns or numbers."""
    parts = [read_part(column, f"{what}, in column {name!r},") for name, column in table.items()]
    if len({part.values.shape for part in parts}) != 1 or parts[0].values.ndim != 1:
        raise ValueError(f"{what} must map each name to a column, and all of one length.")
    for one, other in combinations(parts, 2):
        if one.labels is not None and other.labels is not None:
            labels.require_same_rows(one.labels, other.labels, one.what, other.what)
    return torch.stack([part.values for part in parts], dim=-1)


def read_columns(table: Any, what: str, names: Sequence[str] | None) -> Part:
    """A table of any shape, blanks included, with labelled columns in the order of `names`."""
    own, first = column_labels(table, what), table
    require_no_shift(table, what)
    if names and (marked := names_of_design(table)) and {*marked} == {*names}:
        table = table[:, labels.input_order(marked, names, what)]
    if own is None:
        return Part(what, as_float64(table, what), labels.index_of(table))
    if isinstance(table, (list, tuple)):
        # Plain rows among labelled ones are in the inputs' order already.
        rows = [read_point(row, what, names, len(own), finite=False) for row in table]
        return Part(what, torch.tensor(rows, dtype=torch.float64))
    if is_mapping := isinstance(table, Mapping):
        X, first = stack_columns(table, what), next(iter(table.values()))
    else:
        X = as_float64(table, what)
    order = labels.input_order(own, names, what, has_order=not is_mapping)
    return Part(what, X[:, order], labels.index_of(first))


def read_input_part(table: Any, what: str, names: Sequence[str] | None, dim: int | None) -> Part:
    """`... x n x d` inputs, blanks included."""
    part = read_columns(table, what, names)
    X = part.values
    if X.ndim == 1 and dim in (None, 1):
        X = X.unsqueeze(-1)
    if X.shape[-1:] == (0,) and X.ndim > 1:
        raise ValueError(f"{what} has no columns. Check the separator used to load the file.")
    if X.ndim < 2 or dim not in (None, X.shape[-1]):
        raise ValueError(
            f"{what} must be n x {dim or 'd'}, one row a run and one column an input, "
            f"but has shape {tuple(X.shape)}."
        )
    return part._replace(values=X)


def read_inputs(
    table: Any, what: str, names: Sequence[str] | None = None, dim: int | None = None
) -> Tensor:
    """`... x n x d` finite inputs to predict at. Only a frame's empty rows are skipped."""
    part = read_input_part(table, what, names, dim)
    if part.labels is None:
        require_finite(part.values, what)
        return part.values
    (X,), rows = line_up(part)
    if len(rows) and rows[-1] >= len(rows):
        warn(
            f"Row {int(is_blank(part.values).nonzero()[0])} of {what} is empty and is skipped, so "
            "the results after it move up. Drop such rows with dropna(how='all')."
        )
    return X


def read_point_part(table: Any, what: str, names: Sequence[str] | None, dim: int) -> Part:
    """A set of `n x d` inputs, blanks included. None and `[]` are the empty set."""
    if table is None or (hasattr(table, "__len__") and len(table) == 0):
        return Part(what, torch.empty(0, dim, dtype=torch.float64))
    part = read_input_part(table, what, names, dim)
    return part._replace(values=part.values.detach().reshape(-1, dim))


def read_point(
    values: Any, what: str, names: Sequence[str] | None, dim: int, *, finite: bool = True
) -> list[float]:
    """One input, from `d` or `1 x d` values, a frame's row or a mapping."""
    if labels.index_of(values) is not None and not hasattr(values, "columns"):
        values = values.to_frame().T
    if column_labels(values, what) is None:
        values = torch.atleast_2d(as_float64(values, what))
    X = read_input_part(values, what, names, dim).values
    if X.numel() != dim:
        raise ValueError(f"{what} must be one input, but has shape {tuple(X.shape)}.")
    if finite:
        require_finite(X, what)
    return X.flatten().tolist()


def read_output_part(values: Any, what: str) -> Part:
    """`n` values, blanks included, from shape `(n,)` or `(n, 1)`."""
    part = read_part(values, what)
    y = part.values
    if y.shape[1:] not in ((), (1,)):
        raise ValueError(f"{what} has shape {tuple(y.shape)}. Give one value a run, n or n x 1.")
    return part._replace(values=y.reshape(-1))


def read_variances(value: Any, what: str, count: int) -> Tensor:
    """The same noise variance for `count` runs, from None or one number."""
    variance = as_float64(0.0 if value is None else value, what)
    if variance.ndim or not variance.isfinite():
        raise ValueError(f"{what} must be None or a finite number here, not {value!r}.")
    return variance.expand(count)


def require_variances(variances: Tensor, what: str, rows: Tensor) -> None:
    """Refuse negative ones among `n` or `n x p` variances, which stood in the user's `rows`."""
    if (variances < 0).any():
        row = int(rows[int((variances < 0).nonzero()[0, 0])])
        raise ValueError(f"{what} is negative in row {row}. Give variances, which are at least 0.")
