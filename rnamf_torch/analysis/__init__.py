"""Questions to a fitted model. Each answer has an interval."""

from rnamf_torch.analysis.calibration import Calibration, calibrate
from rnamf_torch.analysis.calibration import InverseProblem as InverseProblem
from rnamf_torch.analysis.calibration import Observations as Observations
from rnamf_torch.analysis.calibration import Residuals as Residuals
from rnamf_torch.analysis.calibration import curve_positions as curve_positions
from rnamf_torch.analysis.extrapolation import Extrapolation, extrapolate
from rnamf_torch.analysis.output_statistics import statistics
from rnamf_torch.analysis.probabilities import TOLERANCE as TOLERANCE
from rnamf_torch.analysis.probabilities import Probability as Probability
from rnamf_torch.analysis.probabilities import estimate_probability as estimate_probability
from rnamf_torch.analysis.probabilities import probability
from rnamf_torch.analysis.probabilities import range_before as range_before
from rnamf_torch.analysis.probabilities import read_outside as read_outside
from rnamf_torch.analysis.question import REPLICATES as REPLICATES
from rnamf_torch.analysis.question import Estimate
from rnamf_torch.analysis.question import Question as Question
from rnamf_torch.analysis.question import summarise as summarise
from rnamf_torch.analysis.sobol import Sensitivity, sensitivity

# The names above that are not listed here are for the goals and campaigns of this package.
__all__ = [
    "Calibration",
    "Estimate",
    "Extrapolation",
    "Sensitivity",
    "calibrate",
    "extrapolate",
    "probability",
    "sensitivity",
    "statistics",
]
