"""A shared process for all outputs, averaged along a few modes with emulators of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch.data import Runs, is_plain, warn
from rnamf_torch.emulators.base import Emulator, Options, Outlier, Record, Values
from rnamf_torch.emulators.field import summary
from rnamf_torch.emulators.field.blanks import fill_blanks
from rnamf_torch.emulators.field.fitting import fit_field, scoring_of
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.paths import FieldPaths
from rnamf_torch.emulators.field.posterior import field_posterior, shared_roots
from rnamf_torch.emulators.field.shared import SharedProcess, factorise
from rnamf_torch.emulators.field.uncertainty import SharedTerm
from rnamf_torch.emulators.paths import Paths
from rnamf_torch.emulators.posterior import chain_posterior
from rnamf_torch.emulators.several import SeveralOutputs
from rnamf_torch.emulators.single import SingleOutput
from rnamf_torch.emulators.uncertainty import ChainTerm, Uncertainty
from rnamf_torch.levels import MAX_EXACT_RUNS
from rnamf_torch.posteriors import OutputsPosterior
from rnamf_torch.scales import Scale


class Field(SeveralOutputs):
    """Its parts emulate the *modes*: the top level's first principal components."""

    most_runs = MAX_EXACT_RUNS  # The shared process is exact.
    _processes: list[SharedProcess] | None = None

    def __init__(self, records: Sequence[Record], options: Options) -> None:
        super().__init__()
        pairs = zip(records, options.outputs)
        self._hold([FieldLevel(own, options.categorical, labels) for own, labels in pairs], options)

    def set_record(self, level: int, record: Record) -> None:
        self.tables[level].set_record(record)
        self._refresh()
        for index, table in enumerate(self.tables):
            if index == level or len(table.gappy):
                super().set_record(index, table.record)

    def fit(self, method: str, restarts: int | None, start: Emulator | None, held: Values) -> None:
        earlier = list(start.parts) if start is not None and start.is_fitted else []
        self.parts, self._processes, self.method = ModuleList(), None, method

        def emulate(records: Sequence[Record], index: int) -> SingleOutput:
            mode = SingleOutput(records, self._options_of_parts)
            mode.fit(method, restarts, earlier[index] if index < len(earlier) else None, ())
            return mode

        choices = self.options.choices_for(method)
        with torch.no_grad():
            self.parts = ModuleList(fit_field(list(self.tables), choices, emulate))
        self.set_differentiable(self.differentiable)
        for level, record in enumerate(self.records if self.graph_tensors() else ()):
            self.set_record(level, record)  # The scores, now with their gradients.

    def posterior(self, X: Tensor, level: int | Tensor, noise: bool) -> OutputsPosterior:
        if isinstance(level, Tensor):
            first, *others = level.unique().tolist()
            result = self.posterior(X, first, noise)
            for own in others:
                result = self.posterior(X, own, noise).where(level == own, result)
            return result
        table, processes = self.tables[level], self.processes()[: level + 1]
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        # A mode mixes all the outputs' noise, so only the shared process can tell whose that is.
        modes = [mode.posterior(X, level, False) for mode in self.parts if table.trust.any()]
        result = field_posterior(processes, modes, X, noise and table.infer_noise)
        if noise and table.is_noisy and not table.infer_noise:
            return result.with_noise(table.runs.noise.mean(-1).unsqueeze(-2))
        return result

    def sample_paths(self, count: int, top: int, outputs: list[int], seed: int) -> Paths:
        return FieldPaths(self.processes()[: top + 1], self.chains(), count, outputs, seed)

    def predict_from(self, levels: Sequence[Runs], X: Tensor) -> OutputsPosterior:
        levels = [table.filled(runs) for table, runs in zip(self.tables, levels)]
        processes, top = factorise(self.tables, levels), self.tables[len(levels) - 1]
        # The link and the size of the errors are learned again, or they would remember the run.
        for process, whole in zip(processes, self.processes()):
            process.root = process.fitted_root() * whole.widening
        scoring = scoring_of(processes, top.scoring)
        scores = zip(*(t.scores(*own) for t, *own in zip(self.tables, levels, scoring)))
        modes = [
            chain_posterior(mode.chain_of(own), X, len(levels) - 1, False)
            for mode, own in zip(self.parts, scores)
            if top.trust.any()
        ]
        return field_posterior(processes, modes, X, top.infer_noise)

    def decomposition(self, X: Tensor) -> Tensor:
        top, process = self.tables[-1], self.processes()[-1]
        variances = torch.stack([state.variance for state in process.states(X)], dim=-1)
        effects = torch.broadcast_tensors(*(r.square().sum(-2) for r in shared_roots(process)))
        own = torch.cat([mode.decomposition(X) for mode in self.parts], dim=-2)
        shares = variances.unsqueeze(-2) * torch.stack(effects, dim=-1).unsqueeze(-3)
        shares = shares + (top.trust * top.scoring.T**2) @ own
        total = self.posterior(X, len(self.tables) - 1, False).variance.unsqueeze(-1)
        return shares / (shares.sum(-1, keepdim=True) + 1e-100) * total

    def uncertainty(self, weights: Tensor) -> Uncertainty:
        chains, top = self.chains(), self.tables[-1]
        worth = (top.trust * (top.scoring**2 @ weights)).tolist()
        return Uncertainty(
            [*map(ChainTerm, chains, worth)], [SharedTerm(self.processes(), weights)]
        )

    def scale(self, level: int) -> Scale:
        return self.tables[level].scale

    def outliers(self, level: int) -> list[Outlier]:
        table = self.tables[level]
        y = table.y.detach()[(0,) * (table.y.ndim - 2)]
        return [
            Outlier(table.rows[row], table.marks[row, :-2], float(y[j, row]), True, worst=j)
            for row, j in table.blame.items()
        ]

    @torch.no_grad()
    def summary(self, inputs: Sequence[str], outputs: Sequence[Any]) -> str:
        expected = float(self.expected_variance().mean().sqrt())
        return summary.of_field(list(self.tables), self.cross_validate(), expected, inputs, outputs)

    def admit(self, level: int, new: Runs) -> None:
        """An output that its scale cannot give has the field fitted again on the linear one."""
        self.require_fitted()
        if not (wrong := ~self.tables[level].scale.fits(new.y.mT) & ~new.blanks.T).any():
            return
        (*_, row, column), options = wrong.nonzero()[0].tolist(), self.options
        problem = (
            f"Level {level} is on the log scale, and Y has zero or the other sign in row {row}, "
            f"column {column}."
        )
        if self.batch_shape or any(own.log_outputs for own in options.choices):
            raise ValueError(f"{problem} Build the model with log_outputs=False.")
        warn(f"{problem} It was fitted again on the linear scale, as log_outputs=False does.")
        self.options = options.choosing(log_outputs=False)
        self.fit(self.method or "map", None, None, ())
        self.options = options

    def processes(self) -> list[SharedProcess]:
        """Each level's shared process, factorised."""
        self.require_fitted()
        if self._processes is not None:
            return self._processes
        # One made in inference mode could not serve gradients later.
        with torch.inference_mode(self.widths.is_inference()):
            processes = factorise(self.tables, [table.runs for table in self.tables])
        if not self.graph_tensors() and is_plain(self.widths.clone()):
            self._processes = processes
        return processes

    @property
    def _options_of_parts(self) -> Options:
        return self.options.choosing(ignore_outliers=False, log_outputs=False)

    def _records_of_parts(self, level: int) -> list[Record]:
        table = self.tables[level]
        return table.records_of(table.scoring) if len(table.scoring) else []

    def _build_parts(self) -> None:
        self._refresh()
        super()._build_parts()

    def _refresh(self) -> None:
        """After a change to the runs or the stored values. Fantasies keep the same fills."""
        self._processes, below = None, None
        has_blanks = any(len(table.gappy) or table.given.blanks.any() for table in self.tables)
        for table in self.tables if has_blanks and not self.batch_shape else ():
            below = fill_blanks(table, below) if len(table.values) else table.guess_blanks()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_processes": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._processes = None
        return super()._apply(fn, recurse)
