"""Files that users share: JSON with a type, a version and a checksum. Loading runs no code."""

import hashlib
import json
from dataclasses import dataclass

from simwright.core.checks import check_format
from simwright.core.contract import Json
from simwright.core.errors import InputError


@dataclass(frozen=True)
class FileFormat:
    """One type of file, with the advice that errors give about a wrong or damaged one."""

    type_name: str
    version: int
    wrong_type_advice: str
    damage_advice: str

    def dumps(self, content: Json) -> str:
        """Return the file's text, with one top-level key on each line."""
        head = {
            "type": self.type_name,
            "format": self.version,
            "checksum": content_checksum(content),
        }
        lines = (f" {json.dumps(k)}: {json.dumps(value)}" for k, value in (head | content).items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    def loads(self, text: str | bytes, name: str) -> Json:
        """Return the content of the file `name`. Raise `InputError` if it is wrong or damaged."""
        noun = self.type_name.capitalize()
        try:
            content = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
        except (ValueError, RecursionError) as error:
            place = f", from line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise InputError(
                f"{name} is not valid JSON{place}, so it is damaged or is not a {noun}. "
                f"{self.damage_advice}"
            ) from None
        if not isinstance(content, dict) or content.pop("type", None) != self.type_name:
            raise InputError(f"{name} is not a {noun}. {self.wrong_type_advice}")
        version, checksum = content.pop("format", None), content.pop("checksum", None)
        check_format(name, version, self.version)
        if version not in range(1, self.version + 1) or checksum != content_checksum(content):
            raise InputError(
                f"{name} was edited or damaged: its checksum does not match. {self.damage_advice}"
            )
        return content


def content_checksum(content: Json) -> str:
    """Hash the content, ignoring layout, the order of keys, and whether 1.0 is written as 1."""
    plain = json.loads(json.dumps(content), parse_int=float, parse_float=lambda t: float(t) + 0.0)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
