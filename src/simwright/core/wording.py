"""Counts as a person would write them."""


def counted(count: int, noun: str) -> str:
    """Such as `1 call` and `2,000 calls`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
