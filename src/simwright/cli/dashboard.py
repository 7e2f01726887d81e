"""The `dashboard` command."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from simwright.cli.output import print_message
from simwright.core.errors import InputError


def dashboard(
    folder: Annotated[
        Path,
        Argument(
            metavar="[DIR]",
            help="The folder that holds your studies and their runs, or the folder of one run.",
        ),
    ] = Path(),
    port: Annotated[
        int,
        Option(metavar="N", min=0, max=65535, help="The port on 127.0.0.1. 0 picks a free one."),
    ] = 0,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Print the address, and do not open it.")
    ] = False,
) -> None:
    """Watch, question, pause and continue a folder's runs in your browser.

    The page is served only to this machine, at an address with a secret token, and needs no
    network. Looking at a run never runs your code.
    """
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise InputError(
            'The dashboard needs a web server. In the clone, run: pip install ".[dashboard]"'
        )
    from simwright.dashboard.server import DashboardServer

    server = DashboardServer(folder, port)
    print(server.address, flush=True)
    print_message("The dashboard is at that address, which you should keep to yourself.")
    print_message("Ctrl-C stops it, and pauses any run that you have continued from it.")
    if not no_browser:
        server.open_browser()
    server.run()
