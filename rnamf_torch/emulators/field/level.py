"""One level's runs of several outputs, and all that a fit stores about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from rnamf_torch.data import OutputLabels, Runs, extremes, varies
from rnamf_torch.emulators.base import Record
from rnamf_torch.emulators.several import RunTable
from rnamf_torch.kernels import Coordinates
from rnamf_torch.scales import NO_FLOOR, Scale, scale_of

_ROUNDING = 1e-12  # Of the largest output. A boundary value of zero is seldom exactly that.


class FieldLevel(RunTable):
    """`categorical` lists the inputs that hold codes, and `labels` are those of the outputs.

    Attributes:
        kept: Which runs are no outliers, `n`.
        ignored: Each outlier's inputs, and its smallest and largest output, `k x (d + 2)`.
        blamed: The output in which each is furthest off, `k`.
        box: The floor of each input's `Scale`, and the middle and size of its range, `3 x d`.
        sign: That of each output on the log scale, and otherwise 0, `p`.
        center, unit: What standardises the outputs on that scale, each `p`.
        values: The shared process's `Hyperparameters`, as a row.
        grid: The `numbers` of the `Alignment` with the level below, or empty without a link.
        root: Of the covariance between the standardised outputs, `r x p`.
        scoring: Turns standardised outputs into the scores of the `K` modes, `K x p`.
        trust: The weight of each mode's own emulator against the shared process, `K`.
        gappy: The inputs of the `k` runs that it uses and that have blanks, `k x d`.
        fills: The estimates of their outputs, `k x p`. They follow from the rest (see `blanks`).
        doubts: The variances of those, standardised. They are 0 but for a blank, `k x p`.
    """

    kept: Tensor
    ignored: Tensor
    blamed: Tensor
    box: Tensor
    sign: Tensor
    center: Tensor
    unit: Tensor
    values: Tensor
    grid: Tensor
    root: Tensor
    trust: Tensor
    gappy: Tensor
    fills: Tensor
    doubts: Tensor

    stored = (
        *("ignored", "blamed", "box", "sign", "center", "unit"),
        *("values", "grid", "root", "scoring", "trust"),
    )

    optional = ("blamed",)

    def __init__(self, record: Record, categorical: Sequence[int], labels: OutputLabels) -> None:
        super().__init__(record)
        self.categorical, self.labels = tuple(categorical), labels
        self.guess_blanks()

    @property
    def size(self) -> int:
        """The number of outputs, `p`."""
        return self.y.shape[-2]

    @property
    def given(self) -> Runs:
        """The runs that it uses, with their blanks."""
        return self.record.runs if self.kept.all() else self.record.runs.take(self.kept)

    @property
    def runs(self) -> Runs:
        """The same, filled in."""
        return self.filled(self.given)

    @property
    def typical(self) -> Tensor:
        """Their outputs, with each one's median for its blanks, `n x p`."""
        y = self.given.y.detach().T
        return y.nanmedian(0).values.nan_to_num(0).where(y.isnan(), y) if y.isnan().any() else y

    @property
    def scale(self) -> Scale:
        """Of its `p` outputs."""
        return scale_of(NO_FLOOR * self.sign)

    @property
    def marks(self) -> Tensor:
        """Each run's inputs, and its smallest and largest output, `n x (d + 2)`."""
        X, y = (part.detach().reshape(-1, *part.shape[-2:])[0] for part in (self.X, self.y))
        return torch.column_stack([X, *extremes(y)])

    @property
    def is_noisy(self) -> bool:
        """Whether a repeat of a run would give other outputs."""
        return self.infer_noise or bool(self.noise.any())

    def set_record(self, record: Record) -> None:
        """Any runs that the fit ignored are found among the new ones by value."""
        super().set_record(record)
        kept = self.X.new_ones(len(self.rows), dtype=torch.bool)
        if len(self.ignored):
            kept = ~(self.marks[:, None] == self.ignored).all(-1).any(-1)
        self.register_buffer("kept", kept, persistent=False)

    def restore(self, values: dict[str, Tensor]) -> None:
        root, size = values["root"], len(values["sign"])
        super().restore(values | {"root": root.reshape(-1, size) if size else root})

    @property
    def blame(self) -> dict[int, int]:
        """For the row of each outlier, the output in which it is furthest off."""
        rows = (~self.kept).nonzero()[:, 0]
        if len(self.blamed) != len(self.ignored) or not len(rows):  # Version 2 stored none.
            worst = self.y[(0,) * (self.y.ndim - 2)][:, rows].nan_to_num(0).abs().argmax(0)
        else:
            worst = self.blamed[(self.marks[rows, None] == self.ignored).all(-1).byte().argmax(1)]
        return dict(zip(rows.tolist(), worst.long().tolist()))

    def ignore(self, blame: Mapping[int, int]) -> None:
        """Leave out these runs, and no others."""
        self.kept = torch.ones_like(self.kept)
        self.kept[list(blame)] = False
        self.ignored, self.blamed = self.marks[list(blame)], self.X.new_tensor([*blame.values()])
        self.guess_blanks()

    def guess_blanks(self) -> None:
        """Fill them with the medians, for a start."""
        rows = self.given.blanks.any(0)
        self.set_fills(self.typical[rows], 0 * self.typical[rows])

    def set_fills(self, fills: Tensor, doubts: Tensor) -> None:
        """For the runs that have blanks."""
        gappy = self.given.X[self.given.blanks.any(0)].detach()
        for name, values in (("gappy", gappy), ("fills", fills), ("doubts", doubts)):
            self.register_buffer(name, values, persistent=False)

    def filled(self, runs: Runs) -> Runs:
        """Some of its runs, with the estimates in the place of blanks."""
        if not len(self.gappy):
            return runs
        return runs._replace(y=self.fills[self.among_gappy(runs.X)[0]].T.where(runs.blanks, runs.y))

    def among_gappy(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """For `... x n x d` inputs of its runs: their rows in `gappy`, and which are there."""
        is_same = (X[(0,) * (X.ndim - 2)][:, None] == self.gappy).all(-1)
        return is_same.byte().argmax(1), is_same.any(1)

    def set_scale(self, sign: Tensor) -> None:
        """Standardise each output, after taking the logarithm of those that have a sign."""
        values = scale_of(NO_FLOOR * sign)(self.typical)
        moves, least = varies(values), _ROUNDING * float(values.abs().max()) or 1.0
        self.sign, self.center = sign, values.mean(0).where(moves, values[0])
        self.unit = values.std(0).clamp_min(least)

    def standardized(self, y: Tensor) -> Tensor:
        """From `... x p x n` outputs in the user's units to `... x n x p`."""
        return (self.scale(y.mT) - self.center) / self.unit

    def standardized_noise(self, runs: Runs) -> Tensor:
        """Their known variances, `... x n x p`."""
        return self.scale.noise(runs.y.mT, runs.noise.mT) / self.unit**2

    def scores(self, runs: Runs, scoring: Tensor) -> list[Runs]:
        """For each of `K x p` weights, these runs with that score as their one output."""
        y = self.standardized(runs.y) @ scoring.T
        noise = runs.X.new_zeros(runs.X.shape[-2], len(scoring))
        if runs.noise.any():
            noise = self.standardized_noise(runs) @ scoring.T**2
        return [Runs(runs.X, *parts) for parts in zip(y.mT.split(1, -2), noise.mT.split(1, -2))]

    def records_of(self, scoring: Tensor) -> list[Record]:
        """The same for the runs that it uses."""
        used = self.record.take(self.kept)
        return [used._replace(runs=runs) for runs in self.scores(self.runs, scoring)]

    def squared_distances(self, A: Tensor, B: Tensor, lengthscale: Tensor, warp: Tensor) -> Tensor:
        """From `... x m x d` to `... x n x d` inputs, `... x m x n`. It is 0 between equal ones."""
        floor, center, width = self.box
        coordinates = Coordinates(floor, center, width, lengthscale, warp, None, False)
        is_number = A.new_tensor([i not in self.categorical for i in range(len(width))])
        U, V = (coordinates.of_inputs(X) * is_number for X in (A, B))
        squared = torch.cdist(U, V, compute_mode="donot_use_mm_for_euclid_dist").square()
        for i in self.categorical:
            squared = squared + (A[..., :, None, i] != B[..., None, :, i]) / lengthscale[i] ** 2
        return squared

    def places(self, X: Tensor) -> Tensor:
        """Of `... x m x d` inputs in their ranges, from -1/2 to 1/2. Categories are at 0."""
        floor, center, width = self.box
        is_number = X.new_tensor([i not in self.categorical for i in range(len(width))])
        return ((scale_of(floor)(X) - center) / width).clamp(-1, 1) * is_number
