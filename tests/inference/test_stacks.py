"""A level's components in one stack give what they give one by one."""

import pytest
import torch

from rnamf_torch import RecursiveNonAdditiveModel
from rnamf_torch.inference import mixture
from rnamf_torch.kernels import families_of
from tests.helpers import points, runs_of


def every_kernel(nested=True, lengthscale=0.3, **options):
    """Each default kernel at each level, some with solver noise or with fewer trend terms."""
    X, Y = runs_of("currin", (14, 8), nested=nested)
    if "cat_dims" in options:
        X = [torch.cat([x, (3 * x[:, :1]).floor()], dim=1) for x in X]
    dim, levels = X[0].shape[1], []
    for level in range(2):
        entries = [
            {
                "kernel": family.name,
                "weight": 1.0 + i,
                "lengthscale": [lengthscale + 0.05 * i] * dim + [2.0 + i] * level,
                "outputscale": 4.0 + i,
                "mean": 6.0,
                "slope": 0.1 * i * level,
                "uncertain_terms": i % (2 + level),
                "solver_noise": 0.01 * (i == 2),
                "nugget": 1e-6,
                **({"warp": [[1.0 - i] * dim, [0.5] * dim, [1.0] * dim]} if family.warped else {}),
                **({"ridge": [0.7] * dim} if family.ridged else {}),
            }
            for i, family in enumerate(families_of(None))
        ]
        levels.append({**entries[0], "others": entries[1:], "span": [[0.1] * dim, [0.9] * dim]})
    return RecursiveNonAdditiveModel(X, Y, hyperparameters=levels, **options)


def answers(model, X):
    X = X.clone().requires_grad_()
    fantasy = model.condition_on_observations(X[:, :1], 6 + points(4, 3, 1, 1), level=0)
    joint = fantasy.posterior(X[:, 1:]).distribution
    (gradient,) = torch.autograd.grad(joint.covariance_matrix.sum() + joint.mean.sum(), X)
    left_out = [(own.mean, own.variance) for own in model.leave_one_out()]
    shares = model.variance_decomposition(X)
    return model.moments(X), shares, joint.mean, joint.covariance_matrix, gradient, left_out


@pytest.mark.parametrize("options", [{}, {"nested": False}, {"cat_dims": [2]}], ids=str)
@pytest.mark.parametrize("lengthscale", [0.05, 0.6])
def test_a_stack_changes_no_answer(monkeypatch, options, lengthscale):
    model = every_kernel(lengthscale=lengthscale, **options)
    X = torch.cat([points(3, 4, 2), points(3, 4, 1, seed=1).round()], dim=-1)[..., : model.dim]
    stacked = answers(model, X)
    assert [len(state.expansions) for state in model.components.chain().states(X)] == [1, 1]
    monkeypatch.setattr(mixture, "_STACKED_RUNS", 0)
    apart = every_kernel(lengthscale=lengthscale, **options)
    assert len(apart.components.chain().states(X)[1].expansions) == len(families_of(None))
    torch.testing.assert_close(stacked, answers(apart, X), rtol=1e-6, atol=1e-8)
