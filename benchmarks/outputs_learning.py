"""Active learning of Burgers' curves, beside one-shot designs of the same cost."""

from __future__ import annotations

import numpy as np

from benchmarks import curves
from benchmarks.common import Settings, geometric_mean, print_table, quiet, uniform
from rnamf_torch import ActiveLearner, RecursiveNonAdditiveModel, rmse

NUM_SEEDS = 5
COSTS, BUDGET, INITIAL = [1, 10], 180, [14, 7]
ONE_SHOT = [(30, 15), (60, 12)]
BATCH = 4  # Jobs between two fits.


def campaign(seed: int) -> RecursiveNonAdditiveModel:
    """It chooses by ALC among a pool, which keeps the study short."""
    options = {"candidates": uniform(256, 3, seed), "mc_points": uniform(128, 3, seed + 100)}
    learner = ActiveLearner(None, curves.BOUNDS, COSTS, initial_sizes=INITIAL, seed=seed, **options)
    count = INITIAL[0]
    while jobs := learner.ask(count, budget=BUDGET):
        for job in jobs:
            learner.tell(job, {level: curves.BURGERS[level](job.X) for level in job.levels})
        count = BATCH
    return learner.model


def main(settings: Settings) -> None:
    errors = []
    for seed in range(settings.repetitions or NUM_SEEDS):
        cases = [curves.burgers(seed, sizes) for sizes in ONE_SHOT]
        with quiet():
            models = [campaign(seed), *(RecursiveNonAdditiveModel(*c[:2]).fit() for c in cases)]
        errors.append([rmse(cases[0].y_test, m.predict(cases[0].X_test).mean) for m in models])
        print(f"Seed {seed}: {[len(X) for X in models[0].train_X]} runs, {np.round(errors[-1], 5)}")
    means = [geometric_mean(column) for column in zip(*errors)]
    names = ["Active learning", *(f"One shot, {a} and {b} runs" for a, b in ONE_SHOT)]
    rows = [[name, mean, means[0] / mean] for name, mean in zip(names, means)]
    print_table(["Design", "RMSE", "Active learning over it"], rows)
