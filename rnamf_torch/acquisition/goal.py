"""What a campaign is for (see docs/goals.md)."""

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
from rnamf_torch.data import InputDistribution, OutputLabels, as_float64, read_distribution, warn
from rnamf_torch.models import RecursiveNonAdditiveModel

Output = str | int | None
Inputs = InputDistribution | Tensor  # How the inputs vary, or `p x d` draws of them.

# A log scale has no place for a limit beyond zero, which then stands at this share of the output
# that came nearest. Runs are drawn there, and the first that crosses zero ends the log scale.
_TOWARDS_ZERO = 0.1
_DRAWS = 2**11
_UNSEEN_SHARE = 0.05  # Of the region, which lies farther from the runs than a check does.


class Standing(NamedTuple):
    """How far a campaign has come: a `value`, and the ends of its 95% interval."""

    value: float
    lower: float
    upper: float


class Goal(ABC):
    """Gives the criterion that scores runs for it, and says where a model stands.

    Attributes:
        outputs: Those of the top level that it concerns, by name or position.
        label: What the value of its standing is.
        answers_with_runs: Whether its answer is among the top-level runs, as a best design is,
            and not read from the model. Such a goal defines `ranked` and `counted`.
        targets: The arguments of `ActiveLearner.run` that can stop a campaign for it.
    """

    outputs: Sequence[Output]
    label: str
    answers_with_runs: ClassVar[bool] = False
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
        """The BoTorch acquisition function of one level.

        `mc_points` is as for `suggest`. `box` is the `2 x d` faces that a search could run into.
        `runs_left` is how many top-level runs the rest of a campaign's budget would buy.
        """

    @abstractmethod
    def standing(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, quick: bool = False
    ) -> Standing:
        """What the model's runs have achieved. With `quick`, well enough for a progress bar."""

    def forecast(
        self, model: RecursiveNonAdditiveModel, believed: RecursiveNonAdditiveModel, inputs: Inputs
    ) -> Standing:
        """What further runs may achieve. `believed` is the model as if they had given its mean."""
        return self.standing(believed, inputs)

    def reserved_runs(self) -> int:
        """How many top-level runs a campaign keeps affordable, to confirm what cheap ones find."""
        return int(self.answers_with_runs)

    def ranked(self, model: RecursiveNonAdditiveModel) -> Tensor:
        """The `n x d` inputs of the model's top level, best first.

        A campaign opens by ranking the level below its top, and runs the top at the first.
        """
        raise NotImplementedError(f"{self!r} does not rank runs.")

    def counted(
        self, X: Tensor, Y: Tensor, names: Any, model: RecursiveNonAdditiveModel | None
    ) -> list[tuple[int, float]]:
        """Which of `n` top-level runs, in order, improved the answer: each one's row and value.

        `X` is `n x d`, and `Y` is `n x p` with these `names`. There may be no `model` yet.
        """
        raise NotImplementedError(f"The answer to {self!r} is not a run.")

    def probability(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, *, tolerance: float
    ) -> Probability:
        """What `target_precision` is about, with a sampling error within this share of it."""
        raise NotImplementedError(f"{self!r} has no probability.")

    def expected_gain(self, model: RecursiveNonAdditiveModel, X: Tensor, region: Region) -> float:
        """What `target_gain` is about: that of all further runs, judged from `m x d` inputs."""
        raise NotImplementedError(f"{self!r} has no gain.")

    def blind_spot(
        self, model: RecursiveNonAdditiveModel, inputs: Inputs, seen: Tensor, seed: int
    ) -> Tensor:
        """Where to check the model before a stop: `1 x d`, far from the `n x d` inputs `seen`."""
        X, mass = weighted_draws(model, inputs, seed)
        return remote_draw(X, mass, seen, _UNSEEN_SHARE)

    def within(self, region: Region) -> Self:
        """This goal, for a campaign or a suggestion that is confined to a region."""
        return self

    def columns(self, names: Sequence[Any] | None, size: int) -> list[int]:
        """The positions of `outputs`, among `size` outputs that may have names."""
        labels, columns = OutputLabels(size, names), []
        for output in self.outputs:
            if size == 1 and names and isinstance(output, str) and not labels.has_label(output):
                warn(f"{self!r} is taken to mean the only output, which is called {names[0]!r}.")
                output = None
            columns.append(labels.column(output))
        return columns

    def columns_of(self, model: RecursiveNonAdditiveModel) -> list[int]:
        """The positions of `outputs` among a model's top outputs."""
        size, labels = model.schema.outputs[-1]
        return self.columns(labels, size)


def weighted_draws(
    model: RecursiveNonAdditiveModel, inputs: Inputs, seed: int
) -> tuple[Tensor, Tensor]:
    """`m x d` draws that reach into the tails, and their `m` probabilities."""
    X, mass = read_distribution(inputs, "mc_points", model.schema).weighted_draws(_DRAWS, seed)
    return X.to(model.device), mass.to(model.device)


def remote_draw(X: Tensor, mass: Tensor, seen: Tensor, beyond: float) -> Tensor:
    """One of `m x d` draws, `1 x d`. Those that are more remote have the probability `beyond`.

    Remoteness is the distance to the nearest of the inputs `seen`, in standard deviations.
    """
    varies = X.amax(0) > X.amin(0)
    unit = X.std(0, correction=0)[varies]
    draws, runs = ((part - X[0])[:, varies] / unit for part in (X, seen.to(X)))
    gaps = torch.cdist(draws, runs).amin(1)
    order = gaps.argsort(descending=True, stable=True)
    place = int(torch.searchsorted(mass[order].cumsum(0), beyond))
    return X[order[min(place, len(X) - 1)], None]


def read_limit(value: Any, what: str) -> float:
    """One number, which may be infinite."""
    limit = as_float64(value, what).detach()
    if limit.numel() != 1 or limit.isnan():
        raise ValueError(f"{what} must be one number, not {value!r}.")
    return float(limit)


def limit_on_scale(limit: float, model: RecursiveNonAdditiveModel, column: int) -> float:
    """A limit on a top output, on the scale where that output is normal."""
    scale = model.emulator.scale(model.num_levels - 1)
    sign = float(scale.sign.expand(model.num_outputs)[column])
    if sign and sign * limit <= 0:
        sizes = model.records[-1].runs.y[column].abs()
        limit = sign * _TOWARDS_ZERO * float(sizes.nan_to_num(math.inf).min())
    return float(scale(model.widths.new_full((model.num_outputs,), limit))[column])
