"""The named kernels, and the default set that a level averages over."""

from __future__ import annotations

from typing import NamedTuple

from gpytorch.kernels import Kernel

from rnamf_torch.kernels.additive import Additive
from rnamf_torch.kernels.factor import Factor
from rnamf_torch.kernels.matern import Matern32, Matern52
from rnamf_torch.kernels.rbf import RBF


class Family(NamedTuple):
    """A kernel before its hyperparameters: a factor for the inputs, one for the lower output."""

    name: str
    factor: Factor
    link: Factor
    warped: bool = False  # Each input is stretched towards one end of its range.
    ridged: bool = False  # One more factor acts along a learned direction.
    borrowed: Kernel | None = None  # A user's kernel, of which each level's copy replaces `factor`.
    categorical: tuple[int, ...] = ()  # The inputs that hold categories' codes.


_FACTORS = {"rbf": RBF(), "matern32": Matern32(), "matern52": Matern52()}
_RBF, _ADDITIVE = _FACTORS["rbf"], Additive(_FACTORS["rbf"], 0.02)

# The link stays smooth throughout: a Matérn link was less accurate, and is slower. Stored states
# refer to these by position.
AVERAGED = (
    Family("rbf", _RBF, _RBF),
    Family("warped rbf", _RBF, _RBF, warped=True),
    Family("matern", _FACTORS["matern52"], _RBF, ridged=True),
    Family("warped matern", _FACTORS["matern52"], _RBF, warped=True),
    Family("rough matern", _FACTORS["matern32"], _RBF),
    Family("additive", _ADDITIVE, _ADDITIVE),
)


def families_of(
    kernel: str | Factor | Kernel | None, categorical: tuple[int, ...] = ()
) -> tuple[Family, ...]:
    """Return the kernels that a level averages over: the one named, or the default set."""
    if categorical:
        if isinstance(kernel, Kernel):
            raise ValueError(
                "A GPyTorch kernel takes every input as a number, so it cannot go with categories. "
                "Leave kernel out, or pass codes to a kernel that knows them, without cat_dims."
            )
        return tuple(family._replace(categorical=categorical) for family in families_of(kernel))
    if kernel is None:
        return AVERAGED
    if isinstance(kernel, Factor):
        return (Family(type(kernel).__name__, kernel, kernel),)
    if isinstance(kernel, Kernel):
        if kernel.batch_shape:
            raise ValueError("kernel has a batch shape, but a level has one output. Drop it.")
        return (Family(type(kernel).__name__, _RBF, _RBF, borrowed=kernel),)
    if not isinstance(kernel, str) or kernel not in _FACTORS:
        raise ValueError(
            f"kernel must be one of {list(_FACTORS)}, an instance of rnamf_torch.Factor, a "
            f"GPyTorch kernel for the inputs, or None for the default average, not {kernel!r}."
        )
    return (Family(kernel, _FACTORS[kernel], _FACTORS[kernel]),)
