"""Interpret the labels of a frame, a Series or a mapping (see docs/tables.md)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any

from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.numbers import read_level, unwrap_scalar

Names = Sequence[str] | None


def text_of(label: Any) -> str:
    """Return the text by which a label is compared, so that 1, 1.0 and " 1" are the same."""
    is_whole = isinstance(label, Real) and float(label).is_integer()
    return str(int(label) if is_whole else label).strip()


def is_numbered(labels: Sequence[Any]) -> bool:
    """Return whether the labels are 0, 1, 2, ..., which pandas gives to unlabelled data."""
    return all(text_of(label) == str(position) for position, label in enumerate(labels))


def index_of(values: Any) -> list[Any] | None:
    """Return the row labels of a frame or a Series, or None for anything else."""
    index: Any = getattr(values, "index", None)
    return list(index) if hasattr(index, "equals") else None


def keys_of(values: Any) -> list[str] | None:
    """Return the labels of a mapping or a Series as text, or None for anything else."""
    keys = list(values) if isinstance(values, Mapping) else index_of(values)
    return None if keys is None or hasattr(values, "columns") else [text_of(key) for key in keys]


def entries_of(values: Any) -> list[Any]:
    """Return the values of a mapping, or the items of any other iterable."""
    return list(values.values() if isinstance(values, Mapping) else values)


def names_or_default(names: Names, dim: int) -> list[str]:
    """Return the inputs' names, or `x0`, `x1`, ... if they have none."""
    return list(names or (f"x{column}" for column in range(dim)))


def input_column(which: Any, what: str, names: Names, dim: int) -> int:
    """Return an input's position. An integer is a position if it can be, and otherwise a name."""
    which = unwrap_scalar(which)
    known = names_or_default(names, dim)
    if isinstance(which, Real) and not isinstance(which, bool) and which in range(-dim, dim):
        return int(which) % dim  # type: ignore[call-overload]
    if not isinstance(which, bool) and text_of(which) in known:
        return known.index(text_of(which))
    raise ValueError(
        f"{what} must give inputs by position, from 0 to {dim - 1}, or by name, among {known}, "
        f"not {which!r}."
    )


def input_order(
    given: Sequence[str], names: Names, what: str, *, has_order: bool = True
) -> list[int]:
    """Return each input's position among the `given` labels. Only `has_order` allows a guess."""
    count = len(given)
    unnamed = [[str(column) for column in range(count)], names_or_default(None, count)]
    for wanted in unnamed if names is None else [list(names)]:
        if sorted(given) == sorted(wanted):
            return [given.index(name) for name in wanted]
    if is_numbered(given) or (names is None and count == 1):
        return list(range(count))
    if names is not None:
        raise ValueError(
            f"{what} has the columns {list(given)}, but the inputs are {list(names)}. "
            "Select or rename the columns so that they agree."
        )
    cause = f"{what} has the labels {list(given)}, but the inputs have no names"
    cure = "Name the inputs in train_X or bounds, or pass plain values."
    if not has_order:
        raise ValueError(f"{cause}. {cure}")
    warn(f"{cause}, so it is read in order. {cure}")
    return list(range(count))


def level_names_of(*arguments: Any) -> list[str] | None:
    """Return the levels' names from the first argument that is a Series with text labels."""
    found = (keys_of(values) for values in arguments if not isinstance(values, Mapping))
    return next((keys for keys in found if keys and not any(map(str.isdigit, keys))), None)


def per_level(
    values: Any, what: str, levels: Sequence[int] | None = None, names: Names = None
) -> list[Any]:
    """Return the entries of an argument that has one for each level, cheapest first.

    Args:
        values: A list, or a mapping or Series labelled by level. The caller checks the length.
        what: The argument's name, for errors.
        levels: The levels that are meant. By default, one for each entry, from 0.
        names: The names of levels 0, 1, ..., which the labels may use in place of numbers.
    """
    if hasattr(values, "columns") and 1 in values.shape:
        values = values.iloc[0] if len(values) == 1 else values.iloc[:, 0]
    is_flat = isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0
    if not is_flat or isinstance(values, (str, bytes, Set)) or hasattr(values, "columns"):
        raise ValueError(
            f"{what} must be a list with one entry a level, cheapest first, not {values!r}."
        )
    keys, entries = keys_of(values), entries_of(values)
    levels = range(len(entries)) if levels is None else levels
    if keys is None:
        return entries
    for wanted in ([str(i) for i in levels], [n for i, n in enumerate(names or ()) if i in levels]):
        if sorted(keys) == sorted(wanted):
            return [entries[keys.index(key)] for key in wanted]
    cause = f"{what} has the labels {keys}, but the levels are {list(levels)}"
    if isinstance(values, Mapping) or (names and set(keys) & set(names)):
        raise ValueError(f"{cause}. Label it with those, or pass a list, cheapest first.")
    if len(keys) == len(levels) > 1 and not is_numbered(keys):
        warn(f"{cause}, so it is read in order, cheapest first. Pass a list to confirm that.")
    return entries


def listed(values: Any, what: str) -> list[Any]:
    """Convert an argument to a list. Mappings, frames and text are refused."""
    if isinstance(values, (Mapping, str)) or hasattr(values, "columns"):
        raise ValueError(f"{what} must be a list, not a {type(values).__name__}.")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def read_level_choice(levels: Any, count: int) -> list[int]:
    """Return the indices of the chosen levels in the order given, or all `count` for None."""
    chosen = range(count) if levels is None else listed(levels, "levels")
    if not chosen:
        raise ValueError("levels is empty. List the levels that you want.")
    if any(isinstance(level, bool) for level in chosen):
        raise ValueError(f"levels must list the levels by number, not as flags: {chosen}.")
    return list(dict.fromkeys(read_level(level, count) for level in chosen))


def require_same_rows(first: Sequence[Any], second: Sequence[Any], what: str, other: str) -> None:
    """Refuse to pair rows by position when their labels say otherwise."""
    labels, others = ([text_of(label) for label in index] for index in (first, second))
    if labels == others:
        return
    cure = "Align them with y.loc[X.index], or pass y.to_numpy() to pair them by position."
    if set(labels) == set(others):
        raise ValueError(f"{other} lists its rows in another order than {what} does. {cure}")
    # Run names beside row numbers say nothing about each other.
    is_unrelated = isinstance(first[0], str) != isinstance(second[0], str)
    if is_numbered(labels) or is_numbered(others) or (is_unrelated and not {*labels} & {*others}):
        return
    row = next(row for row, pair in enumerate(zip(labels, others)) if pair[0] != pair[1])
    raise ValueError(
        f"{what} and {other} hold different rows: row {row} has the index {labels[row]} in one "
        f"and {others[row]} in the other. {cure}"
    )
