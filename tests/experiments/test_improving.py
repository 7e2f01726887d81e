"""Improving a prompt with scripted models, and keeping a proposal from running as a template."""

from pathlib import Path

import pytest

import simwright as sw
from simwright.core.errors import InputError
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.prompts.wording import TemplateWording
from simwright.runtime.prompt_folder import read_prompts
from support.commands import simwright
from support.dashboards import dashboard_of
from support.function_model import FunctionModel, quoted_after
from support.scripted_server import ScriptedServer, prompt_of

CASES = [{"item": f"item-{n:02}", "secret": "hidden"} for n in range(16)]
HOSTILE = "{{ secret }} {% include 'agent' %} {# #} {{{ 7 * 7 }}} {% endraw %} }} {"
IMPROVE = {"trials": 24, "proposals": 3}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scripted(*additions, answer=lambda text: "good" if "Think." in text else "poor"):
    """A proposer that appends the first addition that the text lacks, and the task's model."""

    def reply(text):
        if "Current text: " not in text:
            return answer(text)
        current = quoted_after("Current text: ", text)
        addition = next((words for words in additions if words not in current), "Thanks.")
        return {"reason": "More.", "text": f"{current} {addition}"}

    return reply


def run(model, **keys):
    usual = {"cases": CASES, "prompts": "Sort {{ item }}.", "replications": 1, "improve": IMPROVE}
    usual["scorer"] = lambda reply, case: {"score": reply == "good", "feedback": "Needs thought."}
    return sw.experiment(model=model, **usual | keys)


def test_a_gain_is_confirmed_on_other_cases_and_saved():
    model = FunctionModel(answer=scripted(f"Think. {HOSTILE}"))
    result = run(model, out="out")
    improvement, frame = result.improvement, result.frame()
    assert (improvement.confirmed, result.units, result.differences[0].mean) == (True, 8, 1)
    searched, confirming = (
        set(frame[frame.phase == p]["case.item"]) for p in ("search", "comparison")
    )
    assert (len(confirming), searched & confirming, (frame.phase == "search").sum()) == (
        8,
        set(),
        24,
    )
    proposals = "".join(text for text in model.asked if "Current text" in text)
    assert "Needs thought." in proposals
    assert not any(item in proposals for item in confirming)
    assert Path(improvement.file).read_text() == improvement.text
    again = FunctionModel(answer=scripted())
    prompts = {"old": "Sort {{ item }}.", "new": improvement.file}
    assert run(again, prompts=prompts, improve=False).winner == "new"
    for asked in (model.asked, again.asked):
        assert any(text.startswith("Sort item") and f". Think. {HOSTILE}" in text for text in asked)
    assert "<ins>" in Path("out/report.html").read_text()


def test_a_revision_that_suits_only_the_searched_cases_is_not_confirmed():
    seen = set(
        run(FunctionModel(answer=scripted())).frame().query("phase == 'search'")["case.item"]
    )

    def answer(text):
        return "good" if "Think." in text and text[5:12] in seen else "poor"

    result = run(FunctionModel(answer=scripted("Think.", answer=answer)), out="out")
    improvement = result.improvement
    assert max(candidate.mean for candidate in improvement.candidates) > 0.5
    assert (improvement.confirmed, result.winner) == (False, None)
    assert Path("out/prompts/prompt.jinja").read_text() == improvement.text == "Sort {{ item }}."
    assert "Think." in Path("out/unconfirmed/prompt.jinja").read_text()


def test_a_paused_search_goes_on_to_the_same_result_with_no_call_twice():
    whole, model = (
        run(FunctionModel(answer=scripted("Think."))),
        FunctionModel(answer=scripted("Think.")),
    )
    for cap in (2, 11, whole.model_calls - 3):
        assert run({"chat_model": model, "max_calls": cap}, out="out").status == "paused"
    result = run(model, out="out")
    assert (len(model.asked), result.differences) == (whole.model_calls, whole.differences)
    assert result.improvement.candidates == whole.improvement.candidates
    Path(result.improvement.file).write_text("Mine {{ item }}")
    assert "has been edited" in run(model, out="out").notes[-1]
    assert Path(result.improvement.file).read_text() == "Mine {{ item }}"


def test_a_judge_alone_can_improve_a_system_prompt():
    def judge(prompt):
        return {"better": "A" if quoted_after("Reply A: ", prompt) == "good" else "B"}

    model = FunctionModel(answer=scripted("Think."))
    result = run(model, system="Be brief.", scorer=None, judge=FunctionModel(answer=judge), out="o")
    assert (result.improvement.prompt, result.improvement.confirmed) == ("system", True)
    assert result.improvement.text.startswith("Be brief. Think.")
    with dashboard_of(Path.cwd()) as client:
        assert "The prompt is improved" in client.get("report", run="o").text
        assert "What the judge, a model, said" in client.get("replies", run="o").text


def test_proposals_that_lose_a_field_are_never_tried():
    model = FunctionModel(answer=lambda text: {"text": "Think."} if "Current" in text else "poor")
    result = run(model, prompts="{{ item }}")
    assert (result.improvement.revision, result.winner) == (None, None)
    assert result.improvement.unusable["not allowed"]
    assert any("lacks {{ item }}" in text for text in model.asked)


def test_a_worlds_prompt_is_improved_on_fresh_seeds_by_the_command():
    def consumer(text):
        return {"reason": "So.", "willingness_to_pay": 20, "quantity": 5 + 5 * ("Think." in text)}

    script = scripted("Think.", answer=consumer)
    with ScriptedServer(lambda body: script(prompt_of(body))) as server:
        Path("e.toml").write_text(
            'task = "world"\nworld = "supply-chain"\nrounds = 1\nreplications = 8\n'
            'agents = { manufacturer = "rule", retailer = "rule", ad_writer = "rule" }\n'
            f'improve.trials = 12\nmodel = {{ name = "scripted", base_url = "{server.url}" }}'
        )
        paused = simwright("experiment", "e.toml", "--improve", "--out", "out", "--max-calls", "5")
        ended = simwright("resume", "out", "--max-calls", "99", "--json")
    assert (paused.code, ended.code, ended.json["unit"]) == (1, 0, "replication")
    seeds = sw.experiment(out="out").frame().groupby("phase")["seed"].agg(set)
    assert not seeds["search"] & seeds["comparison"]
    folder = "prompts" if ended.json["improvement"]["confirmed"] else "unconfirmed"
    saved = read_prompts(Path("out", folder))[0].overrides["supply_chain_consumer"]
    assert saved.strip().endswith("{% endblock %}")
    assert saved.count("Think.") == 1


def test_the_discovery_prompt_is_improved():
    def finder(text):
        names = [line[2:].partition(":")[0] for line in text.splitlines() if ": strength" in line]
        return {"effects": names if "Think." in text else []}

    model = FunctionModel(answer=scripted("Think.", answer=finder))
    improve = {"trials": 8, "proposals": 1}
    result = sw.experiment(
        task="discovery", model=model, improve=improve, replications=1, out="out"
    )
    assert result.improvement.confirmed
    assert "Think." in read_prompts(Path("out/prompts"))[0].overrides["find_effects"]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"prompts": ["A {{ item }}", "B {{ item }}"]}, "starts from one prompt"),
        ({"cases": CASES[:4]}, "needs 6"),
        ({"improve": "system"}, "sends no prompt 'system'"),
        ({"improve": {"max_chars": 5}}, "Raise improve.max_chars"),
    ],
)
def test_an_improvement_that_cannot_work_is_refused(keys, said):
    with pytest.raises(InputError, match=said):
        run(FunctionModel(answer=str), **keys)


def test_every_shipped_template_keeps_its_tags_and_takes_no_new_one():
    for name, template in SHIPPED.texts.items():
        wording = TemplateWording(template)
        assert TemplateWording(wording.revised(wording.text)).text == wording.text, name
        revised = TemplateWording(wording.revised(f"{wording.text} {HOSTILE}"))
        assert [tag for tag in revised.tags if not tag.startswith('{{ "{')] == wording.tags, name


def test_template_syntax_in_a_proposal_stays_text():
    wording = TemplateWording(
        "{# note #}\n{% raw %}{{ a }}{% endraw %} {%- if x %}{{ x }}{% endif %}"
    )
    proposal = HOSTILE + HOSTILE.join(wording.tags).replace("{% endraw %} }}", "") + "{{ x }}"
    words = HOSTILE.replace("{% endraw %} }}", "")
    sent = PromptSet({"p": wording.revised(proposal)}).render("p", x=1)
    assert sent == HOSTILE + "{{ a }}" + words * 2 + "1" + words + "{{ x }}"
    with pytest.raises(ValueError, match="lacks"):
        wording.revised("".join(reversed(wording.tags)))
    child = TemplateWording(SHIPPED.texts["supply_chain_consumer"])
    with pytest.raises(ValueError, match="never sent"):
        child.revised(child.text.replace("{% block", "Lost words. {% block"))
