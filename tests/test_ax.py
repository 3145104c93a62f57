"""The real Ax, on experiments that have a fidelity parameter."""

import math

import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.exceptions import UnsupportedError

from rnamf_torch import RecursiveNonAdditiveModel
from rnamf_torch.ax import RecursiveSurrogate, generation_strategy
from tests.helpers import MODELS, tensor

pytestmark = pytest.mark.filterwarnings("ignore")

FLOAT, STRING = ParameterType.FLOAT, ParameterType.STRING
FINE, COARSE = 0.1, 0.4  # Mesh sizes, so the target is the smaller.
LEAST = -6.0207
CHEAP_X, COSTLY_X = [10 + 1.25 * i for i in range(9)], [10.0, 13.75, 16.25, 20.0]


def forrester(x, mesh):
    x = (x - 10) / 10
    exact = (6 * x - 2) ** 2 * math.sin(12 * x - 4)
    return exact if mesh in (FINE, "fine") else 0.5 * exact + 10 * (x - 0.5) - 5


def fidelity(values=(FINE, COARSE)):
    options = {"is_ordered": True, "log_scale": False, "is_fidelity": True, "target_value": FINE}
    return ChoiceParameter("mesh", FLOAT, [*values], **options)


def named():
    """As `Client.configure_experiment` makes it, which has no `is_fidelity`."""
    return ChoiceParameter("mesh", STRING, ["rough", "fine"], is_ordered=True, sort_values=False)


def finish(client, index, parameters):
    data = {"drag": forrester(**parameters), "lift": parameters["x"]}
    client.complete_trial(index, {name: data[name] for name in client._experiment.metrics})


def client_for(mesh, costs=(1, 4), constraints=None, name="mesh"):
    """With the fidelity first, an input far from the unit cube, and 13 finished trials."""
    client = Client(random_seed=0)
    client.set_experiment(Experiment(SearchSpace([mesh, RangeParameter("x", FLOAT, 10, 20)])))
    client.configure_optimization("-drag", constraints)
    strategy = generation_strategy(name, costs=costs, initial_trials=13, kernel="rbf")
    search = {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 20}}
    spec = strategy.nodes_by_name["MBM"].generator_specs[0]
    spec.generator_gen_kwargs["model_gen_options"] = {"optimizer_kwargs": search}
    client.set_generation_strategy(strategy)
    levels = mesh.values if mesh.parameter_type is STRING else (COARSE, FINE)
    for level, inputs in zip(levels, (CHEAP_X, COSTLY_X)):
        for parameters in ({"x": x, "mesh": level} for x in inputs):
            finish(client, client.attach_trial(parameters), parameters)
    return client


def step(client, count=1, **options):
    trials = client.get_next_trials(count, **options)
    for index, parameters in trials.items():
        finish(client, index, parameters)
    return list(trials.values())


def test_it_minimises_and_resumes_from_a_file(tmp_path):
    client = client_for(fidelity())
    first, second = step(client, 2)
    assert abs(first["x"] - second["x"]) > 0.01 or first["mesh"] != second["mesh"]
    client.save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    (third,) = step(client, fixed_parameters={"mesh": FINE})
    best = min(forrester(**trial) for trial in (first, second, third) if trial["mesh"] == FINE)
    assert best == pytest.approx(LEAST, abs=0.05)


def test_ax_predicts_what_the_emulator_alone_does():
    client = client_for(named())
    client.get_next_trials(1)
    train_Y = [[forrester(x, m) for x in X] for X, m in ((CHEAP_X, COARSE), (COSTLY_X, FINE))]
    alone = RecursiveNonAdditiveModel([CHEAP_X, COSTLY_X], train_Y, kernel="rbf").fit()
    for level, mesh in enumerate(("rough", "fine")):
        (found,) = client.predict([{"x": 18.0, "mesh": mesh}])
        expected = alone.predict([18.0], level=level)
        assert found["drag"] == pytest.approx((expected.mean[0], expected.sd[0]), rel=1e-2)
    assert len(cross_validate(client._generation_strategy.adapter)) == 13
    assert client.get_best_parameterization()[0]["x"] in CHEAP_X


@pytest.mark.parametrize(("costs", "mesh"), [((1, 1e6), COARSE), ((1, 1), FINE)])
def test_the_costs_decide_the_level(costs, mesh):
    # With no name given, it finds the parameter that is flagged.
    assert step(client_for(fidelity(), costs, name=None))[0]["mesh"] == mesh


def test_a_constraint_at_a_fixed_fidelity():
    client = client_for(named(), None, ["lift <= 17"])
    (chosen,) = step(client, fixed_parameters={"mesh": "fine"})
    assert chosen["mesh"] == "fine" and 16.5 < chosen["x"] < 17.1


def test_it_starts_from_nothing_with_the_defaults():
    client = Client(random_seed=0)
    mesh = ChoiceParameterConfig("mesh", ["rough", "fine"], "str", is_ordered=True)
    client.configure_experiment([RangeParameterConfig("x", (10, 20), "float"), mesh])
    client.configure_optimization("-drag")
    client.set_generation_strategy(
        generation_strategy("mesh", costs=[1, 4], initial_trials=10, seed=0)
    )
    step(client, 10)
    step(client)
    assert client.summarize()["generation_node"].tolist() == ["Sobol"] * 10 + ["MBM"]
    emulator = client._generation_strategy.adapter.generator.surrogate.model.model
    assert [len(X) for X in emulator.train_X] == [5, 5]


@pytest.mark.filterwarnings("error")
def test_more_costly_trials_than_cheap_ones_are_no_cause_for_a_warning():
    X = torch.stack([torch.linspace(0, 1, 12), torch.arange(12) >= 5], dim=-1).double()
    assert [len(x) for x in RecursiveSurrogate(X, X[:, :1].sin()).model.train_X] == [5, 7]


def test_the_fidelity_may_be_any_column():
    X = torch.cartesian_prod(tensor([0, 0.5, 1]), tensor([0, 1]), tensor([2, 3, 4]))
    Y = (X[:, :1] + X[:, 2:].sqrt()) * (1 + X[:, 1:2])
    surrogate = RecursiveSurrogate(X, Y, column=1, **MODELS["paper"])
    surrogate.model.fit()
    assert sorted(surrogate.train_inputs[0].tolist()) == X.tolist()
    new = tensor([[0.2, 0, 6]])
    more = surrogate.condition_on_observations(new, tensor([[2.6]]))
    found = more.posterior(torch.cat([X, new])).mean
    torch.testing.assert_close(found, torch.cat([Y, tensor([[2.6]])]), atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("mesh", "options", "message"),
    [
        (named(), {"name": None}, "needs one fidelity parameter, not 0"),
        (named(), {"name": "grid"}, "'grid' is not among"),
        (RangeParameter("mesh", FLOAT, FINE, COARSE), {}, "'mesh' is continuous"),
        (fidelity([0.05, FINE, COARSE]), {}, "first or last value"),
        (fidelity([FINE, 0.2, COARSE]), {}, "Level 1 has too few runs"),
        (fidelity(), {"costs": [1, 2, 3]}, "3 entries, but the fidelity has 2"),
        (fidelity(), {"costs": [0, 2]}, "one positive number a level"),
        (fidelity(), {"constraints": ["lift <= 17"]}, "Leave out costs"),
    ],
)
def test_what_cannot_work_says_so(mesh, options, message):
    with pytest.raises(ValueError, match=message):
        client_for(mesh, **options).get_next_trials(1)


def test_the_bare_model_points_to_the_surrogate():
    client = client_for(fidelity())
    spec = client._generation_strategy.nodes_by_name["MBM"].generator_specs[0]
    spec.generator_kwargs["surrogate_spec"].model_configs[0] = ModelConfig(
        RecursiveNonAdditiveModel
    )
    with pytest.raises(UnsupportedError, match="rnamf_torch.ax.RecursiveSurrogate"):
        client.get_next_trials(1)
