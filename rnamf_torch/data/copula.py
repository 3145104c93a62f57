"""Joining independent marginals by a Gaussian copula (see docs/analysis.md)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from rnamf_torch.data.distributions import InputDistribution, MappedInputs
from rnamf_torch.data.labels import is_numbered
from rnamf_torch.data.numbers import SINGLE_PRECISION, as_float64
from rnamf_torch.data.schema import Schema


def read_correlation(correlation: Any, schema: Schema) -> Tensor:
    """Return the `d x d` matrix, from one, or from a frame or a mapping of pairs of some inputs."""
    matrix, names = torch.eye(schema.dim, dtype=torch.float64), schema.names
    if isinstance(correlation, Mapping):
        given: dict[frozenset[int], float] = {}
        for pair, value in correlation.items():
            keys = pair if isinstance(pair, tuple) else ()
            columns = [schema.input_column(key, "correlation") for key in keys]
            number = as_float64(value, "correlation") if len({*columns}) == len(keys) == 2 else None
            if number is None or number.numel() != 1:
                raise ValueError(
                    "correlation must map pairs of different inputs to numbers, as in "
                    f"{{('width', 'height'): 0.6}}, and not {pair!r} to {value!r}."
                )
            if frozenset(columns) in given and given[frozenset(columns)] != float(number):
                raise ValueError(f"correlation gives the pair {pair!r} two values. Keep one.")
            given[frozenset(columns)] = matrix[columns, columns[::-1]] = float(number)
    else:
        values = as_float64(correlation, "correlation").detach().cpu()
        rows = columns = list(range(schema.dim))
        if hasattr(correlation, "columns") and not is_numbered(list(correlation.columns)):
            columns = rows = [schema.input_column(key, "correlation") for key in correlation]
            if not is_numbered(list(correlation.index)):
                rows = [schema.input_column(key, "correlation") for key in correlation.index]
        if values.shape != (len(columns),) * 2 or sorted(rows) != sorted({*columns}):
            raise ValueError(
                f"correlation has shape {tuple(values.shape)}. Give a row and a column for each of "
                f"the inputs {names}, or a mapping such as {{('width', 'height'): 0.6}}."
            )
        matrix[torch.tensor(rows)[:, None], columns] = values
    _require_valid(matrix, schema)
    return (matrix + matrix.T) / 2


def correlated(inputs: InputDistribution, matrix: Tensor) -> MappedInputs:
    """Return inputs with the same marginals, whose normal scores have this correlation matrix."""
    if not isinstance(inputs, MappedInputs) or not inputs.is_independent:
        raise ValueError(
            "correlation joins independent inputs, but these are a table, a joint distribution or "
            "a constrained region. Give a distribution for each input, or leave correlation out."
        )
    quantile = partial(_through_copula, inputs, torch.linalg.cholesky(matrix))
    return replace(inputs, quantile=quantile, is_independent=not matrix.triu(1).any())


def with_correlation(inputs: InputDistribution, correlation: Any, schema: Schema) -> Any:
    """Apply the user's `correlation`, which may be None."""
    if correlation is None:
        return inputs
    return correlated(inputs, read_correlation(correlation, schema))


def _through_copula(marginals: MappedInputs, factor: Tensor, unit: Tensor) -> Tensor:
    return marginals.from_unit(ndtr(ndtri(unit) @ factor.T))


def _require_valid(matrix: Tensor, schema: Schema) -> None:
    is_diagonal = torch.eye(len(matrix), dtype=torch.bool)
    is_category = torch.tensor([j in schema.categories.columns for j in range(len(matrix))])
    faults = {
        "it must be 1. Pass correlations, not covariances": is_diagonal
        & ~((matrix - 1).abs() <= SINGLE_PRECISION),
        "it must lie strictly between -1 and 1": ~is_diagonal & ~(matrix.abs() < 1),
        "the entry across the diagonal differs": (matrix - matrix.T).abs() > SINGLE_PRECISION,
        "categories have no order. Pass a table of draws instead": ~is_diagonal
        & is_category
        & (matrix != 0),
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            i, j = is_wrong.nonzero()[0].tolist()
            raise ValueError(
                f"The correlation of {schema.names[i]!r} with {schema.names[j]!r} is "
                f"{float(matrix[i, j]):g}, but {fault}."
            )
    if order := int(torch.linalg.cholesky_ex(matrix).info):
        raise ValueError(
            f"correlation is not positive definite: no inputs could have those of "
            f"{schema.names[order - 1]!r} with the inputs before it. Make them weaker."
        )
