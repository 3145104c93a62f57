"""Where runs are allowed, and the search for the best place in it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.exceptions.warnings import OptimizationWarning
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.optim.optimize_mixed import MAX_DISCRETE_VALUES, optimize_acqf_mixed_alternating
from botorch.utils.sampling import get_polytope_samples, manual_seed
from torch import Tensor

from rnamf_torch.data import Space, box_widths, listed, read_constraint, sobol_points

Constraint = tuple[Any, Any, float]
Score = Callable[[Tensor], Tensor]

_SLACK = 1e-6
_OVERSAMPLING = 32
_MAX_LISTED = 2048  # With no more different inputs than this, all are scored.


class Region:
    """A box with linear constraints in BoTorch's form, and perhaps a finite pool of inputs.

    It works on the unit cube inside, so that the units of the inputs cannot matter.
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        input_names: Sequence[str] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        candidates: Tensor | None = None,
        space: Space = Space(),  # noqa: B008
    ) -> None:
        self.bounds, self.widths, self.space = bounds, box_widths(bounds), space
        self.input_names = None if input_names is None else list(input_names)
        self._cube = torch.stack([torch.zeros_like(bounds[0]), torch.ones_like(bounds[0])])
        self._inequalities = self._read(inequality_constraints, "inequality_constraints")
        self._equalities = self._read(equality_constraints, "equality_constraints")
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
        return not (self._has_candidates or self._inequalities or self._equalities)

    def contains(self, X: Tensor) -> Tensor:
        """Which of `n x d` inputs meet the bounds and constraints, `n`."""
        unit, inside = (X - self.bounds[0]) / self.widths, self._in_box(X)
        for columns, weights, limit in self._inequalities:
            inside &= unit[:, columns] @ weights >= limit - _SLACK
        for columns, weights, limit in self._equalities:
            inside &= (unit[:, columns] @ weights - limit).abs() <= _SLACK
        return inside

    def sample(self, count: int, seed: int) -> Tensor:
        """`count x d` points that fill the constrained box."""
        if not self._inequalities and not self._equalities:
            return self._filled(count, seed)
        points = self._filled(_OVERSAMPLING * count, seed)
        points = points[self.contains(points)]
        if len(points) >= count:
            return points[:count]
        try:
            unit = get_polytope_samples(
                count, self._cube, *self._constraints(), seed=seed, n_burnin=200, n_thinning=4
            )
        except Exception as error:
            raise ValueError(
                "The constraints leave no room inside the bounds. Each inequality "
                "(indices, coefficients, rhs) means sum(coefficients * x[indices]) >= rhs."
            ) from error
        if not self.space:
            return self._from_cube(unit)
        points = torch.cat([points, self.space.snapped(self._from_cube(unit), self.bounds)])
        if not (inside := self.contains(points)).any():
            raise ValueError(
                "No whole numbers were found that meet the constraints. Loosen them, or list the "
                "allowed inputs as candidates."
            )
        return points[inside][:count]

    def climb(self, score: Score, starts: Tensor, offset: float, model: Model) -> Tensor:
        """A local maximum of a log score from each of `r x d` starts, `r x d`.

        `offset` is a typical value. Taking it off makes the stopping rule free of units.
        """
        inequalities, equalities = self._constraints()

        def on_cube(unit: Tensor) -> Tensor:
            X = self._from_cube(unit)
            return score(self.space.snapped(X, self.bounds, self.space.categories.columns)) - offset

        tolerance = {"ftol": 1e-6} if inequalities or equalities else {"factr": 4e12, "maxls": 6}
        with warnings.catch_warnings(), torch.enable_grad():
            # A climb that stalls in rounding error still ends no lower than it began.
            warnings.simplefilter("ignore", OptimizationWarning)
            warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)
            if self.space:
                unit = self._alternate(_Objective(model, on_cube), len(starts))
                return self.space.snapped(self._from_cube(unit).clamp(*self.bounds), self.bounds)
            unit, _ = optimize_acqf(
                _Objective(model, on_cube),
                self._cube,
                q=1,
                num_restarts=len(starts),
                batch_initial_conditions=((starts - self.bounds[0]) / self.widths).clamp(0, 1)[
                    :, None
                ],
                inequality_constraints=inequalities,
                equality_constraints=equalities,
                options={"maxiter": 40, **tolerance},
                return_best_only=False,
                retry_on_optimization_warning=False,
            )
        return self._from_cube(unit.detach()[:, 0]).clamp(*self.bounds)

    def _alternate(self, objective: AcquisitionFunction, restarts: int) -> Tensor:
        """The best point of the cube, `1 x d`, by steps between discrete values and climbs."""
        equated = {i for columns, _, _ in self._equalities for i in columns.tolist()}
        steps: list[dict[int, list[float]]] = [{}, {}]
        for i in self.space.columns:
            values, is_whole = self.space.values(i, self.bounds), i in self.space.integers
            # Other whole numbers are climbed over, and rounded afterwards.
            if len(values) > 1 and not (
                is_whole and (len(values) > MAX_DISCRETE_VALUES or i in equated)
            ):
                steps[not is_whole][i] = [
                    (v - values[0]) / (values[-1] - values[0]) for v in values
                ]
        options = {"initialization_strategy": "random", "maxiter_alternating": 2, "tol": 1e-3}
        inequalities, equalities = self._constraints()
        with manual_seed(0):
            unit, _ = optimize_acqf_mixed_alternating(
                objective,
                self._cube,
                discrete_dims=steps[0],
                cat_dims=steps[1],
                options=options if any(steps) else {},
                raw_samples=32 * restarts,
                num_restarts=restarts,
                inequality_constraints=inequalities,
                equality_constraints=equalities,
            )
        return unit.detach()

    def _filled(self, count: int, seed: int) -> Tensor:
        return self.space.from_unit(sobol_points(self._cube, count, seed), self.bounds)

    def _constraints(self) -> tuple[Any, Any]:
        return self._inequalities or None, self._equalities or None

    def _in_box(self, X: Tensor) -> Tensor:
        slack = _SLACK * self.widths
        inside = (self.bounds[0] - slack <= X) & (self.bounds[1] + slack >= X)
        return (inside & (self.space.snapped(X, self.bounds) == X)).all(-1)

    def _from_cube(self, unit: Tensor) -> Tensor:
        return torch.lerp(self.bounds[0], self.bounds[1], unit)

    def _read(self, constraints: Any, what: str) -> list[tuple[Tensor, Tensor, float]]:
        given = [] if constraints is None else listed(constraints, what)
        return [self._on_cube(constraint) for constraint in given]

    def _on_cube(self, constraint: Constraint) -> tuple[Tensor, Tensor, float]:
        indices, values, limit = read_constraint(constraint, self.input_names, len(self.widths))
        if coded := {*indices} & {*self.space.categories.columns}:
            raise ValueError(
                f"A constraint has input {min(coded)}, whose categories have no size. List the "
                "allowed inputs as candidates instead."
            )
        columns, weights = self.bounds.new_tensor(indices).long(), self.bounds.new_tensor(values)
        low, high = self.bounds[:, columns]
        scaled = weights * (high - low)
        size = float(scaled.norm()) or 1.0
        return columns, scaled / size, (limit - float(weights @ low)) / size


class _Objective(AcquisitionFunction):
    def __init__(self, model: Model, score: Score) -> None:
        super().__init__(model)
        self._score = score

    def forward(self, X: Tensor) -> Tensor:
        return self._score(X.reshape(-1, X.shape[-1]))
