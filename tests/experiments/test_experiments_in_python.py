"""Experiments with no file: system prompts, free text, JSONL, the export and added contenders."""

import csv
import io
import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import simwright as sw
from simwright.core.errors import InputError
from support.commands import simwright
from support.function_model import FunctionModel
from support.scripted_server import ScriptedServer, completion, prompt_of

CASES = [{"n": n, "want": {"total": 2 * n}} for n in range(1, 9)]
PROMPTS = {"good": "Double {{ n }}", "bad": "Guess {{ n }}"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def doubling(text):
    *_, word, number = text.split()
    return str(2 * int(number)) if word != "Guess" or "Think" in text else "=1+1"


def is_right(reply, case):
    return reply == str(case["want"]["total"])


def run(model=None, **keys):
    usual = {"cases": CASES, "prompts": PROMPTS, "scorer": is_right, "replications": 1}
    if "models" not in keys:
        usual["model"] = model or FunctionModel(answer=doubling)
    return sw.experiment(**usual | keys)


def test_it_needs_no_file_and_no_folder():
    model = FunctionModel(answer=doubling)
    result = run(model)
    assert (result.winner, list(Path().iterdir())) == ("good", [])
    assert sorted(model.asked)[0] == "Double 1"
    assert "good" in sw.summarize(result).splitlines()[0]
    frame = pickle.loads(pickle.dumps(result)).frame()
    assert frame.groupby("contender")["score"].mean().to_dict() == {"good": 1, "bad": 0}
    first = frame.iloc[0]
    assert (first["sent"], first["reply"], first["case.want"]) == ("Double 1", "2", '{"total": 2}')


def test_a_scorer_gets_each_case_as_it_was_passed():
    cases = [{"n": n, "allowed": {2 * n}} for n in range(1, 9)]
    assert run(cases=cases, scorer=lambda r, case: {r} == {*map(str, case["allowed"])}).winner
    frame = pd.DataFrame({"n": range(1, 9), "note": [None, 0.5] * 4})
    assert run(cases=frame, scorer=lambda r, case: r == str(2 * case["n"])).winner == "good"


@pytest.mark.parametrize("reply", ["text", {"total": "text"}])
def test_system_prompts_are_a_factor(reply):
    def answer(body):
        *system, question = (message["content"].split("\n")[0] for message in body["messages"])
        total = doubling(" ".join([*system, question]))
        return total if reply == "text" else {"total": total}

    Path("think.txt").write_text("Think about {{ n }}.")
    with ScriptedServer(answer) as server:
        result = run(
            {"name": "scripted", "base_url": server.url},
            prompts="Guess {{ n }}",
            system={"none": "", "think": Path("think.txt")},
            reply=reply,
            scorer=lambda r, case: is_right(r if reply == "text" else r["total"], case),
        )
    assert result.winner == "think"
    sent = [body["messages"][:-1] for body in server.requests]
    assert (sent.count([]), [{"role": "system", "content": "Think about 3."}] in sent) == (8, True)


def test_a_reply_that_is_cut_off_is_scored_and_owned_up_to():
    with ScriptedServer(lambda body: completion(doubling(prompt_of(body)), "length")) as server:
        result = run({"name": "scripted", "base_url": server.url})
    assert result.winner == "good"
    assert "cut off the reply in 16 trials" in result.notes[0]


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: "\n".join(map(json.dumps, rows)).encode(),
        lambda rows: "\r\n\r\n".join(map(json.dumps, rows)).encode("utf-16"),
        lambda rows: ",\n".join(map(json.dumps, rows)).encode("utf-8-sig"),
        lambda rows: f"```json\n// exported\n{json.dumps(rows, indent=2)}\n```".encode(),
    ],
)
def test_json_cases_keep_their_nested_values(write):
    rows = [case | {"asks": [{"for": case["n"]}], "note": "a\u2028é"} for case in CASES]
    Path("cases.jsonl").write_bytes(write(rows))
    seen = []
    prompts = PROMPTS | {"good": "Double {{ asks[0].for }}"}
    result = run(
        cases="cases.jsonl", prompts=prompts, scorer=lambda *p: seen.append(p) or is_right(*p)
    )
    assert result.winner == "good"
    assert all(case in rows for _, case in seen)


def test_an_empty_value_that_a_prompt_uses_is_pointed_out():
    Path("cases.jsonl").write_text('{"n": 1}\n{"n": NaN}')
    model = FunctionModel(answer=str)
    result = run(model, cases="cases.jsonl", scorer=lambda reply, case: case["n"] is None)
    assert ("Double null" in model.asked, result.contenders[0].score) == (True, 0.5)
    assert "n has no value in cases.jsonl, line 2" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"n": 1}\n\n{"n": 2\n{"n": 3}', "line 3 is not valid JSON"),
        ('{"n": 1}\n{"m": 2}', "cases.jsonl, line 2"),
        ('{"n": 1}\n7', "line 2: found 7"),
        ('{"n": 1, "n": 2}', "'n' is given twice"),
        ('{"n": 1}\n{"n": 1}', "are the same"),
        ('{"n": ' + "[" * 5000, "line 1"),
        ('{"n": Infinity}', "line 1: inf cannot be stored"),
        ("\n", "holds no case"),
    ],
    ids=range(8),
)
def test_a_bad_json_case_is_named(text, said):
    Path("cases.jsonl").write_text(text)
    with pytest.raises(InputError, match=said):
        run(cases="cases.jsonl")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"prompts": PROMPTS | {"bad": "Guess {n}"}}, "double braces"),
        ({"prompts": PROMPTS | {"bad": "{n}"}}, "double braces"),
        ({"cases": ["What is 2 + 2?", "And 3 + 3?"]}, "give it as a dict"),
        ({"cases": {"n": [1, 2]}}, "a dict for each case"),
        ({"cases": [{"n": object()}]}, "case 1: .* cannot be stored"),
        ({"cases": []}, "holds no case"),
        ({"scorer": None, "task": "custom"}, "scorer is missing"),
        ({"scorer": lambda reply: 1}, r"must take \(reply, case\)"),
        ({"system": "sytem.txt"}, "no prompt file"),
        ({"system": "Use {{ m }}."}, "system.system 1"),
        ({"reply": "txet"}, 'Give "text"'),
        ({"models": [FunctionModel(answer=str), FunctionModel(answer=str)]}, "same name"),
    ],
)
def test_bad_arguments_are_refused(keys, said):
    with pytest.raises(InputError, match=said):
        run(**keys, out="out")
    assert not Path("out").exists()


def test_the_export_has_every_trial_and_keeps_text_as_text():
    run(out="out")
    rows = list(csv.DictReader(io.StringIO(simwright("export", "out").out)))
    assert [(row["contender"], row["score"]) for row in rows[7:9]] == [
        ("good", "1.0"),
        ("bad", "0.0"),
    ]
    assert (len(rows), rows[8]["reply"], rows[0]["seed"]) == (16, "'=1+1", rows[8]["seed"])
    assert list(sw.experiment(out="out").frame()) == list(rows[0])
    assert "no such table" in simwright("export", "out", "--verdicts").err


def test_only_an_added_contender_is_paid_for_wherever_it_is_listed():
    model = FunctionModel(answer=doubling)
    before = run(model, out="out").frame()
    prompts = {"new": "Twice {{ n }}"} | PROMPTS
    result = run(model, out="out", prompts=prompts)
    assert [text.split()[0] for text in model.asked[16:]] == ["Twice"] * 8
    pd.testing.assert_frame_equal(result.frame()[:16], before)
    fresh = run(prompts=prompts)
    assert result.frame().groupby("case")["seed"].nunique().max() == 1
    assert {*result.frame()["seed"]} == {*fresh.frame()["seed"]}
    assert sorted(d.low for d in result.differences) == sorted(d.low for d in fresh.differences)
    assert "The contenders changed" in result.notes[0]


def test_an_added_model_or_system_prompt_leaves_the_others_their_replies():
    old, new = FunctionModel(answer=doubling), FunctionModel(answer=lambda _: "no")
    run(out="out", models={"old": old})
    result = run(out="out", models={"new": new, "old": old})
    assert (len(old.asked), len(new.asked), result.winner) == (16, 16, "good, old")
    run(out="out", models={"old": old, "new": new}, system={"think": "Think.", "none": ""})
    assert (len(old.asked), len(new.asked)) == (32, 32)


def test_a_changed_prompt_never_gets_the_old_replies():
    model = FunctionModel(answer=doubling)
    run(model, out="out")
    for keys in ({"prompts": PROMPTS | {"bad": "Twice {{ n }}"}}, {"system": "Think."}):
        with pytest.raises(InputError, match="give it a new name"):
            run(model, out="out", **keys)
    with pytest.raises(InputError, match="chat model of good"):
        run(model.bind(temperature=1), out="out")
    renamed = run(model, out="out", prompts={"worse": PROMPTS["bad"], "better": PROMPTS["good"]})
    assert (renamed.winner, len(model.asked)) == ("better", 16)


def test_a_removed_contender_keeps_its_trials_and_still_widens_the_intervals():
    model, three = FunctionModel(answer=doubling), PROMPTS | {"third": "Guess again {{ n }}"}
    wide = run(model, out="out", prompts=three).differences
    result = run(model, out="out")
    assert result.differences[0] in wide
    assert result.differences[0].low < run().differences[0].low
    assert (result.frame()["contender"] == "third (removed)").sum() == 8
    with pytest.raises(InputError, match="prompts of third"):
        run(model, out="out", prompts=three | {"third": "Twice {{ n }}"})
    assert (len(run(model, out="out", prompts=three).contenders), len(model.asked)) == (3, 24)


def test_more_cases_and_another_scorer_reuse_the_replies():
    model = FunctionModel(answer=doubling)
    run(model, out="out", cases=CASES[:5])
    assert run(model, out="out", scorer=lambda *pair: not is_right(*pair)).winner == "bad"
    assert len(model.asked) == 16
    with pytest.raises(InputError, match="differs in its cases"):
        run(model, out="out", cases=CASES[::-1])


def test_a_paused_experiment_says_that_python_must_continue_it():
    model = FunctionModel(answer=doubling)
    paused = run({"chat_model": model, "max_calls": 5}, out="out")
    assert "call simwright.experiment again" in paused.message
    assert "only Python can supply" in simwright("resume", "out").err
    assert (run(model, out="out").winner, len(model.asked)) == ("good", 16)


def test_a_scorer_that_is_named_beside_a_file_gets_the_same_replies_as_one_named_in_it():
    Path("score.py").write_text("def score(reply, case):\n    return len(reply['answer'])\n")
    Path("experiment.toml").write_text('task = "custom"\n')
    model = FunctionModel(answer=lambda _: '{"answer": "four"}')
    result = run(model, path="experiment.toml", scorer="score.py:score")
    assert [contender.score for contender in result.contenders] == [4, 4]


def test_an_experiment_of_the_first_release_takes_another_contender():
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1/experiment", "old")
    stored = json.loads(Path("old/finished/result.json").read_text())
    with ScriptedServer(lambda body: {"team": "billing"}) as server:
        prompts = {"new": "Sort {{ message }}", "plain": "plain.jinja", "polite": "polite.jinja"}
        keys = {"prompts": prompts, "model": {"base_url": server.url}}
        result = sw.experiment("old/experiment.toml", out="old/finished", **keys)
    assert {prompt_of(body).split()[0] for body in server.requests} == {"Sort"}
    scores = {contender.name: contender.score for contender in result.contenders}
    assert all(scores[old["name"]] == old["score"] for old in stored["contenders"])
