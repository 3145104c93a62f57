"""The interface between a campaign and its goal (see docs/goals.md)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.acquisition.region import Region
from rnamf_torch.analysis import Probability
from rnamf_torch.data import InputDistribution, OutputLabels, read_distribution, warn
from rnamf_torch.emulators import ReductionFunction, Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel

Output = str | int | None
Inputs = InputDistribution | Tensor  # How the inputs vary, or `p x d` draws of them.

# A limit beyond the end of a scale, such as zero for a logarithm, moves this share of the way from
# that end to the nearest run. That attracts runs, and the first one to cross zero ends a log scale.
_INSIDE = 0.1
_DRAWS = 2**11
_UNSEEN_SHARE = 0.05  # This share of the region is farther from the runs than a check is.


class Standing(NamedTuple):
    """How far a campaign has come: a `value`, and the ends of its 95% interval."""

    value: float
    lower: float
    upper: float


class DetailedStanding(Standing):
    """A standing that still unpacks into three numbers, and shows its further attributes."""

    def __repr__(self) -> str:
        fields = self._asdict() | vars(self)
        return f"Standing({', '.join(f'{name}={value!r}' for name, value in fields.items())})"


class TopRuns(NamedTuple):
    """A campaign's `n` finished top-level runs, in order, and its model if there is one yet."""

    X: Tensor
    Y: Tensor  # n x p
    names: Sequence[Any] | None  # Of the outputs.
    model: RecursiveNonAdditiveModel | None


class Goal(ABC):
    """The aim of a campaign. It supplies the criterion for new runs, and measures progress.

    Attributes:
        outputs: The top-level outputs that the goal concerns, by name or position.
        label: The name of the value that `standing` reports.
        answers_with_runs: Whether its answer is among the top-level runs, as a best design is,
            and not read from the model. Such a goal defines `ranked` and `counted`.
        has_one_best: Whether that answer is one run, and not a front of them.
        targets: The arguments of `ActiveLearner.run` that can stop a campaign for it.
    """

    outputs: Sequence[Output]
    label: str
    answers_with_runs: ClassVar[bool] = False
    has_one_best: ClassVar[bool] = True
    targets: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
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
        """Return the BoTorch acquisition function of one level.

        `mc_points` is as for `suggest`. `box` holds the `2 x d` bounds of a continuous search.
        `runs_left` is how many top-level runs the rest of a campaign's budget would buy.
        """

    @abstractmethod
    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        """Return what the model's runs have achieved. `quick` is rough, for a progress bar."""

    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        """Return what planned runs may achieve. `believed` is conditioned on its mean there."""
        return self.standing(believed, inputs)

    def reserved_runs(self) -> int:
        """Return how many top-level runs must stay affordable, to confirm what cheap runs find."""
        return int(self.answers_with_runs)

    def ranked(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return the `n x d` inputs of the model's top level, best first.

        A campaign opens by ranking the level below its top, and runs the top at the first.
        """
        raise NotImplementedError(f"{self!r} does not rank runs.")

    def counted(
        self, X: Tensor, Y: Tensor, names: Any, model: RecursiveNonAdditiveModel | None
    ) -> list[tuple[int, float]]:
        """Return the row and value of each of `n` top-level runs that improved the answer.

        `X` is `n x d` in run order, and `Y` is `n x p` with these `names`. `model` may be None.
        """
        raise NotImplementedError(f"The answer to {self!r} is not a run.")

    def answer(self, runs: TopRuns) -> list[int]:
        """Return the rows of the runs that are the answer, or none while no run is feasible."""
        return [row for row, _ in self.counted(*runs)[-1:]]

    def nearest_miss(self, runs: TopRuns) -> tuple[int, str] | None:
        """Return the row of the run that came nearest to being feasible, and what it breaks."""
        return None

    def failed_tests(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """Return the `n x d` top-level inputs to keep away from, as from runs that failed."""
        return model.train_X[-1][:0]

    def probability(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, *, tolerance: float
    ) -> Probability:
        """Estimate the probability for `target_precision`, to this relative sampling error."""
        raise NotImplementedError(f"{self!r} has no probability.")

    def standing_from(self, probability: Probability) -> Standing:
        """Return the standing that a result of `probability` amounts to."""
        mean, _, lower, upper = probability.estimate
        return Standing(float(mean), float(lower), float(upper))

    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """Estimate the gain of all further runs, for `target_gain`, from `m x d` inputs."""
        raise NotImplementedError(f"{self!r} has no gain.")

    def blind_spot(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, seen: Tensor, seed: int
    ) -> Tensor:
        """Return where to check the model before a stop: `1 x d`, far from the `n x d` `seen`."""
        X, mass = weighted_draws(model, inputs, seed)
        return remote_draw(X, mass, seen, _UNSEEN_SHARE)

    def within(self, region: Region) -> Self:
        """Return this goal for a campaign or a suggestion that is confined to a region."""
        return self

    def with_inputs(self, inputs: Inputs) -> Self:
        """Return this goal for an `expected_gain` that depends on how the inputs vary."""
        return self

    def run_region(self, region: Region) -> Region:
        """Return where runs may be made, if the answer must lie in this region."""
        return region

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        """Return the positions of `outputs` among `size` outputs that may have names."""
        return [self.column(output, OutputLabels(size, names)) for output in self.outputs]

    def column(self, output: Output, labels: OutputLabels) -> int:
        """Return the position of one of `outputs`."""
        size, names = labels
        if size == 1 and names and isinstance(output, str) and not labels.has_label(output):
            warn(f"{self!r} is taken to mean the only output, which is called {names[0]!r}.")
            return 0
        return labels.column(output)

    def columns_of(self, model: RecursiveNonAdditiveModel) -> list[int]:
        """Return the positions of `outputs` among a model's top-level outputs."""
        size, labels = model.schema.outputs[-1]
        return self.columns(labels, size)


def weighted_draws(
    model: RecursiveNonAdditiveModel, inputs: Inputs, seed: int
) -> tuple[Tensor, Tensor]:
    """Return `m x d` draws of the inputs that oversample the tails, and their `m` probabilities."""
    X, mass = read_distribution(inputs, "mc_points", model.schema).weighted_draws(_DRAWS, seed)
    return X.to(model.device), mass.to(model.device)


def remote_draw(X: Tensor, mass: Tensor, seen: Tensor, beyond: float) -> Tensor:
    """Pick the draw, `1 x d`, such that the more remote of `m x d` have probability `beyond`.

    Remoteness is the distance to the nearest of the inputs `seen`, in standard deviations.
    """
    varies = X.amax(0) > X.amin(0)
    sd = X.std(0, correction=0)[varies]
    draws, runs = ((part - X[0])[:, varies] / sd for part in (X, seen.to(X)))
    distances = torch.cdist(draws, runs).amin(1)
    order = distances.argsort(descending=True, stable=True)
    rank = int(torch.searchsorted(mass[order].cumsum(0), beyond))
    return X[order[min(rank, len(X) - 1)], None]


def misjudged_points(
    X: Tensor, stakes: Tensor, known: Uncertainty, count: int
) -> tuple[Tensor, ReductionFunction]:
    """Resample `count` of `n x d` inputs by what is at stake at each, `n`.

    Return them, and a function for how much of all the stakes a run resolves: the share of the
    variance that it removes at each input, times the stake there.
    """
    total = stakes.cumsum(0)
    steps = (torch.arange(count).to(total) + 0.5) / count * total[-1]
    rows, counts = torch.searchsorted(total, steps).unique(return_counts=True)
    variances = known.shares(X[rows], True).sum(-1).clamp_min(TINY)
    return X[rows], known.reduction(X[rows], total[-1] * counts / count / variances)


def limit_on_scale(limit: float, model: RecursiveNonAdditiveModel, column: int) -> float:
    """Map a limit on a top-level output to the scale on which that output is normal."""
    scale, value = (
        model.emulator.scale(model.num_levels - 1).column(column),
        model.widths.new_tensor(limit),
    )
    if not scale.contains(value):  # Move it inside, between that end and the nearest run.
        end = value.clamp(*scale.support())
        gaps = model.records[-1].runs.y[column].detach() - end
        value = end + _INSIDE * gaps[gaps.abs().nan_to_num(math.inf).argmin()]
    return float(scale(value))
