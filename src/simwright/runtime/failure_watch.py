"""When failures in a row show a broken simulator or an outage, and not just bad designs."""

from collections.abc import Callable, Sequence

from simwright.core.errors import RunPaused, SimulatorError
from simwright.core.wording import counted
from simwright.runtime.journal import Evaluation
from simwright.runtime.progress import Progress

# The run stops if so many replications fail before any works. Errors of the kinds below are
# mistakes in the code and not in the design, so fewer are needed.
HOPELESS, HOPELESS_MISTAKES = 8, 3
_MISTAKES = ("NameError", "TypeError", "KeyError", "AttributeError", "ModuleNotFound", "no output")
# So many failures in a row, after successes, point to an outage such as a lapsed licence.
OUTAGE = 50
# Where few rows work, an outage must last so many times the usual gap between two that do.
_GAPS = 10

_MEND = "Mend the simulator, then run `simwright resume DIR`."
_TRY_ON = (
    "If the simulator is at fault, mend it. If it works for only some designs, start again with "
    "narrower ranges or a baseline that works, or run `simwright resume DIR` to try other designs."
)


class FailureWatch:
    """Watches one leg's replications, in order of position.

    Among `listed` alternatives, one row's failure says little of the next. So until something has
    worked, in this leg or in one before it (`proven`), every row gets a try. Only a `plain` study
    is sure to try its baseline first, and other designs when it is resumed.
    """

    def __init__(
        self,
        progress: Progress,
        first_error: Callable[[], str],
        listed: int,
        *,
        proven: bool,
        plain: bool,
    ) -> None:
        self._progress, self._first_error, self._listed = progress, first_error, listed
        self._owed = 0 if proven else listed
        self._worked = self._seen = self._streak = 0
        self._designs: set[str] = set()
        self._causes: set[str] = set()
        self._plain, self._warned = plain, False

    def see(self, rows: Sequence[Evaluation], *, paid: bool) -> None:
        """Take in a batch. Raises `SimulatorError`, or `RunPaused` if any of it was just `paid`."""
        for row in rows:
            self._seen += 1
            self._worked += row.status == "ok"
            self._streak = 0 if row.status == "ok" else self._streak + 1
        cause = rows[-1].error or ""
        if not self._worked:
            self._designs |= {repr(row.design) for row in rows}
            self._causes |= {(row.error or "").partition("\n")[0] for row in rows}
            self._judge_opening(cause)
        elif (streak := self._streak) >= self._outage():
            self._seen, self._streak = self._seen - streak, 0
            if paid:
                raise RunPaused(
                    f"The last {streak} replications all failed. When the cause is mended, run "
                    f"`simwright resume DIR`. The last error:\n{cause}"
                )

    def _judge_opening(self, cause: str) -> None:
        untried = self._owed - len(self._designs)
        # An error that differs from row to row, as a failed look-up's does, is about those rows.
        mistaken = cause.startswith(_MISTAKES) and (untried <= 0 or len(self._causes) == 1)
        if self._streak < (HOPELESS_MISTAKES if mistaken else HOPELESS):
            return
        opening = f"The first {self._streak} replications all failed"
        if mistaken or untried <= 0:
            advice = _TRY_ON if self._plain and not mistaken else _MEND
            raise SimulatorError(
                f"{opening}, so the run stopped. {advice} The first error:\n{self._first_error()}"
            )
        if not self._warned:
            self._warned = True
            self._progress.say(
                f"{opening}. The other {counted(untried, 'row')} may work, so the run goes on. If "
                f"the simulator is at fault, interrupt it. The first error:\n{self._first_error()}"
            )

    def _outage(self) -> float:
        gap = (self._seen - self._streak) / self._worked if self._listed else 0
        return max(OUTAGE, _GAPS * gap)
