"""Assigns each seat of a world to a persona, or to an agent with default or random attributes.

A persona that holds several seats of one role stands for that many people. The first of them is the
same person in every round and in every role, and so are the second and the rest.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, repeat
from types import MappingProxyType

import numpy as np
from numpy.random import Generator, default_rng

from simwright.core.errors import InputError
from simwright.core.persona import CastList, Persona
from simwright.core.scene import Agent, Values, frozen
from simwright.core.seeds import derive_seed, generator
from simwright.core.variables import Choice, Integer
from simwright.core.world import Attribute, World

# The largest fraction of a role's seats that rounding may give to the wrong personas.
MAX_ROUNDING_ERROR = 0.1

SeatDraw = Callable[[Generator], dict[str, Agent]]


def shares(personas: Sequence[Persona]) -> list[float]:
    """Return the personas' weights as fractions that sum to 1."""
    largest = max(persona.weight for persona in personas)
    total = sum(persona.weight / largest for persona in personas)
    return [persona.weight / largest / total for persona in personas]


def fixed_seats(world: World, personas: Sequence[Persona]) -> list[int] | None:
    """Return how many seats each of one role's personas holds, or None if they must be drawn.

    Seats are apportioned by largest remainder. A one-shot world has new agents in every round
    anyway, so it loses nothing by drawing them, and tolerates no rounding error.
    """
    seats = world.roles[personas[0].role].count
    quotas = [share * seats for share in shares(personas)]
    counts = [math.floor(quota) for quota in quotas]
    by_remainder = sorted(range(len(quotas)), key=lambda index: counts[index] - quotas[index])
    for index in by_remainder[: seats - sum(counts)]:
        counts[index] += 1
    error = sum(abs(count - quota) for count, quota in zip(counts, quotas, strict=True)) / seats / 2
    tolerance = 1e-9 + (0 if world.one_shot else MAX_ROUNDING_ERROR)
    return counts if min(counts) and error <= tolerance else None


class Seating:
    """The seats of one run.

    Attributes:
        counts: For each role whose personas keep their seats, how many each of them holds.
        drawn_once: Those of these roles whose counts are a random draw.
        drawn_each_round: The roles whose people change seats, and take their memories along.
    """

    def __init__(self, world: World, cast: CastList, seed: int) -> None:
        self._world, self._personas = world, cast.by_role()
        roles_by_name = Counter(persona.name for persona in cast.personas)
        # The roles that share a persona.
        self._linked = {p.role for p in cast.personas if roles_by_name[p.name] > 1}
        self.counts: dict[str, list[int]] = {}
        self.drawn_once: list[str] = []
        self.drawn_each_round: list[str] = []
        self._draws: dict[str, SeatDraw] = {}
        rng = default_rng(derive_seed(seed, "cast"))
        agents: dict[str, Agent] = {}
        for name, role in world.roles.items():
            seats, people = world.seats[name], self._personas.get(name, [])
            counts = fixed_seats(world, people) if people else None
            if people and not counts and self._is_drawn_once(name, cast):
                counts = _sampled_counts(people, role.count, generator(seed, "population"))
                self.drawn_once.append(name)
            if counts:
                self.counts[name] = counts
                holders = chain.from_iterable(map(repeat, people, counts))
                for seat, persona in zip(seats, holders, strict=True):
                    agents[seat] = persona_agent(seat, persona)
                continue
            draw = _persona_draw(seats, people) if people else _attribute_draw(world, name)
            agents |= draw(rng)
            has_new_agents = world.one_shot and cast.population != "once"
            if people or (has_new_agents and role.attributes.keys() - role.defaults.keys()):
                self._draws[name] = draw
            if people and not world.one_shot and cast.format > 1:
                self.drawn_each_round.append(name)
        self._agents = self._with_people(agents)

    def seat(self, seed: int) -> Mapping[str, Agent]:
        """Return the agent in each seat, for the round with this seed."""
        if not self._draws:
            return self._agents
        rng, agents = default_rng(seed), dict(self._agents)
        for role, draw in self._draws.items():
            # Roles that share their personas get the same numbers, and so draw the same people.
            agents |= draw(generator(seed, "population") if role in self._linked else rng)
        return self._with_people(agents)

    def expected_seats(self, role: str) -> Sequence[float]:
        """Return the mean number of seats that each of a role's personas holds in a round."""
        seats = self._world.roles[role].count
        return self.counts.get(role) or [share * seats for share in shares(self._personas[role])]

    def _is_drawn_once(self, name: str, cast: CastList) -> bool:
        """Return whether a role whose personas do not fit its seats keeps the people it first drew.

        By default it does if a person needs to stay: to build up a memory, to hold another role,
        or because the world keeps private values by seat, which a newcomer would inherit.
        """
        world, role = self._world, self._world.roles[name]
        if cast.population == "each round" and name in self._linked and not world.one_shot:
            raise InputError(
                f'population is "each round", but a persona of {name} has several roles, and must '
                "keep its seats in all of them. Remove population."
            )
        if cast.population or world.one_shot or cast.format == 1:
            return cast.population == "once"
        return bool(role.memory or role.sees_own) or name in self._linked

    def _with_people(self, agents: dict[str, Agent]) -> Mapping[str, Agent]:
        """Return the agents, with `person` set for those who change seats or hold several."""
        seats_by_person: dict[str, list[str]] = {}
        roles = self._linked.union(self.drawn_each_round)
        for role in (role for role in self._personas if role in roles):
            seen = Counter[str]()
            for seat in self._world.seats[role]:
                seen[persona := agents[seat].persona] += 1
                seats_by_person.setdefault(f"{persona} #{seen[persona]}", []).append(seat)
        for person, seats in seats_by_person.items():
            for seat in seats:
                others = tuple(other for other in seats if other != seat)
                stays = not others and agents[seat].role not in self.drawn_each_round
                agents[seat] = replace(
                    agents[seat], person=seat if stays else person, other_seats=others
                )
        return MappingProxyType(agents)


def _sampled_counts(personas: Sequence[Persona], seats: int, rng: Generator) -> list[int]:
    """Draw how many seats each persona holds, by systematic sampling in a random order.

    Each gets its exact share on average, and in every draw that share rounded up or down. So nobody
    is seated twice unless their weight calls for it.
    """
    order = rng.permutation(len(personas))
    edges = np.cumsum(np.array(shares(personas))[order])[:-1]
    picks = edges.searchsorted((rng.random() + np.arange(seats)) / seats, side="right")
    return [*map(int, np.bincount(order[picks], minlength=len(personas)))]


def persona_agent(seat: str, persona: Persona) -> Agent:
    """Return a persona as the agent in a seat."""
    return Agent(seat, persona.role, frozen(persona.attributes), persona.name)


def _persona_draw(seats: Sequence[str], personas: Sequence[Persona]) -> SeatDraw:
    """Return a function that fills the seats with personas drawn by weight."""
    edges = np.cumsum(shares(personas))[:-1]
    people = [(persona.role, frozen(persona.attributes), persona.name) for persona in personas]

    def draw(rng: Generator) -> dict[str, Agent]:
        picks = edges.searchsorted(rng.random(len(seats)), side="right").tolist()
        return {seat: Agent(seat, *people[pick]) for seat, pick in zip(seats, picks, strict=True)}

    return draw


def _attribute_draw(world: World, name: str) -> SeatDraw:
    """Return a function that fills a role's seats, drawing each attribute that has no default."""
    kinds, defaults = world.roles[name].attributes, frozen(world.roles[name].defaults)

    def attributes(rng: Generator) -> Values:
        values = {k: defaults[k] if k in defaults else _random_value(kinds[k], rng) for k in kinds}
        return MappingProxyType(values)

    return lambda rng: {seat: Agent(seat, name, attributes(rng)) for seat in world.seats[name]}


def _random_value(kind: Attribute, rng: Generator) -> object:
    if isinstance(kind, Choice):
        return kind.values[int(rng.integers(len(kind.values)))]
    is_integer = isinstance(kind, Integer)
    if kind.log:
        value = math.exp(rng.uniform(math.log(kind.low), math.log(kind.high + is_integer)))
        return min(max(math.floor(value) if is_integer else value, kind.low), kind.high)
    if isinstance(kind, Integer):
        return int(rng.integers(kind.low, kind.high + 1))
    return float(rng.uniform(kind.low, kind.high))
