"""The stand-ins of one search: they learn from real rounds, and play rounds of their own.

They learn only between batches, from results in the order of their positions. So they depend on the
journal alone, and not on which thread ended first or on where a run was resumed. Agents that follow
rules go on playing by those.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from simwright.agents.worlds.actions import validated_move
from simwright.agents.worlds.engine import RoundEngine
from simwright.core.contract import CallContext, Json, Records, Request, Result
from simwright.core.errors import RunPaused
from simwright.core.problem import Problem
from simwright.core.rounds import STAND_IN
from simwright.core.scene import Move, Round, State, Values, View
from simwright.core.seeds import derive_seed, generator, subcontext
from simwright.core.stand_ins import CYCLE, MOVES
from simwright.core.variables import Design
from simwright.kinds.world.situations import SEES, Situation, SituationReader
from simwright.runtime.round_outputs import score_round
from simwright.tools.world.imitation import IS, Example, Imitation
from simwright.tools.world.unread_text import depends_on_text

# A role needs this many real runs, so that some can be held out.
_MIN_RUNS = 8
# Of each round, the moves of at most this many agents of a role are kept, in turn.
_MAX_SEATS = 100
# Something that agents see is free text, and no category, if it has taken more values than this.
_MAX_CATEGORIES = 20
# The rounds in which the stand-ins' situations at a design are compared with the real ones.
_FAMILIARITY_ROUNDS = 20

Played = TypeVar("Played")
# Returns the moves of some agents of a role, given their views and situations.
_Decide = Callable[[str, Mapping[str, View], list[Situation]], Mapping[str, Move]]


class LearnedStandIns:
    """Implements `StandIns`. Records are journalled under `key`."""

    def __init__(
        self, engine: RoundEngine, problem: Problem, records: Records, key: str, seed: int
    ) -> None:
        self._engine, self._world, self._problem = engine, engine.world, problem
        self._records, self._key, self._seed = records, key, seed
        self._reader = SituationReader(engine.world)
        self._examples: dict[str, list[Example]] = defaultdict(list)
        # The position at which each real run that has been learned from ended.
        self._runs: set[int] = set()
        self._rounds = self._model_moves = 0
        self.agents = sum(map(len, engine.turns))

    def once(self, key: str, compute: Callable[[], Json]) -> Json:
        """Return the journalled record under `key`, and compute it first if there is none."""
        key = f"{self._key}/{key}"
        if self._records.get(CYCLE, key) is None:
            self._records.put(CYCLE, key, compute())
        return self._records.get(CYCLE, key) or {}

    # Learning

    def learn(self, results: Sequence[Result]) -> None:
        """Settle each real round again, to pair each model's move with what the model was shown."""
        for result in results:
            if result.ok and (run := result.end.position) not in self._runs:
                self._runs.add(run)
                vars(self).pop("_imitations", None)
                state = result.request.start or self._engine.initial
                for context, moves in result.arrays[MOVES]:
                    state = self._learn_round(result.request.design, state, context, moves, run)

    def _learn_round(
        self,
        design: Design,
        state: State,
        context: CallContext,
        moves: Mapping[str, Move],
        run: int,
    ) -> State:
        def record(
            role: str, views: Mapping[str, View], situations: list[Situation]
        ) -> Mapping[str, Move]:
            self._model_moves += len(views)
            stride = math.ceil(len(views) / _MAX_SEATS)
            seats = [*zip(views, situations, strict=True)][context.seed % stride :: stride]
            for name, (features, text) in seats:
                self._examples[role].append(Example(features, text, moves[name].action, run))
            return {name: moves[name] for name in views}

        self._rounds += 1
        return self._play(design, state, context, record).state

    @cached_property
    def _imitations(self) -> dict[str, Imitation]:
        return {
            role: Imitation(self._world.roles[role].actions, examples, generator(self._seed, role))
            for role, examples in self._examples.items()
        }

    def obstacle(self) -> str:
        """Return why the real moves so far cannot be imitated, or nothing if they can."""
        if not self._examples:
            return "no model made a move in a run that worked"
        for role, examples in self._examples.items():
            if len({example.run for example in examples}) < _MIN_RUNS:
                return f"{role} made too few moves to learn from"
            if name := _free_text_among(examples):
                return f"{role} reads {name}, which is text that a stand-in cannot read"
        for role, imitation in self._imitations.items():
            texts = [example.text for example in imitation.examples]
            if depends_on_text(texts, imitation.residuals, imitation.folds):
                return f"{role}'s moves depend on the wording of what it is told"
        return ""

    def summary(self) -> Json:
        """Return the held-out `errors`, whether each model `is_linear`, and a round's `calls`."""
        return {
            "errors": {role: imitation.errors for role, imitation in self._imitations.items()},
            "is_linear": all(imitation.is_linear for imitation in self._imitations.values()),
            "calls": self._model_moves / self._rounds,
        }

    # Playing

    def play_round(
        self, design: Values, state: State, context: CallContext, repeat: int = 0
    ) -> Round:
        """Play one round. Each `repeat` has other noise in the stand-ins, and the same world."""
        rng = generator(context.seed, STAND_IN, repeat)
        return self._play(design, state, context, lambda *turn: self._draw(rng, *turn))

    def play(self, requests: Sequence[Request], seed: int) -> list[Result]:
        """Play requests outside the budget and the journal. Equal streams share their noise."""
        results = []
        for request in requests:
            for index in range(request.n):
                run = CallContext(STAND_IN, derive_seed(seed, (request.stream or 0) + index))
                contexts = (subcontext(run, step) for step in range(request.steps or 1))
                results.append(self._play_run(request, contexts))
        return results

    def repeat(self, real: Result, times: int) -> list[Result]:
        """Play a real run again, from its state and with the world's own random numbers."""
        contexts = [context for context, _ in real.arrays[MOVES]]
        return [self._play_run(real.request, contexts, repeat) for repeat in range(times)]

    def unfamiliar_share(self, design: Design, state: State | None) -> float:
        """Return the share of moves at this design that are made in situations unlike any real."""
        rng, flags = generator(self._seed, "familiarity"), list[bool]()

        def decide(
            role: str, views: Mapping[str, View], situations: list[Situation]
        ) -> Mapping[str, Move]:
            flags.extend(self._imitations[role].unfamiliar([s.features for s in situations]))
            return self._draw(rng, role, views, situations)

        state = state or self._engine.initial
        for step in range(_FAMILIARITY_ROUNDS):
            context = subcontext(CallContext(STAND_IN, self._seed), step)
            if played := _unless_failed(self._play, design, state, context, decide):
                state = played.state
        return float(np.mean(flags or [True]))

    def _play_run(
        self, request: Request, contexts: Iterable[CallContext], repeat: int = 0
    ) -> Result:
        def play() -> Result:
            state, targets, rows = request.start or self._engine.initial, self._problem.targets, []
            for context in contexts:
                played = self.play_round(request.design, state, context, repeat)
                state = played.state
                rows.append(score_round(self._world, played.scene, targets).outputs)
            arrays = {name: np.array([row[name] for row in rows]) for name in targets}
            return Result(request, "ok", rows[-1], arrays, state)

        return _unless_failed(play) or Result(request, "failed", error="The world failed.")

    def _draw(
        self,
        rng: np.random.Generator,
        role: str,
        views: Mapping[str, View],
        situations: list[Situation],
    ) -> Mapping[str, Move]:
        drawn = self._imitations[role].draw([situation.features for situation in situations], rng)
        moves = {}
        for (name, view), action in zip(views.items(), drawn, strict=True):
            # Noise that was drawn past a bound is no fault of an agent, so it counts as no clip.
            within = validated_move(self._world.roles[role], view, action, STAND_IN).action
            moves[name] = Move(within, by=STAND_IN)
        return moves

    def _play(self, design: Values, state: State, context: CallContext, decide: _Decide) -> Round:
        """Play a round in which `decide` moves for all the model agents of each role at once."""
        engine = self._engine
        played = engine.begin(design, state, context)
        for turn, roles in enumerate(self._world.turns):
            agents, moves = played.scene.agents, dict[str, Move]()
            for role in roles:
                views = {}
                for name in self._world.seats[role]:
                    if engine.players.is_rule(agents[name]):
                        moves[name] = engine.act(played, name, context)
                    else:
                        views[name] = engine.view(played, name)
                if views:
                    read = [self._reader.read(agents[n], view, played) for n, view in views.items()]
                    moves |= decide(role, views, read)
            played = engine.play_turn(played, turn, context, moves)
        return played


def _unless_failed(play: Callable[..., Played], *arguments: object) -> Played | None:
    """Return what `play` returns, or None if the world's code fails, as it may for some designs."""
    try:
        return play(*arguments)
    except RunPaused:
        raise
    except (Exception, SystemExit):  # noqa: BLE001
        return None


def _free_text_among(examples: Sequence[Example]) -> str:
    """Return the name of something that the agents see which has taken too many values, if any."""
    values = defaultdict(set)
    for feature in {name for example in examples for name in example.features}:
        name, is_category, value = feature.partition(IS)
        if is_category and name.startswith(SEES):
            values[name.removeprefix(SEES).partition(".")[0]].add(value)
    return min((name for name, seen in values.items() if len(seen) > _MAX_CATEGORIES), default="")
