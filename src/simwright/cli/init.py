"""`simwright init`."""

import shlex
import shutil
from pathlib import Path
from typing import Annotated

from typer import Argument

from simwright.core.errors import InputError

FILES = ("study.toml", "model.py")


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")] = Path(),
) -> None:
    """Write a small study and its simulator, to edit into your own."""
    if taken := [str(folder / name) for name in FILES if (folder / name).exists()]:
        raise InputError(f"{' and '.join(taken)} would be overwritten. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            shutil.copyfile(Path(__file__).with_name("starter") / name, folder / name)
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
    study, model = (folder / name for name in FILES)
    command = f"simwright run {shlex.quote(study.as_posix())}"
    print(f"Wrote {study} and {model}. Run them with `{command}`.")
