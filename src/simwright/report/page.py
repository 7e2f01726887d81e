"""The report."""

from pathlib import Path

from simwright.runtime.record import RunRecord


def write_report(record: RunRecord, folder: Path) -> None:
    """Write `report.html` in the folder."""
