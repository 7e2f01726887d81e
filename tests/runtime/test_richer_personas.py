"""Markdown personas, further attributes, several roles, and what no persona can add."""

import json

import pytest
import tomlkit
from openpyxl import Workbook

from simwright.agents.worlds.cast import Cast
from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings
from simwright.core.variables import Choice
from simwright.runtime.personas.cast import read_cast
from simwright.runtime.personas.models import endpoints_in, refuse_unnamed
from support.market import DESIGN, market

MODEL = ModelSettings(name="main", base_url="http://127.0.0.1:1/v1")
ELSEWHERE = "http://127.0.0.1:2/v1"
FRONT = "role: buyer\nthrift: 0.5\nvalues: green\n"
TEXT = "# Ann\n\nYou save.\n\n---\n\nAlways {{ 6 * 7 }}."
ANN = f"---\n{FRONT}---\n{TEXT}\n"


@pytest.fixture
def read(tmp_path):
    def read(files, world=None, model=MODEL):
        (folder := tmp_path / "p").mkdir(exist_ok=True)
        for name, text in files.items():
            (folder / name).write_bytes(text.encode())
        cast, _, notes = read_cast(world or market(2), "p", None, model, tmp_path)
        return cast, notes

    return read


def with_line(line):
    return {"a.md": f"---\n{FRONT}{line}\n---\n"}


@pytest.mark.parametrize(
    "text",
    [
        ANN,
        "\ufeff" + ANN.replace("\n", "\r\n"),
        "\n" + ANN.replace("---\nrole", "--- \n# who\nrole").replace("green\n---", "Green\t\n..."),
        ANN.replace("thrift: 0.5\nvalues:", "attributes:\n\tthrift: .5\n\tvalues:"),
        ANN.replace("role: buyer", "name:\nrole:\u00a0\u201cBuyer\u201d"),
        f'+++\nrole = "buyer"\n[attributes]\nthrift = 0.5\nvalues = "green"\n+++\n{TEXT}',
    ],
)
def test_markdown_is_read_as_people_save_it(read, text):
    (ann,) = read({"ann.md": text})[0].personas
    assert (ann.name, ann.role, ann.text) == ("ann", "buyer", TEXT)
    assert ann.attributes == {"thrift": 0.5, "values": "green"}


@pytest.mark.parametrize(
    ("written", "value"),
    [
        *((word, word) for word in ("no", "NO", "off", "12:30", "010", "2001-02-03", "1_000")),
        *[("34", 34), ("1e3", 1000.0), ('"34"', "34"), ("True", True), ("[a, 2]", "a, 2")],
    ],
)
def test_yaml_keeps_what_a_person_means(read, written, value):
    found = read(with_line(f"origin: {written}"))[0].personas[0].attributes["origin"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("options", [["yes", "no"], [True, False]])
def test_no_means_what_the_role_offers(read, options):
    world = market(attributes={"smokes": Choice(options)})
    (ann,) = read({"a.md": "---\nrole: buyer\nname: 1.10\nsmokes: no\n---"}, world)[0].personas
    assert (ann.name, ann.attributes["smokes"]) == ("1.10", options[1])


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"a.md": f"---\n{FRONT}You save."}, "never ends"),
        (with_line("motto: save: always"), "line 5: the front matter is not valid YAML"),
        (with_line("thrift: 0.6"), "line 5: thrift is given twice"),
        (with_line("a: &x [1]\nb: [*x, *x]"), "reused"),
        (with_line("a: " + "[" * 5000), "not valid YAML"),
        (with_line("home: {town: x}"), "home should be text"),
        (with_line("wieght: 2"), "Did you mean 'weight'"),
        (with_line("temperature: 2"), "belongs under model"),
        (with_line("story: " + "x" * 501), "The limit is 500"),
        ({"a.md": ANN.replace("thrift", "thirft")}, "thirft .* Did you mean 'thrift'"),
        ({"a.md": ANN.replace("role", "text: Hi\nrole")}, "Keep one"),
        ({"a.md": '---\nrole = "buyer"\n---'}, r"put \+\+\+ in place"),
        ({"a.md": "+++\n\nrole = buyer\n+++"}, "not valid TOML.*line 3"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(read, files, said):
    with pytest.raises(InputError, match=rf"a\.md.*{said}"):
        read(files)


def test_notes_and_prompts_in_a_folder_are_no_personas(read):
    files = {
        "README.md": ANN,
        "a.md": ANN.replace("role", "prompt_file: voice.md\nrole"),
        "diary.md": "---\ntags: [work]\n---\nrole: none",
        "voice.md": "---\nrole: {{ role }} : x\n---\n{{ text }}",
    }
    cast, notes = read(files)
    assert [(p.name, p.prompt) for p in cast.personas] == [("a", files["voice.md"])]
    assert [note.partition(": skipped")[0] for note in notes] == ["p/README.md", "p/diary.md"]


def test_further_attributes_and_the_text_reach_the_prompt_as_text(read):
    cast, _ = read({"a.md": ANN.replace("role", 'age: 34\nmotto: "{{ 7 * 7 }}"\nrole')})
    prompt = Cast(market(2), cast, 0).first_prompt(DESIGN, "buyer", "a", 6000)
    assert "- age: 34\n- motto: {{ 7 * 7 }}\n" in prompt
    assert TEXT in prompt


def test_a_shared_template_may_use_a_further_attribute_only_if_it_allows_for_its_lack(read):
    named = ANN.replace("role", "prompt_file: t.jinja\nrole")
    files = {"a.md": named, "b.md": named.replace("role", "age: 34\nrole")}
    assert read(files | {"t.jinja": "{{ text }} {{ attributes.age | default(0) }}"})
    with pytest.raises(InputError, match=r"a\.md.*age"):
        read(files | {"t.jinja": "{{ text }} {{ attributes.age }}"})


def test_only_a_table_s_marked_columns_become_attributes(read):
    header = "role;thrift;values;email;Attribute.age;attribute.zip\n"
    cast, notes = read({"t.csv": header + "buyer;0,5;green;a@b;34,5;01234\nbuyer;1;green;c;;7\n"})
    further = [dict([*p.attributes.items()][2:]) for p in cast.personas]
    assert further == [{"age": 34.5, "zip": "01234"}, {"zip": "7"}]
    assert "name it attribute.email" in notes[0]


@pytest.mark.parametrize(
    "files",
    [
        {"ann.md": ANN.replace("role: buyer", "roles: [buyer, seller]")},
        {"t.csv": 'name,role,thrift,values\nann,"Buyer, seller",0.5,green\n'},
    ],
)
def test_a_person_may_have_several_roles(read, files):
    agents = Cast(market(2), read(files)[0], 0).seat(0)
    assert (agents["seller"].persona, agents["seller"].attributes["thrift"]) == ("ann", 0.5)
    assert agents["seller"].person == agents["buyer_1"].person != agents["buyer_2"].person


def written_as(ending, keys, folder):
    (folder := folder / "p").mkdir()
    path = folder / f"a.{ending.split()[0]}"
    if ending in ("csv", "tsv", "xlsx"):
        flat = {f"attribute.{k}": v for k, v in keys.pop("attributes", {}).items()}
        rows = [[*keys, *flat], [*map(str, [*keys.values(), *flat.values()])]]
        if ending == "xlsx":
            book = Workbook()
            for row in rows:
                book.active.append(row)
            return book.save(path)
        separator = "," if ending == "csv" else "\t"
        return path.write_text("\n".join(separator.join(f'"{c}"' for c in row) for row in rows))
    toml, yaml = tomlkit.dumps(keys), "".join(f"{k}: {json.dumps(v)}\n" for k, v in keys.items())
    return path.write_text({"toml": toml, "md": f"---\n{yaml}---"}.get(ending, f"+++\n{toml}+++"))


@pytest.mark.parametrize("ending", ["toml", "md", "md with toml", "csv", "tsv", "xlsx"])
@pytest.mark.parametrize(
    "added",
    [
        {"tools": "os.system"},
        {"attributes": {"tools": "os.system"}},
        {"base_url": ELSEWHERE},
        {"endpoints": ELSEWHERE},
        {"api_key": "sk-abc123def456ghi789"},
        {"attributes": {"openai_api_key": "sk-abc123def456ghi789"}},
        {"api_key_env": "HOME"},
    ],
    ids=str,
)
def test_no_file_can_add_a_tool_an_endpoint_or_a_key(read, tmp_path, ending, added):
    written_as(ending, {"role": "buyer", "thrift": 0.5, "values": "green"} | added, tmp_path)
    (key,) = added
    if ending in ("csv", "tsv", "xlsx") and key not in ("attributes", "api_key"):
        cast, notes = read({})
        assert (cast.personas[0].model, len(cast.personas[0].attributes)) == ({}, 2)
        assert f"ignored the column {key!r}" in notes[0]
        return
    with pytest.raises(InputError, match="is not accepted") as caught:
        read({})
    assert "sk-abc" not in str(caught.value)


@pytest.mark.parametrize("ending", ["toml", "md", "md with toml"])
@pytest.mark.parametrize(
    ("model", "said"),
    [
        ({"base_url": ELSEWHERE}, "would send prompts"),
        ({"api_key_env": "HOME"}, "would send prompts and the key in HOME"),
        ({"tools": ["os.system"]}, "unknown key 'model.tools'"),
    ],
)
def test_nor_can_a_file_s_model(read, tmp_path, ending, model, said):
    written_as(
        ending, {"role": "buyer", "thrift": 0.5, "values": "green", "model": model}, tmp_path
    )
    with pytest.raises(InputError, match=said):
        refuse_unnamed(endpoints_in(read({})[0], MODEL), {MODEL.endpoint}, "study")


def test_a_yaml_tag_builds_no_object(read):
    cast, _ = read(with_line("job: !!python/object/apply:os.getcwd []"))
    assert cast.personas[0].attributes["job"] == ""
