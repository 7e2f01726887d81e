"""A policy's file comes back whole, and a bad one or an unfit problem is refused by name."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import simwright as sw
from simwright.problems import humps
from simwright.problems.rosenbrock import rosenbrock
from simwright.tools.descent.config import SMALL
from simwright.tools.descent.episodes import run_episode
from simwright.tools.descent.policy import new_policy, variable_signature
from simwright.tools.descent.policy_file import (
    FILE_FORMAT,
    encode_array,
    parse_policy,
    policy_text,
    read_policy_text,
)
from support.bowls import BOX, descend
from support.episodes import builtin_task

TASK, VARIABLES = builtin_task(humps.three_hump()), humps.three_hump().variables


def played(policy, seed=0, task=TASK):
    return run_episode(
        task, policy.rule(task.config), seed, policy.preset, warm_start=policy.warm_start
    )


@pytest.fixture(scope="module")
def policy():
    rng = np.random.default_rng(0)
    untrained = new_policy("warm", variable_signature(VARIABLES), TASK.config, SMALL, rng)
    untrained.actor.layers[-1][:] = rng.normal(0, 0.05, untrained.actor.layers[-1].shape)
    return replace(untrained, warm_start=played(untrained)[1].next_warm_start(), maximize=False)


def test_a_policy_comes_back_and_takes_the_same_steps(policy):
    text = policy_text(policy)
    loaded = parse_policy(text, "p.json")
    paths = [
        [step.design.tolist() for step in played(each, 1)[1].trace] for each in (policy, loaded)
    ]
    assert paths[0] == paths[1]
    # Playing has not touched the surrogate that each episode starts from.
    assert policy_text(loaded) == policy_text(policy) == text


def test_a_file_may_be_laid_out_anew(policy):
    text = policy_text(policy)
    other = "\ufeff" + json.dumps(json.loads(text), indent=4, sort_keys=True).replace("\n", "\r\n")
    assert policy_text(parse_policy(other, "p.json")) == text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: "", "not valid JSON"),
        (lambda text: text[:-100], "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[1, 2]", "is not a Simwright call policy"),
        (lambda text: text.replace("call policy", "training"), "is not a Simwright call policy"),
        (lambda text: text.replace('"format": 2', '"format": 3'), "needs a newer Simwright"),
        (lambda text: text.replace('"points": 5', '"points": 6'), "edited or damaged"),
    ],
)
def test_a_damaged_file_is_refused(policy, spoil, cause):
    with pytest.raises(sw.InputError, match=rf"^p\.json .*{cause}"):
        parse_policy(spoil(policy_text(policy)), "p.json")


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (["kind"], "other", "kind: "),
        (["radius"], [0.5], "sizes disagree"),
        (["rate"], [0.1, -1], "rate.1: "),
        (["target"], float("nan"), "target: "),
        (["preset", "width"], 10**9, "preset.width: "),
        (["actor", "weights"], "no base 64!", "not in base 64"),
        (["actor", "weights"], encode_array(np.ones(3)), "wrong size"),
        (["actor", "weights"], encode_array(np.array([np.nan])), "not finite"),
        (["memory", "counts"], [1], "cannot reshape"),
    ],
)
def test_a_file_with_a_right_checksum_is_still_checked(policy, place, value, cause):
    part = content = FILE_FORMAT.loads(policy_text(policy), "p.json")
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    with pytest.raises(sw.InputError, match=f"is not a valid policy .*{cause}"):
        parse_policy(FILE_FORMAT.dumps(content), "p.json")


def test_a_pickle_is_refused_and_not_run(tmp_path):
    class Marking:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "p.pt").write_bytes(pickle.dumps(Marking()))
    with pytest.raises(sw.InputError, match="not valid JSON"):
        parse_policy(read_policy_text("p.pt", tmp_path), "p.pt")
    assert not (tmp_path / "ran").exists()


def test_a_missing_file_is_told_the_shipped_names(tmp_path):
    with pytest.raises(sw.InputError, match=r"no policy file .*p\.json.*rosenbrock, three-hump"):
        read_policy_text("p.json", tmp_path)


@pytest.mark.parametrize(
    ("variables", "goal", "cause"),
    [
        (BOX, "minimize", "trained on psi_1, psi_2, and the study has a, b"),
        ({**VARIABLES, "psi_2": sw.Real(0, 1)}, "minimize", "psi_2 from -7.5 to 7.5, and the"),
        (VARIABLES, "maximize", "trained to minimize, and the study has maximize"),
    ],
)
def test_a_study_that_the_policy_does_not_fit_is_refused(policy, tmp_path, variables, goal, cause):
    (path := tmp_path / "p.json").write_text(policy_text(policy))
    keys = {"method": "lgso-policy", "settings": {"lgso-policy": {"policy": str(path)}}}
    with pytest.raises(sw.InputError, match=f"does not fit this problem: .*{cause}"):
        descend(variables=variables, **keys, **{goal: "miss"})


def test_a_warm_policy_refuses_other_inputs(policy):
    def sample(point, rng, n):
        made = TASK.sample(point, rng, n)
        return replace(made, inputs=made.inputs[:, :1])

    with pytest.raises(sw.InputError, match=r"has learned 2 inputs .* now gives 1"):
        played(policy, task=replace(TASK, sample=sample))


@pytest.mark.parametrize(
    ("name", "build", "most"), [("three-hump", humps.three_hump, 6), ("rosenbrock", rosenbrock, 3)]
)
def test_a_shipped_policy_fits_its_problem_and_needs_few_calls(name, build, most, tmp_path):
    shipped = parse_policy(read_policy_text(name, tmp_path), name)
    shipped.check(variable_signature(build().variables))
    episodes = [played(shipped, seed, builtin_task(build()))[0] for seed in range(5)]
    assert np.median([each.calls if each.success else 50 for each in episodes]) <= most
