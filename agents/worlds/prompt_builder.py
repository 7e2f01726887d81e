"""Builds an agent's prompt from its view. `prompts/agent.jinja` lists the template's fields.

The prompt's five blocks follow Wang and Zhang. They do not say what to do when the messages of a
large cast overflow the context. Here an evenly spaced sample is shown, with a summary of them all.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

from simwright.agents.worlds.actions import narrowed_ranges
from simwright.agents.worlds.conversation_prompts import ended_fields, speaking_fields
from simwright.agents.worlds.memory_prompts import memory_fields, summary_fields
from simwright.agents.worlds.templates import Scope, Shape, agent_templates, list_shape, value_shape
from simwright.core.errors import InputError, error_prefix
from simwright.core.persona import Persona
from simwright.core.scene import Recollection, Values, View
from simwright.core.variables import Choice, Integer, Real, Text
from simwright.core.world import World
from simwright.prompts.catalogue import CONVERSATION, SUMMARISE_MEMORY
from simwright.prompts.formatting import NumberRange, QuotedText, decimals, printed, round_inwards
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.prompts.sandbox import MAX_PROMPT_CHARS

# A prompt may hold the last round's conversations, this round's and the one under way.
_MAX_CONVERSATION_CHARS = MAX_PROMPT_CHARS // 8


class PromptBuilder:
    """Builds the prompts of one role, or of one persona in that role."""

    def __init__(
        self, world: World, role: str, persona: Persona | None = None, prompts: PromptSet = SHIPPED
    ) -> None:
        self._world, self._name, self._role = world, role, world.roles[role]
        self._text = persona.text if persona else ""
        self._own_attributes = dict.fromkeys(persona.attributes if persona else (), "")
        self._prompts, self._templates = prompts, agent_templates(prompts)
        self._location = f"role {role!r}: prompt"
        if persona and persona.prompt is not None:
            self._source = persona.prompt
            self._location = f"{persona.source or persona.name}: prompt"
            return
        try:
            self._source = self._templates.source(self._role.prompt)
        except InputError as error:
            raise InputError(
                f"{self._location}: {error} To describe a role in your own words, use its brief or "
                "a persona's prompt."
            ) from None

    def check(self, attributes: Iterable[str] = ()) -> None:
        """Raise `InputError` if any branch of the template uses a field that this role lacks.

        `attributes` are those of other personas that share the template.
        """
        self._own_attributes |= dict.fromkeys(attributes, "")
        with error_prefix(f"{self._location}: "):
            self._templates.check(self._source, self._field_shapes())

    def prompt(self, view: View, context_chars: int) -> str:
        """Return the question for an agent with this view, or raise `InputError`."""
        fields = self._role_fields() | self._view_fields(view, context_chars)
        with error_prefix(f"{self._location}: "):
            text = self._templates.fill(self._source, fields)
        if not text:
            raise InputError(f"{self._location} gives no text. Write some, or remove it.")
        if view.conversation is None:
            return text
        conversation = self._world.conversations[view.conversation.name]
        fields = speaking_fields(conversation, view, min(context_chars, _MAX_CONVERSATION_CHARS))
        return self._prompts.render(CONVERSATION, situation=text, **fields)

    def shows_memory(self, view: View, context_chars: int) -> bool:
        """Return whether what the agent remembers makes any difference to its prompt."""
        earlier = replace(view.last, name=view.name, role=self._name)
        memory = Recollection((earlier, replace(earlier)), notes="notes")
        with_memory = self.prompt(replace(view, memory=memory), context_chars)
        return with_memory != self.prompt(view, context_chars)

    def summary_prompt(self, view: View, context_chars: int, max_chars: int) -> str:
        """Return the question that asks for notes on the oldest rounds in the agent's memory."""
        return self._prompts.render(
            SUMMARISE_MEMORY,
            role=self._name,
            brief=self._role.brief.strip(),
            text=self._text,
            max_chars=max_chars,
            **summary_fields(view, self._digest, context_chars),
        )

    def _role_fields(self) -> dict[str, Any]:
        """Return the template fields that are the same in every round."""
        role = self._role
        described: dict[str, Mapping[str, Any]] = {
            "attributes": role.attributes,
            "design": self._world.variables,
            "actions": role.actions,
        }
        about = {
            part: {n: k.description for n, k in kinds.items()} for part, kinds in described.items()
        }
        about["attributes"] = self._own_attributes | about["attributes"]
        return {
            "role": self._name,
            "brief": role.brief.strip(),
            "text": self._text,
            "one_shot": self._world.one_shot,
            "about": about | {"sees": {**role.sees, **role.sees_own}},
            "scales": {
                name: NumberRange(kind.low, kind.high, isinstance(kind, Integer))
                for name, kind in role.attributes.items()
                if not isinstance(kind, Choice)
            },
            "choices": {n: k.values for n, k in role.actions.items() if isinstance(k, Choice)},
            "lengths": {n: k.max_chars for n, k in role.actions.items() if isinstance(k, Text)},
        }

    def _view_fields(self, view: View, context_chars: int) -> dict[str, Any]:
        """Return the template fields that depend on the round."""
        role, last = self._role, view.last
        now, before = _with_quoted_text(view.messages), _with_quoted_text(last.messages)
        channels = [now] if self._world.one_shot else [now, before]
        room = min(context_chars, MAX_PROMPT_CHARS // 2) // max(1, sum(map(bool, channels)))
        messages = (message for channel in channels for message in channel.values())
        parts = (part for message in messages for part in message.values())
        talk_room = min(context_chars, _MAX_CONVERSATION_CHARS)
        # A speaker may not yet have heard what the bounds of its actions depend on.
        bounds = None if view.conversation else role.bounds
        return {
            "name": view.name,
            "speaking": view.conversation is not None,
            "conversations": ended_fields(view.name, view.conversations, talk_room),
            "attributes": _round_reals(view.attributes, role.attributes),
            "design": _round_reals(view.design, self._world.variables),
            "sees": view.sees,
            "messages": now,
            "last": {
                "action": last.action,
                "sees": last.sees,
                "messages": before,
                "conversations": ended_fields(last.name, last.conversations, talk_room),
            },
            "memory": memory_fields(self._name, view, self._digest, context_chars),
            "ranges": {
                name: round_inwards(low, high, isinstance(role.actions[name], Integer))
                for name, (low, high) in narrowed_ranges(
                    role.actions, bounds, view, "action"
                ).items()
            },
            "digest": {
                "now": self._digest(now, room),
                "last": self._digest(before, room),
                "has_text": any(isinstance(part, str) for part in parts),
            },
            "context_chars": context_chars,
        }

    def _digest(self, messages: Mapping[str, Values], room: int) -> dict[str, Any]:
        """Return the messages that fit in `room` characters, and a summary of each sampled role."""
        sizes = {sender: len(sender) + len(printed(m)) + 5 for sender, m in messages.items()}
        if sum(sizes.values()) <= room:
            return {"shown": messages, "groups": []}
        by_role = {
            role: senders
            for role in self._world.roles
            if (senders := [seat for seat in self._world.seats[role] if seat in messages])
        }
        shown, groups = {}, []
        # Roles with the shortest messages go first, and pass their unused room on to the rest.
        order = sorted(by_role, key=lambda role: sum(map(sizes.__getitem__, by_role[role])))
        for position, role in enumerate(order):
            senders, share = by_role[role], room // (len(order) - position)
            fit = len(senders)
            if sum(map(sizes.__getitem__, senders)) > share:
                # At least one message is shown. If it is too long, the template keeps its end.
                fit = max(share // max(map(sizes.__getitem__, senders)), 1)
            if fit < len(senders):
                summary = self._summarise(role, [messages[sender] for sender in senders])
                groups.append({"role": role, "count": len(senders), "shown": fit} | summary)
            for sender in (senders[index * len(senders) // fit] for index in range(fit)):
                shown[sender] = messages[sender]
                room -= min(sizes[sender], share)
        return {"shown": shown, "groups": groups}

    def _summarise(self, role: str, messages: list[Values]) -> dict[str, Any]:
        """Return the mean of each numeric action and the commonest values of each choice."""
        means, tallies = {}, {}
        for part in messages[0]:
            kind, values = self._world.roles[role].actions[part], [m[part] for m in messages]
            if isinstance(kind, Choice):
                tallies[part] = dict(Counter(map(printed, values)).most_common(20))
            elif not isinstance(kind, Text):
                means[part] = fmean(values)
        return {"means": means, "tallies": tallies}

    def _field_shapes(self) -> Scope:
        """Return the shape of every template field, for checking a template without a view."""
        role = self._role
        sees: Shape = dict.fromkeys([*role.sees, *role.sees_own])
        numbers = [name for name, kind in role.actions.items() if isinstance(kind, Real | Integer)]
        groups = list_shape(dict.fromkeys(["role", "count", "shown", "means", "tallies"]))
        digest: Shape = {"shown": None, "groups": groups}
        return {name: value_shape(value) for name, value in self._role_fields().items()} | {
            "name": value_shape(""),
            "speaking": {},
            "conversations": None,
            "memory": dict.fromkeys(["rounds", "left_out", "last_reason", "summaries", "notes"]),
            "attributes": dict.fromkeys(self._own_attributes)
            | {name: _kind_shape(kind) for name, kind in role.attributes.items()},
            "design": {name: _kind_shape(kind) for name, kind in self._world.variables.items()},
            "sees": sees,
            "messages": self._message_shapes(role.hears),
            "last": {
                "action": {name: _kind_shape(kind) for name, kind in role.actions.items()},
                "sees": sees,
                "messages": self._message_shapes(role.hears, role.hears_later),
                "conversations": None,
            },
            "ranges": dict.fromkeys(numbers, value_shape(NumberRange(0, 0))),
            "digest": {"now": digest, "last": digest, "has_text": {}},
            "context_chars": {},
        }

    def _message_shapes(self, *channels: Mapping[str, Any]) -> Shape:
        parts: dict[str, dict[str, Shape]] = {}
        for role, names in (edge for channel in channels for edge in channel.items()):
            if role in self._world.conversations:
                continue
            kinds = self._world.roles[role].actions
            parts[role] = parts.get(role, {}) | {part: _kind_shape(kinds[part]) for part in names}
        seats = self._world.seats
        return {seat: shape for role, shape in parts.items() if shape for seat in seats[role]}


def _kind_shape(kind: object) -> Shape:
    if isinstance(kind, Real | Integer):
        return {}
    return value_shape("") if isinstance(kind, Choice | Text) else dict.fromkeys(kind.parts)  # type: ignore[attr-defined]


def _with_quoted_text(messages: Mapping[str, Values]) -> dict[str, Values]:
    return {
        sender: {
            name: QuotedText(part) if isinstance(part, str) else part
            for name, part in message.items()
        }
        for sender, message in messages.items()
    }


def _round_reals(values: Values, kinds: Mapping[str, object]) -> Values:
    """Round real values. A narrow range far from zero keeps enough digits to tell values apart."""
    return {
        name: round(value, max(decimals(value), decimals(kind.high - kind.low)))
        if isinstance(kind := kinds.get(name), Real)
        else value
        for name, value in values.items()
    }
