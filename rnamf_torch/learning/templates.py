"""Files and arguments in which each `{name}` is filled in (see docs/programs.md)."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_FORMAT = r"(?::(?P<format>\d*\.\d+[eEfFgG]|\d+d))?"  # For a solver with fields of a fixed width.
# `${name}` belongs to shells and to OpenFOAM. `{{name}}` may be meant as it stands.
_ANY_NAME = re.compile(r"(?<![${])\{(?P<name>[^\W\d]\w*)" + _FORMAT + r"\}")


class Template(NamedTuple):
    """A file's content or a command's argument.

    Attributes:
        place: Where a file goes in a run's folder, or what messages call an argument.
        text: Bytes that are not UTF-8 are escaped, and so come back as they were.
        mode: A file's permissions.
    """

    place: str
    text: str
    mode: int = 0

    @property
    def is_binary(self) -> bool:
        """Whether it is only copied."""
        return "\0" in self.text

    def used(self, names: Iterable[str]) -> set[str]:
        """Return those of the names that it has a place for."""
        matches = () if self.is_binary else _pattern(names).finditer(self.text)
        return {match["name"] for match in matches}

    def unknown(self, names: Iterable[str]) -> Iterator[tuple[str, int]]:
        """Yield each other name in braces, with its line."""
        known = set(names)
        for match in () if self.is_binary else _ANY_NAME.finditer(self.text):
            if match["name"] not in known:
                yield match["name"], self.text.count("\n", 0, match.start()) + 1

    def filled(self, values: Mapping[str, Any]) -> str:
        """Return the text with these values, in one pass, so that braces in a value stay."""

        def text_of(match: re.Match[str]) -> str:
            value = values[match["name"]]
            try:
                return format(value, match["format"]) if match["format"] else str(value)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{self.place} has {match[0]}, but that format does not suit {value!r}. Use d "
                    "only for one of the integer_dims, and no format for a label."
                ) from None

        return self.text if self.is_binary else _pattern(values).sub(text_of, self.text)


def as_bytes(text: str) -> bytes:
    """Invert the decoding of `read_templates`."""
    return text.encode(errors="surrogateescape")


def read_templates(paths: Any) -> list[Template]:
    """Read files, and folders with all that they hold. Each keeps its name in a run's folder."""
    templates: dict[str, Template] = {}
    for given in [paths] if isinstance(paths, (str, os.PathLike)) else paths:
        if not (path := Path(os.path.abspath(given))).exists():
            raise FileNotFoundError(f"The template {path} does not exist. Check its path.")
        for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            place, mode = file.relative_to(path.parent).as_posix(), file.stat().st_mode
            if place in templates:
                raise ValueError(f"Two templates would both be copied to {place!r}. Rename one.")
            text = file.read_bytes().decode(errors="surrogateescape")
            templates[place] = Template(place, text, stat.S_IMODE(mode) | stat.S_IWUSR)
    return list(templates.values())


def _pattern(names: Iterable[str]) -> re.Pattern[str]:
    return re.compile(
        r"(?<!\$)\{(?P<name>" + "|".join(map(re.escape, names)) + ")" + _FORMAT + r"\}"
    )
