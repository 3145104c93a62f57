"""The folder of one run of a `Program`: filling it, running there, and what it says afterwards."""

from __future__ import annotations

import contextlib
import hashlib
import json
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rnamf_torch.learning import supervisor
from rnamf_torch.learning.templates import Template, as_bytes

_LOCK = "rnamf-lock"
RESERVED_NAMES = (supervisor.REQUEST, supervisor.STATUS, _LOCK, *supervisor.STREAMS.values())
_LAST_LINES, _LAST_BYTES = 10, 1000


class Status(NamedTuple):
    """How a solver ended. It has an `error` in place of an exit status if it did not end itself."""

    exit_status: int | None
    error: str | None
    seconds: float | None


class RunFolder:
    """A run's folder is named after all that goes into it, so the same run finds it again.

    Args:
        parent: The folder of all runs.
        command, files: With their names filled in.
        values: The inputs and the level's values.
        stamp: Changes when the solver does.
        repeat: How many runs just like this one came before it.
    """

    def __init__(
        self,
        parent: Path,
        command: Sequence[str],
        files: Sequence[Template],
        values: Mapping[str, Any],
        stamp: Any,
        repeat: int,
    ) -> None:
        self._files = files
        self._request = {"version": supervisor.VERSION, "command": command, "inputs": values}
        content = json.dumps([self._request, files, stamp], default=str, sort_keys=True)
        name = hashlib.sha256(content.encode()).hexdigest()[:12]
        self.path = parent / (name + f"-{repeat + 1}" * (repeat > 0))

    def finish(self, timeout: float | None) -> Status:
        """Run the solver, unless it has already succeeded here. If it is running, wait for it."""
        self.path.mkdir(parents=True, exist_ok=True)
        with self._locked() as lock:
            if (status := self._status()).exit_status == 0:
                return status
            self._fill()
            self._supervise(timeout, lock)
            return self._status()

    def describe(self, status: Status) -> str:
        """Say how the solver ended, and give the last lines of its output and errors."""
        code, ending = status.exit_status, status.error
        if code is not None:
            name = f" ({signal.strsignal(-code)})" if code < 0 else ""
            ending = f"ended with exit status {code}{name}"
        lines = [f"{Path(self._request['command'][0]).name} {ending}, in {self.path}."]  # type: ignore[index]
        for stream, name in supervisor.STREAMS.items():
            if text := _last_lines(self.path / name):
                lines.append(f"Its {stream} ends:\n{text}")
        return "\n".join(lines)

    def _status(self) -> Status:
        try:
            stored = json.loads((self.path / supervisor.STATUS).read_text())
            return Status(*(stored[field] for field in Status._fields))
        except (FileNotFoundError, ValueError):  # A power cut may leave the file empty.
            return Status(None, "was interrupted", None)

    def _fill(self) -> None:
        """Replace whatever an unfinished attempt has left."""
        for path in self.path.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif path.name != _LOCK:
                path.unlink()
        for place, text, mode in self._files:
            (path := self.path / place).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(as_bytes(text))
            path.chmod(mode)
        (self.path / supervisor.REQUEST).write_text(json.dumps(self._request, default=str))

    def _supervise(self, timeout: float | None, lock: list[int]) -> None:
        command = [sys.executable, "-I", "-S", supervisor.__file__, str(timeout or 0)]
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        process = subprocess.Popen(command, cwd=self.path, pass_fds=lock, **quiet)
        try:
            process.wait()
        finally:
            process.terminate()  # After Ctrl-C, this stops the solver.
            process.wait()

    @contextlib.contextmanager
    def _locked(self) -> Iterator[list[int]]:
        """Wait for the folder's lock. Yield the descriptors by which a supervisor keeps it."""
        if sys.platform == "win32":
            yield []
            return
        import fcntl

        with open(self.path / _LOCK, "wb") as file:
            with contextlib.suppress(OSError):  # Some clusters' file systems have no locks.
                fcntl.flock(file, fcntl.LOCK_EX)
            yield [file.fileno()]
            with contextlib.suppress(OSError):  # A worker that was forked meanwhile has a copy.
                fcntl.flock(file, fcntl.LOCK_UN)


def _last_lines(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - _LAST_BYTES, 0))
            text = file.read().decode(errors="replace")
    except FileNotFoundError:
        return ""
    return "\n".join([line for line in text.splitlines() if line.strip()][-_LAST_LINES:])
