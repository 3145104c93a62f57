"""The jobs that a campaign hands out, the results that come back, and their stored forms."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rnamf_torch.data import Schema, Space

if TYPE_CHECKING:
    import pandas

_RESULT_COLUMNS = ("job", "level", "y", "cost", "spent", "error")


@dataclass(frozen=True, eq=False)
class Job:
    """A request to run one input.

    Attributes:
        id: Its number in the campaign, from 0.
        X: The input, `1 x d`.
        levels: The levels to run there, cheapest first.
        costs: What each level is expected to cost.
    """

    id: int
    X: Tensor
    levels: tuple[int, ...]
    costs: tuple[float, ...]
    input_names: Sequence[str] | None = field(default=None, kw_only=True, repr=False)
    space: Space = field(default=Space(), kw_only=True, repr=False)

    @property
    def level(self) -> int:
        """The highest of `levels`."""
        return self.levels[-1]

    @property
    def inputs(self) -> dict[str, Any]:
        """The input by name, with categories under their labels."""
        return self.space.by_name(self.X[0].tolist(), self.input_names)


@dataclass(frozen=True)
class Result:
    """One simulator run: finished, failed or retracted.

    Attributes:
        job: The id of its job, or None for a run that was not asked for.
        level: Its level.
        x: The `d` inputs that were really run, with codes for categories.
        y: The output, or None if it failed or was retracted. Several are a tuple, with NaN for
            any that the run did not give.
        cost: What it really cost.
        spent: The campaign's cost up to and including it.
        error: Why it lacks an output, or None.
        noise: The known variance of the output, or None for the level's.
        retracted: Whether it was withdrawn.
        folder: Where a `Program` ran, and otherwise None.
    """

    job: int | None
    level: int
    x: tuple[float, ...]
    y: float | tuple[float, ...] | None
    cost: float
    spent: float
    error: str | None
    _: KW_ONLY
    noise: float | None = None
    retracted: bool = False
    folder: Path | None = field(default=None, repr=False, compare=False)
    input_names: Sequence[str] | None = field(default=None, repr=False, compare=False)
    space: Space = field(default=Space(), repr=False, compare=False)

    @property
    def inputs(self) -> dict[str, Any]:
        """The input by name, with categories under their labels."""
        return self.space.by_name(self.x, self.input_names)

    @property
    def failed(self) -> bool:
        """Whether the simulator gave no output."""
        return self.y is None and not self.retracted

    @property
    def blanks(self) -> set[int]:
        """The positions of the outputs that it lacks, while it has others."""
        outputs = self.y if isinstance(self.y, tuple) else ()
        return {column for column, value in enumerate(outputs) if math.isnan(value)}


def input_of(job: Job) -> tuple[float, ...]:
    """Return a job's input in the form of `Result.x`."""
    return tuple(job.X[0].tolist())


def level_mask(jobs: Sequence[Job], num_levels: int) -> Tensor:
    """Return which levels each of `m` jobs runs, `m x L`."""
    is_run = [[level in job.levels for level in range(num_levels)] for job in jobs]
    return torch.tensor(is_run, dtype=torch.bool).reshape(-1, num_levels)


def output_from_json(y: Any) -> Any:
    """Convert an event's output for a `Result`. Blanks share one NaN, so that tuples compare."""
    return tuple(math.nan if v is None else v for v in y) if isinstance(y, list) else y


def output_to_json(y: Any) -> Any:
    """Convert an output for an event, which holds a list with None for each blank."""
    return [v if math.isfinite(v) else None for v in y] if isinstance(y, (list, tuple)) else y


def as_frame(
    results: Sequence[Result], schema: Schema, output_names: Sequence[Sequence[Any] | None]
) -> pandas.DataFrame:
    """Return one row a result. Several outputs share `y`, and each also has a column at the end."""
    import pandas

    space, input_names = schema.space, schema.names
    inputs = [f"input {name}" if name in _RESULT_COLUMNS else _escape(name) for name in input_names]
    rows = [
        (r.job, r.level, *map(_escape, space.decode(r.x)), r.y, r.cost, r.spent, _escape(r.error))
        for r in results
    ]
    frame = pandas.DataFrame(rows, columns=[*_RESULT_COLUMNS[:2], *inputs, *_RESULT_COLUMNS[2:]])
    for column, codes in space.categories.codes.items():
        if any(isinstance(label, str) for label in codes):
            # The order of the labels gives a model of this frame the campaign's codes.
            labels = [_escape(label) for label in sorted(codes, key=codes.__getitem__)]
            dtype = pandas.CategoricalDtype([label for label in labels if label is not None])
            frame[inputs[column]] = frame[inputs[column]].astype(dtype)
    has_several = any(isinstance(r.y, tuple) for r in results)
    by_output = [_by_output(r, output_names[r.level]) if has_several else {} for r in results]
    outputs, taken = pandas.DataFrame(by_output, dtype=float), {*_RESULT_COLUMNS, *input_names}
    outputs.columns = [f"output {name}" if name in taken else _escape(name) for name in outputs]
    frame = frame.astype({"job": "Int64", "y": float if outputs.empty else object})
    frame = frame if outputs.empty else frame.join(outputs)
    if any(r.folder for r in results):
        frame["run folder" if "folder" in frame else "folder"] = [r.folder for r in results]
    return frame


def _by_output(result: Result, names: Sequence[Any] | None) -> dict[Any, float]:
    if not isinstance(result.y, tuple):
        return {names[0]: result.y} if names and result.y is not None else {}
    return dict(zip(names or (f"y{i}" for i in range(len(result.y))), result.y))


def _escape(text: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    is_formula = isinstance(text, str) and re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", text)
    return f"'{text}" if is_formula else text
