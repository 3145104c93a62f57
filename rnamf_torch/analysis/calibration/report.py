"""The text of a calibration's `summary()`."""

from __future__ import annotations

from collections.abc import Mapping

from rnamf_torch import data
from rnamf_torch.analysis.calibration.problem import Draws, InverseProblem
from rnamf_torch.analysis.calibration.residuals import Residuals
from rnamf_torch.analysis.question import Estimate

UNEXPLAINED = 1e-3  # Below this p-value, no parameters are said to explain the measurements.
_OPEN_WIDTH = 0.8
_CLOSE_CORRELATION = 0.9
_WORTH_REMOVING = 0.1  # A smaller share is within the error of the two samples that it compares.


def parameter_table(
    schema: data.Schema,
    draws: Draws,
    estimates: Mapping[str, Estimate],
    widths: Mapping[str, float],
    removable: Mapping[str, float],
    coverage: float,
) -> list[str]:
    """Return a line for each parameter and nuisance, under a header."""
    rows = [["", "mean", "sd", f"{100 * coverage:g}% interval", "of prior width", "removable"]]
    for column, name in enumerate(dict.fromkeys([*schema.names, *estimates])):
        if name in estimates:
            mean, sd, lower, upper = estimates[name]
            digits = _digits(mean, sd)
            cells = [f"{mean:.{digits}g}", f"{sd:.2g}", f"{lower:.{digits}g} to {upper:.{digits}g}"]
        else:
            codes, values = schema.categories.codes[column], draws.parameters[:, column]
            shares = [(float((values == c).double().mean()), label) for label, c in codes.items()]
            likeliest = sorted(shares, key=lambda pair: -pair[0])[:3]
            cells = ["", "", ", ".join(f"{label} {p:.0%}" for p, label in likeliest if p)]
        has_width = name in widths and name in estimates
        shown = [f"{widths[name]:.1%}", f"{removable[name]:.0%}"] if has_width else ["", ""]
        rows.append([name, *cells, *shown])
    first, *sizes = (max(map(len, cells)) for cells in zip(*rows))
    return [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], sizes)]).rstrip() for row in rows
    ]


def findings(
    problem: InverseProblem,
    draws: Draws,
    widths: Mapping[str, float],
    removable: Mapping[str, float],
) -> list[str]:
    """Say which parameters are left open or tied together, and whether more runs would help."""
    names, lines = list(widths), []
    if left_open := [name for name in names if widths[name] > _OPEN_WIDTH]:
        lines.append(f"Left open, about as wide as the prior: {', '.join(left_open)}.")
    correlations = problem.by_parameter(draws).T.corrcoef().reshape(len(names), -1)
    for i, j in (correlations.abs().triu(1) > _CLOSE_CORRELATION).nonzero().tolist():
        lines.append(
            f"{names[i]} and {names[j]} are known far better together than apart: their "
            f"correlation is {float(correlations[i, j]):.2f}."
        )
    if (most := max(removable.values())) < _WORTH_REMOVING:
        return [*lines, "More runs would hardly narrow the intervals. More measurements would."]
    name = max(names, key=removable.__getitem__)
    return [*lines, f"More runs could remove up to {most:.0%} of a width, that of {name}."]


def verdict(problem: InverseProblem, best_fit: Residuals, p_value: float) -> str:
    """Say whether any parameters can explain the measurements."""
    likelihood, count = problem.likelihood, best_fit.values.numel()
    figures = f"chi-squared is {float(best_fit.misfit()):.3g} for {count} values, p = {p_value:.2g}"
    if p_value < UNEXPLAINED:
        distance, worst = best_fit.standardised()[0].max(0)
        return (
            f"No parameters explain the measurements: at best, {figures}. The worst is "
            f"{likelihood.measured.describe(int(worst))}, by {float(distance):.1f} sds. The "
            "intervals mean little until that is resolved. Check the units and the errors, widen "
            "the prior, or allow for a discrepancy."
        )
    if likelihood.noise.nuisance or likelihood.discrepancy is not None:
        term = "noise" if likelihood.discrepancy is None else "discrepancy"
        return f"Any misfit is put down to the {term}, so check that its size is believable."
    return f"The measurements can be explained: at best, {figures}."


def _digits(mean: float, sd: float) -> int:
    """Return how many significant digits show a mean to about two digits of its sd."""
    return min(len(str(int(abs(mean) / sd))) + 2, 12) if sd > 1e-12 * abs(mean) else 6
