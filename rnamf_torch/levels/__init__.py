"""One level as GPyTorch `ExactGP`s, and the record of their fitted values."""

from rnamf_torch.levels.dictionaries import as_levels, assign_dictionary, to_dictionary
from rnamf_torch.levels.gp import BOUNDS, LevelGP, on_scale, require_options, trend_terms
from rnamf_torch.levels.hyperparameters import UNLINKED, Hyperparameters
from rnamf_torch.levels.level import MAX_EXACT_RUNS, Level, block_size
from rnamf_torch.levels.noise import NoiseSurface

__all__ = [
    "BOUNDS",
    "Hyperparameters",
    "Level",
    "LevelGP",
    "MAX_EXACT_RUNS",
    "NoiseSurface",
    "UNLINKED",
    "as_levels",
    "assign_dictionary",
    "block_size",
    "on_scale",
    "require_options",
    "to_dictionary",
    "trend_terms",
]
