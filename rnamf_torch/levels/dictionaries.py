"""A level's hyperparameters as the dictionary that users see and give (see docs/api.md)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import Range, as_float64, keys_of, scaling_of
from rnamf_torch.formats import VERSION, require_version
from rnamf_torch.levels.hyperparameters import Hyperparameters
from rnamf_torch.levels.level import Level
from rnamf_torch.scales import Transforms, confined

_PLAIN_KEYS = [
    *("lengthscale", "outputscale", "mean", "slope"),
    *("nugget", "noise", "uncertain_terms", "calibration"),
]
_OTHER_KEYS = [
    *("kernel", "weight", "warp", "ridge", "solver_noise", "input_kernel", "others", "version"),
    *("scales", "log_inputs", "log_lower", "log_outputs", "smooth_link", "outliers", "span"),
    *("approximate", "landmarks", "noise_surface", "lower_weights"),
]


@torch.no_grad()
def to_dictionary(level: Level) -> dict[str, Any]:
    """Return the heaviest component's values and the level's choices, with `"others"` if any."""
    components = sorted(level.read_hyperparameters(), key=lambda component: -component.weight)
    span = components[0].coordinates.span
    choices = level.transforms.to_entries(level.runs.X.new_empty(level.dim)) | {
        "smooth_link": bool(level.smooth_link),
        "approximate": bool(level.approximate),
        "landmarks": level.landmarks.tolist(),
        "lower_weights": level.lower_weights.tolist(),
        "noise_surface": level.noise_surface.tolist(),
        "outliers": level.outliers.tolist(),
        "span": span is not None and span.tolist(),
    }
    shared = {key: value for key, value in choices.items() if value}
    first, *others = (_entries(component, level) for component in components)
    if shared or len(level) > 1 or {"solver_noise", "input_kernel", "calibration"} & first.keys():
        shared["version"] = VERSION  # Without it, the values are as version 1 has them.
    if level.infers_noise and level.surface is not None:
        shared["noise"] = float(level.surface(level.runs.X).mean())
    if len(level) == 1:
        return first | shared
    first, *others = (
        {"kernel": component.family.name, "weight": component.weight} | entries
        for component, entries in zip(components, [first, *others])
    )
    return first | {"others": others} | shared


def _entries(values: Hyperparameters, level: Level) -> dict[str, Any]:
    """Return one component's entries. Its variances are as they were estimated, before widening."""
    values, coordinates = values.widened(1 / values.calibration), values.coordinates
    center, width = coordinates.center[: level.dim], coordinates.width[: level.dim]
    entries: dict[str, Any] = {
        "lengthscale": (coordinates.width * coordinates.lengthscale).tolist(),
        "outputscale": float(values.outputscale),
        "mean": float(values.trend_constant),
        "nugget": float(values.nugget),
    }
    if level.trend_terms > 1:
        entries["slope"] = float(values.trend_slope)
    if level.infers_noise:
        entries["noise"] = float(values.noise_variance)
    if values.input_kernel is not None:
        entries["input_kernel"] = {k: v.tolist() for k, v in values.input_kernel.named_parameters()}
    if values.solver_noise_variance > 0:
        entries["solver_noise"] = float(values.solver_noise_variance)
    if values.calibration != 1:
        entries["calibration"] = values.calibration
    if len(values.uncertain_terms):
        entries["uncertain_terms"] = len(values.uncertain_terms)
    if coordinates.warp_rate is not None:
        entries["warp"] = torch.stack([coordinates.warp_rate, center, width]).tolist()
    if coordinates.ridge is not None:
        entries["ridge"] = (coordinates.ridge / width).tolist()
    return entries


def as_levels(hyperparameters: Any, count: int) -> Sequence[Mapping[str, Any]]:
    """Check that there is one dictionary a level."""
    is_list = isinstance(hyperparameters, (list, tuple)) and len(hyperparameters) == count
    if not is_list or not all(isinstance(values, Mapping) for values in hyperparameters):
        raise ValueError(f"hyperparameters must be a list of {count} dictionaries, one a level.")
    return hyperparameters


@torch.no_grad()
def assign_dictionary(
    levels: Sequence[Level], index: int, given: Mapping[str, Any], centered: bool, bounds: Range
) -> None:
    """Invert `to_dictionary` for one level. Values that name no kernel go to the first."""
    level, what = levels[index], f"hyperparameters at level {index}"
    require_version(given.get("version", 1), f"{what} have")
    entries, known = [given, *given.get("others", ())], [f.name for f in level.families]
    names = [entry.get("kernel", known[0]) for entry in entries]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{what} are for the kernel {unknown[0]!r}, but the model has {known}. "
            "Pass the same kernel= as the model that they came from."
        )
    runs, dim = level.all_runs, level.dim

    def table(key: str, columns: int, default_rows: int = 1) -> Tensor:
        value = as_float64(given.get(key, [0.0] * columns * default_rows), f"{what}, {key!r},")
        if value.numel() % columns or not value.isfinite().all():
            raise ValueError(f"{what}: {key!r} must hold finite rows of {columns}.")
        return value.to(runs.y).reshape(-1, columns)

    if len(given.get("outliers", ())):
        level.set_all_runs(runs, table("outliers", dim + 1))
    is_smooth = bool(given.get("smooth_link"))
    transforms = Transforms.from_entries(table, dim)._replace(smooth_link=is_smooth)
    if transforms.outputs.is_normal:  # Plain values also serve for an output that is clipped.
        lower, upper = runs.y.new_tensor(bounds)
        outputs = confined(transforms.outputs, lower, upper)
        transforms = transforms._replace(outputs=outputs)
    if not (is_inside := transforms.outputs.contains(level.runs.y)).all():
        row, ends = int((~is_inside).nonzero()[0]), Range(*map(float, transforms.outputs.support()))
        cause = f"within {ends}, but row {row} is outside"
        if not transforms.outputs.is_bounded:
            cause = f"of one sign, on the log scale, but row {row} has the other"
        raise ValueError(f"{what} are for outputs {cause}. Call fit() instead.")
    level.approximate.fill_(bool(given.get("approximate")))
    level.landmarks = table("landmarks", dim, 0).clone()
    level.lower_weights = table("lower_weights", max(index, 1), 0)[:1].flatten()[:index].clone()
    scaling = scaling_of([other.runs for other in levels], index, transforms, centered)
    gps = level.arrange(scaling, names)
    values = [_read(e, gp.read_hyperparameters(), level, what) for e, gp in zip(entries, gps)]
    level.write_hyperparameters(gps, values)
    for gp in gps:
        gp.covar_module.span.copy_(table("span", dim))


def _read(
    entries: Mapping[str, Any], blank: Hyperparameters, level: Level, what: str
) -> Hyperparameters:
    """Check one component's entries. `blank` gives its family, scales and units."""
    if unknown := [key for key in entries if key not in _PLAIN_KEYS + _OTHER_KEYS]:
        raise ValueError(f"{what} has the unknown keys {unknown}. Use only {_PLAIN_KEYS}.")
    coordinates, dim, terms = blank.coordinates, level.dim, level.trend_terms

    def number(key: str, default: float | None, sign: str = "", count: int = 1) -> Tensor:
        if entries.get(key, default) is None:
            raise ValueError(f"{what} has no {key!r}. Give it, or call fit() instead.")
        if (keys := keys_of(entries.get(key))) and keys != [str(i) for i in range(len(keys))]:
            raise ValueError(
                f"{what}: {key!r} is labelled {keys}. Give a list in the inputs' order, the lower "
                "output's last."
            )
        value = (
            as_float64(entries.get(key, default), f"{what}, {key!r},").to(blank.nugget).flatten()
        )
        allowed = {"": value.isfinite(), "positive ": value > 0, "non-negative ": value >= 0}[sign]
        if len(value) != count or not (value.isfinite() & allowed).all():
            hint = ", the lower output's last" * (count == dim + 1 and coordinates.has_link)
            raise ValueError(
                f"{what}: {key!r} must be {count} finite {sign}number{'s' * (count > 1)}{hint}, "
                f"not {value.tolist()}."
            )
        return value.squeeze()

    for name, value in entries.get("input_kernel", {}).items():
        if blank.input_kernel is None:
            raise ValueError(f"{what} are for a GPyTorch kernel. Pass it again as kernel=.")
        blank.input_kernel.get_parameter(name).copy_(as_float64(value, f"{what}, {name!r},"))
    center, width, rate, ridge = coordinates.center, coordinates.width, None, None
    if blank.family.warped:
        rate, center[:dim], width[:dim] = number("warp", None, count=3 * dim).reshape(3, -1)
    if blank.family.ridged:
        ridge = number("ridge", None, count=dim) * width[:dim]
    lengthscale = number("lengthscale", None, "positive ", len(width)) / width
    values = blank._replace(
        coordinates=replace(coordinates, lengthscale=lengthscale, warp_rate=rate, ridge=ridge),
        outputscale=number("outputscale", None, "positive "),
        calibration=float(number("calibration", 1.0, "positive ")),
        solver_noise_variance=number("solver_noise", 0.0, "non-negative "),
        nugget=number("nugget", float(blank.nugget), "non-negative "),
        weight=float(number("weight", 1.0, "positive ")),
    )
    if level.infers_noise:
        values = values._replace(noise_variance=number("noise", None, "positive "))
    mean, slope = number("mean", None if terms else 0.0), number("slope", 0.0)
    uncertain_terms = number("uncertain_terms", 0, "non-negative ")
    if (mean != 0 and terms < 1) or (slope != 0 and terms < 2) or uncertain_terms > terms:
        raise ValueError(
            f"{what} has a term that its trend lacks. A 'mean' needs trend='constant' or 'linear', "
            "and a 'slope' needs trend='linear' and a level above 0."
        )
    return values.widened(values.calibration)._replace(
        trend_height=mean + slope * coordinates.link_origin,
        trend_slope=slope,
        uncertain_terms=mean.new_ones(int(uncertain_terms)),
    )
