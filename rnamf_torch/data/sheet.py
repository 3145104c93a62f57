"""One sheet, with a column for each level and blanks where a level was not run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from rnamf_torch.data import labels, tabular
from rnamf_torch.data.categories import read_categories
from rnamf_torch.data.misread import require_no_shift, require_no_summary
from rnamf_torch.data.numbers import require_finite
from rnamf_torch.data.outputs import as_label
from rnamf_torch.data.runs import Runs
from rnamf_torch.data.table import Table, even_fidelities
from rnamf_torch.data.tabular import is_blank


def read_sheet(
    table: Any, inputs: Any, outputs: Any, variances: Any = None, cat_dims: Any = None
) -> Table:
    """From the named columns of a frame, or of a mapping of columns. Others are not looked at."""
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise ValueError(
            f"table must be a pandas frame, not a {type(table).__name__}. Load a file with "
            "pandas.read_csv or pandas.read_excel."
        )
    inputs = [inputs] if isinstance(inputs, str) else labels.listed(inputs, "inputs")
    outputs = [outputs] if isinstance(outputs, str) else labels.per_level(outputs, "outputs")
    groups = [[*map(labels.text_of, _columns_of(entry))] for entry in outputs]
    chosen = [*map(labels.text_of, inputs), *(name for group in groups for name in group)]
    if not inputs or not outputs or not all(groups) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"inputs and outputs must each name columns, and none twice, not {inputs} and "
            f"{outputs}."
        )
    noise = [None] * len(outputs) if variances is None else labels.per_level(variances, "variances")
    if len(noise) != len(outputs):
        raise ValueError(f"variances must hold one entry for each of the {len(outputs)} outputs.")
    # Where columns are numbered, a whole number is a column's name and not a variance.
    own = [label for label in table if isinstance(label, int)]
    named = [v for v in noise if isinstance(v, str) or (isinstance(v, int) and v in own)]

    wanted = list(dict.fromkeys([*chosen, *map(labels.text_of, named)]))
    used = {name: _column(table, name) for name in wanted}
    require_no_shift(table, "the table", labels.text_of([*table][-1]) in used)
    given = {name: used[name] for name in chosen[: len(inputs)]}
    categories = read_categories(cat_dims, [given], list(given))
    cells = tabular.stack_columns(categories.encode(used, "The table", list(given)), "The table")
    require_no_summary(cells[:, : len(chosen)], len(inputs), categories.columns, "the table", table)
    levels, rows = [], []
    for level, (group, variance) in enumerate(zip(groups, noise)):
        ran = (~is_blank(cells[:, [wanted.index(name) for name in group]])).nonzero()[:, 0]
        output = " to ".join(map(repr, dict.fromkeys([group[0], group[-1]])))
        is_column = any(variance is name for name in named)
        needed = [*chosen[: len(inputs)], *group, *[labels.text_of(variance)] * is_column]
        values = cells[ran][:, [wanted.index(name) for name in needed]]
        for place, (name, column) in enumerate(zip(needed, values.T)):
            cure = f"Correct it, or leave {output} blank there if level {level} did not finish."
            if place in categories.codes:
                cure += (
                    " pandas reads the labels None and NA as blank: see its keep_default_na, or "
                    "list None among the categories."
                )
            is_output = len(inputs) <= place < len(inputs) + len(group)
            column = column.masked_fill(column.isnan(), 0) if is_output else column
            require_finite(column, f"The column {name!r}", cure, rows=ran)
        what = f"The variance of level {level}"
        known = values[:, -1] if is_column else tabular.read_variances(variance, what, len(cells))
        known = known if is_column else known[ran]
        tabular.require_variances(known, what, ran)
        X, y = values[:, : len(inputs)], values[:, len(inputs) : len(inputs) + len(group)].T
        y, known = (y[0], known) if len(group) == 1 else (y, known[None])
        levels.append(
            Runs(*(p.clone(memory_format=torch.contiguous_format) for p in (X, y, known)))
        )
        rows.append(ran)
    names = None if labels.is_numbered(inputs) else chosen[: len(inputs)]
    index = [labels.index_of(table)] * len(levels)
    called = {labels.text_of(label): as_label(label) for label in table}
    output_labels = [[called[name] for name in group] for group in groups]
    levels = [
        runs._replace(X=categories.with_known_codes(runs.X, "The table", names)) for runs in levels
    ]
    X = torch.cat([runs.X for runs in levels])
    if not isinstance(cat_dims, Mapping):
        categories = categories.among(X)  # A row that was not run shows nothing of its category.
    return Table(
        levels, rows, names, even_fidelities(len(levels)), index, categories, output_labels
    )


def _columns_of(entry: Any) -> list[Any]:
    return [entry] if isinstance(entry, str) or not hasattr(entry, "__len__") else list(entry)


def _column(table: Any, name: str) -> Any:
    found = [label for label in table if labels.text_of(label) == name]
    if len(found) > 1:
        raise ValueError(f"The table has two columns named {name!r}. Rename or drop one.")
    if not found:
        raise ValueError(
            f"The table has no column {name!r}, only {[str(label) for label in table]}. Check the "
            "spelling, and the separator, encoding and header row used to load the file."
        )
    return table[found[0]]
