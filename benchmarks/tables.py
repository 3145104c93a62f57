"""Beside the peers on real tables of runs, which are not part of this repository."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from benchmarks.cases import Suite
from benchmarks.common import Settings
from benchmarks.comparison import COSTLY_RUNS, DEFAULT, report
from benchmarks.ours import emulate, emulate_costly_runs
from benchmarks.peers import ALL_PEERS
from benchmarks.real_tables import TABLES, splits

NUM_SPLITS = 5
# The test values are runs, so the intervals must include any noise.
METHODS = {
    DEFAULT: partial(emulate, observation_noise=True),
    COSTLY_RUNS: partial(emulate_costly_runs, observation_noise=True),
}


def suite(folder: Path) -> Suite:
    """The tables that the folder has."""
    cases = {}
    for name in TABLES:
        try:
            cases[name] = splits(name, folder, NUM_SPLITS)
        except FileNotFoundError as error:
            print(f"Left out {name}, as its file is missing: {error}\n")
    return Suite("tables", cases, ALL_PEERS)


def main(settings: Settings) -> None:
    if settings.data is not None and (tables := suite(settings.data)).cases:
        report(tables, METHODS, settings)
    else:
        print("Skipped: give --data the folder of real tables that docs/benchmarks.md describes.")
