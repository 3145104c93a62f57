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

from rnamf_torch.data import tabular
from rnamf_torch.data.labels import Names, entries_of, is_numbered, keys_of, text_of
from rnamf_torch.data.numbers import as_float64, require_finite, unwrap_scalar
from rnamf_torch.data.runs import Runs
from rnamf_torch.data.tabular import Argument, pair_rows, read_argument, zero_partial_blanks

_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")  # A file or a journal holds numbers as text.


class OutputLabels(NamedTuple):
    """The number of one level's outputs, and their labels in the user's own types, if any."""

    size: int
    labels: Sequence[Any] | None = None

    @property
    def names(self) -> list[str] | None:
        """The labels as text, which is how they are compared, or None if there are none."""
        return [text_of(label) for label in self.labels] if self.labels else None

    @property
    def has_text(self) -> bool:
        """Whether the labels name quantities, rather than places or times along a curve."""
        labels = self.labels or [None]
        return all(isinstance(label, str) and not _NUMBER.fullmatch(label) for label in labels)

    def has_label(self, which: Any) -> bool:
        """Return whether an output has this label."""
        return which is not None and text_of(which) in (self.names or ())

    def column(self, which: Any) -> int:
        """Return the position of an output given by its label or, failing that, its position.

        A single output is also selected by None, and by any name if it has no label.
        """
        which = unwrap_scalar(which)
        if self.has_label(which):
            return (self.names or []).index(text_of(which))
        if self.size == 1 and (which is None or (isinstance(which, str) and not self.labels)):
            return 0
        return self.position(which)

    def position(self, which: Any) -> int:
        """Validate a position, ignoring the labels. A negative one counts from the end."""
        # If the outputs have labels, 2.0 is an unknown label rather than a position.
        kinds = Integral if self.labels else Real
        is_whole = isinstance(which, kinds) and not isinstance(which, bool) and which % 1 == 0
        if is_whole and -self.size <= int(which) < self.size:
            return int(which) % self.size
        by_name = f", or a name among {str(self.names)[:200]}" if self.labels else ""
        raise ValueError(
            f"output must be a position from 0 to {self.size - 1}{by_name}, not {which!r}."
        )

    def columns(self, chosen: Sequence[Any]) -> list[int]:
        """Return several outputs' positions. If any integer is not a label, all are positions."""
        are_positions = all(type(which) is int and which in range(self.size) for which in chosen)
        if are_positions and not all(map(self.has_label, chosen)):
            return list(chosen)
        return [self.column(which) for which in chosen]

    def matching(self, other: OutputLabels, column: int) -> int | None:
        """Return this level's column for the output at `column` of `other`, or None."""
        if self.size == other.size:
            return column  # Levels with the same names have been put in the same order.
        label = other.labels[column] if other.labels else None
        return self.column(label) if self.has_label(label) else None

    def subset(self, chosen: Sequence[int]) -> OutputLabels:
        """Return the labels of the outputs at these positions."""
        return OutputLabels(len(chosen), self.labels and [self.labels[j] for j in chosen] or None)

    def read_weights(self, weights: Any) -> Tensor:
        """Return `size` weights that sum to 1. None gives equal ones; omitted outputs get 0."""
        if weights is None:
            return torch.full((self.size,), 1 / self.size, dtype=torch.float64)
        given = entries_of(weights) if hasattr(weights, "keys") else weights
        values = as_float64(given, "output_weights").detach().cpu().flatten()
        if (keys := keys_of(weights)) is not None:
            chosen = list(range(len(keys)) if is_numbered(keys) else weights.keys())
            if not self.labels:  # JSON turns a mapping's whole numbers into text.
                chosen = [int(key) if key.isdigit() else key for key in keys]
            if unknown := [key for key in chosen if not self._resolves(key)]:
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

    def _resolves(self, which: Any) -> bool:
        try:
            return self.column(which) >= 0
        except ValueError:
            return False


def quantities_of(levels: Sequence[OutputLabels]) -> list[list[int | None]]:
    """Return, for each quantity that any level gives, its column at each level or None.

    The top level's outputs come first, in their order.
    """
    quantities: list[list[int | None]] = []
    for index, level in reversed(list(enumerate(levels))):
        for column in range(level.size):
            if all(quantity[index] != column for quantity in quantities):
                below = [lower.matching(level, column) for lower in levels[:index]]
                quantities.append([*below, column, *[None] * (len(levels) - index - 1)])
    return quantities


def has_several_outputs(values: Any) -> bool:
    """Return whether one level's outputs seem to have several columns, without validating them."""
    if isinstance(values, Mapping):
        return len(values) > 1 and all(hasattr(column, "__len__") for column in values.values())
    if isinstance(values, (list, tuple)):
        first = values[0] if values else 0
        return len(first) > 1 if isinstance(first, Mapping) else _count_values(first) > 1
    return math.prod(getattr(values, "shape", ())[1:]) > 1


def output_labels(values: Any) -> list[Any] | None:
    """Return the outputs' labels in the user's types, or None if they are absent or positions."""
    if isinstance(values, (list, tuple)) and values and hasattr(values[0], "keys"):
        values = dict(values[0])
    is_table = isinstance(values, Mapping) or hasattr(values, "columns")
    labels = list(values) if is_table else [getattr(values, "name", None)]
    if labels == [None] or is_numbered(labels):
        return None
    return [as_label(label) for label in labels]


def as_label(label: Any) -> Any:
    """Strip the spaces from a text label, and convert a NumPy number to a Python one."""
    label = label.item() if isinstance(label, np.number) else label
    return label.strip() if isinstance(label, str) else label


def names_of(labels: Sequence[Any] | None) -> list[str] | None:
    """Return several outputs' labels as text, or None for a single or unlabelled output."""
    return [text_of(label) for label in labels] if labels and len(labels) > 1 else None


def output_names(values: Any, what: str) -> list[str] | None:
    """Return the validated names of a table's outputs, or None unless it names several."""
    names = [text_of(label) for label in output_labels(values) or ()]
    for name in names:
        tabular.require_no_saved_index(name, what, "output")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{what} has two columns named {twice!r}. Rename or drop one.")
    return names if len(names) > 1 else None


def output_order(given: Names, wanted: Names, what: str) -> list[int] | slice:
    """Return the index that puts `given` names in the `wanted` order, if both are known."""
    if given is None or wanted is None or given == wanted:
        return slice(None)
    if {*given} != {*wanted}:
        raise ValueError(
            f"{what} has the outputs {str(given)[:200]}, not {str(wanted)[:200]}. Select or rename "
            "them so that they agree."
        )
    position = {name: column for column, name in enumerate(given)}
    return [position[name] for name in wanted]


def read_outputs(values: Any, what: str, names: Names = None) -> Argument:
    """Read `n` values, or `n x p` in the order of `names`, with blanks. A field is flattened."""
    if isinstance(values, Mapping) and len(values) == 1 and not is_numbered([*values]):
        (values,) = values.values()  # One output, by name.
    if not has_several_outputs(values):
        single = read_argument(values, what)
        if (shape := tuple(single.values.shape))[1:] not in ((), (1,)):
            raise ValueError(f"{what} has shape {shape}. Give one value a run, n or n x 1.")
        return single._replace(values=single.values.reshape(-1))
    given = output_names(values, what)
    if isinstance(values, Mapping):
        columns = [read_argument(column, what) for column in values.values()]
        if len({column.values.shape for column in columns}) > 1:
            raise ValueError(f"{what} must map each name to a column, and all of one length.")
        stacked = torch.stack([column.values for column in columns], dim=1)
        argument = columns[0]._replace(values=stacked)
    elif isinstance(values, (list, tuple)) and given is not None:
        orders = (output_order(keys_of(row), given, what) for row in values)
        rows = [as_float64(entries_of(row), what)[o] for row, o in zip(values, orders)]
        argument = Argument(what, torch.stack(rows))
    else:
        argument = read_argument(values, what)
    ordered = argument.values.flatten(1)[:, output_order(given, names, what)]
    return argument._replace(values=ordered, allows_blanks=True)


def names_by_level(found: Sequence[Names]) -> list[Names]:
    """Return each level's output names, in the order of the level above if it has the same ones."""
    names = list(found)
    for level in reversed(range(len(names) - 1)):
        below, above = names[level], names[level + 1]
        if below is None or above is None or len(below) != len(above):
            continue
        if {*below} == {*above}:
            names[level] = above
        elif moved := [a for a, b in zip(below, above) if a != b and a in {*above}][:1]:
            raise ValueError(
                f"The output {moved[0]!r} is in different columns at levels {level} and "
                f"{level + 1}. Give both the same names, or put matching outputs in the same order."
            )
    return names


def fill_blank_variances(noise: Tensor, y: Tensor) -> Tensor:
    """Fill the variances of blank outputs, `... x n x p`, with the mean of their column."""
    if noise.shape != y.shape or y.ndim < 2 or not noise.isnan().any():
        return noise
    return noise.nanmean(-2, keepdim=True).nan_to_num(0).where(noise.isnan() & y.isnan(), noise)


def read_more_runs(
    X: Any, Y: Any, noise: Any, old: Runs, input_names: Names = None, names: Names = None
) -> Runs:
    """Read runs to add to `old`, which has `p x n` outputs, from `... x q x p` `Y` and `noise`.

    Without `noise`, the new runs get the mean noise variance of the old ones.
    """
    size, device = old.y.shape[-2], old.X.device

    def read(values: Any, what: str) -> Argument:
        first = values[0] if isinstance(values, (list, tuple)) and values else values
        is_labelled = hasattr(first, "keys")
        argument = read_outputs(values, what, names) if is_labelled else read_argument(values, what)
        is_field = argument.values.shape[-1] != size == argument.values.shape[1:].numel()
        values = argument.values.flatten(1) if size > 1 and is_field else argument.values
        return argument._replace(values=values, allows_blanks=True)

    arguments = [tabular.read_input_argument(X, "X", input_names, old.X.shape[-1]), read(Y, "Y")]
    arguments += [] if noise is None else [read(noise, "noise")]
    # Variances without row labels may be shared between runs, so they are not paired.
    paired = arguments if arguments[-1].labels is not None else arguments[:2]
    tensors = [argument.values for argument in arguments]
    if all(argument.values.ndim <= 2 for argument in paired) and len(tensors[0]):
        tensors[: len(paired)] = pair_rows(*paired)[0]
    inputs, y, *variances = tensors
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
        allows_blanks = what == "Y" and values.ndim == 2
        require_finite(zero_partial_blanks(values) if allows_blanks else values, what)
        return values.mT.to(device)

    mean_noise = old.noise.mean(-1, keepdim=True).expand(*old.noise.shape[:-1], count)
    new_noise = as_rows(fill_blank_variances(variances[0], y), "noise") if variances else mean_noise
    if (new_noise < 0).any():
        raise ValueError("noise is negative. Give variances, which are at least 0.")
    return Runs(inputs.to(device), as_rows(y, "Y"), new_noise)


def _count_values(values: Any) -> int:
    try:
        return values.numel() if isinstance(values, Tensor) else int(np.size(values))
    except (ValueError, TypeError, RuntimeError):
        return 1
