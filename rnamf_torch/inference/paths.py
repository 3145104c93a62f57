"""Draws from the chain that are functions, by Matheron's rule (see docs/analysis.md).

`S` paths take `m x d` inputs that they share, or `S x m x d` inputs, a set each, and give `S x m`.
"""

from __future__ import annotations

import math
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rnamf_torch.data import unwrapped
from rnamf_torch.inference.blocks import BlockPredictor
from rnamf_torch.inference.chain import Chain
from rnamf_torch.inference.mixture import Mixture
from rnamf_torch.inference.moments import LowerOutput
from rnamf_torch.inference.predictor import Predictor
from rnamf_torch.inference.prior_paths import PriorPaths, normal, path_sums, systematic
from rnamf_torch.linalg import TINY, solve_rows

_PROBES, _NEW_CATEGORY = 96, 6  # One in this many has a category that no run has.
_KERNELS_AT_ONCE = 2**18
_NOISE_CELLS, _NOISE_VALUES = 1000, 2039  # Across each input's range; a prime number for all.


class LowerPaths(NamedTuple):
    """The lower output of each path, split as in `LowerOutput`.

    Attributes:
        given: With the free part fixed at each path's value.
        shared: The rest of each path's value, `S x m`, or None in a nested design.
    """

    given: LowerOutput
    shared: Tensor | None = None


class LevelOutput(NamedTuple):
    """A level's paths on its scale, each `S x m`."""

    smooth: Tensor
    whole: Tensor  # With the solver noise.


class ComponentRole(NamedTuple):
    """What the `S` paths take from one component."""

    mean_weights: Tensor  # The weight of its mean in each path, S x 1.
    rows: Tensor  # The paths that take its error.
    gain: Tensor  # The factor on that error.


class ChainPaths:
    """`count` paths of levels 0 to `top`. Each level takes the same path of the level below."""

    def __init__(self, chain: Chain, count: int, top: int, generator: Generator) -> None:
        self._chain = chain
        self._levels: list[LevelPaths] = []
        self._errors: list[Tensor | None] = []  # At unobserved runs, whitened, S x u.
        for level, mixture in enumerate(chain.levels[: top + 1]):
            errors = None
            if (unobserved := chain.unobserved[level]) is not None:
                values = self._lower_output(level, self._outputs(unobserved.states[0].X, level))
                errors = solve_rows(unobserved.factor, values - unobserved.source.mean)
            self._errors.append(errors)
            probes = _probes(mixture, generator)
            lower = self._lower(level, probes, self._outputs(probes, level))
            self._levels.append(LevelPaths(mixture, count, probes, lower, errors, generator))

    def __call__(
        self, X: Tensor, level: int, with_solver_noise: bool, latent: bool = False
    ) -> Tensor:
        """Evaluate one level's paths, in the user's units or else on its scale."""
        values = self._outputs(X, level + 1, with_solver_noise)[-1].whole
        return values if latent else self._chain.levels[level].transforms.outputs.inverse(values)

    def _outputs(self, X: Tensor, count: int, with_solver_noise: bool = True) -> list[LevelOutput]:
        """Evaluate the paths of the first `count` levels."""
        outputs: list[LevelOutput] = []
        for level, paths in enumerate(self._levels[:count]):
            outputs.append(paths(X, self._lower(level, X, outputs), with_solver_noise))
        return outputs

    def _lower_output(self, level: int, outputs: list[LevelOutput]) -> Tensor:
        """Return what a level takes from the paths below it, on the scale of its link."""
        transforms = self._chain.levels[level].transforms
        below = [paths.smooth if transforms.smooth_link else paths.whole for paths in outputs]
        source = self._chain.sources[level - 1]
        if source.scale.is_like(transforms.lower):
            return source.values(below)
        return transforms.lower(source.scale.inverse(source.values(below)))

    def _lower(self, level: int, X: Tensor, outputs: list[LevelOutput]) -> LowerPaths | None:
        if not level:
            return None
        values, errors = self._lower_output(level, outputs), self._errors[level]
        if errors is None:
            return LowerPaths(LowerOutput(values))
        root = self._chain.lower_output(self._chain.states(X, level - 1))[0].shared_root
        assert root is not None
        shared = path_sums(root, errors)
        return LowerPaths(LowerOutput(values - shared, None, root), shared)


class LevelPaths:
    """Paths with the mean and covariance of a mixture, given the lower output.

    A path is `m + Σ √w z (mean - m) + error √(w / q)`. The sum is over the components, with weights
    `w` and standard normal `z`, and `m` is their mean. The error is that of one component, picked
    with a probability `q` in proportion to its share of the variance.

    Args:
        probes, lower: Typical `m x d` inputs, and the lower output there.
        errors: The errors of the lower output at unobserved runs, whitened, `S x u`.
    """

    def __init__(
        self,
        mixture: Mixture,
        count: int,
        probes: Tensor,
        lower: LowerPaths | None,
        errors: Tensor | None,
        generator: Generator,
    ) -> None:
        self._mixture, weights = mixture, probes.new_tensor(mixture.weights)
        typical = None
        if lower is not None:  # Each probe takes another path.
            columns = torch.arange(len(probes))
            typical = lower.given._replace(mean=lower.given.mean[columns % count, columns])
        expansions = (predictor.predict(probes, typical) for predictor in mixture.predictors)
        variances = torch.stack([expansion.kriging_variance for expansion in expansions], dim=1)
        shares = (weights * variances / (variances @ weights).clamp_min(TINY)[:, None]).norm(dim=0)
        shares = shares / shares.sum()
        picks = systematic(shares, count, generator)[torch.randperm(count, generator=generator)]
        draws = normal(generator, probes, count, len(weights)) * weights.sqrt()
        mean_weights = weights + draws - weights * draws.sum(1, keepdim=True)
        self._components = []
        for i, predictor in enumerate(mixture.predictors):
            rows, gain = (picks == i).nonzero()[:, 0], (weights[i] / shares[i]).sqrt()
            central = predictor.block(int(predictor.box_of(probes[:1])))[0]
            prior = PriorPaths(central, probes, typical, len(rows), float(shares[i]), generator)
            role = ComponentRole(mean_weights[:, i, None], rows, gain)
            self._components.append(ComponentPaths(predictor, prior, role, errors, generator))
        self._hash = torch.randint(1, _NOISE_VALUES, probes.shape[1:], generator=generator)
        self._noise = mixture.solver_noise_variance.sqrt() * normal(
            generator, probes, count, _NOISE_VALUES
        )

    def __call__(self, X: Tensor, lower: LowerPaths | None, with_solver_noise: bool) -> LevelOutput:
        first, *others = (component(X, lower) for component in self._components)
        smooth = whole = sum(others, first)
        if (mixture := self._mixture).solver_noise_weight and with_solver_noise:
            # Solver noise repeats, so it is a function of the cell that an input lies in.
            cells = (_NOISE_CELLS * mixture.position(X) + 1 / math.pi).floor() % _NOISE_VALUES
            index = (cells.long() * self._hash.to(X.device)).sum(-1) % _NOISE_VALUES
            whole = smooth + self._noise.gather(1, index.expand_as(smooth))
        # Neither that nor the nugget keeps a path from an exact run.
        values, is_run = mixture.observed(X)
        return LevelOutput(smooth, (values + (smooth - smooth.detach())).where(is_run, whole))


class ComponentPaths:
    """One component's part of each path.

    By Matheron's rule, an error is a draw from the prior less the kriging of that draw at the runs.
    Both krigings are one sum over the runs.
    """

    def __init__(
        self,
        predictor: Predictor | BlockPredictor,
        prior: PriorPaths,
        role: ComponentRole,
        errors: Tensor | None,
        generator: Generator,
    ) -> None:
        self._predictor, self._prior = predictor, prior
        self._mean_weights, self._rows, self._gain = role
        self._weights: dict[int, tuple[Tensor, Tensor]] = {}
        runs, lower = predictor.runs, predictor.lower
        root = lower and lower.shared_root
        shared = None if root is None or errors is None else errors @ root.T
        drawn = []
        for some in torch.arange(len(runs.y)).split(2048):
            at_runs = None if shared is None else shared[:, some]
            drawn.append(
                self._from_prior(runs.X[some], lower and LowerPaths(lower.take(some), at_runs))
            )
        variance = predictor.values.run_variance(runs.noise)
        noise = variance.sqrt() * normal(generator, runs.X, len(role.rows), len(runs.y))
        self._drawn = torch.cat(drawn, dim=1) + role.gain * noise

    def __call__(self, X: Tensor, lower: LowerPaths | None) -> Tensor:
        boxes, given = self._predictor.box_of(X), lower and lower.given
        if len(used := unwrapped(boxes).unique().tolist()) == 1:
            total = self._kriging(used[0], X, given)
        else:
            total = X.new_zeros(len(self._mean_weights), X.shape[-2])
            for box in used:
                some = (boxes == box).reshape(-1, X.shape[-2]).any(0).nonzero()[:, 0]
                values = self._kriging(box, X[..., some, :], given and given.take(some))
                total = total.index_add(1, some, values.where(boxes[..., some] == box, 0.0))
        if not len(self._rows):
            return total
        X = X if X.ndim == 2 else X[self._rows]
        return total.index_add(0, self._rows, self._from_prior(X, lower))

    def _from_prior(self, X: Tensor, lower: LowerPaths | None) -> Tensor:
        if lower is None:
            return self._gain * self._prior(X, None)
        values = lower.given.mean.expand(len(self._mean_weights), -1)[self._rows]
        if lower.shared is None:
            return self._gain * self._prior(X, values)
        shared, slope = lower.shared[self._rows], self._predictor.values.trend_slope
        return self._gain * (self._prior(X, values + shared) + slope * shared)

    def _kriging(self, box: int, X: Tensor, lower: LowerOutput | None) -> Tensor:
        block, rows = self._predictor.block(box)
        if box not in self._weights:
            # They must serve later calls too, whatever autograd mode this one is in.
            with torch.inference_mode(False), torch.no_grad():
                residuals = self._mean_weights * block.residuals
                residuals = residuals.index_add(0, self._rows, -self._drawn[:, rows])
                self._weights[box] = block.kriging.solve(residuals)
        weights, trend = self._weights[box]
        copies = 1 if lower is None and X.ndim == 2 else len(weights)
        size, parts = max(_KERNELS_AT_ONCE // (copies * weights.shape[1]), 16), []
        for start in range(0, X.shape[-2], size):
            some = slice(start, start + size)
            kernels, terms, plugged_in = block.basis(X[..., some, :], lower and lower.take(some))
            kriged = path_sums(kernels, weights) + path_sums(terms, trend)
            parts.append(kriged + self._mean_weights * plugged_in)
        return torch.cat(parts, dim=1)


def _probes(mixture: Mixture, generator: Generator) -> Tensor:
    """Return inputs among a level's runs, near and far. A large level's keep to one block."""
    X, position = mixture.runs.X, mixture.position(mixture.runs.X)
    X = X[(position - position.median(0).values).norm(dim=1).argsort()[: mixture.size]]
    # A probe starts at a run, and heads for a point that mixes the coordinates of other runs.
    picks = (torch.randint(len(X), (_PROBES, k), generator=generator) for k in (1, X.shape[1]))
    starts, ends = (X.gather(0, rows.to(X.device).expand(-1, X.shape[1])) for rows in picks)
    steps = torch.logspace(-1.5, 0, _PROBES, dtype=X.dtype, device=X.device)[:, None]
    probes = starts + steps * (ends - starts)
    codes = list(mixture.components[0].family.categorical)
    probes[:, codes] = ends.where(steps > 0.5, starts)[:, codes]
    # Some are in a category that this level has never run, where the variance may be far greater.
    for row, column in zip(range(_PROBES - 1, 0, -_NEW_CATEGORY), cycle(codes)):
        probes[row, column] = mixture.runs.X[:, column].max() + 1
    return probes
