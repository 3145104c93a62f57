"""Read the user's runs into a `Table`: from a list of levels, a fidelity column or a sheet."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import checks, labels, outputs, tabular
from rnamf_torch.data.categories import (
    Categories,
    Label,
    cells_of,
    label_of,
    may_hold_labels,
    read_categories,
    read_dims,
    width_of,
)
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.labels import Names
from rnamf_torch.data.misread import require_no_shift, require_no_summary
from rnamf_torch.data.numbers import as_float64, require_finite
from rnamf_torch.data.outputs import OutputLabels, as_label
from rnamf_torch.data.runs import Runs
from rnamf_torch.data.saved_sheet import open_sheet
from rnamf_torch.data.schema import Schema
from rnamf_torch.data.sheet_cells import as_frame
from rnamf_torch.data.space import Space, is_scalar

Flags = bool | Sequence[bool | None] | None  # One flag for all levels, or one for each.
_CURE = "List them cheapest first, with fidelities=[...]."


class Table(NamedTuple):
    """The runs of all levels as validated tensors, with their names and labels.

    Attributes:
        levels: Each level's runs, cheapest first.
        rows: For each level, where each run stood in what the user passed, for messages.
        input_names: The inputs' names, if they have any.
        fidelities: The value that stands for each level in a fidelity column.
        row_labels: For each level, the index of the frame that `rows` counts in, or None.
        categories: The categorical inputs, whose codes the runs hold.
        output_labels: For each level, the labels of its outputs, or None.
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
        """For each level, the names of its outputs, or None unless it names several."""
        return [outputs.names_of(level_labels) for level_labels in self.output_labels]

    @property
    def schema(self) -> Schema:
        """The names and categories of the inputs, and the labels of the outputs."""
        sizes = [len(runs.y) for runs in self.with_output_dim().levels]
        outputs = tuple(map(OutputLabels, sizes, self.output_labels))
        return Schema(self.levels[0].X.shape[1], self.input_names, Space(self.categories), outputs)

    def with_output_dim(self) -> Table:
        """Return the table with `p x n` outputs at every level, even where `p` is 1."""
        levels = [Runs(X, *map(torch.atleast_2d, rest)) for X, *rest in self.levels]
        return self._replace(levels=levels)

    def row_names(self, level: int) -> list[str]:
        """Return the name of each of a level's runs for messages, such as "3" or "8 (index 11)"."""
        index = self.row_labels[level] if self.row_labels else None
        return [
            str(row)
            if index is None or labels.text_of(index[row]) == str(row)
            else f"{row} (index {index[row]})"
            for row in self.rows[level].tolist()
        ]

    def distinct(self, is_noisy: Sequence[bool]) -> Table:
        """Return the table without exact repeats at the levels that are not noisy."""
        levels, rows = list(self.levels), list(self.rows)
        for level, noisy in enumerate(is_noisy):
            if not noisy:
                levels[level] = checks.with_blanks_filled(levels[level])
                keep = checks.distinct_rows(levels[level], level, rows[level])
                levels[level], rows[level] = levels[level].take(keep), rows[level][keep]
        return self._replace(levels=levels, rows=rows)

    def for_model(self, is_noisy: Sequence[bool]) -> Table:
        """Return the table without exact repeats, after checking that every level can be fitted."""
        table = self.distinct(is_noisy)
        for level, (runs, rows) in enumerate(zip(table.with_output_dim().levels, table.rows)):
            if len(rows) < checks.MIN_RUNS:
                checks.warn_of_many_levels(table.levels)
            checks.require_size(len(rows), level)
            checks.require_few_blanks(
                runs, level, self.output_names[level], level == len(is_noisy) - 1
            )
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
    """Read runs from lists with one entry a level. If `dim` is given, a level may be empty."""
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

    names = tabular.input_names_of(train_X)
    categories = read_categories(cat_dims, train_X, names, dim)
    found = [outputs.output_names(y, f"train_Y at level {i}") for i, y in enumerate(train_Y)]
    output_names = outputs.names_by_level(found)
    levels: list[Runs] = []
    rows = []
    for level, (X, y, variances) in enumerate(zip(train_X, train_Y, noise)):
        if dim is not None and len(X) == 0 and len(y) == 0:
            X = torch.empty(0, dim)
        runs, level_rows = _read_runs(
            X, y, variances, f" at level {level}", names, dim, categories, output_names[level]
        )
        first = (levels or [runs])[0].X
        if runs.X.shape[1] != first.shape[1]:
            raise ValueError(
                f"train_X at level {level} has {runs.X.shape[1]} columns, but level 0 has "
                f"{first.shape[1]}. Every level needs the same inputs, in the same order."
            )
        levels.append(Runs(*(tensor.to(first.device) for tensor in runs)))
        rows.append(level_rows.to(first.device))
    indexes = [labels.index_of(X) for X in train_X]
    output_labels = [_ordered_labels(y, order) for y, order in zip(train_Y, output_names)]
    return Table(
        levels, rows, names, _default_fidelities(count), indexes, categories, output_labels
    )


def read_sheet(
    table: Any,
    inputs: Any,
    outputs: Any,
    variances: Any = None,
    cat_dims: Any = None,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Table:
    """Read runs from a sheet with a column for each level, and blanks where it was not run."""
    is_file = isinstance(table, (str, os.PathLike))
    if not is_file and not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise ValueError(
            f"table must be a pandas frame or a file's path, not a {type(table).__name__}."
        )
    if not is_file and (sheet, decimal) != (None, None):
        raise ValueError("sheet and decimal say how to read a file. Leave them out for a frame.")
    inputs = [inputs] if isinstance(inputs, str) else labels.listed(inputs, "inputs")
    outputs = [outputs] if isinstance(outputs, str) else labels.per_level(outputs, "outputs")
    groups = [[*map(labels.text_of, [entry] if is_scalar(entry) else entry)] for entry in outputs]
    chosen = [*map(labels.text_of, inputs), *(name for group in groups for name in group)]
    if not inputs or not outputs or not all(groups) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"inputs and outputs must each name columns, and none twice, not {inputs} and "
            f"{outputs}."
        )
    noise = [None] * len(outputs) if variances is None else labels.per_level(variances, "variances")
    if len(noise) != len(outputs):
        raise ValueError(f"variances must hold one entry for each of the {len(outputs)} outputs.")
    if is_file:
        texts = [labels.text_of(entry) for entry in noise if isinstance(entry, str)]
        saved = open_sheet(Path(table).expanduser(), [*dict.fromkeys(chosen + texts)], sheet)
        given = chosen[: len(inputs)]
        categorical = [given[i] for i in read_dims(cat_dims, "cat_dims", given, len(given))]
        table = as_frame(saved, given, categorical, decimal)
    # Where columns are numbered, a whole number is a column's name and not a variance.
    numbered = [label for label in table if isinstance(label, int)]
    named = [v for v in noise if isinstance(v, str) or (isinstance(v, int) and v in numbered)]

    dim, input_names = len(inputs), chosen[: len(inputs)]
    wanted = list(dict.fromkeys([*chosen, *map(labels.text_of, named)]))
    used = {name: _sheet_column(table, name) for name in wanted}
    require_no_shift(table, "the table", labels.text_of([*table][-1]) in used)
    categories = read_categories(cat_dims, [{n: used[n] for n in input_names}], input_names)
    cells = tabular.stack_columns(categories.encode(used, "The table", input_names), "The table")
    require_no_summary(cells[:, : len(chosen)], dim, categories.columns, "the table", table)
    levels, rows = [], []
    # An editor shows a file's rows by the number of their line.
    lines = torch.tensor(table.index.tolist()) if is_file else torch.arange(len(cells))
    for level, (group, variance) in enumerate(zip(groups, noise)):
        ran = (~tabular.is_blank(cells[:, [wanted.index(name) for name in group]])).nonzero()[:, 0]
        output = " to ".join(map(repr, dict.fromkeys([group[0], group[-1]])))
        is_column = any(variance is name for name in named)
        needed = [*input_names, *group, *[labels.text_of(variance)] * is_column]
        values = cells[ran][:, [wanted.index(name) for name in needed]]
        for place, (name, column) in enumerate(zip(needed, values.T)):
            cure = f"Correct it, or leave {output} blank there if level {level} did not finish."
            if place in categories.codes and not is_file:
                cure += (
                    " pandas reads the labels None and NA as blank: see its keep_default_na, or "
                    "list None among the categories."
                )
            is_output = dim <= place < dim + len(group)
            column = column.masked_fill(column.isnan(), 0) if is_output else column
            require_finite(column, f"The column {name!r}", cure, rows=lines[ran])
        what = f"The variance of level {level}"
        known = values[:, -1] if is_column else tabular.read_variances(variance, what, len(ran))
        tabular.require_variances(known, what, ran)
        y = values[:, dim : dim + len(group)].squeeze(1)
        levels.append(_copy_as_runs(values[:, :dim], y, known))
        rows.append(ran)
    names = None if labels.is_numbered(inputs) else input_names
    indexes = [labels.index_of(table)] * len(levels)
    by_name = {labels.text_of(label): as_label(label) for label in table}
    output_labels = [[by_name[name] for name in group] for group in groups]
    levels = [
        runs._replace(X=categories.with_known_codes(runs.X, "The table", names)) for runs in levels
    ]
    if not isinstance(cat_dims, Mapping):
        # A category that occurs only in rows that were not run is unknown to the model.
        categories = categories.present_in(torch.cat([runs.X for runs in levels]))
    fidelities = _default_fidelities(len(levels))
    return Table(levels, rows, names, fidelities, indexes, categories, output_labels)


def read_fidelity_table(
    train_X: Any,
    train_Y: Any,
    train_Yvar: Any,
    fidelities: Sequence[float | str] | None,
    cat_dims: Any = None,
) -> Table:
    """Read runs from one table whose last column is the fidelity."""
    names = tabular.column_names(train_X, "train_X")
    categories, fidelities = _read_text_fidelities(train_X, names, fidelities, cat_dims)
    order = outputs.output_names(train_Y, "train_Y")
    runs, all_rows = _read_runs(train_X, train_Y, train_Yvar, "", names, None, categories, order)
    dim = runs.X.shape[1] - 1
    level_codes = categories.codes.get(dim, {})
    categories = Categories({i: codes for i, codes in categories.codes.items() if i < dim})
    if dim < 1 or not len(runs.X):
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
                f"level. {checks.TUNABLE_FIDELITY}"
            )
    values = [float(value) for value in labels.per_level(fidelities, "fidelities")]
    assigned = levels_of(runs.X, values, "train_X", all_rows)
    masks = [assigned == level for level in range(len(values))]
    levels = [runs._replace(X=runs.X[:, :-1]).take(mask) for mask in masks]
    rows = [all_rows.to(mask.device)[mask] for mask in masks]
    indexes = [labels.index_of(train_X)] * len(values)
    output_labels = [outputs.output_labels(train_Y)] * len(values)
    text = {code: str(label) for label, code in level_codes.items() if label != code}
    level_names = [text[value] for value in values] if text else None
    input_names = names and names[:-1]
    return Table(levels, rows, input_names, values, indexes, categories, output_labels, level_names)


def levels_of(
    X: Tensor, fidelities: Sequence[float], what: str, rows: Tensor | None = None
) -> Tensor:
    """Return the level, `... x n`, named by the last column of `... x n x (d + 1)` inputs."""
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
    """Return a bool for each of `count` levels, from one or a list. `optional` allows None."""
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
    """Return the value of `infer_noise` for each of `count` levels."""
    return read_flags(infer_noise, "infer_noise", count)


def _read_runs(
    train_X: Any,
    train_Y: Any,
    train_Yvar: Any,
    where: str,
    names: Names,
    dim: int | None,
    categories: Categories,
    output_names: Names,
) -> tuple[Runs, Tensor]:
    """Return a copy of the runs that keeps their gradients, and the user's numbers of the rows."""
    train_X = categories.encode(train_X, f"train_X{where}", names)
    inputs = tabular.read_input_argument(train_X, f"train_X{where}", names, dim)
    if inputs.values.ndim != 2:
        raise ValueError(
            f"train_X{where} has shape {tuple(inputs.values.shape)}. Give an n x d table, "
            "without batch dimensions."
        )
    observed = outputs.read_outputs(train_Y, f"train_Y{where}", output_names)
    arguments, what = [inputs, observed], f"train_Yvar{where}"
    is_mapping = isinstance(train_Yvar, Mapping)
    if is_mapping or (train_Yvar is not None and as_float64(train_Yvar, what).ndim):
        variances = outputs.read_outputs(train_Yvar, what, output_names)
        if variances.values.shape[1:] not in ((), observed.values.shape[1:]):
            raise ValueError(
                f"{what} has shape {tuple(variances.values.shape)}. Give one variance a run, or "
                "one for each output of each run."
            )
        filled = outputs.fill_blank_variances(variances.values, observed.values)
        arguments.append(variances._replace(values=filled, allows_blanks=False))
    (X, y, *given), rows = tabular.pair_rows(*arguments)
    X = categories.with_known_codes(X, inputs.what, names)
    if inputs.labels is not None:
        cells = X.new_full((len(inputs.values), X.shape[1] + y.shape[1:].numel()), torch.nan)
        cells[rows] = torch.column_stack([X, y.to(X)]).detach()
        require_no_summary(cells, X.shape[1], categories.columns, inputs.what, train_X)
    noise = given[0] if given else tabular.read_variances(train_Yvar, what, len(y))
    tabular.require_variances(noise, what, rows)
    return _copy_as_runs(X, y, noise), rows


def _copy_as_runs(X: Tensor, y: Tensor, noise: Tensor) -> Runs:
    """Copy `n x d` inputs, and `n` or `n x p` outputs and variances, into contiguous `Runs`."""
    if y.ndim > 1:
        y, noise = y.T, noise.T if noise.ndim > 1 else noise[None]
    copies = (tensor.clone(memory_format=torch.contiguous_format) for tensor in (X, y, noise))
    return Runs(*(tensor.to(X.device) for tensor in copies))


def _default_fidelities(count: int) -> list[float]:
    return [(level + 1) / count for level in range(count)]


def _ordered_labels(values: Any, names: Names) -> list[Any] | None:
    """Return the labels of one level's outputs, in the order of `names` if there are any."""
    given = outputs.output_labels(values)
    by_name = {labels.text_of(label): label for label in given or ()}
    return given if names is None else [by_name[name] for name in names]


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


def _read_text_fidelities(
    table: Any, names: Names, fidelities: Any, cat_dims: Any
) -> tuple[Categories, Any]:
    """Return a table's categories, and its fidelities as numbers, cheapest first, or None.

    A last column of text is among the categories. None means to sort the levels by fidelity.
    """
    categories = read_categories(cat_dims, [table], names)
    last = width_of(table) - 1 if may_hold_labels(table) else -1
    counts = Counter(cells_of(table, last, names) if last >= 0 else [])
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
    declared = cat_dims if isinstance(cat_dims, Mapping) else None
    is_declared = last in read_dims(declared, "cat_dims", names, last + 1)
    column = table.iloc[:, last] if hasattr(table, "iloc") else None
    is_ordered = getattr(getattr(column, "dtype", None), "ordered", False)
    if fidelities is None and not is_declared and not is_ordered:
        _check_alphabetical_order([*categories.codes[last]], counts)
    return categories, fidelities


def _check_alphabetical_order(order: list[Label], counts: Mapping[Any, int]) -> None:
    """Refuse or warn of alphabetical levels. pandas sorts categories, whatever their cost."""
    if len(order) < 2 or order != sorted(order, key=str):
        return
    cause = f"The fidelities {order} are in the order of the alphabet"
    if any(counts[lower] <= counts[upper] for lower, upper in pairwise(order)):
        raise ValueError(f"{cause}, which may not be that of their cost. {_CURE}")
    warn(f"{cause}. Their numbers of runs fall, so they are read in that order. {_CURE}")


def _sheet_column(table: Any, name: str) -> Any:
    found = [label for label in table if labels.text_of(label) == name]
    if len(found) > 1:
        raise ValueError(f"The table has two columns named {name!r}. Rename or drop one.")
    if not found:
        raise ValueError(
            f"The table has no column {name!r}, only {[str(label) for label in table]}. Check the "
            "spelling, and the separator, encoding and header row used to load the file."
        )
    return table[found[0]]
