"""The default kind of study: a search for the best design in a space of variables."""

from collections.abc import Iterator
from pathlib import Path

from simwright.agents.roles.replaced import UserRoles
from simwright.core.answer import SummaryFacts
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.registry import SOCRATES
from simwright.core.search_records import PLANNING_CHANGES, MetricWeights
from simwright.core.usage import MODEL_CALL
from simwright.runtime.journal import Journal
from simwright.runtime.kind import AnswerDetails, Setup
from simwright.runtime.spec import STOPPING_KEYS, StudySpec
from simwright.runtime.unused_keys import UnusedKey, unused_settings, unused_workers
from simwright.runtime.variable_search import (
    DEFAULT_METHOD,
    SOCRATES_ALGORITHMS,
    VariableSearch,
    unused_formulas,
    unused_without_planning,
)
from simwright.tools.descent.methods import obstacle

_DISCOVERY_PROMPTS = ("extract_variables", "find_effects", "compact_history")
_PLANNING_PROMPTS = ("pick_baselines", "plan_schedule")


class SearchKind(VariableSearch):
    """A search with one method, a fixed schedule of methods, or a schedule that SOCRATES plans."""

    name = "search"
    graph = "simwright.graphs.search.graph"
    presenter = "simwright.kinds.search.report:SearchPresenter"
    version = 4
    accepts_risk = True
    stopping_keys = STOPPING_KEYS
    amendable_keys = (*VariableSearch.amendable_keys, *STOPPING_KEYS)
    paired_methods = ("auto", DEFAULT_METHOD)

    def notes_on_method(self, setup: Setup) -> list[str]:
        """Explain why a sampled simulator's gradients, or its start, are not used."""
        spec = setup.spec
        if spec.recorded_replies:
            from simwright.agents.roles.formulas import check_recording

            check_recording(spec.recorded_replies)
        if not setup.problem.descent.samples:
            if spec.start is not None:
                raise InputError(
                    "start is for worlds of agents, and for methods that descend, such as lgso. "
                    "To compare with a design, give it as baseline."
                )
            return []
        if spec.method == "auto":
            return [f"No gradient is followed, since {obstacle(setup.problem)}."]
        return [] if spec.start is None else [f"{spec.method} makes no use of start."]

    def unused_keys(self, setup: Setup) -> Iterator[UnusedKey]:
        """Yield the study's keys that have no effect."""
        yield from super().unused_keys(setup)
        yield from unused_workers(setup.spec)
        if not is_planned(setup.spec):
            yield from unused_without_planning(setup.spec, "planning is off")
        elif setup.spec.method == SOCRATES:
            if setup.spec.planning == "off":
                yield UnusedKey("planning", "socrates always plans its schedule", refused=True)
            yield from unused_formulas(setup.spec, "socrates follows the paper, which has none")
            yield from unused_settings(setup.spec, SOCRATES_ALGORITHMS)

    def role_names(self) -> list[str]:
        """Return the roles of causal discovery and planning."""
        from simwright.agents.roles.contracts import SEARCH_ROLES

        return list(SEARCH_ROLES)

    def prompts_in_use(self, setup: Setup, folder: Path) -> set[str]:
        """Return the prompts of causal discovery and planning, if a model does those."""
        if setup.spec.model is None or not is_planned(setup.spec):
            return set()
        names = {*_PLANNING_PROMPTS}
        if setup.problem.causes is None:
            names.update(_DISCOVERY_PROMPTS)
        if model_writes_formulas(setup.spec):
            names.update(("write_formulas", "revise_formulas"))
        if setup.spec.metric_weights == "learned":
            names.add("compare_schedules")
        return names

    def answer_details(self, journal: Journal, spec: StudySpec, finished: bool) -> AnswerDetails:
        """Say who planned and what that changed. Warn if no reply of the model was usable."""
        questions = {key.rpartition("#")[0] for key, _ in journal.each(MODEL_CALL)}
        notes = []
        if questions and questions <= journal.all("fallback").keys():
            notes.append("No reply from the model was usable, so rules did all of the planning.")
        if spec.method not in ("auto", SOCRATES):
            return AnswerDetails(notes=notes)
        asks_model = questions or (not finished and is_planned(spec))
        planner = spec.model.name if spec.model and asks_model else "rules"
        if journal.count("plan"):
            planner = UserRoles.stored(journal).labels.get("planner", planner)
        unplanned = not is_planned(spec) or (planner == "rules" and not journal.count("plan"))
        changes = list(journal.all(PLANNING_CHANGES).values()) if is_planned(spec) else []
        planning = " ".join(changes[-1]["value"]) if changes and finished else ""
        fields = {"planner": planner, "planning": planning}
        return AnswerDetails(fields, notes, SummaryFacts(unplanned=unplanned))


def is_planned(spec: StudySpec) -> bool:
    """Return whether the study leaves its schedule to be planned."""
    if spec.has_risk:
        return False
    return spec.method == SOCRATES or (spec.method == "auto" and spec.planning != "off")


def refuse_risk(problem: Problem) -> None:
    """Raise `InputError` if a schedule is to be rehearsed for a problem with a risk measure."""
    if problem.has_risk:
        raise InputError(
            f"Rehearsal compares methods by means, so it cannot serve {problem.measures[0].text}. "
            f"Only {DEFAULT_METHOD} searches for a risk measure, and it needs no plan."
        )


def model_writes_formulas(spec: StudySpec) -> bool:
    """Return whether the study's model is asked for formulas, as it is if the study has none."""
    stated = spec.recorded_replies or (spec.mechanisms and spec.mechanisms.formulas)
    return bool(spec.model and spec.method == "auto" and is_planned(spec) and not stated)


def asks_for_rehearsal(setup: Setup) -> bool:
    """Return whether the study sets anything that would have no effect without rehearsal."""
    spec = setup.spec
    return (
        spec.method == SOCRATES
        or spec.planning == "thorough"
        or spec.metric_weights != MetricWeights()
        or bool(spec.model and setup.prompts.overrides.keys() & _PLANNING_PROMPTS)
    )
