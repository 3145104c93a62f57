"""A field's posterior: the shared process, mixed along each mode with that mode's emulator."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from rnamf_torch.emulators.field.shared import FieldState, SharedProcess
from rnamf_torch.emulators.uncertainty import ReductionFunction
from rnamf_torch.posteriors import ErrorTerm, OutputsPosterior, RecursivePosterior

_SLACK = 1e-4  # Not 0, so that a covariance at the runs can still be factorised.
_TINY = 1e-200  # So that a square root has a gradient.


def shared_roots(process: SharedProcess) -> list[Tensor]:
    """Return the `output_roots`, less the share of each mode that goes to that mode's emulator."""
    axes, share = process.level.projection, 1 - (1 - process.level.mode_weights).sqrt()
    return [root - (share * (root @ axes.T)) @ axes for root in process.output_roots()]


def field_posterior(
    processes: Sequence[SharedProcess],
    modes: Sequence[RecursivePosterior],
    X: Tensor,
    with_noise: bool,
) -> OutputsPosterior:
    """Return the posterior of the last process's level.

    Args:
        processes: Those of the levels up to that one.
        modes: Their posteriors at the same inputs and level. Empty where they have no weight.
        X: `... x q x d` inputs, with every batch dimension.
        with_noise: Whether to add the noise that the process has estimated.
    """
    top, level = processes[-1], processes[-1].level
    states, terms = top.states(X), dict[Hashable, ErrorTerm]()

    def add(key: Hashable, error: RecursivePosterior, root: Tensor) -> None:
        terms[key] = ErrorTerm(error, (level.unit * root).unsqueeze(-3))

    for i, (process, root) in enumerate(zip(processes, shared_roots(top))):
        add(("level", i), _shared_error(process, states[i], states[i + 1 :]), root)
    if with_noise:
        noise = top.kernel.noise_variance.expand_as(states[-1].variance)
        add(("noise", len(processes)), _error(noise, noise.diag_embed), level.output_root)
    mean = states[-1].mean
    if modes:
        gaps = torch.cat([mode.mean for mode in modes], dim=-1) - mean @ level.projection.T
        mean = mean + (level.mode_weights * gaps) @ level.projection
        for i, (mode, weight) in enumerate(zip(modes, level.mode_weights.tolist())):
            error = _mode_error(mode, (1 - weight) ** 0.5 * gaps[..., i])
            add(("mode", i), error, weight**0.5 * level.projection[i, None])
    if len(top.imputed_variance):
        sd = (states[-1].influence.square() @ top.imputed_variance + _TINY).sqrt()
        ones = torch.ones_like(states[-1].variance)
        error = _error(ones, lambda: ones.unsqueeze(-1) * ones.unsqueeze(-2))
        terms["blanks", len(processes)] = ErrorTerm(error, (level.unit * sd).unsqueeze(-2))
    return OutputsPosterior(level.center + level.unit * mean, terms, level.scale)


def _error(variance: Tensor, covariance: Callable[[], Tensor]) -> RecursivePosterior:
    return RecursivePosterior(
        torch.zeros_like(variance[..., None]), variance[..., None], covariance
    )


def _shared_error(
    process: SharedProcess, state: FieldState, above: Sequence[FieldState]
) -> RecursivePosterior:
    """Return the error of one level's process. It does not pass an exact run of a level above."""
    gain = torch.ones_like(state.variance)
    for upper in above:
        gain = gain.where(~upper.is_known, _SLACK)

    def covariance() -> Tensor:
        matrix = process.covariance(state, state)
        matrix = matrix + torch.diag_embed(state.variance - matrix.diagonal(dim1=-2, dim2=-1))
        return gain.unsqueeze(-1) * matrix * gain.unsqueeze(-2)

    return _error(gain**2 * state.variance, covariance)


def _mode_error(mode: RecursivePosterior, gap: Tensor) -> RecursivePosterior:
    """Return a mode's error, with what its weighted disagreement with the shared process adds."""
    variance = mode.variance[..., 0] + gap**2
    return _error(variance, lambda: mode.covariance() + gap.unsqueeze(-1) * gap.unsqueeze(-2))


class SharedTerm:
    """The shared processes' `VarianceTerm`, for these `p` weights on the standardised outputs."""

    def __init__(self, processes: Sequence[SharedProcess], weights: Tensor) -> None:
        self._processes, roots = processes, shared_roots(processes[-1])
        self._level_weights = torch.stack([root.square().sum(0) @ weights for root in roots])

    def variance(self, X: Tensor, level: int) -> Tensor:
        return self.shares(X, False)[:, : level + 1].sum(-1)

    def shares(self, X: Tensor, with_solver_noise: bool) -> Tensor:
        pairs = zip(self._processes, self._processes[-1].states(X))
        variances = [
            s.variance - p.solver_noise_variance * (not with_solver_noise) for p, s in pairs
        ]
        return torch.stack(variances, dim=-1).clamp_min(0) * self._level_weights

    def reduction(self, points: Tensor, weights: Tensor) -> ReductionFunction:
        with torch.no_grad():
            reference = self._processes[-1].states(points)

        def reduction(X: Tensor, levels: Sequence[int]) -> Tensor:
            states, total = self._processes[levels[-1]].states(X), X.new_zeros(len(X))
            for level in levels:
                process, state = self._processes[level], states[level]
                drop = process.covariance(state, reference[level]).square() @ weights
                total = total + self._level_weights[level] * drop / process.new_run_variance(state)
            return total

        return reduction
