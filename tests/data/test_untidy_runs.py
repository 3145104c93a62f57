"""Untidy, unrelated and noisy runs."""

import io
import statistics

import numpy as np
import pandas as pd
import pytest
import torch

from rnamf_torch import ActiveLearner, DataWarning, RecursiveNonAdditiveModel, coverage, rmse
from rnamf_torch.test_functions import currin, park
from tests.helpers import MODELS, PlainGP, correlation, fitted, points, runs_of, tensor

EVERY_MODEL = pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
TEST = points(100, 2, seed=7)


def six_digits(values):
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values.numpy())


def shuffled(X, Y):
    orders = [torch.randperm(len(y)) for y in Y]
    return [x[o] for x, o in zip(X, orders)], [y[o] for y, o in zip(Y, orders)]


def frames(X, Y):
    first, second = (pd.DataFrame(x.numpy(), columns=["a", "b"]) for x in X)
    return [first, second[["b", "a"]]], [pd.Series(Y[0]), pd.DataFrame({"y": Y[1]})]


COPIES = {
    "shuffled": shuffled,
    "repeats": lambda *tables: [[torch.cat([t, t[:3]]) for t in table] for table in tables],
    "float32 below": lambda *tables: [[table[0].float(), table[1]] for table in tables],
    "six digits above": lambda *tables: [[table[0], six_digits(table[1])] for table in tables],
    "lists": lambda *tables: [[t.tolist() for t in table] for table in tables],
    "arrays and columns": lambda X, Y: ([x.numpy() for x in X], [y[:, None] for y in Y]),
    "frames": frames,
}


def assert_same_answer(actual, expected):
    sd = expected.variance.sqrt()
    assert ((actual[0] - expected.mean).abs() < 0.02 * sd + 1e-5).all()
    torch.testing.assert_close(actual[1].sqrt(), sd, rtol=0.02, atol=0)


@EVERY_MODEL
@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("seed", range(3))
def test_an_untidy_copy_gives_the_same_answer(options, copy, seed):
    runs = runs_of("currin", seed=seed)
    tidy, untidy = (
        RecursiveNonAdditiveModel(*r, **options).fit() for r in (runs, COPIES[copy](*runs))
    )
    assert_same_answer(untidy.moments(TEST), tidy.moments(TEST))
    assert "without an exact run" not in untidy.summary()


@EVERY_MODEL
@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize(("factor", "offset"), [(-1e-9, 0), (1, 1e6), (-40, 3)])
def test_units_and_a_constant_column_change_nothing(options, nested, factor, offset):
    def convert(x):
        return torch.cat([x * tensor([1e-9, 1e5]), torch.full_like(x[:, :1], 0.1)], 1)

    # The log scale is invariant to a factor, but not to an offset.
    options = {**options, "log_outputs": False} if offset else options
    X, Y = runs_of("currin", nested=nested)
    model = RecursiveNonAdditiveModel(
        [*map(convert, X)], [factor * y + offset for y in Y], **options
    )
    mean, variance = model.fit().moments(convert(TEST))
    expected = fitted("currin", nested, **options).moments(TEST)
    assert_same_answer(((mean - offset) / factor, variance / factor**2), expected)


def test_integers_and_flat_vectors():
    X = [torch.arange(12), torch.arange(0, 12, 2)]
    model = RecursiveNonAdditiveModel(X, [X[0] ** 2, X[1] ** 2 + X[1]]).fit()
    assert model.posterior([3, 7]).mean[:, 0].tolist() == pytest.approx([12, 56], abs=0.05)


def test_a_frame_to_predict_at_is_aligned_by_name():
    model = RecursiveNonAdditiveModel(*frames(*runs_of("currin"))).fit()
    table = pd.DataFrame(TEST.numpy(), columns=["a", "b"])
    torch.testing.assert_close(model.moments(table[["b", "a"]]), model.moments(TEST))
    with pytest.raises(ValueError, match="columns"):
        model.moments(table.rename(columns={"a": "c"}))


@EVERY_MODEL
def test_rows_a_hair_apart(options):
    X = [torch.cat([x, x[:2] + 1e-10]) for x in runs_of("currin")[0]]
    model = RecursiveNonAdditiveModel(X, currin.evaluate(X), **options).fit()
    truth = currin.simulators[1](TEST)
    tidy = rmse(truth, fitted("currin", **options).posterior(TEST).mean)
    assert rmse(truth, model.posterior(TEST).mean) < 1.5 * tidy


@EVERY_MODEL
@pytest.mark.parametrize("value", [0.0, 3.7])
@pytest.mark.parametrize("nested", [True, False])
def test_a_constant_output(options, value, nested):
    X, Y = runs_of("currin", nested=nested)
    for cheap in (Y[0], 0 * Y[0] + 2):
        model = RecursiveNonAdditiveModel(X, [cheap, 0 * Y[1] + value], **options).fit()
        posterior = model.posterior(TEST)
        assert (posterior.mean - value).abs().max() < 1e-5
        # The paper's model is sure of itself. The default knows that it has seen nothing yet.
        least, most = posterior.variance.aminmax()
        assert 0 < least <= most < 1e-6 if options else 1e-6 < least <= most < 1


@EVERY_MODEL
@pytest.mark.parametrize("cheap", [torch.randn_like, torch.ones_like])
def test_a_useless_cheap_level_does_little_harm(options, cheap):
    (X, Y), test = runs_of("park", (40, 30)), points(200, 4)
    both = RecursiveNonAdditiveModel(X, [cheap(Y[0]), Y[1]], **options).fit()
    top_only = RecursiveNonAdditiveModel(X[1:], Y[1:], **options).fit()
    errors = [
        rmse(park.simulators[1](test), model.posterior(test).mean) for model in (both, top_only)
    ]
    assert errors[0] < 2 * errors[1]


@EVERY_MODEL
def test_unrelated_runs_on_park(options):
    test, errors, covered = points(500, 4), [], []
    truth = park.simulators[1](test)
    for seed in range(5):
        X, Y = runs_of("park", seed=seed, nested=False)
        model = RecursiveNonAdditiveModel(X, Y, **options).fit()
        posterior = model.posterior(test)
        errors.append(rmse(truth, posterior.mean))
        covered.append(coverage(truth, posterior.mean, posterior.variance))
        assert rmse(Y[1], model.posterior(X[1]).mean) < 0.02 * errors[-1]
    assert statistics.median(errors) <= 0.06
    assert statistics.median(covered) >= 0.8


def test_with_a_linear_link_partly_nested_runs_give_exact_cokriging():
    X = [points(12, 2), torch.cat([points(12, 2)[:3], points(4, 2, seed=1)])]
    Y = currin.evaluate(X)
    values = [
        {"lengthscale": [0.3, 0.4], "outputscale": 6.0, "mean": 7.0},
        {"lengthscale": [0.6, 0.5, 1e7], "outputscale": 0.5, "mean": 0.2, "slope": 1.1},
    ]
    model = RecursiveNonAdditiveModel(X, Y, kernel="rbf", hyperparameters=values)
    Z = torch.cat([X[1], TEST[:5]])
    mean, covariance = PlainGP(model, 0)(Z)
    mean, covariance = (
        0.2 + 1.1 * mean,
        1.21 * covariance + 0.5 * correlation("rbf", Z, Z, [0.6, 0.5]),
    )
    gain = torch.linalg.solve(covariance[:7, :7], covariance[:7, 7:]).T
    posterior = model.posterior(TEST[:5])
    torch.testing.assert_close(
        posterior.mean[:, 0], mean[7:] + gain @ (Y[1] - mean[:7]), atol=1e-5, rtol=0
    )
    expected = covariance[7:, 7:] - gain @ covariance[:7, 7:]
    torch.testing.assert_close(
        posterior.distribution.covariance_matrix, expected, atol=1e-5, rtol=0
    )


@EVERY_MODEL
@pytest.mark.parametrize("known", [True, False])
def test_noise_with_replicates_is_averaged_out(options, known):
    X = [x.repeat(3, 1) for x in runs_of("currin", (40, 15))[0]]
    Y = [y + sd * torch.randn_like(y) for y, sd in zip(currin.evaluate(X), (0.3, 0.15))]
    noise = {"train_Yvar": [0.09, torch.full((45, 1), 0.0225)]} if known else {"infer_noise": True}
    model = RecursiveNonAdditiveModel(X, Y, **noise, **options).fit()
    assert rmse(currin.simulators[1](X[1]), model.posterior(X[1]).mean) < 0.12
    posterior = model.posterior(TEST)
    assert coverage(currin.simulators[1](TEST), posterior.mean, posterior.variance) >= 0.8
    if not known:
        sds = [values["noise"] ** 0.5 for values in model.hyperparameters]
        assert sds == pytest.approx([0.3, 0.15], rel=0.4)


@pytest.mark.parametrize("kernel", [None, "matern32"])
def test_a_level_with_only_replicates_of_one_input(kernel):
    (X, Y), x, y = runs_of("currin"), torch.full((6, 2), 0.5), 7 + 0.1 * torch.randn(6)
    model = RecursiveNonAdditiveModel(
        [X[0], x], [Y[0], y], kernel=kernel, infer_noise=[False, True]
    )
    assert model.fit().posterior(x[:1]).mean.item() == pytest.approx(y.mean().item(), abs=0.01)


@pytest.mark.parametrize("options", [{"trend": "constant"}, {}, {"infer_noise": [False, True]}])
def test_leave_one_out_equals_deletion(options):
    X, Y = runs_of("currin")
    model = RecursiveNonAdditiveModel(X, Y, kernel="matern52", **options).fit()
    for level, scores in enumerate(model.leave_one_out()):
        gp = PlainGP(model, level)
        Z, y, noise = gp.Z, gp.y, gp.values.get("noise", 0)
        for row in range(len(y)):
            others = torch.arange(len(y)) != row
            gp.Z, gp.y = Z[others], y[others]
            mean, variance = (part.item() for part in gp(Z[row, None]))
            assert scores.residual[row].item() == pytest.approx(y[row].item() - mean, abs=1e-6)
            assert scores.variance[row].item() == pytest.approx(variance + noise, rel=1e-3)


def test_the_summary_flags_a_lengthscale_at_its_bound():
    X = points(30, 2)
    model = RecursiveNonAdditiveModel([X], [torch.sin(6 * X[:, 0])], kernel="matern32")
    assert "not fitted" in repr(model)
    summary = model.fit(method="mle").summary()
    assert "30 runs" in summary
    assert "leave-one-out" in summary
    assert summary.index("x1") < summary.index("upper bound")
    assert "runs=[30]" in repr(model)


def altered(**changes):
    X, Y = runs_of("currin")
    return {"train_X": X, "train_Y": Y, **{key: change(X, Y) for key, change in changes.items()}}


def with_cell(table, index, value):
    table = table.clone()
    table[index] = value
    return table


def from_csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train_X": lambda X, Y: X[0]}, "one entry a level"),
        ({"train_Y": lambda X, Y: Y[:1]}, "1 entries, but train_X has 2"),
        ({"train_Y": lambda X, Y: [Y[0], Y[1][:-1]]}, "level 1 has shape"),
        ({"train_Y": lambda X, Y: [x.T for x in X]}, "one value a row"),
        ({"train_X": lambda X, Y: [X[0], X[1][:, :1]]}, "level 1 has 1 columns, but level 0 has 2"),
        ({"train_X": lambda X, Y: [X[0], with_cell(X[1], (4, 1), np.inf)]}, "level 1.*row 4"),
        ({"train_Y": lambda X, Y: [with_cell(Y[0], 6, np.nan), Y[1]]}, "level 0.*row 6"),
        (
            {"train_X": lambda X, Y: [X[0], with_cell(X[1], 5, X[1][2])]},
            "rows 2 and 5.*infer_noise",
        ),
        ({"train_X": lambda X, Y: [X[0], X[1][:1]]}, "Level 1 has too few runs"),
        ({"train_X": lambda X, Y: [X[0][:1].expand(10**9, 2), X[1]]}, "limit of 200,000"),
        ({"train_Yvar": lambda X, Y: [None, -1.0]}, "level 1 is negative"),
        ({"train_X": lambda X, Y: [X[0], from_csv("a,b\n1,2\n3,x")]}, "text.*row 1, column 'b'"),
        ({"train_X": lambda X, Y: [X[0], from_csv(",a\n0,2\n1,4")]}, "index_col=0"),
        ({"train_X": lambda X, Y: [X[0], from_csv("0.5,0.1\n0,2\n1,4")]}, "header=None"),
        ({"kernel": lambda X, Y: "matern"}, "kernel must be"),
        ({"trend": lambda X, Y: "quadratic"}, "trend must be"),
        ({"hyperparameters": lambda X, Y: [{}]}, "list of 2"),
        ({"hyperparameters": lambda X, Y: [{"lengthscale": [1, 0]}, {}]}, "level 0.*positive"),
        ({"hyperparameters": lambda X, Y: [{"theta": 1}, {}]}, "unknown keys"),
    ],
)
def test_bad_input_is_refused_with_a_clear_message(changes, message):
    with pytest.raises(ValueError, match=message):
        RecursiveNonAdditiveModel(**altered(**changes))


def test_pandas_rows_in_two_orders_are_refused():
    X, Y = frames(*runs_of("currin"))
    with pytest.raises(ValueError, match="another order"):
        RecursiveNonAdditiveModel([X[0].sort_values("a"), X[1]], Y)


def test_reversed_levels_get_a_warning():
    with pytest.warns(DataWarning, match="look reversed"):
        RecursiveNonAdditiveModel(*(table[::-1] for table in runs_of("currin")))


def test_bad_predictions_are_refused_with_a_clear_message():
    with pytest.raises(RuntimeError, match=r"fit\(\)"):
        RecursiveNonAdditiveModel(*runs_of("currin")).posterior(TEST)
    for X, message in ((points(3, 5), "n x 2"), (with_cell(TEST, (8, 0), np.nan), "row 8")):
        with pytest.raises(ValueError, match=message):
            fitted("currin").posterior(X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,level,y\n", "must hold runs"),
        ("x;level;y\n0.1;1;2\n", "separator"),
        ("level,x,y\n1,0.1,2\n1,0.2,3\n2,0.3,4\n", "does not look like a fidelity"),
        ("x,level,y\n1,2,5\n2,2,6\n1,1,2\n2,1,3\n1,1,4\n", "Level 0.*rows 2 and 4"),
    ],
)
def test_a_bad_fidelity_table_is_refused_with_a_clear_message(text, message):
    table = from_csv(text)
    with pytest.raises(ValueError, match=message):
        RecursiveNonAdditiveModel.from_fidelity_table(table.iloc[:, :-1], table.iloc[:, -1])


def test_warnings_point_at_the_users_line():
    X, Y = runs_of("currin", (20, 4))
    with pytest.warns(DataWarning) as caught:
        RecursiveNonAdditiveModel(X, [Y[0].index_fill(0, torch.tensor(9), -9999), Y[1]]).fit()
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_a_campaigns_warnings_point_at_the_users_line():
    X, Y = runs_of("currin", (20, 10))
    Y = [Y[0], Y[1].index_fill(0, torch.tensor(3), 4321.5)]
    learner = ActiveLearner(None, currin.bounds, [0.1, 1], train_X=X, train_Y=Y, raw_samples=16)
    with pytest.warns(DataWarning, match="Level 1 ignores") as caught:
        learner.ask()
    assert {warning.filename for warning in caught} == {__file__}
