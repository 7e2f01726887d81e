"""The forms in which a model is asked for a move, or for a turn in a conversation."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, WithJsonSchema, create_model

from simwright.core.conversation import ACCEPT, LEAVE, MESSAGE, MOVE, OFFER, TALK, Conversation
from simwright.core.variables import Choice, Integer, Text
from simwright.core.world import REASON, Action, AgentRole


def reply_schema(role: AgentRole) -> type[BaseModel]:
    """Return the pydantic model of an agent's reply: its reason, and then each action.

    The reason comes first so that it can inform the actions. Ranges are omitted, because a number
    out of range is clipped and counted, whereas a repair would cost a call and hide it. Fields use
    aliases, because an action may have a name that pydantic reserves.
    """
    fields: dict[str, Any] = {REASON: (str, "")}
    for index, (name, kind) in enumerate(role.actions.items()):
        fields[f"action_{index}"] = (_reply_type(kind), Field(alias=name))
    return create_model("Move", **fields)


def turn_schema(conversation: Conversation) -> type[BaseModel]:
    """Return the pydantic model of a turn. Its terms are null unless the move is an offer."""
    moves = (OFFER, ACCEPT, TALK, LEAVE) if conversation.terms else (TALK, LEAVE)
    fields: dict[str, Any] = {REASON: (str, ""), MOVE: (Literal[moves], ...)}
    for index, (name, kind) in enumerate(conversation.terms.items()):
        fields[f"term_{index}"] = (_reply_type(kind) | None, Field(None, alias=name))
    fields[MESSAGE] = (str | None, "")
    return create_model("Turn", **fields)


def _reply_type(kind: Action) -> Any:
    if isinstance(kind, Text):
        return str
    if isinstance(kind, Choice):
        return Literal[tuple(kind.values)]
    number = Annotated[float, Field(allow_inf_nan=False)]
    integer = Annotated[number, WithJsonSchema({"type": "integer"})]
    return integer if isinstance(kind, Integer) else number
