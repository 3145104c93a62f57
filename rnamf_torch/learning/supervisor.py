"""A script that runs one solver in the present folder, and writes down how it ended.

It outlives a campaign that is killed, so a run that finishes later is not lost. It starts once for
each run, and so imports only the standard library. `Program` is its only user.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

REQUEST, STATUS = "rnamf-run.json", "rnamf-status.json"
STREAMS = {"stdout": "stdout.txt", "stderr": "stderr.txt"}
VERSION = 1  # Of those two files.
_GRACE_SECONDS = 1.0  # From asking a solver to stop, to killing it.
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM)


def main() -> None:
    """Carry out the request in the present folder, within the timeout given as an argument."""
    command, timeout = json.loads(Path(REQUEST).read_text())["command"], float(sys.argv[1])
    for number in _INTERRUPTS:
        signal.signal(number, _interrupt)
    if sys.platform != "win32":
        _leave_process_group()
    status: dict[str, Any] = {"version": VERSION, "exit_status": None, "error": None}
    start = time.perf_counter()
    with open(STREAMS["stdout"], "wb") as stdout, open(STREAMS["stderr"], "wb") as stderr:
        try:
            solver = subprocess.Popen(command, stdout=stdout, stderr=stderr, start_new_session=True)
        except OSError as error:
            status["error"] = f"could not be started: {error}"
        else:
            try:
                status["exit_status"] = solver.wait(timeout or None)
            except subprocess.TimeoutExpired:
                status["error"] = f"timed out after {timeout:g} s"
            finally:
                if solver.poll() is None:
                    _stop(solver)
    draft = Path(f"{STATUS}.tmp")
    draft.write_text(json.dumps(status | {"seconds": time.perf_counter() - start}))
    draft.replace(STATUS)


def _interrupt(number: int, _: Any) -> None:
    """End without a status, so that the run counts as never made."""
    _ignore_interrupts()
    sys.exit(128 + number)


def _ignore_interrupts() -> None:
    for number in _INTERRUPTS:
        signal.signal(number, signal.SIG_IGN)


def _leave_process_group() -> None:
    """Go on in a child, which a kill of the campaign's whole group does not reach.

    The parent stays in that group, to pass Ctrl-C on.
    """
    if not (child := os.fork()):
        os.setsid()
        return
    for number in _INTERRUPTS:
        signal.signal(number, lambda *_: os.kill(child, signal.SIGTERM))
    os._exit(bool(os.waitpid(child, 0)[1]))


def _stop(solver: subprocess.Popen[bytes]) -> None:
    """Stop the solver and every process that it has started."""
    _ignore_interrupts()
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(solver.pid)], capture_output=True)
        return
    targets = [-solver.pid, *_descendants(solver.pid)]  # A negative number is a whole group.
    for number in (signal.SIGTERM, signal.SIGKILL):
        for target in targets:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(target, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            solver.wait(_GRACE_SECONDS)


def _descendants(process: int) -> list[int]:
    """List them where Linux does. MPI's ranks, for one, leave their launcher's group."""
    children: list[int] = []
    with contextlib.suppress(OSError):
        for listing in Path(f"/proc/{process}/task").glob("*/children"):
            children += map(int, listing.read_text().split())
    return [found for child in children for found in (child, *_descendants(child))]


if __name__ == "__main__":
    main()
