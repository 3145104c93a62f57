"""Running simulators, in this process or on an executor, and reporting each result at once."""

from __future__ import annotations

import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from rnamf_torch.data import require_count
from rnamf_torch.learning.ledger import Job
from rnamf_torch.learning.outcomes import Outcome, Simulator, describe, simulate

Report = Callable[[Job, Outcome], None]


class Workers:
    """The runs in flight. They outlive an interrupted `run`, and still report when they end."""

    def __init__(self) -> None:
        self.running: dict[int, Future[Outcome]] = {}
        self.capacity = 1
        self._executor: Any = None
        self._ended: queue.SimpleQueue[tuple[int, BaseException | None]] = queue.SimpleQueue()

    def use(self, executor: Any, workers: int | None) -> None:
        """Send further runs to this executor or Dask client, or with None run them in process."""
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask client, not {executor!r}.")
        if executor is None and workers not in (None, 1):
            raise ValueError(
                "Several workers need an executor, such as ThreadPoolExecutor(workers)."
            )
        workers = _size(executor) if workers is None else workers
        require_count(workers, "workers")
        self._executor, self.capacity = executor, workers

    @property
    def has_room(self) -> bool:
        """Whether a worker is idle."""
        return len(self.running) < self.capacity

    def start(self, job: Job, simulator: Simulator, report: Report) -> None:
        """Run the job's lowest open level."""
        x = job.X[0].tolist()
        if self._executor is None:
            report(job, simulate(simulator, x))
            return

        def finish(future: Future[Outcome]) -> None:
            try:
                report(job, _outcome(future))
            except BaseException as error:
                self._ended.put((job.id, error))
            else:
                self._ended.put((job.id, None))

        future = self._executor.submit(simulate, simulator, x)
        self.running[job.id] = future
        future.add_done_callback(finish)

    def collect(self, wait: bool) -> None:
        """Free the workers whose runs have ended, and raise what went wrong in reporting."""
        while self.running and (wait or not self._ended.empty()):
            id, error = self._ended.get()
            wait = False
            if not self.running.pop(id).cancelled() and error is not None:
                raise error

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, ()


def _size(executor: Any) -> int:
    if executor is None:
        return 1
    if hasattr(executor, "_client") and (threads := sum(executor._client.nthreads().values())):  # noqa: SLF001
        return threads
    if hasattr(executor, "_max_workers"):
        return executor._max_workers  # noqa: SLF001
    raise ValueError("Pass workers=, the number of runs that the executor can take at once.")


def _outcome(future: Future[Outcome]) -> Outcome:
    """A run that takes its worker down has failed. Any other error here is not the simulator's."""
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            return Outcome(None, describe(error))
        error.add_note("The executor could not run the simulator. The job is still pending.")
        raise
