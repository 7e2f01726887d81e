"""Plays a finished run in a world again, with no endpoint, and checks that it ends the same."""

from pathlib import Path

from simwright.core.answer import Answer
from simwright.core.errors import InputError, RunPaused, SimulatorError
from simwright.core.world import World
from simwright.graphs.studies import require_user_code
from simwright.graphs.world.round import open_world
from simwright.kinds.world.kind import WorldKind
from simwright.kinds.world.replay import replay_rounds
from simwright.runtime.folder import read_journal, shell_quoted
from simwright.runtime.progress import Progress
from simwright.runtime.resuming import reopen
from simwright.runtime.run import Run
from simwright.runtime.snapshot import public_answer


def replay_study(folder: Path, progress: Progress, world: World | None = None) -> Answer:
    """Replay every round, and return the run's answer. The folder is left unchanged."""
    with read_journal(folder) as journal:
        run = Run(journal)
        if not isinstance(run.kind, WorldKind):
            raise InputError(
                f"{folder} has no agents to replay. `simwright resume {shell_quoted(folder)}` "
                "shows a finished run's answer."
            )
        if run.status != "finished":
            raise InputError(
                f"{folder} has not finished. Run `simwright resume {shell_quoted(folder)}`."
            )
        setup, _, messages = reopen(run, folder, {}, world, accept_changes=True, offline=True)
        require_user_code(setup, folder, "replay")
        for message in messages:
            progress.say(message)
        try:
            with open_world(setup, run, None, progress, offline=True) as evaluator:
                count = replay_rounds(run, evaluator, progress)
        except RunPaused as error:
            raise SimulatorError(f"The replay departed from the recorded run. {error}") from None
        progress.say(f"Played {count:,} rounds again. Each ended as the journal says.")
        return public_answer(run, folder)
