"""Text variables through the public interface, with scripted proposers and rule-based agents."""

import json
import random
import re
import runpy
import sys
from pathlib import Path

import pytest

import simwright as sw
from support.commands import simwright
from support.dashboards import dashboard_of
from support.scripted_server import ScriptedServer, completion, prompt_of

WORDS = ("seat", "cheap", "late")
NOTICE = {"notice": sw.Text(60, start="Travel.")}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulate(design, seed):
    """Each of the words is worth 1, and the feedback names one that is missing."""
    missing = [word for word in WORDS if word not in design["notice"]]
    noise = random.Random(seed).gauss(0, 2) + random.Random(f"{seed}{design}").gauss(0, 0.2)
    off = (design.get("fare", 3) - 3) ** 2
    return {"score": noise - len(missing) - off, "size": len(design["notice"]), "missing": missing}


def add_missing(request):
    missing = request["examples"][0]["feedback"].get("missing", "more")
    return f"{request['text']} {missing.split()[0]}"


def revised(body):
    """A scripted model that reads the prompt as the reference describes it."""
    prompt = prompt_of(body)
    text = json.loads(re.search("^Current text: (.*)$", prompt, re.MULTILINE)[1])
    missing = re.search(r"(?:- missing: \"|It lacks )(\w+)", prompt)
    return completion(json.dumps({"text": f"{text} {missing[1] if missing else 'x'}"}))


def improve(variables=NOTICE, function=simulate, **keys):
    keys = {"maximize": "score", "budget": 60, "roles": {"text_proposer": add_missing}} | keys
    return sw.optimize(function, variables, **keys)


def test_a_model_improves_a_text_from_feedback_and_a_cap_costs_no_call_twice():
    keys = {"roles": None, "settings": {"text": {"proposals": 5}}}
    with ScriptedServer(revised) as server:
        model = server.settings().model_dump(exclude_unset=True)
        whole = improve(model=model, **keys)
        assert len(server.requests) == whole.model_calls == whole.text.proposals == 5
        assert improve(model=model | {"max_calls": 2}, out="run", **keys).status == "paused"
        resumed = sw.resume("run", simulate, model={"max_calls": 9})
        assert len(server.requests) == 10
    assert (resumed.design, resumed.gain, resumed.text) == (whole.design, whole.gain, whole.text)
    assert whole.text.improved
    assert whole.text.compared_with == {"notice": "Travel."}
    assert whole.gain.mean == pytest.approx(3, abs=0.3)

    run = sw.load("run")
    rows = run.frame()
    searched, confirming = (set(rows[rows.phase == phase].seed) for phase in ("search", "confirm"))
    assert len(confirming) == whole.estimate.replications == 15
    assert searched.isdisjoint(confirming)
    assert rows.missing[0] == "seat\ncheap\nlate"
    assert [*run.frame("texts").notice] == [c.design["notice"] for c in whole.text.candidates]
    assert len(simwright("export", "run", "--texts").rows) == len(whole.text.candidates)
    assert "<ins> seat</ins>" in Path("run/report.html").read_text()


def test_a_lead_that_does_not_last_is_not_called_a_gain():
    calls = []

    def lucky(design, seed):
        calls.append(seed)
        luck = 5 if design["notice"] == "b" and len(calls) <= 30 else 0
        return luck + random.Random(seed).random() + (len(calls) // 2) % 2

    answer = improve({"notice": sw.Text(start="a", candidates=["b"])}, lucky, roles=None)
    assert (answer.design, answer.text.improved) == ({"notice": "b"}, False)
    assert answer.estimate.mean < 2 < answer.text.candidates[1].mean
    assert sw.summarize(answer).startswith("This text led the search, but its gain is not proven")


def test_numbers_are_tuned_beside_the_text_and_the_gain_is_the_wordings_own():
    answer = improve(NOTICE | {"fare": sw.Real(0, 10)}, budget=120, constraints=["fare <= 9"])
    assert answer.design["fare"] == pytest.approx(3, abs=0.7)
    assert answer.text.compared_with == answer.design | {"notice": "Travel."}
    assert answer.gain.mean == pytest.approx(3, abs=0.3)


def test_two_texts_take_turns_and_an_extension_goes_on_from_the_candidates():
    def both(design, seed):
        return simulate({"notice": design["notice"] + design["sign"]}, seed)

    keys = {"settings": {"text": {"proposals": 2}}, "budget": 40, "out": "run"}
    first = improve(NOTICE | {"sign": sw.Text(30)}, both, **keys)
    assert [candidate.variable for candidate in first.text.candidates] == [None, "notice", "sign"]
    later = sw.resume("run", both, budget=80, roles={"text_proposer": add_missing})
    assert [c.design for c in later.text.candidates[:3]] == [
        c.design for c in first.text.candidates
    ]
    assert (later.text.proposals, round(first.gain.mean), round(later.gain.mean)) == (4, 2, 3)


def test_limits_and_functions_rule_texts_out():
    answer = improve(constraints=["size <= 13", lambda design: "late" not in design["notice"]])
    assert (answer.design, answer.feasible) == ({"notice": "Travel. seat"}, True)
    answer = improve(constraints=[lambda design: "cheap" not in design["notice"]], budget=30)
    assert answer.text.unusable["not allowed"]
    assert not answer.run.frame().notice.str.contains("cheap").any()


def test_a_deterministic_function_runs_each_text_once():
    calls = []

    def exact(design, seed):
        calls.append(design["notice"])
        return simulate(design, 0) | {"score": sum(word in design["notice"] for word in WORDS)}

    answer = improve(function=exact, deterministic=True, budget=6)
    assert (answer.gain.low, answer.gain.high, answer.text.improved) == (3, 3, True)
    assert len(calls) == len(set(calls)) <= 6


def test_a_models_unusable_texts_are_repaired_or_counted_and_its_markup_stays_text():
    markup = "{{ 7 * 7 }} <b>seat cheap late"
    replies = [json.dumps({"text": text}) for text in ("x" * 61, markup)] + ["No."] * 3
    with ScriptedServer(lambda body: completion(replies.pop(0))) as server:
        model = server.settings().model_dump(exclude_unset=True)
        answer = improve(model=model, roles=None, settings={"text": {"proposals": 2}}, out="run")
        prompts = [prompt_of(body) for body in server.requests]
    assert "its text has 61 characters, and the limit is 60" in prompts[1]
    assert f'Current text: "{markup}"' in prompts[2]
    assert answer.text.unusable == {"too long": 1, "no text in the reply": 1}
    assert (answer.text.candidates[1].design, answer.fallbacks) == ({"notice": markup}, 1)
    assert "<b>seat" not in Path("run/report.html").read_text()
    with dashboard_of(Path.cwd()) as dashboard:
        pages = [dashboard.get(), *(dashboard.get(p, run="run") for p in ("overview", "report"))]
    assert [page.status for page in pages] == [200] * 3
    assert markup in pages[1].text
    assert not any("<b>seat" in page.body for page in pages)


def town(**keys):
    def rule(view, rng):
        missing = [word for word in WORDS if word not in view.design["notice"]]
        reason = f"It lacks {missing[0]}" if missing else "Fine."
        return {"moves": rng.normal(-len(missing), 0.3), "reason": reason}

    role = sw.AgentRole(actions={"moves": sw.Real(-9, 9)}, rule=rule, count=2)
    return sw.World(
        roles={"proposer": role},
        variables=NOTICE,
        score=lambda scene: scene.actions["proposer_1"]["moves"],
        objective="score",
        maximize=True,
        **keys,
    )


def test_a_worlds_text_is_revised_from_its_agents_reasons():
    with ScriptedServer(revised) as server:
        model = server.settings().model_dump(exclude_unset=True)
        keys = {"agents": "rule", "settings": {"text": {"proposals": 4}}}
        answer = sw.optimize(town(), budget=240, model=model, **keys)
    assert all(word in answer.design["notice"] for word in WORDS)
    assert (answer.text.improved, answer.model_calls, answer.unit) == (True, 4, "round")
    played = sw.play(town(), answer.design, rounds=8)
    assert played.outputs["score"].mean == pytest.approx(0, abs=0.5)


def test_agents_that_are_models_are_shown_the_text_and_share_the_proposers_cap():
    def respond(body):
        if "Current text" in (prompt := prompt_of(body)):
            return completion('{"text": "Take a {{ seat }}."}')
        return completion(json.dumps({"reason": "", "moves": int("a {{ seat }}" in prompt)}))

    with ScriptedServer(respond) as server:
        model = server.settings().model_dump(exclude_unset=True)
        keys = {"budget": 24, "settings": {"text": {"proposals": 1}}, "out": "run"}
        world = town(one_shot=True)
        assert sw.optimize(world, model=model | {"max_calls": 9}, **keys).model_calls == 9
        answer = sw.resume("run", world, model={"max_calls": 99})
        assert len(server.requests) == answer.model_calls == 2 * 24 + 1
    assert (answer.design, answer.gain.mean) == ({"notice": "Take a {{ seat }}."}, 1)


PROGRAM = """
import csv, json, sys, xml.dom.minidom as dom
given = [sys.argv[1], json.load(sys.stdin)["design"]["notice"]]
given += json.load(open("in.json")).values()
given += [open("in.txt", newline="").read(), *next(csv.reader(open("in.csv", newline="")))]
given.append(dom.parse("in.xml").firstChild.firstChild.data)
print(json.dumps({"score": len(given[0]), "versions": len(set(given)), "said": "Longer."}))
"""


def write_program(command, **templates):
    for suffix, text in templates.items():
        Path(f"in.{suffix}").write_text(text)
    Path("model.py").write_text(PROGRAM)
    Path("study.toml").write_text(
        'maximize = "score"\nbudget = 3\n[variables.notice]\ntype = "text"\nstart = "Go."\n'
        f'[simulator]\ndeterministic = true\nworkdir = "scratch"\ncommand = {json.dumps(command)}\n'
        f"templates = {json.dumps([f'in.{suffix}' for suffix in templates])}"
    )


def test_a_program_gets_the_text_unchanged_in_its_arguments_and_files():
    command = [sys.executable, "-S", "{study}/model.py", "{notice}"]
    files = {"json": '{"a": "{{notice}}", "b": {{notice}}}', "xml": "<a>{{notice}}</a>"}
    write_program(command, txt="{{notice}}", csv='{{notice}},"{{notice}}"', **files)
    awkward, seen = 'It\'s "$(date)"; {seed} {{seed}},\n<b> & \\n', []

    def propose(request):
        seen.append(request["examples"][0]["feedback"]["said"])
        return awkward if seen[1:] else "--help"

    answer = sw.run("study.toml", roles={"text_proposer": propose})
    assert (answer.design, answer.outputs["versions"].mean) == ({"notice": awkward}, 1)
    assert (answer.text.unusable, seen[0]) == ({"not allowed": 1}, "Longer.")


@pytest.mark.parametrize(
    ("command", "templates", "said"),
    [
        (["sh", "-c", "echo {notice}"], {}, "could be run as code"),
        (["sh", "-c", "{notice}"], {}, "could be run as code"),
        (["ssh", "127.0.0.1", "simulate", "{notice}"], {}, "could be run as code"),
        (["{notice}"], {}, "could be run as code"),
        (["sh", "in.sh"], {"sh": "echo {{notice}}"}, "in.sh, line 1: the text notice would be"),
        (["cat", "in.yaml"], {"yaml": "a: '{{notice}}'"}, "Use double quotes"),
    ],
)
def test_a_place_in_which_text_could_act_as_code_is_refused(command, templates, said):
    write_program(command, **templates)
    with pytest.raises(sw.InputError, match=said):
        sw.run("study.toml")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"variables": {"t": sw.Text(3, start="Long")}}, "start has 4 characters, and max_chars"),
        ({"variables": {"t": sw.Text(0)}}, "variables.t: max_chars is 0"),
        ({"variables": {"t": sw.Text(candidates="ab")}}, "candidates is 'ab'. Give a list"),
        ({"variables": {"t": sw.Text(candidates=[1])}}, "candidate 1 is 1. Give text"),
        ({"budget": 5}, "Give a budget of at least 8"),
        ({"minimize": "size"}, "kind text takes one"),
        ({"maximize": "quantile(score, 0.1)"}, "compares only means"),
        ({"alternatives": [{"x": 1}, {"x": 2}]}, "alternatives does not go with a text variable"),
        ({"history": [{"notice": "a", "score": 1}]}, "history does not go with a text variable"),
        ({"constraints": ["notice == 'Travel.'"]}, "names the text variable notice"),
        ({"method": "ga"}, "Use one of: auto, text"),
        ({"roles": {"text_proposer": lambda request: 3}}, "it has no text"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, said):
    with pytest.raises(sw.InputError, match=re.escape(said)):
        improve(**keys)


def test_ask_and_tell_and_the_optimiser_tools_refuse_text():
    with pytest.raises(sw.InputError, match="text study does not support ask and tell"):
        sw.Study(NOTICE, maximize="score", budget=60)
    with pytest.raises(sw.InputError, match="this is a text study"):
        sw.optimizer_tools(simulate, NOTICE, maximize="score", budget=60)


def test_the_recorded_search_replays_on_the_prompts_that_it_was_recorded_with(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["replay.py"])
    script = Path(__file__).parents[2] / "examples/notice/replay.py"
    names = runpy.run_path(str(script), run_name="__main__")
    assert (names["model"].turns, names["answer"].text.improved) == ([], True)
    assert "No model was called" in capsys.readouterr().out
