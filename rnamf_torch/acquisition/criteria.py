"""The four active learning criteria of Heo and Sung (2025), Section 4: ALD, ALM, ALC and ALMC."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.data import read_distribution
from rnamf_torch.emulators import ReductionFunction
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel, Uncertainty

REFERENCE_POINTS = 512


class ALD(Criterion):
    """Active learning decomposition (Section 4.1): level l's part of the top variance, per cost."""

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return known.shares(X, with_white=False)[:, self.level]


class ALM(Criterion):
    """Active learning MacKay (Section 4.2): the predictive variance of level l, per cost."""

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return known.variance(X, self.level)


class ALC(Criterion):
    """Active learning Cohn (Section 4.3): the expected drop in the mean top variance, per cost.

    Args:
        mc_points: The `p x d` points to average over, or anything else that says how the inputs
            vary, as for `analysis.probability`. The other arguments are those of `Criterion`.
    """

    mc_points: Tensor

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        level: int,
        mc_points: Tensor,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
        output_weights: Any = None,
        nested: bool = True,
    ) -> None:
        super().__init__(
            model,
            costs,
            level,
            log=log,
            X_pending=X_pending,
            output_weights=output_weights,
            nested=nested,
        )
        inputs = read_distribution(mc_points, "mc_points", model.schema, fewest_rows=1)
        points = inputs.reference_points(REFERENCE_POINTS).to(model.device)
        self.register_buffer("mc_points", points.clone())

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return self.kept(self._reduction)(X, self.levels_run(known, self.level))

    def _reduction(self) -> ReductionFunction:
        return self.uncertainty().reduction(self.mc_points)


class ALMC(ALC):
    """ALM, then ALC (Section 4.4): the top variance picks the input, and `select_level` the level.

    The arguments are those of `ALC`, without the level. Pending inputs count as run at every level.
    """

    def __init__(
        self,
        model: RecursiveNonAdditiveModel,
        costs: CostLike,
        mc_points: Tensor,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
        output_weights: Any = None,
    ) -> None:
        super().__init__(
            model, costs, -1, mc_points, log=log, X_pending=X_pending, output_weights=output_weights
        )

    def level_scores(self, X: Tensor) -> Tensor:
        """Return the `ALC` of every level at `n x d` inputs, `n x L`."""
        X, known = self.model.read_query(X).reshape(-1, self.model.dim), self.uncertainty()
        runs = [known.needed(level) for level in range(self.model.num_levels)]
        gains = torch.stack([self.kept(self._reduction)(X, levels) for levels in runs], dim=-1)
        prices = torch.stack([self.costs.total(X, levels) for levels in runs], dim=-1)
        return gains.clamp_min(TINY).log() - prices.log() if self.is_log else gains / prices

    @torch.no_grad()
    def select_level(self, X: Tensor) -> int:
        """Return the level with the best `ALC` at one input, `1 x d`."""
        scores = self.level_scores(X)
        if len(scores) != 1:
            raise ValueError("select_level takes one input. For several, use level_scores.")
        return int(scores.argmax())

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return known.variance(X, self.model.num_levels - 1)

    def price(self, X: Tensor, known: Uncertainty) -> Tensor:
        return X.new_ones(len(X))
