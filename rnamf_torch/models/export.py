"""A model's predictions as a module that needs nothing of the model (see docs/speed.md)."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.nn import Module

from rnamf_torch.data import Categories, keeping_dtype, read_level
from rnamf_torch.emulators import copied
from rnamf_torch.export import save_onnx, traced_module
from rnamf_torch.inference import Chain

if TYPE_CHECKING:
    from rnamf_torch.models.recursive import RecursiveNonAdditiveModel

_EXAMPLES = 7
_OLDEST_TORCH = "2.8"  # The oldest version on which the trace has been tested.


class FrozenModel(Module):
    """Maps `... x n x d` inputs to the mean and the sd, each `... x n` or `... x n x p`.

    Attributes:
        metadata: The `input_names`, the `output_names`, and the `categories`, which give each
            categorical input's `labels` and their `codes`.
    """

    def __init__(self, steps: Module, example: Tensor, metadata: dict[str, Any]) -> None:
        super().__init__()
        self.steps, self.dim, self.metadata = steps, example.shape[1], metadata
        self._example = example.tolist()

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if X.ndim < 2 or X.shape[-1] != self.dim:
            raise ValueError(
                f"X must be n x {self.dim}, one row a point, but has shape {tuple(X.shape)}."
            )
        rows = X if X.dtype == torch.float64 else X.double()
        if X.ndim == 2:
            return self.steps(rows)
        mean, sd = (part.unflatten(0, X.shape[:-1]) for part in self.steps(rows.flatten(0, -2)))
        return mean, sd

    def save_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write an ONNX file from `n x d` doubles `X` to `mean` and `sd`, for any `n`.

        Each entry of `metadata` is among the file's `metadata_props`, as JSON.
        """
        example = next(self.buffers()).new_tensor(self._example, dtype=torch.float64)
        metadata = {key: json.dumps(value) for key, value in self.metadata.items()}
        save_onnx(self.steps, example, path, ["mean", "sd"], metadata)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(keeping_dtype(fn), recurse)


def to_module(
    model: RecursiveNonAdditiveModel,
    level: int,
    observation_noise: bool,
    outputs: Sequence[int] | None = None,
) -> FrozenModel:
    """Trace the steps that `predict` takes, for the given `outputs` of a level or all of them."""
    if torch.__version__ < _OLDEST_TORCH:
        raise NotImplementedError(
            f"to_module needs torch {_OLDEST_TORCH} or later, not {torch.__version__}. Upgrade it."
        )
    if model.batch_shape:
        raise ValueError("to_module needs a single model, not a batch of fantasies.")
    level, schema = read_level(level, model.num_levels), model.schema
    labels = schema.outputs[level] if outputs is None else schema.outputs[level].subset(outputs)
    is_single = (model.most_outputs if outputs is None else len(outputs)) == 1
    emulator = copied(model.emulator)
    emulator.set_differentiable(False)
    for chain in emulator.chains():
        _require_exportable(chain, level)
    runs = model.train_X[0].detach()
    rows = torch.linspace(0, len(runs) - 1, _EXAMPLES).long()
    example = 0.6 * runs[rows] + 0.4 * runs[rows - 1]
    example[:, schema.categories.columns] = runs[rows][:, schema.categories.columns]

    def predict(X: Tensor) -> tuple[Tensor, ...]:
        X, is_valid = _valid_rows(X, schema.categories, example[0])
        posterior = emulator.posterior(X, level, bool(observation_noise))
        results = [posterior.mean, posterior.variance.sqrt()]
        if outputs is not None:
            results = [part.index_select(-1, rows.new_tensor(outputs)) for part in results]
        results = [part.where(is_valid, torch.nan) for part in results]
        return tuple(part.squeeze(-1) if is_single else part for part in results)

    metadata = {
        "input_names": [*map(str, schema.names)],
        "output_names": labels.names,
        "categories": {
            schema.names[column]: {"labels": categories, "codes": codes}
            for column, categories, codes in schema.categories.described()
        },
    }
    predict(example)  # This fills the caches, so that their values are traced as constants.
    try:
        steps = traced_module(predict, example, with_short_path=len(emulator.parts) == 1)
        return FrozenModel(steps, example, metadata).eval()
    except RuntimeError as error:
        if model.kernel is None or isinstance(model.kernel, str):
            raise
        raise NotImplementedError(
            f"The kernel {type(model.kernel).__name__} cannot be exported, as its steps depend on "
            "its inputs' values or number. Write them with torch.where, or use a named kernel."
        ) from error


def _valid_rows(X: Tensor, categories: Categories, stand_in: Tensor) -> tuple[Tensor, Tensor]:
    """Return `n x d` inputs with exact codes, and an `n x 1` mask of finite rows with known codes.

    A graph cannot raise an error. Invalid rows are replaced by the `stand_in`, so that they cannot
    affect the steps that all rows share.
    """
    is_valid = (X.abs() < torch.inf).all(-1, keepdim=True)
    for column in categories.columns:
        codes, is_known = categories.nearest_codes(X[:, column, None], column)
        X = codes.where(torch.arange(X.shape[1], device=X.device) == column, X)
        is_valid = is_valid & is_known
    return X.where(is_valid, stand_in), is_valid


def _require_exportable(chain: Chain, top: int) -> None:
    for level, mixture in enumerate(chain.levels[: top + 1]):
        if mixture.size < (count := len(mixture.runs.y)):
            raise NotImplementedError(
                f"Level {level} cannot be exported, as it predicts from blocks of its {count:,} "
                "runs that are factorised on demand. Build the model with approximate=False, which "
                "takes up to 10,000 runs a level, or keep it with save()."
            )
