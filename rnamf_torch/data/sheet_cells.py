"""From a saved sheet's cells to a frame of numbers and labels (see docs/tables.md)."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Iterable, Sequence
from numbers import Real
from typing import Any

from rnamf_torch.data.saved_sheet import SavedSheet

_BLANKS = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null", "none"}
_FLAGS = {"true": True, "false": False}
_MARKS = {".": "point", ",": "comma"}
_CAPTION_ROWS = 2  # Under a header: one of units, and a rule.


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}' \xa0\u202f’]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([ed][-+−]?\d+)?", re.IGNORECASE)


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def as_frame(
    sheet: SavedSheet, inputs: Sequence[str], categorical: Container[str], decimal: str | None
) -> Any:
    """Return a pandas frame with the user's names, whose index is the line of each row.

    The other columns stay as text, in which a row of totals may have its title.
    """
    import pandas

    if decimal not in (None, *_MARKS):
        raise ValueError(f"decimal must be '.' or ',', or None to infer it, not {decimal!r}.")
    numeric = {name: i for name, i in sheet.columns.items() if name not in categorical}
    rows = dict(sheet.rows)
    places = [numeric[name] for name in inputs if name in numeric] or [*numeric.values()]
    for line in [*rows][:_CAPTION_ROWS]:
        if not _is_caption(rows[line], places, numeric.values()):
            break
        del rows[line]
    if not rows:
        raise ValueError(f"{sheet.name} has no rows under its header. Check that it is whole.")
    frame = pandas.DataFrame([*rows.values()], index=pandas.Index(rows, name="line"), dtype=object)
    marks = _proven_marks(frame[[*numeric.values()]].to_numpy().flat)
    marks = marks or _proven_marks(frame.to_numpy().flat)
    mark = decimal or (min(marks) if len(marks) == 1 else None)
    for name, column in sheet.columns.items():
        if name in categorical:
            frame[column] = _labels(frame[column], mark or ".")
        else:
            frame[column] = _numbers(frame[column], name, sheet, decimal, marks)
    names = {column: name for name, column in sheet.columns.items()}
    others = [column for column in frame if column not in names]
    return frame[[*others, *names]].rename(columns=names | {i: f"(column {i})" for i in others})


def _is_caption(row: Sequence[Any], inputs: Sequence[int], used: Iterable[int]) -> bool:
    """Return whether a row holds units or a rule, and no run. `inputs` are the numeric ones."""

    def is_text(cell: Any) -> bool:
        return isinstance(cell, str) and cell.lower() not in ("", *_FLAGS) and not _readings(cell)

    # The unit of a pure number may be left out, or written as 1.
    has_number = any(not is_text(row[i]) and row[i] not in ("", "1", 1) for i in used)
    return any(is_text(row[i]) for i in inputs) and not has_number


def _readings(text: str) -> dict[str, float]:
    """Return the value of a text under each decimal mark with which it is a number."""
    found = {}
    for mark, pattern in _NUMBERS.items():
        if pattern.fullmatch(text):
            plain = text.lower().replace("−", "-").replace("d", "e")
            found[mark] = float(re.sub(rf"[^-+\de{mark}]", "", plain).replace(",", "."))
    return found


def _proven_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks without which some cell would be no number."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for found in readings if len(found) == 1 for mark in found}


def _numbers(
    cells: Any, name: str, sheet: SavedSheet, decimal: str | None, marks: set[str]
) -> list[float]:
    """Read a column. `marks` are the decimal marks that the file's numbers show."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    # A cell such as 1,268.5 shows that this column's 1,268 is in thousands too.
    is_grouped = any(len(re.findall("[.,]", text)) > 1 and _readings(text) for text in texts)
    marks = _proven_marks(texts) or marks

    def number(line: int, cell: Any) -> float:
        if isinstance(cell, Real):
            return float(cell)
        text, where = str(cell), f"Line {line} of {sheet.name} has {cell!r} in the column {name!r}"
        if text.lower() in _BLANKS or text.lower() in _FLAGS:
            return float(_FLAGS.get(text.lower(), math.nan))
        if not (found := _readings(text)) or (decimal and decimal not in found):
            raise ValueError(
                f"{where}, which is not a number{f' with {decimal=}' * bool(found)}. Correct it, "
                "or empty it if that run failed. A column of categories is marked with cat_dims=."
            )
        if decimal or len({*found.values()}) == 1:
            return found[decimal or min(found)]
        own = "," if "," in text else "."  # Taken as the decimal mark.
        if len(marks) == 1 and (own in marks or is_grouped):
            return found[min(marks)]
        if own == "." and not marks and sheet.separator != ";":
            return found["."]
        raise ValueError(
            f"{where}, which is ambiguous: its {_MARKS[own]} may be a decimal mark or separate "
            f"thousands. Pass decimal='.' to read {found['.']:g}, or decimal=',' for "
            f"{found[',']:g}."
        )

    return [number(line, cell) for line, cell in cells.items()]


def _labels(cells: Any, mark: str) -> Any:
    """Read a column of categories, as numbers or flags if all are. Only an empty cell is blank."""
    texts = {cell for cell in cells if isinstance(cell, str) and cell}
    values: dict[Any, Any] = {"": None}
    if all(mark in _readings(text) for text in texts):
        values |= {text: _readings(text)[mark] for text in texts}
    elif all(text.lower() in _FLAGS for text in texts):
        values |= {text: _FLAGS[text.lower()] for text in texts}
    return cells.map(lambda cell: values.get(cell, cell)).astype(object)
