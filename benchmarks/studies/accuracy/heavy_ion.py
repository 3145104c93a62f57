"""Calibration of 17 parameters to 110 outputs of real runs, beside surmise.

A held-out run of the costly model is the truth. It is measured with the errors of the real
experiment, and the parameters are scaled to their priors' ranges.
"""

from __future__ import annotations

from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import stored
from benchmarks.harness.measuring import in_parallel, quiet, timed
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from benchmarks.problems.inverse import intervals
from rnamf_torch import RecursiveNonAdditiveModel, analysis

CHEAP_RUNS, COSTLY_RUNS, SPLITS = 250, 30, 24
_IDENTITY = {"seeds": [FIRST_REPORT_SEED, SPLITS], "runs": COSTLY_RUNS}


class Split(NamedTuple):
    """The runs in a random order. The last is the truth, and the first are fitted."""

    X: np.ndarray
    cheap: pd.DataFrame
    costly: pd.DataFrame
    sd: np.ndarray
    measured: np.ndarray
    real: np.ndarray


def _split(folder: Path, seed: int) -> Split:
    def read(name: str, **options: int) -> pd.DataFrame:
        return pd.read_csv(folder / "heavy_ion" / f"{name}.csv", **options)

    low, high = read("prior", index_col=0).to_numpy()
    real, variance = read("experiment", index_col=0).to_numpy()
    X, rng = (read("design").to_numpy() - low) / (high - low), np.random.default_rng(seed)
    order, sd = rng.permutation(len(X)), np.sqrt(variance)
    cheap, costly = (read(name).iloc[order] for name in ("model_0", "model_3"))
    return Split(X[order], cheap, costly, sd, rng.normal(costly.iloc[-1], sd), real)


def _ours(split: Split, with_cheap: bool, measured: np.ndarray) -> analysis.Calibration:
    levels = [(split.cheap, CHEAP_RUNS)] * with_cheap + [(split.costly, COSTLY_RUNS)]
    model = RecursiveNonAdditiveModel(*zip(*((split.X[:n], Y.iloc[:n]) for Y, n in levels))).fit()
    return analysis.calibrate(model, measured, sd=split.sd, prior=[(0, 1)] * split.X.shape[1])


def _measure(folder: Path, case: tuple[bool, int]) -> list[float]:
    split = _split(folder, case[1])
    found, seconds = timed(_ours, split, case[0], split.measured)
    return [*intervals(found.samples.numpy(), split.X[-1]), seconds]


def _measure_surmise(folder: Path, seed: int) -> list[float]:
    """Its PCGPwM emulator of the costly runs, with its sampler PTLMC. Outputs are in sds."""
    import surmise

    split, rng = _split(folder, seed), np.random.default_rng(seed)
    surmise.set_RNG(rng)

    class Uniform:
        @staticmethod
        def lpdf(theta: np.ndarray) -> np.ndarray:
            return np.where(((theta > 0) & (theta < 1)).all(1), 0.0, -np.inf)[:, None]

        @staticmethod
        def lpdf_grad(theta: np.ndarray) -> np.ndarray:
            return np.zeros_like(theta)

        @staticmethod
        def rnd(count: int) -> np.ndarray:
            return rng.random((count, split.X.shape[1]))

    def sample() -> np.ndarray:
        x, Y = (
            np.arange(len(split.sd))[:, None],
            (split.costly.to_numpy() / split.sd)[:COSTLY_RUNS].T,
        )
        emulator = surmise.emulator(x, split.X[:COSTLY_RUNS], Y, method="PCGPwM")
        chains = {"nChains": 16, "samplesPerChain": 400, "nSamples": 6400, "theta0": None}
        options = {"sampler": "PTLMC", "nTemperatures": 32, "maxTemperature": 30, "verbose": False}
        found = surmise.calibrator(
            x,
            split.measured / split.sd,
            np.ones(len(x)),
            Uniform,
            chains | options,
            emulator,
            "directbayeswoodbury",
        )
        return found.info["thetarnd"]

    samples, seconds = timed(sample)
    return [*intervals(samples, split.X[-1]), seconds]


def refresh(settings: Settings) -> None:
    def figures() -> stored.Entry:
        seeds = range(FIRST_REPORT_SEED, FIRST_REPORT_SEED + SPLITS)
        found = np.round(in_parallel(partial(_measure_surmise, settings.data), seeds), 3)
        return {"version": f"surmise {version('surmise')}", "splits": found.tolist()}

    if settings.data is None:
        raise SystemExit("The heavy-ion runs are missing. Pass --data FOLDER.")
    stored.record("heavy_ion", "calibration", "surmise", _IDENTITY, figures, settings.resume)


def _row(name: str, found: np.ndarray) -> list[object]:
    errors = found.std(0, ddof=1) / len(found) ** 0.5
    cells = [f"{mean:.3f} ± {error:.3f}" for mean, error in zip(found.mean(0)[:2], errors)]
    return [name, *cells, float(np.median(found[:, 2])), float(found[:, 2].max())]


def main(settings: Settings) -> None:
    if settings.data is None:
        print("The heavy-ion runs are left out. Pass --data FOLDER.\n")
        return
    first = 0 if settings.development_only else FIRST_REPORT_SEED
    seeds = range(first, first + (settings.repetitions or SPLITS))
    found = in_parallel(partial(_measure, settings.data), product((True, False), seeds))
    both, alone = np.reshape(found, (2, -1, 3))
    rows = [_row("250 cheap and 30 costly runs", both), _row("The 30 alone", alone)]
    if not settings.development_only:
        peer = stored.required("heavy_ion", "calibration", "surmise", _IDENTITY)["splits"]
        rows.append(_row("surmise, on the 30", np.array(peer)[: len(seeds)]))
    print_table(
        ["Emulator", "Coverage", "Width over the prior's range", "Median seconds", "Most"], rows
    )
    print(f"The cheap runs narrowed the intervals in {(both < alone)[:, 1].sum()} of {len(seeds)}.")
    with quiet():
        split = _split(settings.data, first)
        verdict = _ours(split, True, split.real).summary().splitlines()[-4:]
    print("\nOf the real measurements:", *verdict, sep="\n")
