"""The two-step criterion: MacKay's for the input, then Cohn's for the level."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from rnamf_torch.acquisition.alc import ALC
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel, Uncertainty


class ALMC(ALC):
    """The top level's variance; `select_level` then applies `ALC` (Heo and Sung 2025).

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
        """`ALC` of every level at `n x d` inputs, `n x L`."""
        X, known = self.model.read_query(X).reshape(-1, self.model.dim), self.uncertainty()
        runs = [known.needed(level) for level in range(self.model.num_levels)]
        gains = torch.stack([self.kept(self._reduction)(X, levels) for levels in runs], dim=-1)
        prices = torch.stack([self.costs.total(X, levels) for levels in runs], dim=-1)
        return gains.clamp_min(TINY).log() - prices.log() if self.is_log else gains / prices

    @torch.no_grad()
    def select_level(self, X: Tensor) -> int:
        """The level with the best `ALC` at one input, `1 x d`."""
        scores = self.level_scores(X)
        if len(scores) != 1:
            raise ValueError("select_level takes one input. For several, use level_scores.")
        return int(scores.argmax())

    def gain(self, X: Tensor, known: Uncertainty) -> Tensor:
        return known.variance(X, self.model.num_levels - 1)

    def price(self, X: Tensor, known: Uncertainty) -> Tensor:
        return X.new_ones(len(X))
