"""Finding a table in a file as it was saved: a CSV, a text table or a workbook (docs/tables.md).

The user has named the columns, so the separator, the encoding and the header's row are those under
which all these names appear.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

from rnamf_torch.data.labels import text_of

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # How xlsx or ods, and xls, begin.
_SEPARATORS = (",", ";", "\t", "|")
_HEADER_LINES = 200  # The header is among this many first lines.
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
_WORD = re.compile(r'"[^"]*"|\S+')
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')  # It ends at two spaces.
_NUMBER = re.compile(r"[-+]?[.,]?\d[-+.,\dedED]*")
_COMMENT = re.compile(r"\s*#(?!N/A|\w+[!?]|DIV/0|\d)")  # Not a spreadsheet's error, or "#3".


class SavedSheet(NamedTuple):
    """The cells under a header. Those of a text file are all text.

    Attributes:
        name: The file's, for messages.
        columns: The position of each column that was asked for, by the user's name for it.
        rows: The cells of each row, as many as the header has, by the number of its line.
        separator: None for a workbook.
    """

    name: str
    columns: dict[str, int]
    rows: dict[int, list[Any]]
    separator: str | None


def open_sheet(path: Path, names: Sequence[str], sheet: str | int | None) -> SavedSheet:
    """Return the part of a file that lies under a header with all these names."""
    content = path.read_bytes()
    if content.startswith(_WORKBOOK_MARKS):
        return _from_workbook(path, names, sheet)
    if sheet is not None:
        raise ValueError(f"{path.name} is a text file, which has no sheets. Leave sheet= out.")
    lines, seen = _decoded(content).replace("\r\n", "\n").replace("\r", "\n").split("\n"), []
    are_numbers = all(map(_NUMBER.fullmatch, names))  # They could be found among the runs.
    for start, separator, header in _possible_headers(lines[: 1 if are_numbers else _HEADER_LINES]):
        seen.append(header)
        if columns := _positions(header, names, path.name):
            rows = _text_rows(lines, start, separator, len(header), path.name)
            return _under_header(path.name, header, columns, rows, separator)
    raise _no_header(path.name, seen, names)


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _from_workbook(path: Path, names: Sequence[str], sheet: str | int | None) -> SavedSheet:
    import pandas

    options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
    frames = pandas.read_excel(path, sheet_name=None if sheet is None else [sheet], **options)
    found, seen = {}, []
    for title, frame in frames.items():
        name, rows = f"{path.name}, sheet {title!r}", frame.to_numpy().tolist()
        for start, cells in enumerate(rows[:_HEADER_LINES]):
            seen.append(header := [*map(text_of, cells)])
            if columns := _positions(header, names, name):
                below = dict(enumerate(rows[start + 1 :], start + 2))
                found[title] = _under_header(name, header, columns, below, None)
                break
    if not found:
        raise _no_header(path.name, seen, names)
    if len(found) > 1:
        raise ValueError(f"{path.name} has these columns in {[*found]}. Choose one with sheet=.")
    return [*found.values()][0]


def _possible_headers(lines: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield a line's index, a separator, and the names that it would find there.

    Spaces come last, as a title's words may include the names.
    """
    for (index, line), separator in product(enumerate(lines), _SEPARATORS):
        for text in (line, _without_comment_mark(line)):
            yield index, separator, _split([text], separator)[0]
    for (index, line), pattern in product(enumerate(lines), (_WORD, _PHRASE)):
        words = pattern.findall(_without_comment_mark(line))
        yield index, " ", [word.strip('"') for word in words]


def _without_comment_mark(header: str) -> str:
    """NumPy and gnuplot put one before a header. The other characters keep their places."""
    return re.sub(r"^(\s*)[#%]", r"\1 ", header)


def _positions(header: Sequence[str], names: Sequence[str], file: str) -> dict[str, int] | None:
    """Return where each name is, or None if one is missing."""
    matches = {name: _matches(header, name) for name in names}
    if not all(matches.values()):
        return None
    for name, found in matches.items():
        if len(found) > 1 or [*matches.values()].count(found) > 1:
            raise ValueError(
                f"In {file}, {name!r} does not pick out one column of its own: it fits "
                f"{[header[i].strip() for i in found]}. Rename a column, or give its exact name."
            )
    return {name: found[0] for name, found in matches.items()}


def _matches(header: Sequence[str], name: str) -> list[int]:
    """Find a name exactly; or else in any case and spacing; or else before a unit in brackets."""

    def folded(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())

    def without_unit(text: str) -> str:
        return folded(_UNIT.sub("", text.strip()))

    for form, wanted in ((str.strip, name), (folded, folded(name)), (without_unit, folded(name))):
        if found := [i for i, cell in enumerate(header) if form(cell) == wanted]:
            return found
    return []


def _no_header(file: str, seen: Sequence[list[str]], names: Sequence[str]) -> ValueError:
    nearest = max(seen, key=lambda row: sum(bool(_matches(row, n)) for n in names), default=[])
    missing = [name for name in names if not _matches(nearest, name)]
    return ValueError(
        f"{file} has no column {missing[0]!r}. The nearest thing to a header is "
        f"{str([cell.strip() for cell in nearest])[:300]}. Check the spelling, or add a header. If "
        "the letters look wrong, save the file as UTF-8."
    )


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Split whole rows into cells. pandas would pad the short ones, and so hide them."""
    return [*csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")] or [[]]


def _text_rows(
    lines: Sequence[str], start: int, separator: str, width: int, file: str
) -> dict[int, list[str]]:
    """Return the rows under the header at `start`, by the number of their first line."""
    if separator == " ":
        body = enumerate(lines[start + 1 :], start + 2)
        kept = {n: line for n, line in body if line.strip() and not _COMMENT.match(line)}
        return _spaced_rows(_without_comment_mark(lines[start]), kept, width, file)
    text = io.StringIO("\n".join(lines[start + 1 :]))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    rows, number = {}, start + 2
    for cells in reader:
        if any("\n" in cell and cell.count(separator) >= width - 1 for cell in cells):
            raise ValueError(f"Line {number} of {file} opens a quote, and does not close it.")
        if not (cells and _COMMENT.match(cells[0]) and len(cells) != width):
            rows[number] = cells
        number = start + 2 + reader.line_num
    return rows


def _spaced_rows(header: str, lines: dict[int, str], width: int, file: str) -> dict[int, list[str]]:
    """Split rows at spaces. A blank cell shows only by an extra space, or by aligned columns."""
    single = dict(zip(lines, _split([*lines.values()], " ")))
    if len(_split([header], " ")[0]) == width and {*map(len, single.values())} == {width}:
        return single
    words = {number: [*_WORD.finditer(line)] for number, line in lines.items()}
    full = [row for row in words.values() if len(row) == width]
    is_padded = all("  " in row[0].string for row in full)
    # In aligned columns, all the cells of one begin at the same place, or end there.
    starts = [{word.start() for word in column} for column in zip(*full)]
    ends = [{word.end() for word in column} for column in zip(*full)]
    rows = {number: [word[0].strip('"') for word in row] for number, row in words.items()}
    for number, row in words.items():
        if len(row) >= width or not any(_NUMBER.fullmatch(word[0]) for word in row):
            continue
        cells = [""] * width
        for word, text in zip(row, rows[number]):
            edges = enumerate(zip(starts, ends))
            places = [i for i, (a, b) in edges if a == {word.start()} or b == {word.end()}]
            if not is_padded or len(places) != 1:
                raise ValueError(
                    f"Line {number} of {file} has {len(row)} cells under {width} names, and spaces "
                    "cannot show which is blank. Write NaN there, or save it with commas or tabs."
                )
            cells[places[0]] = text
        rows[number] = cells
    return rows


def _under_header(
    file: str,
    header: list[str],
    columns: dict[str, int],
    rows: dict[int, list[Any]],
    separator: str | None,
) -> SavedSheet:
    """Drop empty rows and repeats of the header, and refuse a row that is longer than it."""
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    width, kept = named if separator else len(header), {}
    # Rows may all end in a separator. One that is longer than the rest has a comma too many.
    usual = max(len(header), median_low([*map(len, rows.values())] or [0]))
    for number, cells in rows.items():
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        is_split = separator == "," and len(cells) > usual and any(map(str.isdigit, cells))
        if is_split or any(cell != "" for cell in cells[width:]):
            cause = " A comma inside a number, as in 0,5 or 1,268, does that." * (separator == ",")
            raise ValueError(
                f"Line {number} of {file} has more cells than the header has names, {width}: "
                f"{str(cells)[:200]}.{cause} Mend that line, or name every column."
            )
        cells = [*cells[:width], *[""] * (width - len(cells))]
        is_header = all(text_of(cells[i]) == header[i].strip() for i in columns.values())
        if any(cell != "" for cell in cells) and not is_header:
            kept[number] = cells
    return SavedSheet(file, columns, kept, separator)
