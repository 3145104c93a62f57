"""BoTorch's convention for multi-fidelity models: the last input column is the fidelity."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from rnamf_torch.data import Categories, Schema, Space, column_names, join, levels_of, unwrapped
from rnamf_torch.emulators import Paths
from rnamf_torch.models.base import BaseModel, positions_by_keyword
from rnamf_torch.models.paths import Evaluate, SamplePaths, require_single
from rnamf_torch.models.views import NormalView, OutputSubset
from rnamf_torch.posteriors import ScaledPosterior

if TYPE_CHECKING:
    from rnamf_torch.models.recursive import RecursiveNonAdditiveModel


class FidelityView(BaseModel):
    """An emulator that takes `... x q x (d + 1)` inputs, with each point's fidelity last.

    It stands in for `SingleTaskMultiFidelityGP`, and shares its parameters with `model`.

    Args:
        model: The emulator.
        column: Where the fidelity is, if it is not last.
    """

    def __init__(self, model: RecursiveNonAdditiveModel, *, column: int = -1) -> None:
        super().__init__()
        if len(set(model.output_sizes)) > 1:
            raise UnsupportedError(
                f"The fidelity view needs the same outputs at every level, not {model.output_sizes}"
                " of them. Interpolate them onto one grid, or pass level= to posterior."
            )
        self.model, self.column, self.schema = model, column, model.schema

    @staticmethod
    def fidelity_last(X: Tensor, column: int) -> Tensor:
        """Return `... x (d + 1)` inputs with that column moved to the end."""
        return X[..., _order(X.shape[-1], column)]

    def normal_view(self) -> NormalView:
        """Show each level on the scale where it is normal, for BoTorch's analytic criteria."""
        return NormalView(self)

    @positions_by_keyword
    def subset_output(self, idcs: Sequence[Any]) -> Model:
        """Return the view of these outputs, given by name or position."""
        idcs = self._read_subset(idcs)
        model = self.model.subset_output(idcs=idcs)
        if model is self.model:
            return self
        is_whole = isinstance(model, type(self.model))
        return FidelityView(model, column=self.column) if is_whole else OutputSubset(self, idcs)  # type: ignore[arg-type]

    @property
    def num_outputs(self) -> int:
        """The number of outputs, `p`."""
        return self.model.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after batched conditioning."""
        return self.model.batch_shape

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """Every level's inputs with their fidelity, `... x n x (d + 1)`, in a tuple."""
        levels = zip(self.model.train_X, self.model.fidelities)
        tables = [torch.nn.functional.pad(X, (0, 1), value=fidelity) for X, fidelity in levels]
        table = reduce(partial(join, dim=-2), tables)
        return (table[..., _order(table.shape[-1], self.column).argsort()],)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint posterior of the `q` points, across their levels too."""
        inputs, levels = self._split(X)
        level = int(levels.max()) if levels.min() == levels.max() else levels
        predict = partial(self.model.emulator.posterior, inputs, level)
        return self._finish(predict, X, output_indices, observation_noise, posterior_transform)

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths:
        """Draw functions as the model does. Each takes the fidelity too."""
        outputs = self._read_outputs(output_indices, self.num_outputs, "output_indices")

        def draw(seed: int) -> Evaluate:
            top = self.model.num_levels - 1
            return partial(
                _at_given_levels, self.model.emulator.sample_paths(count, top, outputs, seed)
            )

        require_single(self.batch_shape)
        return SamplePaths(draw, count, seed, self._with_levels)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """Return a view of the model with these runs added, each at its level and no other."""
        inputs, levels = self._split(X)
        if not levels.shape[-1]:
            model = self.model.condition_on_observations(inputs, Y, noise, **kwargs)
            return FidelityView(model, column=self.column)
        patterns = levels.reshape(-1, levels.shape[-1]).unique(dim=0)
        if not isinstance(Y, Tensor) or not (noise is None or isinstance(noise, Tensor)):
            raise TypeError("The fidelity view takes Y and noise as tensors, in the order of X.")
        Y = Y.unsqueeze(-1) if Y.ndim == 1 else Y
        if noise is not None:
            noise = noise.expand(*noise.shape[:-2], levels.shape[-1], *noise.shape[-1:] or [1])
        views = []
        for pattern in patterns:
            model = self.model
            for level in pattern.unique().tolist():
                rows = pattern == level
                variances = None if noise is None else noise[..., rows, :]
                model = model.condition_on_observations(
                    inputs[..., rows, :], Y[..., rows, :], variances, level=level, **kwargs
                )
            views.append(FidelityView(model, column=self.column))
        if len(views) == 1:
            return views[0]
        return _ByPattern(views, [(levels == pattern).all(-1) for pattern in patterns])

    def _with_levels(self, X: Any) -> Tensor:
        inputs, levels = self._split(X)
        return torch.cat([inputs, levels.unsqueeze(-1).to(inputs)], dim=-1)

    def read_query(self, X: Any, what: str = "X") -> Tensor:
        """Read `... x n x (d + 1)` inputs from any container, with a number for the fidelity."""
        model, last = self.model, self.model.dim
        names = model.input_names
        if names is not None and hasattr(X, "columns"):
            names = [*names, *(n for n in column_names(X, what) or () if n not in names)]
        places = _order(last + 1, self.column).tolist()
        codes = {places[column]: labels for column, labels in model.categories.codes.items()}
        if model.level_names and not isinstance(X, Tensor):
            codes[places[last]] = dict(zip(model.level_names, model.fidelities))
        schema = Schema(last + 1, names, Space(Categories(codes)))
        return schema.read_query(X, what).to(model.device)

    def _split(self, X: Any) -> tuple[Tensor, Tensor]:
        X = self.fidelity_last(self.read_query(X), self.column)
        return X[..., :-1], levels_of(X, self.model.fidelities, "X")


def _at_given_levels(
    paths: Paths, X: Tensor, with_solver_noise: bool, latent: bool = False
) -> Tensor:
    """Evaluate the paths at inputs whose last column holds each point's level."""
    levels, total = X[..., -1:], X.new_zeros(())
    for level in unwrapped(levels).unique().tolist():
        values = paths(X[..., :-1], int(level), with_solver_noise, latent)
        total = values.where(levels == level, total)
    return total


def _order(count: int, column: int) -> Tensor:
    others = list(range(count))
    fidelity = others.pop(column)
    return torch.tensor([*others, fidelity])


class _ByPattern(BaseModel):
    """Fantasies whose batches were run at different levels: a model for each, and a mask."""

    def __init__(self, views: Sequence[Model], masks: Sequence[Tensor]) -> None:
        super().__init__()
        self._views, self._masks = list(views), list(masks)
        self.schema = views[0].schema  # type: ignore[assignment]

    @property
    def batch_shape(self) -> torch.Size:
        return self._views[0].batch_shape

    @property
    def num_outputs(self) -> int:
        return self._views[0].num_outputs

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Model:
        views = [view.condition_on_observations(X, Y, **kwargs) for view in self._views]
        return _ByPattern(views, self._masks)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        def predict(noise: bool) -> ScaledPosterior:
            parts: list[Any] = [view.posterior(X, observation_noise=noise) for view in self._views]
            result = parts[0]
            for part, mask in zip(parts[1:], self._masks[1:]):
                result = part.where(mask.unsqueeze(-1), result)
            return result

        return self._finish(predict, X, output_indices, observation_noise, posterior_transform)
