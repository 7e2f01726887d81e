from simwright.core.estimate import Estimate
from simwright.report.gains import gain_interval, sense


def test_a_gain_that_is_called_better_does_not_seem_to_reach_zero():
    gain = Estimate(mean=7.2, low=0.31, high=17.4, confidence=0.95, replications=8)
    assert sense(gain) == "better"
    assert "interval 0.3" in gain_interval(gain, 2.5)
