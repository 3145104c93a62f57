"""`analysis.calibrate`, against posteriors from the simulator itself, and what it reports."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from rnamf_torch import DataWarning, RecursiveNonAdditiveModel, analysis, nested_design, plotting
from rnamf_torch.analysis.calibration import posterior
from tests.calibration.helpers import (
    BOX,
    TIMES,
    assert_matches,
    curve,
    few,
    grid,
    growth,
    measure,
    model_of,
    one,
)
from tests.helpers import points, tensor

pytestmark = pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")

PLENTY = (50, 30)
SD = {"lift": 0.03, "drag": 6.0, "heat": 1e-4}
SETTINGS = np.linspace(0.1, 0.9, 9)


def log_likelihood(simulator, X, measured, sd):
    Y = simulator(X)
    sd = sd if isinstance(sd, dict) else dict.fromkeys(measured, sd)
    return tensor(sum(stats.norm.logpdf(y, Y[name], sd[name]) for name, y in measured.items()))


def at_settings(a):
    return one(tensor(np.column_stack([np.full(len(SETTINGS), a), SETTINGS]))).numpy()


@pytest.mark.parametrize(("simulator", "sd"), [(few, SD), (curve, 0.5), (growth, 0.8)])
def test_with_plenty_of_runs_the_posterior_and_evidence_are_the_simulators(simulator, sd):
    measured, marginal, X = measure(simulator, 0.4, 0.6), stats.beta(2, 2), grid(250)
    found = analysis.calibrate(
        model_of(simulator, PLENTY), measured, sd=sd, prior=[marginal, (0, 1)]
    )
    exact = log_likelihood(simulator, X, measured, sd) + tensor(marginal.logpdf(X[:, 0]))
    assert_matches(found.samples, X, exact)
    assert found.log_evidence == pytest.approx(float(exact.exp().mean().log()), abs=0.2)
    rows = exact.argsort(descending=True)[:200:20]
    torch.testing.assert_close(found.log_density(X[rows]), exact[rows], atol=0.05, rtol=0)
    assert found.effective_sample_size > 1000 and max(found.removable.values()) < 0.1
    assert "hardly narrow" in found.summary() and "can be explained" in found.summary()


@pytest.mark.parametrize("form", ["table", "kde", "joint"])
def test_a_dependent_prior(form):
    joint, X = stats.multivariate_normal([0.5, 0.5], [[0.01, 0.008], [0.008, 0.01]]), grid()
    table = joint.rvs(4000, random_state=0)
    prior = {"table": table, "kde": stats.gaussian_kde(table.T, 0.05), "joint": joint}[form]
    found = analysis.calibrate(model_of(few, PLENTY), {"lift": 0.55}, sd=0.03, prior=prior)
    exact = log_likelihood(few, X, {"lift": 0.55}, 0.03) + tensor(joint.logpdf(X))
    assert_matches(found.samples, X, exact, within=0.15)


def test_with_few_runs_the_emulators_error_widens_the_posterior_and_is_called_removable():
    measured, sd = measure(few, 0.4, 0.6), {name: value / 10 for name, value in SD.items()}
    rough, fine = (
        analysis.calibrate(model_of(few, sizes), measured, sd=sd, prior=BOX)
        for sizes in ((6, 5), PLENTY)
    )
    for name, truth in (("a", 0.4), ("b", 0.6)):
        assert rough.estimates()[name].lower < truth < rough.estimates()[name].upper
        removed = 1 - fine.widths[name] / rough.widths[name]
        assert removed > 0.5 and rough.removable[name] == pytest.approx(removed, abs=0.1)
    assert "More runs could remove" in rough.summary()


def test_experiments_share_a_parameter_and_an_unknown_noise_level():
    y = at_settings(0.4) + np.random.default_rng(0).normal(0, 0.2, 9)
    found = analysis.calibrate(model_of(one, PLENTY), y, controls={"b": SETTINGS}, prior=(0, 1))
    nuisance, cells = found._problem.likelihood.nuisance[0], grid(300)
    a, sd = 0.3 + 0.2 * cells[:, 0], (5 * cells[:, 1] - 4).exp()
    Y = one(torch.cartesian_prod(a, tensor(SETTINGS))).view(-1, 9)
    exact = stats.norm.logpdf(y, Y, sd[:, None]).sum(1)
    exact += stats.norm.logpdf(sd.log(), np.log(nuisance.median), nuisance.log_sd)
    both = torch.column_stack([found.samples, found.nuisance["noise sd"]])
    assert found.names == ["a"]
    assert_matches(both, torch.column_stack([a, sd]), tensor(exact))


@pytest.mark.parametrize("sizes", [(14, 7), PLENTY])
def test_the_noise_on_a_curve_is_found_whatever_the_emulators_error(sizes):
    noise = np.random.default_rng(0).normal(0, 0.1, 21)
    y = np.array([*measure(curve, 0.4, 0.6).values()]) + noise
    found = analysis.calibrate(model_of(curve, sizes), y, samples=512)
    assert found.estimates()["noise sd"].mean == pytest.approx(noise.std(), rel=0.2)
    known = analysis.calibrate(model_of(curve, sizes), y, sd=noise.std(), samples=512)
    assert 1 < known.log_evidence - found.log_evidence < 4.5  # The price of not knowing it.


def test_a_wrong_simulator_is_reported_and_a_discrepancy_corrects_its_predictions():
    def reality(b):
        return np.exp(0.8 + np.sin(3 * b)) + 1.5 * np.cos(4 * b)

    options = {"sd": 0.02, "controls": {"b": SETTINGS}, "prior": BOX}
    model, between = model_of(one, PLENTY), SETTINGS[:-1] + 0.05
    with pytest.warns(DataWarning, match="No parameters explain.*in row"):
        plain = analysis.calibrate(model, reality(SETTINGS), **options)
    assert plain.p_value < 1e-9 and "No parameters explain" in plain.summary()
    found = analysis.calibrate(model, reality(SETTINGS), discrepancy=True, **options)
    mean, sd, lower, upper = found.predict({"b": between})
    assert ((lower < reality(between)) & (reality(between) < upper)).all() and sd.max() < 0.06
    assert abs(found.predict({"b": between}, discrepancy=False).mean - mean).max() > 1
    assert found.log_evidence > plain.log_evidence + 100
    assert found.estimates()["a"].lower < 0.4 < found.estimates()["a"].upper


def test_predictions_are_conditioned_on_the_measurements_as_kriging_would_be():
    model, a = model_of(one, (6, 5), log_outputs=False), (0.4, 0.4 + 1e-9)
    X = tensor([[0.4, 0.2], [0.4, 0.7], [0.4, 0.3], [0.4, 0.9]])
    joint = model.posterior(X).distribution
    C, y = joint.covariance_matrix, joint.mean[:2] + joint.stddev[:2]
    noise = float(joint.stddev[0]) / 3
    found = analysis.calibrate(model, y, sd=noise, controls={"b": [0.2, 0.7]}, prior=[a])
    gain = torch.linalg.solve(C[:2, :2] + noise**2 * torch.eye(2), C[:2]).T
    mean, sd = joint.mean + gain @ (y - joint.mean[:2]), (C - gain @ C[:2]).diagonal().sqrt()
    ours = found.predict(X[:, 1:])
    assert ((ours.mean - mean).abs() < 0.1 * sd).all()
    torch.testing.assert_close(ours.sd, sd, rtol=0.08, atol=0)
    np.testing.assert_allclose(found.predict().sd, sd[:2], rtol=0.08)


def test_implausibility_is_the_standardised_distance():
    model, measured, X = model_of(few, log_outputs=False), measure(few, 0.4, 0.6), points(9, 2)
    found = analysis.calibrate(model, measured, sd=SD, samples=128)
    mean, sd, _, _ = model.predict(X)
    each = (tensor([*measured.values()]) - mean).abs() / sd.hypot(tensor([*SD.values()]))
    torch.testing.assert_close(found.implausibility(X, rank=None), each)
    torch.testing.assert_close(found.implausibility(X, rank=2), each.median(1).values)
    frame = pd.DataFrame({"b": X[:, 1], "a": X[:, 0]})
    np.testing.assert_allclose(found.implausibility(frame), each.amax(1))


def test_the_summary_names_open_and_tied_parameters():
    X = nested_design([30], BOX | {"c": (0, 1)}, seed=0)
    model = RecursiveNonAdditiveModel(X, [X[0][:, 0] + X[0][:, 1]]).fit()
    text = analysis.calibrate(model, 0.5, sd=0.01, samples=1024).summary()
    assert "as wide as the prior: c." in text and "a and b are known far better together" in text


@pytest.fixture(scope="module")
def by_metal():
    """A calibration with a category among the parameters, and a model with one as a control."""
    frame = nested_design([45], BOX | {"metal": ["tin", "steel", "zinc"]}, seed=0)[0]
    shift = frame["metal"].map({"tin": 0.0, "steel": 0.3, "zinc": 3.0}).astype(float)
    model = RecursiveNonAdditiveModel([frame], [frame["a"] + shift + frame["b"] ** 2]).fit()
    prior = {"a": (0, 1), "metal": {"tin": 0.2, "steel": 0.6, "zinc": 0.2}}
    return model, analysis.calibrate(model, 0.85, sd=0.05, controls={"b": 0.5}, prior=prior)


def test_a_category_is_inferred_or_set(by_metal):
    model, found = by_metal
    shares = found.to_pandas()["metal"].value_counts(normalize=True)
    assert shares[["tin", "steel", "zinc"]].tolist() == pytest.approx([0.25, 0.75, 0], abs=0.04)
    assert "steel 7" in found.summary() and list(found.estimates()) == ["a"]
    controls = pd.DataFrame({"metal": ["zinc", "tin"], "b": [0, 1]}, index=["p", "q"])
    y = pd.Series([3.4, 1.4], index=controls.index)
    found = analysis.calibrate(model, y, sd=0.02, controls=controls, discrepancy=0.01, samples=512)
    assert found.estimates()["a"].mean == pytest.approx(0.4, abs=0.02)
    assert found.predict(controls[::-1]).mean.to_dict() == pytest.approx(y.to_dict(), abs=0.02)


def test_samples_go_into_analyses_pandas_and_arviz(by_metal):
    model = model_of(few, PLENTY)
    found = analysis.calibrate(model, {"lift": 0.58, "drag": 70}, sd=SD, samples=2048)
    heat = few(found.samples)["heat"]
    mean = analysis.statistics(model, found.samples, output="heat").mean.mean
    assert mean == pytest.approx(float(heat.mean()), rel=0.01)
    above = analysis.probability(model, found.to_pandas(), above=heat.median(), output="heat")
    assert above.mean == pytest.approx(0.5, abs=0.02)
    with warnings.catch_warnings(action="ignore"):
        import arviz
    table = arviz.summary(found.to_arviz(), round_to=9)
    assert table["mean"].to_dict() == pytest.approx(found.to_pandas().mean().to_dict())
    assert table["r_hat"].max() < 1.02
    model, found = by_metal
    at_zero = analysis.statistics(model, found.inputs({"b": 0})).mean.mean
    assert at_zero == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("kind", ["stored", "subset", "large", "noisy", "converged"])
def test_other_kinds_of_model(kind, tmp_path):
    simulator, sd = (curve, 0.1) if kind in ("subset", "stored") else (few, SD)
    options = {"large": {"approximate": True}, "noisy": {"infer_noise": True}}.get(kind, {})
    model, measured = model_of(simulator, PLENTY, **options), measure(simulator, 0.4, 0.6)
    if kind == "stored":
        model.save(tmp_path / "model.pt")
        model = RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    elif kind == "subset":
        measured = {t: measured[t] for t in TIMES[[1, 5, 6, 12]].tolist()}
        model = model.subset_output([*measured])
    elif kind == "converged":
        model = analysis.extrapolate(model, [1, 0.1], order=2)
    found = analysis.calibrate(model, measured, sd=sd, samples=512)
    assert found.samples.median(0).values.tolist() == pytest.approx([0.4, 0.6], abs=0.03)
    mean, spread, _, _ = found.predict()
    assert (abs(mean - [*measured.values()]) < 2 * spread + 1e-3).all()


def test_a_seed_decides_the_answer_and_the_global_state_is_left_alone():
    state, measured = torch.get_rng_state(), measure(few, 0.4, 0.6)
    first, again, other = (
        analysis.calibrate(model_of(few), measured, samples=256, seed=seed) for seed in (1, 1, 2)
    )
    assert first.summary() == again.summary() == pickle.loads(pickle.dumps(first)).summary()
    assert np.array_equal(first.predict(), again.predict())
    assert not first.samples.equal(other.samples) and state.equal(torch.get_rng_state())


def test_a_poor_sample_is_warned_of(monkeypatch):
    monkeypatch.setattr("rnamf_torch.analysis.calibration.smc._MAX_MOVES", 0)
    with pytest.warns(DataWarning, match="worth only"):
        found = analysis.calibrate(model_of(curve, PLENTY), measure(curve, 0.4, 0.6), sd=0.05)
    assert found.effective_sample_size < posterior._POOR_SIZE


def test_the_plots_show_the_samples_and_the_measurements(by_metal):
    measured = measure(curve, 0.4, 0.6) | {1.0: None}
    found = analysis.calibrate(model_of(curve), measured, sd=0.05, samples=512)
    axes = plotting.plot_corner(found, truth={"b": 0.6, "a": 0.4})
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("a", "b")
    assert sum(bar.get_height() for bar in axes[0, 0].patches) == 512
    assert axes[1, 1].lines[0].get_xdata()[0] == 0.6
    prediction, dots = plotting.plot_measurements(found).lines
    np.testing.assert_allclose(
        prediction.get_xydata().T, [TIMES, found.predict().mean[0]], atol=0.01
    )
    np.testing.assert_array_equal(
        dots.get_xydata()[:, 1], [y for y in measured.values() if y is not None]
    )

    options = {"controls": {"b": SETTINGS}, "samples": 256}
    ax = plotting.plot_measurements(analysis.calibrate(model_of(one), at_settings(0.4), **options))
    assert ax.get_xlabel() == "b" and np.allclose(ax.lines[1].get_ydata(), at_settings(0.4))
    named = analysis.calibrate(model_of(few), measure(few, 0.4, 0.6), sd=SD, samples=256)
    ax = plotting.plot_measurements(named)
    assert [text.get_text().strip("'") for text in ax.get_xticklabels()] == [*SD]
    assert abs(ax.lines[0].get_xydata()[:, 1]).max() < 1
    axes = plotting.plot_corner(by_metal[1])
    assert {text.get_text() for text in axes[1, 1].get_xticklabels()} >= {"tin", "steel"}
    plt.close("all")
