"""The campaign: budget, ask and tell, journal, executors."""

from rnamf_torch.learning.learner import ActiveLearner
from rnamf_torch.learning.program import Program
from rnamf_torch.learning.records import Job, Result

__all__ = [
    "ActiveLearner",
    "Job",
    "Program",
    "Result",
]
