"""Finds API keys in text and replaces them with `[key]`.

No other code looks for keys. This module is called wherever text enters: a failed replication, an
error's message, a model's prompt and reply, a line of the chat, and what a simulator prints.
Numbers and designs never pass through it.

It imports only the standard library, because it also runs as a script that filters a stream.
"""

import functools
import html
import os
import re
import sys
from collections.abc import Iterator

REDACTED = "[key]"
# The variables that studies have named. The list is kept in the environment so that worker
# processes inherit it along with the keys.
NAMED_VARIABLES = "SIMWRIGHT_KEY_VARIABLES"
# The filter acknowledges this mark once it has written all that came before. It is invalid UTF-8.
FLUSH_MARK = b"\xff\xfesimwright-flush\xff"

_KEY_VARIABLE_NAME = re.compile(
    r"(API_?KEY|_TOKEN|_SECRET|(SECRET|ACCESS|OPENAI)_KEY)$", re.IGNORECASE
)
# One or two characters occur in any text, so replacing them would hide nothing.
_KEY = re.compile(r"[!-~]{3,}")
# A key that could also be a word, a name or a number in the text around it.
_AMBIGUOUS = re.compile(r".{,5}|[A-Za-z]{,15}|[\d.eE+-]{,15}")
# This many consecutive characters of a key do not occur by chance.
_SHORTEST_PART = 12
# Fewer are enough where the text has been cut, since they must then be the key's start or end.
_SHORTEST_PART_AT_CUT = 4
_WORD_OR_NUMBER = re.compile(r"[A-Z]?[a-z]+|[\d.]+")
# Escapes of JSON and Python, however often applied, of URLs, and of HTML.
_ESCAPE = re.compile(
    r"\\+(?:(?:u00|x)(?P<code>[0-9A-Fa-f]{2})|(?P<space>[nrt]))?"
    r"|%(?:25)*(?P<percent>[0-9A-Fa-f]{2})"
    r"|(?P<entity>&#?\w{2,6};)"
)
_UNFINISHED_ESCAPE = re.compile(r"(\\(u\w{,3}|x\w?)?|%\w?|&#?\w{,6})$")
# Far longer than a key with every character escaped.
_LONGEST_WORD = 2**14
_LAST_WORD = re.compile(r"(?<![!-~])[!-~]*\Z")
# The keys inside the chat models that were passed from Python.
_PROTECTED_VALUES: set[str] = set()
# What people give a client that insists on a key although its server needs none, such as `ollama`.
_PLACEHOLDER = re.compile(r".{,5}|[a-z]{,12}")


def protect(variable: str) -> None:
    """Treat the value of this environment variable as a key, here and in child processes."""
    if variable not in (named := named_variables()):
        os.environ[NAMED_VARIABLES] = ",".join([*named, variable])


def protect_value(key: str) -> None:
    """Treat this text as a key in this process. It is for a key that no variable holds."""
    if not _PLACEHOLDER.fullmatch(key := key.strip()):
        _PROTECTED_VALUES.add(key)


def named_variables() -> list[str]:
    """Return the names that were passed to `protect`."""
    return os.environ.get(NAMED_VARIABLES, "").replace(",", " ").split()


def known_keys() -> list[str]:
    """Return the protected values and variables, and the variables named like `*_API_KEY`."""
    names = [*named_variables(), *_key_variables(tuple(os.environ))]
    values = {os.environ.get(name, "").strip() for name in names} | _PROTECTED_VALUES
    return sorted(filter(_KEY.fullmatch, values))


def redact(text: str, *, vocabulary: str = "") -> str:
    """Return the text with `[key]` in place of each key, even one that is escaped or truncated.

    A key such as `none` or `1234` may also be an ordinary word or number. It is replaced only as a
    whole word, and not at all if it also occurs in `vocabulary`, which is text that is known to use
    words in their ordinary sense.
    """
    keys = [
        key
        for key in known_keys()
        if not (_AMBIGUOUS.fullmatch(key) and _whole_word(key).search(vocabulary))
    ]
    if not keys:
        return text
    spans = [span for key in keys for span in _spans(key, text)]
    if (decoded := _unescaped(text)) != text:
        decoded_spans = [span for key in keys for span in _spans(_unescaped(key) or key, decoded)]
        offsets = _offsets(text) if decoded_spans else []
        spans += [(offsets[start], offsets[end]) for start, end in decoded_spans]
    pieces, position = [], 0
    for start, end in _merged(spans):
        pieces += [text[position:start], REDACTED]
        position = end
    return "".join([*pieces, text[position:]])


def split_unfinished(text: str) -> tuple[str, str]:
    """Split streamed text into what is safe to show, and a last word that may become a key."""
    last = _LAST_WORD.search(text[-_LONGEST_WORD:])
    word = last[0] if last else ""
    decoded = _unescaped(word)
    may_grow = any(
        _UNFINISHED_ESCAPE.search(word) or decoded.endswith(tuple(_prefixes(_unescaped(key))))
        for key in known_keys()
    )
    return (text.removesuffix(word), word) if may_grow else (text, "")


@functools.lru_cache(maxsize=1)
def _key_variables(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names that suggest a key. Only names are cached, so a new value is still seen."""
    return tuple(filter(_KEY_VARIABLE_NAME.search, names))


def _spans(key: str, text: str) -> list[tuple[int, int]]:
    """Return the (start, end) of each occurrence of the key, or of a recognisable part of it."""
    if _AMBIGUOUS.fullmatch(key):
        return [match.span() for match in _whole_word(key).finditer(text)]
    parts = [
        span
        for start in range(len(key) - _SHORTEST_PART + 1)
        for span in _occurrences(key[start : start + _SHORTEST_PART], text)
    ]
    cuts = [(0, 0), *(match.span() for match in re.finditer(r"\.{3}|\u2026|\Z", text))]
    for size in range(_SHORTEST_PART_AT_CUT, min(len(key), _SHORTEST_PART)):
        parts += [(cut - size, cut) for cut, _ in cuts if text.endswith(key[:size], 0, cut)]
        parts += [(cut, cut + size) for _, cut in cuts if text.startswith(key[-size:], cut)]
    distinctive = [span for span in _merged(parts) if not _WORD_OR_NUMBER.fullmatch(text, *span)]
    return [*_occurrences(key, text), *distinctive]


def _whole_word(key: str) -> re.Pattern[str]:
    """Return a pattern for the key where it is not part of a longer word, number or `[key]`."""
    before = r"(?<![A-Za-z0-9])(?<!\d\.)(?!(?<=\[)key\])"
    return re.compile(before + re.escape(key) + r"(?![A-Za-z0-9]|\.\d)")


def _occurrences(part: str, text: str) -> Iterator[tuple[int, int]]:
    start = -1
    while (start := text.find(part, start + 1)) >= 0:
        yield start, start + len(part)


def _prefixes(key: str) -> Iterator[str]:
    return (key[:size] for size in range(1, len(key) + 1))


def _merged(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if merged and start < merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def _unescaped(text: str) -> str:
    """Decode the text's escapes. Bare backslashes are dropped, as they are from keys."""
    return _ESCAPE.sub(_decode, text)


def _decode(escape: re.Match[str]) -> str:
    if digits := escape["code"] or escape["percent"]:
        return chr(int(digits, 16)).replace("\\", "")
    return " " if escape["space"] else html.unescape(escape["entity"] or "")


def _offsets(text: str) -> list[int]:
    """Return the position in `text` of each boundary between its unescaped characters."""
    # A dropped backslash thereby stays with the character after it, so JSON remains valid.
    ends, position = [0], 0
    for escape in _ESCAPE.finditer(text):
        ends += range(position + 1, escape.start() + 1)
        ends += [escape.end()] * len(_decode(escape))
        position = escape.end()
    return [*ends, *range(position + 1, len(text) + 1)]


def _filter_stream() -> None:
    """Copy standard input to standard error without keys. Acknowledge marks on standard output."""

    def write(text: str) -> None:
        sys.stderr.buffer.write(redact(text).encode("latin-1"))
        sys.stderr.buffer.flush()

    # Latin-1 carries any bytes through unchanged, and keys are ASCII.
    mark, pending = FLUSH_MARK.decode("latin-1"), ""
    while chunk := os.read(0, 2**16):
        *flushed, rest = (pending + chunk.decode("latin-1")).split(mark)
        for text in flushed:
            write(text)
            os.write(1, b"\n")
        partial_mark = rest.endswith(tuple(_prefixes(mark)))
        ready, pending = ("", rest) if partial_mark else split_unfinished(rest)
        write(ready)
    write(pending)


if __name__ == "__main__":
    _filter_stream()
