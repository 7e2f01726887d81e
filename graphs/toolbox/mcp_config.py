"""The configuration with which an assistant starts the MCP server.

An assistant starts its servers in an unknown folder and with almost none of the user's environment.
The configuration therefore has full paths, and names each variable that holds an API key.
"""

import contextlib
import os
import shutil
import sys
import sysconfig
from collections.abc import Sequence

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.toolbox.guards import study_permissions
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime.study_file import read_study_file


def client_configuration(workspace: Workspace, options: Sequence[str]) -> Json:
    """Return the `mcpServers` table for a workspace. It holds no key, only references to them."""
    script = shutil.which("simwright", path=sysconfig.get_path("scripts"))
    command, *arguments = [script] if script else [sys.executable, "-P", "-m", "simwright"]
    server: Json = {
        "command": command,
        "args": [*arguments, "mcp", str(workspace.folder), *options],
    }
    environment = {}
    for study in workspace.studies():
        with contextlib.suppress(InputError, OSError):
            keys = read_study_file(path := workspace.find_study(study))[0]
            for permission in study_permissions(keys, path.parent):
                if permission.key_variable:
                    environment[permission.key_variable] = _reference(permission.key_variable)
            if "command" in keys.get("simulator", {}):
                environment["PATH"] = os.environ.get("PATH", os.defpath)
    return {"mcpServers": {"simwright": server | ({"env": environment} if environment else {})}}


def forget_unexpanded_keys() -> None:
    """Unset each variable that still holds its reference, which would be sent as the key."""
    for name in [name for name, value in os.environ.items() if value == _reference(name)]:
        del os.environ[name]


def _reference(variable: str) -> str:
    return f"${{{variable}}}"
