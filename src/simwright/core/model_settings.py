"""The `[model]` table: which endpoint to call, how, and how much may be spent there."""

import os
import re
from collections.abc import Mapping
from typing import Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    field_validator,
    model_validator,
)

from simwright.core.chat_models import CHAT_MODEL, ChatModels
from simwright.core.errors import InputError
from simwright.core.redaction import REDACTED, protect, redact

_HIDDEN = "<hidden>"
_EXAMPLE_URL = "http://127.0.0.1:8080/v1"
# The placeholder for the key, for a gateway that expects it in the address.
KEY_IN_URL = "{key}"
# Recognises a typical key in an address even if no environment variable holds it.
_KEY_LIKE_SEGMENT = re.compile(r"(?<=/)sk-[\w-]{16,}")
# The only query that an address may have. Azure's older endpoints need it, and it is no secret.
_API_VERSION = re.compile(r"\?api-version=(\d{4}-\d\d-\d\d(-preview)?|preview|v\d)$")
# Room for any answer that a role asks for, and for a short thought before it.
DEFAULT_REPLY_TOKENS = 2000
# These apply to the whole run, so an agent's model cannot set them.
CAPS = ("max_calls", "max_tokens", "max_cost")


class EndpointSettings(BaseModel):
    """A server's address, and the environment variable that holds its key, if it needs one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    base_url: str
    """An http or https address with no user, password or key, and no query but Azure's
    `?api-version=`. If a gateway wants the key in its path, write `{key}` there."""
    api_key_env: str | None = None
    """The name of the environment variable that holds the key."""

    @property
    def endpoint(self) -> "EndpointSettings":
        """These settings reduced to the address and the key's variable."""
        return EndpointSettings.model_construct(
            base_url=self.base_url, api_key_env=self.api_key_env
        )

    def check_address(self, table: str = "model") -> None:
        """Raise `InputError` if the address contains a key.

        This is not a validator, because stored runs with such an address must still load.
        """
        if (shown := _without_keys(self.base_url)) != self.base_url:
            raise InputError(
                f"{table}.base_url is {shown}, so a key would be written to the run's folder. "
                f"Write {KEY_IN_URL} in its place, and name the key's variable in api_key_env."
            )

    def read_key(self, table: str = "model") -> str | None:
        """Return the key, or None if no variable is named. Errors refer to the table as `table`.

        Raise `InputError` if the variable holds no valid key, or if the address contains one.
        """
        self.check_address(table)
        if self.api_key_env is None:
            if KEY_IN_URL in self.base_url:
                raise InputError(
                    f"{table}.base_url holds {KEY_IN_URL}, but no key is named for it. "
                    'Add the name of its variable, as in api_key_env = "MY_KEY".'
                )
            return None
        key = os.environ.get(self.api_key_env, "").strip()
        if not key:
            raise InputError(
                f"{table}.api_key_env names {self.api_key_env}, which is not set. Export it, "
                "or remove api_key_env if the endpoint needs no key."
            )
        if not re.fullmatch(r"[!-~]+", key):
            raise InputError(
                f"{self.api_key_env} holds a space or a character that no key has. Set it again."
            )
        return key

    @model_validator(mode="before")
    @classmethod
    def _refuse_literal_key(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping) and "api_key" in keys:
            raise ValueError(
                "api_key is not accepted, because a study is copied and shared. Put the key in an "
                'environment variable and name that, as in api_key_env = "MY_KEY".'
            )
        return keys

    @model_validator(mode="before")
    @classmethod
    def _hide_secrets(cls, keys: Any) -> Any:
        """Mask secrets, since a validation error quotes its input. Defined last, it runs first."""
        if not isinstance(keys, Mapping):
            return keys
        return {
            key: _HIDDEN if key not in cls.model_fields or _is_secret(key, value) else value
            for key, value in keys.items()
        }

    @field_validator("api_key_env")
    @classmethod
    def _check_variable_name(cls, name: str | None) -> str | None:
        if name == _HIDDEN:
            raise ValueError(
                "this is not the name of an environment variable, and may be the key itself. "
                'Export the key, and give the name of its variable, such as "MY_KEY".'
            )
        if name:
            protect(name)
        return name

    @field_validator("base_url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if not url and CHAT_MODEL in cls.model_fields:
            return url
        if url == _HIDDEN:
            raise ValueError(
                "the address holds a user, a password or a query, which would be written to the "
                "run's folder. Remove it, and name a variable for the key in api_key_env. Only "
                "?api-version= may stay."
            )
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or re.search(r"[\s\x00-\x1f]", url):
            raise ValueError(
                f"{url!r} is not an http or https address. Write it as {_EXAMPLE_URL!r}."
            )
        address, mark, query = url.partition("?")
        if address.rstrip("/").endswith("/chat/completions"):
            raise ValueError("leave /chat/completions off the address: it is added to each call.")
        return address.rstrip("/") + mark + query


class ModelSettings(EndpointSettings):
    """An OpenAI-compatible endpoint or a LangChain chat model. Its fields hold no secret."""

    _chat_models: ChatModels = PrivateAttr(default_factory=ChatModels)

    name: str = Field(min_length=1)
    """The model's name at the endpoint."""
    chat_model: str | None = Field(default=None, min_length=1, exclude_if=lambda label: not label)
    """In Python: a LangChain chat model, in place of `name`, `base_url` and `api_key_env`. A run
    stores only its name."""
    max_calls: int = Field(default=500, ge=0)
    """The cap on the whole run's calls."""
    max_tokens: int | None = Field(default=None, ge=0)
    """The cap on the whole run's input and output tokens together."""
    max_cost: float | None = Field(default=None, ge=0)
    """The cap on the whole run's cost. It needs prices."""
    input_price: float | None = Field(default=None, ge=0)
    """The price of a million input tokens, in any currency. Give both prices or neither."""
    output_price: float | None = Field(default=None, ge=0)
    """The price of a million output tokens."""
    concurrency: int = Field(default=8, ge=1, le=1000)
    """The most requests in flight at `base_url`."""
    requests_per_minute: float | None = Field(default=None, gt=0)
    """The most requests that start at `base_url` in a minute, retries included."""
    reply_tokens: int | None = Field(default=None, ge=1)
    """The limit on one reply, thinking included. By default it is 2,000, and rises as far as 32,000
    if thinking uses it up. A `chat_model` keeps its own limit, unless tokens or cost are capped."""
    reply_tokens_parameter: Literal["max_completion_tokens", "max_tokens"] | None = None
    """The name under which that limit is sent. By default it is the first for OpenAI and Azure, and
    the second elsewhere. If the server rejects one, the other is sent."""
    temperature: float | None = Field(default=None, ge=0)
    """The sampling temperature. By default it is not sent."""
    top_p: float | None = Field(default=None, gt=0, le=1)
    """The threshold of nucleus sampling. By default it is not sent."""
    send_seed: bool = False
    """Whether to send a `seed`, derived from the run's seed and the call's place in the run."""
    send_schema: bool = True
    """Whether to send the reply's JSON schema as `response_format`, besides in the prompt."""
    send_tools: bool = True
    """Whether to offer the chat's tools natively. If false, calls are read from JSON."""
    timeout: float = Field(default=120, gt=0)
    """The total seconds that one request may take."""
    retries: int = Field(default=4, ge=0, le=20)
    """How often a request is repeated after a temporary fault."""
    retry_wait: float = Field(default=1, ge=0)
    """The seconds before the first retry. The wait doubles each time."""
    repairs: int = Field(default=2, ge=0, le=10)
    """How often a question is asked again after an unusable reply."""
    context_chars: int = Field(default=6000, ge=200)
    """The length to which a history, conversation, description or value shown to an agent is cut.
    The model is told of each cut."""

    @property
    def described(self) -> str:
        """The model's name, with its address if it has one, for a message."""
        return self.name if self.chat_model else f"{self.name} at {self.base_url}"

    @property
    def server(self) -> str:
        """What `concurrency` and `requests_per_minute` apply to: an address or a chat model."""
        return self.chat_model or self.base_url

    @property
    def first_reply_limit(self) -> int:
        """The limit on a reply until thinking has used it up."""
        return self.reply_tokens or DEFAULT_REPLY_TOKENS

    @property
    def chat_models(self) -> ChatModels:
        """The objects that `chat_model` may name, here and in settings that override these."""
        return self._chat_models

    def read_key(self, table: str = "model") -> str | None:
        """Return the key, if any. Raise `InputError` if it or the chat model is missing."""
        if self.chat_model and self._chat_models.get(self.chat_model) is None:
            argument = "model=..." if table == "model" else f"models={{{self.chat_model!r}: ...}}"
            raise InputError(
                f"{table} is the LangChain chat model {self.chat_model}, which only Python can "
                f"supply, since a run stores just its name. Pass the object as {argument} to "
                "simwright.resume, or to the call that opens or starts the run."
            )
        return super().read_key(table)

    def cost(self, input_tokens: int, output_tokens: int) -> float | None:
        """Return the cost of these tokens, or None if there are no prices."""
        if self.input_price is None or self.output_price is None:
            return None
        return (input_tokens * self.input_price + output_tokens * self.output_price) / 1e6

    def overridden(self, keys: Mapping[str, Any]) -> "ModelSettings":
        """Return these settings with `keys` replaced, as for one agent's model.

        Another server does not inherit the key, and another model does not inherit the prices.
        Raise `ValueError` if `keys` is invalid or sets a cap.
        """
        for cap in CAPS:
            if cap in keys:
                raise ValueError(
                    f"{cap} caps the whole run, and not one agent's model. "
                    "Move it to the study's [model] table."
                )
        settings = ModelSettings.model_validate(merged_model_keys(self.model_dump(), keys))
        settings.chat_models.update(self._chat_models)
        return settings

    @model_validator(mode="wrap")
    @classmethod
    def _take_chat_model(
        cls, value: Any, validate: ModelWrapValidatorHandler["ModelSettings"]
    ) -> "ModelSettings":
        """Accept a chat model, alone or under `chat_model`, and keep it out of the fields."""
        keys = (chat_models := ChatModels()).labelled(value)
        if isinstance(keys, Mapping) and (label := keys.get(CHAT_MODEL)) is not None:
            if not isinstance(label, str):
                raise ValueError(
                    f"chat_model is a {type(label).__name__}. Give a LangChain chat model, such "
                    'as init_chat_model("anthropic:claude-haiku-4-5").'
                )
            if keys.get("base_url") or keys.get("api_key_env"):
                raise ValueError(
                    "a chat_model has its own address and key. Remove base_url and api_key_env."
                )
            keys = {"name": label, **keys, "base_url": ""}
        settings = validate(keys)
        if not (settings.base_url or settings.chat_model):
            raise ValueError(f"base_url is empty. Give an address, such as {_EXAMPLE_URL!r}.")
        settings.chat_models.update(chat_models)
        return settings

    @model_validator(mode="after")
    def _check_prices(self) -> "ModelSettings":
        if (self.input_price is None) != (self.output_price is None):
            missing = "input_price" if self.input_price is None else "output_price"
            raise ValueError(f"{missing} is missing. Give both prices or neither.")
        if self.max_cost is not None and self.input_price is None:
            raise ValueError(
                f"max_cost needs the prices of {self.name}. Give its input_price and output_price "
                "for a million tokens, which are 0 if it is free."
            )
        return self


def has_only_caps(table: object) -> bool:
    """Return whether a `[model]` table names no model, and holds only limits and prices."""
    allowed = {*CAPS, "input_price", "output_price", "concurrency"}
    return isinstance(table, Mapping) and bool(table) and table.keys() <= allowed


def caps_alone(table: Mapping[str, Any]) -> ModelSettings:
    """Return the settings that cap a run whose only calls are those of tools and users' agents.

    Their code may not be safe in threads, so they move one at a time unless the table says so.
    """
    return ModelSettings.model_validate({"concurrency": 1, **table, CHAT_MODEL: "your own agents"})


def merged_model_keys(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two `[model]` tables. Another server does not inherit the key, nor a model prices.

    Raise `InputError` if only the name of a chat model changes, which would mislabel its replies.
    """
    inherited = dict(before)
    if (label := after.get(CHAT_MODEL)) is not None:
        dropped = ["base_url", "api_key_env"]
        if label != before.get(CHAT_MODEL) and "name" in before:
            dropped += ["name", "input_price", "output_price"]
        inherited = {key: value for key, value in before.items() if key not in dropped}
    elif after.get("base_url"):
        inherited.pop(CHAT_MODEL, None)
        if before.get("base_url") and _server(after["base_url"]) != _server(before["base_url"]):
            inherited["api_key_env"] = None
    elif before.get(CHAT_MODEL) and after.get("name", before.get("name")) != before.get("name"):
        raise InputError(
            f"the name {after['name']!r:.60} cannot choose another model, since the run's model is "
            "a LangChain chat model. Pass another chat model, or give a base_url beside the name."
        )
    if isinstance(name := before.get("name"), str) and after.get("name", name) != name:
        inherited["input_price"] = inherited["output_price"] = None
    return inherited | dict(after)


def _server(url: object) -> list[str]:
    """Return an address's scheme, host and port."""
    return str(url).split("/")[:3]


def _is_secret(key: object, value: object) -> bool:
    if key == "base_url":
        return re.search(r"^[^/]*(//)?[^/]*@|[?#]", _API_VERSION.sub("", str(value))) is not None
    return key == "api_key_env" and value is not None and not _is_variable_name(str(value))


def _without_keys(url: str) -> str:
    """Redact keys in the path only, since a local server's dummy key is often its host name."""
    server = "/".join(_server(url))
    path = url.removeprefix(server)
    return server + _KEY_LIKE_SEGMENT.sub(REDACTED, redact(path, vocabulary=path))


def _is_variable_name(text: str) -> bool:
    """Return whether the text looks like a variable's name and not a key.

    Many keys are valid identifiers too, but names break into short words.
    """
    return re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) is not None and not any(
        len(word) >= 24 or (len(word) >= 14 and re.search(r"\d\D", word))
        for word in text.split("_")
    )
