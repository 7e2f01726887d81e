"""The report and the plain summary of a prompt experiment."""
