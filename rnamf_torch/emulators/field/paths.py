"""A field's sample paths: its posterior's mean, plus a path of each of that posterior's errors."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from rnamf_torch.data import unit_points
from rnamf_torch.emulators.field.posterior import field_posterior
from rnamf_torch.emulators.field.shared import FieldState, SharedProcess, condition_levels
from rnamf_torch.emulators.posterior import chain_paths, chain_posterior, generator_for
from rnamf_torch.inference import TINY, Chain, normal, path_sums
from rnamf_torch.linalg import cholesky, solve_rows

_ANCHORS, _JITTER = 512, 1e-6


class FieldPaths:
    """`count` paths of these `outputs`, up to the last of the processes. See `Paths`."""

    def __init__(
        self,
        processes: Sequence[SharedProcess],
        chains: Sequence[Chain],
        count: int,
        outputs: list[int],
        seed: int,
    ) -> None:
        # A level's tensors are replaced and never written into, so the copies may share them.
        tables = [process.level for process in processes]
        tables = copy.deepcopy(
            tables, {id(t): t.detach() for table in tables for t in table.buffers()}
        )
        self._processes = condition_levels(tables, [table.runs for table in tables])
        self._chains, self._outputs = list(chains), outputs
        top, generator = len(tables) - 1, generator_for(seed, len(chains))
        self._modes = [chain_paths(chain, count, top, seed, i) for i, chain in enumerate(chains)]
        self._disagreement = normal(generator, tables[0].X, len(chains), count, 1)
        self._errors = [_SharedError(process, count, generator) for process in self._processes]
        self._blanks = normal(generator, tables[0].X, count, 1, 1)

    def __call__(
        self, X: Tensor, level: int, with_solver_noise: bool, latent: bool = False
    ) -> Tensor:
        processes = self._processes[: level + 1]
        table, states = processes[-1].level, processes[-1].states(X)
        modes = [
            chain_posterior(chain, X, level, False)
            for chain in self._chains
            if table.mode_weights.any()
        ]
        posterior = field_posterior(processes, modes, X, False).subset(self._outputs)
        errors = {("level", i): self._errors[i](state) for i, state in enumerate(states)}
        for i, mode in enumerate(modes):
            mean = mode.mean[..., 0]
            gap = (1 - table.mode_weights[i]).sqrt() * (
                mean - states[-1].mean @ table.projection[i]
            )
            error = self._modes[i](X, level, with_solver_noise) - mean
            errors["mode", i] = (error + self._disagreement[i] * gap).unsqueeze(-1)
        values = posterior.latent_mean.expand(self._disagreement.shape[1], -1, -1)
        for key, error in errors.items():
            effects = posterior.terms[key].effects.squeeze(-3)
            values = values + error[..., : len(effects)] @ effects
        if blanks := posterior.terms.get(("blanks", level + 1)):
            values = values + self._blanks * blanks.effects.squeeze(-2)
        return values if latent else posterior.scale.inverse(values)


class _SharedError:
    """Copies of a shared process's error, one for each row of its `output_root`.

    Each is drawn jointly at some anchors, kriged between them, and scaled to the exact variance.
    """

    def __init__(self, process: SharedProcess, count: int, generator: Generator) -> None:
        self._process, X = process, process.level.runs.X
        self._anchors = process.states(_anchors(X, process.level.categorical))[-1]
        covariance = process.covariance(self._anchors, self._anchors)
        least = _JITTER * self._anchors.variance.mean()
        self._factor = cholesky(covariance + least * torch.eye(_ANCHORS).to(X))
        self._draws = normal(generator, X, len(process.level.output_root), count, _ANCHORS)

    def __call__(self, state: FieldState) -> Tensor:
        """Return the `r` copies for each of `S` paths, `S x m x r`."""
        features = solve_rows(self._factor, self._process.covariance(state, self._anchors))
        gain = (state.variance / (features.square().sum(-1) + TINY**0.5)).sqrt()
        return (path_sums(features, self._draws) * gain).movedim(0, -1)


def _anchors(X: Tensor, categorical: Sequence[int]) -> Tensor:
    """Return inputs that are distributed in each column as the `n x d` runs are."""
    unit = unit_points(_ANCHORS, X.shape[1], 0).to(X)
    columns = [
        x.quantile(u, interpolation="nearest" if i in categorical else "linear")
        for i, (x, u) in enumerate(zip(X.T, unit.T))
    ]
    return torch.stack(columns, dim=1)
