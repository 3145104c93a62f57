"""What was released keeps working: names, arguments, and stored values."""

import inspect
import json
import shutil
from operator import attrgetter

import numpy as np
import pytest
import torch

import rnamf_torch
import rnamf_torch.ax
import rnamf_torch.plotting
import rnamf_torch.test_functions
from rnamf_torch import ALC, ActiveLearner, Minimize, RecursiveNonAdditiveModel
from tests.helpers import DATA, fitted, points, tensor

# Each name's parameters, as [name, kind] or [name, kind, default]; null if it is not called.
INTERFACE = {
    f"{release} {name}": parameters
    for release in ("0.1.0", "0.2.0", "0.3.0")
    for name, parameters in json.loads((DATA / f"interface-{release}.json").read_text()).items()
}
SECOND = json.loads((DATA / "0.2.0" / "expected.json").read_text())
THIRD = json.loads((DATA / "0.3.0" / "expected.json").read_text())
VALUES = json.loads((DATA / "values-v1.json").read_text())


@pytest.mark.parametrize("name", INTERFACE)
def test_a_released_call_still_binds(name):
    found = attrgetter(name.split()[1])(rnamf_torch)
    if INTERFACE[name] is None:
        assert not inspect.isfunction(found)
        return
    now = dict(inspect.signature(found).parameters)
    positions = list(now)
    for position, (argument, kind, *default) in enumerate(INTERFACE[name]):
        parameter = now.pop(argument)
        if kind != "KEYWORD_ONLY":
            assert parameter.kind.name == kind
            assert kind.startswith("VAR") or positions[position] == argument
        if default:
            assert repr(parameter.default) == default[0]
    assert [p for p in now.values() if p.default is p.empty and "VAR" not in p.kind.name] == []


def test_released_attributes_are_there():
    model = fitted("currin")
    assert (model.kernel, model.trend, model.input_names) == (None, "linear", None)
    assert model.fidelities == [0.5, 1.0]
    names = [gp.covar_module.family.name for gp in model.members[1]]
    assert names[:4] == ["rbf", "warped rbf", "matern", "warped matern"]
    assert model.levels[1] in list(model.members[1])
    assert sum(gp.weight for gp in model.members[1]).item() == pytest.approx(1)
    assert model.moments(points(3, 2))._fields == ("mean", "variance")
    scores = model.leave_one_out()[-1]
    for part in ("X", "y", "mean", "variance", "residual", "standardized"):
        assert len(getattr(scores, part)) == 10
    criterion = ALC(model, [1, 3], -1, points(4, 2))
    assert (criterion.level, criterion.mc_points.shape) == (1, (4, 2))
    assert ActiveLearner(None, [[0], [1]], [1, 3]).stop_reason is None


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize("stored", ["state_dict", "state_dict into a fit", "hyperparameters"])
def test_stored_values_give_the_released_predictions(name, stored):
    case = VALUES[name]
    given = {"hyperparameters": case["hyperparameters"]} if stored == "hyperparameters" else {}
    model = RecursiveNonAdditiveModel(case["train_X"], case["train_Y"], **case["options"], **given)
    if stored == "state_dict into a fit":
        model.fit()
    if not given:
        model.load_state_dict(torch.load(DATA / f"state-v1-{name}.pt", weights_only=True))
    ours = torch.stack(model.moments(case["X"]))
    torch.testing.assert_close(ours, tensor(case["moments"]), rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", SECOND["models"])
def test_models_of_the_second_release_predict_as_they_did_in_each_stored_form(name):
    case, path = SECOND["models"][name], DATA / "0.2.0" / f"{name}.pt"
    loaded = RecursiveNonAdditiveModel.load(path)
    runs, options = (loaded.train_X, loaded.train_Y), {"kernel": loaded.kernel}
    models = [loaded, RecursiveNonAdditiveModel(*runs, cat_dims=loaded.categories, **options)]
    models[1].load_state_dict(torch.load(path, weights_only=True)["state"])
    if "hyperparameters" in case:
        options["hyperparameters"] = case["hyperparameters"]
        models.append(RecursiveNonAdditiveModel(*runs, cat_dims=loaded.categories, **options))
    for model in models:
        model.input_names = loaded.input_names
        for level, expected in enumerate(case["predictions"]):
            found = model.predict(case["X"], level=level)
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


def test_a_journal_of_the_second_release_keeps_its_retraction_and_goes_on(tmp_path):
    path, expected = shutil.copy(DATA / "0.2.0" / "journal.jsonl", tmp_path), SECOND["journal"]
    bounds = {"a": (0, 1), "b": (0, 1)}
    with ActiveLearner(None, bounds, [1, 3], journal=path, kernel="rbf", name="wave") as learner:
        history = [[r.job, r.level, list(r.x), r.y, r.cost, r.retracted] for r in learner.history]
        assert history == expected["history"] and sum(row[-1] for row in history) == 1
        assert [[job.id, list(job.levels)] for job in learner.pending] == expected["pending"]
        assert learner.spent == expected["spent"]
        assert sum(map(len, learner.model.train_Y)) == len(history) - 1
        assert learner.ask()[0].id == expected["pending"][0][0] + 1


@pytest.mark.parametrize("name", THIRD["models"])
def test_models_of_the_third_release_predict_as_they_did_in_each_stored_form(name, tmp_path):
    case, path = THIRD["models"][name], DATA / "0.3.0" / f"{name}.pt"
    loaded = RecursiveNonAdditiveModel.load(path)
    assert loaded.names_of_outputs == case["output_names"]
    loaded.save(tmp_path / "again.pt")
    named = zip(loaded.train_Y, loaded.names_of_outputs)
    runs = loaded.train_X, [dict(zip(names, Y.T)) if names else Y for Y, names in named]
    options = {"cat_dims": loaded.categories, "infer_noise": case["infer_noise"]}
    from_state = RecursiveNonAdditiveModel(*runs, **options)
    from_state.load_state_dict(torch.load(path, weights_only=True)["state"])
    given = RecursiveNonAdditiveModel(*runs, hyperparameters=case["hyperparameters"], **options)
    for model in (loaded, RecursiveNonAdditiveModel.load(tmp_path / "again.pt"), from_state, given):
        for level, expected in enumerate(case["predictions"]):
            found = model.predict(case["X"], level=level, observation_noise=case["infer_noise"])
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


def test_a_journal_of_the_third_release_keeps_its_search_and_goes_on(tmp_path):
    path, expected = shutil.copy(DATA / "0.3.0" / "journal.jsonl", tmp_path), THIRD["journal"]
    bounds = {"wall": (1, 8), "metal": ["tin", "steel"], "ribs": (0, 3)}
    goal = Minimize("mass", subject_to={"stress": (None, 50)})
    options = {"journal": path, "kernel": "rbf", "name": "beam", "integer_dims": ["ribs"]}
    with ActiveLearner(None, bounds, [1, 4], goal=goal, **options) as learner:
        history = [[r.job, r.level, list(r.x), r.y and list(r.y), r.cost] for r in learner.history]
        assert history == expected["history"] and learner.spent == expected["spent"]
        assert [[j.id, list(j.levels), j.inputs] for j in learner.pending] == expected["pending"]
        assert learner.best() == learner.history[expected["best"]]
        found = learner.model.predict(expected["X"])
        np.testing.assert_allclose(found, expected["predictions"], rtol=1e-3)
        assert learner.ask()[0].id == expected["pending"][-1][0] + 1
