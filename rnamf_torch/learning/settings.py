"""What a learner was given, read and checked before a mistake can waste a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from gpytorch.kernels import Kernel

from rnamf_torch.acquisition import SuggestSettings
from rnamf_torch.data import Flags, read_flags
from rnamf_torch.kernels import Factor
from rnamf_torch.levels import require_options


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The keywords that `ActiveLearner` passes on to `RecursiveNonAdditiveModel`.

    A field of type `Flags` is accepted, checked, journalled and passed on with no other change.
    """

    kernel: str | Factor | Kernel | None = None
    trend: str = "linear"
    infer_noise: Flags = False
    solver_noise: Flags = None
    ignore_outliers: Flags = None
    log_outputs: Flags = None
    log_inputs: Flags = None
    use_lower: Flags = None
    approximate: Flags = None

    def checked(self, count: int) -> Self:
        """With a plain list of `count` for every flag that is given."""
        require_options(self.kernel, self.trend)
        flags: dict[str, Any] = {
            field.name: read_flags(value, field.name, count, optional=field.default is None)
            for field in fields(self)
            if field.type == "Flags" and (value := getattr(self, field.name)) is not field.default
        }
        return replace(self, **flags)

    def keywords(self, count: int | None = None) -> dict[str, Any]:
        """For the constructor of a model, or of one of the cheapest `count` levels."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: v[:count] if isinstance(v, list) else v for name, v in values.items()}

    def described(self) -> dict[str, Any]:
        """For a journal's header."""
        is_custom = isinstance(self.kernel, (Factor, Kernel))
        return {**self.keywords(), "kernel": "custom" if is_custom else self.kernel}


@dataclass(frozen=True, kw_only=True)
class PlannerSettings:
    """Everything but the ledger that decides a learner's model and its next job.

    Attributes:
        variances: For each level, the known noise variance of a run that has none of its own.
    """

    suggest: SuggestSettings
    model: ModelOptions
    variances: Sequence[float]
    initial_sizes: Sequence[int] | None
    seed: int

    def variance_of(self, level: int, own: float | None) -> float:
        """The known noise variance of one run."""
        return self.variances[level] if own is None else own

    def is_exact(self, level: int, own: float | None) -> bool:
        """Whether a repeat of this run should give the same output."""
        flags = self.model.infer_noise
        is_inferred = flags[level] if isinstance(flags, Sequence) else flags
        return not is_inferred and not self.variance_of(level, own)
