"""How the levels' errors covary with each other, by equation (7) of docs/method.md.

A level's error is its mean slope times the error of its lower output, plus an *innovation* that is
uncorrelated with everything below. Solver noise is an innovation too. So any level's output, and
any blend of levels, is a weighted sum of innovations, whose weights are its *loadings*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

from torch import Tensor

from rnamf_torch.inference.moments import Marginals, same_inputs


class Innovation(NamedTuple):
    """What one level adds: to its smooth part, or as solver noise of unit variance."""

    level: int
    is_solver_noise: bool = False


Loadings = dict[Innovation, Tensor]  # Each ... x m.


def scaled(loadings: Loadings, factor: Tensor | float | None) -> Loadings:
    """Return the loadings of an output times a factor, where None stands for 1."""
    return loadings if factor is None else {key: factor * value for key, value in loadings.items()}


def summed(outputs: Iterable[Loadings]) -> Loadings:
    """Return the loadings of a sum of outputs."""
    total: Loadings = {}
    for loadings in outputs:
        total |= {
            key: total[key] + value if key in total else value for key, value in loadings.items()
        }
    return total


def of_output(output: Marginals, level: int, smooth: Loadings) -> Loadings:
    """Return the loadings of a level's output, given those of its smooth part."""
    if output.solver_noise_variance is None:
        return scaled(smooth, output.gain)
    return scaled(smooth, output.gain) | {Innovation(level, True): output.solver_noise_sd}


def variance_terms(
    loadings: Loadings, smooth: Sequence[Loadings], totals: Sequence[Tensor], noise_share: float
) -> dict[Innovation, Tensor]:
    """Return what each innovation adds to an output's variance, or to a part of that variance.

    Args:
        loadings: The output's.
        smooth, totals: The loadings of each level's smooth part, and its variance or that part.
        noise_share: How much of the solver noise's variance counts.
    """

    def squared(loadings: Loadings) -> Loadings:
        return {key: value**2 for key, value in loadings.items()}

    variances = _innovation_moments([*map(squared, smooth)], totals, lambda _: noise_share, True)
    return {key: square * variances[key] for key, square in squared(loadings).items()}


def covariance(
    rows: Sequence[Loadings],
    columns: Sequence[Loadings],
    totals: Sequence[Tensor],
    positions: Callable[[int], tuple[Tensor, Tensor]],
) -> Tensor:
    """Return the covariance of two outputs at two sets of points, `... x m x n`.

    Args:
        rows, columns: The loadings of each level's smooth part, and last the output's.
        totals: The covariance of each level's smooth part.
        positions: Gives both sets of points in the ranges of a level that has solver noise.
    """
    *smooth, output = (
        {key: a[key].unsqueeze(-1) * b[key].unsqueeze(-2) for key in a if key in b}
        for a, b in zip(rows, columns)
    )
    noisy = {key.level for products in (*smooth, output) for key in products if key.is_solver_noise}
    is_same = {level: same_inputs(*positions(level)) for level in noisy}
    covariances = _innovation_moments(smooth, totals, is_same.get)
    return reduce(add, (product * covariances[key] for key, product in output.items()))


def _innovation_moments(
    products: Sequence[Loadings],
    totals: Sequence[Tensor],
    of_solver_noise: Callable[[int], Tensor | float | None],
    is_variance: bool = False,
) -> dict[Innovation, Tensor]:
    """Return each innovation's (co)variance: its level's, less what that has from below."""
    moments: dict = {}
    for level, (by_innovation, rest) in enumerate(zip(products, totals)):
        for key in (key for key in by_innovation if key.level < level):
            rest = rest - by_innovation[key] * moments[key]
        moments[Innovation(level)] = rest.clamp_min(0) if is_variance else rest
        moments[Innovation(level, True)] = of_solver_noise(level)
    return moments
