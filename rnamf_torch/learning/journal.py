"""An append-only file of JSON lines that one process holds at a time (see docs/formats.md)."""

from __future__ import annotations

import codecs
import contextlib
import itertools
import json
import os
import re
import sys
import weakref
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from rnamf_torch.data import warn

FORMAT = "rnamf_torch.journal"
VERSION = 4
_SIGNATURE = json.dumps({"format": FORMAT})[:-1]
_IDENTITY = ("name", "bounds", "costs", "input_names", "initial_runs")
_UTF16_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_JSON_STRING = re.compile(r'"(\\.|[^"\\])*("|\\?$)')

_open_journals: weakref.WeakValueDictionary[Path, Journal] = weakref.WeakValueDictionary()


def stored_input_names(path: str | os.PathLike[str] | None) -> list[str] | None:
    """Return a journal's input names, which are needed to read a learner's other arguments."""
    if path is None:
        return None
    with contextlib.suppress(OSError, KeyError, TypeError, StopIteration):
        header: Any = next(iter(_read_lines(Path(path).read_bytes()).records.values()))
        return header["problem"]["input_names"]
    return None


class Journal:
    """Opens or starts a journal. In one process, the newest `Journal` of a path takes it over.

    Args:
        path: The file.
        problem: The header's description of the campaign. A stored header must agree with it.

    Attributes:
        problem: The description in the stored header.
        events: What the file held when it was opened, with each line's number.
    """

    _file: BinaryIO

    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any]) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"Cannot keep a journal: create {self.path.parent} first.")
        previous = _open_journals.get(self.path)
        if previous is not None and not previous.is_closed:
            # Checked first, so that a mistaken learner does not close the journal of a good one.
            if self.path.exists():
                previous.require_same(problem)
            previous.close()
        self.problem, self._version, self._count = problem, VERSION, 0
        self.events: list[tuple[int, dict[str, Any]]] = []
        self._records: list[dict[str, Any]] = []
        self._last_stamp: tuple[int, ...] = ()
        self._open_and_lock()
        try:
            self._load(problem)
        except BaseException:
            self.release()
            raise
        _open_journals[self.path] = self

    @property
    def is_closed(self) -> bool:
        """Whether the file has been released."""
        return self._file.closed

    def require_open(self) -> None:
        """Refuse a journal that has been released."""
        if self.is_closed:
            raise RuntimeError(
                f"The journal {self.path} was closed, or taken over by a newer learner. "
                "Use the newer learner, or build one on the journal."
            )

    def require_same(self, problem: dict[str, Any]) -> None:
        """Refuse a problem that differs from the stored one. Unnamed inputs may get names."""
        # Lists within the same bounds only narrow a campaign, which may have begun without any.
        for key in (*_IDENTITY, "categories", "integer_dims", *{"listed"} & {*self.problem}):
            value, stored = problem.get(key, []), self.problem.get(key, [])
            if value not in (None, stored) and (key, stored) != ("input_names", None):
                shown = f"{str(stored)[:200]}{'...' * (len(str(stored)) > 200)}"
                raise ValueError(
                    f"The journal {self.path} belongs to another problem, which differs in its "
                    f"{key}: {shown}. Pass the same, or choose another path."
                )

    def append(self, event: dict[str, Any]) -> None:
        """Write an event, and return only when it is on disk."""
        marks = [{"event": "upgrade", "version": VERSION}] * (self._version < VERSION)
        records = [{**e, "n": n} for n, e in enumerate([*marks, event], self._count + 1)]
        try:
            self.require_open()
            self._restore(self._records)
            self._write(records)
            self._restore(self._records + records)  # It may have been replaced during the write.
        except (OSError, RuntimeError) as error:
            error.add_note(f"Not recorded in {self.path}: {json.dumps(event)}")
            raise
        self._records += json.loads(json.dumps(records))
        self._version, self._count = VERSION, self._count + len(records)

    def repair(self) -> None:
        """Drop any torn last line. Call this only once the stored events have proved valid."""
        self._restore(self._records)

    def close(self) -> None:
        """Restore any lines that the file has lost, and release it. A deleted file stays so."""
        try:
            if not self.is_closed and self.path.exists():
                self._restore(self._records, is_closing=True)
        finally:
            self.release()

    def release(self) -> None:
        """Close and unlock the file without changing it."""
        self._file.close()

    def _open_and_lock(self) -> None:
        """Open and lock the file that is now at the path."""
        file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        try:
            _lock(file, self.path)
        except BaseException:
            file.close()
            raise
        self._file = file

    def _load(self, problem: dict[str, Any]) -> None:
        lines = _read_lines(self._content())
        start = lines.torn.rstrip("\0")[: len(_SIGNATURE)]
        header = next(iter(lines.records.values()), None)
        is_new = not lines.records and _SIGNATURE.startswith(start)
        if not is_new and (header or {}).get("format") != FORMAT:
            raise ValueError(
                f"{self.path} is not an rnamf_torch journal, or its first line is missing or "
                "damaged. Choose another path, or restore the file from a copy."
            )
        for number, record in lines.records.items():
            self._load_line(number, record)
        self.require_same(problem)
        if lines.torn:
            warn(f"The last line of {self.path} was cut short, and is dropped: {lines.torn!r:.200}")
        if is_new:
            self._prepare_to_append(lines)
            header = {"format": FORMAT, "version": VERSION, "problem": problem}
            self._records = [json.loads(json.dumps(header))]
            self._write(self._records)
            _sync_folder(self.path.parent)

    def _load_line(self, number: int, record: dict[str, Any] | None) -> None:
        """Check one stored line's version and order, and keep it. The ledger checks its event."""
        where = f"Line {number} of the journal {self.path}"
        cure = "Repair it, or restore the file from a copy."
        if record is None or not isinstance(record.get("n", 0), int):
            raise ValueError(f"{where} is damaged. {cure}")
        if not self._records or record.get("event") == "upgrade":
            version = record.get("version")
            if not isinstance(version, int) or version < 1:
                raise ValueError(f"{where} has no format version. {cure}")
            if version > VERSION:
                raise ValueError(
                    f"The journal {self.path} has format version {version}, newer than this "
                    f"release reads ({VERSION}). Upgrade rnamf_torch."
                )
            self._version = version
        else:
            self.events.append((number, record))
        if not self._records:
            self.problem = record.get("problem", {})
            if not isinstance(self.problem, dict) or not {*_IDENTITY} <= {*self.problem}:
                raise ValueError(f"{where} does not describe the problem. {cure}")
        self._records.append(record)

        if "n" in record:
            if record["n"] <= self._count:
                raise ValueError(f"{where} is repeated or out of order. {cure}")
            if (missing := record["n"] - self._count - 1) > 0:
                warn(f"{where} follows {missing} missing line(s). A result there would be lost.")
            self._count = record["n"]

    def _restore(self, records: list[dict[str, Any]], is_closing: bool = False) -> None:
        """Make the file at the path hold these records, if something else has written there."""
        with contextlib.suppress(FileNotFoundError):
            if _stamp(self.path.stat()) == self._last_stamp:
                return
        old = self._file
        if not self.path.exists() or not os.path.samestat(self.path.stat(), os.fstat(old.fileno())):
            self._open_and_lock()
            old.close()
        data = self._content()
        lines = _read_lines(data)
        found = list(lines.records.values())
        if found != records[: len(found)]:
            if is_closing and len(found) >= len(records):
                return  # An edit that loses no line. The next learner judges it.
            paths = (Path(f"{self.path}.conflict-{i}") for i in itertools.count(1))
            backup = next(path for path in paths if not path.exists())
            backup.write_bytes(data)
            warn(
                f"{self.path} was changed while a learner held it. That version is now {backup}, "
                "and the learner's is restored. To correct a value, use retract."
            )
            lines, found = _read_lines(b""), []
        self._prepare_to_append(lines)
        self._write(records[len(found) :])
        _sync_folder(self.path.parent)

    def _content(self) -> bytes:
        self._file.seek(0)
        return self._file.read()

    def _prepare_to_append(self, lines: _JsonLines) -> None:
        """Make the file ready for a further line."""
        self._encoding = lines.encoding
        if lines.size < self._file.seek(0, os.SEEK_END):
            self._file.truncate(lines.size)
        self._write([], start="\n" * lines.needs_newline)

    def _write(self, records: list[dict[str, Any]], start: str = "") -> None:
        text = "".join(json.dumps(record, allow_nan=False) + "\n" for record in records)
        rest, end = (start + text).encode(self._encoding), self._file.seek(0, os.SEEK_END)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError:
            self._file.truncate(end)  # Half a line would spoil the next one.
            raise
        self._last_stamp = _stamp(os.fstat(self._file.fileno()))


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _lock(file: BinaryIO, path: Path) -> None:
    """Lock the file. The system releases the lock when the process ends, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(2**31 - 2)  # Past the content, which others may still read.
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError) as error:
        raise RuntimeError(
            f"The journal {path} is in use by another process. Stop it, or choose another path."
        ) from error


def _sync_folder(folder: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _close_inherited() -> None:
    """Release journals in a forked worker, which could outlive its parent and keep the lock."""
    for journal in list(_open_journals.values()):
        journal.release()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)


class _JsonLines(NamedTuple):
    """A file's content, as an editor, a sync tool or a power cut may have left it."""

    records: dict[int, dict[str, Any] | None]  # By line number. None is a line that is no object.
    torn: str  # A last line whose writing was cut short. It is not among the records.
    size: int  # The number of bytes before the torn line.
    encoding: str
    needs_newline: bool  # Whether the last whole line lacks one.


def _read_lines(data: bytes) -> _JsonLines:
    """Parse JSON lines with any line ends, in UTF-8 or as a byte-order mark declares."""
    encoding = _UTF16_MARKS.get(data[:2], "utf-8")
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    text = data.decode(encoding, errors)
    lines = re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff"))
    torn = lines.pop() if _is_torn(lines[-1]) else ""
    size = len(text[: len(text) - len(torn)].encode(encoding, errors))
    records = {number: _parse(line) for number, line in enumerate(lines, 1) if line.strip()}
    return _JsonLines(records, torn, size, encoding, needs_newline=not torn and bool(lines[-1]))


def _is_torn(line: str) -> bool:
    """Return whether a line is only the start of an object. A mistyped one closes its braces."""
    start = line.rstrip("\0")
    if start.rstrip().endswith("}") and start.count("{") == start.count("}"):
        return False
    bare = _JSON_STRING.sub("", start)
    return bare.count("{") > bare.count("}") or (bool(line) and not start)


def _parse(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None
