"""The base class of all criteria, and how a model is conditioned on pending runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from rnamf_torch.acquisition.costs import CostLike, Costs
from rnamf_torch.data import match_rows, read_level
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel, Uncertainty

T = TypeVar("T")

# Times `novelty`, this spreads runs out if nothing else is to gain, as when all runs are alike.
LEAST_GAIN = 1e-100
_LATEST_RUNS = 512


class Criterion(AcquisitionFunction):
    """The gain from a run at one level, over the cost of that level and those below it.

    Lower levels whose output the model does not use are not paid for. Solver noise, which no run
    can remove, is no gain. To write a criterion, define `gain` in a subclass (see docs/goals.md).

    Args:
        model: A fitted emulator.
        costs: The cost of each level: a number, or a function from `n x d` inputs to `n`.
        level: The level to run.
        log: Return the logarithm, on which optimisers do not stall when variances are tiny.
        X_pending: `m x d` inputs that are being run, at `level` and the lower levels it needs.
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
        # From 0 up where a top-level run is likely to succeed. A search that knows better sets it.
        self.success_margin: Callable[[Tensor], Tensor] = _always_succeeds
        self.set_X_pending(X_pending)

    @property
    def is_log(self) -> bool:
        """Whether `forward` returns the logarithm of the score."""
        return self._log

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Steer away from these `m x d` inputs, as if they had given the model's mean."""
        if X_pending is not None:
            X_pending = self.model.read_query(X_pending, "X_pending").reshape(-1, self.model.dim)
        super().set_X_pending(X_pending)
        self._cache: dict[str, Any] = {}

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `... x 1 x d` inputs, and return one value for each, `...`."""
        X = self.model.read_query(X)
        if X.shape[-2] != 1:
            raise ValueError(
                f"{type(self).__name__} scores one run at a time, so X must be ... x 1 x d, not "
                f"{tuple(X.shape)}. For several runs, use optimize_acqf(q=..., sequential=True)."
            )
        score = self.log_score(X.reshape(-1, X.shape[-1]), self.uncertainty())
        return (score if self._log else score.exp()).reshape(X.shape[:-2])

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        """Return the non-negative gain from a run of `level` at each of `b x d` inputs, `b`."""
        raise NotImplementedError(f"{type(self).__name__} must define gain(X, known).")

    def price(self, X: Tensor, known: Uncertainty) -> Tensor:
        """Return the cost of a run of `level` at each of `b x d` inputs, `b`."""
        return self.costs.total(X, self.levels_run(known, self.level))

    def log_score(self, X: Tensor, known: Uncertainty) -> Tensor:
        """Return the logarithm of the gain over the price at `b x d` inputs, `b`."""
        return self.gain(X, known).clamp_min(TINY).log() - self.price(X, known).log()

    def novelty(self, X: Tensor, widths: Tensor) -> Tensor:
        """Return the squared distance of `b x d` inputs from this level's runs, in widths, `b`."""
        runs = self.believed.train_X[self.level][-_LATEST_RUNS:]
        return ((X[:, None] - runs) / widths).square().sum(-1).amin(1)

    def levels_run(self, known: Uncertainty, level: int) -> Sequence[int]:
        """Return the levels that a run of `level` pays for."""
        return [level] if self._skips_lower_levels(level) else known.needed(level)

    def at_level(self, level: int) -> Self:
        """Switch this criterion to another level, in place. It must have no pending runs."""
        self.level = level
        return self

    @property
    def starts(self) -> Tensor:
        """Promising inputs, `m x d`, around which a search should add starting points."""
        return self.model.widths.new_empty(0, self.model.dim)

    @property
    def proposals(self) -> Tensor:
        """Inputs, `m x d`, that a search should score exactly as they are."""
        return self.model.widths.new_empty(0, self.model.dim)

    @property
    def believed(self) -> RecursiveNonAdditiveModel:
        """The model, conditioned on its mean at the pending runs."""
        return self.kept(self._believe)

    def uncertainty(self) -> Uncertainty:
        """Return the reducible variance of `believed`. A changed model clears the cache."""
        if self._cache.get("chains") != (chains := self.model.emulator.chains()):
            self._cache = {"chains": chains}
        return self.kept(self._uncertainty)

    def kept(self, method: Callable[[], T]) -> T:
        """Return the result of a method, cached until the model or the pending runs change."""
        if not self._cache:
            self.uncertainty()
        if method.__name__ not in self._cache:
            self._cache[method.__name__] = method()
        return self._cache[method.__name__]

    def _skips_lower_levels(self, level: int) -> bool:
        return not self.nested and level == self.model.num_levels - 1

    def _believe(self) -> RecursiveNonAdditiveModel:
        if self.X_pending is None:
            return self.model
        levels = torch.arange(self.model.num_levels)
        lowest = self.level if self._skips_lower_levels(self.level) else 0
        is_run = (lowest <= levels) & (levels <= self.level)
        return believe(self.model, self.X_pending, is_run.expand(len(self.X_pending), -1))

    def _uncertainty(self) -> Uncertainty:
        return self.believed.uncertainty(self.output_weights)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}


def _always_succeeds(X: Tensor) -> Tensor:
    return X.new_ones(len(X))


def require_emulator(model: object) -> None:
    """Raise unless `model` is one fitted emulator without batch dimensions."""
    if not isinstance(model, RecursiveNonAdditiveModel):
        raise TypeError(f"model must be a RecursiveNonAdditiveModel, not {type(model).__name__}.")
    if model.batch_shape:
        raise ValueError("A criterion needs a single model, not a batch of fantasies.")
    model.emulator.chains()  # Raises if the model is not fitted.


@torch.no_grad()
def believe(
    model: RecursiveNonAdditiveModel, X: Tensor, is_run: Tensor
) -> RecursiveNonAdditiveModel:
    """Condition on the mean (kriging believer) at `n x d` inputs and an `n x L` mask of levels."""
    for level in range(model.num_levels):
        new = X[is_run[:, level]]
        if len(new) and not is_noisy(model, level):
            new = new[~match_rows(new, model.train_X[level], model.widths)[1]].unique(dim=0)
        if len(new):
            mean = model.emulator.posterior(new, level, False).typical
            model = model.condition_on_observations(new, mean, level=level)
    return model


def is_noisy(model: RecursiveNonAdditiveModel, level: int) -> bool:
    """Return whether repeating a run at this level would give a different output."""
    record = model.records[level]
    return record.infer_noise or bool(record.runs.noise.any())
