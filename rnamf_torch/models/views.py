"""Models that show another one in part, or on another scale."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling.base import MCSampler
from torch import Tensor

from rnamf_torch.data import as_float64
from rnamf_torch.models.base import BaseModel, positions_by_keyword
from rnamf_torch.models.export import FrozenModel, to_module
from rnamf_torch.models.paths import SamplePaths
from rnamf_torch.models.prediction import Prediction, predict
from rnamf_torch.posteriors import ScaledPosterior
from rnamf_torch.scales import scale_from


class _View(BaseModel):
    def __init__(self, model: BaseModel) -> None:
        super().__init__()
        self.model, self.schema = model, model.schema

    @abstractmethod
    def _shown(self, posterior: ScaledPosterior) -> ScaledPosterior:
        """Return what this view shows of the model's posterior."""

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    @property
    def most_outputs(self) -> int:
        return self.model.most_outputs

    @property
    def train_X(self) -> list[Tensor]:
        return self.model.train_X  # type: ignore[return-value]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return self.model.train_inputs

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        def predict(noise: bool) -> ScaledPosterior:
            return self._shown(self._whole(X, noise))

        return self._finish(predict, X, output_indices, observation_noise, posterior_transform)

    @positions_by_keyword
    def subset_output(self, idcs: Sequence[Any]) -> Model:
        return OutputSubset(self, self._read_subset(idcs))

    def read_query(self, X: Any, what: str = "X") -> Tensor:
        return self.model.read_query(X, what)

    def _whole(self, X: Tensor, noise: bool = False) -> ScaledPosterior:
        return self.model.posterior(X, observation_noise=noise)  # type: ignore[return-value]


class OutputSubset(_View):
    """Some outputs of a model that needs the others too, as a field does."""

    def __init__(self, model: BaseModel, outputs: Sequence[int]) -> None:
        super().__init__(model)
        self.outputs = list(outputs)
        self.schema = replace(model.schema, outputs=(model.schema.outputs[-1].subset(outputs),))

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths:
        chosen = self._read_outputs(output_indices, self.num_outputs, "output_indices")
        outputs = [self.outputs[j] for j in chosen]
        return self.model.sample_paths(count, seed=seed, output_indices=outputs)

    def subset_output(self, *args: Any, **kwargs: Any) -> Model:
        """Return a subset of the whole model again, which can be exported too."""
        chosen: Any = super().subset_output(*args, **kwargs)
        return OutputSubset(self.model, [self.outputs[j] for j in chosen.outputs])

    def predict(
        self, X: Any, *, coverage: float = 0.95, observation_noise: bool = False
    ) -> Prediction:
        """Predict as the model does, for these outputs of its top level."""

        def posterior_at(X: Tensor, noise: bool) -> ScaledPosterior:
            return self._shown(self._whole(X, noise))

        return predict(self, posterior_at, X, -1, coverage, observation_noise)

    def to_module(self, *, observation_noise: bool = False) -> FrozenModel:
        """Freeze a module as the model does, for these outputs of its top level."""
        if not hasattr(self.model, "emulator"):
            raise UnsupportedError(f"A {type(self.model).__name__} cannot be exported.")
        return to_module(self.model, -1, observation_noise, self.outputs)  # type: ignore[arg-type]

    def fantasize(self, X: Tensor, sampler: MCSampler, *args: Any, **kwargs: Any) -> Model:
        """Fantasize all of the model's outputs, as a run gives them all."""
        return self.model.fantasize(X, sampler, *args, **kwargs).subset_output(idcs=self.outputs)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "These outputs are fitted with the others. Condition the whole model, then subset it."
        )

    def _shown(self, posterior: ScaledPosterior) -> ScaledPosterior:
        return posterior.subset(self.outputs)


class NormalView(_View):
    """A model of the outputs' logarithms where they are on the log scale, and else of themselves.

    The order of values is the same, so a best input stays the best. All that it takes and gives is
    on that scale.
    """

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths:
        return self.model.sample_paths(count, seed=seed, output_indices=output_indices).on_scale()

    def transform(self, Y: Any) -> Tensor:
        """Put `... x p` top outputs, or values of one such as `best_f`, on this view's scale."""
        last = self.train_inputs[0][..., -1:, :]
        posterior, values = self._whole(last), as_float64(Y, "Y").to(last)
        stored = posterior.scale.stored_like(posterior.latent_mean).flatten(0, -2)
        scale = scale_from(stored[: self.num_outputs].squeeze(0))
        if scale.is_bounded and not scale.contains(values).all():
            raise ValueError("Y holds a value outside output_bounds, which no output can take.")
        if not scale.contains(values).all():
            raise ValueError(
                "Y holds zero or the other sign, which the log scale cannot give. Build the model "
                "with log_outputs=False."
            )
        return scale(values)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        with torch.no_grad():
            scale = self._whole(X).scale
        y = scale.inverse(Y)
        if noise is not None:
            noise = scale.noise_in_units(y, torch.zeros_like(y), noise)
        return NormalView(self.model.condition_on_observations(X, y, noise=noise, **kwargs))  # type: ignore[arg-type]

    def _shown(self, posterior: ScaledPosterior) -> ScaledPosterior:
        return posterior.on_scale()
