"""Errors and warnings about runs that have been read into tensors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.runs import ROUNDING, Runs
from rnamf_torch.data.scaling import extremes

MIN_RUNS = 2
MAX_RUNS = 200_000
TUNABLE_FIDELITY = (
    "If the runs differ in a number such as a mesh size, one level with that number as an input is "
    "more accurate: see target_fidelities= and docs/fidelities.md."
)
_MANY_LEVELS, _FEW_RUNS = 5, 5  # The latter for each input, and one more.
_LARGEST = 1e100
_SAME_INPUT = 1e-9  # As a fraction of each input's range.


def require_size(count: int, level: int, most: int | None = None) -> None:
    """Refuse a level with too few or too many runs."""
    if count < MIN_RUNS:
        raise ValueError(
            f"Level {level} has too few runs: {count} distinct, and at least {MIN_RUNS} are "
            "needed. Add runs, or leave the level out."
        )
    if count > (most := most or MAX_RUNS):
        cause = " for a field, or with approximate=False" * (most < MAX_RUNS)
        raise ValueError(
            f"Level {level} has {count:,} runs, above the limit of {most:,}{cause}. "
            "Keep a space-filling subset that includes the inputs of the level above."
        )


def require_squarable(runs: Runs, level: int, row_numbers: Tensor) -> None:
    """Refuse outputs whose variance float64 cannot hold."""
    y = runs.y.detach().flatten().nan_to_num(0)
    size, place = y.abs().max(0)
    row = place % len(row_numbers)
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        raise ValueError(
            f"The largest output of level {level} is {float(y[place]):g}, in row "
            f"{int(row_numbers[row])}, and float64 cannot hold its variance. Remove that row if "
            f"the run failed, or use units that put it between {1 / _LARGEST:g} and {_LARGEST:g}."
        )


def require_few_blanks(runs: Runs, level: int, names: Sequence[str] | None, is_top: bool) -> None:
    """Refuse an output that is almost all blank at the top level, and warn of one elsewhere."""
    counts = (~runs.blanks).sum(1)
    if not (short := (counts < MIN_RUNS).nonzero()[:, 0].tolist()):
        return
    cause = (
        f"The output {names[short[0]] if names else short[0]!r} of level {level} is blank in all "
        f"but {int(counts[short[0]])} of its runs, and at least {MIN_RUNS} values are needed"
    ) + f", as for {len(short) - 1} more outputs" * (len(short) > 1)
    if is_top:
        raise ValueError(f"{cause}. Add runs that have it, or leave it out.")
    warn(f"{cause}. It is taken as a constant there, which tells the next level nothing.")


def with_blanks_filled(runs: Runs) -> Runs:
    """Fill each blank among `p x n` outputs from a noise-free repeat of the same run."""
    if runs.y.ndim < 2 or not (blanks := runs.blanks).any():
        return runs
    y, is_exact = runs.y.clone(), (runs.noise == 0).all(0)
    _, groups, counts = runs.X.unique(dim=0, return_inverse=True, return_counts=True)
    for row in (blanks.any(0) & is_exact & (counts[groups] > 1)).nonzero()[:, 0].tolist():
        for other in ((groups == groups[row]) & is_exact).nonzero()[:, 0].tolist():
            y[:, row] = runs.y[:, other].where(y[:, row].isnan(), y[:, row].clone())
    return runs._replace(y=y)


def first_repeats(X: Tensor, widths: Tensor) -> Tensor:
    """Return, for each of `n x d` inputs, the index of the first row that equals it, `n`.

    Rows count as equal up to a tiny fraction of each input's range, or of `widths` if larger.
    """
    low, high = X.aminmax(dim=0)
    widths = (high - low).maximum(widths)
    unit = ((X - low) / widths.where(widths > 0, 1.0)).cpu().numpy()
    if (np.diff(np.sort(unit, axis=0), axis=0) > _SAME_INPUT).all(0).any():
        return torch.arange(len(X), device=X.device)  # A single input tells all the rows apart.
    distinct, inverse = np.unique(unit, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(_SAME_INPUT, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(distinct), len(distinct)))
    groups = connected_components(links, directed=False)[1][inverse.ravel()]
    return torch.from_numpy(np.unique(groups, return_index=True)[1][groups]).to(X.device)


def distinct_rows(runs: Runs, level: int, row_numbers: Tensor | None = None) -> Tensor:
    """Mask out noise-free copies of a run. Refuse such runs that are all but equal but disagree."""
    keep = runs.X.new_ones(len(runs.X), dtype=torch.bool)
    exact = (torch.atleast_2d(runs.noise) == 0).all(0).nonzero()[:, 0]
    if len(exact) < 2:
        return keep
    X, y = runs.X[exact].detach(), torch.atleast_2d(runs.y).T[exact].detach()
    firsts = first_repeats(X, torch.zeros_like(X[0]))
    ranges = torch.sub(*reversed(extremes(y)))
    for row in (firsts != torch.arange(len(X)).to(firsts)).nonzero()[:, 0].tolist():
        first = int(firsts[row])
        size = y[row].abs()
        tolerance = (ROUNDING * size + 1e-6 * ranges).minimum(1e-3 * ranges + 1e-14 * size)
        if (differs := (y[row] - y[first]).abs() > tolerance).any():
            a, b = (float(y[i][differs][0]) for i in (first, row))
            pair = exact[[first, row]] if row_numbers is None else row_numbers[exact[[first, row]]]
            raise ValueError(
                f"Level {level} has repeats that disagree: rows {int(pair[0])} and {int(pair[1])} "
                f"have the same input, but outputs {a:.9g} and {b:.9g}. "
                "If the simulator is noisy, pass infer_noise=True or the noise variances as "
                "train_Yvar. Otherwise remove the wrong row."
            )
        keep[exact[row]] = not torch.equal(X[row], X[first])
    return keep


def warn_of_many_levels(levels: Sequence[Runs]) -> bool:
    """Warn if there are many levels of a few runs each, and return whether there are."""
    sizes, dim = [len(runs.X) for runs in levels], levels[0].X.shape[1]
    if are_many := len(sizes) >= _MANY_LEVELS and bool(np.median(sizes) < _FEW_RUNS * (dim + 1)):
        warn(f"There are {len(sizes)} levels, of only {sizes} runs. {TUNABLE_FIDELITY}")
    return are_many


def warn_of_level_sizes(levels: Sequence[Runs]) -> None:
    """Warn if the levels seem to be in reverse order, or if one has very few runs."""
    sizes = [len(runs.X) for runs in levels]
    enough = max(5, levels[0].X.shape[1] + 2)
    if warn_of_many_levels(levels):
        return
    # The cheap levels need have no order among them, so only the top's size says anything.
    if sizes[-1] > (least := min(sizes)):
        warn(
            f"The levels look reversed: level {len(sizes) - 1} has more runs ({sizes[-1]}) than "
            f"level {sizes.index(least)} ({least}). Check that the costliest level comes last."
        )
    for level, size in enumerate(sizes):
        if size < enough:
            warn(
                f"Level {level} has only {size} runs, too few to trust its error bars. "
                f"Aim for at least {enough}."
            )


def warn_of_outliers(
    level: int,
    rows: Sequence[str],
    outputs: Sequence[float],
    name: object = None,
    blamed: Sequence[object] = (),
) -> None:
    """Warn of the runs that a fit has left out, if any, for all outputs or the one called `name`.

    If whole runs were dropped, `blamed` may give the most outlying output of each.
    """
    if rows:
        values = ", ".join(f"{value:.6g}" for value in dict.fromkeys(outputs))
        owner = f"Level {level}" if name is None else f"The output {name!r} of level {level}"
        worst = ", ".join(repr(column) for column in dict.fromkeys(blamed) if column is not None)
        worst = worst and f"Furthest off is the column {worst}. "
        warn(
            f"{owner} ignores row{'s' * (len(rows) > 1)} {', '.join(rows)} "
            f"(output {values}), far from what the other runs predict, as a diverged run or a "
            f"failure code is. {worst}If the values are right, pass ignore_outliers=False."
        )
