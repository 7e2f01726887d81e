"""The kind of study that improves a world's texts, which its agents are shown."""

import json
from collections import defaultdict

from simwright.agents.worlds.replaced import replaceable_names
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.rounds import ROUND, each_move
from simwright.core.text import PROPOSER_ROLE
from simwright.core.world import World
from simwright.kinds.world.kind import WorldKind
from simwright.runtime.journal import Journal
from simwright.runtime.kind import Kind, Setup
from simwright.runtime.spec import StudySpec
from simwright.runtime.text_study import TextStudy, text_settings, without_conditions_on_text

# The rounds of a run that scores a text once, in a world whose agents remember. Its later half is
# scored, by when they have begun to respond to one another.
USUAL_ROUNDS = 4
# The proposer is shown at most this many of a round's moves in each role, evenly spaced.
MOVES_SHOWN = 6


class TextWorldKind(TextStudy, WorldKind):
    """A search over texts, in which a case is a fresh run and the feedback is its transcript."""

    name = "text-world"
    graph = "simwright.graphs.world.text"
    presenter = "simwright.kinds.world.text_report:TextWorldPresenter"

    @staticmethod
    def searchable(problem: Problem) -> Problem:
        """Return the problem, since fresh runs can serve variables of any type."""
        return without_conditions_on_text(problem)

    @staticmethod
    def replaceable(world: World) -> list[str]:
        """Return the world's roles and seats, and the proposer."""
        if PROPOSER_ROLE in world.roles:
            raise InputError(f"the role {PROPOSER_ROLE} is the search's own. Rename the world's.")
        return [*replaceable_names(world), PROPOSER_ROLE]

    def trial_cost(self, spec: StudySpec) -> int:
        """Return the rounds of one fresh run."""
        remembers = self.loaded and not self.loaded.world.one_shot
        return text_settings(spec).rounds or (USUAL_ROUNDS if remembers else 1)

    def feedback(self, journal: Journal, position: int) -> dict[str, str]:
        """Return what some of a round's agents did and said, by role."""
        by_role = defaultdict(list)
        for agent, move in each_move(journal.get(ROUND, str(position)) or {}):
            who = f"{agent} ({move['persona']})" if move.get("persona") else agent
            action = json.dumps(move["action"], ensure_ascii=False)
            by_role[move["role"]].append(f"{who}: {action} {move.get('reason', '')}".strip())
        return {
            f"moves of {role}": "\n".join(moves[:: -(-len(moves) // MOVES_SHOWN)])
            for role, moves in by_role.items()
        }

    def store(self, journal: Journal, setup: Setup) -> None:
        """Write the kind's name beside the world, which would otherwise be taken for a search."""
        Kind.store(self, journal, setup)
        super().store(journal, setup)
