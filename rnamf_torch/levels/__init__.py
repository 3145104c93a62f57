"""One level as GPyTorch `ExactGP`s, with its hyperparameters in and out."""

from rnamf_torch.levels.gp import BOUNDS, UNLINKED, LevelGP, on_scale
from rnamf_torch.levels.hyperparameters import (
    as_levels,
    assign_hyperparameters,
    read_hyperparameters,
)
from rnamf_torch.levels.level import MAX_EXACT_RUNS, Level
from rnamf_torch.levels.likelihood import NUGGET
from rnamf_torch.levels.lognormal import (
    LogNormal,
    covariance_from_logs,
    covariance_to_logs,
    from_logs,
    to_logs,
)
from rnamf_torch.levels.trend import require_options, trend_terms

__all__ = [
    "BOUNDS",
    "Level",
    "LevelGP",
    "LogNormal",
    "MAX_EXACT_RUNS",
    "NUGGET",
    "UNLINKED",
    "as_levels",
    "assign_hyperparameters",
    "covariance_from_logs",
    "covariance_to_logs",
    "from_logs",
    "on_scale",
    "read_hyperparameters",
    "require_options",
    "to_logs",
    "trend_terms",
]
