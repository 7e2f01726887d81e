"""The simulators and studies that the user has named, on the command line or in a message."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from simwright.core.errors import InputError
from simwright.graphs.toolbox.consent import file_need
from simwright.graphs.toolbox.workspace import Workspace

_FILE = re.compile(
    r"""["'`]([^"'`\n]{1,300}\.(?:py|toml))(?::[\w.]+)?["'`]"""
    r"""|(?<![^\s"'`=(,<\u201c\u2018])([^\s"'`=(,<\u201c\u2018]{1,300}\.(?:py|toml))(?!\.?[\w/-])"""
)
# It errs towards a no, which only means that the user is asked.
_NEGATED = re.compile(
    r"(?i)(\b(not|never|dont|avoid|ignore|skip|except|without|instead of|rather than)|n['\u2019]t)"
    r"\b(?:(?![.,;:!?]\s).)*$"
)


def files_named(line: str, workspace: Path) -> list[str]:
    """The Python and study files in `line` that exist, in the workspace or else from here.

    One that follows a word such as "not" in its clause is left out.
    """
    found = []
    for match in _FILE.finditer(line):
        if _NEGATED.search(line[max(match.start() - 200, 0) : match.start()]):
            continue
        # Quotes may hold one name with spaces, or a sentence that ends in a name.
        for name in [match[2]] if match[2] else [match[1], match[1].split()[-1]]:
            with suppress(OSError, ValueError, RuntimeError):
                places = [folder / Path(name).expanduser() for folder in (workspace, Path.cwd())]
                if path := next((place for place in places if place.is_file()), None):
                    found.append(str(path.resolve()))
                    break
    return list(dict.fromkeys(found))


def allow(workspace: Workspace, path: Path) -> None:
    """Let a file that the user has just named be run, as it now stands, also after a restart."""
    workspace.name(path)
    workspace.approve(path)


def recall_named(workspace: Workspace, paths: Iterable[str]) -> None:
    """Tell the tools again which Python files were named. The transcript itself allows nothing."""
    for path in map(Path, dict.fromkeys(paths)):
        with suppress(InputError, OSError):
            if path.suffix == ".py" and not workspace.consent_for([file_need(path)], path.name):
                workspace.name(path)
