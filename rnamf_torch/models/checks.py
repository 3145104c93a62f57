"""From the user's tables to runs that the emulator can trust."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from rnamf_torch.kernels.families import families
from rnamf_torch.models import tables
from rnamf_torch.models.runs import ROUNDING, Runs

TREND_TERMS = {"zero": 0, "constant": 1, "linear": 2}
MIN_RUNS = 2
MAX_RUNS = 10_000
_SAME_INPUT = 1e-9  # Of each input's range.


class DataWarning(UserWarning):
    """The runs can be used, but something about them deserves a look."""


@contextmanager
def no_data_warnings() -> Iterator[None]:
    """For building a model of runs that the user has already been warned about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


def read_levels(
    train_X: Any, train_Y: Any, train_Yvar: Any, infer_noise: Any
) -> tuple[list[Runs], list[bool], list[str] | None]:
    """The runs of each level, whether to infer its noise, and the inputs' names or None."""
    count = len(_per_level(train_X, "train_X"))
    _per_level(train_Y, "train_Y", count)
    train_Yvar = _per_level(
        [None] * count if train_Yvar is None else train_Yvar, "train_Yvar", count
    )
    infer = read_noise_flags(infer_noise, count)
    for level, table in enumerate(train_X):
        require_size(len(table) if hasattr(table, "__len__") else 0, level)

    names = tables.first_column_names(train_X)
    levels: list[Runs] = []
    for level, (table, outputs, variances) in enumerate(zip(train_X, train_Y, train_Yvar)):
        X = tables.read_inputs(table, f"train_X at level {level}", names).detach().clone()
        _require_shape(X, level, levels[0].X.shape[1] if levels else X.shape[-1])
        y = tables.read_outputs(outputs, f"train_Y at level {level}", len(X)).detach().clone()
        noise = tables.read_variances(variances, f"train_Yvar at level {level}", len(X)).detach()
        tables.require_same_order(table, outputs, f"train_Y at level {level}")
        tables.require_same_order(table, variances, f"train_Yvar at level {level}")
        device = (levels[0].X if levels else X).device
        runs = Runs(X.to(device), y.to(device), noise.to(device))
        levels.append(runs if infer[level] else without_repeats(runs, level))
        require_size(len(levels[-1].y), level)
    return levels, infer, names


def read_noise_flags(infer_noise: Any, count: int) -> list[bool]:
    """One flag for each of `count` levels."""
    flags = list(infer_noise) if isinstance(infer_noise, (list, tuple)) else [infer_noise] * count
    if len(flags) != count or not all(isinstance(flag, bool) for flag in flags):
        raise ValueError(
            f"infer_noise must be True, False, or a list of {count} of them, not {infer_noise!r}. "
            "Known variances go in train_Yvar."
        )
    return flags


def require_options(kernel: Any, trend: Any) -> None:
    """Refuse an unknown kernel or trend."""
    families(kernel)
    if trend not in TREND_TERMS:
        raise ValueError(f"trend must be one of {list(TREND_TERMS)}, not {trend!r}.")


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


def _require_shape(X: Tensor, level: int, dim: int) -> None:
    if X.ndim != 2:
        raise ValueError(
            f"train_X at level {level} has shape {tuple(X.shape)}. Give an n x d table, "
            "without batch dimensions."
        )
    if X.shape[1] != dim:
        raise ValueError(
            f"train_X at level {level} has {X.shape[1]} columns, but level 0 has {dim}. "
            "Every level needs the same inputs, in the same order."
        )


def require_size(count: int, level: int) -> None:
    """Refuse a level with too few or too many runs."""
    if count < MIN_RUNS:
        raise ValueError(
            f"Level {level} has too few runs: {count} distinct, and at least {MIN_RUNS} are "
            "needed. Add runs, or leave the level out."
        )
    if count > MAX_RUNS:
        raise ValueError(
            f"Level {level} has {count:,} runs, above the limit of {MAX_RUNS:,} for an exact GP. "
            "Keep a space-filling subset that includes the inputs of the level above."
        )


def without_repeats(runs: Runs, level: int, row_numbers: Tensor | None = None) -> Runs:
    """Keep one of each exact repeat, and refuse noise-free repeats that disagree."""
    exact = (runs.noise == 0).nonzero()[:, 0]
    if len(exact) < 2:
        return runs
    X, y = runs.X[exact].detach(), runs.y[exact].detach()
    low, high = X.aminmax(dim=0)
    unit = ((X - low) / torch.where(high > low, high - low, 1.0)).cpu().numpy()
    tree = KDTree(unit)
    crowded = tree.query(unit, k=2, p=float("inf"))[0][:, 1] <= _SAME_INPUT
    spread = float(y.max() - y.min())
    keep = torch.ones_like(runs.y, dtype=torch.bool)
    for row in crowded.nonzero()[0].tolist():
        first = min(tree.query_ball_point(unit[row], _SAME_INPUT, p=float("inf")))
        size = abs(float(y[row]))
        tolerance = min(ROUNDING * size + 1e-6 * spread, 1e-3 * spread + 1e-14 * size)
        if abs(float(y[row] - y[first])) > tolerance:
            pair = exact[[first, row]] if row_numbers is None else row_numbers[exact[[first, row]]]
            raise ValueError(
                f"Level {level} has repeats that disagree: rows {int(pair[0])} and {int(pair[1])} "
                f"have the same input, but outputs {float(y[first]):.9g} and {float(y[row]):.9g}. "
                "If the simulator is noisy, pass infer_noise=True or the noise variances as "
                "train_Yvar. Otherwise remove the wrong row."
            )
        keep[exact[row]] = first == row or not torch.equal(X[row], X[first])
    return runs.take(keep)


def warn_of_doubts(levels: Sequence[Runs]) -> None:
    """Say what looks wrong in runs that are about to be fitted."""
    sizes = [len(runs.y) for runs in levels]
    enough = max(5, levels[0].X.shape[1] + 2)
    for level, size in enumerate(sizes):
        if level > 0 and size > sizes[level - 1]:
            message = (
                f"The levels look reversed: level {level} has more runs ({size}) than level "
                f"{level - 1} ({sizes[level - 1]}). Check that the cheapest level comes first."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        if size < enough:
            message = (
                f"Level {level} has only {size} runs, too few to trust its error bars. "
                f"Aim for at least {enough}."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
