"""The emulator's BoTorch posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from rnamf_torch.inference import Chain, State, cholesky

_JITTER = 1e-12


class Moments(NamedTuple):
    """The mean and variance of every level, each `... x n x L`."""

    mean: Tensor
    variance: Tensor


class RecursivePosterior(GPyTorchPosterior):
    """A joint normal posterior whose covariance is only computed if it is needed.

    Its variance has no floor, unlike that of GPyTorch's distribution, so it is right in any units.
    """

    def __init__(self, mean: Tensor, variance: Tensor, covariance: Callable[[], Tensor]) -> None:
        self._mean, self._variance, self._covariance = mean, variance, covariance
        self._is_mt = False
        self._needs_grad = torch.is_grad_enabled()

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        """The joint distribution over the `q` points of each batch."""
        with torch.set_grad_enabled(self._needs_grad):
            root = cholesky(self._covariance(), jitter=_JITTER)
            # Undo the jitter on the diagonal, so that draws have exactly the stated variance.
            root = root * (self._variance / root.square().sum(-1)).sqrt().unsqueeze(-1)
            return MultivariateNormal(
                self._mean, CholLinearOperator(TriangularLinearOperator(root))
            )

    @property
    def mean(self) -> Tensor:
        """`... x q x 1`."""
        return self._mean.unsqueeze(-1)

    @property
    def variance(self) -> Tensor:
        """`... x q x 1`."""
        return self._variance.unsqueeze(-1)

    @property
    def device(self) -> torch.device:
        return self._mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._mean.dtype

    def __getstate__(self) -> dict[str, object]:
        covariance = self.distribution.covariance_matrix
        return {**self.__dict__, "_covariance": covariance.clone}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)


def moments(chain: Chain, X: Tensor, top: int | None = None) -> Moments:
    """Of levels 0 to `top` at `... x n x d` inputs."""
    return _unpack(chain.map(_pack, X, top))


def posterior(
    chain: Chain, X: Tensor, level: int | Tensor, observation_noise: bool | Tensor
) -> RecursivePosterior:
    """At `... x q x d` inputs: all of one level, or each of its own, `... x q`."""
    levels = level if isinstance(level, Tensor) else None
    top = int(level.max()) if isinstance(level, Tensor) else level
    X = X.clone()
    fits_at_once = 0 < X.shape[:-1].numel() <= chain.chunk_size or bool(chain.batch_shape)
    states = chain.states(X, top) if fits_at_once else None
    every = _unpack(_pack(states)) if states else moments(chain, X, top)

    def at_own_level(values: Tensor) -> Tensor:
        if levels is None:
            return values[..., top]
        values, index = torch.broadcast_tensors(values, levels.unsqueeze(-1))
        return values.gather(-1, index[..., :1]).squeeze(-1)

    mean, variance = at_own_level(every.mean), at_own_level(every.variance)
    noise = torch.zeros_like(variance)
    if isinstance(observation_noise, Tensor):
        noise = noise + observation_noise.to(noise).squeeze(-1)
    elif observation_noise:
        expected = torch.broadcast_tensors(*(mixture.noise for mixture in chain.levels[: top + 1]))
        noise = noise + at_own_level(torch.stack(expected, dim=-1))

    def covariance() -> Tensor:
        joint = (
            chain.joint_covariance(states, levels) if states else _in_chunks(chain, X, top, levels)
        )
        return joint + torch.diag_embed(noise)

    return RecursivePosterior(mean.contiguous(), variance + noise, covariance)


def _in_chunks(chain: Chain, X: Tensor, top: int, levels: Tensor | None) -> Tensor:
    """The joint covariances of many batches, a few batches at a time."""
    count = X.shape[-2]
    size = max(chain.chunk_size // count, 1)
    batches = X.reshape(-1, *X.shape[-2:]).split(size)
    choices = [None] * len(batches) if levels is None else levels.reshape(-1, count).split(size)
    parts = [chain.joint_covariance(chain.states(x, top), own) for x, own in zip(batches, choices)]
    return torch.cat(parts).reshape(*X.shape[:-1], count)


def _pack(states: Sequence[State]) -> Tensor:
    columns = [state.mean for state in states] + [state.variance for state in states]
    return torch.stack(torch.broadcast_tensors(*columns), dim=-1)


def _unpack(packed: Tensor) -> Moments:
    return Moments(*(part.contiguous() for part in packed.chunk(2, dim=-1)))
