"""Sobol indices: the share of an output's variance that is due to each input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from rnamf_torch.analysis.estimate import Estimate, summarise
from rnamf_torch.analysis.question import Emulator, Question
from rnamf_torch.data import InputDistribution, MappedInputs, varies, warn
from rnamf_torch.inference import progress

_THINNING = 8
_DEPENDENT = 0.2  # A rank correlation that matters, if it is also too large to be chance.
_CHANCE = 1e-4


@dataclass(frozen=True)
class Sensitivity:
    """Each `Estimate` has one value an input, in the order of `names`.

    Attributes:
        first: The share of the variance that an input causes alone.
        total: The share that it has a part in.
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
    model: Emulator,
    inputs: Any,
    *,
    output: int | str | None = None,
    coverage: float = 0.95,
    paths: int = 64,
    samples: int = 2**14,
    seed: int = 0,
) -> Sensitivity:
    """The first-order and total Sobol indices of the top level's output, for independent inputs.

    The model predicts at `samples * (d + 2)` inputs. The arguments are those of `probability`.
    """
    question = Question(model, inputs, output, coverage, paths, samples, seed)
    independent, dim = _independent(question.inputs, question.names), len(question.names)
    if _is_constant(question):
        first, total = (Estimate(*np.zeros((4, dim))) for _ in range(2))
        return Sensitivity(first, total, question.names)
    swaps = torch.eye(dim, dtype=torch.bool)[:, None]
    replicates = []
    for unit in progress("Sobol indices", iterable=question.unit_points(2 * dim)):
        A, B = (independent.from_unit(half) for half in unit.chunk(2, dim=1))
        X = torch.cat([A[None], B[None], B.where(swaps, A)])
        # The mean gives a first answer. Paths correct it, on the first few of the same inputs.
        mean, few = question.moments(X)[0][None], max(question.size // _THINNING, 16)
        change = _indices(question.paths(X[:, :few])) - _indices(mean[..., :few])
        replicates.append(_indices(mean) + change)
    first, total = (
        summarise(each, coverage).clipped(0.0, 1.0) for each in torch.stack(replicates, dim=1)
    )
    return Sensitivity(first, total, question.names)


def _indices(values: Tensor) -> Tensor:
    """Saltelli's estimators, `2 x S x d`, from `S x (2 + d) x n` values at A, B and their mixes."""
    f = values.movedim(1, 0).numpy().copy()
    # SciPy takes the paths as outputs. It gives 0 where there is no variance to share.
    with np.errstate(invalid="ignore", divide="ignore"):
        result = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=f.shape[-1])
    both = np.stack([result.first_order, result.total_order])
    return torch.from_numpy(both).reshape(2, len(values), -1)


def _is_constant(question: Question) -> bool:
    """Whether the runs show no variance to share. It warns then, and if they show little."""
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


def _independent(inputs: InputDistribution, names: list[str]) -> MappedInputs:
    """The same marginals, drawn apart. Inputs that depend on each other get a warning."""
    if isinstance(inputs, MappedInputs) and inputs.is_independent:
        return inputs
    table = inputs.reference_points(2**16)
    ranks = torch.from_numpy(stats.rankdata(table.numpy(), axis=0)) / (len(table) + 1)
    if (found := _dependence(ranks)) is not None:
        column, correlation = found
        warn(
            f"The input {names[column]!r} depends on the others, with a multiple rank correlation "
            f"of {correlation:.2f}. But Sobol indices are for independent inputs, so each is drawn "
            "on its own, in combinations that may never occur. To count the dependence, emulate in "
            "inputs that have none."
        )
    columns = table.sort(0).values
    return MappedInputs(inputs.dim, lambda u: columns.gather(0, (u * len(table)).long()))


def _dependence(ranks: Tensor) -> tuple[int, float] | None:
    """The input that the others predict best from `n x d` ranks in (0, 1), and how well, if so.

    Each rank and its square are regressed on those of all the other inputs. That finds a sum that
    is fixed, where no pair need correlate much, and a curve, where none need correlate at all.
    """
    centred = 2 * ranks - 1
    features = torch.stack([centred, centred**2], dim=-1)
    features = features - features.mean(0)
    count, dim = ranks.shape
    best, column = 0.0, 0
    for i in range(dim if dim > 1 else 0):
        others = features[:, torch.arange(dim) != i].flatten(1)
        fit = torch.linalg.lstsq(others, features[:, i], driver="gelsd", rcond=1e-10)
        if not (terms := int(fit.rank)) or (dof := count - 1 - terms) < 1:
            continue
        totals = features[:, i].square().sum(0)
        explained = (others @ fit.solution).square().sum(0) / totals
        share = float(explained.where(totals > 1e-12, 0.0).max())
        # For independent inputs, R² has this beta distribution.
        if stats.beta.sf(share, terms / 2, dof / 2) < _CHANCE / (2 * dim):
            best, column = max((best, column), (1 - (1 - share) * (count - 1) / dof, i))
    return (column, best**0.5) if best > _DEPENDENT**2 else None
