"""Factorisations and solves that work in any units, whatever GPyTorch's settings are."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from rnamf_torch.data import is_plain, plain

EPS = torch.finfo(torch.float64).eps
TINY = torch.finfo(torch.float64).tiny


def cholesky(matrix: Tensor, jitter: float = 0.0) -> Tensor:
    """The lower factor of `... x n x n` matrices, each with the least jitter that it needs.

    The jitter is a fraction of the diagonal, and starts from the one given.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    fraction = torch.full_like(diagonal[..., :1], jitter)
    while True:
        factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(fraction * diagonal))
        if not plain(failed).any():
            return factor
        if plain(fraction).max() > matrix.shape[-1]:
            raise ValueError(
                "A covariance matrix has NaN or inf. Check the hyperparameters, or fit() again."
            )
        fraction = torch.where(failed[..., None] > 0, (10 * fraction).clamp_min(1e-13), fraction)


def cholesky_in_place(build: Callable[[], Tensor]) -> Tensor:
    """`cholesky` of a new symmetric matrix, in its own memory wherever autograd allows.

    A freed copy beside each of many kept factors would fragment the heap to twice their size.
    """
    matrix = build()
    if matrix.requires_grad or not is_plain(matrix):
        return cholesky(matrix)
    factor, failed = matrix.mT, matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, failed))
    return cholesky(build()) if failed.any() else factor


def solve_rows(factor: Tensor, rows: Tensor) -> Tensor:
    """Apply the inverse of a lower `... x n x n` factor to each of `... x m x n` rows."""
    # Broadcasting one factor over a batch would copy it and solve many thin systems.
    flat = rows.flatten(0, -2) if factor.ndim == 2 else rows
    solved = torch.linalg.solve_triangular(factor.mT, flat, upper=True, left=False)
    return solved.reshape(rows.shape) if factor.ndim == 2 else solved


def power_series(coefficients: Tensor, base: Tensor) -> Tensor:
    """The sum of `coefficients[..., j] * base ** (j + 1)`, broadcast."""
    *lower, total = coefficients.unbind(-1) or [base.new_zeros(())]
    for coefficient in reversed(lower):
        total = torch.addcmul(coefficient, total, base)
    return total * base
