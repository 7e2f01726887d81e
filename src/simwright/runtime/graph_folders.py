"""Finds a folder for each run of a graph, which may be called many times and on many threads.

The runs take `base`, `base-2`, `base-3` and so on. Each folder names its *owner*: a digest of the
study and of the checkpointer's thread. A call whose owner has an unfinished run continues that run,
so nothing is paid for twice even if the kill came before LangGraph had saved a checkpoint.
"""

import contextlib
import hashlib
import itertools
import json
from collections.abc import Generator, Iterator
from pathlib import Path

from filelock import FileLock

from simwright.core.errors import InputError
from simwright.runtime.folder import JOURNAL, RESULT, check_unused

# `check_unused` ignores files that begin like the run's own lock. The second is held while a call
# has the folder, and the third says that no new call may continue its run.
_OWNER, _CLAIM, _SETTLED = ".lock-owner", ".lock-claim", ".lock-settled"


def digest_of(*parts: object) -> str:
    """Return a digest of JSON values."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def available_folders(base: Path, owner: str) -> Generator[Path, None, None]:
    """Claim and yield, in turn, each folder that is empty or has an unfinished run of `owner`."""
    if not (base / _OWNER).exists() and not (base / JOURNAL).exists():
        check_unused(base)
    for number in itertools.count(1):
        folder = base if number == 1 else base.with_name(f"{base.name}-{number}")
        if not _is_available(folder, owner):
            continue
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(folder / _CLAIM).acquire(timeout=0))
                # Another call may have come and gone since the first look.
                if not _is_available(folder, owner):
                    continue
                (folder / _OWNER).write_text(owner, encoding="ascii")
            except TimeoutError:
                continue
            except OSError as error:
                raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
            yield folder


def check_made_by_graph(folder: Path) -> None:
    """Raise `InputError` unless a graph made the folder. A client of a server can edit a state."""
    if not (folder / _OWNER).is_file():
        raise InputError(
            f"This thread's run was kept in {folder}, and is no longer there. Put the folder back, "
            "or start again on a new thread."
        )


@contextlib.contextmanager
def in_progress(folder: Path, settled_by: tuple[type[BaseException], ...]) -> Iterator[None]:
    """Let a new call continue the folder's run, unless one of those errors ends the block."""
    (folder / _SETTLED).unlink(missing_ok=True)
    try:
        yield
    except settled_by:
        settle(folder)
        raise


def settle(folder: Path) -> None:
    """Keep new calls from continuing the folder's run. Its own thread still can."""
    with contextlib.suppress(OSError):
        (folder / _SETTLED).touch()


def _is_available(folder: Path, owner: str) -> bool:
    with contextlib.suppress(InputError):
        check_unused(folder)
        return True
    try:
        if (folder / _SETTLED).exists() or (folder / _OWNER).read_text("ascii") != owner:
            return False
        result = folder / RESULT
        return not result.exists() or json.loads(result.read_bytes())["status"] == "paused"
    except (OSError, ValueError):
        return False
