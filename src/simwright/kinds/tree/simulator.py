"""A game as a simulator: one replication is one whole episode, with a search at every move.

Workers import this module. They get the name of the game and its settings, and build it themselves.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pydantic import BaseModel

from simwright.core.answer import ActionValue
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, suggest
from simwright.core.game import Game
from simwright.core.seeds import derive_seed
from simwright.core.variables import Design
from simwright.kinds.tree.table import TreeTable
from simwright.problems.othello.game import othello
from simwright.runtime.execution.failures import describe_exception
from simwright.runtime.execution.python_file import PythonFunction
from simwright.runtime.output_streams import PrintsToStderr
from simwright.tools.tree import episodes
from simwright.tools.tree.game import CheckedGame
from simwright.tools.tree.search import TreeSearch

BUILTIN_GAMES = {"othello": othello}
# An episode's design says who plays it, and the first action. The rival chooses its first action.
PLANNER, RIVAL, RIVALS_CHOICE = "planner", "rival", "(its own)"
# This many episodes of random play show how far the totals can vary.
RANDOM_PLAYOUTS = 20


class MatchSettings(NamedTuple):
    """What a study says about its episodes. `objective` is the name of their total."""

    table: TreeTable
    method: str
    objective: str


class FirstMove(BaseModel):
    """The first decision. `action` is the chosen one itself, or its label if JSON cannot hold it.

    `playouts` are the totals of some episodes of random play.
    """

    action: Any
    options: list[ActionValue]
    simulations: int
    depth: int
    playouts: list[float]
    mix: float | None = None


class Match:
    """The planner and its rival in one game. The planner has the first move."""

    def __init__(self, game: Game, settings: MatchSettings) -> None:
        if game.start is None:
            raise InputError(
                "the game has no start. Give its first state, as in Game(..., start=0)."
            )
        table, method, self._objective = settings
        self.game, self._table = game, table
        if not (actions := CheckedGame(game, 0).actions(game.start)):
            raise InputError("the game's start has no legal action, so there is nothing to decide.")
        self.labels = _action_labels(actions)
        options: Json = table.model_dump(include={"rollout_steps", "exploration"})
        options["method"] = method
        self.search = TreeSearch(game, mix=table.mix, **options)
        self.rival = table.rival or ("rollout" if game.rollout else "random")
        if self.rival in ("rollout", "prior") and not getattr(game, self.rival):
            raise InputError(
                f'rival is "{self.rival}", but the game has no {self.rival} function. Add one, or '
                "choose another rival."
            )
        if self.rival == "search" and not game.player:
            raise InputError(
                'rival is "search", which would compare the planner with itself. Choose another.'
            )
        budget = table.simulations, table.deadline
        self._planner = self._rival = episodes.search_player(self.search, *budget)
        if self.rival == "plain":
            plain = dataclasses.replace(game, prior=None, value=None)
            if game.value:
                # Nothing would be left to value a rollout that is cut short.
                options["rollout_steps"] = None
            self._rival = episodes.search_player(TreeSearch(plain, **options), *budget)
        elif self.rival != "search":
            players = {"rollout": episodes.rollout_player, "prior": episodes.prior_player}
            self._rival = players.get(self.rival, episodes.random_player)(game)

    def repeats_itself(self) -> bool:
        """Return whether nothing but a tie could make two episodes differ."""
        game = self.game
        if not (game.deterministic and game.prior and self.rival in ("prior", "search")):
            return False
        return self.search.decide(game.start, simulations=1).mix == 0

    def __call__(self, design: Design, seed: int) -> dict[str, float]:
        """Play one episode."""
        if design["player"] == RIVAL:
            episode = episodes.play(self.game, self._rival, self._rival, seed)
        elif design["action"] not in self.labels:
            raise InputError(f"{design['action']} is no longer a legal first action.")
        else:
            first = self.labels.index(design["action"])
            episode = episodes.play(self.game, self._planner, self._rival, seed, first)
        return {"steps": episode.steps, self._objective: episode.total}

    def decide_first_move(self, seed: int) -> FirstMove:
        """Search from the start, with the same budget as any other move."""
        game, table = self.game, self._table
        decision = self.search.decide(
            game.start, simulations=table.simulations, deadline=table.deadline, seed=seed
        )
        options = [
            ActionValue(**vars(option) | {"action": self.labels[option.index]})
            for option in decision.options
        ]
        player = episodes.random_player(game)
        is_number = type(decision.action) in (int, float, bool) and abs(decision.action) < 1e300
        return FirstMove(
            action=decision.action if is_number else options[0].action,
            options=options,
            simulations=decision.simulations,
            depth=decision.depth,
            mix=decision.mix if game.value else None,
            playouts=[
                episodes.play(game, player, player, derive_seed(seed, "playout", index)).total
                for index in range(RANDOM_PLAYOUTS)
            ],
        )


class BuiltinGameSimulator:
    """Plays episodes of a game that comes with Simwright."""

    def __init__(self, settings: MatchSettings) -> None:
        self._settings = settings

    def __reduce__(self) -> tuple[Any, ...]:
        return BuiltinGameSimulator, (self._settings,)

    def __call__(self, design: Design, seed: int) -> dict[str, float]:
        """Play one episode."""
        return self._match(design, seed)

    @contextlib.contextmanager
    def open_match(self) -> Iterator[Match]:
        """Yield the match, for use in this process."""
        yield self._match

    @cached_property
    def _match(self) -> Match:
        return _build_match(BUILTIN_GAMES[self._settings.table.game], self._settings)


class FileGameSimulator(PythonFunction):
    """Plays episodes of the game `name` in the user's file, or of the game that it returns."""

    def __init__(self, path: Path, name: str, folder: Path, settings: MatchSettings) -> None:
        super().__init__(path, name, folder)
        self._settings = settings

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.path, self.name, self.folder, self._settings
        return FileGameSimulator, arguments, {"_source": self._source}

    def at(self, path: Path, folder: Path) -> "FileGameSimulator":
        """Return the same game, in a copy of its file."""
        return FileGameSimulator(path, self.name, folder, self._settings)

    @contextlib.contextmanager
    def open_match(self) -> Iterator[Match]:
        """Yield the match, for use in this process."""
        match = self.loaded()
        assert isinstance(match, Match)
        with self.surroundings(), PrintsToStderr():
            yield match

    def loaded(self) -> Simulator:
        """Return the match of the user's game, in place of a function of the user's."""
        if self._function is None:
            self._function = self._load_match(self._module)
        return self._function

    def _load_match(self, module: ModuleType) -> Match:
        if not hasattr(module, self.name):
            games = [name for name, value in vars(module).items() if isinstance(value, Game)]
            advice = f"Define {self.name} = simwright.Game(...)."
            hint = suggest(self.name, games) if games else advice
            raise InputError(f"{self.path} has no {self.name!r}. {hint}")
        with self.surroundings(), PrintsToStderr(), errors_as_input_errors():
            return _build_match(getattr(module, self.name), self._settings)


GameSimulator = BuiltinGameSimulator | FileGameSimulator


def load_game(settings: MatchSettings, folder: Path) -> GameSimulator:
    """Return the simulator whose replications are episodes of the study's game."""
    reference = settings.table.game
    if reference in BUILTIN_GAMES:
        return BuiltinGameSimulator(settings)
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(
            f'game is {reference!r}. Give a file and a game in it, as in "shop.py:game", or a '
            f"built-in one: {', '.join(BUILTIN_GAMES)}."
        )
    simulator = FileGameSimulator(folder / file, name, folder, settings)
    simulator.check()
    return simulator


@contextlib.contextmanager
def errors_as_input_errors() -> Iterator[None]:
    """Turn whatever the user's functions raise into an `InputError` with its traceback."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # noqa: BLE001
        raise InputError(
            f"the game failed when it was tried: {describe_exception(error)}"
        ) from None


def _build_match(game: Any, settings: MatchSettings) -> Match:
    """Build the match from a `Game`, or from a function that returns one."""
    table = settings.table
    if callable(game):
        game = _call_with_options(game, table.options)
    elif table.options:
        raise InputError(
            f"options are for a function that returns a game, and {table.game} is not a function. "
            "Remove them."
        )
    if not isinstance(game, Game):
        raise InputError(f"{table.game} gives a {type(game).__name__}. Give a simwright.Game.")
    return Match(game, settings)


def _call_with_options(function: Any, options: Json) -> Any:
    signature = inspect.signature(function)
    parameters = signature.parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options:
            if key not in parameters:
                hint = suggest(key, parameters) if parameters else "The game takes none."
                raise InputError(f"unknown key 'options.{key}'. {hint}")
    try:
        signature.bind(**options)
    except TypeError as error:
        raise InputError(
            f"game names a function, which is {error}. Name a simwright.Game, or a function that "
            "returns one, with its arguments in options."
        ) from None
    return function(**options)


def _action_labels(actions: Sequence[Any]) -> list[str]:
    """Return a unique label for each action, which is the same in every process."""
    labels: dict[str, None] = {RIVALS_CHOICE: None}
    for number, action in enumerate(actions, 1):
        label = str(action).encode("utf-8", "replace").decode()[:200]
        # A default repr holds a memory address, which differs between processes.
        label = f"action {number}" if " at 0x" in label or not label.strip() else label
        while label in labels:
            label += f" ({number})"
        labels[label] = None
    return list(labels)[1:]
