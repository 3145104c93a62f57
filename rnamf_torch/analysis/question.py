"""What all analyses share: a `Question` to a model goes in, and an `Estimate` comes out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.inference import progress
from rnamf_torch.models import OutputSubset, Prediction, RecursiveNonAdditiveModel, SamplePaths
from rnamf_torch.posteriors import ScaledPosterior

REPLICATES = 8  # Independent samples of the inputs, whose scatter shows the sampling error.
_ERROR_NODES = 201
_POINTS_AT_ONCE = 2048
_LEAST_MARGIN = 0.1  # Draws may lie this share of a range beyond the runs without a warning.


class Estimate(NamedTuple):
    """An answer with its central interval, `lower` to `upper`. Fields are numbers or arrays."""

    mean: Any
    sd: Any
    lower: Any
    upper: Any

    def __float__(self) -> float:
        return float(self.mean)

    @staticmethod
    def of(*parts: Tensor) -> Estimate:
        """Build an estimate from four tensors, in the order of the fields."""
        return Estimate(*(part.cpu().numpy() if part.ndim else float(part) for part in parts))

    def clipped(self, low: float, high: float) -> Estimate:
        """Return this estimate with its mean and interval clipped to a range."""
        mean, lower, upper = (
            np.clip(part, low, high) if np.ndim(part) else min(max(part, low), high)
            for part in (self.mean, self.lower, self.upper)
        )
        return Estimate(mean, self.sd, lower, upper)


def summarise(replicates: Tensor, coverage: float, pooled: Tensor | None = None) -> Estimate:
    """Summarise `R x S x ...` values: one for each of `R` replicates and `S` paths.

    A path's value is its mean over replicates, or `pooled`, and its sampling error is Student's t.
    The interval is that of the mixture over paths, so it counts both terms of error.
    """
    values = replicates.mean(0) if pooled is None else pooled
    errors = replicates.std(0) / len(replicates) ** 0.5
    nodes = stats.t.ppf((np.arange(_ERROR_NODES) + 0.5) / _ERROR_NODES, len(replicates) - 1)
    draws = values + errors * values.new_tensor(nodes).reshape(-1, *[1] * values.ndim)
    tail = (1 - coverage) / 2
    lower, upper = draws.flatten(0, 1).quantile(values.new_tensor([tail, 1 - tail]), dim=0)
    sd = (values.var(0) + errors.square().mean(0)).sqrt()
    mean = values.mean(0)
    return Estimate.of(mean, sd, lower.minimum(mean), upper.maximum(mean))


class PathModel(Protocol):
    """What an analysis needs of a fitted model, an output subset or an `Extrapolation`."""

    @property
    def schema(self) -> data.Schema: ...
    @property
    def train_X(self) -> list[Tensor]: ...

    def predict(self, X: Any) -> Prediction: ...

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths: ...


class Question:
    """`k` outputs of a model, their paths, and how the inputs vary. Results are on the CPU.

    Attributes:
        names: The names of the inputs.
        size: How many inputs one of the `REPLICATES` samples has, a power of 2.
    """

    def __init__(
        self,
        model: PathModel,
        inputs: Any,
        outputs: Sequence[int | str | None],
        coverage: float,
        paths: int,
        samples: int,
        seed: int,
        correlation: Any = None,
    ) -> None:
        require_model(model)
        data.require_coverage(coverage)
        require_whole(paths=(paths, 2), samples=(samples, 128), seed=(seed, 0))
        self._model, self.coverage, schema = model, coverage, model.schema
        self._outputs = [schema.output_column(output) for output in outputs]
        marginals = data.read_distribution(inputs, "inputs", schema)
        self.inputs: data.InputDistribution = data.with_correlation(marginals, correlation, schema)
        self.names = schema.names
        self.size = 2 ** (int(samples) // REPLICATES - 1).bit_length()
        self.generator = torch.Generator().manual_seed(int(seed))
        self._paths = model.sample_paths(paths, seed=seed, output_indices=self._outputs)
        share, message = outside_runs(model, self.inputs.draw(1024), "the inputs")
        if share > 0.5:
            data.warn(message)

    def unit_points(self, dim: int, size: int | None = None) -> Tensor:
        """Return `R x size x dim` Sobol points, scrambled afresh for each replicate."""
        return torch.stack([data.unit_points(size or self.size, dim, s) for s in self._seeds()])

    def draws(self, size: int, most_rows: float) -> tuple[Tensor, Tensor]:
        """Return `n x d` draws of the inputs, and the replicate that each belongs to, `n`.

        A distribution gives `size` for each replicate, and a table up to `most_rows` in all.
        """
        if (table := self.inputs.table) is not None:
            order = torch.randperm(len(table), generator=self.generator)
            order = order[: int(min(most_rows, len(table)))]
            return table[order], torch.arange(len(order)) % min(REPLICATES, len(order))
        parts = [self.inputs.draw(size, seed) for seed in self._seeds()]
        replicates = [torch.full((len(part),), i) for i, part in enumerate(parts)]
        return torch.cat(parts), torch.cat(replicates)

    def top_runs(self, index: int = 0) -> tuple[Tensor, Tensor]:
        """Return the `n x d` inputs and `n` values of one output's top-level runs that are used."""
        model, column = self._model, self._outputs[index]
        if isinstance(model, OutputSubset):
            model, column = model.model, model.outputs[column]  # type: ignore[assignment]
        X = model.train_X[-1].detach().cpu()
        if not isinstance(model, RecursiveNonAdditiveModel):
            return X[:0], X[:0, 0]
        y = model.records[-1].runs.y[column].detach().cpu()
        ignored = {run.row for run in model.outliers(-1) if run.output in (None, column)}
        is_used = ~y.isnan() & torch.tensor([row not in ignored for row in model.records[-1].rows])
        return X[is_used], y[is_used]

    @cached_property
    def bounded(self) -> ScaledPosterior | None:
        """If any of the outputs is bounded, their posterior at one input, which has their scale."""
        if not hasattr(self._model, "posterior"):
            return None
        found = self._model.posterior(self._model.train_X[-1][:1].detach()).subset(self._outputs)
        return found if found.scale.is_bounded else None

    @torch.no_grad()
    def paths(self, X: Tensor, latent: bool = False) -> Tensor:
        """Evaluate the outputs on each of the `S` paths at `... x d` inputs, `S x ... x k`."""
        paths = self._paths.on_scale() if latent else self._paths
        chunks = progress("Sample paths", iterable=X.flatten(0, -2).split(_POINTS_AT_ONCE))
        values = torch.cat([paths(chunk).flatten(1).cpu() for chunk in chunks], dim=1)
        return values.reshape(len(values), *X.shape[:-1], len(self._outputs))

    @torch.no_grad()
    def moments(self, X: Tensor, latent: bool = False) -> tuple[Tensor, Tensor]:
        """Return the outputs' means and standard deviations at `... x d` inputs, `... x k`."""
        parts = []
        for chunk in progress("Predicting", iterable=X.flatten(0, -2).split(4 * _POINTS_AT_ONCE)):
            if latent:
                posterior = self._model.posterior(chunk[:, None])  # type: ignore[attr-defined]
                mean, sd = posterior.latent_mean, posterior.latent_variance.sqrt()
            else:
                mean, sd = self._model.predict(chunk)[:2]
            both = torch.stack([mean, sd]).reshape(2, len(chunk), -1)
            parts.append(both[..., self._outputs].cpu())
        mean, sd = torch.cat(parts, dim=1).reshape(2, *X.shape[:-1], len(self._outputs))
        return mean, sd

    def _seeds(self) -> list[int]:
        return torch.randint(2**31, (REPLICATES,), generator=self.generator).tolist()


def require_model(model: object) -> None:
    """Refuse anything that is no `PathModel`."""
    if not hasattr(model, "sample_paths") or not hasattr(model, "predict"):
        raise TypeError(f"model must be a fitted emulator, not a {type(model).__name__}.")


def require_whole(**counts: tuple[Any, int]) -> None:
    """Check arguments, each given with the least whole number that it may be."""
    for what, (value, least) in counts.items():
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{what} must be a whole number from {least} up, not {value!r}.")


def outside_runs(model: Any, X: Tensor, what: str) -> tuple[float, str]:
    """Return the share of `... x d` draws that lie well outside the runs, and a message."""
    runs, X = torch.cat(model.train_X).detach().cpu(), X.flatten(0, -2)
    low, high = runs.aminmax(dim=0)
    margin = (high - low) * max(_LEAST_MARGIN, 2 / len(runs)) + 1e-6 * high.abs()
    outside = (low - margin > X) | (high + margin < X)
    share, worst = float(outside.any(1).double().mean()), int(outside.sum(0).argmax())
    return share, (
        f"{share:.0%} of {what} lie outside the runs, where the emulator knows little. The runs of "
        f"{model.schema.names[worst]!r} span {low[worst]:g} to {high[worst]:g}, and its draws "
        f"{X[:, worst].min():g} to {X[:, worst].max():g}. Check the units and the order of the "
        "inputs, or add runs there."
    )
