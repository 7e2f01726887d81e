"""The kind of study that has a `[tree]` table. Its budget counts whole episodes."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from simwright.core.budget import Budget
from simwright.core.checks import check_format
from simwright.core.contract import Json, Result, Simulator
from simwright.core.errors import InputError, error_prefix
from simwright.core.game import Game
from simwright.core.problem import Problem
from simwright.core.registry import no_such_method
from simwright.core.space import Space
from simwright.core.variables import Choice
from simwright.kinds.tree.simulator import (
    PLANNER,
    RIVAL,
    RIVALS_CHOICE,
    FileGameSimulator,
    MatchSettings,
    errors_as_input_errors,
    load_game,
)
from simwright.kinds.tree.table import TreeTable
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.kind import KINDS, Kind, Setup, StudyInput, stored_data
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.unused_keys import PLANNING_KEYS, refuse_unused
from simwright.tools.tree.methods import METHODS
from simwright.tools.tree.search import DEFAULT_SIMULATIONS, check_game

FORMAT = 1
# The journal's record of the `FirstMove`.
FIRST_MOVE_RECORD = "opening"
# Every first action is stored in the journal and in the answer.
MAX_FIRST_ACTIONS = 2000
_REFUSED_KEYS = {
    "variables": "The game's actions take their place.",
    "constraints": "Leave what is forbidden out of the game's actions.",
    "history": "A search learns from its own simulations.",
    "baseline": "To compare with another policy, set tree.rival.",
    "confirm": "Every episode estimates the planner. For more of them, raise the budget.",
    "outputs": "A game has only its total. To give that a label or a unit, use labels.",
    "settings": "The search's settings belong in [tree].",
    **PLANNING_KEYS,
}


@dataclass(frozen=True)
class TreeKind(Kind):
    """Tree search in a game. `labels` name the first actions, and `start` is the state as text."""

    name = "tree"
    graph = "simwright.graphs.tree.graph"
    presenter = "simwright.kinds.tree.report:TreePresenter"
    version = 3
    checks_outputs = True
    unit = "episode"

    labels: list[str]
    start: str
    players: int
    has_prior: bool

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Load the game and try its functions."""
        spec = study.spec(without=(*KINDS[cls.name].keys, "history"))
        table = _read_table(spec, study.keys)
        _check_method(spec.method)
        with error_prefix("tree: "):
            simulator = load_game(MatchSettings(table, spec.method, ""), study.folder)
            with simulator.open_match() as match, errors_as_input_errors():
                game, notes = match.game, check_game(match.game, table.mix, table.rollout_steps)
                repeats_itself = not table.deadline and match.repeats_itself()
                start = str(game.start).encode("utf-8", "replace").decode()[:4000]
        if len(match.labels) > MAX_FIRST_ACTIONS:
            raise InputError(
                f"tree: the game starts with {len(match.labels):,} actions, and a study takes at "
                f"most {MAX_FIRST_ACTIONS:,}. Split the choice into several steps."
            )
        if table.deadline:
            notes.append("With a deadline, results depend on the machine's speed and load.")
        elif repeats_itself:
            notes.append(
                "Warning: neither the game nor its players use chance, so the episodes will repeat "
                'one another. For varied ones, set rival = "random" or "plain".'
            )
        # Named as the simulator's file, the game's is checked for edits when the run resumes.
        file = {"python": table.game} if isinstance(simulator, FileGameSimulator) else {}
        resolved = _objective_key(spec, game) | {
            "tree": table.model_dump() | {"rival": match.rival},
            "simulator": spec.simulator.model_copy(update=file),
        }
        kind = cls(match.labels, start, 2 if game.player else 1, bool(game.prior))
        return kind.setup(study, spec.model_copy(update=resolved), notes)

    def problem(self, spec: StudySpec) -> Problem:
        """Return the problem whose designs say who plays an episode, and its first action."""
        space = Space(
            {"player": Choice([PLANNER, RIVAL]), "action": Choice([*self.labels, RIVALS_CHOICE])}
        )
        return Problem(space, spec.objective, bool(spec.maximize), description=spec.description)

    def budget(self, setup: Setup, total: int) -> Budget:
        """With one player, give the rival half of the episodes, on the planner's seeds."""
        least, rivals = (4, total // 2) if self.players == 1 else (2, 0)
        if total < least:
            raise InputError(
                f"budget is {total}. It counts whole episodes, and an interval needs {least}."
            )
        return Budget(0, 0, total - rivals, rivals)

    def check_methods(self, setup: Setup) -> None:
        """Refuse an unknown method, and any unused key that a resume has added."""
        spec = setup.spec
        _check_method(spec.method)
        refuse_unused({"confirm": spec.confirm, "model": spec.model}, _REFUSED_KEYS, "[tree]")

    def load_simulator(
        self, spec: StudySpec, problem: Problem, folder: Path | None
    ) -> Simulator | None:
        """Return the simulator that plays the study's game."""
        settings = MatchSettings(TreeTable(**spec.tree), spec.method, problem.objective)
        return load_game(settings, folder) if folder else None

    def stored(self) -> Json:
        """Return what the report needs to know about the game."""
        return {"format": FORMAT, **asdict(self)}

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> Self:
        """Return the kind as `stored` left it."""
        stored = stored_data(journal)
        check_format("The run's tree search", stored["format"], FORMAT)
        return cls(stored["labels"], stored["start"], stored["players"], stored["has_prior"])


def episodes_by_player(rows: Iterable[Evaluation]) -> tuple[list[Result], list[Result]]:
    """Return the planner's and the rival's episodes that have ended, in the journal's order."""
    ended: dict[str, list[Result]] = {PLANNER: [], RIVAL: []}
    for row in sorted(rows, key=lambda row: row.position):
        if row.status in ("ok", "failed"):
            ended[row.design["player"]].append(row.result)
    return ended[PLANNER], ended[RIVAL]


def _read_table(spec: StudySpec, keys: Json) -> TreeTable:
    """Return the `[tree]` table, after refusing the keys that do not go with it."""
    refuse_unused(keys, _REFUSED_KEYS, "[tree]")
    for key in spec.simulator.model_dump(exclude_defaults=True, exclude={"timeout"}):
        raise InputError(
            f"simulator.{key} does not go with [tree], whose game is the simulator. Remove it."
        )
    if not isinstance(keys["tree"], Mapping):
        raise InputError('tree should be a table, with a key such as game = "shop.py:game".')
    table = validated(TreeTable, keys["tree"], "tree")
    if table.simulations or table.deadline:
        return table
    return table.model_copy(update={"simulations": DEFAULT_SIMULATIONS})


def _objective_key(spec: StudySpec, game: Game) -> Json:
    """Return the study's `minimize` or `maximize`, which must agree with the game's direction."""
    key, opposite = ("minimize", "maximize") if game.minimize else ("maximize", "minimize")
    if getattr(spec, opposite):
        raise InputError(
            f"{opposite} is set, but the game has minimize={game.minimize}. Make them agree."
        )
    objective = getattr(spec, key) or ("cost" if game.minimize else "reward")
    if objective in ("player", "action"):
        raise InputError(f"{key} is {objective!r}, which names a column already. Rename it.")
    return {key: objective}


def _check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"method: {no_such_method(method, METHODS)}")
