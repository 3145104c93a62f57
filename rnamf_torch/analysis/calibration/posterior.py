"""`calibrate`, and the posterior that it returns (see docs/calibration.md)."""

from __future__ import annotations

import math
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.analysis.calibration import report
from rnamf_torch.analysis.calibration.predictive import predictive_draws
from rnamf_torch.analysis.calibration.problem import Draws, InverseProblem, Observations
from rnamf_torch.analysis.calibration.residuals import Residuals
from rnamf_torch.analysis.calibration.smc import effective_size
from rnamf_torch.analysis.question import Estimate, outside_runs, require_model, require_whole
from rnamf_torch.models import BaseModel, Prediction, Summary, as_prediction

_LEAST_PARTICLES = 512
_POOR_SIZE, _POOR_SHARE = 200, 0.2
_WARNED_OUTSIDE, _REFUSED_OUTSIDE = 0.5, 0.8
_PREDICTIVE_DRAWS, _PREDICTED_VALUES = 2048, 2**24
_EVIDENCE_DRAWS = 128
_CHAINS = 4


def calibrate(
    model: BaseModel,
    measured: Any,
    *,
    sd: Any = None,
    covariance: Any = None,
    prior: Any = None,
    correlation: Any = None,
    controls: Any = None,
    discrepancy: Any = False,
    samples: int = 4096,
    seed: int = 0,
) -> Calibration:
    """Find the posterior of the parameters, given measurements of the top level's outputs.

    Args:
        model: A fitted emulator, some of its outputs, or an extrapolation.
        measured: A value for each output, or a mapping of some by name or position. Several
            experiments are the rows of a table. NaN and None are blanks.
        sd: The measurements' standard deviation: one number, one an output, or one a value. Without
            this and `covariance`, it is inferred.
        covariance: In place of `sd`, between the measured outputs or between all the values.
        prior: How the parameters may vary, in any form that `probability` takes as inputs. By
            default they are uniform over the range of the runs.
        correlation: Joins the prior's distributions, as for `probability`.
        controls: The inputs that were set, as a frame or a mapping with a value an experiment.
            The other inputs are the parameters.
        discrepancy: Allows for a simulator that is wrong: True, or by how much, as an sd.
        samples: How many draws to return. More also make a narrow mode harder to miss.
        seed: The same seed gives the same answer.
    """
    require_model(model)
    if model.batch_shape:
        raise ValueError("calibrate needs a single model, not a batch of fantasies.")
    require_whole(samples=(samples, 128), seed=(seed, 0))
    observations = Observations(measured, sd, covariance, controls, discrepancy)
    problem = InverseProblem(model, observations, prior, correlation)
    simulator = problem.likelihood.simulator
    share, message = outside_runs(model, simulator.inputs(problem.prior_draws), "the prior's draws")
    if share > _REFUSED_OUTSIDE:
        raise ValueError(message)
    found = Calibration(problem, int(samples), int(seed))
    if share <= _WARNED_OUTSIDE:
        share, message = outside_runs(model, simulator.inputs(found.samples), "the samples")
    if share > _WARNED_OUTSIDE:
        data.warn(message)
    found._warn_of_doubts()  # noqa: SLF001
    return found


class Calibration:
    """The posterior of `k` parameters, which `calibrate` returns.

    Attributes:
        names: The parameters: the model's inputs, less any controls.
        samples: `n x k` equally weighted draws, with categories as their codes.
        nuisance: The `n` matching draws of each noise level or discrepancy's size, by name.
        effective_sample_size: How many independent draws they are worth, for the worst parameter.
        log_evidence: The log density of the measurements under the prior, to compare models by.
        p_value: The chance of a worse fit than the best sample's, if nothing is wrong.
    """

    def __init__(self, problem: InverseProblem, samples: int, seed: int) -> None:
        self._problem, self._seed, likelihood = problem, seed, problem.likelihood
        self._particles = max(_LEAST_PARTICLES, samples // 2)
        self._draws: Draws = problem.sample(self._particles, samples, seed)
        coordinates, parameters, nuisance, log_likelihood, self.log_evidence = self._draws
        self._schema, self.names = problem.prior.schema, problem.prior.schema.names
        self.samples = data.with_names(parameters.clone(), self._schema.input_names)
        self.nuisance = {entry.name: v.clone() for entry, v in zip(likelihood.nuisance, nuisance.T)}
        self.effective_sample_size = effective_size(coordinates)
        with torch.no_grad():
            some = slice(None, None, math.ceil(samples / _EVIDENCE_DRAWS))
            self.log_evidence -= float(likelihood.excess(parameters[some], nuisance[some]).mean())
            best = log_likelihood.argmax()[None]
            self._best_fit: Residuals = likelihood.residuals(parameters[best], nuisance[best])
        misfit, count = float(self._best_fit.misfit()), self._best_fit.values.numel()
        self.p_value = float(stats.chi2.sf(misfit, count))

    def estimates(self, coverage: float = 0.95) -> dict[str, Estimate]:
        """Return the mean, sd and interval of each numeric parameter and nuisance, by name."""
        data.require_coverage(coverage)
        columns, categories = enumerate(self._draws.parameters.T), self._schema.categories.columns
        numeric = {self.names[j]: values for j, values in columns if j not in categories}
        return {
            name: Estimate.of(*_summarised(values, coverage))
            for name, values in (numeric | self.nuisance).items()
        }

    @cached_property
    def widths(self) -> dict[str, float]:
        """Each free parameter's posterior width over its prior's. Near 1, it is left open."""
        return self._by_free_name(self._problem.widths(self._draws))

    @cached_property
    def removable(self) -> dict[str, float]:
        """The share of each width that more runs could remove. It samples a second time."""
        return self._by_free_name(self._problem.removable(self._draws, self._particles))

    def summary(self, coverage: float = 0.95) -> str:
        """Say what the measurements show of each parameter, and whether they can be explained."""
        lines = report.parameter_table(
            self._schema,
            self._draws,
            self.estimates(coverage),
            self.widths,
            self.removable,
            coverage,
        )
        lines += ["", *report.findings(self._problem, self._draws, self.widths, self.removable)]
        lines += [report.verdict(self._problem, self._best_fit, self.p_value)]
        lines += [
            f"{len(self.samples):,} samples, worth {self.effective_sample_size:,.0f} independent "
            f"ones. The log evidence is {self.log_evidence:.1f}."
        ]
        return Summary("\n".join(lines))

    @torch.no_grad()
    def predict(
        self, controls: Any = None, *, coverage: float = 0.95, discrepancy: bool = True
    ) -> Prediction:
        """Predict every output of the calibrated simulator, without the measurements' noise.

        Args:
            controls: `q` settings of the controls. By default, those of the experiments.
            coverage: The intervals' probability.
            discrepancy: With False, the simulator alone, even if a discrepancy was allowed for.

        Returns:
            Four arrays, `q x p` or `q` for one output. Tensors or frames, if `controls` is one.
        """
        data.require_coverage(coverage)
        likelihood, simulator = self._problem.likelihood, self._problem.likelihood.simulator
        outputs, settings = likelihood.measured.outputs, simulator.settings
        if controls is not None and not settings.columns:
            raise ValueError("The calibration had no controls, so predict() takes none.")
        new = None if controls is None else self._read_controls(controls)
        rows = simulator.setting_of[: len(simulator.setting_of) if settings.columns else 1]
        count = min(_PREDICTIVE_DRAWS, max(_PREDICTED_VALUES // outputs.size, 128))
        stride = math.ceil(len(self.samples) / count)
        draws = self._draws.parameters[::stride], self._draws.nuisance[::stride]
        groups = predictive_draws(likelihood, *draws, new, discrepancy, self._seed)
        values = torch.cat([torch.stack(_summarised(group, coverage)) for group in groups], dim=1)
        values = (values[:, rows] if new is None else values).squeeze(-1)
        like = controls if isinstance(controls, Tensor) or hasattr(controls, "columns") else None
        return as_prediction(like, values, outputs.labels if outputs.size > 1 else False)

    @torch.no_grad()
    def implausibility(self, X: Any, *, rank: int | None = 1) -> Any:
        """Return history matching's measure at `n x k` parameters. Above 3, they are ruled out.

        It is a measurement's distance from its prediction, over the sd of all errors together.
        `rank=1` gives the largest, `n`, and 2 the second largest. None gives all, `n x m`.
        """
        parameters, count = self._schema.read_points(X, "X").cpu(), self._best_fit.values.numel()
        if rank is not None and not (isinstance(rank, Integral) and 1 <= rank <= count):
            raise ValueError(f"rank must be None or from 1 to {count}, not {rank!r}.")
        nuisance = self._draws.nuisance.median(0).values.expand(len(parameters), -1)
        values = self._problem.likelihood.map(Residuals.standardised, parameters, nuisance)
        values = values if rank is None else values.topk(rank).values[:, -1]
        return values.to(X.device) if isinstance(X, Tensor) else values.numpy()

    def log_density(self, X: Any, nuisance: Any = None) -> Tensor:
        """Return the log of prior times likelihood at `... x k` parameters, `...`, with gradients.

        If anything else is inferred, `nuisance` has its `... x h` values, in their order.
        """
        is_one = not hasattr(X, "keys") and np.shape(X) == (len(self.names),) != (1,)
        X = X[None] if is_one and isinstance(X, Tensor) else [X] if is_one else X
        parameters = self._schema.read_query(X, "X").cpu()
        shape, size = parameters.shape[:-1], len(self.nuisance)
        values = data.as_float64([] if nuisance is None else nuisance, "nuisance").cpu()
        if torch.atleast_1d(values).shape[-1] != size:
            raise ValueError(f"nuisance must hold a value for each of {[*self.nuisance]}.")
        values = values.expand(*shape, size).reshape(shape.numel(), size)
        found = self._problem.log_density(parameters.flatten(0, -2), values)
        return found.reshape(() if is_one else shape)

    def inputs(self, controls: Any = None) -> Tensor:
        """Return the samples with one setting of the controls, `n x d`, for an analysis."""
        simulator = self._problem.likelihood.simulator
        setting = simulator.settings.values if controls is None else self._read_controls(controls)
        if len(setting) != 1:
            raise ValueError(f"Give one value for each control, not {len(setting)} settings.")
        X = simulator.inputs(self._draws.parameters, setting)[:, 0]
        return data.with_names(X, simulator.model.schema.input_names)

    def to_pandas(self) -> Any:
        """Return a frame of the samples and any nuisance, with their names and labels."""
        import pandas

        table = self._schema.space.for_user(self._draws.parameters, self.names)
        if isinstance(table, Tensor):
            table = pandas.DataFrame(table.numpy(), columns=self.names, copy=True)
        return table.assign(**{name: values.numpy() for name, values in self.nuisance.items()})

    def to_arviz(self) -> Any:
        """Return the samples for ArviZ, as four chains that share few ancestors."""
        import arviz

        count = len(self.samples) // _CHAINS * _CHAINS
        columns = dict(zip(self.names, self._draws.parameters.T)) | self.nuisance
        chains = {
            name: v[:count].reshape(_CHAINS, -1).numpy().copy() for name, v in columns.items()
        }
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(chains if is_old else {"posterior": chains})

    def __repr__(self) -> str:
        return f"Calibration({len(self.samples):,} samples of {', '.join(self.names)})"

    def _warn_of_doubts(self) -> None:
        count, worth = len(self.samples), self.effective_sample_size
        if worth < min(_POOR_SIZE, _POOR_SHARE * count):
            data.warn(
                f"The {count:,} samples are worth only {worth:.0f} independent ones, so the "
                "intervals are rough. Raise samples=, or narrow the prior."
            )
        if self.p_value < report.UNEXPLAINED:
            data.warn(report.verdict(self._problem, self._best_fit, self.p_value))

    def _by_free_name(self, values: Tensor) -> dict[str, float]:
        return {self.names[j]: value for j, value in zip(self._problem.prior.free, values.tolist())}

    def _read_controls(self, controls: Any) -> Tensor:
        simulator = self._problem.likelihood.simulator
        columns = simulator.settings.columns
        return data.read_controls(controls, simulator.model.schema, columns).values


def _summarised(draws: Tensor, coverage: float) -> tuple[Tensor, ...]:
    """Return the mean, the sd and the ends of the central interval, over the first dimension."""
    ends = np.quantile(draws.numpy(), [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
    gaps = draws - draws[0]  # So that a fixed value has an sd of exactly 0.
    return draws[0] + gaps.mean(0), gaps.std(0), *torch.from_numpy(ends)
