"""Several outputs, as a campaign takes and shows them."""

import pytest
import torch

from rnamf_torch import ActiveLearner
from tests.helpers import points
from tests.learning.test_learner import QUICK

LINE = {"angle": (0, 1)}


def wing(shift):
    return lambda X: {"lift": (3 * X[:, 0] + shift).sin(), "cost": 1e4 * (9 * X[:, 0]).cos()}


def test_each_output_has_a_column_and_one_without_weight_does_not_count():
    options = {"output_weights": {"lift": 1}, "mc_points": points(32, 1), **QUICK}
    learner = ActiveLearner([wing(0.2), wing(0)], LINE, [1, 3], **options).run(24, progress=False)
    frame = learner.to_frame()
    assert list(zip(frame["lift"], frame["output cost"])) == frame["y"].tolist()
    assert frame["cost"].sum() == learner.spent
    sd = learner.model.predict(options["mc_points"]).sd
    assert learner.uncertainty() == pytest.approx(sd[:, 0].square().mean().sqrt().item())


@pytest.mark.parametrize("names", [(400, 500), (1, 2), (0, 1)])
def test_outputs_may_be_named_by_whole_numbers(names):
    learner = ActiveLearner(None, LINE, [1, 3], initial_sizes=[6, 4])
    (job,) = learner.ask()
    learner.tell(job, dict(zip(names, (1.0, 2.0))), level=0)
    assert [(run.level, run.y) for run in learner.history] == [(0, (1.0, 2.0))]
    with pytest.raises(ValueError, match="pass level="):
        learner.tell(job, {1: 3.0, 2: 4.0})


def test_an_initial_design_that_no_model_takes_is_refused_at_once():
    sizes = {"initial_sizes": [10_001, 10]}
    field = {"train_X": [points(3, 1), []], "train_Y": [torch.rand(3, 20), []]}
    for options in ({"approximate": False}, {"approximate": [False, None]}, field):
        with pytest.raises(ValueError, match="10,000"):
            ActiveLearner(None, LINE, [1, 3], **sizes, **options)
    learner = ActiveLearner(None, LINE, [1, 3], **sizes)
    learner.tell(None, torch.rand(20), level=0, X=[0.5])
    with pytest.raises(ValueError, match="10,000"):
        learner.ask()


def test_a_blank_in_one_output_keeps_the_others_and_later_runs_keep_away(tmp_path):
    def costly(X):
        return {**wing(0)(X), "cost": torch.where(X[:, 0] > 0.7, torch.nan, wing(0)(X)["cost"])}

    options = {"initial_sizes": [6, 5], "journal": tmp_path / "journal", "levels": [1], **QUICK}
    with ActiveLearner([wing(0.2), costly], LINE, [1, 3], **options) as learner:
        history = learner.run(45, progress=False).history
        partial = [run for run in history if run.blanks]
        assert 0 < len(partial) <= 4 and not any(run.failed for run in history)
        lift = learner.model.predict([list(partial[0].x)]).mean[0, 0]
        assert lift == pytest.approx(partial[0].y[0], abs=1e-4)
    with ActiveLearner(None, LINE, [1, 3], **options) as again:
        assert again.history == history
        again.retract(partial[0])
        assert again.to_frame()["lift"].isna().sum() == 1


def test_an_output_that_is_always_blank_stops_the_campaign():
    learner = ActiveLearner([lambda X: [1.0, None]], LINE, [1], **QUICK)
    with pytest.warns(RuntimeWarning, match="in output 1"):
        learner.run(100, max_failures=4, progress=False)
    assert (learner.stop_reason, learner.spent) == ("failures", 4)


def test_a_simulator_may_return_a_mapping_for_each_row():
    def simulator(X):
        return [{"sum": a + b, "product": a * b} for a, b in X.tolist()]

    learner = ActiveLearner([simulator], [[0, 0], [1, 1]], [1]).run(5, progress=False)
    assert learner.model.output_names == ["sum", "product"]
    assert [run.y for run in learner.history] == [
        (a + b, a * b) for a, b in (run.x for run in learner.history)
    ]
