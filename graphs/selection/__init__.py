"""The graph of a selection among listed alternatives."""
