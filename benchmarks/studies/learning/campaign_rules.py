"""What each rule of a campaign gains: the cost of the same result without it, over that with it.

A rule is tried on the first development seeds that it bears on, with the small budgets.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Sequence
from itertools import count, islice
from typing import Any, NamedTuple
from unittest import mock

from benchmarks.harness.costs_to_reach import Curve, log_cost_ratio, with_error
from benchmarks.harness.measuring import in_parallel
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.methods.campaigns import curve_of, learner_for
from benchmarks.problems import fresh_goals
from benchmarks.problems.fresh_goals import BAD_KINDS, GOOD_KINDS, KINDS


class Rule(NamedTuple):
    """The values that switch it off, and the campaigns that it bears on.

    Attributes:
        kinds: Of cheap level. Without any, the campaigns have one level.
    """

    off: dict[str, Any]
    goal: str
    kinds: Sequence[str]
    problems: int

    def seeds(self, most: int | None) -> list[int]:
        small = (seed for seed in count() if not fresh_goals.has_large_budget(seed))
        fitting = (seed for seed in small if fresh_goals.kind_of(seed) in (self.kinds or KINDS))
        return list(islice(fitting, most or self.problems))


def _always(*_: Any) -> bool:
    return True


ALLOWANCE, SEARCH = "learning.allowance.", "acquisition.improvement."
RULES = {
    "Less variance near the faces": Rule({SEARCH + "_MARGIN": 1e-9}, "optimum", [], 72),
    "Fewer chances in the last runs": Rule({SEARCH + "_LAST_RUNS": 1}, "optimum", [], 72),
    "Runs kept near the limit": Rule({"acquisition.threshold._FOCUS": 1}, "limit", [], 48),
    "A missed feature": Rule({SEARCH + "_MISS_PROBABILITY": 1e-300}, "optimum", BAD_KINDS, 36),
    "A longer trial": Rule({"learning.opening._MAX_MISMATCH": -1}, "optimum", GOOD_KINDS, 72),
    "The allowance": Rule(
        {ALLOWANCE + "CheapLevelAllowance.allows": _always}, "none", ["useless"], 16
    ),
    "Runs to resolve a level": Rule(
        {ALLOWANCE + "_UNRESOLVED_VARIANCE": 1}, "none", ["folded"], 16
    ),
}


def measure(case: tuple[str | None, str, int, bool]) -> Curve:
    """Without the named rule, if there is one."""
    name, goal, seed, has_cheap_level = case
    task = fresh_goals.generate(goal, seed)
    task = task if has_cheap_level else task.alone()
    with contextlib.ExitStack() as stack:
        for path, value in RULES[name].off.items() if name else ():
            stack.enter_context(mock.patch(f"rnamf_torch.{path}", value))
        return curve_of(task, learner_for(task, goal, seed))


def main(settings: Settings) -> None:
    found: dict[tuple[str | None, str, int, bool], Curve] = {}
    rows = []
    for name, rule in RULES.items():
        cases = [(rule.goal, seed, bool(rule.kinds)) for seed in rule.seeds(settings.repetitions)]
        new = [(own, *case) for own in (None, name) for case in cases if (own, *case) not in found]
        found |= zip(new, in_parallel(measure, new))
        logs = [log_cost_ratio(found[name, *case], found[None, *case]) for case in cases]
        rows.append(
            [name, rule.goal, ", ".join(rule.kinds) or "none", len(cases), with_error(logs)]
        )
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    print_table(["Without", "Goal", "Cheap levels", "Problems", "Cost over the default's"], rows)
