"""An answer's estimates by group: as lines of the summary, tables of the report, and an export."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from simwright.core.answer import Answer, Estimate, GroupEstimate
from simwright.core.labels import Labels
from simwright.core.persona import RULE
from simwright.core.wording import counted
from simwright.kinds.world.grouping import AGENT, PERSONA, ROLE
from simwright.report import summary
from simwright.runtime.export import ExportTable

# The summary has at most this many groups. The report and the export have them all.
MAX_LINES = 24
_ACTION = "action."
_ESTIMATES = {"": "estimate", "baseline.": "baseline", "difference.": "difference"}
_ENDS = ("mean", "low", "high")


@dataclass(frozen=True)
class GroupTable:
    """The groups' estimates of one output or action, under the name of each split."""

    title: str
    is_action: bool
    parts: dict[str, list[GroupEstimate]]

    @property
    def compared(self) -> bool:
        """Whether any group has a difference from the baseline."""
        return any(group.difference for part in self.parts.values() for group in part)

    @property
    def drawn_ends(self) -> list[float]:
        """The ends of the intervals that the report draws: any differences, or else the values."""
        compared, groups = self.compared, (group for part in self.parts.values() for group in part)
        drawn = filter(None, (group.difference if compared else group.estimate for group in groups))
        return [0.0] * compared + [end for each in drawn for end in (each.low, each.high)]


def group_tables(answer: Answer) -> list[GroupTable]:
    """Return a table for each of the agents' own outputs, and then for each action."""
    labels, tables = answer.summary_facts.labels, []
    several = len({group.role for group in answer.groups}) > 1
    for output, groups in groupby(answer.groups, lambda group: group.output):
        parts: dict[str, list[GroupEstimate]] = {}
        # The rows of whole roles stand together, so that the roles can be compared.
        for group in sorted(groups, key=lambda group: group.by != ROLE):
            parts.setdefault(_split_name(group, labels, several=several), []).append(group)
        tables.append(GroupTable(_title(output, labels), output.startswith(_ACTION), parts))
    return tables


def group_lines(answer: Answer, *, with_actions: bool = False) -> list[str]:
    """Return the summary's lines on the agents' own outputs or, lacking those, on any actions."""
    tables = group_tables(answer)
    shown = [table for table in tables if not table.is_action] or (tables if with_actions else [])
    lines, count = [], 0
    for table in shown:
        texts: dict[str, str] = {}
        figures: list[set[Estimate]] = []
        for name, rows in table.parts.items():
            # An attribute in which all personas differ only repeats the split by persona.
            estimates = {group.estimate for group in rows}
            if estimates in figures or (count and count + len(rows) > MAX_LINES):
                continue
            figures.append(estimates)
            count += len(rows := rows[:MAX_LINES])
            for group in rows:
                unit = answer.summary_facts.labels.unit(group.output)
                text = summary.compared_value(group.estimate, group.difference, unit)
                texts[f"{name}: {summary.clip(group.group, 40)}"] = text
        if texts:
            against = ", against the baseline" * table.compared
            lines += [f"By group, {table.title} for each {_player(answer)}{against}:"]
            lines += summary.listed(texts)
    if lines and (rest := len(answer.groups) - count):
        folder = answer.summary_facts.folder
        where = f"`simwright export {folder} --groups`" if folder else "the answer's `split()`"
        lines.append(f"  and {counted(rest, 'more estimate')}, in {where}")
    return lines


def groups_table(answer: Answer) -> ExportTable:
    """Return one line for each group's estimate of an output or an action."""
    parts = _ESTIMATES if any(group.difference for group in answer.groups) else {"": "estimate"}
    names = ["output", "role", "by", "group", "agents"]

    def lines() -> Iterator[dict[str, object]]:
        for group in answer.groups:
            cells = group.model_dump(include={*names}) | {"played_by": _deciders(answer)}
            for prefix, part in parts.items():
                estimate: Estimate | None = getattr(group, part)
                cells |= {prefix + end: getattr(estimate, end, None) for end in _ENDS}
            yield cells

    figures = [prefix + end for prefix in parts for end in _ENDS]
    return ExportTable([*names, *figures, "played_by"], lines())


def _title(output: str, labels: Labels) -> str:
    if not output.startswith(_ACTION):
        return summary.named(labels, output)
    name, equals, value = output.removeprefix(_ACTION).partition("=")
    return f"the share of moves with {name} = {value}" if equals else f"the action {name}"


def _split_name(group: GroupEstimate, labels: Labels, *, several: bool) -> str:
    if group.by in (ROLE, AGENT):
        return group.by
    name = group.by if group.by == PERSONA else labels.title(group.by)
    return f"{group.role}'s {name}" if several else name


def _deciders(answer: Answer) -> str:
    return ", ".join(answer.agents.by if answer.agents else ())


def _player(answer: Answer) -> str:
    return "rule-based agent" if _deciders(answer) == RULE else "agent"
