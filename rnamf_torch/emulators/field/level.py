"""One level of a field: its runs, and all that a fit stores about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from rnamf_torch.data import OutputLabels, Range, Runs, extremes, varies
from rnamf_torch.emulators.base import RunRecord
from rnamf_torch.emulators.several import RunTable
from rnamf_torch.kernels import Coordinates
from rnamf_torch.scales import Scale, confined, log_scale, scale_from

_ROUNDING = 1e-12  # Of the largest output. A boundary value of zero is seldom exactly that.


class FieldLevel(RunTable):
    """`categorical` lists the coded inputs, and the `p` outputs have `labels` and `bounds`."""

    outliers: Tensor  # The `fingerprints` of the runs that are ignored.
    worst_outputs: Tensor  # The output in which each of those is furthest off.
    input_scales: Tensor  # In their stored form, d x 5.
    box: Tensor  # The middle and the size of each input's range on its scale, 2 x d.
    output_scales: Tensor  # In their stored form, p x 5.
    center: Tensor  # With `unit`, it standardises the outputs on their scales. Each is p.
    unit: Tensor
    kernel_parameters: Tensor  # The stored row of a `FieldKernel`.
    grid: Tensor  # The stored `Alignment` with the level below. It is empty without a link.
    output_root: Tensor  # A root of the covariance between the standardised outputs, r x p.
    mode_weights: Tensor  # The weight of each mode's emulator against the shared process, K.
    stored = (
        *("outliers", "worst_outputs", "input_scales", "box", "output_scales", "center", "unit"),
        *("kernel_parameters", "grid", "output_root", "projection", "mode_weights"),
    )

    # These follow from the rest, and are not stored.
    is_used: Tensor  # Which runs are no outliers, n.
    incomplete: Tensor  # The inputs of the k used runs that have blanks, k x d.
    imputed: Tensor  # Their outputs, with estimates for the blanks, k x p.
    imputed_variance: Tensor  # The standardised variances of the estimates, and else 0, k x p.

    def __init__(
        self,
        record: RunRecord,
        categorical: Sequence[int],
        labels: OutputLabels,
        bounds: Sequence[Range],
    ) -> None:
        super().__init__(record)
        self.categorical, self.labels, self.bounds = tuple(categorical), labels, bounds
        self.impute_medians()

    @property
    def size(self) -> int:
        """The number of outputs, `p`."""
        return self.y.shape[-2]

    @property
    def given(self) -> Runs:
        """The runs that it uses, with their blanks."""
        return self.record.runs if self.is_used.all() else self.record.runs.take(self.is_used)

    @property
    def runs(self) -> Runs:
        """The runs that it uses, with estimates for their blanks."""
        return self.filled(self.given)

    @property
    def typical(self) -> Tensor:
        """The outputs that it uses, with each output's median for its blanks, `n x p`."""
        y = self.given.y.detach().T
        return y.nanmedian(0).values.nan_to_num(0).where(y.isnan(), y) if y.isnan().any() else y

    @property
    def scale(self) -> Scale:
        """The scale of its `p` outputs."""
        return scale_from(self.output_scales)

    @property
    def is_log(self) -> Tensor:
        """Which outputs are on the log scale, `p`."""
        return self.scale.is_log.to(self.unit.device).expand(self.size)

    @property
    def fingerprints(self) -> Tensor:
        """Each run's inputs, and its smallest and largest output, `n x (d + 2)`."""
        X, y = (part.detach().reshape(-1, *part.shape[-2:])[0] for part in (self.X, self.y))
        return torch.column_stack([X, *extremes(y)])

    @property
    def is_noisy(self) -> bool:
        """Whether a repeat of a run would give other outputs."""
        return self.infer_noise or bool(self.noise.any())

    @property
    def ignored(self) -> dict[int, int]:
        """For the row of each outlier, the output in which it is furthest off."""
        rows = (~self.is_used).nonzero()[:, 0]
        if len(self.worst_outputs) != len(self.outliers) or not len(rows):
            worst = self.y[(0,) * (self.y.ndim - 2)][:, rows].nan_to_num(0).abs().argmax(0)
        else:
            matches = (self.fingerprints[rows, None] == self.outliers).all(-1)
            worst = self.worst_outputs[matches.byte().argmax(1)]
        return dict(zip(rows.tolist(), worst.long().tolist()))

    def set_record(self, record: RunRecord) -> None:
        """Replace the runs. Any that the fit ignored are found among the new ones by value."""
        super().set_record(record)
        is_used = self.X.new_ones(len(self.rows), dtype=torch.bool)
        if len(self.outliers):
            is_used = ~(self.fingerprints[:, None] == self.outliers).all(-1).any(-1)
        self.register_buffer("is_used", is_used, persistent=False)

    def restore(self, values: dict[str, Tensor]) -> None:
        root, size = values["output_root"], len(values["unit"])
        super().restore(values | {"output_root": root.reshape(-1, size) if size else root})

    def ignore(self, worst_outputs: Mapping[int, int]) -> None:
        """Leave out the runs in these rows, and no others."""
        self.is_used = torch.ones_like(self.is_used)
        self.is_used[list(worst_outputs)] = False
        self.outliers = self.fingerprints[list(worst_outputs)]
        self.worst_outputs = self.X.new_tensor([*worst_outputs.values()])
        self.impute_medians()

    def impute_medians(self) -> None:
        """Fill the blanks with each output's median, as a first estimate."""
        values = self.typical[self.given.blanks.any(0)]
        self.set_imputed(values, 0 * values)

    def set_imputed(self, imputed: Tensor, variance: Tensor) -> None:
        """Take these `k x p` estimates and variances for the runs that have blanks."""
        X = self.given.X[self.given.blanks.any(0)].detach()
        for name, values in (
            ("incomplete", X),
            ("imputed", imputed),
            ("imputed_variance", variance),
        ):
            self.register_buffer(name, values, persistent=False)

    def filled(self, runs: Runs) -> Runs:
        """Return some of its runs with the estimates in the place of blanks."""
        if not len(self.incomplete):
            return runs
        return runs._replace(
            y=self.imputed[self.find_incomplete(runs.X)[0]].T.where(runs.blanks, runs.y)
        )

    def find_incomplete(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows in `incomplete` of `... x n x d` inputs, and which are there."""
        is_same = (X[(0,) * (X.ndim - 2)][:, None] == self.incomplete).all(-1)
        return is_same.byte().argmax(1), is_same.any(1)

    def set_scale(self, sign: Tensor) -> None:
        """Standardise each output, after taking the logarithm of those that have a sign."""
        lower, upper = sign.new_tensor(self.bounds).expand(len(sign), 2).T
        scale = confined(log_scale(sign), lower, upper)
        self.output_scales = scale.stored_like(sign).clone()
        values = self.scale(self.typical)
        self.center = values.mean(0).where(varies(values), values[0])
        self.unit = values.std(0).clamp_min(_ROUNDING * float(values.abs().max()) or 1.0)

    def standardized(self, y: Tensor) -> Tensor:
        """Map `... x p x n` outputs in the user's units to standardised ones, `... x n x p`."""
        return (self.scale(y.mT) - self.center) / self.unit

    def in_units(self, standardized: Tensor) -> Tensor:
        """Map `... x n x p` standardised outputs to the user's units, in the same shape."""
        return self.scale.inverse(self.center + self.unit * standardized)

    def scores(self, runs: Runs, projection: Tensor) -> list[Runs]:
        """Return, for each of `K x p` directions, these runs with that score as their output."""
        y = self.standardized(runs.y) @ projection.T
        noise = runs.X.new_zeros(runs.X.shape[-2], len(projection))
        if runs.noise.any():
            noise = (
                self.scale.latent_noise(runs.y.mT, runs.noise.mT) / self.unit**2 @ projection.T**2
            )
        return [Runs(runs.X, *parts) for parts in zip(y.mT.split(1, -2), noise.mT.split(1, -2))]

    def score_records(self, projection: Tensor) -> list[RunRecord]:
        """Return the `scores` of the runs that it uses, with their rows' names."""
        used = self.record.take(self.is_used)
        return [used._replace(runs=runs) for runs in self.scores(self.runs, projection)]

    def coordinates(self, lengthscale: Tensor, warp_rate: Tensor | None = None) -> Coordinates:
        """Return the map from the user's inputs to those that a kernel takes."""
        center, width = self.box
        return Coordinates(scale_from(self.input_scales), center, width, lengthscale, warp_rate)
