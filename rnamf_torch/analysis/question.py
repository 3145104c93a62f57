"""What every question starts from: one output of a model, its paths, and how the inputs vary."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Protocol

import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.analysis.estimate import REPLICATES
from rnamf_torch.inference import progress
from rnamf_torch.models import OutputSubset, Prediction, RecursiveNonAdditiveModel, SamplePaths

_POINTS_AT_ONCE = 2048
_LEAST_MARGIN = 0.1  # Of each input's range. This far beyond the runs still counts as among them.


class Emulator(Protocol):
    """A fitted model, some of its outputs, or what `extrapolate` makes of one."""

    @property
    def schema(self) -> data.Schema: ...
    @property
    def train_X(self) -> list[Tensor]: ...

    def predict(self, X: Any) -> Prediction: ...

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths: ...


class Question:
    """The arguments that the questions share, checked. It computes on the CPU, without gradients.

    Attributes:
        names: The inputs'.
        size: How many inputs one of the `REPLICATES` samples has, a power of 2.
    """

    def __init__(
        self,
        model: Emulator,
        inputs: Any,
        output: int | str | None,
        coverage: float,
        paths: int,
        samples: int,
        seed: int,
    ) -> None:
        if not hasattr(model, "sample_paths") or not hasattr(model, "predict"):
            raise TypeError(f"model must be a fitted emulator, not a {type(model).__name__}.")
        data.require_coverage(coverage)
        for what, value, least in (
            ("paths", paths, 2),
            ("samples", samples, 128),
            ("seed", seed, 0),
        ):
            if not isinstance(value, Integral) or value < least:
                raise ValueError(f"{what} must be a whole number from {least} up, not {value!r}.")
        self._model, self.coverage, schema = model, coverage, model.schema
        self._output = schema.output_column(output)
        self.inputs = data.read_distribution(inputs, "inputs", schema)
        self.names = schema.names
        self.size = 2 ** (int(samples) // REPLICATES - 1).bit_length()
        self.generator = torch.Generator().manual_seed(int(seed))
        self._paths = model.sample_paths(paths, seed=seed, output_indices=[self._output])
        self._warn_if_outside(self.inputs.draw(1024))

    def unit_points(self, dim: int, size: int | None = None) -> Tensor:
        """`R x size x dim` Sobol points, scrambled afresh for each replicate."""
        return torch.stack([data.unit_points(size or self.size, dim, s) for s in self._seeds()])

    def draws(self, size: int, most_rows: float) -> tuple[Tensor, Tensor]:
        """`n x d` inputs, and the replicate of each, `n`.

        A distribution gives `size` for each replicate, and a table up to `most_rows` in all.
        """
        if (table := self.inputs.table) is not None:
            order = torch.randperm(len(table), generator=self.generator)
            order = order[: int(min(most_rows, len(table)))]
            return table[order], torch.arange(len(order)) % min(REPLICATES, len(order))
        parts = [self.inputs.draw(size, seed) for seed in self._seeds()]
        replicates = [torch.full((len(part),), i) for i, part in enumerate(parts)]
        return torch.cat(parts), torch.cat(replicates)

    def top_runs(self) -> tuple[Tensor, Tensor]:
        """The `n x d` inputs and `n` values of the output at the top level, if any runs give it."""
        model, column = self._model, self._output
        if isinstance(model, OutputSubset):
            model, column = model.model, model.outputs[column]  # type: ignore[assignment]
        X = model.train_X[-1].detach().cpu()
        if not isinstance(model, RecursiveNonAdditiveModel):
            return X[:0], X[:0, 0]
        y = model.records[-1].runs.y[column].detach().cpu()
        ignored = {run.row for run in model.outliers(-1) if run.output in (None, column)}
        counts = ~y.isnan() & torch.tensor([row not in ignored for row in model.records[-1].rows])
        return X[counts], y[counts]

    @torch.no_grad()
    def paths(self, X: Tensor) -> Tensor:
        """The output on each path at `... x d` inputs, `S x ...`."""
        chunks = progress("Sample paths", iterable=X.flatten(0, -2).split(_POINTS_AT_ONCE))
        values = torch.cat([self._paths(chunk).flatten(1).cpu() for chunk in chunks], dim=1)
        return values.reshape(len(values), *X.shape[:-1])

    @torch.no_grad()
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The output's mean and standard deviation at `... x d` inputs, each `...`."""
        parts = []
        for chunk in progress("Predicting", iterable=X.flatten(0, -2).split(4 * _POINTS_AT_ONCE)):
            both = torch.stack(self._model.predict(chunk)[:2]).reshape(2, len(chunk), -1)
            parts.append(both[..., self._output].cpu().clone())
        mean, sd = torch.cat(parts, dim=1).reshape(2, *X.shape[:-1])
        return mean, sd

    def _seeds(self) -> list[int]:
        return torch.randint(2**31, (REPLICATES,), generator=self.generator).tolist()

    def _warn_if_outside(self, X: Tensor) -> None:
        runs = torch.cat(self._model.train_X).detach().cpu()
        low, high = runs.aminmax(dim=0)
        margin = (high - low) * max(_LEAST_MARGIN, 2 / len(runs)) + 1e-6 * high.abs()
        outside = (low - margin > X) | (high + margin < X)
        if (share := float(outside.any(1).double().mean())) > 0.5:
            worst = int(outside.sum(0).argmax())
            data.warn(
                f"{share:.0%} of the inputs lie outside the runs, where the emulator knows little. "
                f"The runs of {self.names[worst]!r} span {low[worst]:g} to {high[worst]:g}, and "
                f"its draws {X[:, worst].min():g} to {X[:, worst].max():g}. Check the units and "
                "the order of the inputs, or add runs there."
            )
