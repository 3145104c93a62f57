"""The region where runs are allowed, with sampling and local optimisation in it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.exceptions.warnings import OptimizationWarning
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from rnamf_torch.acquisition.fidelities import TargetFidelities
from rnamf_torch.acquisition.nonlinear import Margin, pulled_back, read_margins
from rnamf_torch.acquisition.polytope import SLACK, LinearRows, Polytope
from rnamf_torch.data import (
    SINGLE_PRECISION,
    InputDistribution,
    MappedInputs,
    SampledInputs,
    Schema,
    Space,
    box_widths,
    listed,
    sobol_points,
    uniform_inputs,
)

Constraint = tuple[Any, Any, float]
Score = Callable[[Tensor], Tensor]

_OVERSAMPLING = 32
_MAX_LISTED = 2048  # A region with at most this many distinct inputs is scored exhaustively.
_LOG_MIN_STEP = -2.5  # log10 of the shortest step in `around`, relative to the region's size.
_MAX_STEPPED = 20  # An integer with more values is optimised as a real number, then rounded.
_MAX_STEPS = 4
_MAX_REJECTIONS = 2**17
_MAX_SLACK = 1e-3  # In widths. Far from zero, rounding error could exceed a narrow box's width.


class Region:
    """A box with linear and nonlinear constraints, and perhaps a finite pool of inputs.

    It computes on the unit cube, so that the units of the inputs cannot matter.

    Attributes:
        schema: What its inputs are called, and the values that the discrete ones take in it.
        fidelities: The inputs that only set a run's accuracy, and their targets.
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        input_names: Sequence[str] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        nonlinear_inequality_constraints: Any = None,
        candidates: Tensor | None = None,
        space: Space = Space(),  # noqa: B008
        fidelities: TargetFidelities = TargetFidelities(),  # noqa: B008
    ) -> None:
        self.fidelities = fidelities
        self.bounds, self.widths, self.space = bounds, box_widths(bounds), space
        names = None if input_names is None else [*input_names]
        self.schema = Schema(bounds.shape[1], names, space)
        self._cube = torch.stack([torch.zeros_like(bounds[0]), torch.ones_like(bounds[0])])
        self._polytope = Polytope(
            self._read_constraints(inequality_constraints, "inequality_constraints"),
            self._read_constraints(equality_constraints, "equality_constraints"),
        )
        self._margins = read_margins(nonlinear_inequality_constraints, self.schema)
        self._arguments: dict[str, Any] = {
            "input_names": names,
            "inequality_constraints": inequality_constraints,
            "equality_constraints": equality_constraints,
            "nonlinear_inequality_constraints": nonlinear_inequality_constraints,
            "fidelities": fidelities,
        }
        self.pool, self._has_candidates = candidates, candidates is not None
        if candidates is None and space and space.count(bounds) <= _MAX_LISTED:
            candidates = space.grid(bounds)
        if candidates is not None:
            if (outside := ~self._in_box(candidates)).any():
                raise ValueError(
                    f"Row {int(outside.nonzero()[0])} of candidates lies outside the bounds"
                    f"{' or between their discrete values' * bool(space)}: "
                    f"{candidates[outside][0].tolist()}. Widen the bounds, or remove it."
                )
            self.pool = candidates[self.contains(candidates)]

    @property
    def is_box(self) -> bool:
        """Whether any input within the bounds may be run."""
        return not (self._has_candidates or self._is_constrained)

    @property
    def _is_constrained(self) -> bool:
        return bool(self._polytope or self._margins)

    @cached_property
    def at_target(self) -> Region:
        """The part of this region in which the fidelities are at their targets."""
        if (bounds := self.fidelities.project(self.bounds)).equal(self.bounds):
            return self
        pool = self.pool if self._has_candidates else None
        if pool is not None and not len(pool := pool[self.fidelities.are_met(pool)]):
            raise ValueError("No row of candidates is at the target_fidelities. Add some that are.")
        targets = self.fidelities.values
        listed = {j: (targets[j],) if j in targets else v for j, v in self.space.listed.items()}
        space = replace(self.space, listed=listed)
        region = Region(bounds, candidates=pool, space=space, **self._arguments)
        region.widths = self.widths  # They say how near to a target still counts as at it.
        return region

    def widened(self, offsets: Tensor) -> Region:
        """Return the region that also holds its inputs plus each of `o x d` offsets."""
        pool = self.pool if self._has_candidates else None
        pool = pool if pool is None else (pool + offsets.unique(dim=0)[:, None]).flatten(0, 1)
        listed = {j: v for j, v in self.space.listed.items() if not offsets[:, j].any()}
        integers = tuple(j for j in self.space.integers if not offsets[:, j].any())
        space = replace(self.space, listed=listed, integers=integers)
        bounds = self.bounds + torch.stack(offsets.aminmax(dim=0))
        return Region(bounds, candidates=pool, space=space, **self._arguments)

    def restricted(self, margin: Margin) -> Region:
        """Return this region with one more nonlinear constraint, to `climb` in."""
        region = copy.copy(self)
        vars(region)["_margins"] = [*self._margins, margin]
        return region

    @cached_property
    def distribution(self) -> InputDistribution:
        """The uniform distribution within the bounds and constraints. It ignores candidates."""
        uniform = uniform_inputs(self.bounds, self.schema)
        if not self._is_constrained:
            return uniform
        if self.pool is not None and len(self.pool) and not self._has_candidates:
            return MappedInputs(uniform.dim, self._listed_inputs, is_independent=False)
        if self._allows(uniform.draw(2**12)).double().mean() >= 1 / _OVERSAMPLING:
            return replace(uniform, is_independent=False, allowed=self._allows)
        return SampledInputs(uniform.dim, self._sample_on_cpu)

    def contains(self, X: Tensor) -> Tensor:
        """Return which of `n x d` inputs meet the bounds and constraints, `n`."""
        inside = self._in_box(X) & X.new_tensor(self._polytope.contains(self._to_cube(X))).bool()
        for margin in self._margins:
            if inside.any():
                inside = inside.masked_scatter(inside, margin(X[inside]) >= 0)
        return inside

    def designs(self, count: int, seed: int) -> Tensor:
        """Return up to `count x d` inputs that may be run: of the pool, or else a sample."""
        if self.pool is None:
            return self.sample(count, seed)
        rows = torch.randperm(len(self.pool), generator=torch.Generator().manual_seed(seed))
        return self.pool[rows[:count]]

    def nearest(self, X: Tensor) -> Tensor:
        """Move `n x d` inputs into the pool or the box, and drop any that stay ruled out."""
        if self.pool is not None and len(self.pool):
            return self.pool[torch.cdist(X / self.widths, self.pool / self.widths).argmin(1)]
        X = self.space.snapped(X.clamp(*self.bounds), self.bounds)
        return X[self.contains(X)]

    def sample(self, count: int, seed: int) -> Tensor:
        """Return `count x d` space-filling allowed points, or fewer with discrete inputs."""
        if not self._is_constrained:
            return self._sample_box(count, seed)
        filled = self._sample_box(_OVERSAMPLING * count, seed)
        points = filled[self.contains(filled)]
        if len(points) >= count:
            return points[:count]
        return self._sample_thin(count, seed, points)

    def _sample_thin(self, count: int, seed: int, points: Tensor) -> Tensor:
        """Sample a region of which rejection sampling found too few `points`."""
        if not self._margins:
            return self._hit_and_run(count, seed, points)
        if self._polytope:
            filled = self._hit_and_run(max(_OVERSAMPLING * count, _MAX_LISTED), seed, points)
        else:
            filled = self._sample_box(max(_OVERSAMPLING * count, _MAX_REJECTIONS), seed)
        if not len(points := filled[self.contains(filled)]):
            raise ValueError(
                f"None of {len(filled):,} inputs within the bounds meets "
                "nonlinear_inequality_constraints. Each must be at least 0, or True, where a run "
                "is allowed. If few inputs are, narrow the bounds or list them as candidates."
            )
        return points[:count]

    def _hit_and_run(self, count: int, seed: int, points: Tensor) -> Tensor:
        """Sample the linear constraints, however thin. `points` are known to meet them."""
        is_constrained = self.bounds.new_tensor(self._polytope.columns).bool()
        discrete = [column for column in self.space.columns if is_constrained[column]]
        filled = self._sample_box(count * (4 if discrete else 1), seed)
        inside = self._from_cube(filled.new_tensor(self._polytope.sample(len(filled), seed)))
        inside = inside.where(is_constrained, filled)
        if not discrete:
            return inside
        # Mere rounding would seldom reach a listed number that has close neighbours.
        X = self.space.snapped(inside, self.bounds)
        X[::2, discrete] = filled[::2, discrete]
        points = torch.cat([self._repair(X, inside), points])
        if not (allowed := self.contains(points)).any():
            raise ValueError(
                "No whole or listed numbers were found that meet the constraints. Loosen them, or "
                "list the allowed inputs as candidates."
            )
        return points[allowed][:count]

    @cached_property
    def typical_points(self) -> Tensor:
        """A fixed sample of allowed inputs, `64 x d`."""
        return self.sample(64, seed=0)

    def around(self, centers: Tensor, samples: Tensor, generator: torch.Generator) -> Tensor:
        """Return up to `n` allowed inputs, at log-spaced distances from `m x d` centers.

        The steps are differences of `n x d` allowed samples, and so keep to any equalities.
        """
        if not len(centers):
            return centers
        rows, others = (
            torch.randint(len(X), (len(samples),), generator=generator) for X in (centers, samples)
        )
        lengths = torch.logspace(_LOG_MIN_STEP, 0, len(samples)).to(samples)
        return self.nearest(centers[rows] + lengths[:, None] * (samples - samples[others]))

    def climb(self, score: Score, starts: Tensor, offset: float, model: Model) -> Tensor:
        """Find a local maximum of a log score from each of `r x d` starts, `r x d`.

        `offset` is a typical value. Subtracting it makes the stopping rule independent of units.
        """

        def ascend(X: Tensor, fixed: Sequence[int]) -> Tensor:
            return self._ascend(lambda X: score(X) - offset, X, fixed, model)

        X, discrete = starts, self.space.columns
        values = {column: self.space.values(column, self.bounds) for column in discrete}
        stepped = {
            column: choices
            for column, choices in values.items()
            if not isinstance(choices, range) or len(choices) <= _MAX_STEPPED
        }
        if len(stepped) < len(discrete):
            relaxed = ascend(X, [*stepped])
            rounded = self._repair(self.space.snapped(relaxed, self.bounds), relaxed)
            X = self._best(score, torch.stack([X, rounded], dim=1))
        for _ in range(_MAX_STEPS if stepped else 0):
            X, before = self._best(score, self._neighbours(X, stepped)), X
            if X.equal(before):
                break
        return ascend(X, discrete)

    def _ascend(self, score: Score, starts: Tensor, fixed: Sequence[int], model: Model) -> Tensor:
        """Maximise a score by its gradient, over all but the `fixed` columns."""
        is_fixed = starts.new_tensor(np.isin(np.arange(len(self.widths)), fixed)).bool()

        def on_cube(unit: Tensor) -> Tensor:
            return score(self.space.snapped(self._from_cube(unit), self.bounds, fixed))

        def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value = on_cube(unit := starts.new_tensor(x[None]).requires_grad_()).sum()
            return value.item(), torch.autograd.grad(value, unit)[0][0].cpu().numpy()

        def margins(X: Tensor) -> Tensor:
            X = self.space.snapped(X, self.bounds, fixed)
            return torch.stack([margin(X) for margin in self._margins], dim=1)

        def margins_on_cube(units: np.ndarray) -> np.ndarray:
            return margins(self._from_cube(starts.new_tensor(units).clamp(0, 1))).cpu().numpy()

        is_held = is_fixed | (self.bounds[0] == self.bounds[1])
        if is_held.all():
            return starts
        units = self._to_cube(starts).clip(0, 1)
        with warnings.catch_warnings(), torch.enable_grad():
            # A climb that stalls in rounding error still ends no lower than it began.
            warnings.simplefilter("ignore", OptimizationWarning)
            warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)
            if self._is_constrained:
                curved = margins_on_cube if self._margins else None
                held = is_held.nonzero()[:, 0].tolist()
                peaks = [self._polytope.climb(with_gradient, u, held, curved) for u in units]
                unit = starts.new_tensor(np.array(peaks))
            else:
                unit = optimize_acqf(
                    _ScoreAcquisition(model, on_cube),
                    self._cube,
                    q=1,
                    num_restarts=len(starts),
                    batch_initial_conditions=starts.new_tensor(units)[:, None],
                    options={"maxiter": 40, "factr": 4e12, "maxls": 6},
                    return_best_only=False,
                    retry_on_optimization_warning=False,
                )[0].detach()[:, 0]
        ends = starts.where(is_fixed, self._from_cube(unit).clamp(*self.bounds))
        return pulled_back(starts, ends, margins) if self._margins else ends

    def _neighbours(self, X: Tensor, values: dict[int, Sequence[float]]) -> Tensor:
        """Return `r x d` inputs with every change of one discrete column, `r x m x d`."""
        moves = [(column, value) for column, choices in values.items() for value in choices]
        same = X[:, None].repeat(1, len(moves), 1)
        moved = same.clone()
        for row, (column, value) in enumerate(moves):
            moved[:, row, column] = value
        moved = self._repair(moved.flatten(0, 1), same.flatten(0, 1)).view_as(same)
        return torch.cat([X[:, None], moved], dim=1)

    def _best(self, score: Score, options: Tensor) -> Tensor:
        """Pick the best allowed input in each row of `r x m x d`. The first must be allowed."""
        allowed = self.contains(options.flatten(0, 1)).view(options.shape[:2])
        values = options.new_full(allowed.shape, -torch.inf)
        values[allowed] = score(options[allowed]).detach()
        return options[torch.arange(len(options)), values.argmax(1)]

    def _repair(self, X: Tensor, inside: Tensor) -> Tensor:
        """Move the continuous columns to offset how the discrete ones differ from `inside`."""
        if not self._polytope:
            return X
        unit = self._polytope.repair(self._to_cube(X), self._to_cube(inside), self.space.columns)
        return self.space.snapped(self._from_cube(X.new_tensor(unit)), self.bounds)

    def _allows(self, X: Tensor) -> Tensor:
        return self.contains(X.to(self.bounds)).cpu()

    def _listed_inputs(self, unit: Tensor) -> Tensor:
        assert self.pool is not None
        return self.pool.cpu()[(unit[:, 0] * len(self.pool)).long()]

    def _sample_on_cpu(self, count: int, seed: int) -> Tensor:
        return self._sample_thin(count, seed, self.bounds[:0]).cpu()

    def _to_cube(self, X: Tensor) -> np.ndarray:
        return ((X.detach() - self.bounds[0]) / self.widths).cpu().numpy()

    def _sample_box(self, count: int, seed: int) -> Tensor:
        return self.space.from_unit(sobol_points(self._cube, count, seed), self.bounds)

    def _in_box(self, X: Tensor) -> Tensor:
        rounding = SINGLE_PRECISION * self.bounds.abs().amax(0)
        slack = rounding.clamp(SLACK * self.widths, _MAX_SLACK * self.widths)
        inside = (self.bounds[0] - slack <= X) & (self.bounds[1] + slack >= X)
        is_listed = self.space.snapped(X, self.bounds).isclose(X, SINGLE_PRECISION, 0)
        return (inside & is_listed).all(-1)

    def _from_cube(self, unit: Tensor) -> Tensor:
        return torch.lerp(self.bounds[0], self.bounds[1], unit)

    def _read_constraints(self, constraints: Any, what: str) -> LinearRows:
        """Read BoTorch's linear constraints, and rescale them to the unit cube."""
        given = [] if constraints is None else listed(constraints, what)
        weights, limits = np.zeros((len(given), len(self.widths))), np.zeros(len(given))
        for row, constraint in enumerate(given):
            columns, values, limits[row] = self.schema.read_constraint(constraint)
            if coded := {*columns} & {*self.space.categories.columns}:
                raise ValueError(
                    f"A constraint has input {min(coded)}, whose categories have no size. List the "
                    "allowed inputs as candidates instead."
                )
            np.add.at(weights[row], columns, values)
        low, high = self.bounds.cpu().numpy()
        scaled = weights * (high - low)
        sizes = np.where(scaled.any(1), np.linalg.norm(scaled, axis=1), 1.0)
        return LinearRows(scaled / sizes[:, None], (limits - weights @ low) / sizes)


class _ScoreAcquisition(AcquisitionFunction):
    def __init__(self, model: Model, score: Score) -> None:
        super().__init__(model)
        self._score = score

    def forward(self, X: Tensor) -> Tensor:
        return self._score(X.reshape(-1, X.shape[-1]))
