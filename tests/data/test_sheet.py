"""One sheet with a column for each level."""

import io
import math
import warnings

import pandas as pd
import pytest
import torch

from rnamf_torch import DataWarning, RecursiveNonAdditiveModel
from rnamf_torch.data import read_levels, read_sheet
from tests.helpers import points

pytestmark = pytest.mark.filterwarnings("ignore:Level . has only")

SHEET = """note,alpha,mach,coarse,fine,spread
first,1,0.1,1.5,2.5,0.01
,2,0.4,1.7,,
,,,,,
planned,3,0.2,,,
fine alone,4,0.9,,3.5,0.04
,5,0.6,1.1,2.1,0.09
"""
COLUMNS = {"inputs": ["mach", "alpha"], "outputs": ["coarse", "fine"]}


def frame(text=SHEET):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    "table",
    [
        frame(),
        frame().convert_dtypes(),
        frame().to_dict("list"),
        frame().set_index("note"),
        frame(SHEET.replace(",mach,", ", mach ,")),
    ],
)
def test_each_level_gets_the_rows_where_it_was_run(table):
    model = RecursiveNonAdditiveModel.from_table(table, **COLUMNS, variances=[0.5, "spread"])
    assert model.input_names == ["mach", "alpha"]
    assert [[part.tolist() for part in gp.runs] for gp in model.levels] == [
        [[[0.1, 1], [0.4, 2], [0.6, 5]], [1.5, 1.7, 1.1], [0.5, 0.5, 0.5]],
        [[[0.1, 1], [0.9, 4], [0.6, 5]], [2.5, 3.5, 2.1], [0.01, 0.04, 0.09]],
    ]


def test_numbered_columns_are_labels_and_not_positions():
    table = frame().set_axis([5, 4, 3, 2, 1, 0], axis=1)
    actual = read_sheet(table, [3, 4], [2, 1], [None, 0])
    expected = read_sheet(frame(), *COLUMNS.values(), [None, "spread"])
    torch.testing.assert_close(actual.levels, expected.levels)


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (SHEET.replace(",", ";"), {}, "no column 'mach'.*separator"),
        ("Wing runs,,,,,\n" + SHEET, {}, "no column 'mach'.*header row"),
        (SHEET.replace("3.5", "crashed"), {}, "'fine'.*'crashed' in row 4"),
        (SHEET.replace("3.5", "inf"), {}, "'fine' has NaN or inf in row 4"),
        (SHEET.replace("0.9", ""), {}, "'mach' has NaN or inf in row 4.*level 1"),
        (SHEET.replace("0.04", ""), {"variances": [None, "spread"]}, "'spread'.*row 4"),
        (SHEET.replace("0.04", "-1"), {"variances": [None, "spread"]}, "negative in row 4"),
        (SHEET + ",1,0.1,1.6,,\n", {}, "Level 0.*rows 0 and 6"),
        (SHEET + "Total,15,2.2,4.3,8.1,\n,,,,,\n", {}, "Row 6.*total"),
        (SHEET.replace("2.5", "").replace("3.5", ""), {}, "Level 1 has too few"),
        (SHEET, {"outputs": ["coarse", "mach"]}, "none twice"),
        (SHEET, {"variances": [None]}, "each of the 2"),
    ],
)
def test_a_bad_sheet_is_refused_with_a_clear_message(text, changes, message):
    with pytest.raises(ValueError, match=message):
        RecursiveNonAdditiveModel.from_table(frame(text), **{**COLUMNS, **changes})


def test_a_total_under_one_level_s_frame_is_refused():
    table = pd.DataFrame(points(6, 3).numpy())
    table.loc["Total"] = table.sum().round(4)
    with pytest.raises(ValueError, match="Row 6 of train_X at level 0.*total"):
        RecursiveNonAdditiveModel([table[[0, 1]]], [table[2]])


def test_rows_are_named_as_the_user_knows_them():
    assert read_sheet(frame(), *COLUMNS.values()).row_names(1)[1:] == ["4", "5"]
    filtered = read_sheet(frame().drop(index=2), *COLUMNS.values())
    assert filtered.row_names(1)[1] == "3 (index 4)"


def test_reading_keeps_gradients():
    X, y = points(4, 2).requires_grad_(), points(4).requires_grad_()
    (runs,) = read_levels([X], [y]).levels
    (runs.X[:, 0] @ runs.y).backward()
    assert y.grad.equal(X[:, 0]) and X.grad[:, 0].equal(y)


METALS = """metal,mach,cl coarse,cd coarse,cl,cd
steel,0.1,1.5,0.2,2.5,0.3
grün,0.4,1.7,0.4,,
steel,0.9,1.2,0.5,3.5,0.7
grün,0.6,1.1,0.1,2.1,0.2
"""


def read_metals(text, cat_dims=("metal",)):
    outputs = [["cl coarse", "cd coarse"], ["cl", "cd"]]
    return read_sheet(frame(text), ["metal", "mach"], outputs, cat_dims=cat_dims)


def test_an_accent_is_the_same_however_it_is_stored():
    table = read_metals(METALS.replace("grün", "gru\u0308n", 1))
    assert table.categories.codes == {0: {"grün": 0, "steel": 1}}
    assert table.levels[0].X[:, 0].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("typed", ["STEEL", "steel.", "st eel", "\uff53teel"])
def test_categories_that_look_alike_get_a_warning_unless_declared(typed, recwarn):
    text = METALS.replace("steel", typed, 1)
    read_metals(text, {"metal": ["steel", typed, "grün"]})
    assert not recwarn
    with pytest.warns(DataWarning, match="'metal' has the categories .*'steel'"):
        assert len(read_metals(text).categories.codes[0]) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (METALS.replace(",", ", "), "' ' in row 1.*skipinitialspace"),
        (METALS.replace("0.7", "inf"), "'cd' has NaN or inf in row 2.*leave 'cl' to 'cd' blank"),
        (METALS.replace("grün", "None"), "'metal' has NaN or inf in row 1.*keep_default_na"),
    ],
)
def test_a_bad_sheet_of_categories_and_several_outputs_is_refused_with_a_clear_message(
    text, message
):
    with pytest.raises(ValueError, match=message):
        read_metals(text)


def runs(count=30):
    table = pd.DataFrame(points(count, 2).numpy() + [0, 300], columns=COLUMNS["inputs"])
    table["coarse"] = (3 * table["mach"]).map(math.sin) + table["alpha"] / 100
    table["fine"] = 1.1 * table["coarse"][:12]
    return table


@pytest.mark.parametrize("digits", [2, 15])
@pytest.mark.parametrize("statistics", [["mean"], ["mean", "std"], ["sum", "mean"]])
def test_a_row_of_averages_is_not_a_run(statistics, digits):
    table = pd.concat([runs(), runs().agg(statistics).round(digits)], ignore_index=True)
    with pytest.raises(ValueError, match="Row 30 of the table is the (average|sum)"):
        read_sheet(table, *COLUMNS.values())
    with pytest.raises(ValueError, match="Row 30 of train_X at level 0"):
        read_levels([table[COLUMNS["inputs"]]], [table["coarse"]])


@pytest.mark.parametrize("statistic", ["mean", "median", "min", "max", "std", "count"])
def test_a_row_with_the_title_of_its_statistic_is_found_anywhere(statistic):
    table = pd.concat([runs().agg([statistic]), runs()])
    for form in (table, table.reset_index()):
        with pytest.raises(ValueError, match="Row 0 of the table is the"):
            read_sheet(form, *COLUMNS.values())


def test_the_centre_of_a_design_is_a_run(recwarn):
    table = pd.DataFrame([[0, 0], [0, 2], [2, 0], [2, 2], [1, 1]], columns=["a", "b"])
    table["note"] = ["min", "", "", "max", "mean"]
    read_sheet(table.assign(y=table.a**2 + table.b), ["a", "b"], ["y"])
    assert not recwarn
    with pytest.warns(DataWarning, match="counts as a run"):
        linear = read_sheet(table[["a", "b"]].assign(y=table.a + table.b), ["a", "b"], ["y"])
    assert len(linear.rows[0]) == 5


@pytest.mark.parametrize("first", [None, range(30), range(1, 31), [f"r{i}" for i in range(30)]])
@pytest.mark.parametrize("commas", [",", ",,"])
def test_rows_that_end_in_a_comma_are_noticed(first, commas):
    table = runs().fillna(1.0).assign(a=0.5, b=0.25)
    if first is not None:
        table.insert(0, "run", first)
    header, *rows = table.to_csv(index=False).splitlines()
    text = "\n".join([header, *(row + commas for row in rows)])
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        with pytest.raises((ValueError, DataWarning), match="index_col=False"):
            read_sheet(frame(text), *COLUMNS.values())


@pytest.mark.filterwarnings("error")
def test_an_empty_last_column_or_a_blank_in_the_index_is_no_cause_for_alarm():
    table = runs().assign(note=None)
    nullable = runs().set_axis(pd.array([None, *range(1, 30)], dtype="Int64"))
    for form in (table, table[table["mach"] > 0.2], nullable):
        assert len(read_sheet(form, *COLUMNS.values()).row_names(0)) == len(form)


MESHES = ["coarse", "medium", "fine"]


def by_mesh(dtype=object):
    X = pd.DataFrame({"x": points(18).numpy(), "mesh": MESHES * 6}).astype({"mesh": dtype})
    return X, [0.0, 1.0, 2.0] * 6


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (by_mesh()[0], {"fidelities": MESHES}),
        (by_mesh()[0].to_numpy().tolist(), {"fidelities": MESHES}),
        (by_mesh()[0].to_dict("list"), {"fidelities": [" coarse", "medium", "fine"]}),
        (by_mesh("category")[0], {"fidelities": MESHES}),
        (by_mesh("category")[0], {"fidelities": [0, 2, 1]}),
        (by_mesh(pd.CategoricalDtype(MESHES))[0], {}),
        (by_mesh(pd.CategoricalDtype(MESHES, ordered=True))[0], {}),
        (by_mesh()[0], {"cat_dims": {"mesh": MESHES}}),
    ],
)
def test_text_fidelities_have_the_order_that_is_given(X, options):
    model = RecursiveNonAdditiveModel.from_fidelity_table(X, by_mesh()[1], **options)
    assert [y.unique().tolist() for y in model.train_Y] == [[0], [1], [2]]


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (object, {}),
        ("category", {}),
        (object, {"cat_dims": ["mesh"]}),
        (object, {"fidelities": ["coarse", "fine"]}),
    ],
)
def test_the_alphabet_does_not_order_fidelities(dtype, options):
    with pytest.raises(ValueError, match="cheapest first"):
        RecursiveNonAdditiveModel.from_fidelity_table(*by_mesh(dtype), **options)


def test_the_fidelity_view_takes_the_text_of_a_loaded_model(tmp_path):
    X, y = by_mesh()
    y = X["x"] + y
    RecursiveNonAdditiveModel.from_fidelity_table(X, y, fidelities=MESHES, kernel="rbf").fit().save(
        tmp_path / "model"
    )
    view = RecursiveNonAdditiveModel.load(tmp_path / "model").fidelity_view()
    assert view.posterior(X).mean[:, 0].tolist() == pytest.approx(y.tolist(), abs=1e-3)


def test_predictions_skip_a_row_whose_category_is_only_a_space():
    X = pd.DataFrame({"x": points(8).numpy(), "metal": ["tin", "steel"] * 4})
    model = RecursiveNonAdditiveModel([X], [X["x"] ** 2], cat_dims=["metal"], kernel="rbf").fit()
    new = pd.DataFrame({"x": [0.5, None], "metal": ["tin", " "]}, index=[7, 9])
    assert model.predict(new).mean.index.tolist() == [7]
