"""An append-only file of JSON lines that one process holds at a time (see docs/formats.md)."""

from __future__ import annotations

import json
import os
import sys
import warnings
import weakref
from pathlib import Path
from typing import Any, BinaryIO

from rnamf_torch.data import DataWarning

FORMAT = "rnamf_torch.journal"
VERSION = 1
_SIGNATURE = json.dumps({"format": FORMAT})[:-1].encode()

_open_journals: weakref.WeakValueDictionary[Path, Journal] = weakref.WeakValueDictionary()


class Journal:
    """Opens or starts a journal. In one process, the newest `Journal` of a path takes it over.

    Args:
        path: The file.
        problem: What identifies the campaign. A stored one must agree wherever this is not None.

    Attributes:
        problem: The stored one.
        events: What the file held when it was opened.
    """

    _file: BinaryIO

    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any]) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"Cannot keep a journal: create {self.path.parent} first.")
        previous = _open_journals.get(self.path)
        if previous is not None and not previous.is_closed:
            # Checked first, so that a mistaken learner does not close the journal of a good one.
            previous.require_same(problem)
            previous.close()
        self._file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        try:
            _lock(self._file, self.path)
            self.problem, self.events = self._read(problem)
        except BaseException:
            self.close()
            raise
        _open_journals[self.path] = self

    @property
    def is_closed(self) -> bool:
        """Whether the file has been released."""
        return self._file.closed

    def append(self, event: dict[str, Any]) -> None:
        """Return only when the event is on disk."""
        if self._file.closed:
            raise RuntimeError(
                f"The journal {self.path} was closed, or taken over by a newer learner, so this "
                f"was not recorded: {event}. Use the newer learner, or build one on the journal."
            )
        self._write(json.dumps(event, allow_nan=False).encode() + b"\n")

    def close(self) -> None:
        """Release the file for other processes."""
        self._file.close()

    def _write(self, data: bytes) -> None:
        end = self._file.seek(0, os.SEEK_END)
        try:
            rest = data
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            # Half a line would spoil the next one.
            self._file.truncate(end)
            error.add_note(f"Not recorded in {self.path}: {data.decode().strip()}")
            raise

    def _read(self, problem: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        self._file.seek(0)
        data = self._file.read()
        if not data.startswith(_SIGNATURE) and not _SIGNATURE.startswith(data.rstrip(b"\0")):
            raise ValueError(f"{self.path} is not an rnamf_torch journal. Choose another path.")
        lines = data.splitlines(keepends=True)
        records = [_parse(line) for line in lines]
        torn = lines.pop() if records and records[-1] is None else b""
        events = [record for record in records[: len(lines)] if record is not None]
        if len(events) < len(lines):
            raise ValueError(
                f"Line {records.index(None) + 1} of the journal {self.path} is damaged. "
                "Repair it, or restore the file from a copy."
            )
        if events:
            self._require_known_version(events[0])
            self.problem = events[0]["problem"]
            self.require_same(problem)

        if torn:
            message = f"The last line of {self.path} was cut short, and is dropped: {torn[:200]!r}"
            warnings.warn(message, DataWarning, stacklevel=4)
            self._file.truncate(len(data) - len(torn))
        if lines and not lines[-1].endswith(b"\n"):
            self._write(b"\n")
        if not events:
            self.append({"format": FORMAT, "version": VERSION, "problem": problem})
            _sync_folder(self.path.parent)
            return problem, []
        return self.problem, events[1:]

    def _require_known_version(self, header: dict[str, Any]) -> None:
        if header.get("version") != VERSION:
            raise ValueError(
                f"The journal {self.path} has format version {header.get('version')}, newer than "
                f"this release reads ({VERSION}). Upgrade rnamf_torch."
            )

    def require_same(self, problem: dict[str, Any]) -> None:
        """Refuse another problem than the stored one."""
        for key, value in problem.items():
            if value is not None and value != self.problem.get(key):
                stored = str(self.problem.get(key))
                raise ValueError(
                    f"The journal {self.path} belongs to another problem, which differs in its "
                    f"{key}: {stored[:200]}{'...' * (len(stored) > 200)}. Pass the same, or choose "
                    "another path."
                )


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _lock(file: BinaryIO, path: Path) -> None:
    """The system releases this lock when the process ends, however it ends."""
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
    """A forked worker that outlived its parent would otherwise keep the lock."""
    for journal in list(_open_journals.values()):
        journal.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
