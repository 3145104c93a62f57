"""The one path from the user's runs, however they are laid out, to a `Table`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import checks, columns
from rnamf_torch.data.runs import Runs


class Table(NamedTuple):
    """Runs that have been read, and that nothing needs to read again.

    Attributes:
        levels: Each level's runs, cheapest first.
        rows: For each level, where each run stood in what the user passed, for messages.
        input_names: The inputs' names, if they have any.
        fidelities: The value that stands for each level in a fidelity column.
    """

    levels: list[Runs]
    rows: list[Tensor]
    input_names: list[str] | None
    fidelities: list[float]

    def distinct(self, is_noisy: Sequence[bool]) -> Table:
        """Without exact repeats at the levels that are not noisy."""
        levels, rows = list(self.levels), list(self.rows)
        for level, noisy in enumerate(is_noisy):
            if not noisy:
                keep = checks.distinct_rows(levels[level], level, rows[level])
                levels[level], rows[level] = levels[level].take(keep), rows[level][keep]
        return self._replace(levels=levels, rows=rows)

    def for_model(self, is_noisy: Sequence[bool]) -> Table:
        """`distinct`, and refused unless every level can be fitted."""
        table = self.distinct(is_noisy)
        for level, (runs, rows) in enumerate(zip(table.levels, table.rows)):
            checks.require_size(len(rows), level)
            checks.require_squarable(runs, level, rows)
        return table


def read_levels(
    train_X: Any, train_Y: Any, train_Yvar: Any = None, *, dim: int | None = None
) -> Table:
    """From lists with one entry a level. Given the number of inputs, a level may be empty."""
    if isinstance(train_X, Table):
        return train_X
    count = len(_per_level(train_X, "train_X"))
    _per_level(train_Y, "train_Y", count)
    noise = _per_level([None] * count if train_Yvar is None else train_Yvar, "train_Yvar", count)
    if dim is None:
        for level, X in enumerate(train_X):
            checks.require_size(len(X) if hasattr(X, "__len__") else 0, level)

    names = columns.first_column_names(train_X)
    levels: list[Runs] = []
    for level, (X, y, variances) in enumerate(zip(train_X, train_Y, noise)):
        if dim is not None and len(X) == 0 and len(y) == 0:
            X = torch.empty(0, dim)
        runs = _read_runs(X, y, variances, f" at level {level}", names, dim)
        first = (levels or [runs])[0].X
        if runs.X.shape[1] != first.shape[1]:
            raise ValueError(
                f"train_X at level {level} has {runs.X.shape[1]} columns, but level 0 has "
                f"{first.shape[1]}. Every level needs the same inputs, in the same order."
            )
        levels.append(Runs(*(part.to(first.device) for part in runs)))
    rows = [torch.arange(len(runs.y), device=runs.y.device) for runs in levels]
    return Table(levels, rows, names, [(level + 1) / count for level in range(count)])


def read_fidelity_table(
    train_X: Any, train_Y: Any, train_Yvar: Any, fidelities: Sequence[float] | None
) -> Table:
    """From one table whose last column is the fidelity."""
    names = columns.column_names(train_X, "train_X")
    runs = _read_runs(train_X, train_Y, train_Yvar, "", None, None)
    if runs.X.shape[1] < 2 or not len(runs.y):
        raise ValueError(
            "train_X must hold runs, n x (d + 1) with the fidelity last, "
            f"not {tuple(runs.X.shape)}."
        )
    if fidelities is None:
        # Six digits, so that float32 and float64 copies of a fidelity are one level.
        fidelities = sorted({float(f"{value:.6g}") for value in runs.X[:, -1].tolist()})
        if 2 * len(fidelities) > len(runs.y):
            raise ValueError(
                f"The last column of train_X has {len(fidelities)} values in {len(runs.y)} rows, "
                "so it does not look like a fidelity. Put the fidelity last, with one value a "
                "level."
            )
    assigned = levels_of(runs.X, fidelities, "train_X")
    rows = [(assigned == level).nonzero()[:, 0] for level in range(len(fidelities))]
    levels = [runs._replace(X=runs.X[:, :-1]).take(own) for own in rows]
    return Table(levels, rows, names and names[:-1], [float(value) for value in fidelities])


def read_more_runs(X: Any, Y: Any, noise: Any, old: Runs, names: list[str] | None) -> Runs:
    """Runs to add to `old`, perhaps in batches. Their noise defaults to the mean of its own."""
    inputs = columns.read_inputs(X, "X", names, old.X.shape[-1]).to(old.X.device)
    y = columns.read_batched(Y, "Y", inputs)
    if noise is not None:
        return Runs(inputs, y, columns.read_batched_noise(noise, inputs))
    typical = old.noise.mean(-1, keepdim=True)
    return Runs(inputs, y, typical.expand(*old.noise.shape[:-1], inputs.shape[-2]))


def levels_of(X: Tensor, fidelities: Sequence[float], what: str) -> Tensor:
    """The level that the last column of `... x n x (d + 1)` inputs names, `... x n`."""
    values = X.new_tensor(fidelities)
    distance, levels = (X[..., -1:].detach() - values).abs().min(-1)
    if (stray := distance > 1e-5 * values[levels].abs() + 1e-12 * values.abs().max()).any():
        index = tuple(stray.nonzero()[0].tolist())
        raise ValueError(
            f"{what} has the fidelity {float(X.detach()[index][-1]):g} in row {index[-1]}, but the "
            f"levels are at {list(fidelities)}. Use one of those; to optimise over them, use "
            "optimize_acqf_mixed."
        )
    return levels


def read_noise_flags(infer_noise: Any, count: int) -> list[bool]:
    """One flag for each of `count` levels."""
    flags = list(infer_noise) if isinstance(infer_noise, (list, tuple)) else [infer_noise] * count
    if len(flags) != count or not all(isinstance(flag, bool) for flag in flags):
        raise ValueError(
            f"infer_noise must be True, False, or a list of {count} of them, not {infer_noise!r}. "
            "Known variances go in train_Yvar."
        )
    return flags


def _read_runs(
    inputs: Any, outputs: Any, variances: Any, where: str, names: list[str] | None, dim: int | None
) -> Runs:
    X = columns.read_inputs(inputs, f"train_X{where}", names, dim)
    if X.ndim != 2:
        raise ValueError(
            f"train_X{where} has shape {tuple(X.shape)}. Give an n x d table, "
            "without batch dimensions."
        )
    y = columns.read_outputs(outputs, f"train_Y{where}", len(X))
    noise = columns.read_variances(variances, f"train_Yvar{where}", len(X))
    columns.require_same_order(inputs, outputs, f"train_Y{where}")
    columns.require_same_order(inputs, variances, f"train_Yvar{where}")
    return Runs(*(part.detach().to(X.device, copy=True) for part in (X, y, noise)))


def _per_level(values: Any, what: str, count: int | None = None) -> Sequence[Any]:
    if not isinstance(values, (list, tuple)) or not values:
        raise ValueError(
            f"{what} must be a list with one entry a level, cheapest first. For a single table "
            "with a fidelity column, use RecursiveNonAdditiveModel.from_fidelity_table."
        )
    if count not in (None, len(values)):
        raise ValueError(
            f"{what} has {len(values)} entries, but train_X has {count} levels. Give one a level."
        )
    return values
