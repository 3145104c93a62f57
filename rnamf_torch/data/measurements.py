"""Read measurements, their errors and their experiments' controls (see docs/calibration.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import labels, tabular
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.numbers import SINGLE_PRECISION, as_float64
from rnamf_torch.data.outputs import OutputLabels
from rnamf_torch.data.schema import Schema
from rnamf_torch.data.space import is_scalar


class Measured(NamedTuple):
    """A table of `e` experiments, with the `k` top-level outputs at `columns`. Blanks are NaN.

    Attributes:
        rows: The experiments' labels.
        sd: The standard deviations of the noise, `e x k`, or None if they are to be inferred.
        factor: The Cholesky factor of the noise's correlations, or None if it has none.
        discrepancy: Each output's standard deviation from the simulator, `k`, if that is given.
    """

    table: Tensor
    columns: list[int]
    outputs: OutputLabels
    rows: Sequence[Any] | None = None
    sd: Tensor | None = None
    factor: Tensor | None = None
    discrepancy: Tensor | None = None

    @property
    def is_given(self) -> Tensor:
        """Where the `m` measurements are, `e x k`. They are always listed row by row."""
        return ~self.table.isnan()

    @property
    def names(self) -> list[str]:
        """What the `k` measured outputs are called."""
        names = self.outputs.names
        return [names[column] if names else f"output {column}" for column in self.columns]

    def describe(self, index: int) -> str:
        """Say which of the `m` measurements this is."""
        row, place = self.is_given.nonzero()[index].tolist()
        output = repr(self.names[place]) if self.outputs.labels else self.names[place]
        return f"{output} in row {row}" if len(self.table) > 1 else output

    def require_rows(self, other: Any, what: str) -> None:
        """Refuse another argument whose row labels are not those of the experiments."""
        if self.rows and (rows := _row_labels(other)) and len(rows) == len(self.table) > 1:
            labels.require_same_rows(self.rows, rows, "measured", what)


class Controls(NamedTuple):
    """The `e x c` values of the inputs at `columns`, which each of `e` experiments has set."""

    values: Tensor
    columns: list[int]


def read_measured(
    measured: Any, outputs: OutputLabels, sd: Any, covariance: Any, discrepancy: Any
) -> Measured:
    """Read one experiment, or a row for each of several. Outputs with only blanks are left out."""
    measured, sd = _as_columns(measured, "measured"), _as_columns(sd, "sd")
    table, columns = _read_table(measured, "measured", outputs)
    found = Measured(table, columns, outputs, _row_labels(measured) if len(table) > 1 else None)
    if not found.is_given.any():
        raise ValueError("measured holds no values. Give at least one measurement.")
    if (is_bad := table[found.is_given].isinf()).any():
        place = found.describe(int(is_bad.nonzero()[0]))
        raise ValueError(f"measured is infinite for {place}. Correct it, or leave a blank.")
    kept, factor = found.is_given.any(0), None
    if covariance is not None:
        sd = torch.ones_like(table)
        sd[found.is_given], factor = _read_covariance(found, covariance)
    elif sd is not None:
        sd = _read_sd(found, sd, "sd").where(found.is_given, 1.0)
    if discrepancy is not None:
        one_row = found._replace(table=table.nanmean(0, keepdim=True))
        discrepancy = _read_sd(one_row, discrepancy, "discrepancy")[0, kept]
    columns, sd = [*compress(columns, kept)], None if sd is None else sd[:, kept]
    return Measured(table[:, kept], columns, outputs, found.rows, sd, factor, discrepancy)


def read_controls(controls: Any, schema: Schema, columns: Sequence[int] | None = None) -> Controls:
    """Read a frame or a mapping of inputs. Plain values need the `columns` that they stand for."""
    if controls is None:
        return Controls(torch.empty(1, 0, dtype=torch.float64), [])
    controls = _as_columns(controls, "controls")
    if getattr(controls, "ndim", 0) == 1 and getattr(controls, "name", None) in schema.names:
        controls = {controls.name: controls}
    if not hasattr(controls, "keys"):
        if columns is None:
            raise ValueError(
                "controls must say which inputs were set, by name or position, as in "
                f"{{{schema.names[0]!r}: [one value for each experiment]}}."
            )
        return Controls(schema.subset(columns).read_points(controls, "controls").cpu(), [*columns])
    keys = list(controls.keys())
    found = [schema.input_column(key, "controls") for key in keys]
    if not found or len({*found}) < len(found) or (columns and {*found} != {*columns}):
        wanted = [schema.names[j] for j in columns] if columns else "each input that was set"
        raise ValueError(f"controls must give {wanted} once, not {keys}.")
    table = _with_equal_lengths({schema.names[j]: controls[key] for j, key in zip(found, keys)})
    part = schema.subset(found := sorted(found))
    values = tabular.stack_columns(
        part.categories.encode(table, "controls", part.names), "controls"
    )
    values = values[:, labels.input_order([*table], part.names, "controls")].detach().cpu()
    return Controls(part.read_query(values, "controls"), found)


def _read_sd(measured: Measured, sd: Any, what: str) -> Tensor:
    """Read standard deviations as a number, or by output, row or both. Return `e x k`."""
    if hasattr(sd, "columns") or measured.outputs.size == 1 or isinstance(sd, Mapping):
        measured.require_rows(sd, what)
    if _keys(sd, measured.outputs) is not None:
        given, columns = _read_table(sd, what, measured.outputs)
        values = given.new_full((len(given), measured.outputs.size), math.nan)
        values[:, columns] = given
        values = values[:, measured.columns]
    else:
        values = as_float64(sd, what).detach().cpu()
        if values.numel() == measured.table.numel() and values.shape != measured.table.mT.shape:
            values = values.reshape(measured.table.shape)
        elif values.shape == (len(measured.table),) != (len(measured.columns),):
            values = values[:, None]
    sizes = zip(values.shape[::-1], measured.table.shape[::-1])
    if values.ndim > 2 or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{what} has shape {tuple(values.shape)}, but measured has {len(measured.table)} rows "
            f"of {len(measured.columns)} outputs. Give one number, one an output, or one a value."
        )
    values = values.expand_as(measured.table)
    if (is_bad := ~(values.isfinite() & (values > 0))[measured.is_given]).any():
        index = int(is_bad.nonzero()[0])
        value = float(values[measured.is_given][index])
        raise ValueError(
            f"{what} is {'missing' if math.isnan(value) else f'{value:g}'} for "
            f"{measured.describe(index)}. Give a positive standard deviation, however small."
        )
    return values


def _read_covariance(measured: Measured, covariance: Any) -> tuple[Tensor, Tensor]:
    """Return the `m` standard deviations, and the Cholesky factor of their correlations."""
    matrix = torch.atleast_2d(as_float64(covariance, "covariance").detach().cpu())
    (count, size), is_given = measured.table.shape, measured.is_given.flatten()
    if hasattr(covariance, "columns") and not labels.is_numbered(keys := [*covariance.columns]):
        index = keys if labels.is_numbered([*covariance.index]) else [*covariance.index]
        rows, columns = (_columns(side, "covariance", measured.outputs) for side in (index, keys))
        if not {*compress(measured.columns, measured.is_given.any(0))} <= {*rows} & {*columns}:
            raise ValueError("covariance must have a row and a column for each measured output.")
        # An output that it lacks has only blanks, which are cut below.
        for side in (rows, columns):
            matrix = matrix[[side.index(j) if j in side else 0 for j in measured.columns]].T
    if matrix.shape == (size, size):
        matrix = torch.block_diag(*[matrix] * count)
    if matrix.shape == (count * size,) * 2:
        matrix = matrix[is_given][:, is_given]
    if matrix.shape != (int(is_given.sum()),) * 2:
        raise ValueError(
            f"covariance has shape {tuple(matrix.shape)}. Give a row and a column for each of "
            f"the {size} measured outputs, or for each of the {int(is_given.sum())} values, "
            "row by row. For independent errors, pass sd=."
        )
    sd = matrix.diagonal().sqrt()
    correlation = matrix / sd / sd[:, None]
    is_bad = ~((correlation - correlation.T).abs() <= 8 * SINGLE_PRECISION)
    if (is_bad := is_bad & (sd > 0) & (sd[:, None] > 0)).any():
        first, second = map(measured.describe, is_bad.nonzero()[0].tolist())
        raise ValueError(
            f"covariance must be finite and symmetric, but is not for {first} and {second}."
        )
    factor, order = torch.linalg.cholesky_ex(correlation)
    if order or not (factor.diagonal() ** 2 > 1e-14).all():
        worst = int(order) - 1 if order else int(factor.diagonal().nan_to_num(0).argmin())
        raise ValueError(
            f"covariance is not positive definite: it leaves {measured.describe(worst)} no "
            "variance of its own. Add each measurement's independent variance to the diagonal."
        )
    return sd, factor


def _row_labels(table: Any) -> list[Any] | None:
    return labels.index_of(next(iter(table.values())) if isinstance(table, Mapping) else table)


def _keys(values: Any, outputs: OutputLabels) -> list[Any] | None:
    """Return the outputs that a mapping, a frame or a Series names, or None if it names none."""
    if not hasattr(values, "keys"):
        return None
    keys = list(values.keys())
    if isinstance(values, Mapping):
        return keys
    is_column = outputs.size == 1 and values.ndim == 1 and not any(map(outputs.has_label, keys))
    is_numbered = labels.is_numbered(keys) and not all(map(outputs.has_label, keys))
    return None if is_column or is_numbered else keys


def _read_table(values: Any, what: str, outputs: OutputLabels) -> tuple[Tensor, list[int]]:
    """Return `e x k` values, and the `k` outputs' positions."""
    if (keys := _keys(values, outputs)) is None:
        table, size = as_float64(values, what).detach().cpu(), outputs.size
        is_one_row = table.numel() == size
        if not (is_one_row or table.shape[1:].numel() == size and table.ndim):
            raise ValueError(
                f"{what} has shape {tuple(table.shape)}, but the top level has {size} outputs. "
                "Give a value or a blank for each, or a mapping of those that were measured."
            )
        return table.reshape(-1, size), list(range(size))
    columns = _columns(keys, what, outputs)
    if isinstance(values, Mapping):
        by_key = {key: [v] if is_scalar(v) else v for key, v in values.items()}
        return tabular.stack_columns(by_key, what).detach().cpu(), columns
    return as_float64(values, what).reshape(-1, len(keys)), columns


def _columns(keys: Sequence[Any], what: str, outputs: OutputLabels) -> list[int]:
    """Return the positions of the outputs that these keys name."""
    for key in keys:
        try:
            outputs.column(key)
        except ValueError:
            known = outputs.labels or f"the outputs 0 to {outputs.size - 1}"
            raise ValueError(
                f"{what} has {key!r}, which matches no output. The top level has "
                f"{str(known)[:200]}. Rename it, or pass it in controls= if it is an input."
            ) from None
    columns = outputs.columns(keys)
    if not columns or len({*columns}) < len(columns):
        raise ValueError(f"{what} must give each of its outputs once, not {str(keys)[:200]}.")
    places = [float(at) for at in outputs.labels or () if isinstance(at, Real)] or [math.nan]
    for key in keys:
        if (
            isinstance(key, Real)
            and min(places) < float(key) < max(places)
            and not outputs.has_label(key)
        ):
            warn(
                f"{what} has {key!r}, which is no output's label, so whole numbers are read as "
                "positions. If they are places on the curve, interpolate the runs onto them."
            )
            break
    return columns


def _as_columns(rows: Any, what: str) -> Any:
    """Turn labelled rows into a mapping, with blanks for missing keys. Leave anything else."""
    if not isinstance(rows, (list, tuple)) or not any(hasattr(row, "keys") for row in rows):
        return rows
    if not all(hasattr(row, "keys") for row in rows):
        raise ValueError(f"{what} mixes rows with names and rows without. Use one kind.")
    keys = dict.fromkeys(key for row in rows for key in row.keys())  # noqa: SIM118
    return {key: [row.get(key) for row in rows] for key in keys}


def _with_equal_lengths(table: dict[str, Any]) -> dict[str, Any]:
    """Repeat each single value to the length of the longest column."""
    count = max((len(column) for column in table.values() if not is_scalar(column)), default=1)
    return {name: [v] * count if is_scalar(v) else v for name, v in table.items()}
