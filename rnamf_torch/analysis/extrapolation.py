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
from rnamf_torch.analysis.estimate import Estimate
from rnamf_torch.analysis.mesh_report import SURE, Findings, describe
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
from rnamf_torch.posteriors import OutputsPosterior, RecursivePosterior, ScaledPosterior, Source
from rnamf_torch.scales import LINEAR

_OWN_ORDERS = 8  # More outputs than this are a field, with one order and one mesh error for all.
_RUNS, _VALUES_AT_ONCE = 256, 2**18
_LARGEST_SLOPE = 1.5
_WAVES = 32


class Parts(NamedTuple):
    """The answer is `mean`, plus the top level's error times `gain`, plus an error of its own.

    Each is `... x q x p`. `runs` and `mesh` add up to its variance, and `own` is the last part's.
    """

    mean: Tensor
    top: Tensor  # The top level's mean.
    gain: Tensor
    own: Tensor
    runs: Tensor
    mesh: Tensor


def extrapolate(
    model: RecursiveNonAdditiveModel,
    mesh_sizes: Any,
    to: float = 0.0,
    *,
    order: float | None = None,
) -> Extrapolation:
    """An emulator of the answer at the mesh size or time step `to`.

    Args:
        model: Fitted to one solver on two meshes or more, coarsest first.
        mesh_sizes: One a level: a typical length of a cell, or a time step.
        to: 0 for the converged answer, or any size up to the coarsest.
        order: That of the leading term of the error, if it is known.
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
    """Levels that agree to within the emulator's error have nothing left to converge."""
    means, variances = limit.level_moments(limit.runs)
    differ = (means.diff().square().mean((0, 2)) > variances.mean((0, 2))).cpu().numpy()
    if (chance := np.where(differ, limit.converges, 1).min()) < SURE:
        data.warn(
            f"The levels converge steadily with a probability of only {chance:.0%}, so the answer "
            "may lie beyond its interval. Add a finer mesh, or see summary()."
        )


class Extrapolation(BaseModel):
    """What `extrapolate` gives: a BoTorch model, which later changes to `model` leave alone.

    Attributes:
        model: A copy of the one that it was made from.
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
            self._learn(self.level_moments(self.runs)[0].cpu(), sizes)
            # The mesh error is taken to vary between inputs over about their whole range.
            waves = normal(Generator().manual_seed(0), X, self.dim, _WAVES)
            self._waves = 2 * waves / (model.widths[:, None] * self.dim**0.5)

    def _learn(self, means: Tensor, sizes: Tensor) -> None:
        """From the levels' `n x p x L` means at the finest level's runs."""
        prior, steps = draw_hypotheses(sizes, self.target_size, self.given_order), means.diff()
        self._size = steps.square().mean((0, 2))
        if self._is_field:
            unit = means[..., -1].std(0) + self._size.sqrt()
            groups = [(steps / unit.clamp_min(1e-9 * unit.max() + TINY)[:, None]).flatten(0, 1)]
        else:
            groups = list(steps.unbind(1))
        self._series = Convergence(*map(torch.stack, zip(*(infer(prior, own) for own in groups))))
        # Where the emulator is unsure of the steps, those at the runs stand in for them.
        self._usual, gaps = steps.mean(0), steps - steps.mean(0)
        second = torch.einsum("npi,npj->pij", steps, steps) / len(steps)
        least = (1e-4 * self._size + TINY**0.5)[:, None, None] * torch.eye(steps.shape[-1])
        self._range = (torch.einsum("npi,npj->pij", gaps, gaps) + second) / len(steps) + least

        orders = self._series.orders.squeeze(0)
        if self.given_order is not None:
            orders = torch.full_like(orders, self.given_order)
        middle, lower, upper = orders.quantile(orders.new_tensor([0.5, 0.025, 0.975]), dim=-1)
        self.order = Estimate.of(middle, orders.std(-1), lower, upper)
        self.converges = self._series.chance.squeeze(0).numpy()[()]

    @property
    def dim(self) -> int:
        """The number of inputs, `d`."""
        return self.model.dim

    @property
    def num_outputs(self) -> int:
        """`p`."""
        return self.model.num_outputs

    @property
    def train_X(self) -> list[Tensor]:
        """The model's."""
        return self.model.train_X

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    @property
    def device(self) -> torch.device:
        """Where it computes."""
        return self.model.device

    def predict(self, X: Any, *, coverage: float = 0.95) -> Prediction:
        """The `mean`, `sd`, `lower` and `upper` at `... x n x d` inputs, as for the model."""
        data.require_coverage(coverage)
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(X, Tensor)):
            parts = self.parts(self.read_query(X))
            sd = (parts.runs + parts.mesh).sqrt()
            half = torch.special.ndtri(sd.new_tensor((1 + coverage) / 2)) * sd
            values = torch.stack([parts.mean, sd, parts.mean - half, parts.mean + half])
        return as_prediction(
            X, values.squeeze(-1), self.output_labels[-1] if self.num_outputs > 1 else False
        )

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint normal at `... x q x d` inputs. `observation_noise` is the top level's."""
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
        """As the model's."""
        outputs = self._read_outputs(output_indices, self.num_outputs, "output_indices")

        def draw(seed: int) -> Any:
            top = self.model.sample_paths(count, seed=seed, output_indices=outputs)
            copies = 1 if self._is_field else self.num_outputs
            own = normal(Generator().manual_seed(seed), self.runs, copies, count, 2 * _WAVES)
            return partial(self._paths, top, own if self._is_field else own[outputs], outputs)

        return SamplePaths(draw, count, seed, self.read_query)

    def variance_decomposition(self, X: Any) -> Tensor:
        """What more runs of these meshes can remove, and what needs a finer one: `... x n x 2`.

        Several outputs give `... x n x p x 2`. Solver noise counts with the mesh.
        """
        inputs, uncertainty = self.read_query(X), self.model.uncertainty()
        parts, flat = self.parts(inputs), inputs.flatten(0, -2)
        smooth, whole = (uncertainty.shares(flat, white).sum(-1) for white in (False, True))
        runs = parts.runs * (smooth / whole.clamp_min(TINY)).view(*inputs.shape[:-1], 1)
        return torch.stack([runs, parts.mesh + parts.runs - runs], dim=-1).squeeze(-2)

    @torch.no_grad()
    def summary(self) -> str:
        """The order, the error of the finest mesh, its grid convergence index, and what to buy."""
        box = torch.stack(torch.cat(self.train_X).aminmax(dim=0))
        between = data.uniform_inputs(*self.schema.read_bounds(box, integer_dims=())).draw(_RUNS)
        shares = self.variance_decomposition(between).reshape(_RUNS, -1, 2).mean(0)
        levels, parts = self.level_moments(self.runs)[0], self.parts(self.runs)
        sd, sizes = (parts.runs + parts.mesh).sqrt(), ", ".join(f"{h:g}" for h in self.mesh_sizes)
        lines = [f"Extrapolation to size {self.target_size:g} from the mesh sizes {sizes}"]
        count = len(self._series.chance)
        for j in range(count):
            own = slice(None) if count == 1 else slice(j, j + 1)
            found = Findings(
                Estimate(*(float(np.ravel(part)[j]) for part in self.order)),
                float(self._series.chance[j]),
                levels[:, own].flatten(0, 1),
                parts.mean[:, own].flatten(),
                sd[:, own].flatten(),
                float(shares[own, 0].sum() / shares[own].sum()),
            )
            lines += [f"Output {(self.output_names or range(count))[j]!r}"] * (count > 1)
            text = describe(found, self.mesh_sizes, self.given_order is not None)
            lines += [f"  {line}" for line in text]
        return "\n".join(lines)

    @positions_by_keyword
    def subset_output(self, idcs: Sequence[Any]) -> Model:
        """A model of these outputs. See the model's."""
        return OutputSubset(self, self._read_subset(idcs))

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> NoReturn:
        """Not offered."""
        raise UnsupportedError(
            "No run gives the extrapolated answer. Add runs to the model, and extrapolate again."
        )

    def __repr__(self) -> str:
        return f"Extrapolation(mesh_sizes={self.mesh_sizes}, to={self.target_size:g})"

    def level_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Every level's mean and variance at `n x d` inputs, each `n x p x L`."""
        mean, variance = (
            torch.stack(each, dim=-1) if isinstance(each, list) else each.unsqueeze(-2)
            for each in self.model.emulator.moments(X)
        )
        return mean, variance

    def parts(self, X: Tensor) -> Parts:
        """At `... x q x d` inputs that have been read."""
        chunks = X.flatten(0, -2).split(max(_VALUES_AT_ONCE // self.num_outputs, 1))
        columns = zip(*map(self._parts, chunks))
        return Parts(*(torch.cat(each).view(*X.shape[:-1], self.num_outputs) for each in columns))

    def _parts(self, X: Tensor) -> Parts:
        """Equations (4) and (5)."""
        (means, variances), shares = self.level_moments(X), self.model.emulator.decomposition(X)
        gains, doubt, unseen, usual, size, spread = (
            part.to(X) for part in (*self._series[:3], self._usual, self._size, self._range)
        )
        # A level's error is a multiple of those that reach the top from it and below, and a rest.
        reaching = shares.cumsum(-1) + TINY**0.5
        slopes = ((variances + TINY**0.5) / reaching).sqrt().clamp_max(_LARGEST_SLOPE)
        common = torch.minimum(reaching[..., None], reaching[..., None, :])
        apart = (variances - slopes**2 * reaching).clamp_min(0)
        errors = slopes[..., None] * common * slopes[..., None, :] + apart.diag_embed()

        # Rounding must not make it singular where the levels' errors are the same.
        in_steps = (errors + 1e-12 * variances.diag_embed()).diff(dim=-1).diff(dim=-2)
        trusted = torch.linalg.solve(spread + in_steps, spread @ gains[..., None])[..., 0]
        steps, lost = means.diff(), gains - trusted
        mean = means[..., -1] + (trusted * steps + lost * usual).sum(-1)
        weights = -torch.nn.functional.pad(trusted, (1, 1)).diff()
        weights = weights + torch.eye(means.shape[-1]).to(X)[-1]
        local = (size + steps.square().sum(-1)) / means.shape[-1]
        mesh = _form(doubt, steps) + unseen * local
        independent = (weights**2 * apart).sum(-1) + _form(spread, lost)
        inherited = _form(common, weights * slopes).clamp_min(0) + TINY**0.5
        gain = (inherited / (variances[..., -1] + TINY**0.5)).sqrt()
        return Parts(
            mean,
            means[..., -1],
            gain,
            mesh + independent + TINY**0.5,
            inherited + independent,
            mesh,
        )

    def _posterior(self, X: Tensor, top: ScaledPosterior) -> ScaledPosterior:
        parts, waves = self.parts(X), self._features(X)
        gain, sd = parts.gain * (top.variance / top.spread).sqrt(), parts.own.sqrt()
        if isinstance(top, RecursivePosterior):

            def covariance() -> Tensor:
                return gain * top.covariance() * gain.mT + (sd * waves) @ (sd * waves).mT

            return RecursivePosterior(parts.mean, parts.runs + parts.mesh, covariance)
        assert isinstance(top, OutputsPosterior)
        sources = {
            key: Source(error.on_scale(), effects * gain.unsqueeze(-2))
            for key, (error, effects) in top.sources.items()
        }
        ones = torch.ones_like(sd[..., :1])
        error = RecursivePosterior(0 * ones, ones, lambda: waves @ waves.mT)
        sources["mesh"] = Source(error, sd.unsqueeze(-2) if self._is_field else sd.diag_embed())
        return OutputsPosterior(parts.mean, sources, LINEAR)

    def _paths(
        self, top: SamplePaths, draws: Tensor, outputs: list[int], X: Tensor, with_noise: bool
    ) -> Tensor:
        mean, center, gain, own = (part[..., outputs] for part in self.parts(X)[:4])
        error = path_sums(self._features(X), draws).movedim(0, -1)
        return mean + gain * (top.evaluate(X, with_noise) - center) + own.sqrt() * error

    def _features(self, X: Tensor) -> Tensor:
        """`... x q x F`, of unit length. Their products are the mesh error's correlations."""
        phases = X @ self._waves.to(X)
        return torch.cat([phases.cos(), phases.sin()], dim=-1) / _WAVES**0.5

    @property
    def _is_field(self) -> bool:
        return self.num_outputs > _OWN_ORDERS


def _form(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[..., None] * matrix * vector[..., None, :]).sum((-2, -1))
