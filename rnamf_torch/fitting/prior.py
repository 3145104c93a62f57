"""The weak normal prior on a level's log hyperparameters, and the starts drawn from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.stats import norm, qmc

from rnamf_torch.fitting.candidates import Candidate, Layout
from rnamf_torch.levels import BOUNDS

# All are of logarithms.
OUTPUTSCALE_SD = 4.0
NOISE_MEAN = -3.0
LINK_MEAN, LINK_SD = math.log(4), 1.75
_WHITE_MEAN = -5.0
_SMOOTHER_ABOVE = 1.4
_DRAWS = 16
_SHARP_LINKS = np.arange(-4.5, -1.0, 0.75)
_LADDER = np.arange(-3.0, 2.5, 0.75)


class Prior:
    """For rows of parameters with this layout, on inputs and outputs of unit range.

    Attributes:
        means: For each of `K` candidates, `K x P`.
        used: Which parameters each has, `K x P`. The others stay at their means.
    """

    def __init__(
        self, candidates: Sequence[Candidate], layout: Layout, is_upper: bool, infer_noise: bool
    ) -> None:
        self._layout = layout
        # Distances grow with the root of the dimension.
        typical = math.log(0.5 * math.sqrt(max(layout.inputs.stop, 1)))
        self._mean, sd = np.empty((2, layout.size))
        self.bounds = np.empty((layout.size, 2))
        # Each part's mean, standard deviation and bounds.
        for part, mean, spread, bounds in (
            (layout.inputs, typical, 1.0, BOUNDS["log_lengthscale"]),
            (layout.link, LINK_MEAN, LINK_SD, BOUNDS["log_lengthscale"]),
            (layout.bend, 0.0, 1.0, BOUNDS["warp_rate"]),
            (layout.noise, NOISE_MEAN if infer_noise else _WHITE_MEAN, 4.0, (-25.0, 12.0)),
            (layout.outputscale, 0.0, OUTPUTSCALE_SD, (-30.0, 20.0)),
        ):
            self._mean[part], sd[part], self.bounds[part] = mean, spread, bounds
        covariance = np.diag(sd**2)
        # The inputs' lengthscales share one unknown offset, so they inform each other.
        covariance[layout.inputs, layout.inputs] += 1.0
        self.precision = np.linalg.inv(covariance)
        self.root = np.linalg.cholesky(covariance)
        # What a level adds to the one below is usually smoother than level 0.
        self.means = np.tile(self._mean, (len(candidates), 1))
        self.means[[is_upper and not c.alone for c in candidates], layout.inputs] += _SMOOTHER_ABOVE
        self.used = np.ones_like(self.means, dtype=bool)
        self.used[[c.alone for c in candidates], layout.link] = False
        self.used[[not (c.family.warped or c.family.ridged) for c in candidates], layout.bend] = (
            False
        )
        self.used[[not (c.white or infer_noise) for c in candidates], layout.noise] = False

    def penalty(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log density at `B x P` offsets from the means, and its gradient."""
        gradient = offsets @ self.precision
        return 0.5 * (offsets * gradient).sum(1), gradient

    def offsets(self) -> np.ndarray:
        """Where to start: fixed draws, and a ladder that moves all the inputs' lengthscales."""
        layout, normals = self._layout, _normal_points(len(self._mean), _DRAWS).copy()
        if layout.has(layout.bend):
            # Whatever other parts there are, so that a level alone starts as on its own.
            own = _normal_points(2 * layout.inputs.stop, _DRAWS)
            normals[:, layout.inputs], normals[:, layout.bend] = np.hsplit(own, 2)
        draws = normals @ self.root.T
        ladder = np.zeros((len(_LADDER), len(self._mean)))
        ladder[:, self._layout.bend] = 0.3
        ladder[:, self._layout.inputs] += _LADDER[:, None]
        # A sharp link with little else is a narrow optimum, which draws seldom hit.
        sharp = np.zeros((len(_SHARP_LINKS) * layout.has(layout.bend), len(self._mean)))
        sharp[:, layout.inputs], sharp[:, layout.bend] = 1.5, 0.1
        sharp[:, layout.link] = _SHARP_LINKS[: len(sharp), None]
        return np.concatenate([draws, ladder, sharp[: len(sharp) * layout.has(layout.link)]])

    def clip(self, parameters: np.ndarray) -> np.ndarray:
        """The nearest rows within the bounds."""
        return parameters.clip(*self.bounds.T)


@cache
def _normal_points(dim: int, count: int) -> np.ndarray:
    return norm.ppf(qmc.Sobol(dim, rng=0).random(count))
