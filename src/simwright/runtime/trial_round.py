"""Plays one round with no model, so that a slip in a world's code costs no call."""

from simwright.agents.cast import Cast
from simwright.agents.first_round import FirstRound
from simwright.core.errors import InputError
from simwright.core.persona import CastList
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.core.world import World
from simwright.runtime.runners.failures import describe_exception
from simwright.runtime.runners.outputs import read_outputs


def outputs_of_trial(world: World, design: Design, problem: Problem) -> list[str]:
    """The names of the world's outputs. Raises `InputError` if the round cannot be played.

    A failure of arithmetic may come from this design or these agents alone, and is let pass.
    """
    try:
        played = FirstRound(world, Cast(world, CastList(), 0).seat(0), design).ended()
        return [*read_outputs(world.score(played.scene), [problem.objective])]
    except ArithmeticError:
        return []
    except (Exception, SystemExit) as error:  # noqa: BLE001
        if str(error).endswith((" is NaN", " is infinite")):
            return []
        raise InputError(
            f"a trial round of the world failed: {describe_exception(error)}"
        ) from None
