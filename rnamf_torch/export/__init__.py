"""Trace a function of a table's rows as a module of tensor operations, and save that as ONNX."""

from typing import Any

import torch

from rnamf_torch.export.tracing import traced_module

__all__ = ["save_onnx", "traced_module"]


def save_onnx(
    module: Any, X: torch.Tensor, path: Any, output_names: list[str], metadata: dict[str, str]
) -> None:
    """Write a `traced_module` as an ONNX file, given a few rows of its input `X`."""
    from rnamf_torch.export.onnx_writer import write_onnx  # It needs an optional package.

    try:
        write_onnx(module, X[:1], path, output_names, metadata)
    except NotImplementedError:  # PyTorch's exporter knows more, but takes twenty times as long.
        program = torch.export.export(module, (X,), dynamic_shapes=({0: torch.export.Dim("rows")},))
        converted: Any = torch.onnx.export(
            program, input_names=["X"], output_names=output_names, dynamo=True, verbose=False
        )
        converted.model.metadata_props.update(metadata)
        converted.save(path)
