"""The `simwright` command: its subcommands, and how errors become exit statuses."""

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from simwright.cli import (
    ask_tell,
    assistants,
    dashboard,
    decide,
    experiment,
    personas,
    play,
    prompts,
    runs,
    studies,
    train,
)
from simwright.cli.output import print_message
from simwright.core.errors import InputError, SimwrightError

# Torch, SciPy and LangGraph make about a million lasting objects as they are imported. At Python's
# usual threshold, the garbage collector spends a fifth of the start in scanning them.
_COLLECTION_THRESHOLD = 20_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    # Typer's own tracebacks show local variables, and one of those may hold a key.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    studies.demo,
    studies.init,
    studies.check,
    studies.run,
    runs.resume,
    runs.report,
    runs.export,
    dashboard.dashboard,
    assistants.chat,
    assistants.mcp,
    ask_tell.ask,
    ask_tell.tell,
    decide.decide,
    play.play,
    personas.personas,
    runs.replay,
    prompts.prompts,
    experiment.experiment,
    train.train,
):
    # Without an explicit short help, the list of commands cuts each summary off at one line.
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _print_version(requested: bool) -> None:
    if requested:
        from importlib.metadata import version

        print(f"simwright {version('simwright')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find the best settings of a noisy, expensive simulator, and say how sure that is."""


def _restart_with_fixed_hashes() -> None:
    """Start the command again with PYTHONHASHSEED set, so that sets keep their order in every run.

    Python reads it only when it starts. A program that calls `main` itself is not started again.
    """
    script = Path(getattr(sys.modules["__main__"], "__file__", None) or "")
    is_command = (script.parent if script.name == "__main__.py" else script).stem == "simwright"
    only_help = len(sys.argv) < 2 or {"-h", "--help", "--version"} & {*sys.argv}
    if not is_command or only_help or os.environ.get("PYTHONHASHSEED"):
        return
    command = [sys.executable, *sys.orig_argv[1:]]
    environment = os.environ | {"PYTHONHASHSEED": "0"}
    if sys.platform == "win32":
        # Windows cannot replace a process. Ctrl-C reaches the new one too, which answers it.
        signal.signal(signal.SIGINT, lambda *_: None)
        sys.exit(subprocess.call(command, env=environment))
    os.execve(sys.executable, command, environment)


def main() -> None:
    """Run the command. Exit with 0 on success, 2 for bad input, and 1 if a run pauses or fails."""
    _restart_with_fixed_hashes()
    gc.set_threshold(_COLLECTION_THRESHOLD)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="simwright")
    except SimwrightError as error:
        print_message(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python must not flush to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        prefix = f"{error.filename}: " if error.filename else ""
        print_message(f"Error: {prefix}{error.strerror or error}.")
        sys.exit(1)
