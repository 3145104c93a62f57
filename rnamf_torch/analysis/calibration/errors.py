"""What parts a measurement from the simulator: its noise, and any discrepancy.

Their unknown sizes and lengthscales are *nuisance* parameters, which are sampled with the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.emulators import FEW_OUTPUTS
from rnamf_torch.posteriors import ErrorTerm, OutputsPosterior, RecursivePosterior
from rnamf_torch.scales import LINEAR

# Each prior is log-normal: its median, and the standard deviation of its logarithm. A size is in
# typical misfits under the prior, and a lengthscale in ranges.
_NOISE_PRIOR, _SIZE_PRIOR, _LENGTHSCALE_PRIOR = (0.05, 2.0), (0.2, 1.5), (0.4, 0.7)
_COSINES = 32


class Nuisance(NamedTuple):
    """A positive unknown with a log-normal prior."""

    name: str
    median: float
    log_sd: float


class Noise:
    """The measurements' errors, which are normal in their own units.

    Args:
        misfit: How far each of the `k` measured outputs typically lies from prior predictions.

    Attributes:
        nuisance: The levels to infer: one for each of a few quantities, or else one for all.
    """

    def __init__(self, measured: data.Measured, misfit: Tensor) -> None:
        self.nuisance: list[Nuisance] = []
        self._sd, (median, log_sd) = torch.ones_like(measured.table), _NOISE_PRIOR
        if measured.sd is not None:
            self._sd = measured.sd
        elif curve_positions(measured.outputs) is not None or len(misfit) == 1:
            self.nuisance = [Nuisance("noise sd", median * float(misfit[0]), log_sd)]
        elif len(misfit) <= FEW_OUTPUTS:
            pairs = zip(measured.names, misfit.tolist())
            self.nuisance = [
                Nuisance(f"noise sd of {name}", median * m, log_sd) for name, m in pairs
            ]
        else:
            self._sd = self._sd * misfit
            self.nuisance = [Nuisance("relative noise", median, log_sd)]

    def sd(self, nuisance: Tensor) -> Tensor:
        """Return the standard deviations for `n` rows of nuisance values, `n x e x k`."""
        levels = nuisance[:, None, : len(self.nuisance)] if self.nuisance else 1.0
        return (levels * self._sd).expand(len(nuisance), -1, -1)


class Discrepancy:
    """Kennedy and O'Hagan's (2001) Gaussian process for what the simulator gets wrong.

    It is smooth in the controls and along a curve. Separate quantities have independent ones.

    Args:
        misfit: As for `Noise`.
        widths: The range of each of the `c` controls, or 0 for a category.
    """

    def __init__(self, measured: data.Measured, misfit: Tensor, widths: Tensor) -> None:
        self._widths, self._columns, outputs = widths, measured.columns, measured.outputs
        at = curve_positions(outputs)
        self._places = None if at is None else (at - at.min()) / (at.max() - at.min())
        self._infers_size, (median, log_sd) = measured.discrepancy is None, _SIZE_PRIOR
        self.nuisance: list[Nuisance] = []
        if len(widths):
            self.nuisance += [
                Nuisance("discrepancy lengthscale in the controls", *_LENGTHSCALE_PRIOR)
            ]
        if self._places is not None:
            self.nuisance += [Nuisance("discrepancy lengthscale on the curve", *_LENGTHSCALE_PRIOR)]
        if measured.discrepancy is not None:
            sizes = measured.discrepancy
        elif self._places is not None or len(misfit) == 1:
            sizes = torch.ones_like(misfit)
            self.nuisance += [Nuisance("discrepancy sd", median * float(misfit[0]), log_sd)]
        else:
            sizes = misfit
            self.nuisance += [Nuisance("relative discrepancy", median, log_sd)]
        self._sizes = sizes.new_zeros(outputs.size)
        self._sizes[self._columns] = sizes
        if self._places is not None:  # Between the measured places, too.
            known, order = self._places[self._columns].sort()
            self._sizes = torch.from_numpy(np.interp(self._places, known, sizes[order]))

    def prior(self, settings: Tensor, nuisance: Tensor, columns: list[int]) -> OutputsPosterior:
        """Return its distribution at `q x c` controls and these outputs, for `n` nuisance rows."""
        values = list(nuisance[:, -len(self.nuisance) :].T) if self.nuisance else []
        ones = nuisance.new_ones(len(nuisance))
        size = values.pop() if self._infers_size else ones
        if self._places is None:
            effects = (torch.tensor(self._columns)[:, None] == torch.tensor(columns)).to(size)
        else:
            effects = _cosines(self._places[columns], values.pop())
        effects = size[:, None, None] * effects * self._sizes[columns]
        gaps = settings[:, None] - settings
        squares = (gaps / self._widths).where(self._widths > 0, gaps != 0).square().sum(-1)
        r = (5 * squares).sqrt() / (values.pop() if values else ones)[:, None, None]
        matern = (1 + r + r**2 / 3) * torch.exp(-r)
        zeros = size.new_zeros(len(size), len(settings), 1)
        term = ErrorTerm(RecursivePosterior(zeros, zeros + 1, lambda: matern), effects[:, None])
        return OutputsPosterior(zeros, {0: term}, LINEAR)


def curve_positions(outputs: data.OutputLabels) -> Tensor | None:
    """Return where a curve's `p` outputs lie: at their labels, or else in order.

    It is None for separate quantities, which are those with names, and a few without any.
    """
    if outputs.has_text or outputs.size <= (1 if outputs.labels else FEW_OUTPUTS):
        return None
    try:
        return torch.tensor([float(name) for name in outputs.names or "?"], dtype=torch.float64)
    except ValueError:
        return torch.arange(outputs.size, dtype=torch.float64)


def _cosines(places: Tensor, lengthscale: Tensor) -> Tensor:
    """Return a root of an RBF correlation between `k` places, for `n` lengthscales, `n x r x k`.

    It is the expansion of Solin and Särkkä (2020), on an interval twice as long as the curve.
    """
    frequencies = math.pi / 2 * torch.arange(_COSINES).to(places)[:, None]
    weights = torch.exp(-((frequencies * lengthscale[:, None, None]) ** 2) / 4)
    root = weights.where(frequencies > 0, 0.5**0.5) * torch.cos(frequencies * (places + 0.5))
    return root / root.norm(dim=1, keepdim=True)
