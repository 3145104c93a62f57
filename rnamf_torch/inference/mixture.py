"""One level of the chain: the average of its components, by equation (8) of docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import FARTHEST_MATCH, Runs, largest, match_rows, unwrapped
from rnamf_torch.inference.blocks import BlockPredictor
from rnamf_torch.inference.moments import LowerOutput, Marginals
from rnamf_torch.inference.predictor import Expansion, Predictor
from rnamf_torch.levels import Hyperparameters, Level, on_scale
from rnamf_torch.linalg import TINY
from rnamf_torch.scales import LINEAR, Scale

_LEAST_LOG_RANGE = 10.0  # Rounding is then within the tolerance of a match.
_ROUNDING_NUGGET = 1e-10  # Up to here, a nugget stands for rounding and not for noise.
_STACKED_RUNS = 256  # Up to here, time goes on the number of calls more than on their arithmetic.


class LevelState(NamedTuple):
    """The smooth part of a level at `... x m` points, on the level's scale.

    `source` is the output of the level below, from which `lower` was made. There is one expansion
    for a stack of components, or else one for each.
    """

    mean: Tensor
    variance: Tensor
    lower: LowerOutput | None
    expansions: list[Expansion]
    X: Tensor
    source: Marginals | None = None


class Mixture:
    """The weighted average of a level's components, reduced to its means and covariances.

    Args:
        level: The source of the hyperparameters.
        runs: Its runs in the user's units, which may have batch dimensions.
        lower: The lower output at those runs, or None at level 0.
        differentiable: Whether gradients reach the hyperparameters.

    Attributes:
        components, weights: The values and normalised weights of those that have any weight.
        size: How many runs one prediction takes.
        correlations_per_point: How many it holds in memory at once.
        nugget_variance, solver_noise_variance, noise_variance: Averages, on the level's scale.
        solver_noise_weight: The weight of the components that have solver noise.
        unlinked_weight: The weight of the components that ignore the level below.
        surface: The noise of one run, where the runs are means or their variances differ.
    """

    def __init__(
        self, level: Level, runs: Runs, lower: LowerOutput | None, differentiable: bool = False
    ) -> None:
        self.runs, self.lower, self.transforms = runs, lower, level.transforms
        self._scaled = scaled = on_scale(runs, self.transforms.outputs)
        components = level.read_hyperparameters(differentiable)
        factors = [component.family.factor for component in components]
        # Neighbours that share a factor take one call.
        self.components = sorted(components, key=lambda c: factors.index(c.family.factor))
        self._block_size, self._landmarks = level.block_size_for(runs.y.shape[-1]), level.landmarks
        self.size = self._block_size or runs.y.shape[-1]
        total = sum(component.weight for component in self.components)
        self.weights = [component.weight / total for component in self.components]
        self._weights, pairs = (
            runs.y.new_tensor(self.weights),
            list(zip(self.weights, self.components)),
        )
        self.unlinked_weight = sum(weight for weight, c in pairs if c.ignores_lower)
        self.solver_noise_weight = sum(weight for weight, c in pairs if c.solver_noise_variance > 0)
        noises = [[c.nugget_variance, c.solver_noise_variance, c.noise_variance] for _, c in pairs]
        averages = self._average(torch.stack([*map(torch.stack, noises)]))
        self.nugget_variance, self.solver_noise_variance, self.noise_variance = averages
        self.run_noise, self.surface = scaled.noise + self.noise_variance, level.surface
        self._inexactness = self.run_noise  # It is 0 for a run whose latent value is known.
        if (scale := self.transforms.outputs).is_bounded:
            self._inexactness = self.run_noise + scale.censored_side(scaled.y).abs()

        is_small = len(components) > 1 and self.size <= _STACKED_RUNS
        stack = Hyperparameters.stack(self.components) if is_small else None
        self._is_stacked = stack is not None
        self.correlations_per_point = self.size * (len(components) if self._is_stacked else 1)
        if stack is None:
            self._parts = self.predictors
        else:
            lifted = Runs(self._lifted(scaled.X, 2), *(self._lifted(part) for part in scaled[1:]))
            self._parts = [Predictor(stack, lifted, self._lifted_output(lower))]
        width = self.components[0].coordinates.width[: runs.X.shape[-1]]
        self._width = width.clamp_min(_LEAST_LOG_RANGE).where(self.transforms.inputs.is_log, width)
        self._run_inputs = self.transforms.inputs(runs.X.detach())
        self._run_positions = self._run_inputs / self._width

    @cached_property
    def predictors(self) -> list[Predictor | BlockPredictor]:
        """A separate predictor for each component."""
        runs, lower, size = self._scaled, self.lower, self._block_size
        with torch.inference_mode(False), torch.enable_grad():
            if size:
                return [
                    BlockPredictor(c, runs, lower, size, self._landmarks) for c in self.components
                ]
            return [Predictor(component, runs, lower) for component in self.components]

    @property
    def ignores_lower(self) -> bool:
        """Whether no component takes the level below."""
        return self.unlinked_weight > 1 - 1e-9

    @property
    def typical_noise(self) -> Tensor:
        """The noise variance of a typical new run, on the level's scale, `... x 1`."""
        if self.surface is None:
            return self.run_noise.mean(-1, keepdim=True)
        known = self.transforms.outputs.latent_noise(self.runs.y, self.surface(self.runs.X))
        return known.mean(-1, keepdim=True) + self.noise_variance

    def state(self, X: Tensor, lower: LowerOutput | None) -> LevelState:
        """Predict the smooth part at `... x m x d` inputs, given the lower output there."""
        inputs, below = self._lifted(X, 2), self._lifted_output(lower)
        expansions = [part.predict(inputs, below) for part in self._parts]
        moments = [(e.mean, e.inherited_variance + e.kriging_variance) for e in expansions]
        return LevelState(*self._mix(moments), lower, expansions, X)

    def marginals(
        self, state: LevelState, scale: Scale | None = None, smooth: bool = False
    ) -> Marginals:
        """Return the output on this scale, or on the level's. `smooth` leaves solver noise out."""
        output = Marginals(state.mean, state.variance)
        if self.solver_noise_weight and not smooth:
            output = self._with_solver_noise(state)
        return output if scale is None else output.converted(self.transforms.outputs, scale)

    def output(self, state: LevelState) -> Marginals:
        """Return the output in the user's units."""
        return self.marginals(state, LINEAR)

    def observed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest run's output on its scale, and whether that is exact at `X`."""
        nearest, is_same = match_rows(self.transforms.inputs(X), self._run_inputs, self._width)
        y, noise = self._scaled.y, self._inexactness
        if y.ndim == noise.ndim == 1:
            return y[nearest], is_same & (noise == 0)[nearest]
        batch = torch.broadcast_shapes(nearest.shape[:-1], y.shape[:-1], noise.shape[:-1])
        y, noise, nearest = (part.expand(*batch, -1) for part in (y, noise, nearest))
        return y.gather(-1, nearest), is_same & (noise.gather(-1, nearest) == 0)

    def count_unknown(self, X: Tensor) -> int:
        """Return the most points that are not exact runs in any batch of `... x m x d` inputs."""
        if not self._interpolates:
            return X.shape[-2]
        distances = torch.cdist(self.position(X), self._run_positions, p=torch.inf)
        return int(unwrapped(distances.amin(-1).count_nonzero(-1)).max())

    @cached_property
    def _interpolates(self) -> bool:
        nugget = max(float(component.nugget) for component in self.components)
        return nugget <= _ROUNDING_NUGGET and not unwrapped(self._inexactness).any()

    def known_noise(self, X: Tensor) -> Tensor:
        """Return the known noise variance of new runs at these inputs, in the user's units."""
        return self.runs.noise.mean(-1, keepdim=True) if self.surface is None else self.surface(X)

    def inferred_noise(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the inferred noise variance in the user's units, for outputs of these moments."""
        return self.transforms.outputs.noise_in_units(mean, variance, self.noise_variance)

    def new_run_variance(self, state: LevelState) -> Tensor:
        """Return the variance of new runs at these points on the level's scale, with all noise."""
        if self.surface is None:
            noise = self.typical_noise
        else:
            scale = self.transforms.outputs
            known = scale.latent_noise(scale.inverse(state.mean), self.surface(state.X))
            noise = known + self.noise_variance
        return state.variance + noise + self.nugget_variance + self.solver_noise_variance

    def covariance(self, a: LevelState, b: LevelState, correlation: Tensor | None) -> Tensor:
        """Return it as `... x m x n`, given any correlation of the lower outputs' free parts."""
        correlation = None if correlation is None else self._lifted(correlation, 2)
        parts = [
            part.covariance(rows, columns, correlation)
            for part, rows, columns in zip(self._parts, a.expansions, b.expansions)
        ]
        if len(self.weights) == 1:
            return parts[0]
        rows, columns = (
            self._gathered([e.mean for e in side.expansions]) - side.mean.unsqueeze(-2)
            for side in (a, b)
        )
        return (rows.mT * self._weights) @ columns + self._weighted(parts, 2)

    def split_variance(self, state: LevelState) -> tuple[Tensor, Tensor]:
        """Split the variance into what the level below causes, and the rest, `... x m`.

        The first is by Hermite degree from 1, `... x m x J`, as (9) takes it. Disagreement between
        the components counts with the rest.
        """
        degrees = max(expansion.coefficients.shape[-1] for expansion in state.expansions)
        inherited, rest = [], []
        for predictor, expansion in zip(self._parts, state.expansions):
            terms, total = expansion.coefficients[..., 1:].square(), expansion.inherited_variance
            # Where the series stops short of the closed form, one more term holds the remainder.
            series = terms.sum(-1)
            terms = terms * (total / series.clamp_min(TINY**0.5)).clamp_max(1)[..., None]
            terms = torch.cat([terms, (total - series).clamp_min(0)[..., None]], dim=-1)
            shared = predictor.shared_variance(expansion)
            terms = torch.cat([terms[..., :1] + shared[..., None], terms[..., 1:]], dim=-1)
            inherited.append(torch.nn.functional.pad(terms, (0, degrees - terms.shape[-1])))
            rest.append((expansion.mean, expansion.kriging_variance - shared))
        return self._weighted(inherited, 2), self._mix(rest)[1]

    def slope(self, state: LevelState) -> Tensor:
        """Return the a₁ / √s of (7): the covariance with the lower output over its variance."""
        assert state.lower is not None and state.lower.free_variance is not None
        free, root = state.lower.free_variance, state.lower.shared_root
        first = self._weighted([e.coefficients[..., 1] for e in state.expansions], 1)
        return (
            first * state.lower.free_sd / (free if root is None else free + root.square().sum(-1))
        )

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each output's mean and variance given the other runs, on its scale, `... x n`."""
        return self._mix([part.leave_one_out() for part in self._parts])

    def position(self, X: Tensor) -> Tensor:
        """Return `... x m x d` inputs in units of their range."""
        return self.transforms.inputs(X.detach()) / self._width

    def _with_solver_noise(self, state: LevelState) -> Marginals:
        """Add solver noise, except at a run. That noise repeats, so there the output is known."""
        position, (mean, variance), noise = (
            self.position(state.X),
            state[:2],
            self.solver_noise_variance,
        )
        if self._is_clear_of_runs(position):
            return Marginals(mean, variance + noise, None, noise.expand_as(variance), position)
        values, is_run = self.observed(state.X)
        gain = (self.nugget_variance / variance).sqrt().clamp_max(1).where(is_run, 1.0)
        noise = torch.where(is_run, 0.0, noise).expand_as(gain)
        return Marginals(
            values.where(is_run, mean), gain**2 * variance + noise, gain, noise, position
        )

    def _is_clear_of_runs(self, position: Tensor) -> bool:
        """Test quickly whether a few points are all far from the runs, to spare the search."""
        is_few = torch.compiler.is_compiling() or 0 < position.numel() * self.runs.y.numel() < 2**16
        if not is_few:
            return False
        distances, limit = (
            torch.cdist(position, self._run_positions, p=torch.inf),
            2 * FARTHEST_MATCH,
        )
        return largest(-distances, -limit) <= -limit

    def _lifted(self, values: Tensor, dims: int = 1) -> Tensor:
        """Make room for any stack's components, before the last `dims` dimensions."""
        return values.unsqueeze(-1 - dims) if self._is_stacked else values

    def _lifted_output(self, lower: LowerOutput | None) -> LowerOutput | None:
        if lower is None or not self._is_stacked:
            return lower
        parts = zip(lower, (1, 1, 2))
        return LowerOutput._make(None if v is None else self._lifted(v, dims) for v, dims in parts)

    def _gathered(self, values: Sequence[Tensor]) -> Tensor:
        """Join the predictors' `... x m` values into `... x K x m`."""
        return values[0] if self._is_stacked else torch.stack(list(values), dim=-2)

    def _weighted(self, values: Sequence[Tensor], dims: int) -> Tensor:
        """Average the predictors' values, which have `dims` dimensions after any stack's."""
        if self._is_stacked:
            return (values[0] * self._weights.view(-1, *[1] * dims)).sum(-1 - dims)
        total = values[0] * self.weights[0] if len(values) > 1 else values[0]
        for weight, value in zip(self.weights[1:], values[1:]):
            total = total.add(value, alpha=weight)
        return total

    def _average(self, values: Tensor) -> Tensor:
        """Average `... x K x m` values around the first, so that equal ones come back exactly."""
        first = values[..., :1, :]
        return first[..., 0, :] + self._weights @ (values - first)

    def _mix(self, moments: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Return the mixture's mean and variance (8), from those of the predictors."""
        if len(self.weights) == 1:
            return moments[0]
        means, variances = map(self._gathered, zip(*moments))
        mean = self._average(means)
        gaps = means - mean.unsqueeze(-2)
        return mean, self._weights @ torch.addcmul(variances, gaps, gaps)
