"""The event that any output leaves its range, on the emulator's mean and on its paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.special import log_ndtr, ndtri

from rnamf_torch.analysis.question import Question
from rnamf_torch.analysis.rare_events import RANK_SDS, WeightedSample
from rnamf_torch.data import SINGLE_PRECISION, Range, box_widths, warn
from rnamf_torch.inference import systematic

# The share of the emulator's variance that is treated as one error common to all inputs. A path's
# errors cancel between regions more than real ones do (see docs/analysis.md).
_COMMON_SHARE = 0.25
_PLATEAU_RUNS, _PLATEAU_SHARE = 3, 0.1  # So many runs that equal the limit are no coincidence.
_PLATEAU_SDS = 4.0  # On a plateau, a smaller excess is the emulator's ripple.
_SHARE_POINTS = 2**13


class Event:
    """The event that any of a question's `k` outputs leaves its range, or else its complement.

    Sampling is precise only for the rarer of the two. `is_complement` says which was taken. Each of
    the `e` finite ends of the ranges is one way to fail. Bounded outputs are judged on their
    scale, where it shows how far past a bound they are.
    """

    def __init__(self, question: Question, ranges: Sequence[Range]) -> None:
        ends = [(j, *end) for j, limits in enumerate(ranges) for end in limits.ends]
        self._question, self._outputs = question, [j for j, _, _ in ends]
        self._count, self._is_latent = len(ranges), question.bounded is not None
        self._sides = torch.tensor([side for *_, side in ends], dtype=torch.float64)
        limits, self._plateaus = zip(*(self._limit_and_plateau(j, limit) for j, limit, _ in ends))
        self._limits = self._sides.new_tensor(limits)
        X = question.inputs.draw(256)
        mean, sd = self._moments(X)
        # In these units, the margins of different outputs are like their reliability indices.
        spread = (mean.var(0, correction=0) + sd.square().mean(0)).sqrt()
        self._units, self.is_complement = spread.clamp_min(1e-100), False
        self.is_complement = bool((self.margins(X)[0] > 0).double().mean() > 0.5)

    def margins(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far the mean is inside the event at `n x d` inputs, and its sd, each `n`."""
        mean, sd = self._moments(X)
        margins, sd = self._margins(X, mean, sd) / self._units, sd / self._units
        # Follow an end that the mean passes, or else the one that may most easily be passed.
        is_eligible = (margins > 0) == (margins > 0).any(-1, keepdim=True)
        end = (margins + RANK_SDS * sd).where(is_eligible, -torch.inf).argmax(-1, keepdim=True)
        margin, sd = (part.gather(-1, end)[:, 0] for part in (margins, sd))
        return -margin if self.is_complement else margin, sd.clamp_min(1e-300)

    def on_paths(self, X: Tensor) -> Tensor:
        """Return how far each path is inside the event at `n x d` inputs, `S x n`."""
        mean, sd = self._moments(X)
        paths = self._question.paths(X, self._is_latent)[..., self._outputs]
        scores = ndtri((torch.arange(len(paths), dtype=torch.float64) + 0.5) / len(paths))
        generator = torch.Generator().manual_seed(0)
        orders = (torch.randperm(len(scores), generator=generator) for _ in range(self._count))
        common = torch.stack([scores, *(scores[order] for order in orders)], dim=-1)[
            :, None, self._outputs
        ]
        errors = (1 - _COMMON_SHARE) ** 0.5 * (paths - mean) + _COMMON_SHARE**0.5 * common * sd
        margin = self._margins(X, mean + errors, sd).amax(-1)
        return -margin if self.is_complement else margin

    def shares(self, sample: WeightedSample) -> list[float]:
        """Return the probability that each output is outside its range, given that any is."""
        if self._count == 1:
            return [1.0 if self.is_complement or sample.estimates.any() else torch.nan]
        score = -sample.score if self.is_complement else sample.score
        if not (risk := sample.weight * log_ndtr(score).exp()).any():
            return [torch.nan] * self._count
        X = sample.X[systematic(risk, _SHARE_POINTS, self._question.generator)]
        mean, sd = self._moments(X)
        by_end = log_ndtr(self._margins(X, mean, sd) / sd.clamp_min(1e-300)).exp()
        owners = torch.nn.functional.one_hot(torch.tensor(self._outputs), self._count)
        failing = by_end @ owners.double()
        either = -(-failing.clamp_max(1)).log1p().sum(1, keepdim=True).expm1()
        return (failing / either).nanmean(0).tolist()

    def plateau_error(self, sample: WeightedSample) -> tuple[float, float]:
        """Return the probability lost and gained if a plateau ends halfway to the next runs."""
        if not any(self._plateaus):
            return 0.0, 0.0
        passes, is_on = (sample.score > 0) != self.is_complement, self._membership(sample.X) > 0.5
        mean, sd = self._moments(sample.X)
        stays = ((self._margins(sample.X, mean, sd) > 0) & ~is_on).any(-1)
        may_pass = ((self._sides * (mean - self._limits) > 0) & ~is_on).any(-1)
        weight = sample.weight / len(sample.estimates)
        return float(weight[passes & ~stays].sum()), float(weight[may_pass & ~passes].sum())

    def _limit_and_plateau(self, output: int, limit: float) -> tuple[float, _Plateau | None]:
        """Return a limit in the units of `_moments`, and any plateau where the emulator ripples."""
        value = limit
        if (example := self._question.bounded) is not None:
            scale = example.scale.column(output)
            value = float(latent := scale(example.latent_mean.new_tensor(limit)))
            # Censored runs cause no ripple, but a field takes them as exact.
            if scale.censored_side(latent) and not example.has_shared_errors:
                return value, None
        return value, _Plateau.of(*self._question.top_runs(output), limit)

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, sd = self._question.moments(X, self._is_latent)
        return mean[:, self._outputs], sd[:, self._outputs]

    def _margins(self, X: Tensor, values: Tensor, sd: Tensor) -> Tensor:
        """Return how far `... x n x e` values pass their ends."""
        return self._sides * (values - self._limits) - _PLATEAU_SDS * sd * self._membership(X)

    def _membership(self, X: Tensor) -> Tensor:
        parts = [p.membership(X) if p else X.new_zeros(len(X)) for p in self._plateaus]
        return torch.stack(parts, dim=-1)


class _Plateau(NamedTuple):
    """The runs whose output equals a limit, as where there is no damage, and the other runs.

    A smooth emulator ripples around that value, and would pass the limit on half of the plateau.
    """

    on: KDTree
    off: KDTree
    widths: Tensor

    @staticmethod
    def of(X: Tensor, y: Tensor, limit: float) -> _Plateau | None:
        """Return the plateau at a limit, or None unless many of the `n` runs equal the limit."""
        ties = (y - limit).abs() <= SINGLE_PRECISION * abs(limit)
        if len(X[ties].unique(dim=0)) < max(_PLATEAU_RUNS, _PLATEAU_SHARE * len(X.unique(dim=0))):
            return None
        warn(
            f"{int(ties.sum())} of the {len(y)} top-level runs equal the limit, {limit:g}. Inputs "
            "near them count as not passing it, so the probability is only rough. A limit that no "
            "run equals gives a sharper one."
        )
        widths = box_widths(torch.stack(X.aminmax(dim=0)))
        return _Plateau(KDTree(X[ties] / widths), KDTree(X[~ties] / widths), widths)

    def membership(self, X: Tensor) -> Tensor:
        """Return the probability that `n x d` inputs lie on it, for a uniform edge between runs."""
        on, off = (torch.from_numpy(tree.query(X / self.widths)[0]) for tree in self[:2])
        return 1 - (on / (on + off)).nan_to_num(0)
