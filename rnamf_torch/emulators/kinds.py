"""The one place that knows which kinds of emulator there are."""

from __future__ import annotations

from collections.abc import Container, Sequence

from rnamf_torch.data import OutputLabels, quantities_of
from rnamf_torch.emulators.field import Field
from rnamf_torch.emulators.independent import IndependentOutputs
from rnamf_torch.emulators.single import SingleOutput

FEW_OUTPUTS = 8  # Up to this many outputs, each has an emulator of its own.


def kind_for(
    outputs: Sequence[OutputLabels], stored: Container[str] | None = None
) -> type[SingleOutput | IndependentOutputs | Field]:
    """Return the class of emulator for these outputs, which have one entry a level.

    Where the levels have different numbers of outputs, either kind of several may have written the
    `stored` values, which are given by their names. It is then the kind that did.
    """
    sizes = {level.size for level in outputs}
    if sizes <= {1}:
        return SingleOutput
    if len(sizes) == 1:
        return IndependentOutputs if max(sizes) <= FEW_OUTPUTS else Field
    if stored is not None:
        return Field if "grid" in stored else IndependentOutputs
    if max(sizes) > FEW_OUTPUTS or not all(level.has_text for level in outputs):
        return Field
    quantities = quantities_of(outputs)
    by_level = zip(*quantities[: outputs[-1].size])
    are_linked = all(any(column is not None for column in level) for level in by_level)
    return IndependentOutputs if are_linked and len(quantities) <= FEW_OUTPUTS else Field
