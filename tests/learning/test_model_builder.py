"""Long campaigns refit a level of many runs only now and then."""

import pytest
import torch

from rnamf_torch import ActiveLearner, DataWarning, RecursiveNonAdditiveModel, nested_design, rmse
from rnamf_torch.fitting import level as level_fit
from tests.flawed import SQUARE, TEST, truth, wavy

SIMULATORS = [wavy, lambda X: wavy(X) + 0.3 * truth(X)]
X = nested_design([67, 10], SQUARE)
Y = [run(x) for run, x in zip(SIMULATORS, X)]
OPTIONS = {"train_X": X, "train_Y": Y, "num_restarts": 1, "raw_samples": 16, "kernel": "rbf"}


def working_model(learner):
    return learner._builder.working_model(learner.history)


def test_held_levels_keep_their_values_and_the_others_are_fitted_as_ever():
    whole = RecursiveNonAdditiveModel(X, Y).fit()
    again = RecursiveNonAdditiveModel(X, Y)._fit_above(whole.hyperparameters[:1])
    torch.testing.assert_close(again.moments(TEST), whole.moments(TEST), rtol=1e-3, atol=1e-5)

    held = {"lengthscale": [0.2, 0.3], "outputscale": 2.0, "mean": 0.0}
    model = RecursiveNonAdditiveModel(X, Y, kernel="rbf")._fit_above([held])
    assert model.hyperparameters[0]["lengthscale"] == pytest.approx([0.2, 0.3])


def test_a_level_is_refitted_as_it_grows_by_a_tenth_and_uses_every_run(monkeypatch):
    sizes, fit = [], level_fit._fit_all_runs

    def counted(task):
        sizes.extend([] if task.index else [len(task.runs.y)])
        return fit(task)

    monkeypatch.setattr(level_fit, "_fit_all_runs", counted)
    learner = ActiveLearner(SIMULATORS, SQUARE, [1, 3], levels=[0], **OPTIONS)
    learner.run(learner.spent + 10, progress=False)
    assert sizes == [66, 72]

    quick, full = working_model(learner), learner.model
    assert sizes == [66, 72, 77]
    assert len(quick.train_Y[0]) == 77
    errors = [rmse(wavy(TEST), model.predict(TEST, level=0).mean) for model in (quick, full)]
    assert errors[0] < 1.2 * errors[1]


def test_a_resumed_campaign_makes_the_same_choices_between_refits(tmp_path):
    whole = ActiveLearner(SIMULATORS, SQUARE, [1, 3], levels=[0], **OPTIONS)
    whole.run(97 + 8, progress=False)
    for budget in (97 + 3, 97 + 6, 97 + 8):
        options = {"levels": [0], "journal": tmp_path / "runs.jsonl", **OPTIONS}
        with ActiveLearner(SIMULATORS, SQUARE, [1, 3], **options) as resumed:
            resumed.run(budget, progress=False)
    assert [run.x for run in resumed.history] == [run.x for run in whole.history]


def test_a_diverged_run_does_not_wait_for_the_next_refit():
    learner = ActiveLearner(None, SQUARE, [1, 3], **{**OPTIONS, "kernel": None})
    learner.tell(None, 9.0, level=0, X=[0.4, 0.6])
    with pytest.warns(DataWarning, match="Level 0 ignores row 77 of history"):
        model = working_model(learner)
    assert rmse(wavy(TEST), model.predict(TEST, level=0).mean) < 0.01
