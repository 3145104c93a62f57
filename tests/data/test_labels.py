"""Every public argument that can carry labels, against the same call with plain values."""

import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

from rnamf_torch import (
    ALC,
    ALM,
    ALMC,
    ActiveLearner,
    DataWarning,
    coverage,
    crps,
    nested_design,
    plotting,
    rmse,
    suggest,
)
from rnamf_torch import RecursiveNonAdditiveModel as Model

# The inputs' ranges do not overlap, so that any swap shows.
BOUNDS = np.array([[0.0, 300.0], [1.0, 500.0]])
X = [x.numpy() for x in nested_design([8, 5], BOUNDS)]
Y = [(x[:, 0] + np.sin(x[:, 1] / 60)) ** (level + 1) for level, x in enumerate(X)]
NEW = nested_design([4], BOUNDS, seed=1)[0].numpy()
VALUES = [
    {"lengthscale": [0.5, 70.0], "outputscale": 1.0, "mean": 0.0},
    {"lengthscale": [0.9, 150.0, 2.0], "outputscale": 2.0, "mean": 0.0},
]
QUICK = {"criterion": "alm", "num_restarts": 1, "raw_samples": 8}
NAMES = {"text": ["mach", "heat"], "integer": [0, 1], "other integer": [7, 3]}

pytestmark = pytest.mark.filterwarnings("error::rnamf_torch.DataWarning")


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def build(train_X=X, train_Y=Y, *more, **options):
    return Model(train_X, train_Y, *more, kernel="rbf", hyperparameters=VALUES, **options)


def frames(names):
    return [pd.DataFrame(x, columns=list(names)) for x in X]


@cache
def model(names=None):
    return build(X if names is None else frames(names))


def learner(names=None, simulators=None, bounds=BOUNDS, costs=(1, 3), **options):
    runs = {"train_X": X if names is None else frames(names), "train_Y": Y}
    return ActiveLearner(simulators, bounds, costs, kernel="rbf", **{**runs, **QUICK, **options})


def choose(names=None, bounds=BOUNDS, costs=(1, 3), **options):
    run = suggest(model(names), bounds, costs, **{**QUICK, "candidates": NEW, **options})
    return run.X, run.scores


def first_job(*arguments, **options):
    """From the initial design, which needs no fit."""
    (job,) = learner(*arguments, **{"initial_sizes": [12, 9], **options}).ask()
    return job.X, job.costs


def told(names=None, y=(5.5, 7.5), **options):
    campaign = learner(names, initial_sizes=[12, 9])
    campaign.tell(campaign.ask()[0], y, **options)
    return [(r.level, r.x, r.y, r.cost, r.noise or 0) for r in campaign.history[-2:]]


def predictions(emulator):
    return tuple(emulator.moments(NEW))


def drawn(ax):
    return [line.get_xydata() for line in ax.lines]


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=0)


def table_forms(values, names):
    frame = pd.DataFrame(values, columns=names)[names[::-1]]
    return [
        frame,
        frame.to_dict("list"),
        frame.to_dict("records"),
        [r for _, r in frame.iterrows()],
    ]


def point_forms(values, names):
    frame = pd.DataFrame([values], columns=names)[names[::-1]]
    return [frame, frame.iloc[0], frame.iloc[0].to_dict()]


def bounds_forms(values, names):
    frame = pd.DataFrame(values, columns=names, index=["min", "max"])[names[::-1]]
    pairs = frame.to_dict("list")
    return [
        frame,
        pairs,
        pd.Series(pairs),
        [frame.min(), frame.max()],
        frame.T,
        frame.T[["max", "min"]],
    ]


def weight_forms(values, names):
    series = pd.Series(values, index=names)[::-1]
    return [series, series.to_dict()]


def rule(weights):
    return [([0, 1], weights, 500)]


TABLE, POINT, BOX = (table_forms, NEW), (point_forms, NEW[0]), (bounds_forms, BOUNDS)
WEIGHTS = (weight_forms, [200.0, 1.0])
BY_INPUT = {
    "train_X": ((table_forms, X[1]), lambda n, v: predictions(build([frames(n)[0], v]))),
    "posterior": (TABLE, lambda n, v: model(n).posterior(v).mean),
    "moments": (TABLE, lambda n, v: model(n).moments(v).mean),
    "predict": (TABLE, lambda n, v: np.array(model(n).predict(v).mean)),
    "variance_decomposition": (TABLE, lambda n, v: model(n).variance_decomposition(v)),
    "condition": (TABLE, lambda n, v: model(n).condition_on_observations(v, NEW[:, 0]).train_X),
    "ALC mc_points": (TABLE, lambda n, v: ALC(model(n), [1, 3], 0, v).mc_points),
    "ALM X_pending": (TABLE, lambda n, v: ALM(model(n), [1, 3], 0, X_pending=v).X_pending),
    "ALMC level_scores": (TABLE, lambda n, v: ALMC(model(n), [1, 3], NEW).level_scores(v)),
    "suggest bounds": (BOX, lambda n, v: choose(n, v)),
    "suggest candidates": (TABLE, lambda n, v: choose(n, candidates=v)),
    "suggest mc_points": (TABLE, lambda n, v: choose(n, criterion="alc", mc_points=v)),
    "suggest X_pending": ((table_forms, NEW[:2]), lambda n, v: choose(n, X_pending=v)),
    "suggest failed": ((table_forms, NEW[:2]), lambda n, v: choose(n, failed=[[], v])),
    "suggest constraint": (WEIGHTS, lambda n, v: choose(n, inequality_constraints=rule(v))),
    "learner bounds": (BOX, lambda n, v: first_job(n, bounds=v)),
    "learner candidates": (TABLE, lambda n, v: first_job(n, candidates=v)),
    "learner mc_points": (
        TABLE,
        lambda n, v: learner(n, mc_points=v)._planner.settings.suggest.mc_points.table,
    ),
    "learner constraint": (WEIGHTS, lambda n, v: first_job(n, inequality_constraints=rule(v))),
    "tell X": (POINT, lambda n, v: told(n, X=v)),
    "nested_design existing": (
        TABLE,
        lambda n, v: nested_design([6], pd.DataFrame(BOUNDS, columns=list(n)), existing=[v]),
    ),
    "plot bounds": (BOX, lambda n, v: drawn(plotting.plot_fit(model(n), bounds=v))),
    "plot at": (POINT, lambda n, v: drawn(plotting.plot_link(model(n), at=v))),
}


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
@pytest.mark.parametrize("argument", BY_INPUT)
def test_inputs_are_matched_by_label(argument, names):
    (forms, values), call = BY_INPUT[argument]
    expected = call(tuple(names), values)
    for form in forms(values, names):
        assert_same(call(tuple(names), form), expected)


@pytest.mark.parametrize("argument", BY_INPUT)
def test_labels_of_other_inputs_are_refused(argument):
    (forms, values), call = BY_INPUT[argument]
    for form in forms(values, ["mach", "alpha"]):
        with pytest.raises(ValueError, match="alpha"):
            call(("mach", "heat"), form)


def test_labels_beside_unnamed_inputs_are_never_passed_over_in_silence():
    frame = pd.DataFrame(NEW, columns=["mach", "heat"])
    with pytest.warns(DataWarning, match="read in order"):
        assert_same(model().moments(frame).mean, model().moments(NEW).mean)
    with pytest.raises(ValueError, match="have no names"):
        model().moments(frame.to_dict("list"))
    reordered = pd.DataFrame(NEW, columns=["x0", "x1"])[["x1", "x0"]]
    assert_same(model().moments(reordered).mean, model().moments(NEW).mean)
    bounds = {"mach": (0, 1), "heat": (300, 500)}
    assert_same(choose(None, bounds, candidates=frame[["heat", "mach"]]), choose())


def test_a_model_of_renumbered_columns_keeps_their_order():
    emulator = build([frame[[1, 0]].set_axis([1, 0], axis=1) for frame in frames([1, 0])])
    assert emulator.input_names == ["1", "0"]
    assert_same(emulator.moments(pd.DataFrame(NEW[:, ::-1])).mean, model().moments(NEW).mean)


def test_inputs_come_back_by_name():
    (job,) = ActiveLearner(None, {"mach": (0, 1), "heat": (300, 500)}, [1, 3]).ask()
    assert job.inputs == {"mach": job.X[0, 0].item(), "heat": job.X[0, 1].item()}
    constraint = (["heat"], [-1.0], -320.0)
    run = suggest(
        model(("mach", "heat")), BOUNDS, [1, 3], inequality_constraints=[constraint], **QUICK
    )
    assert 300 <= run.inputs["heat"] <= 320.001


def simulated(simulators):
    campaign = ActiveLearner(simulators, BOUNDS, [1, 3], initial_sizes=[2, 2])
    return [result.y for result in campaign.run(8, progress=False).history]


def fidelity_table(fidelities):
    table = np.vstack([np.c_[x, np.full(len(x), s)] for x, s in zip(X, (64, 16))])
    return Model.from_fidelity_table(table, np.concatenate(Y), fidelities=fidelities).train_X


def sheet(outputs=("low", "high"), **options):
    frame = pd.DataFrame({"a": X[1][:, 0], "low": Y[0][:5], "high": Y[1]})
    emulator = Model.from_table(frame, inputs=["a"], outputs=outputs, **options)
    return [tuple(gp.runs) for gp in emulator.levels]


BY_LEVEL = {
    "train_X": (X, lambda v: predictions(build(v))),
    "train_Y": (Y, lambda v: predictions(build(X, v))),
    "train_Yvar": ([0.1, 0.01], lambda v: predictions(build(X, Y, v))),
    "infer_noise": (
        [True, False],
        lambda v: [gp.noise.log_noise is None for gp in Model(X, Y, infer_noise=v).levels],
    ),
    "fidelities": ([64, 16], fidelity_table),
    "from_table outputs": (["low", "high"], sheet),
    "from_table variances": ([0.1, 0.01], lambda v: sheet(variances=v)),
    "criterion costs": ([1, 3], lambda v: ALM(model(), v, 0)(torch.tensor(NEW)[:, None])),
    "suggest costs": ([1, 3], lambda v: choose(costs=v)),
    "suggest failed": ([NEW[:1], NEW[1:3]], lambda v: choose(failed=v)),
    "sizes": ([6, 3], lambda v: nested_design(v, BOUNDS)),
    "existing": ([NEW, NEW[:1]], lambda v: nested_design([6, 3], BOUNDS, existing=v)),
    "simulators": ([lambda x: x[:, 0], lambda x: x[:, 1]], simulated),
    "learner costs": ([1, 3], lambda v: first_job(costs=v)),
    "learner train_Y": (Y, lambda v: [result.y for result in learner(train_Y=v).history]),
    "learner train_Yvar": (
        [0.1, 0.01],
        lambda v: learner(train_Yvar=v)._ledger.variances,
    ),
    "initial_sizes": ([12, 9], lambda v: first_job(initial_sizes=v)),
    "tell y": ([5.5, 7.5], lambda v: told(y=v)),
    "tell cost": ([2.0, 9.0], lambda v: told(cost=v)),
    "tell noise": ([0.1, 0.01], lambda v: told(noise=v)),
    "level_names": (
        ["coarse", "fine"],
        lambda v: plotting.plot_link(model(), level_names=v).get_xlabel() == "output of coarse",
    ),
}


@pytest.mark.parametrize("argument", BY_LEVEL)
def test_levels_are_matched_by_label(argument):
    (low, high), call = BY_LEVEL[argument]
    expected = call([low, high])
    assert_same(call({1: high, 0: low}), expected)
    assert_same(call({"1": high, "0": low}), expected)
    if "train_" in argument:
        with pytest.raises(ValueError, match="one entry a level"):
            call(pd.Series({1: high, 0: low}))
    else:
        assert_same(call(pd.Series({1: high, 0: low})), expected)
        assert_same(call(pd.Series([low, high])), expected)
    for wrong in ({1: low, 2: high}, {"fine": high, "coarse": low}):
        with pytest.raises(ValueError, match="level"):
            call(wrong)


def test_text_labels_of_levels_follow_the_costs_or_get_a_warning():
    with pytest.warns(DataWarning, match="read in order"):
        assert told(y=pd.Series({"coarse": 5.5, "fine": 7.5})) == told()
    campaign = learner(costs=pd.Series({"coarse": 1, "fine": 3}), initial_sizes=[12, 9])
    first, second = campaign.ask(2)
    campaign.tell(first, pd.DataFrame({"fine": [7.5], "coarse": [5.5]}))
    campaign.tell(second, {"fine": 9.5})
    assert [(r.level, r.y) for r in campaign.history[-3:]] == [(0, 5.5), (1, 7.5), (1, 9.5)]
    with pytest.raises(ValueError, match="labels"):
        campaign.tell(second, {1: 2.5}, level=0)


@pytest.mark.parametrize("levels", [{0: False, 1: True}, [False, True], pd.Series([False, True])])
def test_flags_are_not_taken_for_levels(levels):
    for call in (choose, learner, lambda **given: plotting.plot_fit(model(), **given)):
        with pytest.raises(ValueError, match="levels must"):
            call(levels=levels)


def fidelity_rows(a, b):
    return Model.from_fidelity_table(a.assign(s=1.0), b).train_Y


# Each takes a frame of inputs, or its first column, and a Series that goes with it.
BY_ROW = {
    "train_Y": lambda a, b: Model([a], [b]).train_Y,
    "train_Yvar": lambda a, b: Model([a], [Y[0]], [b]).levels[0].runs.noise,
    "train_Yvar beside train_Y": lambda a, b: Model([X[0]], [a[0]], [b]).levels[0].runs.noise,
    "from_fidelity_table": fidelity_rows,
    "from_table": lambda a, b: (
        Model.from_table({"a": a[0], "y": b}, inputs="a", outputs="y").train_Y
    ),
    "learner": lambda a, b: learner(train_X=[a, X[1]], train_Y=[b, Y[1]]).to_frame().y.tolist(),
    "condition Y": lambda a, b: model().condition_on_observations(a + 0.01, b).train_Y,
    "condition noise": (
        lambda a, b: predictions(model().condition_on_observations(a + 0.01, Y[0], b))
    ),
    "pending_levels": lambda a, b: choose(X_pending=a + 0.01, pending_levels=b),
    "rmse": lambda a, b: rmse(a[0], b),
    "crps": lambda a, b: crps(a[0], Y[0], b),
    "coverage": lambda a, b: coverage(Y[0], a[0], b),
    "plot_error": lambda a, b: drawn(plotting.plot_error(a[0], b)),
}


@pytest.mark.parametrize("argument", BY_ROW)
@pytest.mark.parametrize("label", [int, "run {}".format], ids=["integer", "text"])
def test_rows_are_paired_only_where_their_labels_allow(argument, label):
    call, values = BY_ROW[argument], np.array([1, 0, 0, 1, 1, 1, 0, 1])
    index, other = ([label(i) for i in range(9) if i != lost] for lost in (1, 6))
    frame, series = pd.DataFrame(X[0], index=index), pd.Series(values, index=index)
    expected = call(pd.DataFrame(X[0]), values)
    for pair in ((frame, series), (frame, pd.Series(values)), (pd.DataFrame(X[0]), series)):
        assert_same(call(*pair), expected)
    for wrong, message in (
        (series.set_axis(other), "different rows"),
        (series[::-1], "another order"),
        (series.to_dict(), "mapping"),
    ):
        with pytest.raises(ValueError, match=message):
            call(frame, wrong)


def gappy(values):
    """With an empty row inside and one at the end."""
    kind = pd.DataFrame if np.ndim(values) == 2 else pd.Series
    return kind(values).reindex([0, -1, *range(1, len(values)), -2]).reset_index(drop=True)


WITH_EMPTY_ROWS = {
    "runs": lambda f: predictions(build([f(X[0]), X[1]], [f(Y[0]), Y[1]], [f(Y[0] ** 2), 0.1])),
    "arrays": lambda f: predictions(build([np.array(f(X[0])), X[1]], [np.array(f(Y[0])), Y[1]])),
    "inputs only": lambda f: predictions(build([f(X[0]), X[1]])),
    "fidelity table": lambda f: Model.from_fidelity_table(f(np.c_[X[0], [1] * 8]), f(Y[0])).train_X,
    "condition": lambda f: model().condition_on_observations(f(NEW), f(NEW[:, 0])).train_Y,
    "bounds": lambda f: choose(bounds=f(BOUNDS)),
    "candidates": lambda f: choose(candidates=f(NEW)),
    "mc_points": lambda f: choose(criterion="alc", mc_points=f(NEW)),
    "pending": lambda f: choose(X_pending=f(NEW[:2]), pending_levels=f([1, 0])),
    "failed": lambda f: choose(failed=[[], f(NEW[:2])]),
    "learner": lambda f: first_job(
        train_X=[f(X[0]), X[1]], train_Y=[f(Y[0]), Y[1]], candidates=f(NEW)
    ),
    "existing": lambda f: nested_design([6], BOUNDS, existing=[f(NEW)]),
    "scores": lambda f: crps(f(Y[0]), f(X[0][:, 0]), f(X[0][:, 1])),
}


@pytest.mark.parametrize("argument", WITH_EMPTY_ROWS)
def test_empty_rows_are_skipped(argument):
    call = WITH_EMPTY_ROWS[argument]
    assert_same(call(gappy), call(np.array))


def test_predictions_say_when_an_empty_row_moves_them():
    expected = model().moments(NEW).mean
    assert_same(model().moments(gappy(NEW).drop(index=1)).mean, expected)
    with pytest.warns(DataWarning, match="Row 1 of X is empty"):
        assert_same(model().moments(gappy(NEW)).mean, expected)


def test_a_half_empty_row_is_named_as_the_user_counts():
    y = gappy(Y[0])
    y[5] = np.nan
    with pytest.raises(ValueError, match="train_Y at level 0 has NaN or inf in row 5"):
        Model([gappy(X[0])], [y])
    with pytest.raises(ValueError, match="train_X at level 0 has NaN or inf in row 1"):
        Model([gappy(X[0])], [y.fillna(1.0)])


@pytest.mark.parametrize(
    ("bounds", "message"), [(BOUNDS[:, ::-1], "hold none"), (BOUNDS.T, "one pair for each input")]
)
def test_odd_bounds_get_a_warning_once(bounds, message):
    for call in (
        lambda: choose(bounds=bounds, candidates=None),
        lambda: learner(bounds=bounds).ask(2),
        lambda: nested_design([9, 6], bounds, existing=X),
        lambda: plotting.plot_decomposition(model(), bounds=bounds),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            call()
        assert sum(message in str(warning.message) for warning in caught) == 1
