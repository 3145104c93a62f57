"""The model file: plain containers and tensors, with a version (see docs/formats.md)."""

from __future__ import annotations

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

from rnamf_torch.data import no_data_warnings
from rnamf_torch.kernels import Factor

FORMAT = "rnamf_torch.model"
VERSION = 1


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write an emulator's runs, options and state."""
    runs = [gp.runs for gp in model.levels]
    X, y, noise = ([part.detach().cpu().clone() for part in parts] for parts in zip(*runs))
    content = {
        "train_X": X,
        "train_Y": y,
        "train_Yvar": noise,
        "kernel": "custom" if isinstance(model.kernel, Factor) else model.kernel,
        "members": [gp.covar_module.family.name for gp in model.components.at(0)],
        "trend": model.trend,
        "infer_noise": [gp.noise.log_noise is not None for gp in model.levels],
        "input_names": model.input_names,
        "fidelities": model.fidelities,
        "state": {name: value.cpu() for name, value in model.state_dict().items()},
    }
    _write(path, content)


def load(cls: Any, path: str | os.PathLike[str], kernel: Factor | None) -> Any:
    """Build an emulator of this class from what `save` wrote."""
    content = _read(path)
    if (content["kernel"] == "custom") != (kernel is not None):
        raise ValueError(
            f"Pass kernel= to load {path} if, and only if, it was saved with a Factor."
        )
    with no_data_warnings():
        model = cls(
            *(content[key] for key in ("train_X", "train_Y", "train_Yvar")),
            kernel=kernel or content["kernel"],
            trend=content["trend"],
            infer_noise=content["infer_noise"],
        )
    model.input_names, model.fidelities = content["input_names"], content["fidelities"]
    model.load_state_dict(content["state"])
    return model.eval()


def _write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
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


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content that `_write` was given, without running any code from the file."""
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
