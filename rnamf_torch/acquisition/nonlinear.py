"""Constraints on the inputs that are any cheap function of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import Columns, Schema, call_formula, listed

Margin = Callable[[Tensor], Tensor]  # From `n x d` inputs to `n` values. From 0 up is allowed.

_RETREATS = (0, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1)  # Shares of a climb.


def read_margins(constraints: Any, schema: Schema) -> list[Margin]:
    """Read a list of formulas of the inputs. BoTorch's `(function, True)` pairs work too."""
    what = "nonlinear_inequality_constraints"
    given = [constraints] if callable(constraints) else listed(constraints or [], what)
    margins: list[Margin] = []
    for position, entry in enumerate(given):
        is_pair = isinstance(entry, tuple) and len(entry) == 2 and entry[1] is True
        if not callable(formula := entry[0] if is_pair else entry):
            raise TypeError(
                f"Entry {position} of {what} must be a function of the inputs that is at least 0, "
                f"or True, where a run is allowed, not {entry!r}."
            )
        margins.append(partial(_margin, formula, schema))
    return margins


def pulled_back(starts: Tensor, ends: Tensor, margins: Callable[[Tensor], Tensor]) -> Tensor:
    """Move each of `r x d` ends of a climb towards its start, until all its `c` margins are met."""
    X = torch.lerp(ends[:, None], starts[:, None], ends.new_tensor(_RETREATS)[:, None])
    is_met = (margins(X.flatten(0, 1)) >= 0).all(1).view(X.shape[:2])
    return X[torch.arange(len(X)), is_met.int().argmax(1)]


def _margin(formula: Callable[[Columns], Any], schema: Schema, X: Tensor) -> Tensor:
    """Evaluate a constraint. False counts as -1, and so does NaN, as of an impossible shape."""
    values = call_formula(formula, Columns.of_inputs(X.detach(), schema))
    return values.nan_to_num(-1) if values.is_floating_point() else 2 * values.to(X) - 1
