"""What passes between a search over texts, the role that proposes them, and whatever scores them.

A *candidate* is a design whose texts the search has taken up. A *case* is one input or seed on
which candidates are scored, and is known to the search only by its number.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import BaseModel

from simwright.core.variables import Design

# The role that revises a text, and its prompt.
PROPOSER_ROLE, REVISE_PROMPT = "text_proposer", "revise_text"
# The journal's names for a candidate, for some trials, for where the candidates stand, and for a
# replication's outputs in words.
CANDIDATE, TRIALS, STANDINGS, FEEDBACK = (
    "text candidate",
    "text trials",
    "text standings",
    "feedback",
)
# The authors of candidates, apart from models and the user's own roles.
START, LISTED, BY_RULE = "start", "list", "rule"
# Why a proposed text was not tried.
TOO_LONG, EMPTY, UNPRINTABLE = "too long", "empty", "control characters"
REPEATED, NOT_ALLOWED, NO_TEXT = "already tried", "not allowed", "no text in the reply"


@dataclass(frozen=True)
class Trial:
    """The candidate with this number and design, to be scored on one case."""

    candidate: int
    design: Design
    case: int


@dataclass(frozen=True)
class Score:
    """The objective of one trial, or None if the trial failed.

    `feedback` is what the proposer may be shown of the trial, by name. `excess` holds, for each
    limit on outputs, how far the trial went beyond it.
    """

    value: float | None
    feedback: Mapping[str, str] = field(default_factory=dict)
    excess: Sequence[float] = ()


class Candidate(BaseModel, frozen=True):
    """A design, and where it came from. The field names are part of the journal's format.

    It differs from its `parent` in the text `variable`, or else in its other variables. `shown`
    lists the cases that the authors of it and of its ancestors saw.
    """

    design: Design
    parent: int | None = None
    variable: str | None = None
    author: str = START
    reason: str = ""
    shown: frozenset[int] = frozenset()


class Revision(BaseModel, frozen=True):
    """A proposer's text, or None if it has none. `rejected` says why any attempts were unusable."""

    text: str | None
    author: str
    reason: str = ""
    rejected: list[str] = []


@dataclass(frozen=True)
class Example:
    """One case of the current text: its score, which is None if it failed, and its feedback."""

    score: float | None
    feedback: dict[str, str]


@dataclass(frozen=True)
class TriedText:
    """Another wording of the variable, with its estimated score and its number of trials."""

    text: str
    score: float | None
    trials: int


@dataclass(frozen=True)
class TextView:
    """What a proposer sees. Its fields are the variables of the prompt `revise_text`.

    Attributes:
        description: The system or the task.
        objective: The name of the score.
        maximize: Whether a higher score is better.
        limits: The limits on other outputs.
        variable: The name of the text to revise.
        about: That variable's description.
        max_chars: Its greatest length.
        text: Its value in the best candidate so far.
        score: That candidate's estimated score, or None if all of its trials failed.
        others: That candidate's other variables, which stay as they are.
        examples: A few of that candidate's cases, the worst first.
        tried: The variable's other wordings so far, the newest first.
    """

    description: str
    objective: str
    maximize: bool
    limits: list[str]
    variable: str
    about: str
    max_chars: int
    text: str
    score: float | None
    others: Design
    examples: list[Example]
    tried: list[TriedText]


def sentences_of(text: str) -> list[str]:
    """Split a text after each sentence and each line. The parts, joined, give the text again."""
    return re.findall(r"\s*\S.*?(?:[.!?](?=\s)|[。\uff01\uff1f]|(?=\n)|\Z)\s*", text) or [text]
