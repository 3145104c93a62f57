"""A probability model of how the answer depends on the mesh size (see docs/meshes.md).

At one input, the *steps* are the `k = L - 1` differences between successive levels, and the *rest*
is the answer at the wanted size less the finest level's. Under one hypothesis they are jointly
normal: an amplitude times a *typical* series that all inputs share, plus *scatter* between inputs.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.special import ndtr, ndtri

from rnamf_torch.data import unit_points
from rnamf_torch.inference import TINY, normal, systematic

_HYPOTHESES, _ORDERS, _ITERATIONS = 2**13, 2000, 20
_NO_CONVERGENCE = 0.1
_WHOLE_ORDERS = {1.0: 0.22, 2.0: 0.33, 3.0: 0.02, 4.0: 0.03}  # With their probabilities.
_SLOW, _SLOW_ORDERS = 0.05, (0.1, 0.7)  # As near a singularity. Its logarithm is uniform.
# Each of these is log-normal, with this median and this standard deviation of its logarithm.
_OTHER_ORDER = (1.5, 0.5)
_FURTHER = (0.2, 1.2)  # Each further term over the one before it, on the coarsest mesh.
_QUALITY = (0.005, 2.0)  # What a mesh's own quality adds to its error, at all inputs alike.
_VARYING = (0.6, 1.0)  # The further terms' scatter, over their size.
_DRIFT = (0.03, 1.2)  # The scatter of the order, over the order.
_NOISE = (0.04, 3.0)  # Remeshing noise, over the error.
_WALK = 4.0  # For how many more refinements an error that does not converge wanders on.
_AVERAGED = 2.0  # Errors vary smoothly, so the typical series averages only so much scatter away,
_FREEDOM = 4.0  # and the scatter is known to this many degrees of freedom.
_RESOLUTION = 0.01  # Less scatter than this share of the steps says nothing more.
_SMALL = 0.1  # Squared rests below this share of the usual one all count alike.


class Hypotheses(NamedTuple):
    """`G` draws from the prior.

    The covariances are of the steps, the rest, and the rest at size 0, so `G x (k + 2) x (k + 2)`.
    """

    converges: Tensor
    typical: Tensor
    scatter: Tensor
    ratio: float  # Of the two finest sizes.


class Convergence(NamedTuple):
    """The posterior. For steps `d` of mean square `s`, the rest has mean `gains · d`.

    Attributes:
        doubt, unseen: Its variance is `dᵀ doubt d + s unseen`.
        orders: Equally likely values of the order beyond the finest mesh, if the levels converge.
        chance: The probability that they do.
    """

    gains: Tensor
    doubt: Tensor
    unseen: Tensor
    orders: Tensor
    chance: Tensor


def draw_hypotheses(sizes: Tensor, to: float, order: float | None) -> Hypotheses:
    """For `L` mesh sizes, coarsest first: equation (1)."""
    h, finest = torch.cat([sizes, sizes.new_tensor([to, 0.0])]) / sizes[0], len(sizes) - 1
    scores = iter(ndtri(unit_points(_HYPOTHESES, 10, 0)).T[..., None, None])
    p, further, quality, varying, drift, noise = (
        median * (sd * next(scores)).exp()
        for median, sd in (_OTHER_ORDER, _FURTHER, _QUALITY, _VARYING, _DRIFT, _NOISE)
    )
    kind, converges = ndtr(next(scores)), ndtr(next(scores)) > _NO_CONVERGENCE
    for whole, chance in _WHOLE_ORDERS.items():
        p, kind = torch.where((kind >= 0) & (kind < chance), whole, p), kind - chance
    slowest, fastest = _SLOW_ORDERS
    p = (slowest * (fastest / slowest) ** (kind / _SLOW)).where((kind >= 0) & (kind < _SLOW), p)
    if order is not None:
        p, drift = torch.full_like(p, order), 0 * drift
    gap = (1.2 + 0.7 * next(scores)).clamp(0.5, 2)  # Between the orders of successive terms.
    fading = (0.8 + 0.3 * next(scores)).clamp(0.2, 1)  # The noise's order, over the error's.

    # Each term is a column of errors, with a standard normal coefficient of its own.
    leading, own = h[:, None] ** p, (h[:, None] == h.unique()).double()
    series = leading * (further * h[:, None] ** gap / torch.arange(1, 4)).cumprod(-1)
    drifting = leading * h.clamp_min(TINY).log()[:, None] * p * drift.clamp_max(0.3)
    rough = noise * own * leading**fading * leading[:, finest, None] ** ((1 - fading) / 2)
    typical = _covariance(leading, series, quality * own * leading)
    scatter = _covariance(varying * series, drifting, rough)

    # An error that does not converge is a random walk in the log of the mesh size.
    ratio = float(sizes[-2] / sizes[-1])
    times, rank = (-h.clamp_min(h[finest] / ratio**_WALK).log()).unique(return_inverse=True)
    moves = (times.diff() / times[-1] * (finest + _WALK)).sqrt()
    walk = _covariance(moves * (rank[:, None] > torch.arange(len(moves))))
    wandering = (further * varying) ** 2 * walk + _covariance(noise * own)
    typical, scatter = typical.where(converges, walk), scatter.where(converges, wandering)
    return Hypotheses(converges.flatten(), typical, scatter, ratio)


def infer(prior: Hypotheses, steps: Tensor) -> Convergence:
    """From the `n x k` steps at some inputs."""
    k = steps.shape[1]
    if not steps.any():  # Levels that agree everywhere have no error to take away.
        steps = prior.typical[prior.converges, :k, 0].mean(0, keepdim=True)
    steps = steps / steps.abs().max()
    sizes, axes = torch.linalg.eigh(steps.T @ steps)
    direction, across, observed = axes[:, -1], axes[:, :-1], sizes[:-1] / sizes[-1]
    identity = torch.eye(k, dtype=steps.dtype)

    # Equation (2). The steps' first principal axis is the typical series, seen through scatter.
    seen = (prior.typical + prior.scatter / _AVERAGED)[:, :k, :k] * (1 + 1e-10 * identity)
    pull = torch.linalg.solve(seen, direction.expand(len(seen), -1)[..., None])
    unit = (direction @ pull / k)[..., None]
    log_weight = -(seen.logdet() + k * unit.flatten().log()) / 2
    # What lies across that axis is scatter alone, with Wishart's likelihood.
    expected = across.T @ (unit * prior.scatter[:, :k, :k] + _RESOLUTION**2 * identity) @ across
    misfit = expected.inverse().diagonal(dim1=1, dim2=2) @ (observed + _RESOLUTION**2)
    log_weight = log_weight - _FREEDOM * (expected.logdet() + misfit) / 2

    # Equation (3). Under each hypothesis, the rest is regressed on the steps.
    cross = prior.typical[:, :, :k]
    series = cross @ pull
    unknown = unit * (prior.typical - cross @ torch.linalg.solve(seen, cross.mT))
    moments = series * series.mT + unknown + unit * prior.scatter
    gains = torch.linalg.solve(moments[:, :k, :k] + 1e-8 * identity, moments[:, :k, k])
    unseen = (moments[:, k, k] - (gains * moments[:, :k, k]).sum(1)).clamp_min(0)
    unseen = unseen * k / (1 + observed.sum())

    # The estimate has the least expected error, as a share of the finest level's. So doubt keeps it
    # near that level. Weiszfeld's iteration finds it.
    weight, size = log_weight.softmax(0), moments[:, k, k].clamp_min(TINY**0.5)
    worth = weight / (size + _SMALL * (weight @ size.log()).exp()).sqrt()
    second, errors = steps.T @ steps / len(steps) / steps.square().mean(), size.sqrt()
    for _ in range(_ITERATIONS):
        best = (worth / errors) @ gains / (worth / errors).sum()
        misses = gains - best
        biases = ((misses @ second) * misses).sum(1).clamp_min(0)
        errors = (biases + unseen + 1e-4 * size).sqrt()
    factor = _as_normal(weight, biases.sqrt(), unseen.sqrt())
    converging = log_weight.where(prior.converges, -torch.inf).softmax(0)
    return Convergence(
        best,
        factor * (weight * misses.T) @ misses,
        factor * (weight @ unseen),
        _orders(series[:, [k - 1, -1], 0], unknown[:, -1, -1], converging, prior.ratio),
        weight @ prior.converges.double(),
    )


def _covariance(*terms: Tensor) -> Tensor:
    """That of the steps and the two rests, from `... x (L + 2) x c` columns of errors."""
    differences = torch.cat(terms, dim=-1).diff(dim=-2)
    differences[..., -1, :] += differences[..., -2, :]
    return differences @ differences.mT


def _as_normal(weight: Tensor, bias: Tensor, sd: Tensor) -> Tensor:
    """The factor on a mixture's mean square with which a normal has the same 95% interval.

    Unlikely hypotheses have errors so large that they would rule a variance.
    """
    size = (weight @ (bias**2 + sd**2)).sqrt().clamp_min(TINY**0.25)
    factors = torch.logspace(-2, 0.3, 47, dtype=size.dtype)[:, None]
    ends, sd = 1.96 * factors * size, sd.clamp_min(1e-9 * size)
    held = (ndtr((ends - bias) / sd) - ndtr((-ends - bias) / sd)) @ weight
    return factors[(held < 0.95).sum().clamp_max(len(factors) - 1), 0] ** 2


def _orders(series: Tensor, variance: Tensor, weight: Tensor, ratio: float) -> Tensor:
    """By how much the typical error falls over the last step, from that step and the rest at 0."""
    generator = Generator().manual_seed(0)
    rows = systematic(weight, _ORDERS, generator)
    step, rest = series[rows].T
    rest = rest + variance[rows].clamp_min(0).sqrt() * normal(generator, rest, _ORDERS)
    return ((1 + step / rest).abs().log() / rest.new_tensor(ratio).log()).clamp(0, 10)
