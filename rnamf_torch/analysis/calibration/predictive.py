"""Draws of the outputs, given the measurements: the posterior predictive distribution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from rnamf_torch.analysis.calibration.likelihood import Likelihood
from rnamf_torch.inference import normal
from rnamf_torch.posteriors import ScaledPosterior

_SETTINGS_AT_ONCE = 8


def predictive_draws(
    likelihood: Likelihood,
    parameters: Tensor,
    nuisance: Tensor,
    controls: Tensor | None,
    with_discrepancy: bool,
    seed: int,
) -> Iterator[Tensor]:
    """Yield all outputs for each of `n` samples, `n x q x p`, at a few controls at a time.

    Without `controls`, they are those of the experiments' distinct settings. The measurements also
    tell of the emulator's error and of the discrepancy, so both are drawn given them.
    """
    simulator, generator = likelihood.simulator, Generator().manual_seed(seed)
    settings, discrepancy = simulator.settings.values, likelihood.discrepancy
    everything = list(range(likelihood.measured.outputs.size))
    size = max(likelihood.chunk_size // _SETTINGS_AT_ONCE, 1)
    chunks = list(zip(parameters.split(size), nuisance.split(size)))
    plain = replace(likelihood, caution=1.0)
    causes = [plain.residuals(*chunk).draw_causes(generator) for chunk in chunks]
    for new in [settings[:0]] if controls is None else controls.split(_SETTINGS_AT_ONCE):
        both, draws = torch.cat([settings, new]), []
        for (rows, values), known in zip(chunks, causes):
            parts = [simulator.posterior(simulator.inputs(rows, both))]
            if discrepancy is not None and with_discrepancy:
                parts.append(discrepancy.prior(both, values, everything))
            draws.append(sum(_draw(*pair, len(settings), generator) for pair in zip(parts, known)))
        yield torch.cat(draws)[:, 0 if controls is None else len(settings) :]  # type: ignore[arg-type]


def _draw(posterior: ScaledPosterior, known: Tensor, count: int, generator: Generator) -> Tensor:
    """Draw at `n x q` inputs, given the `n x R` standard normal values of the first `count`.

    The posterior's root is triangular over the inputs, so those values alone decide its first rows.
    """
    base = normal(generator, known, *posterior.base_sample_shape)
    base[:, :count] = known.reshape(base[:, :count].shape)
    return posterior.rsample_from_base_samples(torch.Size(), base.to(posterior.device)).cpu()
