"""The report of a study with contexts."""
