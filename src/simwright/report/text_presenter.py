"""The summary, the report's sections and the tables of a search over texts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from simwright.core.answer import Answer, TextAnswer, TextCandidate
from simwright.core.text import BY_RULE, CANDIDATE, FEEDBACK, LISTED, STANDINGS, START
from simwright.core.variables import Design
from simwright.core.wording import USER_PREFIX, counted
from simwright.report import summary
from simwright.report.presenter import Page, Presenter, Section
from simwright.report.scale import Scale
from simwright.report.text_changes import Change, changes
from simwright.runtime.export import ExportTable, evaluations_table, without_clashes
from simwright.runtime.run import Run
from simwright.runtime.variable_search import DEFAULT_METHOD

# The report lists the winner's ancestors, and the best of the other candidates up to this number.
MAX_LISTED = 60
# In that list, this many characters stay on each side of a change.
CONTEXT_CHARS = 50
_AUTHORS = {START: "the start", LISTED: "your list", BY_RULE: "a rule", DEFAULT_METHOD: "tuning"}


class TextPresenter(Presenter):
    """Presents a search over texts for a function or a program."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the texts, their estimate, and their gain over the start."""
        return text_lines(answer)

    @staticmethod
    def method_lines(answer: Answer) -> list[str]:
        """Say who wrote the texts that were raced, and how many could not be used."""
        return race_lines(answer)

    def page(self, answer: Answer) -> Page:
        """Return the winner's lineage, and all the candidates."""
        glossary = (
            "A candidate is one wording. A replication, or case, is one run of the simulator."
        )
        return with_texts(Page(glossary=glossary), answer)

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Return the replications with their outputs in words, and the candidates."""
        return {"replications": self._replications, "texts": lambda: candidates_table(self.run)}

    def current_design(self) -> Design | None:
        """Return the candidate that leads."""
        return leading_design(self.run)

    def _replications(self) -> ExportTable:
        rows = self.run.evaluations.values()
        table, words = evaluations_table(self.run.problem, rows), self.run.journal.all(FEEDBACK)
        names = dict.fromkeys(name for each in words.values() for name in each)
        lines = (
            words.get(str(row.position), {}) | dict(line)
            for row, line in zip(rows, table.rows, strict=True)
        )
        return ExportTable([*dict.fromkeys([*table.columns, *names])], lines)


# The summary


def heading(answer: Answer) -> str:
    """Return the heading over the winner. It advises a change only as far as the gain does."""
    text = _part(answer)
    if rival_of(answer) == "baseline" or answer.feasible is False:
        return summary.design_heading(answer, text.compared_with)
    if answer.design == text.compared_with:
        return "Keep the starting text, since no other did better"
    if summary.loses_to_baseline(answer):
        return "Keep the starting text, which did better than this one"
    if text.improved or answer.summary_facts.baseline_breaks:
        return "Use this text"
    return "This text led the search, but its gain is not proven"


def rival_of(answer: Answer) -> str:
    """Return what the gain is over: the starting text, unless other variables differ as well."""
    text, design = _part(answer), answer.design or {}
    rival, first = text.compared_with or {}, text.candidates[0].design if text.candidates else {}
    expected = design | {name: first.get(name) for name in text.variables}
    return "starting text" if rival == expected else "baseline"


def text_lines(answer: Answer, basis: str = "") -> list[str]:
    """Return the winner's texts in full, its other variables, its estimate and its gain."""
    if answer.design is None or not answer.estimate:
        return []
    text, labels, rival = _part(answer), answer.summary_facts.labels, rival_of(answer)
    lines = [f"{heading(answer)}:"]
    for name in text.variables:
        lines.append(f"  {summary.named(labels, name)}:")
        lines += [f"    {line}" for line in answer.design[name].splitlines() or ["(empty)"]]
    others, before = (
        {name: value for name, value in design.items() if name not in text.variables}
        for design in (answer.design, text.compared_with or {})
    )
    is_changed = answer.design != text.compared_with
    return [
        *lines,
        *(summary.setting_lines(answer, others, before) if others else ()),
        summary.estimate_line(answer, answer.estimate, basis),
        summary.failure_line(answer),
        *summary.verdict_lines(answer),
        summary.feasibility_line(answer),
        summary.gain_line(answer, "design" if rival == "baseline" else "text", rival) * is_changed,
        *summary.output_lines(answer) * is_changed,
    ]


def race_lines(answer: Answer) -> list[str]:
    """Return the sentences on the race, and on the proposed texts that could not be used."""
    return [f"Method: {race_text(answer)}.", unusable_line(answer)]


def race_text(answer: Answer) -> str:
    """Return words such as `a race of the start against 9 texts by gpt-5 and 2 from your list`."""
    candidates = _part(answer).candidates
    authors = [candidate.author for candidate in candidates if candidate.variable]
    parts = [
        f"{counted(authors.count(author), 'text')} {'from' if author == LISTED else 'by'} "
        + author_name(author)
        for author in dict.fromkeys(authors)
    ]
    words = f"a race of the start against {' and '.join(parts) or 'no other text'}"
    if not answer.model_calls and not any(author.startswith(USER_PREFIX) for author in authors):
        words += ", with no language model"
    has_others = candidates and candidates[0].design.keys() - {*_part(answer).variables}
    return words + ", and the default search for the other variables" * bool(has_others)


def unusable_line(answer: Answer) -> str:
    """Return the sentence that counts the proposed texts that were not tried, if any were not."""
    if not (unusable := _part(answer).unusable):
        return ""
    reasons = ", ".join(f"{reason} ({count:,})" for reason, count in unusable.items())
    return f"{counted(sum(unusable.values()), 'proposal')} could not be used: {reasons}."


def author_name(author: str) -> str:
    """Return a candidate's author in words."""
    if author.startswith(USER_PREFIX):
        return f"your own {author.removeprefix(USER_PREFIX)}"
    return _AUTHORS.get(author, author)


def _part(answer: Answer) -> TextAnswer:
    assert answer.text, "the kind adds this part to every answer"
    return answer.text


# The report


@dataclass(frozen=True)
class CandidateRow:
    """A candidate, with the `changes` from its parent's text, or else the `moved` variables."""

    candidate: TextCandidate
    author: str
    changes: list[Change]
    moved: list[str]
    is_ancestor: bool

    @property
    def brief_changes(self) -> list[Change]:
        """The changes, with long stretches shortened."""
        brief, last = [], len(self.changes) - 1
        for index, (kind, words) in enumerate(self.changes):
            head, tail = (CONTEXT_CHARS * bool(end) for end in (index or not last, last - index))
            if kind != "same":
                head = tail = 4 * CONTEXT_CHARS
            if len(words) > head + tail + CONTEXT_CHARS:
                brief.append(Change(kind, f"{words[:head]} … {words[len(words) - tail :]}"))
            else:
                brief.append(Change(kind, words))
        return brief


def with_texts(page: Page, answer: Answer) -> Page:
    """Return a page with the first page of a search over texts, and its sections in front."""
    text = _part(answer)
    ancestors, number = list[int](), text.winner
    while number is not None and number < len(text.candidates):
        ancestors.insert(0, number)
        number = text.candidates[number].parent
    sign = -1 if answer.direction == "maximize" else 1
    ranked = sorted(text.candidates, key=lambda c: (c.mean is None, sign * (c.mean or 0.0)))
    listed = {*ancestors, *(candidate.number for candidate in ranked[:MAX_LISTED])}
    rows = {number: _row(text, number, number in ancestors) for number in sorted(listed)}
    means = [row.candidate.mean for row in rows.values() if row.candidate.mean is not None]
    design, rival = answer.design or {}, text.compared_with or {}
    values: dict[str, Any] = {
        "text_heading": heading(answer) if design else "",
        "text_rival": rival_of(answer),
        "text_changes": {n: changes(rival[n], design[n]) for n in text.variables if design},
        "text_lineage": [rows[number] for number in ancestors],
        "text_rows": [*rows.values()],
        "text_scale": Scale.over(means) if means else None,
        "text_spread": max(means) - min(means) if means else 0.0,
        "text_unusable": unusable_line(answer),
    }
    sections = [
        Section("text_lineage", "How the text came about", len(ancestors) > 1),
        Section("text_candidates", "Every candidate", rows),
    ]
    return replace(
        page,
        sections=[*sections, *page.sections],
        values=page.values | values,
        answer="text_answer",
        method=race_text(answer),
    )


def _row(text: TextAnswer, number: int, is_ancestor: bool) -> CandidateRow:
    candidate = text.candidates[number]
    design, before = candidate.design, text.candidates[candidate.parent or 0].design
    name = candidate.variable or (text.variables[0] if candidate.parent is None else None)
    changed = changes(before[name], design[name]) if name else []
    moved = [] if name else [other for other in design if design[other] != before.get(other)]
    return CandidateRow(candidate, author_name(candidate.author), changed, moved, is_ancestor)


def leading_design(run: Run) -> Design | None:
    """Return the candidate that leads the search so far."""
    standings = run.journal.get(STANDINGS, "")
    leader = standings and run.journal.get(CANDIDATE, "{segment}/{leader}".format(**standings))
    return leader["design"] if leader else None


def candidates_table(run: Run) -> ExportTable:
    """Return one line for each candidate."""
    space, fields = run.problem.space, [*TextCandidate.model_fields]
    own = dict.fromkeys(name for name in fields if name != "design")

    def lines() -> Iterator[dict[str, Any]]:
        for candidate in _part(run.answer()).candidates:
            cells = without_clashes(space.columns, candidate.model_dump(exclude={"design"}))
            yield cells | space.flatten(candidate.design)

    return ExportTable([*without_clashes(space.columns, own), *space.columns], lines())
