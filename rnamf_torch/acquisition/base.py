"""What all criteria share: costs, the log scale, and pending runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from rnamf_torch.acquisition.costs import CostLike, Costs
from rnamf_torch.acquisition.pending import believe
from rnamf_torch.data import read_level
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel, Uncertainty

T = TypeVar("T")


class Criterion(AcquisitionFunction):
    """The gain from a run at one level, over the cost of that level and those below it.

    Levels below are left out where the model has no use for their output at that input. Solver
    noise, which no run can remove, is no gain.

    A criterion of your own is a subclass that defines `gain` (see docs/goals.md).

    Args:
        model: A fitted emulator.
        costs: Each level's own cost: a number, or a function from `n x d` inputs to `n`.
        level: The level to run.
        log: Return the logarithm, on which optimisers do not stall when variances are tiny.
        X_pending: `m x d` inputs that are being run, at `level` and any below it that come with it.
        output_weights: How much each of several outputs matters: a number for each, or a mapping
            by name. They multiply variances that are standardised, so units do not count.
        nested: With False, a run of the top level is made and priced without those below it.
    """

    model: RecursiveNonAdditiveModel

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
        output_weights: Any = None,
        nested: bool = True,
    ) -> None:
        require_emulator(model)
        super().__init__(model)
        self.costs = Costs(costs, model.num_levels)
        self.level = read_level(level, model.num_levels)
        self._log, self.nested = log, nested
        self.output_weights = model.schema.outputs[-1].read_weights(output_weights)
        self.set_X_pending(X_pending)

    @property
    def is_log(self) -> bool:
        """Whether it returns the logarithm."""
        return self._log

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Steer away from these `m x d` inputs, as if they had given the model's mean."""
        if X_pending is not None:
            X_pending = self.model.read_query(X_pending, "X_pending").reshape(-1, self.model.dim)
        super().set_X_pending(X_pending)
        self._kept: dict[str, Any] = {}

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """From `b x 1 x d` inputs to `b` values; `b` may be several dimensions."""
        X = self.model.read_query(X)
        if X.shape[-2] != 1:
            raise ValueError(
                f"{type(self).__name__} scores one run at a time, so X must be ... x 1 x d, not "
                f"{tuple(X.shape)}. For several runs, use optimize_acqf(q=..., sequential=True)."
            )
        score = self.log_score(X.reshape(-1, X.shape[-1]), self.uncertainty())
        return (score if self._log else score.exp()).reshape(X.shape[:-2])

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        """What a run of `level` is worth at each of `b x d` inputs, `b`, from 0 up."""
        raise NotImplementedError(f"{type(self).__name__} must define gain(X, known).")

    def price(self, X: Tensor, known: Uncertainty) -> Tensor:
        """What it costs, `b`."""
        return self.costs.total(X, self.levels_run(known, self.level))

    def log_score(self, X: Tensor, known: Uncertainty) -> Tensor:
        """The logarithm of the gain over the price, `b`."""
        return self.gain(X, known).clamp_min(TINY).log() - self.price(X, known).log()

    def levels_run(self, known: Uncertainty, level: int) -> Sequence[int]:
        """Those that a run of this level pays for."""
        return [level] if self._runs_alone(level) else known.needed(level)

    def at_level(self, level: int) -> Self:
        """This criterion, turned to another level. Only one without pending runs may be."""
        self.level = level
        return self

    @property
    def starts(self) -> Tensor:
        """`m x d` inputs around which a search should look too."""
        return self.model.widths.new_empty(0, self.model.dim)

    @property
    def believed(self) -> RecursiveNonAdditiveModel:
        """The model, as if the pending runs had given its mean."""
        return self.kept(self._believe)

    def uncertainty(self) -> Uncertainty:
        """That of `believed`. It follows changes to the model."""
        if self._kept.get("chains") != (chains := self.model.emulator.chains()):
            self._kept = {"chains": chains}
        return self.kept(self._uncertainty)

    def kept(self, method: Callable[[], T]) -> T:
        """What one of its methods returns, computed once for the present model and pending runs."""
        if not self._kept:
            self.uncertainty()
        if method.__name__ not in self._kept:
            self._kept[method.__name__] = method()
        return self._kept[method.__name__]

    def _runs_alone(self, level: int) -> bool:
        return not self.nested and level == self.model.num_levels - 1

    def _believe(self) -> RecursiveNonAdditiveModel:
        if self.X_pending is None:
            return self.model
        levels = torch.arange(self.model.num_levels)
        is_run = levels == self.level if self._runs_alone(self.level) else levels <= self.level
        return believe(self.model, self.X_pending, is_run.expand(len(self.X_pending), -1))

    def _uncertainty(self) -> Uncertainty:
        return self.believed.uncertainty(self.output_weights)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kept": {}}


def require_emulator(model: object) -> None:
    """Refuse anything but one fitted emulator."""
    if not isinstance(model, RecursiveNonAdditiveModel):
        raise TypeError(f"model must be a RecursiveNonAdditiveModel, not {type(model).__name__}.")
    if model.batch_shape:
        raise ValueError("A criterion needs a single model, not a batch of fantasies.")
    model.emulator.chains()  # Refuses one that is not fitted.
