"""The report."""


def write_report(record, folder):
    pass
