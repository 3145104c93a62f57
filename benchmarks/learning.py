"""Active learning with the paper's designs, costs and budgets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.blade import COSTS, blade
from benchmarks.common import IMAGES, held_out, print_table, scores
from benchmarks.rivals import History, cokriging_cv, mr_sur
from rnamf_torch import ActiveLearner, RecursiveNonAdditiveModel, nested_design
from rnamf_torch.test_functions import Problem, park, perdikaris

# The problem, its costs, its budget and its number of test points.
STUDIES = ((perdikaris, (1, 3), 80, 1000), (park, (1, 3), 130, 1000), (blade, COSTS, 160, 100))


def learn(
    problem: Problem,
    X: list[Tensor],
    Y: list[Tensor],
    costs: Sequence[float],
    budget: float,
    X_test: Tensor,
    seed: int,
    criterion: str,
) -> History:
    history = []

    def note(learner: ActiveLearner) -> None:
        posterior = learner.model.posterior(X_test)
        history.append((learner.spent, posterior.mean.numpy(), posterior.variance.numpy()))

    learner = ActiveLearner(
        problem.simulators,
        problem.bounds,
        costs,
        train_X=X,
        train_Y=Y,
        criterion=criterion,
        seed=seed,
    )
    note(learner)
    learner.run(budget, callback=note, progress=False)
    return history


def one_shot(
    problem: Problem,
    X: list[Tensor],
    Y: list[Tensor],
    costs: Sequence[float],
    budget: float,
    X_test: Tensor,
    seed: int,
) -> History:
    """A fresh nested design for the whole budget, in the proportions of the initial one."""
    costly = int(budget / np.dot(costs, problem.sizes) * problem.sizes[1])
    sizes = [int((budget - costly * costs[1]) / costs[0]), costly]
    X = nested_design(sizes, problem.bounds, seed=seed)
    posterior = RecursiveNonAdditiveModel(X, problem.evaluate(X)).fit().posterior(X_test)
    return [(float(np.dot(costs, sizes)), posterior.mean.numpy(), posterior.variance.numpy())]


METHODS = {
    **{name.upper(): partial(learn, criterion=name) for name in ("alc", "almc", "alm", "ald")},
    "CoKriging-CV": cokriging_cv,
    "MR-SUR": mr_sur,
    "One-shot design": one_shot,
}


def main(repetitions: int = 10) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    finals = []
    for axes, (problem, costs, budget, count) in zip(figure.subplots(1, 3), STUDIES):
        X_test, truth = held_out(problem, count)
        grid = np.linspace(np.dot(costs, problem.sizes), budget, 200)
        finals.append({})
        for name, method in METHODS.items():
            curves, ends = [], []
            for seed in range(repetitions):
                X = nested_design(problem.sizes, problem.bounds, seed=seed)
                history = method(problem, X, problem.evaluate(X), costs, budget, X_test, seed)
                steps = np.array([scores(truth, mean, variance) for _, mean, variance in history])
                reached = np.searchsorted([spent for spent, *_ in history], grid + 1e-9) - 1
                curves.append(np.where(reached >= 0, steps[reached, 0], np.nan))
                ends.append(steps[-1])
            finals[-1][name] = np.median(ends, axis=0)
            style = "k*" if method is one_shot else "-" if name.startswith("AL") else "--"
            shown = slice(-1 if method is one_shot else 0, None)
            axes.semilogy(grid[shown], np.median(curves, axis=0)[shown], style, label=name)
        axes.set(title=problem.name, xlabel="cost", ylabel="median RMSE")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False
    )
    figure.savefig(IMAGES / "learning.png", dpi=90)
    header = [f"{study[0].name} {metric}" for study in STUDIES for metric in ("RMSE", "coverage")]
    rows = [[name, *(final[name][i] for final in finals for i in (0, 2))] for name in METHODS]
    print_table(["Method", *header], rows)
