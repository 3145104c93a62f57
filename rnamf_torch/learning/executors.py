"""Running a simulator, and what each kind of executor can do (see docs/campaigns.md)."""

from __future__ import annotations

import signal
import subprocess
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import Schema, require_count

Simulator = Callable[[Tensor], Any]

# A worker process stops its own run. The campaign's clock, which also counts the process's start,
# is only for code that cannot be interrupted.
_PROCESS_GRACE = 30.0
_LONGEST_TIMEOUT = 1e8  # Three years. The system's timer may overflow beyond it.
_MAX_OUTPUT_CHARACTERS = 1000


class ClientClosed(BrokenExecutor):
    """A Dask client has closed, or lost its scheduler. No run is to blame."""


class Outcome(NamedTuple):
    """What a simulator returned, or why it did not, the seconds that it took, and its folder."""

    value: Any
    error: str | None = None
    seconds: float | None = None
    folder: str | None = None


class SupervisedRun(partial[Outcome]):
    """One run, with its input, that keeps to the timeout by itself and describes its outcome."""


class ExecutorAdapter:
    """Gives one call of `run` one interface to an executor, a Dask client or this process.

    Attributes:
        source: The executor or client as it was given, or None for this process.
        capacity: How many runs to keep in flight.
        size: How many the executor can take, as far as is known.
        has_queue: Whether its futures tell a waiting run from a started one.
    """

    def __init__(
        self, executor: Any, workers: int | None, timeout: float, *, charges_seconds: bool = False
    ) -> None:
        self._charges_seconds = charges_seconds
        self.source, self.timeout = executor, timeout if timeout <= _LONGEST_TIMEOUT else None
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask client, not {executor!r}.")
        if executor is None and workers not in (None, 1):
            raise ValueError(
                "Several workers need an executor, such as ThreadPoolExecutor(workers)."
            )
        self._executor = executor
        self.require_open()
        size = _num_workers(executor)
        if workers is None and not size:
            raise ValueError(
                "Pass workers=, the number of runs that the executor can take at once."
            )
        self.capacity = size if workers is None else workers
        require_count(self.capacity, "workers")
        self.has_queue = isinstance(executor, (ThreadPoolExecutor, ProcessPoolExecutor))
        if self.has_queue and self.timeout is not None:
            self.capacity = min(self.capacity, size)  # Nothing may queue behind a run that hangs.
        self.size = size if self.has_queue else max(size, self.capacity)

    def is_inline(self, simulator: Simulator) -> bool:
        """Return whether a run is a plain call, in this thread."""
        needs_clock = self.timeout is not None and not isinstance(simulator, SupervisedRun)
        return self._executor is None and not needs_clock

    @property
    def has_threads(self) -> bool:
        """Whether runs are in this process, where a new thread can replace a worker that hangs."""
        return self._executor is None or isinstance(self._executor, ThreadPoolExecutor)

    def grace(self, simulator: Simulator) -> float:
        """Return the seconds past its timeout after which a run is given up."""
        is_in_process = isinstance(self._executor, ProcessPoolExecutor)
        return _PROCESS_GRACE if is_in_process or isinstance(simulator, SupervisedRun) else 0.0

    def cost_of(self, outcome: Outcome) -> float | None:
        """Return what to charge for a run, or None to charge what the learner's `costs` say."""
        return outcome.seconds if self._charges_seconds else None

    def require_open(self) -> None:
        """Refuse a Dask client that is no longer running. Its futures would never end."""
        status = getattr(getattr(self._executor, "_client", None), "status", "running")
        if status != "running":
            raise ClientClosed(f"The Dask client has closed or lost its scheduler: it is {status}.")

    def submit(self, simulator: Simulator, x: Sequence[float]) -> Future[Outcome]:
        """Hand one run to the executor."""
        self.require_open()
        has_alarm = self.grace(simulator) and not isinstance(simulator, SupervisedRun)
        return self._executor.submit(simulate, simulator, x, self.timeout if has_alarm else None)


def simulate(simulator: Simulator, x: Sequence[float], timeout: float | None = None) -> Outcome:
    """Run one input in a worker, and return its value or error with the time that it took."""
    start = time.perf_counter()
    try:
        if isinstance(simulator, SupervisedRun):
            outcome = simulator()
            return outcome._replace(value=_without_tensors(outcome.value))
        with _alarm(timeout):
            value = simulator(torch.tensor([x], dtype=torch.float64))
    except _TimeIsUp:
        return timed_out(timeout)
    except (Exception, SystemExit) as error:
        return Outcome(None, describe_error(error), time.perf_counter() - start)
    # A tensor would travel through shared memory, which a worker that retires takes with it.
    return Outcome(_without_tensors(value), None, time.perf_counter() - start)


def _without_tensors(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (value.double() if value.is_floating_point() else value).numpy(force=True)
    if isinstance(value, Mapping):
        return {key: _without_tensors(entry) for key, entry in value.items()}
    return [*map(_without_tensors, value)] if isinstance(value, (list, tuple)) else value


def with_labels(simulator: Simulator, schema: Schema) -> Simulator:
    """Wrap a simulator so that it gets a frame with the user's labels, if any category is text."""
    return partial(_on_labels, simulator, schema) if schema.categories.has_text else simulator


def _on_labels(simulator: Simulator, schema: Schema, X: Tensor) -> Any:
    return simulator(schema.space.for_user(X, schema.input_names))


def in_new_thread(simulator: Simulator, x: Sequence[float]) -> Future[Outcome]:
    """Start `simulate` in a thread that does not keep the program from ending."""
    future: Future[Outcome] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(simulate(simulator, x))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def timed_out(timeout: float | None) -> Outcome:
    """Return the outcome of a run that took too long."""
    return Outcome(None, f"TimeoutError: timed out after {timeout:g} s", timeout)


def describe_error(error: BaseException) -> str:
    """Return the error's type and message, and the end of a failed program's output."""
    lines = ["".join(traceback.format_exception_only(error)).strip()]
    cause = error if isinstance(error, subprocess.SubprocessError) else error.__cause__
    for stream in ("stdout", "stderr") if isinstance(cause, subprocess.SubprocessError) else ():
        text = getattr(cause, stream, None) or ""
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        if text.strip():
            lines.append(f"Its {stream} ends: {text.strip()[-_MAX_OUTPUT_CHARACTERS:]}")
    return "\n".join(lines)


class _TimeIsUp(BaseException):
    """Ends a run at its timeout. It is not an `Exception`, which a simulator might catch."""


@contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    if seconds is None or not hasattr(signal, "setitimer"):
        yield
        return

    def on_alarm(*_: Any) -> None:
        raise _TimeIsUp

    handler = signal.signal(signal.SIGALRM, on_alarm)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def _num_workers(executor: Any) -> int:
    """Return an executor's number of workers, or 0 if unknown. None has a public way to ask."""
    if executor is None:
        return 1
    client = getattr(executor, "_client", None)
    return sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)
