"""What the user has asked of a fit."""

from __future__ import annotations

from typing import Any, NamedTuple

from rnamf_torch.data import read_flags


class Choices(NamedTuple):
    """For one level: True or False to decide, or None to let the runs decide."""

    solver_noise: bool | None = None
    ignore_outliers: bool | None = None
    log_outputs: bool | None = None
    log_inputs: bool | None = None
    use_lower: bool | None = None
    approximate: bool | None = None

    def settled(self) -> Choices:
        """With each open choice made as in the paper, except the one that size decides."""
        paper = Choices(False, False, False, False, True)
        return Choices(*(fixed if own is None else own for own, fixed in zip(self, paper)))


class FitOptions(NamedTuple):
    """See `RecursiveNonAdditiveModel.fit`.

    Attributes:
        plug_in: Leave out the trend's uncertainty.
        centered: Whether the trend has a constant.
    """

    use_prior: bool
    plug_in: bool
    num_restarts: int
    centered: bool
    choices: Choices


def read_choices(count: int, **keywords: Any) -> list[Choices]:
    """For each of `count` levels, from keywords that hold one value for all, or one each."""
    columns = {name: read_flags(v, name, count, optional=True) for name, v in keywords.items()}
    return [Choices(**{name: v[level] for name, v in columns.items()}) for level in range(count)]
