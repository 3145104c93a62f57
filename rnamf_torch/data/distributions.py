"""Input distributions, and how the user specifies them (see docs/analysis.md)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from numbers import Real
from typing import Any

import torch
from scipy.stats import qmc
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.categories import label_of
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.numbers import as_float64
from rnamf_torch.data.quantiles import Quantile, draws_of, is_distribution, quantile_of
from rnamf_torch.data.schema import Schema
from rnamf_torch.data.space import is_by_side, lists_values

_EDGE = 1e-15  # Keeps the quantiles of an unbounded distribution finite.
_MOST_ROWS = 2**14  # Of a table, in one step of a search.
_DRAWS = 2**20  # They stand in for one input's distribution if it has no quantile function.
_MOST_TYPED = 12  # A longer list that is in no order was not typed as an input's values.


def unit_points(count: int, dim: int, seed: int) -> Tensor:
    """`count x dim` scrambled Sobol points. They are most even if `count` is a power of 2."""
    engine = qmc.Sobol(dim, bits=52, rng=seed)
    return torch.from_numpy(engine.random_base2((count - 1).bit_length())[:count])


class InputDistribution(ABC):
    """The joint distribution of `dim` inputs. Its draws are on the CPU.

    Attributes:
        is_independent: Whether the inputs are known to be independent.
        table: The `n x d` draws, if they are all that is known of it.
    """

    dim: int
    is_independent = False
    table: Tensor | None = None

    @abstractmethod
    def draw(self, count: int, seed: int = 0) -> Tensor:
        """`count x d` inputs. A region of few whole numbers may give fewer."""

    def reference_points(self, count: int, seed: int = 0) -> Tensor:
        """About `count x d` inputs to average over."""
        return self.draw(count, seed)

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """`n x d` inputs that reach into the tails if they can, and their `n` probabilities."""
        X = self.reference_points(count, seed)
        return X, X.new_full((len(X),), 1 / len(X))


@dataclass(frozen=True)
class MappedInputs(InputDistribution):
    """The image of the unit cube under a map, so that a search can steer towards rare events.

    Attributes:
        quantile: Takes `n x d` points strictly inside the cube to `n x d` inputs.
        allowed: Which of `n x d` inputs count, if not all do. The others are rejected.
        known_draws: If some marginal is known only from so many draws, that limits its tails.
    """

    dim: int
    quantile: Callable[[Tensor], Tensor]
    is_independent: bool = True
    allowed: Callable[[Tensor], Tensor] | None = None
    known_draws: float = math.inf

    def from_unit(self, unit: Tensor) -> Tensor:
        """`... x d` inputs, from uniform points of the same shape. None is rejected."""
        inside = unit.reshape(-1, self.dim).clamp(_EDGE, 1 - _EDGE)
        return self.quantile(inside).reshape(unit.shape)

    def accepts(self, X: Tensor) -> Tensor:
        """Which of `... x d` inputs count, `...`."""
        if self.allowed is None:
            return torch.ones(X.shape[:-1], dtype=torch.bool)
        return self.allowed(X.reshape(-1, self.dim)).reshape(X.shape[:-1])

    def draw(self, count: int, seed: int = 0) -> Tensor:
        size = count
        while True:
            X = self.from_unit(unit_points(size, self.dim, seed))
            if len(X := X[self.accepts(X)]) >= count:
                return X[:count]
            size *= 4

    def widened(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """`n x d` inputs that reach further into the tails, and their `n` importance weights."""
        # With this factor, about a third of the draws stay effective in any number of inputs.
        factor, normal = 1 + self.dim**-0.5, torch.special.ndtri(unit.clamp(_EDGE, 1 - _EDGE))
        weights = ((1 - factor**2) / 2 * normal.square().sum(-1)).softmax(0)
        return self.from_unit(torch.special.ndtr(factor * normal)), weights

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        if self.allowed is not None:
            return super().weighted_draws(count, seed)
        return self.widened(unit_points(count, self.dim, seed))


@dataclass(frozen=True)
class SampledInputs(InputDistribution):
    """A distribution that can only be drawn from, by a function of the count and the seed."""

    dim: int
    sampler: Callable[[int, int], Tensor]

    def draw(self, count: int, seed: int = 0) -> Tensor:
        return self.sampler(count, seed)


class TableOfDraws(InputDistribution):
    """A sample of some unknown distribution. Its rows stay whole."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        self.table, self.dim = table, table.shape[1]

    def draw(self, count: int, seed: int = 0) -> Tensor:
        unit = unit_points(count, self.dim, seed)[:, 0]
        return self.table[(len(self.table) * unit).long()]

    def reference_points(self, count: int, seed: int = 0) -> Tensor:
        return self.table

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        X = self.table if len(self.table) <= _MOST_ROWS else self.draw(_MOST_ROWS, seed)
        return X, X.new_full((len(X),), 1 / len(X))


def read_distribution(
    inputs: Any, what: str, schema: Schema, *, fewest_rows: int = 3
) -> InputDistribution:
    """From bounds, one entry an input, a joint distribution, or a table of draws.

    Args:
        inputs: The user's argument, which `what` names in errors.
        schema: Of the inputs.
        fewest_rows: Of a table. Two rows are bounds wherever they can be.
    """
    if isinstance(inputs, InputDistribution):
        return inputs
    if is_distribution(inputs):
        return _checked(_joint(inputs, what, schema.dim), what, schema)
    if _is_by_input(inputs, what, schema.dim):
        return _checked(_independent(inputs, what, schema), what, schema)
    if _is_box(inputs, schema, fewest_rows):
        return uniform_inputs(*schema.read_bounds(inputs))
    table = schema.read_points(inputs, what).cpu()
    if len(table) < fewest_rows:
        cause = f"has {len(table)} rows" if len(table) else "is empty"
        raise ValueError(
            f"{what} {cause}. Give two rows of bounds, a table of many draws, or a distribution "
            "for each input."
        )
    return TableOfDraws(table)


def uniform_inputs(box: Tensor, schema: Schema) -> MappedInputs:
    """Even over a `2 x d` box, and over the values of each discrete input."""
    return MappedInputs(schema.dim, partial(schema.space.from_unit, box=box.cpu()))


def _is_by_input(inputs: Any, what: str, dim: int) -> bool:
    """Whether it has one entry an input, and not one for each row or each column of a table."""
    is_sequence, is_mapping = isinstance(inputs, (list, tuple)), isinstance(inputs, Mapping)
    if (is_mapping and is_by_side(inputs)) or not (is_sequence or labels.keys_of(inputs)):
        return False
    entries = labels.entries_of(inputs)
    is_weighted = [isinstance(entry, Mapping) for entry in entries]
    # In a list, mappings alone are a table's rows.
    if any(map(is_distribution, entries)) or (
        any(is_weighted) and (is_mapping or not all(hasattr(e, "keys") for e in entries))
    ):
        return True
    if not is_mapping and not (is_sequence and len(entries) == dim):
        return False
    sizes = {0 if _is_single(entry) else len(entry) for entry in entries}
    if len(sizes) > 1 or any(isinstance(entry, (Set, range)) for entry in entries):
        return True
    if is_mapping:
        return sizes <= {0, 2} or _lists_values(entries, what)
    if sizes == {2} == {dim}:
        return _are_two_pairs(entries, what)
    is_flat = all(isinstance(entry, (list, tuple)) for entry in entries)
    return sizes == {2} or (is_flat and sizes != {dim})


def _are_two_pairs(entries: Sequence[Any], what: str) -> bool:
    """Whether `2 x 2` values are a pair for each input. Wherever they can be, they are two rows."""
    if not all(isinstance(entry, (list, tuple)) for entry in entries):
        return False
    if any(all(isinstance(value, str) for value in entry) for entry in entries):
        return True
    if not all(isinstance(value, Real) for entry in entries for value in entry):
        return False
    (a, b), (c, d) = entries
    if a >= b or c >= d:
        return False
    if a > c or b > d or (a, b) == (c, d):
        return True
    if isinstance(entries[0], tuple):
        warn(
            f"{what} is read as a row of lower and a row of upper bounds, so its first input runs "
            f"from {a:g} to {c:g}. For a pair for each input, pass a mapping such as "
            f"{{0: ({a:g}, {b:g}), 1: ({c:g}, {d:g})}}."
        )
    return False


def _lists_values(entries: Sequence[Any], what: str) -> bool:
    """Whether equally long entries list each input's values, as in bounds, and are no draws."""
    if any(
        labels.index_of(entry) is not None or getattr(entry, "ndim", 1) > 1 for entry in entries
    ):
        return False
    starts = [list(islice(entry, _MOST_TYPED + 1)) for entry in entries]
    if len(starts[0]) > _MOST_TYPED and not all(map(_is_in_order, starts)):
        return False  # A long table is not read twice.
    columns: list[list[Any]] = [[label_of(value) for value in entry] for entry in entries]
    if any(len({*column}) < len(column) for column in columns):
        return False
    numbers = [value for column in columns for value in column if isinstance(value, float)]
    is_round = all(math.isclose(float(f"{value:.4g}"), value) for value in numbers)
    is_short = len(columns[0]) <= _MOST_TYPED
    if all(map(_is_in_order, columns)):
        if not (is_round or is_short):
            warn(
                f"{what} is read as the columns of a table, whose rows stay whole. Pass a frame to "
                "confirm that, or a set of values for each input to get every combination."
            )
        return is_round or is_short
    if is_round and is_short:
        warn(
            f"{what} is read as listing the values of each input, in any combination. Put each "
            "list in increasing order to confirm that, or pass a frame if its rows are draws."
        )
    return is_round and is_short


def _is_in_order(values: Sequence[Any]) -> bool:
    """Whether they rise or fall throughout. Text has no order to break."""
    numbers: list[Any] = [label for label in map(label_of, values) if isinstance(label, Real)]
    return len({a < b for a, b in pairwise(numbers)}) <= 1


def _is_box(inputs: Any, schema: Schema, fewest_rows: int) -> bool:
    columns = dict.fromkeys(inputs.columns) if hasattr(inputs, "columns") else inputs
    if isinstance(columns, Mapping):
        if is_by_side(columns):
            return True
        if columns is inputs:
            return False
    if _is_single(inputs) or getattr(inputs, "ndim", 2) > 2:
        return False
    if labels.keys_of(inputs) is not None and schema.dim > 1:
        return True
    if len(inputs) != 2:
        return False
    try:
        schema.read_bounds(inputs)
    except ValueError:
        return fewest_rows > 2  # Then the error is about the bounds.
    return True


def _is_single(entry: Any) -> bool:
    return isinstance(entry, str) or not hasattr(entry, "__len__") or not getattr(entry, "ndim", 1)


def _independent(inputs: Any, what: str, schema: Schema) -> MappedInputs:
    entries = labels.entries_of(inputs)
    if len(entries) != schema.dim:
        raise ValueError(
            f"{what} has {len(entries)} entries, but the inputs are {schema.names}. Give each a "
            "distribution, a pair of bounds or a fixed value."
        )
    if (keys := labels.keys_of(inputs)) is not None:
        entries = [entries[i] for i in labels.input_order(keys, schema.input_names, what)]
    marginals = [
        _marginal(entry, f"{what}, for the input {name!r},", schema.of_input(column))
        for column, (name, entry) in enumerate(zip(schema.names, entries))
    ]
    quantile = partial(_each, [marginal.quantile for marginal in marginals])
    known_draws = min(marginal.known_draws for marginal in marginals)
    return MappedInputs(schema.dim, quantile, known_draws=known_draws)


def _marginal(entry: Any, what: str, schema: Schema) -> MappedInputs:
    """The distribution of the one input that this schema has."""
    if is_distribution(entry):
        if _size(entry, what) != 1:
            raise ValueError(f"{what} is a distribution of several values. Give it one of its own.")
        found = _joint(entry, what, 1)
        if isinstance(found, MappedInputs):
            return found
        return _weighted(found.draw(_DRAWS)[:, 0], torch.ones(_DRAWS).double(), _DRAWS)
    if _is_series_of_shares(entry):
        entry = entry.to_dict()
    given = [entry] if _is_single(entry) else list(entry)
    if isinstance(entry, Set):  # Its order may differ from one process to the next.
        given.sort(key=str)
    rows = [[value] for value in given] if schema.categories else given
    values = as_float64(schema.categories.encode(rows, what, schema.input_names), what).detach()
    values = values.cpu().flatten()
    if len(values) != len(given) or not given or not values.isfinite().all():
        raise ValueError(f"{what} must be a distribution or finite numbers, not {entry!r}.")
    if len(given) == 2 and not isinstance(entry, Mapping) and not lists_values(entry):
        if values[0] > values[1]:
            raise ValueError(f"{what} has the bounds {values.tolist()}. Put the lower one first.")
        return uniform_inputs(*schema.read_bounds(values))
    chances = labels.entries_of(entry) if isinstance(entry, Mapping) else [1.0] * len(given)
    weights = as_float64(chances, what)
    if not (weights.isfinite() & (weights >= 0)).all() or not weights.any():
        raise ValueError(f"{what} must give each value a probability from 0 up, not {entry!r}.")
    return _weighted(schema.with_known_codes(values[:, None], what)[:, 0], weights)


def _is_series_of_shares(entry: Any) -> bool:
    """Whether it is a series that gives each value's probability, as `value_counts` can."""
    if not hasattr(entry, "to_dict") or entry.ndim != 1 or entry.dtype.kind != "f":
        return False
    is_indexed = type(entry.index).__name__ != "RangeIndex" or entry.name == "proportion"
    return is_indexed and bool((entry >= 0).all()) and math.isclose(entry.sum(), 1, rel_tol=1e-6)


def _weighted(values: Tensor, weights: Tensor, known_draws: float = math.inf) -> MappedInputs:
    values, order = values.sort()
    cumulative = weights[order].cumsum(0) / weights.sum()
    return MappedInputs(1, partial(_looked_up, values, cumulative), known_draws=known_draws)


def _joint(joint: Any, what: str, dim: int) -> InputDistribution:
    if (size := _size(joint, what)) != dim:
        raise ValueError(
            f"{what} is a distribution of {size} values, but there are {dim} inputs. Give a list "
            "with a distribution for each."
        )
    found = quantile_of(joint)
    return (
        SampledInputs(dim, partial(draws_of, joint)) if found is None else MappedInputs(dim, *found)
    )


def _size(distribution: Any, what: str) -> int:
    try:
        return draws_of(distribution, 1, 0).numel()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} cannot be drawn from ({error}). Give it valid parameters, as in "
            "scipy.stats.norm(10, 2)."
        ) from error


def _checked(distribution: InputDistribution, what: str, schema: Schema) -> InputDistribution:
    X = distribution.draw(256)
    if (bad := ~X.isfinite().all(0)).any():
        name = schema.names[int(bad.nonzero()[0])]
        raise ValueError(f"{what} gives NaN or inf for the input {name!r}. Check its parameters.")
    schema.with_known_codes(X, f"A draw from {what}")
    return distribution


def _each(marginals: Sequence[Quantile], unit: Tensor) -> Tensor:
    columns = [quantile(u.contiguous()) for quantile, u in zip(marginals, unit.split(1, dim=1))]
    return torch.cat(columns, dim=1)


def _looked_up(values: Tensor, cumulative: Tensor, unit: Tensor) -> Tensor:
    return values[torch.searchsorted(cumulative, unit).clamp_max(len(values) - 1)]
