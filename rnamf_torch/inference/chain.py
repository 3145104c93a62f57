"""The levels in sequence: each one's moments are the uncertain input of the next.

Numbers in brackets are the equations of docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import Runs, plain
from rnamf_torch.inference import errors
from rnamf_torch.inference.linalg import cholesky, power_series, solve_rows
from rnamf_torch.inference.lower import LowerOutput
from rnamf_torch.inference.marginals import Marginals
from rnamf_torch.inference.mixture import Mixture, State
from rnamf_torch.inference.sources import Source, smooth_loadings, source_of
from rnamf_torch.levels import Level
from rnamf_torch.scales import Transforms

_CHUNK_ELEMENTS = 2**20
_MIN_CHUNK = 256
_POINTS_A_BLOCK = 32
_TYPICAL_TERMS = 12
_JITTER = 1e-10
_DOUBT = 0.5


class Unobserved(NamedTuple):
    """The runs of a level whose lower output was not observed exactly."""

    states: list[State]  # Of the levels below, at those runs.
    source: Marginals  # Of the lower output there.
    factor: Tensor  # Of its covariance, ... x u x u.


class Link(NamedTuple):
    """The lower output at each of a level's runs."""

    lower: LowerOutput | None
    unobserved: Unobserved | None


class Chain:
    """A frozen, factorised emulator. It is built from the cheapest level up with `append`."""

    def __init__(self) -> None:
        self.levels: list[Mixture] = []
        self.sources: list[Source] = []  # Of the levels from 1.
        self.unobserved: list[Unobserved | None] = []
        self._offered: Sequence[float] = ()

    def copy(self) -> Chain:
        """One that shares the levels so far."""
        chain = Chain()
        chain.levels, chain.sources = list(self.levels), list(self.sources)
        chain.unobserved = list(self.unobserved)
        return chain

    def offering(self, weights: Sequence[float]) -> Chain:
        """A copy whose next level takes its levels with these weights. Empty is the last alone."""
        chain = self.copy()
        chain._offered = weights  # noqa: SLF001
        return chain

    def source(self, smooth: bool = False) -> Source:
        """What it offers a next level, with or without the solver noise."""
        return source_of(self.levels, self.sources, self._offered, smooth)

    def link(self, X: Tensor, transforms: Transforms, is_large: bool = False) -> Link:
        """What the chain so far knows at the `... x n x d` inputs of a next level.

        A large level could not hold the covariance of unobserved outputs, so it gets their means.
        """
        if not self.levels:
            return Link(None, None)
        below = self.source(transforms.smooth_link)
        values, exact = below.observed(X)
        exact = exact.reshape(-1, X.shape[-2]).all(0)
        # Fantasies of other runs leave these alone, so the next level need not be batched for them.
        for dim in range(values.ndim - 1):
            if not values.requires_grad and (values == values.narrow(dim, 0, 1)).all():
                values = values.narrow(dim, 0, 1)
        known = Marginals(values, torch.zeros_like(values))
        values = known.converted(below.scale, transforms.lower).mean
        if exact.all():
            return Link(LowerOutput(values), None)
        rows = (~exact).nonzero()[:, 0]

        def read(states: list[State]) -> Marginals:
            return below.marginals(states, transforms.lower)

        def filled(means: Tensor) -> Tensor:
            batch = torch.broadcast_shapes(means.shape[:-1], values.shape[:-1])
            return values.expand(*batch, -1).index_copy(-1, rows, means.expand(*batch, -1))

        if is_large:
            means = self.map(lambda states: read(states).mean.unsqueeze(-1), X[..., rows, :])
            return Link(LowerOutput(filled(means[..., 0])), None)
        states = self.states(X[..., rows, :])
        source = read(states)
        covariance = below.covariance(states, states, self.covariances(states, states))
        covariance = source.covariance(source, covariance)
        factor = cholesky(_with_diagonal(covariance, source.variance), jitter=_JITTER)
        root = factor.new_zeros(*factor.shape[:-2], len(exact), len(rows))
        lower = LowerOutput(filled(source.mean), None, root.index_copy(-2, rows, factor))
        return Link(lower, Unobserved(states, source, factor))

    def append(
        self, level: Level, runs: Runs, differentiable: bool = False, earlier: Mixture | None = None
    ) -> LowerOutput | None:
        """Add the next level, with these runs. Returns the lower output at them.

        An `earlier` mixture of the same level and runs is kept if it took the same lower output.
        """
        below = self.offering([float(weight) for weight in level.lower_weights])
        link = below.link(runs.X, level.transforms, level.block_size_for(runs.y.shape[-1]) > 0)
        if self.levels:
            self.sources.append(below.source(level.transforms.smooth_link))
        if earlier is None or not _is_same(earlier.lower, link.lower):
            earlier = Mixture(level, runs, link.lower, differentiable)
        self.levels.append(earlier)
        self.unobserved.append(link.unobserved)
        return earlier.lower

    def needed(self, level: int) -> list[int]:
        """The levels worth running for a run of this one: it, and those whose output it takes."""
        return self._reached(level, lambda m: m.alone < _DOUBT and not m.transforms.smooth_link)

    @property
    def relied_on(self) -> list[int]:
        """The levels that reach the top through most of the weight of each level on the way."""
        return self._reached(len(self.levels) - 1, lambda mixture: mixture.alone < _DOUBT)

    @property
    def used(self) -> list[int]:
        """The levels that have any effect on the top."""
        return self._reached(len(self.levels) - 1, lambda mixture: not mixture.ignores_lower)

    def _reached(self, top: int, takes_lower: Callable[[Mixture], bool]) -> list[int]:
        reached = {top}
        for level in range(top, 0, -1):
            if level in reached and takes_lower(self.levels[level]):
                reached |= self.sources[level - 1].weights.keys()
        return sorted(reached)

    @property
    def batch_shape(self) -> torch.Size:
        """That of the runs."""
        shapes = {shape for mixture in self.levels for shape in mixture.runs.batch_shapes}
        return torch.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()

    @property
    def chunk_size(self) -> int:
        """How many points to evaluate at once, to stay near the cache."""
        first, *others = (mixture.load for mixture in self.levels)
        per_point = max([first] + [_TYPICAL_TERMS * size for size in others])
        # Each chunk visits every block of a large level, so there they must be few.
        blocks = max(mixture.runs.y.shape[-1] // mixture.size for mixture in self.levels)
        return max(_CHUNK_ELEMENTS // per_point, _MIN_CHUNK, min(_POINTS_A_BLOCK * blocks, 4096))

    def states(self, X: Tensor, top: int | None = None) -> list[State]:
        """Levels 0 to `top` at `... x m x d` inputs."""
        states = [self.levels[0].state(X, None)]
        for level in range(1, len(self.levels) if top is None else top + 1):
            lower, source = self.lower_output(states)
            states.append(self.levels[level].state(X, lower)._replace(source=source))
        return states

    def lower_output(self, states: Sequence[State]) -> tuple[LowerOutput, Marginals]:
        """What the next level takes from these states: split into its parts, and whole."""
        level, root = len(states), None
        below = self.sources[level - 1]
        source = below.marginals(states, self.levels[level].transforms.lower)
        if (unobserved := self.unobserved[level]) is not None:
            others = unobserved.states
            covariance = below.covariance(states, others, self.covariances(states, others))
            root = solve_rows(unobserved.factor, source.covariance(unobserved.source, covariance))
        return LowerOutput.split(source.mean, source.variance, root), source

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
        """Of the smooth parts at two sets of points, `... x m x n` for each level of both."""
        covariances: list[Tensor] = []
        for level, (mixture, rows, columns) in enumerate(zip(self.levels, a, b)):
            correlation = self.lower_correlation(level, a, b, covariances) if level else None
            covariances.append(mixture.covariance(rows, columns, correlation))
        return covariances

    def lower_correlation(
        self, level: int, a: Sequence[State], b: Sequence[State], covariances: Sequence[Tensor]
    ) -> Tensor:
        """The ρ of (6): that of the free parts of a level's lower outputs, from those below it."""
        rows, columns = a[level], b[level]
        assert rows.lower and columns.lower and rows.source and columns.source
        covariance = self.sources[level - 1].covariance(a, b, covariances)
        covariance = rows.source.covariance(columns.source, covariance)
        return rows.lower.free_correlation(columns.lower, covariance)

    def joint_covariance(self, states: Sequence[State], levels: Tensor | None = None) -> Tensor:
        """Among `... x m` points, each at its own of `... x m` levels, or all at the last.

        Each output is on its level's scale.
        """
        top = len(states) - 1
        if levels is None:
            output = self.levels[top].marginals(states[top])
            if output.variance.shape[-1] == 1:
                return output.variance.unsqueeze(-1)
            joint = output.covariance(output, self.covariances(states, states)[-1])
            return _with_diagonal(joint, output.variance)

        # (7): each point's output is a sum of the innovations of the levels up to its own.
        smooth = smooth_loadings(self.levels, self.sources, states)
        outputs = [mixture.marginals(state) for mixture, state in zip(self.levels, states)]
        each = map(errors.of_output, outputs, range(top + 1), smooth)
        loadings = [
            *smooth,
            errors.summed([errors.scaled(own, levels == k) for k, own in enumerate(each)]),
        ]
        variance = sum((levels == k) * output.variance for k, output in enumerate(outputs))

        def positions(level: int) -> tuple[Tensor, Tensor]:
            return (position := self.levels[level].position(states[0].X)), position

        joint = errors.covariance(loadings, loadings, self.covariances(states, states), positions)
        return _with_diagonal(joint, torch.as_tensor(variance))

    def decomposition(self, states: Sequence[State], with_white: bool = True) -> Tensor:
        """Each level's share of the last level's variance in the user's units, `... x m x L`.

        Without the solver noise, this is what more runs could remove.
        """
        shares = [states[0].variance.unsqueeze(-1)]
        for mixture, below, state in zip(self.levels[1:], self.sources, states[1:]):
            assert state.source is not None
            inherited, own = mixture.spectrum(state)
            held = state.source.shares(below.shares(states, shares, with_white), with_white)
            held = torch.nn.functional.pad(held, (0, len(shares) - held.shape[-1])).cumsum(-1)
            held = (held / state.source.variance.unsqueeze(-1)).clamp_max(1)
            cumulative = power_series(inherited.unsqueeze(-2), held)  # (9)
            steps = cumulative.diff(dim=-1, prepend=torch.zeros_like(cumulative[..., :1]))
            shares.append(torch.cat([steps.clamp_min(0), own.unsqueeze(-1)], dim=-1))
        return self.levels[len(states) - 1].output(states[-1]).shares(shares[-1], with_white)

    def reducible_variance(self, states: Sequence[State]) -> Tensor:
        """The last level's variance in the user's units, less its solver noise, `... x m x 1`."""
        state = states[-1]
        return self.levels[len(states) - 1].output(state).smooth(state.variance).unsqueeze(-1)


def _is_same(a: LowerOutput | None, b: LowerOutput | None) -> bool:
    """Whether both are the same observed outputs. Fantasies of other runs leave those alone."""
    if a is None or b is None or a.root is not None or b.root is not None:
        return False
    return a.mean.ndim == 1 and bool(plain(a.mean == b.mean).all())


def _with_diagonal(covariance: Tensor, variance: Tensor) -> Tensor:
    """Symmetric, and with the exact variances, which a truncated series falls short of."""
    diagonal = torch.eye(covariance.shape[-1], dtype=torch.bool, device=covariance.device)
    return torch.where(diagonal, variance.unsqueeze(-1), (covariance + covariance.mT) / 2)
