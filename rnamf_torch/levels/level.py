"""One level: the Gaussian processes that it averages, and what they share."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.nn import ModuleList

from rnamf_torch.data import Runs, Scaling
from rnamf_torch.formats import upgrade_level
from rnamf_torch.kernels import Family
from rnamf_torch.levels.gp import LevelGP
from rnamf_torch.levels.hyperparameters import Hyperparameters
from rnamf_torch.levels.noise import NoiseSurface
from rnamf_torch.scales import Transforms

MAX_EXACT_RUNS = 10_000
# A level's factors take 16 bytes for each run and each place in a block. So blocks shrink as the
# level grows, to keep the product of the two at `_PLACES`.
_BLOCK_RUNS, _PLACES = (1000, 2000), 10**7
_FIXED_COMPONENTS = 4  # Every version of a stored state has these, even if they have no weight.


def block_size(count: int, approximate: bool) -> int:
    """Return how many of a level's `count` runs each prediction takes, or 0 for all."""
    least, most = _BLOCK_RUNS
    if count <= (most if approximate else MAX_EXACT_RUNS):
        return 0
    return min(max(_PLACES // count, least), most)


class Level(ModuleList):
    """A component for each of the first few kernel families, and any further ones that a fit needs.

    The heaviest component holds the runs that the level uses.

    Attributes:
        rows: Where each of `all_runs` stood in what the user passed, for messages.
        outliers: The inputs and then the output of each run that is ignored, `k x (d + 1)`.
            They are held by value, so that a stored state finds them in any order.
        ignored_runs: The inputs, output, known noise and position of each, `k x (d + 3)`.
        approximate: Whether it predicts from blocks of its runs, once it has more than one block.
        landmarks: The inputs of the runs that every block takes, `k x d`.
        lower_weights: The weight of each level below in its lower output. If there are none, it
            takes the level just below.
        noise_surface: The stored form of a `NoiseSurface`, or no rows.
        further: The index of the family of each component after the fixed ones.
    """

    outliers: Tensor
    ignored_runs: Tensor
    smooth_link: Tensor
    approximate: Tensor
    landmarks: Tensor
    lower_weights: Tensor
    noise_surface: Tensor
    further: Tensor

    def __init__(
        self,
        runs: Runs,
        rows: list[str],
        scaling: Scaling,
        families: Sequence[Family],
        trend_terms: int,
        infer_noise: bool,
    ) -> None:
        fixed = families[:_FIXED_COMPONENTS]
        super().__init__(
            LevelGP(runs, scaling, family, trend_terms, infer_noise) for family in fixed
        )
        self.families, self.rows, self.dim = tuple(families), rows, runs.X.shape[-1]
        self.trend_terms, self.infers_noise = trend_terms, infer_noise
        for gp in self.components[1:]:
            gp.weight.zero_()
        for name, value in self._default_choices(runs.X).items():
            self.register_buffer(name, value)
        self.register_buffer("ignored_runs", runs.X.new_zeros(0, self.dim + 3), persistent=False)

    def __getitem__(self, index: Any) -> Any:
        selected = self.components[index]
        return ModuleList(selected) if isinstance(index, slice) else selected

    @property
    def components(self) -> list[LevelGP]:
        """All of its Gaussian processes, including those without weight."""
        return list(self)  # type: ignore[arg-type]

    @property
    def heaviest(self) -> LevelGP:
        """The component with the most weight."""
        return max(self.components, key=lambda gp: float(gp.weight))

    @property
    def transforms(self) -> Transforms:
        """The scales on which it takes its runs."""
        return self.heaviest.covar_module.transforms._replace(smooth_link=bool(self.smooth_link))

    @property
    def surface(self) -> NoiseSurface | None:
        """A copy of its noise surface, if it has one."""
        table, categorical = self.noise_surface, self.families[0].categorical
        return NoiseSurface.from_stored(table.clone(), categorical) if len(table) else None

    @property
    def runs(self) -> Runs:
        """The runs that it uses."""
        return self.heaviest.runs

    @property
    @torch.enable_grad()
    def all_runs(self) -> Runs:
        """Its runs with the outliers back in their places."""
        if not len(ignored := self.ignored_runs):
            return self.runs
        runs = self.runs.extended(Runs(ignored[:, :-3], ignored[:, -3], ignored[:, -2]))
        order = list(range(runs.y.shape[-1] - len(ignored)))
        for row, position in enumerate(self.outlier_positions.tolist(), start=len(order)):
            order.insert(position, row)
        return runs.take(torch.tensor(order, device=ignored.device))

    @property
    def outlier_positions(self) -> Tensor:
        """The index of each ignored run in `all_runs`."""
        return self.ignored_runs[:, -1].long()

    @property
    def outlier_rows(self) -> list[str]:
        """The user's name for each ignored run."""
        positions = self.outlier_positions.tolist()
        return [self.rows[i] if i < len(self.rows) else str(i) for i in positions]

    def block_size_for(self, count: int) -> int:
        """Return how many of `count` runs each prediction takes, or 0 for all."""
        return block_size(count, bool(self.approximate))

    def set_runs(self, runs: Runs, lower_output: Tensor | None = None) -> None:
        """Give all components these runs, with any graph. The chain fills in the lower output."""
        if lower_output is None and self.heaviest.covar_module.is_augmented:
            lower_output = torch.zeros_like(runs.X[..., 0])
        for gp in self.components:
            gp.set_runs(runs, lower_output)

    @torch.enable_grad()
    def set_all_runs(self, runs: Runs, outliers: Tensor | None = None) -> None:
        """Use these unbatched runs, except for the outliers, which are given or stay the same."""
        if outliers is not None:
            self.outliers = outliers.detach().to(self.outliers, copy=True)
        table = torch.column_stack([*runs, torch.arange(len(runs.y)).to(runs.y)]).detach()
        is_ignored = (table[:, None, :-2] == self.outliers).all(-1).any(-1)
        self.ignored_runs = table[is_ignored]
        self.set_runs(runs.take(~is_ignored) if len(self.ignored_runs) else runs)

    def read_hyperparameters(self, differentiable: bool = False) -> list[Hyperparameters]:
        """Return the values of the components that have any weight."""
        return [gp.read_hyperparameters(differentiable) for gp in self.components if gp.weight > 0]

    def write_hyperparameters(
        self, gps: Sequence[LevelGP], values: Sequence[Hyperparameters]
    ) -> None:
        """Give these values to the components that `arrange` has returned."""
        for gp, component in zip(gps, values):
            if len(
                self.noise_surface
            ):  # A shared variance beside it would not shrink with repeats.
                component = component._replace(noise_variance=0 * component.noise_variance)
            gp.write_hyperparameters(component)

    def arrange(self, scaling: Scaling, names: Sequence[str]) -> list[LevelGP]:
        """Start afresh on this scaling, and return a component for each of these families."""
        runs, known = self.runs, [family.name for family in self.families]
        lower = self.heaviest.inputs.detach()[..., -1] if len(scaling.width) > self.dim else None
        is_further = [n in names[:i] or n in known[_FIXED_COMPONENTS:] for i, n in enumerate(names)]
        indices = [known.index(name) for name in compress(names, is_further)]
        self._set_further(indices, scaling)
        self.set_runs(runs, lower)
        span = torch.stack(scaling.transforms.inputs(runs.X.detach()).aminmax(dim=0))
        span *= len(self.families) > 1  # A named kernel stays as it was named.
        span[:, list(self.families[0].categorical)] = 0
        self.smooth_link.fill_(scaling.transforms.smooth_link)
        for gp in self.components:
            gp.covar_module.rescale(scaling)
            gp.mean_module.rescale(scaling)
            gp.weight.zero_()
            gp.covar_module.solver_noise_ratio.zero_()
            gp.covar_module.span.copy_(span)
        further = iter(self.components[len(self) - len(indices) :])
        return [
            next(further) if is_new else self.components[known.index(name)]
            for name, is_new in zip(names, is_further)
        ]

    def _default_choices(self, like: Tensor) -> dict[str, Tensor]:
        shapes = {"outliers": (0, self.dim + 1), "smooth_link": (), "approximate": ()}
        shapes |= {"landmarks": (0, self.dim), "lower_weights": (0,)}
        shapes |= {"noise_surface": (0, self.dim + 1), "further": (0,)}
        return {name: like.new_zeros(shape) for name, shape in shapes.items()}

    def _set_further(self, indices: list[int], scaling: Scaling) -> None:
        runs = self.runs
        del self[min(len(self.families), _FIXED_COMPONENTS) :]
        for index in indices:
            gp = LevelGP(runs, scaling, self.families[index], self.trend_terms, self.infers_noise)
            gp.train(self.training).weight.zero_()
            self.append(gp)
        self.further = self.further.new_tensor(indices)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take the shapes of the stored state, whose values torch then copies in."""
        if any(key.startswith(prefix) for key in state):
            upgrade_level(state, prefix, self._default_choices(self.outliers))
            for name in ("landmarks", "lower_weights", "noise_surface"):
                buffer = self.get_buffer(name)
                setattr(self, name, buffer.new_zeros(len(state[prefix + name]), *buffer.shape[1:]))
            outliers, indices = (
                state[prefix + "outliers"],
                state[prefix + "further"].long().tolist(),
            )
            if outliers.shape[1:] == self.outliers.shape[1:]:
                self._make_room(outliers, indices)
        super()._load_from_state_dict(state, prefix, *args)

    def _make_room(self, outliers: Tensor, indices: list[int]) -> None:
        runs, kernel = self.all_runs, self.heaviest.covar_module
        if indices != self.further.tolist() and max(indices, default=0) < len(self.families):
            unit = kernel.output_unit
            scaling = Scaling(self.transforms, kernel.center, kernel.width, unit, unit)
            self._set_further(indices, scaling)
            self.set_runs(self.components[0].runs)
        if len(outliers) or len(self.outliers):
            self.set_all_runs(runs, outliers)
