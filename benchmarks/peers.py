"""Other packages' emulators behind one signature.

Each takes `train_X` (one `n_l x d` array a level on the unit cube, cheapest first, each level the
first rows of the one below), `train_Y` (`n_l` a level) and `X_test` (`m x d`), and returns the
mean and variance of the top level, each `m`. A package is imported only when its peer is called.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

import numpy as np
import torch

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP

__all__ = ["PEERS", "botorch_multi_fidelity", "costly_runs_only", "nargp", "smt_mfk"]

Prediction = tuple[np.ndarray, np.ndarray]
Peer = Callable[[list[np.ndarray], list[np.ndarray], np.ndarray], Prediction]

SEED = 0


@contextmanager
def _seeded_and_quiet() -> Iterator[None]:
    """GPy and BoTorch draw from the global generators, so seed those and put them back."""
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            np.random.seed(SEED)
            torch.default_generator.manual_seed(SEED)
            yield
    finally:
        np.random.set_state(numpy_state)


def _with_fidelity(X: np.ndarray, fidelity: float) -> np.ndarray:
    return np.column_stack([X, np.full(len(X), fidelity)])


@_seeded_and_quiet()
def smt_mfk(train_X: list[np.ndarray], train_Y: list[np.ndarray], X_test: np.ndarray) -> Prediction:
    """SMT's recursive co-kriging, with its default kernel, trend and ten starts."""
    from smt.applications import MFK

    model = MFK(theta0=[1.0] * X_test.shape[1], print_global=False, seed=SEED)
    for level, (X, y) in enumerate(zip(train_X, train_Y)):
        name = level if level < len(train_X) - 1 else None
        model.set_training_values(X, y, name=name)
    model.train()
    return model.predict_values(X_test).ravel(), model.predict_variances(X_test).ravel()


@_seeded_and_quiet()
def nargp(train_X: list[np.ndarray], train_Y: list[np.ndarray], X_test: np.ndarray) -> Prediction:
    """Emukit's nonlinear autoregressive GP (Perdikaris et al. 2017), with ARD and five restarts."""
    from emukit.multi_fidelity.models import non_linear_multi_fidelity_model as emukit
    from GPy.kern import RBF

    num_levels = len(train_X)
    model = emukit.NonLinearMultiFidelityModel(
        np.vstack([_with_fidelity(X, level) for level, X in enumerate(train_X)]),
        # Its zero mean and its starting values suit standardized outputs.
        np.concatenate([(y - y.mean()) / y.std() for y in train_Y])[:, None],
        n_fidelities=num_levels,
        kernels=emukit.make_non_linear_kernels(RBF, num_levels, X_test.shape[1], ARD=True),
        # A prediction takes n_samples ** (num_levels - 1) evaluations.
        n_samples=100 if num_levels == 2 else 30,
        optimization_restarts=5,
    )
    for level_model in model.models:
        level_model.Gaussian_noise.fix(1e-8)
    # GPy prints a line for each restart that it drops after a failed factorization.
    with redirect_stdout(io.StringIO()):
        model.optimize()
    mean, variance = model.predict(_with_fidelity(X_test, num_levels - 1))
    top = train_Y[-1]
    return top.mean() + top.std() * mean.ravel(), top.var() * variance.ravel()


@_seeded_and_quiet()
def botorch_multi_fidelity(
    train_X: list[np.ndarray], train_Y: list[np.ndarray], X_test: np.ndarray
) -> Prediction:
    """BoTorch's `SingleTaskMultiFidelityGP`, with the levels evenly spaced from 0 to 1."""
    from botorch.models import SingleTaskMultiFidelityGP

    fidelities = np.linspace(0, 1, len(train_X))
    X = np.vstack([_with_fidelity(X, fidelity) for X, fidelity in zip(train_X, fidelities)])
    model = SingleTaskMultiFidelityGP(
        *_noise_free_data(X, np.concatenate(train_Y)), data_fidelities=[X_test.shape[1]]
    )
    return _fit_and_predict(model, _with_fidelity(X_test, 1.0))


@_seeded_and_quiet()
def costly_runs_only(
    train_X: list[np.ndarray], train_Y: list[np.ndarray], X_test: np.ndarray
) -> Prediction:
    """BoTorch's `SingleTaskGP` on the top level alone: what the cheap runs have to beat."""
    from botorch.models import SingleTaskGP

    return _fit_and_predict(SingleTaskGP(*_noise_free_data(train_X[-1], train_Y[-1])), X_test)


def _noise_free_data(X: np.ndarray, y: np.ndarray) -> tuple[torch.Tensor, ...]:
    """Inputs, outputs and the least noise variance that GPyTorch accepts after standardizing."""
    Y = torch.tensor(y).unsqueeze(-1)
    return torch.tensor(X), Y, 1e-6 * Y.var() * torch.ones_like(Y)


def _fit_and_predict(model: SingleTaskGP, X_test: np.ndarray) -> Prediction:
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(torch.tensor(X_test))
        return posterior.mean.numpy().ravel(), posterior.variance.numpy().ravel()


PEERS: dict[str, Peer] = {
    "SMT MFK": smt_mfk,
    "NARGP": nargp,
    "BoTorch MF": botorch_multi_fidelity,
    "Costly runs only": costly_runs_only,
}
