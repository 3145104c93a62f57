"""Sobol indices: the share of an output's variance that is due to each input."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from rnamf_torch.analysis.question import Estimate, PathModel, Question, summarise
from rnamf_torch.data import InputDistribution, MappedInputs, Schema, varies, warn
from rnamf_torch.inference import progress

_THINNING = 8  # Paths are evaluated at one in this many of the inputs.
_DEPENDENT = 0.2  # A larger rank correlation gets a warning, if it is also significant.
_SIGNIFICANCE = 1e-4


@dataclass(frozen=True)
class Sensitivity:
    """Sobol indices. Each `Estimate` has one value an input or group, in the order of `names`.

    Attributes:
        first: The share of the variance that an input causes by itself.
        total: That share, plus the input's interactions with the others.
    """

    first: Estimate
    total: Estimate
    names: list[str]

    def __str__(self) -> str:
        width = max(map(len, ["input", *self.names]))
        lines = [f"{'input':{width}}  {'first':22}  total"]
        for i, name in enumerate(self.names):
            cells = (
                f"{index.mean[i]:.3f} ({index.lower[i]:.3f} to {index.upper[i]:.3f})"
                for index in (self.first, self.total)
            )
            lines.append("  ".join([f"{name:{width}}", *cells]))
        return "\n".join(lines)


def sensitivity(
    model: PathModel,
    inputs: Any,
    *,
    groups: Mapping[Any, Any] | None = None,
    output: int | str | None = None,
    correlation: Any = None,
    coverage: float = 0.95,
    paths: int = 64,
    samples: int = 2**14,
    seed: int = 0,
) -> Sensitivity:
    """Estimate the first-order and total Sobol indices of the top level, for independent inputs.

    `groups` maps names to lists of inputs that get one index together. These may depend on each
    other. An input that is in no group keeps its own index. The model predicts at `samples` inputs
    for each index, and twice more. The other arguments are those of `probability`.
    """
    question = Question(model, inputs, [output], coverage, paths, samples, seed, correlation)
    (names, swaps), dim = _read_groups(groups, model.schema), len(question.names)
    independent = _independent(question.inputs, question.names, swaps)
    if _is_constant(question):
        first, total = (Estimate(*np.zeros((4, len(names)))) for _ in range(2))
        return Sensitivity(first, total, names)
    replicates = []
    for unit in progress("Sobol indices", iterable=question.unit_points(2 * dim)):
        A, B = (independent.from_unit(half) for half in unit.chunk(2, dim=1))
        X = torch.cat([A[None], B[None], B.where(swaps[:, None], A)])
        # The mean gives a first answer. Paths correct it, on the first few of the same inputs.
        mean, few = question.moments(X)[0][None, ..., 0], max(question.size // _THINNING, 16)
        change = _indices(question.paths(X[:, :few])[..., 0]) - _indices(mean[..., :few])
        replicates.append(_indices(mean) + change)
    first, total = (
        summarise(indices, coverage).clipped(0.0, 1.0) for indices in torch.stack(replicates, dim=1)
    )
    return Sensitivity(first, total, names)


def _read_groups(groups: Any, schema: Schema) -> tuple[list[str], Tensor]:
    """Return the names of the `g` indices, and which inputs each is for, `g x d`."""
    if not isinstance(groups, Mapping | None):
        raise TypeError(f"groups must map names to lists of inputs, not {groups!r}.")
    owners: dict[int, str] = {}
    for name, members in (groups or {}).items():
        is_one = isinstance(members, str) or not hasattr(members, "__len__")
        if not is_one and not len(members):
            raise ValueError(f"The group {name!r} is empty. List its inputs, or leave it out.")
        for column in (
            schema.input_column(m, "groups") for m in ([members] if is_one else members)
        ):
            if owners.setdefault(column, str(name)) != str(name):
                raise ValueError(
                    f"The input {schema.names[column]!r} is in the groups {owners[column]!r} and "
                    f"{name!r}. Put it in one."
                )
    alone = {column: name for column, name in enumerate(schema.names) if column not in owners}
    if clash := {*alone.values()} & {*owners.values()}:
        raise ValueError(
            f"The group {clash.pop()!r} has the name of an input outside it. Rename it."
        )
    owners |= alone
    names = list(dict.fromkeys(owners.values()))
    return names, torch.tensor([[owners[j] == name for j in range(schema.dim)] for name in names])


def _indices(values: Tensor) -> Tensor:
    """Return Saltelli's estimates, `2 x S x d`, from `S x (2 + d) x n` values at A, B and AB."""
    f = values.movedim(1, 0).numpy().copy()
    # SciPy takes the paths as outputs. It gives 0 where there is no variance to share.
    with np.errstate(invalid="ignore", divide="ignore"):
        result = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=f.shape[-1])
    both = np.stack([result.first_order, result.total_order])
    return torch.from_numpy(both).reshape(2, len(values), -1)


def _is_constant(question: Question) -> bool:
    """Return whether the output is constant in the runs. Warn if so, or if it varies little."""
    y = question.top_runs()[1]
    if len(y) and not varies(y):
        warn(
            f"The output is {float(y[0]):g} in every top-level run, so it has no variance to "
            "share, and every Sobol index is given as 0. Add runs if it should vary."
        )
        return True
    mean, sd = question.moments(question.inputs.draw(1024))
    if mean.var() <= sd.square().mean():
        warn(
            f"Over these inputs the predictions vary by {float(mean.std()):.2g}, and their error "
            f"is {float(sd.square().mean().sqrt()):.2g}. So the Sobol indices mostly describe "
            "that error, and the output may be constant there. Add runs, or vary the inputs more."
        )
    return False


def _independent(inputs: InputDistribution, names: list[str], groups: Tensor) -> MappedInputs:
    """Make the `g x d` groups of inputs independent, and warn if that loses a dependence."""
    if isinstance(inputs, MappedInputs) and inputs.is_independent:
        return inputs
    table = inputs.reference_points(2**16)
    ranks = torch.from_numpy(stats.rankdata(table.numpy(), axis=0)) / (len(table) + 1)
    if (found := _dependence(ranks, groups)) is not None:
        column, correlation = found
        warn(
            f"The input {names[column]!r} depends on the others, with a multiple rank correlation "
            f"of {correlation:.2f}. But Sobol indices are for independent inputs, so each is drawn "
            "on its own, in combinations that may never occur. To count the dependence, put such "
            "inputs together in groups=, or emulate in inputs that have none."
        )
    # A group takes whole rows of the table, by the uniform value of its first input.
    leaders = groups.int().argmax(1)[groups.int().argmax(0)]
    columns = table.gather(0, table.argsort(dim=0)[:, leaders])
    return MappedInputs(
        inputs.dim, lambda u: columns.gather(0, (u[:, leaders] * len(table)).long())
    )


def _dependence(ranks: Tensor, groups: Tensor) -> tuple[int, float] | None:
    """Return the most dependent column of `n x d` ranks and its multiple correlation, if any.

    Each rank and its square are regressed on those of the other groups. That finds a sum that
    is fixed, where no pair need correlate much, and a curve, where none need correlate at all.
    """
    centred = 2 * ranks - 1
    features = torch.stack([centred, centred**2], dim=-1)
    features = features - features.mean(0)
    count, dim = ranks.shape
    best, column = 0.0, 0
    for i in range(dim if len(groups) > 1 else 0):
        others = features[:, ~groups[groups[:, i]][0]].flatten(1)
        fit = torch.linalg.lstsq(others, features[:, i], driver="gelsd", rcond=1e-10)
        if not (terms := int(fit.rank)) or (dof := count - 1 - terms) < 1:
            continue
        totals = features[:, i].square().sum(0)
        explained = (others @ fit.solution).square().sum(0) / totals
        share = float(explained.where(totals > 1e-12, 0.0).max())
        # For independent inputs, R² has this beta distribution.
        if stats.beta.sf(share, terms / 2, dof / 2) < _SIGNIFICANCE / (2 * dim):
            best, column = max((best, column), (1 - (1 - share) * (count - 1) / dof, i))
    return (column, best**0.5) if best > _DEPENDENT**2 else None
