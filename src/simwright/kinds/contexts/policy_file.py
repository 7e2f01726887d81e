"""Reading and writing a policy file: JSON with a version and a checksum, which names no code."""

import contextlib
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.file_format import FileFormat
from simwright.core.wording import counted
from simwright.runtime.folder import acquire_lock, write_atomically
from simwright.tools.contexts.domain import MAX_COORDINATES
from simwright.tools.contexts.policy import MAX_SAVED_IN_MODEL, LearnedPolicy

POLICY_FILE = "policy.json"
MAX_BYTES = 200_000_000
# Each Gaussian process keeps a square matrix, so a small file could ask for any amount of memory.
MAX_CELLS, _WORKING_COPIES = 250_000_000, 6
# Another process holds a policy file's lock only while it reads and writes that file.
_LOCK_SECONDS = 60
_REMEDY = "Copy it again, or run `simwright resume` on its run's folder to write it anew."
_FILE_FORMAT = FileFormat(
    "simwright policy", 2, f"Name a run's {POLICY_FILE}, or a file from Policy.save.", _REMEDY
)


def policy_text(policy: Json) -> str:
    """Return the file's text for a dumped `LearnedPolicy`."""
    return _FILE_FORMAT.dumps(policy)


def write_policy(policy: LearnedPolicy, path: Path, *, replace: bool = True) -> LearnedPolicy:
    """Replace a file atomically, and return the policy that it now holds.

    If it held the same policy, the decisions that were saved there are kept, so that several
    processes can save into one file. Without `replace`, a policy that has been learned anew for the
    same problem stays too, and only gains the saved decisions.
    """
    try:
        with contextlib.ExitStack() as stack:
            if policy.saved or path.is_file():
                # The lock would create a folder that is missing.
                path.parent.stat()
                stack.enter_context(_locked(path))
            earlier = _policy_in(path)
            if earlier and _offline_part(earlier) == _offline_part(policy):
                policy = earlier.with_saved(policy.saved)
            elif earlier and not replace:
                if earlier.problem != policy.problem:
                    raise InputError(f"{path} now holds another policy, so nothing was saved.")
                policy = earlier.with_saved(policy.saved)
            _check_size(path, stored := policy.model_dump(mode="json"))
            if len(text := policy_text(stored)) > MAX_BYTES:
                raise InputError(
                    f"{path} was not written, since a policy may take {MAX_BYTES // 10**6} MB. "
                    "Learn a new policy, with fewer sites or alternatives if need be."
                )
            write_atomically(path, text)
    except TimeoutError:
        raise InputError(f"{path} is locked by another process. Try again when it ends.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Name a file in a folder that exists."
        ) from None
    return policy


def write_run_policy(policy: Json, path: Path) -> None:
    """Write a run's policy, with the decisions that were saved into its last one."""
    with _locked(path) if path.is_file() else contextlib.nullcontext():
        if (earlier := _policy_in(path)) and earlier.saved:
            learned = LearnedPolicy.model_validate(policy)
            saved = earlier.saved if earlier.problem == learned.problem else []
            policy = learned.with_saved(saved).model_dump(mode="json")
        write_atomically(path, policy_text(policy))


def _locked(path: Path) -> contextlib.AbstractContextManager[object]:
    return acquire_lock(path.with_name(f".{path.name}.lock"), _LOCK_SECONDS)


def _policy_in(path: Path) -> LearnedPolicy | None:
    with contextlib.suppress(InputError):
        return read_policy(path) if path.is_file() else None
    return None


def _offline_part(policy: LearnedPolicy) -> Json:
    return policy.model_dump(mode="json", exclude={"saved"})


def read_policy(path: Path) -> LearnedPolicy:
    """Load the policy in a file or a run's folder. Raise `InputError` if it is damaged."""
    if path.is_dir():
        if not (path / POLICY_FILE).exists():
            raise InputError(
                f"{path} has no {POLICY_FILE}. Name the folder of a finished study with contexts, "
                "or a saved policy."
            )
        path = path / POLICY_FILE
    stored = _FILE_FORMAT.loads(_read_bytes(path), str(path))
    try:
        _check_size(path, stored)
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return LearnedPolicy.model_validate(stored)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].removeprefix("Value error, ")
        if location := ".".join(map(str, fault["loc"])):
            reason = f"{location}: {reason}"
    except ArithmeticError:
        reason = "its numbers are out of range"
    raise InputError(f"{path} is not a valid policy ({reason.rstrip('.')}). {_REMEDY}")


def _check_size(path: Path, stored: Json) -> None:
    """Refuse a policy that would need too much memory, before any model is built."""
    try:
        axes, contexts, counts = stored["axes"], len(stored["sites"]), stored["counts"]
        width = sum(len(axis["values"]) if axis["type"] == "shares" else 1 for axis in axes)
        cells = 0
        if stored["model"]["type"] == "gp":
            sizes = [sum(map(bool, column)) for column in zip(*counts, strict=False)]
            saved = min(len(stored.get("saved", ())), MAX_SAVED_IN_MODEL)
            cells = _WORKING_COPIES * (contexts + saved) ** 2 + sum((n + saved) ** 2 for n in sizes)
    except (KeyError, TypeError):
        raise InputError(f"{path} is not a valid policy (a part is missing). {_REMEDY}") from None
    if width > MAX_COORDINATES or cells > MAX_CELLS:
        raise InputError(
            f"{path} is too large a policy to load, with {contexts:,} contexts of "
            f"{counted(width, 'variable')}. Learn it with fewer sites, variables or alternatives."
        )


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"There is no policy file {path}. Check the name and the folder.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is too large for a policy. Check the name.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
