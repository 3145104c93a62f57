"""An emulator of the answer at another mesh size, on top of a fitted model (see docs/meshes.md)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Generator, Tensor

from rnamf_torch import data
from rnamf_torch.analysis.convergence import Convergence, draw_hypotheses, infer
from rnamf_torch.analysis.mesh_report import CONVERGENT, MeshFindings, describe
from rnamf_torch.analysis.question import Estimate
from rnamf_torch.emulators import copied
from rnamf_torch.inference import TINY, normal, path_sums
from rnamf_torch.models import (
    BaseModel,
    OutputSubset,
    Prediction,
    RecursiveNonAdditiveModel,
    SamplePaths,
    as_prediction,
    positions_by_keyword,
)
from rnamf_torch.posteriors import ErrorTerm, OutputsPosterior, RecursivePosterior, ScaledPosterior
from rnamf_torch.scales import LINEAR, Scale, confined

_MAX_SEPARATE_ORDERS = 8  # More outputs are a field, which shares one order and one mesh error.
_RUNS, _VALUES_AT_ONCE = 256, 2**18
_LARGEST_SLOPE = 1.5
_WAVES = 32


class AnswerParts(NamedTuple):
    """The answer is `mean`, plus `gain` times the top level's error, plus an independent residual.

    Each field is `... x q x p`. The variance is the emulator's (`runs`) plus the mesh error's.
    """

    mean: Tensor
    top: Tensor  # The top level's mean.
    gain: Tensor
    residual_variance: Tensor
    runs: Tensor
    mesh: Tensor


def extrapolate(
    model: RecursiveNonAdditiveModel,
    mesh_sizes: Any,
    to: float = 0.0,
    *,
    order: float | None = None,
) -> Extrapolation:
    """Return an emulator of the answer at the mesh size or time step `to`.

    Args:
        model: Fitted to one solver on two meshes or more, coarsest first.
        mesh_sizes: One a level: a typical length of a cell, or a time step.
        to: 0 for the converged answer, or any size up to the coarsest.
        order: The order of the error's leading term, if it is known.
    """
    if not isinstance(model, RecursiveNonAdditiveModel):
        raise TypeError(f"model must be a RecursiveNonAdditiveModel, not {type(model).__name__}.")
    if model.num_levels < 2 or model.batch_shape:
        raise ValueError("extrapolate needs a single model with runs on two meshes or more.")
    if len(set(model.output_sizes)) > 1:
        raise ValueError(
            f"extrapolate needs the same outputs at every level, not {model.output_sizes} of them. "
            "Interpolate them onto one grid."
        )
    sizes = data.as_float64(data.per_level(mesh_sizes, "mesh_sizes"), "mesh_sizes").detach().cpu()
    if sizes.shape != (model.num_levels,) or not (sizes.isfinite() & (sizes > 0)).all():
        raise ValueError(
            f"mesh_sizes must hold a positive number for each of the {model.num_levels} levels, "
            f"not {sizes.tolist()}."
        )
    if (rises := sizes[1:] > 0.999 * sizes[:-1]).any():
        level = int(rises.nonzero()[0]) + 1
        raise ValueError(
            f"mesh_sizes must fall, coarsest first, but level {level} has {sizes[level]:g} after "
            f"{sizes[level - 1]:g}. For N cells in D dimensions, the size is N ** (-1 / D)."
        )
    target = data.as_float64(to, "to").detach().cpu().flatten()
    if len(target) == 1 and (is_level := sizes.isclose(target, 1e-6, 0)).any():
        target = sizes[is_level]
    if len(target) != 1 or not 0 <= target <= sizes[0]:
        raise ValueError(f"to must be from 0 to the coarsest size, {sizes[0]:g}, not {to!r}.")
    if order is not None and not (isinstance(order, Real) and 0.1 <= float(order) <= 12):
        raise ValueError(f"order must be None or a number from 0.1 to 12, not {order!r}.")
    limit = Extrapolation(model, sizes, float(target), None if order is None else float(order))
    if len(sizes) > 2 and target < sizes[-1]:
        _warn_unless_convergent(limit)
    return limit


@torch.no_grad()
def _warn_unless_convergent(limit: Extrapolation) -> None:
    """Warn of unsteady convergence, unless the levels agree to within the emulator's error."""
    means, variances = limit.level_moments(limit.runs)
    differ = (means.diff().square().mean((0, 2)) > variances.mean((0, 2))).cpu().numpy()
    if (lowest := np.where(differ, limit.converges, 1).min()) < CONVERGENT:
        data.warn(
            f"The levels converge steadily with a probability of only {lowest:.0%}, so the answer "
            "may lie beyond its interval. Add a finer mesh, or see summary()."
        )


class Extrapolation(BaseModel):
    """The BoTorch model that `extrapolate` returns. Later changes to `model` do not affect it.

    Attributes:
        model: A copy of the model that it was made from.
        order: The order of convergence: an `Estimate`, with one value an output if there are few.
        converges: The probability that the levels converge at all, in the same shape.
    """

    def __init__(
        self, model: RecursiveNonAdditiveModel, sizes: Tensor, to: float, order: float | None
    ) -> None:
        super().__init__()
        self.model = copied(model)
        self.mesh_sizes, self.target_size, self.given_order = sizes.tolist(), to, order
        self.schema = model.schema
        self.input_names, self.categories = model.input_names, model.categories
        self.output_names, self.output_labels = model.output_names, model.output_labels
        with torch.inference_mode(False), torch.no_grad():
            X = self.model.train_X[-1]
            self.runs = X[:: math.ceil(len(X) / _RUNS)]
            self._fit_convergence(self.level_moments(self.runs)[0].cpu(), sizes)
            # The mesh error is taken to vary between inputs over about their whole range.
            waves = normal(Generator().manual_seed(0), X, self.dim, _WAVES)
            self._waves = 2 * waves / (model.widths[:, None] * self.dim**0.5)

    def _fit_convergence(self, means: Tensor, sizes: Tensor) -> None:
        """Infer the convergence from the levels' `n x p x L` means at the finest level's runs."""
        prior, steps = draw_hypotheses(sizes, self.target_size, self.given_order), means.diff()
        self._step_square = steps.square().mean((0, 2))
        if self._is_field:
            unit = means[..., -1].std(0) + self._step_square.sqrt()
            groups = [(steps / unit.clamp_min(1e-9 * unit.max() + TINY)[:, None]).flatten(0, 1)]
        else:
            groups = list(steps.unbind(1))
        posteriors = [infer(prior, group) for group in groups]
        self._convergence = Convergence(*map(torch.stack, zip(*posteriors)))
        # Where the emulator is unsure of the steps, it falls back on those at the runs.
        self._mean_step, gaps = steps.mean(0), steps - steps.mean(0)
        second = torch.einsum("npi,npj->pij", steps, steps) / len(steps)
        least = (1e-4 * self._step_square + TINY**0.5)[:, None, None] * torch.eye(steps.shape[-1])
        scatter = torch.einsum("npi,npj->pij", gaps, gaps)
        self._step_covariance = (scatter + second) / len(steps) + least

        orders = self._convergence.orders.squeeze(0)
        if self.given_order is not None:
            orders = torch.full_like(orders, self.given_order)
        middle, lower, upper = orders.quantile(orders.new_tensor([0.5, 0.025, 0.975]), dim=-1)
        self.order = Estimate.of(middle, orders.std(-1), lower, upper)
        self.converges = self._convergence.probability.squeeze(0).numpy()[()]

    @property
    def dim(self) -> int:
        """The number of inputs, `d`."""
        return self.model.dim

    @property
    def num_outputs(self) -> int:
        """The number of outputs, `p`."""
        return self.model.num_outputs

    @property
    def train_X(self) -> list[Tensor]:
        """The inputs of each level's runs."""
        return self.model.train_X

    @property
    def batch_shape(self) -> torch.Size:
        """An empty shape, as it is never batched."""
        return torch.Size()

    @property
    def device(self) -> torch.device:
        """The device that it computes on."""
        return self.model.device

    def predict(self, X: Any, *, coverage: float = 0.95) -> Prediction:
        """Return the answer's `mean`, `sd`, `lower` and `upper` at `... x n x d` inputs."""
        data.require_coverage(coverage)
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(X, Tensor)):
            parts = self.parts(self.read_query(X))
            sd = (parts.runs + parts.mesh).sqrt()
            half = torch.special.ndtri(sd.new_tensor((1 + coverage) / 2)) * sd
            mean, variance = self._scale.moments(parts.mean, parts.runs + parts.mesh)
            ends = self._scale.inverse(torch.stack([parts.mean - half, parts.mean + half]))
            values = torch.stack([mean, variance.sqrt(), *ends])
        labels = self.output_labels[-1] if self.num_outputs > 1 else False
        return as_prediction(X, values.squeeze(-1), labels)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint normal at `... x q x d` inputs. Any noise is the top level's."""
        inputs = self.read_query(X)

        def predict(with_noise: bool) -> ScaledPosterior:
            top = self.model.emulator.posterior(inputs, self.model.num_levels - 1, False)
            result = self._posterior(inputs, top)
            if not with_noise:
                return result
            noisy = self.model.emulator.posterior(inputs, self.model.num_levels - 1, True)
            return result.with_noise((noisy.variance - top.variance).clamp_min(0))

        return self._finish(predict, X, output_indices, observation_noise, posterior_transform)

    def sample_paths(
        self, count: int, *, seed: int | None = None, output_indices: list[int] | None = None
    ) -> SamplePaths:
        """Draw `count` functions from the posterior of the extrapolated answer."""
        outputs = self._read_outputs(output_indices, self.num_outputs, "output_indices")

        def draw(seed: int) -> Any:
            top = self.model.sample_paths(count, seed=seed, output_indices=outputs)
            copies = 1 if self._is_field else self.num_outputs
            draws = normal(Generator().manual_seed(seed), self.runs, copies, count, 2 * _WAVES)
            return partial(self._paths, top, draws if self._is_field else draws[outputs], outputs)

        return SamplePaths(draw, count, seed, self.read_query)

    def variance_decomposition(self, X: Any) -> Tensor:
        """Split the variance into what more runs and what a finer mesh remove, `... x n x 2`.

        Several outputs give `... x n x p x 2`. Solver noise counts with the mesh.
        """
        inputs, uncertainty = self.read_query(X), self.model.uncertainty()
        parts, flat = self.parts(inputs), inputs.flatten(0, -2)
        smooth, whole = (uncertainty.shares(flat, noisy).sum(-1) for noisy in (False, True))
        runs = parts.runs * (smooth / whole.clamp_min(TINY)).view(*inputs.shape[:-1], 1)
        return torch.stack([runs, parts.mesh + parts.runs - runs], dim=-1).squeeze(-2)

    @torch.no_grad()
    def summary(self) -> str:
        """Describe the order, the finest mesh's error and convergence index, and what to run."""
        box = torch.stack(torch.cat(self.train_X).aminmax(dim=0))
        between = data.uniform_inputs(*self.schema.read_bounds(box, integer_dims=())).draw(_RUNS)
        shares = self.variance_decomposition(between).reshape(_RUNS, -1, 2).mean(0)
        levels, parts = self.level_moments(self.runs)[0], self.parts(self.runs)
        sd, sizes = (parts.runs + parts.mesh).sqrt(), ", ".join(f"{h:g}" for h in self.mesh_sizes)
        lines = [f"Extrapolation to size {self.target_size:g} from the mesh sizes {sizes}"]
        count = len(self._convergence.probability)
        for j in range(count):
            group = slice(None) if count == 1 else slice(j, j + 1)
            found = MeshFindings(
                Estimate(*(float(np.ravel(part)[j]) for part in self.order)),
                float(self._convergence.probability[j]),
                levels[:, group].flatten(0, 1),
                parts.mean[:, group].flatten(),
                sd[:, group].flatten(),
                float(shares[group, 0].sum() / shares[group].sum()),
            )
            lines += [f"Output {(self.output_names or range(count))[j]!r}"] * (count > 1)
            text = describe(found, self.mesh_sizes, self.given_order is not None)
            lines += [f"  {line}" for line in text]
        return "\n".join(lines)

    @positions_by_keyword
    def subset_output(self, idcs: Sequence[Any]) -> Model:
        """Return a model of the selected outputs."""
        return OutputSubset(self, self._read_subset(idcs))

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> NoReturn:
        """Raise `UnsupportedError`, as no run observes the extrapolated answer."""
        raise UnsupportedError(
            "No run gives the extrapolated answer. Add runs to the model, and extrapolate again."
        )

    def __repr__(self) -> str:
        return f"Extrapolation(mesh_sizes={self.mesh_sizes}, to={self.target_size:g})"

    def level_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return every level's mean and variance at `n x d` inputs, each `n x p x L`."""
        mean, variance = (
            torch.stack(moment, dim=-1) if isinstance(moment, list) else moment.unsqueeze(-2)
            for moment in self.model.emulator.moments(X)
        )
        return mean, variance

    def parts(self, X: Tensor) -> AnswerParts:
        """Return the parts of the answer at a tensor of `... x q x d` inputs."""
        chunks = X.flatten(0, -2).split(max(_VALUES_AT_ONCE // self.num_outputs, 1))
        columns = zip(*map(self._parts, chunks))
        shape = (*X.shape[:-1], self.num_outputs)
        return AnswerParts(*(torch.cat(column).view(shape) for column in columns))

    def _parts(self, X: Tensor) -> AnswerParts:
        """Evaluate equations (4) and (5) of docs/meshes.md at `n x d` inputs."""
        (means, variances), shares = self.level_moments(X), self.model.emulator.decomposition(X)
        gains, gain_covariance, residual = (part.to(X) for part in self._convergence[:3])
        mean_step, step_covariance = self._mean_step.to(X), self._step_covariance.to(X)
        # A level's error is a multiple of the error that it passes to the top, plus a separate one.
        reaching = shares.cumsum(-1) + TINY**0.5
        slopes = ((variances + TINY**0.5) / reaching).sqrt().clamp_max(_LARGEST_SLOPE)
        common = torch.minimum(reaching[..., None], reaching[..., None, :])
        separate = (variances - slopes**2 * reaching).clamp_min(0)
        errors = slopes[..., None] * common * slopes[..., None, :] + separate.diag_embed()

        # Rounding must not make it singular where the levels' errors are the same.
        step_errors = (errors + 1e-12 * variances.diag_embed()).diff(dim=-1).diff(dim=-2)
        cross = step_covariance @ gains[..., None]
        trusted = torch.linalg.solve(step_covariance + step_errors, cross)[..., 0]
        steps, untrusted = means.diff(), gains - trusted
        mean = means[..., -1] + (trusted * steps + untrusted * mean_step).sum(-1)
        weights = -torch.nn.functional.pad(trusted, (1, 1)).diff()
        weights = weights + torch.eye(means.shape[-1]).to(X)[-1]
        local = (self._step_square.to(X) + steps.square().sum(-1)) / means.shape[-1]
        mesh = _quadratic_form(gain_covariance, steps) + residual * local
        independent = (weights**2 * separate).sum(-1) + _quadratic_form(step_covariance, untrusted)
        inherited = _quadratic_form(common, weights * slopes).clamp_min(0) + TINY**0.5
        gain = (inherited / (variances[..., -1] + TINY**0.5)).sqrt()
        residual_variance, runs = mesh + independent + TINY**0.5, inherited + independent
        return AnswerParts(mean, means[..., -1], gain, residual_variance, runs, mesh)

    def _posterior(self, X: Tensor, top: ScaledPosterior) -> ScaledPosterior:
        parts, waves = self.parts(X), self._features(X)
        gain, sd = (
            parts.gain * (top.variance / top.latent_variance).sqrt(),
            parts.residual_variance.sqrt(),
        )
        if isinstance(top, RecursivePosterior):

            def covariance() -> Tensor:
                return gain * top.covariance() * gain.mT + (sd * waves) @ (sd * waves).mT

            return RecursivePosterior(parts.mean, parts.runs + parts.mesh, covariance, self._scale)
        assert isinstance(top, OutputsPosterior)
        terms = {
            key: ErrorTerm(error.on_scale(), effects * gain.unsqueeze(-2))
            for key, (error, effects) in top.terms.items()
        }
        ones = torch.ones_like(sd[..., :1])
        error = RecursivePosterior(0 * ones, ones, lambda: waves @ waves.mT)
        terms["mesh"] = ErrorTerm(error, sd.unsqueeze(-2) if self._is_field else sd.diag_embed())
        return OutputsPosterior(parts.mean, terms, self._scale)

    def _paths(
        self,
        top: SamplePaths,
        draws: Tensor,
        outputs: list[int],
        X: Tensor,
        with_noise: bool,
        latent: bool = False,
    ) -> Tensor:
        mean, top_mean, gain, variance = (part[..., outputs] for part in self.parts(X)[:4])
        error = path_sums(self._features(X), draws).movedim(0, -1)
        values = mean + gain * (top.evaluate(X, with_noise) - top_mean) + variance.sqrt() * error
        return values if latent else self._scale_of(outputs).inverse(values)

    @property
    def _scale(self) -> Scale:
        return self._scale_of(slice(None))

    def _scale_of(self, outputs: list[int] | slice) -> Scale:
        """Return the linear scale, clipped to any bounds of these outputs."""
        ranges = self.runs.new_tensor(self.model.emulator.options.bounds_at(-1))
        lower, upper = ranges.expand(self.num_outputs, 2)[outputs].T
        return confined(LINEAR, lower, upper)

    def _features(self, X: Tensor) -> Tensor:
        """Return unit Fourier features, `... x q x F`, that give the mesh error's correlations."""
        phases = X @ self._waves.to(X)
        return torch.cat([phases.cos(), phases.sin()], dim=-1) / _WAVES**0.5

    @property
    def _is_field(self) -> bool:
        return self.num_outputs > _MAX_SEPARATE_ORDERS


def _quadratic_form(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[..., None] * matrix * vector[..., None, :]).sum((-2, -1))
