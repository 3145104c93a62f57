"""The best design under scatter, and the runs that find and confirm it (see docs/design.md)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from botorch.utils.probability.utils import log_ndtr
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from rnamf_torch.acquisition.base import LEAST_GAIN, Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.goal import (
    DetailedStanding,
    Inputs,
    Standing,
    TopRuns,
    misjudged_points,
)
from rnamf_torch.acquisition.optimum import Optimum, log_expected_excess
from rnamf_torch.acquisition.quantities import Forecaster
from rnamf_torch.acquisition.region import Region
from rnamf_torch.acquisition.scatter import Scatter, ScatteredDesigns
from rnamf_torch.analysis import REPLICATES, summarise
from rnamf_torch.data import Range, Schema, read_limit, varies
from rnamf_torch.emulators import ReductionFunction, Uncertainty
from rnamf_torch.models import RecursiveNonAdditiveModel

_DEFAULT_RELIABILITY, _MAX_RELIABILITY = 0.99, 1 - 1e-6
_DESIGNS, _LATEST_RUNS, _NEIGHBOURS = 64, 16, 48  # What the search for the favourite looks at.
_CONTENDERS, _SHARING = 2, 8  # The most promising designs to look around, and to learn about.
_POINTS = 32  # The variance reduction of each quantity is averaged over this many.
# So that later fits still find it reliable, the favourite uses only this share of the failures
# that are allowed, and keeps inside by these shares of the emulator's and of the runs' sd.
_FAILURE_SHARE, _CAUTION, _LEAST_MARGIN = 0.85, 0.5, 1e-4
_PATIENCE = 4  # Confirming can wait, so its gain is divided by the runs that are left, up to this.
_CONFIRMING_WIDTH = 0.01  # That gain fades within this share of the region from the favourite.
_SCENARIOS, _FULL_DRAWS, _QUICK_DRAWS = 64, 2**10, 2**6  # For `standing`, in each replicate.


class RobustStanding(DetailedStanding):
    """The best design's mean under scatter, and the `reliability` with which its limits hold."""

    reliability = Standing(math.nan, math.nan, math.nan)


class RobustOptimum(Optimum):
    """Find the nominal design with the best mean under scatter, whose limits hold reliably.

    Its values for a run are that mean, and the margin of `ScatteredDesigns`. `Maximize` documents
    the arguments.
    """

    def __init__(
        self,
        output: Any = None,
        *,
        subject_to: Mapping[Any, Any] | None = None,
        tolerances: Any = None,
        reliability: float | None = None,
        correlation: Any = None,
    ) -> None:
        Optimum.__init__(self, output, subject_to=subject_to)
        if reliability is not None and not self.subject_to:
            raise ValueError("reliability is the probability that limits hold. Give subject_to.")
        given = _DEFAULT_RELIABILITY if reliability is None else reliability
        self.reliability = read_limit(given, "reliability")
        if not 0.5 <= self.reliability <= _MAX_RELIABILITY:
            raise ValueError(
                f"reliability must be a probability from 0.5 to {_MAX_RELIABILITY}, such as 0.99, "
                f"not {reliability!r}."
            )
        self.tolerances, self.correlation = tolerances, correlation
        self._scatters: dict[Any, Scatter] = {}  # Copies of this goal share these.
        self._regions: dict[Region, Region] = {}

    @property
    def limits(self) -> list[Range]:
        return [Range(0, math.inf)]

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
        return RobustImprovement(model, costs, level, self.in_box(box), runs_left)

    def scatter(self, schema: Schema) -> Scatter:
        """Return the tolerances, as read for these inputs."""
        if (key := (*schema.names, schema.categories.columns)) not in self._scatters:
            arguments = self.tolerances, self.correlation, self.reliability
            self._scatters[key] = Scatter(*arguments, schema)
        return self._scatters[key]

    def run_region(self, region: Region) -> Region:
        """Let the runs vary each load: an input with scatter, which its bounds hold fixed."""
        if (found := self._regions.get(region)) is None:
            is_fixed = region.bounds[0] == region.bounds[1]
            loads = self.scatter(region.schema).nodes.to(region.bounds) * is_fixed
            self._regions.clear()
            found = self._regions[region] = region.widened(loads) if loads.any() else region
        return found

    def viewer(self, model: RecursiveNonAdditiveModel) -> Callable[[Tensor], ScatteredDesigns]:
        """Return a function that puts `b x d` designs under scatter."""
        forecaster = Forecaster(model, self.quantities(model))
        with torch.no_grad():
            at_runs = forecaster.latent_moments(model.train_X[-1])[0]
        units = (at_runs - at_runs.nanmean(0)).square().nanmean(0).sqrt()
        return partial(
            ScatteredDesigns,
            scatter=self.scatter(self.schema_for(model)),
            forecaster=forecaster,
            limits=forecaster.ranges_on_scale(self.subject_to.values()),
            units=units.where(varies(at_runs), 1.0),
        )

    def has_varied(self, model: RecursiveNonAdditiveModel, level: int = -1) -> bool:
        """Return whether a level's runs differ in every input that has scatter."""
        columns = self.scatter(self.schema_for(model)).columns
        return bool(varies(model.train_X[level][:, columns]).all())

    @torch.no_grad()
    def confirmed(self, model: RecursiveNonAdditiveModel) -> tuple[Tensor, Tensor]:
        X, observed = super().confirmed(model)
        values, is_nominal = X.new_full((len(X), 2), math.nan), ~observed.isnan().any(1)
        if is_nominal.any() and self.has_varied(model):
            designs = self.viewer(model)(X[is_nominal])
            values[is_nominal] = torch.stack([designs.mean, designs.margins(True).value], dim=1)
        return X, values

    def judged(self, runs: TopRuns) -> Tensor:
        return super().judged(runs) if runs.model else runs.X.new_full((len(runs.X), 2), math.nan)

    def ranked(self, model: RecursiveNonAdditiveModel) -> Tensor:
        X = model.train_X[-1]
        designs = self.viewer(model)(X)
        return X[self.order(torch.stack([designs.mean, designs.margins(False).value], dim=1))]

    @torch.no_grad()
    def nearest_miss(self, runs: TopRuns) -> tuple[int, str] | None:
        violation, row = self.violations(self.judged(runs)).min(0)
        if violation == math.inf or runs.model is None:
            return None
        reliability = float(self.viewer(runs.model)(runs.X[row, None]).reliability())
        return int(row), f"the limits hold with a probability of about {reliability:.4g}"

    @torch.no_grad()
    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        """Estimate the best design's mean and reliability afresh, without interpolation."""
        X, values = self.confirmed(model)
        if not len(row := self.leading(values)):
            return RobustStanding(math.nan, math.nan, math.nan)
        forecaster, replicates = Forecaster(model, self.quantities(model)), []
        limits = forecaster.ranges_on_scale(self.subject_to.values())
        lower, upper = X.new_tensor(limits).reshape(-1, 2).T
        errors = draw_sobol_normal_samples(len(self.outputs), _SCENARIOS, X.device, X.dtype, seed=0)
        scatter = self.scatter(self.schema_for(model))
        for seed in range(1, REPLICATES + 1):
            offsets, weights, _ = scatter.draws(_QUICK_DRAWS if quick else _FULL_DRAWS, seed)
            mean, sd = forecaster.latent_moments(X[row] + offsets.to(X))
            latent = mean + sd * errors[:, None]
            holds = ((lower <= latent[..., 1:]) & (latent[..., 1:] <= upper)).all(-1)
            both = torch.stack([forecaster.in_units(latent[..., :1])[..., 0], holds], dim=1)
            replicates.append(both @ weights.to(X))
        found = summarise(torch.stack(replicates), 0.95)
        objective, holding = zip(found.mean.tolist(), found.lower.tolist(), found.upper.tolist())
        standing = RobustStanding(*objective)
        standing.reliability = Standing(*(min(max(value, 0.0), 1.0) for value in holding))
        return standing

    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        return self.standing(believed, inputs)

    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """Add the gain of confirming the favourite to the greatest gain expected beyond it."""
        if not len(self.leading(self.confirmed(model)[1])):
            return math.inf
        plan = RobustImprovement(model, [1] * model.num_levels, -1, self).plan
        return plan.confirming_gain + plan.learning_gain

    def describe_arguments(self) -> list[str]:
        reliability = [f"reliability={self.reliability:g}"] * bool(self.subject_to)
        return [*super().describe_arguments(), "tolerances=...", *reliability]


class _Plan(NamedTuple):
    """What runs could gain, in the objective's units.

    Attributes:
        favourite: The best design that a nominal run would confirm now, `1 x d`, or `0 x d`.
        confirming_gain: By how much it beats the best confirmed design.
        learning_gain: The greatest improvement on it that any design is expected to give.
        points: The inputs whose outputs decide whether designs do improve on it.
        reductions: For each quantity, the part of `learning_gain` that a run resolves.
    """

    favourite: Tensor
    confirming_gain: float
    learning_gain: float
    points: Tensor
    reductions: list[ReductionFunction]


class RobustImprovement(Criterion):
    """The gain per cost of confirming a design, or of learning where it may fail.

    It is (4) of docs/design.md. A top-level run costs only its own price.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        goal: RobustOptimum,
        runs_left: float = math.inf,
    ) -> None:
        columns = goal.columns_of(model)
        weights = [float(j in columns) for j in range(model.num_outputs)]
        super().__init__(model, costs, level, output_weights=weights, nested=False)
        self.goal, self._runs_left, self._region = goal, runs_left, goal.region_for(model)
        self._scatter = goal.scatter(goal.schema_for(model))
        self._widths = goal.run_region(self._region).widths

    @property
    def plan(self) -> _Plan:
        """The favourite design, and what is left to learn."""
        return self.kept(self._plan)

    @property
    def starts(self) -> Tensor:
        return self.plan.points

    @property
    def proposals(self) -> Tensor:
        return self.plan.favourite

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        model, plan, is_top = self.believed, self.plan, self.level == self.model.num_levels - 1
        gain = LEAST_GAIN * (novelty := self.novelty(X, self._widths))
        if not self.goal.has_varied(model):  # The model cannot know what such an input does.
            only_scattered = self._widths.where(self._scatter.nodes.any(0).to(X.device), math.inf)
            novelty = novelty * self.novelty(X, only_scattered)
            return novelty * (not self.goal.has_varied(model, self.level))
        if not (is_top and self._runs_left < 2 and plan.confirming_gain):
            levels = self.levels_run(known, self.level)
            gain = sum((reduction(X, levels) for reduction in plan.reductions), gain)
        if not is_top or not plan.confirming_gain:
            return gain
        distance = ((X - plan.favourite) / self._widths).norm(dim=1)
        patience = min(max(self._runs_left, 1), _PATIENCE)
        return gain + plan.confirming_gain / patience * (-distance / _CONFIRMING_WIDTH).exp()

    @torch.no_grad()
    def _plan(self) -> _Plan:
        model, goal, region = self.believed, self.goal, self._region
        view, seed = goal.viewer(model), sum(map(len, model.train_X))
        confirmed = float(goal.merit(goal.confirmed(model)[1]).max())
        samples = region.designs(_DESIGNS, seed)
        # Runs gather around the favourite, so the latest ones carry it from step to step.
        latest = torch.cat([runs[-_LATEST_RUNS:] for runs in model.train_X])
        rows = self._assessed(torch.cat([samples, region.nearest(latest).unique(dim=0)]), view)

        peak = self._climb(rows, view)
        promising = rows.X[rows.log_gains(confirmed).argsort(descending=True)[:_CONTENDERS]]
        centers, generator = torch.cat([peak, promising]), torch.Generator().manual_seed(seed)
        near = region.around(centers, samples[:_NEIGHBOURS], generator)
        if len(more := torch.cat([peak, near]).unique(dim=0)):
            rows = _Assessed(*map(torch.cat, zip(rows, self._assessed(more, view))))

        merit, row = rows.safe_merit.max(0, keepdim=True)
        favourite = rows.X[row[merit > confirmed]]
        gain = float(merit) - max(confirmed, rows.worst) if len(favourite) else 0.0
        return _Plan(favourite, gain, *self._learning(rows, confirmed, view))

    def _assessed(self, X: Tensor, view: Callable[[Tensor], ScatteredDesigns]) -> _Assessed:
        designs = view(X)
        margins, safe_margin = designs.margins(False), _safe_margin(designs)
        log_reliable = log_ndtr(margins.value / margins.sd.clamp_min(1e-12))
        is_runnable = (self.success_margin(X) >= 0) & designs.mean.isfinite()
        merit = self.goal.sign * designs.mean.nan_to_num(-self.goal.sign * math.inf)
        safe_margin, log_reliable = (
            part.nan_to_num(-math.inf).where(is_runnable, -math.inf)
            for part in (safe_margin, log_reliable)
        )
        return _Assessed(X, merit, designs.sd.clamp_min(1e-100), safe_margin, log_reliable)

    def _climb(self, rows: _Assessed, view: Callable[[Tensor], ScatteredDesigns]) -> Tensor:
        """Return the local optimum from the best safe design, `1 x d`, or `0 x d` if none is."""
        merit, start = rows.safe_merit.max(0, keepdim=True)
        if merit == -math.inf or self._region.pool is not None:
            return rows.X[start[merit > -math.inf]]
        region = self._region.restricted(self.success_margin)
        if self.goal.subject_to:
            region = region.restricted(torch.no_grad()(lambda X: _safe_margin(view(X))))

        def score(X: Tensor) -> Tensor:
            return (self.goal.sign * view(X).mean).nan_to_num(rows.worst)

        peak = region.climb(score, rows.X[start], float(merit), self.believed)
        return peak[self._region.contains(peak)]

    def _learning(
        self, rows: _Assessed, confirmed: float, view: Callable[[Tensor], ScatteredDesigns]
    ) -> tuple[float, Tensor, list[ReductionFunction]]:
        """Share the greatest expected improvement among the inputs that decide on it."""
        log_gains, chosen = rows.log_gains(confirmed).topk(min(_SHARING, len(rows.X)))
        if not (is_kept := log_gains > -math.inf).any():
            return 0.0, rows.X[:0], []
        log_gains, chosen = log_gains[is_kept], chosen[is_kept]
        # Far from feasible designs the gain would round to 0, and it has no rival there.
        gain = math.exp(max(float(log_gains[0]), math.log(LEAST_GAIN) / 2))
        shares, X = gain * log_gains.softmax(0), rows.X[chosen]
        excess = (rows.merit - rows.to_beat(confirmed))[chosen]
        # This share of an expected improvement is there whatever the objective's error.
        certain = (excess.clamp_min(0).log() - log_expected_excess(excess, rows.sd[chosen])).exp()
        margins, weights = view(X).margins(True), self._scatter.weights.to(X)
        on_limits = (shares * (rows.safe_margin[chosen] < 0))[:, None] * margins.critical
        stakes = [(shares * (1 - certain).clamp_min(0))[:, None] * weights]
        stakes += [on_limits * (margins.quantity == j) for j in range(1, len(self.goal.outputs))]

        inputs = (X[:, None] + self._scatter.offsets.to(X)).flatten(0, 1)
        uncertainties = Forecaster(self.believed, self.goal.quantities(self.model)).uncertainties
        least = float(torch.stack(stakes).sum()) / _POINTS**2  # A smaller stake is not worth a sum.
        found = [
            misjudged_points(inputs, stake.flatten(), uncertainty, _POINTS)
            for stake, uncertainty in zip(stakes, uncertainties)
            if stake.sum() > least
        ]
        return gain, torch.cat([X[:1], *(points for points, _ in found)]), [r for _, r in found]


class _Assessed(NamedTuple):
    """`n` designs under scatter.

    Attributes:
        merit, sd: The mean objective times the goal's sign, and the emulator's error in it.
        safe_margin: It is at least 0 where a nominal run would confirm the design.
        log_reliable: The log probability that the design really is reliable enough.
    """

    X: Tensor
    merit: Tensor
    sd: Tensor
    safe_margin: Tensor
    log_reliable: Tensor

    @property
    def safe_merit(self) -> Tensor:
        """The merit of the designs that a nominal run would confirm, and -inf for the others."""
        return self.merit.where(self.safe_margin >= 0, -math.inf)

    @property
    def worst(self) -> float:
        """A merit that stands in for having no design: a little below all of these."""
        merits = self.merit[self.merit.isfinite()]
        return float(merits.min() - 0.1 * merits.std(correction=0)) if len(merits) else 0.0

    def to_beat(self, confirmed: float) -> float:
        """Return the best merit that is confirmed, or that could be now."""
        return max(confirmed, float(self.safe_merit.max()), self.worst)

    def log_gains(self, confirmed: float) -> Tensor:
        """Return the log of each design's improvement on that, if it proves reliable."""
        log_excess = log_expected_excess(self.merit - self.to_beat(confirmed), self.sd)
        return (log_excess + self.log_reliable).nan_to_num(-math.inf, neginf=-math.inf)


def _safe_margin(designs: ScatteredDesigns) -> Tensor:
    margins = designs.margins(True, _FAILURE_SHARE)
    return (margins.value - _CAUTION * margins.sd - _LEAST_MARGIN).nan_to_num(-1)
