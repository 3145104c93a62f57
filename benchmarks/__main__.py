"""Run the named studies, or all, and print their tables in Markdown."""

from __future__ import annotations

import argparse
import importlib
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks.common import Settings

ACCURACY = ("emulation", "further", "rough", "tables")
WITH_STORED_PEERS = (*ACCURACY, "learning", "optimisation", "outputs")
STUDIES = (
    *WITH_STORED_PEERS,
    "criteria",
    "rough_learning",
    "real_data",
    "speed",
    "scaling",
    "large",
    "campaigns",
    "outputs_scaling",
    "outputs_learning",
    "categories",
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="study", help=", ".join(STUDIES))
    add("--repetitions", type=int, help="fewer than usual, for a quick look; saves no picture")
    add(
        "--data", type=Path, metavar="FOLDER", help="the real tables, for the studies that use them"
    )
    add("--development-only", action="store_true", help="leave out the held-aside simulators")
    add("--refresh-peers", action="store_true", help="only rerun the peers and store their figures")
    add("--record-release", metavar="LABEL", help="only store the present default's figures")
    add("--resume", action="store_true", help="with either, keep stored figures that are current")
    return parser


def main() -> None:
    parser = _parser()
    options = vars(parser.parse_args())
    names, settings = options.pop("studies"), Settings(**options)
    stores = settings.refresh_peers or settings.record_release
    allowed = ACCURACY if settings.record_release else WITH_STORED_PEERS if stores else STUDIES
    if unknown := set(names) - set(allowed):
        parser.error(f"choose studies from {', '.join(allowed)}, not {', '.join(sorted(unknown))}")
    if settings.repetitions is not None and (stores or settings.repetitions < 1):
        parser.error("--repetitions must be positive, and is not for figures that are stored")
    torch.set_num_threads(1)
    for name in names or allowed:
        study = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n", flush=True)
        with threadpool_limits(1):
            study.main(settings)


if __name__ == "__main__":
    main()
