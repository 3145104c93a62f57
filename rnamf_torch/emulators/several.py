"""What emulators of several outputs share: a table of runs a level, and parts that follow it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn import Module, ModuleList

from rnamf_torch.data import Runs, as_float64
from rnamf_torch.emulators.base import Emulator, Options, Record, Values
from rnamf_torch.emulators.single import SingleOutput
from rnamf_torch.levels import VERSION, require_version


class RunTable(Module):
    """One level's runs. Its tensors are replaced and never written into.

    Attributes:
        scoring: The weight of each output in each of `K` parts, `K x p`.
        stored: The names of the tensors that a fit sets.
        optional: Those of them that version 2 lacks. They are empty by default.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    scoring: Tensor
    stored: tuple[str, ...] = ("scoring",)
    optional: tuple[str, ...] = ()

    def __init__(self, record: Record) -> None:
        super().__init__()
        for name in (*Runs._fields, *self.stored):
            self.register_buffer(name, record.runs.X.new_zeros(0), persistent=name in self.stored)
        self.set_record(record)

    @property
    def record(self) -> Record:
        """With any outliers."""
        return Record(Runs(self.X, self.y, self.noise), self.rows, self.infer_noise)

    def set_record(self, record: Record) -> None:
        """Replace the runs."""
        (self.X, self.y, self.noise), self.rows, self.infer_noise = record

    def restore(self, values: dict[str, Tensor]) -> None:
        """Take the `stored` tensors, whose shapes the fit has set."""
        if (size := values["scoring"].shape[-1]) not in (0, self.record.size):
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
    def _records_of_parts(self, level: int) -> list[Record]:
        """What each part takes of one level's runs."""

    @property
    def _options_of_parts(self) -> Options:
        return self.options

    @property
    def records(self) -> list[Record]:
        return [table.record for table in self.tables]

    def set_record(self, level: int, record: Record) -> None:
        self.tables[level].set_record(record)
        for part, own in zip(self.parts, self._records_of_parts(level) if self.parts else ()):
            part.set_record(level, own)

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
        for level, (table, own) in enumerate(zip(self.tables, values)):
            what = f"hyperparameters at level {level}"
            require_version(own.get("version", 1), f"{what} have")
            own = {key: [] for key in table.optional} | dict(own)
            if missing := [key for key in ("parts", *table.stored) if key not in own]:
                raise ValueError(
                    f"{what} has no {missing[0]!r}. Pass those of a fitted model with the same "
                    "outputs, or call fit() instead."
                )
            table.restore({key: as_float64(own[key], f"{what}, {key!r},") for key in table.stored})
        self._build_parts()
        for index, part in enumerate(self.parts):
            part.assign([own["parts"][index] for own in values])

    def _build_parts(self) -> None:
        by_level = map(self._records_of_parts, range(len(self.tables)))
        parts = (SingleOutput(own, self._options_of_parts) for own in zip(*by_level))
        self.parts = ModuleList(parts).train(self.training)
        self.set_differentiable(self.differentiable)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """The tables come first, as they say which parts there are."""
        super()._load_from_state_dict(state, prefix, *args)
        for level, table in enumerate(self.tables):
            for name in table.optional:
                state.setdefault(f"{prefix}tables.{level}.{name}", table.X.new_zeros(0))
        stored = [
            {name: state.get(f"{prefix}tables.{level}.{name}") for name in table.stored}
            for level, table in enumerate(self.tables)
        ]
        if all(value is not None for own in stored for value in own.values()):
            for table, own in zip(self.tables, stored):
                table.restore(own)
            self._build_parts()
