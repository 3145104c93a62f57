"""What a model asks of its emulator, and what every kind does in the same way."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from rnamf_torch import data
from rnamf_torch.data import Runs
from rnamf_torch.emulators.posterior import Paths
from rnamf_torch.emulators.uncertainty import Uncertainty
from rnamf_torch.emulators.validation import LeaveOneOut, PredictFrom, held_out
from rnamf_torch.fitting import Choices, probes_among
from rnamf_torch.formats import METHODS, VERSION, upgrade_emulator
from rnamf_torch.inference import Chain
from rnamf_torch.kernels import Factor
from rnamf_torch.levels import MAX_EXACT_RUNS
from rnamf_torch.posteriors import ScaledPosterior
from rnamf_torch.scales import LINEAR, Scale

Values = Sequence[Mapping[str, Any]]  # Hyperparameters, as one dictionary a level.
SETTLED_RUNS = 100  # With so many, no one run sways a fit.

_PROBES = 1024
MOST_REFITS = 10  # Folds, where validation fits each anew.


class Options(NamedTuple):
    """The model's checked arguments. `choices`, `outputs` and `bounds` have one entry a level."""

    kernel: str | Factor | Kernel | None
    trend: str
    categorical: tuple[int, ...]
    choices: list[Choices]
    outputs: Sequence[data.OutputLabels] = ()
    bounds: Sequence[Sequence[data.Range]] = ()  # For each output. It is empty if none has any.
    fidelities: tuple[int, ...] = ()  # The inputs that a campaign knows to only set the accuracy.

    def bounds_at(self, level: int) -> Sequence[data.Range]:
        """Return the range of each of a level's outputs, or one that stands for all."""
        return self.bounds[level] if self.bounds else [data.UNBOUNDED]

    def for_outputs(self, columns: Sequence[Sequence[int | None]]) -> Options:
        """Return the options with the bounds of these columns of each level. None has none."""
        bounds = [
            [data.UNBOUNDED if j is None else ranges[j] for j in chosen]
            for ranges, chosen in zip(self.bounds, columns)
        ]
        return self._replace(bounds=bounds)

    def choosing(self, **flags: bool | None) -> Options:
        """Return the options with these choices at every level."""
        return self._replace(choices=[level._replace(**flags) for level in self.choices])

    def choices_for(self, method: str) -> list[Choices]:
        """Return each level's choices. Only the default kernel and method leave any open."""
        is_automatic = self.kernel is None and method == "map"
        return [level if is_automatic else level.settled() for level in self.choices]


class RunRecord(NamedTuple):
    """All of one level's runs.

    Attributes:
        runs: With `... x p x n` outputs, even if `p` is 1.
        rows: Where each stood in what the user passed, for messages.
        infer_noise: Whether they have noise of unknown size.
    """

    runs: Runs
    rows: list[str]
    infer_noise: bool

    @property
    def size(self) -> int:
        """The number of outputs, `p`."""
        return self.runs.y.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the runs are fantasies."""
        return torch.broadcast_shapes(*(part.shape[:-2] for part in self.runs))

    def take(self, mask: Tensor) -> RunRecord:
        """Select the runs under a mask."""
        rows = list(compress(self.rows, mask.tolist()))
        return self._replace(runs=self.runs.take(mask), rows=rows)


class Outlier(NamedTuple):
    """A run that a fit ignores: its `row` as the user knows it, its `d` inputs, and an output."""

    row: str
    x: Tensor
    y: float
    is_wild: bool  # So far out that the run counts as a failure.
    output: int | None = None  # The one that is ignored, if the others are kept.
    worst: int | None = None  # The one that is furthest off, if all go.


class Moments(NamedTuple):
    """The moments of every level: `... x n x L`, or for several outputs a list of `... x n x p`."""

    mean: Any
    variance: Any


class Emulator(Module, ABC):
    """Runs and hyperparameters in, posteriors out. Its arguments have been read and checked.

    Attributes:
        widths: The size of each input's range, `d`.
        parts: The chains of Gaussian processes, each of one output, that it is made of.
    """

    options: Options
    widths: Tensor
    estimator: Tensor
    parts: Sequence[Any]
    most_runs: int | None = None  # At a level, if that is fewer than any table may have.
    most_folds: int  # Beyond this many inputs, validation leaves several out at a time.

    @property
    @abstractmethod
    def records(self) -> list[RunRecord]:
        """All the runs of each level."""

    @abstractmethod
    def set_record(self, level: int, record: RunRecord) -> None:
        """Replace one level's runs, and keep the hyperparameters."""

    @abstractmethod
    def fit(self, method: str, restarts: int | None, start: Emulator | None, held: Values) -> None:
        """Fit, with more starts from any `start`. The cheapest levels may keep `held` values."""

    @abstractmethod
    def hyperparameters(self) -> list[dict[str, Any]]:
        """Return the fitted values as one dictionary a level."""

    @abstractmethod
    def assign(self, values: Values) -> None:
        """Take the values that `hyperparameters` returned."""

    @abstractmethod
    def posterior(self, X: Tensor, level: int | Tensor, noise: bool) -> ScaledPosterior:
        """Return the posterior at `... x q x d` inputs, of one level or of `... x q` levels."""

    @abstractmethod
    def sample_paths(self, count: int, top: int, outputs: list[int], seed: int) -> Paths:
        """Draw `count` functions for these outputs, at the levels up to `top`."""

    @abstractmethod
    def predict_from(self, levels: Sequence[Runs], X: Tensor) -> ScaledPosterior:
        """Predict the last of these levels from only these runs, with any inferred noise."""

    @abstractmethod
    def decomposition(self, X: Tensor) -> Tensor:
        """Split the top variances at `... x n x d` inputs by level, `... x n x p x L`."""

    @abstractmethod
    def uncertainty(self, weights: Tensor) -> Uncertainty:
        """Return what the criteria score, with these weights on the `p` top outputs."""

    @abstractmethod
    def outliers(self, level: int) -> list[Outlier]:
        """List the runs of one level that the fit ignores."""

    @abstractmethod
    def summary(self, inputs: Sequence[str], outputs: Sequence[Any]) -> str:
        """Describe the fit in plain words, given the names of the inputs and of the top outputs."""

    @abstractmethod
    def admit(self, level: int, new: Runs) -> None:
        """Make ready for runs that the fit has ruled out, or refuse them."""

    @abstractmethod
    def scale(self, level: int) -> Scale:
        """Return the scale on which one level's `p` outputs are normal."""

    def solver_noise(self) -> Tensor:
        """Return the solver noise's variance in the `p` top outputs, on their scales, if known."""
        return torch.zeros_like(self.records[-1].runs.y[:, 0])

    def subset(self, outputs: Sequence[int]) -> Emulator | None:
        """Return an emulator of only these top outputs, or None if they need the others."""
        return None

    def expected_noise(self, level: int, X: Tensor) -> Tensor:
        """Return the known variances of new runs at `... x q x d` inputs that come without any."""
        noise = self.records[level].runs.noise.mean(-1, keepdim=True)
        return noise.expand(*noise.shape[:-1], X.shape[-2])

    def moments(self, X: Tensor) -> Moments:
        """Return every level's means and variances at `... x n x d` inputs."""
        levels = [self.posterior(X, level, False) for level in range(len(self.sizes))]
        return Moments([level.mean for level in levels], [level.variance for level in levels])

    def leave_one_out(self, level: int) -> LeaveOneOut:
        """Predict each of one level's runs from the others, given the lower outputs there."""
        return self._held_out(level, level, self.predict_from, self.most_folds)

    def cross_validate(self, refit: bool | None = None) -> LeaveOneOut:
        """Predict each of the top level's runs with its input left out at every level."""
        self.require_fitted()
        refit = self.refits_by_default if refit is None else refit
        anew = partial(self.predict_anew, method=self.method or "map")
        predict, folds = (anew, MOST_REFITS) if refit else (self.predict_from, self.most_folds)
        return self._held_out(len(self.sizes) - 1, 0, predict, folds)

    def predict_anew(self, levels: Sequence[Runs], X: Tensor, method: str) -> ScaledPosterior:
        """Do `predict_from` with an emulator that is fitted to these runs, if they are enough."""
        if min(int((~runs.blanks).sum(-1).min()) for runs in levels) < data.MIN_RUNS:
            return self.predict_from(levels, X)
        records = [
            RunRecord(runs.detached(), list(map(str, range(len(runs.X)))), record.infer_noise)
            for runs, record in zip(levels, self.records)
        ]
        other = type(self)(records, self.options)  # type: ignore[call-arg]
        other.fit(method, None, None, self._settled_values())
        return other.predict_from(levels, X)

    @torch.no_grad()
    def expected_variance(self) -> Tensor:
        """Return the top level's mean variance at new inputs like those of the runs, `p`."""
        X = torch.cat([record.runs.X for record in self.records])
        probes = probes_among(X, LINEAR, self.options.categorical, _PROBES)
        top = len(self.sizes) - 1
        sums = [self.posterior(some, top, False).variance.sum(0) for some in probes.split(64)]
        return torch.stack(sums).sum(0) / len(probes)

    def _top_level_alone(self, record: RunRecord) -> Self:
        """Fit an emulator to only these runs of the top level, from which the outliers are gone."""
        choices = [self.options.choices[-1]._replace(ignore_outliers=False)]
        options = self.options._replace(
            choices=choices, outputs=self.options.outputs[-1:], bounds=self.options.bounds[-1:]
        )
        result = type(self)([record], options)  # type: ignore[call-arg]
        result.fit("map", None, None, ())
        result.method = self.method and "map"
        return result

    def _settled_values(self) -> Values:
        """Return the values of the cheap levels that a fold of costly inputs could hardly move."""
        return ()

    def add_runs(self, level: int, new: Runs) -> None:
        """Condition on `... x p x q` more outputs at one level."""
        old = self.records[level]
        count, added = len(old.rows), new.y.shape[-1]
        self.require_room(level, count + added)
        self.admit(level, new)
        rows = [*old.rows, *map(str, range(count, count + added))]
        record = old._replace(runs=old.runs.extended(new), rows=rows)
        if not record.batch_shape:
            keep = new.X.new_ones(len(rows), dtype=torch.bool)
            if added and (ignored := {run.row for run in self.outliers(level)}):
                # An ignored run gives way to a new one at its input.
                is_again = data.match_rows(old.runs.X, new.X, self.widths)[1]
                keep[:count] = ~(is_again & keep.new_tensor([r in ignored for r in old.rows]))
            record = record.take(keep)
            if not old.infer_noise:
                record = record._replace(runs=data.with_blanks_filled(record.runs))
                record = record.take(data.distinct_rows(record.runs, level, keep.nonzero()[:, 0]))
        self.set_record(level, record)
        if not self.batch_shape:
            self.chains()  # Each level's `ExactGP` then has its lower outputs.

    def require_room(self, level: int, count: int) -> None:
        """Refuse too many runs at a level."""
        is_exact = self.options.choices[level].approximate is False
        data.require_size(count, level, MAX_EXACT_RUNS if is_exact else self.most_runs)

    def chains(self) -> list[Chain]:
        """Return the parts' chains. Each stays the same object until a parameter or run changes."""
        self.require_fitted()
        return [part.chain() for part in self.parts]

    @property
    def method(self) -> str | None:
        """The method of its fit, or None if its hyperparameters were given."""
        return METHODS[int(self.estimator)]

    @method.setter
    def method(self, method: str | None) -> None:
        self.estimator = self.widths.new_tensor(METHODS.index(method))

    @property
    def refits_by_default(self) -> bool:
        """Whether it was fitted to so few runs that validation without refits flatters it."""
        return self.method is not None and len(self.records[-1].rows) < SETTLED_RUNS

    @property
    def sizes(self) -> list[int]:
        """The number of outputs at each level."""
        return [record.size for record in self.records]

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after batched conditioning."""
        return torch.broadcast_shapes(*(record.batch_shape for record in self.records))

    @property
    def is_fitted(self) -> bool:
        """Whether it can predict."""
        return bool(len(self.parts)) and all(part.is_ready for part in self.parts)

    def require_fitted(self) -> None:
        """Refuse to go on without hyperparameters."""
        if not len(self.parts):
            raise RuntimeError(
                "The model is not fitted. Call fit() first, or pass hyperparameters=."
            )

    def set_differentiable(self, value: bool) -> None:
        """Set whether gradients reach the hyperparameters and the runs."""
        for module in (self, *self.parts):
            module.differentiable = value

    def graph_tensors(self) -> list[Tensor]:
        """List the runs that hold an autograd graph. A copy must share them."""
        tensors = [*self.buffers(), *(t for part in self.parts for t in part.run_tensors())]
        return [tensor for tensor in tensors if tensor.requires_grad]

    def _begin(self, records: Sequence[RunRecord], options: Options) -> None:
        for level, record in enumerate(records):
            data.require_size(len(record.rows), level, self.most_runs)
        self.options, self.differentiable = options, False
        widths = data.box_of([record.runs for record in records])[1]
        self.register_buffer("widths", widths, persistent=False)
        self.register_buffer("version", widths.new_tensor(VERSION))
        self.register_buffer("estimator", widths.new_tensor(METHODS.index("map")))

    def _held_out(self, level: int, lowest: int, predict: PredictFrom, folds: int) -> LeaveOneOut:
        self.chains()
        levels = []
        for index, record in enumerate(self.records[: level + 1]):
            ignored = {run.row for run in self.outliers(index) if run.output is None}
            used = self.widths.new_tensor([row not in ignored for row in record.rows]).bool()
            y = record.runs.y.clone()
            for run in self.outliers(index):
                if run.output is not None:
                    y[run.output, record.rows.index(run.row)] = torch.nan
            levels.append(record.runs._replace(y=y).take(used))
        return held_out(predict, levels, lowest, self.scale(level), self.widths, folds)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        upgrade_emulator(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(data.keeping_dtype(fn), recurse)
