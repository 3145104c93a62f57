"""Reduce a traced graph to as few steps as possible, as each costs a microsecond to run."""

from __future__ import annotations

import operator
from typing import Any

import torch
from torch.fx import Graph, GraphModule, Node
from torch.fx.experimental.symbolic_shapes import statically_known_true
from torch.nn import Module

aten = torch.ops.aten
# Each is a reshape of its first argument whenever it keeps the dtype and the number of values.
_RESHAPES = {"alias", "clone", "lift_fresh_copy", "_to_copy", "expand", "select", "slice", "sum"}
_RESHAPES |= {"squeeze", "unsqueeze", "view", "permute", "cat"}
REDUCTIONS = {"sum": "Sum", "prod": "Prod", "amax": "Max", "amin": "Min", "any": "Max"}  # In ONNX.


def simplified(traced: GraphModule) -> GraphModule:
    """Return a module with constant buffers, and no repeated, unused or in-place steps."""
    root, graph = Module(), Graph()
    calls: dict[str, Node] = {}
    new: dict[Node, Node] = {}
    sources: dict[Node, Node] = {}  # Where each series of reshapes starts.

    def call(target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        if (key := str((target, args, kwargs))) not in calls:
            calls[key] = graph.call_function(target, args, kwargs)
        return calls[key]

    for node in traced.graph.nodes:
        args, kwargs = torch.fx.map_arg((node.args, node.kwargs), new.__getitem__)
        if node.op == "get_attr":
            node.meta["val"] = value = getattr(traced, node.target).detach()
            root.register_buffer(node.target, value.clone(memory_format=torch.contiguous_format))
            new[node] = graph.get_attr(node.target)
        elif node.op == "placeholder":
            new[node] = graph.placeholder("X")
        elif node.op == "output":
            graph.output(tuple(args[0]))
        elif (source := _reshaped_node(node)) is not None:
            sources[node] = source = sources.get(source, source)
            shape = _shape_of(node)
            is_same = shape == _shape_of(source)
            new[node] = new[source] if is_same else call(torch.reshape, (new[source], shape), {})
        else:
            new[node] = call(_functional_form(node), _with_positive_axes(node, args), kwargs)

    for node in reversed(graph.nodes):
        if not node.users and node.op in ("call_function", "get_attr"):
            graph.erase_node(node)
    return GraphModule(root, graph)


def name_of(node: Node) -> str:
    """Return the name of a node's operation without its overload, such as "add" or "add_"."""
    return getattr(node.target, "__name__", "").partition(".")[0]


def writes_to_shared_memory(node: Node) -> bool:
    """Return whether a step writes to an `out` argument, a view, or a tensor that has a view."""
    if not _is_in_place(node):
        return False
    tensor = node.all_input_nodes[0]
    targets = [step.target for step in (tensor, *tensor.users)]
    is_shared = any(getattr(target, "is_view", target is operator.getitem) for target in targets)
    return is_shared or "out" in node.kwargs


def _is_in_place(node: Node) -> bool:
    return hasattr(node.target, "_schema") and node.target._schema.is_mutable  # noqa: SLF001


def _functional_form(node: Node) -> Any:
    target: Any = node.target
    if _is_in_place(node):
        # Match by arguments, as overloads' names differ: `pow_.Scalar` is `pow.Tensor_Scalar`.
        packet = getattr(aten, name_of(node).removesuffix("_"))
        overloads = (getattr(packet, name) for name in packet.overloads())
        return next((op for op in overloads if _types_of(op) == _types_of(target)), packet)
    return torch.reshape if target is aten.view.default else target  # Copies may have been dropped.


def _types_of(operation: Any) -> list[str]:
    return [str(argument.type) for argument in operation._schema.arguments]  # noqa: SLF001


def _with_positive_axes(node: Node, args: Any) -> tuple[Any, ...]:
    """Older versions of onnxruntime get the shape wrong if they reduce no rows over axis -1."""
    if name_of(node) not in REDUCTIONS or len(args) < 2:
        return args
    rank, axes = len(_shape_of(node.all_input_nodes[0])) or 1, args[1]
    axes = axes % rank if isinstance(axes, int) else axes and [axis % rank for axis in axes]
    return args[0], axes, *args[2:]


def _reshaped_node(node: Node) -> Node | None:
    """Return the node that this one only reshapes, if any."""
    if name_of(node) not in _RESHAPES:
        return None
    source, args = node.all_input_nodes[0], list[Any](node.args)
    before, after = source.meta["val"], node.meta["val"]
    if name_of(node) == "permute":
        moved = [axis % before.ndim for axis in args[1] if _shape_of(source)[axis] != 1]
        if moved != sorted(moved):
            return None
    is_whole = statically_known_true(before.numel() == after.numel())
    is_determined = _shape_of(node).count(-1) + (0 in _shape_of(node)) <= 1
    return source if is_whole and is_determined and before.dtype == after.dtype else None


def _shape_of(node: Node) -> list[int]:
    """Return the shape of a node's value, with -1 for a size that depends on the input."""
    return [size if isinstance(size, int) else -1 for size in node.meta["val"].shape]
