"""A few outputs, each with an emulator of its own and all its choices."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.nn import ModuleList
from torch.nn.utils.rnn import pad_sequence

from rnamf_torch.data import MIN_RUNS, Runs, quantities_of, varies
from rnamf_torch.emulators.base import Emulator, Options, Outlier, Record, Values
from rnamf_torch.emulators.paths import IndependentPaths, Paths, chain_paths
from rnamf_torch.emulators.several import RunTable, SeveralOutputs
from rnamf_torch.emulators.uncertainty import ChainTerm, Uncertainty
from rnamf_torch.posteriors import OutputsPosterior, RecursivePosterior, Source
from rnamf_torch.scales import Scale, scale_of


class IndependentOutputs(SeveralOutputs):
    """Each part emulates one quantity, which some levels may lack.

    A quantity that has one value at each level needs no part: it is predicted as that.
    """

    def __init__(self, records: Sequence[Record], options: Options) -> None:
        super().__init__()
        self._hold([RunTable(record) for record in records], options)

    def fit(self, method: str, restarts: int | None, start: Emulator | None, held: Values) -> None:
        earlier = list(start.parts) if start is not None and start.is_fitted else []
        moves = [varies(table.y.T) for table in self.tables]
        quantities = quantities_of(self.options.outputs)
        varying = [
            columns
            for columns in quantities
            if any(own[j] for own, j in zip(moves, columns) if j is not None)
        ]
        if all(columns[-1] is None for columns in varying):
            varying.insert(0, quantities[0])
        for table, columns in zip(self.tables, zip(*varying)):
            outputs = range(table.record.size)
            table.scoring = table.y.new_tensor([[j == i for i in outputs] for j in columns])
        self.method = method
        self._build_parts()
        for index, part in enumerate(self.parts):
            part.fit(method, restarts, earlier[index] if index < len(earlier) else None, ())

    def posterior(self, X: Tensor, level: int | Tensor, noise: bool) -> OutputsPosterior:
        self.require_fitted()
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        return self._joined([part.posterior(X, level, noise) for part in self.parts], level)

    def sample_paths(self, count: int, top: int, outputs: list[int], seed: int) -> Paths:
        chains, constants = self.chains(), self._constants.detach()
        paths = {}
        for k, (chain, columns) in enumerate(zip(chains, self._columns)):
            if columns[top] in outputs:
                # A quantity's paths have one seed, whatever its column at this level.
                last = columns[-1]
                key = self.sizes[-1] + k if last is None else last
                paths[columns[top]] = chain_paths(chain, count, top, seed, key)
        return IndependentPaths([paths.get(j, constants[:, j]) for j in outputs], count)

    def predict_from(self, levels: Sequence[Runs], X: Tensor) -> OutputsPosterior:
        each = [part.predict_from(own, X) for part, own in self._with_their_runs(levels)]
        return self._joined(each, len(levels) - 1)

    def predict_anew(self, levels: Sequence[Runs], X: Tensor, method: str) -> OutputsPosterior:
        each = [part.predict_anew(own, X, method) for part, own in self._with_their_runs(levels)]
        return self._joined(each, len(levels) - 1)

    def decomposition(self, X: Tensor) -> Tensor:
        self.require_fitted()
        shares = torch.cat([part.decomposition(X) for part in self.parts], dim=-2)
        return self.tables[-1].scoring.T @ shares

    def uncertainty(self, weights: Tensor) -> Uncertainty:
        terms = []
        for chain, part, columns in zip(self.chains(), self.parts, self._columns):
            if (j := columns[-1]) is not None:
                y, kernel = chain.levels[-1].runs.y, part.levels[-1].heaviest.covar_module
                unit = y.detach().std() if varies(y) else kernel.output_unit
                lacking = [level for level, column in enumerate(columns) if column is None]
                terms.append(ChainTerm(chain, float(weights[j] / unit**2), lacking))
        return Uncertainty(terms)

    def scale(self, level: int) -> Scale:
        floors = torch.cat([part.scale(level).floor for part in self.parts])
        return scale_of(floors @ self.tables[level].scoring)

    def solver_noise(self) -> Tensor:
        return torch.cat([part.solver_noise() for part in self.parts]) @ self.tables[-1].scoring

    def outliers(self, level: int) -> list[Outlier]:
        pairs = self._by_output(level).items()
        return [run._replace(output=j) for j, part in pairs for run in part.outliers(level)]

    def summary(self, inputs: Sequence[str], outputs: Sequence[Any]) -> str:
        self.require_fitted()
        texts = {j: part.summary(inputs, ()) for j, part in self._by_output(-1).items()}
        return "\n\n".join(
            f"Output {name!r}\n{texts.get(j, '  constant')}" for j, name in enumerate(outputs)
        )

    def admit(self, level: int, new: Runs) -> None:
        self.require_fitted()
        parts = self._by_output(level)
        for j in range(new.y.shape[-2]):
            own, constant = new.output(j), self._constants[level, j]
            if j in parts:
                parts[j].admit(level, own.take(~new.blanks[j]).as_outputs())
                continue
            differs = ~own.y.isclose(constant, 1e-9, 1e-50) & (own.noise == 0) & ~new.blanks[j]
            if differs.any():
                raise ValueError(
                    f"Output {j} of level {level} was fitted as the constant {float(constant):g}, "
                    f"but row {int(differs.nonzero()[0, -1])} of Y differs. "
                    "Fit a model to all the runs."
                )

    def expected_noise(self, level: int, X: Tensor) -> Tensor:
        noise, parts = super().expected_noise(level, X), self._by_output(level)
        if all(part.levels[level].surface is None for part in self.parts):
            return noise
        rows = noise.expand(*noise.shape[:-2], self.sizes[level], -1).split(1, dim=-2)
        each = (
            parts[j].expected_noise(level, X) if j in parts else row for j, row in enumerate(rows)
        )
        return torch.cat(torch.broadcast_tensors(*each), dim=-2)

    def subset(self, outputs: Sequence[int]) -> Emulator | None:
        parts = self._by_output(-1)
        if len(set(self.sizes)) > 1 or not (kept := [j for j in outputs if j in parts]):
            return None
        if len(outputs) == 1:
            return parts[kept[0]]
        records = [
            own._replace(runs=Runs(X, y[..., outputs, :], noise.expand_as(y)[..., outputs, :]))
            for own in self.records
            for X, y, noise in [own.runs]
        ]
        result = copy.copy(self)
        vars(result).update(_modules={}, _buffers=dict(self._buffers))
        labels = [own.subset(outputs) for own in self.options.outputs]
        result.options = self.options._replace(outputs=labels)
        result.tables, result.parts = (
            ModuleList(map(RunTable, records)),
            ModuleList(parts[j] for j in kept),
        )
        for table in result.tables:
            table.scoring = table.y.new_ones(len(outputs)).diag()[[j in parts for j in outputs]]
        return result

    @property
    def _columns(self) -> list[tuple[int | None, ...]]:
        """For each part, its column at each level, or None where the level lacks it."""
        by_level = [
            [row.index(1) if any(row) else None for row in table.scoring.tolist()]
            for table in self.tables
        ]
        return list(zip(*by_level))

    def _by_output(self, level: int) -> dict[int, Any]:
        """The parts, by their column at one level."""
        pairs = ((columns[level], part) for columns, part in zip(self._columns, self.parts))
        return {column: part for column, part in pairs if column is not None}

    def _with_their_runs(self, levels: Sequence[Runs]) -> Iterator[tuple[Any, list[Runs]]]:
        for part, columns in zip(self.parts, self._columns):
            yield part, [_values_of(runs, column)[0] for runs, column in zip(levels, columns)]

    @property
    def _constants(self) -> Tensor:
        """Each output's median, `L x p`, with zeros after those of a level that has fewer."""
        firsts = (table.y[(0,) * (table.y.ndim - 2)] for table in self.tables)
        medians = [y.nanmedian(-1).values.nan_to_num(0) for y in firsts]
        return pad_sequence(medians, batch_first=True)

    def _records_of_parts(self, level: int) -> list[Record]:
        record = self.tables[level].record
        each = (_values_of(record.runs, columns[level]) for columns in self._columns)
        return [
            record._replace(runs=runs, rows=[*compress(record.rows, has.tolist())])
            for runs, has in each
        ]

    def _joined(self, each: Sequence[RecursivePosterior], level: int | Tensor) -> OutputsPosterior:
        # Points at different levels are only asked of levels that have the same outputs.
        scoring = self.tables[level if isinstance(level, int) else -1].scoring
        center, floor = (
            torch.cat(torch.broadcast_tensors(*values), dim=-1) @ scoring
            for values in zip(*((p.center, torch.atleast_1d(p.scale.floor)) for p in each))
        )
        sources = {
            j: Source(own, row[None, None]) for j, (own, row) in enumerate(zip(each, scoring))
        }
        if not scoring.any(0).all():
            center = center.where(scoring.any(0), self._constants[:, : scoring.shape[1]][level])
        return OutputsPosterior(center, sources, scale_of(floor))


def _values_of(runs: Runs, column: int | None) -> tuple[Runs, Tensor]:
    """The runs that have one output, and their mask.

    With too few, or no column, it is a constant at all runs, which tells the next level nothing.
    """
    own, has = runs.output(column or 0).as_outputs(), ~runs.blanks[column or 0]
    every = torch.ones_like(has)
    if column is None:
        return own._replace(y=torch.ones_like(own.y), noise=0 * own.noise), every
    if has.all():
        return own, has
    if has.sum() >= MIN_RUNS:
        return own.take(has), has
    return own._replace(y=own.y.nan_to_num(0).sum(-1, keepdim=True).expand_as(own.y)), every
