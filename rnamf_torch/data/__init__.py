"""The user's tables, bounds and columns in, trusted tensors out."""

from rnamf_torch.data.bounds import as_bounds, box_widths, sobol_points
from rnamf_torch.data.checks import (
    MIN_RUNS,
    DataWarning,
    distinct_rows,
    no_data_warnings,
    require_size,
    warn_of_doubts,
)
from rnamf_torch.data.columns import (
    column_names,
    read_inputs,
    read_point,
)
from rnamf_torch.data.numbers import as_float64, read_level, require_count, require_finite
from rnamf_torch.data.runs import Runs, join, match_rows
from rnamf_torch.data.scaling import Scaling, scalings, varies
from rnamf_torch.data.table import (
    Table,
    levels_of,
    read_fidelity_table,
    read_levels,
    read_more_runs,
    read_noise_flags,
)

__all__ = [
    "DataWarning",
    "MIN_RUNS",
    "Runs",
    "Scaling",
    "Table",
    "as_bounds",
    "as_float64",
    "box_widths",
    "column_names",
    "distinct_rows",
    "join",
    "levels_of",
    "match_rows",
    "no_data_warnings",
    "read_fidelity_table",
    "read_inputs",
    "read_level",
    "read_levels",
    "read_more_runs",
    "read_noise_flags",
    "read_point",
    "require_count",
    "require_finite",
    "require_size",
    "scalings",
    "sobol_points",
    "varies",
    "warn_of_doubts",
]
