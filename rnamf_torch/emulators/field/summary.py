"""A fitted field in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from rnamf_torch.data import varies
from rnamf_torch.emulators import summary
from rnamf_torch.emulators.field.grids import alignment_of
from rnamf_torch.emulators.field.level import FieldLevel
from rnamf_torch.emulators.field.shared import Hyperparameters
from rnamf_torch.emulators.validation import LeaveOneOut


def of_field(
    levels: Sequence[FieldLevel],
    scores: LeaveOneOut,
    expected: float,
    inputs: Sequence[str],
    outputs: Sequence[Any],
) -> str:
    """Whether it can be trusted, and then a few lines on each level. See `of_chain`."""
    top = levels[-1]
    relative = scores.residual.square().nanmean(0).sqrt() / top.typical.std(0)
    size, worst = relative.where(varies(scores.y), 0.0).max(0)
    values = top.standardized(top.runs.y)
    share = float(((values @ top.scoring.T).square().sum() / values.square().sum()).nan_to_num(1))
    weights = ", ".join(f"{trust:.0%}" for trust in top.trust.tolist())
    rows = {
        "all outputs": summary.scores_text(scores),
        "how sure": summary.doubt_text(scores),
        "model's sd": summary.expected_text(expected, scores),
        "worst output": f"{outputs[int(worst)]!r}, with an RMSE of {float(size):.2g} of its "
        "standard deviation",
        "modes": f"{len(top.trust)}, with {share:.1%} of the variance, and weights {weights}",
    }
    texts = [_level(i, level, inputs) for i, level in enumerate(levels)]
    return "\n".join([summary.block(summary.TRUST, rows), *texts])


def _level(index: int, level: FieldLevel, names: Sequence[str]) -> str:
    values, rows = Hyperparameters.of(level.values), {}
    if ignored := [row for row, kept in zip(level.rows, level.kept) if not kept]:
        rows["outliers"] = summary.outliers_text(ignored)
    if constant := int((~varies(level.typical)).sum()):
        rows["constant"] = f"{constant} of the outputs"
    if len(level.gappy):
        count = int(level.given.blanks.sum())
        rows["blanks"] = f"{count} in {len(level.gappy)} of the runs, estimated from the rest"
    if not level.scale.is_linear:
        logs = int(level.sign.count_nonzero())
        rows["outputs"] = f"{logs} of them " * (logs + constant < level.size) + summary.LOG_SCALE
    if len(level.grid):
        place = alignment_of(level.grid).description
        rows["level below"] = f"slope {float(values.slope):.3g} in {place}"
    pairs = zip(names, (values.lengthscale * level.box[2]).tolist())
    rows["lengthscales"] = ", ".join(
        f"{name} {size / (level.box[2, i] if i in level.categorical else 1):.3g}"
        for i, (name, size) in enumerate(pairs)
    )
    return summary.block(f"Level {index}: {len(level.rows)} runs of {level.size} outputs", rows)
