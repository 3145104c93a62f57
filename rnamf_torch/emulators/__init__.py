"""One output, a few independent ones, or a field, behind one small interface."""

from rnamf_torch.emulators.base import Emulator, Moments, Options, Outlier, RunRecord
from rnamf_torch.emulators.bounds import checked_runs
from rnamf_torch.emulators.components import Components
from rnamf_torch.emulators.kinds import FEW_OUTPUTS, kind_for
from rnamf_torch.emulators.posterior import Paths
from rnamf_torch.emulators.snapshot import copied
from rnamf_torch.emulators.uncertainty import ReductionFunction, Uncertainty
from rnamf_torch.emulators.validation import Z95, LeaveOneOut
from rnamf_torch.posteriors import OutputsPosterior, RecursivePosterior, ScaledPosterior

__all__ = [
    "Components",
    "ReductionFunction",
    "Emulator",
    "FEW_OUTPUTS",
    "LeaveOneOut",
    "Moments",
    "Options",
    "Outlier",
    "OutputsPosterior",
    "Paths",
    "RunRecord",
    "RecursivePosterior",
    "ScaledPosterior",
    "Uncertainty",
    "Z95",
    "checked_runs",
    "copied",
    "kind_for",
]
