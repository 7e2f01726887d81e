"""Evaluates replications in a world. A replication is a run of rounds, each at its own position.

States are not stored. A round that the journal holds is settled again from its recorded moves,
which asks no agent, and the optimiser is told the recorded outputs. So memory stays flat, and a
resumed run takes the same steps as an uninterrupted one.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from simwright.agents.worlds.engine import RoundEngine
from simwright.core.arrays import Floats
from simwright.core.contract import CallContext, Json, Result
from simwright.core.errors import RunPaused, SimulatorError
from simwright.core.rounds import (
    FAILED_ROUND,
    ROUND,
    STAND_IN,
    recorded_moves_by_key,
    restored_move,
    round_record,
)
from simwright.core.scene import Move, Round, Scene, State, Values, frozen
from simwright.core.seeds import derive_seed
from simwright.core.stand_ins import MOVES
from simwright.runtime.evaluators.base import Batch, JournalEntry, Replication
from simwright.runtime.evaluators.simulator import MAX_INITIAL_BUGS
from simwright.runtime.execution.failures import outage_in
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.round_outputs import score_round
from simwright.runtime.run import Run, Segment
from simwright.runtime.worlds import describe_fault

if TYPE_CHECKING:
    from simwright.agents.models.client import ModelPool

# This many failed requests in a row point to a fault in the world, and not to a bad design.
MAX_FAILED_REQUESTS = 20
# The step of the central differences in `_direct_gradient`, in the unit cube.
_DIFFERENCE_STEP = 1e-5
_OUTAGE = "world outage"
# The phase of the rounds of a play.
PLAY = "play"

Play = Callable[[Values, State, CallContext], Round]


@dataclass(frozen=True)
class RoundPlayer:
    """The function that plays a round, and how many replications may use it at once.

    With no `threads`, rounds are played in the calling thread.
    """

    play: Play
    threads: int = 0


def segment_of(segments: Sequence[Segment], row: Evaluation) -> Segment:
    """Return the segment that played a round, or the one that replaced it from the same start."""
    return next(segment for segment in reversed(segments) if segment.start <= row.position)


def context_of(segments: Sequence[Segment], row: Evaluation) -> CallContext:
    """Return the key under which a round's model calls are journalled, and the round's seed.

    A segment that replaces another from the same start continues its search, and so shares its
    keys. Any other segment has its own, as an abandoned step may have left replies at the same
    positions, which answer other designs.
    """
    segment = segment_of(segments, row)
    if row.phase == "search":
        scope = f"search{segment.revision or ''}" + (f"@{segment.start}" if segment.start else "")
    else:
        # A play's positions hold the same rounds in every segment.
        scope = PLAY if row.phase == PLAY else f"{segment.index}/{row.phase}"
    return CallContext(f"{scope}/{row.position}", row.seed)


def recorded_actions(journal: Journal, position: int) -> Mapping[str, Json]:
    """Return what each agent did in a journalled round. A failed round has no actions."""
    moves = recorded_moves_by_key(journal.get(ROUND, str(position)) or {})
    return {name: move.get("action", {}) for name, move in moves.items()}


def recorded_moves(journal: Journal, position: int) -> Mapping[str, Move]:
    """Return the moves from which a journalled round can be settled again."""
    moves = recorded_moves_by_key(journal.get(ROUND, str(position)) or {})
    return {key: restored_move(move) for key, move in moves.items()}


class WorldEvaluator:
    """Plays the rounds that the journal lacks, and restores the states of those that it has.

    A request's `context` may give a `branch` to label its rounds, `carry_on` to continue after a
    failed round, and `slope` to get the objective's direct gradient among the result's arrays.
    With `keep_moves`, those also hold each round's context and moves. A `player` plays them with
    stand-ins.
    """

    keeps_state, asynchronous, is_external = True, False, False

    def __init__(
        self, run: Run, engine: RoundEngine, player: RoundPlayer, models: "ModelPool | None"
    ) -> None:
        self.engine, self.models = engine, models
        self._run, self._journal, self._player = run, run.journal, player
        tally = self._journal.tally()
        self._journal_end, self._has_succeeded = tally.end, tally.failed < tally.spent
        self._paused_at = {record.get("position") for _, record in self._journal.each(_OUTAGE)}
        # For each failure since a replication last succeeded, the first position of its request.
        self._streak: list[int] = []
        self._batch = Batch([])

    def capacity(self) -> int:
        """Return no limit, as a world's method decides how many rounds to play at once."""
        return sys.maxsize

    def submit(self, batch: Batch) -> None:
        """Keep the batch for `collect`."""
        self._batch = batch

    def collect(self, *, wait: bool) -> Iterator[JournalEntry]:
        """Play each replication and set its `result`. Yield an entry for each new round."""
        replications = self._batch.replications
        if not self._has_succeeded:
            # Alternate between the requests, which soon tells a broken world from a bad design.
            replications = sorted(replications, key=_offset_in_request)
        if self._player.threads:
            yield from self._play_in_threads(replications)
            return
        for replication in replications:
            for entry in self._play(replication):
                yield entry
                self._watch_failures(replication, entry.row)

    def attempt(
        self, row: Evaluation, state: State, context: CallContext, player: Play | None = None
    ) -> tuple[Evaluation, Round | None, str | None]:
        """Play one round. Return its row, the round if it succeeded, and any kind of outage."""
        started, targets = time.perf_counter(), self._run.problem.targets
        try:
            played = (player or self._player.play)(row.design, state, context)
            outputs, by_agent = score_round(self.engine.world, played.scene, targets)
            played = replace(played, outputs=by_agent) if by_agent else played
        except RunPaused:
            raise
        except (Exception, SystemExit) as error:  # noqa: BLE001
            failed = replace(row, status="failed", outputs={}, error=describe_fault(error))
            return failed, None, outage_in(error)
        seconds = time.perf_counter() - started
        return replace(row, status="ok", outputs=outputs, error=None, seconds=seconds), played, None

    def _play_in_threads(self, replications: Sequence[Replication]) -> Iterator[JournalEntry]:
        """Play several replications at once. Each goes on only when its last round is journalled.

        Even a single one gets a thread, so that this thread is free to handle Ctrl-C.
        """
        waiting, threads = iter(replications), self._player.threads
        running: dict[Future[JournalEntry | None], tuple[Replication, Iterator[JournalEntry]]] = {}
        errors: list[BaseException] = []
        with ThreadPoolExecutor(threads, "simwright-round") as pool:

            def submit(replication: Replication, rounds: Iterator[JournalEntry]) -> None:
                # After an error no round starts, but those under way end, so no reply is lost.
                if not errors:
                    future = pool.submit(copy_context().run, lambda: next(rounds, None))
                    running[future] = replication, rounds

            try:
                for replication in islice(waiting, threads):
                    submit(replication, self._play(replication))
                while running:
                    future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                    replication, rounds = running.pop(future)
                    if error := future.exception():
                        errors.append(error)
                    elif entry := future.result():
                        yield entry
                        try:
                            self._watch_failures(replication, entry.row)
                        except SimulatorError as broken:
                            errors.append(broken)
                        submit(replication, rounds)
                    elif following := next(waiting, None):
                        submit(following, self._play(following))
            except (KeyboardInterrupt, GeneratorExit):
                pool.shutdown(wait=False, cancel_futures=True)
                if self.models:
                    self.models.close()
                raise
        if errors:
            raise errors[0]

    def _play(self, replication: Replication) -> Iterator[JournalEntry]:
        """Play or restore a replication's rounds, yield the new ones, and set its `result`."""
        request, first, started = replication.request, replication.row, time.perf_counter()
        options, steps = request.context or {}, request.steps or 1
        state = request.start or self.engine.initial
        series: dict[str, Floats] = {}
        kept: list[tuple[CallContext, Mapping[str, Move]]] = []
        latest, error = None, None
        for step in range(steps):
            position, seed = first.position + step, derive_seed(first.seed, step)
            row = Evaluation(
                position, first.phase, first.method, request.design, seed, first.stream
            )
            context = context_of(self._run.segments, row)
            if position < self._journal_end and (stored := self._journal.evaluation(position)):
                row = stored
                played = self._restore(row, state, context) if row.status == "ok" else None
            else:
                row, played = self._play_round(row, state, context, options.get("player"))
                link = {"follows": state.position}
                if played:
                    branch = options.get("branch", "fresh")
                    record = round_record(self.engine.world, played, step, branch)
                    yield JournalEntry(row, {ROUND: record | link})
                else:
                    by = {"by": STAND_IN} if "player" in options else {}
                    yield JournalEntry(row, {FAILED_ROUND: link | by})
            if played is None:
                error = error or row.error
                if options.get("carry_on"):
                    continue
                latest = None
                break
            state, latest = replace(played.state, position=position), (row, played.scene)
            if options.get("keep_moves"):
                kept.append((context, played.moves))
            for name, value in row.outputs.items():
                if name not in series:
                    series[name] = np.full(steps, math.nan)
                series[name][step] = value
        if latest is None:
            replication.result = Result(request, "failed", error=error)
            return
        row, scene = latest
        if options.get("slope"):
            series["slope"] = self._direct_gradient(scene)
        if row.design != request.design:
            # The journal takes precedence, in case another machine's arithmetic differs.
            request = replace(request, design=row.design)
        seconds = time.perf_counter() - started
        arrays = {**series, MOVES: kept} if kept else series
        replication.result = Result(request, "ok", row.outputs, arrays, state, seconds, error=error)

    def _play_round(
        self, row: Evaluation, state: State, context: CallContext, player: Play | None
    ) -> tuple[Evaluation, Round | None]:
        """Play a new round. Raise `RunPaused` if it meets an outage."""
        row, played, outage = self.attempt(row, state, context, player)
        if outage and not self._is_caused_by_design(outage, row.position):
            raise RunPaused(
                f"The world met {outage}, so the run has paused and that round is not counted. "
                f"Mend the cause, then run `simwright resume DIR`. The error:\n{row.error}"
            )
        return row, played

    def _restore(self, row: Evaluation, state: State, context: CallContext) -> Round:
        """Settle a journalled round again from its recorded moves."""
        moves = recorded_moves(self._journal, row.position)
        try:
            return self.engine.play(row.design, state, context, moves)
        except RunPaused:
            raise
        except Exception as error:  # noqa: BLE001
            advice = f"Mend {outage}" if (outage := outage_in(error)) else "Undo the change to it"
            raise RunPaused(
                f"The world can no longer settle round {row.position + 1} from its recorded "
                f"moves. {advice}, then run `simwright resume DIR`. "
                f"The error:\n{describe_fault(error)}"
            ) from None

    def _is_caused_by_design(self, outage: str, position: int) -> bool:
        """Return whether the design causes an outage, so that pausing for it would block the run.

        It does if the same round meets the outage again after a resume, while a round that once
        succeeded still does. From then on only the second test is made, as it is for a run that
        cannot be resumed.
        """
        record = self._journal.get(_OUTAGE, outage) or {}
        if self._journal.folder and not record.get("provoked") and position not in self._paused_at:
            self._journal.put(_OUTAGE, f"{outage}/{position}", {"position": position})
            return False
        rows = self._journal.each_evaluation()
        if not (control := next((row for row in rows if row.status == "ok"), None)):
            return False
        if self.attempt(control, self.engine.initial, context_of(self._run.segments, control))[2]:
            return False
        self._journal.put(_OUTAGE, outage, {"provoked": True})
        return True

    def _watch_failures(self, replication: Replication, row: Evaluation) -> None:
        """Raise `SimulatorError` for a broken world. One request may fail for its design alone."""
        first = replication.row.position
        if row.status == "ok":
            self._has_succeeded = True
            if row.position + 1 == first + (replication.request.steps or 1):
                self._streak.clear()
            return
        self._streak.append(first - _offset_in_request(replication))
        failures, requests = len(self._streak), len({*self._streak})
        never_worked = not self._has_succeeded and failures >= MAX_INITIAL_BUGS and requests > 1
        if never_worked or requests >= MAX_FAILED_REQUESTS:
            raise SimulatorError(
                f"The world failed {failures} times in a row, so the run stopped. "
                f"The last error:\n{row.error}"
            )

    def _direct_gradient(self, scene: Scene) -> Floats:
        """Return the gradient of the round's objective in the design, with all actions fixed."""
        space, objective = self._run.problem.space, self._run.problem.objective
        point = space.encode([dict(scene.design)])[0]

        def score(nearby: Floats) -> float:
            changed = replace(scene, design=frozen(space.decode(nearby)))
            return score_round(self.engine.world, changed, [objective]).outputs[objective]

        gradient = np.zeros(space.dimension)
        for axis, step in enumerate(_DIFFERENCE_STEP * np.eye(space.dimension)):
            low, high = np.clip(point - step, 0, 1), np.clip(point + step, 0, 1)
            try:
                gradient[axis] = (score(high) - score(low)) / (high - low)[axis]
            except Exception:  # noqa: BLE001
                # The gradient only guides the search, which can do without it.
                return np.zeros(space.dimension)
        return gradient


def _offset_in_request(replication: Replication) -> int:
    """Return the number of rounds that the request's earlier replications take."""
    return replication.index * (replication.request.steps or 1)
