"""Outputs that keep within bounds, and runs that sit on them."""

import math

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from scipy import integrate, stats

from rnamf_torch import (
    ALC,
    ActiveLearner,
    DataWarning,
    Maximize,
    RecursiveNonAdditiveModel,
    Threshold,
    analysis,
    nested_design,
    rmse,
)
from rnamf_torch.inference import censoring
from rnamf_torch.scales import Bounded, scale_from
from tests.helpers import points, tensor

SQUARE, TEST = [[0, 0], [1, 1]], points(1000, 2, seed=7)
X = nested_design([36, 14], SQUARE, seed=1)
QUICK = {"num_restarts": 2, "raw_samples": 32}
SCALES = {
    "clipped": (0, 1, 0, 0),
    "logit": (0, 1, 1e-7, 1e-7),
    "open above": (2, math.inf, 0.2, 0),
    "open below": (-math.inf, -1, 0, 0),
    "onset": (0, 1, 0, 0.03),
}


def driver(x, level=1):
    return (3 * x[:, 0]).sin() + x[:, 1] ** 2 - 1 + (1 - level) * 0.2 * (x[:, 0] - x[:, 1])


def damage(x, level=1):
    return driver(x, level).clamp_min(0)


def fraction(x, level=1):
    return (8 * driver(x, level)).sigmoid()


def both_ends(x, level=1):
    return (0.5 + 1.5 * driver(x, level)).clamp(0, 1)


def fit(response, bounds=(0, 1), inputs=X, **options):
    Y = [response(x, level) for level, x in enumerate(inputs)]
    return RecursiveNonAdditiveModel(inputs, Y, output_bounds=bounds, **options).fit()


def is_within(values, lower=0, upper=1):
    return bool(((lower <= values) & (values <= upper)).all())


@pytest.fixture(scope="module", params=[damage, fraction, both_ends], ids=lambda f: f.__name__)
def case(request):
    return request.param, fit(request.param)


@pytest.mark.parametrize("name", SCALES)
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.5), (-1.2, 0.3), (1.0, 1e-3), (2.0, 2.0)])
def test_moments_agree_with_adaptive_quadrature(name, mean, sd):
    scale = Bounded.between(*tensor(SCALES[name]))
    corners = [(float(scale(end)) - mean) / sd for end in scale.support() if end.isfinite()]

    def expected(function):
        def integrand(u):
            return function(float(scale.inverse(tensor(mean + sd * u))), u) * stats.norm.pdf(u)

        inside = [u for u in corners if abs(u) < 14]
        return integrate.quad(integrand, -14, 14, points=[0, *inside], epsabs=1e-15)[0]

    first = expected(lambda y, u: y)
    found = (
        *scale.moments(tensor(mean), tensor(sd**2)),
        scale.mean_slope(tensor(mean), tensor(sd**2)),
    )
    wanted = (
        first,
        expected(lambda y, u: (y - first) ** 2),
        expected(lambda y, u: (y - first) * u / sd),
    )
    np.testing.assert_allclose(torch.stack(found), wanted, rtol=2e-4, atol=1e-11)


@pytest.mark.parametrize("name", SCALES)
def test_the_map_inverts_and_has_its_derivative_also_beside_another_kind(name):
    alone = Bounded.between(*tensor(SCALES[name]))
    lower, upper = (float(end.clamp(-9, 9)) for end in alone.support())
    y = torch.linspace(lower, upper, 9, dtype=torch.float64)[:, None].repeat(1, 2).requires_grad_()
    scale = scale_from(torch.stack([alone.stored, 0 * alone.stored]))
    torch.testing.assert_close(scale.inverse(scale(y)), y)
    slope = torch.autograd.grad(scale(y).sum(), y)[0]
    torch.testing.assert_close(scale.log_jacobian(y).exp(), slope)


def test_covariances_agree_with_monte_carlo():
    scale, mean = Bounded.between(*tensor(SCALES["clipped"])), tensor([0.1, 0.8, -0.4])
    root = tensor([[0.5, 0, 0], [0.3, 0.3, 0], [-0.2, 0.1, 0.3]])
    draws = scale.inverse(mean + torch.randn(10**6, 3, dtype=torch.float64) @ root.T)
    torch.testing.assert_close(
        scale.covariance(mean, root @ root.T), draws.T.cov(), atol=2e-3, rtol=0
    )


def test_censored_runs_give_the_posterior_of_rejection_sampling(monkeypatch):
    monkeypatch.setattr(censoring, "_CLEARANCE", 1e-9)
    monkeypatch.setattr(censoring, "_PRIOR_VARIANCE", 1e6)
    x, y = tensor([0, 0.15, 0.4, 0.55, 0.7, 1]), tensor([0.9, 0.4, 0, 0, 0, 0.5])
    values = [{"lengthscale": [0.2], "outputscale": 1.0}]
    options = {"kernel": "rbf", "trend": "zero", "hyperparameters": values}
    model = RecursiveNonAdditiveModel([x[:, None]], [y], output_bounds=(0, None), **options)
    new = tensor([0.25, 0.33, 0.62, 0.8, 0.9])
    known, others = x[y > 0], torch.cat([x[y == 0], new])

    def kernel(a, b):
        return (-((a[:, None] - b) ** 2) / 0.08).exp()

    weights = torch.linalg.solve(kernel(known, known), kernel(known, others)).T
    covariance = kernel(others, others) - weights @ kernel(known, others)
    draws = torch.distributions.MultivariateNormal(weights @ y[y > 0], covariance).sample([400_000])
    draws = draws[(draws[:, :3] <= 0).all(1), 3:]
    found = model.posterior(new[:, None])
    torch.testing.assert_close(found.latent_mean[:, 0], draws.mean(0), atol=0.02, rtol=0)
    torch.testing.assert_close(found.latent_variance[:, 0].sqrt(), draws.std(0), atol=0, rtol=0.1)


def test_it_is_more_accurate_and_its_intervals_hold(case):
    response, model = case
    mean, _, lower, upper = model.predict(TEST)
    truth, plain = response(TEST), fit(response, None)
    assert rmse(truth, mean) < 0.5 * rmse(truth, plain.predict(TEST).mean)
    assert ((lower <= truth) & (truth <= upper)).double().mean() > 0.85
    torch.testing.assert_close(model.predict(X[1]).mean, response(X[1]), atol=1e-3, rtol=0)
    assert model.cross_validate(refit=False).coverage > 0.75
    assert is_within(torch.stack(model.leave_one_out()[0].interval))
    assert "output_bounds" in model.summary() and "look like fractions" not in model.summary()


def test_everything_that_it_gives_keeps_within_the_bounds(case):
    model, far = case[1], 3 * points(40, 2) - 1
    for level in (0, 1):
        for noise in (False, True):
            mean, sd, *ends = model.predict(far, level=level, observation_noise=noise)
            assert is_within(torch.stack([mean, *ends])) and is_within(sd, 0, 0.5)
        assert is_within(model.posterior(far, level=level).rsample(torch.Size([50])))
        assert is_within(model.sample_paths(20, level=level, seed=0)(far))
    limit = analysis.extrapolate(model, [0.2, 0.1], order=2)
    assert is_within(limit.predict(far).upper) and is_within(limit.sample_paths(9, seed=0)(far))
    exported = torch.export.export(model.to_module(), (far,)).module()
    torch.testing.assert_close(tuple(exported(far)), model.predict(far)[:2], atol=1e-6, rtol=1e-5)


def test_onnx_gives_the_same_predictions(tmp_path):
    model = fit(lambda x, _: 1 - (-3 * damage(x)).exp(), inputs=X[:1])
    model.to_module().save_onnx(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    found = session.run(None, {session.get_inputs()[0].name: TEST[:50].numpy()})
    np.testing.assert_allclose(found, torch.stack(model.predict(TEST[:50])[:2]), atol=1e-6)


def test_repeats_on_a_bound_are_pooled():
    inputs = [points(15, 2).repeat(3, 1)]
    noise = 0.02 * torch.randn(45, dtype=torch.float64)
    options = {"inputs": inputs, "infer_noise": True}
    model, plain = (
        fit(lambda x, _: (driver(x) + noise).clamp(-0.3, 0.1), bounds, **options)
        for bounds in ((-0.3, 0.1), None)
    )
    truth = driver(TEST).clamp(-0.3, 0.1)
    assert rmse(truth, model.predict(TEST).mean) < rmse(truth, plain.predict(TEST).mean)
    assert model.levels[0].train_targets.max() == 0.1


def test_paths_follow_the_posterior_past_the_bound():
    view, inputs = fit(damage).normal_view(), TEST[:30]
    paths, posterior = view.sample_paths(2000, seed=0)(inputs), view.posterior(inputs)
    sd = posterior.variance[:, 0].sqrt()
    assert (posterior.mean < -0.1).any()
    assert ((paths.mean(0) - posterior.mean[:, 0]).abs() < 0.25 * sd + 1e-5).all()
    assert (paths.std(0) / sd).median() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_the_probability_at_a_bound_is_right():
    model, truth = fit(both_ends), both_ends(points(10**5, 2))
    for limit, wanted in (({"above": 0}, truth > 0), ({"below": 1}, truth < 1)):
        found, wanted = analysis.probability(model, SQUARE, **limit), float(wanted.double().mean())
        assert found.mean == pytest.approx(wanted, abs=0.02)
        assert found.lower < wanted < found.upper < found.lower + 0.1
    for limit, value in (({"above": 1}, 0), ({"below": 0}, 0), ({"above": -1}, 1)):
        assert tuple(analysis.probability(model, SQUARE, **limit)) == (value, 0, value, value)


def test_a_level_bends_even_if_the_one_below_stays_inside():
    model = fit(lambda x, level: fraction(x) if level else 0.5 + 0.1 * driver(x, 0))
    assert rmse(fraction(TEST), model.predict(TEST).mean) < 0.005


def test_well_inside_its_bounds_nothing_changes():
    def middle(x, level=1):
        return 0.5 + 0.05 * driver(x, level)

    found, plain = (fit(middle, bounds).predict(TEST) for bounds in ((0, 1), None))
    torch.testing.assert_close(found, plain, rtol=1e-3, atol=1e-6)


def test_it_is_stored_whole(case, tmp_path):
    model = case[1]
    model.save(tmp_path / "model.pt")
    loaded, given = RecursiveNonAdditiveModel.load(tmp_path / "model.pt"), model.hyperparameters
    rebuilt = RecursiveNonAdditiveModel(model.train_X, model.train_Y, hyperparameters=given)
    for other in (loaded, rebuilt, loaded.fit()):
        torch.testing.assert_close(other.predict(TEST), model.predict(TEST), rtol=1e-3, atol=1e-4)


def test_a_state_whose_scales_have_three_numbers_still_loads():
    model = fit(lambda x, level: (4 * driver(x, level)).exp(), None)
    state = {k: v[:, :3] if k.endswith(".scales") else v for k, v in model.state_dict().items()}
    other = RecursiveNonAdditiveModel(model.train_X, model.train_Y)
    other.load_state_dict(state)
    torch.testing.assert_close(other.predict(TEST), model.predict(TEST))


def test_criteria_and_fantasies_have_gradients(case):
    model, x = case[1], TEST[:6, None].clone().requires_grad_()
    fantasies = model.fantasize(x, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    values = [
        ALC(model, [1, 3], 0, TEST[:30], X_pending=TEST[30:33])(x),
        qLogNoisyExpectedImprovement(model, X[1])(x),
        fantasies.posterior(TEST[40:42]).mean,
    ]
    assert values[2].shape == (4, 6, 2, 1) and is_within(values[2])
    for value in values:
        assert value.isfinite().all() and torch.autograd.grad(value.sum(), x)[0].isfinite().all()


def test_a_run_outside_is_named_unless_it_is_a_code_or_rounding():
    Y = [both_ends(x, level) for level, x in enumerate(X)]

    def with_value(value, **options):
        y = Y[1].index_fill(0, torch.tensor(3), value)
        return RecursiveNonAdditiveModel(X, [Y[0], y], output_bounds=(0, 1), **options)

    with pytest.raises(ValueError, match=r"Level 1 has the output 1.2 in row 3, outside output_b"):
        with_value(1.2)
    with pytest.raises(ValueError, match="-1 in row 3"):
        with_value(-1, ignore_outliers=False)
    assert with_value(1 + 1e-9).train_Y[1][3] == 1
    for code in (-1, -9999):
        with pytest.warns(DataWarning, match="Level 1 ignores row 3"):
            model = with_value(code).fit()
        assert rmse(both_ends(TEST), model.predict(TEST).mean) < 0.03
    with pytest.raises(ValueError, match="-0.5 in row 0, outside"):
        model.condition_on_observations(TEST[:1], tensor([[-0.5]]))


@pytest.mark.parametrize("bounds", [(1, 0), 1, True, (0, 1, 2), [(0, 1), (0, 1)], {3: (0, 1)}])
def test_bounds_that_mean_nothing_are_refused(bounds):
    with pytest.raises(ValueError, match="output_bounds"):
        fit(damage, bounds)


def test_summary_suggests_it_only_for_fractions():
    assert "output_bounds=(0, 1)" in fit(fraction, None).summary()
    assert "output_bounds" not in fit(driver, None).summary()


def test_runs_that_all_sit_on_a_bound_make_a_model_that_is_not_sure():
    model = fit(lambda x, level: 0 * x[:, 0], (0, None))
    assert model.predict(TEST).lower.max() == 0
    found = analysis.probability(model, SQUARE, above=0)
    assert found.lower == 0 < found.mean < 0.3


def test_several_outputs_go_by_name_at_every_level():
    def outputs(x, level):
        named = {
            "damage": damage(x, level),
            "stress": driver(x, level),
            "share": fraction(x, level),
        }
        return pd.DataFrame({k: v.numpy() for k, v in named.items()}).iloc[:, : 2 + level]

    model = fit(outputs, {"damage": (0, None), "share": (0, 1)})
    lower = model.predict(TEST).lower
    assert lower[:, 0].min() == 0 > lower[:, 1].min() and is_within(lower[:, 2])
    assert model.predict(TEST, level=0).lower[:, 0].min() == 0
    assert is_within(model.subset_output(["share"]).posterior(TEST[:9]).rsample())
    found = analysis.probability(model, SQUARE, outside={"damage": (None, 0), "share": (0, 1)})
    assert found.mean == pytest.approx(float((damage(TEST) > 0).double().mean()), abs=0.04)
    assert found.shares == {"damage": pytest.approx(1), "share": 0}


def test_a_field_keeps_within_its_bounds(tmp_path):
    def curve(x, level=1):
        return (0.5 + driver(x, level)[:, None] + torch.linspace(-0.5, 0.5, 12)).clamp(0, 1)

    fit(curve).save(tmp_path / "field.pt")
    model = RecursiveNonAdditiveModel.load(tmp_path / "field.pt")
    mean, _, *ends = model.predict(TEST)
    assert is_within(torch.stack([mean, *ends])) and is_within(model.sample_paths(5)(TEST[:50]))
    assert rmse(curve(TEST), mean) < 1.05 * rmse(curve(TEST), fit(curve, None).predict(TEST).mean)


@pytest.mark.parametrize(
    "options",
    [
        {"infer_noise": True},
        {"train_Yvar": [1e-4, 1e-4]},
        {"kernel": "matern52"},
        {"cat_dims": [2]},
        {"inputs": [points(36, 2, seed=1), points(14, 2, seed=2)]},
        {"inputs": [points(620, 2, seed=1), X[1]]},
    ],
    ids=["inferred noise", "known noise", "a named kernel", "categories", "not nested", "large"],
)
def test_it_works_with_other_features(options, monkeypatch):
    monkeypatch.setattr("rnamf_torch.levels.level._BLOCK_RUNS", (100, 200))

    def with_category(x):
        return torch.cat([x, (x[:, :1] * 1e3).floor() % 2], 1) if "cat_dims" in options else x

    def response(x, level):
        is_noisy = bool({"infer_noise", "train_Yvar"} & options.keys())
        noise = 0.01 * torch.randn(len(x), dtype=torch.float64) * is_noisy
        return (driver(x, level) + noise).clamp_min(0)

    inputs = [*map(with_category, options.get("inputs", X))]
    model = fit(response, (0, None), **options | {"inputs": inputs})
    mean, _, lower, upper = model.predict(with_category(TEST))
    assert rmse(damage(TEST), mean) < 0.02 and lower.min() == 0
    assert ((lower <= damage(TEST)) & (damage(TEST) <= upper)).double().mean() > 0.85


def test_the_log_scale_is_clipped_too():
    def response(x, level=1):
        return (4 * driver(x, level)).exp().clamp_max(5)

    mean, _, lower, upper = fit(response, (None, 5), log_outputs=True).predict(TEST)
    assert lower.min() > 0 and upper.max() == 5
    assert (mean / response(TEST)).log().abs().median() < 0.02


def test_a_clipped_logarithm_is_exact_and_gives_way_to_a_run_at_zero():
    def response(x, level=1):
        return 0.02 * (x[:, 0] + 0.5 * level * x[:, 1]).exp()

    model = fit(response)
    assert rmse(response(TEST), model.predict(TEST).mean) < 2 * rmse(
        response(TEST), fit(response, None).predict(TEST).mean
    )
    with pytest.warns(DataWarning, match="fitted again on the linear scale"):
        model = model.condition_on_observations(tensor([[-1, -1]]), tensor([[0.0]]))
    assert model.predict([[-1, -1]]).lower == 0


def test_a_measurement_on_a_bound_calibrates_to_the_whole_plateau():
    samples = analysis.calibrate(fit(damage), 0.0, sd=0.01, prior=SQUARE).samples
    X = points(10**5, 2)
    weights = (-((damage(X) / 0.01) ** 2) / 2).softmax(0)
    torch.testing.assert_close(samples.mean(0), weights @ X, atol=0.04, rtol=0)
    assert (damage(samples) < 0.05).double().mean() > 0.97


def simulators(response):
    return [lambda x: response(x, 0), response]


def test_a_campaign_learns_where_damage_begins(tmp_path):
    options = {"output_bounds": (0, None), "journal": tmp_path / "journal", **QUICK}
    learner = ActiveLearner(simulators(damage), SQUARE, [0.2, 1], goal=Threshold(0), **options)
    wanted = float((damage(points(10**5, 2)) > 0).double().mean())
    assert learner.run(14, progress=False).standing().value == pytest.approx(wanted, abs=0.03)


def test_a_search_meets_a_limit_of_no_damage():
    def part(x, level=1):
        return {"yield": x.sum(1), "damage": damage(x, level)}

    goal = Maximize("yield", subject_to={"damage": (None, 0)})
    options = {"goal": goal, "output_bounds": {"damage": (0, None)}, **QUICK}
    best = (
        ActiveLearner(simulators(part), SQUARE, [0.2, 1], **options).run(12, progress=False).best()
    )
    assert best.y[1] == 0 and best.y[0] > 1.85  # The optimum is 1.927.


def test_a_campaign_keeps_a_run_outside_the_bounds_as_a_failure():
    Y = [both_ends(x, level) for level, x in enumerate(X)]
    options = {"train_X": X, "output_bounds": (0, 1), "goal": Maximize(), **QUICK}
    learner = ActiveLearner(None, SQUARE, [1, 3], train_Y=Y, **options)
    learner.tell(None, 1.3, level=1, X=[0.5, 0.5])
    with pytest.warns(DataWarning, match="Row 50 of history, at level 1, returned 1.3, outside"):
        assert learner.best().y == 1
    assert learner.history[-1].y == 1.3 and len(learner.model.train_Y[1]) == 14
    with pytest.raises(ValueError, match="Level 1 has the output .* outside output_bounds"):
        ActiveLearner(None, SQUARE, [1, 3], train_Y=[Y[0], 1.5 * Y[1]], **options)


def test_blanks_do_not_count_as_runs_within_the_bounds():
    inputs, outputs = points(8, 1), torch.full((8, 2), torch.nan, dtype=torch.float64)
    outputs[:, 0], outputs[:3, 1] = inputs[:, 0], tensor([1.5, 1.6, 1.7])
    with pytest.raises(ValueError, match=r"1\.5.*bounds"):
        RecursiveNonAdditiveModel([inputs], [outputs], output_bounds=(0, 1))
