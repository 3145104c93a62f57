"""What BoTorch expects of any model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Integral
from typing import TYPE_CHECKING, Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling.base import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from rnamf_torch.data import Schema, listed, warn
from rnamf_torch.models.paths import BotorchPaths, SamplePaths
from rnamf_torch.posteriors import ScaledPosterior, transformed

_ONE_GP = (
    "The emulator is a chain of Gaussian processes, so it has no single {}. Fit it with its own "
    "fit(); each of its levels[i] is a GPyTorch model."
)
_ONE_OUTPUT = "Only a model of one output has {}. Take them from subset_output([j]), or from modes."
_ABSENT = dict.fromkeys(("covar_module", "likelihood", "mean_module"), _ONE_GP)
_ABSENT |= dict.fromkeys(("components", "levels"), _ONE_OUTPUT)


def positions_by_keyword(method: Callable[..., Model]) -> Callable[..., Model]:
    """Make `subset_output` read `idcs=` as positions whatever the labels, as BoTorch and Ax do."""

    @wraps(method)
    def subset_output(self: BaseModel, *args: Any, **kwargs: Any) -> Model:
        if "idcs" in kwargs:
            given = listed(kwargs["idcs"], "idcs")
            kwargs["idcs"] = [_Position(j) if isinstance(j, Integral) else j for j in given]
        return method(self, *args, **kwargs)

    return subset_output


class _Position(int):
    """A whole number that is no label."""


class BaseModel(Model):
    """A `SingleTaskGP`'s interface, built on `posterior` and `condition_on_observations`.

    Attributes:
        schema: What its inputs and outputs are called, and which values they may take.
    """

    schema: Schema

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """Where the output was observed, `... x n x d`, in a tuple as GPyTorch has it."""
        return (self.train_X[-1],)  # type: ignore[index]

    @property
    def most_outputs(self) -> int:
        """How many values a prediction holds for each input, at the most."""
        return max(outputs.size for outputs in self.schema.outputs)

    def read_query(self, X: Any, what: str = "X") -> Tensor:
        """Read `... x n x d` inputs from any container, in the model's order and on its device."""
        return self.schema.read_query(X, what).to(self.device)  # type: ignore[arg-type]

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """Do as BoTorch does, but refuse options: Ax needs a class that knows of levels."""
        if options:
            raise UnsupportedError(
                "In Ax, use rnamf_torch.ax.RecursiveSurrogate as the botorch_model_class, or "
                "rnamf_torch.ax.generation_strategy."
            )
        return super().construct_inputs(training_data)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the noise-free posterior at `... x q x d` inputs, as a GP in eval mode does."""
        return self.posterior(X).distribution  # type: ignore[attr-defined]

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths:
        """Draw functions from the posterior, if the subclass can."""
        raise UnsupportedError(
            f"A {type(self).__name__} has no sample paths. Draw them from the model that it shows."
        )

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Condition on outputs drawn from the posterior.

        Args:
            X: `... x q x d` inputs. With `q = 0` only the batch shape changes.
            sampler: Draws `f` sets of outputs.
            observation_noise: Their noise variances, `... x q x p`. By default, the level's.
            kwargs: Passed on to `posterior` and `condition_on_observations`, such as `level`.
                BoTorch's `propagate_grads` has no effect, as gradients always reach earlier
                fantasies.

        Returns:
            A model with batch shape `f x ...`.
        """
        kwargs.pop("propagate_grads", None)
        if X.shape[-2:-1] == (0,):
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            # The one column stands for any number.
            Y = X.new_empty(*sampler.sample_shape, *batch, 0, 1)
        else:
            noise = True if observation_noise is None else observation_noise
            Y = sampler(self.posterior(X, observation_noise=noise, **kwargs))
        return self.condition_on_observations(X, Y, noise=observation_noise, **kwargs)

    if not TYPE_CHECKING:  # Type checkers keep Module's version.

        def __getattr__(self, name: str) -> Any:
            if name in _ABSENT:
                raise AttributeError(_ABSENT[name].format(name))
            return super().__getattr__(name)

    @classmethod
    def _finish(
        cls,
        predict: Callable[[bool], ScaledPosterior],
        X: Tensor,
        output_indices: list[int] | None,
        noise: bool | Tensor,
        transform: PosteriorTransform | None,
    ) -> Posterior:
        """Apply BoTorch's options. `predict` is told whether to add the model's noise."""
        result = predict(not isinstance(noise, Tensor) and bool(noise))
        size, wanted = result.latent_mean.shape[-1], list(output_indices or ())
        if isinstance(noise, Tensor) and noise.shape[-1:] == (size,):
            result, noise = result.with_noise(noise), False
            if wanted and wanted == list(range(wanted[0], wanted[0] + size)):
                output_indices = None  # A `ModelList` counts the outputs of the models before too.
        if output_indices is not None:
            result = result.subset(cls._read_outputs(output_indices, size, "output_indices"))
        if isinstance(noise, Tensor):
            result = result.with_noise(noise)
        return transformed(result, transform, X)

    @staticmethod
    def _read_outputs(indices: Sequence[int] | None, size: int, what: str) -> list[int]:
        """Check BoTorch's `output_indices`, which are positions."""
        if indices is None:
            return list(range(size))
        if not len(indices) or not all(i in range(size) for i in indices):
            allowed = "[0], as there is one output" if size == 1 else f"from 0 to {size - 1}"
            raise ValueError(
                f"{what} must be {allowed}, not {indices}. Choose a level with level=."
            )
        return [int(i) for i in indices]

    def _read_subset(self, idcs: Any) -> list[int]:
        """Return the positions of the top outputs that `subset_output` was given."""
        outputs, given = self.schema.outputs[-1], listed(idcs, "idcs")
        if all(isinstance(j, Integral) and not outputs.has_label(j) for j in given) or all(
            isinstance(j, _Position) for j in given
        ):
            return self._read_outputs(given, outputs.size, "idcs")
        columns = outputs.columns(given)
        if all(type(j) is int and j in range(outputs.size) for j in given) and columns != given:
            warn(
                f"subset_output reads {given} as labels, which stand at the positions {columns}. "
                "Pass them as text to confirm that, or as idcs= if they are positions."
            )
        return columns


@DrawMatheronPaths.register(BaseModel)
def _draw_paths(model: BaseModel, sample_shape: torch.Size, **kwargs: Any) -> BotorchPaths:
    shape = torch.Size(sample_shape)
    return BotorchPaths(model.sample_paths(shape.numel()), shape, model.num_outputs)
