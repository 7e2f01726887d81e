"""The paper's own call policy, with its state, prior, networks and replay, and our variants."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import simwright as sw
from simwright.problems import humps
from simwright.tools.descent.config import SMALL
from simwright.tools.descent.episodes import run_episode
from simwright.tools.descent.lgso import SurrogateDescent
from simwright.tools.descent.policy import new_policy, variable_signature
from simwright.tools.descent.policy_file import parse_policy, policy_text, read_policy_text
from simwright.tools.descent.rules import AdaptiveRule, FixedIntervalRule
from simwright.tools.descent.surrogate import PointRows
from simwright.tools.descent.training import PolicyTrainer, TrainingConfig
from support.bowls import BOX, bowl, descend, expected
from support.episodes import builtin_task

TASK, SIGNATURE = builtin_task(humps.three_hump()), variable_signature(humps.three_hump().variables)


def untrained(kind, paper=True):
    return new_policy(kind, SIGNATURE, TASK.config, SMALL, np.random.default_rng(0), paper=paper)


def test_it_has_the_paper_s_networks():
    learner = PolicyTrainer(untrained("region"), TrainingConfig()).learner
    assert (learner.actor.sizes, learner.critic.sizes) == ((5, 256, 3), (5, 256, 1))


def test_it_sees_the_step_and_the_calls_and_first_calls_at_random_half_the_time():
    config = replace(TASK.config, target=-2.0)
    rule = untrained("call").rule(config, seed=1)
    run_episode(replace(TASK, config=config), rule, 1, replace(SMALL, steps=40))
    called = np.array([action.called for action in rule.actions])
    states = np.array([action.state for action in rule.actions])
    assert states[:, 2] * SMALL.steps == pytest.approx(np.arange(40))
    assert states[:, 3] * SMALL.calls == pytest.approx(called.cumsum() - called)
    assert {action.prior for action in rule.actions} == {0}
    assert 10 < called.sum() < 30


def test_its_warm_start_replays_half_of_the_rows_and_only_those_in_the_box():
    start = untrained("warm").warm_start
    far = PointRows(np.array([-5.0, 5.0]), np.zeros((4000, 2)), np.ones((4000, 1)))
    descents = [
        SurrogateDescent(
            TASK.config, FixedIntervalRule(), 0, warm_start=replace(start, history=history)
        )
        for history in ([], [far])
    ]
    for descent in descents:
        descent.tell([TASK.sample(at, np.random.default_rng(0), None) for at in descent.ask()])
    assert (descents[0].ask() == descents[1].ask()).all()
    assert len(descents[1].next_warm_start().history[0].targets) == pytest.approx(2000, abs=150)


def test_it_is_trained_stored_and_run(tmp_path):
    path = tmp_path / "p.json"
    settings = {"lgso-policy": {"target": 3.5, "policy": str(path)}}
    keys = {"minimize": "miss", "kind": "warm", "episodes": 3, "settings": settings, "out": path}
    sw.train(bowl(), BOX, iterations=1, paper=True, **keys)
    policy = parse_policy(path.read_text(), path.name)
    assert (policy.variant, policy.warm_start.paper) == ("paper", True)
    assert policy_text(policy) == path.read_text()
    first, second = (descend(method="lgso-policy", settings=settings) for _ in range(2))
    assert first.design == second.design
    assert expected(first.design) < 5
    with pytest.raises(sw.InputError, match="kind was the paper's warm, and is now warm"):
        sw.train(bowl(), BOX, iterations=2, **keys)


def test_our_untrained_policy_calls_when_the_default_does():
    rules = untrained("region", paper=False).rule(TASK.config), AdaptiveRule()
    preset = replace(SMALL, steps=20)
    ours, default = (run_episode(TASK, rule, 0, preset)[1].trace for rule in rules)
    assert [step.called for step in ours] == [step.called for step in default]


def test_a_policy_of_format_1_keeps_adam_s_steps():
    text = read_policy_text("three-hump", Path())
    assert json.loads(text)["format"] == 1
    assert not parse_policy(text, "three-hump").rule(TASK.config).trust_region
