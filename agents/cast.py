"""Seats a world's agents, and has each decide by its rule or its model."""

from collections.abc import Mapping
from types import MappingProxyType

from numpy.random import Generator, default_rng

from simwright.agents.actions import move_of
from simwright.core.contract import CallContext
from simwright.core.persona import CastList
from simwright.core.scene import Agent, Move, View, frozen
from simwright.core.seeds import derive_seed
from simwright.core.variables import Choice, Integer
from simwright.core.world import Attribute, World


class Cast:
    """The players of one run."""

    def __init__(self, world: World, listed: CastList, seed: int) -> None:
        self._world = world
        self._fixed = None if world.one_shot else self._draw(derive_seed(seed, "cast"))

    def seat(self, seed: int) -> Mapping[str, Agent]:
        """The agent in each seat, for the round with this seed."""
        return self._fixed or self._draw(seed)

    def is_rule(self, agent: Agent) -> bool:
        """Whether a rule decides for the agent, and not a model."""
        return True

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        """The agent's move."""
        role = self._world.roles[agent.role]
        assert role.rule
        return move_of(role, view, role.rule(view, default_rng(context.seed)), "rule")

    def _draw(self, seed: int) -> Mapping[str, Agent]:
        rng, agents = default_rng(seed), {}
        for name, role in self._world.roles.items():
            for seat in self._world.seats[name]:
                own = {
                    key: role.defaults[key] if key in role.defaults else _drawn(kind, rng)
                    for key, kind in role.attributes.items()
                }
                agents[seat] = Agent(seat, name, frozen(own))
        return MappingProxyType(agents)


def _drawn(kind: Attribute, rng: Generator) -> object:
    if isinstance(kind, Choice):
        return kind.values[int(rng.integers(len(kind.values)))]
    if isinstance(kind, Integer):
        return int(rng.integers(kind.low, kind.high + 1))
    return float(rng.uniform(kind.low, kind.high))
