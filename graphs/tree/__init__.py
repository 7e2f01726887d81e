"""The graph of a tree search as a study."""
