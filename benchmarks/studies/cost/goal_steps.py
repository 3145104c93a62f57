"""The time of a campaign's step for each goal of design, over that for `Minimize`."""

from __future__ import annotations

import numpy as np
from scipy import stats

from benchmarks.harness.measuring import quiet, timed
from benchmarks.harness.reporting import print_table
from benchmarks.harness.study import Settings
from benchmarks.problems import fronts
from benchmarks.problems.fresh_goals import FIRST_REPORT_SEED
from benchmarks.problems.goals import Task
from benchmarks.problems.points import uniform
from rnamf_torch import ActiveLearner, Minimize, Pareto, Threshold
from rnamf_torch.acquisition import Goal

BUDGET = 16.0
# These problems have three outputs or more, and 2, 5 and 4 inputs.
PROBLEMS = ("Branin-Currin, limited", "Vehicle safety", "Disc brake")


def _goals(task: Task) -> dict[str, Goal]:
    """Each reads the first three outputs. A limit is met by four fifths of the inputs."""
    lowest = task.simulators[-1](uniform(1000, task.dim)).quantile(0.2, dim=0).tolist()
    limits = {j: (lowest[j], None) for j in range(3)}
    others, scatter = {j: limits[j] for j in (1, 2)}, [stats.norm(0, 0.02)] * task.dim
    return {
        "Minimize": Minimize(0, subject_to=others),
        "Pareto, 2 objectives": Pareto(maximize=[0, 1], subject_to={2: limits[2]}),
        "Pareto, 3 objectives": Pareto(maximize=[0, 1, 2]),
        "Tolerances on every input": Minimize(0, subject_to=others, tolerances=scatter),
        "Any failure": Threshold(outside=limits),
        "A formula": Minimize(lambda y, x: y[0] * (1 + x[0]), subject_to=others),
    }


def _seconds_a_step(task: Task, goal: Goal) -> float:
    """A step is a fit and a choice, with the default search."""
    learner = ActiveLearner(task.simulators, task.bounds, task.costs, goal=goal)
    learner.run(BUDGET, callback=lambda own: own.spent > 5, progress=False)
    opened = len(learner.history)
    return timed(learner.run, BUDGET, progress=False)[1] / (len(learner.history) - opened)


def main(settings: Settings) -> None:
    seeds = range(FIRST_REPORT_SEED, FIRST_REPORT_SEED + len(fronts.NAMES) * len(fronts.KINDS))
    columns = []
    for name in PROBLEMS:
        chosen = (s for s in seeds if (fronts.name_of(s), fronts.kind_of(s)) == (name, "good"))
        task = fronts.generate(next(chosen)).task
        with quiet():
            columns.append([_seconds_a_step(task, goal) for goal in _goals(task).values()])
    seconds = np.array(columns).T
    rows = [[name, *(own / seconds[0])] for name, own in zip(_goals(task), seconds)]
    print_table(["Over Minimize", *PROBLEMS], [["Minimize, in seconds", *seconds[0]], *rows[1:]])
