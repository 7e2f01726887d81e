"""Programs with input files: templates, output files, patterns, and the folders of failures."""

import math
import shutil
import tomllib
from pathlib import Path

import pytest

import simwright as sw
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Choice, Integer, Real
from simwright.graphs.toolbox.guards import study_permissions
from simwright.runtime.execution import failed_folders
from simwright.runtime.execution.factory import open_runner
from simwright.runtime.execution.in_process import InProcessRunner
from simwright.runtime.execution.jobs import Job
from simwright.runtime.execution.payload_builder import pack
from simwright.runtime.program_spec import load_program
from simwright.runtime.spec import SimulatorSpec

HOSTILE = "{{gap}} {gap} $(id) \\1 {% x %}"
SPACE = Space({"gap": Real(0, 1), "n": Integer(1, 9), "plan": Choice(["café", HOSTILE])})
DESIGN = {"gap": 0.1 + 0.2, "n": 3, "plan": "café"}
EXAMPLE = Path(__file__).parents[2] / "examples/circuit"


def load(folder, script="echo 1", **keys):
    spec = SimulatorSpec(**{"command": ["sh", "-c", script], "workdir": "scratch"} | keys)
    return load_program(spec, folder, Problem(SPACE, "cost"))


def outcome_of(program, design=DESIGN):
    program.targets = ["cost"]
    [outcome] = InProcessRunner(program, ["cost"]).run([Job(0, design, 5)])
    return outcome


def filled(folder, template: bytes, design=DESIGN) -> bytes:
    (folder / "in.tmpl").write_bytes(template)
    program = load(folder, "cp a/in.dat {study}/copy; echo 1", templates={"a/in.dat": "in.tmpl"})
    assert outcome_of(program, design).error is None
    return (folder / "copy").read_bytes()


def test_a_template_gets_formatted_values_and_keeps_its_own_marks(tmp_path):
    own = b'{gap} ${n} $n {# {% {{1,2},{3,4}} {{gap, n}} {"a": {"b": 1}} \\1\r\n\r\t'
    template = b'{{gap}} {{ gap:.2e }} {{n:03d}} {{{n}}} ${{seed}} {{"{{"}}n}} {{plan}}\n' + own
    expected = f"0.30000000000000004 3.00e-01 003 {{3}} $5 {{{{n}}}} {HOSTILE}\n".encode() + own
    assert filled(tmp_path, template, DESIGN | {"plan": HOSTILE}) == expected


def test_lists_and_absent_variables_in_a_template(tmp_path):
    assert filled(tmp_path, b"{{n}}|{{n:02d}}|{{gap or}}|{{gap:.1f or 0}}", {"n": [1, 2]}) == (
        b"[1, 2]|01 02||0"
    )


@pytest.mark.parametrize(
    ("script", "template", "message"),
    [
        ("echo 1", "\n{{bonus:.1f}}", r"line 2: bonus .* when n > 3.*\{\{bonus:.1f or 0\}\}"),
        ("echo 1", "{{sites.a}}", "sites.a has a value only when n > 3"),
        ("echo {bonus}", "", r"command: bonus .* \{bonus or 0\}"),
    ],
)
def test_a_conditional_variable_needs_a_text_for_its_absence(tmp_path, script, template, message):
    conditional = {"bonus": Real(0, 1, when="n > 3"), "sites": sw.Subset(["a", "b"], when="n > 3")}
    problem = Problem(Space({"n": Integer(1, 9), **conditional}), "cost")
    (tmp_path / "in.txt").write_text(template)
    spec = SimulatorSpec(command=["sh", "-c", script], templates=["in.txt"])
    with pytest.raises(InputError, match=message):
        load_program(spec, tmp_path, problem)
    (tmp_path / "in.txt").write_text("{{bonus:.1f or }} {{sites.a or 0}}")
    spec = SimulatorSpec(command=["sh", "-c", "echo 1{bonus or}"], templates=["in.txt"])
    assert outcome_of(load_program(spec, tmp_path, problem), {"n": 1}).values == {"cost": 1}


@pytest.mark.parametrize(
    ("mark", "codec"), [("", "cp1252"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-be")]
)
def test_a_template_keeps_its_encoding(tmp_path, mark, codec):
    text = mark + "* Größe für die Qualität à côté\r\nplan = {{plan}}"
    assert filled(tmp_path, text.encode(codec)) == text.replace("{{plan}}", "café").encode(codec)


def test_an_argument_takes_a_format(tmp_path):
    assert outcome_of(load(tmp_path, "echo {n:02d}{gap:.1f}")).values == {"cost": 30.3}


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("a\r\nb\r\n{{gapp:.3f}}", r"in.txt, line 3: the placeholder \{\{gapp\}\}.*mean 'gap'"),
        ("{{gap.__class__}}", "unknown name"),
        ("{{ gap * 2 }}", "holds one name"),
        ("\n{{gap:d}}", "line 2: the format 'd' does not suit gap"),
        ("{{plan:.2f}}", "does not suit plan"),
        ("{{n:999999999d}}", "does not suit n"),
        ("{{n}}\n{gap:.3f}", r"line 2.*needs two braces: write \{\{gap:.3f\}\}"),
    ],
)
def test_a_wrong_template_is_refused_by_name_and_line(tmp_path, template, message):
    (tmp_path / "in.txt").write_bytes(template.encode())
    with pytest.raises(InputError, match=message):
        load(tmp_path, templates="in.txt")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"templates": ["none.txt"]}, "none.txt, which is not a file"),
        ({"templates": {"../x": "in.py"}}, "within the scratch folder"),
        ({"output_file": "/out.csv"}, "within the scratch folder"),
        ({"patterns": {"cost": "("}}, "not a regular expression"),
        ({"patterns": {"cost": "cost"}}, "has 0 groups"),
        ({"patterns": {"costs": "(.)"}}, "no pattern for the output 'cost'"),
        ({"command": ["cat", "in.py"]}, r"Write \{study\}/in.py"),
        ({"command": ["cat", "in.py"], "templates": "in.py", "workdir": "study"}, "filled copy"),
    ],
)
def test_wrong_keys_are_refused(tmp_path, keys, message):
    (tmp_path / "in.py").write_text("{{n}}")
    with pytest.raises(InputError, match=message):
        load(tmp_path, **keys)


def read(folder, name, content, **keys):
    (folder / "given").write_bytes(content.encode())
    keys = keys if "patterns" in keys else {"output_file": name, **keys}
    return outcome_of(load(folder, f"cp {{study}}/given {name}; cat {name}", **keys))


@pytest.mark.parametrize(
    ("name", "content", "keys"),
    [
        ("o.csv", "cost,q.wait,note\n1.234,2,fine\n", {}),
        ("o.csv", "\ufeffMy model\r\n\r\nCost;q.wait\r\n1.234;2\r\n", {}),
        ("o.csv", "cost;q.wait\n1,2340;2\n", {}),
        ("o.csv", "cost,q.wait\nEUR,-\n0.1234D+01,2\n", {}),
        ("o.csv", "metric,value,unit\nq.wait,2,min\ncost,1.234,EUR\n", {}),
        ("o.csv", "value,name\n1.234,cost\n2,q.wait\n", {}),
        ("o.csv", "2,q.wait\n1.234,cost\n", {}),
        ("o.tsv", "cost\t1.234\nq.wait\t2\n", {}),
        ("o.csv", "cost,q.wait\n9,9\n1.234,2\n", {"output_row": "last"}),
        ("o.json", '{"cost": [1.234], "q": {"wait": 2}, "note": "x"}', {}),
        ("o.json", '[{"cost": 9}, {"cost": 1.234, "q.wait": 2}]', {"output_row": "last"}),
        (
            "o.log",
            "cost = 9\r\ncost = 1.234\r\nwait 2\r\n",
            {
                "patterns": {
                    "cost": r"^cost = (.+)$",
                    "q.wait": {"pattern": r"wait (\d)", "file": "o.log"},
                    "optional": "never (.)",
                }
            },
        ),
    ],
)
def test_outputs_are_read(tmp_path, name, content, keys):
    assert read(tmp_path, name, content, **keys).values == {"cost": 1.234, "q.wait": 2}


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("o.csv", "cost\n1\n2\n", {}, "o.csv has 2 rows"),
        ("o.csv", "cost\n1\nNaN\n", {"output_row": "last"}, "cost is NaN"),
        ("o.csv", "cost,n\ninf,2\n", {}, "cost is infinite"),
        ("o.csv", "n,2\ncost,-Infinity\n", {}, "cost is infinite"),
        ("o.csv", "cost,n\nn/a,2\n", {}, "cost is NaN"),
        ("o.csv", "cost;n\n1,234;2\n", {}, "could mean 1.234 or 1234"),
        ("o.csv", "cost\n", {}, "no row of outputs"),
        ("o.csv", "cost\n1\n", {"output_file": "other.csv"}, "did not write other.csv"),
        ("o.json", '{"cost": ', {}, "o.json is not valid JSON"),
        ("o.log", "cost 1,234", {"patterns": {"cost": r"cost (\S+)"}}, "the text '1,234'"),
        ("o.log", "no luck", {"patterns": {"cost": r"cost (\S+)"}}, "matches nothing"),
    ],
)
def test_unusable_outputs_fail_the_replication_and_keep_its_files(
    tmp_path, name, content, keys, message
):
    outcome = read(tmp_path, name, content, **keys)
    assert message in outcome.error
    assert name in outcome.scratch["files"]


def test_the_folder_of_a_replication_that_timed_out_is_kept(tmp_path):
    program = load(tmp_path, "head -c 300000 /dev/zero > partial; sleep 60")
    with open_runner(program, ["cost"], timeout=1.5) as runner:
        [outcome] = runner.run([Job(0, DESIGN, 1)])
    assert outcome.error.startswith("timed out")
    assert [*outcome.scratch["files"]] == ["partial"]


def test_kept_folders_are_limited_and_hold_no_key(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", key := "sk-abcdefghijklmnopqrstuvwxyz012345")
    monkeypatch.setattr(failed_folders, "MAX_FOLDER_BYTES", 1000)
    script = f"echo {key} > log; head -c 2000 /dev/zero > big; ln -s {{study}} link; exit 1"
    packed = outcome_of(load(tmp_path, script)).scratch
    facts = {"design": DESIGN, "seed": 1, "error": "exit status 1"}
    for position in range(25):
        failed_folders.keep_scratch(tmp_path, position, packed, facts, lambda at: at == 2)
    assert [*failed_folders.kept_folders(tmp_path)] == [0, 1, *range(3, 21)]
    kept = {path.name: path.read_text() for path in (tmp_path / "failed/1").iterdir()}
    assert kept.pop("simwright-failure.txt").endswith(": big\n")
    assert kept == {"log": "[key]\n"}


def test_a_cluster_is_sent_the_files_that_a_template_names(tmp_path):
    (tmp_path / "in.txt").write_text(".include {{study}}/parts.lib\n{{n}}")
    (tmp_path / "parts.lib").write_text("")
    payload = pack(load(tmp_path, templates="in.txt"), remote=True)
    assert [*payload.attachments.files] == ["parts.lib"]


def test_an_edited_template_needs_a_new_permission(tmp_path):
    keys, grants = {"simulator": {"command": ["cat"], "templates": ["in.txt"]}}, set()
    for text in ("a", "b"):
        (tmp_path / "in.txt").write_text(text)
        grants |= {permission.grant for permission in study_permissions(keys, tmp_path)}
    assert len(grants) == 2


STUDY = """
minimize = "cost"
budget = 16
method = "sobol"
[simulator]
command = ["./run.sh"]
templates = ["run.sh"]
workdir = "scratch"
output_file = "out.csv"
[variables]
x = { type = "real", low = 0, high = 1 }
"""


def test_a_study_keeps_failed_folders_and_notices_an_edited_template(tmp_path):
    script = tmp_path / "run.sh"
    script.write_text("#!/bin/sh\n[ {{x:.0f}} = 0 ] && printf 'cost\\n{{x}}\\n' > out.csv\n")
    script.chmod(0o700)
    (tmp_path / "study.toml").write_text(STUDY)
    answer = sw.run(tmp_path / "study.toml", out=(out := tmp_path / "out"))
    assert answer.estimate.mean == pytest.approx(answer.design["x"])
    kept = [*(out / "failed").iterdir()]
    assert len(kept) == answer.failures > 0
    assert all("[ 1 = 0 ]" in (folder / "run.sh").read_text() for folder in kept)
    assert any(str(out / "failed") in note for note in answer.notes)

    script.write_text(script.read_text() + "# edited\n")
    with pytest.raises(InputError, match=r"run\.sh changed since the run began"):
        sw.resume(out, budget=30)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_circuit_example_agrees_with_the_filters_formula():
    study = tomllib.loads((EXAMPLE / "study.toml").read_text())
    space = Space({name: Real(0, 1e5) for name in study["variables"]})
    program = load_program(SimulatorSpec(**study["simulator"]), EXAMPLE, Problem(space, "stopband"))
    r1, r2, c1, c2 = (design := study["baseline"]).values()
    s = 2j * math.pi * 10e3
    exact = -20 * math.log10(abs(1 + s * c2 * (r1 + r2) + s**2 * r1 * r2 * c1 * c2))
    first, again, other = (program(design, seed)["stopband"] for seed in (1, 1, 2**31 - 1))
    assert first == again != other
    assert [first, other] == pytest.approx([exact] * 2, abs=1.5)
