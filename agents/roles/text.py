"""The proposer, which revises a text from its scores and feedback.

Its model form sends the prompt `revise_text`, and its rule form makes simple edits. A proposed text
is only ever data. One that cannot be used is left out and counted, and is never cut to fit, since a
cut may change what it says.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import BaseModel

from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.agents.roles.replaced import RoleContract, UserRoles
from simwright.core.contract import CallContext, Records
from simwright.core.seeds import generator
from simwright.core.text import (
    BY_RULE,
    EMPTY,
    NO_TEXT,
    NOT_ALLOWED,
    PROPOSER_ROLE,
    REVISE_PROMPT,
    TOO_LONG,
    UNPRINTABLE,
    Revision,
    TextView,
    sentences_of,
)
from simwright.core.variables import control_character
from simwright.prompts.loader import PromptSet

# The journal's name for what a proposer answered.
REVISION = "text revision"
MAX_REASON_CHARS = 600
# The prompt shows this many of the best earlier wordings, and this many of the newest.
BEST_SHOWN, NEWEST_SHOWN = 2, 3

# Raises `ValueError`, with a sentence that says why, if the named variable cannot take the text.
TextCheck = Callable[[str, str], None]


class TextReply(BaseModel):
    """The proposer's reply."""

    reason: str = ""
    text: str


def _read_reply(view: TextView, reply: Any, author: str) -> Revision:
    text, reason = reply.get("text"), str(reply.get("reason") or "")
    if "text" not in reply or not isinstance(text, str | None):
        raise ValueError('it has no text. Return the new text, or {"text": ..., "reason": ...}.')
    return Revision(text=text, author=author, reason=reason)


PROPOSER = RoleContract(PROPOSER_ROLE, dataclasses.asdict, _read_reply, ("text", "reason"))


@dataclasses.dataclass(frozen=True)
class TextProposer:
    """The user's proposer if `roles` has one, or else the model if there is one, or else the rule.

    Each answer is journalled under its context's key, and is not asked for again.
    """

    client: ModelClient | None
    records: Records
    roles: UserRoles = dataclasses.field(default_factory=UserRoles)
    check: TextCheck | None = None

    def __call__(self, view: TextView, context: CallContext) -> Revision:
        """Return a revision whose text, if it has one, can be used."""
        if (stored := self.records.get(REVISION, context.key)) is None:
            revision = self._propose(view, context)
            reason = "".join(filter(str.isprintable, " ".join(revision.reason.split())))
            stored = revision.model_dump() | {"reason": reason[:MAX_REASON_CHARS]}
            self.records.put(REVISION, context.key, stored)
        return Revision.model_validate(stored)

    def _propose(self, view: TextView, context: CallContext) -> Revision:
        if own := self.roles.form(PROPOSER, self.records):
            revision = own(view, context)
            if revision.text is not None and (fault := self._fault(view, revision.text)):
                return Revision(text=None, author=revision.author, rejected=[fault[0]])
            return revision
        if self.client is None:
            return self._by_rule(view, context)
        rejected: list[str] = []

        def check(reply: TextReply) -> None:
            if fault := self._fault(view, reply.text):
                rejected.append(fault[0])
                raise ValueError(fault[1])

        client = self.client
        prompt = question(client.prompts, view, client.settings.context_chars)
        try:
            reply = client.ask(prompt, TextReply, context, role=PROPOSER_ROLE, check=check)
        except UnusableReply as error:
            self.records.put("fallback", context.key, {"part": PROPOSER_ROLE, "reason": str(error)})
            by_rule = self._by_rule(view, context)
            return by_rule.model_copy(update={"rejected": rejected or [NO_TEXT]})
        return Revision(text=reply.text, author=client.name, reason=reply.reason, rejected=rejected)

    def _by_rule(self, view: TextView, context: CallContext) -> Revision:
        """Return one of the simple edits that have not been tried, at random."""
        known = {view.text.strip(), *(tried.text.strip() for tried in view.tried)}
        edits = [(text.strip(), why) for text, why in simple_edits(view)]
        for index in generator(context.seed).random(len(edits)).argsort().tolist():
            text, why = edits[index]
            if text not in known and not self._fault(view, text):
                return Revision(text=text, author=BY_RULE, reason=why)
        return Revision(text=None, author=BY_RULE)

    def _fault(self, view: TextView, text: str) -> tuple[str, str] | None:
        """Return why a text cannot be used: in a few words, and in a sentence for its author."""
        if not text.strip():
            return EMPTY, "its text is empty."
        if len(text) > view.max_chars:
            return TOO_LONG, (
                f"its text has {len(text)} characters, and the limit is {view.max_chars}."
            )
        if character := control_character(text):
            return UNPRINTABLE, f"its text has the control character {character!a}."
        try:
            if self.check:
                self.check(view.variable, text)
        except ValueError as error:
            return NOT_ALLOWED, str(error)
        return None


def question(prompts: PromptSet, view: TextView, context_chars: int) -> str:
    """Return the question that asks a model for a revision."""
    scored = [tried for tried in view.tried if tried.score is not None]
    best = sorted(scored, key=lambda tried: tried.score or 0.0, reverse=view.maximize)
    shown = [*dict.fromkeys([*best[:BEST_SHOWN], *view.tried[:NEWEST_SHOWN]])]
    view = dataclasses.replace(view, tried=shown)
    return prompts.render(REVISE_PROMPT, view=view, context_chars=context_chars)


def simple_edits(view: TextView) -> Iterator[tuple[str, str]]:
    """Yield each text that is one edit away from the current one, with what the edit does.

    An edit drops a sentence, moves one to the front, or adds one from another wording. Only a text
    of one sentence loses a single word.
    """
    parts = sentences_of(view.text)
    spaced = [part if part[-1:].isspace() else f"{part} " for part in parts]
    for index, part in enumerate(spaced if len(parts) > 1 else ()):
        rest = "".join(spaced[:index] + spaced[index + 1 :])
        yield rest, f"Drop sentence {index + 1}."
        yield part + rest, f"Move sentence {index + 1} to the front."
    words = view.text.split() if len(parts) == 1 else []
    for index, word in enumerate(words):
        yield " ".join(words[:index] + words[index + 1 :]), f"Drop the word {word!r}."
    others = (part.strip() for tried in view.tried for part in sentences_of(tried.text))
    own = set(view.text.split())
    for sentence in dict.fromkeys(others):
        if not own.issuperset(sentence.split()):
            yield "".join(spaced) + sentence, "Add a sentence from another wording."
