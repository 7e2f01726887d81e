"""Fills a design's values into a program's arguments and into the templates of its input files.

An argument marks a value as `{name}`. A template marks it as `{{name}}`, because input files use
single braces and dollar signs for their own purposes. Both take a format, as in `{{gap:.3e}}`.

This is a single substitution, and not Jinja. Jinja would read an input file's `{#` and `{%` as
markup and change its line ends, and here a value is never searched for placeholders in its turn.
"""

import codecs
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

from simwright.core.errors import InputError, suggest
from simwright.core.variables import Design, Permutation, Subset
from simwright.runtime.execution.text_values import escaped
from simwright.runtime.text_files import detect_encoding

# Templates are held in memory, and sent to every worker.
MAX_TEMPLATE_BYTES = 16 * 2**20

# The names that a placeholder may use, each with some of the values that it can have.
Examples = Mapping[str, Sequence[Any]]

# In an argument, `{{name}}` stands for the text `{name}`, and `${name}` is left for the program.
_IN_ARGUMENT = re.compile(r"\{\{([^{}]+)\}\}|\{([^{}]+)\}")
# In a template, `{{"{{"}}` stands for the text `{{`.
_IN_TEMPLATE = re.compile(r'\{\{ ?"\{\{" ?\}\}|\{\{([^{}\r\n]{1,500})\}\}')
_NAME = re.compile(r"[^\W\d][\w.\-\[\]]*([:!][\w.<>]+)?")
_PARTS = re.compile(
    r"(?P<name>[^:]+?)(?::(?P<format>.+?))?(?P<has_default> or(?: (?P<default>.*))?)?"
)
_SEVERAL_WORDS = re.compile(r"[^\W\d][\w.\- ]*")
# No number needs a width or a precision of 1,000, and a huge one would exhaust memory.
_TOO_WIDE = re.compile(r"\d{4}")
# Each of these codecs keeps the byte-order mark as a character, so that it is written back.
_MARKED_CODECS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class Placeholder(NamedTuple):
    """A name, its format, and the text to write if the design has no such variable."""

    name: str
    format: str = ""
    default: str | None = None

    @classmethod
    def parse(cls, text: str, known: Collection[str]) -> "Placeholder":
        """Split the text between the braces. A `known` name may itself hold a colon."""
        if text in known or not (parts := _PARTS.fullmatch(text)):
            return cls(text)
        default = (parts["default"] or "") if parts["has_default"] else None
        return cls(parts["name"], parts["format"] or "", default)

    def text(self, values: Mapping[str, Any]) -> str:
        """Return the text that takes the placeholder's place."""
        if self.name in values:
            return _formatted(values[self.name], self.format)
        return self.default or ""

    def check_default(self, conditions: Mapping[str, str], where: str, braces: int) -> None:
        """Raise `InputError` if the name has a condition, and no text for when that is false.

        An empty field would shift the next ones, and many programs read it with no complaint.
        """
        if self.name in conditions and self.default is None:
            text = f"{self.name}:{self.format}" if self.format else self.name
            start, end = "{" * braces, "}" * braces
            raise InputError(
                f"{where}: {self.name} has a value only when {conditions[self.name]}. Say what to "
                f"write otherwise, as in {start}{text} or 0{end}, or {start}{text} or{end} for "
                "nothing at all."
            )

    def check_format(self, examples: Examples, where: str) -> None:
        """Raise `InputError` unless the format suits each value that the name can have."""
        for value in examples[self.name] if self.format else ():
            try:
                _formatted(value, self.format)
            except (ValueError, TypeError, OverflowError):
                raise InputError(
                    f"{where}: the format {self.format!r} does not suit {self.name}, which can be "
                    f"{value!r:.60}. Use one of Python's formats, such as .3f or 12.4e for any "
                    "number, 05d for an integer, or >8 for text."
                ) from None


def placeholder_values(design: Design) -> dict[str, Any]:
    """Return the design's values by name, with each share also under `variable.part`."""
    values = dict(design)
    for name, value in design.items():
        if isinstance(value, Mapping):
            values.update({f"{name}.{part}": share for part, share in value.items()})
    return values


def item_values(design: Design, variables: Mapping[str, Permutation | Subset]) -> dict[str, int]:
    """Return under `variable.item` its position from 1, or 1 if it is chosen and otherwise 0."""
    values: dict[str, int] = {}
    for name, variable in variables.items():
        if name in design and isinstance(variable, Permutation):
            values |= {f"{name}.{item}": at for at, item in enumerate(design[name], 1)}
        elif name in design:
            values |= {f"{name}.{item}": int(item in design[name]) for item in variable.items}
    return values


def _formatted(value: Any, spec: str) -> str:
    if _TOO_WIDE.search(spec):
        raise ValueError(f"the format {spec!r} is too wide")
    if spec and isinstance(value, list | tuple):
        return " ".join(_formatted(item, spec) for item in value)
    if isinstance(value, bool) and spec.endswith("d"):
        value = int(value)
    elif value is None or isinstance(value, bool | list | tuple | dict):
        value = json.dumps(value, ensure_ascii=False)
    return format(value, spec)


# Arguments


def fill_argument(argument: str, values: Mapping[str, Any], known: Collection[str]) -> str:
    """Return the argument with its values. `known` also has the variables that a design lacks."""
    names = {*values, *known}

    def replace(match: re.Match[str]) -> str:
        if match[1]:
            is_escape = match[1] in names or _NAME.fullmatch(match[1])
            return f"{{{match[1]}}}" if is_escape else match[0]
        found = _argument_placeholder(match, names)
        return found.text(values) if found and found.name in names else match[0]

    return _IN_ARGUMENT.sub(replace, argument)


def argument_placeholders(argument: str, known: Collection[str]) -> list[Placeholder]:
    """Return the argument's placeholders, including any whose names are not `known`."""
    found = (_argument_placeholder(match, known) for match in _IN_ARGUMENT.finditer(argument))
    return [placeholder for placeholder in found if placeholder]


def _argument_placeholder(match: re.Match[str], known: Collection[str]) -> Placeholder | None:
    text = match[2]
    if not text or text in known:
        return Placeholder(text) if text else None
    if match.string[: match.start()].endswith("$"):
        return None
    found = Placeholder.parse(text, known)
    # `{x: 1}` and `{x:1,y:2}` are objects of the program's own, as in YAML or JavaScript.
    is_format = not re.search(r"[\s:]|,\w+$(?<!,[dfg])", found.format)
    return found if (found.name in known and is_format) or _NAME.fullmatch(text) else None


# Templates


@dataclass(frozen=True)
class Template:
    """An input file as it was when the study was loaded.

    `source` is its path in the study, and `target` is the path of its copy in a scratch folder.
    """

    source: str
    target: str
    text: str
    codec: str
    is_executable: bool

    @classmethod
    def read(cls, folder: Path, source: str, target: str) -> "Template":
        """Read a template, in such a way that each byte outside a placeholder is written back."""
        path = folder / source
        if not os.path.isfile(path):  # noqa: PTH113 - `Path` raises for a name that is too long.
            raise InputError(
                f"simulator.templates names {source}, which is not a file in {folder}. Paths are "
                "relative to the study file."
            )
        try:
            with path.open("rb") as file:
                data = file.read(MAX_TEMPLATE_BYTES + 1)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        if len(data) > MAX_TEMPLATE_BYTES:
            raise InputError(
                f"{source} is over {MAX_TEMPLATE_BYTES // 2**20} MiB, the limit for a template. "
                "Move the part that never changes to a file of its own."
            )
        marked = (codec for mark, codec in _MARKED_CODECS.items() if data.startswith(mark))
        codec = next(marked, None) or detect_encoding(source, BytesIO(data)).codec
        codec = "utf-8" if codec == "ascii" else codec
        try:
            text = data.decode(codec, "surrogateescape")
        except UnicodeError:
            raise InputError(f"{source} is not valid {codec} throughout. Save it again.") from None
        return cls(source, target, text, codec, os.access(path, os.X_OK))

    def placeholders(self, known: Collection[str]) -> Iterator[tuple[int, Placeholder]]:
        """Yield each placeholder and its offset, including any whose name is not `known`."""
        for match in _IN_TEMPLATE.finditer(self.text):
            if not (text := (match[1] or "").strip()):
                continue
            found = Placeholder.parse(text, known)
            # Nested lists, such as C's `{{1, 2}}` or Mathematica's `{{x, y}}`, are the file's own.
            is_formula = ("," not in text or "|" in text) and any(
                word in known for word in re.findall(r"\w+", text)
            )
            if found.name in known or is_formula or _SEVERAL_WORDS.fullmatch(found.name):
                yield match.start(), found

    def check(self, examples: Examples, conditions: Mapping[str, str]) -> None:
        """Raise `InputError` for an unknown name, or a value that cannot be written.

        `conditions` has the `when` of each name that a design may lack.
        """
        checked = set()
        for offset, found in self.placeholders(examples):
            if found in checked:
                continue
            checked.add(found)
            where = self.locate(offset)
            if found.name not in examples:
                advice = suggest(found.name, examples)
                if not _SEVERAL_WORDS.fullmatch(found.name):
                    advice = "A placeholder holds one name and any format, as in {{x:.3f}}."
                raise InputError(
                    f"{where}: the placeholder {{{{{found.name}}}}} has an unknown name. {advice} "
                    'For two braces of the file\'s own, write {{"{{"}}.'
                )
            found.check_format(examples, where)
            found.check_default(conditions, where, braces=2)
            for value in examples[found.name]:
                try:
                    _formatted(value, found.format).encode(self.codec)
                except UnicodeError:
                    raise InputError(
                        f"{where}: {found.name} can be {value!r:.60}, which the file's encoding, "
                        f"{self.codec}, cannot hold. Save the file as UTF-8."
                    ) from None

    def check_braces(self, unused: Collection[str]) -> None:
        """Raise `InputError` if a variable that is filled in nowhere stands in single braces."""
        for match in _IN_ARGUMENT.finditer(self.text) if unused else ():
            if (name := Placeholder.parse((match[2] or "").strip(), unused).name) in unused:
                raise InputError(
                    f"{self.locate(match.start())}: {match[0]} would be left as it is, and no "
                    f"placeholder passes {name} to the program. A template needs two braces: "
                    f"write {{{match[0]}}}."
                )

    def locate(self, offset: int) -> str:
        """Return the file and the line of an offset, with which a message starts."""
        line_ends = re.findall(r"\r*\n|\r", self.text[:offset])
        return f"{self.source}, line {len(line_ends) + 1}"

    def line_before(self, offset: int) -> str:
        """Return the part of an offset's line that precedes it."""
        return self.text[self.text.rfind("\n", 0, offset) + 1 : offset]

    def write(
        self,
        scratch: Path,
        values: Mapping[str, Any],
        known: Collection[str],
        texts: Collection[str] = (),
    ) -> None:
        """Write the filled copy. `known` also has the variables that a design lacks.

        The values of the variables in `texts` are escaped as the file's format requires.
        """
        names = {*values, *known}

        def replace(match: re.Match[str]) -> str:
            if match[1] is None:
                return "{{"
            found = Placeholder.parse(match[1].strip(), names)
            if found.name in texts:
                return escaped(found.text(values), self.target, self.line_before(match.start()))
            return found.text(values) if found.name in names else match[0]

        path = scratch / self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_IN_TEMPLATE.sub(replace, self.text).encode(self.codec, "surrogateescape"))
        if self.is_executable:
            path.chmod(0o700)
