"""The two guards on the tools: they stay in the workspace, and run only what the user allows.

Every path that a tool is given, or finds in a study, is checked to lie within the workspace.

What code a study would run, and which endpoints it would call, is worked out without running
anything. Each such `Permission` has a *grant*: a digest of exactly that file's content, command or
endpoint. The user's consent is a set of grants, so it covers nothing that is written later.
"""

import contextlib
import hashlib
import json
import os
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simwright.core.descent import POLICY_METHOD
from simwright.core.errors import InputError
from simwright.core.redaction import redact
from simwright.graphs.toolbox.python_source import defined_names
from simwright.runtime.kind import TABLE_KEYS, simulator_tables
from simwright.runtime.program_spec import ProgramSpec, program_keys
from simwright.runtime.progress import printable
from simwright.runtime.simulators import file_and_name, fingerprints
from simwright.runtime.spec import SimulatorSpec, validated
from simwright.runtime.text_files import read_toml

# The keys of a study that may name a data file or a folder.
DATA_KEYS = ("history", "personas", "prompts", "predictions", "recorded_replies", *TABLE_KEYS)
# The keys of a study whose values fill the placeholders of a command.
_PLACEHOLDER_KEYS = ("variables", "parameters", "alternatives", "contexts", "baseline")
# A folder with more entries would take too long to search for links on every call.
_MAX_FOLDER_ENTRIES = 20_000
# The whole answers that approve or decline a plan. "Yes, but make it 100" is neither.
_YES = {"y", "yes", "yes please", "ok", "okay", "go ahead", "yes go ahead", "/yes"}
_YES |= {"approve", "approved", "accept", "true", "sure"}
_NO = {"", "n", "no", "no thanks", "cancel", "stop", "/no", "decline", "reject", "false"}


def resolve_within(root: Path, name: str, what: str, start: Path | None = None) -> Path:
    """Return the real path of `name`, relative to `start` or `root`.

    Raise InputError, which calls the path `what`, if it is absolute or leads outside `root`. Hidden
    files are refused too, since they often hold keys.
    """
    if "\0" not in name and len(name) < 1000 and not name.startswith(("~", "\\")):
        path = Path(os.path.realpath((start or root) / name))
        inside = not Path(name).is_absolute() and path.is_relative_to(root)
        if inside and not any(part.startswith(".") for part in path.relative_to(root).parts):
            return path
    raise InputError(
        f"{what} is {name!r:.200}, which is absolute, hidden or outside the workspace. Give a "
        "relative path within the workspace's folder, and copy the file there if need be."
    )


def check_links(root: Path, folder: Path) -> None:
    """Raise InputError if anything in the folder is a link that leads outside `root`."""
    for count, path in enumerate(folder.rglob("*")):
        if count > _MAX_FOLDER_ENTRIES:
            raise InputError(
                f"{folder.relative_to(root)} holds too many files to be checked for links. Move "
                "those that the study does not need."
            )
        if path.is_symlink():
            resolve_within(root, path.relative_to(root).as_posix(), "A link")


def check_study_paths(root: Path, keys: Mapping[str, Any], folder: Path) -> None:
    """Raise InputError unless all the data that a study in `folder` names lies within `root`."""
    for key, name in data_paths(keys):
        path = resolve_within(root, name, key, folder)
        if key in DATA_KEYS and os.path.isdir(path):  # noqa: PTH112 - Path.is_dir may raise
            check_links(root, path)


def data_paths(keys: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return `(key, text)` for each text in a study that may be the path of some data."""
    # A folder of prompts beside the study is used without being named.
    data = {"prompts": "prompts"} | {key: keys[key] for key in DATA_KEYS if key in keys}
    paths = [
        (key, name)
        for key, value in data.items()
        for name in (value if isinstance(value, list) else [value])
        if isinstance(name, str)
    ]
    # Any option may name a file. Code needs a permission instead, wherever it lies.
    code = ["python", "command", "world"]
    if "command" in _table(keys, "simulator"):
        # A template is approved with its command, and the other keys name no file of the user's.
        code += ProgramSpec.model_fields
    options = {key: value for key, value in _table(keys, "simulator").items() if key not in code}
    other_options = [_table(keys, table).get("options") for table in simulator_tables()]
    paths += [("An option of the simulator", text) for text in _texts_in([options, other_options])]
    policy_settings = _table(keys, "settings").get(POLICY_METHOD)
    return paths + [("policy", text) for text in _texts_in(policy_settings)]


def _table(keys: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Return a table of a study that has not been validated, or an empty one."""
    table = keys.get(name)
    return table if isinstance(table, Mapping) else {}


def _nested_values(value: Any) -> Iterator[Any]:
    """Yield the value, and then all the values within it, at any depth."""
    yield value
    if isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _nested_values(inner)


def _texts_in(value: Any) -> list[str]:
    return [inner for inner in _nested_values(value) if isinstance(inner, str)]


@dataclass(frozen=True)
class Permission:
    """Something that the user must allow, such as running `file` or calling `url`.

    `action` completes the sentence "The study would ...".
    """

    grant: str
    action: str
    file: Path | None = None
    url: str | None = None
    key_variable: str | None = None


@dataclass(frozen=True)
class Approval:
    """What the user must agree to before a tool runs.

    Attributes:
        text: The plan and its cost.
        simulator: The file or study that a yes also allows to run, if it is not yet approved.
        grants: The digests of exactly what `simulator` stood for when the plan was made.
    """

    text: str
    simulator: str | None = None
    grants: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", safe_to_show(self.text))

    def after(self, *lines: str) -> "Approval":
        """Return the same approval with some lines put before its text."""
        return Approval("\n".join([*lines, self.text]), self.simulator, self.grants)


def read_answer(answer: object) -> bool | None:
    """Return True for a yes and False for a no, as a bool or in words, and otherwise None."""
    if isinstance(answer, bool):
        return answer
    if not isinstance(answer, str):
        return None
    words = " ".join(answer.casefold().replace(",", " ").strip().rstrip(".!").split())
    return True if words in _YES else False if words in _NO else None


def safe_to_show(text: str) -> str:
    """Remove API keys and control characters from text that may quote the user's files."""
    return printable(redact(text, vocabulary=text))


def study_permissions(keys: Mapping[str, Any], folder: Path) -> list[Permission]:
    """Return every permission that a study in `folder` needs."""
    spec = validated(SimulatorSpec, keys.get("simulator", {}), "simulator")
    code = {"python": spec.python, "world": spec.world, "approximation": keys.get("approximation")}
    code |= {key: _table(keys, table).get(key) for table, key in simulator_tables().items()}
    permissions = []
    for key, text in code.items():
        # A name with no colon is that of something built in.
        if isinstance(text, str) and (key == "python" or ":" in text):
            path, name = file_and_name(text, folder, key)
            if not path.is_file():
                raise InputError(
                    f"There is no simulator file {text.rpartition(':')[0]!r}. Check the path."
                )
            permissions.append(to_run := file_permission(path))
            if name not in defined_names(path):
                action = f"call {name}, which that file imports"
                permissions.append(Permission(_digest(to_run.grant, name), action))
    if spec.command is not None:
        permissions += _command_permissions(spec, keys, folder)
    with_endpoints = [keys.get(key) for key in ("model", "agents", "personas", "endpoints")]
    permissions += endpoint_permissions(with_endpoints)
    permissions += _persona_permissions(keys.get("personas"), folder)
    return list(dict.fromkeys(permissions))


def file_permission(path: Path) -> Permission:
    """Return the permission to run a Python file as it is now, with the modules beside it."""
    folder = path.parent.resolve()
    digests = fingerprints(SimulatorSpec(python=f"{path.name}:_"), folder)
    grant = _digest("file", str(folder / path.name), digests)
    return Permission(grant, f"run the Python file {path.name}", folder / path.name)


def endpoint_permissions(value: Any) -> Iterator[Permission]:
    """Yield the permission to call each model endpoint that is named anywhere in `value`."""
    for table in _nested_values(value):
        if isinstance(table, Mapping) and (table.get("base_url") or table.get("api_key_env")):
            url, key = table.get("base_url"), table.get("api_key_env")
            with_key = f" with the key in {key}" if key else ""
            action = f"send prompts to {url or 'the model'}{with_key}"
            yield Permission(_digest("endpoint", url, key), action, url=url, key_variable=key)


def _command_permissions(
    spec: SimulatorSpec, keys: Mapping[str, Any], folder: Path
) -> Iterator[Permission]:
    command, program = spec.command or [], program_keys(spec)
    # Many programs run commands from their input files, so the templates count as code.
    options = [spec.model_extra] if spec.model_extra else []
    grant = _digest("command", str(folder), command, fingerprints(spec, folder), *options)
    inputs = f" on {', '.join(program.templates.values())}" if program.templates else ""
    yield Permission(grant, f"run the command {shlex.join(command)}{inputs}")
    # Text that fills a placeholder is part of the command.
    for key in _PLACEHOLDER_KEYS:
        for name, text in _placeholder_texts(keys.get(key), key):
            yield Permission(_digest(grant, name, text), f"give it {text!r:.200} as {name}")


def _placeholder_texts(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """Yield `(name, text)` for each text that could be passed to a command."""
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _placeholder_texts(inner, name)
    elif isinstance(value, Mapping):
        is_variable = "type" in value and name not in _PLACEHOLDER_KEYS
        for key, inner in value.items():
            if not is_variable or key == "values":
                yield from _placeholder_texts(inner, name if is_variable else key)


def _persona_permissions(personas: Any, folder: Path) -> Iterator[Permission]:
    """Yield the endpoints that persona files name. A row of a table cannot name one."""
    for name in personas if isinstance(personas, list) else [personas]:
        if not isinstance(name, str):
            continue
        source = folder / name
        for path in sorted(source.iterdir()) if source.is_dir() else [source]:
            # A file that cannot be read is refused when the study is loaded.
            with contextlib.suppress(InputError):
                if path.suffix.lower() == ".toml":
                    yield from endpoint_permissions(read_toml(path, "persona", ""))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
