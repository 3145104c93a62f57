"""One stock BoTorch loop of cost-aware knowledge gradient, with our model and with BoTorch's."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.model import Model
from botorch.optim import optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.common import print_table
from benchmarks.problems import FURTHER_PROBLEMS
from rnamf_torch import RecursiveNonAdditiveModel, nested_design
from rnamf_torch.test_functions import Problem, perdikaris

# Each is minimised, from an initial design of these sizes.
STUDIES = {
    "forrester (linear)": (FURTHER_PROBLEMS["forrester"], (6, 3)),
    "perdikaris (nonlinear)": (perdikaris, (13, 5)),
}
FIDELITIES = (0.0, 1.0)
CHECKPOINTS = (0, 6, 12)  # Cost beyond the initial design. A run costs 1 or 3.
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
GRID = torch.stack([torch.linspace(0, 1, 4001), torch.ones(4001)], dim=-1).double()


def ours(X: Tensor, Y: Tensor) -> Model:
    return RecursiveNonAdditiveModel.from_fidelity_table(X, Y).fit().fidelity_view()


def botorchs(X: Tensor, Y: Tensor) -> Model:
    gp = SingleTaskMultiFidelityGP(X, Y, 1e-6 * Y.var() * torch.ones_like(Y), data_fidelities=[1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def regrets(
    problem: Problem, sizes: tuple[int, ...], build: Callable[..., Model], seed: int
) -> list[float]:
    """At each checkpoint, how far the input with the best posterior mean is from the optimum."""

    def objective(X: Tensor) -> Tensor:
        low, high = (-simulator(X[:, :1]) for simulator in problem.simulators)
        return torch.where(X[:, 1] == 1, high, low)[:, None]

    torch.manual_seed(seed)
    design = nested_design(sizes, problem.bounds, seed=seed)
    X = torch.cat([torch.nn.functional.pad(x, (0, 1), value=s) for x, s in zip(design, FIDELITIES)])
    cost_model, truth = AffineFidelityCostModel({1: 2.0}, fixed_cost=1.0), objective(GRID)
    spent, history = 0.0, []
    while spent <= CHECKPOINTS[-1]:
        model = build(X, objective(X))
        with torch.no_grad():
            mean = model.posterior(GRID[:, None]).mean.flatten()
        history.append((spent, float(truth.max() - truth[mean.argmax()])))
        if spent == CHECKPOINTS[-1]:
            break
        criterion = qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=16,
            current_value=mean.max(),
            cost_aware_utility=InverseCostWeightedUtility(cost_model),
            project=lambda X: project_to_target_fidelity(X, {1: 1.0}, d=2),
        )
        options = {"maxiter": 15, "num_inner_restarts": 4, "raw_inner_samples": 128}
        choices = [{1: fidelity} for fidelity in FIDELITIES]
        x, _ = optimize_acqf_mixed(
            criterion,
            BOUNDS,
            1,
            3,
            choices,
            raw_samples=32,
            options=options,
            retry_on_optimization_warning=False,
        )
        X, spent = torch.cat([X, x.detach()]), spent + float(cost_model(x))
    return [[regret for cost, regret in history if cost <= limit][-1] for limit in CHECKPOINTS]


def main(repetitions: int = 5) -> None:
    rows = []
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (problem, sizes) in STUDIES.items():
            for model, build in (("Ours", ours), ("SingleTaskMultiFidelityGP", botorchs)):
                results = np.array(
                    [regrets(problem, sizes, build, seed) for seed in range(repetitions)]
                )
                rows.append([name, model, *np.median(results, axis=0), results[:, -1].max()])
    header = [f"Median regret at cost +{cost}" for cost in CHECKPOINTS]
    print_table(["Problem", "Model", *header, "Worst at the end"], rows)
