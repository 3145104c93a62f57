"""Upgrades from earlier format versions (see docs/formats.md).

No other file knows an old format. Each function changes a stored dictionary in place, leaves a
current one alone, and takes the `prefix` under which a module's entries stand.
"""

from __future__ import annotations

import re
from collections.abc import Container
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.scales import STORED_SIZE, log_scale, stored_from_floors

VERSION = 4  # Of a model file, a state dict and a level's hyperparameters.
METHODS = (None, "map", "mle")  # As a state dict numbers the estimators.

# What a level of several outputs stored before version 4, with today's names.
_TABLE_NAMES = {
    "scoring": "projection",
    "trust": "mode_weights",
    "values": "kernel_parameters",
    "root": "output_root",
    "ignored": "outliers",
    "blamed": "worst_outputs",
}


def require_version(version: Any, subject: str) -> None:
    """Refuse stored values from a later release. `subject` ends in its verb."""
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{subject} format version {version}, newer than this release reads ({VERSION}). "
            "Upgrade rnamf_torch."
        )


def upgrade_file(content: dict[str, Any]) -> None:
    """Add the keys that the content of an older model file lacks."""
    if content.get("version") == 1:
        count = len(content["train_X"])
        content |= {"choices": {}, "categories": [], "rows": [[]] * count}
        content["output_names"] = [None] * count
    content.setdefault("output_labels", content["output_names"])
    content.setdefault("level_names", None)
    content.setdefault("integer_dims", [])
    content.setdefault("output_bounds", [])


def upgrade_model(state: dict[str, Any], prefix: str) -> None:
    """Rename a version 2 state of several outputs, which held a whole model for each part."""
    if prefix + "shared.0.scoring" not in state:
        return
    for key in [key for key in state if key.startswith((prefix + "shared.", prefix + "members."))]:
        value, name = state.pop(key), key.removeprefix(prefix)
        name = re.sub(r"^members\.(\d+)\.members", r"parts.\1", re.sub("^shared", "tables", name))
        if name.startswith(("parts.", "tables.")):
            state[f"{prefix}members.{name}"] = value


def upgrade_emulator(state: dict[str, Any], prefix: str) -> None:
    """Check an emulator's version. Before version 4 it did not store its estimator."""
    require_version(int(torch.as_tensor(state.get(prefix + "version", 1))), "The state dict has")
    state[prefix + "version"] = torch.tensor(VERSION)
    state.setdefault(prefix + "estimator", torch.tensor(METHODS.index("map")))


def upgrade_table(state: dict[str, Any], prefix: str, wanted: Container[str]) -> None:
    """Upgrade one level of several outputs, in a state dict or in `hyperparameters`.

    Version 2 stored a field's entries for a few outputs too. Only the `wanted` ones stay.
    """
    if prefix + "scoring" not in state:
        return
    names = ("sign", "box", "center", "unit", "grid", *_TABLE_NAMES)
    old = {name: state.pop(prefix + name) for name in names if prefix + name in state}
    new = {"worst_outputs": torch.zeros(0)} | {_TABLE_NAMES.get(k, k): v for k, v in old.items()}
    if "box" in old and "box" in wanted:
        sign, box = (torch.as_tensor(old[name], dtype=torch.float64) for name in ("sign", "box"))
        new["output_scales"] = log_scale(sign).stored_like(sign)
        new["input_scales"], new["box"] = stored_from_floors(box[:1].flatten()), box[1:]
    state |= {prefix + name: value for name, value in new.items() if name in wanted}


def upgrade_level(state: dict[str, Any], prefix: str, defaults: dict[str, Tensor]) -> None:
    """Give a level the defaults of the choices that its version did not have."""
    for name, value in defaults.items():
        state.setdefault(prefix + name, value)


def upgrade_component(state: dict[str, Any], prefix: str, dim: int) -> None:
    """Upgrade one Gaussian process of `dim` inputs."""
    kernel = prefix + "covar_module."
    if (scales := state.get(kernel + "scales")) is not None and scales.shape[-1:] == (3,):
        state[kernel + "scales"] = torch.nn.functional.pad(scales, (0, STORED_SIZE - 3))
    if kernel + "width" not in state or kernel + "scales" in state:
        return
    width = state[kernel + "width"]
    zero = width.new_zeros(())
    # Version 1 had linear scales and no solver noise. Versions 2 and 3 stored a scale as its floor.
    floors = width.new_zeros(max(dim + 1, len(width)) + 1)
    floors[: len(width)] = state.pop(kernel + "floor", zero)
    floors[-1] = state.pop(kernel + "output_floor", zero)
    state[kernel + "scales"] = stored_from_floors(floors)
    state[kernel + "solver_noise_ratio"] = state.pop(kernel + "white", zero)
    # These came with version 3.
    state.setdefault(kernel + "span", width.new_zeros(2, dim))
    state.setdefault(prefix + "calibration", width.new_ones(()))
