"""BoTorch's multi-fidelity knowledge gradient, with the light settings of a benchmark."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions.errors import ModelFittingError, OptimizationGradientError
from botorch.models import GenericDeterministicModel, SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from benchmarks.problems.fidelities import Tunable
from benchmarks.problems.points import uniform

MOST_STEPS = 40  # It may ask for many of the cheapest runs, at several seconds a choice.
_FANTASIES, _SEARCH = 16, {"q": 1, "num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 50}}


def knowledge_gradient(problem: Tunable, seed: int) -> tuple[float, float]:
    """Return the target's value at the design that it recommends, and what it has spent.

    It opens with `2 (d + 1)` runs at even fidelities, and keeps the cost of one confirming run.
    """
    dim, bounds = problem.task.dim, problem.bounds
    targets = dict(enumerate(problem.target, dim))
    prices = GenericDeterministicModel(
        lambda X: problem.cost(X.flatten(0, -2)).view(*X.shape[:-1], 1)
    )
    X = torch.lerp(*bounds, uniform(2 * (dim + 1), bounds.shape[1], seed))

    def fitted() -> tuple[SingleTaskMultiFidelityGP, Tensor, Tensor]:
        model = SingleTaskMultiFidelityGP(
            X, problem.simulator(X)[:, None], data_fidelities=[*targets]
        )
        with suppress(ModelFittingError):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        search = _SEARCH | {"num_restarts": 4, "raw_samples": 512}
        return model, *optimize_acqf(PosteriorMean(model), bounds, fixed_features=targets, **search)

    with manual_seed(seed):
        model, best, value = fitted()
        for _ in range(MOST_STEPS):
            criterion = qMultiFidelityKnowledgeGradient(
                model,
                num_fantasies=_FANTASIES,
                current_value=value,
                cost_aware_utility=InverseCostWeightedUtility(prices),
                project=partial(
                    project_to_target_fidelity, target_fidelities=targets, d=X.shape[1]
                ),
            )
            try:
                x = optimize_acqf(criterion, bounds, **_SEARCH)[0]
            except (NotPSDError, OptimizationGradientError):  # Now and then, on exact runs.
                x = torch.lerp(*bounds, torch.rand_like(X[:1]))
            longer = torch.cat([X, x])
            if problem.cost(longer).sum() + 1 > problem.task.budget:
                break
            X = longer
            model, best, value = fitted()
    return float(problem.simulator(best)), float(problem.cost(X).sum()) + 1
