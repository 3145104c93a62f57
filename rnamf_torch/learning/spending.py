"""What a campaign has spent on each level, and whether each cheap one earned its cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rnamf_torch.learning.allowance import TRIAL_RUNS
from rnamf_torch.learning.records import Result


@dataclass(frozen=True)
class LevelSpending:
    """One level's part in a campaign.

    Attributes:
        level: From 0 for the cheapest.
        runs: How many results it has in `history`, the failed ones included.
        cost: What they cost.
        share: That over the cost of all levels.
        correlation: With the top level, as far as the runs show it. It errs on the low side.
        worth: What the further top-level runs would cost that do as much for the emulator.
            Both are None for the top level, and while that has fewer than three runs.
    """

    level: int
    runs: int
    cost: float
    share: float
    correlation: float | None = None
    worth: float | None = None

    @property
    def earned_its_cost(self) -> bool | None:
        """Whether its `worth` exceeds its `cost`, or None without one."""
        return None if self.worth is None else self.worth > self.cost


class Spending(tuple[LevelSpending, ...]):
    """One entry a level, cheapest first. It prints as a table."""

    def __repr__(self) -> str:
        lines = ["level   runs       cost  share  correlation      worth  earned its cost"]
        for own in self:
            line = f"{own.level:5} {own.runs:6} {own.cost:10.4g} {own.share:6.0%}"
            if own.worth is not None:
                verdict = "yes" if own.earned_its_cost else "no"
                line += f" {own.correlation:12.3f} {own.worth:10.3g}  {verdict}"
            lines.append(line)
        return "\n".join(lines)


def spending_of(results: Sequence[Result], count: int, correlations: Sequence[float]) -> Spending:
    """Over `count` levels. `correlations` are the cheap levels', and empty without a model."""
    levels = [[run for run in results if run.level == level] for level in range(count)]
    costs = [math.fsum(run.cost for run in runs) for runs in levels]
    finished = [sum(run.y is not None for run in runs) for runs in levels]
    entries = []
    for level, (runs, cost) in enumerate(zip(levels, costs)):
        correlation = worth = None
        if level < len(correlations) and finished[-1] >= TRIAL_RUNS:
            correlation = correlations[level]
            # The variance with a control variate, over that of the top level's runs alone.
            left = 1 - correlation**2 * max(1 - finished[-1] / finished[level], 0)
            worth = costs[-1] * (1 / left - 1)
        entries.append(
            LevelSpending(level, len(runs), cost, cost / (sum(costs) or 1), correlation, worth)
        )
    return Spending(entries)
