"""The scales of one level, and their forms in a state dict and in `hyperparameters`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.scales.base import LINEAR, STORED_SIZE, Scale, scale_from
from rnamf_torch.scales.log import NO_FLOOR, Log, stored_from_floors


class Transforms(NamedTuple):
    """The scales on which all of a level's components take its runs.

    Attributes:
        inputs: The scale of the `d` inputs.
        lower: The scale on which it takes the output of the level below.
        outputs: The scale of its outputs.
        smooth_link: Whether it takes the lower output without that level's solver noise.
    """

    inputs: Scale = LINEAR
    lower: Scale = LINEAR
    outputs: Scale = LINEAR
    smooth_link: bool = False

    def is_like(self, other: Transforms) -> bool:
        """Return whether both have the same kinds of scale, whatever their parameters."""
        return all(a.is_like(b) for a, b in zip(self[:3], other[:3]))

    def stored(self, x: Tensor) -> Tensor:
        """Return a row for each of the `d` inputs like `x`, the lower output and the outputs."""
        rows = (scale.stored_like(like) for scale, like in zip(self[:3], (x, x[:1], x[:1])))
        return torch.cat(list(rows))

    @staticmethod
    def from_stored(stored: Tensor) -> Transforms:
        """Invert `stored`. The result does not share that tensor's memory."""
        stored = stored.clone()
        return Transforms(scale_from(stored[:-2]), scale_from(stored[-2]), scale_from(stored[-1]))

    def to_entries(self, x: Tensor) -> dict[str, Any]:
        """Return the entries of `hyperparameters`. Those of linear scales are false."""
        stored = self.stored(x)
        if stored[:, 0].max() > Log.code:
            return {"scales": stored.tolist()}
        *inputs, lower, _ = stored[:, 1].tolist()
        sign = int(self.outputs.sign)
        return {"log_inputs": any(inputs) and inputs, "log_lower": lower, "log_outputs": sign}

    @staticmethod
    def from_entries(read: Callable[[str, int], Tensor], dim: int) -> Transforms:
        """Invert `to_entries`. `read(key, columns)` gives an entry as a table, or one row of 0."""
        if (stored := read("scales", STORED_SIZE)).any():
            return Transforms.from_stored(stored)
        sign = read("log_outputs", 1)[0].sign()
        floors = torch.cat([read("log_inputs", dim)[0], read("log_lower", 1)[0], NO_FLOOR * sign])
        return Transforms.from_stored(stored_from_floors(floors))
