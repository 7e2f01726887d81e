"""Bad input is refused with exit status 2, before anything is spent or made."""

import codecs
import subprocess
import sys
from pathlib import Path

import pytest

from simwright.runtime.study_file import read_study_file
from support.commands import STUDY, add_keys, edit, simwright

X = 'x = { type = "real", low = 0, high = 1 }'
PYTHON = 'python = "model.py:simulate"'
MODEL = 'model = { name = "m", base_url = "http://127.0.0.1:1/v1"'

EDITS = [
    ("budget", "budjet", "unknown key 'budjet'. Did you mean 'budget'?"),
    ("minimize", "minimise", "Did you mean 'minimize'?"),
    ('minimize = "cost"', "", "give one of minimize and maximize"),
    ('"cost"', '"x"', "the objective 'x' is a variable"),
    ("budget = 40", "", "budget is missing"),
    ('"cost"', '"cost + 10 * load"', "looks like a formula"),
    ('"cost"', '["cost", 3]', "Name an output, or several"),
    ("minimize", "direction", 'Use minimize = "OUTPUT"'),
    ("seed = 1", 'history = ["a.csv", "b.csv"]', "history takes one file"),
    (PYTHON, 'command = ["sh", "absent.sh", "{x}"]', "absent.sh"),
    ("40", "6", "Give a budget of at least 7"),
    ("40", "-1", "Give a budget of at least 7"),
    ("40", "true", "budget: it is true. Give a number"),
    ("40", "40.5", "budget is 40.5"),
    ("40", "10_000_001", "10000000"),
    ("40", "1,000", "line 3"),
    ('"ga"', '"gaa"', "method: there is no method 'gaa'. Did you mean 'ga'?"),
    ('"ga"', '"ga:0,pso:5"', "method: cannot read 'ga:0'"),
    ('"ga"', '"auto:10,ga:5"', "method: auto stands alone"),
    ('"ga"', "\u201cga\u201d", "curly quotes"),
    ("[simulator]", "[simulater]", "Did you mean 'simulator'?"),
    ("python =", "pyton =", "unknown key 'simulator.pyton'. Did you mean 'python'?"),
    ("model.py", "modle.py", "Did you mean 'model.py'?"),
    (":simulate", ":simulte", "Did you mean 'simulate'?"),
    (":simulate", "", 'as in "model.py:simulate"'),
    (PYTHON, "", "names no simulator"),
    (PYTHON, f'{PYTHON}\nbuiltin = "queue"', "both python and builtin"),
    (PYTHON, f"{PYTHON}\ntimeout = 0", "simulator.timeout is 0"),
    (PYTHON, 'command = "./model --x 1"', "simulator.command is './model --x 1'"),
    (PYTHON, 'command = ["./absent"]', "absent"),
    (PYTHON, "command = []", "command"),
    (PYTHON, 'command = ["echo", "{y}"]', "{y}"),
    (PYTHON, 'builtin = "warehous"', "Did you mean 'warehouse'?"),
    (PYTHON, 'builtin = "warehouse"\ncapacty = 9', "Did you mean 'capacity'?"),
    (PYTHON, 'builtin = "warehouse"\ncapacity = -1', "simulator.capacity is -1"),
    (PYTHON, 'builtin = "warehouse"', "variables.x: the problem has no such variable"),
    ("seed = 1", 'personas = "people"', "personas is for worlds of agents"),
    ('method = "ga"', 'method = "otl"', "'otl' is for a study in a world of agents"),
    ("low = 0, high = 1", "low = 2, high = 1", "variables.x: low (2) is above high (1). Swap"),
    ("high = 1", "hihg = 1", "unknown key 'variables.x.hihg'. Did you mean 'high'?"),
    (", high = 1", "", "variables.x.high is missing"),
    ("high = 1", "high = inf", "Give a finite number"),
    ("high = 1", "high = 1, log = true", "a log scale needs low above 0"),
    ("high = 1", "high = 1, description = 3", "variables.x.description is 3"),
    ('"real"', '"float"', "Use one of: real, integer, choice, shares"),
    (X, "x = [0, 1]", "variables.x has no type"),
    (X, "batch = { low = 1, high = 9 }", "variables.batch has no type"),
    (X, 'x = { type = "choice", values = [1, 1] }', "lists 1 twice"),
    (X, f"{X}\nbudget = 50", "budget is set at the top, and again below [variables]"),
    (X, f"{X}\n{X}", "given twice"),
]
KEYS = [
    ('"budget (max)" = 3', "unknown key 'budget (max)'"),
    ("timeout = 5", "belongs in the [simulator] table"),
    ('maximize = "cost"', "minimize and maximize name"),
    ('planning = "fast"', "'off', 'quick' or 'thorough'"),
    ("workers = 0", "workers is 0"),
    ("workers = 600", "from 1 to 512"),
    ("workers = 20000", "workers is 20000"),
    ("batch = 10001", "batch is 10001"),
    ("confirm = 39", "or a lower confirm"),
    ("format = 2", "needs a newer Simwright"),
    ("tolerance = 1", "tolerance is for a study with alternatives"),
    ('constraints = ["x + n >= 4", "n <= 4", "n <= 2"]', "'x + n >= 4' and 'n <= 2'"),
    ('constraints = ["x * wait <= 2"]', "must be one linear comparison"),
    ('constraints = ["load == 2"]', "Give it a range"),
    ('constraints = ["costs <= 2"]', "Did you mean 'cost'?"),
    ('constraints = ["load <= 1", "load >= 2"]', "'load <= 1' and 'load >= 2'"),
    ('history = "absent.csv"', "absent.csv"),
    ('history = "short.csv"', "no column"),
    ("history = 3", "history is of type int"),
    ("settings.ga.populaton = 5", "'settings.ga.populaton'. Did you mean 'population'?"),
    ("settings.ga.population = 1", "settings.ga.population is 1"),
    ("settings.gaa.population = 5", "settings.gaa: there is no method"),
    ("settings.random.step = 5", "'settings.random.step'. Remove it"),
    ("settings.population = 5", "settings.population should be a table"),
    ("baseline = { x = 0.5 }", "baseline: it has no value for n"),
    ("baseline = { x = 1, n = 1.5 }", "baseline: n is 1.5. Give a whole number"),
    ('causes = { cost = ["x", "m"] }', "causes.cost: 'm' is not a variable"),
    ('causes = { a = ["b"], b = ["a"], cost = ["a"] }', "is a cycle"),
    ("metric_weights = { finale = 1 }", "'metric_weights.finale'. Did you mean 'final'?"),
    ('metric_weights = "learnt"', "learned"),
    ('model = "m"', "model should be a table"),
    ('model = { name = "m" }', "model.base_url is missing"),
    (MODEL + ", max_call = 3 }", "'model.max_call'. Did you mean 'max_calls'?"),
    (MODEL + ', api_key_env = "UNSET_KEY" }', "UNSET_KEY, which is not set"),
    (MODEL + ', api_key = "hush-hush" }', "api_key_env"),
    (MODEL + ', token = "hush-hush" }', "unknown key 'model.token'"),
]
LIMITS = {
    "size": ("#" * 2_000_001, "over 2,000,000 bytes"),
    "nesting": ("a = " + "[" * 30 + "]" * 30, "nested more than 20"),
    "recursion": ("a = " + "[" * 100_000, "nested more than 20"),
    "dotted key": ("a." * 500_000 + "a = 1", "nested more than 20"),
    "description": (f'description = "{"a" * 100_001}"', "The limit is 100,000"),
    "constraints": (f"constraints = {['n <= 9'] * 1001}", "The limit is 1,000"),
    "constraint": (f'constraints = ["{"n + " * 20_000} n <= 9"]', "The limit is 50,000"),
}


def refused(*arguments):
    before = sorted(Path().rglob("*"))
    ended = simwright(*arguments)
    assert (ended.code, ended.out) == (2, ""), ended.err
    assert "hush-hush" not in ended.err
    assert sorted(Path().rglob("*")) == before
    return ended.err


@pytest.mark.parametrize(("old", "new", "message"), EDITS)
def test_a_slip_in_the_study(old, new, message):
    edit("study.toml", old, new)
    assert message in refused("run", "study.toml")


@pytest.mark.parametrize(("line", "message"), KEYS)
def test_a_bad_key(line, message):
    Path("short.csv").write_text("x,cost\n0.5,3\n")
    add_keys(line)
    assert message in refused("run", "study.toml", "--out", "deep/out")


@pytest.mark.parametrize("limit", LIMITS)
def test_a_study_beyond_a_limit(limit):
    line, message = LIMITS[limit]
    add_keys(line)
    assert message in refused("check", "study.toml")


@pytest.mark.parametrize(
    "lines",
    [
        "\n".join(f'v{i} = {{ type = "real", low = 0, high = 1 }}' for i in range(1001)),
        f'x = {{ type = "choice", values = {list(range(200_000))} }}',
    ],
    ids=["variables", "values"],
)
def test_too_many_coordinates(lines):
    edit("study.toml", X, lines)
    assert "The limit is 1,000" in refused("check", "study.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.toml", "There is no study file absent.toml"),
        ("run .", "is a folder"),
        ("run model.py", "not valid TOML"),
        ("run study.toml --budget 3", "budget is 3"),
        ("run study.toml --budget many", "--budget"),
        ("run study.toml --model m", "model.base_url is missing"),
        ("run study.toml --out .", "is not an empty folder"),
        ("run study.toml --out model.py", "is not an empty folder"),
        ("run study.toml --out model.py/out", "cannot be used as a folder"),
        ("run study.toml --out " + "a" * 300, "cannot be used as a folder"),
        ("demo quue", "Did you mean 'queue'?"),
        ("init .", "would be overwritten"),
        ("ask absent.toml", "There is no study file"),
        *((f"{name} .", "holds no run") for name in ("resume", "report", "export", "ask")),
        ("tell . study.toml", "holds no run"),
    ],
)
def test_a_bad_command(arguments, message):
    assert message in refused(*arguments.split())


def test_a_run_is_never_overwritten():
    simwright("run", "study.toml", "--out", "my run")
    journal = Path("my run/journal.sqlite").read_bytes()
    assert "`simwright resume 'my run'`" in refused("run", "study.toml", "--out", "my run")
    assert Path("my run/journal.sqlite").read_bytes() == journal


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + STUDY.encode(),
        STUDY.replace("\n", "\r\n").encode(),
        STUDY.replace("\n", "\r").encode(),
        STUDY.encode("utf-16"),
        STUDY.encode("utf-16-le"),
        ("# caf\u00e9" + STUDY).encode("cp1252"),
        (STUDY.replace("budget = 40", "") + "budget = 40").encode(),
        (STUDY.replace("budget = 40", "") + "[settings.ga]\nbudget = 40").encode(),
    ],
    ids=["mark", "crlf", "cr", "utf-16", "no mark", "windows", "below", "below settings"],
)
def test_a_study_as_people_save_it(saved):
    clean = simwright("check", "study.toml").out.splitlines()
    Path("study.toml").write_bytes(saved)
    lines = simwright("check", "study.toml").out.splitlines()
    notes = ("was read as a top-level key", "study.toml: read as Windows-")
    assert [line for line in lines if not any(note in line for note in notes)] == clean


@pytest.mark.parametrize("arguments", [["--help"], ["run", "study.toml"]])
def test_help_and_a_refusal_import_nothing_heavy(arguments):
    edit("study.toml", '"ga"', '"bo-ei:5,cma-es:5,gaa"')
    command = [sys.executable, "-X", "importtime", "-m", "simwright", *arguments]
    ended = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert ended.returncode == (0 if arguments == ["--help"] else 2)
    assert "typer" in imported
    assert not imported & {"torch", "botorch", "langgraph", "langchain_core", "matplotlib"}
    assert "Traceback" not in ended.stderr


@pytest.mark.parametrize(("name", "meant"), [("dya", "day"), ("mail", "mix.mail")])
def test_a_constraint_on_a_slip_for_a_variable(name, meant):
    mix = 'mix = { type = "shares", parts = ["mail", "web"] }'
    edit("study.toml", X, f"{X}\nday{X[1:]}\n{mix}")
    add_keys(f'constraints = ["{name} <= 0.3"]')
    assert f"Did you mean {meant!r}?" in refused("check", "study.toml")


@pytest.mark.parametrize("table", ["simulator", "baseline", "start"])
def test_only_a_way_of_drawing_people_is_taken_for_the_study_s_population(tmp_path, table):
    path = tmp_path / "study.toml"
    path.write_text(f"[{table}]\npopulation = 200\n")
    assert read_study_file(path) == ({table: {"population": 200}}, [])
    path.write_text(f'[{table}]\npopulation = "once"\n')
    assert read_study_file(path)[0] == {table: {}, "population": "once"}
