"""A few outputs, each with an emulator of its own and all its choices."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.nn import ModuleList
from torch.nn.utils.rnn import pad_sequence

from rnamf_torch.data import MIN_RUNS, Runs, quantities_of, varies
from rnamf_torch.emulators.base import Emulator, Options, Outlier, RunRecord, Values
from rnamf_torch.emulators.posterior import IndependentPaths, Paths, chain_paths
from rnamf_torch.emulators.several import RunTable, SeveralOutputs
from rnamf_torch.emulators.uncertainty import ChainTerm, Uncertainty
from rnamf_torch.posteriors import ErrorTerm, OutputsPosterior, RecursivePosterior
from rnamf_torch.scales import Scale, rearranged


class IndependentOutputs(SeveralOutputs):
    """Each part emulates one quantity, which some levels may lack.

    A quantity that has one value at each level needs no part: it is predicted as that.
    """

    def __init__(self, records: Sequence[RunRecord], options: Options) -> None:
        super().__init__()
        self._hold([RunTable(record) for record in records], options)

    def fit(self, method: str, restarts: int | None, start: Emulator | None, held: Values) -> None:
        earlier = list(start.parts) if start is not None and start.is_fitted else []
        moves = [varies(table.y.T) for table in self.tables]
        quantities = quantities_of(self.options.outputs)
        varying = [
            columns
            for columns in quantities
            if any(mask[j] for mask, j in zip(moves, columns) if j is not None)
        ]
        if all(columns[-1] is None for columns in varying):
            varying.insert(0, quantities[0])
        for table, columns in zip(self.tables, zip(*varying)):
            outputs = range(table.record.size)
            table.projection = table.y.new_tensor([[j == i for i in outputs] for j in columns])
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
        parts = [part.predict_from(runs, X) for part, runs in self._with_their_runs(levels)]
        return self._joined(parts, len(levels) - 1)

    def predict_anew(self, levels: Sequence[Runs], X: Tensor, method: str) -> OutputsPosterior:
        parts = [part.predict_anew(runs, X, method) for part, runs in self._with_their_runs(levels)]
        return self._joined(parts, len(levels) - 1)

    def decomposition(self, X: Tensor) -> Tensor:
        self.require_fitted()
        shares = torch.cat([part.decomposition(X) for part in self.parts], dim=-2)
        return self.tables[-1].projection.T @ shares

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
        projection = self.tables[level].projection
        return rearranged(partial(_placed, projection), *(part.scale(level) for part in self.parts))

    def solver_noise(self) -> Tensor:
        return torch.cat([part.solver_noise() for part in self.parts]) @ self.tables[-1].projection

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
            output, constant = new.output(j), self._constants[level, j]
            if j in parts:
                parts[j].admit(level, output.take(~new.blanks[j]).as_outputs())
                continue
            differs = (
                ~output.y.isclose(constant, 1e-9, 1e-50) & (output.noise == 0) & ~new.blanks[j]
            )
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
        columns = (
            parts[j].expected_noise(level, X) if j in parts else row for j, row in enumerate(rows)
        )
        return torch.cat(torch.broadcast_tensors(*columns), dim=-2)

    def subset(self, outputs: Sequence[int]) -> Emulator | None:
        parts = self._by_output(-1)
        if len(set(self.sizes)) > 1 or not (varying := [j for j in outputs if j in parts]):
            return None
        if len(outputs) == 1:
            return parts[varying[0]]
        records = [
            RunRecord(Runs(X, y[..., outputs, :], noise.expand_as(y)[..., outputs, :]), rows, infer)
            for (X, y, noise), rows, infer in self.records
        ]
        result = copy.copy(self)
        vars(result).update(_modules={}, _buffers=dict(self._buffers))
        labels = [level.subset(outputs) for level in self.options.outputs]
        result.options = self.options.for_outputs([outputs] * len(labels))._replace(outputs=labels)
        result.tables = ModuleList(map(RunTable, records))
        result.parts = ModuleList(parts[j] for j in varying)
        for table in result.tables:
            table.projection = table.y.new_ones(len(outputs)).diag()[[j in parts for j in outputs]]
        return result

    @property
    def _columns(self) -> list[tuple[int | None, ...]]:
        """For each part, its column at each level, or None where the level lacks it."""
        by_level = [
            [row.index(1) if any(row) else None for row in table.projection.tolist()]
            for table in self.tables
        ]
        return list(zip(*by_level))

    def _by_output(self, level: int) -> dict[int, Any]:
        """Return the parts by their column at one level."""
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

    def _options_of_part(self, index: int) -> Options:
        # A level with too few values of a quantity has a constant for it, which has no bounds.
        columns = [
            [None if j is None or (~table.record.runs.blanks[j]).sum() < MIN_RUNS else j]
            for table, j in zip(self.tables, self._columns[index])
        ]
        return self.options.for_outputs(columns)

    def _records_of_parts(self, level: int) -> list[RunRecord]:
        record = self.tables[level].record
        pairs = (_values_of(record.runs, columns[level]) for columns in self._columns)
        return [
            record._replace(runs=runs, rows=[*compress(record.rows, has.tolist())])
            for runs, has in pairs
        ]

    def _joined(self, parts: Sequence[RecursivePosterior], level: int | Tensor) -> OutputsPosterior:
        # Points at different levels are only asked of levels that have the same outputs.
        projection = self.tables[level if isinstance(level, int) else -1].projection
        mean = _placed(projection, *(part.latent_mean for part in parts))
        if not projection.any(0).all():
            mean = mean.where(projection.any(0), self._constants[:, : projection.shape[1]][level])
        terms = {j: ErrorTerm(part, projection[None, j, None]) for j, part in enumerate(parts)}
        scale = rearranged(partial(_placed, projection), *(part.scale for part in parts))
        return OutputsPosterior(mean, terms, scale)


def _placed(projection: Tensor, *values: Tensor) -> Tensor:
    """Put each part's number or `... x 1` values in its output's column, giving `... x p`."""
    columns = torch.broadcast_tensors(*(torch.atleast_1d(v.to(projection)) for v in values))
    return torch.cat(columns, dim=-1) @ projection


def _values_of(runs: Runs, column: int | None) -> tuple[Runs, Tensor]:
    """Return the runs that have one output, and their mask.

    With too few, or no column, it is a constant at all runs, which tells the next level nothing.
    """
    output, has = runs.output(column or 0).as_outputs(), ~runs.blanks[column or 0]
    every = torch.ones_like(has)
    if column is None:
        return output._replace(y=torch.ones_like(output.y), noise=0 * output.noise), every
    if has.all():
        return output, has
    if has.sum() >= MIN_RUNS:
        return output.take(has), has
    return output._replace(
        y=output.y.nan_to_num(0).sum(-1, keepdim=True).expand_as(output.y)
    ), every
