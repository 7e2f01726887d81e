"""The built-in worlds' prompts, their demos, and the tutorial's world."""

import ast
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import simwright as sw
from simwright.cli.main import app

ROOT = Path(__file__).parents[2]
CONGESTION = ROOT / "examples" / "congestion"
TEXT = "You keep {{ bees }}."
CONTESTANT = 'gender = "female"\nrisk_tolerance = 2\ncompetitiveness = 6\nreflection = 3'


def command(*words):
    done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.mark.parametrize(
    ("world", "role", "attributes", "shown", "hidden"),
    [
        ("supply-chain", "manufacturer", "", ["5 * investment", "quantity = 10"], ["ad = "]),
        ("supply-chain", "retailer", 'collaboration = "high"', ["collaboration: high"], ["invest"]),
        ("supply-chain", "ad_writer", "", ["ad_quality", "price = "], ["wholesale"]),
        (
            "supply-chain",
            "consumer",
            'eco_awareness = "eco-aware"',
            ["eco-aware", "Yours for", "subsidy: 8"],
            ["footprint_cut", "ad_cost", "wholesale"],
        ),
        (
            "contest",
            "contestant",
            CONTESTANT,
            ["one of 3", "300 points", "ability is 1."],
            ["Last"],
        ),
    ],
)
def test_a_prompt_has_the_persona_and_only_what_its_role_is_shown(
    tmp_path, world, role, attributes, shown, hidden
):
    persona = tmp_path / "keeper.toml"
    persona.write_text(f'role = "{role}"\ntext = "{TEXT}"\n[attributes]\n{attributes}\n')
    prompt = command("personas", persona, "--world", world, "--show", "keeper")
    assert [words for words in [TEXT, *shown] if words not in prompt] == []
    assert [words for words in hidden if words in prompt] == []


@pytest.mark.parametrize("name", ["supply-chain", "contest", "bargaining"])
def test_the_demos_run_with_no_model(tmp_path, name):
    said = command("demo", name, "--budget", 150, "--out", tmp_path / "run")
    assert "rule-based" in said
    assert "Gain over the baseline" in said


def test_the_tutorial_s_world_is_short_and_uses_only_the_public_interface():
    source = (CONGESTION / "world.py").read_text()
    nodes = list(ast.walk(ast.parse(source)))
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "sw"}
    assert imports == ["import simwright as sw"]
    assert used <= set(sw.__all__)
    assert len(source.splitlines()) < 120


def test_the_tutorial_finds_a_toll_between_the_extremes(tmp_path):
    folder = shutil.copytree(CONGESTION, tmp_path / "congestion")
    answer = sw.run(folder / "study.toml", budget=800, out=tmp_path / "run")
    assert 7 < answer.design["toll"] < 16
    assert answer.gain.low > 0
