"""Puts an agent's memory into its prompt, and asks a model for notes on its oldest rounds.

What is remembered reaches a template only as values, and its text is printed in quotes on one line.
So nothing that an agent said, heard or noted can run as a template or pose as another entry.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.agents.worlds.conversation_prompts import ended_fields
from simwright.core.contract import CallContext
from simwright.core.scene import Memory, Summary, SummaryNotes, Values, View
from simwright.core.seeds import subcontext
from simwright.prompts.formatting import printed
from simwright.prompts.sandbox import MAX_PROMPT_CHARS

# A remembered round gets at least this much of the prompt. If they do not all fit, the oldest go.
_MIN_ROUND_CHARS = 300
# Returns the messages that fit in a number of characters, and a summary of the rest.
Digest = Callable[[Mapping[str, Values], int], dict[str, Any]]


class Notes(BaseModel):
    """A model's reply when it is asked to summarise its oldest rounds."""

    notes: str


def memory_fields(role: str, view: View, digest: Digest, context_chars: int) -> dict[str, Any]:
    """Return the `memory` field of an agent's template. It omits the round that `last` shows."""
    memory = view.memory
    latest = next((r for r in reversed(memory.rounds) if r.role == role), None)
    rounds = [recalled for recalled in memory.rounds if recalled is not latest]
    room = _room(context_chars)
    shown = rounds[-max(room // _MIN_ROUND_CHARS, 1) :]
    return {
        "rounds": _round_fields(shown, digest, room),
        "left_out": len(rounds) - len(shown),
        "last_reason": latest.reason if latest else "",
        "summaries": [_summary_fields(*pair) for pair in memory.summaries.items()],
        "notes": memory.notes,
    }


def summary_fields(view: View, digest: Digest, context_chars: int) -> dict[str, Any]:
    """Return the earlier notes and the rounds that a model is to summarise."""
    oldest = view.memory.rounds[: view.memory._to_summarise]
    rounds = _round_fields(oldest, digest, _room(context_chars))
    return {"notes": view.memory.notes, "rounds": rounds}


def ask_for_notes(
    client: ModelClient, prompt: str, context: CallContext, role: str, max_chars: int
) -> SummaryNotes:
    """Return the model's notes, cut to `max_chars`, or the rule form if no reply is usable."""

    def check(reply: Notes) -> None:
        if not reply.notes.strip():
            raise ValueError("notes was empty.")

    try:
        reply = client.ask(
            prompt, Notes, subcontext(context, "summary"), role=f"memory of {role}", check=check
        )
    except UnusableReply as error:
        return SummaryNotes(fallback=str(error))
    return SummaryNotes(reply.notes.strip()[:max_chars], client.name)


def _room(context_chars: int) -> int:
    return min(context_chars, MAX_PROMPT_CHARS // 8)


def _round_fields(rounds: Sequence[Memory], digest: Digest, room: int) -> list[dict[str, Any]]:
    """Return the rounds for the template, each with an even share of `room` for what it heard."""
    share = room // max(len(rounds), 1)
    return [
        {
            "name": recalled.name,
            "role": recalled.role,
            "rounds_ago": recalled.rounds_ago,
            "design": recalled.design,
            "sees": recalled.sees,
            "action": recalled.action,
            "reason": recalled.reason,
            "heard": digest(recalled.messages, share),
            "conversations": ended_fields(recalled.name, recalled.conversations, share),
            "room": share,
        }
        for recalled in rounds
    ]


def _summary_fields(role: str, summary: Summary) -> dict[str, Any]:
    parts = {key: getattr(summary, key) for key in ("action", "sees", "messages", "conversations")}
    return {"role": role, "rounds": summary.rounds} | {k: printed(v) for k, v in parts.items()}
