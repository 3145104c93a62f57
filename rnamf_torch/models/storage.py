"""The model file: plain containers and tensors, with a version (see docs/formats.md)."""

from __future__ import annotations

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

FORMAT = "rnamf_torch.model"
VERSION = 1


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            torch.save({"format": FORMAT, "version": VERSION, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content that `write` was given, without running any code from the file."""
    with open(path, "rb") as file:
        try:
            # torch.load does not verify the checksums that torch.save writes.
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("A checksum is wrong.")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a model file. "
                "Restore it from a copy, or write it again with model.save."
            ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not an rnamf_torch model. Load a file written by model.save.")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')}, newer than this release reads "
            f"({VERSION}). Upgrade rnamf_torch."
        )
    return content
