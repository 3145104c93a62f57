"""The Recursive Non-Additive emulator."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch import data
from rnamf_torch.data import Runs, read_level
from rnamf_torch.fitting import FitOptions, fit_level
from rnamf_torch.inference import LowerOutput, observed_outputs
from rnamf_torch.kernels import Factor, families_of
from rnamf_torch.levels import (
    LevelGP,
    as_levels,
    assign_hyperparameters,
    read_hyperparameters,
    require_options,
    trend_terms,
)
from rnamf_torch.models import diagnostics, storage
from rnamf_torch.models.base import SingleOutputModel, read_query
from rnamf_torch.models.components import Components
from rnamf_torch.models.fidelity import FidelityView
from rnamf_torch.models.posterior import Moments, moments, posterior
from rnamf_torch.models.prediction import Prediction, predict


class RecursiveNonAdditiveModel(SingleOutputModel):
    """The multi-fidelity emulator of Heo and Sung (2025).

    Level 0 is a Gaussian process on `x`. Each level above is one on `x` and the output of the level
    below, whose uncertainty it takes over by moment matching. All values are in the user's units.

    Args:
        train_X: A list of `n_l x d` inputs, cheapest level first. The levels need not be nested.
        train_Y: A list of `n_l` or `n_l x 1` outputs.
        train_Yvar: Known noise variances: for each level None, one number, or one a run.
        kernel: `"rbf"`, `"matern32"`, `"matern52"` or a `Factor`. By default each level averages
            several kernels, weighted by their evidence.
        trend: The prior mean: `"linear"` in the lower output, `"constant"` or `"zero"`.
        infer_noise: Whether to estimate a noise variance, for all levels or as a list of one a
            level. Without noise the emulator interpolates.
        hyperparameters: One dictionary a level, like the attribute of that name. The model is
            then ready without `fit`.

    Attributes:
        input_names: The columns of `train_X`, if it held frames.
        fidelities: The value that stands for each level in a fidelity column.
    """

    def __init__(
        self,
        train_X: Sequence[Any],
        train_Y: Sequence[Any],
        train_Yvar: Sequence[Any] | None = None,
        *,
        kernel: str | Factor | None = None,
        trend: str = "linear",
        infer_noise: bool | Sequence[bool] = False,
        hyperparameters: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        super().__init__()
        require_options(kernel, trend)
        kernels = families_of(kernel)
        table = data.read_levels(train_X, train_Y, train_Yvar)
        count = len(table.levels)
        if hyperparameters is not None and infer_noise is False:
            infer_noise = [bool(v.get("noise")) for v in as_levels(hyperparameters, count)]
        infer = data.read_noise_flags(infer_noise, count)
        runs = table.for_model(infer).levels
        self.kernel, self.trend = kernel, trend
        self.input_names, self.fidelities = table.input_names, table.fidelities

        self.members = Components()  # Stored states use this name.
        for level, scaling in enumerate(data.scalings(runs, centered=trend != "zero")):
            terms = trend_terms(trend, level)
            components = [LevelGP(runs[level], scaling, k, terms, infer[level]) for k in kernels]
            for gp in components[1:]:
                gp.weight.zero_()
            self.components.append(ModuleList(components))
            if level:
                lower, _ = observed_outputs(runs[level].X, runs[level - 1], self.components.widths)
                self.components.set_runs(level, runs[level], lower)
        if hyperparameters is None:
            data.warn_of_doubts(runs)
        else:
            for level, given in enumerate(as_levels(hyperparameters, len(runs))):
                assign_hyperparameters(self.components.at(level), given, level)
            self.eval().components.chain()

    @classmethod
    def from_fidelity_table(
        cls,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        *,
        fidelities: Sequence[float] | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from one table whose last column is the fidelity, as BoTorch has it.

        Args:
            train_X: `n x (d + 1)`.
            train_Y: `n` or `n x 1`.
            train_Yvar: Known noise variances, like `train_Y`.
            fidelities: The column's values, cheapest first. By default, in increasing order.
            options: The constructor's keyword arguments.
        """
        return cls(
            data.read_fidelity_table(train_X, train_Y, train_Yvar, fidelities), (), **options
        )

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        variances: Sequence[Any] | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from one sheet, with blanks where a level was not run.

        Args:
            table: A pandas frame, one row an input.
            inputs: The columns that hold the inputs.
            outputs: One column a level, cheapest first.
            variances: Known noise variances: for each level None, a number, or a column's name.
            options: The constructor's keyword arguments.
        """
        return cls(data.read_sheet(table, inputs, outputs, variances), (), **options)

    def fidelity_view(self) -> FidelityView:
        """This model for inputs whose last column is one of `fidelities`."""
        return FidelityView(self)

    @property
    def components(self) -> Components:
        """For each level, the `ExactGP`s that it averages. `members` is the same list."""
        return self.members

    @property
    def levels(self) -> list[LevelGP]:
        """Each level's `ExactGP`; where it averages several, the one with the most weight."""
        return self.components.heaviest

    @property
    def num_levels(self) -> int:
        """`L`."""
        return len(self.components)

    @property
    def dim(self) -> int:
        """The number of inputs, `d`."""
        return len(self.components.widths)

    @property
    def device(self) -> torch.device:
        """Where the model computes."""
        return self.components.widths.device

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except after batched conditioning."""
        runs = [gp.runs for gp in self.levels]
        return torch.broadcast_shapes(*(shape for r in runs for shape in r.batch_shapes))

    @property
    def train_X(self) -> list[Tensor]:
        """A copy of each level's inputs, `n_l x d`, without exact repeats."""
        return [gp.runs.X.clone() for gp in self.levels]

    @property
    def train_Y(self) -> list[Tensor]:
        """A copy of each level's outputs, `n_l`."""
        return [gp.runs.y.clone() for gp in self.levels]

    @property
    def hyperparameters(self) -> list[dict[str, Any]]:
        """One dictionary a level, which the constructor takes back (see docs/api.md)."""
        self.components.require_ready()
        return [read_hyperparameters(self.components.at(level)) for level in range(self.num_levels)]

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
            num_restarts: How many starts L-BFGS-B takes for each kernel, the best of a fixed set of
                candidates. By default a level's kernels share four.
            warm_start: Start from this model's values (True) or from those of another with the
                same kernel, levels and inputs. One fresh start is still tried.
        """
        if method not in ("map", "mle"):
            raise ValueError(f"method must be 'map' or 'mle', not {method!r}.")
        if num_restarts is None:
            num_restarts = max(4 // len(self.components.at(0)), 1)
        data.require_count(num_restarts, "num_restarts")
        self._require_unbatched("fit")
        source = self if warm_start is True else warm_start or None
        if source is not None and source.components.signature != self.components.signature:
            raise ValueError("warm_start needs a model with the same kernel, levels and inputs.")
        is_papers = self.kernel is not None and self.trend != "linear"
        options = FitOptions(method == "map", method == "mle" or is_papers, num_restarts)

        def fit_one(level: int, runs: Runs, lower: LowerOutput | None) -> None:
            is_warm = source is not None and source.levels[level].is_ready
            previous = source.components.at(level) if source is not None and is_warm else None
            fit_level(level, self.components.at(level), runs, lower, options, previous)

        self.components.rebuild(fit_one)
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
        """The joint normal posterior of one level, the top by default.

        Args:
            X: `... x q x d` inputs.
            output_indices: None or `[0]`.
            observation_noise: True adds the level's noise; a `... x q x 1` tensor, those variances.
            posterior_transform: Applied to the result.
            level: From 0 for the cheapest; negative counts from the top.

        Returns:
            A posterior whose mean and variance are `... x q x 1`.
        """
        X = read_query(self, X)
        result = posterior(
            self.components.chain(), X, read_level(level, self.num_levels), observation_noise
        )
        return self._finish(result, X, output_indices, posterior_transform)

    def predict(
        self, X: Any, *, level: int = -1, coverage: float = 0.95, observation_noise: bool = False
    ) -> Prediction:
        """The `mean`, `sd`, and the `lower` and `upper` ends of an interval, each `... x n`.

        Args:
            X: `... x n x d` inputs. A tensor gives tensors, a frame gives series with its index,
                and anything else gives arrays.
            level: From 0 for the cheapest; negative counts from the top.
            coverage: The probability that the interval holds the output.
            observation_noise: Whether to predict a noisy run rather than its expected value.
        """
        return predict(self, X, level, coverage, observation_noise)

    def moments(self, X: Tensor) -> Moments:
        """Every level's `mean` and `variance` at `... x n x d` inputs, each `... x n x L`."""
        return moments(self.components.chain(), read_query(self, X))

    def variance_decomposition(self, X: Tensor) -> Tensor:
        """Each level's share of the top variance at `... x n x d` inputs, `... x n x L`."""
        chain = self.components.chain()
        return chain.map(chain.decomposition, read_query(self, X))

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, *, level: int = -1
    ) -> Self:
        """A copy with more runs at one level, and the same hyperparameters and scaling.

        Args:
            X: `... x q x d` inputs.
            Y: `... x q x 1` outputs, which may have more batch dimensions, or `q`.
            noise: Known variances, like `Y`. By default, the mean of the level's known ones.
            level: The level that was run. To add the levels below too, condition on each.
        """
        self.components.require_ready()
        level = read_level(level, self.num_levels)
        old = self.levels[level].runs
        runs = old.extended(data.read_more_runs(X, Y, noise, old, self.input_names))
        data.require_size(runs.y.shape[-1], level)
        if not any(runs.batch_shapes) and self.levels[level].noise.log_noise is None:
            runs = runs.take(data.distinct_rows(runs, level))

        model = copy.deepcopy(
            self, {id(t): t for t in self.components.run_tensors() if t.requires_grad}
        )
        # The chain fills the lower outputs in.
        model.components.set_runs(level, runs, torch.zeros_like(runs.X[..., 0]) if level else None)
        if not model.batch_shape:
            model.components.chain()
        return model

    def leave_one_out(self) -> list[diagnostics.LeaveOneOut]:
        """For each level, every run predicted from the others, with fixed hyperparameters."""
        self._require_unbatched("leave_one_out")
        return [diagnostics.leave_one_out(mixture) for mixture in self.components.chain().levels]

    def summary(self) -> str:
        """Each level's size, kernel, lengthscales, noise and leave-one-out scores, as text."""
        self._require_unbatched("summary")
        names = self.input_names or [f"x{column}" for column in range(self.dim)]
        parts = enumerate(zip(self.levels, self.components.chain().levels))
        texts = [diagnostics.describe_level(i, gp, mixture, names) for i, (gp, mixture) in parts]
        return diagnostics.Summary("\n".join(texts))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs, options and hyperparameters to one file, atomically."""
        self._require_unbatched("save")
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, kernel: Factor | None = None) -> Self:
        """Read a file that `save` wrote, onto the CPU. A kernel of your own is passed again."""
        return storage.load(cls, path, kernel)

    def __repr__(self) -> str:
        kernel = type(self.kernel).__name__ if isinstance(self.kernel, Factor) else self.kernel
        return (
            f"{type(self).__name__}(runs={[gp.runs.y.shape[-1] for gp in self.levels]}, "
            f"inputs={self.dim}, kernel={kernel or 'averaged'}, trend={self.trend}, "
            f"{'fitted' if all(gp.is_ready for gp in self.levels) else 'not fitted'})"
        )

    def _require_unbatched(self, action: str) -> None:
        if self.batch_shape:
            raise ValueError(f"{action} needs a single model, not a batch of fantasies.")
