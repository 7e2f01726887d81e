"""Plays a world's journalled rounds again, and checks that each ends as it did.

Each round takes its design, its seed and its models' replies from the journal, and begins in the
state that an earlier round left. No search is repeated, so a run of any release can be replayed.
"""

import json
import math
from collections import defaultdict, deque
from collections.abc import Mapping
from functools import partial

from simwright.core.errors import SimulatorError
from simwright.core.rounds import FAILED_ROUND, ROUND, STAND_IN
from simwright.core.scene import Round, State
from simwright.core.seeds import derive_seed, replication_seed
from simwright.kinds.world.evaluator import (
    WorldEvaluator,
    context_of,
    recorded_actions,
    recorded_moves,
    segment_of,
)
from simwright.runtime.journal import Evaluation
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run

# If the journal does not say which state a round began in, at most this many candidates are kept.
MAX_STATES = 32

# The positions of the rounds that a round may have followed. None is the world's first state.
Origins = list[int | None]


def replay_rounds(run: Run, evaluator: WorldEvaluator, progress: Progress) -> int:
    """Return how many rounds were played. Raise `SimulatorError` at the first that differs."""
    origins = _origins(run)
    last_use = {origin: position for position, earlier in origins.items() for origin in earlier}
    states: dict[int | None, list[State]] = {None: [evaluator.engine.initial]}
    for count, row in enumerate(run.journal.each_evaluation(), 1):
        starts = [state for origin in origins[row.position] for state in states[origin]]
        ends = _replay_round(run, evaluator, row, _distinct(starts))
        if row.position in last_use:
            states[row.position] = _distinct(ends)[:MAX_STATES]
        for origin in origins[row.position]:
            if last_use[origin] == row.position:
                del states[origin]
        progress.spent(count, len(origins))
    return len(origins)


def _replay_round(
    run: Run, evaluator: WorldEvaluator, stored: Evaluation, starts: list[State]
) -> list[State]:
    """Play a round from each of `starts`. Return the end states of those that match the journal."""
    context, ends, differences = context_of(run.segments, stored), [], []
    actions = recorded_actions(run.journal, stored.position)
    if (run.journal.get(FAILED_ROUND, str(stored.position)) or {}).get("by") == STAND_IN:
        return []
    # Like a model's replies, a stand-in's moves come from the journal.
    player = None
    if (run.journal.get(ROUND, str(stored.position)) or {}).get("branch") == STAND_IN:
        player = partial(evaluator.engine.play, known=recorded_moves(run.journal, stored.position))
    for start in starts:
        row, played, _ = evaluator.attempt(stored, start, context, player)
        if difference := _difference(row, played, stored, actions):
            differences.append(difference)
        elif played:
            ends.append(played.state)
    if len(differences) == len(starts):
        raise SimulatorError(
            f"Round {stored.position + 1} {differences[0]}. The world has changed, or draws random "
            "numbers that are not from its rng."
        )
    return ends


def _difference(
    row: Evaluation, played: Round | None, stored: Evaluation, stored_actions: Mapping[str, object]
) -> str | None:
    """Describe the first difference between a replayed round and the stored one, if any."""
    if row.status != stored.status:
        when = "in the replay, and worked in the run" if row.error else "in the run, and works now"
        cause = str(row.error or stored.error).partition("\n")[0]
        return f"failed {when}: {cause}"
    moves = {**played.moves, **played.spoken} if played else {}
    actions = {name: dict(move.action) for name, move in moves.items()}
    parts: dict[str, tuple[Mapping[str, object], Mapping[str, object]]] = {
        "action of": (actions, stored_actions),
        # An output that the world has gained since the run changes nothing that the run found.
        "output": ({name: row.outputs.get(name) for name in stored.outputs}, stored.outputs),
    }
    for what, (now, then) in parts.items():
        for key in {**then, **now}:
            if not _same(now.get(key), then.get(key)):
                return (
                    f"differs in the {what} {key}: the journal has {then.get(key)}, and the "
                    f"replay {now.get(key)}"
                )
    return None


def _same(now: object, then: object) -> bool:
    """Return whether two values agree, apart from last digits that differ between machines."""
    if isinstance(now, Mapping) and isinstance(then, Mapping):
        return now.keys() == then.keys() and all(_same(now[key], then[key]) for key in now)
    if isinstance(now, float) and isinstance(then, float):
        return math.isclose(now, then, rel_tol=1e-7, abs_tol=1e-9)
    return now == then


def _distinct(states: list[State]) -> list[State]:
    return [state for index, state in enumerate(states) if state not in states[:index]]


def _origins(run: Run) -> dict[int, Origins]:
    """Return for each round, in order, the rounds that it may have followed.

    The first release did not journal this. Its methods began a run of rounds in the world's first
    state, at the end of one of the main trajectory's last two runs, or at the end of the last run
    of the same branch. The replay tries each of these, the latest first.
    """
    journal, origins = run.journal, {}
    main_ends: deque[int | None] = deque(maxlen=2)
    stage = None
    branch_ends: dict[tuple[str, str], list[int]] = defaultdict(list)
    # The run of rounds under way: its last row, the first position, and its branch.
    last, first, branch = None, 0, ""
    for row in journal.each_evaluation():
        stored = journal.get(ROUND if row.status == "ok" else FAILED_ROUND, str(row.position)) or {}
        run_seed = replication_seed(run.spec.seed, first, row.stream)
        continues = row.position > first and row.seed == derive_seed(run_seed, row.position - first)
        if not continues:
            if last and last.status == "ok":
                branch_ends[branch, json.dumps(last.design)] = [last.position]
                if branch == "main":
                    main_ends.appendleft(last.position)
            first, branch = row.position, stored.get("branch", "")
            segment = segment_of(run.segments, row)
            row_stage = row.method, segment.revision, segment.graph_version
            if row.phase == "search" and row_stage != stage:
                stage = row_stage
                main_ends.extend([None, None])
        candidates: Origins
        if "follows" in stored:
            candidates = [stored["follows"]]
        elif continues:
            candidates = [row.position - 1]
        else:
            # A failed round has no label, so it may belong to any branch.
            labels = [branch] if branch else ["plus", "minus", "probe"]
            earlier = [end for b in labels for end in branch_ends[b, json.dumps(row.design)]]
            # A schedule may start the same method afresh, which the rows do not show.
            afresh = [None] if row.phase != "search" or "," in run.spec.method else []
            if branch == "main":
                candidates = [main_ends[0], *afresh]
            else:
                candidates = [*main_ends, *afresh, *earlier]
        origins[row.position], last = [*dict.fromkeys(candidates)], row
    return origins
