"""Reading the arguments that the pictures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rnamf_torch.data import level_names_of, per_level, text_of, warn_of_odd_bounds
from rnamf_torch.models import RecursiveNonAdditiveModel

POINTS = 400


class Slice(NamedTuple):
    X: Tensor
    values: Tensor
    column: int
    name: str


def read_slice(model: RecursiveNonAdditiveModel, along: int | str, at: Any, bounds: Any) -> Slice:
    box, schema = read_box(model, bounds), model.schema.named_by(bounds)
    name = schema.names[column := schema.input_column(along, "along")]
    if column in model.categories.columns:
        raise ValueError(f"The input {name!r} holds categories. Pass a numeric one as along=.")
    X = read_at(model, at, box).repeat(POINTS, 1)
    X[:, column] = torch.linspace(box[0, column], box[1, column], POINTS, dtype=X.dtype)
    return Slice(X, X[:, column], column, name)


def read_box(model: RecursiveNonAdditiveModel, bounds: Any) -> Tensor:
    if bounds is None:
        return torch.stack(torch.cat(model.train_X).aminmax(dim=0))
    box = model.schema.read_bounds(bounds)[0].to(model.device)
    warn_of_odd_bounds(box, model.train_X)
    return box


def read_at(model: RecursiveNonAdditiveModel, at: Any, box: Tensor) -> Tensor:
    """`d` values. Labels may name only some inputs: the rest are in the middle of the box."""
    schema = model.schema
    middle, names = box.mean(0), schema.names
    middle[list(schema.space.integers)] = middle[list(schema.space.integers)].round()
    for column, codes in schema.categories.codes.items():
        middle[column] = next(c for c in codes.values() if box[0, column] <= c <= box[1, column])
    if at is None:
        return middle
    given = (
        dict(at.iloc[0] if hasattr(at, "columns") and len(at) == 1 else at)
        if hasattr(at, "keys")
        else {}
    )
    given = {text_of(key): value for key, value in given.items()}
    if hasattr(at, "keys") and {*given} < {*names}:
        at = dict(zip(names, model.categories.decode(middle.tolist()))) | given
    return box.new_tensor(schema.read_point(at, "at"))


def output_name(model: RecursiveNonAdditiveModel, column: int, level: int, default: str) -> str:
    own = model.output_labels[level]
    return str(own[column]) if own else default


def read_level_names(
    count: int, level_names: Sequence[str] | None, known: Sequence[str] | None = None
) -> Sequence[str]:
    if level_names is None:
        return known or [f"level {level}" for level in range(count)]
    names = per_level(level_names, "level_names", names=level_names_of(level_names))
    if len(names) != count:
        raise ValueError(f"level_names must hold one name for each of the {count} levels.")
    return names
