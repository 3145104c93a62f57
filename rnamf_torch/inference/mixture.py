"""One level of the chain: the weighted average of its predictors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.inference.linalg import TINY
from rnamf_torch.inference.lower import LowerOutput
from rnamf_torch.inference.predictor import Prediction, Predictor


class State(NamedTuple):
    """A level at `... x m` points."""

    mean: Tensor
    variance: Tensor
    lower: LowerOutput | None
    components: list[Prediction]


class Spectrum(NamedTuple):
    """A level's variance by source.

    Attributes:
        inherited: From the level below, by Hermite degree from 1, `... x m x J`. If a share `r` of
            the lower variance is resolved, term `j` is resolved by `r ** j`.
        own: The rest, `... x m`.
    """

    inherited: Tensor
    own: Tensor


class Mixture:
    """The mixture of a level's predictors, reduced to its means and covariances."""

    def __init__(self, predictors: Sequence[Predictor]) -> None:
        self.predictors = list(predictors)
        total = sum(predictor.weight for predictor in predictors)
        self.weights = [predictor.weight / total for predictor in predictors]
        self.runs = predictors[0].runs
        self.nugget = sum(w * p.nugget for w, p in zip(self.weights, predictors))
        inferred = sum(w * p.inferred_noise for w, p in zip(self.weights, predictors))
        self.run_noise = self.runs.noise + inferred

    @property
    def noise(self) -> Tensor:
        """The noise variance expected of a new run, `... x 1`."""
        return self.run_noise.mean(-1, keepdim=True)

    def state(self, X: Tensor, lower: LowerOutput | None) -> State:
        """At `... x m x d` inputs, given what the level below says of them."""
        components = [predictor.predict(X, lower) for predictor in self.predictors]
        mean, variance = self._mix([(m.mean, m.inherited + m.own) for m in components])
        return State(mean, variance, lower, components)

    def covariance(self, a: State, b: State, correlation: Tensor | None) -> Tensor:
        """`... x m x n`, given the correlation of the lower outputs' free parts, if any."""
        parts = [
            p.covariance(i, j, correlation)
            for p, i, j in zip(self.predictors, a.components, b.components)
        ]
        if len(parts) == 1:
            return parts[0]
        rows, columns = (
            torch.stack([component.mean - side.mean for component in side.components], dim=-1)
            for side in (a, b)
        )
        total = (rows * rows.new_tensor(self.weights)) @ columns.mT
        for weight, part in zip(self.weights, parts):
            total = total.add(part, alpha=weight)
        return total

    def spectrum(self, state: State) -> Spectrum:
        """Split the variance. Disagreement between the components counts as the level's own."""
        degrees = max(component.coefficients.shape[-1] for component in state.components)
        inherited, owns = [], []
        for predictor, component in zip(self.predictors, state.components):
            terms = component.coefficients[..., 1:].square()
            # Where the series stops short of the closed form, one more term holds the rest.
            series = terms.sum(-1)
            terms = (
                terms * (component.inherited / series.clamp_min(TINY**0.5)).clamp_max(1)[..., None]
            )
            terms = torch.cat(
                [terms, (component.inherited - series).clamp_min(0)[..., None]], dim=-1
            )
            shared = predictor.shared_variance(component)
            terms = torch.cat([terms[..., :1] + shared[..., None], terms[..., 1:]], dim=-1)
            inherited.append(torch.nn.functional.pad(terms, (0, degrees - terms.shape[-1])))
            owns.append((component.mean, component.own - shared))
        return Spectrum(self._average(inherited), self._mix(owns)[1])

    def slope(self, state: State) -> Tensor:
        """The covariance with the lower output, over its variance, `... x m`."""
        lower = state.lower
        assert lower is not None and lower.free is not None
        total = lower.free if lower.root is None else lower.free + lower.root.square().sum(-1)
        first = self._average([component.coefficients[..., 1] for component in state.components])
        return first * lower.free.sqrt() / total

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each output's mean and variance given the level's other runs, each `... x n`."""
        return self._mix([predictor.leave_one_out() for predictor in self.predictors])

    def _average(self, values: Sequence[Tensor]) -> Tensor:
        # Around the first, so that equal values come back exactly, however far from zero.
        total = values[0]
        for weight, value in zip(self.weights[1:], values[1:]):
            total = total.add(value - values[0], alpha=weight)
        return total

    def _mix(self, moments: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        if len(moments) == 1:
            return moments[0]
        mean = self._average([m for m, _ in moments])
        return mean, self._average([variance + (m - mean) ** 2 for m, variance in moments])
