"""Quick ways to tell whether a level has changed, and to copy a model."""

from __future__ import annotations

import copy
from collections import OrderedDict
from itertools import chain
from operator import is_, itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from rnamf_torch.data import is_untransformed
from rnamf_torch.kernels import Family
from rnamf_torch.levels import Level

_REGISTRIES = itemgetter("_modules", "_parameters", "_buffers")
_IMMUTABLE = {bool, int, float, str, type(None), Family}

M = TypeVar("M", bound=Module)


class Snapshot:
    """A level's parameters, buffers and runs, by value: writes through `.data` leave no trace."""

    def __init__(self, level: Level) -> None:
        views = _Views(level)
        self._values = [part.clone() for part in views.read()]
        self._views: _Views | None = views.watched()

    def matches(self, level: Level) -> bool:
        """Return whether this level, or a copy of it, has those values."""
        if self._views is None or not self._views.follow(level):
            views = _Views(level)
            # Whatever is computed under `torch.func` dies with the call.
            self._views = (
                views.watched()
                if all(map(is_untransformed, views.flat[:1] + views.tensors))
                else None
            )
        else:
            views = self._views
        now = views.read()
        is_constant = not any(part.requires_grad for part in views.runs)
        return (
            is_constant
            and len(now) == len(self._values)
            and all(map(torch.equal, now, self._values))
        )


class _Views:
    """Flat views of a level's tensors, which one call can read."""

    def __init__(self, level: Level) -> None:
        # Of a component without weight, only the weight matters.
        parts = (gp.modules() if gp.weight > 0 else [gp] for gp in level.components)
        self._level, self._modules = level, [vars(module) for module in chain([level], *parts)]
        self._members, self._heaviest = self._list_members(), level.heaviest
        self.runs = self._list_runs()
        state = [member for member in self._members if isinstance(member, Tensor)]
        self.tensors, self._addresses = state + self.runs, list[int]()
        self.flat = [tensor.detach().view(-1) for tensor in state if tensor.is_contiguous()]
        self._apart = [tensor for tensor in state if not tensor.is_contiguous()] + self.runs

    def watched(self) -> _Views:
        """Record the tensors' addresses for `follow`, and return itself."""
        self._addresses = list(map(Tensor.data_ptr, self.tensors))
        return self

    def follow(self, level: Level) -> bool:
        """Return whether the level still has the same modules and tensors, in the same memory."""
        members = self._list_members()
        return (
            level is self._level
            and len(members) == len(self._members)
            and all(map(is_, members + self._list_runs(), self._members + self.runs))
            and list(map(Tensor.data_ptr, self.tensors)) == self._addresses
        )

    def read(self) -> list[Tensor]:
        """Return all the values, with the contiguous ones joined."""
        return [torch.cat(self.flat), *self._apart]

    def _list_members(self) -> list[Any]:
        registries = chain.from_iterable(map(_REGISTRIES, self._modules))
        return list(chain.from_iterable(map(dict.values, registries)))

    def _list_runs(self) -> list[Tensor]:
        # Another component takes over only if the weights change, and those are buffers.
        gp = self._heaviest
        return [gp.inputs, gp.train_targets, gp.noise.known]


def copied(module: M) -> M:
    """Do `copy.deepcopy`, but ten times as quick. Runs that hold an autograd graph are shared."""
    memo: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if (kind := type(value)) in _IMMUTABLE:
            return value
        if kind in (dict, OrderedDict):
            return kind({key: visit(item) for key, item in value.items()}) if value else kind()
        if kind in (list, tuple, set):
            return kind(map(visit, value))
        if (result := memo.get(id(value))) is not None:
            return result
        if isinstance(value, Module):
            memo[id(value)] = result = object.__new__(kind)
            vars(result).update(visit(value.__getstate__()))
        elif kind is Parameter:
            memo[id(value)] = result = Parameter(value.detach().clone(), value.requires_grad)
        elif kind is Tensor:
            memo[id(value)] = result = value if value.requires_grad else value.clone()
        elif isinstance(value, tuple) and hasattr(kind, "_make"):
            result = kind._make(map(visit, value))
        else:
            result = copy.deepcopy(value, memo)
        return result

    return visit(module)
