"""Factorisations and solves that work in any units, whatever GPyTorch's settings are."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from rnamf_torch.data import is_untransformed, unwrapped

EPS = torch.finfo(torch.float64).eps
TINY = torch.finfo(torch.float64).tiny


def cholesky(matrix: Tensor, jitter: float = 0.0) -> Tensor:
    """Return the lower factors of `... x n x n` matrices, each with the least jitter it needs.

    The jitter is a fraction of the diagonal, and starts from the one given.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    fraction = torch.full_like(diagonal[..., :1], jitter)
    while True:
        factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(fraction * diagonal))
        if not unwrapped(failed).any():
            return factor
        if unwrapped(fraction).max() > matrix.shape[-1]:
            raise ValueError(
                "A covariance matrix has NaN or inf. Check the hyperparameters, or fit() again."
            )
        fraction = torch.where(failed[..., None] > 0, (10 * fraction).clamp_min(1e-13), fraction)


def cholesky_in_place(build: Callable[[], Tensor]) -> Tensor:
    """Factorise the matrix that `build` returns, in its own memory wherever autograd allows.

    A freed copy beside each of many kept factors would fragment the heap to twice their size.
    """
    matrix = build()
    if matrix.requires_grad or not is_untransformed(matrix):
        return cholesky(matrix)
    factor, failed = matrix.mT, matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, failed))
    return cholesky(build()) if failed.any() else factor


class BatchFolding:
    """Turns batches that share one matrix into more rows. Broadcasting would copy it for each."""

    def __init__(self, rows: Tensor, matrix: Tensor) -> None:
        self._shape, self._extra = rows.shape[:-1], rows.ndim - matrix.ndim

    def fold(self, rows: Tensor) -> Tensor:
        """Reshape `batch x ... x m x k`, or what broadcasts to it, to `... x (batch m) x k`."""
        if (extra := self._extra) <= 0:
            return rows
        rows = rows if rows.shape[:-1] == self._shape else rows.expand(*self._shape, -1)
        inner = range(extra, rows.ndim - 2)
        return rows.permute(*inner, *range(extra), -2, -1).flatten(len(inner), -2)

    def unfold(self, rows: Tensor) -> Tensor:
        """Invert `fold`."""
        if (extra := self._extra) <= 0:
            return rows
        inner, sizes = rows.ndim - 2, (*self._shape[:extra], self._shape[-1])
        order = (*range(inner, inner + extra), *range(inner), -2, -1)
        return torch.unflatten(rows, -2, sizes).permute(order)


def solve_rows(factor: Tensor, rows: Tensor, transposed: bool = False) -> Tensor:
    """Apply `L⁻¹`, or `L⁻ᵀ`, to each of `... x m x n` rows, for a lower triangular factor `L`."""
    if rows.ndim > factor.ndim:
        folding = BatchFolding(rows, factor)
        return folding.unfold(solve_rows(factor, folding.fold(rows), transposed))
    factor = factor if transposed else factor.mT
    return torch.linalg.solve_triangular(factor, rows, upper=not transposed, left=False)


def multiply_rows(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix`, without a copy of the matrix for each batch of rows."""
    would_copy = rows.ndim > matrix.ndim > 2
    return torch.einsum("...mn,...nk->...mk", rows, matrix) if would_copy else rows @ matrix


def power_series(coefficients: Tensor, base: Tensor) -> Tensor:
    """Return the sum of `coefficients[..., j] * base ** (j + 1)`, by Horner's rule."""
    *lower, total = coefficients.unbind(-1) or [base.new_zeros(())]
    for coefficient in reversed(lower):
        total = torch.addcmul(coefficient, total, base)
    return total * base
