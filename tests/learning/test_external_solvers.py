"""Simulators that start programs, or that run in other processes."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from rnamf_torch import ActiveLearner
from tests.helpers import ROOT

CAMPAIGN = """
import math, signal, subprocess, sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from rnamf_torch import ActiveLearner

signal.signal(signal.SIGINT, signal.default_int_handler)
SOLVER = '''
import os, signal, sys, time
signal.signal(signal.SIGINT, lambda *_: (time.sleep({linger}), sys.exit(1)))
open(f"{{os.getpid()}}.started", "w").close()
time.sleep(60)
'''

def simulate(X):
    done = subprocess.run([sys.executable, "-c", SOLVER], check={check})
    return math.nan if done.returncode else X[:, 0]

learner = ActiveLearner([simulate] * 2, [[0], [1]], [1, 5], journal="runs.jsonl")
with {executor}(2) as pool:
    learner.run(100, executor=pool, progress=False)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs process groups and fork")
@pytest.mark.parametrize(
    "options",
    [
        {"executor": "ThreadPoolExecutor", "check": True, "linger": 0},
        {"executor": "ThreadPoolExecutor", "check": False, "linger": 1},
        {"executor": "ProcessPoolExecutor", "check": True, "linger": 0},
    ],
    ids=["an error at once", "NaN after a while", "processes"],
)
def test_solvers_that_ctrl_c_ends_stay_pending(options, tmp_path):
    """A terminal sends it to the whole process group."""
    campaign = subprocess.Popen(
        [sys.executable, "-c", CAMPAIGN.format(**options)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        start_new_session=True,
        stderr=subprocess.DEVNULL,
    )
    deadline = time.monotonic() + 120
    while len(list(tmp_path.glob("*.started"))) < 2 and time.monotonic() < deadline:
        time.sleep(0.05)
    os.killpg(campaign.pid, signal.SIGINT)
    campaign.wait(120)
    with ActiveLearner(None, [[0], [1]], [1, 5], journal=tmp_path / "runs.jsonl") as learner:
        assert (learner.history, len(learner.pending)) == ([], 2)
    assert "crash" not in (tmp_path / "runs.jsonl").read_text()


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_solver_that_fails_by_itself_is_recorded_with_its_own_words(stream):
    def simulate(X):
        program = f"import sys; print('no', 'licence', file=sys.{stream}); sys.exit(3)"
        subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)

    learner = ActiveLearner([simulate], [[0], [1]], [1])
    with ThreadPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="no licence"):
        learner.run(10, executor=pool, max_failures=1, progress=False)
    assert "exit status 3" in learner.history[0].error and learner.spent == 1


def two_tensors(X):
    return {"lift": X[:, 0], "drag": X[:, 0].float() + 1}


def test_workers_that_retire_after_each_run_lose_none():
    learner = ActiveLearner([two_tensors], [[0], [1]], [1], initial_sizes=[2], kernel="rbf")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        learner.run(budget=2, executor=pool, progress=False)
    assert [run.y for run in learner.history] == [
        pytest.approx((run.x[0], run.x[0] + 1)) for run in learner.history
    ]
    assert len(learner.history) == 2
