"""Reading what simulators and users report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rnamf_torch.data import as_float64, is_numbered, output_names, output_order, per_level, text_of
from rnamf_torch.learning.records import stored


def read_output(
    value: Any, level: int, x: Sequence[float], size: int | None, names: list[str] | None
) -> tuple[dict[str, Any], str | None]:
    """One run's `y` and what else its event holds of the output, and the cause of any blank.

    `size` and `names` are those of the level's earlier results, if it has any.
    """
    if value is None:
        return {"y": None}, "returned None"
    what, own = f"The output of level {level} at {list(x)}", None
    if hasattr(value, "keys") and len(value.keys()) > 1:
        table = value if hasattr(value, "columns") else dict(value)
        own = output_names(table, what)
        if table is not value:
            value = [as_float64(entry, what).squeeze() for entry in table.values()]
    elif isinstance(value, Mapping) or hasattr(value, "columns"):
        own = None if is_numbered([*value]) else [*map(text_of, value)]  # One output, by name.
        value = [*value.values()][0] if isinstance(value, Mapping) and own else value
    y = as_float64(value, what).detach()
    is_column = y.ndim > 1 and len(y) > 1 and y.shape[-1] == 1
    if not y.numel() or is_column or (size not in (None, y.numel()) and y.isfinite().any()):
        rule = {None: "n values or n x p", 1: "n values"}.get(size, f"{size} outputs each")
        raise ValueError(
            f"{what} has shape {tuple(y.shape)}: {y.tolist()}. A simulator maps n x d inputs to "
            f"{rule}, as in its earlier results if it has any, so one input gives one row."
        )
    named = {"names": own} if own and not names else {}
    if y.numel() == 1 and not y.isfinite():
        return {"y": None}, f"returned {float(y)}"
    if y.numel() == 1:
        return {"y": float(y)} | named, None
    values = y.flatten()[output_order(own, names, what)].tolist()
    bad = [column for column, each in enumerate(values) if not math.isfinite(each)]
    cause = f"returned {values[bad[0]]} in output {bad[0]}" if bad else None
    if len(bad) == len(values):
        return {"y": None}, cause
    return {"y": stored(values)} | named, cause


def read_amount(value: Any, what: str) -> float:
    """A cost or a variance."""
    amount = as_float64(value, what).detach()
    if amount.numel() != 1 or not 0 <= float(amount) < math.inf:
        raise ValueError(f"{what} must be a number from 0 up, not {value!r}.")
    return float(amount)


def one_for_each(
    values: Any, what: str, levels: Sequence[int], names: Sequence[str] | None
) -> list[Any]:
    """Split what `tell` was given among the levels."""
    if values is None:
        return [None] * len(levels)
    if len(levels) == 1 and (not hasattr(values, "keys") or _is_by_output(values, names)):
        return [values]
    is_many = hasattr(values, "__iter__") and getattr(values, "ndim", 1) > 0
    entries = per_level(values, what, levels, names) if is_many else [values]
    if len(entries) != len(levels):
        raise ValueError(
            f"{what} must hold one value for each of the levels {list(levels)}, not {values!r}. "
            "To report one level alone, pass level=."
        )
    return entries


def _is_by_output(values: Any, names: Sequence[str] | None) -> bool:
    """Whether labelled values are one run's outputs, and not one for each level."""
    keys = [str(key) for key in values.keys()]  # noqa: SIM118
    is_named = len(keys) > 1 or (isinstance(values, Mapping) and not "".join(keys).isdigit())
    return is_named and not {*keys} & {*(names or ())}
