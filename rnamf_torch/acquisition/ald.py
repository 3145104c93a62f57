"""Active learning decomposition."""

from __future__ import annotations

from torch import Tensor

from rnamf_torch.acquisition.base import Criterion


class ALD(Criterion):
    """The level's share of the top variance, per cost (Heo and Sung 2025). See `Criterion`."""

    def _gain(self, X: Tensor) -> Tensor:
        return self.uncertainty().shares(X, with_white=False)[:, self.level]
