"""All of a model's Gaussian processes, and the chain that is kept in step with them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch.data import Runs, is_untransformed
from rnamf_torch.emulators.snapshot import Snapshot
from rnamf_torch.inference import Chain
from rnamf_torch.levels import Level, LevelGP


class Components(ModuleList):
    """A `Level` of components for each level.

    Attributes:
        differentiable: Whether gradients of the chain reach the hyperparameters.
    """

    widths: Tensor
    differentiable: bool
    _built: Sequence[tuple[Snapshot, Chain]] = ()  # Each level as it was, and the chain up to it.

    @property
    def levels(self) -> list[Level]:
        """The levels, cheapest first."""
        return list(self)  # type: ignore[arg-type]

    def at(self, level: int) -> list[LevelGP]:
        """Return the components of one level."""
        return self.levels[level].components

    @property
    def heaviest(self) -> list[LevelGP]:
        """The component of each level with the most weight."""
        return [level.heaviest for level in self.levels]

    @property
    def is_ready(self) -> bool:
        """Whether every level has hyperparameters."""
        return all(gp.is_ready for gp in self.heaviest)

    def run_tensors(self) -> list[Tensor]:
        """List every component's inputs, outputs and known noise. A repeat is left empty."""
        components = [gp for level in self.levels for gp in level.components]
        tensors = [t for gp in components for t in (gp.inputs, gp.train_targets, gp.noise.known)]
        last, empty = {id(t): i for i, t in enumerate(tensors)}, self.widths[:0]
        return [t if last[id(t)] == i else empty for i, t in enumerate(tensors)]

    def require_ready(self) -> None:
        """Refuse a level without hyperparameters."""
        for level, gp in enumerate(self.heaviest):
            if not gp.is_ready:
                raise RuntimeError(
                    f"Level {level} is not fitted. Call fit() first, or pass hyperparameters=."
                )

    def chain(self) -> Chain:
        """Return the factorised emulator, rebuilt if any parameter or run has changed."""
        built = () if self.differentiable else self._built
        is_same = [snapshot.matches(level) for (snapshot, _), level in zip(built, self.levels)]
        if is_same == [True] * len(self):
            return built[-1][1]
        self.require_ready()
        return self.rebuild(unchanged=is_same)

    def adopt(self, original: Components) -> None:
        """Start from the factorisations of the model that this is a copy of."""
        self._built = [(copy.copy(snapshot), chain) for snapshot, chain in original._built]

    def rebuild(
        self, fit: Callable[[Chain], None] | None = None, unchanged: Sequence[bool] = ()
    ) -> Chain:
        """Build the chain from level 0 up. `fit` sets each level, given the chain below it.

        An `unchanged` level keeps its factorisation, unless its lower outputs have changed.
        """
        all_runs = [level.runs for level in self.levels]
        has_graph = any(part.requires_grad for runs in all_runs for part in runs)
        # Whatever is computed under `torch.func` dies with the call.
        is_plain_call = is_untransformed(self.widths.clone())
        is_single = is_plain_call and not any(any(runs.batch_shapes) for runs in all_runs)
        needs_grad = (has_graph or self.differentiable) and torch.is_grad_enabled() and fit is None
        # A chain that holds a graph could serve only one backward pass.
        is_cached = is_plain_call and not has_graph and not self.differentiable
        built = list(self._built[: [*unchanged, False].index(False)])
        chain = built[-1][1] if built else Chain()
        # A chain made in inference mode could not serve gradients later.
        with torch.inference_mode(self.widths.is_inference()), torch.set_grad_enabled(needs_grad):
            for index, level in list(enumerate(self.levels))[len(built) :]:
                chain = chain.copy()
                if fit is not None:
                    fit(chain)
                live = level.runs
                runs = Runs(*(part.clone() for part in live))
                is_same = index < len(unchanged) and unchanged[index]
                earlier = self._built[index][1].levels[index] if is_same else None
                lower = chain.append(level, runs, self.differentiable, earlier)
                if lower is not None:
                    scale = chain.levels[-1].transforms.lower
                    lower_output = scale.inverse(lower.mean.detach())
                if is_single and not has_graph:
                    level.set_runs(live, None if lower is None else lower_output)
                elif is_single and lower is not None:
                    # In place, or the graph would grow with every prediction.
                    level.heaviest.inputs.data[:, -1] = lower_output
                if is_cached:
                    built.append((Snapshot(level), chain))
        if is_cached:
            self._built = built
        return chain

    def __getitem__(self, index: Any) -> Any:
        return ModuleList(self.levels[index]) if isinstance(index, slice) else self.levels[index]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": ()}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._built = ()
        return super()._apply(fn, recurse)
