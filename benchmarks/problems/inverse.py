"""Inverse problems whose exact posterior comes from the simulator itself.

Parameters and controls lie in the unit cube, with the controls last, and the prior is uniform. A
seed draws the true parameters and the noise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from benchmarks.problems.fresh_goals import with_cheap_level
from benchmarks.problems.generated import RESPONSES, Rng, standardized
from rnamf_torch import RecursiveNonAdditiveModel, analysis, nested_design

COSTS = (0.1, 1.0)
_ROUNDS, _DRAWS = 6, 2**16

Level = Callable[[np.ndarray], np.ndarray]  # From `n x d` inputs to `n x p` outputs.


class Inverse(NamedTuple):
    """Two levels, and their measurement at `truth`, once for each of the `e x c` controls."""

    levels: Sequence[Level]
    truth: np.ndarray
    sd: np.ndarray
    controls: np.ndarray = np.empty((1, 0))
    measured: np.ndarray = np.empty(0)

    @property
    def bounds(self) -> list[list[float]]:
        dim = len(self.truth) + self.controls.shape[1]
        return [[0.0] * dim, [1.0] * dim]

    @property
    def simulators(self) -> list[Callable[[torch.Tensor], torch.Tensor]]:
        return [lambda X, f=f: torch.from_numpy(f(X.numpy())) for f in self.levels]

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `calibrate` and `Calibrate`."""
        controls = dict(enumerate(self.controls.T, len(self.truth))) or None
        return {"measured": self.measured, "sd": self.sd, "controls": controls}

    def emulator(self, sizes: Sequence[int], seed: int) -> RecursiveNonAdditiveModel:
        """Fitted to a nested design, which with one size is of the costly level alone."""
        X = nested_design(sizes, self.bounds, seed=seed)
        Y = [simulator(x) for simulator, x in zip(self.simulators[-len(X) :], X)]
        return RecursiveNonAdditiveModel(X, Y).fit()

    def samples(self, model: RecursiveNonAdditiveModel, **options: Any) -> np.ndarray:
        found = analysis.calibrate(model, prior=self.bounds, **self.arguments, **options)
        return found.samples.numpy()

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        """The costly level's at `n x k` parameters, `n x e x p`."""
        rows = (np.hstack([parameters, np.tile(c, (len(parameters), 1))]) for c in self.controls)
        return np.stack([self.levels[-1](X) for X in rows], axis=1)

    def exact_posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Weighted draws, by importance sampling from the prior and a t that adapts in rounds."""
        dim = len(self.truth)
        U, density = stats.qmc.Sobol(dim, rng=0).random(_DRAWS), np.ones(_DRAWS)
        for round_ in range(_ROUNDS):
            misfit = np.square((self.outputs(U) - self.measured) / self.sd).sum((1, 2))
            weights = np.exp((misfit.min() - misfit) / 2) / density
            if round_ == _ROUNDS - 1:
                break
            blunt = np.minimum(weights, np.sort(weights)[-100]) + 1e-300
            shape = 1.5 * np.cov(U.T, aweights=blunt)
            t = stats.multivariate_t(np.average(U, 0, blunt), shape, df=4, seed=round_)
            count = _DRAWS * (4 if round_ == _ROUNDS - 2 else 1)
            U = np.vstack([t.rvs(count), stats.qmc.Sobol(dim, rng=round_).random(count // 2)])
            U = U[((U > 0) & (U < 1)).all(1)]
            density = t.pdf(U) + 0.5
        weights /= weights.sum()
        if (size := 1 / np.square(weights).sum()) < 500:
            raise RuntimeError(f"The exact posterior has only {size:.0f} effective draws.")
        return U[weights > 1e-12], weights[weights > 1e-12]


def distance(samples: Any, exact: tuple[np.ndarray, np.ndarray]) -> float:
    """The largest Wasserstein distance of a parameter from the exact posterior, in its sds."""
    draws, weights = exact
    return max(
        stats.wasserstein_distance(ours, theirs, None, weights)
        / np.cov(theirs, aweights=weights) ** 0.5
        for ours, theirs in zip(np.asarray(samples).T, draws.T)
    )


def intervals(samples: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The share of the 95% intervals that hold the truth, and their mean width."""
    lower, upper = np.quantile(samples, [0.025, 0.975], axis=0)
    return float(((lower <= truth) & (truth <= upper)).mean()), float((upper - lower).mean())


def _two_modes(U: np.ndarray, error: float) -> np.ndarray:
    """A source on either side of a sensor's axis gives the same readings."""
    x, y = 2 * U[:, 0] - 1, U[:, 1]
    near, far = np.exp(-2 * x**2 - (y - 0.2) ** 2), np.cos(2 * x) * (1 + y) + y**2
    return np.column_stack([near * (1 + error * y), far + error * (x + np.sin(3 * y))])


def _ridge(U: np.ndarray, error: float) -> np.ndarray:
    """One reading for two parameters, which leaves a curve of them."""
    x, y = U.T
    height = np.exp(y) - 3 * (x - 0.5) ** 2 + 0.3 * np.sin(5 * x * y)
    return (height * (1 - error) + error * (x + y**2))[:, None]


def _integrated(rates: Any, state: np.ndarray, span: float, count: int, steps: int) -> np.ndarray:
    """The first of `s x n` states at `count` even times, by Heun's method with `steps` between."""
    h, found = span / count / steps, []
    for step in range(1, count * steps + 1):
        slope = rates(state)
        state = state + h / 2 * (slope + rates(state + h * slope))
        found += [state[0]] * (step % steps == 0)
    return np.column_stack(found)


def _pendulum(U: np.ndarray, is_cheap: bool) -> np.ndarray:
    """The angle at 20 times. The cheap level takes the angle for its sine."""
    stiffness, damping, start = 2 + 2 * U[:, 0], 0.2 + 0.6 * U[:, 1], 0.6 + 0.8 * U[:, 2]

    def rates(s: np.ndarray) -> np.ndarray:
        return np.stack([s[1], -stiffness * (s[0] if is_cheap else np.sin(s[0])) - damping * s[1]])

    return _integrated(rates, np.stack([start, 0 * start]), 5, 20, 3)


def _epidemic(U: np.ndarray, steps: int) -> np.ndarray:
    """The infected share at 12 times, which spans decades."""
    contact, recovery, first = 0.6 + 0.5 * U[:, 0], 0.1 + 0.2 * U[:, 1], 10 ** (U[:, 2] - 3)

    def rates(s: np.ndarray) -> np.ndarray:
        return np.stack([(contact * s[1] - recovery) * s[0], -contact * s[0] * s[1]])

    return _integrated(rates, np.stack([first, 1 - first]), 24, 12, steps)


def _spill(U: np.ndarray, error: float) -> np.ndarray:
    """Two spills in a channel (Bliznyuk and others 2008), at two places and ten times each."""
    mass, diffusion, place, time = (np.array([7, 0.02, 0.01, 30.01]) + U * [6, 0.1, 2.99, 8]).T[
        ..., None
    ]
    s, t = np.repeat([0.0, 1.0], 10), np.tile(np.linspace(42, 69, 10), 2)
    diffusion, time = diffusion * (1 + error), time - 10 * error
    pulses = (
        np.exp(-(x**2) / (4 * diffusion * age)) / np.sqrt(diffusion * age)
        for x, age in ((s, t), (s - place, t - time))
    )
    return mass * sum(pulses)


def _fall(U: np.ndarray, is_cheap: bool) -> np.ndarray:
    """A ball's time to fall from a height, which is a control. The cheap drag is of first order."""
    gravity, drag, height = 8 + 4 * U[:, 0], 0.005 + 0.045 * U[:, 1], 5 + 55 * U[:, 2]
    if is_cheap:
        return (np.sqrt(2 * height / gravity) * (1 + drag * height / 8))[:, None]
    return (np.arccosh(np.exp(drag * height)) / np.sqrt(gravity * drag))[:, None]


def _beam(U: np.ndarray, is_cheap: bool) -> np.ndarray:
    """A cantilever's deflection, frequency and root strain. The cheap one has no shear or play."""
    modulus, depth, density = 10 ** (U[:, 0] - 0.5), 0.6 + 0.8 * U[:, 1], 0.5 + 1.5 * U[:, 2]
    bending = 1 / (modulus * depth**3)
    deflection = bending if is_cheap else bending * (1 + 0.3 * depth**2) + 0.1
    return np.column_stack([deflection, (deflection * density * depth) ** -0.5, bending * depth])


def _reactor(U: np.ndarray, is_cheap: bool) -> np.ndarray:
    """The yields of two reactions in series. The cheap level has the wrong chemistry."""
    first, second = 0.3 + 2.2 * U[:, :1], 0.1 + 1.4 * U[:, 1:] ** 1.5
    t = np.array([0.5, 1.5, 4.0])
    if is_cheap:
        return 0.3 + 0.1 * np.sin(6 * second + t) + 0.1 * np.cos(3 * first * t**0.5)
    gap = (first - second) * t + 1e-12
    return first * t * np.exp(-first * t) * np.expm1(gap) / gap


# Each problem's function, its arguments for the two levels, its parameters, and the noise's sd.
NAMED: dict[str, tuple[Any, tuple[Any, Any], int, float]] = {
    "two modes": (_two_modes, (0.15, 0.0), 2, 0.03),
    "curved ridge": (_ridge, (0.2, 0.0), 2, 0.03),
    "pendulum's curve": (_pendulum, (True, False), 3, 0.03),
    "epidemic's curve": (_epidemic, (1, 6), 3, 0.015),
    "spill's curves": (_spill, (0.2, 0.0), 4, 0.2),
    "fall, with a control": (_fall, (True, False), 2, 0.02),
    "beam, on log scales": (_beam, (True, False), 3, 0.03),
    "poor cheap level": (_reactor, (True, False), 2, 0.01),
}
NAMES = [*NAMED, "generated, good level", "generated, poor level"]


def generate(name: str, seed: int) -> Inverse:
    rng = np.random.default_rng([seed, NAMES.index(name), 30])
    if name in NAMED:
        function, arguments, dim, sd = NAMED[name]
        levels = [partial(lambda a, U: function(U, a), argument) for argument in arguments]
    else:
        (levels, dim), sd = _drawn(rng, name.split()[1]), 0.1
    problem = Inverse(levels, rng.uniform(0.1, 0.9, dim), np.array(sd))
    if "control" in name:
        problem = problem._replace(controls=np.linspace(0.05, 0.95, 6)[:, None])
    if "modes" in name:  # Or the two would merge.
        problem.truth[0] = rng.uniform(0.15, 0.35)
    exact = problem.outputs(problem.truth[None])[0]
    problem = problem._replace(sd=sd * exact if "log" in name else problem.sd)
    return problem._replace(measured=exact + problem.sd * rng.normal(size=exact.shape))


def _drawn(rng: Rng, kind: str) -> tuple[list[Level], int]:
    """Two to four parameters, and as many standardised outputs or one more."""
    dim = int(rng.integers(2, 5))
    kinds = rng.choice([*RESPONSES.values()], dim + rng.integers(2))
    outputs = [standardized(response(rng, dim), dim) for response in kinds]
    levels = with_cheap_level(rng, kind, outputs, np.full(dim, 0.5))
    return [lambda U, f=f: f(torch.from_numpy(U)).numpy() for f in levels], dim
