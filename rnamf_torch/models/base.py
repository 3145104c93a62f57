"""What BoTorch expects of any model with one output."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn, Self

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

from rnamf_torch.data import read_inputs

_PARTS_OF_ONE_GP = ("covar_module", "likelihood", "mean_module")


def read_query(model: Any, X: Any, what: str = "X") -> Tensor:
    """`... x n x d` inputs for an emulator, in its column order and on its device."""
    names, categories = model.input_names, model.categories
    X = read_inputs(categories.encode(X, what, names), what, names, model.dim)
    return categories.require_known(X, what, names).to(model.device)


class SingleOutputModel(Model):
    """A `SingleTaskGP`'s interface, built on `posterior` and `condition_on_observations`."""

    @property
    def num_outputs(self) -> int:
        """1, unless a subclass has several."""
        return 1

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """Where the output was observed, `... x n x d`, in a tuple as GPyTorch has it."""
        return (self.train_X[-1],)  # type: ignore[index]

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """BoTorch's, which knows nothing of levels. Ax needs a class that does."""
        if options:
            raise UnsupportedError(
                "In Ax, use rnamf_torch.ax.RecursiveSurrogate as the botorch_model_class, or "
                "rnamf_torch.ax.generation_strategy."
            )
        return super().construct_inputs(training_data)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The noise-free posterior at `... x q x d` inputs, as a GP in eval mode gives it."""
        return self.posterior(X).distribution  # type: ignore[attr-defined]

    def subset_output(self, idcs: list[int]) -> Self:
        """This model, as `[0]` is the only subset."""
        _require_only_output(idcs, "idcs")
        return self

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Condition on outputs drawn from the posterior.

        Args:
            X: `... x q x d` inputs. With `q = 0` only the batch shape changes.
            sampler: Draws `f` sets of outputs.
            observation_noise: Their noise variances, `... x q x 1`. By default, the level's.
            kwargs: Passed on to `posterior` and `condition_on_observations`, such as `level`.
                BoTorch's `propagate_grads` has no effect, as gradients always reach earlier
                fantasies.

        Returns:
            A model with batch shape `f x ...`.
        """
        kwargs.pop("propagate_grads", None)
        if X.shape[-2:-1] == (0,):
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            Y = X.new_empty(*sampler.sample_shape, *batch, 0, 1)
        else:
            noise = True if observation_noise is None else observation_noise
            Y = sampler(self.posterior(X, observation_noise=noise, **kwargs))
        return self.condition_on_observations(X, Y, noise=observation_noise, **kwargs)

    if not TYPE_CHECKING:  # Type checkers keep Module's version.

        def __getattr__(self, name: str) -> Any:
            if name in _PARTS_OF_ONE_GP:
                raise AttributeError(
                    f"The emulator is a chain of Gaussian processes, so it has no single {name}. "
                    "Fit it with its own fit(); each of its levels[i] is a GPyTorch model."
                )
            return super().__getattr__(name)

    @staticmethod
    def _finish(
        result: Posterior,
        X: Tensor,
        output_indices: list[int] | None,
        transform: PosteriorTransform | None,
    ) -> Posterior:
        if output_indices is not None:
            _require_only_output(output_indices, "output_indices")
        return result if transform is None else transform(posterior=result, X=X)


def _require_only_output(indices: list[int], what: str) -> None:
    if list(indices) != [0]:
        raise ValueError(
            f"The model has one output, so {what} must be [0], not {indices}. "
            "Choose a level with level=."
        )


@DrawMatheronPaths.register(SingleOutputModel)
def _refuse_paths(model: SingleOutputModel, **kwargs: Any) -> NoReturn:
    raise UnsupportedError(
        "Pathwise sampling needs one stationary kernel, and the emulator is a chain of Gaussian "
        "processes. Draw jointly on a set of candidates instead, with "
        "botorch.generation.MaxPosteriorSampling or model.posterior(candidates).rsample()."
    )
