"""Timing, scores, tables and data that the studies share."""

from __future__ import annotations

import gc
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rnamf_torch import coverage, crps, rmse
from rnamf_torch.test_functions import Problem

DATA = Path(__file__).parent / "data"
IMAGES = Path(__file__).parent.parent / "docs" / "images"
PAPER = {"kernel": "rbf", "trend": "constant"}


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result and the seconds that it took."""
    gc.collect()
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def scores(truth: Any, mean: Any, variance: Any) -> tuple[float, float, float]:
    """RMSE, CRPS and 95% coverage. A peer's negative variances count as zero."""
    variance = np.maximum(np.asarray(variance), 0)
    return rmse(truth, mean), crps(truth, mean, variance), coverage(truth, mean, variance)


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
