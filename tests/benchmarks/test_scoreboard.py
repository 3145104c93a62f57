"""The scoreboard's figure and its problems."""

import math

import pytest
from scipy import stats

from benchmarks.harness.costs_to_reach import Curve, log_cost_ratio
from benchmarks.problems import fresh_goals
from benchmarks.problems.points import uniform
from benchmarks.problems.published import RELIABILITY


def test_the_same_errors_at_half_the_cost_give_a_half():
    errors = [1, 0.1, 0.3, 0.04, 0.001]
    slow, quick = (Curve([k * i for i in range(1, 6)], errors, 10, "optimum") for k in (2, 1))
    assert quick.cost_of(0.2) == 4  # The error of 0.1 did not last.
    assert log_cost_ratio(quick, slow) == pytest.approx(math.log(0.5))
    assert log_cost_ratio(slow, quick) == pytest.approx(math.log(2))


def test_a_result_that_neither_campaign_reaches_says_nothing():
    stuck, lucky = Curve([5], [1], 8, "optimum"), Curve([5], [0.1], 8, "optimum")
    assert math.isnan(log_cost_ratio(stuck, stuck))
    assert log_cost_ratio(lucky, stuck) == pytest.approx(math.log(5 / 10))


@pytest.mark.parametrize("seed", range(6))
def test_a_generated_search_has_its_kind_of_cheap_level_and_its_optimum(seed):
    task = fresh_goals.generate("optimum", seed)
    cheap, top = (level(uniform(4000, task.dim)) for level in task.simulators)
    least, most = fresh_goals.KINDS[fresh_goals.kind_of(seed)]
    assert least - 0.05 <= stats.spearmanr(cheap, top).statistic <= most + 0.05
    assert top.max() <= task.target + 1e-9


@pytest.mark.parametrize(
    ("name", "published"),
    [("four branches, k = 6", 4.46e-3), ("four branches, k = 7", 2.22e-3), ("oscillator", 2.86e-2)],
)
def test_a_reliability_problem_has_its_published_probability(name, published):
    assert RELIABILITY[name].probability(2**18) == pytest.approx(published, rel=0.04)
