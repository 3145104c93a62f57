"""Drawn simulators whose output keeps within bounds: it saturates, is clipped, or stays inside."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, ndtr
from torch import Tensor

from benchmarks.problems.generated import RESPONSES, cheaper, standardized
from benchmarks.problems.points import uniform
from rnamf_torch import nested_design

Link = Callable[[np.ndarray], np.ndarray]

# Each maps a standardised response to the output, and has an upper bound. The lower is 0.
SATURATING: dict[str, tuple[Link, float | None]] = {
    "logistic": (lambda z: expit(4 * z), 1),
    "normal tail": (lambda z: ndtr(2 * z), 1),
    "conversion": (lambda z: -np.expm1(-np.exp(1.5 * z + 0.5)), 1),
    "rounded percentage": (lambda z: (100 * expit(5 * z)).round(2), 100),
}
CLIPPED: dict[str, tuple[Link, float | None]] = {
    "damage": (lambda z: z.clip(0), None),
    "squared damage": (lambda z: z.clip(0) ** 2, None),
    "both ends": (lambda z: (0.5 + 0.6 * z).clip(0, 1), 1),
    "onset, then saturation": (lambda z: -np.expm1(-2 * (z + 0.3).clip(0)), 1),
}
INSIDE: dict[str, tuple[Link, float | None]] = {
    "middle": (lambda z: (0.5 + 0.06 * z).clip(0, 1), 1),
    "small fraction": (lambda z: (0.1 * np.exp(0.3 * z)).clip(0, 1), 1),
}
GROUPS = {"Saturating": SATURATING, "Clipped": CLIPPED, "Well inside": INSIDE}
LINKS = SATURATING | CLIPPED | INSIDE


class Bounded(NamedTuple):
    """The runs of one or two levels, the top level at test inputs, and the bounds."""

    train_X: list[Tensor]
    train_Y: list[Tensor]
    X: Tensor
    y: Tensor
    bounds: tuple[float, float | None]


def generate(name: str, seed: int) -> Bounded:
    """One to four inputs. Every third seed has one level, and the responses take turns."""
    rng, (link, upper) = np.random.default_rng([seed, list(LINKS).index(name)]), LINKS[name]
    dim, shift = int(rng.choice([1, 2, 2, 3, 4])), rng.uniform(-0.5, 0.5)
    top = standardized(list(RESPONSES.values())[seed % len(RESPONSES)](rng, dim), dim)
    kind = str(rng.choice(["linear", "scaled", "curved", "shifted"]))
    below = standardized(cheaper(rng, dim, kind, top, (-1.3, -0.3)), dim)
    sizes = [12 * (dim + 1), 5 * (dim + 1)] if seed % 3 else [10 * (dim + 1)]
    train_X, X = nested_design(sizes, [[0] * dim, [1] * dim], seed=seed), uniform(1000, dim)

    def output(level: Link, X: Tensor) -> Tensor:
        return torch.from_numpy(link(level(X.numpy()) + shift))

    train_Y = [output(level, runs) for level, runs in zip([below, top][-len(sizes) :], train_X)]
    return Bounded(train_X, train_Y, X, output(top, X), (0, upper))
