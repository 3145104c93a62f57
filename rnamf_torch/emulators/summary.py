"""A fitted chain in plain words: whether it can be trusted, what it decided, and then the rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from torch import Tensor

from rnamf_torch.data import varies
from rnamf_torch.emulators.validation import LeaveOneOut, left_out
from rnamf_torch.inference import Chain, Mixture
from rnamf_torch.levels import BOUNDS, Level
from rnamf_torch.scales import Scale

TRUST = "Can it be trusted? Cross-validation, with each costly input left out at every level"
_OPTIMISTIC = " (too kind: the fit saw these runs)"
_CLEAR_RATIO = 1.25  # A few costly runs cannot tell errors apart that differ by less.
_UNSEEN_RATIO = 2.0
_NEAR_END, _LEAST_FRACTION = 0.2, 0.1  # Of the outputs' range; and the least that they must reach.


def of_chain(
    levels: Sequence[Level],
    chain: Chain,
    scores: LeaveOneOut,
    costly: LeaveOneOut | None,
    expected: float,
    names: Sequence[str],
) -> str:
    """Describe a chain. `scores` validate all of it, and `costly` a model of its top level alone.

    `expected` is the chain's standard deviation at new inputs, as a root mean square.
    """
    pairs = list(enumerate(zip(levels, chain.levels)))
    decided = [_decisions(i, level, mixture, names) for i, (level, mixture) in pairs]
    details = [_hyperparameters(i, level, mixture, names) for i, (level, mixture) in pairs]
    return "\n".join([_trust(chain, scores, costly, expected), *decided, *details])


def block(heading: str, rows: dict[str, str]) -> str:
    """Lay out a heading, and an entry for each named text."""
    entries = (f"  {name:<14}" + text.replace("\n", "\n" + " " * 16) for name, text in rows.items())
    return "\n".join([heading, *entries])


def outliers_text(rows: Sequence[str]) -> str:
    """Say which of a level's runs are ignored."""
    numbers = f"row{'s' * (len(rows) > 1)} {', '.join(rows)}"
    return f"{numbers} ignored as diverged or failed (ignore_outliers=)"


def scores_text(scores: LeaveOneOut) -> str:
    """Give the error and the coverage."""
    return f"RMSE {scores.rmse:.3g}, 95% intervals cover {scores.coverage:.0%}"


def confidence_text(scores: LeaveOneOut) -> str:
    """Give confidence intervals for the error and the coverage."""
    (low, high), (least, most) = scores.rmse_range, scores.coverage_range
    return (
        f"{len(scores.X)} runs allow an RMSE from {low:.2g} to {high:.2g}, and a coverage from "
        f"{least:.0%} to {most:.0%}"
    )


def expected_text(expected: float, scores: LeaveOneOut) -> str:
    """Give the model's standard deviation, which also covers places that no costly run has hit."""
    text = f"{expected:.3g} between the runs, as a root mean square"
    if expected > _UNSEEN_RATIO * scores.rmse:
        text += ". Trust this larger figure: the costly runs may all miss the hard places"
    return text


def _trust(chain: Chain, scores: LeaveOneOut, costly: LeaveOneOut | None, expected: float) -> str:
    rows = {
        "all levels": scores_text(scores),
        "how sure": confidence_text(scores),
        "model's sd": expected_text(expected, scores),
    }
    if varies(scores.y):
        sd = float(scores.y.std())
        rows["in short"] = (
            f"a new input is missed by about {_percent(scores.rmse / sd)} of the output's "
            f"standard deviation, which is {sd:.3g}, going by cross-validation, and by "
            f"{_percent(expected / sd)} going by the model's own sd"
        )
    return block(TRUST, rows | verdict_rows(scores, costly, chain.levels[-1].unlinked_weight > 0.5))


def bounds_hint(y: Tensor, scale: Scale) -> dict[str, str]:
    """Suggest `output_bounds` for outputs that look like fractions, and come near 0 or 1."""
    low, high = map(float, y.detach().aminmax())
    is_near = min(low if scale.is_normal else 1, 1 - high) < _NEAR_END * (high - low)
    if scale.is_bounded or not (low >= 0 and _LEAST_FRACTION < high <= 1 and is_near):
        return {}
    return {
        "hint": "these look like fractions; if they cannot leave 0 to 1, pass output_bounds=(0, 1)"
    }


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def verdict_rows(
    scores: LeaveOneOut, costly: LeaveOneOut | None, is_unlinked: bool
) -> dict[str, str]:
    """Say whether the cheap runs help, given the scores of any model of the costly runs alone."""
    if costly is None:
        return {}
    verdict = "make no clear difference"
    if is_unlinked:
        verdict = "do not help, so the model all but ignores them"
    elif _CLEAR_RATIO * scores.rmse < costly.rmse:
        verdict = f"help: the error is {scores.rmse / costly.rmse:.2g} of that without"
    elif scores.rmse > _CLEAR_RATIO * costly.rmse:
        verdict = "do not help yet: add more of them, or try use_lower=False"
    return {"costly alone": scores_text(costly), "verdict": f"the cheap runs {verdict}"}


def _decisions(index: int, level: Level, mixture: Mixture, names: Sequence[str]) -> str:
    """List what the fit decided for a level, each with the keyword that overrides it."""
    inputs, _, outputs, smooth_link = mixture.transforms
    unit = "runs" if mixture.surface is None else "inputs, each with the mean of its runs"
    heading, rows = f"Level {index}: {len(level.all_runs.y)} {unit}", {}
    lower = mixture.lower
    if lower is not None and lower.shared_root is not None and not smooth_link:
        heading += f", {lower.shared_root.shape[-1]} without an exact run of the level below"
    if not varies(mixture.runs.y):
        rows["caution"] = "all outputs are equal so far, so the error bars are a guess"
    if ignored := level.outlier_rows:
        rows["outliers"] = outliers_text(ignored)
    if level.approximate:
        rows["large level"] = (
            f"fitted on a subset; a prediction takes {mixture.size} runs (approximate=)"
        )
    if outputs.description:
        rows["outputs"] = outputs.description
    rows |= bounds_hint(mixture.runs.y, outputs)
    if logged := [name for i, name in enumerate(names) if inputs.column(i).is_log]:
        rows["inputs"] = f"{', '.join(logged)} taken on the log scale (log_inputs=)"
    # The variances are given as they were estimated, before the factor `calibration`.
    estimates = [(w / c.calibration, c) for w, c in zip(mixture.weights, mixture.components)]
    if mixture.solver_noise_weight:
        variance = sum(weight * values.solver_noise_variance for weight, values in estimates)
        rows["solver noise"] = (
            f"{_sd_text(variance / mixture.solver_noise_weight, mixture)}, with weight "
            f"{mixture.solver_noise_weight:.0%}; a repeated run gives the same value "
            "(solver_noise=)"
        )
    if mixture.typical_noise:
        inferred = sum(weight * values.noise_variance for weight, values in estimates)
        noise = mixture.typical_noise - mixture.noise_variance + inferred
        rows["noise"] = f"{_sd_text(noise, mixture)}, different in every run"
        if mixture.surface is not None:
            low, high = mixture.surface(mixture.runs.X).sqrt().aminmax()
            rows["noise"] += f"; from {low:.2g} to {high:.2g} across the inputs"
    elif not mixture.solver_noise_weight:
        rows["noise"] = "none"
    if index:
        use = (
            "used"
            if not mixture.unlinked_weight
            else f"used with weight {1 - mixture.unlinked_weight:.0%}"
        )
        use += ", without its solver noise" * smooth_link
        if taken := [
            f"{w:+.3g} * level {k}" for k, w in enumerate(level.lower_weights.tolist()) if w
        ]:
            name = " ".join(taken) if len(taken) > 1 else taken[0].split(" * ")[1]
            use = f"{name} is taken in its place, and {use}"
        ignored_text = "ignored, as it does not help to predict this one"
        rows["level below"] = f"{ignored_text if mixture.ignores_lower else use} (use_lower=)"
    return block(
        heading, rows | {"leave-one-out": f"{scores_text(left_out(mixture))}{_OPTIMISTIC}"}
    )


def _hyperparameters(index: int, level: Level, mixture: Mixture, names: Sequence[str]) -> str:
    """List the kernels' weights, and the values of the heaviest component."""
    values, shares = level.heaviest.read_hyperparameters(), defaultdict[str, float](float)
    for weight, component in zip(mixture.weights, mixture.components):
        shares[component.family.name] += weight
    coordinates, (inputs, lower, *_) = values.coordinates, values.transforms
    is_linked = index > 0 and not values.ignores_lower
    columns = [f"log {name}" if inputs.column(i).is_log else name for i, name in enumerate(names)]
    columns += ["log lower output" if lower.is_log else "lower output"] * is_linked
    sizes = (coordinates.width * coordinates.lengthscale).tolist()
    for i in values.family.categorical:
        # Its lengthscale says less than how alike two categories are.
        columns[i] += " (categories) correlation"
        sizes[i] = float((-0.5 / coordinates.lengthscale[i] ** 2).exp())
    lengthscales = [
        f"{name} {value:.3g}{_bound_flag(log_value)}"
        for name, value, log_value in zip(columns, sizes, coordinates.lengthscale.log().tolist())
    ]
    if values.input_kernel is not None:
        lengthscales[: len(names)] = ["the inputs' are in covar_module.input_kernel"]
    slope = f" {float(values.trend_slope):+.4g} * {columns[-1]}" * (
        is_linked and level.trend_terms > 1
    )
    kernels = sorted(shares.items(), key=lambda pair: -pair[1])
    rows = {
        "kernel": ", ".join(f"{name} {weight:.0%}" for name, weight in kernels),
        "lengthscales": ", ".join(lengthscales),
        "trend": f"{float(values.trend_constant):.4g}{slope}",
        "calibration": f"variances are multiplied by {values.calibration:.3g}",
    }
    return block(f"For specialists: level {index}'s Gaussian processes", rows)


def _sd_text(variance: Tensor | float, mixture: Mixture) -> str:
    return f"standard deviation {mixture.transforms.outputs.describe_sd(float(variance) ** 0.5)}"


def _bound_flag(log_lengthscale: float) -> str:
    shortest, longest = BOUNDS["log_lengthscale"]
    if log_lengthscale <= shortest + 1e-3:
        return " (at its lower bound: too few runs, or noise?)"
    return " (at its upper bound: no effect seen)" if log_lengthscale >= longest - 1e-3 else ""
