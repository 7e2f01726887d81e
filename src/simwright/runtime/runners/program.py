"""A simulator that is a program, in any language.

The program runs with no shell. It gets the design through its arguments and as JSON on standard
input, and its last line of output is a number or a JSON object.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from simwright.core.errors import InputError, suggest
from simwright.core.variables import Design
from simwright.runtime.runners.failures import (
    MAX_DETAIL,
    ReplicationError,
    ReplicationLost,
    describe_exit,
)

MAX_LINE = 2**20

# `{{name}}` stands for the text `{name}`, and `${name}` is left for the program to read.
_BRACES = re.compile(r"\{\{([^{}]+)\}\}|\{([^{}]+)\}")
_NAME = re.compile(r"[^\W\d][\w.\-\[\]]*([:!][\w.<>]+)?")
_SIGKILLED = -9


class Program:
    """The argument list `command`, run in `folder` once for each replication."""

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        if isinstance(command, str) or not command or not all(isinstance(a, str) for a in command):
            raise InputError(
                f"command is {command!r}. Give a list of text arguments, such as "
                '["./model", "--seed", "{seed}"].'
            )
        self.command = tuple(command)
        self.folder = Path(folder).absolute()

    def __repr__(self) -> str:
        return " ".join(self.command)

    def check(self, columns: Sequence[str]) -> None:
        """Raise `InputError` for an unknown placeholder, or a program that cannot be run."""
        known = [*columns, "seed", "scratch"]
        for argument in self.command:
            if "\0" in argument:
                raise InputError(f"command has a NUL character in {argument!r}. Remove it.")
            for match in _BRACES.finditer(argument):
                name = match[2]
                if name in ("seed", "scratch") and name in columns:
                    raise InputError(
                        f"{{{name}}} in command is reserved, but a variable has that name too. "
                        "Rename the variable."
                    )
                is_shell_variable = argument[: match.start()].endswith("$")
                if name and name not in known and _NAME.fullmatch(name) and not is_shell_variable:
                    raise InputError(
                        f"command has the unknown placeholder {{{name}}}. {suggest(name, known)} "
                        f"For the text itself, write {{{{{name}}}}}."
                    )
        if not any(match[2] in known for match in _BRACES.finditer(self.command[0])):
            self._check_executable(_fill(self.command[0], {}))

    def __call__(self, design: Design, seed: int) -> Any:
        """Run one replication, and return the number or object on its last line of output."""
        # Files in place of pipes: a program may ignore its input, print without end, or leave
        # a child behind that holds its output open, and none of that can block the reading.
        with (
            tempfile.TemporaryDirectory(prefix="scratch-", ignore_cleanup_errors=True) as scratch,
            tempfile.TemporaryFile() as given,
            tempfile.TemporaryFile() as printed,
            tempfile.TemporaryFile() as errors,
        ):
            given.write(json.dumps({"design": design, "seed": seed}).encode() + b"\n")
            given.seek(0)
            texts = _texts(design) | {"seed": str(seed), "scratch": scratch}
            name, *arguments = (_fill(argument, texts) for argument in self.command)
            try:
                status = subprocess.call(
                    [self._locate(name), *arguments],
                    cwd=self.folder,
                    stdin=given,
                    stdout=printed,
                    stderr=errors,
                )
            except OSError as error:
                raise ReplicationError(f"cannot run {name}: {error.strerror}") from None
            detail = _tail(errors, MAX_DETAIL).decode("utf-8", "replace")
            if status:
                kind = ReplicationLost if status == _SIGKILLED else ReplicationError
                shown = detail or _tail(printed, MAX_DETAIL).decode("utf-8", "replace")
                raise kind(describe_exit(status), shown)
            return _read_last_line(_tail(printed, 2 * MAX_LINE), detail)

    def _locate(self, name: str) -> str:
        return str(self.folder / name) if "/" in name or os.sep in name else name

    def _check_executable(self, name: str) -> None:
        if shutil.which(self._locate(name)):
            return
        path = self.folder / name
        if path.is_file() and os.access(path, os.X_OK):
            advice = f'is not on the PATH. For the file beside the study, write "./{name}".'
        elif path.is_file():
            advice = f"is not executable. Run `chmod +x {path}`, or name its interpreter first."
        elif " " in name:
            advice = "was not found. There is no shell: give each argument as an item of its own."
        elif self._locate(name) == name:
            advice = "is not on the PATH. Install it, or give its path."
        else:
            advice = f"was not found at {path}. Paths are relative to the study file."
        raise InputError(f"The program {name!r} {advice}")


def _texts(design: Design) -> dict[str, str]:
    texts = {}
    for name, value in design.items():
        if isinstance(value, Mapping):
            texts.update({f"{name}.{part}": str(share) for part, share in value.items()})
        else:
            texts[name] = str(value).lower() if isinstance(value, bool) else str(value)
    return texts


def _fill(argument: str, texts: Mapping[str, str]) -> str:
    def replace(match: re.Match[str]) -> str:
        if match[1] and (match[1] in texts or _NAME.fullmatch(match[1])):
            return f"{{{match[1]}}}"
        return texts.get(match[2], match[0])

    return _BRACES.sub(replace, argument)


def _tail(file: IO[bytes], size: int) -> bytes:
    file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    return file.read(size)


def _read_last_line(output: bytes, errors: str) -> Any:
    lines = output.rstrip().splitlines()
    if not lines:
        raise ReplicationError("the program printed nothing", errors)
    if len(lines[-1]) > MAX_LINE:
        raise ReplicationError(f"the program's last line is over {MAX_LINE // 2**20} MiB", errors)
    line = lines[-1].decode("utf-8-sig", "replace").strip()
    try:
        return json.loads(line) if line.startswith("{") else float(line)
    except (ValueError, RecursionError):
        raise ReplicationError(
            "the program's last line is not a number or a JSON object",
            f"{errors}\nIts last line was: {line[:300]}".lstrip(),
        ) from None
