"""An external program as a simulator (see docs/programs.md)."""

from __future__ import annotations

import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.learning.arguments import read_positive
from rnamf_torch.learning.executors import Outcome, SupervisedRun, describe_error
from rnamf_torch.learning.run_folder import RESERVED_NAMES, RunFolder
from rnamf_torch.learning.templates import Template, read_templates

PathLike = str | os.PathLike[str]


class Program:
    """A simulator that writes input files, runs a command beside them, and reads what it wrote.

    Each run has a folder of its own. A run that has succeeded there before is only read again.

    Args:
        command: The program and its arguments, as a list. No shell is involved.
        templates: Files or folders to copy into each run's folder. In them and in the command, each
            `{name}` of an input or of `values` is filled in at full precision, or as a format such
            as `{name:.6e}` says. All other braces stay. The templates are read once, now.
        read: Maps a finished run's folder, a `Path`, to its output, or to a list or dictionary of
            several. If it raises, the run has failed.
        folder: Where the runs' folders are made.
        values: Further names to fill in, such as a level's mesh. A function among them is given a
            mapping of the inputs and the values before it, and returns what to fill in.
        timeout: The seconds after which the program is stopped, with all that it has started.
        ignore: Names in braces that are the solver's own, and inputs that it does not need.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] | PathLike = (),
        read: Callable[[Path], Any],
        folder: PathLike = "runs",
        values: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        ignore: Sequence[str] | str = (),
    ) -> None:
        if not isinstance(command, (list, tuple)) or not command:
            raise TypeError(
                "command must list the program and each of its arguments, such as ['ccx', 'job'], "
                f"not {command!r}. No shell splits it, but shlex.split can."
            )
        if not callable(read):
            raise TypeError(f"read must be a function of a run's folder, not {read!r}.")
        self.command, self.read, self.values = [*map(str, command)], read, dict(values or {})
        self.folder = Path(folder).absolute()
        self.timeout = None if timeout is None else read_positive(timeout, "timeout")
        self._ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        self._files = read_templates(templates)
        places = [file.place for file in self._files]
        if taken := [place for place in places if place in RESERVED_NAMES]:
            raise ValueError(f"Each run writes its own {taken[0]}. Rename that template.")

        program, *arguments = self.command
        self._stamp = None
        if os.path.normpath(program) in places:
            program = os.path.join(os.curdir, program)
        elif found := shutil.which(program):
            # A solver that is rebuilt or upgraded must not be given the old one's results.
            program, status = os.path.abspath(found), os.stat(found)
            self._stamp = status.st_size, status.st_mtime_ns
        self._arguments = [Template("The command", text) for text in (program, *arguments)]

    def __call__(self, X: Any) -> Any:
        """Run each row of `n x d` inputs, and return `n` outputs, `n x p`, or a mapping of columns.

        The inputs take their names from a frame, a mapping, or a design of named bounds. A run that
        fails raises `RuntimeError`, and those before it are kept in their folders.
        """
        rows, outputs = _rows_of(X), []
        if rows:
            self._check(rows[0])
        repeats: Counter[tuple[Any, ...]] = Counter()
        for index, inputs in enumerate(rows):
            outcome = self._run(inputs, repeats[key := tuple(inputs.values())], None)
            if outcome.error is not None:
                raise RuntimeError(f"The run of row {index}, at {inputs}, failed. {outcome.error}")
            repeats[key] += 1
            outputs.append(outcome.value)
        if outputs and isinstance(outputs[0], Mapping):
            return {name: _as_column([y[name] for y in outputs]) for name in outputs[0]}
        return _as_column(outputs)

    def _check(self, inputs: Mapping[str, Any]) -> None:
        """Refuse a name that is no input, or an input that nothing uses. Nothing is run."""
        if both := sorted(inputs.keys() & self.values.keys()):
            raise ValueError(f"{both[0]!r} is both an input and one of the values. Rename one.")
        values, templates = self._values_at(inputs), [*self._arguments, *self._files]
        used = values.read.union(*(template.used(values) for template in templates))
        unused = [name for name in values if name not in used | self._ignored]
        for template in templates:
            for name, line in template.unknown({*values, *self._ignored}):
                guess = get_close_matches(name, unused or [*values], n=1)
                raise ValueError(
                    f"{template.place} has {{{name}}}{f' in line {line}' * bool(template.mode)}, "
                    f"which is none of the inputs or values, {[*values]}. "
                    + "".join(f"Did you mean {{{other}}}? " for other in guess)
                    + f"If those braces are the solver's own, pass ignore=[{name!r}]."
                )
            template.filled(values.entries)
        if unused:
            raise ValueError(
                f"Nothing uses {', '.join(map(repr, unused))}. Put {{{unused[0]}}} in a template "
                f"or in the command, or pass ignore={unused} if this solver has no use for it."
            )

    def _warn_of_missing_files(self) -> None:
        """Warn of a program that is not installed here, and of arguments that no run will find."""
        program, *arguments = (argument.text for argument in self._arguments)
        places = {os.path.normpath(file.place) for file in self._files}
        if self._stamp is None and os.path.normpath(program) not in places and "{" not in program:
            data.warn(
                f"{program!r} is not installed here, so runs fail unless their workers have it."
            )
        for argument in arguments:
            is_local = not os.path.isabs(argument) and os.path.isfile(argument)
            if is_local and os.path.normpath(argument) not in places:
                data.warn(
                    f"The command runs in a new folder, which lacks {argument!r}. If it needs that "
                    "file, list it among the templates, or give its absolute path."
                )

    def _run(self, inputs: Mapping[str, Any], repeat: int, timeout: float | None) -> Outcome:
        """Make one run or find it finished, after `repeat` like it. The shorter timeout holds."""
        values = self._values_at(inputs).entries
        command = [argument.filled(values) for argument in self._arguments]
        files = [file._replace(text=file.filled(values)) for file in self._files]
        fixed = {
            name: value for name, value in values.items() if not callable(self.values.get(name))
        }
        folder = RunFolder(self.folder, command, files, fixed, self._stamp, repeat)
        limits = [limit for limit in (timeout, self.timeout) if limit and limit < float("inf")]
        status, value, error = folder.finish(min(limits, default=None)), None, None
        if status.exit_status != 0:
            error = folder.describe(status)
        else:
            try:
                value = self.read(folder.path)
            except Exception as problem:
                error = f"read raised {describe_error(problem)}\n{folder.describe(status)}"
        return Outcome(value, error, status.seconds, str(folder.path))

    def __repr__(self) -> str:
        return f"Program({self.command}, folder={str(self.folder)!r})"

    def _values_at(self, inputs: Mapping[str, Any]) -> _Values:
        values = _Values(dict(inputs))
        for name, value in self.values.items():
            value = value(values) if callable(value) else value
            values.entries[name] = data.unwrap_scalar(value)
        return values


class ProgramLevel(NamedTuple):
    """A program as a level of a campaign, whose schema names its inputs."""

    program: Program
    schema: data.Schema

    @staticmethod
    def checked(program: Program, level: int, schema: data.Schema, x: Tensor) -> ProgramLevel:
        """Check a program's names, at `d` typical inputs."""
        try:
            program._check(schema.space.by_name(x.tolist(), schema.input_names))  # noqa: SLF001
        except ValueError as error:
            raise ValueError(f"The program of level {level} cannot run. {error}") from None
        program._warn_of_missing_files()  # noqa: SLF001
        return ProgramLevel(program, schema)

    def prepared(self, x: Sequence[float], repeat: int, timeout: float | None) -> SupervisedRun:
        """Return the run at `d` inputs, which `repeat` earlier jobs have had too."""
        inputs = self.schema.space.by_name(x, self.schema.input_names)
        return SupervisedRun(self.program._run, inputs, repeat, timeout)  # noqa: SLF001


class _Values(Mapping[str, Any]):
    """What there is to fill in. It notes which names a function has `read`."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self.entries, self.read = entries, set[str]()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


def _rows_of(X: Any) -> list[dict[str, Any]]:
    """Return each row by name. A frame or mapping keeps its labels and whole numbers."""
    if hasattr(X, "keys"):
        columns = {data.text_of(key): np.ravel(np.array(X[key], dtype=object)) for key in X.keys()}  # noqa: SIM118
        rows = zip(*(map(data.unwrap_scalar, cells) for cells in columns.values()), strict=True)
        return [dict(zip(columns, row)) for row in rows]
    names, values = data.input_names_of([X]), torch.atleast_2d(data.as_float64(X, "X"))
    return [data.Space().by_name(row, names) for row in values.tolist()]


def _as_column(outputs: list[Any]) -> Tensor:
    return data.as_float64(outputs, "What read returns")
