"""The levels in sequence: each one's moments are the uncertain input of the next.

Numbers in brackets are the equations of docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import Runs, unwrapped
from rnamf_torch.inference import innovations
from rnamf_torch.inference.mixture import LevelState, Mixture
from rnamf_torch.inference.moments import LowerOutput, Marginals
from rnamf_torch.inference.sources import Source, States, smooth_loadings, source_of
from rnamf_torch.levels import Level
from rnamf_torch.linalg import cholesky, power_series, solve_rows
from rnamf_torch.scales import Transforms

_CHUNK_ELEMENTS, _MIN_CHUNK, _POINTS_A_BLOCK, _TYPICAL_TERMS = 2**20, 256, 32, 12
_JITTER = 1e-10


class Unobserved(NamedTuple):
    """The `u` runs of a level at which the lower output was not observed exactly."""

    states: list[LevelState]  # Of the levels below, at those runs.
    source: Marginals  # Of the lower output there.
    factor: Tensor  # Of its covariance, ... x u x u.


class Chain:
    """The factorised emulator of one output. It is built from the cheapest level up by `append`."""

    def __init__(self) -> None:
        self.levels: list[Mixture] = []
        self.sources: list[Source] = []  # Of the levels from 1.
        self.unobserved: list[Unobserved | None] = []

    def copy(self) -> Chain:
        """Return a chain that shares the levels so far."""
        chain = Chain()
        chain.levels, chain.sources = list(self.levels), list(self.sources)
        chain.unobserved = list(self.unobserved)
        return chain

    def source(self, weights: Sequence[float], smooth: bool = False) -> Source:
        """Return the lower output of a next level that gives the levels so far these weights."""
        return source_of(self.levels, self.sources, weights, smooth)

    def at_runs(
        self, source: Source, X: Tensor, transforms: Transforms, is_large: bool = False
    ) -> tuple[LowerOutput, Unobserved | None]:
        """Return a source's output at the `... x n x d` inputs of a next level's runs.

        A large level could not hold the covariance of unobserved outputs, so it gets their means.
        """
        values, is_exact = source.observed(X)
        is_exact = is_exact.reshape(-1, X.shape[-2]).all(0)
        # Fantasies of other runs leave these alone, so the next level need not be batched for them.
        for dim in range(values.ndim - 1):
            if not values.requires_grad and (values == values.narrow(dim, 0, 1)).all():
                values = values.narrow(dim, 0, 1)
        known = Marginals(values, torch.zeros_like(values))
        values = known.converted(source.scale, transforms.lower).mean
        if is_exact.all():
            return LowerOutput(values), None
        rows = (~is_exact).nonzero()[:, 0]

        def marginals(states: States) -> Marginals:
            return source.marginals(states, transforms.lower)

        def filled(means: Tensor) -> Tensor:
            batch = torch.broadcast_shapes(means.shape[:-1], values.shape[:-1])
            return values.expand(*batch, -1).index_copy(-1, rows, means.expand(*batch, -1))

        if is_large:
            means = self.map(lambda states: marginals(states).mean.unsqueeze(-1), X[..., rows, :])
            return LowerOutput(filled(means[..., 0])), None
        states = self.states(X[..., rows, :])
        output = marginals(states)
        covariance = source.covariance(states, states, self.covariances(states, states))
        covariance = _with_diagonal(output.covariance(output, covariance), output.variance)
        factor = cholesky(covariance, jitter=_JITTER)
        root = factor.new_zeros(*factor.shape[:-2], len(is_exact), len(rows))
        lower = LowerOutput(filled(output.mean), None, root.index_copy(-2, rows, factor))
        return lower, Unobserved(states, output, factor)

    def append(
        self, level: Level, runs: Runs, differentiable: bool = False, earlier: Mixture | None = None
    ) -> LowerOutput | None:
        """Add the next level with these runs, and return the lower output at them.

        An `earlier` mixture of the same level and runs is reused if it took the same lower output.
        """
        lower, unobserved = None, None
        if self.levels:
            transforms, is_large = level.transforms, level.block_size_for(runs.y.shape[-1]) > 0
            source = self.source([*map(float, level.lower_weights)], transforms.smooth_link)
            lower, unobserved = self.at_runs(source, runs.X, transforms, is_large)
            self.sources.append(source)
        if earlier is None or not _is_same(earlier.lower, lower):
            earlier = Mixture(level, runs, lower, differentiable)
        self.levels.append(earlier)
        self.unobserved.append(unobserved)
        return earlier.lower

    def needed(self, level: int) -> list[int]:
        """Return this level and those whose exact output it takes, which a run of it calls for."""
        return self._linked(
            level, lambda m: m.unlinked_weight < 0.5 and not m.transforms.smooth_link
        )

    @property
    def relied_on(self) -> list[int]:
        """The levels that reach the top through most of the weight of each level on the way."""
        return self._linked(len(self.levels) - 1, lambda mixture: mixture.unlinked_weight < 0.5)

    @property
    def used(self) -> list[int]:
        """The levels that have any effect on the top."""
        return self._linked(len(self.levels) - 1, lambda mixture: not mixture.ignores_lower)

    def _linked(self, top: int, takes_lower: Callable[[Mixture], bool]) -> list[int]:
        reached = {top}
        for level in range(top, 0, -1):
            if level in reached and takes_lower(self.levels[level]):
                reached |= self.sources[level - 1].weights.keys()
        return sorted(reached)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the runs."""
        shapes = {shape for mixture in self.levels for shape in mixture.runs.batch_shapes}
        return torch.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()

    @property
    def chunk_size(self) -> int:
        """How many points to evaluate at once, so that the work stays near the CPU's cache."""
        first, *others = (mixture.correlations_per_point for mixture in self.levels)
        per_point = max([first] + [_TYPICAL_TERMS * size for size in others])
        # Each chunk visits every block of a large level, so there the chunks must be few.
        blocks = max(mixture.runs.y.shape[-1] // mixture.size for mixture in self.levels)
        return max(_CHUNK_ELEMENTS // per_point, _MIN_CHUNK, min(_POINTS_A_BLOCK * blocks, 4096))

    def states(self, X: Tensor, top: int | None = None) -> list[LevelState]:
        """Predict levels 0 to `top` at `... x m x d` inputs. This is the paper's recursion."""
        states = [self.levels[0].state(X, None)]
        for level in range(1, len(self.levels) if top is None else top + 1):
            lower, source = self.lower_output(states)
            states.append(self.levels[level].state(X, lower)._replace(source=source))
        return states

    def lower_output(self, states: States) -> tuple[LowerOutput, Marginals]:
        """Return what the next level takes from these states: split into its parts, and whole."""
        level, root = len(states), None
        source = self.sources[level - 1]
        output = source.marginals(states, self.levels[level].transforms.lower)
        if (unobserved := self.unobserved[level]) is not None:
            others = unobserved.states
            covariance = source.covariance(states, others, self.covariances(states, others))
            root = solve_rows(unobserved.factor, output.covariance(unobserved.source, covariance))
        return LowerOutput.split(output.mean, output.variance, root), output

    def map(self, summary: Callable[[States], Tensor], X: Tensor, top: int | None = None) -> Tensor:
        """Return a `... x m x k` summary of the states at `... x m x d` inputs, chunk by chunk."""
        if self.batch_shape:
            copies = torch.broadcast_shapes(self.batch_shape, X.shape[:-2]).numel()
            chunks = X.split(max(self.chunk_size // copies, 1), dim=-2)
            return torch.cat([summary(self.states(chunk, top)) for chunk in chunks], dim=-2)
        flat = X.reshape(-1, X.shape[-1])
        if not len(flat):
            flat = self.levels[0].runs.X[:1]
        parts = [summary(self.states(chunk, top)) for chunk in flat.split(self.chunk_size)]
        return torch.cat(parts)[: X.shape[:-1].numel()].reshape(*X.shape[:-1], parts[0].shape[-1])

    def covariances(self, a: States, b: States) -> list[Tensor]:
        """Return each level's smooth covariance between two sets of points, each `... x m x n`."""
        covariances: list[Tensor] = []
        for level, (mixture, rows, columns) in enumerate(zip(self.levels, a, b)):
            correlation = self.lower_correlation(level, a, b, covariances) if level else None
            covariances.append(mixture.covariance(rows, columns, correlation))
        return covariances

    def lower_correlation(
        self, level: int, a: States, b: States, covariances: Sequence[Tensor]
    ) -> Tensor:
        """Return the ρ of (6) for one level, given the covariances of the levels below it."""
        rows, columns = a[level], b[level]
        assert rows.lower and columns.lower and rows.source and columns.source
        covariance = self.sources[level - 1].covariance(a, b, covariances)
        covariance = rows.source.covariance(columns.source, covariance)
        return rows.lower.free_correlation(columns.lower, covariance)

    def joint_covariance(self, states: States, levels: Tensor | None = None) -> Tensor:
        """Return the covariance among `... x m` points of the last level, or of these `levels`.

        Each output is on its level's scale.
        """
        if levels is None:
            output = self.levels[len(states) - 1].marginals(states[-1])
            joint = output.covariance(output, self.covariances(states, states)[-1])
            return _with_diagonal(joint, output.variance)

        # (7): each point's output is a sum of the innovations of the levels up to its level.
        smooth = smooth_loadings(self.levels, self.sources, states)
        outputs = [mixture.marginals(state) for mixture, state in zip(self.levels, states)]
        selected = innovations.summed(
            innovations.scaled(innovations.of_output(output, k, smooth[k]), levels == k)
            for k, output in enumerate(outputs)
        )
        variance = sum((levels == k) * output.variance for k, output in enumerate(outputs))

        def positions(level: int) -> tuple[Tensor, Tensor]:
            return (position := self.levels[level].position(states[0].X)), position

        loadings, totals = [*smooth, selected], self.covariances(states, states)
        joint = innovations.covariance(loadings, loadings, totals, positions)
        return _with_diagonal(joint, torch.as_tensor(variance))

    def decomposition(self, states: States, with_solver_noise: bool = True) -> Tensor:
        """Return each level's share of the last one's variance, in the user's units, `... x m x L`.

        Without the solver noise, this is the variance that more runs could remove.
        """
        shares = [states[0].variance.unsqueeze(-1)]
        for mixture, source, state in zip(self.levels[1:], self.sources, states[1:]):
            assert state.source is not None
            inherited, rest = mixture.split_variance(state)
            below = source.shares(states, shares, with_solver_noise)
            below = state.source.shares(below, with_solver_noise)
            below = torch.nn.functional.pad(below, (0, len(shares) - below.shape[-1])).cumsum(-1)
            fractions = (below / state.source.variance.unsqueeze(-1)).clamp_max(1)
            cumulative = power_series(inherited.unsqueeze(-2), fractions)  # (9)
            steps = cumulative.diff(dim=-1, prepend=torch.zeros_like(cumulative[..., :1]))
            shares.append(torch.cat([steps.clamp_min(0), rest.unsqueeze(-1)], dim=-1))
        return self.levels[len(states) - 1].output(states[-1]).shares(shares[-1], with_solver_noise)

    def reducible_variance(self, states: States) -> Tensor:
        """Return the last level's variance less solver noise, in user units, `... x m x 1`."""
        output = self.levels[len(states) - 1].output(states[-1])
        return output.from_smooth(states[-1].variance).unsqueeze(-1)


def _is_same(a: LowerOutput | None, b: LowerOutput | None) -> bool:
    """Return whether both are the same observed outputs, as fantasies of other runs leave them."""
    if a is None or b is None or a.shared_root is not None or b.shared_root is not None:
        return False
    return a.mean.ndim == 1 and bool(unwrapped(a.mean == b.mean).all())


def _with_diagonal(covariance: Tensor, variance: Tensor) -> Tensor:
    """Symmetrise, and put in the exact variances, of which a truncated series falls short."""
    diagonal = torch.eye(covariance.shape[-1], dtype=torch.bool, device=covariance.device)
    return torch.where(diagonal, variance.unsqueeze(-1), (covariance + covariance.mT) / 2)
