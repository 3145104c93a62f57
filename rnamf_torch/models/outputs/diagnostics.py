"""Runs of several outputs predicted without them, and the model in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rnamf_torch.data import Runs, varies
from rnamf_torch.inference import Chain
from rnamf_torch.models.diagnostics import LeaveOneOut, without
from rnamf_torch.models.outputs.fitting import scoring_of
from rnamf_torch.models.outputs.grids import Regrid
from rnamf_torch.models.outputs.level import OutputLevel
from rnamf_torch.models.outputs.posterior import OutputsPosterior, posterior_of
from rnamf_torch.models.outputs.shared import Hyperparameters, SharedProcess
from rnamf_torch.models.posterior import posterior
from rnamf_torch.models.summary import Summary, block, describe, outliers_text, scores_text

_MAX_FOLDS = 20


@torch.no_grad()
def held_out(model: Any, index: int, at_every_level: bool) -> LeaveOneOut:
    """One level's runs. Beyond `_MAX_FOLDS` inputs, several are left out at a time."""
    levels = model.output_levels[: index + 1]
    X, y, noise = levels[-1].runs
    folds = X.unique(dim=0, return_inverse=True)[1] % _MAX_FOLDS
    mean, variance = y.mean(1).repeat(len(X), 1), torch.full_like(y.T, torch.inf)
    skew = levels[-1].sign
    for fold in folds.unique():
        rows, kept = folds == fold, [level.runs for level in levels]
        for i in range(0 if at_every_level else index, index + 1):
            kept[i] = without(kept[i], X[rows], model.widths)
        if result := _predicted(model, kept, X[rows]):
            mean[rows], variance[rows] = result.mean, result.variance + noise.T[rows]
            skew = result.skew
    return LeaveOneOut(X.clone(), y.T.clone(), mean, variance, skew.long().tolist())


def _predicted(model: Any, kept: Sequence[Runs], X: Tensor) -> OutputsPosterior | None:
    """From these runs of the first few levels, or None if one is left without any."""
    if not all(len(runs.X) for runs in kept):
        return None
    levels, processes = model.output_levels[: len(kept)], list[SharedProcess]()
    for level, runs in zip(levels, kept):
        processes.append(SharedProcess(level, runs, processes[-1] if processes else None))
    top, modes = levels[-1], []
    # The link between the levels is learned again, or it would remember the run.
    scoring = [top.scoring] * len(kept) if model.is_separate else scoring_of(processes, top.scoring)
    scores = zip(*(level.scores(*own) for level, *own in zip(levels, kept, scoring)))
    for mode, own in zip(model.modes if top.trust.any() else (), scores):
        chain = Chain()
        for fitted, runs in zip(mode.components.levels, own):
            runs = without(runs, fitted.outliers[:, :-1], model.widths)
            chain.append(fitted, runs if len(runs.y) else fitted.runs)
        modes.append(posterior(chain, X, len(kept) - 1, top.infer_noise and model.is_separate))
    return posterior_of(processes, modes, X, top.infer_noise, None)


@torch.no_grad()
def summary_of(model: Any) -> Summary:
    """Each output's own summary, or a few lines on each level, and then on the whole."""
    top = model.output_levels[-1]
    if model.is_separate:
        modes = dict(zip(top.scoring.argmax(1).tolist(), model.modes))
        texts = [
            f"Output {name!r}\n{describe(modes[i]) if i in modes else '  constant'}"
            for i, name in enumerate(model.output_names or range(top.size))
        ]
        return Summary("\n\n".join(texts))
    names = model.input_names or [f"x{column}" for column in range(model.dim)]
    texts = [_level(i, level, names) for i, level in enumerate(model.output_levels)]
    outputs = top.standardized(top.runs.y)
    share = float(((outputs @ top.scoring.T).square().sum() / outputs.square().sum()).nan_to_num(1))
    weights = ", ".join(f"{trust:.0%}" for trust in top.trust.tolist())
    modes_text = f"{len(top.trust)}, with {share:.1%} of the variance, and weights {weights}"
    scores, moves = model.cross_validate(), varies(top.runs.y.T)
    relative = (scores.residual.square().mean(0).sqrt() / scores.y.std(0)).where(moves, 0.0)
    worst = int(relative.argmax())
    rows = {
        "modes": modes_text,
        "all outputs": scores_text(scores),
        "worst output": f"{model.output_names[worst] if model.output_names else worst!r}, with an "
        f"RMSE of {float(relative[worst]):.2g} of its standard deviation",
    }
    heading = "Cross-validation, with each costly input left out at every level"
    return Summary("\n".join([*texts, block(heading, rows)]))


def _level(index: int, level: OutputLevel, names: Sequence[str]) -> str:
    values, rows = Hyperparameters.of(level.values), {}
    if ignored := [row for row, kept in zip(level.rows, level.kept) if not kept]:
        rows["outliers"] = outliers_text(ignored)
    if constant := int((~varies(level.runs.y.T)).sum()):
        rows["constant"] = f"{constant} of the outputs"
    if level.sign.any():
        rows["outputs"] = "modelled on the log scale, so predictions keep their sign (log_outputs=)"
    if len(level.grid):
        source, target, *_ = Regrid.of(level.grid)
        old, new = (" x ".join(str(n) for n in shape if n > 1) or "1" for shape in (source, target))
        place = "the same output" if source == target else f"a grid of {old} refined to {new}"
        rows["level below"] = f"slope {float(values.slope):.3g} in {place}"
    pairs = zip(names, (values.lengthscale * level.box[2]).tolist())
    rows["lengthscales"] = ", ".join(
        f"{name} {size / (level.box[2, i] if i in level.categorical else 1):.3g}"
        for i, (name, size) in enumerate(pairs)
    )
    return block(f"Level {index}: {len(level.rows)} runs of {level.size} outputs", rows)
