"""Operations that ONNX lacks in double precision, or rounds, in terms of those that it has.

Each has the name and the arguments of the torch function that it stands in for.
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
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "truediv", "radd", "rsub", "rmul", "rdiv", "rtruediv"),
    *(
        "clamp",
        "clamp_min",
        "clamp_max",
        "maximum",
        "minimum",
        "where",
        "gt",
        "ge",
        "lt",
        "le",
        "eq",
        "ne",
    ),
}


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
    # Solving from the other side leaves the small residual on the side that the rows meet.
    inverse = torch.linalg.solve_triangular(factor, identity, upper=upper, left=not left)
    return inverse @ rows if left else rows @ inverse.contiguous()


def _sparse_mm(sparse: Tensor, columns: Tensor) -> Tensor:
    """Each row's few entries are gathered, as a dense matrix may be too large."""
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
    """ONNX names a step after its operation, which would clash with the output called "mean"."""
    total = x.sum(dim, keepdim=keepdim)
    return total / torch.ones_like(x).sum(dim, keepdim=keepdim)


def equal(a: Tensor, b: Tensor) -> bool:
    """GPyTorch's kernels ask, to take a short cut."""
    return False


def exp_(x: Tensor) -> Tensor:
    return x.exp()


REPLACEMENTS: dict[str, Callable[..., Any]] = {
    each.__name__: each
    for each in (
        expm1,
        log1p,
        erfc,
        cdist,
        linalg_solve_triangular,
        _sparse_mm,
        addcmul,
        square,
        exp_,
        mean,
        equal,
    )
} | {"special_erfcx": erfcx}


def with_exact_numbers(name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """An operation's arguments, with any single number as a vector of one double.

    The ONNX exporter rounds Python's numbers to single precision, and its optimiser takes a lone
    1e-9 for 0.
    """
    if name.strip("_") not in _ELEMENTWISE or not any(map(_is_fragile, args)):
        return args
    like = next(x for x in args if isinstance(x, FakeTensor))
    shape = [1] * min(like.ndim, 1)
    return tuple(
        torch.as_tensor(x, dtype=torch.float64, device=like.device).reshape(shape)
        if _is_number(x)
        else x
        for x in args
    )


def _is_number(x: Any) -> bool:
    if isinstance(x, Tensor):
        return (
            not isinstance(x, FakeTensor)
            and x.numel() == 1
            and x.ndim == 0
            and x.is_floating_point()
        )
    return isinstance(x, (int, float))


def _is_fragile(x: Any) -> bool:
    return _is_number(x) and (isinstance(x, Tensor) or abs(x) != torch.inf and (64 * x) % 1 != 0)
