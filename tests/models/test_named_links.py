"""Levels that give different named outputs link each to the output of the same name."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler

from rnamf_torch import ALM, ActiveLearner, Minimize, nested_design, plotting, suggest
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.helpers import points

SQUARE, TEST = [[0, 0], [1, 1]], points(50, 2)
X, TOP = nested_design([24, 7], SQUARE), ["mass", "stress", "pitch"]
CHEAP = {"two of three": ("pitch", "mass"), "one": ("pitch",), "more": ("heat", *TOP[::-1])}


def simulate(X, error, names):
    a, b = X.numpy().T
    outputs = {"mass": 5 + a + 3 * b**2, "stress": np.cos(3 * a * b), "heat": a - b}
    outputs["pitch"] = np.sin(7 * a) + b
    return pd.DataFrame({name: (1 + error) * outputs[name] for name in names})


def runs(names):
    return X, [simulate(X[0], 0.05, names), simulate(X[1], 0, TOP)]


@cache
def fitted(names, **options):
    return Model(*runs(names), kernel="rbf", **options).fit()


@pytest.mark.parametrize("names", CHEAP.values(), ids=CHEAP)
def test_each_output_is_predicted_as_by_a_model_of_its_own(names):
    model, (_, (cheap, costly)) = fitted(names), runs(names)
    pitch = Model(X, [cheap["pitch"], costly["pitch"]], kernel="rbf").fit()
    for level, column in ((0, names.index("pitch")), (1, 2)):
        ours = torch.stack(model.predict(TEST, level=level))[..., column]
        torch.testing.assert_close(ours, torch.stack(pitch.predict(TEST, level=level)))
    found = model.predict(pd.DataFrame(TEST.numpy()), level=0).mean
    np.testing.assert_allclose(found, simulate(TEST, 0.05, names), atol=0.05)
    if "stress" not in names:
        alone = Model(X[1:], [costly["stress"]], kernel="rbf").fit().predict(TEST)
        assert (model.predict(TEST).mean[:, 1] - alone.mean).abs().max() < alone.sd.max()
    assert "grid" not in model.summary()


@pytest.mark.parametrize("options", [{}, {"infer_noise": True}], ids=["exact", "noisy"])
@pytest.mark.parametrize("names", CHEAP.values(), ids=CHEAP)
def test_it_is_a_model_like_any_other(names, options, tmp_path):
    model = fitted(names, **options)
    expected = model.predict(TEST)
    model.save(tmp_path / "model.pt")
    unnamed = Model(X, model.train_Y, kernel="rbf", **options)
    unnamed.load_state_dict(model.state_dict())
    given = Model(*runs(names), kernel="rbf", hyperparameters=model.hyperparameters)
    for other in (Model.load(tmp_path / "model.pt"), unnamed, given):
        torch.testing.assert_close(other.predict(TEST), expected, rtol=1e-3, atol=1e-5)
    for level in (0, 1):
        mean, sd = model.predict(TEST, level=level)[:2]
        paths = model.sample_paths(64, level=level, seed=0)(TEST)
        assert ((paths.mean(0).view_as(mean) - mean).abs() < sd).all()
        more = model.condition_on_observations(TEST[:1], mean[:1], level=level)
        assert (more.predict(TEST[:1], level=level).sd < sd[:1]).all()
    fantasy = model.fantasize(TEST[:1], SobolQMCNormalSampler(torch.Size([3]), seed=0), level=0)
    assert fantasy.posterior(TEST).mean.shape == (3, 50, 3)
    torch.testing.assert_close(model.variance_decomposition(TEST).sum(-1), expected.sd**2)
    torch.testing.assert_close(
        model.subset_output(["pitch"]).predict(TEST).mean, expected.mean[:, 2]
    )
    assert [scores.y.shape[1] for scores in model.leave_one_out()] == [len(names), 3]


def test_a_cheap_run_is_worth_nothing_for_an_output_that_it_lacks():
    model, weights = fitted(CHEAP["two of three"]), {"output_weights": {"stress": 1}}
    assert ALM(model, [1, 3], 0, log=False, **weights)(TEST[:, None]).max() < 1e-100
    assert suggest(model, SQUARE, [0.01, 1], goal=Minimize("stress"), raw_samples=32).level == 1


def test_a_picture_shows_the_levels_that_have_the_output():
    plt.switch_backend("agg")
    model = fitted(CHEAP["two of three"])
    cheap, _, costly, _ = plotting.plot_fit(model, output=2).lines
    np.testing.assert_allclose(cheap.get_ydata(), 1.05 * costly.get_ydata(), atol=0.02)
    assert len(plotting.plot_fit(model, output="stress").lines) == 2
    with pytest.raises(ValueError, match="Level 0 lacks the output 'stress'"):
        plotting.plot_fit(model, output="stress", levels=[0, 1])
    plt.close("all")


def test_many_named_outputs_are_linked_by_name_too(tmp_path):
    def gauges(X, error):
        a, b = X.numpy().T
        waves = np.random.default_rng(0).uniform(-6, 6, (12, 2))
        return pd.DataFrame(
            {f"gauge {j}": (1 + error) * np.sin(u * a + v * b) for j, (u, v) in enumerate(waves)}
        )

    cheap = gauges(X[0], 0.05).drop(columns="gauge 3").iloc[:, ::-1]
    Model(X, [cheap, gauges(X[1], 0)], kernel="rbf").fit().save(tmp_path / "model.pt")
    model = Model.load(tmp_path / "model.pt")
    errors = model.predict(TEST).mean.numpy() - gauges(TEST, 0)
    assert errors.drop(columns="gauge 3").std().max() < 0.1
    assert "same name, which 11 of 12 have" in model.summary()


def test_a_campaign_links_a_cheap_levels_only_output(tmp_path):
    simulators = [
        lambda X: {"pitch": simulate(X, 0.05, ["pitch"])["pitch"][0]},
        lambda X: simulate(X, 0, ["mass", "pitch"]),
    ]
    goal = Minimize("pitch", subject_to={"mass": (None, 7)})
    options = {"goal": goal, "kernel": "rbf", "journal": tmp_path / "runs", "raw_samples": 32}
    with ActiveLearner(simulators, SQUARE, [0.1, 1], **options) as learner:
        assert learner.run(7, progress=False).best().y[1] < -0.97
    with ActiveLearner(None, SQUARE, [0.1, 1], **options) as learner:
        assert learner.model.output_labels == [["pitch"], ["mass", "pitch"]]
        assert learner.to_frame()["pitch"].notna().all()
        learner.tell(None, {"pitch": 0.5}, level=0, X=[0.1, 0.1])
        assert learner.history[-1].y == 0.5
