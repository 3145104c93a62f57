"""Campaigns on simulators that have the flaws of real ones."""

import math

import pytest
import torch

from rnamf_torch import ActiveLearner, DataWarning, nested_design, rmse
from tests.flawed import SQUARE, TEST, noise, truth
from tests.helpers import runs_of

QUICK = {"num_restarts": 2, "raw_samples": 32}


def test_equal_outputs_are_not_certainty():
    levels = [lambda X: (X.sum(1) - 1.5).clamp_min(0), lambda X: 50 * (X.sum(1) - 1.6).clamp_min(0)]
    X = [0.7 * x for x in nested_design([10, 5], SQUARE)]
    given = {"train_X": X, "train_Y": [run(x) for run, x in zip(levels, X)]}
    learner = ActiveLearner(levels, SQUARE, [1, 3], **given, **QUICK)
    assert learner.uncertainty() == math.inf
    learner.run(budget=45, target_sd=0.05, progress=False)
    assert learner.stop_reason == "budget"
    assert learner.model.train_X[1].max() > 0.8


def test_cheap_runs_that_cannot_help_are_not_bought():
    X = nested_design([30, 12], SQUARE, seed=1)
    given = {"train_X": X, "train_Y": [0.8 * truth(X[0]) + 0.2 * noise(30), truth(X[1])]}
    learner = ActiveLearner([lambda x: 1 / 0, truth], SQUARE, [1, 3], **given, **QUICK)
    bought = learner.run(budget=66 + 13, progress=False).history[42:]
    assert [result.level for result in bought] == [1] * 4
    assert rmse(truth(TEST), learner.model.posterior(TEST).mean) < 0.003


def test_a_huge_value_is_named_once_and_does_not_end_the_campaign(tmp_path):
    X, Y = runs_of("currin")
    options = {"train_X": X, "train_Y": Y, "journal": tmp_path / "runs.jsonl", **QUICK}
    with ActiveLearner(None, SQUARE, [1, 3], **options) as learner:
        learner.tell(None, 1e30, level=0, X=[0.4, 0.6])
    with ActiveLearner(None, SQUARE, [1, 3], **options) as resumed:
        with pytest.warns(DataWarning, match="Level 0 ignores row 30 of history") as caught:
            (job,) = resumed.ask()
            resumed.tell(None, 7.0, level=0, X=[0.5, 0.5])
            assert resumed.ask()
        assert len(caught) == 1
        assert (job.X - job.X.new_tensor([0.4, 0.6])).norm() > 0.05


@pytest.mark.parametrize("use_lower", [True, False])
def test_the_opening_buys_cheap_runs_alone_only_if_the_model_takes_them(use_lower):
    options = {"use_lower": use_lower, **QUICK}
    learner = ActiveLearner([lambda X: 0.8 * truth(X), truth], SQUARE, [1, 3], **options)
    learner.run(60, progress=False, callback=lambda _: len(learner.history) >= 16)
    cheap, costly = (sum(run.level == level for run in learner.history) for level in range(2))
    assert (cheap > costly) is use_lower


def test_the_opening_is_spread_as_the_reference_points_are():
    points = torch.stack([10 ** (4 * TEST[:, 0]), TEST[:, 1]], dim=1)
    options = {"mc_points": points, "initial_sizes": [16, 8]}
    jobs = ActiveLearner(None, [[1, 0], [1e4, 1]], [1, 3], **options).ask(16)
    X = torch.cat([job.X for job in jobs])
    assert X[:, 0].log10().histc(4, 0, 4).tolist() == X[:, 1].histc(4, 0, 1).tolist() == [4] * 4
