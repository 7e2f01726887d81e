"""Keeps the value of a text variable, which a model may have written, as text for a program.

It must never become part of the program's code, nor break out of its place in a structured file.
"""

import html
import json
import re
from collections.abc import Sequence
from pathlib import PurePath

# Programs that take code, or a command, as their first argument that is not an option.
_INTERPRETER = re.compile(
    r"(?i)(?:(?:ba|da|z|k|c|tc|fi|pw)?sh|python[\d.]*|pypy3?|perl|ruby|node|deno|php|lua|julia|r"
    r"|rscript|g?awk|sed|octave|matlab|powershell|cmd|env|eval|xargs|sudo)(?:\.exe)?"
)
# These join all of their later arguments into one line for a shell.
_REMOTE_SHELL = re.compile(r"(?i)(?:ssh|rsh|plink)(?:\.exe)?")
_OPTION = re.compile(r"-.*|/\w", re.DOTALL)
_OPTION_NAME = re.compile(r"(?:[\w.-]+=)?")
# Formats whose quoted strings are written as in JSON.
_JSON_STRINGS = (".json", ".jsonl", ".toml", ".yaml", ".yml")
_MARKUP = (".xml", ".html", ".htm", ".svg")
_TABLES = (".csv", ".tsv")


def is_plain_argument(command: Sequence[str], index: int, name: str) -> bool:
    """Return whether an argument passes the text `name` whole, to something other than a shell."""
    before, placeholder, after = command[index].partition(f"{{{name}}}")
    if not index or not placeholder or after or not _OPTION_NAME.fullmatch(before):
        return False
    receivers = [argument for argument in command[:index] if not _OPTION.fullmatch(argument)]
    if any(_REMOTE_SHELL.fullmatch(PurePath(argument).name) for argument in receivers):
        return False
    return not (receivers and _INTERPRETER.fullmatch(PurePath(receivers[-1]).name))


def escaped(text: str, file: str, line_so_far: str) -> str:
    """Return the text as one value of a file's format, within any quotes that the line has open."""
    suffix = PurePath(file).suffix.lower()
    if suffix in _MARKUP:
        return html.escape(text)
    if suffix in _TABLES:
        inner = text.replace('"', '""')
    elif suffix in _JSON_STRINGS:
        # YAML also ends a line at these two separators.
        inner = json.dumps(text, ensure_ascii=False)[1:-1]
        inner = inner.replace("\u2028", "\\u2028").replace("\u2029", "\\u2029")
        line_so_far = re.sub(r"\\.", "", line_so_far)
    else:
        return text
    return inner if line_so_far.count('"') % 2 else f'"{inner}"'


def is_in_single_quotes(file: str, line_so_far: str) -> bool:
    """Return whether a value starts in a kind of quotes within which nothing can be escaped."""
    return PurePath(file).suffix.lower() in _JSON_STRINGS and bool(
        re.fullmatch(r"""[^"]*[=:\[,-]\s*'+[^']*""", line_so_far)
    )
