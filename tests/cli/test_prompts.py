import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import simwright as sw
from simwright.prompts.catalogue import CATALOGUE
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.prompt_folder import check_prompts, read_prompts
from simwright.runtime.setup import load_study
from support.commands import add_keys, edit, simwright
from support.scripted_server import ScriptedServer, prompt_of

MOVE = {"reason": "Why not.", "enter": True, "effort": 100}
WORLD = """
budget = 12
confirm = 2
[simulator]
world = "contest"
[model]
name = "scripted"
base_url = "{}"
repairs = 0
"""


def write(name, text, folder="prompts"):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, name).write_text(text)


def contestant(words):
    return f'{{% extends "agent.jinja" %}}{{% block role %}}{words}{{% endblock %}}'


def test_every_shipped_prompt_is_listed_and_passes_the_check_that_users_get():
    listed = simwright("prompts", "--json").json["prompts"]
    assert {row["name"] for row in listed} == set(SHIPPED.texts) == set(CATALOGUE)
    assert "view.cause" in simwright("prompts").out
    check_prompts(PromptSet(SHIPPED.texts), Path())


def test_copies_are_whole_and_overwrite_nothing():
    write("agent.jinja", mine := SHIPPED.texts["agent"].replace("About you", "You"), "own")
    ended = simwright("prompts", "copy", "--to", "own")
    assert "Kept own/agent.jinja" in ended.out
    assert Path("own/agent.jinja").read_text() == mine
    shown = simwright("prompts", "show", "find_effects").out
    assert Path("own/find_effects.jinja").read_text() == shown
    assert simwright("prompts", "check", "own", "--json").json["overridden"] == ["agent"]


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("find_efects.jinja", "Hello", "Did you mean 'find_effects'"),
        ("find_effects.txt", "Hello", "Rename it to find_effects.jinja"),
        ("find_effects.jinja", " ", "is empty"),
        ("find_effects.jinja", "\n{% if %}", "find_effects.jinja: line 2"),
        ("find_effects.jinja", "{% if 0 %}{{ view.cuase }}{% endif %}", "Did you mean 'cause'"),
        ("find_effects.jinja", '{% include "nothing.jinja" %}', "no template 'nothing.jinja'"),
        ("find_effects.jinja", '{% include "../study.toml" %}', "no template"),
        ("find_effects.jinja", '{% include "find_effects.jinja" %}', "without end"),
        ("find_effects.jinja", "{{ view.__class__ }}", "unknown field"),
        ("find_effects.jinja", "{{ 'a' * 10**9 }}", "too much work"),
        ("plan_schedule.jinja", "{% for t in history %}{{ t.scor }}{% endfor %}", "'t.scor'"),
        ("planning_task.jinja", "{{ gaol }}", "planning_task.jinja: line 1: unknown field 'gaol'"),
        ("reply_format.jinja", "{{ schema }}", "leaves out the question"),
        ("contest_contestant.jinja", contestant("{{ sees.price }}"), "Did you mean 'prize'"),
        (
            "contest_contestant.jinja",
            contestant("{% for g in digest.now.groups %}{{ g.cuont }}{% endfor %}"),
            "Did you mean 'count'",
        ),
    ],
)
def test_a_faulty_template_is_named(name, text, said):
    write(name, text)
    ended = simwright("prompts", "check", "prompts")
    assert ended.code == 2
    assert said in ended.err


@pytest.mark.parametrize(
    "branch",
    [
        "{% for t in history %}{{ t.SCORE }}{% endfor %}",
        "{% for t in history %}{% for s in t.stages %}{{ s.METHOD }}{% endfor %}{% endfor %}",
        "{% for t in (baselines + history)[-3:] | reverse if t.SCORE %}x{% endfor %}",
        "{% for label, t in (('A', current), ('B', history[0])) %}{{ t.SCORE }}{% endfor %}",
        "{% for t in history | sort(attribute='SCORE') %}x{% endfor %}",
        "{% for t in history | selectattr('metrics.FINAL') %}x{% endfor %}",
        "{% for m in history | map(attribute='metrics') %}{{ m.FINAL }}{% endfor %}",
        "{% for t in history %}{{ loop.INDEX }}{% endfor %}",
        "{{ (history | last).SCORE }}",
        "{% macro m(a, b) %}{{ b.SCORE }}{{ budget }}{{ m(a, [b][0]) }}{% endmacro %}"
        "{% for t in history %}{{ m(1, t) }}{% endfor %}",
    ],
)
def test_a_slip_in_a_loop_s_item_is_found_in_a_branch_that_is_not_taken(branch):
    (name,) = re.findall("[A-Z]{2,}", branch)
    text = f"Plan.{{% if budget > 999 %}}\n{branch}{{% endif %}}"
    write("plan_schedule.jinja", text.replace(name, name.lower()))
    assert simwright("prompts", "check", "prompts").code == 0
    write("plan_schedule.jinja", text.replace(name, name.lower() + "s"))
    said = simwright("prompts", "check", "prompts").err
    assert re.search(f"line 2: unknown field .*Did you mean '{name.lower()}'", said), said


def test_a_macro_that_asks_what_it_was_given_may_be_given_anything():
    macro = "{% macro m(x) %}{{ x.score if x is mapping else x }}{% endmacro %}"
    write("plan_schedule.jinja", macro + "{{ m(current) }} {{ m(budget) }}")
    assert simwright("prompts", "check", "prompts").code == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_templates_are_read_as_windows_saves_them_and_may_have_parts(encoding):
    write("mine.jinja", "{{ view.limit }}")
    text = 'Café\r\n{% include "mine" %}\r\n'
    Path("prompts/compact_history.jinja").write_bytes(text.encode(encoding))
    prompts = read_prompts(Path("prompts"))[0]
    assert prompts.render("compact_history", view={"limit": 7}) == "Café\n7"


@pytest.mark.parametrize("arguments", [["shw"], ["show"], ["show", "no"], ["copy"], ["check", "x"]])
def test_a_wrong_command_says_what_would_work(arguments):
    assert simwright("prompts", *arguments).code == 2


def test_a_folder_beside_the_study_is_used_unless_it_is_switched_off():
    write("pick_baselines.jinja", "Pick for {{ objective }}.")
    assert "this study does not use: pick_baselines" in simwright("check", "study.toml").out
    add_keys('model = { name = "m", base_url = "http://127.0.0.1:1/v1" }')
    edit("study.toml", 'method = "ga"', "")
    assert "beside the study overrides these prompts: pick_baselines" in (
        simwright("check", "study.toml").out
    )
    add_keys("prompts = false")
    assert load_study(Path("study.toml"), {}).prompts is SHIPPED


def test_the_planning_roles_take_a_studys_prompts():
    write("write_formulas.jinja", "Mine, on {{ view.objective }}.", "own")
    write("extract_variables.jinja", "Mine too, on {{ view.targets[0] }}.", "own")
    with ScriptedServer([{"nodes": []}, {"internals": []}]) as server:
        model = {"name": "scripted", "base_url": server.url, "max_calls": 2}
        sw.run("study.toml", method="auto", budget=60, model=model, prompts="own")
    assert prompt_of(server.requests[0]).startswith("Mine, on cost.")
    assert prompt_of(server.requests[1]).startswith("Mine too, on cost.")


def test_two_runs_at_once_each_keep_their_own():
    def run(name):
        with ScriptedServer(lambda _: MOVE) as server:
            Path(f"{name}.toml").write_text(WORLD.format(server.url))
            sw.run(f"{name}.toml", prompts=name, model={"max_calls": 6})
            return {prompt_of(body).partition("\n")[0] for body in server.requests}

    for name in ("one", "two"):
        write("contest_contestant.jinja", contestant(name), name)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, ["one", "two"])) == [{"one"}, {"two"}]


def test_a_run_resumes_replays_and_reports_with_the_prompts_that_it_began_with(with_report):
    write("contest_contestant.jinja", contestant("<b>First</b>"))
    with ScriptedServer(lambda _: MOVE) as server:
        Path("world.toml").write_text(WORLD.format(server.url))
        assert simwright("run", "world.toml", "--out", "run", "--max-calls", "4").code == 1
        write("contest_contestant.jinja", "{% broken")
        ended = simwright("resume", "run", "--max-calls", "500")
    assert ended.code == 0
    assert "The run keeps those that it began with" in ended.err
    assert all("First" in json.dumps(body) for body in server.requests)
    assert simwright("replay", "run").code == 0
    report = Path("run/report.html").read_text()
    assert "Overridden: contest_contestant" in report
    assert "&lt;b&gt;First" in report
