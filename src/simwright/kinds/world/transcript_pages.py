"""The dashboard's transcript: every move of a run, a page at a time, by round and by agent."""

from collections.abc import Iterator, Mapping
from typing import Any

from simwright.core.contract import Json
from simwright.core.persona import RULE
from simwright.core.rounds import CAST, ROUND, each_move
from simwright.kinds.world.transcript import MAX_VARIABLES, ShownRound, shown_move
from simwright.runtime.run import Run

# A page ends with the round that brings it to either of these.
_PAGE_ROUNDS, _PAGE_MOVES = 20, 200
MOVE_KINDS = {"model": "By a model", "clipped": "Clipped", "fallback": "Fell back"}


def transcript_page(run: Run, fields: Mapping[str, str]) -> dict[str, Any]:
    """Return the values of `transcript_page.jinja`.

    The page begins at the field `round`, or ends `before` another. The fields `who`, `kind`,
    `branch` and `words` filter its moves.
    """
    from simwright.kinds.world.charts import BRANCHES

    world, end = (run.journal.get(CAST, "") or {})["world"], run.journal.tally().end
    before = _round_number(fields.get("before", ""))
    start = min(_round_number(fields.get("round", "")) or 1, max(end, 1)) - 1
    positions = range(min(before - 1, end) - 1, -1, -1) if before else range(start, end)
    matching = _matching_rounds(run, world, positions, fields)
    rounds: list[ShownRound] = []
    for shown in matching:
        rounds.append(shown)
        if len(rounds) >= _PAGE_ROUNDS or sum(len(each.lines) for each in rounds) >= _PAGE_MOVES:
            break
    rounds.sort(key=lambda each: each.number)
    first, last = (rounds[0].number, rounds[-1].number) if rounds else (start + 1, end)
    seats = [seat for role in world["roles"].values() for seat in role["seats"]]
    return {
        "world": world,
        "transcript": rounds,
        "rounds": end,
        "first": first,
        "last": last,
        "has_earlier": any(_matching_rounds(run, world, range(first - 2, -1, -1), fields)),
        "has_later": any(_matching_rounds(run, world, range(last, end), fields)),
        "players": sorted({line.by for each in rounds for line in each.lines}),
        "seats": {seat: index for index, seat in enumerate(seats)},
        "heading_variables": list(run.problem.space.variables)[:MAX_VARIABLES],
        "branches": BRANCHES,
        "move_kinds": MOVE_KINDS,
    }


def _matching_rounds(
    run: Run, world: Json, positions: range, fields: Mapping[str, str]
) -> Iterator[ShownRound]:
    """Yield the rounds at these positions that have a move that passes the filters."""
    for position in positions:
        played = run.journal.get(ROUND, str(position))
        if not played or fields.get("branch", "") not in ("", played["branch"]):
            continue
        moves = [(a, move) for a, move in each_move(played) if _passes(a, move, fields)]
        if moves:
            row = run.evaluations.get(position)
            lines = [shown_move(world, agent, move, whole=True) for agent, move in moves]
            yield ShownRound(position + 1, played["branch"], row.design if row else {}, lines)


def _passes(agent: str, move: Json, fields: Mapping[str, str]) -> bool:
    if fields.get("who", "") not in ("", f"agent:{agent}", f"role:{move['role']}"):
        return False
    kind = fields.get("kind", "")
    if kind and not (move["by"] != RULE if kind == "model" else kind in move):
        return False
    if not (words := fields.get("words", "").casefold().split()):
        return True
    parts = [
        move.get(key, "") for key in ("persona", "reason", "fallback", "conversation", "ended")
    ]
    parts += [part for call in move.get("tools", ()) for part in call.values()]
    text = " ".join(map(str, [agent, *parts, *move["action"].values()])).casefold()
    return all(word in text for word in words)


def _round_number(text: str) -> int:
    """Return the number that was typed, or zero if it is none."""
    text = text.strip()
    return int(text) if text.isdecimal() and len(text) < 13 else 0
