"""Read outputs, and resolve their names, labels and positions (see docs/tables.md)."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import labels, tabular
from rnamf_torch.data.labels import entries_of, is_numbered, keys_of, text_of
from rnamf_torch.data.numbers import as_float64, require_finite
from rnamf_torch.data.runs import Runs
from rnamf_torch.data.tabular import Part, line_up, read_part, without_gaps

_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")  # A file or a journal holds numbers as text.
Names = list[str] | None


class OutputLabels(NamedTuple):
    """The number of one level's outputs, and their labels in the user's own types, if any."""

    size: int
    labels: Sequence[Any] | None = None

    @property
    def names(self) -> list[str] | None:
        """The text by which the labels are compared."""
        return [text_of(label) for label in self.labels] if self.labels else None

    @property
    def has_text(self) -> bool:
        """Whether the labels name quantities, and not places or times along a curve."""
        words = (isinstance(own, str) and not _NUMBER.fullmatch(own) for own in self.labels or ())
        return bool(self.labels) and all(words)

    def has_label(self, which: Any) -> bool:
        """Whether an output has this label."""
        return which is not None and text_of(which) in (self.names or ())

    def column(self, which: Any) -> int:
        """The position of the output with this label, or else of the one at this position.

        None is the only output. If that has no label, any name stands for it too.
        """
        which = which.item() if getattr(which, "ndim", None) == 0 else which
        if self.has_label(which):
            return (self.names or []).index(text_of(which))
        if self.size == 1 and (which is None or (isinstance(which, str) and not self.labels)):
            return 0
        return self.position(which)

    def position(self, which: Any) -> int:
        """A position from 0, whatever the labels are. Negative ones count from the end."""
        # Beside labels, 2.0 is a label that is missing.
        kinds = Integral if self.labels else Real
        is_whole = isinstance(which, kinds) and not isinstance(which, bool) and which % 1 == 0
        if is_whole and -self.size <= int(which) < self.size:
            return int(which) % self.size
        by_name = f", or a name among {str(self.names)[:200]}" if self.labels else ""
        raise ValueError(
            f"output must be a position from 0 to {self.size - 1}{by_name}, not {which!r}."
        )

    def columns(self, chosen: Sequence[Any]) -> list[int]:
        """`column` for each of a list. One that only makes sense as positions is read as those."""
        are_positions = all(type(which) is int and which in range(self.size) for which in chosen)
        if are_positions and not all(map(self.has_label, chosen)):
            return list(chosen)
        return [self.column(which) for which in chosen]

    def matching(self, other: OutputLabels, column: int) -> int | None:
        """Its output for the same quantity as one of another level's, or None if it lacks that."""
        if self.size == other.size:
            return column  # Levels with the same names have been put in the same order.
        is_shared = bool(other.labels) and self.has_label((other.labels or [])[column])
        return self.column((other.labels or [])[column]) if is_shared else None

    def subset(self, chosen: Sequence[int]) -> OutputLabels:
        """Of the outputs at these positions."""
        return OutputLabels(len(chosen), self.labels and [self.labels[j] for j in chosen] or None)

    def read_weights(self, weights: Any) -> Tensor:
        """`size` weights that add up to 1. None gives equal ones; outputs left out get 0."""
        if weights is None:
            return torch.full((self.size,), 1 / self.size, dtype=torch.float64)
        given = entries_of(weights) if hasattr(weights, "keys") else weights
        values = as_float64(given, "output_weights").detach().cpu().flatten()
        if (keys := keys_of(weights)) is not None:
            chosen = list(range(len(keys)) if is_numbered(keys) else weights.keys())
            if not self.labels:  # JSON turns a mapping's whole numbers into text.
                chosen = [int(key) if key.isdigit() else key for key in keys]
            if unknown := [key for key in chosen if not self._has(key)]:
                raise ValueError(
                    f"output_weights names the output {unknown[0]!r}, but the top level has "
                    f"{str(self.names or f'the outputs 0 to {self.size - 1}')[:200]}."
                )
            columns = self.columns(chosen)
            values = values.new_zeros(self.size).index_put((torch.tensor(columns).long(),), values)
        is_valid = (values.isfinite() & (values >= 0)).all() and values.any()
        if len(values) != self.size or not is_valid:
            raise ValueError(
                "output_weights must hold a number from 0 up for each of the top level's "
                f"{self.size} outputs, and not only zeros, not {str(weights)[:200]}."
            )
        return values / values.sum()

    def _has(self, which: Any) -> bool:
        try:
            return self.column(which) >= 0
        except ValueError:
            return False


def quantities_of(levels: Sequence[OutputLabels]) -> list[list[int | None]]:
    """For each quantity that any level gives, its column at each level, or None where it lacks.

    The top level's outputs come first, in their order.
    """
    found: list[list[int | None]] = []
    for index, level in reversed(list(enumerate(levels))):
        for column in range(level.size):
            if all(quantity[index] != column for quantity in found):
                below = [own.matching(level, column) for own in levels[:index]]
                found.append([*below, column, *[None] * (len(levels) - index - 1)])
    return found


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
        return tabular.read_output_part(values, what)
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

    parts = [tabular.read_input_part(X, "X", input_names, old.X.shape[-1]), part_of(Y, "Y")]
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
