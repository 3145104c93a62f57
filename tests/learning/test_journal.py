import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest

from rnamf_torch import ActiveLearner, DataWarning
from rnamf_torch.test_functions import currin
from tests.helpers import DATA, ROOT, runs_of
from tests.learning.campaign_child import BUDGET, POOL, QUICK, learner_for


def events(path):
    lines = path.read_text().splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.endswith("\n")]


def finish(path, budget=24, candidates=None):
    with learner_for(path, candidates=candidates) as learner:
        return learner.run(budget, progress=False).history


def test_it_resumes_from_any_cut_with_the_same_choices(tmp_path):
    path = tmp_path / "journal"
    expected, whole = finish(path), path.read_bytes()
    ends = [i + 1 for i, byte in enumerate(whole) if byte == ord("\n")]
    for cut in (ends[0], ends[-4], ends[-3] - 1):
        path.write_bytes(whole[:cut])
        assert finish(path) == expected
        assert path.read_bytes() == whole
    for cut in (10, ends[1] - 30, ends[-2] - 9, ends[-1] - 2):
        path.write_bytes(whole[:cut])
        with pytest.warns(DataWarning, match="cut short"):
            assert finish(path) == expected
        assert path.read_bytes() == whole


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX signals")
def test_a_real_process_killed_at_random_moments_loses_and_repeats_nothing(tmp_path):
    path, calls = tmp_path / "journal", tmp_path / "calls"
    command = [sys.executable, "-m", "tests.learning.campaign_child", path, calls]
    rng, allowed = random.Random(0), Counter()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=ROOT, text=True, bufsize=1, **pipes) as launcher:

        def start():
            launcher.stdin.write("start\n")
            return int(launcher.stdout.readline())

        def lines():
            return path.read_bytes().count(b"\n")

        for kills in range(1, 25):
            child = start()
            if kills == 1:
                with pytest.raises(RuntimeError, match="in use by another process"):
                    learner_for(path)
            # Waiting for events spreads the kills over the campaign, however slow the machine is.
            wanted, deadline = lines() + rng.randrange(4), time.monotonic() + 60
            while lines() < wanted and time.monotonic() < deadline:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.06))
            if kills % 6 == 0:
                os.kill(child, signal.SIGINT)
                time.sleep(0.1)
            with contextlib.suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
            assert launcher.stdout.readline() != "0\n", "the campaign ended before it was killed"
            # Only a run that had begun and was not yet on disk may be run again.
            done = {
                json.dumps([e["level"], e["x"]]) for e in events(path) if e.get("event") == "result"
            }
            allowed.update(set(calls.read_text().splitlines()[-1:]) - done)
        start()
        assert launcher.stdout.readline() == "0\n"

    assert finish(path, BUDGET, POOL) == finish(tmp_path / "undisturbed", BUDGET, POOL)
    assert all(
        count <= 1 + allowed[run] for run, count in Counter(calls.read_text().splitlines()).items()
    )


def test_given_runs_need_not_be_passed_again(tmp_path):
    X, Y = runs_of("currin")
    with ActiveLearner(
        None, currin.bounds, [1, 3], train_X=X, train_Y=Y, journal=tmp_path / "j"
    ) as first:
        (job,) = first.ask()
    with ActiveLearner(None, currin.bounds, [1, 3], journal=tmp_path / "j") as second:
        assert second.history == first.history
        assert second.pending[0].X.tolist() == job.X.tolist()


@pytest.mark.parametrize(
    "other",
    [
        {"bounds": 2 * currin.bounds},
        {"costs": [1, 3, 9]},
        {"name": "wing"},
        dict(zip(("train_X", "train_Y"), runs_of("currin"))),
    ],
)
def test_the_journal_of_another_problem_is_refused(tmp_path, other):
    problem = {"bounds": currin.bounds, "costs": [1, 3], "name": "blade", "journal": tmp_path / "j"}
    first = ActiveLearner(None, **problem)
    for _ in range(2):
        with pytest.raises(ValueError, match="another problem"):
            ActiveLearner(None, **{**problem, **other})
        first.close()


def test_foreign_damaged_and_newer_files_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "journal"
    finish(path, 20)
    lines = path.read_text().splitlines(keepends=True)
    for text, message in (
        ("x,y", "not an rnamf_torch journal"),
        ("".join([*lines[:3], "{oops\n", *lines[3:]]), "Line 4"),
        ("".join([*lines[:3], '{"event": "party"}\n']), "Line 4"),
        ("".join(lines).replace('"version": 4', '"version": 5'), "Upgrade"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            learner_for(path)
        assert path.read_text() == text


def test_a_newer_learner_in_the_same_process_takes_over(tmp_path):
    old, new = learner_for(tmp_path / "j"), learner_for(tmp_path / "j")
    with pytest.raises(RuntimeError, match="taken over"):
        old.ask()
    assert len(new.ask()) == 1


def test_a_journal_of_format_1_still_opens(tmp_path):
    path = shutil.copy(DATA / "journal-v1.jsonl", tmp_path)
    with ActiveLearner(currin.simulators, currin.bounds, [1, 3], journal=path, **QUICK) as learner:
        assert [(job.id, job.levels) for job in learner.pending] == [(2, (1,))]
        assert [result.error for result in learner.history if result.y is None] == ["out of memory"]
        assert learner.spent == 24.5
        assert learner.run(33.5, progress=False).spent == 33.5
        learner.retract(learner.history[-1])
    assert Path(path).read_bytes().startswith((DATA / "journal-v1.jsonl").read_bytes())
    assert [event["version"] for event in events(Path(path)) if "version" in event] == [1, 4]
    assert ActiveLearner(None, currin.bounds, [1, 3], journal=path).history == learner.history


def test_a_journal_of_format_2_still_opens(tmp_path):
    path = shutil.copy(DATA / "journal-v2.jsonl", tmp_path)
    with ActiveLearner(None, [[0], [1]], [1, 3], journal=path) as learner:
        assert [(r.job, r.level, r.y, r.cost, r.noise) for r in learner.history] == [
            (None, 0, 1.0, 1, 0.1),
            (None, 0, 2.0, 1, 0.3),
            (0, 0, None, 1, None),
            (0, 1, 7.5, 3, 0.5),
            (0, 0, 5.5, 0, None),
        ]
        assert [(job.id, list(job.inputs)) for job in learner.pending] == [(2, ["mach"])]


def begun(path):
    """Three jobs, of which the first and last have a result."""
    learner = learner_for(path)
    for job, y in zip(learner.ask(3)[::2], (5.5, 6.5)):
        learner.tell(job, y, level=0)
    return learner


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("newline", "end"), [("\r\n", ""), ("\r\n", "\n"), ("\r", "\n\n")])
def test_a_journal_that_an_editor_saved_goes_on(tmp_path, encoding, newline, end):
    path = tmp_path / "journal"
    begun(path).close()
    path.write_text(path.read_text().rstrip() + end, encoding=encoding, newline=newline)
    with learner_for(path) as learner:
        learner.tell(1, 7.5, level=0)
    assert [result.y for result in learner_for(path).history] == [5.5, 6.5, 7.5]


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("6.5,", "6,5,"),
        ("6.5,", '"6.5",'),
        ("6.5,", "NaN,"),
        ('"y": 6.5', '"y: 6.5'),
        ('"n": 6}', '"n": 6} x'),
        ('"level": 0, "y": 6.5', '"level": 2, "y": 6.5'),
    ],
)
def test_a_mistyped_last_line_is_not_erased(tmp_path, old, new, end):
    path = tmp_path / "journal"
    begun(path).close()
    path.write_text(text := path.read_text().replace(old, new).rstrip() + end)
    with pytest.raises(ValueError, match="Line 7"):
        learner_for(path)
    assert path.read_text() == text


@pytest.mark.filterwarnings("ignore:.*missing line")
def test_lines_that_are_missing_or_repeated_are_noticed(tmp_path):
    path = tmp_path / "journal"
    begun(path).close()
    lines = path.read_text().splitlines(keepends=True)
    old = (DATA / "journal-v1.jsonl").read_text().splitlines(keepends=True)
    for damaged in (lines[:3] + lines[4:], lines[:4] + lines[5:], lines + lines[-1:], lines[1:]):
        path.write_text("".join(damaged))
        with pytest.raises(ValueError, match="missing|repeated"):
            learner_for(path)
    path.write_text("".join(old[:2] + old[3:]))
    with pytest.raises(ValueError, match="Line 3.*missing"):
        learner_for(path)
    path.write_text("".join(lines[:5] + lines[6:]))
    with pytest.warns(DataWarning, match="Line 6.*1 missing"):
        assert [result.job for result in learner_for(path).history] == [2]


def replace(path, data):
    path.with_name("draft").write_bytes(data)
    os.replace(path.with_name("draft"), path)


@pytest.mark.parametrize("put", [replace, Path.write_bytes, lambda path, data: path.unlink()])
@pytest.mark.parametrize("part", [slice(None), slice(-1), slice(-200), slice(0)])
def test_a_journal_replaced_while_open_loses_nothing(tmp_path, put, part):
    path = tmp_path / "journal"
    with begun(path) as learner:
        put(path, path.read_bytes()[part])
        learner.tell(1, 7.5, level=0)
        assert [event["y"] for event in events(path) if "y" in event] == [5.5, 6.5, 7.5]
        replace(path, path.read_bytes()[part])
    assert learner_for(path).history == learner.history
    assert list(tmp_path.iterdir()) == [path]


def test_an_edit_while_it_is_open_is_kept_aside(tmp_path):
    path = tmp_path / "journal"
    with begun(path) as learner:
        replace(path, edited := path.read_bytes().replace(b"5.5,", b"9.5,"))
        with pytest.warns(DataWarning, match="conflict-1"):
            learner.tell(1, 7.5, level=0)
    assert learner_for(path).history == learner.history
    assert (tmp_path / "journal.conflict-1").read_bytes() == edited


def test_deleting_a_journal_starts_afresh(tmp_path):
    old = begun(tmp_path / "journal")
    (tmp_path / "journal").unlink()
    assert (len(old.history), learner_for(tmp_path / "journal").history) == (2, [])


def test_names_in_the_journal_order_the_arguments_of_a_resumed_learner(tmp_path):
    bounds = {"mach": (0, 1), "heat": (300, 500)}
    (job,) = ActiveLearner(None, bounds, [1, 3], journal=tmp_path / "j").ask()
    resumed = ActiveLearner(None, dict(reversed(bounds.items())), [1, 3], journal=tmp_path / "j")
    assert resumed.pending[0].inputs == job.inputs
