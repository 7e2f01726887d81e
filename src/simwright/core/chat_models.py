"""The LangChain chat models that a user passes from Python in place of a `[model]` table.

Such an object holds a key and cannot be journalled. It is therefore replaced by a label as soon as
it arrives, and a table in memory leads from the label back to the object. This module recognises
the objects by their classes' names, so that checking a study does not import LangChain.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import SecretStr

from simwright.core.errors import InputError
from simwright.core.redaction import protect_value

# The key of a `[model]` table that holds the object, or after `ChatModels.labelled` its label.
CHAT_MODEL = "chat_model"
# The fields in which `bind`, `with_config`, `with_retry`, `with_fallbacks` and
# `configurable_fields` keep the models that they wrap.
_WRAPPED_FIELDS = ("bound", "runnable", "fallbacks", "default")
# `init_chat_model` returns the second if the choice of model is left to the `config`.
_MODEL_CLASSES = {"BaseChatModel", "_ConfigurableModel"}
_NAME_FIELDS = ("name", "deployment_name", "model_name", "model", "model_id")
_SAMPLING_FIELDS = (
    *("temperature", "top_p", "top_k", "frequency_penalty", "presence_penalty", "stop"),
    *(
        "max_tokens",
        "max_output_tokens",
        "num_predict",
        "reasoning",
        "reasoning_effort",
        "thinking",
    ),
)
_SECRET_NAME = re.compile(
    r"(api.?key|(access|subscription).key|(api|access|auth|session).token|secret|password"
    r"|authorization)$",
    re.IGNORECASE,
)
_PASSWORD_IN_URL = re.compile(r"://[^/:@]*:([^/@]+)@")
# Keys lie at most this deep in a model's fields, as in `client_kwargs["headers"]["x-api-key"]`.
_MAX_SECRET_DEPTH = 4


class ChatModels:
    """The chat models of one run, by label. Copies share the objects, and pickles omit them."""

    def __init__(self) -> None:
        self._by_label: dict[str, Any] = {}

    def __eq__(self, other: object) -> bool:
        # Settings that hold a table are compared by their labels alone.
        return isinstance(other, ChatModels)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ChatModels, ()

    def __deepcopy__(self, _: object) -> "ChatModels":
        return self

    def get(self, label: str) -> Any:
        """Return the model with this label, or None."""
        return self._by_label.get(label)

    def update(self, other: "ChatModels") -> None:
        """Add the models of another table."""
        self._by_label |= other._by_label

    def add(self, model: object, label: str | None = None) -> str:
        """Add a model and return its label, which by default is its name, numbered if taken."""
        if label is None:
            known = (label for label, other in self._by_label.items() if other is model)
            label = next(known, None) or self._unused_label(_name_of(model))
        for part in parts_of(model):
            for secret in _secrets_in(vars(part), _MAX_SECRET_DEPTH):
                protect_value(secret)
        self._by_label[label] = model
        return label

    def add_named(self, models: object) -> None:
        """Add the models that are passed again, by their labels, to resume a run."""
        if not isinstance(models, Mapping) or not all(map(is_chat_model, models.values())):
            raise InputError(
                "models should be a dict of LangChain chat models, by the names that they have in "
                'the run, as in {"claude-haiku-4-5": model}.'
            )
        for label, model in models.items():
            self.add(model, str(label))

    def labelled(self, value: Any) -> Any:
        """Return what was given for one model, with a label in place of any object."""
        if is_chat_model(value):
            return {CHAT_MODEL: self.add(value)}
        if isinstance(value, Mapping) and is_chat_model(value.get(CHAT_MODEL)):
            return {**value, CHAT_MODEL: self.add(value[CHAT_MODEL])}
        return value

    def labelled_keys(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keys of a study or an experiment, with a label in place of each object."""
        result = dict(keys)
        if "model" in keys:
            result["model"] = self.labelled(keys["model"])
        for key in ("agents", "models"):
            if isinstance(table := keys.get(key), Mapping):
                result[key] = {name: self.labelled(value) for name, value in table.items()}
        if "personas" in keys:
            result["personas"] = self._labelled_personas(keys["personas"])
        return result

    def _labelled_personas(self, personas: Any) -> Any:
        if isinstance(personas, list | tuple):
            items = map(self._labelled_personas, personas)
            return [one for item in items for one in (item if isinstance(item, list) else [item])]
        if isinstance(personas, Mapping) and "model" in personas:
            return {**personas, "model": self.labelled(personas["model"])}
        # A data frame's cells are read as text, which an object would not survive.
        if "model" in getattr(personas, "columns", ()) and any(
            map(is_chat_model, personas["model"])
        ):
            return self._labelled_personas(personas.to_dict("records"))
        return personas

    def _unused_label(self, name: str) -> str:
        label, number = name, 1
        while label in self._by_label:
            number += 1
            label = f"{name}-{number}"
        return label


def is_chat_model(value: object) -> bool:
    """Return whether the value is a LangChain chat model, or a standard wrapper of chat models."""
    classes = _langchain_classes(value)
    if classes & _MODEL_CLASSES:
        return True
    wrapped = _wrapped(value) if "Runnable" in classes else []
    return bool(wrapped) and all(map(is_chat_model, wrapped))


def parts_of(model: object) -> Iterator[Any]:
    """Yield a model and all that it wraps, from the outside in, with its fallbacks last."""
    yield model
    if not _langchain_classes(model) & _MODEL_CLASSES:
        for inner in _wrapped(model):
            yield from parts_of(inner)


def sampling_of(model: object) -> dict[str, str]:
    """Return, as text, the usual settings of a chat model that shape its replies."""
    found: dict[str, Any] = {}
    for part in parts_of(model):
        fields = vars(part)
        # What a wrapper has bound takes precedence over the fields of the model inside.
        found = {**fields, **fields.get("_default_config", {}), **fields.get("kwargs", {}), **found}
    return {name: str(found[name]) for name in _SAMPLING_FIELDS if found.get(name) is not None}


def _langchain_classes(value: object) -> set[str]:
    return {cls.__name__ for cls in type(value).__mro__ if cls.__module__.startswith("langchain")}


def _wrapped(wrapper: object) -> list[object]:
    fields = vars(wrapper)
    values = (fields[name] for name in _WRAPPED_FIELDS if name in fields)
    return [one for value in values for one in (value if isinstance(value, list) else [value])]


def _name_of(model: object) -> str:
    """Return the name that a model has at its provider, or else the name of its class."""
    inner = next(part for part in parts_of(model) if _langchain_classes(part) & _MODEL_CLASSES)
    fields = vars(inner).get("_default_config") or vars(inner)
    names = (fields.get(field) for field in _NAME_FIELDS)
    return next((name for name in names if name and isinstance(name, str)), type(inner).__name__)


def _secrets_in(fields: Mapping[Any, Any], depth: int) -> Iterator[str]:
    for name, value in fields.items():
        if isinstance(value, SecretStr):
            yield value.get_secret_value()
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            # The last word, since a header's value starts with its scheme, such as "Bearer".
            yield from value.split()[-1:]
        elif isinstance(value, str):
            yield from _PASSWORD_IN_URL.findall(value)
        elif isinstance(value, Mapping) and depth:
            yield from _secrets_in(value, depth - 1)
