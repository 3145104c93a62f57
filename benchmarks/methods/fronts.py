"""Searches for a front: ours, Optuna's and BoTorch's. Only top-level runs count for any."""

from __future__ import annotations

import torch
from torch import Tensor

from benchmarks.harness.costs_to_reach import Curve
from benchmarks.methods.budgets import LIGHT_SEARCH
from benchmarks.problems.fronts import FrontTask
from benchmarks.problems.points import uniform
from rnamf_torch import ActiveLearner, Pareto

_MOST_CHEAP_RUNS = 100  # After these, MOMF runs only the top level, or it would take hours.


class _Runs:
    """The curve of the top-level runs so far."""

    def __init__(self, problem: FrontTask) -> None:
        self.problem, self.Y = problem, []
        self.curve = Curve([], [], problem.task.budget, "front")

    def add(self, spent: float, y: Tensor) -> None:
        self.Y.append(torch.as_tensor(y, dtype=torch.float64).flatten())
        self.curve.costs.append(spent)
        self.curve.errors.append(self.problem.missing_share(torch.stack(self.Y)))


def our_front(problem: FrontTask, seed: int) -> Curve:
    task, count, runs = problem.task, problem.objectives, _Runs(problem)
    size = task.simulators[-1](task.bounds).shape[1]
    goal = Pareto(maximize=range(count), subject_to=dict.fromkeys(range(count, size), (0, None)))
    learner = ActiveLearner(
        task.simulators, task.bounds, task.costs, goal=goal, seed=seed, **LIGHT_SEARCH
    )

    def is_solved(_: ActiveLearner) -> bool:
        top = [run for run in learner.history if run.level == learner.num_levels - 1]
        for run in top[len(runs.Y) :]:
            runs.add(run.spent, run.y)
        return runs.curve.is_solved

    is_solved(learner.run(task.budget, callback=is_solved, progress=False))
    return runs.curve


def optuna_front(problem: FrontTask, seed: int) -> Curve:
    """Optuna's `GPSampler` on costly runs, told that they are exact. Ten at random open it."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    task, count, runs = problem.task, problem.objectives, _Runs(problem)
    is_limited = task.simulators[-1](task.bounds).shape[1] > count
    sampler = optuna.samplers.GPSampler(
        seed=seed,
        deterministic_objective=True,
        constraints_func=(lambda trial: trial.user_attrs["excess"]) if is_limited else None,
    )
    study = optuna.create_study(sampler=sampler, directions=["maximize"] * count)
    while len(runs.Y) < task.budget and not runs.curve.is_solved:
        trial = study.ask()
        x = [trial.suggest_float(f"x{i}", 0, 1) for i in range(task.dim)]
        y = task.simulators[-1](task.bounds.new_tensor([x]))[0]
        trial.set_user_attr("excess", (-y[count:]).tolist())
        study.tell(trial, y[:count].tolist())
        runs.add(len(runs.Y) + 1.0, y)
    return runs.curve


def momf_front(problem: FrontTask, seed: int) -> Curve:
    """BoTorch's MOMF (Irshad and others 2021), for problems without limits.

    The fidelity is one more input and one more objective. It opens with `5 (d + 1)` cheap runs and
    three costly ones. Its reference is the worst value of each output in those.
    """
    from botorch.acquisition.multi_objective.multi_fidelity import MOMF
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf_mixed
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
    from botorch.utils.sampling import manual_seed
    from gpytorch.mlls import ExactMarginalLogLikelihood

    task, runs, X, Y, paid = problem.task, _Runs(problem), [], [], []
    (cheap, costly), dim = task.costs, task.dim

    def run(x: Tensor, level: int) -> None:
        y = task.simulators[level](x[None])[0]
        X.append(torch.cat([x, x.new_tensor([level])]))
        Y.append(torch.cat([y, y.new_tensor([level])]))
        paid.append(task.costs[level])
        if level:
            runs.add(sum(paid), y)

    for level, count in enumerate([5 * (dim + 1), 3]):
        for x in uniform(count, dim, seed + level):
            run(x, level)
    reference, cube = torch.stack(Y).amin(0), torch.tensor([[0.0], [1.0]]).double()
    reference[-1] = -0.1
    while sum(paid) + costly <= task.budget and not runs.curve.is_solved:
        with manual_seed(seed + len(X)):
            model = SingleTaskGP(torch.stack(X), torch.stack(Y))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            criterion = MOMF(
                model,
                reference.tolist(),
                FastNondominatedPartitioning(reference, torch.stack(Y)),
                cost_call=lambda Z: cheap + (costly - cheap) * Z[..., -1:],
            )
            levels = [0.0, 1.0][paid.count(cheap) >= _MOST_CHEAP_RUNS :]
            x = optimize_acqf_mixed(
                criterion,
                cube.expand(2, dim + 1),
                q=1,
                fixed_features_list=[{dim: level} for level in levels],
                options={"maxiter": 40},
                **LIGHT_SEARCH,
            )[0][0]
        run(x[:-1], int(x[-1]))
    return runs.curve
