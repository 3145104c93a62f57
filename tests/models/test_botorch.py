"""Stock BoTorch code, optimised on our models."""

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective, logei
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import ListSampler, SobolQMCNormalSampler

from rnamf_torch import RecursiveNonAdditiveModel
from rnamf_torch.test_functions import currin
from tests.helpers import MODELS, fitted, points, runs_of, tensor

QUICK = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 15}}


@pytest.fixture(params=MODELS)
def options(request):
    return MODELS[request.param]


@pytest.fixture
def model(options):
    return fitted("currin", **options)


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def assert_optimises(function, q):
    X, value = optimize_acqf(function, currin.bounds, q=q, **QUICK)
    assert value >= function(points(32, q, 2, seed=1)).quantile(0.9)
    return X


@pytest.mark.parametrize(
    ("q", "build"),
    [
        (1, lambda m: acquisition.LogExpectedImprovement(m, m.train_Y[1].max())),
        (2, lambda m: acquisition.qLogExpectedImprovement(m, m.train_Y[1].max())),
        (2, lambda m: acquisition.qLogNoisyExpectedImprovement(m, m.train_X[1])),
        (2, lambda m: acquisition.qUpperConfidenceBound(m, beta=2.0)),
    ],
)
def test_improvement_criteria_find_the_peak(model, q, build):
    assert currin.simulators[1](assert_optimises(build(model), q)).max() > 11


def test_thompson_sampling(model):
    chosen = MaxPosteriorSampling(model, replacement=False)(points(500, 2), num_samples=4)
    assert currin.simulators[1](chosen).mean() > 11


def test_a_posterior_transform_turns_it_to_minimisation(model):
    flip = ScalarizedPosteriorTransform(tensor([-1.0]))
    best = -model.train_Y[1].min()
    for kind in (acquisition.LogExpectedImprovement, acquisition.qLogExpectedImprovement):
        X = assert_optimises(kind(model, best, posterior_transform=flip), 1)
        assert currin.simulators[1](X) < 5


@pytest.fixture
def two_outputs(model, options):
    X = model.train_X
    second = [torch.sin(x[:, 0] - 0.6) + 0.1 * (1 - i) * x[:, 1] ** 2 for i, x in enumerate(X)]
    return ModelList(model, RecursiveNonAdditiveModel(X, second, **options).fit())


def test_an_outcome_constraint_through_a_model_list(two_outputs):
    function = acquisition.qLogExpectedImprovement(
        two_outputs,
        best_f=5.0,
        objective=GenericMCObjective(lambda Y, X=None: Y[..., 0]),
        constraints=[lambda Y: -Y[..., 1]],
    )
    assert assert_optimises(function, 1)[0, 0] > 0.58


def test_hypervolume_improvement_through_a_model_list(two_outputs, monkeypatch):
    # BoTorch would spend a minute compiling an optional C++ kernel.
    monkeypatch.setattr(logei, "_load_attempted", True)
    function = logei.qLogNoisyExpectedHypervolumeImprovement(
        two_outputs,
        ref_point=[0.0, -1.0],
        X_baseline=two_outputs.models[0].train_X[1],
        objective=IdentityMCMultiOutputObjective(),
    )
    assert_optimises(function, 2)
    fantasy = two_outputs.fantasize(points(1, 2), ListSampler(sampler(4), sampler(4)))
    assert fantasy.posterior(points(3, 2)).mean.shape == (4, 3, 2)


def test_knowledge_gradient_on_one_table_with_a_fidelity_column(model, options):
    X, Y = runs_of("currin")
    table = torch.cat([torch.nn.functional.pad(x, (0, 1), value=s) for x, s in zip(X, (0.2, 1.0))])
    order = torch.randperm(len(table))
    built = RecursiveNonAdditiveModel.from_fidelity_table(
        table[order], torch.cat(Y)[order, None], **options
    )
    view = built.fit().fidelity_view()
    torch.testing.assert_close(view.posterior(table).mean[:, 0], torch.cat(Y), atol=1e-3, rtol=0)
    torch.testing.assert_close(built.moments(points(5, 2)), model.moments(points(5, 2)))

    function = acquisition.qMultiFidelityKnowledgeGradient(
        view,
        num_fantasies=4,
        current_value=model.posterior(points(256, 2)).mean.max(),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({2: 3.0}, 0.4)),
        project=lambda X: project_to_target_fidelity(X, {2: 1.0}, d=3),
    )
    cube = tensor([[0, 0, 0], [1, 1, 1]])
    choice, value = optimize_acqf_mixed(
        function,
        cube,
        2,
        2,
        [{2: 0.2}, {2: 1.0}],
        raw_samples=8,
        options={"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 32},
    )
    assert set(choice[:, 2].tolist()) <= {0.2, 1.0}
    assert value.isfinite().all()
    with pytest.raises(ValueError, match="optimize_acqf_mixed"):
        view.posterior(tensor([[0.5, 0.5, 0.7]]))
