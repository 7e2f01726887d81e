"""What changed from one text to another, word by word."""

import re
from difflib import SequenceMatcher
from typing import Literal, NamedTuple

# Texts with more words than this are compared line by line, since the time grows as the square.
MAX_WORDS = 1500
# Below this share of the shorter text, the shared words would only break up two different texts.
MIN_SIMILARITY = 0.3


class Change(NamedTuple):
    """A stretch of text that stayed, was added or was removed."""

    kind: Literal["same", "added", "removed"]
    words: str


def changes(old: str, new: str) -> list[Change]:
    """Return both texts as one sequence of stretches, with each removal before its replacement."""
    is_long = max(len(old.split()), len(new.split())) > MAX_WORDS
    before, after = (
        text.splitlines(keepends=True) if is_long else re.findall(r"\s*\S+|\s+", text)
        for text in (old, new)
    )
    matcher = SequenceMatcher(None, before, after, autojunk=False)
    steps = matcher.get_opcodes()
    shared = sum(block.size for block in matcher.get_matching_blocks())
    if shared < MIN_SIMILARITY * min(len(before), len(after)):
        steps = [("replace", 0, len(before), 0, len(after))]
    found = []
    for step, start, end, new_start, new_end in steps:
        removed, added = "".join(before[start:end]), "".join(after[new_start:new_end])
        if step == "equal":
            found.append(Change("same", added))
        else:
            found += [Change("removed", removed), Change("added", added)]
    return [change for change in found if change.words]
