"""BoTorch's convention for multi-fidelity models: the last input column is the fidelity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from rnamf_torch.models import tables
from rnamf_torch.models.base import SingleOutputModel
from rnamf_torch.models.checks import read_noise_flags, require_size, without_repeats
from rnamf_torch.models.posterior import RecursivePosterior, posterior
from rnamf_torch.models.runs import Runs

if TYPE_CHECKING:
    from rnamf_torch.models.recursive import RecursiveNonAdditiveModel


def split_table(
    train_X: Any,
    train_Y: Any,
    train_Yvar: Any,
    fidelities: Sequence[float] | None,
    infer_noise: Any,
) -> tuple[list[Runs], list[float], list[str] | None]:
    """The runs of each level, the levels' fidelities, and the inputs' names if they have any."""
    names = tables.column_names(train_X, "train_X")
    table = tables.read_inputs(train_X, "train_X")
    if table.ndim != 2 or table.shape[1] < 2 or not len(table):
        raise ValueError(
            f"train_X must hold runs, n x (d + 1) with the fidelity last, not {tuple(table.shape)}."
        )
    y = tables.read_outputs(train_Y, "train_Y", len(table)).to(table)
    noise = tables.read_variances(train_Yvar, "train_Yvar", len(table)).to(table)
    tables.require_same_order(train_X, train_Y, "train_Y")
    if fidelities is None:
        # Six digits, so that float32 and float64 copies of a fidelity are one level.
        fidelities = sorted({float(f"{value:.6g}") for value in table[:, -1].tolist()})
        if 2 * len(fidelities) > len(table):
            raise ValueError(
                f"The last column of train_X has {len(fidelities)} values in {len(table)} rows, so "
                "it does not look like a fidelity. Put the fidelity last, with one value a level."
            )
    assigned = levels_of(table, fidelities, "train_X")
    levels = []
    for level in range(len(fidelities)):
        rows = (assigned == level).nonzero()[:, 0]
        require_size(len(rows), level)
        levels.append(Runs(table[:, :-1], y, noise).take(rows))
        if not read_noise_flags(infer_noise, len(fidelities))[level]:
            # Checked here too, so that an error names the rows of the user's own table.
            without_repeats(levels[-1], level, rows)
    return levels, [float(value) for value in fidelities], names and names[:-1]


def levels_of(X: Tensor, fidelities: Sequence[float], what: str) -> Tensor:
    """The level that the last column of `... x n x (d + 1)` inputs names, `... x n`."""
    values = X.new_tensor(fidelities)
    distance, levels = (X[..., -1:].detach() - values).abs().min(-1)
    if (stray := distance > 1e-5 * values[levels].abs() + 1e-12 * values.abs().max()).any():
        index = tuple(stray.nonzero()[0].tolist())
        raise ValueError(
            f"{what} has the fidelity {float(X.detach()[index][-1]):g} in row {index[-1]}, but the "
            f"levels are at {list(fidelities)}. Use one of those; to optimise over them, use "
            "optimize_acqf_mixed."
        )
    return levels


class FidelityView(SingleOutputModel):
    """An emulator that takes `... x q x (d + 1)` inputs, with each point's fidelity last.

    It stands in for `SingleTaskMultiFidelityGP`, and shares its parameters with `model`.
    """

    def __init__(self, model: RecursiveNonAdditiveModel) -> None:
        super().__init__()
        self.model = model

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after batched conditioning."""
        return self.model.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior of the `q` points, across their levels too."""
        X, levels = self._split(X)
        level = int(levels.max()) if levels.min() == levels.max() else levels
        result = posterior(self.model._chain(), X, level, observation_noise)
        return self._finish(result, X, output_indices, posterior_transform)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """A view of the model with these runs added, each at its own level and no other."""
        inputs, levels = self._split(X)
        patterns = levels.reshape(-1, levels.shape[-1]).unique(dim=0)
        Y = Y.unsqueeze(-1) if Y.ndim == 1 else Y
        views = []
        for pattern in patterns:
            model = self.model
            for level in pattern.unique().tolist():
                rows = pattern == level
                variances = (
                    None
                    if noise is None
                    else noise.expand(*noise.shape[:-2], len(rows), 1)[..., rows, :]
                )
                model = model.condition_on_observations(
                    inputs[..., rows, :], Y[..., rows, :], variances, level=level, **kwargs
                )
            views.append(FidelityView(model))
        if len(views) == 1:
            return views[0]
        return _ByPattern(views, [(levels == pattern).all(-1) for pattern in patterns])

    def _split(self, X: Any) -> tuple[Tensor, Tensor]:
        names = self.model.input_names
        if names is not None and hasattr(X, "columns"):
            names = [*names, *(n for n in tables.column_names(X, "X") or () if n not in names)]
        X = tables.read_inputs(X, "X", names, self.model.dim + 1).to(self.model.device)
        return X[..., :-1], levels_of(X, self.model.fidelities, "X")


class _ByPattern(SingleOutputModel):
    """Fantasies whose batches were run at different levels: a model for each, and a mask."""

    def __init__(self, views: Sequence[FidelityView], masks: Sequence[Tensor]) -> None:
        super().__init__()
        self._views, self._masks = list(views), list(masks)

    @property
    def batch_shape(self) -> torch.Size:
        return self._views[0].batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        parts: list[Any] = [
            view.posterior(X, observation_noise=observation_noise) for view in self._views
        ]

        def choose(matrices: Sequence[Tensor]) -> Tensor:
            masks = (mask[..., None, None] for mask in self._masks)
            return torch.stack([mask * matrix for mask, matrix in zip(masks, matrices)]).sum(0)

        result = RecursivePosterior(
            choose([part.mean for part in parts]).squeeze(-1),
            choose([part.variance for part in parts]).squeeze(-1),
            lambda: choose([part.distribution.covariance_matrix for part in parts]),
        )
        return self._finish(result, X, output_indices, posterior_transform)
