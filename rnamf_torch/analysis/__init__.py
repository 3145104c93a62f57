"""Questions to a fitted model. Each answer has an interval."""

from rnamf_torch.analysis.estimate import Estimate
from rnamf_torch.analysis.extrapolation import Extrapolation, extrapolate
from rnamf_torch.analysis.probabilities import TOLERANCE as TOLERANCE
from rnamf_torch.analysis.probabilities import Probability as Probability
from rnamf_torch.analysis.probabilities import estimate_probability as estimate_probability
from rnamf_torch.analysis.probabilities import probability
from rnamf_torch.analysis.question import Question as Question
from rnamf_torch.analysis.sobol import Sensitivity, sensitivity
from rnamf_torch.analysis.spread import statistics

# The other names above are for the package's own goals.
__all__ = [
    "Estimate",
    "Extrapolation",
    "Sensitivity",
    "extrapolate",
    "probability",
    "sensitivity",
    "statistics",
]
