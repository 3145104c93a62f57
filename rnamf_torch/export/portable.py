"""Replacements for the torch functions that ONNX lacks in double precision, or would round.

Each has the name and the arguments of the function that it replaces.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch._subclasses import FakeTensor

_ERFCX_MIDDLE, _ERFCX_DEGREE = 3.75, 24
_ELEMENTWISE = {"add", "sub", "mul", "div", "truediv", "radd", "rsub", "rmul", "rdiv", "rtruediv"}
_ELEMENTWISE |= {"clamp", "clamp_min", "clamp_max", "maximum", "minimum", "where"}
_ELEMENTWISE |= {"gt", "ge", "lt", "le", "eq", "ne"}


def expm1(x: Tensor) -> Tensor:
    return (0.5 * x).tanh() * (x.exp() + 1)


def log1p(x: Tensor) -> Tensor:
    rounded = 1 + x
    return rounded.log() + (x - (rounded - 1)) / rounded


def erfcx(x: Tensor) -> Tensor:
    """For `x ≥ 0`, where `(1 + 2x) erfcx(x)` is nearly a polynomial in `(x - a) / (x + a)`."""
    t, (*lower, total) = (x - _ERFCX_MIDDLE) / (x + _ERFCX_MIDDLE), _erfcx_coefficients()
    for coefficient in reversed(lower):
        total = total * t + coefficient
    return total / (1 + 2 * x)


@cache
def _erfcx_coefficients() -> list[Any]:
    def scaled(t: Any) -> Any:
        x = _ERFCX_MIDDLE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    series = np.polynomial.chebyshev.chebinterpolate(scaled, _ERFCX_DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def erfc(x: Tensor) -> Tensor:
    tail = erfcx(x.abs()) * (-x * x).exp()
    return tail.where(x > 0, 2 - tail)


def cdist(rows: Tensor, columns: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    gaps = rows.unsqueeze(-2) - columns.unsqueeze(-3)
    return gaps.abs().amax(-1) if p == torch.inf else (gaps.abs() ** p).sum(-1) ** (1 / p)


def linalg_solve_triangular(factor: Tensor, rows: Tensor, *, upper: bool, left: bool) -> Tensor:
    identity = torch.eye(factor.shape[-1]).to(factor)
    # For `rows @ L⁻¹`, solve for the inverse that makes `L L⁻¹ - I` small, not `L⁻¹ L - I`.
    inverse = torch.linalg.solve_triangular(factor, identity, upper=upper, left=not left)
    return inverse @ rows if left else rows @ inverse.contiguous()


def _sparse_mm(sparse: Tensor, columns: Tensor) -> Tensor:
    """Multiply by gathering each row's few entries, as a dense matrix may be too large."""
    sparse = sparse.coalesce()
    rows, places = sparse.indices()
    slots = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    index = rows.new_zeros(len(sparse), int(slots.max()) + 1).index_put((rows, slots), places)
    weights = torch.zeros_like(index).to(sparse.dtype).index_put((rows, slots), sparse.values())
    return (columns[index] * weights.unsqueeze(-1)).sum(1)


def addcmul(total: Tensor, a: Tensor, b: Tensor, *, value: float = 1) -> Tensor:
    return total + (a if value == 1 else value * a) * b


def square(x: Tensor) -> Tensor:
    return x * x


def mean(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    """ONNX names a node after its operation, which would clash with the output called "mean"."""
    total = x.sum(dim, keepdim=keepdim)
    return total / torch.ones_like(x).sum(dim, keepdim=keepdim)


def equal(a: Tensor, b: Tensor) -> bool:
    """Return False, so that GPyTorch's kernels skip their short cut for equal inputs."""
    return False


REPLACEMENTS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (expm1, log1p, erfc, addcmul, square, mean, equal)
    + (cdist, linalg_solve_triangular, _sparse_mm)
} | {"special_erfcx": erfcx}


def with_exact_numbers(name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return an operation's arguments, with each constant scalar as a vector of one double.

    PyTorch's ONNX exporter rounds Python's numbers to single precision, and its optimiser takes a
    scalar 1e-9 for 0.
    """
    if name.strip("_") not in _ELEMENTWISE or not any(map(_may_be_rounded, args)):
        return args
    like = next(x for x in args if isinstance(x, FakeTensor))  # It depends on the input.
    shape = [1] * min(like.ndim, 1)
    return tuple(
        torch.as_tensor(x, dtype=torch.float64, device=like.device).reshape(shape)
        if _is_constant_scalar(x)
        else x
        for x in args
    )


def _is_constant_scalar(x: Any) -> bool:
    if isinstance(x, Tensor):
        return not isinstance(x, FakeTensor) and x.ndim == 0 and x.is_floating_point()
    return isinstance(x, (int, float))


def _may_be_rounded(x: Any) -> bool:
    """Multiples of 1/64, such as 0.5 or 3, are exact in float32 at the sizes that occur here."""
    is_exact = isinstance(x, (int, float)) and (abs(x) == torch.inf or (64 * x) % 1 == 0)
    return _is_constant_scalar(x) and not is_exact
