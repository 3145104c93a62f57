"""Read the user's runs into a `Table`, from a list of levels or with a fidelity column."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import checks, labels, outputs, tabular
from rnamf_torch.data.categories import (
    Categories,
    Label,
    Names,
    cells_of,
    label_of,
    may_hold_labels,
    read_categories,
    read_dims,
    width_of,
)
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.misread import require_no_summary
from rnamf_torch.data.numbers import as_float64
from rnamf_torch.data.outputs import OutputLabels
from rnamf_torch.data.runs import Runs
from rnamf_torch.data.schema import Schema
from rnamf_torch.data.space import Space
from rnamf_torch.data.tabular import line_up

Flags = bool | Sequence[bool | None] | None  # One for all levels, or one each.
_CURE = "List them cheapest first, with fidelities=[...]."


class Table(NamedTuple):
    """Runs that have been read, and that nothing needs to read again.

    Attributes:
        levels: Each level's runs, cheapest first.
        rows: For each level, where each run stood in what the user passed, for messages.
        input_names: The inputs' names, if they have any.
        fidelities: The value that stands for each level in a fidelity column.
        row_labels: For each level, the index of the frame that `rows` counts in, or None.
        categories: The categorical inputs, whose codes the runs hold.
        output_labels: For each level, those of its one or several outputs, or None.
        level_names: The text that stands for each level in a fidelity column, if any does.
    """

    levels: list[Runs]
    rows: list[Tensor]
    input_names: list[str] | None
    fidelities: list[float]
    row_labels: Sequence[Sequence[Any] | None] = ()
    categories: Categories = Categories()
    output_labels: Sequence[list[Any] | None] = ()
    level_names: list[str] | None = None

    @property
    def output_names(self) -> list[list[str] | None]:
        """For each level, the text by which its several outputs are matched, or None."""
        return [outputs.names_of(own) for own in self.output_labels]

    @property
    def schema(self) -> Schema:
        """What its inputs and outputs are called."""
        sizes = [len(runs.y) for runs in self.with_output_rows().levels]
        outputs = tuple(map(OutputLabels, sizes, self.output_labels))
        return Schema(self.levels[0].X.shape[1], self.input_names, Space(self.categories), outputs)

    def with_output_rows(self) -> Table:
        """With a row for each output, even at a level with one."""
        return self._replace(
            levels=[Runs(X, *map(torch.atleast_2d, rest)) for X, *rest in self.levels]
        )

    def row_names(self, level: int) -> list[str]:
        """Each of a level's runs as the user knows it: "3", or "8 (index 11)"."""
        index = self.row_labels[level] if self.row_labels else None
        return [
            str(row)
            if index is None or labels.text_of(index[row]) == str(row)
            else f"{row} (index {index[row]})"
            for row in self.rows[level].tolist()
        ]

    def distinct(self, is_noisy: Sequence[bool]) -> Table:
        """Without exact repeats at the levels that are not noisy."""
        levels, rows = list(self.levels), list(self.rows)
        for level, noisy in enumerate(is_noisy):
            if not noisy:
                levels[level] = checks.with_repeats_merged(levels[level])
                keep = checks.distinct_rows(levels[level], level, rows[level])
                levels[level], rows[level] = levels[level].take(keep), rows[level][keep]
        return self._replace(levels=levels, rows=rows)

    def for_model(self, is_noisy: Sequence[bool]) -> Table:
        """`distinct`, and refused unless every level can be fitted."""
        table = self.distinct(is_noisy)
        for level, (runs, rows) in enumerate(zip(table.with_output_rows().levels, table.rows)):
            checks.require_size(len(rows), level)
            checks.require_values(runs, level, self.output_names[level], level == len(is_noisy) - 1)
            checks.require_squarable(runs, level, rows)
        return table


def read_levels(
    train_X: Any,
    train_Y: Any,
    train_Yvar: Any = None,
    *,
    dim: int | None = None,
    cat_dims: Any = None,
) -> Table:
    """From lists with one entry a level. Given the number of inputs, a level may be empty."""
    if isinstance(train_X, Table):
        return train_X
    train_X = _per_level(train_X, "train_X")
    count = len(train_X)
    train_Y = _per_level(train_Y, "train_Y", count)
    noise = _per_level([None] * count if train_Yvar is None else train_Yvar, "train_Yvar", count)
    for level, X in enumerate(train_X if dim is None else ()):
        # Before anything large is copied. A frame may yet shrink by its empty rows.
        if not hasattr(X, "keys") or len(X) == 0:
            checks.require_size(len(X) if hasattr(X, "__len__") else 0, level)

    names = tabular.first_column_names(train_X)
    categories = read_categories(cat_dims, train_X, names, dim)
    found = [outputs.output_names(y, f"train_Y at level {i}") for i, y in enumerate(train_Y)]
    output_names = outputs.names_by_level(found)
    levels: list[Runs] = []
    rows = []
    for level, (X, y, variances) in enumerate(zip(train_X, train_Y, noise)):
        if dim is not None and len(X) == 0 and len(y) == 0:
            X = torch.empty(0, dim)
        runs, kept = _read_runs(
            X, y, variances, f" at level {level}", names, dim, categories, output_names[level]
        )
        first = (levels or [runs])[0].X
        if runs.X.shape[1] != first.shape[1]:
            raise ValueError(
                f"train_X at level {level} has {runs.X.shape[1]} columns, but level 0 has "
                f"{first.shape[1]}. Every level needs the same inputs, in the same order."
            )
        levels.append(Runs(*(part.to(first.device) for part in runs)))
        rows.append(kept.to(first.device))
    return Table(
        levels,
        rows,
        names,
        even_fidelities(count),
        [*map(labels.index_of, train_X)],
        categories,
        [_in_order(outputs.output_labels(y), own) for y, own in zip(train_Y, output_names)],
    )


def even_fidelities(count: int) -> list[float]:
    """What stands for each level, where the user has not said."""
    return [(level + 1) / count for level in range(count)]


def read_fidelity_table(
    train_X: Any,
    train_Y: Any,
    train_Yvar: Any,
    fidelities: Sequence[float | str] | None,
    cat_dims: Any = None,
) -> Table:
    """From one table whose last column is the fidelity."""
    names = tabular.column_names(train_X, "train_X")
    categories, fidelities = read_text_fidelities(train_X, names, fidelities, cat_dims)
    own = outputs.output_names(train_Y, "train_Y")
    runs, kept = _read_runs(train_X, train_Y, train_Yvar, "", names, None, categories, own)
    text = categories.codes.get(runs.X.shape[1] - 1, {})
    categories = Categories({i: c for i, c in categories.codes.items() if i < runs.X.shape[1] - 1})
    if runs.X.shape[1] < 2 or not len(runs.X):
        raise ValueError(
            "train_X must hold runs, n x (d + 1) with the fidelity last, "
            f"not {tuple(runs.X.shape)}."
        )
    if fidelities is None:
        # Six digits, so that float32 and float64 copies of a fidelity are one level.
        fidelities = sorted({float(f"{value:.6g}") for value in runs.X[:, -1].tolist()})
        if 2 * len(fidelities) > len(runs.X):
            raise ValueError(
                f"The last column of train_X has {len(fidelities)} values in {len(runs.X)} rows, "
                "so it does not look like a fidelity. Put the fidelity last, with one value a "
                "level."
            )
    values = [float(value) for value in labels.per_level(fidelities, "fidelities")]
    assigned = levels_of(runs.X, values, "train_X", kept)
    masks = [assigned == level for level in range(len(values))]
    levels = [runs._replace(X=runs.X[:, :-1]).take(mask) for mask in masks]
    rows = [kept.to(mask.device)[mask] for mask in masks]
    index = [labels.index_of(train_X)] * len(values)
    table = Table(
        levels,
        rows,
        names and names[:-1],
        values,
        index,
        categories,
        [outputs.output_labels(train_Y)] * len(values),
    )
    called = {code: label for label, code in text.items() if label != code}
    return table._replace(level_names=[str(called[v]) for v in values] if called else None)


def levels_of(
    X: Tensor, fidelities: Sequence[float], what: str, rows: Tensor | None = None
) -> Tensor:
    """The level that the last column of `... x n x (d + 1)` inputs names, `... x n`."""
    values = X.new_tensor(fidelities)
    distance, levels = (X[..., -1:].detach() - values).abs().min(-1)
    if (stray := distance > 1e-5 * values[levels].abs() + 1e-12 * values.abs().max()).any():
        index = tuple(stray.nonzero()[0].tolist())
        row = index[-1] if rows is None else int(rows[index[-1]])
        raise ValueError(
            f"{what} has the fidelity {float(X.detach()[index][-1]):g} in row {row}, but the "
            f"levels are at {list(fidelities)}. Use one of those; to optimise over them, use "
            "optimize_acqf_mixed."
        )
    return levels


def read_flags(values: Any, what: str, count: int, *, optional: bool = False) -> list[Any]:
    """A bool for each of `count` levels, from one for all or one each. `optional` allows None."""
    is_one = not hasattr(values, "__len__") or isinstance(values, str)
    flags = [values] * count if is_one else labels.per_level(values, what)
    is_flag = [isinstance(flag, (bool, np.bool_)) or (optional and flag is None) for flag in flags]
    if len(flags) != count or not all(is_flag):
        raise ValueError(
            f"{what} must be {'None, ' * optional}True, False, or a list of {count} of them, not "
            f"{values!r}.{' Known variances go in train_Yvar.' * (what == 'infer_noise')}"
        )
    return [None if flag is None else bool(flag) for flag in flags]


def read_noise_flags(infer_noise: Any, count: int) -> list[bool]:
    """One flag for each of `count` levels."""
    return read_flags(infer_noise, "infer_noise", count)


def _read_runs(
    inputs: Any,
    values: Any,
    variances: Any,
    where: str,
    names: list[str] | None,
    dim: int | None,
    categories: Categories,
    output_names: list[str] | None,
) -> tuple[Runs, Tensor]:
    """A copy of the runs that keeps their gradients, and the rows in which they stood."""
    inputs = categories.encode(inputs, f"train_X{where}", names)
    parts = [tabular.read_input_part(inputs, f"train_X{where}", names, dim)]
    if parts[0].values.ndim != 2:
        raise ValueError(
            f"train_X{where} has shape {tuple(parts[0].values.shape)}. Give an n x d table, "
            "without batch dimensions."
        )
    parts.append(outputs.read_outputs(values, f"train_Y{where}", output_names))
    what = f"train_Yvar{where}"
    if isinstance(variances, Mapping) or (
        variances is not None and as_float64(variances, what).ndim
    ):
        parts.append(outputs.read_outputs(variances, what, output_names))
        if parts[2].values.shape[1:] not in ((), parts[1].values.shape[1:]):
            raise ValueError(
                f"{what} has shape {tuple(parts[2].values.shape)}. Give one variance a run, or one "
                "for each output of each run."
            )
        parts[2] = parts[2]._replace(
            values=outputs.variances_of(parts[2].values, parts[1].values), has_gaps=False
        )
    (X, y, *given), rows = line_up(*parts)
    X = categories.with_known_codes(X, parts[0].what, names)
    if parts[0].labels is not None:
        cells = X.new_full((len(parts[0].values), X.shape[1] + y.shape[1:].numel()), torch.nan)
        cells[rows] = torch.column_stack([X, y.to(X)]).detach()
        require_no_summary(cells, X.shape[1], categories.columns, parts[0].what, inputs)
    noise = given[0] if given else tabular.read_variances(variances, what, len(y))
    tabular.require_variances(noise, what, rows)
    if y.ndim > 1:
        y, noise = y.T, noise.T if noise.ndim > 1 else noise[None]
    copies = (part.clone(memory_format=torch.contiguous_format) for part in (X, y, noise))
    return Runs(*(part.to(X.device) for part in copies)), rows


def _in_order(own: list[Any] | None, names: list[str] | None) -> list[Any] | None:
    by_name = {labels.text_of(label): label for label in own or ()}
    return own if names is None else [by_name[name] for name in names]


def _per_level(values: Any, what: str, count: int | None = None) -> list[Any]:
    is_by_level = isinstance(values, Mapping) and all(map(str.isdigit, map(labels.text_of, values)))
    if not (isinstance(values, (list, tuple)) or is_by_level) or not values:
        raise ValueError(
            f"{what} must be a list with one entry a level, cheapest first. For a single table, "
            "use RecursiveNonAdditiveModel.from_table or from_fidelity_table."
        )
    if count not in (None, len(values)):
        raise ValueError(
            f"{what} has {len(values)} entries, but train_X has {count} levels. Give one a level."
        )
    return labels.per_level(values, what)


def read_text_fidelities(
    table: Any, names: Names, fidelities: Any, cat_dims: Any
) -> tuple[Categories, Any]:
    """A table's categories, with its last column among them if that is text; and the fidelities.

    Those are numbers, cheapest first, or None where their size orders them.
    """
    categories = read_categories(cat_dims, [table], names)
    last = width_of(table) - 1 if may_hold_labels(table) else -1
    cells = cells_of(table, last, names) if last >= 0 else []
    counts = Counter(label for label in cells if label is not None)
    listed = [] if fidelities is None else labels.per_level(fidelities, "fidelities")
    if any(isinstance(label, str) for label in listed):
        order = [label_of(label) for label in listed]
        if len({*order}) < len(order) or {*order} != {*counts}:
            raise ValueError(
                f"fidelities is {listed}, but the last column of train_X holds "
                f"{str([*counts])[:200]}. List each of those once, cheapest first, and spell "
                "each level in one way."
            )
        codes = {label: float(code) for code, label in enumerate(order)}
        return Categories(categories.codes | {last: codes}), [*codes.values()]
    if not all(isinstance(label, str) for label in counts) or not counts:
        return categories, fidelities
    if last not in categories.codes:
        raise ValueError(
            f"The last column of train_X, the fidelity, holds text: {str([*counts])[:200]}. {_CURE}"
        )
    is_declared = isinstance(cat_dims, Mapping) and last in read_dims(
        cat_dims, "cat_dims", names, last + 1
    )
    column = table.iloc[:, last] if hasattr(table, "iloc") else None
    is_ordered = getattr(getattr(column, "dtype", None), "ordered", False)
    if fidelities is None and not is_declared and not is_ordered:
        _question_the_alphabet([*categories.codes[last]], counts)
    return categories, fidelities


def _question_the_alphabet(order: list[Label], counts: Mapping[Any, int]) -> None:
    """pandas sorts the categories that it finds, which says nothing of their cost."""
    if len(order) < 2 or order != sorted(order, key=str):
        return
    cause = f"The fidelities {order} are in the order of the alphabet"
    if any(counts[lower] <= counts[upper] for lower, upper in pairwise(order)):
        raise ValueError(f"{cause}, which may not be that of their cost. {_CURE}")
    warn(f"{cause}. Their numbers of runs fall, so they are read in that order. {_CURE}")
