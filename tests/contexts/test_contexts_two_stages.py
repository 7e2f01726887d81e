"""SAMPLE from offline learning to a decision, and saving what decisions simulate."""

import json
import random
import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import simwright as sw
from simwright.tools.contexts.online_sample import OnlineSample
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.methods import SampleSettings
from simwright.tools.selection.sample import SampleRule

FIXTURES = Path(__file__).parents[1] / "fixtures"
TODAY = {"demand": 1.2}


@pytest.fixture
def own(policy, tmp_path):
    """A copy of the shared policy that a test may change."""
    policy.save(tmp_path / "policy.json")
    return sw.Policy.load(tmp_path / "policy.json")


def logged(calls, simulate):
    def call(design, seed):
        calls.append((design["level"], seed))
        return simulate(design, seed)

    return call


def shifted(design, seed):
    """Level 2 is the best, where the policy expects level 1."""
    return {"cost": 4 * (design["level"] - 2) ** 2 - 2 + random.Random(seed).gauss(0, 1)}


def saved_replications(path):
    saved = json.loads(path.read_text("utf-8"))["saved"]
    return sum(d["count"] + d["failures"] for decision in saved for d in decision["designs"])


def test_one_study_learns_offline_and_decides_by_sample(simulate, levels, tmp_path):
    keys = {"method": "sample", "settings": {"sample": {"opening": 7}}, "budget": 150}
    sw.learn_policy(
        simulate, levels, {"demand": sw.Real(0, 3)}, minimize="cost", out=tmp_path, **keys
    )
    policy, calls = sw.Policy.load(tmp_path), []
    assert policy.answer.contexts.method == "sample"
    decision = policy.decide(TODAY, logged(calls, simulate), budget=60)
    assert Counter(level for level, _ in calls[:28]) == dict.fromkeys(range(4), 7)
    assert (decision.design, decision.replications) == ({"level": 1}, 60)
    assert decision.value == pytest.approx(0.16, abs=4 * decision.doubt)
    assert policy.decide(TODAY, simulate, budget=3, method="auto").replications == 3
    with pytest.raises(sw.InputError, match=r"7 replications of each of 4.*at least 28"):
        policy.decide(TODAY, simulate, budget=27)


@pytest.mark.parametrize("variance", ["sample", "posterior"])
def test_the_online_stage_takes_the_steps_of_the_rule(policy, variance):
    prior, _ = policy._learned.prior(TODAY)
    table = np.random.default_rng(0).normal(prior.means[0, :, None], 5, (4, 60))
    online = OnlineSample(prior, SampleSettings(variance=variance), 3)
    rule, samples = SampleRule(prior.means[None], variance=variance), SampleStatistics(1, 4)
    for turn in range(60):
        design = online.ask()
        assert turn < 12 or design == rule.allocate(samples, 1)[0, 0]
        online.tell(design, loss := table[design, turn])
        samples.add(design, loss)
    assert online.pick().design == rule.pick(samples)[0]


def test_sample_drops_a_design_that_fails(policy, simulate):
    def failing(design, seed):
        return None if design["level"] == 1 else simulate(design, seed)

    with pytest.warns(UserWarning, match="3 of 40 replications failed"):
        assert policy.decide(TODAY, failing, budget=40, method="sample").design == {"level": 2}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "ocba"}, "can use auto or sample"),
        ({"settings": {"sample": {"opening": 3}}}, "are for method"),
        ({"method": "sample", "settings": {"opening": 3}}, "as a study does"),
        ({"method": "sample", "settings": {"sample": {"variance": 1}}}, "settings.sample.variance"),
    ],
)
def test_a_bad_method_is_refused(policy, simulate, keys, message):
    with pytest.raises(sw.InputError, match=message):
        policy.decide(TODAY, simulate, budget=20, **keys)


def test_remembered_results_move_the_prediction_there_and_nearby(own, tmp_path):
    before = own.decide({"demand": 1.25})
    own.remember(own.decide(TODAY, shifted, budget=200, method="sample"))
    own.save(tmp_path / "policy.json")
    loaded = sw.Policy.load(tmp_path / "policy.json")
    assert before.design == {"level": 1}
    assert loaded.decide(TODAY).design == loaded.decide({"demand": 1.25}).design == {"level": 2}
    assert loaded.decide(TODAY).value == own.decide(TODAY).value


def test_nothing_is_counted_twice(own, simulate, tmp_path):
    calls, path = [], tmp_path / "policy.json"
    first, repeat = (own.decide(TODAY, logged(calls, simulate), budget=n) for n in (20, 10))
    for decision in (repeat, first, first, repeat, own.decide(TODAY)):
        own.remember(decision)
        own.save(path)
    assert saved_replications(path) == 20
    own.remember(own.decide(TODAY, logged(calls, simulate), budget=15))
    own.save(path)
    assert saved_replications(path) == 35
    assert not {seed for _, seed in calls[30:]} & {seed for _, seed in calls[:30]}


def test_several_writers_keep_each_others_results(own, simulate, tmp_path):
    path = tmp_path / "policy.json"

    def decide_and_save(demand):
        policy = sw.Policy.load(path)
        policy.remember(policy.decide({"demand": demand}, simulate, budget=5))
        policy.save(path)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(decide_and_save, [0.5, 1.5, 2.5]))
    own.save(path)
    assert saved_replications(path) == 15


@pytest.mark.filterwarnings("ignore:The context lies outside")
@pytest.mark.parametrize(("name", "demand"), [("gp", 9.0), ("ocba", 1)])
def test_an_old_policy_remembers_a_context_that_its_model_cannot_take_in(name, demand, tmp_path):
    path = Path(shutil.copy(FIXTURES / "policy-1" / f"{name}.json", tmp_path))
    policy = sw.Policy.load(path)
    context = dict(policy._learned.sites[0]) | {"demand": demand}
    assert policy.decide(context).design != {"level": 2}
    decision = policy.decide(context, shifted, budget=150)
    policy.remember(decision)
    policy.save(path)
    again = sw.Policy.load(path).decide(context)
    assert again.design == decision.design == {"level": 2}
    assert (again.value, again.doubt) == pytest.approx((decision.value, decision.doubt))


@pytest.mark.filterwarnings("ignore:.*replications failed")
@pytest.mark.parametrize("result", [None, 1e9])
def test_a_failure_or_a_penalty_is_remembered_and_spoils_no_other_context(own, simulate, result):
    def broken(design, seed):
        return result if design["level"] == 1 else simulate(design, seed)

    far = own.decide({"demand": 0.8})
    own.remember(own.decide(TODAY, broken, budget=40))
    assert own.decide(TODAY).design == {"level": 2}
    assert own.decide({"demand": 0.8}).value == pytest.approx(far.value, abs=1)


def test_only_a_decision_of_the_same_problem_is_remembered(own, simulate):
    decision = own.decide(TODAY, simulate, budget=5)
    with pytest.raises(sw.InputError, match="for other alternatives"):
        sw.Policy.load(FIXTURES / "policy-1" / "ocba.json").remember(decision)
    with pytest.raises(sw.InputError, match="read from JSON"):
        own.remember(type(decision).model_validate_json(decision.model_dump_json()))


def test_resuming_a_run_keeps_the_decisions_saved_in_its_folder(simulate, levels, tmp_path):
    contexts, path = [{"demand": 1}, {"demand": 2}], tmp_path / "policy.json"
    policy = sw.learn_policy(simulate, levels, contexts, minimize="cost", budget=60, out=tmp_path)
    policy.remember(policy.decide({"demand": 1}, simulate, budget=9))
    policy.save(path)
    sw.resume(tmp_path, simulate, budget=90)
    assert saved_replications(path) == 9
