"""What the kinds of study with a text variable have in common, for a simulator and for a world."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from simwright.core.answer import TextAnswer, TextCandidate
from simwright.core.budget import Budget
from simwright.core.conditions import Condition
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest
from simwright.core.method import MethodSettings
from simwright.core.problem import Problem
from simwright.core.registry import no_such_method
from simwright.core.space import Space
from simwright.core.text import CANDIDATE, PROPOSER_ROLE, REVISE_PROMPT, STANDINGS
from simwright.core.variables import Design, Text
from simwright.runtime.journal import Journal
from simwright.runtime.kind import AnswerDetails, Kind, Setup, StudyInput
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.unused_keys import UnusedKey, notes_on_unused, unused_workers
from simwright.runtime.variable_search import DEFAULT_METHOD
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.text.search import FIRST_CASES
from simwright.tools.text.settings import TextSettings, confirmation_size

METHOD = "text"
_SETTINGS: dict[str, type[MethodSettings]] = {
    METHOD: TextSettings,
    DEFAULT_METHOD: StructuredSettings,
}
# Two pairs are the fewest that give an interval.
_MIN_CONFIRM = 2
# Fewer trials than this would not move the other variables at all.
MIN_TUNING = 8


class TextStudy(Kind):
    """The base of those kinds. `spec.start` holds the first design, with the starting texts."""

    version = 1
    amendable_keys = Kind.amendable_keys
    accepts_text = searches_variables = True
    continues_search = False

    def trial_cost(self, spec: StudySpec) -> int:
        """Return how much of the budget it takes to score a candidate on one case."""
        return 1

    @abstractmethod
    def feedback(self, journal: Journal, position: int) -> dict[str, str]:
        """Return the words that the journal has on a replication, for the proposer, by name."""

    def check_text(self, setup: Setup, name: str, text: str) -> None:
        """Raise `InputError` if the simulator cannot be given this text."""
        return

    @classmethod
    def models_designs(cls) -> bool:
        """Return False, since no model of the results can place a text."""
        return False

    def budget(self, setup: Setup, total: int) -> Budget:
        """Share the budget between the search, and the confirmation of the winner and its rival."""
        spec, problem, cost = setup.spec, setup.problem, self.trial_cost(setup.spec)
        spec.check_confirm()
        has_others = len(problem.space.texts) < len(problem.space.variables)
        listed = sum(len(text.candidates) for text in texts_of(setup).values())
        trials = (1 if problem.deterministic else FIRST_CASES) * (1 + max(listed, 1))
        least = cost * (2 * trials + MIN_TUNING if has_others else trials)
        if problem.deterministic:
            confirm, rival = 0, int(has_others or spec.baseline is not None)
        else:
            usual = min(confirmation_size(total, cost), (total - least) // 2)
            confirm = rival = spec.confirm or max(usual, _MIN_CONFIRM)
        if total < least + confirm + rival:
            raise InputError(
                f"budget is {total:,}, but the run needs {least:,} {self.unit}s to try its texts "
                f"and {confirm + rival:,} to confirm the winner against the start. Give a budget "
                f"of at least {least + confirm + rival:,}"
                + (", or a lower confirm." if confirm > _MIN_CONFIRM else ".")
            )
        return Budget(total - confirm - rival, 0, confirm, rival)

    def check_methods(self, setup: Setup) -> None:
        """Refuse any other method, and check the settings of the two that run."""
        spec = setup.spec
        if spec.method not in ("auto", METHOD):
            raise InputError(f"method: {no_such_method(spec.method, ['auto', METHOD])}")
        for name, table in spec.settings.items():
            if name not in _SETTINGS:
                raise InputError(
                    f"settings.{name} does not go with a text variable. {suggest(name, _SETTINGS)}"
                )
            validated(_SETTINGS[name], table, f"settings.{name}")

    def notes_on_keys(self, setup: Setup, study: StudyInput) -> list[str]:
        """Return notes on keys with no effect."""
        return notes_on_unused(self.unused_keys(setup), study.keys, study.file_keys)

    def unused_keys(self, setup: Setup) -> Iterator[UnusedKey]:
        """Yield the study's keys that have no effect."""
        spec, reason = setup.spec, "a search over texts is not planned"
        if self.calls_simulator:
            yield from unused_workers(spec)
            if text_settings(spec).rounds:
                yield UnusedKey(f"settings.{METHOD}.rounds", "only a world has rounds")
            if spec.causes is not None:
                yield UnusedKey("causes", reason)
        if spec.planning == "thorough":
            yield UnusedKey("planning", reason, refused=True)
        if spec.metric_weights != StudySpec.model_fields["metric_weights"].default:
            yield UnusedKey("metric_weights", reason, refused=True)

    def role_names(self) -> list[str]:
        """Return the proposer, after any other roles."""
        return [*super().role_names(), PROPOSER_ROLE]

    def prompts_in_use(self, setup: Setup, folder: Path) -> set[str]:
        """Add the proposer's prompt, if a model proposes."""
        own = {REVISE_PROMPT} if model_proposes(setup) else set()
        return super().prompts_in_use(setup, folder) | own

    def compared_with(self, journal: Journal, spec: StudySpec) -> Design | None:
        """Return the study's baseline, or else the rival that the search chose for its winner."""
        return spec.baseline or (journal.get(STANDINGS, "") or {}).get("rival")

    def answer_details(self, journal: Journal, spec: StudySpec, finished: bool) -> AnswerDetails:
        """Add the candidates, and whether the confirmation showed a gain."""
        details = super().answer_details(journal, spec, finished)
        standings, rival = journal.get(STANDINGS, "") or {}, self.compared_with(journal, spec)
        answer = [*journal.all("answer").values()][-1] if finished else {}
        gain = answer.get("gain") if answer.get("design") != rival else None
        text = TextAnswer(
            variables=[name for name, table in spec.variables.items() if table["type"] == "text"],
            improved=bool(gain and gain["low"] > 0),
            compared_with=rival,
            winner=standings.get("leader") if standings.get("rival") else None,
            candidates=[*_candidates(journal, standings)],
            proposals=standings.get("proposals", 0),
            unusable=standings.get("unusable", {}),
        )
        return replace(details, fields=details.fields | {"text": text, "planner": None})


def _candidates(journal: Journal, standings: Json) -> Iterator[TextCandidate]:
    for number, results in enumerate(standings.get("results", ())):
        # An outage removes the records since its first failure.
        if origin := journal.get(CANDIDATE, f"{standings['segment']}/{number}"):
            yield TextCandidate(number=number, **origin, **results)


def text_settings(spec: StudySpec) -> TextSettings:
    """Return the study's settings for the race among texts."""
    return validated(TextSettings, spec.settings.get(METHOD, {}), f"settings.{METHOD}")


def texts_of(setup: Setup) -> dict[str, Text]:
    """Return the text variables. A `start` that the first design replaces is still raced."""
    first: Mapping[str, str] = setup.spec.start or {}
    return {
        name: replace(text, start=first[name], candidates=[text.start, *text.candidates])
        if text.start not in ("", first[name])
        else replace(text, start=first[name])
        for name, text in setup.problem.space.texts.items()
    }


def model_proposes(setup: Setup) -> bool:
    """Return whether the study's model is asked for revisions."""
    is_asked = PROPOSER_ROLE not in setup.roles and text_settings(setup.spec).proposals != 0
    return setup.spec.model is not None and is_asked


def without_conditions_on_text(problem: Problem) -> Problem:
    """Return the problem. Raise `InputError` if a written condition names a text variable."""
    space: Space = problem.space
    conditions = [*space.presence.values(), *space.nonlinear]
    for condition in (each for each in conditions if isinstance(each, Condition)):
        if named := space.texts.keys() & condition.names:
            raise InputError(
                f"{condition.text!r:.200} names the text variable {min(named)}, whose wordings are "
                "not known in advance. In Python, give a function of the design as the constraint."
            )
    return problem
