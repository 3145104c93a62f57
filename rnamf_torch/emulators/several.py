"""What emulators of several outputs share: a table of runs a level, and parts that follow it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn import Module, ModuleList

from rnamf_torch.data import Runs, as_float64
from rnamf_torch.emulators.base import Emulator, Options, RunRecord, Values
from rnamf_torch.emulators.single import SingleOutput
from rnamf_torch.formats import VERSION, require_version, upgrade_table


class RunTable(Module):
    """One level's runs. Its tensors are replaced and never written into.

    Attributes:
        projection: The weight of each output in each of `K` parts, `K x p`.
        stored: The names of the tensors that a fit sets.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    projection: Tensor
    stored: tuple[str, ...] = ("projection",)

    def __init__(self, record: RunRecord) -> None:
        super().__init__()
        for name in (*Runs._fields, *self.stored):
            self.register_buffer(name, record.runs.X.new_zeros(0), persistent=name in self.stored)
        self.set_record(record)

    @property
    def record(self) -> RunRecord:
        """All its runs, outliers included."""
        return RunRecord(Runs(self.X, self.y, self.noise), self.rows, self.infer_noise)

    def set_record(self, record: RunRecord) -> None:
        """Replace the runs."""
        (self.X, self.y, self.noise), self.rows, self.infer_noise = record

    def restore(self, values: dict[str, Tensor]) -> None:
        """Take the `stored` tensors, whose shapes the fit has set."""
        if (size := values["projection"].shape[-1]) not in (0, self.record.size):
            raise ValueError(
                f"The values are for {size} outputs, not {self.record.size}. Call fit()."
            )
        for name in self.stored:
            setattr(self, name, values[name].to(self.X, copy=True))
        self.set_record(self.record)


class SeveralOutputs(Emulator):
    """Each part emulates one number that is worked out from a run's outputs."""

    most_folds = 20
    tables: Any
    parts: Any

    def _hold(self, tables: Sequence[RunTable], options: Options) -> None:
        self._begin([table.record for table in tables], options)
        self.tables, self.parts = ModuleList(tables), ModuleList()

    @abstractmethod
    def _records_of_parts(self, level: int) -> list[RunRecord]:
        """Return what each part takes of one level's runs."""

    @abstractmethod
    def _options_of_part(self, index: int) -> Options:
        """Return the options of one part."""

    @property
    def records(self) -> list[RunRecord]:
        return [table.record for table in self.tables]

    def set_record(self, level: int, record: RunRecord) -> None:
        self.tables[level].set_record(record)
        for part, runs in zip(self.parts, self._records_of_parts(level) if self.parts else ()):
            part.set_record(level, runs)

    def hyperparameters(self) -> list[dict[str, Any]]:
        self.require_fitted()
        by_level = zip(*(part.hyperparameters() for part in self.parts))
        return [
            {"version": VERSION, "noise": table.infer_noise, "parts": list(parts)}
            | {name: getattr(table, name).tolist() for name in table.stored}
            for table, parts in zip(self.tables, by_level)
        ]

    def assign(self, values: Values) -> None:
        self.method = None
        for level, (table, entries) in enumerate(zip(self.tables, map(dict, values))):
            what = f"hyperparameters at level {level}"
            require_version(entries.get("version", 1), f"{what} have")
            upgrade_table(entries, "", table.stored)
            if missing := [key for key in ("parts", *table.stored) if key not in entries]:
                raise ValueError(
                    f"{what} has no {missing[0]!r}. Pass those of a fitted model with the same "
                    "outputs, or call fit() instead."
                )
            table.restore(
                {key: as_float64(entries[key], f"{what}, {key!r},") for key in table.stored}
            )
        self._build_parts()
        for index, part in enumerate(self.parts):
            part.assign([entries["parts"][index] for entries in values])

    def _build_parts(self) -> None:
        by_level = map(self._records_of_parts, range(len(self.tables)))
        parts = (
            SingleOutput(records, self._options_of_part(index))
            for index, records in enumerate(zip(*by_level))
        )
        self.parts = ModuleList(parts).train(self.training)
        self.set_differentiable(self.differentiable)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Load the tables first, as they say which parts there are."""
        super()._load_from_state_dict(state, prefix, *args)
        for level, table in enumerate(self.tables):
            upgrade_table(state, f"{prefix}tables.{level}.", table.stored)
        stored = [
            {name: state.get(f"{prefix}tables.{level}.{name}") for name in table.stored}
            for level, table in enumerate(self.tables)
        ]
        if all(value is not None for entries in stored for value in entries.values()):
            for table, entries in zip(self.tables, stored):
                table.restore(entries)
            self._build_parts()
