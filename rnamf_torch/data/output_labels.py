"""Which output a name, a label or a position stands for (see docs/tables.md)."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data.labels import entries_of, is_numbered, keys_of, text_of
from rnamf_torch.data.numbers import as_float64

_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")  # A file or a journal holds numbers as text.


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
