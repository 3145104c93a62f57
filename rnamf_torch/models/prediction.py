"""Predictions as plain values, in the kind of container that the inputs came in."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from rnamf_torch.data import is_untransformed, require_coverage
from rnamf_torch.models.base import BaseModel
from rnamf_torch.posteriors import ScaledPosterior

_POINTS_AT_ONCE, _VALUES_AT_ONCE = 8192, 2**21


class Prediction(NamedTuple):
    """A mean, an sd and the ends of a central interval, each `... x n` or `... x n x p`."""

    mean: Any
    sd: Any
    lower: Any
    upper: Any


def predict(
    model: BaseModel,
    posterior_at: Callable[[Tensor, bool], ScaledPosterior],
    X: Any,
    level: int,
    coverage: float,
    observation_noise: bool,
) -> Prediction:
    """Predict `... x n x d` inputs separately, with the posterior's quantiles as the interval.

    `posterior_at` gives this level's posterior at checked inputs, with or without noise.
    """
    require_coverage(coverage)
    if not isinstance(observation_noise, (bool, np.bool_)):
        raise ValueError(
            "observation_noise must be True or False. For variances of your own, use posterior()."
        )
    inputs, schema = model.read_query(X), model.schema
    sizes = [outputs.size for outputs in schema.outputs]
    count = min(_POINTS_AT_ONCE, _VALUES_AT_ONCE // model.most_outputs)
    score = float(ndtri((1 + coverage) / 2))
    scores = inputs.new_tensor([-score, score])

    def summarise(points: Tensor) -> Tensor:
        posterior = posterior_at(points, bool(observation_noise))
        steps = scores.view(2, *[1] * posterior.latent_mean.ndim) * posterior.latent_variance.sqrt()
        ends = posterior.scale.inverse(posterior.latent_mean + steps)
        return torch.stack([posterior.mean, posterior.variance.sqrt(), *ends.unbind()])

    needs_graph = isinstance(X, Tensor) and (
        torch.is_grad_enabled() or not is_untransformed(inputs)
    )
    with nullcontext() if needs_graph else torch.inference_mode():
        if inputs.shape[-2] <= 1:
            values = summarise(inputs)
        else:
            copies = torch.broadcast_shapes(inputs.shape[:-2], model.batch_shape).numel()
            chunks = inputs.split(max(count // max(copies, 1), 1), dim=-2)
            values = torch.cat([summarise(chunk) for chunk in chunks], dim=-2)
    values = values.clone() if values.is_inference() else values  # Callers may write into it.
    values = values.squeeze(-1) if max(sizes) == 1 else values
    columns = schema.outputs[level].labels if max(sizes) > 1 else False
    if hasattr(X, "dropna") and len(X) > inputs.shape[-2]:
        # A label of spaces is a blank too.
        X = schema.categories.encode(X, "X", schema.input_names)
    return as_prediction(X, values, columns)


def as_prediction(X: Any, values: Tensor, columns: Any) -> Prediction:
    """Put four stacked tensors in the kind of container that `X` is.

    `columns` names several outputs. It is None if they have no names, and False for one output.
    """
    return Prediction(*(_like(X, v, name, columns) for v, name in zip(values, Prediction._fields)))


def _like(X: Any, values: Tensor, name: str, columns: Any) -> Any:
    if isinstance(X, Tensor):
        return values
    array = values.cpu().numpy()
    pandas = sys.modules.get("pandas")  # Optional, and loaded already if X is one of its objects.
    is_labelled = pandas is not None and isinstance(X, (pandas.DataFrame, pandas.Series))
    if pandas is None or not is_labelled or array.ndim != (1 if columns is False else 2):
        return array
    index = X.index if len(X) == len(array) else X.dropna(how="all").index
    if columns is False:
        return pandas.Series(array, index=index, name=name)
    return pandas.DataFrame(array, index=index, columns=columns and pandas.Index(columns))
