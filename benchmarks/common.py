"""Settings, timing, tables and test points that the studies share."""

from __future__ import annotations

import gc
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch.test_functions import Problem

DATA = Path(__file__).parent / "data"
IMAGES = Path(__file__).parent.parent / "docs" / "images"


@dataclass(frozen=True)
class Settings:
    """The command line's options, which `python -m benchmarks --help` explains."""

    repetitions: int | None = None
    data: Path | None = None
    development_only: bool = False
    refresh_peers: bool = False
    record_release: str | None = None
    resume: bool = False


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


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


def uniform(count: int, dim: int, seed: int = 0) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).random((count, dim)))


def held_out(problem: Problem, count: int = 1000) -> tuple[Tensor, Tensor]:
    """Test inputs and the top level's outputs there."""
    X = uniform(count, problem.dim, seed=12345)
    return X, problem.simulators[-1](X)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    """In Markdown, with three significant digits."""
    print(f"{title}\n" if title else "")
    for row in (header, ["---"] * len(header), *rows):
        cells = [f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in row]
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def peak_memory() -> float:
    """The most that this process has held, in GiB."""
    if sys.platform == "linux":
        # Unlike getrusage, this does not start from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that its peak memory is its own. It has one thread, like the rest."""
    with ProcessPoolExecutor(1, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *args).result()
