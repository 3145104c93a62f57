"""The rows of numbers that the optimiser moves: their layout, their prior, and what they mean.

A row describes a kernel on inputs and outputs of unit range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc
from torch import Tensor

from rnamf_torch.fitting import rules
from rnamf_torch.fitting.candidates import Candidate
from rnamf_torch.kernels import Coordinates, Family, ridge_gain
from rnamf_torch.levels import BOUNDS, UNLINKED, Hyperparameters

_DRAWS = 16
_LADDER = np.arange(-3.0, 2.5, 0.75)


class Layout(NamedTuple):
    """Where each hyperparameter sits in a row. A slice may be empty."""

    inputs: slice  # Log lengthscales.
    link: slice  # The log lengthscale of the lower output.
    bend: slice  # The warp's rates or the ridge, whichever the kernel has.
    noise: slice  # The log of the noise variance over the outputscale.
    outputscale: slice  # Its log, unless it is profiled out.

    @staticmethod
    def of(candidates: Sequence[Candidate], infer_noise: bool) -> Layout:
        """Return a layout with room for the parameters of all these candidates."""
        runs = candidates[0].data.runs
        dim = runs.inputs.shape[1]
        counts = [
            dim,
            runs.lower.shape[1],
            dim * any(c.family.warped or c.family.ridged for c in candidates),
            infer_noise or any(candidate.has_solver_noise for candidate in candidates),
            runs.lower_root is not None or bool(runs.noise.any()),
        ]
        return Layout(*(slice(sum(counts[:i]), sum(counts[: i + 1])) for i in range(5)))

    @property
    def size(self) -> int:
        """The length of a row, `P`."""
        return self.outputscale.stop

    def has(self, part: str) -> bool:
        """Return whether the part of this name has any entries."""
        return getattr(self, part).stop > getattr(self, part).start

    def coordinates(self, row: Tensor, candidate: Candidate, family: Family) -> Coordinates:
        """Return the lengthscales, warp and ridge of a row, for constant columns too."""
        scaling, varying = candidate.data.scaling, candidate.data.columns
        has_link = scaling.has_link

        def for_all_columns(part: Tensor, count: int = len(varying) - has_link) -> Tensor:
            return row.new_zeros(count).masked_scatter_(varying[:count], part)

        logs = for_all_columns(row[: self.link.stop], len(varying))
        if candidate.ignores_lower:
            logs[-1] = UNLINKED
        rate = for_all_columns(row[self.bend]) if family.warped else None
        ridge = row.new_zeros(len(varying) - has_link) if family.ridged else None
        if candidate.family.ridged:
            ridge = for_all_columns(ridge_gain(self.inputs.stop) * row[self.bend])
        units = scaling.transforms.inputs, scaling.center, scaling.width
        return Coordinates(*units, logs.exp(), rate, ridge, has_link, family.categorical)

    def row(self, values: Hyperparameters, candidate: Candidate) -> np.ndarray:
        """Return an earlier fit's values as a row in a candidate's units."""
        old, scaling, varying = values.coordinates, candidate.data.scaling, candidate.data.columns
        row, stretch = (
            scaling.width.new_zeros(self.size),
            scaling.width / old.width.to(varying.device),
        )
        row[: self.link.stop] = (old.lengthscale.to(row) / stretch).log()[varying]
        if old.warp_rate is not None:
            row[self.bend] = (old.warp_rate.to(row) * stretch[: old.dim])[varying[: old.dim]]
        if old.ridge is not None and candidate.family.ridged:
            row[self.bend] = old.ridge.to(row)[varying[: old.dim]] / ridge_gain(self.inputs.stop)
        noise = (values.noise_variance + values.solver_noise_variance) / values.outputscale
        row[self.noise] = float(noise.log().clamp_min(-20))
        row[self.outputscale] = math.log(
            float(values.outputscale) / float(scaling.output_unit) ** 2
        )
        return row.cpu().numpy()


class Prior:
    """The weak normal prior on rows of this layout, and the starts that are drawn from it.

    Attributes:
        means: The mean row of each of `K` candidates, `K x P`.
        used: Which parameters each has, `K x P`. The others stay at their means.
        bounds: `P x 2`.
    """

    def __init__(self, candidates: Sequence[Candidate], layout: Layout, infer_noise: bool) -> None:
        self._layout = layout
        typical = rules.LENGTHSCALE[0] + math.log(max(layout.inputs.stop, 1)) / 2
        noise = rules.INFERRED_NOISE if infer_noise else rules.SOLVER_NOISE
        (mean, sd), self.bounds = np.empty((2, layout.size)), np.empty((layout.size, 2))
        for part, center, width, bounds in (
            (layout.inputs, typical, rules.LENGTHSCALE[1], BOUNDS["log_lengthscale"]),
            (layout.link, *rules.LINK_LENGTHSCALE, BOUNDS["log_lengthscale"]),
            (layout.bend, 0.0, 1.0, BOUNDS["warp_rate"]),
            (layout.noise, *noise, (-25.0, 12.0)),
            (layout.outputscale, 0.0, rules.OUTPUTSCALE_SD, (-30.0, 20.0)),
        ):
            mean[part], sd[part], self.bounds[part] = center, width, bounds
        covariance = np.diag(sd**2)
        covariance[layout.inputs, layout.inputs] += rules.SHARED_LENGTHSCALE_SD**2
        self.precision, self._root = np.linalg.inv(covariance), np.linalg.cholesky(covariance)
        self.means = np.tile(mean, (len(candidates), 1))
        self.used = np.ones_like(self.means, dtype=bool)
        for row, used, candidate in zip(self.means, self.used, candidates):
            if candidate.data.scaling.has_link and not candidate.ignores_lower:
                row[layout.inputs] += rules.SMOOTHER_ABOVE
            used[layout.link] = not candidate.ignores_lower
            used[layout.bend] = candidate.family.warped or candidate.family.ridged
            used[layout.noise] = candidate.has_solver_noise or infer_noise

    def penalty(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the negative log density at `B x P` offsets from the means, and its gradient."""
        gradient = offsets @ self.precision
        return 0.5 * (offsets * gradient).sum(1), gradient

    def precision_ratios(self, information: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of `1 + ΣI` in (12), given `K x P x P` information matrices."""
        whitened = np.nan_to_num(self._root.T @ information @ self._root, posinf=0, neginf=0)
        return 1 + np.linalg.eigvalsh(whitened).clip(min=0)

    def start_offsets(self) -> np.ndarray:
        """Return fixed draws, and a ladder of rows that moves all input lengthscales together."""
        layout, normals = self._layout, _normal_points(self._layout.size).copy()
        if layout.has("bend"):
            # These do not depend on the other parts, so an unlinked level starts as level 0 would.
            draws = _normal_points(2 * layout.inputs.stop)
            normals[:, layout.inputs], normals[:, layout.bend] = np.hsplit(draws, 2)
        ladder = np.zeros((len(_LADDER), layout.size))
        ladder[:, layout.inputs], ladder[:, layout.bend] = _LADDER[:, None], 0.3
        return np.concatenate([normals @ self._root.T, ladder])

    def clip(self, rows: np.ndarray) -> np.ndarray:
        """Return the nearest rows within the bounds."""
        return rows.clip(*self.bounds.T)


@cache
def _normal_points(dim: int) -> np.ndarray:
    return norm.ppf(qmc.Sobol(dim, rng=0).random(_DRAWS))
