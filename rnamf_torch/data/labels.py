"""What the labels of a frame, a Series or a mapping mean (see docs/tables.md)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any

from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.numbers import read_level


def text_of(label: Any) -> str:
    """The form in which labels are compared: 1, 1.0 and " 1" are the same."""
    is_whole = isinstance(label, Real) and float(label).is_integer()
    return str(int(label) if is_whole else label).strip()


def is_numbered(labels: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, ..., which is how pandas shows that there are no labels."""
    return all(text_of(label) == str(position) for position, label in enumerate(labels))


def index_of(values: Any) -> list[Any] | None:
    """The row labels of a frame or a Series."""
    index: Any = getattr(values, "index", None)
    return list(index) if hasattr(index, "equals") else None


def keys_of(values: Any) -> list[str] | None:
    """The labels of a mapping or a Series."""
    keys = list(values) if isinstance(values, Mapping) else index_of(values)
    return None if keys is None or hasattr(values, "columns") else [text_of(key) for key in keys]


def entries_of(values: Any) -> list[Any]:
    """The values, also of a mapping."""
    return list(values.values() if isinstance(values, Mapping) else values)


def names_or_default(names: Sequence[str] | None, dim: int) -> list[str]:
    """What the inputs are called: `x0`, `x1`, ... unless they have names."""
    return list(names or (f"x{column}" for column in range(dim)))


def input_column(which: Any, what: str, names: Sequence[str] | None, dim: int) -> int:
    """Text is an input's name. A whole number is its position, as in BoTorch, or else its name."""
    which = which.item() if getattr(which, "ndim", None) == 0 else which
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
    own: Sequence[str], names: Sequence[str] | None, what: str, *, has_order: bool = True
) -> list[int]:
    """Where each input stands among the labels `own`. A mapping has no order to fall back on."""
    count = len(own)
    unnamed = [[str(column) for column in range(count)], names_or_default(None, count)]
    for wanted in unnamed if names is None else [list(names)]:
        if sorted(own) == sorted(wanted):
            return [own.index(name) for name in wanted]
    if is_numbered(own) or (names is None and count == 1):
        return list(range(count))
    if names is not None:
        raise ValueError(
            f"{what} has the columns {list(own)}, but the inputs are {list(names)}. "
            "Select or rename the columns so that they agree."
        )
    cause = f"{what} has the labels {list(own)}, but the inputs have no names"
    cure = "Name the inputs in train_X or bounds, or pass plain values."
    if not has_order:
        raise ValueError(f"{cause}. {cure}")
    warn(f"{cause}, so it is read in order. {cure}")
    return list(range(count))


def level_names_of(*arguments: Any) -> list[str] | None:
    """The text labels of the first Series that has one entry a level."""
    found = (keys_of(values) for values in arguments if not isinstance(values, Mapping))
    return next((keys for keys in found if keys and not any(map(str.isdigit, keys))), None)


def per_level(
    values: Any, what: str, levels: Sequence[int] | None = None, names: Sequence[str] | None = None
) -> list[Any]:
    """The entries of an argument that has one a level, cheapest first.

    Args:
        values: A list, or a mapping or Series labelled by level. The caller checks the length.
        what: Names it in errors.
        levels: The levels that are meant. By default, one for each entry, from 0.
        names: What else the labels may call levels 0, 1, ...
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
        message = f"{cause}, so it is read in order, cheapest first. Pass a list to confirm that."
        warn(message)
    return entries


def listed(values: Any, what: str) -> list[Any]:
    """The entries of an argument whose labels could mean nothing."""
    if isinstance(values, (Mapping, str)) or hasattr(values, "columns"):
        raise ValueError(f"{what} must be a list, not a {type(values).__name__}.")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def read_level_choice(levels: Any, count: int) -> list[int]:
    """Some of `count` levels, in the order given. None is all of them."""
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
