"""The docs say what the code does: their links, commands, diagrams and snippets."""

import re
import shutil
import sys
import tomllib
from importlib import import_module
from pathlib import Path
from typing import get_type_hints
from unittest.mock import MagicMock, Mock

import pytest
import tomlkit
from typer.main import get_command

import simwright as sw
from simwright.agents.worlds.bargaining import bargaining
from simwright.agents.worlds.engine import RoundEngine
from simwright.cli.main import app
from simwright.core import registry
from simwright.graphs.experiments.forecast import describe_plan
from simwright.graphs.experiments.task import load_task
from simwright.graphs.world.round import build_graph as build_round_graph
from simwright.runtime.experiments.loader import read_plan
from support.commands import simwright, without_report

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {name: ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING", "CHANGELOG")}
PAGES |= {p.relative_to(DOCS).with_suffix("").as_posix(): p for p in sorted(DOCS.rglob("*.md"))}
PAGES |= {page.parent.name: page for page in sorted(ROOT.glob("examples/*/README.md"))}
COMMANDS = get_command(app).commands
generate = import_module("generate")


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def headings(markdown):
    return re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", markdown, flags=re.DOTALL), re.M)


def options_of(command):
    return {flag for p in COMMANDS[command].params for flag in p.opts if flag.startswith("--")}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MY_KEY", "placeholder")
    monkeypatch.setattr(registry, "_registered", {kind: {} for kind in registry._registered})
    with without_report():
        yield


# Links, outlines and names


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", generate.expand(text(page)))
    for target, anchor in links:
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = headings(generate.expand(path.read_text(encoding="utf-8")))
            assert anchor in map(generate.anchor, titles), target


def test_an_index_leads_to_every_page():
    listed = {
        index.parent / target
        for index in DOCS.rglob("index.md")
        for target in re.findall(r"^- \[.*?\]\((.*?)\)", index.read_text(encoding="utf-8"), re.M)
    }
    assert listed == set(DOCS.rglob("*.md")) - {DOCS / "index.md"}


def test_the_pages_that_other_files_name_exist():
    folders = ("src", "agents", "graphs", "tools", "prompts", "benchmarks", "examples")
    paths = (path for folder in folders for path in (ROOT / folder).rglob("*"))
    for path in (path for path in paths if path.suffix in (".py", ".toml", ".jinja")):
        for page in re.findall(r"\bdocs/[\w/-]+\.(?:md|png)", path.read_text(encoding="utf-8")):
            assert (ROOT / page).exists(), path


@pytest.mark.parametrize(
    "page", ["selection", "contexts", "tree", "calibration", "worlds", "gradients"]
)
def test_every_kind_s_page_has_the_same_outline(page):
    outline = ["The study", "The answer", "Limits"]
    assert [title for title in headings(text(page)) if title in outline] == outline
    assert blocks(page, "sh")[0].startswith("simwright demo")
    assert f"(reference/methods/{page}.md)" in text(page)
    assert f"(results/{page}.md)" in text(page)


@pytest.mark.parametrize("page", PAGES)
def test_commands_and_their_options_exist(page):
    for command, rest in re.findall(
        r"(?:^|`|bin/|\| )simwright ([a-z]+)([^`#\n]*)", text(page), re.M
    ):
        assert command in COMMANDS or not rest, command
        if command in COMMANDS:
            assert set(re.findall(r"--[a-z-]+", rest)) <= options_of(command), command


@pytest.mark.parametrize("name", generate.PARTS)
def test_every_key_setting_option_and_field_is_described_in_the_reference(name):
    assert generate.part(name)
    assert any(f"```{{generate}} {name}\n" in text(page) for page in PAGES)


def test_a_key_with_no_description_is_refused():
    class Settings(sw.MethodSettings):
        described: int = 1
        """Its meaning."""
        bare: int = 2

    assert generate.meaning(Settings, "described") == "Its meaning."
    with pytest.raises(LookupError, match=r"Settings\.bare has no description"):
        generate.meaning(Settings, "bare")


def test_the_tutorial_shows_the_files_that_init_writes():
    succeeds("init", ".")
    written = tomllib.loads(Path("study.toml").read_text())
    assert tomllib.loads(blocks("tutorial", "toml")[0]).items() <= written.items()
    design = {"loaves": 100, "price": 4}
    shown = run_script(blocks("tutorial", "python"))["simulate"]
    assert shown(design, 1) == run_script([Path("model.py").read_text()])["simulate"](design, 1)


# Diagrams


def compiled(path):
    """The graph in that file. Its nodes are never run, so they need no study."""
    module = import_module(f"simwright.{path.removesuffix('.py').replace('/', '.')}")
    if hasattr(module, "WORKFLOW"):
        return module.WORKFLOW.graph
    classes = [
        hint
        for name, hint in get_type_hints(module.build_graph).items()
        if name not in ("return", "checkpointer")
    ]
    if classes == [RoundEngine]:
        exec(blocks("worlds", "python")[0].partition("answer =")[0], names := {})
        return module.build_graph(Mock(world=names["world"]))
    return module.build_graph(*(cls.__new__(cls) for cls in classes))


@pytest.mark.parametrize(
    "path",
    [
        path.relative_to(ROOT).as_posix()
        for path in sorted(ROOT.glob("graphs/**/*.py"))
        if re.search(r"^(WORKFLOW =|def build_graph)", path.read_text(encoding="utf-8"), re.M)
    ],
)
def test_the_architecture_page_shows_each_compiled_graph(path):
    edges = edges_of(compiled(path))
    drawn = drawn_edges(after=f"`{path}`")
    assert drawn == edges, "\n".join(["Draw these:", *sorted(map(" ".join, edges))])


def edges_of(graph):
    return {
        (
            edge.source.replace(" ", "_"),
            "-.->" if edge.conditional else "-->",
            edge.target.replace(" ", "_"),
        )
        for edge in graph.get_graph().edges
        if "__" not in edge.source + edge.target
    }


def drawn_edges(after):
    diagram = re.search(
        rf"## The graphs.*?{after}.*?(flowchart LR\n.*?)```", text("architecture"), re.DOTALL
    )
    return set(generate.flowchart_edges(diagram[1] if diagram else ""))


def test_the_architecture_page_shows_the_loop_of_a_conversation():
    graph = build_round_graph(Mock(world=bargaining(pairs=1)))
    assert drawn_edges(after="the round of the bargaining") == edges_of(graph)


@pytest.mark.parametrize("page", ["architecture", "CONTRIBUTING"])
def test_the_source_files_that_a_page_names_exist(page):
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text(page)):
        assert (ROOT / path).exists() or (ROOT / "src/simwright" / path).exists(), path


def test_no_other_page_has_a_diagram_to_fall_behind():
    assert [page for page in PAGES if blocks(page, "mermaid")] == ["architecture"]


# Python snippets

# What each page's snippets must leave behind: their `names`, and what they printed.
OUTCOMES = {
    "README": lambda names, out: (
        abs(names["result"].design["price"] - 4.1) < 0.5 and "loaves" in out
    ),
    "calibration": lambda names, out: (
        (fitted := names["result"].calibration.parameters["sensitivity"]).low
        < 0.3
        < fitted.high
        < 0.4
        and abs(names["result"].design["price"] - (1 + 1 / 0.3)) < 0.7
    ),
    "chat": lambda names, out: "Budget 30" in out and "Spent 30" in out,
    "clusters": lambda names, out: names["result"].status == "finished",
    "congestion": lambda names, out: names["commuter"].count == 30,
    "contexts": lambda names, out: "{'loaves': 100}" in out,
    "papers/adaptive-intelligence": lambda names, out: any(f"{n}}}" in out for n in (90, 100, 110)),
    "papers/eos": lambda names, out: names["result"].design["plan"] >= 35,
    "experiments": lambda names, out: (
        names["result"].winner == "careful" and names["better"].improvement.confirmed
    ),
    "gradients": lambda names, out: names["result"].estimate.high < 3 and "speed" in out,
    "knowledge": lambda names, out: 14 < names["answer"].design["lot"] < 28,
    "policies": lambda names, out: (
        names["trained"].successes >= 6 and names["result"].estimate.mean < 4.5
    ),
    "reference/python": lambda names, out: names["best"].status == "finished",
    "selection": lambda names, out: names["result"].selection.guarantee.met,
    "simulators": lambda names, out: names["simulate"]({"nurses": 1, "doctors": 1}, 0)["cost"] > 60,
    "text": lambda names, out: "9:30. True" in out and names["answer"].estimate.low > 35,
    "tools": lambda names, out: "start_run" in names["node"].tools_by_name,
    "tree": lambda names, out: out.startswith("service"),
    "tutorial": lambda names, out: names["simulate"]({"loaves": 20, "price": 2}, 0)["waste"] == 0,
}
# What a page tells its reader to have at hand.
PRELUDES = {
    "agent-tools": "from support.shops import Shopkeeper; model = Shopkeeper(items=())",
    "extending": blocks("python", "python")[0].partition("answer =")[0],
    "policies": blocks("gradients", "python")[0],
    "congestion": (ROOT / "examples/congestion/world.py").read_text() + "commuters = 30",
    "experiments": "from support.function_model import multiplier; model = multiplier()",
    "tools": "import os; os.mkdir('clinic')",
}


def stand_in_for_a_cluster(monkeypatch):
    """The snippet's study runs here, and on a small budget."""
    optimize, here = sw.optimize, {"scheduler": None, "workers": 1, "timeout": None, "budget": 20}
    clinic = Mock(simulate=lambda design, seed: design["slot"])
    stand_ins = {"dask_jobqueue": MagicMock(), "distributed": MagicMock(), "clinic": clinic}
    for name, module in stand_ins.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setitem(
        vars(sw), "optimize", lambda *given, **keys: optimize(*given, **keys | here)
    )


def run_script(snippets):
    exec("\n".join(snippets), names := {"__name__": "page"})
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_a_page_s_python_runs_as_one_script(page, monkeypatch, capsys):
    if page == "clusters":
        stand_in_for_a_cluster(monkeypatch)
    names = run_script([PRELUDES.get(page, ""), *blocks(page, "python")])
    holds = OUTCOMES.get(page, lambda names, out: names["answer"].status == "finished")
    assert holds(names, capsys.readouterr().out)


RELEASED = tomllib.loads((ROOT / "tests/fixtures/snippets-0.1.0.toml").read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", RELEASED)
def test_the_released_docs_python_still_runs(page, monkeypatch):
    """The test above runs a snippet that is still in the docs, so only the others run here."""
    current = {snippet for name in PAGES for snippet in blocks(name, "python")}
    if not current.issuperset(RELEASED[page]):
        if page == "clusters":
            stand_in_for_a_cluster(monkeypatch)
        prelude = RELEASED["gradients"][0] if page == "policies" else PRELUDES.get(page, "")
        run_script([prelude, *RELEASED[page]])


# TOML snippets

CLINIC, THROW = blocks("study-file", "toml")[0], blocks("gradients", "toml")[0]
WORLD = blocks("worlds", "toml")[0]
# The study that a page's fragments are parts of.
WHOLES = dict.fromkeys(("study-file", "simulators", "models", "search-advice"), CLINIC)
WHOLES |= {"runs": CLINIC, "knowledge": CLINIC, "report": CLINIC}
WHOLES |= {"tutorial": blocks("tutorial", "toml")[0], "congestion": "budget = 100"}
# These have tests of their own below. The antenna's study runs in tests/physics.
APART = ("personas", "policies", "experiments", "reference/experiments")


def write_study(*parts, name="study.toml"):
    """Each part's keys and tables replace those of the parts before it."""
    keys = {key: value for part in parts for key, value in tomllib.loads(part).items()}
    Path(name).write_text(tomlkit.dumps(keys))


def succeeds(*arguments):
    ended = simwright(*arguments)
    assert ended.code == 0, ended.err
    return ended.out


@pytest.fixture
def _files():
    """What the studies name."""
    shutil.copytree(ROOT / "examples/congestion", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples/inventory", ".", dirs_exist_ok=True)
    simulator = blocks("simulators", "python")[0]
    files = {
        "clinic.py": simulator,
        "rough.py": "def rough_cost(design):\n    return design['nurses']\n",
        "model.py": simulator,
        "shop.py": Path("shop.py").read_text() + simulator,
        "throw.py": blocks("gradients", "python")[0],
        "model": "#!/bin/sh\necho 1\n",
        "input.txt": "seed {{seed}}\n",
        "options.csv": "stock,forecast,last_year\n60,1,2\n70,2,3\n",
        "rotas.csv": "agents\n4\n8\n",
        "trials.csv": "price,sales\n2,113\n3,85\n5,41\n",
        "results.csv": blocks("reference/built-in-worlds", "csv")[0],
    }
    for name, content in files.items():
        Path(name).write_text(content)
    Path("model").chmod(0o755)


@pytest.mark.usefixtures("_files")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml") and p not in APART])
def test_a_page_s_studies_are_accepted(page):
    for block in blocks(page, "toml"):
        if "antenna" in block:
            continue
        write_study("" if "budget" in tomllib.loads(block) else WHOLES[page], block)
        assert "The study is ready." in succeeds("check", "study.toml")


@pytest.mark.usefixtures("_files")
def test_the_throwing_study_beats_its_baseline():
    write_study(THROW)
    assert sw.run("study.toml").gain.low > 10


@pytest.mark.usefixtures("_files")
def test_the_studies_of_the_policies_page_train_and_then_check():
    method, family = blocks("policies", "toml")
    with Path("throw.py").open("a") as file:
        file.write(blocks("policies", "python")[0].partition("variables =")[0])
    write_study(THROW, method, family)
    succeeds("train", "study.toml", "--iterations=1", "--episodes=4", "--calls=3", "--workers=1")
    assert "study.policy.json decides when to call" in succeeds("check", "study.toml")


def test_the_personas_take_their_seats():
    persona, agents, endpoints, prompt = blocks("personas", "toml")
    write_study(persona, prompt, name="thrifty.toml")
    write_study(WORLD, blocks("models", "toml")[0], agents, endpoints, 'personas = "thrifty.toml"')
    assert "the cupboard is still half full" in succeeds("personas", "study.toml", "--show=thrifty")
    Path("people.csv").write_text(blocks("personas", "csv")[0])
    write_study(WORLD, 'personas = "people.csv"')
    assert "green" in succeeds("personas", "study.toml")


def test_the_history_is_read():
    Path("past.csv").write_text(blocks("study-file", "csv")[0])
    variables = {"nurses": sw.Integer(1, 8), "triage": sw.Choice(["fifo", "priority"])}
    variables |= {"rooms": sw.Shares(["adult", "child"])}
    study = sw.Study(variables, minimize="cost", budget=20, method="random", history="past.csv")
    assert study.result().notes == []


def test_the_experiments_are_planned():
    shutil.copytree(ROOT / "examples/experiments", ".", dirs_exist_ok=True)
    shutil.copytree("triage", ".", dirs_exist_ok=True)
    custom, factors, first = blocks("experiments", "toml")
    (system,) = blocks("reference/experiments", "toml")
    Path("cafe.toml").write_text(system)
    Path("score.py").write_text(blocks("experiments", "python")[1])
    for parts in ([first], [first, factors], [first, 'cases = "cafe.toml"'], [custom]):
        write_study(*parts)
        assert (
            "contenders" in describe_plan(load_task(read_plan(Path("study.toml"), {}), Path()))[0]
        )
    for path in map(Path, ("support/experiment.toml", "triage/improve.toml")):
        assert "Estimate" in str(describe_plan(load_task(read_plan(path, {}), path.parent)))
