"""Trace a function for any number of rows, so that only what depends on its input remains."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch._decomp import core_aten_decompositions
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv, StatelessSymbolicContext
from torch.nn import Module
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from rnamf_torch.data import largest
from rnamf_torch.export.graph import simplified, writes_to_shared_memory
from rnamf_torch.export.portable import REPLACEMENTS, with_exact_numbers

Function = Callable[[Tensor], tuple[Tensor, ...]]


def traced_module(function: Function, example: Tensor, with_short_path: bool) -> Module:
    """Return a module that computes `function` for any `n x d` input, given a few typical rows.

    A graph cannot branch on `largest`, so it takes the steps that suit any input. The short path,
    which needs a second trace, takes those that `usually` suffice.
    """
    recorder = _Recorder(function, is_short=False)
    general = _trace(recorder.run, example)
    if not (with_short_path and recorder.has_short_path):
        return general
    short = _trace(_Recorder(function, is_short=True).run, example)
    misses = sum(bool(short(row)[-1]) for row in example.split(1))
    return ShortPathFirst(short, general) if 2 * misses < len(example) else general


class ShortPathFirst(Module):
    """Runs `short`, and then `general` if the last result of `short` says that a row needs it."""

    def __init__(self, short: GraphModule, general: GraphModule) -> None:
        super().__init__()
        self.short, self.general = short, general

    def forward(self, X: Tensor) -> tuple[Tensor, ...]:
        if torch.jit.is_tracing():  # It would record only the example's branch.
            return self.general(X)
        *results, is_unusual = self.short(X)
        if not torch.compiler.is_compiling():
            return self.general(X) if is_unusual else tuple(results)
        return torch.cond(
            is_unusual,
            # Unless both branches take their shapes from one place, a single row is refused.
            lambda X, *short: tuple(a.reshape(b.shape) for a, b in zip(self.general(X), short)),
            lambda _, *short: tuple(result.clone() for result in short),
            (X, *results),
        )


def _trace(function: Function, example: Tensor) -> GraphModule:
    """Return a simplified graph of core ATen operations. `torch.export` takes far longer."""
    sizes = ShapeEnv()
    mode = FakeTensorMode(shape_env=sizes, allow_non_fake_inputs=True)
    mode.cache_enabled = False  # Here it costs more than it saves.
    any_rows: Any = StatelessSymbolicContext([DimDynamic.DYNAMIC, DimDynamic.STATIC])
    X = mode.from_tensor(example, symbolic_context=any_rows)
    decompositions: Any = core_aten_decompositions()
    # The usual `mv` is a slow elementwise product, and an ONNX one may fail on no rows.
    decompositions[torch.ops.aten.mv.default] = lambda A, v: A.mm(v.unsqueeze(1)).squeeze(1)
    with torch.no_grad(), patch("torch.compiler._is_compiling_flag", True):
        traced = make_fx(lambda X: function(X), decompositions, "symbolic")(X)
    if sizes.guards:
        raise RuntimeError(f"The steps hold only for some numbers of rows: {sizes.guards[0].expr}.")
    if any(map(writes_to_shared_memory, traced.graph.nodes)):
        return _trace(torch.func.functionalize(traced), example)
    return simplified(traced)


class _Recorder(TorchFunctionMode):
    """Evaluates at once whatever does not depend on the input, so that code may branch on it.

    Attributes:
        has_short_path: Whether any call of `largest` had a usual answer.
        excesses: On a short path, each value minus the bound that was assumed for it.
    """

    def __init__(self, function: Function, is_short: bool) -> None:
        super().__init__()
        self.function, self.is_short = function, is_short
        self.excesses, self.has_short_path = list[Tensor](), False

    def run(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return the function's results and, on a short path, whether any bound was exceeded."""
        with self:
            results = self.function(X)
        if not self.is_short:
            return results
        return *results, torch.cat([X.new_zeros(1), *self.excesses]).amax(0) > 0

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if not any(isinstance(x, (FakeTensor, torch.SymInt)) for x in tree_leaves((args, kwargs))):
            with _disable_current_modes(), torch._C.DisableTorchFunction():  # noqa: SLF001
                return func(*args, **kwargs)
        with self:
            if func is largest:
                values, usually = args
                self.has_short_path |= usually < math.inf
                if not self.is_short or usually == math.inf:
                    return math.inf
                self.excesses.append(values.flatten() - usually)
                return usually
            if (replacement := REPLACEMENTS.get(func.__name__)) is not None:
                return replacement(*args, **kwargs)
            args = with_exact_numbers(func.__name__, args)
        return func(*args, **kwargs)
