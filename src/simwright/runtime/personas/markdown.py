"""Reads a persona from Markdown: its keys from the front matter, and its text from the rest.

Front matter is YAML between lines of `---`, or TOML between lines of `+++`. PyYAML only parses the
YAML here. Its own types would turn `no` into false, `12:30` into 750 and `010` into 8, so a value
is text unless it is a plain decimal number, true, false or null. No tag is ever acted on.
"""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.runtime.text_files import MAX_NESTING, parse_toml

MARKDOWN_ENDINGS = (".md", ".markdown")
# Front matter is parsed in Python, and a whole template fits in this many characters.
_MAX_FRONT_MATTER_CHARS = 100_000
_OPENING = re.compile(r"\s*(-{3,}|\+{3,})[^\S\n]*\n")
_CLOSING = {"-": r"-{3,}|\.{3}", "+": r"\+{3,}"}
_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d{0,17}|(?=\.\d))(\.\d+)?([eE][-+]?\d+)?", re.ASCII)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TEXT_KEYS = ("name", "text", "role", "prompt", "prompt_file")


def has_front_matter(text: str) -> bool:
    """Return whether the text opens as front matter does."""
    return bool(_OPENING.match(text))


def sets_any_key(text: str, keys: Collection[str]) -> bool:
    """Return whether front matter sets one of these keys, even if it is not valid otherwise."""
    if not (opening := _OPENING.match(text)):
        return False
    closing = _find_closing(text, opening)
    front = text[opening.end() : closing.start() if closing else None]
    written = re.findall(r"(?m)^[ \t{\[\"']*(\w+)[\"']?[ \t]*[:=\]]", front)
    return not {key.casefold() for key in keys}.isdisjoint(map(str.casefold, written))


def read_markdown(path: Path, text: str) -> Json:
    """Return the keys of a file that `has_front_matter`, with its body as `text`."""
    opening = _OPENING.match(text)
    assert opening, "the caller has checked for front matter"
    if not (closing := _find_closing(text, opening)):
        raise InputError(f"{path}: the front matter never ends. Add a line of {opening[1][:3]}.")
    # Empty lines stand for the opening, so that an error gives the file's own line number.
    front = "\n" * opening[0].count("\n") + text[opening.end() : closing.start()]
    if len(front) > _MAX_FRONT_MATTER_CHARS:
        raise InputError(
            f"{path}: the front matter is over {_MAX_FRONT_MATTER_CHARS:,} characters, the limit."
        )
    keys = parse_toml(path, front) if opening[1][0] == "+" else _parse_yaml(path, front)
    if body := text[closing.end() :].strip():
        if "text" in keys:
            raise InputError(f"{path}: text is in the front matter, and below it. Keep one.")
        keys["text"] = body
    return keys


def _find_closing(text: str, opening: re.Match[str]) -> re.Match[str] | None:
    return re.compile(rf"(?m)^({_CLOSING[opening[1][0]]})[^\S\n]*$").search(text, opening.end())


def _parse_yaml(path: Path, front: str) -> Json:
    # Editors and word processors put tabs and no-break spaces where YAML takes only spaces.
    front = re.sub(r"(?m)^[^\S\n]+", lambda m: " " * len(m[0].expandtabs(4)), front)
    front = re.sub(r"(?m)^( *[\w-]+:)[\t\u00a0][^\S\n]*", r"\1 ", front).replace("\t\n", "\n")
    try:
        root = yaml.compose(front, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        # The parser's own message quotes the line, which could hold a secret.
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: the front matter is not valid "
            "YAML. Write each line as key: value, line up its indent, and put quotes around text "
            "that has a colon or starts with a symbol."
        ) from None
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise InputError(
            f"{path}: the front matter has no keys. Write each line as key: value, with a space "
            "after the colon. For key = value, put +++ in place of ---."
        )
    keys: Json = _value(path, root, set(), MAX_NESTING) if root else {}
    return keys


def _value(path: Path, node: yaml.Node, seen: set[int], levels_left: int, key: str = "") -> Any:
    """Return the value of a node, under its top-level `key` if any. Empty keys are left out."""
    where = f"{path}, line {node.start_mark.line + 1}"
    if isinstance(node, yaml.ScalarNode):
        return _scalar(node.value, is_text=key in _TEXT_KEYS) if not node.style else node.value
    # Aliases of aliases would make a small file expand without limit.
    if id(node) in seen or not levels_left:
        raise InputError(f"{where}: this is nested too deeply, or reused. Write it out plainly.")
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        return [_value(path, item, seen, levels_left - 1) for item in node.value]
    table = {}
    for name, item in node.value:
        if not isinstance(name, yaml.ScalarNode):
            raise InputError(f"{where}: put quotes around text that starts with a brace.")
        if name.value in table:
            line = name.start_mark.line + 1
            raise InputError(f"{path}, line {line}: {name.value:.60} is given twice. Keep one.")
        top_key = name.value if levels_left == MAX_NESTING else ""
        table[name.value] = _value(path, item, seen, levels_left - 1, top_key)
    return {name: value for name, value in table.items() if value is not None}


def _scalar(text: str, *, is_text: bool) -> Any:
    """Return the value of something that was written without YAML's quotes."""
    if re.fullmatch("[\u201c\u2018][^\u201c\u201d]*[\u201d\u2019]", text):
        return text[1:-1]
    return text if is_text and text else plain_value(text)


def plain_value(text: str) -> Any:
    """Return the decimal number, true, false or null that the text spells, or else the text."""
    if number := _DECIMAL.fullmatch(text):
        return float(text) if number[2] or number[3] else int(text)
    return _WORDS.get(text.casefold(), text)
