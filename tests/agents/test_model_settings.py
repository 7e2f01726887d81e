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
