"""A campaign's results as a pandas frame, in which no text starts a spreadsheet's formula."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rnamf_torch.data import Schema
from rnamf_torch.learning.records import Result

if TYPE_CHECKING:
    import pandas

_OWN = ("job", "level", "y", "cost", "spent", "error")


def as_frame(
    results: Sequence[Result],
    schema: Schema,
    output_names: Sequence[Sequence[Any] | None],
) -> pandas.DataFrame:
    """One row a result. Several outputs are together in `y`, and each has a column at the end."""
    import pandas

    space, input_names = schema.space, schema.names
    inputs = [f"input {name}" if name in _OWN else _inert(name) for name in input_names]
    rows = [
        (r.job, r.level, *map(_inert, space.decode(r.x)), r.y, r.cost, r.spent, _inert(r.error))
        for r in results
    ]
    frame = pandas.DataFrame(rows, columns=[*_OWN[:2], *inputs, *_OWN[2:]])
    for column, codes in space.categories.codes.items():
        if any(isinstance(label, str) for label in codes):
            # The order of the labels gives a model of this frame the campaign's codes.
            labels = [_inert(label) for label in sorted(codes, key=codes.__getitem__)]
            dtype = pandas.CategoricalDtype([label for label in labels if label is not None])
            frame[inputs[column]] = frame[inputs[column]].astype(dtype)
    has_several = any(isinstance(r.y, tuple) for r in results)
    by_output = [_by_output(r, output_names[r.level]) if has_several else {} for r in results]
    outputs = pandas.DataFrame(by_output, dtype=float)
    taken = {*_OWN, *input_names}
    outputs = outputs.rename(
        columns=lambda name: f"output {name}" if name in taken else _inert(name)
    )
    frame = frame.astype({"job": "Int64", "y": float if outputs.empty else object})
    return frame if outputs.empty else frame.join(outputs)


def _by_output(result: Result, names: Sequence[Any] | None) -> dict[Any, float]:
    if not isinstance(result.y, tuple):
        return {names[0]: result.y} if names and result.y is not None else {}
    return dict(zip(names or (f"y{i}" for i in range(len(result.y))), result.y))


def _inert(text: Any) -> Any:
    """With the apostrophe that makes a spreadsheet take it as text, where it needs one."""
    is_formula = isinstance(text, str) and re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", text)
    return f"'{text}" if is_formula else text
