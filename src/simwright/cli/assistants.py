"""The commands that hand the study tools to a language model: `chat` and `mcp`."""

import contextlib
import json
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from simwright.cli import options
from simwright.cli.signals import interruptible
from simwright.core.errors import InputError

# Many MCP clients give up on a call after 60 s, and the server must still write its reply.
_MCP_WAIT_SECONDS = 40


def chat(
    study: Annotated[
        Path | None, Argument(metavar="[STUDY]", help="A study file, or a simulator's Python file.")
    ] = None,
    workspace: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The only folder that the tools work in. By default, the study's folder or the "
            "working directory. A study from elsewhere is copied in, with its data.",
        ),
    ] = None,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The language model to talk to. By default, the study's or the last one used.",
        ),
    ] = None,
    base_url: options.BaseUrl = None,
    api_key_env: Annotated[
        str | None,
        Option(metavar="VAR", help="The environment variable that holds the model's API key."),
    ] = None,
    max_calls: Annotated[
        int | None,
        Option(metavar="N", help="The cap on the conversation's model calls, across restarts."),
    ] = None,
    yes: Annotated[
        bool,
        Option("--yes", help="Spend without asking. A simulator must still be named or approved."),
    ] = False,
    new: Annotated[
        bool, Option("--new", help="Begin a new conversation. Studies, runs and the model stay.")
    ] = False,
) -> None:
    """Set up, run and question studies by conversation, or with slash commands.

    Before anything is spent, the chat shows the plan and its cost and waits for your yes. What it
    does is saved as ordinary study files and run folders. Slash commands need no model, and /help
    lists them.
    """
    flags = options.model_keys(
        name=model, base_url=base_url, api_key_env=api_key_env, max_calls=max_calls
    )
    with interruptible():
        from simwright.cli.terminal import Terminal
        from simwright.graphs.chat.opening import open_terminal_chat

        with (
            Terminal() as terminal,
            open_terminal_chat(
                study, workspace, flags or {}, terminal, auto_approve=yes, new=new
            ) as opened,
        ):
            raise Exit(terminal.run(opened))


def mcp(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="The workspace. The tools touch nothing outside it.")
    ] = Path(),
    allow: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A Python simulator or a study that may be run. Repeatable."),
    ] = None,
    wait: Annotated[
        int,
        Option(
            metavar="SECONDS",
            min=1,
            max=3600,
            help="How long a call waits for its work. Longer work goes on in the background.",
        ),
    ] = _MCP_WAIT_SECONDS,
    print_config: Annotated[
        bool,
        Option("--print-config", help="Print the configuration for your assistant, and exit."),
    ] = False,
) -> None:
    """Serve the study tools to an assistant, over MCP on standard input and output.

    The tools may run the studies at the top of DIR and each --allow file, as they are when the
    server starts. Anything else needs your approval. The work is done in child processes, and runs
    pause when the server ends.
    """
    if find_spec("mcp") is None:
        raise InputError('The MCP server needs its SDK. In the clone, run: pip install ".[mcp]"')
    from simwright.runtime.output_streams import private_streams

    # This comes before the other imports, so that none of them can write to the client.
    streams = None if print_config else private_streams()
    from simwright.graphs.toolbox.mcp_config import client_configuration, forget_unexpanded_keys
    from simwright.graphs.toolbox.workspace import Workspace

    workspace = Workspace(folder)
    for study in reversed(workspace.studies(top_only=True)):
        # A faulty study is reported when a tool opens it.
        with contextlib.suppress(InputError, OSError):
            workspace.allow(study)
    for simulator in allow or ():
        workspace.allow(simulator)
    if streams:
        from simwright.graphs.toolbox.mcp_server import serve

        forget_unexpanded_keys()
        serve(workspace, *streams, wait)
    arguments = [] if wait == _MCP_WAIT_SECONDS else ["--wait", str(wait)]
    for path in allow or ():
        is_inside = (workspace.folder / str(path).partition(":")[0]).exists()
        arguments += ["--allow", str(path if is_inside else path.absolute())]
    configuration = client_configuration(workspace, arguments)
    print(json.dumps(configuration, indent=2))
    if keys := sorted(configuration["mcpServers"]["simwright"].get("env", {}).keys() - {"PATH"}):
        print(
            "If your assistant does not fill in ${...} from its own environment, write the key "
            f"itself as the value of {', '.join(keys)}.",
            file=sys.stderr,
        )
