"""What one level's fit is given, and what it returns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.data import UNBOUNDED, Range, Runs, Scaling, read_flags, scaling_of, varies
from rnamf_torch.fitting import rules
from rnamf_torch.inference import Chain, LevelState, LowerOutput, blend_scale
from rnamf_torch.kernels import Family
from rnamf_torch.levels import Hyperparameters, Level
from rnamf_torch.scales import LINEAR, Scale, Transforms

_PROBE_SOURCES, _PROBES = 5000, 96
_PROBE_STEP = 0.35  # Of the difference between two runs.


class Choices(NamedTuple):
    """The model's keywords for one level: True or False to decide, or None to let the runs."""

    solver_noise: bool | None = None
    ignore_outliers: bool | None = None
    log_outputs: bool | None = None
    log_inputs: bool | None = None
    use_lower: bool | None = None
    approximate: bool | None = None

    def settled(self) -> Choices:
        """Make each open choice as the paper does, except for `approximate`."""
        paper = Choices(False, False, False, False, True)
        return Choices(*(fixed if given is None else given for given, fixed in zip(self, paper)))


def read_choices(count: int, **keywords: Any) -> list[Choices]:
    """Read keywords that hold one value for all `count` levels, or one for each."""
    columns = {name: read_flags(v, name, count, optional=True) for name, v in keywords.items()}
    return [Choices(**{name: v[level] for name, v in columns.items()}) for level in range(count)]


class FitOptions(NamedTuple):
    """What the user has asked of a fit. See `RecursiveNonAdditiveModel.fit`."""

    use_prior: bool
    plug_in: bool  # Whether to leave out the trend's uncertainty.
    num_restarts: int
    centered: bool  # Whether the trend has a constant.
    choices: Choices
    bounds: Range = UNBOUNDED  # Of the outputs.
    fidelities: tuple[int, ...] = ()  # The inputs that only set the accuracy.


class LowerLevels:
    """The fitted levels below the one that is being fitted, and the lower output that they give.

    Args:
        chain: The fitted levels.
        X: The inputs of all levels' runs, `n x d`. New inputs are taken to be like them.
        categorical: The inputs that hold categories' codes.

    Attributes:
        weights: The weight of each level in the lower output. Without any, it is the last level's.
        runs: Each level's runs, cheapest first. Those of the lower output stand in for the last.
        input_scale: The scale on which the lower output takes the inputs.
        scale: The scale on which it is normal.
        solver_noise_weight: The probability that the lower output has solver noise.
        any_solver_noise_weight: The greatest such probability of any level.
    """

    def __init__(self, chain: Chain, X: Tensor, categorical: Sequence[int]) -> None:
        self._chain, self._X, self._categorical = chain, X, categorical
        self._states_at_probes: dict[str, list[LevelState]] = {}  # By the scale of the inputs.
        self.any_solver_noise_weight = max(level.solver_noise_weight for level in chain.levels)
        self._take(())

    def with_weights(self, weights: Sequence[float]) -> LowerLevels:
        """Return the same levels, with these weights in the lower output."""
        result = copy.copy(self)
        result._take(weights)  # noqa: SLF001
        return result

    def output(self, X: Tensor, transforms: Transforms, is_large: bool = False) -> LowerOutput:
        """Return the lower output at the `n x d` inputs of the level's runs."""
        source = self._chain.source(self.weights, transforms.smooth_link)
        return self._chain.at_runs(source, X, transforms, is_large)[0]

    def level_means(self, X: Tensor) -> tuple[Scale, Tensor]:
        """Return the scale on which all levels would be blended, and their `n x L` means on it."""
        scale, rows = blend_scale(self._chain.levels), np.eye(len(self.runs)).tolist()
        return scale, torch.stack([self._means(X, scale, weights) for weights in rows], dim=1)

    def typical_variance(self, transforms: Transforms) -> float:
        """Return the variance of the lower output at a typical new input."""
        if (key := str(self.input_scale.stored.tolist())) not in self._states_at_probes:
            probes = probes_among(self._X, self.input_scale, self._categorical)
            self._states_at_probes[key] = self._chain.states(probes)
        source = self._chain.source(self.weights, transforms.smooth_link)
        output = source.marginals(self._states_at_probes[key], transforms.lower)
        return float(output.variance.mean())

    def _take(self, weights: Sequence[float]) -> None:
        levels, source = self._chain.levels, self._chain.source(weights)
        self.weights, self.input_scale = weights, source.highest.transforms.inputs
        self.scale = source.scale
        self.solver_noise_weight = max(levels[k].solver_noise_weight for k in source.weights)
        last = source.highest.runs.detached()
        if len(source.weights) > 1:
            last = last._replace(y=self._means(last.X, LINEAR, weights))
        self.runs = [*(level.runs.detached() for level in levels[:-1]), last]

    def _means(self, X: Tensor, scale: Scale, weights: Sequence[float]) -> Tensor:
        source, transforms = self._chain.source(weights), Transforms(lower=scale)
        return self._chain.at_runs(source, X, transforms, is_large=True)[0].mean


def probes_among(
    X: Tensor, scale: Scale, categorical: Sequence[int], count: int = _PROBES
) -> Tensor:
    """Return `count` new inputs that are distributed on this scale as `n x d` inputs are."""
    X = X[:: len(X) // _PROBE_SOURCES + 1]
    # Sorting would let the categories' codes matter.
    points, rng = scale(X) if categorical else scale(X).unique(dim=0), np.random.default_rng(0)
    rows = rng.integers(len(points), size=(3, count))
    start, ahead, behind = points[torch.from_numpy(rows)]
    probes = (start + _PROBE_STEP * (ahead - behind)).clamp(*points.aminmax(dim=0))
    for column in categorical:
        probes[:, column] = points[rng.integers(len(points), size=count), column]
    return scale.inverse(probes)


@dataclass(frozen=True)
class FitTask:
    """One level to fit, read once from the model."""

    runs: Runs  # In the user's units.
    all_runs: Sequence[Runs]  # Of every level, with their outliers.
    below: LowerLevels | None
    families: Sequence[Family]
    trend_terms: int
    infer_noise: bool  # Whether a noise variance that all runs share is a parameter.
    nugget: float
    options: FitOptions
    previous: Sequence[Hyperparameters]  # Earlier values to start from too.

    @staticmethod
    def of(
        levels: Sequence[Level], below: Chain, options: FitOptions, previous: Level | None
    ) -> FitTask:
        """Build the task of the first level that `below` lacks."""
        all_runs, index = [level.all_runs.detached() for level in levels], len(below.levels)
        X, level = torch.cat([runs.X[runs.y.argsort()] for runs in all_runs]), levels[index]
        nugget = float(level.heaviest.noise.nugget)
        if options.use_prior and len(level.families) > 1:
            nugget = rules.NUGGET * max(min(len(all_runs[index].y), 1000) / 100, 1)
        return FitTask(
            all_runs[index],
            all_runs,
            LowerLevels(below, X, level.families[0].categorical) if index else None,
            level.families,
            level.trend_terms,
            level.infers_noise and level.surface is None,
            nugget,
            options,
            [] if previous is None else previous.read_hyperparameters(),
        )

    @property
    def index(self) -> int:
        """The number of the level, from 0 for the cheapest."""
        return len(self.below.runs) if self.below else 0

    @property
    def categorical(self) -> tuple[int, ...]:
        """The inputs that hold categories' codes."""
        return self.families[0].categorical

    @property
    def is_default(self) -> bool:
        """Whether the user has named neither a kernel nor plain maximum likelihood."""
        return self.options.use_prior and len(self.families) > 1

    @property
    def choices(self) -> Choices:
        """The user's choices, and those that follow from the runs or from other options."""
        choices = self.options.choices
        if self.infer_noise or self.runs.noise.any():
            choices = choices._replace(solver_noise=False)
        if self.below is None:
            choices = choices._replace(use_lower=True)
        elif choices.use_lower is None and varies(self.runs.y) > varies(self.below.runs[-1].y):
            choices = choices._replace(use_lower=False)
        if choices.log_outputs is None and not self.options.centered:
            choices = choices._replace(log_outputs=False)
        return choices

    @property
    def is_on_bound(self) -> Tensor:
        """Which of its runs sit on a bound of the outputs, `n`."""
        return torch.isin(self.runs.y, self.runs.y.new_tensor(self.options.bounds))

    def on(self, rows: Tensor) -> FitTask:
        """Return the task with only the runs at these indices, or under this mask."""
        return replace(self, runs=self.runs.take(rows))

    def choosing(self, **flags: bool | None) -> FitTask:
        """Return the task with these choices changed."""
        choices = self.options.choices._replace(**flags)
        return replace(self, options=self.options._replace(choices=choices))

    def scaling(self, transforms: Transforms) -> Scaling:
        """Return the units of its hyperparameters on these scales."""
        lower = self.below.runs if self.below else []
        levels = [*lower, self.runs, *self.all_runs[self.index + 1 :]]
        return scaling_of(levels, self.index, transforms, self.options.centered)

    def lower(self, transforms: Transforms, is_large: bool = False) -> LowerOutput | None:
        """Return the lower output at its runs."""
        return self.below.output(self.runs.X, transforms, is_large) if self.below else None


class LevelFit(NamedTuple):
    """All that a fit has found. See `Level` for the last four."""

    scaling: Scaling
    components: Sequence[Hyperparameters]  # Heaviest first.
    outliers: Tensor
    approximate: bool = False
    landmarks: Tensor | None = None
    lower_weights: Sequence[float] = ()

    @torch.no_grad()
    def write(self, level: Level) -> None:
        """Give the level these results."""
        level.set_all_runs(level.all_runs, self.outliers)
        level.lower_weights = level.lower_weights.new_tensor(self.lower_weights)
        level.approximate.fill_(self.approximate)
        level.landmarks = level.landmarks[:0] if self.landmarks is None else self.landmarks
        gps = level.arrange(self.scaling, [values.family.name for values in self.components])
        level.write_hyperparameters(gps, self.components)
