"""The goal `Pareto`, and its expected hypervolume improvement (see docs/design.md)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from botorch.utils.multi_objective.box_decompositions.non_dominated import (
    FastNondominatedPartitioning,
)
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.probability.utils import ndtr, phi
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion, is_noisy
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.design import DesignGoal, describe
from rnamf_torch.acquisition.goal import DetailedStanding, Inputs, Standing
from rnamf_torch.acquisition.improvement import Improvement
from rnamf_torch.acquisition.quantities import Forecaster
from rnamf_torch.acquisition.region import Region
from rnamf_torch.data import read_limit, unit_points
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

_MIN_OBJECTIVES, _MAX_OBJECTIVES = 2, 4  # With more, the boxes of a front grow too many.
_REFERENCE_MARGIN = 0.1  # An inferred reference lies this share of a range beyond the nadir.
_PREDICTED_DESIGNS, _REFINEMENTS = 128, 3
_PLOTTED_DESIGNS, _PLOTTED_POINTS = 1024, 256
_DRAWS, _VOLUME_POINTS = 64, 2048
_ELEMENTS_AT_ONCE = 2**19


class FrontStanding(DetailedStanding):
    """A hypervolume, and the `reference` that it is measured from: a value for each objective."""

    reference: list[float]


class Pareto(DesignGoal):
    """Find the designs in which no objective can improve unless another gets worse.

    Args:
        minimize, maximize: Two to four objectives in all. Each is an output's name or position, or
            a function of `(outputs, inputs)`.
        subject_to: For each limited output or function, its `(lower, upper)`, or True or False.
        reference: The worst value of each objective that is still of use, as a mapping, or a list
            with those of `minimize` first. What is left out, or None, is inferred from the runs.
    """

    label = "hypervolume"
    has_one_best = False

    def __init__(
        self,
        *,
        minimize: Any = (),
        maximize: Any = (),
        subject_to: Mapping[Any, Any] | None = None,
        reference: Any = None,
    ) -> None:
        self.minimize, self.maximize = _read_objectives(minimize), _read_objectives(maximize)
        objectives = [*self.minimize, *self.maximize]
        if not _MIN_OBJECTIVES <= len(objectives) <= _MAX_OBJECTIVES:
            cure = "use Minimize or Maximize" if len(objectives) < 2 else "limit some in subject_to"
            raise ValueError(f"Pareto takes two to four objectives, not {len(objectives)}: {cure}.")
        super().__init__(
            objectives, [-1] * len(self.minimize) + [1] * len(self.maximize), subject_to
        )
        self._require_distinct(objectives)
        self.reference = _read_reference(reference, objectives)

    def criterion(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        *,
        mc_points: Any = None,
        box: Tensor | None = None,
        runs_left: float = math.inf,
    ) -> Criterion:
        self._require_distinct(self.quantities(model).entries[: len(self.signs)])
        return HypervolumeImprovement(model, costs, level, self.in_box(box), box, runs_left)

    def leading(self, values: Tensor) -> Tensor:
        """Return the rows that are feasible and not dominated, in order of the first objective."""
        rows = _non_dominated(self.merits(values))
        return rows[values[rows, 0].argsort(stable=True)]

    def improvements(self, values: Tensor) -> list[tuple[int, float]]:
        """Return each row that joined the front, and the hypervolume from the last reference."""
        merits, reference = self.merits(values), self.reference_merits(values)
        joined = (r for r in range(len(merits)) if r in _non_dominated(merits[: r + 1]))
        return [(row, hypervolume(merits[: row + 1], reference)) for row in joined]

    def ranked(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return the front, from the run that dominates most by itself, or else all runs."""
        X, values = self.confirmed(model)
        if len(rows := self.leading(values)) < _MIN_OBJECTIVES:
            return X[self.order(values)]
        sides = self.merits(values[rows]) - self.reference_merits(values)
        return X[rows[sides.clamp_min(0).prod(1).argsort(descending=True, stable=True)]]

    def reference_merits(self, values: Tensor) -> Tensor:
        """Return the reference times the signs, `m`, as given or as `n x k` values suggest.

        It lies a little beyond the front's nadir, its worst value of each objective. A front of
        one point has no range, so that of all the values stands in.
        """
        signed = values[:, : len(self.signs)] * (signs := values.new_tensor(self.signs))
        if not len(signed := signed[signed.isfinite().all(1)]):
            return signs * values.new_tensor(self.reference)
        front = self.merits(values)[self.leading(values)]
        nadir, ideal = (front if len(front) else signed).aminmax(dim=0)
        ranges = (ideal - nadir).where(ideal > nadir, signed.amax(0) - signed.amin(0))
        inferred = nadir - _REFERENCE_MARGIN * ranges.where(ranges > 0, nadir.abs() + (nadir == 0))
        given = signs * values.new_tensor(self.reference)
        return given.where(~given.isnan(), inferred)

    @torch.no_grad()
    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        X, values = self.confirmed(model)
        rows, reference = self.leading(values), self.reference_merits(values)
        value = lower = upper = (
            hypervolume(self.merits(values), reference) if len(rows) else math.nan
        )
        if len(rows) and not quick and is_noisy(model, model.num_levels - 1):
            no_front = self.merits(values[:0])
            draws = _drawn_volumes(self.drawn_merits(model, X[rows], _DRAWS), reference, no_front)
            lower, upper = draws.quantile(draws.new_tensor([0.025, 0.975])).tolist()
        standing = FrontStanding(value, min(lower, value), max(upper, value))
        standing.reference = (reference * reference.new_tensor(self.signs)).tolist()
        return standing

    @torch.no_grad()
    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        """Forecast the hypervolume with the planned top-level runs, from today's reference."""
        new = believed.train_X[-1][len(model.train_X[-1]) :]
        now, gains = self._gains_after(model, new[self.allows(new)])
        return Standing(*(now + gains.quantile(gains.new_tensor([0.5, 0.025, 0.975]))).tolist())

    @torch.no_grad()
    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """Estimate what the most promising inputs would add; inf while the hypervolume is 0."""
        now, gains = self._gains_after(model, self.contenders(model, X, region))
        return float(gains.mean()) if now > 0 else math.inf

    @torch.no_grad()
    def predicted_front(
        self, model: RecursiveNonAdditiveModel, count: int
    ) -> tuple[Tensor, Tensor]:
        """Return inputs whose `n x k` predictions are feasible and not dominated, and those.

        It starts from the runs and `count` designs, and samples around the front a few times.
        """
        region, forecaster = self.region_for(model), Forecaster(model, self.quantities(model))
        seed, runs = len(model.train_X[-1]), torch.cat(model.train_X)
        samples, generator = region.designs(count, seed), torch.Generator().manual_seed(seed)
        X = torch.cat([samples, region.nearest(runs[-count:])])
        for step in range(_REFINEMENTS + 1):
            values = forecaster.in_units(forecaster.latent_moments(X)[0])
            rows = self.leading(values)
            X, values = X[rows], values[rows]
            if step == _REFINEMENTS or not len(X):
                break
            # Half of the samples go to the ends of the front, which set the reference.
            ends = X[self.merits(values).argmax(0)]
            centers = torch.cat([X, ends.repeat(len(X) // len(ends) + 1, 1)])
            X = torch.cat([X, region.around(centers, samples, generator)])
        return X, values

    @torch.no_grad()
    def possible_fronts(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return `S x n x m` joint draws of the merits of the designs that may be on the front."""
        region, (runs, values) = self.region_for(model), self.confirmed(model)
        front = self.predicted_front(model, _PLOTTED_DESIGNS)[0]
        others = self.contenders(model, region.designs(_PLOTTED_DESIGNS, seed=0), region)
        X = [front[:: len(front) // _PLOTTED_POINTS + 1], runs[self.leading(values)], others]
        return self.drawn_merits(model, torch.cat(X), 4 * _DRAWS)

    def _gains_after(self, model: RecursiveNonAdditiveModel, X: Tensor) -> tuple[float, Tensor]:
        """Return the hypervolume, and draws of what top-level runs at `n x d` inputs would add."""
        values = self.confirmed(model)[1]
        front, reference = self.merits(values[self.leading(values)]), self.reference_merits(values)
        gains = _drawn_volumes(self.drawn_merits(model, X, _DRAWS), reference, front)
        return hypervolume(front, reference), gains

    def _require_distinct(self, objectives: Sequence[Any]) -> None:
        if any(objective in objectives[:j] for j, objective in enumerate(objectives)):
            raise ValueError(f"{self!r} has the same objective twice. List each once.")

    def __repr__(self) -> str:
        sides = ("minimize", self.minimize), ("maximize", self.maximize)
        given = [f"{side}=[{', '.join(map(describe, keys))}]" for side, keys in sides if keys]
        return f"Pareto({', '.join(given + self.describe_limits())})"


class _Cells(NamedTuple):
    """The `c` boxes that fill what the front does not dominate, in merits.

    Attributes:
        edges: The `e` values at which boxes begin or end in each objective, `m x e`.
        lower, upper: Each box's ends as positions in `edges`, `m x c`. Position `e` is infinity.
    """

    edges: Tensor
    lower: Tensor
    upper: Tensor
    predicted: Tensor  # The inputs that are predicted to lie on the front.


class HypervolumeImprovement(Improvement):
    """The `Improvement` of the hypervolume, in the objectives' units: (1) of docs/design.md."""

    goal: Pareto
    boldness = 0.4  # A run that misses the front leaves a gap in it (see docs/design.md).

    @property
    def starts(self) -> Tensor:
        return torch.cat([self.incumbent.starts, self.kept(self._cells).predicted])

    def log_objective_gain(self, mean: Tensor, sd: Tensor) -> Tensor:
        cells, (merit, merit_sd) = self.kept(self._cells), self._as_merits(mean, sd)
        rows = max(_ELEMENTS_AT_ONCE // cells.lower.numel(), 1)
        chunks = zip(merit.flatten(0, -2).split(rows), merit_sd.flatten(0, -2).split(rows))
        gain = torch.cat([_expected_volume(cells, *chunk) for chunk in chunks])
        return gain.clamp_min(TINY).log().reshape(merit.shape[:-1])

    def nearest_gain(self, mean: Tensor, sd: Tensor) -> Tensor:
        cells, (merit, merit_sd) = self.kept(self._cells), self._as_merits(mean, sd)
        corners = cells.edges.gather(1, cells.lower).T
        steps = ((corners - merit[:, None]) / merit_sd[:, None]).clamp_min(0)  # b x c x m
        nearest = steps[torch.arange(len(steps)), steps.square().sum(-1).argmin(1)]
        return mean + mean.new_tensor(self.goal.signs) * nearest * sd

    def _as_merits(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normal, in units, that has the same median and the same gain at one sd."""
        in_units, signs = self.incumbent.forecaster.in_units, mean.new_tensor(self.goal.signs)
        median = signs * in_units(mean)
        step = signs * in_units(mean + signs * sd) - median
        return median, step.maximum(1e-12 * median.abs()).clamp_min(1e-100)

    @torch.no_grad()
    def _cells(self) -> _Cells:
        goal, incumbent, model = self.goal, self.incumbent, self.believed
        # A reference from the confirmed front alone would keep the search between its ends.
        X, predicted = goal.predicted_front(model, _PREDICTED_DESIGNS)
        values = torch.cat([incumbent.answer, predicted])
        if not len(values):  # Nothing seems feasible.
            values = incumbent.forecaster.in_units(incumbent.at_runs)
        reference = goal.reference_merits(values)
        front = goal.merits(incumbent.answer)
        lower, upper = FastNondominatedPartitioning(reference, front).get_hypercell_bounds().mT
        edges = torch.cat([reference[None], front.maximum(reference)]).T.sort().values.contiguous()
        lower, upper = (torch.searchsorted(edges, ends.contiguous()) for ends in (lower, upper))
        return _Cells(edges, lower, upper, X)


def hypervolume(merits: Tensor, reference: Tensor) -> float:
    """Return the volume that `n x m` points dominate above a reference."""
    if not len(merits := merits[(merits > reference).all(1)]):
        return 0.0
    return float(DominatedPartitioning(reference, merits).compute_hypervolume())


def _expected_volume(cells: _Cells, mean: Tensor, sd: Tensor) -> Tensor:
    """Return the volume of the boxes that `b x m` independent normals are expected to dominate."""
    u = (mean[..., None] - cells.edges) / sd[..., None]
    excess = torch.nn.functional.pad(sd[..., None] * (u * ndtr(u) + phi(u)), (0, 1))
    volumes = mean.new_ones(())
    for beyond, lower, upper in zip(excess.movedim(0, -1).contiguous(), cells.lower, cells.upper):
        volumes = volumes * (beyond[lower] - beyond[upper])
    return volumes.sum(0)


def _drawn_volumes(draws: Tensor, reference: Tensor, front: Tensor) -> Tensor:
    """Return what each of `S x n x m` draws dominates beyond a front, by quasi-Monte Carlo, `S`."""
    ideal = draws.flatten(0, 1).amax(0)
    if not (ideal > reference).all():
        return draws.new_zeros(len(draws))
    lower, upper = FastNondominatedPartitioning(reference, front).get_hypercell_bounds()
    sides = (upper.minimum(ideal) - lower).clamp_min(0)
    volumes = sides.prod(1).cumsum(0)
    unit = unit_points(_VOLUME_POINTS, len(reference) + 1, 0).to(draws)
    boxes = torch.searchsorted(volumes, unit[:, 0] * volumes[-1])
    points = lower[boxes] + sides[boxes] * unit[:, 1:]
    is_dominated = [(draw[:, None] >= points).all(-1).any(0) for draw in draws]
    return volumes[-1] * torch.stack(is_dominated).to(draws).mean(1)


def _non_dominated(merits: Tensor) -> Tensor:
    """Return the feasible rows of `n x m` merits that nothing dominates, without repeats."""
    rows = merits.isfinite().all(1).nonzero()[:, 0]
    return rows[is_non_dominated(merits[rows])]


def _read_objectives(given: Any) -> list[Any]:
    is_one = isinstance(given, str) or callable(given) or not hasattr(given, "__iter__")
    return [] if given is None else [given] if is_one else list(given)


def _read_reference(reference: Any, objectives: list[Any]) -> list[float]:
    """Return a value for each objective, which is NaN if it is to be inferred."""
    if reference is None:
        return [math.nan] * len(objectives)
    if hasattr(reference, "keys"):
        reference = dict(reference)
        if unknown := [key for key in reference if key not in objectives]:
            raise ValueError(
                f"reference has {describe(unknown[0])}, which is not among the objectives: "
                f"{', '.join(map(describe, objectives))}."
            )
        reference = [reference.get(objective) for objective in objectives]
    if not hasattr(reference, "__len__") or len(reference) != len(objectives):
        raise ValueError(
            f"reference must hold a value for each of the {len(objectives)} objectives, with those "
            f"of minimize first, not {reference!r}."
        )
    values = [math.nan if v is None else read_limit(v, "Each reference") for v in reference]
    if any(map(math.isinf, values)):
        raise ValueError(f"reference must be finite, not {reference!r}. Use None to infer a value.")
    return values
