"""The emulator of one output: the chain of Heo and Sung (2025)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from rnamf_torch import data
from rnamf_torch.data import Runs
from rnamf_torch.emulators import summary
from rnamf_torch.emulators.base import (
    SETTLED_RUNS,
    Emulator,
    Moments,
    Options,
    Outlier,
    RunRecord,
    Values,
)
from rnamf_torch.emulators.components import Components
from rnamf_torch.emulators.posterior import (
    IndependentPaths,
    Paths,
    chain_paths,
    chain_posterior,
    level_moments,
)
from rnamf_torch.emulators.repeats import Repeats, estimate_surface, pooled
from rnamf_torch.emulators.uncertainty import ChainTerm, Uncertainty
from rnamf_torch.emulators.validation import LeaveOneOut, left_out, without
from rnamf_torch.fitting import Choices, FitOptions, fit_level, is_far_outside
from rnamf_torch.inference import Chain
from rnamf_torch.kernels import families_of
from rnamf_torch.levels import Level, assign_dictionary, to_dictionary, trend_terms
from rnamf_torch.posteriors import RecursivePosterior
from rnamf_torch.scales import Scale, Transforms


class SingleOutput(Components, Emulator):
    """For each level, the Gaussian processes that it averages.

    A level with a noise surface holds one mean an input, and the runs themselves are kept here.
    """

    most_folds = 50

    def __init__(self, records: Sequence[RunRecord], options: Options) -> None:
        super().__init__()
        self._begin(records, options)
        self._repeats: dict[int, tuple[RunRecord, Repeats]] = {}
        runs = [record.runs.output(0) for record in records]
        families = families_of(options.kernel, options.categorical)
        for i, (_, rows, infer) in enumerate(records):
            scaling = data.scaling_of(runs, i, Transforms(), self._is_centered)
            level = Level(runs[i], rows, scaling, families, trend_terms(options.trend, i), infer)
            if i:
                nearest, _ = data.match_rows(runs[i].X, runs[i - 1].X, self.widths)
                level.set_runs(runs[i], runs[i - 1].y[nearest])
            self.append(level)

    @property
    def parts(self) -> list[SingleOutput]:  # type: ignore[override]
        return [self]

    @property
    def sizes(self) -> list[int]:
        return [1] * len(self)

    @property
    def records(self) -> list[RunRecord]:
        return [
            self._repeats[index][0]
            if index in self._repeats
            else RunRecord(level.all_runs.as_outputs(), level.rows, level.infers_noise)
            for index, level in enumerate(self.levels)
        ]

    def set_record(self, level: int, record: RunRecord) -> None:
        target, runs = self.levels[level], record.runs.output(0)
        target.rows, before = record.rows, self._repeats.pop(level, None)
        if (surface := target.surface) is not None:
            # Fantasies are not pooled, so the groups stay those of the runs before them.
            groups = before[1] if before and record.batch_shape else self._groups(level, runs)
            self._repeats[level] = record, groups
            runs = pooled(runs, groups, surface, record.infer_noise)
            target.rows = [record.rows[i] for i in groups.first] + record.rows[len(groups.member) :]
        if not record.batch_shape:
            return target.set_all_runs(runs)
        used = runs.X.new_ones(len(target.rows), dtype=torch.bool)
        used[target.outlier_positions] = False
        target.set_runs(runs.take(used))

    def fit(self, method: str, restarts: int | None, start: Emulator | None, held: Values) -> None:
        self.method = method
        for index, record in enumerate(self.records):
            if index < len(held):
                self._set_surface(index, held[index].get("noise_surface"))
            else:
                self._set_surface(index, self._estimate_surface(index, record))
        self._fit_levels(method, restarts, start, held)

    def _fit_levels(
        self, method: str, restarts: int | None, start: Emulator | None, held: Values
    ) -> None:
        levels, (kernel, trend, *_) = self.levels, self.options
        restarts = restarts or max(4 // len(levels[0].families), 1)
        plug_in = method == "mle" or (kernel is not None and trend != "linear")
        earlier = start.parts[0].levels if start is not None and len(start.parts) else None

        def fit_next(below: Chain) -> None:
            index = len(below.levels)
            if index < len(held):
                return assign_dictionary(
                    levels, index, held[index], self._is_centered, data.UNBOUNDED
                )
            choices = self.options.choices_for(method)[index]
            options = FitOptions(method == "map", plug_in, restarts, self._is_centered, choices)
            (bounds,) = self.options.bounds_at(index)
            options = options._replace(bounds=bounds, fidelities=self.options.fidelities)
            previous = earlier[index] if earlier and earlier[index].heaviest.is_ready else None
            fit_level(levels, below, options, previous).write(levels[index])

        self.rebuild(fit_next)

    def hyperparameters(self) -> list[dict[str, Any]]:
        self.require_ready()
        return [to_dictionary(level) for level in self.levels]

    def assign(self, values: Values) -> None:
        self.method = None
        for index, entries in enumerate(values):
            self._set_surface(index, entries.get("noise_surface"))
        for index, entries in enumerate(values):
            (bounds,) = self.options.bounds_at(index)
            assign_dictionary(self.levels, index, entries, self._is_centered, bounds)

    def posterior(self, X: Tensor, level: int | Tensor, noise: bool) -> RecursivePosterior:
        return chain_posterior(self.chain(), X, level, noise)

    def sample_paths(self, count: int, top: int, outputs: list[int], seed: int) -> Paths:
        return IndependentPaths([chain_paths(self.chains()[0], count, top, seed)], count)

    def predict_from(self, levels: Sequence[Runs], X: Tensor) -> RecursivePosterior:
        chain = self.chain_of(levels)
        result = chain_posterior(chain, X, len(levels) - 1, False)
        top, noise = chain.levels[-1], X.new_zeros(())
        if top.surface is not None and self.levels[len(levels) - 1].infers_noise:
            noise = top.surface(X).unsqueeze(-1)
        return result.with_noise(noise + top.inferred_noise(result.mean, result.variance))

    def _settled_values(self) -> Values:
        least = min(2 * len(self.levels[-1].runs.y), SETTLED_RUNS)
        settled = takewhile(lambda level: len(level.runs.y) >= least, self.levels[:-1])
        return [to_dictionary(level) for level in settled]

    def chain_of(self, levels: Sequence[Runs]) -> Chain:
        """Return a chain of the first few levels, conditioned on these runs less its outliers."""
        chain = Chain()
        for index, (level, runs) in enumerate(zip(self.levels, levels)):
            runs = without(runs.output(0), level.outliers[:, :-1], self.widths)
            if (surface := level.surface) is not None and len(runs.y):
                runs = pooled(runs, self._groups(index, runs), surface, level.infers_noise)
            chain.append(level, runs if len(runs.y) else level.runs)
        return chain

    def moments(self, X: Tensor) -> Moments:
        chain = self.chain()
        columns = zip(chain.levels, *(part.unbind(-1) for part in level_moments(chain, X)))
        pairs = [mixture.transforms.outputs.moments(*latent) for mixture, *latent in columns]
        return Moments(*(torch.stack(part, dim=-1) for part in zip(*pairs)))

    def decomposition(self, X: Tensor) -> Tensor:
        chain = self.chain()
        return chain.map(chain.decomposition, X).unsqueeze(-2)

    def uncertainty(self, weights: Tensor) -> Uncertainty:
        return Uncertainty([ChainTerm(self.chain(), 1.0)])

    def scale(self, level: int) -> Scale:
        return self.levels[level].transforms.outputs

    def solver_noise(self) -> Tensor:
        return self.chain().levels[-1].solver_noise_variance[None]

    def leave_one_out(self, level: int) -> LeaveOneOut:
        return left_out(self.chain().levels[level])

    def outliers(self, level: int) -> list[Outlier]:
        target = self.levels[level]
        found = [
            Outlier(row, run[:-3], float(run[-3]), is_far_outside(float(run[-3]), target.runs.y))
            for row, run in zip(target.outlier_rows, target.ignored_runs)
        ]
        if level not in self._repeats:
            return found
        (runs, rows, _), groups = self._repeats[level]
        X, y = (part.detach()[(0,) * (part.ndim - 2)] for part in runs[:2])
        means = dict(zip(target.outlier_positions.tolist(), found))
        is_ignored = groups.wild | torch.isin(groups.member, target.outlier_positions)
        return [
            Outlier(rows[i], X[i], float(y[0, i]), k in means and means[k].is_wild)
            for i, k in zip(is_ignored.nonzero()[:, 0].tolist(), groups.member[is_ignored].tolist())
        ]

    def expected_noise(self, level: int, X: Tensor) -> Tensor:
        target = self.levels[level]
        if (surface := target.surface) is None or target.infers_noise:
            return super().expected_noise(level, X)
        return surface(X).unsqueeze(-2)

    def graph_tensors(self) -> list[Tensor]:
        tensors = [part for record, _ in self._repeats.values() for part in record.runs]
        return [*super().graph_tensors(), *(part for part in tensors if part.requires_grad)]

    @torch.no_grad()
    def summary(self, inputs: Sequence[str], outputs: Sequence[Any]) -> str:
        costly = None
        if len(self) > 1:
            top = self.levels[-1]
            record = RunRecord(top.runs.as_outputs(), [""] * len(top.runs.y), top.infers_noise)
            costly = self._top_level_alone(record).cross_validate().output(0)
        scores = self.cross_validate().output(0)
        expected = float(self.expected_variance().sqrt())
        return summary.of_chain(self.levels, self.chain(), scores, costly, expected, inputs)

    def admit(self, level: int, new: Runs) -> None:
        """Fit the level again on the linear scale, if its scale cannot give the new outputs."""
        self.require_ready()
        if self.levels[level].transforms.outputs.contains(new.y).all():
            return
        options, choices = self.options, list(self.options.choices)
        problem = (
            f"Level {level} is on the log scale, and Y holds zero or an output of the other sign."
        )
        if self.batch_shape or choices[level].log_outputs:
            raise ValueError(f"{problem} Build the model with log_outputs=False.")
        data.warn(f"{problem} It was fitted again on the linear scale, as log_outputs=False does.")
        choices[level] = choices[level]._replace(log_outputs=False)
        self.options = options._replace(choices=choices)
        self.fit(self.method or "map", None, self, ())
        self.options = options

    def _groups(self, level: int, runs: Runs) -> Repeats:
        return Repeats.of(runs, self.options.choices_for("map")[level].ignore_outliers is not False)

    def _estimate_surface(self, level: int, record: RunRecord) -> Tensor | None:
        def smooth(logs: RunRecord) -> Mapping[str, Any]:
            process = SingleOutput([logs], Options("rbf", "constant", categorical, [Choices()]))
            process._fit_levels("map", None, None, ())
            return process.hyperparameters()[0]

        runs, categorical = record.runs.output(0).detached(), self.options.categorical
        if not record.infer_noise and not runs.noise.any():
            return None
        groups = self._groups(level, runs)
        surface = estimate_surface(runs, groups, record.infer_noise, categorical, smooth)
        return None if surface is None else surface.stored()

    def _set_surface(self, level: int, stored: Any) -> None:
        target, record = self.levels[level], self.records[level]
        table = data.as_float64([] if stored is None else stored, "noise_surface").to(self.widths)
        if table.numel() or len(target.noise_surface):
            target.noise_surface = table.reshape(-1, len(self.widths) + 1).clone()
            self.set_record(level, record)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Load the noise surfaces first, as they say which runs a level holds."""
        for level in range(len(self)):
            self._set_surface(level, state.get(f"{prefix}{level}.noise_surface"))
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def _is_centered(self) -> bool:
        return self.options.trend != "zero"
