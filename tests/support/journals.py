"""Reads what a run journalled."""

from simwright.runtime.folder import read_journal


def records(folder, kind):
    """The run's records of a kind, by key, without the wrapping of memoised values."""
    with read_journal(folder) as journal:
        found = journal.all(kind).items()
    return {key: value["value"] if set(value) == {"value"} else value for key, value in found}


def evaluations(folder):
    with read_journal(folder) as journal:
        return list(journal.evaluations().values())
