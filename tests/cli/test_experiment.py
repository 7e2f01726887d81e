"""Experiments on a task of the user's own, which exercise all that the tasks share."""

import json
import os
import signal
from pathlib import Path

import pytest

import simwright as sw
from support.commands import edit, simwright
from support.scripted_server import ScriptedServer, prompt_of, server_error

EXPERIMENT = """
task = "custom"
cases = "sums.csv"
scorer = "score.py:score"
replications = 2
prompts = ["good.jinja", "bad.jinja"]
reply = {{ total = "integer" }}

[model]
name = "scripted"
base_url = "{}"
retries = 0
repairs = 0
send_seed = true
"""
SCORER = """
def score(reply, case):
    print('scoring')
    return reply['total'] == 2 * int(case['n'])
"""


def doubling(body):
    word, number = prompt_of(body).split()[:2]
    return {"total": 2 * int(number) if word == "Double" else 0}


@pytest.fixture
def server():
    with ScriptedServer(doubling) as server:
        Path("e.toml").write_text(EXPERIMENT.format(server.url))
        Path("sums.csv").write_text("\n".join(["n", *map(str, range(1, 10))]))
        Path("good.jinja").write_text("Double {{ n }}")
        Path("bad.jinja").write_text("Guess {{ n }} <script>")
        Path("score.py").write_text(SCORER)
        yield server


def run(*more):
    return simwright("experiment", "e.toml", "--out", "out", "--json", *more)


def test_the_better_prompt_wins_on_paired_cases(server):
    server.delay = 0.02
    ended = run()
    result = ended.json
    assert (ended.code, result["winner"], result["unit"], result["units"]) == (0, "good", "case", 9)
    assert "about 36 model calls" in ended.err
    assert result == json.loads(Path("out/result.json").read_text())
    good = result["contenders"][0]
    assert (good["score"], good["valid_rate"], good["calls"], good["input_tokens"]) == (
        1,
        1,
        18,
        180,
    )
    assert server.most_in_flight > 1
    seeds = [{b["seed"] for b in server.requests if w in prompt_of(b)} for w in ("Double", "Guess")]
    assert seeds[0] == seeds[1]
    assert len(seeds[0]) == 18
    report = Path("out/report.html").read_text()
    assert "Winner: good" in report
    assert "&lt;script&gt;" in report
    assert "<script" not in report


def test_equal_prompts_have_no_clear_winner(server):
    Path("bad.jinja").write_text("Double {{ n }}")
    assert simwright("experiment", "e.toml").out.startswith("No clear winner.")


def test_an_unusable_reply_is_a_failure_whichever_way_the_score_runs(server):
    server.script = lambda body: "No." if "Guess" in prompt_of(body) else doubling(body)
    result = sw.experiment("e.toml")
    bad = result.contenders[1]
    assert (bad.name, bad.score, bad.valid_rate, bad.failures) == ("bad", 0, 0, 18)
    assert sw.experiment("e.toml", minimize="score").winner is None
    assert sw.experiment("e.toml", minimize="score", failure_score=5).winner == "good"


def test_a_cap_and_an_outage_pause_it_and_nothing_is_paid_for_twice(server):
    ended = run("--max-calls", "10")
    assert (ended.code, ended.json["winner"], len(server.requests)) == (1, None, 10)
    assert "simwright resume out --max-calls" in ended.err
    assert simwright("report", "out").code == 0
    assert "Paused" in Path("out/report.html").read_text()
    assert (simwright("resume", "out").code, len(server.requests)) == (1, 10)
    server.script = lambda _: server_error()
    assert simwright("resume", "out", "--max-calls", "11").code == 1
    server.script, server.requests = doubling, []
    assert run().json["winner"] == "good"
    assert len(server.requests) == 26
    assert (simwright("resume", "out").code, run().code, len(server.requests)) == (0, 0, 26)
    assert len(simwright("export", "out").out.split("\ngood,")) == 1 + 18
    assert "takes no --budget" in simwright("resume", "out", "--budget", "9").err


def test_ctrl_c_pauses_it(server):
    def interrupting(body):
        if len(server.requests) == 5:
            os.kill(os.getpid(), signal.SIGINT)
            server.stopping.wait(5)
        return doubling(body)

    edit("e.toml", "retries", "concurrency = 1\nretries")
    server.script = interrupting
    ended = run()
    assert (ended.code, ended.json["model_calls"]) == (1, 4)
    assert run().json["model_calls"] == 36


def test_an_edited_prompt_never_joins_earlier_trials(server):
    run("--max-calls", "10")
    Path("bad.jinja").write_text("Double {{ n }}")
    assert "differs in its prompts of bad" in run().err
    assert "cannot change" in simwright("resume", "out", "--model", "other").err
    assert simwright("resume", "out", "--max-calls", "99", "--json").json["winner"] == "good"


def test_a_wrong_address_is_mended_in_the_file(server):
    edit("e.toml", "/v1", "/wrong")
    assert run().code == 1
    edit("e.toml", "/wrong", "/v1")
    assert simwright("resume", "out").code == 0


def test_more_replications_keep_the_first_and_are_owned_up_to(server):
    run()
    edit("e.toml", "replications = 2", "replications = 3")
    assert "Replications were added" in run().json["notes"][-1]
    assert len(server.requests) == 54


def test_a_mended_scorer_scores_the_same_replies_again(server):
    edit("score.py", "2 * int(case['n'])", "0 / (int(case['n']) - 5)")
    ended = run()
    assert ended.code == 1
    assert "score.py:score failed on sums.csv, row 6" in ended.err
    Path("score.py").write_text(SCORER)
    assert [own["score"] for own in run().json["contenders"]] == [1, 0]
    assert len(server.requests) == 36


def test_factors_are_crossed_and_screened(server):
    def only_cold(body):
        return (
            doubling(body) if (body["model"], body["temperature"]) == ("big", 0) else {"total": 0}
        )

    server.script = only_cold
    Path("sums.csv").write_text("\n".join(["n", *map(str, range(1, 16))]))
    sampling = {"warm": {"temperature": 1}, "cold": {"temperature": 0}}
    result = sw.experiment(
        "e.toml", models=["small", "big"], sampling=sampling, adaptive=True, out="out"
    )
    assert (result.winner, result.units, len(result.differences)) == ("good, big, cold", 10, 1)
    assert sum(own.screened_out for own in result.contenders) == 6
    assert len(server.requests) == 8 * 5 + 4 * 5 + 2 * 10 * 2


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("e.toml", "replications", "replicatons", "Did you mean 'replications'"),
        ("e.toml", '"custom"', '"costum"', "Did you mean 'custom'"),
        ("e.toml", "task", "format = 2\ntask", "newer Simwright"),
        ("e.toml", "task", "rounds = 2\ntask", "rounds is for the task world"),
        ("e.toml", "task", 'models = ["model", "rule"]\ntask', 'no "rule" form'),
        ("e.toml", "task", "sampling.a.temprature = 1\ntask", "Did you mean 'temperature'"),
        ("e.toml", "task", "sampling.a.top_p = 7\ntask", "sampling.a.top_p is 7"),
        ("e.toml", "task", "models.a.max_calls = 7\ntask", "caps the whole run"),
        ("e.toml", "retries", "seed = 1\nretries", "seed stands below [model]"),
        ("e.toml", "retries", 'api_key_env = "NO_SUCH_KEY"\nretries', "is not set"),
        ("e.toml", ', "bad.jinja"', "", "nothing to compare"),
        ("e.toml", '"integer"', '"int"', "reply.total"),
        ("e.toml", "score.py:score", "score.py:other", "no function 'other'"),
        ("score.py", "reply, case", "reply", "must take (reply, case)"),
        ("good.jinja", "{{ n }}", "{{ n", "prompts.good: line 1"),
        ("good.jinja", "{{ n }}", "{{ m }}", "sums.csv"),
        ("good.jinja", "{{ n }}", "{{ 1 / (n | int - 9) }}", "row 10"),
        ("sums.csv", "9", "1", "are the same"),
    ],
)
def test_bad_input_is_refused_before_any_call(server, file, old, new, said):
    edit(file, old, new)
    ended = run()
    assert (ended.code, server.requests, Path("out").exists()) == (2, [], False)
    assert said in ended.err


def test_an_experiment_that_moves_with_its_files_is_resumed(server, project, monkeypatch):
    assert run("--max-calls", "5").json["status"] == "paused"
    monkeypatch.chdir(project.parent)
    monkeypatch.chdir(project.rename(project.with_name("moved")))
    ended = simwright("resume", "out", "--max-calls", "100", "--json")
    assert (ended.code, ended.json["winner"], len(server.requests)) == (0, "good", 36)
