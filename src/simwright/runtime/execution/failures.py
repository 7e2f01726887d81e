"""Describes a failed replication, and recognises failures that are outages.

A description is a short cause on one line, followed by a bounded amount of detail. An outage is an
error that comes from the machine or a service, and says nothing about the design.
"""

import errno
import re
import signal
import traceback
from collections.abc import Iterator
from pathlib import Path

from simwright.core.contract import Json
from simwright.core.errors import SampleError
from simwright.core.redaction import redact

# Characters kept of a failure's cause and of its detail, since every failure is journalled.
MAX_CAUSE = 200
MAX_DETAIL = 4000
# The file in a worker's folder that shows what it was doing if it dies or times out.
CRASH_LOG = "crash-log"

_OUTSIDE_SIGNALS = (1, 2, 9, 15)  # SIGHUP, SIGINT, SIGKILL and SIGTERM, on every POSIX system
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f]")


class ReplicationError(Exception):
    """A failure with a complete message, to which no traceback is added.

    `scratch` holds the packed files of a program's scratch folder, if they are worth keeping.
    """

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(failure_text(cause, detail))
        self.scratch: Json | None = None


class ReplicationLost(ReplicationError):
    """A replication was killed from outside, and should be tried again."""


def failure_text(cause: str, detail: str = "") -> str:
    """Return the cause on one line and then the end of the detail, redacted and printable."""
    # Before the cuts, which could leave a part of a key that is too short to recognise.
    cause, detail = redact(cause), redact(detail)
    cause = " ".join(_printable(cause[: 2 * MAX_CAUSE]).split())
    if len(cause) > MAX_CAUSE:
        cause = cause[: MAX_CAUSE - 3] + "..."
    detail = detail.rstrip()
    if len(detail) > MAX_DETAIL:
        detail = "..." + detail[-MAX_DETAIL:]
    return f"{cause}\n{_printable(detail)}".rstrip()


def describe_exception(error: BaseException) -> str:
    """Return the failure text of an exception, with only the user's frames in its traceback."""
    if isinstance(error, ReplicationError):
        return str(error)
    if isinstance(error, SampleError):
        return failure_text(str(error))
    report = traceback.TracebackException.from_exception(error)
    here = Path(__file__)
    internal = (
        str(here.parent),
        *(str(here.parents[2] / "core" / name) for name in ("sampled.py", "awaiting.py")),
        "<frozen import",
    )
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(internal)]
    # A huge message must not push the frames out of the bounded detail.
    parts = (part if len(part) <= 1000 else part[:1000] + "...\n" for part in report.format())
    if isinstance(error, SystemExit):
        cause = f"the simulator called sys.exit({error.code!r})"
    else:
        message = str(report).strip().partition("\n")[0]
        cause = type(error).__name__ + (f": {message}" if message else "")
    return failure_text(cause, "".join(parts))


def describe_exit(status: int) -> str:
    """Describe a process's return code, which is negative if a signal ended it."""
    if status >= 0:
        return f"exit status {status}"
    try:
        return f"killed by {signal.Signals(-status).name}"
    except ValueError:
        return f"killed by signal {-status}"


def came_from_outside(status: int) -> bool:
    """Return whether a return code is a signal that people, batch systems or kernels send."""
    return -status in _OUTSIDE_SIGNALS


def user_frames(dump: str) -> str:
    """Return a stack dump from `faulthandler` without Simwright's frames or the list of modules."""
    internal = (
        str(Path(__file__).parent),
        '  File "<string>"',
        '  File "<frozen',
        "Extension modules",
    )
    return "\n".join(
        line for line in dump.splitlines() if not any(mark in line for mark in internal)
    )


def _printable(text: str) -> str:
    return _TERMINAL_CODES.sub("", text.encode("utf-8", "replace").decode("utf-8"))


# Each kind of outage, with its error codes and the words in which programs and libraries report it.
_OUTAGES = {
    "a full disk": (
        "ENOSPC EDQUOT",
        "no space left on device|dis[kc] quota exceeded|disk (is )?full|not enough space on the",
    ),
    "too many open files": ("EMFILE ENFILE", "too many open files"),
    "a shortage of memory or processes": (
        "ENOMEM EAGAIN",
        "cannot allocate memory|resource temporarily unavailable|can't start new thread",
    ),
    "a disk or mount that is not available": (
        "EIO ESTALE ENOTCONN EROFS",
        "input/output error|disk i/o error|stale (nfs )?file handle|read-only file system"
        "|transport endpoint is not connected",
    ),
    "a service that cannot be reached": (
        "ECONNREFUSED ECONNRESET ECONNABORTED ETIMEDOUT ENETDOWN ENETUNREACH ENETRESET EHOSTDOWN "
        "EHOSTUNREACH",
        "connection (refused|reset|timed out)|network is (down|unreachable)|no route to host"
        "|host is down|failure in name resolution|name or service not known|could not resolve host"
        "|(failed to|could ?n.t) connect to|503.{0,20}service unavailable"
        "|429.{0,20}too many requests",
    ),
}


def outage_in(error: BaseException) -> str | None:
    """Return the kind of outage, such as "a full disk", behind an exception or its causes."""
    for cause in causes_of(error):
        if isinstance(cause, OSError) and isinstance(cause.errno, int):
            code = errno.errorcode.get(cause.errno)
            for kind, (codes, _) in _OUTAGES.items():
                if code in codes.split():
                    return kind
        # A broken pipe is most often a child process that crashed on its design.
        if isinstance(cause, ConnectionError) and not isinstance(cause, BrokenPipeError):
            return "a service that cannot be reached"
        # `subprocess` keeps what a program printed in these two attributes.
        texts = (*cause.args, vars(cause).get("stderr"), vars(cause).get("output"))
        for text in texts:
            decoded = text.decode("utf-8", "replace") if isinstance(text, bytes) else text
            if isinstance(decoded, str) and (reported := outage_reported(decoded)):
                return reported
    return None


def outage_reported(text: str) -> str | None:
    """Return the kind of outage that a message or a program's error output reports, if any."""
    for kind, (codes, words) in _OUTAGES.items():
        if re.search(rf"\b({codes.replace(' ', '|')})\b|(?i:{words})", text):
            return kind
    return None


def causes_of(error: BaseException) -> Iterator[BaseException]:
    """Yield the exception, and all those that it was raised from, holds or groups."""
    waiting, seen = [error], set()
    while waiting:
        cause = waiting.pop()
        if id(cause) not in seen:
            seen.add(id(cause))
            yield cause
            members = cause.exceptions if isinstance(cause, BaseExceptionGroup) else cause.args
            linked = (cause.__context__, cause.__cause__, *members)
            waiting += [other for other in linked if isinstance(other, BaseException)]
