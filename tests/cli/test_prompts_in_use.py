"""An override is sent, refused or called unused, and what is cut from a prompt is marked."""

from pathlib import Path

import pytest

import simwright as sw
from simwright.prompts.formatting import newest, shortened
from simwright.prompts.loader import SHIPPED
from simwright.runtime.setup import load_study
from support.commands import simwright
from support.scripted_server import ScriptedServer, prompt_of

MINE = '{% extends "agent.jinja" %}{% block role %}You haggle.{% endblock %}'


def study_with(name, text, top=""):
    Path("prompts").mkdir(exist_ok=True)
    Path("prompts", f"{name}.jinja").write_text(text)
    model = '[model]\nname = "m"\nbase_url = "http://127.0.0.1:1/v1"\n'
    Path("study.toml").write_text(
        f'budget = 40\n{top}\n[simulator]\nworld = "supply-chain"\n{model}'
    )
    return Path("study.toml")


def test_a_file_named_after_a_role_is_refused_with_the_name_that_works():
    with pytest.raises(sw.InputError, match=r"rename it to supply_chain_consumer\.jinja"):
        load_study(study_with("consumer", MINE), {})
    assert simwright("prompts", "check", "prompts", "--json").json["overridden"] == []
    Path("prompts/consumer.jinja").unlink()
    assert [*load_study(study_with("supply_chain_consumer", MINE), {}).prompts.overrides] == [
        "supply_chain_consumer"
    ]


def test_an_edit_to_a_block_that_every_role_replaces_is_refused():
    shipped = SHIPPED.texts["agent"]
    with pytest.raises(sw.InputError, match="block role would not be sent"):
        load_study(study_with("agent", shipped.replace("You play the role", "You are")), {})
    edited = shipped.replace("The rules in force", "The law")
    assert [*load_study(study_with("agent", edited), {}).prompts.overrides] == ["agent"]


@pytest.mark.parametrize(
    ("name", "top"),
    [("contest_contestant", ""), ("supply_chain_consumer", 'agents = { consumer = "rule" }')],
)
def test_a_prompt_that_no_model_is_sent_is_not_reported_as_an_override(name, top):
    setup = load_study(study_with(name, MINE, top), {})
    assert not setup.prompts.overrides
    assert f"does not use: {name}" in setup.notes[0]


def test_an_unedited_copy_of_an_earlier_release_s_template_overrides_nothing():
    earlier = (Path(__file__).parents[1] / "fixtures/agent-0.1.0.jinja").read_text("utf-8")
    assert load_study(study_with("agent", earlier), {}).prompts is SHIPPED


NOTES = [f"note{day}." for day in range(400)]


@pytest.mark.parametrize(
    "memory",
    [
        " ".join(NOTES),
        NOTES,
        dict(enumerate(NOTES)),
        [{"day": day, "text": text} for day, text in enumerate(NOTES)],
        {"diary": NOTES, "mood": "calm"},
        ["first", " ".join(NOTES)],
    ],
)
def test_a_long_memory_keeps_its_newest_part_and_says_so(memory):
    kept = newest(memory, 1000)
    assert "note399." in kept
    assert "note0." not in kept
    assert "are left out]" in kept
    assert 400 < len(kept) < 1100
    assert "left out" not in newest(memory, 20_000)


def test_a_shortened_text_keeps_both_ends():
    text = shortened("Question. " + "Filler. " * 100 + "Verdict.", 80)
    assert (len(text), text[:9], text[-8:], "cut" in text) == (80, "Question.", "Verdict.", True)


def test_an_agent_is_sent_the_end_of_what_it_sees_and_of_a_long_message():
    letter = " ".join(NOTES).replace("note", "line")
    writer = sw.AgentRole(actions={"letter": sw.Text(9000)}, rule=lambda *_: {"letter": letter})
    reader = sw.AgentRole(
        actions={"cups": sw.Real(0, 5)}, sees={"diary": ""}, hears={"writer": ["letter"]}
    )
    world = sw.World(
        roles={"writer": writer, "reader": reader},
        variables={"price": sw.Real(1, 4)},
        environment={"diary": NOTES},
        score=lambda scene: scene.actions["reader"]["cups"],
        objective="cups",
    )
    with ScriptedServer(lambda body: {"cups": 1}) as server:
        model = server.settings(context_chars=500, max_calls=1).model_dump()
        sw.optimize(world, budget=8, confirm=2, model=model, agents={"writer": "rule"})
    prompt = prompt_of(server.requests[0])
    assert all(part in prompt for part in ("note399.", "line399.", "of 400 entries are left out"))
    assert not any(part in prompt for part in ("note0.", "line0."))
