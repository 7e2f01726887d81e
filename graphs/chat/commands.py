"""Slash commands, which let the user type the same tool calls that a model makes.

Arguments are parsed against the tool's schema, so a new tool or field needs no change here.
"""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from simwright.agents.models.tool_calls import ToolCall
from simwright.agents.roles.chat import ToolSpec, arguments_schema
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest

# A command is the first word of its tool's name, except for these tools.
_SHORT_NAMES = {
    "list_problems": "problems",
    "list_worlds": "worlds",
    "list_methods": "methods",
    "read_table": "table",
    "start_run": "run",
    "run_status": "status",
    "write_report": "report",
}
# The commands that call no tool, with their help.
_CHAT_COMMANDS = {
    "/help": "List the commands, or show one command's arguments: /help amend.",
    "/history": "Show the conversation and its model usage.",
    "/retry": "Ask the model again after an outage.",
    "/quit": "Leave the chat. The conversation is saved.",
}
_EXAMPLES = """\
Give arguments as key=value or key value, with quotes around text that has spaces:
  /amend constraint "nurses <= 5" method=ga
  /amend variables.nurses.high=5
  /run stop_after=50
  /compare nurses=3 against nurses=4"""
_HELP_WIDTH = 96

_KEY = re.compile(r"(?:--)?([A-Za-z_][\w.-]*)=(?!=)")
_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}
# No study nests its tables this deeply, so a longer dotted key is a mistake.
_MAX_KEY_DEPTH = 10


@dataclass(frozen=True)
class _Token:
    """A `value` or `key=value` of a command. A `bare` value is neither quoted nor JSON."""

    key: str | None
    value: Any
    bare: bool


def command_names(tools: Mapping[str, ToolSpec]) -> dict[str, str]:
    """Map each command, with its slash, to the name of its tool, or to "" if it calls none."""
    names: dict[str, str] = {}
    for tool in tools:
        short = f"/{_SHORT_NAMES.get(tool, tool.partition('_')[0])}"
        names[f"/{tool}" if short in names else short] = tool
    return names | dict.fromkeys(_CHAT_COMMANDS, "")


def is_command(line: str) -> bool:
    """Return whether the line starts with a command, and not a path such as /data/model.py."""
    return re.match(r"/[\w?-]*(\s|$)", line) is not None


def parse_command(line: str, tools: Mapping[str, ToolSpec]) -> ToolCall:
    """Return the tool call that a slash command stands for, or raise InputError."""
    command, *rest = line.split(maxsplit=1)
    tool = _find_tool(command, tools)
    fields = arguments_schema(tool.arguments).get("properties", {})
    arguments: Json = {}
    # A pair whose key is not an argument, such as nurses=3, goes into the table last named.
    table = next((n for n in ("design", "more") if fields.get(n, {}).get("type") == "object"), None)
    tokens = list(_tokenize("".join(rest)))
    while tokens:
        token = tokens.pop(0)
        if token.key:
            head, *path = token.key.split(".")
            if name := _match_field(head, fields):
                _set_argument(arguments, [name, *path], token, fields)
            elif table:
                _set_argument(arguments, [table, head, *path], token, fields)
            else:
                hint = suggest(head, fields) if fields else "It takes none."
                raise InputError(f"{command} has no argument {head!r}. {hint}")
        elif token.bare and (name := _match_field(token.value.removeprefix("--"), fields)):
            field_type = fields[name].get("type")
            if field_type == "boolean":
                has_value = tokens and not tokens[0].key and tokens[0].value in ("true", "false")
                arguments[name] = tokens.pop(0).value if has_value else True
            elif field_type == "object" and tokens and tokens[0].key:
                table = name
            elif not tokens or tokens[0].key:
                raise InputError(f"{command}: {token.value} needs a value after it.")
            else:
                value = tokens.pop(0)
                if field_type == "array":
                    value = _take_phrase(value, tokens, fields)
                _set_argument(arguments, [name], value, fields)
        else:
            phrase = _take_phrase(token, [*tokens], fields)
            if "constraints" in fields and _is_constraint(phrase.value):
                token = _take_phrase(token, tokens, fields)
            name = _positional_field(token, command, tool, arguments)
            _set_argument(arguments, [name], token, fields)
    return ToolCall(tool.name, arguments)


def help_text(tools: Mapping[str, ToolSpec], command: str = "") -> str:
    """Return the list of commands, or the help of one `command` with its arguments."""
    if (command := f"/{command.lstrip('/')}") in _CHAT_COMMANDS:
        return _CHAT_COMMANDS[command]
    if command != "/":
        tool = _find_tool(command, tools)
        fields = arguments_schema(tool.arguments).get("properties", {})
        rows = {name: field.get("description", "") for name, field in fields.items()}
        return "\n".join([textwrap.fill(tool.description, _HELP_WIDTH), *_aligned(rows)])
    rows = {
        name: re.split(r"(?<=\.) ", tools[tool].description)[0] if tool else _CHAT_COMMANDS[name]
        for name, tool in command_names(tools).items()
    }
    return "\n".join([*_aligned(rows), "", _EXAMPLES])


def _aligned(rows: Mapping[str, str]) -> Iterator[str]:
    width = max(map(len, rows), default=0) + 2
    for name, text in rows.items():
        yield textwrap.fill(name.ljust(width) + text, _HELP_WIDTH, subsequent_indent=" " * width)


def _find_tool(command: str, tools: Mapping[str, ToolSpec]) -> ToolSpec:
    names, normalized = command_names(tools), command.casefold().replace("-", "_")
    if tool := tools.get(names.get(normalized) or normalized[1:]):
        return tool
    raise InputError(f"There is no command {command[:60]}. {suggest(command, names)} See /help.")


def _match_field(word: str, fields: Json) -> str | None:
    """Return the field that a word names, allowing singulars, British spelling and "vs"."""
    word = re.sub("mise$", "mize", word.replace("-", "_"))
    word = "against" if word in ("vs", "vs.", "versus") else word
    return next((name for name in (word, f"{word}s") if name in fields), None)


def _tokenize(text: str) -> Iterator[_Token]:
    while text := text.lstrip():
        key = _KEY.match(text)
        text, value, bare = text[key.end() :] if key else text, None, False
        if text[:1] in _QUOTES:
            value, closed, text = text[1:].partition(_QUOTES[text[0]])
            if not closed:
                raise InputError("A quotation mark is opened and never closed. Close it.")
        elif text[:1] in ("{", "["):
            try:
                value, end = json.JSONDecoder().raw_decode(text)
            except (ValueError, RecursionError):
                raise InputError(
                    f'{text[:60]} is not JSON. Write it as {{"nurses": 3}}, or as key=value.'
                ) from None
            text = text[end:]
        else:
            value = re.split(r"\s", text, maxsplit=1)[0]
            text, value, bare = text[len(value) :], value.removesuffix(","), True
        yield _Token(key[1] if key else None, value, bare)


def _take_phrase(first: _Token, tokens: list[_Token], fields: Json) -> _Token:
    """Join a value that was typed without quotes, removing its other words from `tokens`."""
    value = first.value
    while first.bare and tokens and tokens[0].bare and not tokens[0].key:
        if _match_field(tokens[0].value, fields):
            break
        value += f" {tokens.pop(0).value}"
    return _Token(None, value, first.bare)


def _is_constraint(value: object) -> bool:
    return isinstance(value, str) and re.search("[<>]|==", value) is not None


def _positional_field(token: _Token, command: str, tool: ToolSpec, arguments: Json) -> str:
    """Return the first unset field whose type suits a value that was typed without a key."""
    schema, value = arguments_schema(tool.arguments), token.value
    fields: Json = schema.get("properties", {})
    if "constraints" in fields and _is_constraint(value):
        return "constraints"
    if isinstance(value, str):
        types = ["integer", "string"] if token.bare and value.isdecimal() else ["string"]
    else:
        types = ["array" if isinstance(value, list) else "object"]
    # In `/extend 50` the number is what to add, although a confirmation alone may leave that out.
    amount = ["more"] if fields.get("more", {}).get("type") == "integer" else []
    for field_type in types:
        for name in [*schema.get("required", ()), *amount, *fields]:
            if fields[name].get("type") == field_type and name not in arguments:
                return str(name)
    raise InputError(f"{command} has no argument for {value!r:.60}. See /help {command[1:]}.")


def _set_argument(arguments: Json, path: list[str], token: _Token, fields: Json) -> None:
    """Set the value at a dotted path. A list argument collects every value that it is given."""
    value, (*tables, last) = token.value, path
    if not tables and fields[last].get("type") == "array":
        value = [*arguments.get(last, ()), *(value if isinstance(value, list) else [value])]
    elif tables and token.bare:
        value = _parse_scalar(value)
    for depth, name in enumerate(tables):
        arguments = arguments.setdefault(name, {})
        if depth > _MAX_KEY_DEPTH:
            raise InputError(f"{'.'.join(path)[:60]} is nested too deeply. Use fewer dots.")
        if not isinstance(arguments, dict):
            raise InputError(f"{'.'.join(path)[:60]} cannot be set, since {name} is not a table.")
    if arguments.get(last, value) != value and (tables or not isinstance(value, list)):
        raise InputError(f"{'.'.join(path)[:60]} is given twice. Keep one. See /help.")
    arguments[last] = value


def _parse_scalar(text: str) -> Any:
    """Return the text as a JSON value, reading `.5` as 0.5, or else unchanged."""
    try:
        return json.loads(re.sub(r"^(-?)\.(?=\d+$)", r"\g<1>0.", text))
    except ValueError:
        return text
