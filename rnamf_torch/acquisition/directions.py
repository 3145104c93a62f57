"""The public goals `Maximize` and `Minimize`, with or without tolerances."""

from __future__ import annotations

from collections.abc import Mapping
from functools import update_wrapper
from typing import Any, Self, cast

from rnamf_torch.acquisition.optimum import Optimum
from rnamf_torch.acquisition.robust import RobustOptimum


class _Direction(Optimum):
    """Given `tolerances`, it builds a `RobustOptimum`, as `Path` builds a `PosixPath`."""

    def __init__(
        self,
        output: Any = None,
        *,
        subject_to: Mapping[Any, Any] | None = None,
        tolerances: Any = None,
        reliability: float | None = None,
        correlation: Any = None,
    ) -> None:
        if tolerances is not None:
            raise TypeError("tolerances are for Maximize and Minimize, and not their subclasses.")
        if reliability is not None or correlation is not None:
            raise ValueError(
                "reliability and correlation describe scatter in the inputs. Give that too, as "
                "tolerances={'wall': stats.norm(0, 0.1)}."
            )
        super().__init__(output, subject_to=subject_to)

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        kind = cls if options.get("tolerances") is None else _WITH_TOLERANCES.get(cls, cls)
        return cast(Self, object.__new__(kind))

    update_wrapper(__new__, __init__, assigned=())  # So that `help` shows the real arguments.


class Maximize(_Direction):
    """Find the top-level run with the greatest objective that meets the limits.

    Args:
        output: The objective: an output's name or position, or a function of `(outputs, inputs)`.
            It may be left out if there is one output.
        subject_to: For each limited output or function, its `(lower, upper)`, of which either may
            be None. For one that only passes or fails, the True or False that it must be.
        tolerances: Distributions of scatter that is added to the inputs, by name or in a list. The
            objective is then the mean under that scatter. For a load, which is not chosen, give
            the input equal bounds.
        reliability: The probability, under the scatter, that all limits hold. By default 0.99.
        correlation: Joins the tolerances, as for `analysis.probability`.
    """

    sign = 1


class Minimize(_Direction):
    """Find the top-level run with the least objective. The arguments are those of `Maximize`."""

    sign = -1


class RobustMaximize(RobustOptimum, Maximize):
    """What `Maximize(tolerances=...)` builds."""


class RobustMinimize(RobustOptimum, Minimize):
    """What `Minimize(tolerances=...)` builds."""


_WITH_TOLERANCES: dict[type, type] = {Maximize: RobustMaximize, Minimize: RobustMinimize}
