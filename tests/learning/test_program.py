"""An external program as a simulator."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import Client

from rnamf_torch import ActiveLearner, DataWarning, Minimize, Program, nested_design
from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")

BOX, PYTHON = {"a": (0, 1), "b": (0, 1)}, [sys.executable, "-I", "-S"]
QUICK = {"num_restarts": 2, "raw_samples": 16, "kernel": "rbf", "nested": False}
SOLVER = """
import os, sys, time
open(os.path.join("..", "started"), "a").write(os.getcwd() + "\\n")
while os.path.exists(os.path.join("..", "hold")):
    time.sleep(0.02)
print("solving")
open("result", "w").write(repr(({a} - 0.3) ** 2 + {b} + {mesh}))
"""
HANGS = """
import subprocess, sys, time
sleeper = [sys.executable, "-c", "import time; time.sleep(300)"]
children = [subprocess.Popen(sleeper, start_new_session=apart) for apart in (False, True)]
open("children", "w").write(" ".join(str(child.pid) for child in children))
time.sleep(300 + {a} + {b})
"""
EXECUTORS = {
    "inline": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2),
    "dask": lambda: Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ),
}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_result(folder):
    return float((folder / "result").read_text())


def program(text=SOLVER, **options):
    Path("solver.py").write_text(text)
    options = {"read": read_result, "values": {"mesh": 0.0} if text is SOLVER else {}} | options
    return Program([*PYTHON, "solver.py"], templates=["solver.py"], **options)


def started():
    return Path("runs/started").read_text().split() if Path("runs/started").exists() else []


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_only_the_names_are_filled_in():
    text = b"{a}|{a:.3e}|{n:3d}|{{a}}|{wall size}|"
    text += b'{own} ${HOME} {{other}} {} { a } {"k": 1} {a: 1}\r\n\xb0'
    Path("case/deep").mkdir(parents=True)
    Path("case/deep/input").write_bytes(text)
    Path("case/mesh.bin").write_bytes(b"\0{a}")
    folders = []
    solver = Program(
        ["true"], templates="case", read=lambda f: folders.append(f) or 1, ignore="own"
    )
    solver({"a": 0.1 + 0.2, "n": 4, "wall size": 1e-7})
    start = b"0.30000000000000004|3.000e-01|  4|{0.30000000000000004}|1e-07|"
    assert (folders[0] / "case/deep/input").read_bytes() == start + text.split(b"|")[-1]
    assert (folders[0] / "case/mesh.bin").read_bytes() == b"\0{a}"


def test_a_label_stays_one_argument():
    labels = ["two words", "; touch gone", "$HOME 'x\" {a} *"]
    code = "import json, sys; json.dump(sys.argv[1:], open('arguments', 'w'))"
    solver = Program([*PYTHON, "-c", code, "{steel}", "--n={n}"], read=lambda folder: 1.0)
    bounds = {"steel": labels, "n": (1, 9)}
    learner = ActiveLearner([solver], bounds, [1], integer_dims=["n"], initial_sizes=[6], **QUICK)
    for run in learner.run(6, progress=False).history:
        steel, n = run.inputs.values()
        assert json.loads((run.folder / "arguments").read_text()) == [steel, f"--n={n:d}"]
    assert {run.inputs["steel"] for run in learner.history} == {*labels}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("{a}\n{bb}", {}, r"solver.py has \{bb\} in line 2, .* Did you mean \{b\}"),
        ("{a}", {}, "Nothing uses 'b'"),
        ("{a} {b}", {"values": {"mesh": 1}}, "Nothing uses 'mesh'"),
        ("{a} {b}", {"values": {"a": 1}}, "'a' is both an input and one of the values"),
        ("{a} {b:3d}", {}, "that format does not suit"),
    ],
)
def test_mistaken_names_are_reported_before_any_run(text, options, message):
    with pytest.raises(ValueError, match=f"level 1 cannot run. .*{message}"):
        ActiveLearner([program(), program(text, **options)], BOX, [1, 3])
    with pytest.raises(ValueError, match=message):
        program(text, **options)({"a": 0.5, "b": 0.5})
    assert not Path("runs").exists()


def test_other_mistakes_are_reported():
    with pytest.raises(TypeError, match="shlex.split"):
        Program("ccx job", read=read_result)
    with pytest.raises(FileNotFoundError, match="job.inp does not exist"):
        Program(["ccx"], templates=["job.inp"], read=read_result)
    missing = Program(["no-such-solver", "{a}", "{b}"], read=read_result)
    with pytest.warns(DataWarning, match="'no-such-solver' is not installed"):
        ActiveLearner([missing], BOX, [1])
    with pytest.raises(RuntimeError, match="could not be started"):
        missing({"a": 1, "b": 2})
    Path("solver.py").touch()
    with pytest.warns(DataWarning, match="lacks 'solver.py'"):
        ActiveLearner([Program([*PYTHON, "solver.py", "{a}{b}"], read=read_result)], BOX, [1])


def test_it_can_be_called_on_a_table_and_runs_each_row_once():
    solver = program(values={"mesh": lambda inputs: 2 * inputs["a"]})
    X = nested_design([3], BOX, seed=0)[0]
    wanted = (X[:, 0] - 0.3) ** 2 + X[:, 1] + 2 * X[:, 0]
    assert solver(X).tolist() == pytest.approx(wanted.tolist(), rel=1e-15)
    assert solver(pd.DataFrame(X.numpy(), columns=[*BOX])).equal(solver(X))
    assert len(started()) == 3
    named = program(read=lambda folder: {"y": read_result(folder), "one": 1})(X)
    assert named["one"].tolist() == [1, 1, 1] and len(started()) == 6


@pytest.mark.parametrize("name", EXECUTORS)
def test_a_campaign_of_two_meshes_knows_its_folders(name):
    levels = [program(values={"mesh": mesh}) for mesh in (0.1, 0.0)]
    options = {"journal": "journal", "initial_sizes": [6, 4], **QUICK}
    with EXECUTORS[name]() as executor, ActiveLearner(levels, BOX, [1, 3], **options) as learner:
        learner.run(22, executor=executor, progress=False)
    history = ActiveLearner(levels, BOX, [1, 3], **options).history
    assert sorted(started()) == sorted({str(run.folder) for run in history})
    assert learner.to_frame()["folder"].tolist() == [run.folder for run in history]
    for run in history:
        assert run.y == (run.x[0] - 0.3) ** 2 + run.x[1] + [0.1, 0.0][run.level]
        assert (run.folder / "stdout.txt").read_text() == "solving\n"


def test_a_repeat_of_a_noisy_run_is_made_afresh():
    solver = program("import random; open('result', 'w').write(str({a} + random.random()))")
    learner = ActiveLearner([solver], {"a": [0, 0.5, 1]}, [1], infer_noise=True, **QUICK)
    history = learner.run(7, progress=False).history
    assert len({run.y for run in history}) == len({run.folder for run in history}) == 7


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (
            "print(*range(99), sep='\\n'); import sys; sys.exit('bad {a} {b}')",
            ["status 1", "98\n", "bad"],
        ),
        ("import os; os.abort(); {a}, {b}", ["exit status -6"]),
        ("print('*ERROR', {a}, {b})", ["read raised FileNotFoundError", "status 0", "*ERROR"]),
    ],
)
def test_a_failure_records_the_status_and_the_last_lines(text, parts):
    learner = ActiveLearner([program(text)], BOX, [1])
    with pytest.warns(RuntimeWarning, match="failures in a row"):
        run = learner.run(9, max_failures=1, progress=False).history[0]
    assert run.failed and "\n50\n" not in run.error
    assert all(part in run.error for part in [*parts, str(run.folder)])


@pytest.mark.parametrize("name", [*EXECUTORS, "its own"])
def test_a_timeout_stops_the_solver_with_its_children(name):
    own, campaign = (1, None) if name == "its own" else (None, 1)
    learner = ActiveLearner([program(HANGS, timeout=own)], BOX, [1], initial_sizes=[2])
    with EXECUTORS.get(name, nullcontext)() as executor:
        learner.run(2, executor=executor, timeout=campaign, progress=False)
    assert len(learner.history) == 2
    for run in learner.history:
        assert "timed out after 1 s" in run.error
        children = map(int, (run.folder / "children").read_text().split())
        assert all(map(is_gone, children)) or sys.platform != "linux"


CAMPAIGN = """
import signal
from tests.learning.test_program import *

signal.signal(signal.SIGINT, signal.default_int_handler)
with EXECUTORS[sys.argv[1]]() as executor:
    resumable().run(3, executor=executor, progress=False)
"""


def resumable():
    return ActiveLearner([program()], BOX, [1], journal="journal", initial_sizes=[3], **QUICK)


def campaign_with_held_runs(name):
    Path("runs").mkdir()
    Path("runs/hold").touch()
    options = {"start_new_session": True, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    campaign = subprocess.Popen([sys.executable, "-c", CAMPAIGN, name], env=environment, **options)
    wait_for(lambda: len(started()) == (1 if name == "inline" else 2))
    return campaign


@pytest.mark.parametrize(("name", "has_ended"), [("inline", False), ("threads", True)])
def test_a_run_that_outlives_a_killed_campaign_is_not_paid_again(name, has_ended):
    campaign = campaign_with_held_runs(name)
    os.killpg(campaign.pid, signal.SIGKILL)
    campaign.wait()
    with ThreadPoolExecutor(1) as pool:
        release = pool.submit(lambda: (time.sleep(1), Path("runs/hold").unlink()))
        if has_ended:
            release.result()
            wait_for(lambda: len([*Path("runs").glob("*/rnamf-status.json")]) == 2)
        history = resumable().run(3, progress=False).history
    assert len(started()) == len(history) == 3 and not any(run.failed for run in history)


@pytest.mark.parametrize("name", ["inline", "threads", "processes"])
def test_ctrl_c_stops_the_solvers_and_their_runs_stay_pending(name):
    campaign = campaign_with_held_runs(name)
    family, held = psutil.Process(campaign.pid).children(recursive=True), len(started())
    os.killpg(campaign.pid, signal.SIGINT)
    campaign.wait(60)
    wait_for(lambda: all(is_gone(process.pid) for process in family))
    Path("runs/hold").unlink()
    learner = resumable()
    assert not learner.history and len(learner.pending) == held
    assert not any(run.failed for run in learner.run(3, progress=False).history)


BEAM = """*NODE, NSET=ALL
{nodes}
*ELEMENT, TYPE=B32R, ELSET=BEAM
{elements}
*NSET, NSET=TIP
{tip}
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0.0
*BEAM SECTION, ELSET=BEAM, MATERIAL=STEEL, SECTION=RECT
{width}, {height}
0, 0, 1
*BOUNDARY
1, 1, 6
*STEP
*STATIC
*CLOAD
TIP, 2, 10.0
*NODE PRINT, NSET=TIP
U
*END STEP
"""


def read_deflection(folder):
    return float((folder / "beam.dat").read_text().split()[-2])


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_agrees_with_beam_theory_and_its_errors_are_shown():
    Path("beam.inp").write_text(BEAM)
    values = {
        "tip": lambda v: 2 * v["cells"] + 1,
        "nodes": lambda v: "\n".join(
            f"{i + 1}, {1000 * i / (v['tip'] - 1):.9g}, 0, 0" for i in range(v["tip"])
        ),
        "elements": lambda v: "\n".join(
            f"{i}, {i}, {i + 1}, {i + 2}" for i in range(1, v["tip"], 2)
        ),
    }
    solver = Program(["ccx", "beam"], templates=["beam.inp"], read=read_deflection, values=values)
    bounds = {"width": (10, 20), "height": (10, 20), "cells": (2, 20)}
    options = {"integer_dims": ["cells"], "target_fidelities": {"cells": 20}, "goal": Minimize()}
    learner = ActiveLearner([solver], bounds, [lambda X: X[:, 2] / 20], **options, **QUICK)
    with ThreadPoolExecutor(2) as pool:
        learner.run(5, executor=pool, progress=False)
    for run in learner.history:
        width, height, _ = run.x
        assert math.isclose(run.y, 4 * 10 * 1000**3 / (210000 * width * height**3), rel_tol=0.02)
    assert learner.best().inputs["cells"] == 20 and learner.best().y < 1.6
    with pytest.raises(RuntimeError, match=r"ccx ended with exit status[\s\S]*\*ERROR"):
        solver({"width": "wide", "height": 10, "cells": 2})
