"""The graph of a study with contexts."""
