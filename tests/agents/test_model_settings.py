import pytest
from pydantic import ValidationError

from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings

GOOD = {"name": "m", "base_url": "http://127.0.0.1:8080/v1"}
SECRET = "a1B2c3D4e5F6g7H8i9"


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"api_key": SECRET}, "environment variable"),
        ({"apikey": SECRET}, "Extra inputs"),
        ({"api_key_env": f"sk-{SECRET}"}, "may be the key itself"),
        ({"api_key_env": f"hf_{SECRET}"}, "may be the key itself"),
        ({"base_url": f"http://me:{SECRET}@127.0.0.1/v1"}, "api_key_env"),
        ({"base_url": f"me:{SECRET}@127.0.0.1/v1"}, "api_key_env"),
        ({"base_url": f"http://127.0.0.1/v1?key={SECRET}"}, "api_key_env"),
    ],
)
def test_a_secret_in_the_settings_is_refused_and_not_quoted(given, advice):
    with pytest.raises(ValidationError, match=advice) as caught:
        ModelSettings(**GOOD | given)
    assert SECRET not in repr(caught.value.errors())


@pytest.mark.parametrize(
    "url",
    ["", "127.0.0.1:80", "file:///v1", "http://127.0.0.1:x", "http://127.0.0.1/chat/completions"],
)
def test_an_unusable_address_is_refused(url):
    with pytest.raises(ValidationError, match="address"):
        ModelSettings(name="m", base_url=url)


def test_there_is_no_default_address():
    with pytest.raises(ValidationError, match="base_url"):
        ModelSettings(name="m")


@pytest.mark.parametrize("name", ["MY_KEY", "key2", "AZURE_OPENAI_GPT4O_PRODUCTION_API_KEY"])
def test_the_key_is_read_from_the_named_variable(name, monkeypatch):
    settings = ModelSettings(**GOOD, api_key_env=name)
    monkeypatch.setenv(name, SECRET)
    assert settings.read_key() == SECRET
    monkeypatch.setenv(name, "two\nlines")
    with pytest.raises(InputError, match=name):
        settings.read_key()


PRICED = GOOD | {"input_price": 2, "output_price": 10}


def test_cost_is_by_the_million_tokens_and_unknown_without_prices():
    assert ModelSettings(**PRICED).cost(500_000, 100_000) == 2
    assert ModelSettings(**GOOD, input_price=0, output_price=0).cost(5, 5) == 0
    assert ModelSettings(**GOOD).cost(5, 5) is None


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"input_price": 1}, "output_price is missing"),
        ({"output_price": 0}, "input_price is missing"),
        ({"max_cost": 5}, "max_cost needs the prices of m"),
        ({"concurrency": 0}, "concurrency"),
        ({"requests_per_minute": 0}, "requests_per_minute"),
    ],
)
def test_unusable_prices_and_limits_are_refused(given, advice):
    with pytest.raises(ValidationError, match=advice):
        ModelSettings(**GOOD | given)


@pytest.mark.parametrize(
    ("keys", "variable"),
    [
        ({"name": "other"}, "MY_KEY"),
        ({"base_url": "http://127.0.0.1:8080/v2"}, "MY_KEY"),
        ({"base_url": "http://127.0.0.1:8081/v1"}, None),
        ({"base_url": "https://127.0.0.1:8080/v1"}, None),
        ({"base_url": "http://127.0.0.1:8081/v1", "api_key_env": "ITS_KEY"}, "ITS_KEY"),
    ],
)
def test_a_key_follows_an_override_only_to_the_same_server(keys, variable):
    assert ModelSettings(**GOOD, api_key_env="MY_KEY").overridden(keys).api_key_env == variable


def test_prices_follow_an_override_only_to_the_same_model():
    study = ModelSettings(**PRICED, timeout=7)
    assert study.overridden({}) == study
    assert study.overridden({"name": "m", "temperature": 1}).input_price == 2
    other = study.overridden({"name": "other"})
    assert (other.cost(1, 1), other.timeout) == (None, 7)
    with pytest.raises(ValueError, match="prices of other"):
        ModelSettings(**PRICED, max_cost=1).overridden({"name": "other"})


@pytest.mark.parametrize("cap", ["max_calls", "max_tokens", "max_cost"])
def test_a_cap_is_no_override(cap):
    with pytest.raises(ValueError, match=rf"{cap} caps the whole run.*\[model\]"):
        ModelSettings(**PRICED).overridden({cap: 5})


@pytest.mark.parametrize("key", ["api_key", "apikey", "api_key_env"])
def test_a_secret_in_an_override_is_not_quoted(key):
    with pytest.raises(ValidationError) as caught:
        ModelSettings(**GOOD).overridden({key: f"sk-{SECRET}", "input_price": 1})
    assert SECRET not in repr(caught.value.errors())
