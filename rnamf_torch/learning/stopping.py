"""Whether a campaign has met the targets that `run` was given (see docs/goals.md)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rnamf_torch import data
from rnamf_torch.analysis import TOLERANCE, Probability
from rnamf_torch.learning import arguments
from rnamf_torch.learning.allowance import TRIAL_RUNS
from rnamf_torch.learning.ledger import Ledger
from rnamf_torch.learning.planner import Planner
from rnamf_torch.learning.progress import Progress
from rnamf_torch.models import RecursiveNonAdditiveModel

CHECK = (
    "check"  # No reason to stop yet: the next job must look for what the model does not suspect.
)

_SMALL = 1 / 3  # Of the sampling error. A lesser emulator's error hardly widens the interval.
_MOST_CHECKS = 6
_NEEDS = {
    "target_precision": "goal=Threshold(limit)",
    "target_gain": "goal=Maximize() or goal=Minimize()",
}


class Targets:
    """Those of one call of `run`. Each is a positive number, or None."""

    def __init__(
        self,
        ledger: Ledger,
        planner: Planner,
        progress: Progress,
        *,
        sd: float | None,
        precision: float | None,
        gain: float | None,
    ) -> None:
        self._ledger, self._settings, self._modeller = ledger, planner.settings, planner.modeller
        self._progress, self._top = progress, len(planner.costs) - 1
        self._sd, self._precision, self._gain = sd, precision, gain
        given = {"target_sd": sd, "target_precision": precision, "target_gain": gain}
        for name, value in given.items():
            if value is not None:
                arguments.read_positive(value, name)
                if name in _NEEDS and not self._applies(name):
                    raise ValueError(f"{name} needs {_NEEDS[name]}.")

    def reason_to_stop(self) -> str | None:
        """`"target"` if one is met, `"sampling"` if no run can help to meet it, or `CHECK`."""
        sd, gain, progress = self._sd, self._gain, self._progress
        if sd is not None:
            results = list(self._ledger.results)
            models = (build(results) for build in (self._modeller.working, self._modeller.fitted))
            if all(progress.typical_sd(model) <= sd for model in models):
                return "target"
        if gain is not None and self._applies("target_gain"):
            return self._once_checked(
                progress.expected_gain, lambda g: "target" if g < gain else None
            )
        if self._precision is None or not self._applies("target_precision"):
            return None
        progress.tolerance = min(TOLERANCE, self._precision / 2)
        reason = self._once_checked(progress.probability, self._verdict)
        if reason == "sampling":
            found = progress.probability(self._modeller.fitted(list(self._ledger.results)))
            self._warn_of_sampling("Stopped, as more runs cannot", found)
        return reason

    def warn_of_short_table(self) -> None:
        """Say so if the table of draws alone would have kept a campaign from its precision."""
        inputs, results = self._settings.suggest.mc_points, list(self._ledger.results)
        if self._precision is None or inputs is None or inputs.table is None:
            return
        if self._applies("target_precision") and self._modeller.short_level(results) is None:
            found = self._progress.after_last_top_run(self._progress.probability)
            if found.sampling_error >= self._precision * _rarer_side(found):
                self._warn_of_sampling("More runs alone cannot", found)

    def _applies(self, name: str) -> bool:
        """A callback may have changed the goal."""
        return (goal := self._settings.suggest.goal) is not None and name in goal.targets

    def _once_checked(
        self, answer: Callable[[RecursiveNonAdditiveModel], Any], judge: Callable[[Any], str | None]
    ) -> str | None:
        """The judgement of the working model's answer, if checks and a full fit bear it out."""
        results = list(self._ledger.results)
        top_runs = [run for run in results if run.level == self._top]
        if len(top_runs) < TRIAL_RUNS:
            return None
        if not (reason := judge(self._progress.after_last_top_run(answer))):
            return None
        search = self._settings.suggest
        wanted = min(len(search.region.widths) + 1, _MOST_CHECKS) * (self._top in search.levels)
        if reason == "target" and sum(run.job in self._ledger.checks for run in top_runs) < wanted:
            return CHECK
        return judge(answer(self._modeller.fitted(results)))

    def _verdict(self, found: Probability) -> str | None:
        """`"target"` if a probability is precise enough, and `"sampling"` if only draws lack."""
        assert self._precision is not None
        value, _, lower, upper = found.estimate
        allowed = self._precision * _rarer_side(found)
        if max(upper - value, value - lower) < allowed:
            return "target"
        # While no draw passes the limit, the emulator may not have found where it does.
        is_limited = found.has_passes and found.sampling_error >= allowed
        is_settled = found.emulator_error <= max(allowed, _SMALL * found.sampling_error)
        return "sampling" if is_limited and is_settled else None

    def _warn_of_sampling(self, start: str, found: Probability) -> None:
        inputs = self._settings.suggest.mc_points
        table = None if inputs is None else inputs.table
        source = "The draws" if table is None else f"The {len(table):,} rows of mc_points"
        data.warn(
            f"{start} give target_precision={self._precision:g}. {source} leave the probability, "
            f"{found.estimate.mean:.3g}, uncertain by {found.sampling_error:.2g}, and the emulator "
            f"by {found.emulator_error:.2g}. Ask for less precision"
            f"{'' if table is None else ', or pass more draws or the distributions themselves'}."
        )


def _rarer_side(found: Probability) -> float:
    return min(found.estimate.mean, 1 - found.estimate.mean)
