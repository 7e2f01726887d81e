"""Decides whether a study's search uses stand-ins, and words what they did."""

from simwright.core.answer import Answer
from simwright.core.stand_ins import SHARES
from simwright.core.variables import Integer, Real, Shares
from simwright.core.wording import counted
from simwright.kinds.world.kind import world_setup
from simwright.runtime.kind import Setup

# Stand-ins need this many real rounds for each coordinate of the design, and as many again.
_REAL_ROUNDS_PER_COORDINATE = 30
_MAX_ERRORS_NAMED = 8


def wants_stand_ins(setup: Setup) -> bool:
    """Return whether the study has models as agents, the default method, and no word against."""
    spec = setup.spec
    return spec.stand_ins is not False and spec.method == "auto" and world_setup(setup).has_models


def rounds_needed(setup: Setup) -> int:
    """Return the rounds of the shortest search whose real share can teach stand-ins enough."""
    return round(_REAL_ROUNDS_PER_COORDINATE * (setup.problem.space.dimension + 1) / sum(SHARES))


def why_no_stand_ins(setup: Setup, rounds: int) -> str:
    """Return the sentence on why a search of so many rounds can have no stand-ins, if it cannot.

    A search on stand-ins takes thousands of rounds. So if one agent that costs calls cannot be
    imitated, the real agents play all the rounds.
    """
    world, space = world_setup(setup).world, setup.problem.space
    needed = rounds_needed(setup)
    roles, variables = world.roles.items(), space.variables.items()
    reasons = [
        *(f"a stand-in cannot hold the conversation {name}" for name in world.conversations),
        *(f"a stand-in cannot use the tools of {name}" for name, role in roles if role.tools),
        *(f"a stand-in cannot keep the memory of {name}" for name, role in roles if role.memory),
        *(["your own code plays some of them"] if setup.roles else []),
        *(
            f"{n} is not a number"
            for n, v in variables
            if not isinstance(v, Real | Integer | Shares)
        ),
        *([f"stand-ins need a search of {needed:,} rounds"] if rounds < needed else []),
    ]
    return f"The real agents play every round, because {reasons[0]}." if reasons else ""


def stand_in_sentences(answer: Answer) -> list[str]:
    """Return what the stand-ins saved, and how well they did on what they had not seen."""
    use = answer.agents.stand_ins if answer.agents else None
    if use is None or use.dropped:
        return []
    errors = [
        f"{role}'s {action} {error:.1%}"
        for role, by_action in use.errors.items()
        for action, error in by_action.items()
    ]
    if len(errors) > _MAX_ERRORS_NAMED:
        errors[_MAX_ERRORS_NAMED:] = [f"and {len(errors) - _MAX_ERRORS_NAMED:,} more"]
    lines = [
        f"The search ran on stand-ins, learned from {counted(use.real_rounds, 'real round')}, "
        f"which saved about {counted(use.calls_saved, 'model call')}. They passed "
        f"{use.tests_passed} of {counted(use.tests, 'test')} on new real runs. The real agents "
        "confirmed the answer."
    ]
    if errors:
        lines.append(
            "The stand-ins' error on held-out moves, with the agents' own noise, as a share of a "
            f"number's range or of the choices made: {', '.join(errors)}."
        )
    return lines
