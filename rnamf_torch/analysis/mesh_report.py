"""The text of `Extrapolation.summary`, with Roache's grid convergence index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq
from torch import Tensor

from rnamf_torch.analysis.question import Estimate

CONVERGENT = 0.8  # Below this probability, the levels are not taken to converge.
_OBSERVABLE = (0.01, 12.0)  # The orders that are searched.


class MeshFindings(NamedTuple):
    """What was found for outputs that share an order, at the `n` runs of the finest mesh.

    Attributes:
        levels: The levels' means, `n x L`.
        mean, sd: The moments of the extrapolated answer, `n`.
        removable: The share of its variance between the runs that more runs can remove.
    """

    order: Estimate
    converges: float
    levels: Tensor
    mean: Tensor
    sd: Tensor
    removable: float


def describe(found: MeshFindings, sizes: Sequence[float], is_order_given: bool) -> list[str]:
    """Return the lines of the summary for one group of outputs."""
    finest, order = found.levels[:, -1], found.order
    if not found.levels.diff().any():
        return ["the same on every mesh"]
    is_observed = len(sizes) > 2 and not is_order_given
    text = f"order of convergence {order.mean:.2f}"
    text += ", as given" if is_order_given else f" (95%: {order.lower:.2f} to {order.upper:.2f})"
    if len(sizes) == 2 and not is_order_given:
        text += ", from a wide prior: two meshes cannot show it. Add a third, or give order="
    lines = [text]
    if len(sizes) > 2:
        lines.append(f"probability that the levels converge {found.converges:.0%}")
        if found.converges < CONVERGENT or (is_observed and order.lower <= 0):
            lines.append("no steady convergence: the estimate stays near the finest mesh")
    lines.append(
        f"the finest mesh is off by {_rms(found.mean - finest):.3g} (root mean square), and the "
        f"estimate has a standard deviation of {_rms(found.sd):.3g}"
    )
    lines += _grid_convergence_index(found, sizes)
    advice = "more runs" if found.removable > 0.5 else "a finer mesh"
    return [
        *lines,
        f"more runs of these meshes can remove {found.removable:.0%} of the variance, and "
        f"{1 - found.removable:.0%} needs a finer mesh: buy {advice} next",
    ]


def _grid_convergence_index(found: MeshFindings, sizes: Sequence[float]) -> list[str]:
    """Report Roache's index, as in Celik and others (2008), if convergence is steady."""
    finest, steps = found.levels[:, -1], found.levels.diff()
    if not len(change := (steps[:, -1] / finest)[finest != 0].abs()):
        return []
    safety, order = 3.0, found.order.mean
    if len(sizes) > 2:
        # The prior pulls the estimate towards the usual orders, which would flatter a slow solver.
        safety, order = 1.25, min(order, _observed_order(steps[:, -2:], sizes[-3:]))
    if order <= 0 or (len(sizes) > 2 and found.converges < CONVERGENT):
        return [
            "no grid convergence index, as that needs steady convergence. The last refinement "
            f"changed the answer by {100 * change.median():.3g}% at the median run, and the error "
            "may be many times that"
        ]
    index = safety * change / ((sizes[-2] / sizes[-1]) ** order - 1)
    return [
        f"grid convergence index (GCI) of the finest mesh {100 * index.median():.3g}% at the "
        f"median run, and at most {100 * index.max():.3g}% (order {order:.2f}, factor of "
        f"safety {safety:g})"
    ]


def _observed_order(steps: Tensor, sizes: Sequence[float]) -> float:
    """Return the order of `n x 2` steps between three meshes, or 0 if they oscillate or grow."""
    coarse, middle, fine = (size / sizes[0] for size in sizes)
    if not steps[:, 1].any():
        return math.inf
    ratio = float(steps[:, 0] @ steps[:, 1] / (steps[:, 1] @ steps[:, 1]))

    def misfit(order: float) -> float:
        return (coarse**order - middle**order) / (middle**order - fine**order) - ratio

    least, most = _OBSERVABLE
    return 0.0 if misfit(least) > 0 else most if misfit(most) < 0 else brentq(misfit, least, most)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
