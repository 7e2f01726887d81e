"""How confirming rounds are shared out, and the check that the runs had settled."""

import numpy as np
import pytest

from simwright.tools.confirmation.long_runs import LongRuns, drift, plan_runs


@pytest.mark.parametrize("one_shot", [False, True])
@pytest.mark.parametrize("settling", [None, 1, 40])
def test_every_plan_has_two_runs_and_keeps_within_its_rounds(settling, one_shot):
    for total in (*range(2, 400), 5000):
        plan = plan_runs(total, settling, one_shot=one_shot)
        assert plan.runs >= 2
        assert 0.6 * total <= plan.runs * plan.rounds <= total
        assert plan.skipped < plan.rounds


def test_a_slow_world_gets_fewer_and_longer_runs():
    assert plan_runs(720, None, one_shot=False) == LongRuns(20, 36, 12)
    assert plan_runs(720, 30, one_shot=False) == LongRuns(5, 144, 60)


def test_drift_is_found_where_there_is_some_and_seldom_otherwise():
    rng = np.random.default_rng(0)
    assert sum(bool(drift(rng.normal(size=(5, 40)), 10)) for _ in range(300)) <= 8
    assert drift(rng.normal(size=(5, 40)) + 20 * 0.95 ** np.arange(40), 10) < -2
    assert drift(np.full((5, 40), 0.1), 10) == 0
