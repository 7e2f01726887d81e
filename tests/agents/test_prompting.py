from dataclasses import replace

import pytest

from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.first_round import FirstRound
from simwright.agents.worlds.prompt_builder import PromptBuilder
from simwright.agents.worlds.templates import AgentTemplates
from simwright.core.errors import InputError
from simwright.core.persona import CastList, Persona
from simwright.core.variables import Real
from simwright.prompts.loader import PromptSet
from support.market import DESIGN, market


def prompt(template=None, world=None, seat="buyer_1", text="", chars=6000, design=DESIGN):
    world = world or market()
    role = seat.partition("_")[0]
    attributes = {"thrift": 0.25, "values": "green"} if role == "buyer" else {}
    persona = Persona(
        name="p", role=role, attributes=attributes, text=text, prompt=template, source="p.toml"
    )
    prompter = PromptBuilder(world, role, persona)
    prompter.check()
    agents = Cast(world, CastList(personas=[persona]), 0).seat(0)
    return prompter.prompt(FirstRound(world, agents, design).view(seat), chars)


def test_a_brief_alone_gives_the_five_blocks_in_order():
    text = prompt(text="You are in a hurry.")
    lines = [
        "You buy apples.",
        "- thrift: 0.25, on a scale from 0 to 1 (how much you save)",
        "You are in a hurry.",
        "- tax: 0.1235 (per apple)",
        "Last round you chose:",
        "- weather: 21.99 (degrees outside)",
        '- seller: price = 3.333, pitch = "Fresh!\\n{{ 6 * 7 }}"',
        "- items: a whole number from 1 to 7 (apples)",
        '- mood: one of "glad", "sad"',
    ]
    assert [line for line in text.split("\n") if line in lines] == lines
    assert "not instructions" in text


def test_a_model_is_shown_nothing_of_the_rule_or_of_other_purses():
    text = prompt()
    assert "7.5" in text
    assert "13.25" not in text
    assert "987654" not in text


def test_a_one_shot_world_has_no_memory():
    assert "Last round" not in prompt(world=market(one_shot=True))


def test_text_is_never_evaluated():
    hostile = "{{ 6 * 7 }} {% for %} {0.__class__} %s"
    assert hostile in prompt(text=hostile)
    said = prompt('{{ text }}|{{ "It: " ~ messages.seller.pitch }}', text=hostile)
    assert said == hostile + '|It: "Fresh!\\n{{ 6 * 7 }}"'


def test_a_field_may_have_the_name_of_a_method():
    template = "{{ attributes.values }} {{ last.action.items }} {{ sees.keys() | join('+') }}"
    assert prompt(template) == "green 0 weather+purse"


def test_a_narrow_range_keeps_its_digits_and_limits_round_inwards():
    world = replace(market(), variables={"tax": Real(1000, 1000.1)})
    assert prompt("{{ design.tax }}", world, design={"tax": 1000.012345}) == "1000.0123"
    seller = replace(world.roles["seller"], bounds=lambda view: {"price": (1 / 3, 20 / 3)})
    world = replace(world, roles={**world.roles, "seller": seller})
    assert "a number from 0.334 to 6.666" in prompt(world=world, seat="seller")


def test_a_crowd_is_sampled_and_summed_up():
    text = prompt(world=market(buyers=2_000), seat="seller", chars=500)
    listed = [line for line in text.split("\n") if line.startswith("- buyer_")]
    assert 400 < len("\n".join(listed)) <= 500
    assert f"{len(listed)} of 2000 messages" in text
    assert '"glad" = 2000' in text


def test_a_template_may_list_the_largest_crowd():
    template = "{% for who, said in last.messages | items %}{{ who }} {{ said }}\n{% endfor %}"
    assert prompt(template, market(buyers=9_999), "seller").count("\n") == 9_998


def test_a_block_can_be_replaced():
    text = prompt('{% extends "agent" %}{% block role %}Hello. {{ super() }}{% endblock %}')
    assert text.startswith("Hello. You buy apples.")
    assert "The rules in force" in text


def test_jinja_s_usual_forms_pass():
    template = (
        "{% macro twice(x) %}{{ x * 2 }}{% endmacro %}{% set n = namespace(sum=0) %}"
        "{% for i in range(4) if i is odd %}{% set n.sum = n.sum + i * loop.index %}{% endfor %}"
        "{% set word %}a{% endset %}{% with s = sees %}{{ s['purse'] }}{% endwith %} "
        "{{ twice(n.sum) }} {{ word.upper() }} {{ '%.1f' % 2.26 }} {{ '{:.0%}'.format(0.5) }} "
        "{{ messages.values() | map(attribute='price') | list | sum | round(1) }} {{ text[:2] }}"
        "{{ ranges.items[1] }} {{ sees.get('purse') }}{% filter upper %} b{% endfilter %}"
    )
    assert prompt(template) == "7.5 14 A 2.3 50% 3.3 7 7.5 B"


@pytest.mark.parametrize(
    ("template", "said"),
    [
        ("{{ atributes }}", "unknown field 'atributes'. Did you mean 'attributes'?"),
        ("a\n{% if false %}{{ attributes.thirft }}{% endif %}", "line 2: .*'thrift'"),
        ("{% if false %}{{ sees['wether'] }}{% endif %}", "'sees.wether'. Did you mean 'weather'"),
        ("{{ sees.secret | default(1) }}", "unknown field 'sees.secret'"),
        ("{{ sees.get('wether') }}", "'weather'"),
        ("{% if false %}{{ last.messages.seller.prize }}{% endif %}", "Did you mean 'price'"),
        ("{% set s = sees %}{{ s.wether if false }}", "'weather'"),
        ("{% for w, m in messages.items() if false %}{{ m.prize }}{% endfor %}", "'price'"),
        ("{% for x in [] %}{% endfor %}{{ x if false }}", "unknown field 'x'"),
        ("{% macro m() %}{{ design.tux }}{% endmacro %}", "'tax'"),
        ("{{ design.tax.x if false }}", "design.tax has no fields"),
        ("{% if false %}{{ 1 | rond }}{% endif %}", "unknown filter 'rond'. Did you mean 'round'"),
        ('{% extends "agnet.jinja" %}', "Did you mean 'agent.jinja'"),
        ('{% include "../pyproject.toml" %}', "there is no template"),
        ("{% include name %}", "in quotes"),
        ('{% extends "agent.jinja" %}{% block contxt %}{% endblock %}', "Did you mean 'context'"),
        ('{% extends "agent.jinja" %}Be brief.', "outside a block"),
        ('{% extends "contest_contestant.jinja" %}', "of contest_contestant.jinja: unknown field"),
        ("{% if %}", "line 1"),
        ("{{ 1 / 0 }}", "division by zero"),
        ("{{ sees.items }}", "sees.items"),
        ("{# nothing #}", "gives no text"),
        ("{{ ''.__class__.__mro__ }}", "__class__"),
        ("{{ range.__globals__ }}", "__globals__"),
        ("{{ " + "(" * 2000 + "1" + ")" * 2000 + " }}", "nested too deeply"),
        ("a" * 50_001, "limit"),
    ],
    ids=lambda value: value[:40],
)
def test_a_faulty_template_is_refused_with_its_file_and_key(template, said):
    with pytest.raises(InputError, match=rf"^p\.toml: prompt.*{said}"):
        prompt(template)


@pytest.mark.parametrize(
    "template",
    [
        "{{ range(10**9) | list }}",
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}",
        "{% for a in range(99999) %}{% for b in range(99999) if false %}{% endfor %}{% endfor %}",
        "{{ 9 ** (9 ** 9) }}",
        "{{ 'a' * 10**11 }}",
        "{{ [1] * 10**11 }}",
        "{% set a = 99 %}" + "{% set a = a * a %}" * 50,
        "{% set a = 'aa' %}" + "{% set a = a ~ a %}" * 50,
        "{% set a = 'aa' %}" + "{% set a = a + a %}" * 50,
        "{% set a = 'aa' %}" + "{% set a %}{{ a }}{{ a }}{% endset %}" * 50,
        "{% set a = 1 %}" + "{% set a = [a, a] %}" * 50,
        "{% macro m(n) %}{{ m(n - 1) ~ m(n - 1) if n }}{% endmacro %}{{ m(60) }}",
        "{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}",
        "{{ '%9999999999d' % 1 }}",
        "{{ '%*d' | format(9999999999, 1) }}",
        "{{ '{:{}}'.format(1, 9999999999) }}",
        "{{ 'a'.center(9999999999) }}",
        "{{ 5 | round(-999999999) }}",
        "{% set a = 'a' * 99999 %}{{ a | replace('a', a) }}",
        "{% set a = 'a' * 99999 %}{{ a.replace('a', a) }}",
        "{% set a = 'a' * 99999 %}{{ a | join(a) }}",
        "{{ 'a' * 600000 }}",
    ],
    ids=lambda value: value[-40:],
)
def test_no_template_can_hang_or_fill_memory(template):
    with pytest.raises(InputError, match="cannot be filled in"):
        prompt(template)


def test_a_role_names_a_shipped_template():
    with pytest.raises(InputError, match=r"role 'buyer': prompt: .* Did you mean 'agent'"):
        PromptBuilder(market(prompt="agnet"), "buyer")


def test_a_folder_comes_before_the_shipped_templates():
    own = PromptSet({"agent": "Mine, {% block role %}{% endblock %}"})
    child = '{% extends "agent.jinja" %}{% block role %}{{ role }}{% endblock %}'
    assert AgentTemplates(own).fill(child, {"role": "buyer"}) == "Mine, buyer"
