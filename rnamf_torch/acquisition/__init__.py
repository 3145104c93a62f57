"""The criteria, their costs, and `suggest`."""

from rnamf_torch.acquisition.alc import ALC
from rnamf_torch.acquisition.ald import ALD
from rnamf_torch.acquisition.alm import ALM
from rnamf_torch.acquisition.almc import ALMC
from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike, Costs
from rnamf_torch.acquisition.open_runs import OpenRuns, Tried
from rnamf_torch.acquisition.region import Constraint, Region
from rnamf_torch.acquisition.suggestion import (
    REFERENCE_POINTS,
    NoRunAvailable,
    Suggestion,
    SuggestSettings,
    best_run,
    suggest,
)

__all__ = [
    "ALC",
    "ALD",
    "ALM",
    "ALMC",
    "Constraint",
    "CostLike",
    "Costs",
    "Criterion",
    "NoRunAvailable",
    "OpenRuns",
    "REFERENCE_POINTS",
    "Region",
    "SuggestSettings",
    "Suggestion",
    "Tried",
    "best_run",
    "suggest",
]
