"""Calibration: the posterior of a simulator's parameters, given measurements of its outputs."""

from rnamf_torch.analysis.calibration.posterior import Calibration, calibrate
from rnamf_torch.analysis.calibration.problem import InverseProblem, Observations

__all__ = ["Calibration", "InverseProblem", "Observations", "calibrate"]
