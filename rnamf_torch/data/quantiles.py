"""Quantile functions of SciPy's and torch's distributions, accurate far into the tails."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as torch_distributions
from torch.distributions import Distribution, Independent, TransformedDistribution

from rnamf_torch.data.numbers import as_float64

Quantile = Callable[[Tensor], Tensor]  # From `n x k` uniform values to `n x k` draws.

_NORMAL_SCORES = torch.linspace(-7.5, 7.5, 2**14 + 1, dtype=torch.float64)
_BISECTIONS = 64

# torch's families whose `icdf` is missing or truncates a tail, with their SciPy equivalents.
_IN_SCIPY: dict[str, tuple[str, Callable[..., Any]]] = {
    "Bernoulli": ("probs", stats.bernoulli),
    "Beta": ("concentration1 concentration0", stats.beta),
    "Binomial": ("total_count probs", stats.binom),
    "FisherSnedecor": ("df1 df2", stats.f),
    "Gamma": ("concentration rate", lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "Geometric": ("probs", lambda p: stats.geom(p, loc=-1)),
    "Gumbel": ("loc scale", stats.gumbel_r),
    "NegativeBinomial": ("total_count probs", lambda count, p: stats.nbinom(count, 1 - p)),
    "Poisson": ("rate", stats.poisson),
    "StudentT": ("df loc scale", stats.t),
}


def is_distribution(value: Any) -> bool:
    """Return whether this is a SciPy or torch distribution, or a kernel density estimate."""
    has_method = any(hasattr(type(value), method) for method in ("ppf", "icdf", "rvs"))
    return has_method or isinstance(value, stats.gaussian_kde)


def draws_of(distribution: Any, count: int, seed: int) -> Tensor:
    """Return `count x k` draws, without changing any global random state."""
    generator = np.random.default_rng(seed)
    if isinstance(distribution, Distribution):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            draws = distribution.sample(torch.Size([count]))
    elif isinstance(distribution, stats.gaussian_kde):
        draws = distribution.resample(count, seed=generator).T
    elif hasattr(distribution, "ppf"):
        draws = distribution.ppf(generator.random((count, 1)))
    elif hasattr(distribution, "rvs"):
        draws = distribution.rvs(size=count, random_state=generator)
    else:
        draws = distribution.sample(count, rng=generator)
    return as_float64(draws, "A draw").reshape(count, -1).cpu()


def quantile_of(distribution: Any) -> tuple[Quantile, bool] | None:
    """Return the quantile map and whether its `k` values are independent, or None if unknown."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if (elliptical := _elliptical_quantile(distribution)) is not None:
        return elliptical
    if not isinstance(distribution, Distribution):
        inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        return None if inverse is None else (partial(_through_numpy, inverse), True)
    for name, (parameters, family) in _IN_SCIPY.items():
        if isinstance(distribution, getattr(torch_distributions, name)):
            values = [_as_tensor(getattr(distribution, key)).numpy() for key in parameters.split()]
            return quantile_of(family(*values))
    if not distribution.event_shape and _implements(distribution.icdf):
        return partial(_through_torch, distribution), True
    if isinstance(distribution, TransformedDistribution):
        return _transformed_quantile(distribution)
    if isinstance(distribution, torch_distributions.Categorical):
        return partial(_categorical, _as_tensor(distribution.probs).cumsum(-1)), True
    is_scalar = not distribution.event_shape and not distribution.batch_shape
    return _bisection_quantile(distribution) if is_scalar else None


def _elliptical_quantile(joint: Any) -> tuple[Quantile, bool] | None:
    """Return the map of a multivariate normal or Student's t, by factorising its correlations.

    The eigenvalues of a covariance in unlike units differ by more than float64 can hold.
    """
    dof = np.inf
    if hasattr(joint, "cov_object"):
        mean, matrix = joint.mean, joint.cov
    elif hasattr(joint, "shape_info"):
        mean, matrix, dof = joint.loc, joint.shape, joint.df
    elif isinstance(joint, Distribution) and hasattr(type(joint), "precision_matrix"):
        mean, matrix = joint.mean, joint.covariance_matrix  # type: ignore[attr-defined]
    else:
        return None
    mean, matrix = _as_tensor(mean), _as_tensor(matrix)
    if mean.ndim != 1:
        return None
    sd = matrix.diagonal().sqrt()
    eigenvalues, vectors = torch.linalg.eigh((matrix / sd / sd[:, None]).nan_to_num(0))
    root = (vectors * eigenvalues.clamp_min(0).sqrt() @ vectors.T) * sd
    return partial(_elliptical, mean, root, dof), dof == np.inf and not matrix.triu(1).any()


def _elliptical(mean: Tensor, root: Tensor, dof: float, unit: Tensor) -> Tensor:
    if dof == np.inf:
        return mean + torch.special.ndtri(unit) @ root
    # Given the values before it, each value of a spherical t is a t again.
    scores = torch.zeros_like(unit)
    for k, column in enumerate(unit.T):
        scale = ((dof + scores.square().sum(1)) / (dof + k)).sqrt()
        scores[:, k] = scale * torch.from_numpy(special.stdtrit(dof + k, column.numpy()))
    return mean + scores @ root


def _transformed_quantile(distribution: TransformedDistribution) -> tuple[Quantile, bool] | None:
    base = distribution.base_dist
    same_size = base.event_shape == distribution.event_shape
    if not same_size or (found := quantile_of(base)) is None:
        return None
    transform = torch_distributions.ComposeTransform(distribution.transforms)
    is_elementwise = transform.domain.event_dim == 0
    return partial(_transformed, found[0], transform), found[1] and is_elementwise


def _transformed(quantile: Quantile, transform: Any, unit: Tensor) -> Tensor:
    return _as_tensor(transform(quantile(unit)))


def _bisection_quantile(distribution: Distribution) -> tuple[Quantile, bool] | None:
    """Invert a cdf, such as a mixture's, by bisection on a fixed grid of normal scores."""
    draws = draws_of(distribution, 1024, 0)[:, 0]
    if not _implements(distribution.cdf, draws):
        return None

    def cdf(x: Tensor) -> Tensor:
        inside = distribution.support.check(x)  # type: ignore[union-attr]
        values = _as_tensor(distribution.cdf(x.where(inside, draws[0])))
        return values.where(inside, (x > draws[0]).double())

    # The search is in asinh(x), which reaches any tail and keeps the digits near the middle.
    median, scale = draws.median(), (draws - draws.median()).abs().mean()
    low, high = torch.full_like(_NORMAL_SCORES, -60), torch.full_like(_NORMAL_SCORES, 60)
    # Weights in single precision need not add up to 1.
    targets = torch.special.ndtr(_NORMAL_SCORES) * cdf(median + scale * high[:1].sinh())
    for _ in range(_BISECTIONS):
        trial = (low + high) / 2
        is_below = cdf(median + scale * trial.sinh()) < targets
        low, high = trial.where(is_below, low), high.where(is_below, trial)
    return partial(_interpolated, median + scale * high.sinh()), True


def _interpolated(values: Tensor, unit: Tensor) -> Tensor:
    return torch.from_numpy(np.interp(torch.special.ndtri(unit), _NORMAL_SCORES, values))


def _categorical(cumulative: Tensor, unit: Tensor) -> Tensor:
    return (unit[..., None] * cumulative[..., -1:] > cumulative).sum(-1).double()


def _through_numpy(inverse: Callable[[Any], Any], unit: Tensor) -> Tensor:
    return as_float64(inverse(unit.numpy()), "A quantile")


def _through_torch(distribution: Distribution, unit: Tensor) -> Tensor:
    return _as_tensor(distribution.icdf(unit))


def _implements(method: Callable[[Tensor], Any], values: Tensor | None = None) -> bool:
    try:
        method(torch.tensor(0.5) if values is None else values)
    except NotImplementedError:
        return False
    return True


def _as_tensor(values: Any) -> Tensor:
    return as_float64(values, "A distribution's parameter").detach().cpu()
