"""Formulas in a whole search: from the study, an approximation, a model, a role or a recording."""

import json

import numpy as np
import pytest
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult

import simwright as sw
from simwright.core.errors import InputError
from simwright.graphs.search import formula_steps
from simwright.graphs.studies import describe_plan
from simwright.graphs.toolbox.guards import study_permissions
from simwright.runtime.run import Run
from simwright.runtime.setup import load_study, prepare

VARIABLES = {"lot": sw.Real(1, 100, unit="crates"), "crew": sw.Integer(1, 9)}
STUDY = {"minimize": "cost", "budget": 24, "confirm": 3, "description": "A <b>depot</b>."}
FORMULA = "setup / lot + hold * lot + wage * crew + delay / crew"
PRIORS = {"setup": [50, 2000], "hold": [0.2, 8], "wage": [1, 20], "delay": [10, 200]}
STUDY_FILE = """minimize = "cost"
budget = 14
confirm = 3
{top}
[simulator]
python = "model.py:simulate"
[variables]
lot = {{ type = "real", low = 1, high = 100, unit = "crates" }}
{tables}
"""


def expected(design):
    return 400 / design["lot"] + design["lot"] + 5 * design["crew"] + 45 / design["crew"]


def simulate(design, seed):
    return expected(design) + np.random.default_rng(seed).normal(0, 0.2)


def reply(formula=FORMULA, starts=((25, 4),)):
    parameters = [{"name": n, "low": low, "high": high} for n, (low, high) in PRIORS.items()]
    nodes = [{"name": "cost", "formula": formula}]
    return json.dumps({"nodes": nodes, "parameters": parameters, "starts": starts})


class Writer(BaseChatModel):
    """Gives its replies to the prompts about formulas in turn, and nothing usable to any other."""

    replies: list
    prompts: list

    @property
    def _llm_type(self):
        return "writer"

    def _generate(self, messages, stop=None, run_manager=None):
        text = "No."
        if "A formula has numbers" in messages[-1].content:
            self.prompts.append(messages[-1].content)
            text = self.replies[min(len(self.prompts), len(self.replies)) - 1]
        return ChatResult(generations=[ChatGeneration(message=AIMessage(text))])


def records(folder, name):
    with Run.open(folder) as run:
        return {key: record["value"] for key, record in run.records(name).items()}


def test_stated_formulas_are_fitted_and_reported(tmp_path):
    start = {"lot": 70.0, "crew": 8}
    mechanisms = {
        "formulas": {"cost": FORMULA},
        "parameters": PRIORS | {"wage": 5},
        "starts": [start],
    }
    mechanisms["formulas"]["cots"] = "2 * lot"
    tried = []
    answer = sw.optimize(
        lambda design, seed: tried.append(design) or simulate(design, seed),
        VARIABLES,
        mechanisms=mechanisms,
        out=tmp_path,
        **STUDY,
    )
    fit = records(tmp_path, "mechanisms fit")[formula_steps.STATED]
    fitted = {p["name"]: p["value"] for p in fit["parameters"]}
    assert tried[1] == start
    (unused,) = (note for note in answer.notes if "does not use mechanisms.formulas.cots" in note)
    assert "Did you mean 'cost'?" in unused
    assert fitted["setup"] / fitted["hold"] == pytest.approx(400, rel=0.15)
    assert expected(answer.design) < 71.5
    page = (tmp_path / "report.html").read_text()
    assert FORMULA in page
    assert "not fitted: wage = 5." in page


def test_the_plan_says_which_method_uses_formulas():
    keys = {"variables": VARIABLES, "method": "random", "mechanisms": {"formulas": {"cost": "lot"}}}
    assert "only the method auto uses it" in " ".join(describe_plan(prepare(STUDY | keys)))


def test_a_model_is_told_what_was_dropped_and_then_how_its_formulas_fit(tmp_path):
    replies = [reply("<script> +"), reply("hold * lot"), reply()]
    model = Writer(replies=replies, prompts=[])
    keys = STUDY | {"budget": 36, "causes": {"cost": ["lot", "crew"]}, "model": model}
    assert "about 3 model calls" in " ".join(
        describe_plan(prepare(keys | {"variables": VARIABLES}))
    )
    answer = sw.optimize(simulate, VARIABLES, out=tmp_path, **keys)
    first, repair, revision = model.prompts
    assert "A <b>depot</b>." in first
    assert "lot: real from 1 to 100, in crates" in first
    assert "\n50.5, 5, 9" in first
    assert "formulas.cost could not be used" in repair
    assert "predicted cost, (seed)" in revision
    assert "cost = hold * lot" in revision
    errors = [fit["errors"]["cost"] for fit in records(tmp_path, "mechanisms fit").values()]
    assert errors[1] < 0.3 * errors[0]
    assert any("could not be used" in note for note in answer.notes)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt; +" in page
    assert "<script> +" not in page
    # An extension keeps all three proposals, and pays for none again.
    extended = sw.resume(tmp_path, simulate, model=model, budget=50)
    assert "since the run was last extended" in extended.planning
    assert "since the run was last extended" not in answer.planning
    assert len(model.prompts) == 3
    assert len(records(tmp_path, "mechanisms")) == 3


def test_a_run_goes_on_without_formulas_if_the_model_gives_none():
    model = Writer(replies=["I cannot."], prompts=[])
    answer = sw.optimize(simulate, VARIABLES, model=model, **STUDY | {"budget": 10})
    assert answer.status == "finished"
    assert any("gave no usable formulas" in note for note in answer.notes)


def test_recorded_replies_need_no_model_and_say_that_they_are_recorded(tmp_path):
    (file := tmp_path / "replies.json").write_text(json.dumps({"model": "m1", "reply": reply()}))
    keys = STUDY | {"budget": 12, "recorded_replies": file}
    answer = sw.optimize(simulate, VARIABLES, out=tmp_path / "run", **keys)
    assert answer.model_calls == 0
    assert "recorded replies of the language model m1" in sw.summarize(answer)
    assert "<b>recorded</b>" in (tmp_path / "run" / "report.html").read_text()
    file.write_text(json.dumps({"model": "m1", "reply": "Sorry."}))
    with pytest.raises(InputError, match=r"recorded_replies\.reply cannot be used"):
        sw.optimize(simulate, VARIABLES, **keys)


def test_the_discovery_graph_gives_a_replaced_writer_the_skeleton_and_fits_its_formulas():
    requests = []

    def writer(request):
        requests.append(request)
        return {"formulas": {"cost": FORMULA, "wait": "1 /"}, "parameters": PRIORS}

    designs = [{"lot": 4.0 + 6 * i, "crew": 1 + i * 4 % 9} for i in range(15)]
    history = [design | {"cost": simulate(design, i)} for i, design in enumerate(designs)]
    graph = sw.discovery_graph(VARIABLES, minimize="cost", roles={"formula_writer": writer})
    (found,) = graph.invoke({"history": history})["mechanisms"]
    assert requests[0]["ranges"]["lot"] == {"low": 1, "high": 100, "unit": "crates"}
    assert len(requests[0]["results"]) == 15
    assert found["proposal"]["formulas"] == {"cost": FORMULA}
    assert [part["place"] for part in found["dropped"]] == ["formulas.wait"]
    assert found["fit"]["errors"]["cost"] < 0.2


def test_an_approximation_steers_and_a_resume_needs_the_same_one(tmp_path):
    def rough(design):
        if design["lot"] > 90:
            raise ValueError("It does not hold here.")
        return 2 * expected(design) + 7

    calls = []

    def stopping(design, seed):
        calls.append(design)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return simulate(design, seed)

    keys = STUDY | {"budget": 18, "approximation": rough}
    whole = sw.optimize(simulate, VARIABLES, **keys)
    with pytest.raises(KeyboardInterrupt):
        sw.optimize(stopping, VARIABLES, out=tmp_path, **keys)
    with pytest.raises(InputError, match="pass that function again"):
        sw.resume(tmp_path, stopping)
    with pytest.raises(InputError, match="approximation gives other values"):
        sw.resume(tmp_path, stopping, approximation=expected)
    assert sw.resume(tmp_path, stopping, approximation=rough).design == whole.design
    fit = records(tmp_path, "mechanisms fit")[formula_steps.APPROXIMATION]
    assert fit["corrections"]["cost"][0] == pytest.approx(0.5, rel=0.2)


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "model.py").write_text("def simulate(design, seed):\n    return design['lot']\n")

    def write(top="", tables=""):
        (path := tmp_path / "study.toml").write_text(STUDY_FILE.format(top=top, tables=tables))
        return path

    return write


def test_an_edit_to_the_approximations_file_stops_a_resume(study_file, tmp_path):
    (file := tmp_path / "rough.py").write_text("def rough(design):\n    return design['lot']\n")
    sw.run(study_file('approximation = "rough.py:rough"'), out=tmp_path / "run", budget=9)
    file.write_text("def rough(design):\n    return design['lot'] ** 2\n")
    with pytest.raises(InputError, match="approximation gives other values"):
        sw.resume(tmp_path / "run", budget=16)
    answer = sw.resume(tmp_path / "run", budget=16, accept_changes=True)
    assert "The approximation changed after replication 9." in answer.notes


@pytest.mark.parametrize(
    ("top", "tables", "message"),
    [
        (
            "",
            '[mechanisms.formulas]\ncost = "lott"',
            r"mechanisms\.formulas\.cost: 'lott' is an un",
        ),
        ("", '[mechanisms.formulas]\ncots = "lot"', "nothing gives the objective"),
        ("", "[mechanisms.parameters]\na = [1, nan]", r"mechanisms\.parameters\.a: .* finite"),
        ("", "[mechanisms.parameters]\nseed = 3", "move it to the top"),
        ("", '[mechanisms.shapes]\ncost = { lot = "up" }', r"shapes\.cost\.lot: 'up' is an unk"),
        ("", "[mechanisms]\nstarts = [{ lot = 500 }]", "starts, design 1"),
        ("", "[mechanisms]\nformula = {}", "Did you mean 'formulas'"),
        ('approximation = "model.py"', "", "Give a file and a function"),
        ('approximation = "none.py:f"', "", "there is no file"),
        ('approximation = "model.py:simulate"', "", r"Give a function of \(design\)"),
        ('recorded_replies = "model.py"', "", "is not JSON"),
    ],
)
def test_a_study_file_is_refused_with_the_place_of_its_fault(study_file, top, tables, message):
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        load_study(study_file(top, tables), {})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda design: 1 / 0, "ZeroDivisionError"),
        (lambda design: "cheap", "no finite number"),
        (lambda design: {"price": 1}, "neither the objective"),
        (lambda design: np.random.default_rng().random(), "fixed seed"),
    ],
)
def test_an_approximation_that_cannot_serve_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        sw.optimize(simulate, VARIABLES, approximation=function, **STUDY)


def test_other_kinds_of_study_refuse_formulas():
    with pytest.raises(InputError, match="approximation does not go with"):
        sw.select(simulate, [{"lot": 1}, {"lot": 2}], approximation=expected, **STUDY)


def test_the_study_tools_need_approval_to_run_an_approximation(tmp_path):
    (tmp_path / "rough.py").write_text("def rough(design):\n    return 1\n")
    (permission,) = study_permissions({"approximation": "rough.py:rough"}, tmp_path)
    assert permission.file.name == "rough.py"


def test_ask_and_tell_goes_on_with_formulas_and_an_approximation(tmp_path):
    mechanisms = {"shapes": {"cost": {"lot": "valley"}}, "starts": [{"lot": 20.0, "crew": 3}]}
    study = sw.Study(
        VARIABLES, mechanisms=mechanisms, approximation=expected, out=tmp_path, **STUDY
    )
    (trial,) = study.ask()
    study.tell(trial, expected(trial.design))
    (trial,) = sw.Study.open(tmp_path, approximation=expected).ask()
    assert trial.design == {"lot": 20.0, "crew": 3}
