"""The user's tables, bounds and columns in, trusted tensors out."""

from rnamf_torch.data.bounds import box_widths, sobol_points, warn_of_odd_bounds
from rnamf_torch.data.categories import Categories
from rnamf_torch.data.checks import (
    MAX_RUNS,
    MIN_RUNS,
    distinct_rows,
    first_repeats,
    require_size,
    warn_of_doubts,
    warn_of_outliers,
    with_repeats_merged,
)
from rnamf_torch.data.columns import column_names, first_column_names, with_names
from rnamf_torch.data.distributions import (
    InputDistribution,
    MappedInputs,
    SampledInputs,
    unit_points,
)
from rnamf_torch.data.doubts import DataWarning, no_data_warnings, warn
from rnamf_torch.data.labels import (
    is_numbered,
    keys_of,
    level_names_of,
    listed,
    per_level,
    read_level_choice,
    text_of,
)
from rnamf_torch.data.numbers import (
    SINGLE_PRECISION,
    as_float64,
    is_plain,
    keeping_dtype,
    largest,
    plain,
    read_level,
    require_count,
    require_coverage,
    require_finite,
)
from rnamf_torch.data.output_labels import OutputLabels, quantities_of
from rnamf_torch.data.outputs import (
    has_several_outputs,
    names_of,
    output_names,
    output_order,
    read_more_runs,
    read_outputs,
)
from rnamf_torch.data.rows import line_up, read_part
from rnamf_torch.data.runs import FARTHEST_MATCH, Runs, join, match_rows
from rnamf_torch.data.scaling import Scaling, box_of, extremes, scaling_of, varies
from rnamf_torch.data.schema import Schema
from rnamf_torch.data.sheet import read_sheet
from rnamf_torch.data.space import Space
from rnamf_torch.data.table import (
    Flags,
    Table,
    levels_of,
    read_fidelity_table,
    read_flags,
    read_levels,
    read_noise_flags,
)
from rnamf_torch.data.variation import read_distribution, uniform_inputs

__all__ = [
    "Categories",
    "DataWarning",
    "FARTHEST_MATCH",
    "Flags",
    "InputDistribution",
    "MAX_RUNS",
    "MIN_RUNS",
    "MappedInputs",
    "OutputLabels",
    "Runs",
    "SINGLE_PRECISION",
    "SampledInputs",
    "Scaling",
    "Schema",
    "Space",
    "Table",
    "as_float64",
    "box_of",
    "box_widths",
    "column_names",
    "distinct_rows",
    "extremes",
    "first_column_names",
    "first_repeats",
    "has_several_outputs",
    "is_numbered",
    "is_plain",
    "join",
    "keeping_dtype",
    "keys_of",
    "largest",
    "level_names_of",
    "levels_of",
    "line_up",
    "listed",
    "match_rows",
    "names_of",
    "no_data_warnings",
    "output_names",
    "output_order",
    "per_level",
    "plain",
    "quantities_of",
    "read_distribution",
    "read_fidelity_table",
    "read_flags",
    "read_level",
    "read_level_choice",
    "read_levels",
    "read_more_runs",
    "read_noise_flags",
    "read_outputs",
    "read_part",
    "read_sheet",
    "require_count",
    "require_coverage",
    "require_finite",
    "require_size",
    "scaling_of",
    "sobol_points",
    "text_of",
    "uniform_inputs",
    "unit_points",
    "varies",
    "warn",
    "warn_of_doubts",
    "warn_of_odd_bounds",
    "warn_of_outliers",
    "with_names",
    "with_repeats_merged",
]
