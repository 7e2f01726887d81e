"""Decides which model or rule plays each persona, and checks that its endpoint is allowed.

Personas are shared between people, so a persona alone must never decide where a key or a prompt is
sent. It may use only an endpoint and a key that its study names together: in `[model]`, in a role's
model or in `[[endpoints]]`.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from simwright.core.chat_models import CHAT_MODEL
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.model_settings import CAPS, EndpointSettings, ModelSettings
from simwright.core.persona import RULE, CastList
from simwright.runtime.spec import StudySpec, explain_errors

MODEL = "model"
# Identifies the note that reports an endpoint beyond the study's.
ADDS_ENDPOINT = "adds the endpoint"
# Starts a stored note, from which a resume learns that the run's model came from a persona.
NO_STUDY_MODEL = "The study has no [model]"
# A cast may have thousands of personas, so a refusal names only the first few.
_MAX_SOURCES_SHOWN = 3
_ENDPOINT_KEYS = tuple(EndpointSettings.model_fields)


def player_keyword(value: object) -> str | None:
    """Return `RULE` or `MODEL` if the value is that word, in any case and singular or plural."""
    word = value.strip().casefold().removesuffix("s") if isinstance(value, str) else None
    return word if word in (RULE, MODEL) else None


class ModelChoice:
    """Resolves `model` values against the run's model, and collects `notes` for the user.

    `run_model` is the study's model or, if it has none, the first complete model that is resolved.
    """

    def __init__(self, study: ModelSettings | None) -> None:
        self._study = study
        self.run_model = study
        self.notes: list[str] = []
        self._cache: dict[str, Json] = {}
        self._endpoints_seen = {(study.base_url, study.api_key_env)} if study else set()

    def for_storage(self, value: Any, source: str, key: str) -> str | Json:
        """Return `RULE`, or the keys that differ from `run_model`. Errors name `source`."""
        if player_keyword(value) == RULE:
            return RULE
        if (text := repr(value)) not in self._cache:
            try:
                self._cache[text] = self._keys_to_store(self._resolve(value, source or key, key))
            except InputError as error:
                raise InputError(f"{source}: {error}" if source else str(error)) from None
        return self._cache[text]

    def _resolve(self, value: Any, location: str, key: str) -> ModelSettings:
        keys = _written_keys(value, key)
        if self._study is None and keys.keys().isdisjoint({"base_url", "api_key", CHAT_MODEL}):
            raise InputError(
                f"{key} asks for a model, but there is no endpoint. Add a [model] table to the "
                f'study, with name and base_url, or write {key} = "rule".'
            )
        try:
            settings = (
                self._study.overridden(keys) if self._study else ModelSettings.model_validate(keys)
            )
        except ValidationError as error:
            raise InputError(explain_errors(error, ModelSettings, key)) from None
        except ValueError as error:
            raise InputError(f"{key}.{error}") from None
        if self.run_model is None:
            self.run_model = settings
            self.notes.append(
                f"{NO_STUDY_MODEL}, so the model in {location} sets the caps of the run."
            )
        for cap in CAPS:
            if cap in keys and keys[cap] != getattr(self.run_model, cap):
                raise InputError(
                    f"{key}.{cap} caps the whole run, and not one agent's model. "
                    "Move it to the study's [model] table."
                )
        if self.run_model.max_cost is not None and settings.input_price is None:
            raise InputError(
                f"{key}: max_cost needs the prices of {settings.name}. Give its input_price and "
                "output_price, which may be 0."
            )
        self._note_endpoint(settings, location)
        return settings

    def _note_endpoint(self, settings: ModelSettings, location: str) -> None:
        endpoint = settings.base_url, settings.api_key_env
        if not settings.chat_model and endpoint not in self._endpoints_seen:
            self._endpoints_seen.add(endpoint)
            key = f"the key in {settings.api_key_env}" if settings.api_key_env else "no key"
            self.notes.append(
                f"{location} {ADDS_ENDPOINT} {settings.base_url}, which is sent prompts and {key}."
            )

    def _keys_to_store(self, settings: ModelSettings) -> Json:
        assert self.run_model
        wanted = settings.model_dump(exclude=set(CAPS))
        keys = {
            key: value for key, value in wanted.items() if value != getattr(self.run_model, key)
        }
        # Another server does not inherit the key, nor another model the prices, so store them.
        named_again = ["api_key_env"] if "base_url" in keys else []
        if settings.chat_model and keys.keys() & {"name", CHAT_MODEL}:
            named_again = ["name", CHAT_MODEL]
        if keys.keys() & {"name", CHAT_MODEL, "input_price", "output_price"}:
            named_again += ["input_price", "output_price"]
        return keys | {key: wanted[key] for key in named_again if wanted[key] is not None}


def with_base_keys(base: Json, value: Any) -> Any:
    """Merge a persona's `model` over `base`, unless it is a rule or names another model."""
    if player_keyword(value) == MODEL:
        return base
    if isinstance(value, Mapping) and not value.keys() & {"name", CHAT_MODEL, *_ENDPOINT_KEYS}:
        return {**base, **value}
    return value


def _written_keys(value: Any, key: str) -> Json:
    if isinstance(value, ModelSettings):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        return dict(value)
    if not isinstance(value, str) or not value.strip():
        raise InputError(
            f'{key} should be "rule", "model", a model\'s name, or a table of [model] keys. '
            "In Python it may also be a LangChain chat model. Give an agent of your own in roles."
        )
    return {} if player_keyword(value) == MODEL else {"name": value.strip()}


def check_endpoints(spec: StudySpec, cast: CastList, *, model_from_study: bool) -> None:
    """Raise `InputError` if the study does not name a persona's endpoint, or a key is not set.

    If `model_from_study` is false, `spec.model` was taken from a persona or a role.
    """
    if (model := spec.model) is None:
        return
    used = endpoints_in(cast, model)
    named = named_endpoints(model if model_from_study else None, spec.agents, spec.endpoints)
    refuse_unnamed(used | {model.endpoint: used.get(model.endpoint, ["The run"])}, named, "study")
    for endpoint in named:
        endpoint.check_address()
    model.read_key()
    for role, keys in cast.models.items():
        if isinstance(keys, dict):
            model.overridden(keys).read_key(f"agents.{role}")
    checked = set()
    for persona in cast.personas:
        if isinstance(persona.model, dict) and repr(persona.model) not in checked:
            checked.add(repr(persona.model))
            model.overridden(persona.model).read_key(f"{persona.source or persona.name}: model")


def check_stored_endpoints(study: Json, spec: StudySpec, cast: CastList) -> None:
    """Run `check_endpoints` for a resumed run. `study` is its record, with any amendments."""
    from_persona = any(note.startswith(NO_STUDY_MODEL) for note in study["notes"])
    in_file = any(key.partition(".")[0] == "model" for key in study.get("source", ()))
    stored = study["spec"]["model"]
    replaced = bool(stored and spec.model and spec.model.base_url != stored["base_url"])
    check_endpoints(spec, cast, model_from_study=in_file or replaced or not from_persona)


def named_endpoints(
    model: ModelSettings | None, tables: object, listed: Sequence[EndpointSettings] | None
) -> set[EndpointSettings]:
    """Return the endpoints of `model`, of the `tables` that override it and of those `listed`."""
    named = {*(listed or ()), *([model.endpoint] if model else ())}
    for table in tables.values() if isinstance(tables, Mapping) else ():
        keys = table.model_dump(exclude_unset=True) if isinstance(table, ModelSettings) else table
        if not isinstance(keys, Mapping):
            continue
        overrides = {key: keys[key] for key in _ENDPOINT_KEYS if key in keys}
        if keys.get(CHAT_MODEL):
            continue
        if model:
            named.add(model.overridden(overrides).endpoint)
        elif "base_url" in overrides:
            named.add(EndpointSettings(**overrides))
    return named


def endpoints_in(cast: CastList, model: ModelSettings) -> dict[EndpointSettings, list[str]]:
    """Return each endpoint that personas use, with the sources of those personas."""
    by_keys: dict[str, EndpointSettings] = {}
    used: dict[EndpointSettings, list[str]] = {}
    for persona in cast.personas:
        if isinstance(persona.model, dict):
            if (keys := repr(persona.model)) not in by_keys:
                by_keys[keys] = model.overridden(persona.model).endpoint
            used.setdefault(by_keys[keys], []).append(persona.source or persona.name)
    return used


def refuse_unnamed(
    used: Mapping[EndpointSettings, Sequence[str]], named: set[EndpointSettings], owner: str
) -> None:
    """Raise `InputError` if an endpoint is used but not named, and show how to name it."""
    # A chat model has no address here, and only the program that runs the study can supply one.
    unnamed = {end: sources for end, sources in used.items() if end.base_url and end not in named}
    if not unnamed:
        return
    problems, lines = [], []
    for endpoint, sources in unnamed.items():
        users = ", ".join(sources[:_MAX_SOURCES_SHOWN])
        if len(sources) > _MAX_SOURCES_SHOWN:
            users += f" and {len(sources) - _MAX_SOURCES_SHOWN:,} more"
        key = f"the key in {endpoint.api_key_env}" if endpoint.api_key_env else "no key"
        problems.append(f"{users} would send prompts and {key} to {endpoint.base_url}.")
        pairs = endpoint.model_dump(exclude_none=True).items()
        lines += ["", "[[endpoints]]"]
        lines += [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in pairs]
    listed = [endpoint.model_dump(exclude_none=True) for endpoint in unnamed]
    advice = (
        f"A persona may use only an endpoint and a key that the {owner} names together. If you "
        f"trust this, pass endpoints={listed} in Python, or add these lines at the end of the "
        f"{owner} file:"
    )
    raise InputError("\n".join([*problems, advice, *lines]))
