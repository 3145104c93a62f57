"""Time and memory as the outputs grow tenfold."""

from __future__ import annotations

import time

import numpy as np

from benchmarks import curves
from benchmarks.common import Settings, in_new_process, peak_memory, print_table, quiet
from rnamf_torch import RecursiveNonAdditiveModel

SIZES = (1_000, 10_000, 100_000)


def measure(size: int) -> tuple[float, float]:
    """The seconds and extra GiB to fit Burgers' curves at this many places, and predict 100."""
    case = curves.burgers(0)
    train_Y = [
        np.stack([np.interp(np.linspace(0, 1, n), np.linspace(0, 1, len(y)), y) for y in Y])
        for n, Y in zip((size // 4, size), case.train_Y)
    ]
    start, before = time.process_time(), peak_memory()
    with quiet():
        RecursiveNonAdditiveModel(case.train_X, train_Y).fit().predict(case.X_test[:100])
    return time.process_time() - start, peak_memory() - before


def main(settings: Settings) -> None:
    rows = [[f"{size:,}", *in_new_process(measure, size)] for size in SIZES]
    print_table(["Outputs", "Seconds", "Extra memory, GiB"], rows)
