"""A simulator that is a program, in any language.

The program runs with no shell, and has a scratch folder for each replication. It gets the design
through its arguments, through input files filled from templates (`placeholders.py`), and as JSON on
standard input. `program_outputs.py` reads its outputs.
"""

import contextlib
import errno
import itertools
import json
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from simwright.core.errors import InputError, RunPaused, suggest
from simwright.core.variables import Design, Permutation, Subset
from simwright.runtime.execution.failed_folders import SCRATCH_PREFIX, pack_scratch
from simwright.runtime.execution.failures import (
    CRASH_LOG,
    MAX_DETAIL,
    ReplicationError,
    ReplicationLost,
    came_from_outside,
    describe_exit,
)
from simwright.runtime.execution.outputs import read_outputs
from simwright.runtime.execution.placeholders import (
    Examples,
    Template,
    argument_placeholders,
    fill_argument,
    item_values,
    placeholder_values,
)
from simwright.runtime.execution.program_outputs import OutputSources

# A full disk, or no memory or descriptors left, says nothing about the design.
_SHORTAGES = (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EAGAIN, errno.EMFILE, errno.ENFILE)
# A bound on all that a program prints, beyond which it is taken to be in an endless loop.
MAX_PRINTED = 2**28
# The placeholders that are not variables. A variable may be called `study`, and then takes it over.
_BUILT_IN: Examples = {"seed": [1], "scratch": ["folder"], "study": ["folder"]}


class ProgramExit(NamedTuple):
    """A program's return code, and the tails of its standard output and standard error."""

    status: int
    output: bytes
    errors: bytes


class Program:
    """The argument list `command`, run once for each replication of the study in `folder`.

    It runs in that folder, unless it `runs_in_scratch`.
    """

    def __init__(
        self,
        command: Sequence[str],
        folder: Path,
        templates: Sequence[Template] = (),
        sources: OutputSources | None = None,
        *,
        runs_in_scratch: bool = False,
    ) -> None:
        if isinstance(command, str) or not command or not all(isinstance(a, str) for a in command):
            raise InputError(
                f"command is {command!r}. Give a list of text arguments, such as "
                '["./model", "--seed", "{seed}"].'
            )
        self.command = tuple(command)
        self.folder = Path(folder).absolute()
        self.templates, self.sources = tuple(templates), sources or OutputSources()
        self.runs_in_scratch = runs_in_scratch
        # The names that `check` was given. A design lacks those of inactive variables.
        self._variables: tuple[str, ...] = ()
        # The variables whose items have placeholders of their own.
        self.item_variables: Mapping[str, Permutation | Subset] = {}
        # The text variables, whose values are escaped in structured files.
        self.texts: tuple[str, ...] = ()
        # A worker's own folder, which is removed even if the worker is killed.
        self.workspace: Path | None = None
        # The outputs that each replication must give. The worker sets them.
        self.targets: Sequence[str] = ()

    def __repr__(self) -> str:
        return " ".join(self.command)

    def check(
        self, variables: Sequence[str] | Examples, conditions: Mapping[str, str] | None = None
    ) -> None:
        """Raise `InputError` for a wrong placeholder, or a program that cannot be run.

        Formats are checked against the values that come with the names, if any do. `conditions`
        has the `when` of each name that a design may lack.
        """
        given = variables if isinstance(variables, Mapping) else dict.fromkeys(variables, ())
        known, self._variables = {**_BUILT_IN, **given}, tuple(given)
        for argument in self.command:
            if "\0" in argument:
                raise InputError(f"command has a NUL character in {argument!r}. Remove it.")
            for found in argument_placeholders(argument, known):
                if (name := found.name) not in known:
                    text = f"{name}:{found.format}" if found.format else name
                    raise InputError(
                        f"command has the unknown placeholder {{{text}}}. {suggest(name, known)} "
                        f"For the text itself, write {{{{{text}}}}}."
                    )
                found.check_format(known, "command")
                found.check_default(conditions or {}, "command", braces=1)
        for template in self.templates:
            template.check(known, conditions or {})
        used = self._names_in_use()
        for name in ("seed", "scratch"):
            if name in used and name in given:
                raise InputError(
                    f"The placeholder {{{name}}} is reserved, but a variable has that name too. "
                    "Rename the variable."
                )
        for template in self.templates:
            template.check_braces({*given, "seed"} - {*used})
        self.check_executable()

    def placeholders(self) -> list[str]:
        """Return the names of the variables that the arguments and the templates ask for."""
        return [name for name in self._names_in_use() if name not in _BUILT_IN]

    def starts_argument(self, name: str) -> bool:
        """Return whether a variable's value begins an argument that could be read as an option."""
        options = itertools.takewhile("--".__ne__, self.command)
        return any(argument.startswith(f"{{{name}}}") for argument in options)

    def check_executable(self) -> None:
        """Raise `InputError` if the program cannot be run, unless a replication names it."""
        name = self.command[0].replace("{study}", str(self.folder))
        is_fixed = " " in name or not argument_placeholders(name, self._variables)
        if is_fixed and not self._is_template(name):
            self._check_found(fill_argument(name, {}, ()))

    def __call__(self, design: Design, seed: int) -> Any:
        """Run one replication, and return a number or a mapping of outputs."""
        try:
            with tempfile.TemporaryDirectory(
                prefix=SCRATCH_PREFIX, dir=self.workspace, ignore_cleanup_errors=True
            ) as scratch:
                return self._replicate(design, seed, Path(scratch))
        except OSError as error:
            raise self._start_error(error) from None

    def _replicate(self, design: Design, seed: int, scratch: Path) -> Any:
        ended = ProgramExit(0, b"", b"")
        try:
            ended = self._run(design, seed, scratch)
            errors = ended.errors.decode("utf-8", "replace")
            if ended.status:
                # A wrapper script exits with 128 plus the signal that killed its child.
                is_lost = came_from_outside(ended.status) or came_from_outside(128 - ended.status)
                kind = ReplicationLost if is_lost else ReplicationError
                shown = errors or ended.output[-MAX_DETAIL:].decode("utf-8", "replace")
                raise kind(describe_exit(ended.status), shown)
            outputs = self.sources.read(scratch, ended.output, errors, self.targets)
            # A missing or infinite output must be noticed while the folder still exists.
            if self.targets:
                read_outputs(outputs, self.targets)
        except ReplicationError as error:
            if self.sources != OutputSources() or any(scratch.glob("*")):
                error.scratch = pack_scratch(scratch, ended.output, ended.errors)
            raise
        return outputs

    def _run(self, design: Design, seed: int, scratch: Path) -> ProgramExit:
        values = {"study": str(self.folder), **placeholder_values(design)}
        values |= item_values(design, self.item_variables)
        values |= {"seed": seed, "scratch": str(scratch)}
        for template in self.templates:
            template.write(scratch, values, self._variables, self.texts)
        name, *arguments = (fill_argument(text, values, self._variables) for text in self.command)
        executable = str(scratch / name) if self._is_template(name) else self._locate(name)
        return capture(
            [executable, *arguments],
            scratch if self.runs_in_scratch else self.folder,
            json.dumps({"design": design, "seed": seed}).encode() + b"\n",
            self.workspace / CRASH_LOG if self.workspace else None,
            self.sources.printed_bytes,
        )

    def _start_error(self, error: OSError) -> Exception:
        cause = f"cannot run {self.command[0]}: {error.strerror}"
        if error.errno in _SHORTAGES:
            return RunPaused(f"This machine {cause}.")
        hint = "A script needs a first line such as #!/bin/sh."
        return ReplicationError(cause, hint if error.errno == errno.ENOEXEC else "")

    def _names_in_use(self) -> list[str]:
        known = {*_BUILT_IN, *self._variables}
        found = [each for text in self.command for each in argument_placeholders(text, known)]
        found += [each for template in self.templates for _, each in template.placeholders(known)]
        return [*dict.fromkeys(placeholder.name for placeholder in found)]

    def _is_template(self, name: str) -> bool:
        """Return whether the program's name stands for a filled template, as `./run.sh` may."""
        return self.runs_in_scratch and any(name == f"./{t.target}" for t in self.templates)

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


def capture(
    command: Sequence[str], folder: Path, stdin: bytes, mirror: Path | None, keep: int
) -> ProgramExit:
    """Run `command` with `stdin` as its input, and keep the last `keep` bytes that it prints.

    The file `mirror` holds the tail of its error output while it runs, in case the worker dies.
    """
    with contextlib.ExitStack() as stack:
        # A file, because a pipe would block on a program that never reads its input.
        source = stack.enter_context(tempfile.TemporaryFile())
        source.write(stdin)
        source.seek(0)
        output = stack.enter_context(contextlib.closing(_Tail(keep, None)))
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
