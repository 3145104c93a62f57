"""Factorisations are kept for as long as they hold, and no longer."""

import copy

import pytest
import torch
from torch.nn import Parameter

from rnamf_torch.emulators import copied
from tests.helpers import fitted, points, three_levels
from tests.inference.test_stacks import every_kernel

X = points(4, 2)


def kernel(model):
    return model.components[1][2].covar_module


def moved_to_shared_memory(model):
    kernel(model).log_lengthscale.share_memory_().data.add_(0.3)


CHANGES = {
    "through data": lambda m: kernel(m).log_lengthscale.data.add_(0.3),
    "through numpy": lambda m: kernel(m).width.numpy().fill(0.5),
    "new data": lambda m: setattr(kernel(m).ridge, "data", 2 * kernel(m).ridge.data),
    "new parameter": lambda m: setattr(kernel(m), "ridge", Parameter(2 * kernel(m).ridge.data)),
    "new memory": moved_to_shared_memory,
    "new module": lambda m: setattr(
        m.components[1][1], "mean_module", m.components[1][0].mean_module
    ),
    "fewer modules": lambda m: m.components[1].__delitem__(0),
    "weight": lambda m: m.components[0][0].weight.zero_(),
    "outputs": lambda m: m.levels[0].train_targets.data.mul_(1.1),
    "inputs": lambda m: m.levels[1].inputs.data[:, 0].mul_(0.9),
    "noise": lambda m: m.levels[0].noise.known.data.add_(0.1),
    "new runs": lambda m: m.levels[1].set_train_data(targets=m.levels[1].train_targets + 1),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("is_conditioned", [False, True])
def test_any_change_shows_in_the_next_prediction(change, is_conditioned):
    model = original = every_kernel()
    if is_conditioned:
        model = original.condition_on_observations(X[:1] / 2, X[:1, :1] + 7)
    before, untouched = model.predict(X).mean, original.predict(X).mean
    assert model.components.chain() is model.components.chain()
    change(model)
    afresh = copy.deepcopy(model)
    assert not torch.allclose(model.predict(X).mean, before)
    torch.testing.assert_close(model.predict(X), afresh.predict(X))
    assert not is_conditioned or torch.equal(original.predict(X).mean, untouched)


@pytest.mark.parametrize("level", range(3))
def test_a_fantasy_factorises_only_its_own_level_and_has_the_right_gradient(level):
    model = three_levels(slope=0.5)
    before = model.components.chain().levels

    def fantasy(x, y):
        return model.condition_on_observations(x, y, level=level)

    inputs = points(2, 1, 2, seed=1).requires_grad_(), points(3, 2, 1, 1).requires_grad_()
    after = fantasy(*inputs).components.chain().levels
    assert [a is b for a, b in zip(before, after)] == [i != level for i in range(3)]
    assert torch.autograd.gradcheck(
        lambda *new: tuple(fantasy(*new).predict(X)[:2]), inputs, fast_mode=True
    )


def test_a_copy_is_a_deep_copy():
    model = every_kernel()
    ours, theirs = copied(model), copy.deepcopy(model)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    assert [vars(m).keys() for m in ours.modules()] == [vars(m).keys() for m in theirs.modules()]
    addresses = [
        {t.data_ptr() for t in (*own.parameters(), *own.buffers()) if t.numel()}
        for own in (model, ours)
    ]
    assert not set.intersection(*addresses)
    gp = ours.levels[1]
    assert gp.noise._kernel[0] is gp.covar_module


def test_fantasies_on_the_log_scale_share_one_factorisation():
    model = fitted("currin", kernel="rbf", log_outputs=True)
    Y = 5 + points(3, 1, 1)
    fantasy = model.condition_on_observations(X[:1], Y)
    assert fantasy.components.chain().levels[1].predictors[0].kriging.factor.ndim == 2
    each = [model.condition_on_observations(X[:1], y).predict(X).mean for y in Y]
    torch.testing.assert_close(fantasy.predict(X).mean, torch.stack(each))


def test_only_exact_runs_are_taken_as_independent_of_a_new_input():
    def correlation(model, X):
        covariance = model.posterior(X).distribution.covariance_matrix
        return (covariance[0, 1] / covariance.diagonal()[:2].prod().sqrt()).abs()

    exact, noisy = fitted("currin"), fitted("currin", infer_noise=True)
    run = exact.train_X[1][:1]
    beside = torch.cat([run, run + 0.01])
    assert correlation(exact, beside) == 0 and correlation(noisy, beside) > 0.3
    assert correlation(exact, beside + 0.01) > 0.3
    # By the general formula, which a third input calls for, the covariance is negligible.
    covariance = exact.posterior(torch.cat([beside, X[:1]])).distribution.covariance_matrix
    assert covariance[0].abs().max() < 1e-5 * covariance[1, 1]
