"""Active learning Cohn."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from rnamf_torch.acquisition.base import Criterion
from rnamf_torch.acquisition.costs import CostLike
from rnamf_torch.data import read_distribution
from rnamf_torch.emulators import Drop
from rnamf_torch.models import RecursiveNonAdditiveModel, Uncertainty

REFERENCE_POINTS = 512


class ALC(Criterion):
    """The expected drop in the mean top variance, per cost (Heo and Sung 2025).

    Args:
        mc_points: The `p x d` points to average over, or anything else that says how the inputs
            vary, as for `analysis.probability`. The others are those of `Criterion`.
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

    def _reduction(self) -> Drop:
        return self.uncertainty().reduction(self.mc_points)
