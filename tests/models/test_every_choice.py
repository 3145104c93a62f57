"""Everything that the model offers works whatever it has chosen."""

import json

import pytest
import torch
from botorch.sampling import IIDNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from rnamf_torch import ALC, DataWarning, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.flawed import CHOICES, SQUARE, chosen
from tests.helpers import DATA, normal_rule, points, tensor

EVERY_CHOICE = pytest.mark.parametrize("name", CHOICES)
X = points(4, 2, seed=7)


@EVERY_CHOICE
def test_it_passes_through_the_runs_that_it_keeps(name):
    model = chosen(name)
    for level, gp in enumerate(model.levels):
        mean, variance = (part[:, level] for part in model.moments(gp.runs.X))
        torch.testing.assert_close(mean, gp.runs.y, rtol=1e-3, atol=1e-3)
        assert (variance.sqrt() < 1e-2 * gp.runs.y.std()).all()


@EVERY_CHOICE
def test_joint_draws_have_the_stated_moments_and_quantiles(name):
    table = torch.cat([X[[0, 0, 1, 1]], tensor([[0.5], [1], [0.5], [1]])], dim=1)
    posterior = chosen(name).fidelity_view().posterior(table)
    draws = IIDNormalSampler(torch.Size([40_000]), seed=0)(posterior)[..., 0]
    sd = posterior.variance[:, 0].sqrt()
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.03 * sd).all()
    gap = draws.T.cov() - posterior.distribution.covariance_matrix
    assert (gap.abs() < 0.06 * sd.outer(sd)).all()
    below = (draws < posterior.quantile(tensor(0.9))[:, 0]).double().mean(0)
    torch.testing.assert_close(below, torch.full_like(below, 0.9), atol=0.01, rtol=0)


@pytest.mark.parametrize("name", ["log", "shared solver noise"])
def test_the_top_moments_are_those_of_quadrature_over_the_level_below(name):
    model, (nodes, weights) = chosen(name), normal_rule(15)
    mean, variance = model.moments(X[:1])
    quantiles = tensor(stats.norm.cdf(nodes))
    lower = model.posterior(X[:1], level=0).quantile(quantiles)
    given = model.condition_on_observations(X[:1], lower, level=0).posterior(X[:1])
    means, variances = given.mean.flatten(), given.variance.flatten()
    assert abs(weights @ means - mean[0, 1]) < 0.05 * variance[0, 1].sqrt()
    total = weights @ (variances + (means - weights @ means) ** 2)
    assert 0.9 < total / variance[0, 1] < 1.1


@EVERY_CHOICE
def test_the_shares_sum_to_the_variance(name):
    model = chosen(name)
    shares = model.variance_decomposition(X)
    assert shares.min() >= 0
    torch.testing.assert_close(shares.sum(-1), model.moments(X).variance[:, -1], rtol=1e-5, atol=0)


@EVERY_CHOICE
def test_a_batch_of_fantasies_equals_each_on_its_own(name):
    model = chosen(name)
    for level in range(2):
        Y = IIDNormalSampler(torch.Size([2]), seed=0)(model.posterior(X[:1], level=level))
        both = model.condition_on_observations(X[:1], Y, level=level).moments(X)
        one = model.condition_on_observations(X[:1], Y[1], level=level).moments(X)
        torch.testing.assert_close([part[1] for part in both], list(one), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", ["log", "smooth link", "shared solver noise", "alone"])
@pytest.mark.parametrize("level", [0, 1])
def test_alc_is_the_drop_in_variance_after_the_runs_that_it_prices(name, level):
    model, x, reference = chosen(name), tensor([[0.93, 0.08]]), points(60, 2, seed=2)
    fantasy, levels = model, model.components.chain().needed(level)
    for run in levels:
        fantasy = fantasy.condition_on_observations(
            x, fantasy.posterior(x, level=run).mean, level=run
        )
    before, after = (m.moments(reference).variance[:, -1].mean() for m in (model, fantasy))
    gain = ALC(model, [1, 3], level, reference, log=False)(x) * sum((1, 3)[i] for i in levels)
    # Moments are matched, and the disagreement between kernels stays after a run.
    assert abs(gain - (before - after)) < 0.5 * (before - after) + 0.01 * before


@EVERY_CHOICE
def test_every_criterion_suggests_a_run(name):
    model = chosen(name)
    for criterion in ("alc", "almc", "alm", "ald"):
        run = suggest(model, SQUARE, [1, 3], criterion=criterion, candidates=X, mc_points=X / 2)
        assert run.scores[run.level].isfinite()
        if name == "alone":
            assert (run.levels, run.cost) == ((1,), 3)


@EVERY_CHOICE
def test_every_way_to_store_it_keeps_its_choices(name, tmp_path):
    model = chosen(name)
    runs = [[part.flip(0) for part in parts] for parts in (model.train_X, model.train_Y)]
    model.save(tmp_path / "model.pt")
    loaded, restored = Model.load(tmp_path / "model.pt"), Model(*runs)
    restored.load_state_dict(model.state_dict())
    given = Model(*runs, hyperparameters=json.loads(json.dumps(model.hyperparameters)))
    for other in (loaded, restored, given):
        torch.testing.assert_close(other.moments(X), model.moments(X), rtol=1e-4, atol=1e-8)
    assert loaded.choices == model.choices
    assert all(map(torch.equal, loaded.train_Y, model.train_Y))


def test_version_2_gives_the_stored_predictions_in_each_form():
    case = json.loads((DATA / "model-v2.json").read_text())
    loaded = Model.load(DATA / "model-v2-choices.pt")
    restored = Model(loaded.train_X, loaded.train_Y)
    restored.load_state_dict(torch.load(DATA / "model-v2-choices.pt", weights_only=True)["state"])
    given = Model(loaded.train_X, loaded.train_Y, hyperparameters=case["hyperparameters"])
    for model in (loaded, restored, given):
        ours = torch.stack(model.moments(case["X"]))
        torch.testing.assert_close(ours, tensor(case["moments"]), rtol=1e-5, atol=0)


def test_newer_states_and_hyperparameters_are_refused():
    model = chosen("log")
    with pytest.raises(ValueError, match="version 5.*Upgrade"):
        model.load_state_dict({**model.state_dict(), "members.version": tensor(5)})
    newer = [{**values, "version": 5} for values in model.hyperparameters]
    with pytest.raises(ValueError, match="version 5.*Upgrade"):
        Model(model.train_X, model.train_Y, hyperparameters=newer)


@pytest.mark.parametrize("name", ["log", "log inputs", "shared solver noise", "outliers"])
def test_a_level_is_an_exact_gp_in_the_users_units(name):
    model = chosen(name)
    gp = model.levels[0]
    for other in model.members[0]:
        other.weight.fill_(other is gp)
    gp.uncertain_terms.zero_()
    theirs, ours = gp.posterior(X), model.posterior(X, level=0)
    torch.testing.assert_close(theirs.mean, ours.mean, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(theirs.variance, ours.variance, rtol=1e-2, atol=1e-7)
    mll = ExactMarginalLogLikelihood(gp.likelihood, gp).train()
    assert mll(gp(*gp.train_inputs), gp.train_targets).isfinite()


def test_the_density_on_the_log_scale_is_scipys():
    posterior, value = chosen("log").posterior(X[:1]), tensor(1.5)
    spread = (posterior.variance / posterior.mean**2).log1p().item()
    expected = stats.lognorm(spread**0.5, scale=posterior.mean.item() / tensor(spread / 2).exp())
    assert posterior.density(value).item() == pytest.approx(expected.pdf(1.5))
    assert posterior.distribution.log_prob(value[None]).item() == pytest.approx(
        expected.logpdf(1.5)
    )
    noisy = chosen("log").posterior(X[:1], observation_noise=tensor([[0.2]]))
    torch.testing.assert_close(
        (noisy.mean, noisy.variance), (posterior.mean, posterior.variance + 0.2)
    )


def test_an_output_of_the_other_sign_leaves_the_log_scale():
    with pytest.warns(DataWarning, match="fitted again on the linear scale"):
        model = chosen("log").condition_on_observations(X[:1], tensor([-0.5]))
    assert model.posterior(X[:1]).mean.item() == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize("name", ["log", "smooth link", "outliers"])
def test_cross_validation_is_a_model_without_that_input_at_any_level(name):
    model = chosen(name)
    scores, values = model.cross_validate(refit=False), model.hyperparameters
    for row in (0, 5):
        keep = [(x != scores.X[row]).any(1) for x in model.train_X]
        runs = (
            [part[k] for part, k in zip(parts, keep)] for parts in (model.train_X, model.train_Y)
        )
        posterior = Model(*runs, hyperparameters=values).posterior(scores.X[row, None])
        assert scores.mean[row] == pytest.approx(posterior.mean.item(), rel=1e-4)
        assert scores.variance[row] == pytest.approx(posterior.variance.item(), rel=1e-3)
    assert f"all levels    RMSE {model.cross_validate().rmse:.3g}" in model.summary()


def test_the_summary_says_whether_the_cheap_runs_help():
    assert "the cheap runs help" in chosen("outliers").summary()
    assert "the cheap runs do not help" in chosen("alone").summary()
