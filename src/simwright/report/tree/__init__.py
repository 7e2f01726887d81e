"""The report of a tree search."""
