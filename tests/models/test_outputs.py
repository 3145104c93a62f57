"""Several outputs in one model, against the truth, Monte Carlo and brute force."""

import copy
import json
import shutil
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    logei,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler

from rnamf_torch import (
    ALC,
    ALD,
    ALM,
    ActiveLearner,
    DataWarning,
    RecursiveNonAdditiveModel,
    coverage,
    nested_design,
    plotting,
    rmse,
    suggest,
)
from rnamf_torch.emulators.field.grids import Regrid, best_regrid, matrix_of
from tests.helpers import DATA, points, tensor

BOX, TEST = [[0, 0], [1, 1]], points(60, 2, seed=5)
X = nested_design([20, 8], BOX, seed=1)
QUICK = {"kernel": "rbf"}


def curve(X, level, size=None):
    """It is 0 at its first position."""
    s = torch.linspace(0, 1, size or (21, 40)[level], dtype=torch.float64)
    wave = torch.sin((2 + 3 * X[:, :1]) * s) * (1 + X[:, 1:])
    return wave + 0.2 * s * torch.cos(2 * X[:, 1:] + s) if level else 0.9 * wave


def named(X, level):
    lift = torch.sin(3 * X[:, 0]) + X[:, 1]
    columns = {"lift": lift + 0.2 * level * X[:, 0], "stress": 1e8 * (X[:, 0] - X[:, 1] ** 2)}
    return pd.DataFrame({**{name: v.numpy() for name, v in columns.items()}, "wall": 2.5})


def runs(simulator):
    return X, [simulator(x, level) for level, x in enumerate(X)]


@cache
def _fitted(simulator):
    return RecursiveNonAdditiveModel(*runs(simulator), **QUICK).fit()


@pytest.fixture(params=[curve, named])
def model(request):
    return copy.deepcopy(_fitted(request.param))


def test_a_curve_is_predicted_from_a_coarser_one():
    model, truth = _fitted(curve), curve(TEST, 1)
    assert isinstance(model, RecursiveNonAdditiveModel) and model.num_outputs == 40
    mean, sd, _, _ = model.predict(TEST)
    assert rmse(truth, mean) < 0.01 * truth.std()
    assert coverage(truth, mean, sd**2) > 0.85
    assert mean[:, 0].abs().max() == 0 and sd[:, 0].max() < 1e-50
    for level, x in enumerate(X):
        assert (model.predict(x, level=level).mean - curve(x, level)).abs().max() < 1e-3


def test_a_cheap_solver_s_error_may_swell_across_an_input():
    def costly(X):
        wave = torch.sin(4 * X.sum(1, keepdim=True) + torch.linspace(0, 3, 12))
        return curve(X, 0, 12) + 0.02 * (3 * X[:, :1]).exp() * wave

    design = torch.cartesian_prod(*[torch.linspace(0, 1, 5, dtype=torch.float64)] * 2)
    Y = [curve(design, 0, 12), costly(design)]
    model = RecursiveNonAdditiveModel([design] * 2, Y, **QUICK).fit()
    assert rmse(costly(TEST), model.predict(TEST).mean) < 0.005  # With one amplitude it is 0.01.


def test_few_outputs_are_each_their_own_model_and_keep_their_names():
    Y = runs(named)[1]
    model = RecursiveNonAdditiveModel(X, [Y[0].iloc[:, ::-1], Y[1]], **QUICK).fit()
    alone = RecursiveNonAdditiveModel(X, [y["stress"] for y in Y], **QUICK).fit()
    frame = pd.DataFrame(TEST.numpy())
    for ours, theirs in zip(model.predict(frame), alone.predict(frame)):
        assert list(ours) == ["lift", "stress", "wall"]
        np.testing.assert_allclose(ours["stress"], theirs, rtol=1e-6)
    assert (model.predict(frame).mean["wall"] == 2.5).all()
    torch.testing.assert_close(model.cross_validate().mean[:, 1], alone.cross_validate().mean)


def test_draws_have_the_stated_moments(model):
    posterior, count = model.posterior(TEST[:3]), 4096
    draws = SobolQMCNormalSampler(torch.Size([count]), seed=0)(posterior)
    sd = posterior.variance.sqrt() + 1e-12
    assert ((draws.mean(0) - posterior.mean) / sd).abs().max() < 0.05
    scale = sd.flatten().outer(sd.flatten())
    assert (
        (draws.flatten(1).T.cov() - posterior.distribution.covariance_matrix) / scale
    ).abs().max() < 0.1
    weights = 1 / sd[0].clamp_min(1e-9)
    summed = model.posterior(TEST[:3], posterior_transform=ScalarizedPosteriorTransform(weights))
    expected = (draws @ weights).T.cov()
    assert (summed.distribution.covariance_matrix - expected).abs().max() < 0.1 * expected.max()
    total = model.variance_decomposition(TEST[:3]).sum(-1)
    torch.testing.assert_close(total, posterior.variance)


def test_draws_of_a_curve_are_smooth():
    posterior = _fitted(curve).posterior(TEST[:1])
    errors = SobolQMCNormalSampler(torch.Size([64]), seed=0)(posterior) - posterior.mean
    assert errors.diff().std() < 0.3 * errors.std()  # For independent errors it is 1.4.


def test_botorchs_criteria_have_gradients(model, monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True)  # Or it compiles C++ for a minute.
    composite = GenericMCObjective(lambda Y, X=None: -(Y[..., :2] - 1).square().mean(-1))
    first = GenericMCObjective(lambda Y, X=None: Y[..., 1])
    pair = IdentityMCMultiOutputObjective([0, 1] if model.output_names else [10, 39])
    criteria = [
        qLogExpectedImprovement(model, -1.0, objective=composite),
        qLogNoisyExpectedImprovement(
            model, X[1], objective=first, constraints=[lambda Y: Y[..., 2] - 3]
        ),
        qLogNoisyExpectedHypervolumeImprovement(model, [-1e9, -1e9], X[1], objective=pair),
    ]
    for criterion in criteria:
        candidates = points(3, 2, 2).requires_grad_()
        (gradient,) = torch.autograd.grad(criterion(candidates).sum(), candidates)
        assert gradient.isfinite().all() and gradient.any()


def test_fantasies_average_to_the_model_and_pass_through_their_draws(model):
    new, sampler = points(2, 1, 2, seed=3), SobolQMCNormalSampler(torch.Size([64]), seed=0)
    fantasy, now = model.fantasize(new, sampler), model.posterior(TEST[:4])
    assert fantasy.batch_shape == (64, 2)
    shift = fantasy.posterior(TEST[:4]).mean.mean(0) - now.mean
    # A mixture's parts are updated one by one, so its mean is kept only roughly.
    assert shift.square().mean() < 0.25 * now.variance.mean()
    drawn, sd = sampler(model.posterior(new)), model.posterior(new).variance.sqrt()
    slack = 0.2 if model.output_names else 1e-3  # Those are known nearly to within the nugget.
    assert ((fantasy.posterior(new).mean - drawn).abs() <= slack * sd + 1e-12).all()


def test_saving_and_states_keep_the_predictions(model, tmp_path):
    model = model.condition_on_observations(TEST[:2], model.predict(TEST[:2]).upper)
    model.save(tmp_path / "model.pt")
    loaded = RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    assert loaded.output_names == model.output_names
    for ours, theirs in zip(loaded.predict(TEST[2:]), model.predict(TEST[2:])):
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["curve", "named"])
def test_files_of_format_2_still_open(name):
    case = json.loads((DATA / "model-v2-outputs.json").read_text())[name]
    model = RecursiveNonAdditiveModel.load(DATA / f"model-v2-{name}.pt")
    assert model.output_names == case["output_names"]
    for level, expected in enumerate(case["mean and sd"]):
        ours = model.predict(pd.DataFrame(case["X"]), level=level)[:2]
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-9)


def test_a_journal_of_format_2_still_opens(tmp_path):
    path = shutil.copy(DATA / "journal-v2-outputs.jsonl", tmp_path)
    bounds = {"chord": (0, 1), "metal": ["steel", "brass"], "blades": (3, 9)}
    with ActiveLearner(None, bounds, [1, 3], integer_dims=["blades"], journal=path) as learner:
        assert [(r.level, r.y, r.error) for r in learner.history] == [
            (0, (0.5, 0.25), None),
            (1, (0.75, 0.125, 9.0), None),
            (0, None, "returned nan in output 1"),
            (0, (1.5, 2.5), None),
        ]
        assert learner.to_frame()["metal"].iloc[-1] == "brass"
        assert [job.id for job in learner.pending] == [1, 2]
        learner.tell(2, {"drag": 4.0, "lift": 3.0}, level=0)
        assert learner.history[-1].y == (3.0, 4.0)


def test_cross_validation_is_near_the_error_at_new_inputs():
    model = _fitted(curve)
    scores, error = model.cross_validate(), rmse(curve(TEST, 1), model.predict(TEST).mean)
    assert scores.mean.shape == (8, 40) and error / 3 < scores.rmse < 5 * error
    assert model.leave_one_out()[0].interval[0].shape == (20, 21)
    assert "a grid of 21 refined to 40" in model.summary()
    assert "Output 'stress'" in _fitted(named).summary()


def test_the_default_drops_diverged_runs_and_finds_the_log_scale():
    def decades(X, level):
        return (4 * curve(X, level, 12) + X[:, :1]).exp()

    _, Y = runs(decades)
    Y[0][13], Y[0][17, 4] = -999.0, 1e30
    with pytest.warns(DataWarning, match="Level 0 ignores rows 13, 17"):
        model = RecursiveNonAdditiveModel(X, Y).fit()
    mean, _, lower, _ = model.predict(TEST)
    assert (lower > 0).all() and (mean / decades(TEST, 1)).log().abs().mean() < 0.05


def test_a_curve_that_diverges_at_both_levels_is_ignored_at_both():
    _, Y = runs(curve)
    Y[0][4, 9], Y[1][4, 18] = 87.3, 140.9
    with pytest.warns(DataWarning, match="ignores row 4 ") as caught:
        model = RecursiveNonAdditiveModel(X, Y, ignore_outliers=True, **QUICK).fit()
    assert len(caught) == 2
    assert rmse(curve(TEST, 1), model.predict(TEST).mean) < 0.02 * curve(TEST, 1).std()


@pytest.mark.parametrize("known", [True, False])
def test_noise_is_smoothed_and_reported(known):
    noise = 0.05 * torch.randn(20, 21, generator=torch.Generator().manual_seed(0))
    options = {"train_Yvar": [0.05**2]} if known else {"infer_noise": True}
    model = RecursiveNonAdditiveModel(X[:1], [curve(X[0], 0) + noise], **options, **QUICK).fit()
    assert rmse(curve(X[0], 0), model.predict(X[0]).mean) < 0.04
    added = model.predict(TEST, observation_noise=True).sd ** 2 - model.predict(TEST).sd ** 2
    assert added[:, :10].mean().sqrt() == pytest.approx(0.05, rel=0.3)
    # Further along the curve, some of what 20 runs cannot resolve is taken for noise too.
    assert added.max().sqrt() < 2.5 * 0.05


def test_units_do_not_decide_the_choice_but_weights_do():
    _, Y = runs(lambda X, level: curve(X, level, 12))
    units = 10.0 ** torch.arange(-5, 7)
    a, b = (RecursiveNonAdditiveModel(X, [u * y for y in Y], **QUICK).fit() for u in (1, units))
    for make in (lambda m: ALM(m, [1, 3], 1), lambda m: ALC(m, [1, 3], 0, TEST)):
        torch.testing.assert_close(
            make(a)(TEST[:9, None]), make(b)(TEST[:9, None]), atol=0.05, rtol=0
        )
    model = _fitted(named)
    ours = ALD(model, [1, 3], 0, output_weights={"stress": 2})(TEST[:9, None])
    theirs = ALD(model.modes[1], [1, 3], 0)(TEST[:9, None]) - model.train_Y[1][:, 1].var().log()
    torch.testing.assert_close(ours, theirs)
    with pytest.raises(ValueError, match="names the output 'drag'"):
        suggest(model, BOX, [1, 3], output_weights={"drag": 1})


def test_alc_is_the_drop_in_variance_from_a_run():
    model, x = _fitted(curve), tensor([[0.02, 0.97]])
    after = model
    for level in (0, 1):
        after = after.condition_on_observations(x, after.predict(x, level=level).mean, level=level)
    before, left = (m.uncertainty().variance(TEST, 1).mean() for m in (model, after))
    gain = ALC(model, [1, 3], 1, TEST, log=False)(x[None]) * 4
    assert gain.item() == pytest.approx((before - left).item(), rel=0.25)


@pytest.mark.parametrize("criterion", ["alc", "almc", "alm", "ald"])
def test_each_criterion_suggests_a_new_run(criterion):
    options = {"candidates": torch.cat([X[0], TEST[:9]]), "X_pending": TEST[:1], "mc_points": TEST}
    run = suggest(_fitted(curve), BOX, [1, 3], criterion=criterion, **options)
    assert run.scores.isfinite().any()
    assert not (torch.cat([X[run.level], TEST[:1]]) == run.X).all(-1).any()


def test_a_campaign_keeps_whole_named_results(tmp_path):
    simulators = [lambda X, level=level: named(X, level) for level in (0, 1)]
    options = {"journal": tmp_path / "runs.jsonl", "initial_sizes": [8, 5], "candidates": TEST}
    with ActiveLearner(simulators, BOX, [1, 3], **options, **QUICK) as learner:
        learner.run(25, progress=False)
        learner.tell(None, {"wall": 2.5, "stress": 1e7, "lift": 0.6}, level=0, X=[0.1, 0.2])
        learner.tell(None, [0.3, float("nan"), 2.5], level=0, X=[0.3, 0.2])
        with pytest.raises(ValueError, match="3 output"):
            learner.tell(None, [1.0, 2.0], level=0, X=[0.5, 0.2])
    with ActiveLearner(None, BOX, [1, 3], **options, **QUICK) as again:
        *ran, told, partial = again.history
        assert again.history == learner.history and len(ran) > 13
        assert all(r.y == tuple(named(tensor([r.x]), r.level).iloc[0]) for r in ran)
        assert told.y == (0.6, 1e7, 2.5) and partial.error == "returned nan in output 1"
        assert again.model.output_names == ["lift", "stress", "wall"]
        again.retract(told)
        assert again.to_frame()["y"].isna().sum() == 1
    assert '"y": [0.3, null, 2.5]' in options["journal"].read_text()


def test_one_sheet_may_have_several_columns_a_level():
    sheet = pd.DataFrame(X[0].numpy(), columns=["a", "b"])
    sheet = sheet.join(named(X[0], 0).add_prefix("coarse ")).join(named(X[1], 1))
    outputs = [["coarse lift", "coarse stress"], ["lift", "stress"]]
    model = RecursiveNonAdditiveModel.from_table(sheet, inputs=["a", "b"], outputs=outputs)
    assert model.output_names == outputs[1]
    assert model.train_Y[1].tolist() == named(X[1], 1).iloc[:, :2].to_numpy().tolist()


@pytest.mark.parametrize("centred", [0, 1])
def test_grids_are_found_and_interpolated(centred):
    def field(rows, columns):
        axes = [
            (np.arange(n) + 0.5) / n if centred else np.linspace(0, 1, n) for n in (rows, columns)
        ]
        u, v = (tensor(axis).flatten() for axis in np.meshgrid(*axes, indexing="ij"))
        return (u - X[1][:, :1]) ** 3 + X[1][:, 1:] * u * v**2

    coarse, fine = field(5, 12), field(9, 20)
    regrid = best_regrid(coarse, fine)
    assert regrid == Regrid((1, 5, 12), (1, 9, 20), centred, 4)
    matrix = matrix_of(regrid, torch.ones(60), torch.ones(180))
    torch.testing.assert_close(coarse @ matrix.to_dense().T, fine)


def test_plots_show_the_prediction():
    plt.switch_backend("agg")
    model = _fitted(curve)
    mean, sd, _, _ = model.predict(TEST[:1])
    assert plotting.plot_curve(model, TEST[0]).lines[0].get_ydata().tolist() == mean[0].tolist()
    _, right = plotting.plot_field(model, TEST[0], shape=(5, 8))
    assert right.images[0].get_array().flatten().tolist() == sd[0].tolist()
    assert plotting.plot_fit(_fitted(named), output="lift").get_ylabel() == "lift"
    assert plotting.plot_leave_one_out(model, whole_chain=True, output=7).containers
    with pytest.raises(ValueError, match="40 values"):
        plotting.plot_field(model, TEST[0])
    plt.close("all")


def test_bad_outputs_are_named():
    _, Y = runs(curve)
    Y[1][3, 7] = torch.inf
    with pytest.raises(ValueError, match="level 1 has NaN or inf in row 3, column 7"):
        RecursiveNonAdditiveModel(X, Y)
    with pytest.raises(ValueError, match="rows 0 and 20 have the same input"):
        RecursiveNonAdditiveModel([torch.cat([X[0], X[0][:1]])], [torch.cat([Y[0], Y[0][1:2]])])
    with pytest.raises(RuntimeError, match="not fitted"):
        RecursiveNonAdditiveModel(*runs(curve)).predict(TEST)
    with pytest.raises(ValueError, match="1 x 40"):
        _fitted(curve).condition_on_observations(TEST[:1], Y[0][:1])
