"""The figures that a normal run does not recompute: the peers', and those of our releases.

A suite's file maps each problem and method to the medians over its designs, with the method's
version and a fingerprint of the runs. Where a method failed on some designs, the medians are over
the others, and `failures` has the causes. If it failed on most, there are no medians.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.cases import Case, Method, Suite, fingerprint
from benchmarks.common import DATA, quiet
from benchmarks.scoring import Scores, score

FOLDER = DATA / "figures"

Entry = dict[str, Any]
Figures = dict[str, dict[str, Entry]]


def _path(name: str) -> Path:
    return FOLDER / f"{name}.json"


def load(name: str) -> Figures:
    return json.loads(_path(name).read_text()) if _path(name).exists() else {}


def save(name: str, problem: str, method: str, entry: Entry) -> None:
    """Write one entry at once, so that an interrupted refresh loses little."""
    figures = load(name)
    figures.setdefault(problem, {})[method] = entry
    blocks = [
        f" {json.dumps(key)}: {{\n"
        + ",\n".join(f"  {json.dumps(row)}: {json.dumps(cells)}" for row, cells in rows.items())
        + "\n }"
        for key, rows in figures.items()
    ]
    draft = _path(name).with_suffix(".tmp")
    draft.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
    draft.replace(_path(name))


def rounded(scores: Scores) -> Entry:
    return {metric: float(f"{value:.4g}") for metric, value in scores._asdict().items()}


def scores(entry: Entry) -> Scores:
    return Scores(*(entry[metric] for metric in Scores._fields))


def measure(method: Method, cases: Sequence[Case]) -> Entry:
    results, failures = [], []
    for case in cases:
        try:
            with quiet():
                results.append(score(case.y_test, method(case.train_X, case.train_Y, case.X_test)))
        except Exception as error:  # A method that crashes is a result too.
            failures.append(f"{type(error).__name__}: {error}".splitlines()[0][:100])
    entry = {"designs": len(cases), "runs": fingerprint(cases)}
    if len(results) > len(failures):
        entry |= rounded(Scores.median(results))
    return entry | ({"failures": failures} if failures else {})


def record(suite: Suite, name: str, method: Method, version: str, resume: bool) -> None:
    """Measure and store one method on each problem. `resume` keeps entries that are current."""
    for problem, cases in suite.cases.items():
        old = load(suite.name).get(problem, {}).get(name, {})
        if resume and (old.get("version"), old.get("runs")) == (version, fingerprint(cases)):
            continue
        print(f"Measuring {name} on {problem}", file=sys.stderr, flush=True)
        save(suite.name, problem, name, {"version": version, **measure(method, cases)})
