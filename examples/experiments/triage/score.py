"""Scores one reply. `case` is a row of messages.csv, with every cell as text."""


def score(reply, case):
    """One for the right team, and otherwise nought."""
    return reply["team"] == case["team"]
