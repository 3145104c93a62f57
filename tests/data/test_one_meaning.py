"""All entry points read an output, input, category, region or distribution in the same way."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import ModelList
from scipy import stats

from rnamf_torch import (
    ALC,
    ALM,
    ActiveLearner,
    DataWarning,
    Maximize,
    Minimize,
    Threshold,
    analysis,
    nested_design,
    plotting,
    suggest,
)
from rnamf_torch import RecursiveNonAdditiveModel as Model
from tests.helpers import tensor

LINE, SQUARE = [[0.0], [1.0]], {"a": (0, 1), "b": (0, 1)}
X = np.linspace(0, 1, 7)[:, None]
QUICK, FEW = {"num_restarts": 1, "raw_samples": 16}, {"paths": 4, "samples": 1024}


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def table(labels):
    """The output at position j runs from 10 j to 10 j + 1."""
    return pd.DataFrame({label: 10 * j + X[:, 0] for j, label in enumerate(labels)})


@cache
def model_of(labels):
    return Model([X], [table(labels)], kernel="rbf").fit()


def learner_of(labels, goal):
    runs = {"train_X": [X], "train_Y": [table(labels)]}
    return ActiveLearner(None, LINE, [1], goal=goal, kernel="rbf", **runs)


def by_threshold(labels, which):
    """Of the limits 5 and 15, as many are passed as the output's position."""
    return 10 * sum(learner_of(labels, Threshold(c, which)).standing().value for c in (5, 15))


def by_weights(labels, which):
    return 10 * ALM(model_of(labels), [1], 0, output_weights={which: 1}).output_weights.argmax()


def by_limit(labels, which):
    """The least first output, where this one is at least halfway through one of the ranges."""
    for position in range(3):
        limits = {which: (10 * position + 0.4, 10 * position + 1)}
        if learner_of(labels, Minimize(labels[0], subject_to=limits)).standing().value == 0.5:
            return 10 * position


OUTPUT_ENTRY_POINTS = {
    "statistics": lambda labels, which: (
        analysis.statistics(model_of(labels), LINE, output=which, **FEW).mean.mean
    ),
    "Threshold": by_threshold,
    "Maximize": lambda labels, which: learner_of(labels, Maximize(which)).standing().value,
    "subject_to": by_limit,
    "output_weights": by_weights,
    "subset_output": lambda labels, which: (
        model_of(labels).subset_output([which]).predict([[0.5]]).mean.item()
    ),
    "plot_fit": lambda labels, which: (
        plotting.plot_fit(model_of(labels), output=which).lines[0].get_ydata().mean()
    ),
    "plot_leave_one_out": lambda labels, which: (
        plotting.plot_leave_one_out(model_of(labels), output=which).lines[0].get_xdata().mean()
    ),
}


@pytest.mark.filterwarnings("ignore:subset_output reads")
@pytest.mark.parametrize("entry_point", OUTPUT_ENTRY_POINTS)
@pytest.mark.parametrize(
    ("labels", "which", "position"),
    [
        (("mass", "stress", "pitch"), "stress", 1),
        (("mass", "stress", "pitch"), 2, 2),
        ((1, 2, 3), 1, 0),
        ((1, 2, 3), 3, 2),
        ((1, 2, 3), "2", 1),
        ((2, 1, 0), 0, 2),
        ((0.0, 0.5, 1.0), 1.0, 2),
        ((10, 20, 30), np.int64(20), 1),
        ((10, 20, 30), 1, 1),
    ],
)
def test_an_output_is_a_label_and_otherwise_a_position(entry_point, labels, which, position):
    if entry_point == "output_weights" and which == 0:
        which = "0"  # Keys 0, 1, ... are how pandas shows that there are no labels.
        labels = (2, 1, 0)
    assert round(float(OUTPUT_ENTRY_POINTS[entry_point](labels, which)) / 10) == position


@pytest.mark.parametrize("entry_point", OUTPUT_ENTRY_POINTS)
@pytest.mark.parametrize("which", ["drag", 2.0, 7])
def test_an_unknown_output_is_refused(entry_point, which):
    with pytest.raises(ValueError, match=f"{which}"):
        OUTPUT_ENTRY_POINTS[entry_point]((0.0, 0.5, 1.0), which)


def test_botorch_still_subsets_by_position():
    model, at = model_of((1, 2, 3)), tensor([[0.5]])
    subset = ModelList(model, model).subset_output([1, 5])
    assert subset.posterior(at).mean.round(decimals=2).tolist() == [[10.5, 20.5]]
    assert model.subset_output([0, 2]).output_labels == [[1, 3]]
    with pytest.warns(DataWarning, match="as labels"):
        assert model.subset_output([2]).output_labels == [[2]]


def test_a_goal_that_names_another_output_than_the_only_one_gets_a_warning():
    model = model_of(("mass", "stress", "pitch")).subset_output(["stress"])
    with pytest.warns(DataWarning, match="only output, which is called 'stress'"):
        suggest(model, LINE, [1], goal=Minimize("mass"), **QUICK)


@cache
def summed():
    """Of a + 2 b, from a design that only its bounds have named."""
    (design,) = nested_design([12], SQUARE)
    return Model([design], [design @ tensor([1, 2])], kernel="rbf").fit()


def summing_learner(**options):
    runs = {"train_X": summed().train_X, "train_Y": summed().train_Y}
    return ActiveLearner(None, SQUARE, [1], kernel="rbf", **runs, **options)


def test_a_design_from_named_bounds_names_the_models_inputs():
    assert summed().input_names == ["a", "b"]
    (swapped,) = nested_design([5], {"b": (0, 1), "a": (0, 1)}, seed=1)
    torch.testing.assert_close(
        summed().predict(swapped).mean, swapped @ tensor([2, 1]), atol=1e-3, rtol=0
    )
    assert Model([swapped[:, [1, 0]]], [swapped[:, 0]]).input_names is None


@pytest.mark.parametrize("which", ["b", " b", 1, -1, np.int64(1), torch.tensor(1)], ids=repr)
def test_an_input_is_a_name_or_a_position(which):
    assert plotting.plot_fit(summed(), along=which).get_xlabel() == "b"
    assert plotting.plot_runs(summing_learner(), inputs=[which, "a"]).get_xlabel() == "b"
    assert nested_design([4], SQUARE, integer_dims=[which])[0][:, 1].frac().eq(0).all()
    low = [([which], [-1.0], -0.01)]
    assert suggest(summed(), SQUARE, [1], inequality_constraints=low, **QUICK).inputs["b"] < 0.011


def received_by_a_criterion(inputs):
    seen = []

    def criterion(model, costs, level, mc_points):
        seen.append(mc_points)
        return ALM(model, costs, level)

    suggest(summed(), SQUARE, [1], criterion=criterion, mc_points=inputs, **QUICK)
    return seen[0]


def share_of(points):
    return float((points @ tensor([1, 2]) > 1.7).double().mean())


DISTRIBUTION_ENTRY_POINTS = {
    "probability": lambda inputs: analysis.probability(summed(), inputs, above=1.7, **FEW).mean,
    "ALC": lambda inputs: share_of(ALC(summed(), [1], 0, inputs).mc_points),
    "Threshold.criterion": lambda inputs: share_of(
        Threshold(1.7).criterion(summed(), [1], 0, mc_points=inputs).inputs.draw(1024)
    ),
    "suggest": lambda inputs: share_of(received_by_a_criterion(inputs)),
    "learner": lambda inputs: summing_learner(goal=Threshold(1.7), mc_points=inputs).standing()[0],
}


@pytest.mark.parametrize("entry_point", DISTRIBUTION_ENTRY_POINTS)
@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ({"b": (0.2, 0.8), "a": (0, 1)}, 0.9 * 0.45 / 2 / 0.6),
        ([[0, 0.2], [1, 0.8]], 0.9 * 0.45 / 2 / 0.6),
        (tensor([[0, 0.2], [1, 0.8]]), 0.9 * 0.45 / 2 / 0.6),
        (pd.DataFrame({"min": [0.2, 0], "max": [0.8, 1]}, ["b", "a"]), 0.9 * 0.45 / 2 / 0.6),
        ({"a": [0, 0.5, 1], "b": [0, 0.5, 1]}, 4 / 9),
        ({"a": 0.1, "b": (0, 1)}, 0.2),
        ({"a": 0.7, "b": stats.norm(0.4, 0.1)}, stats.norm.sf(1)),
        (pd.DataFrame({"b": [0, 0.5, 1], "a": [0, 0.5, 1]}), 1 / 3),
    ],
)
def test_how_the_inputs_vary_is_read_alike(entry_point, inputs, expected):
    assert DISTRIBUTION_ENTRY_POINTS[entry_point](inputs) == pytest.approx(expected, abs=0.02)


def test_a_learners_model_knows_its_whole_numbers(tmp_path):
    bounds = {"a": (0, 1), "n": (1, 4)}
    (design,) = nested_design([12], bounds, integer_dims=["n"])
    options = {"train_X": [design], "train_Y": [design.sum(1)], "integer_dims": ["n"]}
    for mc_points in (None, bounds):
        learner = ActiveLearner(
            None, bounds, [1], goal=Threshold(4.5), mc_points=mc_points, **options
        )
        assert learner.standing().value == pytest.approx(1 / 8, rel=0.03)
    learner.model.save(tmp_path / "model.pt")
    model = Model.load(tmp_path / "model.pt")
    assert analysis.probability(model, bounds, above=4.5).mean == pytest.approx(1 / 8, rel=0.03)
    assert suggest(model, bounds, [1], **QUICK).inputs["n"] in (1, 2, 3, 4)


STIFFNESS = {"steel": 3.0, "aluminium": 1.0, "titanium": 2.0}


@cache
def metals():
    def stiffness(frame):
        return frame["metal"].map(STIFFNESS).astype(float) * (1 + frame["size"])

    bounds = {"size": (0, 1), "metal": list(STIFFNESS)}
    options = {"goal": Minimize(), "initial_sizes": [9], "kernel": "rbf"}
    return ActiveLearner([stiffness], bounds, [1], **options).run(9, progress=False)


def test_a_model_of_a_campaigns_frame_has_its_codes():
    runs, best = metals().to_frame(), metals().best()
    for rows in (runs, runs[runs["metal"] != "steel"]):
        model = Model.from_table(rows, inputs=["size", "metal"], outputs=["y"], kernel="rbf").fit()
        assert model.predict([best.x]).mean[0] == pytest.approx(best.y, rel=0.01)
        assert model.predict([best.inputs]).mean[0] == pytest.approx(best.y, rel=0.01)
    assert best.inputs == {"size": best.x[0], "metal": "aluminium"}


def test_pictures_show_the_category_that_is_named():
    ax = plotting.plot_runs(metals(), inputs=["size", "metal"])
    assert [label.get_text() for label in ax.get_yticklabels()] == list(STIFFNESS)
    for options in (
        {"at": {"metal": "titanium"}},
        {"bounds": {"size": (0, 1), "metal": ["titanium"]}},
    ):
        x, y = plotting.plot_fit(metals().model, **options).lines[0].get_data()
        np.testing.assert_allclose(y, 2 * (1 + x), rtol=0.05)


def test_decimal_categories_survive_single_precision():
    grades = tensor([0.1, 0.2, 0.35])
    runs = torch.stack([torch.linspace(0, 1, 12).double(), grades.repeat(4)], dim=1)
    y, query = runs[:, 0].sin() + 3 * runs[:, 1], torch.stack([0 * grades + 0.5, grades], dim=1)
    for given in (runs, runs.float()):
        model = Model([given], [y], cat_dims=[1], kernel="rbf").fit()
        expected = model.predict(query).mean
        torch.testing.assert_close(model.predict(query.float()).mean, expected)
        torch.testing.assert_close(expected, query[:, 0].sin() + 3 * grades, atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="category 0.1001"):
        model.predict([[0.5, 0.1001]])


def test_a_level_counted_from_the_top_is_the_same_level():
    repeats = np.tile(X, (4, 1))
    y = np.sin(5 * repeats[:, 0]) + 0.05 * np.random.default_rng(0).normal(size=len(repeats))
    y[3] = 1e5
    with pytest.warns(DataWarning, match="row 3"):
        model = Model([repeats], [y], infer_noise=True).fit()
    assert (
        [run.row for run in model.outliers(-1)] == [run.row for run in model.outliers(0)] == ["3"]
    )
    learner = ActiveLearner(None, LINE, [1, 3])
    learner.tell(None, 1.0, level=-1, X=[0.5])
    assert learner.history[0].level == 1


def test_bounds_that_hold_one_input_get_a_warning():
    with pytest.warns(DataWarning, match="single input"):
        ActiveLearner(None, [(0, 1), (0, 1)], [1])
