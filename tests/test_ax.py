"""The real Ax, on experiments that have a fidelity parameter."""

import gzip
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.exceptions import UnsupportedError

from rnamf_torch import DataWarning, RecursiveNonAdditiveModel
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


def with_short_search(strategy):
    steps = {"maxiter": 20, "n_burnin": 50, "n_thinning": 2}
    search = {"num_restarts": 2, "raw_samples": 128, "options": steps}
    spec = strategy.nodes_by_name["MBM"].generator_specs[0]
    spec.generator_gen_kwargs["model_gen_options"] = {"optimizer_kwargs": search}
    return strategy


def client_for(mesh, costs=(1, 4), constraints=None, name="mesh"):
    """With the fidelity first, an input far from the unit cube, and 13 finished trials."""
    client = Client(random_seed=0)
    client.set_experiment(Experiment(SearchSpace([mesh, RangeParameter("x", FLOAT, 10, 20)])))
    client.configure_optimization("-drag", constraints)
    strategy = generation_strategy(name, costs=costs, initial_trials=13, kernel="rbf")
    client.set_generation_strategy(with_short_search(strategy))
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
    direct = RecursiveNonAdditiveModel([CHEAP_X, COSTLY_X], train_Y, kernel="rbf").fit()
    for level, mesh in enumerate(("rough", "fine")):
        (found,) = client.predict([{"x": 18.0, "mesh": mesh}])
        expected = direct.predict([18.0], level=level)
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


def test_a_client_saved_by_release_0_2_0_goes_on(tmp_path):
    stored = Path(__file__).parent / "stored" / "ax-client-0.2.0.json.gz"
    (tmp_path / "client.json").write_bytes(gzip.decompress(stored.read_bytes()))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    client.get_next_trials(1)
    (found,) = client.predict([{"x": 18.0, "mesh": "fine"}])
    assert found["drag"][0] == pytest.approx(forrester(18.0, "fine"), abs=0.4)
    client.set_generation_strategy(with_short_search(generation_strategy("mesh", initial_trials=5)))
    step(client, fixed_parameters=AT_TOP)
    assert client.summarize()["generation_node"].iloc[-1] == "MBM"


AT_TOP = {"mesh": "fine"}


def wave(trial):
    return math.sin(5 * trial["x"]) + 0.3 * trial["x"] * (trial["mesh"] == "coarse")


def started(simulate, objective="y", more=(), limits=None, outcomes=None, count=20, **options):
    """With its Sobol trials finished, and those."""
    torch.manual_seed(0)
    client = Client(random_seed=0)
    mesh = ChoiceParameterConfig("mesh", ["coarse", "fine"], "str", is_ordered=True)
    inputs = [mesh, RangeParameterConfig("x", (0, 1), "float"), *more]
    client.configure_experiment(inputs, parameter_constraints=limits)
    client.configure_optimization(objective, outcomes)
    strategy = generation_strategy(
        "mesh", initial_trials=count, seed=0, **{"kernel": "rbf"} | options
    )
    client.set_generation_strategy(with_short_search(strategy))
    trials = client.get_next_trials(count)
    for index, trial in trials.items():
        client.complete_trial(index, simulate({**trial, "index": index}))
    return client, list(trials.values())


def next_at_top(client):
    (trial,) = client.get_next_trials(1, fixed_parameters=AT_TOP).values()
    assert client.summarize()["generation_node"].iloc[-1] == "MBM"
    return trial


def directly(trials, function, names, **options):
    X = [[trial[name] for name in (*names, "mesh")] for trial in trials]
    y, levels = [function(trial) for trial in trials], ["coarse", "fine"]
    return RecursiveNonAdditiveModel.from_fidelity_table(X, y, fidelities=levels, **options).fit()


@pytest.mark.parametrize("costs", [None, [1, 4]])
def test_a_metric_over_decades_is_predicted_as_directly_and_minimised(costs):
    def rate(trial):
        return math.exp(8 * wave(trial))

    client, trials = started(lambda t: {"y": rate(t)}, "-y", kernel=None, costs=costs, count=14)
    assert wave(next_at_top(client)) < -0.95
    xs = np.linspace(0, 1, 9).tolist()
    found = [p["y"][0] for p in client.predict([{"x": x, **AT_TOP} for x in xs])]
    assert found == pytest.approx(directly(trials, rate, "x").predict(xs).mean, rel=1e-4)


def test_a_diverged_trial_is_ignored_and_named_by_its_index_and_value():
    def simulate(trial):
        return {"y": 1e30 if trial["index"] == 7 else wave(trial)}

    client, _ = started(simulate, count=24, kernel=None)
    with pytest.warns(DataWarning, match=r"row 7 \(output 1e\+30\)"):
        assert next_at_top(client)["x"] == pytest.approx(0.1 * math.pi, abs=0.02)
    assert client.get_best_parameterization()


@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.parametrize("costs", [None, [1, 4]])
def test_a_weighted_sum_is_maximised_in_any_units(unit, costs):
    def simulate(trial):
        return {"y": unit * wave(trial), "z": unit * 5 * trial["x"]}

    client, _ = started(simulate, "2*y - z", costs=costs, count=12)
    assert next_at_top(client)["x"] == pytest.approx(math.pi / 15, abs=0.03)


def test_an_outcome_constraint_holds_in_small_units():
    def simulate(trial):
        return {"y": 1e-9 * wave(trial), "z": 1e-9 * trial["x"]}

    client, _ = started(simulate, outcomes=["z <= 2e-10"])
    assert 0.19 < next_at_top(client)["x"] < 0.202


def test_several_objectives_are_traded_off(monkeypatch):
    # Or BoTorch compiles a kernel for a minute.
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)

    def simulate(trial):
        return {"y": 1e-6 * wave(trial), "z": math.exp(9 * trial["x"])}

    client, _ = started(simulate, "y, -z", outcomes=["y >= 0", "z <= 100"], kernel=None, count=12)
    assert 0 < next_at_top(client)["x"] < 0.1 * math.pi + 0.01
    assert client.get_pareto_frontier()


def test_costs_seek_the_optimum_within_parameter_constraints():
    def simulate(trial):
        return {"y": 2 * trial["w"] + wave(trial)}

    more = [RangeParameterConfig("w", (0, 1), "float")]
    client, _ = started(simulate, more=more, limits=["x + w <= 0.6"], costs=[1, 4], count=16)
    assert simulate(next_at_top(client))["y"] > 1.6  # The feasible maximum is 1.653.


def test_costs_lead_to_the_optimum_when_the_model_is_sure():
    def simulate(trial):
        return {"y": 3 * trial["w"] + trial["x"]}

    more = [RangeParameterConfig("w", (0, 1), "float")]
    client, _ = started(simulate, more=more, limits=["x + w <= 0.6"], costs=[1, 4], count=16)
    assert simulate(next_at_top(client))["y"] > 1.6  # The feasible maximum is 1.8.


@pytest.mark.parametrize("costs", [None, [1, 4]])
def test_a_metric_may_come_from_only_some_trials(costs):
    def simulate(trial):
        fine = {"stress": trial["x"] ** 2} if trial["mesh"] == "fine" else {}
        return {"y": wave(trial), **fine, **({"once": 3.0} if trial["index"] == 2 else {})}

    client, _ = started(simulate, costs=costs, infer_noise=[False, False], count=14)
    client.get_next_trials(1)
    (found,) = client.predict([{"x": 0.5, **AT_TOP}])
    assert [found["stress"][0], found["once"][0]] == pytest.approx([0.25, 3], abs=0.01)


def test_a_parameter_that_does_not_count_is_not_modelled(tmp_path):
    def flow(trial):
        effects = {"plain": 0, "fins": trial.get("a", 0) ** 2, "pins": 0.5 - trial.get("b", 0)}
        return wave(trial) + effects[trial["kind"]]

    kinds = ["fins", "plain", "pins"]
    branches = {"fins": ["a"], "pins": ["b"]}
    more = [
        ChoiceParameterConfig(
            "kind", kinds, "str", is_ordered=False, dependent_parameters=branches
        ),
        *(RangeParameterConfig(name, (0, 1), "float") for name in "ab"),
    ]
    client, trials = started(lambda t: {"y": flow(t)}, more=more, count=48)
    client.save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    chosen = next_at_top(client)
    assert chosen["kind"] == "fins" and "b" not in chosen and flow(chosen) > 1.8
    filled = [{"a": 0.5, "b": 0.5} | trial for trial in trials]
    names = ["x", "kind", "a", "b"]
    direct = directly(filled, flow, names, cat_dims=[1], kernel="rbf")
    (found,) = client.predict([{"x": 0.4, "kind": "fins", "a": 0.7, **AT_TOP}])
    assert found["y"][0] == pytest.approx(
        direct.predict([[0.4, "fins", 0.7, 0.5]]).mean[0], abs=1e-3
    )
