"""A fitted field in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from rnamf_torch.data import varies
from rnamf_torch.emulators import summary
from rnamf_torch.emulators.field.grids import alignment_of
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.shared import FieldKernel
from rnamf_torch.emulators.validation import LeaveOneOut


def of_field(
    levels: Sequence[FieldLevel],
    scores: LeaveOneOut,
    costly: LeaveOneOut | None,
    expected: float,
    inputs: Sequence[str],
    outputs: Sequence[Any],
) -> str:
    """Say whether it can be trusted, and then describe each level. See `of_chain`."""
    top = levels[-1]
    relative = scores.residual.square().nanmean(0).sqrt() / top.typical.std(0)
    size, worst = relative.where(varies(scores.y), 0.0).max(0)
    values = top.standardized(top.runs.y)
    share = float(
        ((values @ top.projection.T).square().sum() / values.square().sum()).nan_to_num(1)
    )
    weights = ", ".join(f"{weight:.0%}" for weight in top.mode_weights.tolist())
    rows = {
        "all outputs": summary.scores_text(scores),
        "how sure": summary.confidence_text(scores),
        "model's sd": summary.expected_text(expected, scores),
        "worst output": f"{outputs[int(worst)]!r}, with an RMSE of {float(size):.2g} of its "
        "standard deviation",
        "modes": f"{len(top.projection)}, with {share:.1%} of the variance, and weights {weights}",
        **summary.verdict_rows(scores, costly, is_unlinked=not len(top.grid)),
        "stricter": "these folds keep the modes' hyperparameters; cross_validate() fits all anew",
    }
    texts = [_level(i, level, inputs) for i, level in enumerate(levels)]
    return "\n".join([summary.block(summary.TRUST, rows), *texts])


def _level(index: int, level: FieldLevel, names: Sequence[str]) -> str:
    kernel, rows = FieldKernel(level, level.kernel_parameters), {}
    if ignored := [row for row, is_used in zip(level.rows, level.is_used) if not is_used]:
        rows["outliers"] = summary.outliers_text(ignored)
    if constant := int((~varies(level.typical)).sum()):
        rows["constant"] = f"{constant} of the outputs"
    if len(level.incomplete):
        count = int(level.given.blanks.sum())
        rows["blanks"] = f"{count} in {len(level.incomplete)} of the runs, estimated from the rest"
    if description := level.scale.description:
        logs = int(level.is_log.sum())
        rows["outputs"] = f"{logs} of them " * (0 < logs < level.size - constant) + description
    rows |= summary.bounds_hint(level.typical, level.scale)
    if len(level.grid):
        place = alignment_of(level.grid).description
        rows["level below"] = f"slope {float(kernel.mean_slope):.3g} in {place}"
    pairs = zip(names, (kernel.coordinates.lengthscale * level.box[1]).tolist())
    rows["lengthscales"] = ", ".join(
        f"{name} {size / (level.box[1, i] if i in level.categorical else 1):.3g}"
        for i, (name, size) in enumerate(pairs)
    )
    return summary.block(f"Level {index}: {len(level.rows)} runs of {level.size} outputs", rows)
