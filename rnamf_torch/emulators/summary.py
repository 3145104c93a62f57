"""A fitted chain in plain words: whether it can be trusted, what it decided, and then the rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from torch import Tensor

from rnamf_torch.data import varies
from rnamf_torch.emulators.validation import LeaveOneOut, left_out
from rnamf_torch.inference import Chain, Mixture
from rnamf_torch.levels import BOUNDS, Level

TRUST = "Can it be trusted? Cross-validation, with each costly input left out at every level"
LOG_SCALE = (
    "modelled on the log scale, so predictions keep their sign (log_outputs=). They are skewed:\n"
    f"{'':16}give BoTorch's analytic criteria normal_view(), or use its Monte Carlo ones"
)
_KIND = " (too kind: the fit saw these runs)"
_CLEAR_RATIO = 1.25  # A few costly runs cannot tell errors apart that differ by less.
_UNSEEN_RATIO = 2.0


def of_chain(
    levels: Sequence[Level],
    chain: Chain,
    scores: LeaveOneOut,
    costly: LeaveOneOut | None,
    expected: float,
    names: Sequence[str],
) -> str:
    """`scores` validate the whole chain, and `costly` a model of its top level alone.

    `expected` is the chain's own standard deviation at new inputs, as a root mean square.
    """
    pairs = list(enumerate(zip(levels, chain.levels)))
    decided = [_decisions(i, level, mixture, names) for i, (level, mixture) in pairs]
    details = [_hyperparameters(i, level, mixture, names) for i, (level, mixture) in pairs]
    return "\n".join([_trust(chain, scores, costly, expected), *decided, *details])


def block(heading: str, rows: dict[str, str]) -> str:
    """A heading, and a line for each named text."""
    return "\n".join([heading, *(f"  {name:<14}{text}" for name, text in rows.items())])


def outliers_text(rows: Sequence[str]) -> str:
    """The line on a level's ignored runs."""
    numbers = f"row{'s' * (len(rows) > 1)} {', '.join(rows)}"
    return f"{numbers} ignored as diverged or failed (ignore_outliers=)"


def scores_text(scores: LeaveOneOut) -> str:
    """The error and the coverage."""
    return f"RMSE {scores.rmse:.3g}, 95% intervals cover {scores.coverage:.0%}"


def doubt_text(scores: LeaveOneOut) -> str:
    """How little the runs prove."""
    (low, high), (least, most) = scores.rmse_range, scores.coverage_range
    return (
        f"{len(scores.X)} runs allow an RMSE from {low:.2g} to {high:.2g}, and a coverage from "
        f"{least:.0%} to {most:.0%}"
    )


def expected_text(expected: float, scores: LeaveOneOut) -> str:
    """The model's own standard deviation, which also knows of places that no costly run has hit."""
    text = f"{expected:.3g} between the runs, as a root mean square"
    if expected > _UNSEEN_RATIO * scores.rmse:
        text += ". Trust this larger figure: the costly runs may all miss the hard places"
    return text


def _trust(chain: Chain, ours: LeaveOneOut, costly: LeaveOneOut | None, expected: float) -> str:
    rows = {
        "all levels": scores_text(ours),
        "how sure": doubt_text(ours),
        "model's sd": expected_text(expected, ours),
    }
    if varies(ours.y):
        spread = float(ours.y.std())
        rows["in short"] = (
            f"a new input is missed by about {_percent(ours.rmse / spread)} of the output's "
            f"standard deviation, which is {spread:.3g}, going by cross-validation, and by "
            f"{_percent(expected / spread)} going by the model's own sd"
        )
    if costly is not None:
        rows |= {"costly alone": scores_text(costly), "verdict": _verdict(chain, ours, costly)}
    return block(TRUST, rows)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _verdict(chain: Chain, ours: LeaveOneOut, costly: LeaveOneOut) -> str:
    if chain.levels[-1].alone > 0.5:
        return "the cheap runs do not help, so the model all but ignores them"
    if _CLEAR_RATIO * ours.rmse < costly.rmse:
        return f"the cheap runs help: the error is {ours.rmse / costly.rmse:.2g} of that without"
    if ours.rmse > _CLEAR_RATIO * costly.rmse:
        return "the cheap runs do not help yet: add more of them, or try use_lower=False"
    return "the cheap runs make no clear difference"


def _decisions(index: int, level: Level, mixture: Mixture, names: Sequence[str]) -> str:
    """Each with the keyword that overrides it."""
    inputs, _, outputs, smooth_link = mixture.transforms
    unit = "runs" if mixture.surface is None else "inputs, each with the mean of its runs"
    heading, rows = f"Level {index}: {len(level.all_runs.y)} {unit}", {}
    lower = mixture.lower
    if lower is not None and lower.root is not None and not smooth_link:
        heading += f", {lower.root.shape[-1]} without an exact run of the level below"
    if not varies(mixture.runs.y):
        rows["caution"] = "all outputs are equal so far, so the error bars are a guess"
    if ignored := level.outlier_rows:
        rows["outliers"] = outliers_text(ignored)
    if level.approximate:
        rows["large level"] = (
            f"fitted on a subset; a prediction takes {mixture.size} runs (approximate=)"
        )
    if not outputs.is_linear:
        rows["outputs"] = LOG_SCALE
    if logged := [name for name, floor in zip(names, inputs.floor) if floor]:
        rows["inputs"] = f"{', '.join(logged)} taken on the log scale (log_inputs=)"
    # As they were estimated, without the calibration.
    estimates = [(gp.weight / gp.calibration, gp) for gp in level.components if gp.weight > 0]
    total = sum(gp.weight for _, gp in estimates)
    if mixture.rough:
        white = sum(w * gp.covar_module.white * gp.covar_module.outputscale for w, gp in estimates)
        rows["solver noise"] = (
            f"{_spread(white / total / mixture.rough, mixture)}, with weight "
            f"{mixture.rough:.0%}; a repeated run gives the same value (solver_noise=)"
        )
    if mixture.noise:
        inferred = sum(weight * gp.noise.inferred for weight, gp in estimates) / total
        noise = mixture.noise - mixture.inferred_noise + inferred
        rows["noise"] = f"{_spread(noise, mixture)}, different in every run"
        if mixture.surface is not None:
            low, high = mixture.surface(mixture.runs.X).sqrt().aminmax()
            rows["noise"] += f"; from {low:.2g} to {high:.2g} across the inputs"
    elif not mixture.rough:
        rows["noise"] = "none"
    if index:
        use = "used" if not mixture.alone else f"used with weight {1 - mixture.alone:.0%}"
        use += ", without its solver noise" * smooth_link
        if taken := [
            f"{w:+.3g} * level {k}" for k, w in enumerate(level.lower_weights.tolist()) if w
        ]:
            name = " ".join(taken) if len(taken) > 1 else taken[0].split(" * ")[1]
            use = f"{name} is taken in its place, and {use}"
        ignored_text = "ignored, as it does not help to predict this one"
        rows["level below"] = f"{ignored_text if mixture.ignores_lower else use} (use_lower=)"
    return block(heading, rows | {"leave-one-out": f"{scores_text(left_out(mixture))}{_KIND}"})


def _hyperparameters(index: int, level: Level, mixture: Mixture, names: Sequence[str]) -> str:
    """Those of the heaviest component."""
    heaviest = level.heaviest
    kernel, trend = heaviest.covar_module, heaviest.mean_module
    shares: Counter[str] = Counter()
    for weight, process in zip(mixture.weights, mixture.processes):
        shares[process.family.name] += weight  # type: ignore[assignment]
    columns = [*names, "lower output"][: len(names) if heaviest.is_alone else len(kernel.width)]
    columns = [f"log {name}" if floor else name for name, floor in zip(columns, kernel.floor)]
    sizes = kernel.lengthscale.tolist()
    for i in kernel.family.categorical:
        # Its lengthscale says less than how alike two categories are.
        columns[i] += " (categories) correlation"
        sizes[i] = float((-0.5 * (-2 * kernel.log_lengthscale[i]).exp()).exp())
    lengthscales = [
        f"{name} {value:.3g}{_bound_flag(log_value)}"
        for name, value, log_value in zip(columns, sizes, kernel.log_lengthscale.tolist())
    ]
    if kernel.input_kernel is not None:
        lengthscales[: len(names)] = ["the inputs' are in covar_module.input_kernel"]
    has_slope = len(trend.coefficients) > 1 and not heaviest.is_alone
    slope = f" {float(trend.slope):+.4g} * {columns[-1]}" if has_slope else ""
    rows = {
        "kernel": ", ".join(f"{name} {weight:.0%}" for name, weight in shares.most_common()),
        "lengthscales": ", ".join(lengthscales),
        "trend": f"{float(trend.constant):.4g}{slope}",
        "calibration": f"variances are multiplied by {float(heaviest.calibration):.3g}",
    }
    return block(f"For specialists: level {index}'s Gaussian processes", rows)


def _spread(variance: Tensor | float, mixture: Mixture) -> str:
    sd = float(variance) ** 0.5
    size = f"{sd:.3g}" if mixture.transforms.outputs.is_linear else f"{100 * sd:.2g}% of the output"
    return f"standard deviation {size}"


def _bound_flag(log_lengthscale: float) -> str:
    shortest, longest = BOUNDS["log_lengthscale"]
    if log_lengthscale <= shortest + 1e-3:
        return " (at its lower bound: too few runs, or noise?)"
    return " (at its upper bound: no effect seen)" if log_lengthscale >= longest - 1e-3 else ""
