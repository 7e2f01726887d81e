"""Choosing among the finalists, and estimating the winner honestly."""
