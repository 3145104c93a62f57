"""Input distributions, and how the user specifies them (see docs/analysis.md)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from numbers import Real
from typing import Any, TypeVar

import torch
from scipy.stats import qmc
from torch import Tensor

from rnamf_torch.data import labels
from rnamf_torch.data.categories import label_of
from rnamf_torch.data.data_warnings import warn
from rnamf_torch.data.numbers import as_float64
from rnamf_torch.data.quantiles import Quantile, draws_of, is_distribution, quantile_of
from rnamf_torch.data.schema import Schema
from rnamf_torch.data.space import is_keyed_by_side, is_scalar, lists_values

_EDGE = 1e-15  # Keeps the quantiles of an unbounded distribution finite.
_MAX_TABLE_ROWS = 2**14  # One step of a search uses at most this many rows of a table.
_EMPIRICAL_DRAWS = 2**20  # These stand in for a marginal that has no quantile function.
_MAX_TYPED_VALUES = 12  # A longer unsorted list is taken for draws, not for an input's values.

D = TypeVar("D", bound="InputDistribution")


def unit_points(count: int, dim: int, seed: int) -> Tensor:
    """Return `count x dim` scrambled Sobol points, most uniform if `count` is a power of 2."""
    engine = qmc.Sobol(dim, bits=52, rng=seed)
    return torch.from_numpy(engine.random_base2((count - 1).bit_length())[:count])


class InputDistribution(ABC):
    """The joint distribution of `dim` inputs. Draws are on the CPU, with categories as codes.

    Attributes:
        is_independent: Whether the inputs are known to be independent.
        table: The `n x d` draws, if the distribution is known only through them.
    """

    dim: int
    is_independent = False
    table: Tensor | None = None

    @abstractmethod
    def draw(self, count: int, seed: int = 0) -> Tensor:
        """Return `count x d` draws. A small discrete region may give fewer."""

    def reference_points(self, count: int, seed: int = 0) -> Tensor:
        """Return about `count x d` inputs to average over."""
        return self.draw(count, seed)

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Return `n x d` draws, favouring the tails if possible, and `n` weights that sum to 1."""
        X = self.reference_points(count, seed)
        return X, X.new_full((len(X),), 1 / len(X))


@dataclass(frozen=True)
class MappedInputs(InputDistribution):
    """The image of the unit cube under a map, so that a search can steer towards rare events.

    Attributes:
        quantile: Maps `n x d` points strictly inside the cube to `n x d` inputs.
        allowed: Returns a mask of the `n x d` inputs to accept. None accepts all of them.
        known_draws: The sample size of any empirical marginal, which limits its known tails.
    """

    dim: int
    quantile: Callable[[Tensor], Tensor]
    is_independent: bool = True
    allowed: Callable[[Tensor], Tensor] | None = None
    known_draws: float = math.inf

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map `... x d` uniform points to inputs of the same shape, without rejecting any."""
        inside = unit.reshape(-1, self.dim).clamp(_EDGE, 1 - _EDGE)
        return self.quantile(inside).reshape(unit.shape)

    def accepts(self, X: Tensor) -> Tensor:
        """Return a mask, `...`, of the `... x d` inputs that are allowed."""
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
        """Map `n x d` uniform points to overdispersed inputs, with `n` importance weights."""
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
    """The empirical distribution of a table of draws, which is resampled by whole rows."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        self.table, self.dim = table, table.shape[1]

    def draw(self, count: int, seed: int = 0) -> Tensor:
        unit = unit_points(count, self.dim, seed)[:, 0]
        return self.table[(len(self.table) * unit).long()]

    def reference_points(self, count: int, seed: int = 0) -> Tensor:
        return self.table

    def weighted_draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        X = self.table if len(self.table) <= _MAX_TABLE_ROWS else self.draw(_MAX_TABLE_ROWS, seed)
        return X, X.new_full((len(X),), 1 / len(X))


def read_distribution(
    inputs: Any, what: str, schema: Schema, *, fewest_rows: int = 3
) -> InputDistribution:
    """Read a distribution from bounds, one entry an input, a joint one, or a table of draws.

    Args:
        inputs: The user's argument, which `what` names in errors.
        schema: The inputs' names and discrete values.
        fewest_rows: The fewest rows that a table may have. Two rows are bounds if they can be.
    """
    if isinstance(inputs, InputDistribution):
        return inputs
    if is_distribution(inputs):
        return _validated(_joint(inputs, what, schema.dim), what, schema)
    if _is_by_input(inputs, what, schema.dim):
        return independent_inputs(inputs, what, schema)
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
    """Return the uniform distribution over a `2 x d` box and each discrete input's values."""
    return MappedInputs(schema.dim, partial(schema.space.from_unit, box=box.cpu()))


def _is_by_input(inputs: Any, what: str, dim: int) -> bool:
    """Return whether there is an entry for each input, rather than a table's rows or columns."""
    is_sequence, is_mapping = isinstance(inputs, (list, tuple)), isinstance(inputs, Mapping)
    if (is_mapping and is_keyed_by_side(inputs)) or not (is_sequence or labels.keys_of(inputs)):
        return False
    entries = labels.entries_of(inputs)
    is_weighted = [isinstance(entry, Mapping) for entry in entries]
    # A list of nothing but mappings is a table's rows.
    if any(map(is_distribution, entries)) or (
        any(is_weighted) and (is_mapping or not all(hasattr(e, "keys") for e in entries))
    ):
        return True
    if not is_mapping and not (is_sequence and len(entries) == dim):
        return False
    sizes = {0 if is_scalar(entry) else len(entry) for entry in entries}
    if len(sizes) > 1 or any(isinstance(entry, (Set, range)) for entry in entries):
        return True
    if is_mapping:
        return sizes <= {0, 2} or _are_value_lists(entries, what)
    if sizes == {2} == {dim}:
        return _are_two_pairs(entries, what)
    is_flat = all(isinstance(entry, (list, tuple)) for entry in entries)
    return sizes == {2} or (is_flat and sizes != {dim})


def _are_two_pairs(entries: Sequence[Any], what: str) -> bool:
    """Return whether `2 x 2` values are a pair for each input. Two rows are the default."""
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


def _are_value_lists(entries: Sequence[Any], what: str) -> bool:
    """Return whether equally long entries list each input's values, rather than hold draws."""
    is_series = any(labels.index_of(entry) is not None for entry in entries)
    if is_series or any(getattr(entry, "ndim", 1) > 1 for entry in entries):
        return False
    starts = [list(islice(entry, _MAX_TYPED_VALUES + 1)) for entry in entries]
    if len(starts[0]) > _MAX_TYPED_VALUES and not all(map(_is_monotonic, starts)):
        return False  # A long table is not read twice.
    columns: list[list[Any]] = [[label_of(value) for value in entry] for entry in entries]
    if any(len({*column}) < len(column) for column in columns):
        return False
    numbers = [value for column in columns for value in column if isinstance(value, float)]
    is_round = all(math.isclose(float(f"{value:.4g}"), value) for value in numbers)
    is_short = len(columns[0]) <= _MAX_TYPED_VALUES
    if all(map(_is_monotonic, columns)):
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


def _is_monotonic(values: Sequence[Any]) -> bool:
    """Return whether the numbers among the values only rise or only fall. Text is ignored."""
    numbers: list[Any] = [label for label in map(label_of, values) if isinstance(label, Real)]
    return len({a < b for a, b in pairwise(numbers)}) <= 1


def _is_box(inputs: Any, schema: Schema, fewest_rows: int) -> bool:
    columns = dict.fromkeys(inputs.columns) if hasattr(inputs, "columns") else inputs
    if isinstance(columns, Mapping):
        if is_keyed_by_side(columns):
            return True
        if columns is inputs:
            return False
    if is_scalar(inputs) or getattr(inputs, "ndim", 2) > 2:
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


def independent_inputs(inputs: Any, what: str, schema: Schema) -> MappedInputs:
    """Read a list or a mapping with an entry for each input."""
    entries = labels.entries_of(inputs)
    if len(entries) != schema.dim:
        raise ValueError(
            f"{what} has {len(entries)} entries, but the inputs are {schema.names}. Give each a "
            "distribution, a pair of bounds or a fixed value."
        )
    if (keys := labels.keys_of(inputs)) is not None:
        entries = [entries[i] for i in labels.input_order(keys, schema.input_names, what)]
    marginals = [
        _marginal(entry, f"{what}, for the input {name!r},", schema.subset([column]))
        for column, (name, entry) in enumerate(zip(schema.names, entries))
    ]
    quantile = partial(_apply_marginals, [marginal.quantile for marginal in marginals])
    known_draws = min(marginal.known_draws for marginal in marginals)
    return _validated(MappedInputs(schema.dim, quantile, known_draws=known_draws), what, schema)


def _marginal(entry: Any, what: str, schema: Schema) -> MappedInputs:
    if is_distribution(entry):
        if _dimension(entry, what) != 1:
            raise ValueError(f"{what} is a distribution of several values. Give it one of its own.")
        found = _joint(entry, what, 1)
        if isinstance(found, MappedInputs):
            return found
        draws = found.draw(_EMPIRICAL_DRAWS)[:, 0]
        return _discrete(draws, torch.ones(_EMPIRICAL_DRAWS).double(), _EMPIRICAL_DRAWS)
    if _is_probability_series(entry):
        entry = entry.to_dict()
    given = [entry] if is_scalar(entry) else list(entry)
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
    probabilities = labels.entries_of(entry) if isinstance(entry, Mapping) else [1.0] * len(given)
    weights = as_float64(probabilities, what)
    if not (weights.isfinite() & (weights >= 0)).all() or not weights.any():
        raise ValueError(f"{what} must give each value a probability from 0 up, not {entry!r}.")
    return _discrete(schema.with_known_codes(values[:, None], what)[:, 0], weights)


def _is_probability_series(entry: Any) -> bool:
    """Return whether this is a Series of each value's probability, as from `value_counts`."""
    if not hasattr(entry, "to_dict") or entry.ndim != 1 or entry.dtype.kind != "f":
        return False
    is_indexed = type(entry.index).__name__ != "RangeIndex" or entry.name == "proportion"
    return is_indexed and bool((entry >= 0).all()) and math.isclose(entry.sum(), 1, rel_tol=1e-6)


def _discrete(values: Tensor, weights: Tensor, known_draws: float = math.inf) -> MappedInputs:
    values, order = values.sort()
    cumulative = weights[order].cumsum(0) / weights.sum()
    return MappedInputs(1, partial(_discrete_quantile, values, cumulative), known_draws=known_draws)


def _joint(joint: Any, what: str, dim: int) -> InputDistribution:
    if (size := _dimension(joint, what)) != dim:
        raise ValueError(
            f"{what} is a distribution of {size} values, but there are {dim} inputs. Give a list "
            "with a distribution for each."
        )
    if (quantile := quantile_of(joint)) is None:
        return SampledInputs(dim, partial(draws_of, joint))
    return MappedInputs(dim, *quantile)


def _dimension(distribution: Any, what: str) -> int:
    try:
        return draws_of(distribution, 1, 0).numel()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} cannot be drawn from ({error}). Give it valid parameters, as in "
            "scipy.stats.norm(10, 2)."
        ) from error


def _validated(distribution: D, what: str, schema: Schema) -> D:
    X = distribution.draw(256)
    if (bad := ~X.isfinite().all(0)).any():
        name = schema.names[int(bad.nonzero()[0])]
        raise ValueError(f"{what} gives NaN or inf for the input {name!r}. Check its parameters.")
    schema.with_known_codes(X, f"A draw from {what}")
    return distribution


def _apply_marginals(marginals: Sequence[Quantile], unit: Tensor) -> Tensor:
    columns = [quantile(u.contiguous()) for quantile, u in zip(marginals, unit.split(1, dim=1))]
    return torch.cat(columns, dim=1)


def _discrete_quantile(values: Tensor, cumulative: Tensor, unit: Tensor) -> Tensor:
    return values[torch.searchsorted(cumulative, unit).clamp_max(len(values) - 1)]
