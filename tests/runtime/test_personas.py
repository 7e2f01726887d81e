from dataclasses import replace

import pytest
from openpyxl import Workbook

from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings
from simwright.core.variables import Real
from simwright.runtime.personas.cast import read_cast
from support.market import market

HERE, THERE = "http://127.0.0.1:1/v1", "http://127.0.0.1:2/v1"
MODEL = ModelSettings(name="main", base_url=HERE)
SECRET = "sk-abc123def456ghi789jkl012mno345"
ATTRIBUTES = '[attributes]\nthrift = 0.5\nvalues = "green"\n'
BUYER = 'role = "buyer"\n' + ATTRIBUTES
TABLE = "name,weight,thrift,values\nsaver,3,0.9,plain\nspender,1,0.1,green\n"


@pytest.fixture
def read(tmp_path):
    def read(files, personas=None, agents=None, model=None, world=None):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        given = list(files) if personas is None else personas
        return read_cast(world or market(4), given, agents, model, tmp_path)

    return read


def brief(cast):
    return [(p.name, p.weight, *p.attributes.values()) for p in cast.personas]


def test_a_file_is_named_after_itself_and_a_rule_ignores_its_text(read):
    cast, model, notes = read({"saver.toml": 'text = "You save."\n' + BUYER})
    (persona,) = cast.personas
    assert (persona.name, persona.text, persona.source) == ("saver", "You save.", "saver.toml")
    assert (persona.model, cast.models, model) == ("rule", {"seller": "rule"}, None)
    assert "ignores the text of saver (saver.toml)" in notes[0]
    assert read({}, "saver.toml", model=MODEL)[2] == []


def test_a_key_typed_at_the_end_of_a_file_is_moved_up(read):
    cast, _, notes = read({"p.toml": BUYER + "weight = 2\n"})
    assert cast.personas[0].weight == 2
    assert "weight is below [attributes]" in notes[0]


def test_a_folder_gives_its_files_and_tables_in_order(read):
    junk = dict.fromkeys(["p/.a.toml", "p/~$b.xlsx", "p/c.toml.txt"], "?")
    cast, _, notes = read({"p/b.csv": TABLE, "p/a.toml": BUYER} | junk, "p", world=market(2))
    assert [p.source for p in cast.personas] == ["p/a.toml", "p/b.csv, row 2", "p/b.csv, row 3"]
    assert "c.toml.txt: skipped" in notes[0]
    assert "drawn once from 3 personas by weight" in notes[1]


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        "\ufeffOur survey\n\nName;Weight;Thrift;Values\nsaver;3;0,9;Plain\nspender;1;0,1; green \n",
        "role\tvalues\tthrift\tname\tweight\nBuyer\tplain\t90%\tsaver\t3\n"
        "buyer\tgreen\t10%\tspender\t1\n",
        TABLE + "Total,4,1.0,\nSource: our own survey,,,\n",
    ],
)
def test_a_table_is_read_as_people_save_it(read, table):
    cast, _, notes = read({"t.csv": table})
    assert brief(cast) == [("saver", 3, 0.9, "plain"), ("spender", 1, 0.1, "green")]
    assert "share the 4 seats of buyer" in notes[-1]


def test_a_workbook_dicts_and_a_frame_agree(read, tmp_path):
    book = Workbook()
    for row in (["thrift", "values", "wieght"], [0.9, "plain", 2]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    cast, _, notes = read({}, "t.xlsx")
    assert brief(cast) == [("t_1", 1, 0.9, "plain")]
    assert notes == ["t.xlsx: ignored the column 'wieght'. Did you mean 'weight'?"]
    own = {"thrift": 0.9, "values": "plain"}

    class Frame:
        def to_dict(self, orient):
            return [own | {"text": float("nan")}]

    for given in ([{"role": "buyer", "attributes": own}], [{"role": "buyer", **own}], Frame()):
        (persona,) = read({}, given)[0].personas
        assert (persona.attributes, persona.text) == (own, "")


def test_an_attribute_may_be_called_weight(read):
    world = market(attributes={"weight": Real(40, 150)})
    cast = read({"t.csv": "weight,persona_weight\n80,2\n"}, world=world)[0]
    assert brief(cast) == [("t_1", 2, 80)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BUYER.replace("buyer", "byer"), "role is 'byer'.* Did you mean 'buyer'"),
        (ATTRIBUTES, "role is missing"),
        (BUYER.replace("thrift = 0.5", ""), "attributes.thrift is missing. Give a number from 0"),
        (BUYER.replace("thrift", "thirft"), "attributes.thirft .* Did you mean 'thrift'"),
        (BUYER.replace("0.5", "1.5"), "attributes.thrift is 1.5. Give a number from 0 to 1"),
        (BUYER.replace("0.5", "nan"), "attributes.thrift is nan"),
        (BUYER.replace("0.5", "9" * 400), "attributes.thrift is 999"),
        (BUYER.replace("green", "blue"), "attributes.values is 'blue'. Give one of green, plain"),
        *((f"weight = {w}\n" + BUYER, "weight is") for w in ("0", "-1", "inf", "true", '"a"')),
        ("format = 2\nnew = 1\n" + BUYER, "format is 2.* Upgrade"),
        ('txt = "a"\n' + BUYER, "unknown key 'txt'. Did you mean 'text'"),
        ("text = 3\n" + BUYER, "text should be text"),
        ('name = "a\\u001b"\n' + BUYER, "name is"),
        ('prompt = "{{ sees.wether }}"\n' + BUYER, "prompt: line 1: .*'weather'"),
        ('prompt = "mine.jinja"\n' + BUYER, "prompt is .* prompt_file"),
        ('prompt_file = "none.jinja"\n' + BUYER, "prompt_file: There is no prompt file"),
        ('prompt_file = "../other.txt"\n' + BUYER, "prompt_file is"),
        ('prompt_file = "p.toml"\n' + BUYER, "prompt_file is"),
        ('model = "other"\n' + BUYER, "model asks for a model, but there is no endpoint"),
        ("model = 3\n" + BUYER, "model should be"),
        (f'api_key = "{SECRET}"\n' + BUYER, "api_key is not accepted"),
        (BUYER + f'api_key = "{SECRET}"', "api_key is not accepted"),
        (BUYER + f'[model]\napi_key = "{SECRET}"', "api_key is not accepted"),
        *(
            (BUYER + f'[model]\nname = "m"\nbase_url = "{THERE}"\n{line}', said)
            for line, said in [
                (f'api_key_env = "{SECRET}"', "may be the key itself"),
                (f'token = "{SECRET}"', "unknown key 'model.token'"),
            ]
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_file_is_refused_with_its_name_and_key(read, text, said):
    with pytest.raises(InputError, match=rf"^p\.toml: .*{said}") as caught:
        read({"p.toml": text})
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (TABLE.replace("0.1", "1.1"), "row 3: attributes.thrift is 1.1"),
        (TABLE.replace("0.1", ""), "row 3: thrift is empty"),
        (TABLE.replace("green", "gren"), "row 3: values is 'gren'. Did you mean 'green'"),
        (TABLE.replace(",1,", ",,"), "row 3: weight is empty"),
        (TABLE.replace(",1,", ",-1,"), "row 3: weight is -1"),
        (TABLE.replace("spender", "saver"), "row 3: name is 'saver', as it is in t.csv, row 2"),
        (TABLE.replace("thrift", "thirft"), "thrift is missing.* Rename 'thirft'"),
        ("role,thrift,values\nbyer,0.5,green\n", "row 2: role is 'byer'"),
        ("name,text\na,b\n", "no column for role"),
        ("a,b\n1,2\n", "no header"),
        ("thrift,values\n", "no personas"),
        (f"thrift,values,api_key\n0.5,green,{SECRET}\n", "api_key is not accepted"),
    ],
)
def test_a_faulty_table_is_refused_with_its_row(read, table, said):
    with pytest.raises(InputError, match=rf"t\.csv.*{said}") as caught:
        read({"t.csv": table})
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("personas", "agents", "said"),
    [
        ("peple", None, "Did you mean 'people'"),
        ("people", None, "has no file"),
        (3, None, "personas is 3"),
        ([], "model", "agents asks for a model, but there is no endpoint"),
        ([], "other", "agents should be"),
        ([], {"byer": "rule"}, r"agents\.byer.* Did you mean 'buyer'"),
    ],
)
def test_a_faulty_study_key_is_refused(read, personas, agents, said):
    with pytest.raises(InputError, match=said):
        read({"people/README.md": ""}, personas, agents)


def test_a_role_without_a_rule_needs_a_model(read):
    world = market(rule=None)
    with pytest.raises(InputError, match=r"^the role buyer has no rule.* Add a \[model\]"):
        read({}, world=world)
    with pytest.raises(InputError, match=r'^p\.toml: model is "rule", but the role buyer has no'):
        read({"p.toml": 'model = "rule"\n' + BUYER}, model=MODEL, world=world)


def test_a_persona_beats_agents_which_beats_the_default(read):
    files = {"a.toml": BUYER, "b.toml": 'model = "rule"\n' + BUYER}
    files["c.toml"] = BUYER + f'[model]\nname = "main"\nbase_url = "{HERE}"\ntemperature = 0.5'
    cast, model, _ = read(files, agents={"buyer": "other"}, model=MODEL)
    assert [p.model for p in cast.personas] == [{"name": "other"}, "rule", {"temperature": 0.5}]
    assert (cast.models, model) == ({"seller": {}}, MODEL)


def test_the_first_whole_model_holds_the_caps_and_lends_nothing(read, monkeypatch):
    monkeypatch.setenv("OWN_KEY", "k")
    first = f'name = "a"\nbase_url = "{HERE}"\nmax_calls = 9\ntop_p = 0.5\napi_key_env = "OWN_KEY"'
    second = f'name = "b"\nbase_url = "{THERE}"\napi_key_env = "OWN_KEY"\n'
    files = {"a.toml": f"{BUYER}[model]\n{first}", "b.toml": f"{BUYER}[model]\n{second}"}
    cast, model, notes = read(files)
    assert (model.name, model.max_calls, cast.models) == ("a", 9, {"seller": "rule"})
    own = model.overridden(cast.personas[1].model)
    assert (own.base_url, own.top_p, own.api_key_env) == (THERE, None, "OWN_KEY")
    assert f"b.toml adds the endpoint {THERE}, which is sent prompts and the key in" in notes[-1]
    with pytest.raises(InputError, match=r"b\.toml: model\.max_calls caps the whole run"):
        read(files | {"b.toml": files["b.toml"] + "max_calls = 3"})


def test_a_cap_on_cost_needs_every_model_s_prices(read):
    priced = MODEL.model_copy(update={"max_cost": 1, "input_price": 1, "output_price": 2})
    with pytest.raises(InputError, match=r"agents\.buyer: max_cost needs the prices of other"):
        read({}, agents={"buyer": "other"}, model=priced)


def test_a_prompt_file_is_kept_as_text_and_named_in_errors(read):
    files = {
        "p/a.toml": 'prompt_file = "a.jinja"\ntext = "Hi."\n' + BUYER,
        "p/a.jinja": "{{ name }}",
    }
    cast, _, notes = read(files, "p", model=MODEL)
    assert cast.personas[0].prompt == "{{ name }}"
    assert "leaves out the text" in notes[0]
    with pytest.raises(InputError, match=r"p/a\.toml \(a\.jinja\): prompt: line 1"):
        read({"p/a.jinja": "{{ nme }}"}, "p")


def test_a_role_s_prompt_is_checked_only_if_a_model_plays_it(read):
    world = market(prompt="contest_contestant")
    read({}, world=world)
    with pytest.raises(InputError, match=r"role 'buyer': prompt: line \d+: unknown field 'sees\."):
        read({}, model=MODEL, world=world)
    read({}, model=MODEL, world=replace(market(), begin=lambda scene, rng: 1 / 0))
