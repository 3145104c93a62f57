"""L-BFGS-B from many starts: BoTorch's batched one where it can be trusted, and else SciPy's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from botorch.generation import gen
from scipy import optimize

Function = Callable[[np.ndarray, Sequence[int]], tuple[np.ndarray, np.ndarray]]


def minimize(
    function: Function,
    starts: np.ndarray,
    bounds: np.ndarray,
    ftol: float,
    gtol: float,
    callback: Callable[..., None],
) -> tuple[np.ndarray, np.ndarray]:
    """The minima from `B x P` starts, and their `B` values.

    `function` takes rows and the indices of their starts, and gives values and gradients.
    """
    limits: dict[str, Any] = {"ftol": ftol, "maxiter": 200, "maxls": 6}
    # It calls into SciPy's internals, so BoTorch imports it only for the versions it has tested.
    if (batched := getattr(gen, "fmin_l_bfgs_b_batched", None)) is not None:
        rows, values, _ = batched(
            lambda x, batch_indices: function(x, batch_indices),
            starts,
            bounds=bounds.tolist(),
            factr=None,
            pgtol=gtol,
            callback=callback,
            pass_batch_indices=True,
            **limits,
        )
        return rows, values

    def single(x: np.ndarray, index: int) -> tuple[float, np.ndarray]:
        values, gradients = function(x[None], [index])
        return values[0], gradients[0]

    settings = {"jac": True, "bounds": bounds, "options": {"gtol": gtol, **limits}}
    results = [
        optimize.minimize(single, start, (index,), "L-BFGS-B", callback=callback, **settings)
        for index, start in enumerate(starts)
    ]
    return np.stack([r.x for r in results]), np.array([r.fun for r in results])
