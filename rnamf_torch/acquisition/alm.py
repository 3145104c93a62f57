"""Active learning MacKay."""

from __future__ import annotations

from torch import Tensor

from rnamf_torch.acquisition.base import Criterion


class ALM(Criterion):
    """The level's own predictive variance, per cost (Heo and Sung 2025). See `Criterion`."""

    def _gain(self, X: Tensor) -> Tensor:
        return self.uncertainty().variance(X, self.level)
