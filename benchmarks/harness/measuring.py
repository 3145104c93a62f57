"""Time and memory."""

from __future__ import annotations

import gc
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch


@contextmanager
def quiet() -> Iterator[None]:
    """Warnings about flawed runs are expected here, and would bury the tables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result and the seconds that it took."""
    gc.collect()
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    """After one call to warm up."""
    function()
    return statistics.median(timed(function)[1] for _ in range(repeats))


def peak_memory() -> float:
    """The most that this process has held, in GiB."""
    if sys.platform == "linux":
        # Unlike getrusage, this does not start from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def in_parallel(function: Callable[[Any], Any], cases: Iterable[Any]) -> list[Any]:
    """The function of each case, on two cores of one thread each, and without warnings."""
    with ProcessPoolExecutor(2, get_context("spawn"), _work_quietly) as pool:
        return list(pool.map(function, cases))


def _work_quietly() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that its peak memory is its own. It has one thread, like the rest."""
    with ProcessPoolExecutor(1, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *args).result()
