"""Reads what a world's `score` returns: the round's outputs, and each agent's own.

An output that is a dict by agents' names has a value for each of them. Their mean is the round's
value, so such an output can be the objective or have a limit like any other.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from simwright.core.errors import suggest
from simwright.core.scene import Scene
from simwright.core.world import World
from simwright.runtime.execution.failures import ReplicationError
from simwright.runtime.execution.outputs import as_float, finite_numbers, read_outputs


class Scored(NamedTuple):
    """A round's outputs by name, and for each agent that has any of its own, those by name."""

    outputs: dict[str, float]
    by_agent: dict[str, dict[str, float]]


def score_round(world: World, scene: Scene, targets: Sequence[str]) -> Scored:
    """Score a round that has ended. Raise `ReplicationError` if it lacks one of the `targets`."""
    returned = world.score(scene)
    returned = returned._asdict() if hasattr(returned, "_asdict") else returned
    by_agent: dict[str, dict[str, float]] = {}
    if isinstance(returned, Mapping):
        means = {}
        for name, output in returned.items():
            if isinstance(output, Mapping) and not scene.agents.keys().isdisjoint(output):
                values = _agents_values(str(name), output, scene)
                means[name] = sum(values.values()) / len(values) if values else None
                for agent, value in values.items():
                    by_agent.setdefault(agent, {})[str(name)] = value
        returned = {**returned, **means}
    return Scored(read_outputs(returned, targets), by_agent)


def _agents_values(name: str, output: Mapping[Any, Any], scene: Scene) -> dict[str, float]:
    """Return an output's finite values by agent. None or NaN means that an agent has no value."""
    for agent, value in output.items():
        if agent not in scene.agents:
            raise ReplicationError(
                f"{name} has a value for {agent!r:.60}, which is not an agent's name",
                suggest(str(agent), scene.agents),
            )
        if value is not None and as_float(value) is None:
            raise ReplicationError(f"{name} is {value!r:.60} for {agent}, which is not a number")
    return finite_numbers(output, name)
