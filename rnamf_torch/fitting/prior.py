"""The weak normal prior on a level's log hyperparameters, and the starts drawn from it."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.stats import norm, qmc

from rnamf_torch.fitting.objective import Layout
from rnamf_torch.levels import LOG_LENGTHSCALE_BOUNDS, WARP_BOUNDS

_DRAWS = 16
_LADDER = np.arange(-3.0, 2.5, 0.75)


class Prior:
    """For rows of parameters with this layout, on inputs and outputs of unit range."""

    def __init__(self, layout: Layout, is_upper: bool) -> None:
        dim = layout.inputs.stop
        # Distances grow with the root of the dimension. What a level adds to the one below is
        # usually smoother than level 0.
        typical = math.log(0.5 * math.sqrt(max(dim, 1))) + 1.4 * is_upper
        self.mean, sd = np.empty((2, layout.size))
        self.bounds = np.empty((layout.size, 2))
        # Each part's mean, standard deviation and bounds.
        for part, mean, spread, bounds in (
            (layout.inputs, typical, 1.0, LOG_LENGTHSCALE_BOUNDS),
            (layout.link, math.log(4), 1.75, LOG_LENGTHSCALE_BOUNDS),
            (layout.bend, 0.0, 1.0, WARP_BOUNDS),
            (layout.noise, -3.0, 4.0, (-25.0, 12.0)),
            (layout.outputscale, 0.0, 4.0, (-30.0, 20.0)),
        ):
            self.mean[part], sd[part], self.bounds[part] = mean, spread, bounds
        covariance = np.diag(sd**2)
        # The inputs' lengthscales share one unknown offset, so they inform each other.
        covariance[layout.inputs, layout.inputs] += 1.0
        self.precision = np.linalg.inv(covariance)
        self.root = np.linalg.cholesky(covariance)
        self._layout = layout

    def penalty(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log density of `B x P` rows, up to a constant, and its gradient."""
        offsets = parameters - self.mean
        gradient = offsets @ self.precision
        return 0.5 * (offsets * gradient).sum(1), gradient

    def candidates(self) -> np.ndarray:
        """Fixed draws, and a ladder that moves all the inputs' lengthscales together."""
        draws = self.mean + _normal_points(len(self.mean), _DRAWS) @ self.root.T
        ladder = np.tile(self.mean, (len(_LADDER), 1))
        ladder[:, self._layout.bend] = 0.3
        ladder[:, self._layout.inputs] += _LADDER[:, None]
        return self.clip(np.concatenate([draws, ladder]))

    def clip(self, parameters: np.ndarray) -> np.ndarray:
        """The nearest rows within the bounds."""
        return parameters.clip(*self.bounds.T)


@cache
def _normal_points(dim: int, count: int) -> np.ndarray:
    return norm.ppf(qmc.Sobol(dim, rng=0).random(count))
