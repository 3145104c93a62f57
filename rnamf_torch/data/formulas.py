"""The user's own cheap functions of inputs and outputs, such as a price or a constraint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data.numbers import as_float64
from rnamf_torch.data.outputs import OutputLabels
from rnamf_torch.data.schema import Schema


class Columns:
    """An `n x k` table as a formula sees it.

    A name or a position gives that column's `n` values. Any other index, such as `[..., 0]` or
    `[:, 2:]`, is applied to the tensor.

    Attributes:
        read: The positions of the columns that have been asked for.
    """

    def __init__(
        self, values: Tensor, column_of: Callable[[Any], int], codes: dict[int, dict[Any, float]]
    ) -> None:
        self.values, self._column_of, self._codes = values, column_of, codes
        self.read: set[int] = set()

    @staticmethod
    def of_inputs(X: Tensor, schema: Schema) -> Columns:
        """Present `n x d` inputs. A category whose labels are text is a NumPy array of them."""
        return Columns(
            X, lambda key: schema.input_column(key, "A formula"), schema.categories.codes
        )

    @staticmethod
    def of_outputs(Y: Tensor, labels: OutputLabels) -> Columns:
        """Present `n x p` outputs."""
        return Columns(Y, labels.column, {})

    def __getitem__(self, key: Any) -> Any:
        if key is Ellipsis or isinstance(key, (tuple, slice)):
            positions = torch.arange(self.values.shape[1]).expand(self.values.shape)
            self.read.update(positions[:1][key].flatten().tolist())
            return self.values[key]
        self.read.add(column := self._column_of(key))
        labels = {code: label for label, code in self._codes.get(column, {}).items()}
        if not any(isinstance(label, str) for label in labels.values()):
            return self.values[:, column]
        return np.array([labels[code] for code in self.values[:, column].tolist()], dtype=object)


def name_of(formula: Callable[..., Any]) -> str:
    """Return what messages and plots call a function."""
    return getattr(formula, "__name__", type(formula).__name__)


def call_formula(formula: Callable[..., Any], *tables: Columns) -> Tensor:
    """Return a formula's `n` values as a tensor. They are booleans if the formula gave those."""
    like = tables[0].values
    try:
        values = _called(formula, tables)
    except (TypeError, AttributeError) as error:
        error.add_note(
            "An objective or a limit takes (outputs, inputs), and a constraint takes the inputs. "
            "Index them: x['width'] or x[0] is a column, and x[...] is the whole n x d tensor."
        )
        raise
    is_boolean = "bool" in str(getattr(values, "dtype", ""))
    values = as_float64(values, f"The result of {name_of(formula)}").to(like)
    if values.shape not in ((len(like),), (len(like), 1)):
        raise ValueError(
            f"{name_of(formula)} returned shape {tuple(values.shape)} for {len(like)} rows. Each "
            "name gives it a column with a value for each row, and it must return one such column."
        )
    return values.reshape(-1).bool() if is_boolean else values.reshape(-1)


def _called(formula: Callable[..., Any], tables: Sequence[Columns]) -> Any:
    """Retry without gradients for a formula that is written in NumPy."""
    try:
        return formula(*tables)
    except (RuntimeError, TypeError):
        if all(table.values.is_cpu and not table.values.requires_grad for table in tables):
            raise
    for table in tables:
        table.values = table.values.detach().cpu()
    return formula(*tables)
