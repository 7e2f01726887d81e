"""A world's summary, report sections and tables.

The journal is read once, a round at a time, and only one byte is kept for each round. So a run of
any length can be reported in little memory. Matplotlib is imported only for the page.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from typing import Any

from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.core.conversation import MESSAGE, MOVE
from simwright.core.persona import RULE
from simwright.core.problem import Problem
from simwright.core.rounds import CAST, PATH, ROUND, STAND_IN, each_move
from simwright.core.usage import TOOL_CALL
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.kinds.world.conversations import ConversationTally
from simwright.kinds.world.group_tables import group_lines, group_tables, groups_table
from simwright.kinds.world.stand_in_use import stand_in_sentences
from simwright.kinds.world.transcript import MAX_VARIABLES, TranscriptSample
from simwright.kinds.world.transcript_pages import transcript_page
from simwright.report import summary
from simwright.report.presenter import Page, Presenter, Section, View
from simwright.report.problems import problem_sections
from simwright.runtime.export import (
    ExportTable,
    study_columns,
    table_header,
    table_line,
    without_clashes,
)
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.run import Run


class WorldPresenter(Presenter):
    """Presents a run in a world."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the design, and its estimate from fresh runs of the world."""
        return [*summary.answer_lines(answer, confirming_runs(answer)), *group_lines(answer)]

    @staticmethod
    def method_lines(answer: Answer) -> list[str]:
        """Return the lines on the methods, and on who made the agents' actions."""
        method = summary.method_line(answer, summary.schedule_text(answer))
        stand_ins = stand_in_sentences(answer)
        return [method, agents_line(answer), *stand_ins]

    @property
    def side_by_side(self) -> int:
        """How many consecutive rounds share a place on the charts' axis of rounds."""
        return 1

    def page(self, answer: Answer) -> Page:
        """Return the design's path, the cast, the agents' actions and the transcript."""
        values = template_values(self.run, answer, self.side_by_side)
        sections = [
            Section("world/groups", "By group", group_tables(answer)),
            Section("world/path", "The design's path"),
            *problem_sections(self.run, answer),
            Section("world/cast", "The cast"),
            Section("world/actions", "What the agents did", values["role_charts"]),
            Section("world/conversations", "How the conversations ended", values["endings"]),
            Section("world/transcript", "Transcript", values["transcript"]),
        ]
        script = files("simwright.kinds.world").joinpath("search.js").read_text("utf-8")
        return Page(
            sections,
            values,
            notice="world/agents",
            estimate_basis="world/confirmed",
            study_details="world/details",
            glossary="A design is one setting of all the variables. In a round, every agent moves "
            "once.",
            fallbacks_heading="Replies that could not be used",
            byline_has_fallbacks=False,
            byline_has_cost=True,
            script=script if values["transcript"] else None,
        )

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Return the table of rounds, the transcript of every move, and the groups' estimates."""
        problem, journal = self.run.problem, self.run.journal
        return {
            "rounds": partial(rounds_table, problem, journal),
            "transcript": partial(transcript_table, problem, journal),
            "groups": lambda: groups_table(self.run.answer()),
        }

    def views(self) -> dict[str, View]:
        """Return the whole transcript, by round and agent."""
        values = partial(transcript_page, self.run)
        return {"transcript": View("Transcript", "world/transcript_page", values)}

    def players(self) -> str:
        """Return who made the moves of the first round."""
        moves = each_move(self.run.journal.get(ROUND, "0") or {})
        names = sorted({move["by"] for _, move in moves})
        if names == [RULE]:
            return "Rule-based agents"
        named = ", ".join("rules" if name == RULE else name for name in names)
        return f"Agents played by {named}" if names else ""

    def current_design(self) -> Design | None:
        """Return the latest design on the search's path."""
        path = {int(key): point["design"] for key, point in self.run.journal.each(PATH)}
        return path[max(path)] if path else None


def confirming_runs(answer: Answer) -> str:
    """Return what the estimate rests on, as in `3 fresh runs of the world, 60 rounds in all`."""
    runs = answer.estimate.replications if answer.estimate else 0
    basis = f"{counted(runs, 'fresh run')} of the world"
    rounds = answer.summary_facts.confirm
    return f"{basis}, {counted(rounds, 'round')} in all" if rounds else basis


def agents_line(answer: Answer) -> str:
    """Return the sentence on who made the agents' actions, and how many had to be corrected."""
    if not (agents := answer.agents) or not agents.actions:
        return ""
    if [*agents.by] == [RULE]:
        who = f"All {agents.actions:,} actions came from rule-based agents, with no language model"
    else:
        parts = (f"{n:,} by {'rule' if by == RULE else by}" for by, n in agents.by.items())
        who = f"Agents' actions: {', '.join(parts)}, in {answer.model_calls:,} model calls"
    tools = f" {counted(agents.tool_calls, 'tool call')}, of which {agents.tool_errors:,} failed."
    writers = (f"{n:,} by {by}" for by, n in agents.summaries.items())
    summaries = f" Summaries of memory: {', '.join(writers)}." if agents.summaries else ""
    return (
        f"{who}. {agents.clipped:,} clipped to their range, {agents.fallen_back:,} repeated for "
        f"lack of a usable reply.{tools if agents.tool_calls else ''}{summaries}"
    )


def template_values(run: Run, answer: Answer, side_by_side: int = 1) -> dict[str, Any]:
    """Return the values that the world's templates use."""
    from simwright.kinds.world import charts

    journal, variables = run.journal, list(run.problem.space.variables)
    cast = journal.get(CAST, "") or {}
    world, end = cast["world"], journal.tally().end
    length = -(-end // side_by_side)
    counter, branch_codes = MoveCounter(world), bytearray(end)
    transcript = TranscriptSample(world, variables, journal.count(ROUND), end)
    main_actions, all_actions = (charts.ActionCharts(world, length) for _ in range(2))
    endings = ConversationTally(world)
    codes = {branch: code for code, branch in enumerate(charts.PLOTTED_BRANCHES)}
    for key, played in journal.each(ROUND):
        position, branch, moves = int(key), played["branch"], played["moves"]
        if position >= end:
            continue
        branch_codes[position] = codes.get(branch, 0)
        counter.add(made := each_move(played))
        transcript.add(position, branch, made)
        endings.add(played)
        if branch == "main":
            main_actions.add(position // side_by_side, moves)
        if main_actions.rounds < charts.MIN_MAIN_ROUNDS and branch not in ("baseline", "lab"):
            all_actions.add(position // side_by_side, moves)
    actions = main_actions if main_actions.rounds >= charts.MIN_MAIN_ROUNDS else all_actions
    seats = [seat for role in world["roles"].values() for seat in role["seats"]]
    counts, players = counter.totals()
    return {
        "world": world,
        "options": run.spec.simulator.model_extra,
        "seats": {seat: index for index, seat in enumerate(seats)},
        "personas": cast["cast"]["personas"],
        "confirmation": run.records("confirmation").get(""),
        "counts": counts,
        "players": players,
        "stand_ins": stand_in_sentences(answer),
        "paths": charts.variable_paths(run, world["start"], answer, end),
        "over_time": charts.objective_chart(run, branch_codes, answer),
        "actions": actions,
        "role_charts": actions.by_role(),
        "on_main": actions is main_actions,
        "merged": length > charts.BINS,
        "endings": endings.rows(),
        "transcript": transcript.rounds(journal),
        "heading_variables": variables[:MAX_VARIABLES],
        "branches": charts.BRANCHES,
    }


@dataclass(slots=True)
class MoveCounts:
    """Counts of moves by the rule or model that made them, and of those that were repaired."""

    by: Counter[str] = field(default_factory=Counter)
    clipped: int = 0
    fallen_back: int = 0

    @property
    def moves(self) -> int:
        """The total number of moves."""
        return self.by.total()

    @property
    def models(self) -> list[str]:
        """The models that made any move, with the most active first."""
        return [name for name, _ in self.by.most_common() if name not in (RULE, STAND_IN)]


@dataclass(frozen=True)
class Player:
    """A row of the cast's table: an agent or, where seats change hands, a role's persona."""

    name: str
    persona: str
    attributes: Json
    counts: MoveCounts


class MoveCounter:
    """Counts each player's moves, and how many of them were clipped or fell back."""

    def __init__(self, world: Json) -> None:
        self._one_shot = world["one_shot"]
        self._redrawn = world["roles"] if self._one_shot else world.get("drawn_each_round", ())
        self._first: dict[tuple[str, str], Json] = {}
        self._tallies: dict[tuple[str, str, str, bool, bool], int] = defaultdict(int)

    def add(self, moves: Iterable[tuple[str, Json]]) -> None:
        """Count one round."""
        for agent, move in moves:
            who = move["role"] if move["role"] in self._redrawn else agent, move.get("persona", "")
            self._first.setdefault(who, move)
            self._tallies[*who, move["by"], "clipped" in move, "fallback" in move] += 1

    def totals(self) -> tuple[MoveCounts, list[Player]]:
        """Return the totals, and the players in the order of their first moves."""
        total, by_player = MoveCounts(), {who: MoveCounts() for who in self._first}
        for (name, persona, by, clipped, fell_back), count in self._tallies.items():
            for counts in (total, by_player[name, persona]):
                counts.by[by] += count
                counts.clipped += count * clipped
                counts.fallen_back += count * fell_back
        players = [
            Player(*who, {} if self._one_shot else move.get("attributes", {}), by_player[who])
            for who, move in self._first.items()
        ]
        return total, players


# The tables for `simwright export`, which are written one round at a time.


def rounds_table(problem: Problem, journal: Journal) -> ExportTable:
    """Return one line for each round, numbered from 1. A failed round has no branch."""
    columns = study_columns(problem, journal.each_evaluation())
    lines = (
        table_line(problem, row, columns, round=row.position + 1, branch=played.get("branch"))
        for row, played in _rounds(journal)
    )
    return ExportTable(table_header(columns, "round", "phase", "branch"), lines)


def transcript_table(problem: Problem, journal: Journal) -> ExportTable:
    """Return one line for each move and spoken turn, in order. A column that it lacks is empty."""
    stored = journal.get(CAST, "") or {}
    world, personas = stored["world"], stored["cast"]["personas"]
    roles, talks = world["roles"].values(), world.get("conversations", {}).values()
    # The first release's outline lacks `sees_own`, but its agents had those keys in every round.
    _, first = next(journal.each(ROUND), ("", {"moves": {}}))
    details = [
        *(f"attribute.{name}" for one in (*roles, *personas) for name in one["attributes"]),
        *(f"own.{name}" for role in roles for name in role.get("sees_own", ())),
        *(f"own.{name}" for move in first["moves"].values() for name in move.get("own", ())),
        *(f"action.{name}" for role in roles for name in role["actions"]),
    ]
    if talks:
        terms = [name for talk in talks for name in talk["terms"]]
        details += ["conversation", "group", "turn", MOVE, *(f"offer.{name}" for name in terms)]
        details += [MESSAGE, "ended", *(f"agreed.{name}" for name in terms)]
    details += [f"output.{name}" for name in _agents_outputs(journal)]
    if journal.count(TOOL_CALL) or any(role.get("tools") for role in roles):
        details.append("tools")
    if any(role.get("memory") for role in roles):
        details += ["summary", "summary_by"]
    variables = dict.fromkeys(problem.space.columns)

    def lines() -> Iterator[dict[str, Any]]:
        for row, played in _rounds(journal):
            place = {"round": row.position + 1, "phase": row.phase, "branch": played.get("branch")}
            shared = problem.space.flatten(row.design) | without_clashes(variables, place)
            moves = each_move(played)
            last = {agent: index for index, (agent, _) in enumerate(moves)}
            for index, (agent, move) in enumerate(moves):
                # An agent's outputs stand once in a round, so that a column can be averaged.
                own = played["moves"][agent].get("outputs", {}) if index == last[agent] else {}
                cells = _move_cells(agent, move) | {f"output.{n}": v for n, v in own.items()}
                yield shared | without_clashes(variables, cells)

    before = dict.fromkeys(["round", "phase", "branch"])
    after = dict.fromkeys(
        ["agent", "role", "persona", *details, "reason", "by", "clipped", "fallback"]
    )
    header = [*without_clashes(variables, before), *variables, *without_clashes(variables, after)]
    return ExportTable(header, lines())


def _agents_outputs(journal: Journal) -> list[str]:
    """Return the outputs that agents have of their own. Only a round with a new output is read."""
    seen, names = set[str](), dict[str, None]()
    for row in journal.each_evaluation():
        if row.outputs.keys() - seen:
            seen.update(row.outputs)
            for move in (journal.get(ROUND, str(row.position)) or {}).get("moves", {}).values():
                names |= dict.fromkeys(move.get("outputs", ()))
    return [*names]


def _rounds(journal: Journal) -> Iterator[tuple[Evaluation, Json]]:
    """Yield each round with its record, which is looked up since records may be out of order."""
    for row in journal.each_evaluation():
        yield row, journal.get(ROUND, str(row.position)) or {}


def _move_cells(agent: str, move: Json) -> dict[str, Any]:
    cells = {key: move.get(key) for key in ("role", "persona", "reason", "by", "fallback")}
    cells |= {"agent": agent, "clipped": " ".join(move.get("clipped", ()))}
    if summary := move.get("summary"):
        cells |= {"summary": summary.get("text"), "summary_by": summary["by"]}
    if "tools" in move:
        cells["tools"] = json.dumps(move["tools"], ensure_ascii=False)
    parts = {"attribute": move.get("attributes"), "own": move.get("own"), "action": move["action"]}
    if "conversation" in move:
        offer = dict(move["action"])
        cells |= {key: move.get(key) for key in ("conversation", "group", "turn", "ended")}
        cells |= {key: offer.pop(key, None) for key in (MOVE, MESSAGE)}
        parts |= {"action": None, "offer": offer, "agreed": move.get("terms")}
    for prefix, values in parts.items():
        for name, value in (values or {}).items():
            nested = isinstance(value, dict | list)
            cells[f"{prefix}.{name}"] = json.dumps(value, ensure_ascii=False) if nested else value
    return cells
