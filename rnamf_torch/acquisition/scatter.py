"""Scatter that is added to a design's inputs, and what it does to the design (docs/design.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import RBFInterpolator
from torch import Tensor
from torch.special import ndtr, ndtri

from rnamf_torch import data
from rnamf_torch.acquisition.quantities import Forecaster
from rnamf_torch.designs import farthest_rows

_DRAWS = 2**11
_NODES_PER_INPUT = 8
_QUANTILE_WINDOW = 0.25  # A quantile averages the draws within about this of its log probability.


def read_tolerances(tolerances: Any, schema: data.Schema) -> dict[int, Any]:
    """Return the entry of each input that has scatter, by position."""
    if isinstance(tolerances, Mapping):
        entries = {schema.input_column(key, "tolerances"): v for key, v in tolerances.items()}
        if len(entries) < len(tolerances):
            raise ValueError("tolerances gives one input both by name and by position. Keep one.")
    elif isinstance(tolerances, (list, tuple)) and len(tolerances) == schema.dim:
        entries = dict(enumerate(tolerances))
    else:
        raise ValueError(
            f"tolerances must map some of the inputs {schema.names} to distributions, or list one "
            f"for each, with None for no scatter, not {tolerances!r}."
        )
    scattered = {}
    for column, entry in sorted(entries.items()):
        what = f"tolerances, for the input {schema.names[column]!r},"
        if isinstance(entry, Real) and entry:
            raise ValueError(
                f"{what} is the number {entry!r}. Say how it scatters: stats.norm(0, {entry!r}), "
                f"or (-{entry!r}, {entry!r}) for a uniform tolerance."
            )
        if entry is not None and not isinstance(entry, Real):
            if column in schema.categories.columns:
                raise ValueError(f"{what} cannot be added to a category. Leave it out.")
            scattered[column] = entry
    if not scattered:
        raise ValueError("tolerances gives no input any scatter. Give one, or leave it out.")
    return scattered


class Scatter:
    """The offsets of `r` inputs, as `N` weighted draws that reach as far as `reliability` needs.

    The emulator is evaluated at `S` nodes among them, and interpolated to the others.

    Attributes:
        columns: The positions of the inputs that scatter.
        offsets, weights: The draws, `N x d`, and their probabilities, `N`.
        errors: For each draw, a standard normal score of the emulator's error, `N`.
        nodes: `S x d` offsets. The first is zero.
        interpolation: Maps values at the nodes to values at the draws, `S x N`.
    """

    def __init__(
        self, tolerances: Any, correlation: Any, reliability: float, schema: data.Schema
    ) -> None:
        entries = read_tolerances(tolerances, schema)
        self.columns, self.reliability, self._dim = list(entries), reliability, schema.dim
        names = [schema.names[column] for column in self.columns]
        own = data.Schema(len(names), names)
        self._inputs = data.independent_inputs(list(entries.values()), "tolerances", own)
        if correlation is not None:
            matrix = data.read_correlation(correlation, schema)
            among = matrix[self.columns][:, self.columns]
            if matrix.triu(1).count_nonzero() > among.triu(1).count_nonzero():
                raise ValueError(f"correlation may only join the inputs with tolerances: {names}.")
            self._inputs = data.correlated(self._inputs, among)

        self.offsets, self.weights, scores = self.draws(_DRAWS, seed=0)
        self.errors, offsets = scores[:, -1], self.offsets[:, self.columns]
        if not (is_spread := data.varies(offsets)).all():
            name = names[int((~is_spread).nonzero()[0])]
            raise ValueError(f"tolerances, for the input {name!r}, does not vary. Leave it out.")
        radius = math.sqrt(self._reliability_index**2 + len(names)) + 0.5
        is_near = scores[:, :-1].norm(dim=1) <= radius
        sd = offsets[is_near].std(0)
        sd = sd.where(sd > 0, offsets.std(0))
        points, nominal = offsets[is_near] / sd, torch.zeros_like(offsets[:1])
        rows = farthest_rows(points, nominal, _NODES_PER_INPUT * len(names))
        nodes = torch.cat([nominal, points[rows]])
        self.nodes = self._placed(nodes * sd)
        basis = RBFInterpolator(
            nodes, np.eye(len(nodes)), kernel="multiquadric", epsilon=0.3, degree=1
        )
        self.interpolation = torch.from_numpy(basis(offsets / sd)).T.contiguous()

    def draws(self, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return `count x d` offsets, their probabilities, and `count x (r + 1)` normal scores.

        The last score is the emulator's. All are widened by the factor that is best for a limit in
        an unknown direction.
        """
        dim = len(self.columns) + 1
        factor = math.sqrt(1 + self._reliability_index**2 / dim)
        scores = factor * ndtri(data.unit_points(count, dim, seed))
        weights = ((factor**-2 - 1) / 2 * scores.square().sum(1)).softmax(0)
        return self._placed(self._inputs.from_unit(ndtr(scores[:, :-1]))), weights, scores

    @property
    def _reliability_index(self) -> float:
        return abs(float(ndtri(torch.tensor(self.reliability, dtype=torch.float64))))

    def _placed(self, offsets: Tensor) -> Tensor:
        placed = offsets.new_zeros(len(offsets), self._dim)
        placed[:, self.columns] = offsets
        return placed


class Margins(NamedTuple):
    """How far `b` designs are inside their limits, in standard deviations of the runs.

    Attributes:
        value: The margin that is met with the wanted probability. From 0 up, a design is reliable.
        sd: The emulator's standard deviation of that margin.
        critical: The weight of each draw in it, `b x N`.
        quantity: The quantity that is nearest to its limit at each draw, `b x N`.
    """

    value: Tensor
    sd: Tensor
    critical: Tensor
    quantity: Tensor


class ScatteredDesigns:
    """The emulator's view of `b` designs under scatter. The first quantity is the objective.

    Args:
        limits: The ranges of the other quantities, on their scales.
        units: Each quantity's standard deviation over the runs, on its scale, `k`.

    Attributes:
        mean, sd: Each design's mean objective, and the emulator's standard deviation of it, `b`.
    """

    def __init__(
        self,
        X: Tensor,
        scatter: Scatter,
        forecaster: Forecaster,
        limits: Sequence[data.Range],
        units: Tensor,
    ) -> None:
        self._scatter, self._units = scatter, units
        self._ends = [(j, *end) for j, ends in enumerate(limits, 1) for end in ends.ends]
        self._interpolation, self._weights = scatter.interpolation.to(X), scatter.weights.to(X)
        points = X[:, None] + scatter.nodes.to(X)
        moments = forecaster.latent_moments(points.flatten(0, 1))
        self._mean, self._sd = (part.unflatten(0, points.shape[:2]) for part in moments)
        mean, variance = forecaster.scales[0].moments(self._mean[..., 0], self._sd[..., 0] ** 2)
        quadrature = self._interpolation @ self._weights
        self.mean = mean @ quadrature
        # The errors of one design's draws are taken to move together, which errs on the wide side.
        self.sd = variance.detach().sqrt() @ quadrature.abs() / quadrature.abs().sum()

    def margins(self, with_errors: bool, share: float = 1.0) -> Margins:
        """Return (3) of docs/design.md, with or without the emulator's error as further scatter.

        `share` scales the probability of failure that is allowed.
        """
        margin, sd, quantity = self._at_draws(with_errors)
        ordered, order = margin.sort(dim=1)
        # A window of draws in place of one gives the quantile a steady gradient.
        shortfall = self._weights[order].cumsum(1) / (share * (1 - self._scatter.reliability))
        window = ndtr(shortfall.log() / _QUANTILE_WINDOW)
        window = window.diff(dim=1, prepend=torch.zeros_like(window[:, :1])) / window[:, -1:]
        critical = torch.zeros_like(window).scatter(1, order, window)
        return Margins((ordered * window).sum(1), (critical * sd).sum(1), critical, quantity)

    def reliability(self) -> Tensor:
        """Return the probability that all limits hold, with the emulator's error counted, `b`."""
        return (self._at_draws(True)[0] >= 0).to(self._weights) @ self._weights

    def _at_draws(self, with_errors: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the least margin at each draw, its sd and its quantity, each `b x N`."""
        least = self._weights.new_ones(len(self.mean), len(self._weights))
        least_sd, quantity = torch.zeros_like(least), torch.zeros_like(least, dtype=torch.long)
        for index, (j, end, side) in enumerate(self._ends):
            margin = side * (end - self._mean[..., j]) / self._units[j] @ self._interpolation
            sd = (self._sd[..., j] / self._units[j] @ self._interpolation).clamp_min(0)
            if with_errors:
                margin = margin - side * sd * self._scatter.errors.to(sd)
            is_less = (margin < least) | (index == 0)
            least, least_sd = margin.where(is_less, least), sd.where(is_less, least_sd)
            quantity = quantity.masked_fill(is_less, j)
        return least, least_sd, quantity
