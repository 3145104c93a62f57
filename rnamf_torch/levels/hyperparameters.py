"""Hyperparameters as dictionaries in the user's units, in and out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import as_float64, keys_of, scaling_of
from rnamf_torch.levels.gp import LevelGP
from rnamf_torch.levels.level import Level
from rnamf_torch.scales import NO_FLOOR, Transforms, scale_of

VERSION = 4  # Of a model file, a state dict and a level's dictionary.
_KEYS = (
    "lengthscale",
    "outputscale",
    "mean",
    "slope",
    "nugget",
    "noise",
    "uncertain_terms",
    "calibration",
)
_AVERAGING_KEYS = ("kernel", "weight", "warp", "ridge", "solver_noise", "input_kernel", "others")
_LEVEL_KEYS = (
    "version",
    "log_inputs",
    "log_lower",
    "log_outputs",
    "smooth_link",
    "outliers",
    "approximate",
    "landmarks",
    "span",
    "noise_surface",
    "lower_weights",
)


@torch.no_grad()
def read_hyperparameters(level: Level) -> dict[str, Any]:
    """One level's values: those of its heaviest component, with any others under `"others"`."""
    inputs, lower, outputs, smooth_link = level.transforms
    kernel = level.heaviest.covar_module
    choices = {
        "log_inputs": not inputs.is_linear and inputs.floor.tolist(),
        "log_lower": float(lower.floor),
        "log_outputs": int(outputs.sign),
        "smooth_link": smooth_link,
        "approximate": bool(level.approximate),
        "landmarks": level.landmarks.tolist(),
        "lower_weights": level.lower_weights.tolist(),
        "noise_surface": level.noise_surface.tolist(),
        "outliers": level.outliers.tolist(),
        "span": kernel.span.any() and kernel.span.tolist(),
    }
    shared = {key: value for key, value in choices.items() if value}
    is_plain = kernel.white == 0 and kernel.input_kernel is None and level.heaviest.calibration == 1
    if shared or len(level) > 1 or not is_plain:
        shared["version"] = VERSION  # Without it, the values are as version 1 has them.
    if level.infers_noise and level.surface is not None:
        shared["noise"] = float(level.surface(level.runs.X).mean())
    if len(level) == 1:
        return {**_read_component(level.heaviest), **shared}
    heaviest, *others = (
        {"kernel": gp.covar_module.family.name, "weight": float(gp.weight), **_read_component(gp)}
        for gp in sorted(level.components, key=lambda gp: -float(gp.weight))
        if gp.weight > 0
    )
    return {**heaviest, "others": others, **shared}


def _read_component(gp: LevelGP) -> dict[str, Any]:
    kernel, trend = gp.covar_module, gp.mean_module
    values: dict[str, Any] = {
        "lengthscale": kernel.lengthscale.tolist(),
        "outputscale": float(kernel.outputscale / gp.calibration),
        "mean": float(trend.constant),
        "nugget": float(gp.noise.nugget),
    }
    if len(trend.coefficients) > 1:
        values["slope"] = float(trend.slope)
    if gp.noise.log_noise is not None:
        values["noise"] = float(gp.noise.inferred / gp.calibration)
    if kernel.input_kernel is not None:
        values["input_kernel"] = {k: v.tolist() for k, v in kernel.input_kernel.named_parameters()}
    if kernel.white > 0:
        values["solver_noise"] = float(kernel.white) * values["outputscale"]
    if gp.calibration != 1:
        values["calibration"] = float(gp.calibration)
    if gp.uncertain_terms > 0:
        values["uncertain_terms"] = int(gp.uncertain_terms)
    if kernel.warp_rate is not None:
        rows = (kernel.warp_rate, kernel.center[: kernel.dim], kernel.width[: kernel.dim])
        values["warp"] = torch.stack(rows).tolist()
    if kernel.ridge is not None:
        values["ridge"] = (kernel.ridge / kernel.width[: kernel.dim]).tolist()
    return values


def require_version(version: Any, subject: str) -> None:
    """Refuse stored values from a later release. `subject` ends in its verb."""
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{subject} format version {version}, newer than this release reads ({VERSION}). "
            "Upgrade rnamf_torch."
        )


def as_levels(hyperparameters: Any, count: int) -> Sequence[Mapping[str, Any]]:
    """Check that there is one dictionary a level."""
    is_list = isinstance(hyperparameters, (list, tuple)) and len(hyperparameters) == count
    if not is_list or not all(isinstance(values, Mapping) for values in hyperparameters):
        raise ValueError(f"hyperparameters must be a list of {count} dictionaries, one a level.")
    return hyperparameters


@torch.no_grad()
def assign_hyperparameters(
    levels: Sequence[Level], index: int, values: Mapping[str, Any], centered: bool
) -> None:
    """The inverse of `read_hyperparameters`. Values that name no kernel go to the first."""
    level, what = levels[index], f"hyperparameters at level {index}"
    require_version(values.get("version", 1), f"{what} have")
    entries, known = [values, *values.get("others", ())], [f.name for f in level.families]
    names = [entry.get("kernel", known[0]) for entry in entries]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{what} are for the kernel {unknown[0]!r}, but the model has {known}. "
            "Pass the same kernel= as the model that they came from."
        )
    runs = level.all_runs

    def table(key: str, columns: int, default: Any) -> Tensor:
        value = as_float64(values.get(key, default), f"{what}, {key!r},").to(runs.y)
        if value.numel() % columns or not value.isfinite().all():
            raise ValueError(f"{what}: {key!r} must hold finite rows of {columns}.")
        return value.reshape(-1, columns)

    dim = runs.X.shape[-1]
    if len(values.get("outliers", ())):
        level.set_all_runs(runs, table("outliers", dim + 1, None))
    transforms = Transforms(
        scale_of(table("log_inputs", dim, [0.0] * dim)[0]),
        scale_of(table("log_lower", 1, 0.0)[0, 0]),
        scale_of(NO_FLOOR * table("log_outputs", 1, 0.0)[0, 0].sign()),
        bool(values.get("smooth_link")),
    )
    if not (fits := transforms.outputs.fits(level.runs.y)).all():
        raise ValueError(
            f"{what} are for outputs of one sign, on the log scale, but row "
            f"{int((~fits).nonzero()[0])} has the other. Call fit() instead."
        )
    level.approximate.fill_(bool(values.get("approximate")))
    level.landmarks = table("landmarks", dim, []).clone()
    level.lower_weights = table("lower_weights", max(index, 1), [])[:1].flatten()[:index].clone()
    scaling = scaling_of([each.runs for each in levels], index, transforms, centered)
    for gp, entry in zip(level.arrange(scaling, names), entries):
        _assign_component(gp, entry, what)
        gp.covar_module.span.copy_(table("span", dim, [0.0] * dim))
    level.leave_noise_to_surface()


def _assign_component(gp: LevelGP, values: Mapping[str, Any], what: str) -> None:
    kernel, trend = gp.covar_module, gp.mean_module
    if unknown := [key for key in values if key not in _KEYS + _AVERAGING_KEYS + _LEVEL_KEYS]:
        raise ValueError(f"{what} has the unknown keys {unknown}. Use only {list(_KEYS)}.")

    def number(key: str, default: float | None, sign: str = "", count: int = 1) -> Tensor:
        if values.get(key, default) is None:
            raise ValueError(f"{what} has no {key!r}. Give it, or call fit() instead.")
        if (keys := keys_of(values.get(key))) and keys != [str(i) for i in range(len(keys))]:
            raise ValueError(
                f"{what}: {key!r} is labelled {keys}. Give a list in the inputs' order, the lower "
                "output's last."
            )
        value = as_float64(values.get(key, default), f"{what}, {key!r},").to(kernel.width).flatten()
        allowed = {"": value.isfinite(), "positive ": value > 0, "non-negative ": value >= 0}[sign]
        if len(value) != count or not (value.isfinite() & allowed).all():
            hint = ", the lower output's last" if count == kernel.dim + 1 and level_above else ""
            raise ValueError(
                f"{what}: {key!r} must be {count} finite {sign}number{'s' * (count > 1)}{hint}, "
                f"not {value.tolist()}."
            )
        return value.squeeze()

    level_above = kernel.is_augmented
    for name, value in values.get("input_kernel", {}).items():
        if kernel.input_kernel is None:
            raise ValueError(f"{what} are for a GPyTorch kernel. Pass it again as kernel=.")
        kernel.input_kernel.get_parameter(name).copy_(as_float64(value, f"{what}, {name!r},"))
    if kernel.warp_rate is not None:
        rate, center, width = number("warp", None, count=3 * kernel.dim).reshape(3, -1)
        kernel.warp_rate.copy_(rate)
        kernel.center[: kernel.dim], kernel.width[: kernel.dim] = center, width
    if kernel.ridge is not None:
        kernel.ridge.copy_(number("ridge", None, count=kernel.dim) * kernel.width[: kernel.dim])
    kernel.lengthscale = number("lengthscale", None, "positive ", len(kernel.width))
    outputscale = number("outputscale", None, "positive ")
    gp.calibration.copy_(number("calibration", 1.0, "positive "))
    kernel.outputscale = gp.calibration * outputscale
    kernel.white.copy_(number("solver_noise", 0.0, "non-negative ") / outputscale)
    gp.noise.nugget.copy_(number("nugget", float(gp.noise.nugget), "non-negative "))
    if gp.noise.log_noise is not None:
        noise = gp.calibration * number("noise", None, "positive ")
        gp.noise.log_noise.copy_((noise / trend.unit**2).log())

    terms = len(trend.coefficients)
    mean, slope = number("mean", None if terms else 0.0), number("slope", 0.0)
    uncertain_terms = number("uncertain_terms", 0, "non-negative ")
    if (mean != 0 and terms < 1) or (slope != 0 and terms < 2) or uncertain_terms > terms:
        raise ValueError(
            f"{what} has a term that its trend lacks. A 'mean' needs trend='constant' or 'linear', "
            "and a 'slope' needs trend='linear' and a level above 0."
        )
    height = mean + slope * trend.origin - trend.center
    trend.coefficients.copy_(torch.stack([height, slope * trend.width])[:terms] / trend.unit)
    gp.uncertain_terms.copy_(uncertain_terms)
    gp.weight.copy_(number("weight", 1.0, "positive "))
    gp.has_values.fill_(1)
