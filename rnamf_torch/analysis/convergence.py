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
_NO_CONVERGENCE = 0.1  # The prior probability that the levels do not converge.
_WHOLE_ORDERS = {1.0: 0.22, 2.0: 0.33, 3.0: 0.02, 4.0: 0.03}  # With their probabilities.
_SLOW, _SLOW_ORDERS = 0.05, (0.1, 0.7)  # A slow order's probability, and its log-uniform range.
# Each of these is log-normal, with this median and this standard deviation of its logarithm.
_OTHER_ORDER = (1.5, 0.5)
_FURTHER = (0.2, 1.2)  # Each further term over the one before it, on the coarsest mesh.
_QUALITY = (0.005, 2.0)  # What a mesh's quality adds to its error, at all inputs alike.
_VARYING = (0.6, 1.0)  # The further terms' scatter, over their size.
_DRIFT = (0.03, 1.2)  # The scatter of the order, over the order.
_NOISE = (0.04, 3.0)  # Remeshing noise, over the error.
_WALK = 4.0  # For how many more refinements an error that does not converge wanders on.
_AVERAGED = 2.0  # Errors vary smoothly, so the typical series averages only so much scatter away,
_SCATTER_DOF = 4.0  # and the scatter is known to this many degrees of freedom.
_RESOLUTION = 0.01  # Less scatter than this share of the steps says nothing more.
_SMALL_REST = 0.1  # Squared rests below this share of the usual one all count alike.


class Hypotheses(NamedTuple):
    """`G` draws from the prior.

    The covariances are of the steps, the rest, and the rest at size 0, so `G x (k + 2) x (k + 2)`.
    """

    converges: Tensor
    typical: Tensor
    scatter: Tensor
    ratio: float  # The ratio of the two finest mesh sizes.


class Convergence(NamedTuple):
    """The posterior. Given steps `d` of mean square `s`, the rest has mean `gains · d`.

    Attributes:
        gain_covariance, residual_variance: It has the variance
            `dᵀ gain_covariance d + s residual_variance`.
        orders: Equally likely values of the order beyond the finest mesh, if the levels converge.
        probability: The probability that they do.
    """

    gains: Tensor
    gain_covariance: Tensor
    residual_variance: Tensor
    orders: Tensor
    probability: Tensor


def draw_hypotheses(sizes: Tensor, to: float, order: float | None) -> Hypotheses:
    """Draw from the prior of equation (1), for `L` mesh sizes with the coarsest first."""
    h, finest = torch.cat([sizes, sizes.new_tensor([to, 0.0])]) / sizes[0], len(sizes) - 1
    scores = iter(ndtri(unit_points(_HYPOTHESES, 10, 0)).T[..., None, None])
    p, further, quality, varying, drift, noise = (
        median * (sd * next(scores)).exp()
        for median, sd in (_OTHER_ORDER, _FURTHER, _QUALITY, _VARYING, _DRIFT, _NOISE)
    )
    kind, converges = ndtr(next(scores)), ndtr(next(scores)) > _NO_CONVERGENCE
    for whole, probability in _WHOLE_ORDERS.items():
        p, kind = torch.where((kind >= 0) & (kind < probability), whole, p), kind - probability
    slowest, fastest = _SLOW_ORDERS
    p = (slowest * (fastest / slowest) ** (kind / _SLOW)).where((kind >= 0) & (kind < _SLOW), p)
    if order is not None:
        p, drift = torch.full_like(p, order), 0 * drift
    gap = (1.2 + 0.7 * next(scores)).clamp(0.5, 2)  # Between the orders of successive terms.
    fading = (0.8 + 0.3 * next(scores)).clamp(0.2, 1)  # The noise's order, over the error's.

    # Each term is a column of errors, with an independent standard normal coefficient.
    leading, per_mesh = h[:, None] ** p, (h[:, None] == h.unique()).double()
    series = leading * (further * h[:, None] ** gap / torch.arange(1, 4)).cumprod(-1)
    drifting = leading * h.clamp_min(TINY).log()[:, None] * p * drift.clamp_max(0.3)
    rough = noise * per_mesh * leading**fading * leading[:, finest, None] ** ((1 - fading) / 2)
    typical = _covariance(leading, series, quality * per_mesh * leading)
    scatter = _covariance(varying * series, drifting, rough)

    # An error that does not converge is a random walk in the log of the mesh size.
    ratio = float(sizes[-2] / sizes[-1])
    times, rank = (-h.clamp_min(h[finest] / ratio**_WALK).log()).unique(return_inverse=True)
    moves = (times.diff() / times[-1] * (finest + _WALK)).sqrt()
    walk = _covariance(moves * (rank[:, None] > torch.arange(len(moves))))
    wandering = (further * varying) ** 2 * walk + _covariance(noise * per_mesh)
    typical, scatter = typical.where(converges, walk), scatter.where(converges, wandering)
    return Hypotheses(converges.flatten(), typical, scatter, ratio)


def infer(prior: Hypotheses, steps: Tensor) -> Convergence:
    """Weigh the hypotheses by the `n x k` steps at some inputs, and regress the rest on them."""
    k = steps.shape[1]
    if not steps.any():  # Levels that agree everywhere have no error to take away.
        steps = prior.typical[prior.converges, :k, 0].mean(0, keepdim=True)
    steps = steps / steps.abs().max()
    sizes, axes = torch.linalg.eigh(steps.T @ steps)
    direction, across, observed = axes[:, -1], axes[:, :-1], sizes[:-1] / sizes[-1]
    identity = torch.eye(k, dtype=steps.dtype)

    # Equation (2). The steps' first principal axis is the typical series, seen through scatter.
    covariance = (prior.typical + prior.scatter / _AVERAGED)[:, :k, :k] * (1 + 1e-10 * identity)
    solved = torch.linalg.solve(covariance, direction.expand(len(covariance), -1)[..., None])
    amplitude = (direction @ solved / k)[..., None]
    log_weight = -(covariance.logdet() + k * amplitude.flatten().log()) / 2
    # What lies across that axis is only scatter, with Wishart's likelihood.
    scatter = amplitude * prior.scatter[:, :k, :k] + _RESOLUTION**2 * identity
    expected = across.T @ scatter @ across
    misfit = expected.inverse().diagonal(dim1=1, dim2=2) @ (observed + _RESOLUTION**2)
    log_weight = log_weight - _SCATTER_DOF * (expected.logdet() + misfit) / 2

    # Equation (3). Under each hypothesis, the rest is regressed on the steps.
    cross = prior.typical[:, :, :k]
    series = cross @ solved
    unknown = amplitude * (prior.typical - cross @ torch.linalg.solve(covariance, cross.mT))
    moments = series * series.mT + unknown + amplitude * prior.scatter
    gains = torch.linalg.solve(moments[:, :k, :k] + 1e-8 * identity, moments[:, :k, k])
    residual = (moments[:, k, k] - (gains * moments[:, :k, k]).sum(1)).clamp_min(0)
    residual = residual * k / (1 + observed.sum())

    # Weiszfeld's iteration minimises the expected error relative to the finest level's error, so
    # an uncertain estimate stays near that level.
    weight, size = log_weight.softmax(0), moments[:, k, k].clamp_min(TINY**0.5)
    relative = weight / (size + _SMALL_REST * (weight @ size.log()).exp()).sqrt()
    second, errors = steps.T @ steps / len(steps) / steps.square().mean(), size.sqrt()
    for _ in range(_ITERATIONS):
        best = (relative / errors) @ gains / (relative / errors).sum()
        misses = gains - best
        biases = ((misses @ second) * misses).sum(1).clamp_min(0)
        errors = (biases + residual + 1e-4 * size).sqrt()
    factor = _matching_normal_factor(weight, biases.sqrt(), residual.sqrt())
    converging = log_weight.where(prior.converges, -torch.inf).softmax(0)
    return Convergence(
        best,
        factor * (weight * misses.T) @ misses,
        factor * (weight @ residual),
        _orders(series[:, [k - 1, -1], 0], unknown[:, -1, -1], converging, prior.ratio),
        weight @ prior.converges.double(),
    )


def _covariance(*terms: Tensor) -> Tensor:
    """Return the covariance of the steps and both rests, from `... x (L + 2) x c` error terms."""
    differences = torch.cat(terms, dim=-1).diff(dim=-2)
    differences[..., -1, :] += differences[..., -2, :]
    return differences @ differences.mT


def _matching_normal_factor(weight: Tensor, bias: Tensor, sd: Tensor) -> Tensor:
    """Return the factor on a mixture's mean square that gives a normal the same 95% interval.

    Unlikely hypotheses have errors so large that they would dominate the plain variance.
    """
    size = (weight @ (bias**2 + sd**2)).sqrt().clamp_min(TINY**0.25)
    factors = torch.logspace(-2, 0.3, 47, dtype=size.dtype)[:, None]
    ends, sd = 1.96 * factors * size, sd.clamp_min(1e-9 * size)
    coverage = (ndtr((ends - bias) / sd) - ndtr((-ends - bias) / sd)) @ weight
    return factors[(coverage < 0.95).sum().clamp_max(len(factors) - 1), 0] ** 2


def _orders(series: Tensor, variance: Tensor, weight: Tensor, ratio: float) -> Tensor:
    """Sample the order at which the typical error falls, from the last step and the rest at 0."""
    generator = Generator().manual_seed(0)
    rows = systematic(weight, _ORDERS, generator)
    step, rest = series[rows].T
    rest = rest + variance[rows].clamp_min(0).sqrt() * normal(generator, rest, _ORDERS)
    return ((1 + step / rest).abs().log() / rest.new_tensor(ratio).log()).clamp(0, 10)
