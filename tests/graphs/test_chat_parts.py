"""Slash commands, named files, the check on a model's figures, and the chat's diagram."""

from pathlib import Path
from unittest.mock import Mock

import pytest

from simwright.core.errors import InputError
from simwright.graphs.chat.commands import command_names, is_command, parse_command
from simwright.graphs.chat.figures import unverified_numbers
from simwright.graphs.chat.files import files_named, import_study
from simwright.graphs.toolbox.catalogue import build_tools
from simwright.graphs.toolbox.workspace import Workspace

TOOLS = build_tools(Mock())


def test_every_tool_has_a_command():
    assert set(TOOLS) <= set(command_names(TOOLS).values())


@pytest.mark.parametrize(
    ("line", "tool", "arguments"),
    [
        ("/run", "start_run", {}),
        ("/start_run 30 clinic", "start_run", {"stop_after": "30", "study": "clinic"}),
        ("/run --stop-after 30", "start_run", {"stop_after": "30"}),
        ("/extend 50", "extend_run", {"more": "50"}),
        ("/table 'my data.csv'", "read_table", {"file": "my data.csv"}),
        (r"/table data\a.csv", "read_table", {"file": r"data\a.csv"}),
        ('/amend constraint "n <= 5"', "amend_study", {"constraints": ["n <= 5"]}),
        ("/amend a + b <= 5", "amend_study", {"constraints": ["a + b <= 5"]}),
        ("/amend a<=5 method ga", "amend_study", {"constraints": ["a<=5"], "method": "ga"}),
        (
            "/amend constraint a <= 5 constraint=\u201cb >= 1\u201d study_only",
            "amend_study",
            {"constraints": ["a <= 5", "b >= 1"], "study_only": True},
        ),
        (
            "/amend variables.n.high=5 seed=3",
            "amend_study",
            {"variables": {"n": {"high": 5}}, "more": {"seed": 3}},
        ),
        ('/evaluate {"n": 3} 10', "evaluate_design", {"design": {"n": 3}, "replications": "10"}),
        (
            "/compare n=3, x=.5 against n=4 kind=slow",
            "compare_designs",
            {"design": {"n": 3, "x": 0.5}, "against": {"n": 4, "kind": "slow"}},
        ),
    ],
)
def test_commands_take_arguments_as_people_type_them(line, tool, arguments):
    call = parse_command(line, TOOLS)
    assert (call.name, call.arguments) == (tool, arguments)
    TOOLS[tool].arguments.model_validate(arguments)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("/rnu", "Did you mean '/run'"),
        ("/run stop=3", "no argument 'stop'"),
        ("/run a b", "no argument for 'b'"),
        ("/amend method", "needs a value"),
        ('/amend constraint "a <= 5', "never closed"),
        ("/evaluate {n: 3}", "is not JSON"),
        ("/amend variables=3 variables.n=2", "is not a table"),
    ],
)
def test_a_command_that_cannot_be_read_says_why(line, message):
    with pytest.raises(InputError, match=message):
        parse_command(line, TOOLS)


def test_files_are_named_only_in_full(tmp_path):
    for name in ("a.py", "my model.py", "s.toml"):
        (tmp_path / name).touch()

    def named(line):
        return [Path(path).name for path in files_named(line, tmp_path)]

    assert named('Use a.py:run, "my model.py" and (s.toml).') == ["a.py", "my model.py", "s.toml"]
    assert named("It's in a.py, isn't it?") == named(f"{tmp_path}/a.py") == ["a.py"]
    assert named("data.py, a.pyc, a.py.bak, old/a.py and b.py") == []
    assert named("Don't run a.py or s.toml.") == []
    assert named("I'm not sure, use a.py instead of s.toml") == ["a.py"]
    assert not is_command(f"{tmp_path}/a.py is my simulator")


def test_only_figures_with_no_source_are_flagged():
    sources = ["cost: 5,799.46 (95% interval 5,401 to 6,325)", "at most five nurses"]
    words = "1. In runs/study-7 it costs 5799.5, or 5,799, with 5 nurses.\n2. That is 17% or 5,800."
    assert unverified_numbers(words, sources) == ["17", "5,800"]


@pytest.mark.parametrize(
    "naming", ['world = "contest"\nlab = "mine.txt"', '[settings.lgso-policy]\npolicy = "mine.txt"']
)
def test_a_study_from_elsewhere_brings_the_files_that_its_options_name(tmp_path, naming):
    (away := tmp_path / "away").mkdir()
    (home := tmp_path / "home").mkdir()
    (away / "mine.txt").write_text("needed")
    (away / "other.txt").write_text("private")
    (away / "study.toml").write_text(f'budget = 50\n[simulator]\nword = "."\n{naming}')
    assert import_study(Workspace(home), away / "study.toml") == "study.toml"
    assert {path.name for path in home.glob("[!.]*")} == {"study.toml", "mine.txt"}
