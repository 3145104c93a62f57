"""The model file: plain containers and tensors, with a version (see docs/formats.md)."""

from __future__ import annotations

import contextlib
import math
import os
import stat
import uuid
import zipfile
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import torch
from gpytorch.kernels import Kernel

from rnamf_torch.data import (
    BoundsByLevel,
    Categories,
    Table,
    no_data_warnings,
    read_levels,
    read_noise_flags,
    read_range,
)
from rnamf_torch.fitting import Choices, read_choices
from rnamf_torch.formats import VERSION, require_version, upgrade_file
from rnamf_torch.kernels import Factor
from rnamf_torch.levels import require_options

if TYPE_CHECKING:
    from rnamf_torch.models.recursive import RecursiveNonAdditiveModel

FORMAT = "rnamf_torch.model"


def save(model: RecursiveNonAdditiveModel, path: str | os.PathLike[str]) -> None:
    """Write an emulator's runs, options and state."""
    levels, rows, infer_noise = zip(*model.records)
    runs = [(X, y.T.squeeze(-1), noise.T.squeeze(-1)) for X, y, noise in levels]
    X, y, noise = ([part.detach().cpu().clone() for part in parts] for parts in zip(*runs))
    names = model.input_names
    content = {
        "format": FORMAT,
        "version": VERSION,
        "train_X": X,
        "train_Y": y,
        "train_Yvar": noise,
        "kernel": "custom" if isinstance(model.kernel, (Factor, Kernel)) else model.kernel,
        "members": model.signature[-1],
        "trend": model.trend,
        "infer_noise": infer_noise,
        "choices": {name: list(flags) for name, flags in zip(Choices._fields, zip(*model.choices))},
        "output_bounds": [
            [[*limits] for limits in level] for level in model.emulator.options.bounds
        ],
        "rows": rows,
        "input_names": None if names is None else [str(name) for name in names],
        "output_names": model.names_of_outputs,
        "output_labels": [names and [*map(_label, names)] for names in model.output_labels],
        "level_names": model.level_names,
        "categories": model.categories.described(),
        "integer_dims": model.schema.space.integers,
        "fidelities": [float(value) for value in model.fidelities],
    }
    state = {name: value.cpu() for name, value in model.state_dict().items()}
    _write(path, {**{key: _plain(value) for key, value in content.items()}, "state": state})


def load(cls: Any, path: str | os.PathLike[str], kernel: Factor | Kernel | None) -> Any:
    """Build an emulator of this class from what `save` wrote."""
    with open(path, "rb") as file:
        content = _read(file, path)
    if (content["kernel"] == "custom") != (kernel is not None):
        raise ValueError(
            f"Pass kernel= to load {path} if, and only if, it was saved with a kernel of your own."
        )
    labels = [names and [*map(_as_label, names)] for names in content["output_labels"]]
    table = _table_of(content)._replace(
        input_names=content["input_names"],
        fidelities=content["fidelities"],
        output_labels=labels,
        level_names=content["level_names"],
    )
    with no_data_warnings():
        model = cls(
            table,
            (),
            kernel=kernel or content["kernel"],
            trend=content["trend"],
            infer_noise=content["infer_noise"],
            output_bounds=_bounds_of(content),
            **content["choices"],
        )
    # A later release may average more kernels, after those that the file has.
    stored, offered = content["members"], model.signature[-1]
    if stored != offered[: len(stored)]:
        raise ValueError(
            f"{path} was saved with the kernels {stored}, not {offered}. Pass the same kernel=."
        )
    space = replace(model.schema.space, integers=tuple(content["integer_dims"]))
    model.schema = replace(model.schema, space=space)
    for record, rows in zip(model.records, content["rows"]):
        record.rows[: len(rows)] = map(str, rows)
    try:
        model.load_state_dict(content["state"])
    except RuntimeError as error:
        raise ValueError(
            f"The state in {path} does not fit its runs and options: {error}"
        ) from error
    # Older versions of torch take the first entry of a vector for a single number.
    for name, value in model.state_dict().items():
        if not value.ndim and content["state"].get(name, value).numel() != 1:
            raise ValueError(f"The state in {path} has several values for {name}, which takes one.")
    return model.eval()


def _label(label: Any) -> Any:
    """Store a label as a number, text or list. A time is a dictionary, and all else is text."""
    if isinstance(label, tuple):
        return [*map(_label, label)]
    if (kind := type(label).__name__) in ("Timestamp", "Timedelta"):
        return {kind: label.isoformat()}
    return label if isinstance(label, (int, float, np.number)) else str(label)


def _as_label(stored: Any) -> Any:
    if isinstance(stored, dict):
        import pandas

        is_span = "Timedelta" in stored
        return (pandas.Timedelta if is_span else pandas.Timestamp)(*stored.values())
    return tuple(map(_as_label, stored)) if isinstance(stored, list) else stored


def _plain(value: Any) -> Any:
    """Replace the numpy scalars and subclasses of `str` that `weights_only` refuses."""
    if isinstance(value, (list, tuple)):
        return [_plain(entry) for entry in value]
    if isinstance(value, str):
        return "".join(value)
    return value.item() if isinstance(value, np.generic) else value


def _write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "x+b") as file:
            if target.exists():
                _copy_permissions(target, draft)
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
            try:
                _read(file, "The file")
            except ValueError as error:
                raise ValueError(f"Not saved, as it would not load. {error}") from error
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, draft: Path) -> None:
    old = source.stat()
    if hasattr(os, "chown"):
        # Only root may give a file away, but any member of its group may keep that.
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, *owner)
    draft.chmod(stat.S_IMODE(old.st_mode))


def _read(file: BinaryIO, path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the content that `_write` was given, without running any code from the file."""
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
    version = content.get("version")
    if isinstance(version, int) and version > 0:
        require_version(version, f"{path} has")
    try:
        upgrade_file(content)
        _require_consistent(content)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"it lacks {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"{path} does not hold a usable model: {cause}") from error
    return content


def _table_of(content: dict[str, Any]) -> Table:
    runs = (content[key] for key in ("train_X", "train_Y", "train_Yvar"))
    return read_levels(*runs, cat_dims=Categories.from_description(content["categories"]))


def _bounds_of(content: dict[str, Any]) -> BoundsByLevel:
    return BoundsByLevel(
        [read_range(limits, "output_bounds") for limits in level]
        for level in content["output_bounds"]
    )


def _require_consistent(content: dict[str, Any]) -> None:
    """Check everything that can be checked without building the model."""
    table = _table_of(content)
    count, dim = len(table.levels), table.levels[0].X.shape[1]
    table.for_model(read_noise_flags(content["infer_noise"], count))
    read_choices(count, **content["choices"])
    require_options(None if content["kernel"] == "custom" else content["kernel"], content["trend"])

    def is_distinct(key: str, kind: type, size: int) -> bool:
        values = content[key]
        is_typed = isinstance(values, list) and all(isinstance(value, kind) for value in values)
        return is_typed and len(set(values)) == len(values) == size

    outputs = [runs.y for runs in table.with_output_dim().levels]
    rules = {
        "version": ("a whole number from 1", content["version"] in range(1, VERSION + 1)),
        "members": ("kernels' names", is_distinct("members", str, len(content["members"]) or 1)),
        "rows": (f"{count} lists of names", len(content["rows"]) == count),
        **{
            key: (
                "for each level None, or a name for each output",
                [len(names or y) for names, y in zip(content[key], outputs, strict=True)]
                == [len(y) for y in outputs],
            )
            for key in ("output_names", "output_labels")
        },
        "output_bounds": (
            "empty, or for each level the bounds of each output",
            [*map(len, _bounds_of(content))] in ([], [len(y) for y in outputs]),
        ),
        "level_names": (
            f"None or {count} different names",
            content["level_names"] is None or is_distinct("level_names", str, count),
        ),
        "input_names": (
            f"None or {dim} different names",
            content["input_names"] is None or is_distinct("input_names", str, dim),
        ),
        "integer_dims": (
            "a list of inputs' positions",
            {*content["integer_dims"]} <= {*range(dim)},
        ),
        "fidelities": (
            f"{count} different finite numbers",
            is_distinct("fidelities", Real, count)
            and all(map(math.isfinite, content["fidelities"])),
        ),
    }
    for key, (rule, holds) in rules.items():
        if not holds:
            raise ValueError(f"{key} must be {rule}, not {content[key]!r}.")
    for name, value in dict(content["state"]).items():
        # GPyTorch's constraints store infinite bounds.
        if not torch.is_tensor(value) or not (name.endswith("_bound") or value.isfinite().all()):
            raise ValueError(f"{name} in its state is not a finite tensor.")
