"""Playing a world at one design from Python."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from simwright.api.paths import Location
from simwright.api.studies import run_setup
from simwright.api.study_keys import PlayKeys, lists_keys
from simwright.core.answer import Answer
from simwright.core.world import World
from simwright.kinds.world.play import DEFAULT_ROUNDS, prepare_play
from simwright.runtime.progress import ProgressOption

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig


@lists_keys
def play(
    world: World | Location,
    design: Mapping[str, Any] | str | None = None,
    rounds: int = DEFAULT_ROUNDS,
    *,
    runs: int = 1,
    out: Location | None = None,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    roles: Mapping[str, Any] | None = None,
    **study: Unpack[PlayKeys],
) -> Answer:
    """Play a world at one design, and estimate its outputs, in all and for each group of agents.

    Each interval is for the value that an output tends towards while the design stays in force. In
    a one-shot world that is its expected value in a round.

    Args:
        world: A `World`, the name of a built-in one, `"file.py:name"`, or a study file with one.
        design: Values by variable, or the name of one of the world's designs. A variable that is
            left out has its value in the baseline, or else at the world's start.
        rounds: The rounds in each run.
        runs: How many times to play those rounds from the world's first state. Several runs show
            whether the world can settle in different places.
        out: A folder for the run, as for `optimize`. Without it nothing is written.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        roles: Your own function, runnable or graph for a role or a single agent, by its name.
        **study: The keys of a world's study that do not concern a search, such as `seed`, `model`,
            `agents` and `personas`. A `baseline` is played as well, on the same seeds. A named
            world's options go in `simulator`.

    Returns:
        The answer, with `outputs`, `groups`, `split()` and `transcript()`. After a model's cap or
        an outage, its `status` is `"paused"` and its `message` says what to do.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
        SimulatorError: If most rounds fail.
    """
    setup = prepare_play(world, design, {**study, "rounds": rounds, "runs": runs}, roles)
    return run_setup(setup, out, None, progress, config)
