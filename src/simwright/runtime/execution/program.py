"""A simulator that is a program, in any language.

The program runs with no shell. It gets the design through its arguments and as JSON on standard
input, and its last line of output is a number or a JSON object.
"""

import contextlib
import errno
import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from simwright.core.errors import InputError, RunPaused, suggest
from simwright.core.variables import Design
from simwright.runtime.execution.failures import (
    CRASH_LOG,
    MAX_DETAIL,
    ReplicationError,
    ReplicationLost,
    came_from_outside,
    describe_exit,
)

# `{{name}}` stands for the text `{name}`, and `${name}` is left for the program to read.
_BRACES = re.compile(r"\{\{([^{}]+)\}\}|\{([^{}]+)\}")
_NAME = re.compile(r"[^\W\d][\w.\-\[\]]*([:!][\w.<>]+)?")
# A full disk, or no memory or descriptors left, says nothing about the design.
_SHORTAGES = (errno.ENOSPC, errno.ENOMEM, errno.EAGAIN, errno.EMFILE, errno.ENFILE)
# Bounds on a program's last line and on all that it prints, so that it cannot exhaust memory.
MAX_LINE, MAX_PRINTED = 2**20, 2**28


class ProgramExit(NamedTuple):
    """A program's return code, and the tails of its standard output and standard error."""

    status: int
    output: bytes
    errors: bytes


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
        # A worker's own folder, which is removed even if the worker is killed.
        self.workspace: Path | None = None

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
        self.check_executable()

    def placeholders(self) -> list[str]:
        """Return the names of the variables that the command's arguments ask for."""
        names = [
            match[2]
            for argument in self.command
            for match in _BRACES.finditer(argument)
            if match[2] and _NAME.fullmatch(match[2]) and argument[: match.start()][-1:] != "$"
        ]
        return [name for name in dict.fromkeys(names) if name not in ("seed", "scratch")]

    def check_executable(self) -> None:
        """Raise `InputError` if the program cannot be run, unless the design names it."""
        name = self.command[0]
        if " " in name or not any(match[2] for match in _BRACES.finditer(name)):
            self._check_found(_fill_placeholders(name, {}))

    def __call__(self, design: Design, seed: int) -> Any:
        """Run one replication, and return the number or object on its last line of output."""
        try:
            ended = self._run(design, seed)
        except OSError as error:
            cause = f"cannot run {self.command[0]}: {error.strerror}"
            if error.errno in _SHORTAGES:
                raise RunPaused(f"This machine {cause}.") from None
            hint = "A script needs a first line such as #!/bin/sh."
            raise ReplicationError(cause, hint if error.errno == errno.ENOEXEC else "") from None
        errors = ended.errors.decode("utf-8", "replace")
        if ended.status:
            # A wrapper script exits with 128 plus the number of the signal that killed its child.
            is_lost = came_from_outside(ended.status) or came_from_outside(128 - ended.status)
            kind = ReplicationLost if is_lost else ReplicationError
            shown = errors or ended.output[-MAX_DETAIL:].decode("utf-8", "replace")
            raise kind(describe_exit(ended.status), shown)
        return _read_last_line(ended.output, errors)

    def _run(self, design: Design, seed: int) -> ProgramExit:
        with tempfile.TemporaryDirectory(
            prefix="scratch-", dir=self.workspace, ignore_cleanup_errors=True
        ) as scratch:
            texts = _placeholder_values(design) | {"seed": str(seed), "scratch": scratch}
            name, *arguments = (_fill_placeholders(argument, texts) for argument in self.command)
            stdin = json.dumps({"design": design, "seed": seed}).encode() + b"\n"
            mirror = self.workspace / CRASH_LOG if self.workspace else None
            return capture([self._locate(name), *arguments], self.folder, stdin, mirror)

    def _locate(self, name: str) -> str:
        return str(self.folder / name) if "/" in name or os.sep in name else name

    def _check_found(self, name: str) -> None:
        if executable := shutil.which(self._locate(name)):
            _check_interpreter(Path(executable))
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


def _check_interpreter(script: Path) -> None:
    try:
        with script.open("rb") as file:
            line = file.readline(256)
    except OSError:
        return  # A program may be executable without being readable.
    if os.name != "posix" or not line.startswith(b"#!") or not line[2:].split():
        return
    if line.endswith(b"\r\n"):
        raise InputError(f"{script} has Windows line ends. Save it with Unix line ends.")
    interpreter = os.fsdecode(line[2:].split()[0])
    if interpreter.startswith("/") and not shutil.which(interpreter):
        raise InputError(f"{script} asks for {interpreter} on its first line, which was not found.")


def _placeholder_values(design: Design) -> dict[str, str]:
    texts = {}
    for name, value in design.items():
        texts[name] = _as_argument(value)
        if isinstance(value, Mapping):
            texts.update({f"{name}.{part}": _as_argument(share) for part, share in value.items()})
    return texts


def _as_argument(value: Any) -> str:
    is_json = value is None or isinstance(value, bool | list | tuple | dict)
    return json.dumps(value, ensure_ascii=False) if is_json else str(value)


def _fill_placeholders(argument: str, texts: Mapping[str, str]) -> str:
    def replace(match: re.Match[str]) -> str:
        if match[1] and (match[1] in texts or _NAME.fullmatch(match[1])):
            return f"{{{match[1]}}}"
        return texts.get(match[2], match[0])

    return _BRACES.sub(replace, argument)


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


def capture(command: Sequence[str], folder: Path, stdin: bytes, mirror: Path | None) -> ProgramExit:
    """Run `command` with `stdin` as its input, and keep only the end of what it prints.

    The file `mirror` holds the tail of its error output while it runs, in case the worker dies.
    """
    with contextlib.ExitStack() as stack:
        # A file, because a pipe would block on a program that never reads its input.
        source = stack.enter_context(tempfile.TemporaryFile())
        source.write(stdin)
        source.seek(0)
        output = stack.enter_context(contextlib.closing(_Tail(2 * MAX_LINE, None)))
        errors = stack.enter_context(contextlib.closing(_Tail(MAX_DETAIL, mirror)))
        process = subprocess.Popen(
            command, cwd=folder, stdin=source, stdout=output.write_end, stderr=errors.write_end
        )
        try:
            output.start(process.kill)
            errors.start(process.kill)
            status = process.wait()
        finally:
            process.kill()
    if max(output.count, errors.count) > MAX_PRINTED:
        raise ReplicationError(
            f"the program printed more than {MAX_PRINTED // 2**20} MiB",
            "Turn its logging down, or send it to a file in {scratch}.",
        )
    return ProgramExit(status, bytes(output.content), bytes(errors.content))


class _Tail:
    """A pipe, and a thread that keeps the last `size` bytes that come through it.

    A child that the program left behind may hold the pipe open for ever. So reading ends not at the
    end of the file, but at a mark that `close` writes after the program has exited.
    """

    def __init__(self, size: int, mirror: Path | None) -> None:
        self.content = bytearray()
        self.count = 0
        self._read_end, self.write_end = os.pipe()
        self._size = size
        self._mirror = mirror
        self._mark = os.urandom(16)
        self._reader: threading.Thread | None = None

    def start(self, on_excess: Callable[[], None]) -> None:
        self._reader = threading.Thread(target=self._read, args=(on_excess,), daemon=True)
        self._reader.start()

    def close(self) -> None:
        if self._reader is not None:
            os.write(self.write_end, self._mark)
            self._reader.join()
        os.close(self.write_end)
        os.close(self._read_end)
        if self.content:
            self._write_mirror(b"")

    def _read(self, on_excess: Callable[[], None]) -> None:
        while chunk := os.read(self._read_end, 2**16):
            self.content += chunk
            end = self.content.find(self._mark, -len(chunk) - len(self._mark))
            if end >= 0:
                del self.content[end:]
                return
            self.count += len(chunk)
            if self.count > MAX_PRINTED:
                on_excess()
            del self.content[: -self._size]
            self._write_mirror(self.content)

    def _write_mirror(self, content: bytes | bytearray) -> None:
        if self._mirror is not None:
            with contextlib.suppress(OSError), self._mirror.open("r+b") as file:
                file.write(content)
                file.truncate()
