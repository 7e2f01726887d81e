"""Samples the moves for the report's transcript, in one pass and within a limit on its size.

Each move gets a rank, and the lowest ranks are kept. Part of the rank comes from the round's place
in the golden-ratio sequence, so the rounds that are kept are whole and evenly spread at any size.
A move that was clipped or fell back is called *repaired*, and is favoured.
"""

import heapq
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from markupsafe import escape

from simwright.core.contract import Json
from simwright.core.conversation import MESSAGE
from simwright.core.persona import RULE
from simwright.core.variables import Design
from simwright.report.summary import clip, setting
from simwright.runtime.journal import Journal

# The bytes of the page for all moves, and the part of those that is reserved for repaired moves.
MAX_BYTES, REPAIRED_BYTES = 1_700_000, 400_000
# A run with more moves than this cannot be shown whole, and shows a sample of its rules' moves.
MAX_MOVES, RULE_SAMPLE = 6000, 800
MAX_VARIABLES = 6
# The approximate bytes of HTML around a move, a value and a round.
_MOVE_MARKUP, _VALUE_MARKUP, _ROUND_MARKUP = 85, 20, 70
_GOLDEN = (math.sqrt(5) - 1) / 2
# About this many moves from each end of the run are always kept.
_END_MOVES = 200


class ShownCall(NamedTuple):
    """A call of a tool as the page shows it. The `outcome` is its error if it `failed`."""

    call: str
    outcome: str
    failed: bool


class ShownMove(NamedTuple):
    """A move as the page shows it. `details` is what set the agent apart in that round.

    A turn in a conversation has a `place`, and the last says how it `ended` and what was `agreed`.
    """

    agent: str
    persona: str
    by: str
    details: list[tuple[str, str]]
    action: list[tuple[str, str]]
    texts: list[tuple[str, str]]
    reason: str
    clipped: list[str]
    fallback: str
    place: str = ""
    ended: str = ""
    agreed: str = ""
    tools: Sequence[ShownCall] = ()


@dataclass(frozen=True)
class ShownRound:
    """The moves of one round, numbered from 1."""

    number: int
    branch: str
    design: Design
    lines: list[ShownMove]


class _Entry(NamedTuple):
    """A move in a heap. `priority` is minus its rank, so the first to be dropped is on top."""

    priority: tuple[float, int, int]
    size: int
    branch: str
    line: ShownMove


class _BoundedHeap:
    """The best entries that fit a size, and the `threshold` that a new entry must beat."""

    def __init__(self) -> None:
        self.entries: list[_Entry] = []
        self.size = 0
        self.threshold: tuple[float, ...] = (-math.inf,)

    def add(self, entry: _Entry) -> None:
        heapq.heappush(self.entries, entry)
        self.size += entry.size

    def fit(self, most_bytes: int) -> list[_Entry]:
        dropped = []
        while self.size > most_bytes:
            dropped.append(entry := heapq.heappop(self.entries))
            self.size -= entry.size
            self.threshold = max(self.threshold, entry.priority)
        return dropped


class TranscriptSample:
    """Keeps first the ends of the run and repaired moves, then models' moves, then rules'."""

    def __init__(self, world: Json, variables: list[str], rounds: int, end: int) -> None:
        self._world, self._end = world, end
        agents = sum(len(outline["seats"]) for outline in world["roles"].values())
        # An agent in a conversation takes a few turns.
        agents *= 1 + 2 * len(world.get("conversations", ()))
        moves = rounds * agents
        self._rule_share = 1.0 if moves <= MAX_MOVES else RULE_SAMPLE / moves
        self._ends = min(max(_END_MOVES // agents, 1), 10)
        heading = sum(30 + _bytes(name[:60]) for name in variables[:MAX_VARIABLES])
        self._heading = _ROUND_MARKUP + heading
        self._repaired, self._rest = _BoundedHeap(), _BoundedHeap()

    def add(self, position: int, branch: str, moves: Sequence[tuple[str, Json]]) -> None:
        """Consider one round's moves for the sample."""
        share = (position + 1) * _GOLDEN % 1 / (3 if branch == "main" else 1)
        at_end = not self._ends <= position < self._end - self._ends
        for seat, (agent, move) in enumerate(moves):
            repaired = "fallback" in move or "clipped" in move
            if at_end and seat < _END_MOVES:
                rank = share - 1
            elif move["by"] != RULE:
                rank = share / (30 if "fallback" in move else 1)
            elif repaired or share < self._rule_share:
                rank = share + 1
            else:
                continue
            priority = (-rank, -position, -seat)
            is_favoured = repaired and priority > self._repaired.threshold
            heap = self._repaired if is_favoured else self._rest
            if priority > heap.threshold:
                line = shown_move(self._world, agent, move)
                # A repaired move is often shown alone, so it pays for its round's heading.
                size = _size(line) + self._heading // (1 if repaired else len(moves))
                heap.add(_Entry(priority, size, branch, line))
                self._fit()

    def rounds(self, journal: Journal) -> list[ShownRound]:
        """Return the moves that were kept, by round, in the order played."""
        ordered = [
            (-entry.priority[1], -entry.priority[2], entry)
            for entry in (*self._repaired.entries, *self._rest.entries)
        ]
        shown = []
        for position, group in groupby(sorted(ordered, key=itemgetter(0, 1)), itemgetter(0)):
            entries, row = [entry for *_, entry in group], journal.evaluation(position)
            design, lines = row.design if row else {}, [entry.line for entry in entries]
            shown.append(ShownRound(position + 1, entries[0].branch, design, lines))
        return shown

    def _fit(self) -> None:
        for entry in self._repaired.fit(REPAIRED_BYTES):
            rank = -entry.priority[0]
            if entry.priority > self._rest.threshold and rank < 1 + self._rule_share:
                self._rest.add(entry)
        self._rest.fit(MAX_BYTES - self._repaired.size)


def shown_move(world: Json, agent: str, move: Json, *, whole: bool = False) -> ShownMove:
    """Return a move as a page shows it. Long texts are cut, unless it is to be `whole`."""
    details = [*move.get("own", {}).items()]
    if world["one_shot"]:
        details[:0] = move.get("attributes", {}).items()
    kinds, action = world["roles"][move["role"]]["actions"], move["action"].items()
    texts = {name for name, kind in kinds.items() if kind["type"] == "text"}

    def cut(text: str, most: int) -> str:
        return text if whole else clip(text, most)

    place = ""
    if "conversation" in move:
        place = f"{move['conversation'][:60]} {move['group']}, turn {move['turn']}"
        terms = world.get("conversations", {}).get(move["conversation"], {}).get("terms", {})
        texts = {MESSAGE, *(name for name, kind in terms.items() if kind["type"] == "text")}
    agreed = (f"{name[:60]} {_brief(value)}" for name, value in (move.get("terms") or {}).items())
    return ShownMove(
        agent,
        move.get("persona", "")[:60],
        move["by"][:60],
        [(name[:60], _brief(value)) for name, value in (details if whole else details[:8])],
        [(name, _brief(value)) for name, value in action if name not in texts],
        [(name, cut(value, 2000)) for name, value in action if name in texts and value],
        cut(move.get("reason", ""), 1000),
        move.get("clipped", []),
        cut(move.get("fallback", ""), 300),
        place,
        move.get("ended", ""),
        ", ".join(agreed),
        [_shown_call(call, cut) for call in move.get("tools", ())],
    )


def _shown_call(call: Json, cut: Callable[[str, int], str]) -> ShownCall:
    as_json, arguments = partial(json.dumps, ensure_ascii=False), call["arguments"]
    if isinstance(arguments, dict):
        arguments = ", ".join(f"{name}={as_json(value)}" for name, value in arguments.items())
    outcome = call["error"] if "error" in call else as_json(call["result"])
    return ShownCall(
        f"{call['tool']}({cut(str(arguments), 200)})", cut(outcome, 400), "error" in call
    )


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:.6g}"
    return clip(setting(value) if isinstance(value, bool) else str(value), 80)


def _size(line: ShownMove) -> int:
    """Estimate how many bytes of the page the move takes."""
    values = [*line.details, *line.action, *line.texts]
    words = [line.agent, line.persona, line.by, line.reason, line.fallback, *line.clipped]
    text = "".join(words) + "".join(name + value for name, value in values)
    text += line.place + line.agreed + "".join(c.call + c.outcome for c in line.tools)
    badges = 60 * sum(map(bool, (line.clipped, line.fallback, line.place, line.ended, *line.tools)))
    return _MOVE_MARKUP + _VALUE_MARKUP * len(values) + badges + _bytes(text)


def _bytes(text: str) -> int:
    return len(escape(text).encode(errors="replace"))
