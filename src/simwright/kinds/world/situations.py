"""Describes what an agent knows as numbers, for a stand-in to learn from.

A stand-in cannot read. In place of a text that another agent wrote, it is given what the writer saw
and did, and whatever the world lists in `rule_sees`. A short text that recurs is a category.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from simwright.core.scene import Agent, Round, Values, View
from simwright.core.variables import Choice, Text
from simwright.core.world import World
from simwright.tools.world.imitation import DESIGN, IS, Features

# Of a longer list or table, only the last entries and the mean count.
_MAX_ENTRIES = 12
# Up to this many agents of a role are told apart by name. More are known by their attributes.
_MAX_NAMED_SEATS = 8
# What starts the name of each feature that the environment gives.
SEES = "sees."


class Situation(NamedTuple):
    """An agent's `features`, and the `text` from other agents that they leave out."""

    features: Features
    text: str


class SituationReader:
    """Reads the views of one world."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._role_of = {seat: role for role, seats in world.seats.items() for seat in seats}
        self._logs = [name for name, v in world.variables.items() if getattr(v, "log", False)]

    def read(self, agent: Agent, view: View, played: Round) -> Situation:
        """Return the situation of an agent whose turn it is in `played`."""
        world, features = self._world, Features()
        role, texts = world.roles[agent.role], list[str]()
        logs = {name: math.log(view.design[name]) for name in self._logs if view.design[name] > 0}
        _add_all(features, DESIGN, {**view.design, **logs})
        _add_all(features, "attributes.", view.attributes)
        if agent.persona:
            features[f"persona{IS}{agent.persona}"] = 1.0
        if 1 < role.count <= _MAX_NAMED_SEATS and not world.one_shot:
            features[f"seat{IS}{agent.name}"] = 1.0
        _add_all(features, SEES, view.sees)
        _add_all(features, "implied.", _among(played.scene.environment, role.rule_sees))
        texts += self._add_messages(features, "", view.messages, played.scene.actions, played.seen)
        if not world.one_shot:
            last, state = view.last, played.state
            texts += self._add_actions(features, "last.action.", agent.role, [last.action])
            _add_all(features, f"last.{SEES}", last.sees)
            texts += self._add_messages(features, "last.", last.messages, state.actions, state.seen)
        return Situation(features, " ".join(texts))

    def _add_messages(
        self,
        features: Features,
        when: str,
        messages: Mapping[str, Values],
        actions: Mapping[str, Values],
        seen: Mapping[str, Values],
    ) -> list[str]:
        """Add a summary of each role's messages, and return their texts."""
        senders, texts = defaultdict(list), []
        for sender in messages:
            senders[self._role_of[sender]].append(sender)
        for role, names in senders.items():
            prefix = f"{when}heard.{role}."
            written = self._add_actions(features, prefix, role, [messages[n] for n in names])
            if written:
                self._add_actions(features, prefix, role, [actions[name] for name in names])
                _add_all(
                    features, f"{prefix}saw.", _among(seen[role], self._world.roles[role].sees)
                )
            texts += written
        return texts

    def _add_actions(
        self, features: Features, prefix: str, role: str, moves: Sequence[Values]
    ) -> list[str]:
        """Add the share of each choice, and each number's mean and extremes. Return the texts."""
        texts = []
        for name in moves[0]:
            kind, values = self._world.roles[role].actions[name], [move[name] for move in moves]
            if isinstance(kind, Text):
                texts += values[:_MAX_ENTRIES]
            elif isinstance(kind, Choice):
                for value in kind.values[1:] if len(kind.values) == 2 else kind.values:
                    features[f"{prefix}{name}{IS}{value}"] = values.count(value) / len(values)
            else:
                features[prefix + name] = sum(values) / len(values)
                if len(values) > 1:
                    features[f"{prefix}{name}.lowest"] = min(values)
                    features[f"{prefix}{name}.highest"] = max(values)
        return texts


def _among(values: Values, keys: Iterable[str]) -> Values:
    return {key: values[key] for key in keys if key in values}


def _add_all(features: Features, prefix: str, values: Mapping[Any, Any]) -> None:
    """Add numbers as they are, the entries of lists and tables, and anything else as a category."""
    for key, value in values.items():
        name = f"{prefix}{key}"
        if isinstance(value, float | int):
            if math.isfinite(value):
                features[name] = value
        elif isinstance(value, Mapping | tuple):
            entries = value if isinstance(value, Mapping) else dict(enumerate(value, -len(value)))
            if len(entries) > _MAX_ENTRIES and not prefix.startswith(DESIGN):
                if numbers := [v for v in entries.values() if isinstance(v, float | int)]:
                    _add_all(features, f"{name}.", {"mean": sum(numbers) / len(numbers)})
                entries = dict([*entries.items()][-_MAX_ENTRIES:])
            _add_all(features, f"{name}.", entries)
        else:
            features[f"{name}{IS}{value}"] = 1.0
