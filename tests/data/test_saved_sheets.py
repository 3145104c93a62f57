"""A file gives the same runs however it was saved, or a message that names the cause."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch

from rnamf_torch import RecursiveNonAdditiveModel

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """speed,temp °C,coarse,fine
0.25,20,1.268,1.35
0.5,35,2.5,
0.75,50,-0.031,0.1234567890123456
1.5,65,4.125,
2.25,80,1500.5,1620.25
3.125,95,6e-05,7.5
4,110,8.75,9.875
"""
COLUMNS = {"inputs": ["speed", "temp °C"], "outputs": ["coarse", "fine"]}
HEADER, BODY = CLEAN.split("\n", 1)
FRAME = pd.DataFrame(
    [[float(cell or "nan") for cell in line.split(",")] for line in BODY.splitlines()],
    columns=HEADER.split(","),
)
SEMICOLONS = CLEAN.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")
QUOTED_HEADER = 'speed "temp °C" coarse fine\n'


def aligned(justify):
    rows = (line.split(",") for line in CLEAN.splitlines())
    return "\n".join("".join(justify(cell, 22) for cell in row).rstrip() for row in rows)


TEXTS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "single spaces": QUOTED_HEADER + BODY.replace(",", " "),
    "NumPy's": "# " + QUOTED_HEADER + BODY.replace(",\n", ",nan\n").replace(",", "  "),
    "aligned left": aligned(str.ljust),
    "aligned right": aligned(str.rjust),
    "spaces after separators": CLEAN.replace(",", ", "),
    "a title": "Wind tunnel; runs, 2026\n\n" + CLEAN,
    "a title with the names": 'speed and "temp °C" at coarse and fine\n' + CLEAN,
    "a sep line": "sep=;\n" + GERMAN,
    "units": f"{HEADER}\nm/s,°C,1,-\n{BODY}",
    "units in the header": CLEAN.replace("speed", "Speed (m/s)"),
    "upper case": HEADER.upper() + "\n" + BODY,
    "final separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "short rows": CLEAN.replace(",\n", "\n"),
    "empty rows and comments": CLEAN.replace("1.5,", ",,,\n\n# second day\n1.5,"),
    "a repeated header": CLEAN.replace("1.5,", f"{HEADER}\n1.5,"),
    "thousands": SEMICOLONS.replace("1500.5", "1,500.5"),
    "Fortran's exponents": CLEAN.replace("6e-05", "0.6D-04"),
    "other blanks": CLEAN.replace(",\n", ",#N/A\n"),
}


def load(tmp_path, content, **options):
    path = tmp_path / "runs.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return RecursiveNonAdditiveModel.from_table(path, **COLUMNS | options)


def assert_clean(model):
    wanted = RecursiveNonAdditiveModel.from_table(FRAME, **COLUMNS)
    found, wanted = ((m.train_X, m.train_Y) for m in (model, wanted))
    torch.testing.assert_close(found, wanted, rtol=1e-15, atol=0)
    assert model.input_names == COLUMNS["inputs"]


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_gives_the_clean_runs(name, encoding, tmp_path):
    text = TEXTS[name] if encoding == "utf-8" else TEXTS[name].replace("\n", "\r\n")
    assert_clean(load(tmp_path, text.encode(encoding)))


def test_a_workbook_is_searched_for_its_table(tmp_path):
    path, units = tmp_path / "runs.xlsx", pd.DataFrame([["m/s", "°C", "-", "-"]], columns=[*FRAME])
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Runs of May"]}).to_excel(book, sheet_name="About")
        pd.concat([units, FRAME]).to_excel(
            book, sheet_name="May", startrow=3, startcol=1, index=False
        )
    assert_clean(RecursiveNonAdditiveModel.from_table(str(path), **COLUMNS))
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * FRAME).to_excel(book, sheet_name="June")
    with pytest.raises(ValueError, match=r"\['May', 'June'\]. Choose one with sheet="):
        RecursiveNonAdditiveModel.from_table(path, **COLUMNS)
    assert_clean(RecursiveNonAdditiveModel.from_table(path, sheet="May", **COLUMNS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CLEAN.replace("1.268", '"1,268"'),
            "Line 2 .* '1,268' in the column 'coarse', .* ambiguous",
        ),
        (GERMAN.replace("1,268", "1.268"), "'1.268' .* ambiguous: its point may be a decimal mark"),
        (CLEAN.replace("1.268", "1,268"), "Line 2 .* more cells .* A comma inside a number"),
        (QUOTED_HEADER + BODY.replace(",\n", "\n").replace(",", " "), "Line 3 .* which is blank"),
        (CLEAN.replace("2.5,", "diverged,"), "Line 3 .* 'diverged' in the column 'coarse'"),
        (CLEAN.replace("0.25,", "n.a.,"), "Line 2 .* 'n.a.' in the column 'speed'"),
        (CLEAN.replace("fine", "finest"), "no column 'fine'. .*'finest'"),
        (CLEAN.replace("fine", "Fine,FINE", 1), "'fine' does not pick out one column"),
        (CLEAN.replace("0.5,", '"0.5,', 1), "Line 3 .* opens a quote"),
        (CLEAN + ",".join(map(str, FRAME.sum())), "is the sum of the other rows"),
        (CLEAN.replace("2.5,", "2,500,"), "Line 3 .* more cells .* A comma inside a number"),
        (CLEAN.replace("0.75,", ","), "'speed' has NaN or inf in row 4"),
        (HEADER, "no rows under its header"),
        ("", "no column 'speed'"),
    ],
)
def test_what_is_doubtful_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(("decimal", "factor"), [(".", 1000), (",", 1)])
def test_the_decimal_mark_settles_it(decimal, factor, tmp_path):
    text = "a;y\n" + "".join(f"{i};{i * i},268\n" for i in range(1, 7))
    columns = {"inputs": ["a"], "outputs": ["y"]}
    with pytest.raises(ValueError, match="decimal='.' to read 1268, or decimal=',' for 1.268"):
        load(tmp_path, text, **columns)
    model = load(tmp_path, text, decimal=decimal, **columns)
    np.testing.assert_allclose(model.train_Y[0], factor * (np.arange(1, 7) ** 2 + 0.268))


def test_categories_variances_and_several_outputs(tmp_path):
    rows = (
        f"{['None', 'zinc'][i % 2]}; {i}; {math.sin(i)}; {i * i},5; 0,0{i}" for i in range(1, 8)
    )
    text = "Coat; A; Lift; Drag; Var\n" + "\n".join(rows).replace(".", ",")
    columns = {"inputs": ["coat", "a"], "outputs": [["lift", "drag"]], "variances": ["var"]}
    model = load(tmp_path, text, cat_dims=["coat"], **columns)
    assert [*model.categories.codes[0]] == ["None", "zinc"] and model.output_names == [
        "lift",
        "drag",
    ]
    assert model.train_Y[0][1].tolist() == [math.sin(2), 4.5]
    assert model.records[0].runs.noise[0, 2] == 0.03
    with pytest.raises(ValueError, match="'zinc' in the column 'coat'.* cat_dims="):
        load(tmp_path, text, **columns)
