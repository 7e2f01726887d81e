"""Begins a run's first segment, and decides when a resumed run needs a new one."""

import itertools
import json
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from simwright.core.budget import Budget
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.runtime import amending
from simwright.runtime.folder import stored_paths
from simwright.runtime.given_formulas import store_approximation
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.kind import Setup
from simwright.runtime.problem_spec import check_stored_constraints
from simwright.runtime.run import SEGMENT, Run, Segment
from simwright.runtime.simulators import fingerprints
from simwright.runtime.spec import MAX_BUDGET

_BUDGET_KEYS = {"budget", "confirm"}
# Two results for the design and two for its baseline are the fewest that give an interval.
_MIN_CONFIRMATION = 4


class TooLittleBudget(InputError):
    """The run has `spent` so much that a new segment needs a total budget of `least`."""

    def __init__(self, message: str, spent: int, least: int) -> None:
        super().__init__(message)
        self.spent, self.least = spent, least


class TrialsPending(InputError):
    """A new segment cannot start until every trial that was asked for has a result."""


def begin_run(journal: Journal, setup: Setup, folder: Path | None, *, told: bool = False) -> None:
    """Write all that a resume or a report needs, so that neither depends on the user's files.

    `told`, here and in the study's record, means that the run is driven by ask and tell.
    """
    study: Json = {"spec": setup.spec.model_dump(mode="json"), "notes": setup.notes, "told": told}
    if setup.path and folder:
        study |= {
            "paths": stored_paths(setup.path, folder),
            "source": json.loads(json.dumps(setup.source, default=str)),
            "files": fingerprints(setup.spec.simulator, setup.path.parent),
        }
    journal.put("study", "", study)
    journal.put("prompts", "", setup.prompts.stored())
    setup.kind.store(journal, setup)
    setup.roles.store(journal)
    store_approximation(journal, setup.approximation)
    journal.put("history", "", {"rows": [[r.request.design, r.values] for r in setup.history]})
    budget, version = setup.spec.budget, setup.kind.version
    first = Segment(index=0, start=0, size=budget, budget=budget, graph_version=version)
    journal.put(SEGMENT, "0", first.model_dump())


def plan_resume(
    run: Run, setup: Setup, changed: Collection[str] = ()
) -> tuple[Setup, Segment | None]:
    """Return the setup with the budget that the run will now have, and any new segment."""
    check_stored_constraints(setup.spec, setup.problem, run.journal)
    if segment := next_segment(run, setup, changed):
        setup = replace(setup, spec=setup.spec.model_copy(update={"budget": segment.budget}))
    return setup, segment


def continue_run(run: Run, setup: Setup, study: Json, segment: Segment | None) -> None:
    """Write the study as it now stands, and any new segment, in one transaction."""
    journal, index = run.journal, (segment or run.segment).index
    with journal.transaction():
        journal.put("study", "", study | {"spec": study["spec"] | {"budget": setup.spec.budget}})
        setup.kind.store(journal, setup)
        store_approximation(journal, setup.approximation)
        if segment:
            journal.put(SEGMENT, str(index), segment.model_dump())
        if not run.is_ask_and_tell:
            amending.mark_applied(run, index)
            journal.put("answer", f"{index}/", {})


def budget_of(segment: Segment, setup: Setup) -> Budget:
    """Return how the segment shares out its replications."""
    total = segment.size + segment.carried_over
    if segment.design is not None:
        return _confirmation_budget(setup, total)
    return setup.budget(total).after_spending(segment.carried_over)


def next_segment(run: Run, setup: Setup, changed: Collection[str] = ()) -> Segment | None:
    """Return a new segment, or None if the current one can go on.

    `changed` holds the keys that an amendment has changed. Raises `TooLittleBudget` if what is
    left cannot pay for a new segment.
    """
    segment, status, continues = run.segment, run.status, setup.kind.continues_search
    new_budget = setup.spec.budget != segment.budget
    new_confirm = setup.spec.confirm != run.spec.confirm
    amended = bool({*changed} - amending.DESCRIPTIVE_KEYS)
    # A search that continues keeps its failures, and simply goes on from where it stopped.
    restarted = status == "failed" and not continues
    outdated = status != "finished" and segment.graph_version != setup.kind.version
    if not (new_budget or new_confirm or amended or restarted or outdated):
        return None
    if waiting := run.pending():
        raise TrialsPending(
            f"The budget cannot change with {counted(len(waiting), 'trial')} pending. Tell each "
            "first, as failed if it will never be done."
        )
    same_study = not (new_budget or amended)
    if new_confirm and same_study:
        return _confirming_segment(run, setup)
    revision = segment.revision + any(key in amending.SEARCH_KEYS for key in changed)
    try:
        if continues:
            finishing = _finishing_segment(run, setup) if same_study else None
            return finishing or _continuing_segment(run, setup, revision)
        if same_study and not restarted:
            return _takeover_segment(run, setup)
        return _searching_segment(run, setup, revision)
    except TooLittleBudget as error:
        # A budget that adds just enough for the confirmation is meant for that alone.
        same_problem = {*changed} <= amending.DESCRIPTIVE_KEYS | _BUDGET_KEYS
        if same_problem and setup.spec.confirm and status == "finished":
            needed = _confirmation_budget(setup, segment.size).total
            if _can_confirm(setup, run) and error.spent + needed <= setup.spec.budget:
                return _confirming_segment(run, setup)
        raise


def _searching_segment(run: Run, setup: Setup, revision: int) -> Segment:
    """Return a segment that treats what is left of the budget as a budget of its own."""
    spent, start = run.spent, run.journal.tally().end
    if not _is_enough(setup, setup.spec.budget - spent):
        least = _least_total(setup, 1, lambda total: _is_enough(setup, total))
        raise TooLittleBudget(
            f"The run has spent {spent} {run.unit}s, and needs {least} more to search and "
            f"confirm again. Give --budget {spent + least} or more.",
            spent,
            spent + least,
        )
    return _segment_after(run, setup, start, setup.spec.budget - spent, revision=revision)


def _confirming_segment(run: Run, setup: Setup) -> Segment:
    """Return a segment that keeps the pick and estimates it afresh. The budget grows to fit."""
    setup.spec.check_confirm()
    if not _can_confirm(setup, run):
        raise InputError("The simulator is deterministic, so there is nothing to confirm.")
    if (design := _current_pick(run)) is None:
        raise InputError(
            "The run has no pick to confirm yet. Resume it without confirm first, or give "
            "--budget as well."
        )
    shares = _confirmation_budget(setup, run.segment.size)
    if run.status == "finished" and shares.confirm < (earlier := _confirmation_size(run, setup)):
        raise InputError(
            f"confirm is {shares.confirm:,}, but the pick is already confirmed with {earlier:,} "
            f"{run.unit}s. A new estimate would replace that one and be less precise. Give more "
            f"than {earlier:,}."
        )
    tally, size = run.journal.tally(), shares.total
    budget = max(setup.spec.budget, tally.spent + size)
    return _segment_after(run, setup, tally.end, size, design=design, budget=budget)


def _takeover_segment(run: Run, setup: Setup) -> Segment:
    """Return a segment that finishes what an earlier release began, with the same shares."""
    old = run.segment
    # A confirmation's seeds follow from where it starts, so starting there reuses its results.
    confirming = _confirming_rows(run)
    start = confirming[0].position if confirming else run.journal.tally().end
    spent = sum(old.start <= position < start for position in run.evaluations)
    design, carried_over = _current_pick(run), old.carried_over + spent
    size = old.size - spent
    return _segment_after(run, setup, start, size, design=design, carried_over=carried_over)


def _continuing_segment(run: Run, setup: Setup, revision: int) -> Segment:
    """Return a segment that carries on the search.

    If the current segment has not begun to confirm, the new one replaces it from the same start.
    """
    journal, old = run.journal, run.segment
    same_search = (old.graph_version, old.revision) == (setup.kind.version, revision)
    has_ended = run.records("confirmation") or old.design is not None or not same_search
    start = journal.tally().end if has_ended else old.start
    spent, since_start = run.spent, journal.tally(start)
    before_start = spent - since_start.spent

    def fits(total: int) -> bool:
        size = total - before_start
        return _is_enough(setup, size) and setup.budget(size).search >= since_start.end - start

    if not fits(setup.spec.budget):
        least = _least_total(setup, spent, fits)
        raise TooLittleBudget(
            f"The run has spent {spent} {run.unit}s, and needs {least - spent} more to search and "
            f"confirm. Give --budget {least} or more.",
            spent,
            least,
        )
    return _segment_after(run, setup, start, setup.spec.budget - before_start, revision=revision)


def _finishing_segment(run: Run, setup: Setup) -> Segment | None:
    """Return a segment that confirms an earlier release's pick with what is left, if it had one."""
    plan, tally = run.records("confirmation").get(""), run.journal.tally()
    first = run.journal.evaluation(plan["start"]) if plan else None
    left = setup.spec.budget - tally.spent
    if first is None or left < _MIN_CONFIRMATION:
        return None
    return _segment_after(run, setup, tally.end, left, design=first.design)


def _segment_after(run: Run, setup: Setup, start: int, size: int, **fields: Any) -> Segment:
    """Return the next segment. Unless `fields` say otherwise, it stays in the same revision."""
    fields = {"budget": setup.spec.budget, "revision": run.segment.revision} | fields
    index, version = run.segment.index + 1, setup.kind.version
    return Segment(index=index, start=start, size=size, graph_version=version, **fields)


def _current_pick(run: Run) -> Design | None:
    """Return the design that the current segment has chosen, if it has come that far."""
    if run.status == "finished":
        return run.answer().design
    if winner := run.records("winner").get(""):
        return dict(winner["value"])
    confirming = [] if run.kind.continues_search else _confirming_rows(run)
    return confirming[0].design if confirming else run.segment.design


def _confirming_rows(run: Run) -> list[Evaluation]:
    return [row for row in run.journal.each_evaluation(run.segment.start) if row.phase == "confirm"]


def _confirmation_size(run: Run, setup: Setup) -> int:
    """Return how much a finished run spent on confirming its pick, apart from any baseline."""
    planned = budget_of(run.segment, replace(setup, spec=run.spec)).confirm
    # A heavy tail may have made the confirmation longer than was planned.
    estimate = run.answer().estimate
    if estimate and run.stopped_by:
        return estimate.replications
    return max(planned, estimate.replications if estimate else 0)


def _can_confirm(setup: Setup, run: Run) -> bool:
    """Return whether the study spends `confirm` at all. A deterministic search does not."""
    return _confirmation_budget(setup, run.segment.size).confirm == setup.spec.confirm


def _confirmation_budget(setup: Setup, total: int) -> Budget:
    """Return the confirmation's share of `total`, or of a larger budget if that has no room."""
    shares = setup.budget(total if _is_enough(setup, total) else MAX_BUDGET)
    return Budget(search=0, race=0, confirm=shares.confirm, baseline=shares.baseline)


def _least_total(setup: Setup, first: int, fits: Callable[[int], bool]) -> int:
    """Return the least budget from `first` on that `fits`."""
    # If no budget would do, this raises the reason, and the search below cannot run for ever.
    setup.budget(MAX_BUDGET)
    return next(filter(fits, itertools.count(first)))


def _is_enough(setup: Setup, total: int) -> bool:
    try:
        setup.budget(total)
    except InputError:
        return False
    return True
