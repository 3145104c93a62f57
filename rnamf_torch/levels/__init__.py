"""One level as a GPyTorch `ExactGP`, with its hyperparameters."""

from rnamf_torch.levels.hyperparameters import (
    as_levels,
    assign_hyperparameters,
    read_hyperparameters,
)
from rnamf_torch.levels.level import (
    LOG_LENGTHSCALE_BOUNDS,
    WARP_BOUNDS,
    LevelGP,
    require_options,
    trend_terms,
)

__all__ = [
    "LOG_LENGTHSCALE_BOUNDS",
    "LevelGP",
    "WARP_BOUNDS",
    "as_levels",
    "assign_hyperparameters",
    "read_hyperparameters",
    "require_options",
    "trend_terms",
]
