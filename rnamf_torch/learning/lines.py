"""Reading a file of JSON lines as an editor, a sync tool or a power cut may have left it."""

from __future__ import annotations

import codecs
import json
import re
from typing import Any, NamedTuple

_WIDE = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_STRING = re.compile(r'"(\\.|[^"\\])*("|\\?$)')


class Lines(NamedTuple):
    """A file's content.

    Attributes:
        records: Each line that is not blank, by its number; None where it is no JSON object.
        torn: A last line whose writing was cut short, which is not among them.
        size: The bytes before that.
        encoding: The one that further lines must use.
        needs_newline: Whether the last whole line lacks one.
    """

    records: dict[int, dict[str, Any] | None]
    torn: str
    size: int
    encoding: str
    needs_newline: bool


def read_lines(data: bytes) -> Lines:
    """From UTF-8, or from whatever a byte-order mark declares, with any line ends."""
    encoding = _WIDE.get(data[:2], "utf-8")
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    text = data.decode(encoding, errors)
    lines = re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff"))
    torn = lines.pop() if _is_torn(lines[-1]) else ""
    size = len(text[: len(text) - len(torn)].encode(encoding, errors))
    records = {number: _parse(line) for number, line in enumerate(lines, 1) if line.strip()}
    return Lines(records, torn, size, encoding, needs_newline=not torn and bool(lines[-1]))


def _is_torn(line: str) -> bool:
    """Whether this is only the start of an object. A mistyped one still closes its braces."""
    start = line.rstrip("\0")
    if start.rstrip().endswith("}") and start.count("{") == start.count("}"):
        return False
    bare = _STRING.sub("", start)
    return bare.count("{") > bare.count("}") or (bool(line) and not start)


def _parse(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None
