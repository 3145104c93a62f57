"""Draws that are functions, as users and BoTorch take them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from rnamf_torch.data import require_count
from rnamf_torch.emulators import Paths

_VALUES_AT_ONCE, _POINTS_AT_ONCE = 2**17, (256, 2048)

# Maps `m x d` or `S x m x d` inputs, and whether to add solver noise, to `S x m x p` outputs.
# With `latent=True`, they are on the scale where they are normal.
Evaluate = Callable[..., Tensor]


class SamplePaths:
    """`len(paths)` functions drawn from a model. Later changes to the model leave them alone.

    Attributes:
        evaluate: Evaluates all paths at inputs that have been read.
    """

    def __init__(
        self,
        draw: Callable[[int], Evaluate],
        count: int,
        seed: int | None,
        read: Callable[[Any], Tensor],
    ) -> None:
        require_count(count, "The number of paths")
        if seed is not None and not (isinstance(seed, Integral) and 0 <= seed < 2**63):
            raise ValueError(f"seed must be None or a whole number from 0 up, not {seed!r}.")
        self._count, self.read = int(count), read
        # They must serve later calls, whatever mode this one is in.
        with torch.inference_mode(False), torch.no_grad():
            self.evaluate = draw(int(torch.randint(2**31, ()) if seed is None else seed))

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"SamplePaths({len(self)})"

    def __call__(self, X: Any) -> Any:
        """Evaluate every path at `... x n x d` inputs: `S x ... x n`, or `S x ... x n x p`.

        A tensor gives a tensor, which is differentiable, and anything else gives an array.
        """
        inputs = self.read(X)
        values = self.in_chunks(inputs.flatten(0, -2), True)
        values = values.unflatten(1, inputs.shape[:-1]).squeeze(-1)
        return values if isinstance(X, Tensor) else values.detach().cpu().numpy()

    def on_scale(self) -> SamplePaths:
        """Return the same paths on the scale where the outputs are normal."""
        paths = copy.copy(self)
        paths.evaluate = partial(self.evaluate, latent=True)
        return paths

    def in_chunks(self, X: Tensor, with_solver_noise: bool) -> Tensor:
        """Call `evaluate` on few enough points at a time to stay near the CPU's cache."""
        size = min(max(_VALUES_AT_ONCE // len(self), _POINTS_AT_ONCE[0]), _POINTS_AT_ONCE[1])
        if not (count := X.shape[-2]):
            return self.evaluate(X.new_zeros(1, X.shape[-1]), False)[:, :0]
        first = self.evaluate(X[..., :size, :], with_solver_noise)
        if count <= size:
            return first
        rest = (self.evaluate(x, with_solver_noise) for x in X[..., size:, :].split(size, dim=-2))
        if first.requires_grad:
            return torch.cat([first, *rest], dim=1)
        # Joining them would take twice the memory.
        values = first.new_empty(len(self), count, first.shape[-1])
        values[:, :size] = first
        for start, part in zip(range(size, count, size), rest):
            values[:, start : start + size] = part
        return values


def at_level(
    paths: Paths, level: int, X: Tensor, with_solver_noise: bool, latent: bool = False
) -> Tensor:
    """Evaluate one level's paths. With the first two arguments fixed, this is an `Evaluate`."""
    return paths(X, level, with_solver_noise, latent)


def require_single(batch_shape: torch.Size) -> None:
    """Refuse a batch of models."""
    if batch_shape:
        raise ValueError("Sample paths need a single model, not a batch of fantasies.")


class BotorchPaths(SamplePath):
    """What `draw_matheron_paths` gives. They leave out solver noise, which nothing can optimise."""

    def __init__(self, paths: SamplePaths, sample_shape: torch.Size, num_outputs: int) -> None:
        super().__init__()
        self._paths, self._shape, self._has_several = paths, sample_shape, num_outputs > 1

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing, as there is no ensemble."""

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate at `... x n x d` inputs, whose batch shape broadcasts with the sample shape.

        Several outputs are one more batch dimension, the last, in which the inputs have size 1.
        """
        X, count = self._paths.read(X), len(self._paths)
        if self._has_several and X.ndim > 2:
            X = X.reshape(*X.shape[:-3], *X.shape[-2:])
        batch, points = torch.broadcast_shapes(X.shape[:-2], self._shape), X.shape[-2:]
        # Which path each member of the batch takes, and the members of each path in turn.
        owners = torch.arange(count, device=X.device).view(self._shape).expand(batch).flatten()
        order = owners.argsort(stable=True)
        if X.shape[:-2].numel() * count == batch.numel():  # Every path takes all the inputs.
            flat = X.flatten(0, -2)
        else:
            flat = X.expand(*batch, *points).reshape(-1, *points)[order].view(count, -1, points[1])
        values = self._paths.in_chunks(flat, False)
        values = values.reshape(len(order), points[0], -1)[order.argsort()]
        values = values.view(*batch, points[0], -1)
        return values.mT if self._has_several else values[..., 0]
