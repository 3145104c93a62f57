"""Runs with several outputs: reading their columns and their names."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import columns, labels
from rnamf_torch.data.numbers import as_float64, require_finite
from rnamf_torch.data.rows import Part, line_up, read_part, without_gaps
from rnamf_torch.data.runs import Runs

Names = list[str] | None


def has_several_outputs(values: Any) -> bool:
    """Whether one level's outputs seem to have several columns. Nothing is read or refused."""
    if isinstance(values, Mapping):
        return len(values) > 1 and all(hasattr(column, "__len__") for column in values.values())
    if isinstance(values, (list, tuple)):
        first = values[0] if values else 0
        return len(first) > 1 if isinstance(first, Mapping) else _size(first) > 1
    return math.prod(getattr(values, "shape", ())[1:]) > 1


def output_labels(values: Any) -> list[Any] | None:
    """What one or several outputs are called, in the labels' own type. Numbering is no name."""
    if isinstance(values, (list, tuple)) and values and hasattr(values[0], "keys"):
        values = dict(values[0])
    is_table = isinstance(values, Mapping) or hasattr(values, "columns")
    own = list(values) if is_table else [getattr(values, "name", None)]
    if own == [None] or labels.is_numbered(own):
        return None
    return [as_label(label) for label in own]


def as_label(label: Any) -> Any:
    """Without spaces around text, or numpy's types for numbers."""
    label = label.item() if isinstance(label, np.number) else label
    return label.strip() if isinstance(label, str) else label


def names_of(own: Sequence[Any] | None) -> Names:
    """The text by which several outputs with these labels are matched."""
    return [labels.text_of(label) for label in own] if own and len(own) > 1 else None


def output_names(values: Any, what: str) -> Names:
    """The labels of a frame's or a mapping's several columns, unless they are mere numbering."""
    names = [labels.text_of(label) for label in output_labels(values) or ()]
    if saved := [name for name in names if re.fullmatch(r"Unnamed: \d+", name)]:
        raise ValueError(
            f"{what} has the column {saved[0]!r}, which is a saved row index or an empty column, "
            "not an output. Drop it, or load the file with index_col=0."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{what} has two columns named {twice!r}. Rename or drop one.")
    return names if len(names) > 1 else None


def output_order(own: Names, wanted: Names, what: str) -> list[int] | slice:
    """Where each of the `wanted` outputs stands among `own`. Without names, they stay in order."""
    if own is None or wanted is None or own == wanted:
        return slice(None)
    if {*own} != {*wanted}:
        raise ValueError(
            f"{what} has the outputs {str(own)[:200]}, not {str(wanted)[:200]}. Select or rename "
            "them so that they agree."
        )
    position = {name: column for column, name in enumerate(own)}
    return [position[name] for name in wanted]


def read_outputs(values: Any, what: str, names: Names = None) -> Part:
    """`n` values, or `n x p` in the order of `names`, blanks included. A field is flattened."""
    if isinstance(values, Mapping) and len(values) == 1 and not labels.is_numbered([*values]):
        (values,) = values.values()  # One output, by name.
    if not has_several_outputs(values):
        return columns.read_output_part(values, what)
    own = output_names(values, what)
    if isinstance(values, Mapping):
        cells = [read_part(column, what) for column in values.values()]
        if len({cell.values.shape for cell in cells}) > 1:
            raise ValueError(f"{what} must map each name to a column, and all of one length.")
        part = cells[0]._replace(values=torch.stack([cell.values for cell in cells], dim=1))
    elif isinstance(values, (list, tuple)) and own is not None:
        orders = (output_order(labels.keys_of(row), own, what) for row in values)
        rows = [as_float64(labels.entries_of(row), what)[o] for row, o in zip(values, orders)]
        part = Part(what, torch.stack(rows))
    else:
        part = read_part(values, what)
    ordered = part.values.flatten(1)[:, output_order(own, names, what)]
    return part._replace(values=ordered, has_gaps=True)


def names_by_level(found: Sequence[Names]) -> list[Names]:
    """Each level's names, in the top's order wherever two levels have the same ones."""
    names = list(found)
    for level in reversed(range(len(names) - 1)):
        own, above = names[level], names[level + 1]
        if own is None or above is None or len(own) != len(above):
            continue
        if {*own} == {*above}:
            names[level] = above
        elif moved := [a for a, b in zip(own, above) if a != b and a in {*above}][:1]:
            raise ValueError(
                f"The output {moved[0]!r} is in different columns at levels {level} and "
                f"{level + 1}. Give both the same names, or put matching outputs in the same order."
            )
    return names


def variances_of(noise: Tensor, y: Tensor) -> Tensor:
    """`... x n x p` variances, with its column's mean for a blank one where `y` is blank too."""
    if noise.shape != y.shape or y.ndim < 2 or not noise.isnan().any():
        return noise
    return noise.nanmean(-2, keepdim=True).nan_to_num(0).where(noise.isnan() & y.isnan(), noise)


def read_more_runs(
    X: Any, Y: Any, noise: Any, old: Runs, input_names: Names = None, names: Names = None
) -> Runs:
    """Runs to add to `old`, which has `p x n` outputs, from `... x q x p` outputs and variances.

    Their noise defaults to the mean of its own.
    """
    size, device = old.y.shape[-2], old.X.device

    def part_of(values: Any, what: str) -> Part:
        first = values[0] if isinstance(values, (list, tuple)) and values else values
        part = (
            read_outputs(values, what, names) if hasattr(first, "keys") else read_part(values, what)
        )
        is_field = part.values.shape[-1] != size == part.values.shape[1:].numel()
        values = part.values.flatten(1) if size > 1 and is_field else part.values
        return part._replace(values=values, has_gaps=True)

    parts = [columns.read_input_part(X, "X", input_names, old.X.shape[-1]), part_of(Y, "Y")]
    given = [] if noise is None else [part_of(noise, "noise")]
    paired = [*parts, *(part for part in given if part.labels is not None)]
    is_table = all(part.values.ndim <= 2 for part in paired) and len(parts[0].values)
    tensors = line_up(*paired)[0] if is_table else [part.values for part in paired]
    inputs, y, *variances = [*tensors, *(part.values for part in given)][: 2 + len(given)]
    require_finite(inputs, "X")
    count = inputs.shape[-2]

    def as_rows(values: Tensor, what: str) -> Tensor:
        if size == 1 and values.shape == (count,):
            values = values.unsqueeze(-1)
        is_shared = what == "noise" and values.shape[-2:-1] in ((), (1,), (count,))
        if not count or (is_shared and values.shape[-1] in (1, size)):
            width = size if what == "Y" else values.shape[-1]
            values = values.expand(*values.shape[:-2], count, width)
        elif values.shape[-2:] != (count, size):
            shape = tuple(values.shape)
            raise ValueError(f"{what} must be ... x {count} x {size}, but has shape {shape}.")
        # Fantasies have no blanks, so that all in a batch lack the same outputs.
        require_finite(without_gaps(values) if what == "Y" and values.ndim == 2 else values, what)
        return values.mT.to(device)

    typical = old.noise.mean(-1, keepdim=True).expand(*old.noise.shape[:-1], count)
    known = as_rows(variances_of(variances[0], y), "noise") if variances else typical
    if (known < 0).any():
        raise ValueError("noise is negative. Give variances, which are at least 0.")
    return Runs(inputs.to(device), as_rows(y, "Y"), known)


def _size(values: Any) -> int:
    try:
        return values.numel() if isinstance(values, Tensor) else int(np.size(values))
    except (ValueError, TypeError, RuntimeError):
        return 1
