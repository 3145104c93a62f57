"""Reading one argument, be it an array, a list, a tensor or a pandas frame."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data.numbers import as_float64, require_finite

_DECIMAL = re.compile(r"[-+]?(\d*\.\d+([eE][-+]?\d+)?|\d+[eE][-+]\d+)(\.\d+)?")


def column_names(table: Any, what: str) -> list[str] | None:
    """A frame's column names, or None. Refuses those that betray a misread file."""
    if not hasattr(table, "columns"):
        return None
    names = [str(name).strip() for name in table.columns]
    if names == [str(position) for position in range(len(names))]:
        return None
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
    return names


def first_column_names(train_X: Sequence[Any]) -> list[str] | None:
    """The inputs' names, from the first level that has any."""
    found = (column_names(X, f"train_X at level {level}") for level, X in enumerate(train_X))
    return next((names for names in found if names is not None), None)


def read_inputs(
    table: Any, what: str, names: Sequence[str] | None = None, dim: int | None = None
) -> Tensor:
    """`... x n x d` finite inputs. A frame's columns are put in the order of `names`."""
    own = column_names(table, what)
    X = as_float64(table, what)
    if own is not None and names is not None:
        if set(own) != set(names):
            raise ValueError(
                f"{what} has the columns {own}, but the inputs are {list(names)}. "
                "Select or rename the columns so that they agree."
            )
        X = X[:, [own.index(name) for name in names]]
    if X.ndim == 1 and dim in (None, 1):
        X = X.unsqueeze(-1)
    if X.shape[-1:] == (0,) and X.ndim > 1:
        raise ValueError(f"{what} has no columns. Check the separator used to load the file.")
    if X.ndim < 2 or dim not in (None, X.shape[-1]):
        raise ValueError(
            f"{what} must be n x {dim or 'd'}, one row a run and one column an input, "
            f"but has shape {tuple(X.shape)}."
        )
    require_finite(X, what)
    return X


def read_point(values: Any, what: str, names: Sequence[str] | None, dim: int) -> list[float]:
    """One input, from `d` or `1 x d` values or a frame's row."""
    if hasattr(values, "to_frame"):
        values = values.to_frame().T
    if not hasattr(values, "columns"):
        values = torch.atleast_2d(as_float64(values, what))
    X = read_inputs(values, what, names, dim)
    if X.numel() != dim:
        raise ValueError(f"{what} must be one input, but has shape {tuple(X.shape)}.")
    return X.flatten().tolist()


def read_outputs(values: Any, what: str, count: int) -> Tensor:
    """`count` finite values, from shape `(n,)` or `(n, 1)`."""
    y = as_float64(values, what)
    if y.ndim == 2 and y.shape[1] > 1 and len(y) == count:
        raise ValueError(
            f"{what} has {y.shape[1]} columns, but a model has one output. Build one model for "
            "each column, and join them in a botorch.models.ModelList."
        )
    if y.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{what} has shape {tuple(y.shape)}, but there are {count} rows of inputs. "
            f"Give one value a run, shaped ({count},) or ({count}, 1)."
        )
    require_finite(y.reshape(-1), what)
    return y.reshape(-1)


def read_variances(values: Any, what: str, count: int) -> Tensor:
    """`count` noise variances, from None, one number, or one a run."""
    variances = as_float64(0.0 if values is None else values, what)
    variances = read_outputs(
        variances.expand(count) if not variances.ndim else variances, what, count
    )
    if (variances < 0).any():
        row = int((variances < 0).nonzero()[0])
        raise ValueError(f"{what} is negative in row {row}. Give variances, which are at least 0.")
    return variances.clone(memory_format=torch.contiguous_format)


def read_batched(values: Any, what: str, X: Tensor) -> Tensor:
    """One finite value for each of `... x q x d` inputs, from `... x q x 1` or `q` to `... x q`."""
    count, tensor = X.shape[-2], as_float64(values, what).to(X.device)
    if tensor.shape != (count,) and tensor.shape[-2:] != (count, 1):
        raise ValueError(f"{what} must be ... x {count} x 1, but has shape {tuple(tensor.shape)}.")
    require_finite(tensor, what)
    return tensor if tensor.ndim == 1 else tensor.squeeze(-1)


def read_batched_noise(values: Any, X: Tensor) -> Tensor:
    """Like `read_batched`, for variances. One may stand for all `q`."""
    noise = as_float64(values, "noise")
    if noise.shape[-2:].numel() == 1:
        noise = noise.expand(*noise.shape[:-2], X.shape[-2], 1)
    if (noise < 0).any():
        raise ValueError("noise is negative. Give variances, which are at least 0.")
    return read_batched(noise, "noise", X)


def require_same_order(inputs: Any, outputs: Any, what: str) -> None:
    """Refuse pandas objects that hold the same rows in different orders."""
    first, second = (getattr(table, "index", None) for table in (inputs, outputs))
    if hasattr(first, "equals") and hasattr(second, "equals"):
        labels, others = list(first), list(second)  # type: ignore[arg-type]
        if labels != others and set(labels) == set(others):
            raise ValueError(
                f"{what} lists its rows in another order than the inputs do. Align them with "
                "y.loc[X.index], or pass y.to_numpy() to pair them by position."
            )
