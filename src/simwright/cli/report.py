"""`simwright report`."""

from simwright.cli import options
from simwright.core.errors import InputError


def report(folder: options.RunFolder) -> None:
    """Write a run's report again, even while it is running."""
    from simwright.report.page import write_report
    from simwright.runtime.folder import REPORT, read_journal
    from simwright.runtime.record import RunRecord

    with read_journal(folder) as journal:
        try:
            write_report(RunRecord(journal), folder)
        except OSError as error:
            raise InputError(f"{folder / REPORT} cannot be written: {error.strerror}.") from None
    print(folder / REPORT)
