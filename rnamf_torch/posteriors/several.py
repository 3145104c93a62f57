"""The posterior of several outputs: a few independent errors, each spread over all of them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, RootLinearOperator
from torch import Tensor

from rnamf_torch.posteriors.scaled import ScaledPosterior
from rnamf_torch.posteriors.single import RecursivePosterior
from rnamf_torch.scales import LINEAR, Scale, rearranged

_LEAST_VARIANCE = 1e-200  # Of a constant output, so that a square root has a gradient.


class ErrorTerm(NamedTuple):
    """`r` independent copies of one Gaussian process's error, at `... x q` inputs.

    Their `effects` on the outputs are `... x q x r x p`, with 1 for `q` if all points share them.
    """

    error: RecursivePosterior
    effects: Tensor

    def where(self, mask: Tensor, other: ErrorTerm) -> ErrorTerm:
        """Take this term at the `... x q` points under the mask, and the other elsewhere."""
        count = max(self.effects.shape[-2], other.effects.shape[-2])
        effects, other_effects = (
            torch.nn.functional.pad(e, (0, 0, 0, count - e.shape[-2]))
            for e in (self.effects, other.effects)
        )
        effects = effects.where(mask[..., None, None], other_effects)
        return ErrorTerm(self.error.where(mask, other.error), effects)


class OutputsPosterior(ScaledPosterior):
    """The posterior of `p` outputs at `... x q` inputs. It never forms a `p x p` matrix.

    Args:
        latent_mean: The mean of `z`, `... x q x p`.
        terms: The independent errors of `z`, by any name.
        scale: The scale of each output.
        noise: Variances that are added to `z` independently, or None.
    """

    _is_mt = True  # BoTorch's functions ask this of a posterior with a `distribution`.

    def __init__(
        self,
        latent_mean: Tensor,
        terms: Mapping[Any, ErrorTerm],
        scale: Scale,
        noise: Tensor | None = None,
    ) -> None:
        self.terms: dict[Hashable, ErrorTerm] = dict(terms)
        self.noise = noise
        latent_variance = self._total([term.error.latent_variance for term in terms.values()])
        latent_mean, latent_variance = torch.broadcast_tensors(latent_mean, latent_variance)
        super().__init__(latent_mean, latent_variance, scale)

    @property
    def batch_shape(self) -> torch.Size:
        return self.latent_mean.shape[:-2]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.latent_mean.shape[:-1], sum(self._draws_per_term)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    @property
    def has_shared_errors(self) -> bool:
        return any((term.effects.count_nonzero(-1) > 1).any() for term in self.terms.values())

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Return `sample_shape x ... x q x p` draws."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        base = self.latent_mean.new_empty(shape + self.base_sample_shape).normal_()
        return self.rsample_from_base_samples(shape, base)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Return the draws for standard normal `sample_shape x base_sample_shape` values."""
        *parts, rest = base_samples.split(self._draws_per_term, dim=-1)
        draws = (
            self.latent_mean
            if self.noise is None
            else self.latent_mean + (self.noise + _LEAST_VARIANCE).sqrt() * rest
        )
        for (error, effects), base in zip(self.terms.values(), parts):
            copies = torch.einsum("...qk,...kr->...qr", error.root, base)
            draws = draws + torch.einsum("...qr,...qrp->...qp", copies, effects)
        return self.scale.inverse(draws)

    def latent_root(self) -> Tensor:
        *batch, count, size = self.latent_mean.shape
        pairs = [(error.root, effects) for error, effects in self.terms.values()]
        if self.noise is not None:
            sd = (self.noise + _LEAST_VARIANCE).sqrt().expand_as(self.latent_mean)
            pairs.append((torch.eye(count).to(sd), sd.diag_embed()))
        parts = [root[..., None, :, None] * effects.mT[..., None, :] for root, effects in pairs]
        parts = [part.expand(*batch, count, size, count, -1) for part in parts]
        return torch.cat(parts, dim=-1).flatten(-2)

    def subset(self, outputs: Sequence[int]) -> Self:
        def take(values: Tensor) -> Tensor:
            return values.expand(*values.shape[:-1], self.latent_mean.shape[-1])[..., list(outputs)]

        terms = {key: term._replace(effects=take(term.effects)) for key, term in self.terms.items()}
        noise = None if self.noise is None else take(self.noise)
        return type(self)(take(self.latent_mean), terms, rearranged(take, self.scale), noise)

    def where(self, mask: Tensor, other: Self) -> Self:
        terms = {}
        for key, term in (self.terms | other.terms).items():
            absent = term._replace(effects=0 * term.effects)
            terms[key] = self.terms.get(key, absent).where(mask, other.terms.get(key, absent))
        rows, noise = mask.unsqueeze(-1), None
        if self.noise is not None or other.noise is not None:
            noise = self._noise_or_zero.where(rows, other._noise_or_zero)  # noqa: SLF001
        latent_mean = self.latent_mean.where(rows, other.latent_mean)
        return type(self)(latent_mean, terms, self._scale_where(mask, other), noise)

    def weighted_sum(self, weights: Tensor, offset: Any) -> RecursivePosterior:
        """For a field on the log scale, the covariance between outputs is of first order."""
        loads = [
            (term.error, torch.einsum("...qp,...qrp->...qr", self._gain * weights, term.effects))
            for term in self.terms.values()
        ]
        noise = _LEAST_VARIANCE + (self._gain**2 * self._noise_or_zero) @ weights**2
        variance = sum((e.variance[..., 0] * w.square().sum(-1) for e, w in loads), noise)

        def covariance() -> Tensor:
            parts = (e.distribution.covariance_matrix * (w @ w.mT) for e, w in loads)
            return sum(parts, torch.diag_embed(noise))

        mean = self.mean @ weights + offset
        return RecursivePosterior(mean.unsqueeze(-1), variance.unsqueeze(-1), covariance)

    @cached_property
    def distribution(self) -> MultitaskMultivariateNormal:
        """A normal with the same mean and variances, and a covariance of low rank."""
        roots = []
        for error, effects in self.terms.values():
            root = error.root_in_units()
            scaled = self._gain.unsqueeze(-1) * effects.mT
            roots.append((scaled.unsqueeze(-2) * root[..., None, :, None]).flatten(-2))
        covariance: Any = RootLinearOperator(torch.cat(roots, -1).flatten(-3, -2))
        if self.noise is not None:
            covariance = covariance + DiagLinearOperator((self._gain**2 * self.noise).flatten(-2))
        return MultitaskMultivariateNormal(self.mean, covariance)

    def by_output(self) -> MultitaskMultivariateNormal:
        shape = self.latent_mean.shape[-2:]
        order = torch.arange(shape.numel()).view(shape).T.flatten()
        covariance = self.distribution.covariance_matrix[..., order, :][..., order]
        return MultitaskMultivariateNormal(
            self.mean, DenseLinearOperator(covariance), interleaved=False
        )

    def on_scale(self) -> Self:
        terms = {
            key: term._replace(error=term.error.on_scale()) for key, term in self.terms.items()
        }
        return type(self)(self.latent_mean, terms, LINEAR, self.noise)

    def _with_latent_noise(self, latent_mean: Tensor, noise: Tensor) -> Self:
        return type(self)(latent_mean, self.terms, self.scale, self._noise_or_zero + noise)

    def _total(self, variances: Sequence[Tensor]) -> Tensor:
        """Return each output's variance, given the variance of each term's error."""
        total = _LEAST_VARIANCE if self.noise is None else _LEAST_VARIANCE + self.noise
        shares = (term.effects.square().sum(-2) for term in self.terms.values())
        return sum((v * share for v, share in zip(variances, shares)), total)  # type: ignore[return-value]

    @cached_property
    def _gain(self) -> Tensor:
        """The factor that gives the sum of the terms each output's variance in the user's units."""
        total = self._total([term.error.variance for term in self.terms.values()])
        return (self.variance / total).sqrt()

    @property
    def _noise_or_zero(self) -> Tensor:
        return self.latent_mean.new_zeros(()) if self.noise is None else self.noise

    @property
    def _draws_per_term(self) -> list[int]:
        noise = 0 if self.noise is None else self.latent_mean.shape[-1]
        return [*(term.effects.shape[-2] for term in self.terms.values()), noise]


GetSampler.register(OutputsPosterior)(GetSampler.dispatch(MultivariateNormal))
