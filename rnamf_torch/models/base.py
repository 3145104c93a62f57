"""What BoTorch expects of any model with one output."""

from __future__ import annotations

from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling.base import MCSampler
from torch import Tensor

from rnamf_torch.data import read_inputs


def read_query(model: Any, X: Any, what: str = "X") -> Tensor:
    """`... x n x d` inputs for an emulator, in its column order and on its device."""
    return read_inputs(X, what, model.input_names, model.dim).to(model.device)


class SingleOutputModel(Model):
    """Adds `fantasize` to a model that has `posterior` and `condition_on_observations`."""

    @property
    def num_outputs(self) -> int:
        """Always 1. Several outputs go in a `ModelList`."""
        return 1

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Condition on outputs drawn from the posterior.

        Args:
            X: `... x q x d` inputs.
            sampler: Draws `f` sets of outputs.
            observation_noise: Their noise variances, `... x q x 1`. By default, the level's.
            kwargs: Passed on to `posterior` and `condition_on_observations`, such as `level`.

        Returns:
            A model with batch shape `f x ...`.
        """
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise, **kwargs))
        return self.condition_on_observations(X, Y, noise=observation_noise, **kwargs)

    @staticmethod
    def _finish(
        result: Posterior,
        X: Tensor,
        output_indices: list[int] | None,
        transform: PosteriorTransform | None,
    ) -> Posterior:
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(
                f"The model has one output, so output_indices must be [0], not {output_indices}. "
                "Choose a level with level=."
            )
        return result if transform is None else transform(posterior=result, X=X)
