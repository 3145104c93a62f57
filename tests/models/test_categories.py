"""Categorical and integer inputs, from the model to a campaign."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

from rnamf_torch import (
    ActiveLearner,
    NoRunAvailable,
    RecursiveNonAdditiveModel,
    nested_design,
    rmse,
    suggest,
)
from tests.helpers import points, tensor

EFFECT = {"steel": 0.0, "brass": 1.5, "lead": -1.0, "tin": 0.4}
BOUNDS = {"x": (0, 1), "metal": list(EFFECT), "blades": (2, 6)}
QUICK = {"kernel": "rbf"}


def simulate(frame, level):
    effect = frame["metal"].astype(str).map(EFFECT)
    cheap = np.sin(3 * frame["x"]) + effect + 0.1 * frame["blades"]
    return 1.5 * cheap + 0.2 * frame["x"] if level else cheap


def design(sizes=(28, 10), seed=0):
    return nested_design(sizes, BOUNDS, integer_dims=["blades"], seed=seed)


@cache
def fitted():
    """Tin has cheap runs only."""
    cheap, costly = design()
    X = [cheap, costly[costly["metal"] != "tin"]]
    return RecursiveNonAdditiveModel(X, [simulate(x, i) for i, x in enumerate(X)]).fit()


def test_a_design_is_nested_balanced_and_never_repeats():
    cheap, costly = design((40, 20))
    assert cheap.iloc[:20].equals(costly) and set(costly["metal"].value_counts()) == {5}
    assert costly["blades"].value_counts().to_dict() == dict.fromkeys(range(2, 7), 4)
    (full,) = nested_design([12], [[0, 1], [2, 4]], cat_dims=[0], integer_dims=[1])
    assert sorted(full.tolist()) == [[a, b] for a in range(3) for b in range(1, 5)]
    with pytest.raises(ValueError, match="only 12 different"):
        nested_design([13], [[0, 1], [2, 4]], cat_dims=[0], integer_dims=[1])


def test_a_category_of_the_cheap_runs_is_predicted_and_an_unseen_one_refused():
    (new,) = design([20], seed=4)
    new["metal"] = "tin"
    assert rmse(simulate(new, 1), fitted().predict(new).mean) < 0.1
    new.loc[3, "metal"] = "gold"
    with pytest.raises(ValueError, match="'gold' in row 3, but the input 'metal'"):
        fitted().predict(new)
    with pytest.raises(ValueError, match="category 0.5 in row 0"):
        fitted().posterior(tensor([[0.5, 0.5, 3]]))


def test_codes_do_not_change_the_answer():
    X, (new,) = design(), design([9], seed=4)
    Y, results = [simulate(x, i).to_numpy() for i, x in enumerate(X)], []
    for codes in ([0, 1, 2, 3], [7075, 304, 6061, 20]):
        numbered = [
            x.assign(metal=np.array(codes)[x["metal"].cat.codes]).to_numpy(float) for x in (*X, new)
        ]
        model = RecursiveNonAdditiveModel(numbered[:2], Y, cat_dims=[1]).fit()
        results.append(np.stack(model.predict(numbered[2])))
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-9)


def test_the_kernel_is_a_plain_one_on_indicators():
    X = torch.column_stack([points(12), torch.arange(12) % 3])
    y, values = torch.sin(3 * X[:, 0]) + X[:, 1] ** 2, {"outputscale": 2.0, "mean": 0.1}

    def spread(X):
        return torch.column_stack([X[:, 0], X[:, 1:] == torch.arange(3)])

    ours = RecursiveNonAdditiveModel(
        [X], [y], cat_dims=[1], hyperparameters=[{**values, "lengthscale": [0.3, 2.0]}], **QUICK
    )
    plain = RecursiveNonAdditiveModel(
        [spread(X)], [y], hyperparameters=[{**values, "lengthscale": [0.3, *[2**0.5] * 3]}], **QUICK
    )
    new = torch.column_stack([points(6, seed=1), torch.arange(6) % 3])
    torch.testing.assert_close(ours.predict(new), plain.predict(spread(new)))


def test_labels_survive_saving_and_conditioning(tmp_path):
    (new,) = design([4], seed=4)
    fitted().save(tmp_path / "model.pt")
    model = RecursiveNonAdditiveModel.load(tmp_path / "model.pt")
    np.testing.assert_allclose(model.predict(new.to_numpy()).mean, fitted().predict(new).mean)
    updated = model.condition_on_observations(new, simulate(new, 1))
    np.testing.assert_allclose(updated.predict(new).mean, simulate(new, 1), atol=1e-3)


def test_a_suggestion_is_valid_and_has_labels():
    state = torch.get_rng_state()
    bounds, limit = {**BOUNDS, "metal": ["tin", "lead"]}, (["blades", "x"], [-1, -1], -4.5)
    options = {"integer_dims": ["blades"], "inequality_constraints": [limit], "num_restarts": 2}
    run = suggest(fitted(), bounds, [1, 3], criterion="alm", **options).inputs
    assert run["metal"] in ("tin", "lead") and run["blades"] in (2, 3, 4)
    assert run["blades"] + run["x"] <= 4.5 + 1e-5 and torch.get_rng_state().equal(state)
    with pytest.raises(ValueError, match="never seen the category 'gold'"):
        suggest(fitted(), {**BOUNDS, "metal": ["tin", "gold"]}, [1, 3])


def test_a_small_space_is_used_up_without_a_repeat(tmp_path):
    bounds = {"x": (0.5, 0.5), "metal": ["tin", "lead"], "blades": (2, 4)}
    simulators = [lambda frame, level=level: simulate(frame, level) for level in (0, 1)]
    options = {"integer_dims": ["blades"], "journal": tmp_path / "runs.jsonl", **QUICK}
    with ActiveLearner(simulators, bounds, [1, 3], initial_sizes=[5, 4], **options) as learner:
        frame = learner.run(100, progress=False).to_frame()
        assert learner.stop_reason == "pool" and len(frame) == 12
        assert not frame.duplicated(["level", "metal", "blades"]).any()
        assert (
            frame["y"].tolist()
            == np.where(frame["level"], simulate(frame, 1), simulate(frame, 0)).tolist()
        )
        with pytest.raises(NoRunAvailable):
            suggest(learner.model, bounds, [1, 3], integer_dims=["blades"])
    with pytest.raises(ValueError, match="differs in its categories"):
        ActiveLearner(None, {**bounds, "metal": ["lead", "tin"]}, [1, 3], **options)
    with ActiveLearner(None, bounds, [1, 3], **options) as again:
        assert again.to_frame().equals(frame)


def test_a_job_is_told_back_under_its_labels():
    learner = ActiveLearner(None, BOUNDS, [1, 3], integer_dims=[2])
    (job,) = learner.ask()
    assert job.inputs["metal"] in EFFECT and isinstance(job.inputs["blades"], int)
    learner.tell(job, 1.0, level=0, X={**job.inputs, "metal": "lead"})
    assert learner.to_frame()["metal"].tolist() == ["lead"]
    with pytest.raises(ValueError, match="'gold'"):
        learner.tell(job, 1.0, level=1, X=pd.Series({**job.inputs, "metal": "gold"}))
