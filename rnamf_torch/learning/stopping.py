"""Deciding whether a campaign has met the targets that `run` was given (see docs/goals.md)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rnamf_torch import data
from rnamf_torch.analysis import TOLERANCE, Probability
from rnamf_torch.learning.allowance import TRIAL_RUNS
from rnamf_torch.learning.arguments import read_positive
from rnamf_torch.learning.progress import Progress
from rnamf_torch.models import RecursiveNonAdditiveModel

CHECK = "check"  # A target seems met, but the next job must first test the model far from all runs.

_NEGLIGIBLE_ERROR = 1 / 3  # An emulator error below this share of the sampling error adds little.
_MAX_CHECKS = 6
_GOAL_FOR_TARGET = {
    "target_precision": "goal=Threshold(limit)",
    "target_gain": "goal=Maximize() or goal=Minimize(), or a Pareto or Calibrate",
}


class StoppingRule:
    """The targets of one call of `run`. Each is a positive number, or None."""

    def __init__(
        self, progress: Progress, sd: float | None, precision: float | None, gain: float | None
    ) -> None:
        self._progress, self._ledger = progress, progress.ledger
        self._settings, self._builder = progress.settings, progress.builder
        self._sd, self._precision, self._gain = sd, precision, gain
        given = {"target_sd": sd, "target_precision": precision, "target_gain": gain}
        for name, value in given.items():
            if value is not None:
                read_positive(value, name)
                if name in _GOAL_FOR_TARGET and not self._applies(name):
                    raise ValueError(f"{name} needs {_GOAL_FOR_TARGET[name]}.")

    def reason_to_stop(self) -> str | None:
        """Return `"target"` if one is met, `"sampling"` if no run can meet it, `CHECK` or None."""
        sd, gain, progress, builder = self._sd, self._gain, self._progress, self._builder
        if sd is not None:
            results = list(self._ledger.results)
            models = (build(results) for build in (builder.working_model, builder.full_model))
            if all(progress.rms_sd(model) <= sd for model in models):
                return CHECK if self._lacks_target_run() else "target"
        if gain is not None and self._applies("target_gain"):
            return self._confirm(progress.expected_gain, lambda g: "target" if g < gain else None)
        if self._precision is None or not self._applies("target_precision"):
            return None
        progress.tolerance = min(TOLERANCE, self._precision / 2)
        reason = self._confirm(progress.probability, self._judge_precision)
        if reason == "sampling":
            probability = progress.probability(builder.full_model(list(self._ledger.results)))
            self._warn_of_sampling("Stopped, as more runs cannot", probability)
        return reason

    def warn_of_short_table(self) -> None:
        """Warn if the table in `mc_points` has too few rows for `target_precision`."""
        inputs, results = self._settings.suggest.mc_points, list(self._ledger.results)
        if self._precision is None or inputs is None or inputs.table is None:
            return
        if self._applies("target_precision") and self._builder.can_fit(results):
            probability = self._progress.cached(self._progress.probability)
            if probability.sampling_error >= self._precision * _rarer_side(probability):
                self._warn_of_sampling("More runs alone cannot", probability)

    def _lacks_target_run(self) -> bool:
        """Return whether the model has only guessed at the target fidelities, from coarser runs."""
        suggest, top = self._settings.suggest, self._settings.top
        X = self._settings.as_rows([run.x for run in self._ledger.results if run.level == top])
        return top in suggest.levels and not suggest.fidelities.are_met(X).any()

    def _applies(self, name: str) -> bool:
        """Return whether the present goal takes a target. A callback may have changed the goal."""
        return (goal := self._settings.suggest.goal) is not None and name in goal.targets

    def _confirm(
        self, method: Callable[[RecursiveNonAdditiveModel], Any], judge: Callable[[Any], str | None]
    ) -> str | None:
        """Judge the working model's answer. A stop then needs the checks, and a full fit too."""
        top, suggest = self._settings.top, self._settings.suggest
        results = list(self._ledger.results)
        top_runs = [run for run in results if run.level == top]
        if len(top_runs) < TRIAL_RUNS or not (reason := judge(self._progress.cached(method))):
            return None
        needed = min(len(suggest.region.widths) + 1, _MAX_CHECKS) if top in suggest.levels else 0
        if reason == "target" and sum(run.job in self._ledger.checks for run in top_runs) < needed:
            return CHECK
        return judge(method(self._builder.full_model(results)))

    def _judge_precision(self, probability: Probability) -> str | None:
        """Return `"target"` if it is precise enough, and `"sampling"` if only more draws help."""
        assert self._precision is not None
        value, _, lower, upper = probability.estimate
        allowed, sampling = self._precision * _rarer_side(probability), probability.sampling_error
        if max(upper - value, value - lower) < allowed:
            return "target"
        # While no draw passes the limit, the emulator may not have found where it does.
        is_limited = probability.has_both_sides and sampling >= allowed
        is_settled = probability.emulator_error <= max(allowed, _NEGLIGIBLE_ERROR * sampling)
        return "sampling" if is_limited and is_settled else None

    def _warn_of_sampling(self, start: str, probability: Probability) -> None:
        inputs = self._settings.suggest.mc_points
        table = None if inputs is None else inputs.table
        source = "The draws" if table is None else f"The {len(table):,} rows of mc_points"
        data.warn(
            f"{start} give target_precision={self._precision:g}. {source} leave the probability, "
            f"{probability.estimate.mean:.3g}, uncertain by {probability.sampling_error:.2g}, and "
            f"the emulator by {probability.emulator_error:.2g}. Ask for less precision"
            f"{'' if table is None else ', or pass more draws or the distributions themselves'}."
        )


def _rarer_side(probability: Probability) -> float:
    return min(probability.estimate.mean, 1 - probability.estimate.mean)
