"""What a design is judged by: outputs, and formulas of the outputs and inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from rnamf_torch.acquisition.goal import limit_on_scale
from rnamf_torch.data import Columns, OutputLabels, Range, Schema, call_formula, name_of
from rnamf_torch.emulators import Uncertainty
from rnamf_torch.inference import TINY
from rnamf_torch.models import RecursiveNonAdditiveModel
from rnamf_torch.posteriors import ScaledPosterior
from rnamf_torch.scales import LINEAR, Scale

_FORMULA_DRAWS = 32
_ONE_SD = 0.8413447460685429  # Φ(1)
_LEAST_FORMULA_SD = 1e-6  # Of a formula's size. One of the inputs alone is known exactly.


class Formula(NamedTuple):
    """A function of `(outputs, inputs)`, and the positions of the outputs that it reads."""

    function: Callable[[Columns, Columns], Any]
    labels: OutputLabels
    schema: Schema
    columns: list[int]

    @staticmethod
    def tried(function: Any, labels: OutputLabels, schema: Schema, X: Tensor) -> Formula:
        """Call a function once, at `n x d` inputs, to find which outputs it reads."""
        outputs = Columns.of_outputs(X.new_ones(len(X), labels.size), labels)
        call_formula(function, outputs, Columns.of_inputs(X, schema))
        return Formula(function, labels, schema, sorted(outputs.read))

    def __call__(self, X: Tensor, Y: Tensor) -> Tensor:
        """Evaluate at `n x d` inputs and `... x n x p` outputs, `... x n`."""
        X, Y = with_finite_gradient(X), with_finite_gradient(Y)
        inputs = Columns.of_inputs(X.expand(*Y.shape[:-1], -1).flatten(0, -2), self.schema)
        outputs = Columns.of_outputs(Y.flatten(0, -2), self.labels)
        values = call_formula(self.function, outputs, inputs).to(Y).reshape(Y.shape[:-1])
        return values.where(~Y[..., self.columns].isnan().any(-1), math.nan)


class Quantities:
    """`k` quantities of one level. Each is the position of an output, or a `Formula`."""

    def __init__(self, entries: Sequence[int | Formula], labels: OutputLabels) -> None:
        self.entries, self._labels = list(entries), labels

    @property
    def columns(self) -> list[list[int]]:
        """For each quantity, the positions of the outputs that it depends on."""
        return [e.columns if isinstance(e, Formula) else [e] for e in self.entries]

    @property
    def outputs(self) -> list[int]:
        """Those positions in one list, which may have repeats."""
        return [column for columns in self.columns for column in columns]

    @property
    def names(self) -> list[str]:
        """What messages and plots call them."""
        outputs = self._labels.names or [f"output {j}" for j in range(self._labels.size)]
        return [name_of(e.function) if isinstance(e, Formula) else outputs[e] for e in self.entries]

    def values(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return `... x n x k` values, for `n x d` inputs and their `... x n x p` outputs."""
        parts = [e(X, Y) if isinstance(e, Formula) else Y[..., e] for e in self.entries]
        return torch.stack(parts, dim=-1)


class Forecaster:
    """Predicts a model's top-level quantities as independent normals, each on its own scale.

    An output keeps the model's scale. A formula takes the normal that has the median and the
    central 68% of its draws, as a ratio need not have a mean or a variance.
    """

    def __init__(self, model: RecursiveNonAdditiveModel, quantities: Quantities) -> None:
        self.model, self.quantities, self._top = model, quantities, model.num_levels - 1
        scale = model.emulator.scale(self._top)
        self.scales: list[Scale] = [
            LINEAR if isinstance(e, Formula) else scale.column(e) for e in quantities.entries
        ]

    def latent_moments(self, X: Tensor, noise: bool = False) -> tuple[Tensor, Tensor]:
        """Return the latent means and standard deviations at `b x d` inputs, each `b x k`."""
        emulator, level = self.model.emulator, self._top
        if not any(isinstance(entry, Formula) for entry in self.quantities.entries):
            posterior, columns = emulator.posterior(X, level, noise), self.quantities.outputs
            variance = posterior.latent_variance[:, columns].clamp_min(TINY)
            return posterior.latent_mean[:, columns], variance.sqrt()
        posterior = emulator.posterior((X := with_finite_gradient(X))[:, None], level, noise)
        draws, moments = _marginal_draws(posterior), []
        for entry in self.quantities.entries:
            if isinstance(entry, Formula):
                moments.append(_matching_normal(entry(X, draws)))
            else:
                variance = posterior.latent_variance[:, 0, entry].clamp_min(TINY)
                moments.append((posterior.latent_mean[:, 0, entry], variance.sqrt()))
        mean, sd = (torch.stack(part, dim=-1) for part in zip(*moments))
        return mean, sd

    def shared_variance(self, X: Tensor, runs: Tensor) -> Tensor:
        """Return the share of each quantity's variance at `b x d` inputs that `runs` resolve.

        It is the squared correlation with a run in the same row, `b x k`. A formula takes the mean
        over its outputs.
        """
        emulator, outputs = self.model.emulator, sorted({*self.quantities.outputs})
        pairs = emulator.posterior(torch.stack([X, runs], dim=1), self._top, True).subset(outputs)
        here, there = pairs.latent_root().unbind(1)
        squares = (here * there).sum(-1) ** 2 / pairs.latent_variance.prod(1).clamp_min(TINY)
        places = ([outputs.index(j) for j in used or outputs] for used in self.quantities.columns)
        return torch.stack([squares[:, columns].mean(1) for columns in places], dim=1)

    def in_units(self, latent: Tensor) -> Tensor:
        """Map `... x j` values of the first `j` quantities from their scales to their units."""
        parts = [scale.inverse(z) for scale, z in zip(self.scales, latent.unbind(-1))]
        return torch.stack(parts, dim=-1)

    def on_scale(self, value: float, index: int) -> float:
        """Map a value of one quantity to its scale."""
        entry = self.quantities.entries[index]
        return value if isinstance(entry, Formula) else limit_on_scale(value, self.model, entry)

    def ranges_on_scale(self, ranges: Collection[Range]) -> list[Range]:
        """Map the last quantities' ranges to their scales. An end that always holds is infinite."""
        first = len(self.scales) - len(ranges)
        return [self._range_on_scale(limits, index) for index, limits in enumerate(ranges, first)]

    def _range_on_scale(self, limits: Range, index: int) -> Range:
        lower, upper = (
            side * math.inf
            if math.isinf(end) or side * end >= side * bound
            else self.on_scale(end, index)
            for end, bound, side in zip(limits, self.scales[index].support(), (-1, 1))
        )
        return Range(lower, upper)

    @cached_property
    def uncertainties(self) -> list[Uncertainty]:
        """For each quantity, the variance of the outputs that it depends on."""
        everything = range(self.model.num_outputs)
        return [
            self.model.uncertainty([float(j in (columns or everything)) for j in everything])
            for columns in self.quantities.columns
        ]

    @cached_property
    def solver_noise_variance(self) -> Tensor:
        """Each quantity's, on its scale, `k`. That of a formula is not told from its signal."""
        noise = self.model.emulator.solver_noise()
        return torch.stack(
            [0 * noise[0] if isinstance(e, Formula) else noise[e] for e in self.quantities.entries]
        )


def with_finite_gradient(values: Tensor) -> Tensor:
    """Return the same values. Where a formula is undefined, their gradient is 0 and not NaN."""
    if values.requires_grad and torch.is_grad_enabled():
        values = values.view_as(values)
        values.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
    return values


def _marginal_draws(posterior: ScaledPosterior) -> Tensor:
    """Return the same antithetic draws of each of `b` points' outputs, `S x b x p`."""
    shape = posterior.base_sample_shape
    half = draw_sobol_normal_samples(
        shape[1:].numel(), _FORMULA_DRAWS // 2, posterior.device, posterior.dtype, seed=0
    )
    base = torch.cat([half, -half]).view(-1, 1, *shape[1:]).expand(-1, *shape)
    return posterior.rsample_from_base_samples(torch.Size([_FORMULA_DRAWS]), base)[:, :, 0]


def _matching_normal(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and standard deviation, each `b`, for `S x b` draws that may be undefined."""
    probabilities = draws.new_tensor([1 - _ONE_SD, 0.5, _ONE_SD])
    low, median, high = draws.where(draws.isfinite(), math.nan).nanquantile(probabilities, dim=0)
    sd = ((high - low) / 2).maximum(_LEAST_FORMULA_SD * median.abs())
    return median, sd.clamp_min(math.sqrt(TINY))
