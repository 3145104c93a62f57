"""Any order of events, against a plain list of what was told."""

import math
import tempfile
import warnings
from pathlib import Path

import torch
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from rnamf_torch import ActiveLearner

BUDGET, COSTS = 24, [1, 3]
PICK = st.integers(0, 99)


def output(x, level):
    return math.sin(5 * x) + level * x


def open_learner(path):
    options = {"criterion": "alm", "kernel": "rbf", "candidates": torch.linspace(0, 1, 17)}
    return ActiveLearner(None, [[0], [1]], COSTS, initial_sizes=[4, 2], journal=path, **options)


def state(learner):
    return learner.history, [(job.id, job.inputs, job.levels, job.costs) for job in learner.pending]


class Campaign(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "journal"
        self.learner = open_learner(self.path)
        self.told, self.spent, self.asked = [], 0, 0
        self.open, self.retracted = {}, []

    def teardown(self):
        self.learner.close()
        self.folder.cleanup()

    @rule(count=st.integers(1, 3))
    def ask(self, count):
        for job in self.learner.ask(count, budget=BUDGET):
            assert job.id == self.asked
            self.asked += 1
            x = job.X.item()
            self.open.update({(job.id, level): x for level in job.levels})
            finished = [(r.level, r.x) for r in self.learner.history if r.y is not None]
            assert not any((level, (x,)) in finished for level in job.levels)

    def report(self, pick, y):
        run = sorted(self.open)[pick % len(self.open)]
        value = y(self.open.pop(run), run[1])
        self.learner.tell(run[0], value, level=run[1])
        self.told.append((*run, value))
        self.spent += COSTS[run[1]]

    @precondition(lambda self: self.open)
    @rule(picks=st.lists(PICK, min_size=1, max_size=4))
    def tell(self, picks):
        for pick in picks[: len(self.open)]:
            self.report(pick, output)

    @precondition(lambda self: self.open)
    @rule(pick=PICK)
    def fail(self, pick):
        self.report(pick, lambda x, level: None)

    @precondition(lambda self: self.open)
    @rule(pick=PICK)
    def cancel(self, pick):
        id, _ = sorted(self.open)[pick % len(self.open)]
        self.learner.cancel(id)
        self.open = {run: x for run, x in self.open.items() if run[0] != id}

    @precondition(lambda self: any(not result.retracted for result in self.learner.history))
    @rule(pick=PICK)
    def retract(self, pick):
        standing = [pair for pair in enumerate(self.learner.history) if not pair[1].retracted]
        row, result = standing[pick % len(standing)]
        self.learner.retract(result)
        self.told[row] = (result.job, result.level, None)
        self.retracted.append(result)

    @precondition(lambda self: self.retracted)
    @rule()
    def correct(self):
        result = self.retracted.pop()
        value = output(result.x[0], result.level)
        self.learner.tell(result.job, value, level=result.level)
        self.told.append((result.job, result.level, value))

    @rule(cut=st.integers(0, 60))
    def crash(self, cut):
        """The process dies, perhaps in the middle of a line. All that is left is the file."""
        line = b'{"event": "result", "job": 0, "x": [0.5], "level": 0, "y": 1.0, "cost": 1.0}'
        left, self.path = self.path.read_bytes(), self.path.with_name(f"{self.path.name}+")
        self.learner.close()
        self.path.write_bytes(left + line[:cut])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*cut short")
            self.learner = open_learner(self.path)

    @rule(closed=st.booleans())
    def resume(self, closed):
        if closed:
            self.learner.close()
        self.learner = open_learner(self.path)

    @invariant()
    def the_replay_equals_the_live_state(self):
        copy = self.path.with_name("copy")
        copy.write_bytes(self.path.read_bytes())
        with open_learner(copy) as replayed:
            assert state(replayed) == state(self.learner)

    @invariant()
    def nothing_is_lost(self):
        assert [(r.job, r.level, r.y) for r in self.learner.history] == self.told
        assert {(job.id, i) for job in self.learner.pending for i in job.levels} == {*self.open}

    @invariant()
    def the_budget_holds(self):
        assert self.learner.spent == self.spent
        assert self.spent + sum(COSTS[level] for _, level in self.open) <= BUDGET


def test_any_campaign_replays_loses_nothing_and_keeps_its_budget():
    limits = settings(
        max_examples=15,
        stateful_step_count=40,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(0)(Campaign), settings=limits)
