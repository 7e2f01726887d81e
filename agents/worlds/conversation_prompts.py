"""Puts conversations into an agent's prompt: those that have ended, and the one that it speaks in.

Everything here comes from the agent's own view. A message is passed to the template as a value, and
is printed in quotes on one line, so it can neither run as a template nor pose as another turn.
"""

from collections.abc import Sequence
from typing import Any

from simwright.agents.worlds.speech import allowed_moves, term_ranges
from simwright.core.conversation import ACCEPT, Conversation
from simwright.core.scene import ConversationState, Values, View
from simwright.core.variables import Choice, Integer, Text
from simwright.prompts.formatting import QuotedText, quoted, round_inwards

# The approximate characters that the template adds around a turn, and around a conversation.
TURN_CHARS, _HEADING_CHARS = 50, 120


def speaking_fields(conversation: Conversation, view: View, room: int) -> dict[str, Any]:
    """Return the fields of the template that asks for a turn, apart from its `situation`."""
    state = view.conversation
    assert state, "only a speaker takes a turn"
    ranges, terms = term_ranges(conversation, view), []
    for name, kind in conversation.terms.items():
        term = {"name": name, "description": kind.description, "choices": [], "max_chars": 0}
        if isinstance(kind, Choice):
            terms.append(term | {"choices": [*kind.values]})
        elif isinstance(kind, Text):
            terms.append(term | {"max_chars": kind.max_chars})
        else:
            terms.append(term | round_inwards(*ranges[name], isinstance(kind, Integer))._asdict())
    # To accept again changes nothing, and a model might take it for accepting a spoken proposal.
    idle = ACCEPT if view.name in state.accepted_by else None
    return {
        "name": view.name,
        "brief": conversation.brief.strip(),
        "conversation": _conversation_fields(state, room),
        "terms": terms,
        "moves": [move for move in allowed_moves(conversation, view) if move != idle],
        "max_chars": conversation.max_chars,
    }


def ended_fields(name: str, states: Sequence[ConversationState], room: int) -> dict[str, Any]:
    """Return the ended conversations that fit in `room` characters. The agent's own come first.

    `name` is the seat that the agent held in them, which the template marks as "you".
    """
    ordered = sorted(states, key=lambda state: name not in state.speakers)
    shown: list[dict[str, Any]] = []
    own = sum(name in state.speakers for state in states)
    for state in ordered:
        if len(shown) >= own and room < _HEADING_CHARS:
            break
        shown.append(fields := _conversation_fields(state, room // max(own - len(shown), 1)))
        room -= _HEADING_CHARS + sum(map(_size, fields["turns"]))
    return {"you": name, "shown": shown, "left_out": len(states) - len(shown)}


def _conversation_fields(state: ConversationState, room: int) -> dict[str, Any]:
    """Return a conversation with its newest turns. The last is shown even if it does not fit."""
    turns: list[dict[str, Any]] = []
    for turn in reversed(state.turns):
        said = {"speaker": turn.speaker, "move": turn.move, "terms": _exact(turn.terms)}
        said["message"] = QuotedText(turn.message)
        if (room := room - _size(said)) < 0 and turns:
            break
        turns.append(said)
    return {
        "name": state.name,
        "speakers": [*state.speakers],
        "turns": turns[::-1],
        "left_out": len(state.turns) - len(turns),
        "max_turns": state.max_turns,
        "turns_left": state.turns_left,
        "offer": _exact(state.offer),
        "accepted_by": [*state.accepted_by],
        "ended": state.ended or "",
        "terms": _exact(state.terms),
        "left": state.left or "",
    }


def _size(turn: dict[str, Any]) -> int:
    return TURN_CHARS + len(turn["terms"]) + len(quoted(turn["message"]))


def _exact(terms: Values | None) -> str:
    """Write terms out with every digit, since a speaker must see exactly what it would accept."""
    return ", ".join(
        f"{name} = {repr(value).removesuffix('.0') if isinstance(value, float) else quoted(value)}"
        for name, value in (terms or {}).items()
    )
