"""The steps of a search over texts, which a simulator's graph and a world's share.

    begin -> race <-> propose
               |
               +-> tune -> race -> choose -> confirm

`race` and `propose` follow `tools/text/search.py`. If the study has other variables, the default
search tunes them twice: with the starting texts in `begin`, and with the best texts in `tune`.
A later segment goes on from the candidates and the scores of the one before it.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypedDict

from simwright.agents.roles.text import TextProposer
from simwright.core.errors import InputError
from simwright.core.text import CANDIDATE, PROPOSER_ROLE, STANDINGS, TRIALS, Candidate, Score
from simwright.core.variables import Design
from simwright.core.wording import USER_PREFIX, counted
from simwright.graphs.plan_sentences import describe_budget, describe_goal
from simwright.graphs.run import ActiveRun
from simwright.graphs.text_trials import Trials
from simwright.graphs.workflow import GraphStart, Step, Workflow
from simwright.runtime.kind import Setup
from simwright.runtime.text_study import (
    METHOD,
    MIN_TUNING,
    TextStudy,
    model_proposes,
    text_settings,
    texts_of,
)
from simwright.runtime.variable_search import DEFAULT_METHOD
from simwright.tools.text.search import FIRST_CASES, TextSearch, most_proposals
from simwright.tools.text.settings import TextSettings

if TYPE_CHECKING:
    from simwright.agents.models.client import ModelClient

# With other variables, these shares of the search tune them at first, tune them for the best
# texts, and race the tuned design against the one before it.
FIRST_TUNING_SHARE, LAST_TUNING_SHARE, LAST_RACE_SHARE = 0.18, 0.25, 0.07


class TextState(TypedDict, total=False):
    """`tuned` is set once the other variables have been tuned for the best texts."""

    tuned: bool
    design: Design


@dataclass
class TextContext:
    """The nodes' context. `earlier` counts the proposals of earlier segments, and their faults."""

    run: ActiveRun
    trials: Trials
    client: "ModelClient | None"
    width: int
    search: TextSearch = field(init=False)
    earlier: tuple[int, dict[str, int]] = (0, {})
    journalled: int = 0

    @property
    def has_others(self) -> bool:
        """Whether the study has variables that are not text."""
        space = self.run.problem.space
        return len(space.texts) < len(space.variables)


def begin(context: TextContext, state: TextState) -> TextState:
    """Start from an earlier segment's candidates, or else from the study's first design."""
    run, problem, trials = context.run, context.run.problem, context.trials
    first, total, earlier = dict(run.spec.start or {}), trials.left, _earlier_segment(context)
    if context.has_others and earlier is None and FIRST_TUNING_SHARE * total >= MIN_TUNING:
        run.progress.phase("Tuning the other variables for the starting text")
        first = trials.tune(first, int(FIRST_TUNING_SHARE * total))
    kept = max(MIN_TUNING, int((LAST_TUNING_SHARE + LAST_RACE_SHARE) * total))
    budget = trials.left - kept * context.has_others
    context.search = TextSearch(
        texts_of(run.setup),
        budget,
        settings_of(run.setup),
        run.context("examples").seed,
        # A resume may bring more workers, and must still take the same steps.
        width=run.once("race width", "", int, lambda: context.width),
        description=problem.description,
        objective=run.record.labels.label(problem.objective),
        maximize=problem.maximize,
        limits=[*dict.fromkeys(limit.text for limit in problem.limits)],
        exact=problem.deterministic,
        start=first,
    )
    if earlier is not None:
        _restore(context, earlier)
    run.progress.phase("Revising and racing texts")
    return {"tuned": not context.has_others}


def race(context: TextContext, state: TextState) -> TextState:
    """Score the next few trials."""
    search, asked = context.search, context.search.ask()
    _keep_candidates(context)
    positions = context.trials.play([(trial.design, trial.case) for trial in asked], METHOD)
    search.tell(asked, [*map(context.trials.score, positions)])
    rows = [[t.candidate, t.case, at] for t, at in zip(asked, positions, strict=True)]
    context.run.keep(TRIALS, str(positions[0]), {"rows": rows})
    _keep_standings(context)
    return {}


def propose(context: TextContext, state: TextState) -> TextState:
    """Ask the proposer for a revision of the leader."""
    run, search = context.run, context.search

    def check(name: str, text: str) -> None:
        TextStudy.of(run.setup.kind).check_text(run.setup, name, text)
        try:
            run.problem.space.check_nonlinear(search.leader.design | {name: text})
        except InputError as error:
            raise InputError(f"the study does not allow its text, since {error}") from None

    proposer = TextProposer(context.client, run.journal, run.roles, check)
    search.add(proposer(search.view(), run.context("revision", search.proposals)))
    return {}


def tune(context: TextContext, state: TextState) -> TextState:
    """Tune the other variables for the leader's texts, and enter the result in the race."""
    run, search, trials = context.run, context.search, context.trials
    run.progress.phase("Tuning the other variables for the best text")
    share = LAST_RACE_SHARE / (LAST_TUNING_SHARE + LAST_RACE_SHARE)
    last_race = 1 if run.problem.deterministic else max(2 * FIRST_CASES, int(share * trials.left))
    tuned = trials.tune(search.leader.design, trials.left - last_race)
    others = {name: value for name, value in tuned.items() if name not in run.problem.space.texts}
    search.enter(others, DEFAULT_METHOD)
    search.budget, search.max_proposals = search.spent + trials.left, search.proposals
    return {"tuned": True}


def choose(context: TextContext, state: TextState) -> TextState:
    """Settle on the leader, and on the design that it must beat."""
    run, search = context.run, context.search
    winner, first = search.leader.design, dict(run.spec.start or {})
    # The starting texts get the winner's other variables, so that the gain is the wording's own.
    rival = winner | {name: first[name] for name in run.problem.space.texts}
    _keep_candidates(context)
    _keep_standings(context, rival if run.problem.space.allows([rival])[0] else first)
    if len({tuple(c.design[n] for n in run.problem.space.texts) for c in search.candidates}) == 1:
        run.note(
            "one text",
            "Warning: no text but the start was tried. Give the study a model, or list other "
            "wordings as the variable's candidates. If it has a proposer, see why its texts could "
            "not be used.",
        )
    return {"design": winner}


def entry(context: TextContext, state: TextState) -> Literal["begin", "confirm"]:
    """Skip the search if the segment is given its design."""
    return "confirm" if "design" in state else "begin"


def next_step(
    context: TextContext, state: TextState
) -> Literal["race", "propose", "tune", "choose"]:
    """Do what the search needs. Once it is done, tune any other variables, and then choose."""
    if (step := context.search.next_step()) != "done":
        return step
    return "choose" if state["tuned"] else "tune"


def text_workflow(confirm: Step) -> Workflow:
    """Return the workflow that ends in the node `confirm`."""
    searching: dict[Step, Step | None] = dict.fromkeys([begin, race, propose, tune], next_step)
    return Workflow(TextState, entry, searching | {choose: confirm, confirm: None})


@contextmanager
def open_search(run: ActiveRun, client: "ModelClient | None", width: int) -> Iterator[GraphStart]:
    """Yield how the workflow starts. The race asks for `width` trials at once, and at least 2."""
    context = TextContext(run, Trials(run), client, max(width, 2))
    state = {} if run.segment.design is None else {"design": run.segment.design}
    proposals = most_proposals(settings_of(run.setup), run.budget.search, exact=True)
    yield GraphStart(context, state, run.budget.search + max(proposals, 0) + 10)


def settings_of(setup: Setup) -> TextSettings:
    """Return the search's settings. Listed texts are not edited by rule, unless the study asks."""
    settings = text_settings(setup.spec)
    has_list = any(text.candidates for text in setup.problem.space.texts.values())
    by_rule = setup.spec.model is None and PROPOSER_ROLE not in setup.roles
    if has_list and by_rule and settings.proposals is None:
        return settings.model_copy(update={"proposals": 0})
    return settings


def describe_search(setup: Setup) -> tuple[list[str], int]:
    """Return the lines of the plan, and how often the study's model may be asked for a revision."""
    spec, problem, kind = setup.spec, setup.problem, TextStudy.of(setup.kind)
    budget, texts = setup.budget(spec.budget), texts_of(setup)
    others = len(problem.space.variables) - len(texts)
    over = counted(len(texts), "text") + f" and {counted(others, 'other variable')}" * bool(others)
    shares = {
        "to search": budget.search,
        "to estimate the winner": budget.confirm,
        "for the baseline" if spec.baseline else "for the starting text": budget.baseline,
    }
    share = 1 - (FIRST_TUNING_SHARE + LAST_TUNING_SHARE + LAST_RACE_SHARE) * bool(others)
    trials = int(share * budget.search) // kind.trial_cost(spec)
    proposals = most_proposals(settings_of(setup), trials, problem.deterministic)
    if label := setup.roles.labels.get(PROPOSER_ROLE):
        author = f"your own {label.removeprefix(USER_PREFIX)}"
    else:
        author = spec.model.name if spec.model else "simple edits (no model is configured)"
    listed = sum(len(text.candidates) for text in texts.values())
    entrants = [counted(listed, "listed text")] if listed else []
    entrants += [f"up to {counted(proposals, 'revision')} by {author}"] if proposals else []
    lines = [
        describe_goal(problem, over),
        describe_budget(spec.budget, shares, kind.unit),
        f"Method: a race of the start against {' and '.join(entrants) or 'no other text'}.",
    ]
    return lines, proposals if model_proposes(setup) else 0


# The journal's record of the search, from which the answer is read and a later segment starts.


def _keep_candidates(context: TextContext) -> None:
    candidates = context.search.candidates
    for number in range(context.journalled, len(candidates)):
        context.run.keep(CANDIDATE, str(number), candidates[number].model_dump(mode="json"))
    context.journalled = len(candidates)


def _keep_standings(context: TextContext, rival: Design | None = None) -> None:
    run, search, (proposals, unusable) = context.run, context.search, context.earlier
    counts = {
        "proposals": proposals + search.proposals,
        "unusable": dict(Counter(unusable) + search.unusable),
    }
    results = [
        standing.model_dump(include={"replications", "failures", "mean"})
        for standing in search.standings()
    ]
    standings = {"segment": run.segment.index, "leader": search.leader_number, "results": results}
    with run.journal.transaction():
        run.keep(STANDINGS, "counts", counts)
        run.journal.put(STANDINGS, "", standings | counts | {"rival": rival})


def _earlier_segment(context: TextContext) -> int | None:
    """Return the latest earlier segment that searched, unless all of its trials failed."""
    for index in reversed(range(context.run.segment.index)):
        scores = (context.trials.score(row[2]) for row in _trial_rows(context.run, index))
        if any(score.value is not None for score in scores):
            return index
    return None


def _trial_rows(run: ActiveRun, segment: int) -> list[list[int]]:
    """Return the candidate, the case and the position of each trial that a segment knew."""
    records = (value for key, value in run.journal.each(TRIALS) if key.startswith(f"{segment}/"))
    return [row for record in records for row in record["rows"]]


def _restore(context: TextContext, segment: int) -> None:
    run, rows = context.run, _trial_rows(context.run, segment)
    records = run.journal.all(CANDIDATE).items()
    candidates = [Candidate(**value) for key, value in records if key.startswith(f"{segment}/")]
    scores: list[dict[int, Score]] = [{} for _ in candidates]
    for number, case, position in rows:
        scores[number][case] = context.trials.score(position)
    context.search.restore(candidates, scores)
    counts = run.journal.get(STANDINGS, f"{segment}/counts") or {}
    context.earlier = counts.get("proposals", 0), counts.get("unusable", {})
    with run.journal.transaction():
        _keep_candidates(context)
        run.keep(TRIALS, "earlier", {"rows": rows})
        run.keep(STANDINGS, "counts", counts)
