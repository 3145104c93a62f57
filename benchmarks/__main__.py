"""Run the named studies, or all, and print their tables in Markdown."""

from __future__ import annotations

import argparse
import importlib

import torch
from threadpoolctl import threadpool_limits

STUDIES = (
    "emulation",
    "further",
    "learning",
    "speed",
    "scaling",
    "real_data",
    "optimisation",
    "campaigns",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=", ".join(STUDIES))
    parser.add_argument("--repetitions", type=int, help="fewer than usual, for a quick look")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study is called {sorted(unknown)}")
    options = {"repetitions": arguments.repetitions} if arguments.repetitions else {}
    torch.set_num_threads(1)
    for name in arguments.studies or STUDIES:
        study = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n", flush=True)
        with threadpool_limits(1):
            study.main(**options)


if __name__ == "__main__":
    main()
