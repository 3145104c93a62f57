"""From an exported program to a module with as few steps as can be: each costs a microsecond."""

from __future__ import annotations

import operator
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.fx import Graph, GraphModule, Node
from torch.fx.experimental.symbolic_shapes import statically_known_true
from torch.nn import Module

aten = torch.ops.aten
# Each keeps its first argument's values in their order, if it keeps their number and type.
_VIEWS = {
    *(aten.alias, aten.clone, aten.contiguous, aten.detach, aten.expand, aten.expand_as, aten.to),
    *(aten.flatten, aten.reshape, aten.squeeze, aten.unflatten, aten.unsqueeze, aten.view),
    *(aten.select, aten.slice, aten.sum),
}
_REDUCTIONS = {aten.sum, aten.amax, aten.amin, aten.all, aten.any}


def simplified(program: ExportedProgram) -> GraphModule:
    """With its constants as buffers, no step done twice, and one reshape for each run of views."""
    schemas = (getattr(node.target, "_schema", None) for node in program.graph.nodes)
    if any(schema is not None and schema.is_mutable for schema in schemas):
        program = program.run_decompositions({})  # No step then writes into another's result.
    root, graph = Module(), Graph()
    names = program.graph_signature.inputs_to_lifted_tensor_constants
    made: dict[Any, Node] = {}
    new: dict[Node, Node] = {}
    sources: dict[Node, Node] = {}  # The node whose values a view shows.

    def call(target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        if (key := str((target, args, kwargs))) not in made:
            made[key] = graph.call_function(target, args, kwargs)
        return made[key]

    for node in program.graph.nodes:
        args, kwargs = torch.fx.map_arg((node.args, node.kwargs), new.__getitem__)
        if node.name in names:
            name, value = f"constant_{len(new)}", program.constants[names[node.name]]
            root.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))
            new[node] = graph.get_attr(name)
        elif node.op == "placeholder":
            new[node] = graph.placeholder("X")
        elif node.op == "output":
            graph.output(tuple(args[0]))
        elif (shown := _shown_by(node)) is not None:
            sources[node] = source = sources.get(shown, shown)
            shape = _shape_of(node)
            is_same = shape == _shape_of(source)
            new[node] = new[source] if is_same else call(torch.reshape, (new[source], shape), {})
        elif _is_matrix_times_vector(node):  # Older versions of onnxruntime fail on no rows.
            column = call(torch.reshape, (args[1], [-1, 1]), {})
            new[node] = call(torch.squeeze, (call(torch.matmul, (args[0], column), {}), -1), {})
        else:
            new[node] = call(node.target, _with_axes_from_the_front(node, args), kwargs)

    for node in reversed(graph.nodes):  # Also the checks of sizes, which nothing uses.
        if not node.users and node.op in ("call_function", "get_attr"):
            graph.erase_node(node)
    return GraphModule(root, graph)


def _is_matrix_times_vector(node: Node) -> bool:
    is_product = node.target in (aten.matmul.default, aten.mv.default)
    return is_product and len(_shape_of(node.all_input_nodes[-1])) == 1


def _with_axes_from_the_front(node: Node, args: Any) -> tuple[Any, ...]:
    """Older versions of onnxruntime get the shape wrong if they reduce no rows over axis -1."""
    if getattr(node.target, "overloadpacket", None) not in _REDUCTIONS or len(args) < 2:
        return args
    rank, axes = len(_shape_of(node.all_input_nodes[0])) or 1, args[1]
    axes = axes % rank if isinstance(axes, int) else axes and [axis % rank for axis in axes]
    return args[0], axes, *args[2:]


def _shown_by(node: Node) -> Node | None:
    """The node that this one only reshapes, if any."""
    source: Any = node.args[0] if node.args else None
    packet = getattr(node.target, "overloadpacket", None)
    if node.target is operator.getitem and source.target is aten.broadcast_tensors.default:
        source = source.args[0][node.args[1]]
    elif packet in (aten.cat, aten.stack) and len(source) == 1:
        source = source[0]
    elif packet not in _VIEWS and not (packet is aten.mT and 1 in _shape_of(node)[-2:]):
        return None
    before, after = source.meta["val"], node.meta["val"]
    is_whole = before.dtype == after.dtype and statically_known_true(
        before.numel() == after.numel()
    )
    return source if is_whole and _shape_of(node).count(-1) <= 1 else None


def _shape_of(node: Node) -> list[int]:
    """With -1 for a size that depends on the input."""
    value: Tensor = node.meta["val"]
    return [size if isinstance(size, int) else -1 for size in value.shape]
