"""Fitting a large level: estimate on a subset, check every run, and refine on blocks of runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from rnamf_torch.data import Runs
from rnamf_torch.fitting import rules
from rnamf_torch.fitting.failures import wild_runs
from rnamf_torch.fitting.optimizer import minimize_with_autograd
from rnamf_torch.fitting.outliers import badly_predicted
from rnamf_torch.fitting.task import FitTask, LevelFit
from rnamf_torch.fitting.widening import hold_out_slices
from rnamf_torch.inference import Partition, Predictor, progress
from rnamf_torch.levels import BOUNDS, Hyperparameters, block_size, on_scale
from rnamf_torch.scales import common_sign

_CHECK_BLOCK, _LIKELIHOOD_BLOCK = 256, 100
_LEAST_BLOCKS, _MAX_SHORTENINGS = 2, 4


def fit_large_level(task: FitTask, fit_all_runs: Callable[[FitTask], LevelFit]) -> LevelFit:
    """Fit one component, given the function that fits a small level."""
    table, choices = torch.column_stack(task.runs[:2]), task.options.choices
    # Sorted, so that their order cannot matter.
    rows = torch.from_numpy(np.lexsort(table.roll(1, 1).T.cpu().numpy())).to(table.device)
    if choices.ignore_outliers is not False:
        rows = rows[~wild_runs(task.runs.take(rows)) | task.is_on_bound[rows]]
    pool, hard, values, landmarks = task.on(rows), task.runs.X[:0], None, None
    if choices.log_outputs is None and common_sign(pool.runs.y) == 0:
        pool = pool.choosing(log_outputs=False)

    with progress(f"Fitting level {task.index}", total=3 + rules.MORE_SUBSETS) as bar:
        for step in range(2 + rules.MORE_SUBSETS):
            fit = fit_all_runs(pool.on(_subset(pool.runs, values, hard)))
            values = fit.components[0]._replace(transforms=fit.scaling.transforms, weight=1.0)
            pool = replace(pool, previous=[values])
            bar.update()
            if step:
                used = rows[~(table[rows, None] == fit.outliers).all(-1).any(-1)]
                used, errors, squared_scores = _check_runs(task, used, values)
                if squared_scores.mean() < rules.MISFIT:
                    break
                # The subset has missed something, such as a kink. The next one will not.
                worst = used[squared_scores.topk(rules.CLUSTERS // 3).indices]
                hard = torch.cat([hard, task.runs.X[worst]])
        assert values is not None
        if task.options.use_prior and not task.runs.noise.any():
            values, landmarks = refine_on_blocks(values, task.on(used), errors)
    ignored = torch.ones_like(task.runs.y, dtype=torch.bool).index_fill_(0, used, False)
    return LevelFit(fit.scaling, [values], table[ignored], True, landmarks)


def _subset(runs: Runs, fitted: Hyperparameters | None, hard: Tensor) -> Tensor:
    """Choose the extreme runs and random ones, and after a first fit clusters of neighbours too.

    The random runs show the long range, and the clusters the range at which predictions are made.
    Some clusters lie around the `k x d` inputs that were `hard` to predict.
    """
    count, dim = runs.X.shape
    shuffled = np.random.default_rng(0).permutation(count)
    order = torch.column_stack(runs[:2]).cpu().numpy().argsort(0, kind="stable")
    rows = [order[[0, -1]]]
    if fitted is not None:
        # Simulators are often steepest at the very end of a range, where few runs fall.
        ranks = np.geomspace(1, rules.EDGE_SHARE * count + 1, rules.EDGE_RUNS // (2 * dim))
        rows.append(order[np.r_[ranks.astype(int), -1 - ranks.astype(int)], :dim])
        centers = torch.cat([hard, runs.X[shuffled[: rules.CLUSTERS]]])[: rules.CLUSTERS]
        points, queries = (fitted.coordinates.of_inputs(X).cpu().numpy() for X in (runs.X, centers))
        rows.append(KDTree(points).query(queries, rules.CLUSTER_RUNS)[1])
    chosen = np.unique(np.concatenate(rows, axis=None))
    size = rules.FIRST_SUBSET if fitted is None else rules.SUBSET
    room = max(size - len(chosen), rules.FIRST_SUBSET // 2)
    return torch.from_numpy(np.union1d(chosen, shuffled[~np.isin(shuffled, chosen)][:room]))


def _check_runs(
    task: FitTask, rows: Tensor, values: Hyperparameters, is_final: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Predict each of these rows from a small block, and drop those that are plainly wrong.

    Returns the rows that stay, their errors, and their squared standardised errors.
    """
    blocks = _Blocks(task.on(rows), values, _CHECK_BLOCK)
    y, is_wrong = blocks.runs.y, torch.zeros_like(rows, dtype=torch.bool)
    errors, squared_scores = y.new_zeros(2, len(y))
    least = rules.LEAST_ERROR * y.quantile(y.new_tensor([0.01, 0.99])).diff()[0]
    for members, is_inside, predictor in blocks.predictors(values):
        precision = predictor.precision()
        (error,), (variance,) = precision.leave_one_out()
        errors[members[is_inside]] = error[is_inside]
        squared_scores[members[is_inside]] = (error**2 / variance)[is_inside]
        if task.choices.ignore_outliers is not False and not is_final and error.abs().max() > least:
            found = badly_predicted(precision, y[members], rules.PLAINLY_WRONG_Z, least)
            is_wrong[members[found][is_inside[found]]] = True
    if is_wrong.any():
        return _check_runs(task, rows[~is_wrong], values, is_final=True)
    return rows, errors, squared_scores


def refine_on_blocks(
    values: Hyperparameters, task: FitTask, errors: Tensor
) -> tuple[Hyperparameters, Tensor]:
    """Refine the lengthscales and variance by blockwise cross-validation, and choose landmarks.

    The landmarks are drawn by these leave-one-out `errors` of the task's runs.
    """
    X, dim = task.runs.X, task.runs.X.shape[1]
    size, landmarks = block_size(len(X), approximate=True) or len(X), X[:0]
    blocks = _Blocks(task, values, size)
    least = blocks.mean_error(values)
    if size < len(X) and not task.infer_noise and rules.LANDMARK_SHARE:
        tried = X[_drawn_by_error(errors)[: int(rules.LANDMARK_SHARE * size)]]
        marked = _Blocks(task, values, size, tried)
        # Where the hardest runs are glitches, they would spoil every block.
        if (error := marked.mean_error(values)) < rules.LANDMARK_COST * least:
            landmarks, blocks, least = tried, marked, error

    def accept(trial: Hyperparameters) -> bool:
        nonlocal least, values
        if is_better := (error := blocks.mean_error(trial)) < (1 - rules.LEAST_GAIN) * least:
            least, values = error, trial
        return is_better

    if rules.LIKELIHOOD_BLOCKS and values.input_kernel is None:
        accept(_Blocks(task, values, _LIKELIHOOD_BLOCK).likeliest(values))
    # A very smooth response wants long lengthscales, until the nugget hides its detail.
    for common, relative in rules.SHORTENINGS if values.input_kernel is None else ():
        for _ in range(_MAX_SHORTENINGS):
            logs = values.coordinates.lengthscale.log()
            logs[:dim] -= common + relative * (logs[:dim] - logs[:dim].min())
            if not accept(_with_coordinates(values, logs, values.coordinates.warp_rate)):
                break

    ratios = torch.div(*blocks.held_out(values, more=_LEAST_BLOCKS))
    if (factor := float(ratios.mean().maximum(ratios.quantile(0.95) / 1.96**2))) > 0:
        margin = 1 if task.infer_noise else rules.BLOCK_MARGIN
        values = values.widened(margin * factor)._replace(calibration=margin)
    return values, landmarks


def _drawn_by_error(errors: Tensor) -> Tensor:
    """Order the rows as a draw without replacement, in proportion to their squared errors."""
    sizes, order = errors.abs().sort(stable=True)
    waits = sizes.new_tensor(np.random.default_rng(0).exponential(size=len(sizes)))
    return order[(sizes / waits.sqrt()).argsort(descending=True, stable=True)]


def _with_coordinates(
    values: Hyperparameters, log_lengthscale: Tensor, warp_rate: Tensor | None = None
) -> Hyperparameters:
    coordinates = replace(
        values.coordinates, lengthscale=log_lengthscale.exp(), warp_rate=warp_rate
    )
    return values._replace(coordinates=coordinates)


class _Blocks:
    """A task's runs in blocks of one size, cut in the coordinates of these values."""

    def __init__(
        self, task: FitTask, values: Hyperparameters, size: int, landmarks: Tensor | None = None
    ) -> None:
        self._categorical, X, position = task.categorical, task.runs.X, values.coordinates.of_inputs
        self.runs = on_scale(task.runs, values.transforms.outputs)
        self._lower = task.lower(values.transforms, is_large=True)
        common = position(X[:0] if landmarks is None else landmarks)
        self._partition = Partition(position(X), size, common)
        self._boxes = np.random.default_rng(0).permutation(len(self._partition)).tolist()

    def predictors(
        self, values: Hyperparameters, count: int | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Predictor]]:
        """Yield for `count` blocks, or all: the rows, which are in the box, and the predictor."""
        for rows, is_inside in map(self._partition.block, self._boxes[:count]):
            yield rows, is_inside, self._predictor(values, rows)

    def held_out(self, values: Hyperparameters, more: int = 0) -> tuple[Tensor, ...]:
        """Return squared errors and their variances, in enough boxes to speak for all."""
        parts, count = [], max(_LEAST_BLOCKS, math.isqrt(len(self._boxes))) + more
        numeric = [i for i in range(self.runs.X.shape[1]) if i not in self._categorical]
        for _, is_inside, predictor in self.predictors(values, count):
            squares, variances = hold_out_slices(
                predictor.precision(), predictor.runs.X[:, numeric]
            )
            # A prediction's variance has no nugget in it.
            variances = (variances - values.nugget_variance).maximum(variances / 100)
            # A censored run has no error that could be measured.
            is_measured = is_inside & (predictor.site_variance == 0)
            parts.append(torch.stack([squares, variances])[:, is_measured])
        found = torch.cat(parts, dim=1)
        return (found if found.numel() else found.new_ones(2, 1)).unbind()

    def mean_error(self, values: Hyperparameters) -> float:
        """Return the mean absolute held-out error."""
        return float(self.held_out(values)[0].sqrt().mean())

    def likeliest(self, values: Hyperparameters) -> Hyperparameters:
        """Return the values with the lengthscales and any warp that suit some blocks best.

        Each block has a variance of its own, so that a kink in one cannot speak for all.
        """
        boxes, start = self._boxes[: rules.LIKELIHOOD_BLOCKS], values.coordinates
        rows = torch.stack([self._partition.block(box)[0] for box in boxes])
        given = {"log_lengthscale": start.lengthscale.log(), "warp_rate": start.warp_rate}
        parameters = {k: v.clone().requires_grad_() for k, v in given.items() if v is not None}
        # This takes the outputs' units out of the loss, as the stopping rule is relative.
        offset = (1 - len(values.uncertain_terms) / rows.shape[1]) * values.outputscale.log() / 2

        def loss() -> Tensor:
            kriging = self._predictor(_with_coordinates(values, **parameters), rows).kriging
            return -kriging.log_likelihood().sum() / rows.numel() - offset

        bounds = {name: BOUNDS[name] for name in parameters}
        minimize_with_autograd(loss, parameters, bounds, maxfun=10, ftol=1e-4, maxls=4)
        found = {name: parameter.detach() for name, parameter in parameters.items()}
        # The lower output's lengthscale stays, as it also says whether there is a link.
        found["log_lengthscale"][start.dim :] = start.lengthscale[start.dim :].log()
        return _with_coordinates(values, **found)

    def _predictor(self, values: Hyperparameters, rows: Tensor) -> Predictor:
        return Predictor(values, self.runs.take(rows), self._lower and self._lower.take(rows))
