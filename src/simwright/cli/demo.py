"""`simwright demo`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from simwright.cli.run import run
from simwright.core.errors import InputError, suggest

_DEMOS = {path.stem: path for path in sorted(Path(__file__).with_name("demos").glob("*.toml"))}
_Name = Annotated[str, Argument(metavar="NAME", help=f"One of {', '.join(_DEMOS)}.")]


def demo(name: str, **options: Any) -> None:
    """Run a study that ships with Simwright. It takes the options of run."""
    if name not in _DEMOS:
        raise InputError(f"There is no demo {name!r}. {suggest(name, _DEMOS)}")
    run(_DEMOS[name], **options)


# Typer reads a command's options from its signature, so this keeps them the same as `run`'s.
_study, *_options = inspect.signature(run).parameters.values()
vars(demo)["__signature__"] = inspect.Signature(
    [_study.replace(name="name", annotation=_Name, default="warehouse"), *_options]
)
demo.__annotations__ = {**run.__annotations__, "name": _Name}
