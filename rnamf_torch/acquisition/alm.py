"""Active learning MacKay."""

from __future__ import annotations

from torch import Tensor

from rnamf_torch.acquisition.base import Criterion


class ALM(Criterion):
    """The level's own predictive variance, per cost (Heo and Sung 2025). See `Criterion`."""

    def _gain(self, X: Tensor) -> Tensor:
        chain = self._chain()
        return chain.map(chain.reducible_variance, X, self.level)[:, 0]
