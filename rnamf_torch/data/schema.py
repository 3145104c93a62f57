"""What a simulator's inputs and outputs are called, and which values they may take.

The model, the learner, `suggest`, the analyses and the plots all read their arguments through a
`Schema`, so that an argument has one meaning (see docs/tables.md).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import labels, tabular
from rnamf_torch.data.categories import Categories
from rnamf_torch.data.numbers import as_float64
from rnamf_torch.data.outputs import OutputLabels
from rnamf_torch.data.space import Space, as_bounds, orient_bounds, read_space, split_bounds
from rnamf_torch.data.tabular import Argument, pair_rows


@dataclass(frozen=True)
class Schema:
    """The names and kinds of `dim` inputs, and the labels of each level's outputs.

    Attributes:
        input_names: The inputs' names, or None if the user gave none.
        space: The discrete inputs.
        outputs: One entry a level, cheapest first. It is empty before there are runs.
    """

    dim: int
    input_names: list[str] | None = None
    space: Space = Space()
    outputs: tuple[OutputLabels, ...] = ()

    @staticmethod
    def of_bounds(
        bounds: Any,
        cat_dims: Any,
        integer_dims: Any,
        *,
        names: list[str] | None = None,
        tables: Sequence[Any] = (),
        **labelled: Any,
    ) -> tuple[Tensor, Schema]:
        """Return the `2 x d` box and the schema of a new design or campaign.

        Args:
            bounds, cat_dims, integer_dims: The user's arguments.
            names: The inputs' names, if the runs or a journal have given them.
            tables: The user's inputs, in which to find categories and boolean columns.
            labelled: Further arguments, by name, that name the inputs if nothing else does.
        """
        pairs, lists = split_bounds(bounds)
        dim = as_bounds(pairs).shape[1]
        schema = Schema(dim, names if names and len(names) == dim else None)
        names = schema.named_by(bounds, **labelled).input_names
        box = as_bounds(pairs, dim, names)
        box, space = read_space(box, lists, names, cat_dims, integer_dims, tables)
        return box, Schema(dim, names, space)

    @property
    def names(self) -> list[str]:
        """The inputs' names, or `x0`, `x1`, ... if they have none."""
        return labels.names_or_default(self.input_names, self.dim)

    @property
    def categories(self) -> Categories:
        """The code of each label of each categorical input."""
        return self.space.categories

    def named_by(self, bounds: Any = None, **labelled: Any) -> Schema:
        """Return the schema, with unnamed inputs named after the first argument that has names."""
        if self.input_names:
            return self
        pairs = orient_bounds(split_bounds(bounds)[0], None)
        return replace(self, input_names=tabular.names_among(bounds=pairs, **labelled))

    def input_column(self, which: Any, what: str) -> int:
        """Return the position of an input given by name or position in the argument `what`."""
        return labels.input_column(which, what, self.input_names, self.dim)

    def output_column(self, which: Any, level: int = -1) -> int:
        """Return the position of one of a level's outputs. The top level's label also works."""
        outputs, top = self.outputs[level], self.outputs[-1]
        if not outputs.has_label(which) and top.has_label(which):
            column = outputs.matching(top, top.column(which))
            if column is not None:
                return column
        return outputs.column(which)

    def read_query(self, X: Any, what: str) -> Tensor:
        """Read `... x n x d` inputs to predict at, with category labels replaced by codes."""
        X = self.categories.encode(X, what, self.input_names)
        return self.with_known_codes(tabular.read_inputs(X, what, self.input_names, self.dim), what)

    def read_points(self, X: Any, what: str) -> Tensor:
        """Read a set of `n x d` points, skipping empty rows. None and `[]` are the empty set."""
        return self.read_paired(X, what)[0]

    def read_paired(self, X: Any, what: str, *others: Argument) -> list[Tensor]:
        """Return `n x d` points, followed by the values of arguments with a row for each point."""
        X = self.categories.encode(X, what, self.input_names)
        if X is None or (hasattr(X, "__len__") and len(X) == 0):
            inputs = Argument(what, torch.empty(0, self.dim, dtype=torch.float64))
        else:
            inputs = tabular.read_input_argument(X, what, self.input_names, self.dim)
            inputs = inputs._replace(values=inputs.values.detach().reshape(-1, self.dim))
        (points, *rest), _ = pair_rows(inputs, *others)
        return [self.with_known_codes(points, what), *rest]

    def read_point(self, x: Any, what: str) -> list[float]:
        """Read one point from `d` or `1 x d` values, a frame's row or a mapping."""
        x = self.categories.encode(x, what, self.input_names)
        values = tabular.read_point(x, what, self.input_names, self.dim)
        return self.with_known_codes(torch.tensor([values], dtype=torch.float64), what)[0].tolist()

    def with_known_codes(self, X: Tensor, what: str) -> Tensor:
        """Return `... x n x d` inputs, after refusing any code that stands for no category."""
        return self.categories.with_known_codes(X, what, self.input_names)

    def read_bounds(
        self, bounds: Any, cat_dims: Any = None, integer_dims: Any = None
    ) -> tuple[Tensor, Schema]:
        """Return the `2 x d` box, and the schema restricted to the values that it allows."""
        pairs, lists = split_bounds(bounds)
        named = self.named_by(bounds)
        names = named.input_names
        integers = self.space.integers if integer_dims is None else integer_dims
        box = as_bounds(pairs, self.dim, names)
        box, space = read_space(box, lists, names, cat_dims, integers, self.categories)
        return box, replace(named, space=space)

    def read_constraint(self, constraint: Any) -> tuple[list[int], list[float], float]:
        """Read BoTorch's `(indices, coefficients, rhs)`, where an index may be an input's name."""
        malformed = ValueError(
            "A constraint must be (indices, coefficients, rhs), with one coefficient for each "
            f"index from 0 to {self.dim - 1} or name in {self.names}, not {constraint}."
        )
        if not isinstance(constraint, (list, tuple)) or len(constraint) != 3:
            raise malformed
        indices, coefficients, limit = constraint
        if not hasattr(indices, "__len__") or not hasattr(coefficients, "__len__"):
            raise malformed
        given = labels.listed(indices, "A constraint's indices")
        weights = as_float64(labels.entries_of(coefficients), "A constraint").detach()
        try:
            chosen = [self.input_column(index, "A constraint") for index in given]
        except ValueError:
            raise malformed from None
        if weights.shape != (len(chosen),):
            raise malformed

        keys, is_mapping = labels.keys_of(coefficients), isinstance(coefficients, Mapping)
        if keys is not None and keys != labels.keys_of(indices):
            by_name, by_position = [self.names[c] for c in chosen], [str(c) for c in chosen]
            matches = [wanted for wanted in (by_name, by_position) if {*wanted} == {*keys}]
            if is_mapping and not matches:
                raise malformed
            if is_mapping or not labels.is_numbered(keys):
                wanted = matches[0] if matches else by_name if self.input_names else None
                weights = weights[labels.input_order(keys, wanted, "A constraint")]
        return chosen, weights.tolist(), float(limit)

    def subset(self, columns: Sequence[int]) -> Schema:
        """Return a schema whose only inputs are those at these `columns`."""
        if list(columns) == list(range(self.dim)):
            return replace(self, space=replace(self.space, listed={}), outputs=())
        known, places = self.categories.codes, list(enumerate(columns))
        codes = {new: known[old] for new, old in places if old in known}
        integers = tuple(new for new, old in places if old in self.space.integers)
        names = [self.names[column] for column in columns]
        return Schema(len(names), names, Space(Categories(codes), integers))
