"""Hyperparameters as dictionaries in the user's units, in and out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import as_float64
from rnamf_torch.levels.level import LevelGP

_KEYS = ("lengthscale", "outputscale", "mean", "slope", "nugget", "noise", "uncertain_terms")
_AVERAGING_KEYS = ("kernel", "weight", "warp", "ridge", "others")


@torch.no_grad()
def read_hyperparameters(components: Sequence[LevelGP]) -> dict[str, Any]:
    """One level's values: those of its heaviest kernel, with any others under `"others"`."""
    if len(components) == 1:
        return _read_component(components[0])
    heaviest, *others = (
        {"kernel": gp.covar_module.family.name, "weight": float(gp.weight), **_read_component(gp)}
        for gp in sorted(components, key=lambda gp: -float(gp.weight))
        if gp.weight > 0
    )
    return {**heaviest, "others": others}


def _read_component(gp: LevelGP) -> dict[str, Any]:
    kernel, trend = gp.covar_module, gp.mean_module
    values: dict[str, Any] = {
        "lengthscale": kernel.lengthscale.tolist(),
        "outputscale": float(kernel.outputscale),
        "mean": float(trend.constant),
        "nugget": float(gp.noise.nugget),
    }
    if len(trend.coefficients) > 1:
        values["slope"] = float(trend.slope)
    if gp.noise.log_noise is not None:
        values["noise"] = float(gp.noise.inferred)
    if gp.uncertain_terms > 0:
        values["uncertain_terms"] = int(gp.uncertain_terms)
    if kernel.warp_rate is not None:
        rows = (kernel.warp_rate, kernel.center[: kernel.dim], kernel.width[: kernel.dim])
        values["warp"] = torch.stack(rows).tolist()
    if kernel.ridge is not None:
        values["ridge"] = (kernel.ridge / kernel.width[: kernel.dim]).tolist()
    return values


def as_levels(hyperparameters: Any, count: int) -> Sequence[Mapping[str, Any]]:
    """Check that there is one dictionary a level."""
    is_list = isinstance(hyperparameters, (list, tuple)) and len(hyperparameters) == count
    if not is_list or not all(isinstance(values, Mapping) for values in hyperparameters):
        raise ValueError(f"hyperparameters must be a list of {count} dictionaries, one a level.")
    return hyperparameters


@torch.no_grad()
def assign_hyperparameters(
    components: Sequence[LevelGP], values: Mapping[str, Any], level: int
) -> None:
    """The inverse of `read_hyperparameters`. Values that name no kernel go to the first."""
    by_name = {gp.covar_module.family.name: gp for gp in components}
    for gp in components:
        gp.weight.zero_()
    for entry in (values, *values.get("others", ())):
        name = entry.get("kernel", next(iter(by_name)))
        if name not in by_name:
            raise ValueError(
                f"hyperparameters at level {level} are for the kernel {name!r}, but the model has "
                f"{list(by_name)}. Pass the same kernel= as the model that they came from."
            )
        _assign_component(by_name[name], entry, f"hyperparameters at level {level}")


def _assign_component(gp: LevelGP, values: Mapping[str, Any], what: str) -> None:
    kernel, trend = gp.covar_module, gp.mean_module
    if unknown := [key for key in values if key not in _KEYS + _AVERAGING_KEYS]:
        raise ValueError(f"{what} has the unknown keys {unknown}. Use only {list(_KEYS)}.")

    def number(key: str, default: float | None, sign: str = "", count: int = 1) -> Tensor:
        if values.get(key, default) is None:
            raise ValueError(f"{what} has no {key!r}. Give it, or call fit() instead.")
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
    if kernel.warp_rate is not None:
        rate, center, width = number("warp", None, count=3 * kernel.dim).reshape(3, -1)
        kernel.warp_rate.copy_(rate)
        kernel.center[: kernel.dim], kernel.width[: kernel.dim] = center, width
    if kernel.ridge is not None:
        kernel.ridge.copy_(number("ridge", None, count=kernel.dim) * kernel.width[: kernel.dim])
    kernel.lengthscale = number("lengthscale", None, "positive ", len(kernel.width))
    kernel.outputscale = number("outputscale", None, "positive ")
    gp.noise.nugget.copy_(number("nugget", float(gp.noise.nugget), "non-negative "))
    if gp.noise.log_noise is not None:
        gp.noise.log_noise.copy_((number("noise", None, "positive ") / trend.unit**2).log())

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
