"""The criteria and goals, their costs, and `suggest`."""

from rnamf_torch.acquisition.base import Criterion, believe
from rnamf_torch.acquisition.calibration import Calibrate
from rnamf_torch.acquisition.costs import CostLike, Costs, with_slack
from rnamf_torch.acquisition.criteria import ALC, ALD, ALM, ALMC
from rnamf_torch.acquisition.directions import Maximize, Minimize
from rnamf_torch.acquisition.fidelities import read_target_fidelities
from rnamf_torch.acquisition.goal import Goal, Standing, TopRuns
from rnamf_torch.acquisition.open_runs import OpenRuns, StartedRuns
from rnamf_torch.acquisition.pareto import Pareto
from rnamf_torch.acquisition.region import Constraint, Region
from rnamf_torch.acquisition.settings import CriterionLike, SuggestSettings
from rnamf_torch.acquisition.suggestion import NoRunAvailable, Suggestion, best_run, suggest
from rnamf_torch.acquisition.threshold import Threshold

__all__ = [
    "ALC",
    "ALD",
    "ALM",
    "ALMC",
    "Calibrate",
    "Constraint",
    "CostLike",
    "Costs",
    "Criterion",
    "CriterionLike",
    "Goal",
    "Maximize",
    "Minimize",
    "NoRunAvailable",
    "OpenRuns",
    "Pareto",
    "Region",
    "Standing",
    "SuggestSettings",
    "Suggestion",
    "Threshold",
    "StartedRuns",
    "TopRuns",
    "believe",
    "best_run",
    "read_target_fidelities",
    "suggest",
    "with_slack",
]
