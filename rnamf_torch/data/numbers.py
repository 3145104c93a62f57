"""Convert the user's numbers to float64 tensors and integers, and validate them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

SINGLE_PRECISION = 2.0**-23  # A bound on the relative rounding error of float32.


def as_float64(values: Any, what: str) -> Tensor:
    """Read a tensor, array, frame or list as a float64 tensor; `what` names it in errors."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{what} holds complex numbers. Pass real numbers.")
        return values.to(torch.float64)
    if isinstance(values, Mapping):
        raise ValueError(f"{what} is a mapping, whose keys mean nothing here. Pass its values.")
    if isinstance(values, (list, tuple)) and values and all(torch.is_tensor(v) for v in values):
        values = [v.tolist() for v in values]
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{what} has rows of different lengths. Pass a full table.") from error
    if array.dtype.kind not in "fiub":
        array = _cells_as_numbers(array, what, getattr(values, "columns", None))
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))


def _cells_as_numbers(array: np.ndarray, what: str, columns: Any) -> np.ndarray:
    """Convert cells to floats. Text is refused even if it parses, as '1.234' may mean 1234."""
    if array.dtype.kind in "cmM":
        raise ValueError(f"{what} has type {array.dtype}. Convert it to real numbers.")
    numbers = np.empty(array.shape)
    offenders = []
    for index, cell in np.ndenumerate(array.astype(object)):
        if cell is None or type(cell).__name__ == "NAType":
            numbers[index] = np.nan
        elif isinstance(cell, (str, bytes)) or not _parses(cell):
            offenders.append((_parses(cell), index, cell))
        else:
            numbers[index] = cell
    if offenders:
        _, index, cell = min(offenders, key=lambda offender: offender[:2])
        place = f" in row {index[0]}" if index else ""
        if len(index) == 2:
            place += f", column {index[1] if columns is None else columns[index[1]]!r}"
        cure = (
            "Empty that cell, or load the file with skipinitialspace=True."
            if str(cell).isspace()
            else "Mark an input's categories with cat_dims=; if these are numbers, check the "
            "separator, decimal mark and header used to load them."
        )
        raise ValueError(f"{what} holds text, not numbers: {cell!r}{place}. {cure}")
    return numbers


def _parses(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def unwrapped(values: Tensor) -> Tensor:
    """Detach values for control flow. Under `torch.func.vmap`, this returns the whole batch."""
    return torch.func.debug_unwrap(values.detach())


def largest(values: Tensor, usually: float = math.inf) -> float:
    """Return the maximum value, so that the caller can choose an algorithm valid up to it.

    During an export it returns `usually` on the graph's short path, and otherwise infinity.
    """
    if has_torch_function_unary(values):
        return handle_torch_function(largest, (values,), values, usually)
    return float(unwrapped(values).max())


def keeping_dtype(move: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Make a function for `Module._apply` keep dtypes. Variances cancel badly in float32."""

    def move_device_only(tensor: Tensor) -> Tensor:
        moved = move(tensor)
        return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

    return move_device_only


def is_untransformed(values: Tensor) -> bool:
    """Return whether a tensor is outside any `torch.func` transform, and so can be cached."""
    return torch.func.debug_unwrap(values) is values


def require_finite(
    values: Tensor,
    what: str,
    cure: str = "Remove or correct that row.",
    *,
    rows: Tensor | None = None,
) -> None:
    """Refuse NaN and inf in `n` or `... x n x d` values. `rows` are the user's row numbers."""
    bad = unwrapped(~torch.isfinite(values))
    if bad.any():
        index = bad.nonzero()[0].tolist()
        row, column = (index[-2], f", column {index[-1]}") if len(index) > 1 else (sum(index), "")
        row = row if rows is None else int(rows[row])
        raise ValueError(f"{what} has NaN or inf in row {row}{column}. {cure}")


def require_count(value: Any, what: str) -> None:
    """Refuse anything but a positive whole number."""
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{what} must be a positive whole number, not {value!r}.")


def require_coverage(coverage: Any) -> None:
    """Refuse anything but a probability strictly between 0 and 1."""
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise ValueError(f"coverage must be between 0 and 1, such as 0.95, not {coverage!r}.")


def unwrap_scalar(value: Any) -> Any:
    """Return a NumPy scalar or a 0-d tensor as a Python value, and anything else unchanged."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def read_level(level: Any, count: int) -> int:
    """Return the index of one of `count` levels. A negative level counts from the top."""
    level = unwrap_scalar(level)
    level = int(level) if isinstance(level, float) and level.is_integer() else level
    if not isinstance(level, Integral) or not -count <= int(level) < count:
        raise ValueError(f"level must be from 0 to {count - 1}, not {level!r}.")
    return int(level) % count
