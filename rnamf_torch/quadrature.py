"""Gauss-Hermite rules for functions of a standard normal variable, and Gauss-Legendre rules."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import factorial
from torch import Tensor


class HermiteRule(NamedTuple):
    """`k` nodes, their `k` weights, and the orthonormal polynomials there, `k x k` by degree."""

    nodes: Tensor
    weights: Tensor
    polynomials: Tensor

    @property
    def transform(self) -> Tensor:
        """The `k x k` matrix that takes values at the nodes to Hermite coefficients."""
        return self.polynomials * self.weights


def hermite_rule(count: int, like: Tensor) -> HermiteRule:
    """Return the rule with `count` nodes, with the dtype and device of `like`."""
    return HermiteRule(*(like.new_tensor(part) for part in _rule(count)))


def legendre_rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return `count` nodes and weights for -1 to 1, with the dtype and device of `like`."""
    nodes, weights = _legendre_rule(count)
    return like.new_tensor(nodes), like.new_tensor(weights)


_legendre_rule = cache(legendre.leggauss)


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, weights = hermite_e.hermegauss(count)
    polynomials = hermite_e.hermevander(nodes, count - 1) / np.sqrt(factorial(np.arange(count)))
    return nodes, weights / weights.sum(), np.ascontiguousarray(polynomials.T)
