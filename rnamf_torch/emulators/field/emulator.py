"""A shared process for all outputs, averaged along a few modes with emulators of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch.data import MIN_RUNS, Runs, is_untransformed, warn
from rnamf_torch.emulators.base import MOST_REFITS, Emulator, Options, Outlier, RunRecord, Values
from rnamf_torch.emulators.field import summary
from rnamf_torch.emulators.field.blanks import impute
from rnamf_torch.emulators.field.fitting import fit_field, projections_of, refitted
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.paths import FieldPaths
from rnamf_torch.emulators.field.posterior import SharedTerm, field_posterior, shared_roots
from rnamf_torch.emulators.field.shared import SharedProcess, condition_levels
from rnamf_torch.emulators.posterior import Paths, chain_posterior
from rnamf_torch.emulators.several import SeveralOutputs
from rnamf_torch.emulators.single import SingleOutput
from rnamf_torch.emulators.uncertainty import ChainTerm, Uncertainty
from rnamf_torch.emulators.validation import LeaveOneOut
from rnamf_torch.levels import MAX_EXACT_RUNS
from rnamf_torch.posteriors import OutputsPosterior
from rnamf_torch.scales import Scale


class Field(SeveralOutputs):
    """Its parts emulate the *modes*: the top level's first principal components."""

    most_runs = MAX_EXACT_RUNS  # The shared process is exact.
    _processes: list[SharedProcess] | None = None

    def __init__(self, records: Sequence[RunRecord], options: Options) -> None:
        super().__init__()
        levels = [
            FieldLevel(record, options.categorical, options.outputs[i], options.bounds_at(i))
            for i, record in enumerate(records)
        ]
        self._hold(levels, options)

    def set_record(self, level: int, record: RunRecord) -> None:
        self.tables[level].set_record(record)
        self._refresh()
        for index, table in enumerate(self.tables):
            if index == level or len(table.incomplete):
                super().set_record(index, table.record)

    def fit(self, method: str, restarts: int | None, start: Emulator | None, held: Values) -> None:
        earlier = list(start.parts) if start is not None and start.is_fitted else []
        self.parts, self._processes, self.method = ModuleList(), None, method

        def fit_mode(records: Sequence[RunRecord], index: int) -> SingleOutput:
            mode = SingleOutput(records, self._options_of_part(index))
            mode.fit(method, restarts, earlier[index] if index < len(earlier) else None, ())
            return mode

        choices = self.options.choices_for(method)
        with torch.no_grad():
            self.parts = ModuleList(fit_field(list(self.tables), choices, fit_mode))
        self.set_differentiable(self.differentiable)
        for level, record in enumerate(self.records if self.graph_tensors() else ()):
            self.set_record(level, record)  # The scores, now with their gradients.

    def posterior(self, X: Tensor, level: int | Tensor, noise: bool) -> OutputsPosterior:
        if isinstance(level, Tensor):
            first, *others = level.unique().tolist()
            result = self.posterior(X, first, noise)
            for other in others:
                result = self.posterior(X, other, noise).where(level == other, result)
            return result
        table, processes = self.tables[level], self.processes()[: level + 1]
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        # A mode mixes all the outputs' noise, so only the shared process can tell whose that is.
        modes = [mode.posterior(X, level, False) for mode in self.parts if table.mode_weights.any()]
        result = field_posterior(processes, modes, X, noise and table.infer_noise)
        if noise and table.is_noisy and not table.infer_noise:
            return result.with_noise(table.runs.noise.mean(-1).unsqueeze(-2))
        return result

    def sample_paths(self, count: int, top: int, outputs: list[int], seed: int) -> Paths:
        return FieldPaths(self.processes()[: top + 1], self.chains(), count, outputs, seed)

    def predict_from(self, levels: Sequence[Runs], X: Tensor) -> OutputsPosterior:
        return self._predict_from(levels, X, refits_top=False)

    def _predict_from(
        self, levels: Sequence[Runs], X: Tensor, refits_top: bool
    ) -> OutputsPosterior:
        levels = [table.filled(runs) for table, runs in zip(self.tables, levels)]
        processes, top = condition_levels(self.tables, levels), self.tables[len(levels) - 1]
        if refits_top and len(levels[-1].X) >= MIN_RUNS:
            choices = self.options.choices_for(self.method or "map")[-1]
            processes[-1] = refitted(processes[-1], levels[-1], choices)
        # The link and the size of the errors are learned again, or they would remember the run.
        for process, whole in zip(processes, self.processes()):
            process.output_root = process.estimate_root() * whole.widening
        scores = zip(
            *map(FieldLevel.scores, self.tables, levels, projections_of(processes, top.projection))
        )
        modes = [
            chain_posterior(mode.chain_of(runs), X, len(levels) - 1, False)
            for mode, runs in zip(self.parts, scores)
            if top.mode_weights.any()
        ]
        return field_posterior(processes, modes, X, top.infer_noise)

    def decomposition(self, X: Tensor) -> Tensor:
        top, process = self.tables[-1], self.processes()[-1]
        variances = torch.stack([state.variance for state in process.states(X)], dim=-1)
        effects = torch.broadcast_tensors(*(r.square().sum(-2) for r in shared_roots(process)))
        by_mode = torch.cat([mode.decomposition(X) for mode in self.parts], dim=-2)
        shares = variances.unsqueeze(-2) * torch.stack(effects, dim=-1).unsqueeze(-3)
        shares = shares + (top.mode_weights * top.projection.T**2) @ by_mode
        total = self.posterior(X, len(self.tables) - 1, False).variance.unsqueeze(-1)
        return shares / (shares.sum(-1, keepdim=True) + 1e-100) * total

    def uncertainty(self, weights: Tensor) -> Uncertainty:
        chains, top = self.chains(), self.tables[-1]
        terms = map(ChainTerm, chains, (top.mode_weights * (top.projection**2 @ weights)).tolist())
        return Uncertainty(list(terms), [SharedTerm(self.processes(), weights)])

    def scale(self, level: int) -> Scale:
        return self.tables[level].scale

    def outliers(self, level: int) -> list[Outlier]:
        table = self.tables[level]
        y = table.y.detach()[(0,) * (table.y.ndim - 2)]
        return [
            Outlier(table.rows[row], table.fingerprints[row, :-2], float(y[j, row]), True, worst=j)
            for row, j in table.ignored.items()
        ]

    @torch.no_grad()
    def summary(self, inputs: Sequence[str], outputs: Sequence[Any]) -> str:
        scores, top, costly = self._validate_quickly(), self.tables[-1], None
        if len(self.tables) > 1:
            costly = self._top_level_alone(top.record.take(top.is_used))._validate_quickly()  # noqa: SLF001
        expected = float(self.expected_variance().mean().sqrt())
        return summary.of_field(list(self.tables), scores, costly, expected, inputs, outputs)

    def _validate_quickly(self) -> LeaveOneOut:
        """Cross-validate with only the top level's shared kernel estimated anew in each fold."""
        predict = partial(self._predict_from, refits_top=self.refits_by_default)
        return self._held_out(len(self.tables) - 1, 0, predict, MOST_REFITS)

    def admit(self, level: int, new: Runs) -> None:
        """Fit again on the linear scale, if the present one cannot give the new outputs."""
        self.require_fitted()
        if not (wrong := ~self.tables[level].scale.contains(new.y.mT) & ~new.blanks.T).any():
            return
        (*_, row, column), options = wrong.nonzero()[0].tolist(), self.options
        problem = (
            f"Level {level} is on the log scale, and Y has zero or the other sign in row {row}, "
            f"column {column}."
        )
        if self.batch_shape or any(choices.log_outputs for choices in options.choices):
            raise ValueError(f"{problem} Build the model with log_outputs=False.")
        warn(f"{problem} It was fitted again on the linear scale, as log_outputs=False does.")
        self.options = options.choosing(log_outputs=False)
        self.fit(self.method or "map", None, None, ())
        self.options = options

    def processes(self) -> list[SharedProcess]:
        """Return each level's shared process, conditioned on its runs."""
        self.require_fitted()
        if self._processes is not None:
            return self._processes
        # One made in inference mode could not serve gradients later.
        with torch.inference_mode(self.widths.is_inference()):
            processes = condition_levels(self.tables, [table.runs for table in self.tables])
        if not self.graph_tensors() and is_untransformed(self.widths.clone()):
            self._processes = processes
        return processes

    def _options_of_part(self, index: int) -> Options:
        return self.options.choosing(ignore_outliers=False, log_outputs=False)._replace(bounds=())

    def _records_of_parts(self, level: int) -> list[RunRecord]:
        table = self.tables[level]
        return table.score_records(table.projection) if len(table.projection) else []

    def _build_parts(self) -> None:
        self._refresh()
        super()._build_parts()

    def _refresh(self) -> None:
        """Impute again after a change to the runs or the stored values, but not for fantasies."""
        self._processes, below = None, None
        has_blanks = any(len(table.incomplete) or table.given.blanks.any() for table in self.tables)
        for table in self.tables if has_blanks and not self.batch_shape else ():
            below = impute(table, below) if len(table.kernel_parameters) else table.impute_medians()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_processes": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._processes = None
        return super()._apply(fn, recurse)
