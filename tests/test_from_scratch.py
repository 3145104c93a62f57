"""The package agrees with the paper's formulas, as the ninth tutorial writes them out.

The tutorial counts levels from 1, as the paper does, and the package counts them from 0.
"""

import json
from itertools import product
from types import SimpleNamespace

import pytest
import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from numpy.polynomial.hermite_e import hermegauss
from torch.quasirandom import SobolEngine

from rnamf_torch import ALC, ALD, ALM, ALMC, RecursiveNonAdditiveModel
from tests.helpers import ROOT

NOTEBOOK = ROOT / "tutorials" / "9_the_method_from_scratch.ipynb"
DEFINITIONS = "\n".join(
    "".join(cell["source"])
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    if "definitions" in cell["metadata"].get("tags", ())
)
SIZES, COSTS = [12, 8, 5], [1, 3, 9]
HYPERPARAMETERS = [
    {"lengthscale": [0.25, 0.35], "outputscale": 1.2, "mean": 0.1},
    {"lengthscale": [0.5, 0.7, 1.2], "outputscale": 2.0, "mean": 0.8},
    {"lengthscale": [0.8, 0.6, 1.5], "outputscale": 0.7, "mean": 0.5},
]
DESIGN, CANDIDATES, REFERENCE = (
    SobolEngine(2, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    for seed, count in enumerate([SIZES[0], 8, 12])
)
BATCH = CANDIDATES[:, None]  # As an acquisition function takes them, b x 1 x d.


@pytest.fixture(scope="module")
def scratch():
    """The functions and classes that the notebook's tagged cells define."""
    namespace = {}
    exec(compile(DEFINITIONS, NOTEBOOK.name, "exec"), namespace)
    return SimpleNamespace(**namespace)


def emulators(scratch, num_levels):
    """Return the notebook's levels and the package's model, on the same runs and parameters."""
    u, v = DESIGN.T
    low = torch.sin(5 * u) + torch.cos(3 * v)
    middle = low + 0.3 * low**2 + u
    outputs = [low, middle, torch.sin(middle) + v]
    X = [DESIGN[:size] for size in SIZES[:num_levels]]
    Y = [y[: len(x)] for x, y in zip(X, outputs)]

    levels, hyperparameters = scratch.build_levels(X, Y), []
    for gp, values in zip(levels, HYPERPARAMETERS):
        gp.covar_module.base_kernel.lengthscale = DESIGN.new_tensor(values["lengthscale"])
        gp.covar_module.outputscale = DESIGN.new_tensor(values["outputscale"])
        gp.mean_module.constant = DESIGN.new_tensor(values["mean"])
        hyperparameters.append({**values, "nugget": scratch.JITTER / values["outputscale"]})
    model = RecursiveNonAdditiveModel(
        X, Y, kernel="rbf", trend="constant", hyperparameters=hyperparameters
    )
    return levels.requires_grad_(False), model


def assert_equal_to_rounding(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-12)


def test_the_definitions_do_not_use_the_package():
    assert "class ALC" in DEFINITIONS and "rnamf" not in DEFINITIONS


@pytest.mark.parametrize("num_levels", [2, 3])
def test_the_means_and_variances_are_those_of_proposition_3_1(scratch, num_levels):
    levels, model = emulators(scratch, num_levels)
    X = torch.cat([CANDIDATES, DESIGN, 1.5 * REFERENCE - 0.25])  # Also at and beyond the runs.
    means, variances = model.moments(X)
    for level in range(num_levels):
        mean, variance = scratch.moments(levels[: level + 1], X)
        assert_equal_to_rounding(means[:, level], mean)
        assert_equal_to_rounding(variances[:, level], variance)


@pytest.mark.parametrize("num_levels", [2, 3])
def test_alm_is_the_variance_of_a_level_per_cost(scratch, num_levels):
    (levels, model), costs = emulators(scratch, num_levels), COSTS[:num_levels]
    for level in range(num_levels):
        expected = scratch.ALM(levels, costs, level + 1)(BATCH)
        assert_equal_to_rounding(ALM(model, costs, level, log=False)(BATCH), expected)
        assert_equal_to_rounding(ALM(model, costs, level)(BATCH), expected.log())


@pytest.mark.parametrize("level", [0, 1])
def test_ald_of_two_levels_is_the_closed_form(scratch, level):
    levels, model = emulators(scratch, 2)
    expected = scratch.ALD(levels, COSTS[:2], level + 1)(BATCH)
    assert_equal_to_rounding(ALD(model, COSTS[:2], level, log=False)(BATCH), expected)


def test_ald_of_three_levels_approximates_only_the_split_between_the_lower_two(scratch):
    levels, model = emulators(scratch, 3)
    V_1, V_2, V_3 = (
        ALD(model, COSTS, level, log=False)(BATCH) * sum(COSTS[: level + 1]) for level in range(3)
    )
    lower = scratch.moments(levels[:2], CANDIDATES)
    _, inherited, added = scratch.propagate(levels[2], CANDIDATES, *lower)
    assert_equal_to_rounding(V_3, added)
    assert_equal_to_rounding(V_1 + V_2, inherited)

    # The paper's V_1 is the variance, over draws of f_1(x), of the top mean given f_1(x).
    mean, variance = scratch.krige(levels[0], CANDIDATES)
    f_1 = mean + variance.sqrt() * draw_sobol_normal_samples(1, 512, dtype=mean.dtype, seed=0)
    x = CANDIDATES.expand(len(f_1), -1, -1)
    middle = scratch.krige(levels[1], torch.cat([x, f_1[..., None]], dim=-1))
    expected = scratch.propagate(levels[2], x, *middle)[0].var(0)
    assert ((V_1 - expected).abs() < 0.05 * (inherited + added)).all()


def alc_by_quadrature(scratch, levels, costs, level):
    """Return the notebook's ALC of the candidates, with Gauss-Hermite nodes for its draws."""
    criterion = scratch.ALC(levels, costs, level, REFERENCE)
    nodes, weights = hermegauss({1: 30, 2: 10, 3: 4}[level])
    total = 0
    for index in map(list, product(range(len(nodes)), repeat=level)):
        criterion.normals = torch.tensor(nodes[index])[None]
        total += (weights[index] / weights.sum()).prod() * criterion(BATCH)
    return total


# At level 0 the package is exact. At level 1 it averages over the lower output with a few nodes.
@pytest.mark.parametrize(("level", "tolerance"), [(0, 1e-4), (1, 0.02)])
def test_alc_of_two_levels_is_the_expected_drop_after_updating(scratch, level, tolerance):
    levels, model = emulators(scratch, 2)
    expected = alc_by_quadrature(scratch, levels, COSTS[:2], level + 1)
    actual = ALC(model, COSTS[:2], level, REFERENCE, log=False)(BATCH)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=0)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_alc_of_three_levels_is_close_and_picks_the_same_input(scratch, level):
    # Both take the middle level as normal, but in different ways, so small gains can differ widely.
    levels, model = emulators(scratch, 3)
    expected = alc_by_quadrature(scratch, levels, COSTS, level + 1)
    actual = ALC(model, COSTS, level, REFERENCE, log=False)(BATCH)
    assert (actual - expected).abs().max() < 0.2 * expected.max()
    assert actual.argmax() == expected.argmax()


@pytest.mark.parametrize(
    ("costs", "best_level"), [([1, 3], 0), ([1, 1.01], 1), ([1, 100, 2000], 0), ([1, 3, 9], 2)]
)
def test_almc_takes_the_same_input_and_level(scratch, costs, best_level):
    levels, model = emulators(scratch, len(costs))
    expected = scratch.ALMC(levels, costs, REFERENCE)
    actual = ALMC(model, costs, REFERENCE, log=False)
    assert_equal_to_rounding(actual(BATCH), expected(BATCH))
    x = BATCH[expected(BATCH).argmax()]
    assert actual.select_level(x) == expected.select_level(x) - 1 == best_level
