"""Translate the steps of a traced module into ONNX nodes, one by one."""

from __future__ import annotations

from itertools import count
from typing import Any

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node

from rnamf_torch.export.graph import REDUCTIONS, name_of

_OPSET, _IR_VERSION = 20, 10
_MAX_BYTES = 2**30
# The ONNX operators that take the operands of an ATen operation, once those have one dtype.
_SAME_NAME = "Add Sub Mul Div Pow Neg Abs Sign Reciprocal Sqrt Exp Log Sin Cos Tanh Floor Sigmoid"
_ARITHMETIC = {name.lower(): name for name in _SAME_NAME.split()}
_ARITHMETIC |= {"maximum": "Max", "minimum": "Min", "clamp_min": "Max", "clamp_max": "Min"}
_ARITHMETIC |= {"mm": "MatMul", "bmm": "MatMul"}
_ORDERINGS = {"lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual"}
_LOGIC = {f"{kind}_{op}": op for kind in ("bitwise", "logical") for op in ("and", "or", "not")}


def write_onnx(
    module: Any, row: Tensor, path: Any, output_names: list[str], metadata: dict[str, str]
) -> None:
    """Write the file, or raise NotImplementedError for huge constants or an unlisted operation."""
    if sum(buffer.nbytes for buffer in module.buffers()) > _MAX_BYTES:
        raise NotImplementedError("Constants near protobuf's limit need a file of their own.")
    writer, examples = _Writer(), module(row)

    def graph(results: list[str], names: list[str], start: int = 0) -> onnx.GraphProto:
        """Move the nodes from `start` on into a graph with these results under these names."""
        copies = [helper.make_node("Identity", [old], [new]) for old, new in zip(results, names)]
        nodes, writer.nodes[start:] = writer.nodes[start:] + copies, []
        return helper.make_graph(nodes, "steps", [], list(map(_table_type, names, examples)))

    if isinstance(module, GraphModule):
        results = writer.add_module(module, row)
    else:
        *short, is_unusual = writer.add_module(module.short, row)
        start = len(writer.nodes)
        general = graph(writer.add_module(module.general, row), writer.new_names(len(short)), start)
        usual = graph(short, writer.new_names(len(short)), start)
        results = writer.new_names(len(short))
        writer.add("If", is_unusual, outputs=results, then_branch=general, else_branch=usual)
    main = graph(results, output_names)
    main.input.append(_table_type("X", row))
    main.initializer.extend(writer.constants.values())
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(main, opset_imports=opsets, ir_version=_IR_VERSION)
    helper.set_model_props(model, metadata)
    onnx.save(model, path)


def _table_type(name: str, row: Tensor) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["rows", *row.shape[1:]])


class _Writer:
    """Collects ONNX nodes and constants. A string stands for the ONNX value of that name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[bytes, onnx.TensorProto] = {}
        self._names: dict[Node, Any] = {}  # Only of the steps that depend on the input.
        self._examples: dict[Node, Any] = {}  # Each step's value for one row, for dtypes and ranks.
        self._counter = count()

    def add_module(self, module: GraphModule, row: Tensor) -> list[str]:
        """Add all the steps of a module, and return the names of its results."""
        Interpreter(module, garbage_collect_values=False).run(row, initial_env=self._examples)
        X, *steps, output = module.graph.nodes
        self._names[X] = "X"
        for node in steps:
            if any(operand in self._names for operand in node.all_input_nodes):
                self._names[node] = self._step(node)
        return list(map(self._name, output.args[0]))

    def add(self, operator: str, *inputs: Any, outputs: Any = None, **attributes: Any) -> Any:
        """Add a node, and return the name of its one value, or the given `outputs`."""
        names, operands = outputs or self.new_names(1), list(map(self._name, inputs))
        self.nodes.append(helper.make_node(operator, operands, names, **attributes))
        return outputs or names[0]

    def new_names(self, number: int) -> list[str]:
        return [f"value_{next(self._counter)}" for _ in range(number)]

    def _name(self, value: Any, dtype: torch.dtype | None = None) -> str:
        """Return the name of a step's value, a constant or a list of sizes, cast to any `dtype`."""
        if isinstance(value, Node):
            if value not in self._names:
                return self._name(self._examples[value], dtype)
            if dtype is None or dtype == getattr(self._examples[value], "dtype", torch.int64):
                return self._names[value]
            code = helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype).numpy().dtype)
            return self.add("Cast", value, to=code)
        if isinstance(value, str):
            return value
        if isinstance(value, list) and any(isinstance(size, Node) for size in value):
            return self.add("Concat", *(self.add("Reshape", size, [1]) for size in value), axis=0)
        dtype = dtype or getattr(value, "dtype", torch.int64)
        constant = numpy_helper.from_array(torch.as_tensor(value, dtype=dtype).numpy(force=True))
        constant = self.constants.setdefault(constant.SerializeToString(), constant)
        constant.name = constant.name or f"constant_{len(self.constants)}"
        return constant.name

    def _step(self, node: Node) -> Any:
        """Add the ONNX nodes for one step, and return the name of its value, or a list of names."""
        add, name, examples = self.add, name_of(node), self._examples
        dtype, args = getattr(examples[node], "dtype", torch.int64), list[Any](node.args)
        schema = getattr(node.target, "_schema", None)
        omitted = schema.arguments[len(args) :] if schema else []
        args += [node.kwargs.get(argument.name, argument.default_value) for argument in omitted]

        def cast(*values: Any, to: torch.dtype = dtype) -> list[str]:
            return [self._name(value, to) for value in values]

        match list[Any]((name, *args)):
            case "add" | "sub", a, b, alpha:
                return add(name.title(), *cast(a, b if alpha == 1 else add("Mul", *cast(b, alpha))))
            case (_, _) | (_, _, _) if name in _ARITHMETIC:
                return add(_ARITHMETIC[name], *cast(*args))
            case "addmm", total, a, b, 1, 1:
                return add("Add", total, add("MatMul", a, b))
            case "rsqrt", x:
                return add("Reciprocal", add("Sqrt", *cast(x)))
            case "clamp", x, low, high:
                x = x if low is None else add("Max", *cast(x, low))
                return self._name(x) if high is None else add("Min", *cast(x, high))
            case "eq" | "ne" | "lt" | "le" | "gt" | "ge", a, b:
                common = torch.result_type(examples[a], examples.get(b, b))
                answer = add(_ORDERINGS.get(name, "Equal"), *cast(a, b, to=common))
                return add("Not", answer) if name == "ne" else answer
            case _ if name in _LOGIC and dtype == torch.bool:
                return add(_LOGIC[name].title(), *cast(*args))
            case "where", condition, a, b:
                return add("Where", condition, *cast(a, b))
            case _, x, axes, keep, *_ if name in REDUCTIONS:
                x, zero = cast(x, 0, to=torch.int32) if dtype == torch.bool else (*cast(x), None)
                axes = [axes] if isinstance(axes, int) else axes or []
                reduced = add("Reduce" + REDUCTIONS[name], x, axes, keepdims=keep)
                return add("Greater", reduced, zero) if zero else reduced
            case "linalg_vector_norm", x, 2, axes, keep, None:
                return add("Sqrt", add("ReduceSum", add("Mul", x, x), axes or [], keepdims=keep))
            case "argmin" | "argmax", x, int(axis), keep:
                axis %= examples[x].ndim
                return add("Arg" + name[3:].title(), x, axis=axis, keepdims=keep)
            case "_to_copy" | "clone" | "alias" | "scalar_tensor", x, *_:
                return self._name(x, dtype)
            case "full", shape, value, *_:
                return add("Expand", *cast(value), shape)
            case "full_like", x, value, *_:
                return add("Expand", *cast(value), add("Shape", x))
            case "sym_size", x, axis:
                return add("Gather", add("Shape", x), axis)
            case "sym_numel", x:
                return add("Size", x)
            case "reshape", x, shape:
                return add("Reshape", x, shape, allowzero=1)
            case "unsqueeze", x, axis:
                return add("Unsqueeze", x, [axis])
            case "expand", x, shape, _:
                return add("Expand", x, [1 if size == -1 else size for size in shape])
            case "permute", x, axes:
                return add("Transpose", x, perm=[axis % len(axes) for axis in axes])
            case "cat", parts, axis:
                return add("Concat", *cast(*parts), axis=axis)
            case "split_with_sizes", x, sizes, axis:
                return add("Split", x, sizes, outputs=self.new_names(len(sizes)), axis=axis)
            case "getitem", parts, index:
                return self._names[parts][index]
            case "slice", x, axis, start, end, step:
                end = torch.iinfo(torch.int64).max if end is None else end
                return add("Slice", x, [start or 0], [end], [axis], [step])
            case "select" | "index_select", x, axis, index:
                return add("Gather", x, index, axis=axis)
            case "index", x, [*whole, index] if not any(whole) and examples[index].is_signed():
                return add("Gather", x, index, axis=len(whole))
            case "gather", x, axis, index, _:
                return add("GatherElements", x, index, axis=axis)
            case "scatter", x, axis, index, Node() as values:
                return add("ScatterElements", x, index, values, axis=axis)
            case "nonzero", x:
                return add("Transpose", add("NonZero", x), perm=[1, 0])
            case "constant_pad_nd", x, pads, value:
                axes = [-1 - axis for axis in range(len(pads) // 2)]
                return add("Pad", x, pads[::2] + pads[1::2], *cast(value), axes)
        raise NotImplementedError(f"{node.target} has no translation here.")
