"""All of a model's Gaussian processes, and the chain that is kept in step with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch.data import Runs
from rnamf_torch.inference import Chain, LowerOutput
from rnamf_torch.levels import LevelGP

Fitter = Callable[[int, Runs, LowerOutput | None], None]


class Components(ModuleList):
    """A list of components for each level. The heaviest one's runs are the level's."""

    _cache: tuple[list[Tensor], Chain] | None = None

    def at(self, level: int) -> list[LevelGP]:
        """The components of one level."""
        return list(cast(Sequence[LevelGP], self[level]))

    @property
    def heaviest(self) -> list[LevelGP]:
        """The component of each level with the most weight."""
        return [max(self.at(level), key=lambda gp: float(gp.weight)) for level in range(len(self))]

    @property
    def widths(self) -> Tensor:
        """The size of each input's range, `d`."""
        return self.at(0)[0].covar_module.width

    @property
    def signature(self) -> tuple[Any, ...]:
        """What two models must share for one to start from the other's values."""
        return len(self), len(self.widths), [gp.covar_module.family.name for gp in self.at(0)]

    def set_runs(self, level: int, runs: Runs, lower_output: Tensor | None) -> None:
        """Give the same runs to all components of a level."""
        for gp in self.at(level):
            gp.set_runs(runs, lower_output)

    def run_tensors(self) -> list[Tensor]:
        """Every component's inputs, outputs and known noise."""
        components = [gp for level in range(len(self)) for gp in self.at(level)]
        return [t for gp in components for t in (gp.inputs, gp.train_targets, gp.noise.known)]

    def require_ready(self) -> None:
        """Refuse a level without hyperparameters."""
        for level, gp in enumerate(self.heaviest):
            if not gp.is_ready:
                raise RuntimeError(
                    f"Level {level} is not fitted. Call fit() first, or pass hyperparameters=."
                )

    def chain(self) -> Chain:
        """The factorised emulator, rebuilt if any parameter or run has changed in any way."""
        if self._cache is not None:
            snapshot, chain = self._cache
            # By value: writes through `.data` leave no other trace.
            if all(map(torch.equal, self._state(), snapshot)):
                return chain
        self.require_ready()
        return self.rebuild()

    def rebuild(self, fit: Fitter | None = None) -> Chain:
        """Build the chain from level 0 up, calling `fit` on each level first if it is given."""
        chain, all_runs = Chain(), [gp.runs for gp in self.heaviest]
        has_graph = any(part.requires_grad for runs in all_runs for part in runs)
        is_single = not has_graph and not any(any(runs.batch_shapes) for runs in all_runs)
        needs_grad = has_graph and torch.is_grad_enabled() and fit is None
        # A chain made in inference mode could not serve gradients later.
        with torch.inference_mode(self.widths.is_inference()), torch.set_grad_enabled(needs_grad):
            for level, live in enumerate(all_runs):
                runs = Runs(*(part.clone() for part in live))
                link = chain.link(runs.X, self.widths)
                if is_single:
                    self.set_runs(level, live, None if link.lower is None else link.lower.mean)
                if fit is not None:
                    fit(level, runs, link.lower)
                chain.append(self.at(level), runs, link)
            # A chain that holds a graph could serve only one backward pass.
            self._cache = None if has_graph else ([t.clone() for t in self._state()], chain)
        return chain

    def _state(self) -> list[Tensor]:
        values = [t.detach().reshape(-1) for t in (*self.parameters(), *self.buffers())]
        return [torch.cat(values), *self.run_tensors()]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_float64(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        self._cache = None
        return super()._apply(keep_float64, recurse)
