"""The Recursive Non-Additive emulator."""

from __future__ import annotations

import copy
import os
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.data import Flags, read_level
from rnamf_torch.emulators import (
    Components,
    Emulator,
    LeaveOneOut,
    Moments,
    Options,
    Outlier,
    RunRecord,
    ScaledPosterior,
    Uncertainty,
    checked_runs,
    copied,
    kind_for,
)
from rnamf_torch.fitting import Choices, read_choices
from rnamf_torch.formats import upgrade_model
from rnamf_torch.kernels import Factor, families_of
from rnamf_torch.levels import LevelGP, as_levels, require_options
from rnamf_torch.models import storage
from rnamf_torch.models.base import BaseModel, positions_by_keyword
from rnamf_torch.models.export import FrozenModel, to_module
from rnamf_torch.models.fidelity import FidelityView
from rnamf_torch.models.paths import Evaluate, SamplePaths, at_level, require_single
from rnamf_torch.models.prediction import Prediction, predict
from rnamf_torch.models.views import NormalView, OutputSubset


class Summary(str):
    """Text that a notebook or prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


class RecursiveNonAdditiveModel(BaseModel):
    """The multi-fidelity emulator of Heo and Sung (2025).

    Level 0 is a Gaussian process on `x`. Each level above is one on `x` and the output of the level
    below, whose uncertainty it takes over by moment matching. All values are in the user's units.

    Args:
        train_X: A list of `n_l x d` inputs, cheapest level first. The levels need not be nested.
        train_Y: A list of `n_l` outputs, or of `n_l x p_l` for several (see docs/outputs.md).
        train_Yvar: Known noise variances: for each level None, one number, one a run, or like
            `train_Y`.
        kernel: `"rbf"`, `"matern32"`, `"matern52"`, a `Factor`, or a GPyTorch kernel for the
            inputs. By default each level averages several kernels, weighted by their evidence.
        trend: The prior mean: `"linear"` in the lower output, `"constant"` or `"zero"`.
        infer_noise: Whether to estimate a noise variance, for all levels or as a list of one a
            level. Without noise the emulator interpolates.
        hyperparameters: One dictionary a level, like the attribute of that name. The model is
            then ready without `fit`.
        solver_noise: Whether the simulator has repeatable noise that was not declared. This and
            the next four are True, False, None, or a list of one a level. With None, `fit` decides
            for the default kernel, and for a named one only `use_lower` is on.
        ignore_outliers: Whether `fit` looks for diverged runs and failure codes, to leave out.
        log_outputs: Whether to model the logarithm of outputs that have one sign.
        log_inputs: Whether to take the logarithm of the inputs that are positive.
        use_lower: Whether a level takes the output of the one below.
        cat_dims: The inputs that are categories, by position or name. A pandas categorical column
            needs no marking. A mapping from each to its labels may declare some that were not run.
        approximate: Whether a level is fitted on a subset and predicts from blocks of its runs.
            With None the first holds above 600 runs and the second above 2,000, for any kernel.
        differentiable: Let gradients of predictions reach the hyperparameters, and the training
            tensors that require them. Each prediction then factorises afresh.
        output_bounds: The `(lower, upper)` that every output keeps within at every level, or a
            mapping from some outputs to theirs. An end may be None, and runs may sit on a bound.

    Attributes:
        level_names: The text that stands for each level, if a fidelity column held any.
        fidelities: The value that stands for each level in a fidelity column.
    """

    def __init__(
        self,
        train_X: Sequence[Any],
        train_Y: Sequence[Any],
        train_Yvar: Sequence[Any] | None = None,
        *,
        kernel: str | Factor | Kernel | None = None,
        trend: str = "linear",
        infer_noise: bool | Sequence[bool] = False,
        hyperparameters: Sequence[Mapping[str, Any]] | None = None,
        solver_noise: Flags = None,
        ignore_outliers: Flags = None,
        log_outputs: Flags = None,
        log_inputs: Flags = None,
        use_lower: Flags = None,
        cat_dims: Any = None,
        approximate: Flags = None,
        differentiable: bool = False,
        output_bounds: Any = None,
    ) -> None:
        super().__init__()
        require_options(kernel, trend)
        table = data.read_levels(train_X, train_Y, train_Yvar, cat_dims=cat_dims)
        families_of(kernel, table.categories.columns)
        count = len(table.levels)
        if hyperparameters is not None and infer_noise is False:
            infer_noise = [bool(v.get("noise")) for v in as_levels(hyperparameters, count)]
        infer = data.read_noise_flags(infer_noise, count)
        choices = read_choices(
            count,
            solver_noise=solver_noise,
            ignore_outliers=ignore_outliers,
            log_outputs=log_outputs,
            log_inputs=log_inputs,
            use_lower=use_lower,
            approximate=approximate,
        )
        self.kernel, self.trend, self.schema = kernel, trend, table.schema
        self.fidelities, self.level_names = table.fidelities, table.level_names
        given, outputs = data.read_output_bounds(output_bounds), self.schema.outputs
        bounds = data.bounds_by_level(given, outputs) if given else ()
        options = Options(kernel, trend, self.categories.columns, choices, outputs, bounds)
        records = _records(table, infer, options, differentiable)
        stored = None if hyperparameters is None else as_levels(hyperparameters, count)[0]
        # Stored states call the emulator by this name.
        self.members: Emulator = kind_for(self.schema.outputs, stored)(records, options)
        self.differentiable = differentiable
        if hyperparameters is None:
            data.warn_of_level_sizes([record.runs for record in records])
        else:
            self.emulator.assign(as_levels(hyperparameters, count))
            self.eval().emulator.chains()

    @classmethod
    def from_fidelity_table(
        cls,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        *,
        fidelities: Sequence[float | str] | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from one table whose last column is the fidelity, as BoTorch has it.

        Args:
            train_X: `n x (d + 1)`.
            train_Y: `n` or `n x p`.
            train_Yvar: Known noise variances, like `train_Y`.
            fidelities: The column's values, cheapest first. Numbers rise by default.
            options: The constructor's keyword arguments.
        """
        cat_dims = options.pop("cat_dims", None)
        runs = data.read_fidelity_table(train_X, train_Y, train_Yvar, fidelities, cat_dims)
        return cls(runs, (), **options)

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        variances: Sequence[Any] | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from one sheet, with blanks where a level was not run.

        Args:
            table: A pandas frame with one row an input, or the path of a CSV, a text table or a
                workbook (see docs/tables.md).
            inputs: The columns that hold the inputs.
            outputs: One column a level, cheapest first, or a list of columns for several outputs.
            variances: Known noise variances: for each level None, a number, or a column's name.
            sheet: A workbook's sheet, by name or position, if several have these columns.
            decimal: A file's decimal mark, `"."` or `","`, if its numbers leave that in doubt.
            options: The constructor's keyword arguments.
        """
        cat_dims = options.pop("cat_dims", None)
        runs = data.read_sheet(
            table, inputs, outputs, variances, cat_dims, sheet=sheet, decimal=decimal
        )
        return cls(runs, (), **options)

    def fidelity_view(self) -> FidelityView:
        """Return this model for inputs whose last column is one of `fidelities`."""
        return FidelityView(self)

    def normal_view(self) -> NormalView:
        """Show the top level on the scale where it is normal, for BoTorch's analytic criteria."""
        return NormalView(self)

    @positions_by_keyword
    def subset_output(self, idcs: Sequence[Any]) -> Model:
        """Return a model of these top outputs, which shares its parameters with this one.

        They go by name or position. A number that is a label stands for that label, unless it is
        passed as `idcs=`, as BoTorch passes positions.
        """
        outputs = self._read_subset(idcs)
        if outputs == list(range(self.num_outputs)):
            return self
        emulator = self.emulator.subset(outputs)
        return (
            OutputSubset(self, outputs)
            if emulator is None
            else self._with_emulator(emulator, outputs)
        )

    @property
    def emulator(self) -> Emulator:
        """The object that holds the runs and hyperparameters, and does the work."""
        return self.members

    @property
    def input_names(self) -> list[str] | None:
        """The columns of `train_X`, if it had names."""
        return self.schema.input_names

    @input_names.setter
    def input_names(self, names: Sequence[str] | None) -> None:
        self.schema = replace(self.schema, input_names=None if names is None else list(names))

    @property
    def output_labels(self) -> list[list[Any] | None]:
        """For each level, the labels of its one or several outputs in their own type, or None."""
        return [list(level.labels) if level.labels else None for level in self.schema.outputs]

    @output_labels.setter
    def output_labels(self, labels: Sequence[Sequence[Any] | None]) -> None:
        outputs = tuple(map(data.OutputLabels, self.output_sizes, labels))
        self.schema = replace(self.schema, outputs=outputs)

    @property
    def names_of_outputs(self) -> list[list[str] | None]:
        """The outputs' labels as text, for each level that has several."""
        return [data.names_of(level.labels) for level in self.schema.outputs]

    @names_of_outputs.setter
    def names_of_outputs(self, names: Sequence[Sequence[str] | None]) -> None:
        self.output_labels = names

    @property
    def categories(self) -> data.Categories:
        """The categorical inputs. Their `codes` give the number that stands for each label."""
        return self.schema.categories

    @property
    def components(self) -> Components:
        """For each level of one output, the `ExactGP`s that it averages."""
        if self.emulator.parts != [self.emulator]:
            raise AttributeError("components")  # `__getattr__` explains it.
        return self.emulator.parts[0]

    @property
    def levels(self) -> list[LevelGP]:
        """Each level's `ExactGP`; where it averages several, the one with the most weight."""
        return self.components.heaviest

    @property
    def modes(self) -> list[Self]:
        """A model for each output that varies, or for each principal component of a field."""
        self.emulator.require_fitted()
        return [self._with_emulator(part, None) for part in self.emulator.parts]

    @property
    def differentiable(self) -> bool:
        """Whether gradients reach the hyperparameters and runs. It may be switched at any time."""
        return self.emulator.differentiable

    @differentiable.setter
    def differentiable(self, value: bool) -> None:
        self.emulator.set_differentiable(value)

    @property
    def choices(self) -> list[Choices]:
        """For each level, the keywords from `solver_noise` to `approximate`."""
        return self.emulator.options.choices

    @property
    def num_outputs(self) -> int:
        """The number of outputs of the top level, `p`."""
        return self.output_sizes[-1]

    @property
    def num_levels(self) -> int:
        """The number of levels, `L`."""
        return len(self.fidelities)

    @property
    def dim(self) -> int:
        """The number of inputs, `d`."""
        return len(self.widths)

    @property
    def widths(self) -> Tensor:
        """The size of each input's range, `d`."""
        return self.emulator.widths

    @property
    def output_sizes(self) -> list[int]:
        """The number of outputs at each level."""
        return self.emulator.sizes

    @property
    def output_names(self) -> list[str] | None:
        """The names of the top level's outputs, if it has several with names."""
        return self.names_of_outputs[-1]

    @property
    def signature(self) -> tuple[Any, ...]:
        """The numbers of levels and inputs, and the kernels' names."""
        return self.num_levels, self.dim, [family.name for family in families_of(self.kernel)]

    @property
    def is_fitted(self) -> bool:
        """Whether it can predict."""
        return self.emulator.is_fitted

    @property
    def records(self) -> list[RunRecord]:
        """For each level: all its runs, their rows' names, and whether its noise is inferred."""
        return self.emulator.records

    @property
    def device(self) -> torch.device:
        """Where the model computes."""
        return self.widths.device

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after batched conditioning."""
        return self.emulator.batch_shape

    @property
    def train_X(self) -> list[Tensor]:
        """A copy of each level's inputs, `n_l x d`, with outliers and without exact repeats."""
        return [runs.X.clone() for runs, _, _ in self.records]

    @property
    def train_Y(self) -> list[Tensor]:
        """A copy of each level's outputs, `n_l` or `n_l x p_l`."""
        return [self._squeezed(runs.y.mT, -1).clone() for runs, _, _ in self.records]

    @property
    def hyperparameters(self) -> list[dict[str, Any]]:
        """One dictionary a level, which the constructor takes back (see docs/api.md)."""
        return self.emulator.hyperparameters()

    def fit(
        self,
        *,
        method: str = "map",
        num_restarts: int | None = None,
        warm_start: bool | RecursiveNonAdditiveModel = False,
    ) -> Self:
        """Estimate the hyperparameters, level by level. The same runs give the same result.

        Args:
            method: `"map"` for the restricted likelihood with a weak prior, or `"mle"` for the
                paper's plain maximum likelihood.
            num_restarts: How many starts BFGS takes for each kernel, the best of a fixed set of
                candidates. By default a level's kernels share four.
            warm_start: Start from this model's values (True) or from those of another with the
                same kernel, levels and inputs. One fresh start is still tried.
        """
        if method not in ("map", "mle"):
            raise ValueError(f"method must be 'map' or 'mle', not {method!r}.")
        if num_restarts is not None:
            data.require_count(num_restarts, "num_restarts")
        self._require_unbatched("fit")
        source = self if warm_start is True else warm_start or None
        if source is not None and source.signature != self.signature:
            raise ValueError("warm_start needs a model with the same kernel, levels and inputs.")
        start = None if source is None else source.emulator
        self._take_kind(None)
        self.emulator.fit(method, num_restarts, start, ())
        return self._fitted()

    def _fit_above(self, held: Sequence[Mapping[str, Any]]) -> Self:
        """Fit, except that the cheapest levels may keep these `hyperparameters`."""
        self.emulator.fit("map", None, None, held)
        return self._fitted()

    def _fitted(self) -> Self:
        for level, names in enumerate(self.output_labels):
            found = self.outliers(level)
            for output in dict.fromkeys(run.output for run in found):
                rows, _, values, _, _, worst = zip(*(run for run in found if run.output == output))
                name, *worst_names = (
                    j if j is None or not names else names[j] for j in (output, *worst)
                )
                data.warn_of_outliers(level, rows, values, name, worst_names)
        return self.eval()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        level: int = -1,
    ) -> Posterior:
        """Return the joint posterior of one level, the top by default: normal, or log-normal.

        Args:
            X: `... x q x d` inputs.
            output_indices: The outputs that are wanted, by position. By default, all `p`.
            observation_noise: True adds the level's noise; a `... x q x p` tensor, those variances.
            posterior_transform: Applied to the result.
            level: From 0 for the cheapest; negative counts from the top.

        Returns:
            A posterior whose mean and variance are `... x q x p`.
        """
        X, level = self.read_query(X), read_level(level, self.num_levels)
        predict = partial(self.emulator.posterior, X, level)
        return self._finish(predict, X, output_indices, observation_noise, posterior_transform)

    def predict(
        self, X: Any, *, level: int = -1, coverage: float = 0.95, observation_noise: bool = False
    ) -> Prediction:
        """Return the `mean`, `sd`, and `lower` and `upper` ends of an interval, each `... x n`.

        Args:
            X: `... x n x d` inputs. A tensor gives tensors, a frame gives series with its index,
                and anything else gives arrays. Several outputs add a last dimension, or columns.
            level: From 0 for the cheapest; negative counts from the top.
            coverage: The probability that the interval holds the output.
            observation_noise: Whether to predict a noisy run rather than its expected value.
        """
        level = read_level(level, self.num_levels)

        def posterior_at(X: Tensor, noise: bool) -> ScaledPosterior:
            return self.emulator.posterior(X, level, noise)

        return predict(self, posterior_at, X, level, coverage, observation_noise)

    def to_module(self, *, level: int = -1, observation_noise: bool = False) -> FrozenModel:
        """Freeze a module that gives `predict`'s mean and sd, for `torch.export` and ONNX."""
        return to_module(self, level, observation_noise)

    def sample_paths(
        self,
        count: int,
        *,
        level: int = -1,
        seed: int | None = None,
        output_indices: list[int] | None = None,
    ) -> SamplePaths:
        """Draw functions from one level's posterior. `paths(X)` is `count x n`, or `x p` too.

        Args:
            count: How many.
            level: With the same seed, each level's paths are built on those of the level below.
            seed: By default, one from torch's global generator.
            output_indices: Which of several outputs. By default, all.
        """
        level = read_level(level, self.num_levels)
        outputs = self._read_outputs(output_indices, self.output_sizes[level], "output_indices")

        def draw(seed: int) -> Evaluate:
            return partial(at_level, self.emulator.sample_paths(count, level, outputs, seed), level)

        require_single(self.batch_shape)
        return SamplePaths(draw, count, seed, self.read_query)

    def moments(self, X: Tensor) -> Moments:
        """Return all levels' `mean` and `variance` at `... x n x d` inputs, each `... x n x L`."""
        return self.emulator.moments(self.read_query(X))

    def variance_decomposition(self, X: Tensor) -> Tensor:
        """Split the top level's variance by level at `... x n x d` inputs, `... x n x L`.

        With several outputs it is `... x n x p x L`.
        """
        return self._squeezed(self.emulator.decomposition(self.read_query(X)), -2)

    def uncertainty(self, output_weights: Any = None) -> Uncertainty:
        """Return what the criteria ask about the variance that runs can remove (docs/goals.md)."""
        weights = self.schema.outputs[-1].read_weights(output_weights)
        return self.emulator.uncertainty(weights.to(self.device))

    def outliers(self, level: int) -> list[Outlier]:
        """List the runs of one level that the fit ignores."""
        return self.emulator.outliers(read_level(level, self.num_levels))

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, *, level: int = -1
    ) -> Self:
        """Return a copy with more runs at one level, and the same hyperparameters and scaling.

        Args:
            X: `... x q x d` inputs.
            Y: `... x q x p` outputs, which may have more batch dimensions, or `q`.
            noise: Known variances, like `Y`. By default, the level's mean or noise surface.
            level: The level that was run. To add the levels below too, condition on each.
        """
        level, names = read_level(level, self.num_levels), self.input_names
        X, old = self.categories.encode(X, "X", names), self.records[level].runs
        new = data.read_more_runs(X, Y, noise, old, names, self.names_of_outputs[level])
        new = new._replace(X=self.schema.with_known_codes(new.X, "X"))
        new = checked_runs(
            new, level, self.emulator.options.bounds_at(level), self.schema.outputs[level]
        )
        if noise is None:
            new = new._replace(noise=self.emulator.expected_noise(level, new.X))
        result = copied(self)
        for part, original in zip(result.emulator.parts, self.emulator.parts):
            part.adopt(original)
        result.emulator.add_runs(level, new)
        return result

    def set_train_data(
        self, train_X: Sequence[Any], train_Y: Sequence[Any], train_Yvar: Any = None
    ) -> None:
        """Replace all the runs, given as to the constructor, and keep the hyperparameters."""
        table = data.read_levels(train_X, train_Y, train_Yvar, cat_dims=self.categories)
        infer = [record.infer_noise for record in self.records]
        shape = len(table.levels), table.levels[0].X.shape[1]
        if shape != (self.num_levels, self.dim):
            raise ValueError(
                f"The model has {self.num_levels} levels and {self.dim} inputs, not {shape[0]} and "
                f"{shape[1]}. Build a new one for these runs."
            )
        if table.input_names and self.input_names and table.input_names != self.input_names:
            raise ValueError(f"train_X must have the columns {self.input_names}, in that order.")
        records = _records(table, infer, self.emulator.options, self.differentiable, self.device)
        given = zip(records, table.output_names, self.names_of_outputs)
        for level, (record, names, known) in enumerate(given):
            self.emulator.require_room(level, len(record.rows))
            if record.size != self.output_sizes[level] or (names and known and names != known):
                wanted = known or f"{self.output_sizes[level]} column(s)"
                raise ValueError(f"train_Y at level {level} must have {wanted}, as the model has.")
        for level, record in enumerate(records):
            self.emulator.set_record(level, record)

    def leave_one_out(self) -> list[LeaveOneOut]:
        """Predict every run of each level from the others, given the lower output there."""
        self._require_unbatched("leave_one_out")
        return [self.emulator.leave_one_out(level) for level in range(self.num_levels)]

    def cross_validate(self, *, refit: bool | None = None) -> LeaveOneOut:
        """Predict each costly run as a new one would be, with its input left out at every level.

        Args:
            refit: Whether each of up to ten folds is fitted anew, so that no choice has seen its
                runs. By default it is, unless the hyperparameters were given or there are 100
                costly runs or more. False is far quicker, and flatters a model of few runs.
        """
        self._require_unbatched("cross_validate")
        scores = self.emulator.cross_validate(refit)
        return scores if max(self.output_sizes) > 1 else scores.output(0)

    def summary(self) -> str:
        """Say whether it can be trusted, and what each level chose and estimated."""
        self._require_unbatched("summary")
        outputs = self.output_names or range(self.num_outputs)
        return Summary(self.emulator.summary(self.schema.names, outputs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs, options and hyperparameters to one file, atomically."""
        self._require_unbatched("save")
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, kernel: Factor | Kernel | None = None) -> Self:
        """Read a file that `save` wrote, onto the CPU. A kernel of your own is passed again."""
        return storage.load(cls, path, kernel)

    def __repr__(self) -> str:
        outputs = f", outputs={self.output_sizes}" * (max(self.output_sizes) > 1)
        kernel = "averaged" if self.kernel is None else self.signature[-1][0]
        return (
            f"{type(self).__name__}(runs={[len(record.rows) for record in self.records]}, "
            f"inputs={self.dim}{outputs}, kernel={kernel}, trend={self.trend}, "
            f"{'fitted' if self.is_fitted else 'not fitted'})"
        )

    def _with_emulator(self, emulator: Emulator, outputs: Sequence[int] | None) -> Self:
        """Return this model with another emulator, of these outputs or of one unnamed mode."""
        if emulator is self.emulator:
            return self
        model = copy.copy(self)
        vars(model)["_modules"] = {**self._modules, "members": emulator}
        labels = (
            data.OutputLabels(1) if outputs is None else level.subset(outputs)
            for level in self.schema.outputs
        )
        model.schema = replace(self.schema, outputs=tuple(labels))
        return model

    def _take_kind(self, stored: Container[str] | None) -> None:
        """Change to the kind of emulator that wrote these stored values, or that a fit picks."""
        old, kind = self.emulator, kind_for(self.schema.outputs, stored)
        if not isinstance(old, kind):
            options = old.options._replace(outputs=self.schema.outputs)
            self.members = kind(old.records, options).train(self.training)
            self.differentiable = old.differentiable

    def _squeezed(self, values: Tensor, dim: int) -> Tensor:
        """Drop the outputs' dimension, unless any level has several."""
        return values if max(self.output_sizes) > 1 else values.squeeze(dim)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        upgrade_model(state, prefix)
        first_table = f"{prefix}members.tables.0."
        if stored := {
            key.removeprefix(first_table) for key in state if key.startswith(first_table)
        }:
            self._take_kind(stored)
        super()._load_from_state_dict(state, prefix, *args)

    def _require_unbatched(self, action: str) -> None:
        if self.batch_shape:
            raise ValueError(f"{action} needs a single model, not a batch of fantasies.")


def _records(
    table: data.Table,
    infer_noise: Sequence[bool],
    options: Options,
    with_graph: bool,
    device: Any = None,
) -> list[RunRecord]:
    table = table.with_output_dim().for_model(infer_noise)
    levels = [data.Runs(*(part.to(device) for part in runs)) for runs in table.levels]
    records = []
    for level, runs in enumerate(levels):
        rows = table.row_names(level)
        allows_codes = options.choices_for("map")[level].ignore_outliers is not False
        bounds, outputs = options.bounds_at(level), table.schema.outputs[level]
        runs = checked_runs(runs, level, bounds, outputs, rows, allows_codes)
        records.append(RunRecord(runs if with_graph else runs.detached(), rows, infer_noise[level]))
    return records
