"""Simulators drawn from a seed, so that there are always problems that no default has met.

A seed fixes the dimension, the sizes, the response, the link between the levels, the scales and the
flaws. The defaults are developed on `DEVELOPMENT_SEEDS`, and reported on `REPORT_SEEDS`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from benchmarks.harness.cases import Case
from benchmarks.problems.rough.flaws import diverging, failing, noisy, rounded
from benchmarks.problems.rough.problem import NUM_TEST_POINTS, Simulator

DEVELOPMENT_SEEDS, REPORT_SEEDS = range(96), range(2000, 2064)

Rng = np.random.Generator


def _importances(rng: Rng, dim: int) -> np.ndarray:
    """Of unit length. In most simulators a few inputs matter far more than the rest."""
    sizes = np.exp(rng.uniform(0.2, 1.2) * rng.normal(size=dim))
    return sizes / np.linalg.norm(sizes)


def _waves(rng: Rng, dim: int, frequency: float, freedom: float = 1e6) -> Simulator:
    """Nearly a draw of a Matérn process whose smoothness is `freedom / 2`."""
    spread = np.sqrt(freedom / rng.chisquare(freedom, (200, 1)))
    frequencies = frequency * _importances(rng, dim) * spread * rng.normal(size=(200, dim))
    phases, heights = rng.uniform(0, 2 * np.pi, 200), rng.normal(size=200)
    return lambda U: np.cos(U @ frequencies.T + phases) @ heights


def _pace(rng: Rng, dim: int) -> float:
    """A frequency that the runs can just resolve."""
    return rng.uniform(2, 5) * (2.5 if dim == 1 else 1)


def _direction(rng: Rng, dim: int) -> Simulator:
    """The position along a random direction, with a standard deviation of 1."""
    weights = _importances(rng, dim) * rng.choice([-1, 1], dim)
    return lambda U: (U - 0.5) @ weights * 12**0.5


def _smooth(rng: Rng, dim: int) -> Simulator:
    return _waves(rng, dim, _pace(rng, dim))


def _rough(rng: Rng, dim: int) -> Simulator:
    return _waves(rng, dim, 0.7 * _pace(rng, dim), rng.choice([2, 3, 5]))


def _additive(rng: Rng, dim: int) -> Simulator:
    parts = [standardized(_waves(rng, 1, rng.uniform(1, 6)), 1) for _ in range(dim)]
    sizes, rest = _importances(rng, dim), standardized(_waves(rng, dim, 2), dim)
    share = rng.choice([0, 0.03, 0.15])
    return lambda U: sum(sizes[i] * parts[i](U[:, [i]]) for i in range(dim)) + share * rest(U)


def _polynomial(rng: Rng, dim: int) -> Simulator:
    lines, decay = [_direction(rng, dim) for _ in range(6)], rng.uniform(0.1, 0.7)
    cubic = rng.choice([0, decay**2])

    def polynomial(U: np.ndarray) -> np.ndarray:
        a, b, c, d, e, f = (line(U) for line in lines)
        return a + decay * b * c + cubic * d * e * f

    return polynomial


def _power_law(rng: Rng, dim: int) -> Simulator:
    """As in a handbook: two products of powers, in series or in parallel."""
    starts, sign = 10 ** rng.uniform(-1.2, 0.5, dim), rng.choice([-1, 1])
    powers = 1.5 * _importances(rng, dim) * rng.normal(size=(2, dim))
    return lambda U: np.exp(np.log((U + starts) / (0.5 + starts)) @ powers.T).sum(1) ** sign


def _peaked(rng: Rng, dim: int) -> Simulator:
    base, center = standardized(_waves(rng, dim, 2), dim), rng.uniform(0.15, 0.85, dim)
    rates = _importances(rng, dim) / rng.uniform(0.06, 0.2)
    return lambda U: base(U) + 6 / (1 + np.square((U - center) * rates).sum(1))


def _front(rng: Rng, dim: int) -> Simulator:
    base, across = standardized(_waves(rng, dim, 2), dim), _direction(rng, dim)
    steepness, place = rng.uniform(2, 10), rng.uniform(-0.8, 0.8)
    return lambda U: 0.4 * base(U) + np.tanh(steepness * (across(U) - place))


def _kinked(rng: Rng, dim: int) -> Simulator:
    first, second = (standardized(_waves(rng, dim, 2.5), dim) for _ in range(2))
    other = rng.choice([0, 1])  # With 0, the response is clipped.
    return lambda U: np.maximum(first(U), other * second(U) - 0.3)


RESPONSES: dict[str, Callable[[Rng, int], Simulator]] = {
    "smooth": _smooth,
    "rough": _rough,
    "additive": _additive,
    "polynomial": _polynomial,
    "power law": _power_law,
    "peaked": _peaked,
    "front": _front,
    "kinked": _kinked,
}
LINKS = {"linear": 0.3, "scaled": 0.15, "curved": 0.25, "shifted": 0.2, "useless": 0.1}
SCALES = {"signed": 0.35, "positive": 0.4, "decades": 0.25}
FLAWS = {
    "clean": 0.4,
    "cheap noise": 0.12,
    "noise": 0.2,
    "rounded": 0.06,
    "diverged": 0.12,
    "failed": 0.1,
}


def standardized(response: Simulator, dim: int) -> Simulator:
    values = response(np.random.default_rng(0).random((500, dim)))
    return lambda U: (response(U) - values.mean()) / values.std()


def cheaper(
    rng: Rng, dim: int, link: str, above: Simulator, decades: tuple[float, float] = (-1.7, -0.4)
) -> Simulator:
    """A level below this one. The size of its error is drawn between these powers of ten."""
    size, bias = 10 ** rng.uniform(*decades), standardized(_waves(rng, dim, 2), dim)
    slope, bend = rng.uniform(0.7, 1.2), rng.uniform(0.4, 1.2)
    moved = 0.3 * size * rng.normal(size=dim)
    if link == "useless":
        return standardized(_smooth(rng, dim), dim)
    if link == "scaled":
        return lambda U: slope * (1 + size * bias(U)) * above(U)
    if link == "curved":
        return lambda U: np.arcsinh(bend * (above(U) + size * bias(U)) + 0.5) / bend
    if link == "shifted":
        return lambda U: slope * above(np.abs(U + moved * (1 - U) * U * 2))
    return lambda U: slope * above(U) + size * bias(U)


class Generated(NamedTuple):
    """A simulator on the unit cube, and how its user would sample it.

    Attributes:
        traits: The names of its response, link, scale and flaw.
        levels: One simulator a level, cheapest first.
        truth: The top level without its failed and diverged runs.
        decades: How many each of its inputs spans in the user's units, or 0 if it is linear.
        is_even: Whether even those inputs are sampled evenly, and not in their logarithms.
    """

    traits: tuple[str, str, str, str]
    sizes: list[int]
    levels: list[Simulator]
    truth: Simulator
    decades: np.ndarray
    is_nested: bool
    is_even: bool

    def case(self, design: int) -> Case:
        rng, dim = np.random.default_rng(design), len(self.decades)
        units = [qmc.Halton(dim, rng=rng).random(size) for size in self.sizes]
        if self.is_nested:
            units = [units[0][:size] for size in self.sizes]
        test = np.random.default_rng(12345).random((NUM_TEST_POINTS, dim))
        if self.is_even:
            spans = np.where(self.decades, self.decades, 1e-9) * np.log(10)
            *units, test = (np.log1p(np.expm1(spans) * U) / spans for U in (*units, test))
        *X, X_test = (np.where(self.decades, 10 ** (self.decades * U), U) for U in (*units, test))
        return Case(X, [run(U) for run, U in zip(self.levels, units)], X_test, self.truth(test))


def generate(seed: int) -> Generated:
    """The responses take turns, so that any run of seeds has as many of each."""
    rng, response = np.random.default_rng(seed), list(RESPONSES)[seed % len(RESPONSES)]
    link, scale, flaw = (str(rng.choice([*t], p=[*t.values()])) for t in (LINKS, SCALES, FLAWS))
    dim = int(rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 12]))
    sizes = [int(rng.uniform(5, 11) * dim**0.5 + 1)]
    for ratio in [rng.uniform(2, 5)] if rng.random() < 0.8 else [2, 2]:
        sizes.insert(0, int(ratio * sizes[0]))

    levels = [standardized(RESPONSES[response](rng, dim), dim)]
    for _ in sizes[1:]:
        levels.insert(0, cheaper(rng, dim, link, levels[0]))
    offset, rate = rng.uniform(5, 20), rng.uniform(0.4, 1.5)

    def in_units(level: Simulator) -> Simulator:
        if scale == "decades":
            return lambda U: np.exp(rate * 3 * np.tanh(level(U) / 3))
        return lambda U: level(U) + (offset if scale == "positive" else 0.5)

    levels = [in_units(level) for level in levels]
    noise = 10 ** rng.uniform(-1.8, -0.7) / (offset if scale == "positive" else 1)
    if flaw in ("cheap noise", "noise"):
        levels[:-1] = [noisy(level, 2 * noise + 1e-9 * i) for i, level in enumerate(levels[:-1])]
        levels[-1] = noisy(levels[-1], noise * (flaw == "noise"))
    if flaw == "rounded":
        levels = [rounded(level) for level in levels]
    truth = levels[-1]
    if flaw in ("diverged", "failed"):
        spoil = diverging if flaw == "diverged" else failing
        levels = [spoil(level, rng.uniform(0.02, 0.06)) for level in levels]
    decades = rng.uniform(1, 4, dim) * (rng.random(dim) < 0.5) * (rng.random() < 0.15)
    is_nested, is_even = rng.random() < 0.8, decades.any() and rng.random() < 0.5
    return Generated(
        (response, link, scale, flaw), sizes, levels, truth, decades, is_nested, is_even
    )
