"""Validates a speaker's turn in a conversation, whether a rule, a model or the user's code took it.

Unlike an action, an offer is never clipped or rounded, since the speaker would then be bound by
terms that it did not offer. An acceptance is always of the offer on the table.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from simwright.agents.worlds.actions import MAX_REASON_CHARS, narrowed_ranges, validated_move
from simwright.core.checks import is_real
from simwright.core.conversation import (
    ACCEPT,
    LEAVE,
    MESSAGE,
    MOVE,
    OFFER,
    TALK,
    Conversation,
    Rule,
    Term,
)
from simwright.core.scene import Agent, Move, Values, View
from simwright.core.variables import Choice, Integer, Text
from simwright.core.world import REASON, World

Ranges = Mapping[str, tuple[float, float]]

# The turn of a speaker that gave no usable reply. It binds nobody, and the conversation goes on.
SILENCE: Values = MappingProxyType({MOVE: TALK})


def rule_for(world: World, agent: Agent, view: View) -> Rule | None:
    """Return the rule for what the view asks of the agent: a turn, or an ordinary move."""
    if view.conversation:
        return world.conversations[view.conversation.name].rule_of(agent.role)
    return world.roles[agent.role].rule


def validated_choice(world: World, agent: Agent, view: View, chosen: Values, by: str) -> Move:
    """Return the turn or the ordinary move that `by` chose. Raise `ValueError` if it is invalid."""
    if view.conversation:
        return validated_turn(world.conversations[view.conversation.name], view, chosen, by)
    return validated_move(world.roles[agent.role], view, chosen, by)


def fallback_move(world: World, agent: Agent, view: View, by: str, cause: str) -> Move:
    """Return the move for an unusable reply: the last action or, in a conversation, silence."""
    chosen = SILENCE if view.conversation else view.last.action
    return replace(validated_choice(world, agent, view, chosen, by), clipped=(), fallback=cause)


def term_ranges(conversation: Conversation, view: View) -> Ranges:
    """Return the (low, high) of each numeric term for this speaker."""
    return narrowed_ranges(conversation.terms, conversation.bounds, view, "term")


def allowed_moves(conversation: Conversation, view: View) -> list[str]:
    """Return the moves that are open to the speaker."""
    assert view.conversation, "only a speaker takes a turn"
    offer, ranges = view.conversation.offer, term_ranges(conversation, view)
    can_accept = offer and all(low <= offer[name] <= high for name, (low, high) in ranges.items())
    return [*[OFFER] * bool(conversation.terms), *[ACCEPT] * bool(can_accept), TALK, LEAVE]


def validated_turn(conversation: Conversation, view: View, chosen: Values, by: str) -> Move:
    """Return the turn that `by` took. Raise `ValueError` if the protocol does not allow it.

    A term whose value is None counts as left out. The errors are also sent to a model that is asked
    to correct its reply, so they hold only what this speaker already knows.
    """
    keys = [MOVE, MESSAGE, REASON, *conversation.terms]
    if not hasattr(chosen, "keys") or MOVE not in chosen or chosen.keys() - keys:
        raise ValueError(
            f"{view.name} said {chosen!r:.200}, but must give a dict with {MOVE}, and may add "
            f"{', '.join(keys[1:])}"
        )
    move, message = chosen[MOVE], chosen.get(MESSAGE) or ""
    if move not in (moves := allowed_moves(conversation, view)):
        raise ValueError(_explain_refusal(view, move, moves))
    if not isinstance(message, str):
        raise ValueError(f"{view.name} gave {message!r:.80} as its {MESSAGE}, which takes text")
    stated = {name: chosen[name] for name in conversation.terms if chosen.get(name) is not None}
    action = {MOVE: str(move)}
    if move == OFFER:
        action |= _offered_terms(conversation, view, stated)
    elif move == ACCEPT:
        _check_restated(view, stated)
    if message:
        action[MESSAGE] = message[: conversation.max_chars]
    clipped = (MESSAGE,) if len(message) > conversation.max_chars else ()
    reason = str(chosen.get(REASON) or "")[:MAX_REASON_CHARS]
    return Move(MappingProxyType(action), reason, by, clipped)


def _explain_refusal(view: View, move: object, moves: list[str]) -> str:
    assert view.conversation
    why = ""
    if move == ACCEPT:
        why = "the offer is outside its bounds" if view.conversation.offer else "there is no offer"
        why = f", but {why}"
    return f"{view.name} chose the move {move!r:.60}{why}. Choose one of {', '.join(moves)}"


def _offered_terms(conversation: Conversation, view: View, stated: Values) -> dict[str, Any]:
    ranges, terms = term_ranges(conversation, view), {}
    for name, kind in conversation.terms.items():
        value = stated.get(name)
        if isinstance(kind, Choice) and value in kind.values:
            terms[name] = kind.values[kind.values.index(value)]
        elif isinstance(kind, Text) and isinstance(value, str) and len(value) <= kind.max_chars:
            terms[name] = value
        elif name in ranges and _is_within(kind, value, *ranges[name]):
            terms[name] = (int if isinstance(kind, Integer) else float)(stated[name])
        else:
            found = f"no {name}" if value is None else f"{value!r:.80} for {name}"
            raise ValueError(
                f"{view.name} offered {found}. Give {_describe(kind, ranges.get(name))}"
            )
    return terms


def _is_within(kind: Term, value: Any, low: float, high: float) -> bool:
    return is_real(value) and low <= value <= high and not (isinstance(kind, Integer) and value % 1)


def _describe(kind: Term, limits: tuple[float, float] | None) -> str:
    if isinstance(kind, Choice):
        return f"one of {list(kind.values)}"
    if isinstance(kind, Text):
        return f"text of at most {kind.max_chars} characters"
    assert limits
    whole = "whole " if isinstance(kind, Integer) else ""
    return f"a {whole}number from {limits[0]:.15g} to {limits[1]:.15g}"


def _check_restated(view: View, stated: Values) -> None:
    """Refuse an acceptance that names other terms than those on the table."""
    assert view.conversation
    offer = view.conversation.offer or {}
    for name, value in stated.items():
        offered = offer[name]
        numbers = is_real(value) and is_real(offered)
        if not (math.isclose(value, offered, rel_tol=1e-12) if numbers else value == offered):
            raise ValueError(
                f"{view.name} accepted with {name} = {value!r:.80}, but the offer on the table has "
                f"{name} = {offered!r:.200}. Accept it as it stands, or make an offer instead"
            )
