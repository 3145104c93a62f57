"""A chain's posterior, as a distribution and as sample paths."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from rnamf_torch.inference import Chain, ChainPaths, LevelState
from rnamf_torch.posteriors import RecursivePosterior
from rnamf_torch.scales import rearranged


def level_moments(chain: Chain, X: Tensor, top: int | None = None) -> tuple[Tensor, ...]:
    """Return the means and variances of levels 0 to `top` on their scales, each `... x n x L`."""
    return chain.map(partial(_packed, chain), X, top).chunk(2, dim=-1)


def chain_posterior(
    chain: Chain, X: Tensor, level: int | Tensor, noise: bool
) -> RecursivePosterior:
    """Return the posterior at `... x q x d` inputs, of one level or of one for each input."""
    levels = level if isinstance(level, Tensor) else None
    top = int(level.max()) if isinstance(level, Tensor) else level
    X = X.clone()
    if chain.batch_shape and min(top + 1, len(chain.used)) < len(chain.levels):
        # Fantasies of a level that these do not take leave no trace, but belong in the shape.
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], chain.batch_shape), -1, -1)
        levels = None if levels is None else levels.expand(X.shape[:-1])
        # They belong in the graph too, so that an optimiser finds a gradient of 0 and not none.
        X = X + 0 * sum(mixture.runs.X.sum() for mixture in chain.levels)
    fits_at_once = torch.compiler.is_compiling() or 0 < X.shape[:-1].numel() <= chain.chunk_size
    states = chain.states(X, top) if fits_at_once or chain.batch_shape else None
    wanted = range(0 if levels is not None else top, top + 1)
    mixtures = [chain.levels[index] for index in wanted]
    if states:
        outputs = [chain.levels[index].marginals(states[index])[:2] for index in wanted]
    else:
        means, variances = level_moments(chain, X, top)
        outputs = [(means[..., index], variances[..., index]) for index in wanted]

    def select(values: Sequence[Tensor]) -> Tensor:
        """Take each point's value from its level."""
        if levels is None:
            return values[0].unsqueeze(-1)
        *columns, index = torch.broadcast_tensors(*values, levels)
        return torch.stack(columns, dim=-1).gather(-1, index.unsqueeze(-1))

    def covariance() -> Tensor:
        # An exact run covaries with nothing. BoTorch's noisy criteria put such runs in every batch.
        if X.shape[-2] == 1 or (levels is None and chain.levels[top].count_unknown(X) <= 1):
            return variance[..., 0].diag_embed()
        return (
            chain.joint_covariance(states, levels) if states else _in_chunks(chain, X, top, levels)
        )

    scales = [mixture.transforms.outputs for mixture in mixtures]
    scale = (
        scales[0]
        if levels is None
        else rearranged(lambda *parts: select([part.to(X) for part in parts]), *scales)
    )
    mean, variance = torch.broadcast_tensors(*map(select, zip(*outputs)))
    result = RecursivePosterior(mean.contiguous(), variance.contiguous(), covariance, scale)
    if not noise:
        return result
    noises = [
        mixture.known_noise(X)
        + mixture.inferred_noise(*mixture.transforms.outputs.moments(*output))
        for mixture, output in zip(mixtures, outputs)
    ]
    return result.with_noise(select(noises))


def _in_chunks(chain: Chain, X: Tensor, top: int, levels: Tensor | None) -> Tensor:
    """Return the joint covariances of many batches, a few batches at a time."""
    count = X.shape[-2]
    size = max(chain.chunk_size // count, 1)
    batches = X.reshape(-1, *X.shape[-2:]).split(size)
    choices = [None] * len(batches) if levels is None else levels.reshape(-1, count).split(size)
    parts = [chain.joint_covariance(chain.states(x, top), k) for x, k in zip(batches, choices)]
    return torch.cat(parts).reshape(*X.shape[:-1], count)


def _packed(chain: Chain, states: Sequence[LevelState]) -> Tensor:
    outputs = [mixture.marginals(state) for mixture, state in zip(chain.levels, states)]
    columns = [output.mean for output in outputs] + [output.variance for output in outputs]
    return torch.stack(torch.broadcast_tensors(*columns), dim=-1)


class Paths(Protocol):
    """`S` joint draws of the levels up to some top. They no longer follow the emulator."""

    def __call__(
        self, X: Tensor, level: int, with_solver_noise: bool, latent: bool = False
    ) -> Tensor:
        """Return `S x m x p` outputs at `m x d` inputs, or at a set for each path, `S x m x d`.

        With `latent`, they are on the level's scale.
        """


class IndependentPaths(NamedTuple):
    """For each output its chain's paths, or if it is constant its value at each level."""

    outputs: Sequence[ChainPaths | Tensor]
    number: int

    def __call__(
        self, X: Tensor, level: int, with_solver_noise: bool, latent: bool = False
    ) -> Tensor:
        columns = [
            output[level].expand(self.number, X.shape[-2])
            if isinstance(output, Tensor)
            else output(X, level, with_solver_noise, latent)
            for output in self.outputs
        ]
        return torch.stack(columns, dim=-1)


def generator_for(seed: int, part: int) -> Generator:
    """Return a generator for one part, so that its paths do not depend on the other parts."""
    seeds = torch.randint(2**31, (part + 1,), generator=Generator().manual_seed(seed))
    return Generator().manual_seed(int(seeds[-1]))


def chain_paths(chain: Chain, count: int, top: int, seed: int, part: int = 0) -> ChainPaths:
    """Draw `count` paths of one of an emulator's parts."""
    return ChainPaths(chain, count, top, generator_for(seed, part))
