"""The levels in sequence: each one's moments are the uncertain input of the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import Runs, match_rows
from rnamf_torch.inference.linalg import cholesky, power_series, solve_rows
from rnamf_torch.inference.lower import LowerOutput
from rnamf_torch.inference.mixture import Mixture, State
from rnamf_torch.inference.predictor import Predictor
from rnamf_torch.levels import LevelGP

_CHUNK_ELEMENTS = 2**20
_MIN_CHUNK = 256
_TYPICAL_TERMS = 12
_JITTER = 1e-10


class Unobserved(NamedTuple):
    """The runs of a level whose lower output was not observed exactly."""

    states: list[State]  # Of the levels below, at those runs.
    factor: Tensor  # Of the covariance of the level just below there, ... x u x u.


class Link(NamedTuple):
    """The lower output at each of a level's runs."""

    lower: LowerOutput | None
    unobserved: Unobserved | None


def observed_outputs(X: Tensor, below: Runs, width: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest output of the level below at `... x n x d` inputs, and whether it is exact."""
    nearest, same = match_rows(X, below.X, width)
    batch = torch.broadcast_shapes(nearest.shape[:-1], below.y.shape[:-1], below.noise.shape[:-1])
    y, noise = (part.expand(*batch, -1) for part in (below.y, below.noise))
    nearest = nearest.expand(*batch, -1)
    exact = (same & (noise.gather(-1, nearest) == 0)).reshape(-1, X.shape[-2]).all(0)
    values = y.gather(-1, nearest)
    # Fantasies of other runs leave these alone, so the level above need not be batched for them.
    for dim in range(len(batch)):
        if not values.requires_grad and (values == values.narrow(dim, 0, 1)).all():
            values = values.narrow(dim, 0, 1)
    return values, exact


class Chain:
    """A frozen, factorised emulator. It is built from the cheapest level up with `append`."""

    def __init__(self) -> None:
        self.levels: list[Mixture] = []
        self._unobserved: list[Unobserved | None] = []

    def link(self, X: Tensor, width: Tensor) -> Link:
        """What the chain so far knows at the next level's `... x n x d` inputs."""
        if not self.levels:
            return Link(None, None)
        top = self.levels[-1]
        values, exact = observed_outputs(X, top.runs._replace(noise=top.run_noise), width)
        if exact.all():
            return Link(LowerOutput(values), None)
        rows = (~exact).nonzero()[:, 0]
        states = self.states(X[..., rows, :])
        factor = cholesky(self.joint_covariance(states), jitter=_JITTER)
        mean = states[-1].mean
        batch = torch.broadcast_shapes(mean.shape[:-1], values.shape[:-1])
        values = values.expand(*batch, -1).index_copy(-1, rows, mean.expand(*batch, -1))
        root = factor.new_zeros(*factor.shape[:-2], len(exact), len(rows))
        lower = LowerOutput(values, None, root.index_copy(-2, rows, factor))
        return Link(lower, Unobserved(states, factor))

    def append(self, components: Sequence[LevelGP], runs: Runs, link: Link) -> None:
        """Add the next level."""
        self.levels.append(
            Mixture([Predictor(gp, runs, link.lower) for gp in components if gp.weight > 0])
        )
        self._unobserved.append(link.unobserved)

    @property
    def batch_shape(self) -> torch.Size:
        """That of the runs."""
        shapes = {shape for mixture in self.levels for shape in mixture.runs.batch_shapes}
        return torch.broadcast_shapes(*shapes)

    @property
    def chunk_size(self) -> int:
        """How many points to evaluate at once, to stay near the cache."""
        first, *others = (mixture.runs.y.shape[-1] for mixture in self.levels)
        per_point = max([first] + [_TYPICAL_TERMS * size for size in others])
        return max(_CHUNK_ELEMENTS // per_point, _MIN_CHUNK)

    def states(self, X: Tensor, top: int | None = None) -> list[State]:
        """Levels 0 to `top` at `... x m x d` inputs."""
        states = [self.levels[0].state(X, None)]
        for level in range(1, len(self.levels) if top is None else top + 1):
            unobserved, root = self._unobserved[level], None
            if unobserved is not None:
                root = solve_rows(
                    unobserved.factor, self.covariances(states, unobserved.states)[-1]
                )
            lower = LowerOutput.split(states[-1].mean, states[-1].variance, root)
            states.append(self.levels[level].state(X, lower))
        return states

    def map(
        self, summary: Callable[[list[State]], Tensor], X: Tensor, top: int | None = None
    ) -> Tensor:
        """A `... x m x k` summary of the states at `... x m x d` inputs, in bounded memory."""
        if self.batch_shape:
            copies = torch.broadcast_shapes(self.batch_shape, X.shape[:-2]).numel()
            chunks = X.split(max(self.chunk_size // copies, 1), dim=-2)
            return torch.cat([summary(self.states(chunk, top)) for chunk in chunks], dim=-2)
        flat = X.reshape(-1, X.shape[-1])
        if not len(flat):
            flat = self.levels[0].runs.X[:1]
        parts = [summary(self.states(chunk, top)) for chunk in flat.split(self.chunk_size)]
        return torch.cat(parts)[: X.shape[:-1].numel()].reshape(*X.shape[:-1], parts[0].shape[-1])

    def covariances(self, a: Sequence[State], b: Sequence[State]) -> list[Tensor]:
        """Between two sets of points, `... x m x n` for each level that both have."""
        covariances: list[Tensor] = []
        for mixture, rows, columns in zip(self.levels, a, b):
            correlation = None
            if rows.lower is not None and columns.lower is not None:
                correlation = rows.lower.free_correlation(columns.lower, covariances[-1])
            covariances.append(mixture.covariance(rows, columns, correlation))
        return covariances

    def joint_covariance(self, states: Sequence[State], levels: Tensor | None = None) -> Tensor:
        """Among `... x m` points, each at its own of `... x m` levels, or all at the last."""
        variance = states[-1].variance
        if variance.shape[-1] == 1 and levels is None:
            return variance.unsqueeze(-1)
        covariances = self.covariances(states, states)
        joint = covariances[-1]
        if levels is not None:
            joint, variance = covariances[0], states[0].variance
            for level in range(1, len(states)):
                climbs = levels >= level
                # By Stein's lemma a level covaries with anything below through its mean slope.
                slope = torch.where(climbs, self.levels[level].slope(states[level]), 1.0)
                across = joint * slope.unsqueeze(-1) * slope.unsqueeze(-2)
                both = climbs.unsqueeze(-1) & climbs.unsqueeze(-2)
                joint = torch.where(both, covariances[level], across)
                variance = torch.where(climbs, states[level].variance, variance)
        diagonal = torch.eye(joint.shape[-1], dtype=torch.bool, device=joint.device)
        return torch.where(diagonal, variance.unsqueeze(-1), (joint + joint.mT) / 2)

    def decomposition(self, states: Sequence[State]) -> Tensor:
        """Each level's share of the last level's variance, `... x m x L`."""
        shares = states[0].variance.unsqueeze(-1)
        for mixture, state in zip(self.levels[1:], states[1:]):
            inherited, own = mixture.spectrum(state)
            held = shares.cumsum(-1) / shares.sum(-1, keepdim=True)
            cumulative = power_series(inherited.unsqueeze(-2), held)
            steps = cumulative.diff(dim=-1, prepend=torch.zeros_like(cumulative[..., :1]))
            shares = torch.cat([steps.clamp_min(0), own.unsqueeze(-1)], dim=-1)
        return shares
