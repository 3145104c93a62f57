"""Calibration: the posterior of a simulator's parameters, given measurements of its outputs."""

from rnamf_torch.analysis.calibration.errors import curve_positions
from rnamf_torch.analysis.calibration.posterior import Calibration, calibrate
from rnamf_torch.analysis.calibration.problem import InverseProblem, Observations
from rnamf_torch.analysis.calibration.residuals import Residuals

__all__ = [
    "Calibration",
    "InverseProblem",
    "Observations",
    "Residuals",
    "calibrate",
    "curve_positions",
]
