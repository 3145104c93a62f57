"""What `RecursiveNonAdditiveModel` builds when its runs have several outputs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.posteriors import Posterior
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch import data
from rnamf_torch.data import Runs, read_level
from rnamf_torch.models.base import read_query
from rnamf_torch.models.diagnostics import LeaveOneOut, Outlier
from rnamf_torch.models.outputs import diagnostics, fitting
from rnamf_torch.models.outputs.level import OutputLevel
from rnamf_torch.models.outputs.posterior import OutputsPosterior, posterior_of, shared_roots
from rnamf_torch.models.outputs.shared import SharedProcess
from rnamf_torch.models.outputs.uncertainty import SharedTerm
from rnamf_torch.models.posterior import Moments
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel
from rnamf_torch.models.uncertainty import ChainTerm, Uncertainty

_MAX_RUNS = 10_000  # The shared process is exact.


class MultiOutputModel(RecursiveNonAdditiveModel, several_outputs=True):
    """A shared process for all outputs, averaged along a few *modes* with emulators of their own.

    It takes the arguments of `RecursiveNonAdditiveModel`, which builds it.
    """

    members: Any  # The modes.
    _processes: list[SharedProcess] | None = None

    def __init__(self, train_X: Any, train_Y: Any, train_Yvar: Any = None, **options: Any) -> None:
        if options.get("hyperparameters") is not None or options.get("differentiable"):
            raise ValueError(
                "hyperparameters and differentiable are for a model of one output. Call fit(), "
                "and keep the result with save() or state_dict()."
            )
        table = data.read_levels(
            train_X, train_Y, train_Yvar, cat_dims=options.pop("cat_dims", None)
        )
        infer = data.read_noise_flags(options.get("infer_noise", False), len(table.levels))
        table = table.with_output_rows().for_model(infer)
        for index, runs in enumerate(table.levels):
            if len(runs.X) > _MAX_RUNS:
                raise ValueError(
                    f"Level {index} has {len(runs.X):,} runs, above the limit of {_MAX_RUNS:,} for "
                    "several outputs. Keep a space-filling subset, or build a model for each."
                )
        # The options are checked, and the runs questioned, as those of one output would be.
        blank = [Runs(X, 0 * y[0], noise.sum(0)) for X, y, noise in table.levels]
        super().__init__(table._replace(levels=blank, output_names=()), (), **options)
        self._signature, self._widths = self.members.signature, self.members.widths
        self._options, self.names_of_outputs = options, list(table.output_names)
        self.shared = ModuleList(
            OutputLevel(runs.detached(), table.row_names(i), infer[i], self.categories.columns)
            for i, runs in enumerate(table.levels)
        )
        self.members = ModuleList()

    @property
    def output_levels(self) -> list[OutputLevel]:
        """Each level's runs, and what the fit stores about them."""
        return list(self.shared)  # type: ignore[arg-type]

    @property
    def modes(self) -> list[RecursiveNonAdditiveModel]:
        """The emulators of the outputs, if there are few, or of their principal components."""
        if not len(self.members):
            raise RuntimeError("The model is not fitted. Call fit() first.")
        return list(self.members)  # type: ignore[arg-type]

    @property
    def is_separate(self) -> bool:
        """Whether each output has an emulator of its own."""
        sizes = set(self.output_sizes)
        return len(sizes) == 1 and max(sizes) <= fitting.MAX_SEPARATE

    @property
    def output_sizes(self) -> list[int]:
        return [level.size for level in self.output_levels]

    @property
    def num_outputs(self) -> int:
        """Those of the top level, `p`."""
        return self.output_sizes[-1]

    @property
    def num_levels(self) -> int:
        return len(self.shared)

    @property
    def widths(self) -> Tensor:
        return self._widths.to(self.output_levels[0].X.device)

    @property
    def signature(self) -> tuple[Any, ...]:
        return self._signature

    @property
    def batch_shape(self) -> torch.Size:
        parts = (part for level in self.output_levels for part in level.all_runs)
        return torch.broadcast_shapes(*(part.shape[:-2] for part in parts))

    @property
    def train_Y(self) -> list[Tensor]:
        """A copy of each level's outputs, `n_l x p_l`."""
        return [level.y.mT.clone() for level in self.output_levels]

    @property
    def records(self) -> list[tuple[Runs, list[str], bool]]:
        return [(level.all_runs, level.rows, level.infer_noise) for level in self.output_levels]

    @property
    def components(self) -> NoReturn:
        """Not offered, and so neither are `levels` and `hyperparameters`."""
        raise UnsupportedError(
            "This needs a model of one output. Those that this one is made of are its modes."
        )

    def fidelity_view(self) -> NoReturn:
        """Not offered."""
        raise UnsupportedError(
            "The fidelity view takes one output. Pass level= to posterior, or build a model for "
            "each output and join their views in a botorch.models.ModelList."
        )

    def subset_output(self, idcs: list[int]) -> Self:
        """This model, if the subset is all of its outputs."""
        if list(idcs) != list(range(self.num_outputs)):
            raise NotImplementedError("Pass output_indices to posterior, or use an objective.")
        return self

    @torch.no_grad()
    def fit(
        self,
        *,
        method: str = "map",
        num_restarts: int | None = None,
        warm_start: bool | RecursiveNonAdditiveModel = False,
    ) -> Self:
        """As for one output. The arguments go to the fit of each mode."""
        self._require_unbatched("fit")
        source = self if warm_start is True else warm_start
        is_warm = isinstance(source, RecursiveNonAdditiveModel) and source.is_fitted
        previous = source.modes if source and is_warm else []
        self.members, self._processes = ModuleList(), None

        def emulate(runs: Sequence[Runs], index: int | None, **options: Any) -> Any:
            start = previous[index] if index is not None and index < len(previous) else False
            mode = self._mode(runs, **options)
            return mode.fit(method=method, num_restarts=num_restarts, warm_start=start)

        with data.no_data_warnings():
            if self.is_separate:
                modes = fitting.fit_separately(self.output_levels, emulate)
            else:
                is_automatic = self.kernel is None and method == "map"
                choices = [own if is_automatic else own.settled() for own in self.choices]
                modes = fitting.fit_jointly(self.output_levels, choices, emulate)
        self.members = ModuleList(modes)
        self._warn_of_outliers()
        return self.eval()

    @property
    def is_fitted(self) -> bool:
        return bool(len(self.members))

    def outliers(self, level: int) -> list[Outlier]:
        own = self.output_levels[level]
        extremes = own.ignored[:, -2:].tolist() if len(own.ignored) else []
        rows = compress(own.rows, (~own.kept).tolist())
        whole = [
            Outlier(row, x, max(ends, key=abs), True)
            for row, x, ends in zip(rows, own.X[..., ~own.kept, :], extremes)
        ]
        single = {each.row: each for mode in self.modes for each in mode.outliers(level)}
        return [*whole, *single.values()]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        level: int = -1,
    ) -> Posterior:
        """The joint posterior of one level's `p` outputs, with mean and variance `... x q x p`.

        The arguments are those of one output, with `p` in the place of 1.
        """
        X, index = read_query(self, X), read_level(level, self.num_levels)
        result, size = self._posterior(X, index, observation_noise), self.output_sizes[index]
        if output_indices is not None:
            if not len(output_indices) or not all(i in range(size) for i in output_indices):
                raise ValueError(f"output_indices must be from 0 to {size - 1}: {output_indices}.")
            result = result.subset(output_indices)
        if type(posterior_transform) is ScalarizedPosteriorTransform:
            # BoTorch's own would form the covariance of all outputs.
            return result.weighted_sum(posterior_transform.weights, posterior_transform.offset)  # type: ignore[arg-type]
        return result if posterior_transform is None else posterior_transform(posterior=result, X=X)

    def moments(self, X: Tensor) -> Moments:
        """The `mean` and `variance` at `... x n x d` inputs: lists of `... x n x p_l`."""
        results: list[Any] = [self.posterior(X, level=i) for i in range(self.num_levels)]
        return Moments([r.mean for r in results], [r.variance for r in results])  # type: ignore[arg-type]

    def variance_decomposition(self, X: Tensor) -> Tensor:
        """Each level's share of each top variance at `... x n x d` inputs, `... x n x p x L`."""
        self._require_unbatched("variance_decomposition")
        X, top, process = read_query(self, X), self.output_levels[-1], self._factorised()[-1]
        variances = torch.stack([state.variance for state in process.states(X)], dim=-1)
        effects = torch.stack([root.square().sum(0) for root in shared_roots(process)], dim=-1)
        own = torch.stack([mode.variance_decomposition(X) for mode in self.modes], dim=-2)
        shares = variances.unsqueeze(-2) * effects + (top.trust * top.scoring.T**2) @ own
        total = self._posterior(X, self.num_levels - 1, False).variance.unsqueeze(-1)
        return (shares / shares.sum(-1, keepdim=True)).nan_to_num(0) * total

    def uncertainty(self, output_weights: Any = None) -> Uncertainty:
        """For the criteria: the weighted mean of the top outputs' variances, each standardised."""
        top, modes = self.output_levels[-1], self.modes
        weights = data.read_weights(output_weights, self.output_names, top.size).to(top.y)
        worth = top.trust * (top.scoring**2 @ weights)
        if self.is_separate:
            y = [mode.levels[-1].runs.y for mode in modes]
            units = [mode.levels[-1].covar_module.output_unit for mode in modes]
            worth /= torch.stack([v.std() if data.varies(v) else u for v, u in zip(y, units)]) ** 2
        chains = [ChainTerm(mode.components.chain(), float(w)) for mode, w in zip(modes, worth)]
        return Uncertainty(chains, [SharedTerm(self._factorised(), weights)])

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, *, level: int = -1
    ) -> Self:
        """As for one output, with `... x q x p` outputs and noise. The modes stay the same."""
        index, modes = read_level(level, self.num_levels), self.modes
        old, names = self.output_levels[index], self.input_names
        X = self.categories.encode(X, "X", names)
        new = data.read_more_outputs(X, Y, noise, old.runs, names, self.names_of_outputs[index])
        self.categories.require_known(new.X, "X", names)
        self._require_signs(new, index)
        data.require_size(len(old.kept) + new.X.shape[-2], index)

        shared: dict[int, Any] = {id(t): t for t in self.shared.buffers()}
        shared[id(self.members)] = ModuleList(
            mode.condition_on_observations(X, y[..., None], known[..., None], level=index)
            for mode, (X, y, known) in zip(modes, old.scores(new))
        )
        result = copy.deepcopy(self, shared)
        runs, count = old.all_runs.extended(new), new.X.shape[-2]
        kept = torch.cat([old.kept, old.kept.new_ones(count)])
        rows = [*old.rows, *map(str, range(len(old.rows), len(kept)))]
        if all(part.ndim == 2 for part in runs):
            stay = torch.ones_like(kept)
            if count and (outliers := self.outliers(index)):
                # An ignored run gives way to a new one at its input.
                stay[:-count] = ~data.match_rows(old.X, new.X, self.widths)[1]
                stay[:-count] |= ~data.match_rows(
                    old.X, torch.stack([o.x for o in outliers]), self.widths
                )[1]
            if not old.infer_noise:
                stay[stay.clone()] = data.distinct_rows(
                    runs.take(stay), index, stay.nonzero()[:, 0]
                )
            runs, kept, rows = runs.take(stay), kept[stay], list(compress(rows, stay.tolist()))
        result.output_levels[index].set_runs(runs, kept)
        result.output_levels[index].rows = rows
        return result

    def set_train_data(self, train_X: Any, train_Y: Any, train_Yvar: Any = None) -> NoReturn:
        """Not offered."""
        raise UnsupportedError(
            "The modes of several outputs come from their runs. Build a model for the new runs, "
            "and fit it with warm_start=, or add runs with condition_on_observations."
        )

    def leave_one_out(self) -> list[LeaveOneOut]:
        """For each level, every run predicted from the others, with values `n_l x p_l`."""
        self._require_unbatched("leave_one_out")
        self._factorised()
        return [diagnostics.held_out(self, level, False) for level in range(self.num_levels)]

    def cross_validate(self) -> LeaveOneOut:
        """Each costly run predicted with its input left out at every level, with values `n x p`."""
        self._require_unbatched("cross_validate")
        self._factorised()
        return diagnostics.held_out(self, self.num_levels - 1, True)

    def summary(self) -> str:
        self._require_unbatched("summary")
        self._factorised()
        return diagnostics.summary_of(self)

    def __repr__(self) -> str:
        return (
            f"RecursiveNonAdditiveModel(runs={[len(level.kept) for level in self.output_levels]}, "
            f"inputs={self.dim}, outputs={self.output_sizes}, "
            f"{'fitted' if self.is_fitted else 'not fitted'})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_processes": None}

    def _posterior(self, X: Tensor, index: int, noise: bool | Tensor) -> OutputsPosterior:
        level, processes = self.output_levels[index], self._factorised()[: index + 1]
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        known, is_inferred = None, False
        if isinstance(noise, Tensor):
            known = noise.to(X)
        elif noise and not (is_inferred := level.infer_noise) and level.is_noisy:
            known = level.runs.noise.mean(-1).unsqueeze(-2)
        # A principal score mixes all the outputs' noise, so it cannot tell whose that is.
        modes: list[Any] = [
            mode.posterior(X, observation_noise=is_inferred and self.is_separate, level=index)
            for mode in (self.modes if level.trust.any() else ())
        ]
        return posterior_of(processes, modes, X, is_inferred, known)

    def _factorised(self) -> list[SharedProcess]:
        """Each level's process. It refuses a model that is not fitted."""
        if self.modes and self._processes is not None:
            return self._processes
        processes: list[SharedProcess] = []
        has_graph = any(tensor.requires_grad for tensor in self.shared.buffers())
        # One made in inference mode could not serve gradients later.
        with torch.inference_mode(self.output_levels[0].X.is_inference()):
            for level in self.output_levels:
                processes.append(
                    SharedProcess(level, level.runs, processes[-1] if processes else None)
                )
        if not has_graph and data.is_plain(self.widths.clone()):
            self._processes = processes
        return processes

    def _mode(self, levels: Sequence[Runs], **options: Any) -> RecursiveNonAdditiveModel:
        """An emulator of one score of the runs that are kept."""
        if not self.is_separate:
            options = {"ignore_outliers": False, "log_outputs": False, **options}
        rows = [level.kept.nonzero()[:, 0] for level in self.output_levels]
        table = data.Table(
            list(levels), rows, self.input_names, self.fidelities, (), self.categories
        )
        mode = RecursiveNonAdditiveModel(table, (), **{**self._options, **options})  # type: ignore[arg-type]
        for own, level in zip(mode.components.levels, self.output_levels):
            own.rows = [level.rows[int(row)] for row in own.rows]
        return mode

    def _warn_of_outliers(self) -> None:
        for index, level in enumerate(self.output_levels):
            parts: list[tuple[Any, Any]] = [(None, self)]
            if self.is_separate:
                names = self.output_names or range(level.size)
                parts = [(names[i], m) for i, m in zip(level.scoring.argmax(1), self.modes)]
            for name, model in parts:
                found = model.outliers(index)
                data.warn_of_outliers(index, [o.row for o in found], [o.y for o in found], name)

    def _require_signs(self, runs: Runs, index: int) -> None:
        sign = self.output_levels[index].sign
        if (wrong := (sign != 0) & (sign * runs.y.mT <= 0)).any():
            *_, row, column = wrong.nonzero()[0].tolist()
            raise ValueError(
                f"Level {index} is on the log scale, and Y has zero or the other sign in row "
                f"{row}, column {column}. Build the model with log_outputs=False."
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """The levels come first, as their scores are the runs of the modes that are then loaded."""
        self.members, self._processes = ModuleList(), None
        for index, level in enumerate(self.output_levels):
            start = f"{prefix}shared.{index}."
            level.load_state_dict(
                {k.removeprefix(start): v for k, v in state.items() if k.startswith(start)}
            )
        if len(self.output_levels[-1].trust):
            scores = zip(*(level.scores(level.runs) for level in self.output_levels))
            with data.no_data_warnings():
                self.members = ModuleList(self._mode(runs).train(self.training) for runs in scores)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._processes = None
        return super()._apply(fn, recurse)
