"""A copy of an emulator with more runs."""

from __future__ import annotations

import copy
import warnings
from itertools import compress
from typing import Any

import torch

from rnamf_torch import data
from rnamf_torch.data import Runs
from rnamf_torch.levels import Level


def conditioned(model: Any, X: Any, Y: Any, noise: Any, index: int) -> Any:
    """See `RecursiveNonAdditiveModel.condition_on_observations`."""
    old = model.components.levels[index]
    new = data.read_more_runs(X, Y, noise, old.runs, model.input_names)
    data.require_size(old.runs.y.shape[-1] + new.y.shape[-1], index)
    graphs = {id(t): t for t in model.components.run_tensors() if t.requires_grad}
    result = copy.deepcopy(model, graphs)
    level = result.components.levels[index]
    if not level.treatment.outputs.fits(new.y).all():
        _leave_the_log_scale(result, index)

    runs = level.runs.extended(new)
    if any(runs.batch_shapes):
        level.set_runs(runs)
    else:
        _extend(level, new, index, model.components.widths)
    if not result.batch_shape:
        result.components.chain()
    return result


def _extend(level: Level, new: Runs, index: int, widths: torch.Tensor) -> None:
    runs = level.all_runs.extended(new)
    rows = [*level.rows, *map(str, range(len(level.rows), len(runs.y)))]
    keep = torch.ones_like(runs.y, dtype=torch.bool)
    if len(level.aside) and len(new.y):
        # An ignored run gives way to a new one at its input.
        keep[level.aside[:, -1].long()] = ~data.match_rows(level.aside[:, :-3], new.X, widths)[1]
    if level.heaviest.noise.log_noise is None:
        keep[keep.clone()] = data.distinct_rows(runs.take(keep), index, keep.nonzero()[:, 0])
    level.rows = list(compress(rows, keep.tolist()))
    level.set_all_runs(runs.take(keep))


def _leave_the_log_scale(model: Any, index: int) -> None:
    problem = f"Level {index} is on the log scale, and Y holds zero or an output of the other sign."
    if model.batch_shape or model.choices[index].log_outputs:
        raise ValueError(f"{problem} Build the model with log_outputs=False.")
    message = f"{problem} The copy was fitted again on the linear scale, as log_outputs=False does."
    warnings.warn(message, data.DataWarning, stacklevel=4)
    choices = model.choices
    model.choices = [
        c._replace(log_outputs=False) if i == index else c for i, c in enumerate(choices)
    ]
    with data.no_data_warnings():
        model.fit(warm_start=True)
    model.choices = choices
