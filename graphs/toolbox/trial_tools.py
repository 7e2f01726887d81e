"""The tools that evaluate one design and compare two. Each call runs a *trial* on fresh seeds.

This module decides what to simulate and reports the findings. `trials.py` does the simulating.
"""

import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, ValidationInfo, field_validator

from simwright.core.answer import Estimate
from simwright.core.conditions import owners_of
from simwright.core.contract import Json, Result
from simwright.core.errors import InputError, error_prefix
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Design
from simwright.core.wording import counted, fine_ranges
from simwright.graphs.studies import publish
from simwright.graphs.toolbox.amendments import check_ignoring_bounds
from simwright.graphs.toolbox.guards import Approval
from simwright.graphs.toolbox.runs import reopen_run
from simwright.graphs.toolbox.summaries import describe_design
from simwright.graphs.toolbox.tool import Invocation, RunId, StudyId, ToolAction, ToolOutput
from simwright.graphs.toolbox.trials import MAX_REPLICATIONS, reserve_trial, simulate, trial_cost
from simwright.graphs.toolbox.workspace import Workspace, abridged
from simwright.report.summary import interval, number, spread, verdict_line
from simwright.runtime.folder import locked_journal
from simwright.runtime.kind import Setup
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.tables.listed_space import design_key

# The record in a run's journal of each trial that concerned it.
COMPARISON, COMPARISON_FORMAT = "comparison", 1
_DEFAULT_REPLICATIONS = 20
# Agents with memory need many rounds to settle, so they get fewer and longer replications.
_DEFAULT_WORLD_REPLICATIONS = 8
_DEFAULT_ROUNDS = 40
# What models write for the default `design` and `against`, when they should leave them out.
_WORDS_FOR_ANSWER = {"answer", "best", "winner"}
_WORDS_FOR_BASELINE = {"baseline", "today", "current"}


class _TrialDesigns(NamedTuple):
    """The whole `designs`, the `base` that filled in their gaps, and the `named` values."""

    designs: list[Design]
    base: Design | None
    named: Design


class _TrialAction(ToolAction):
    """A tool that runs a trial."""

    effect = "spends"

    design: dict[str, Any] = Field(
        {}, description="the values that the user names; by default the run's answer"
    )
    replications: int | None = Field(
        None,
        ge=2,
        le=MAX_REPLICATIONS,
        description="for each design; by default 20, or more for risk",
    )
    rounds: int | None = Field(
        None, ge=1, le=10_000, description="in a world, the rounds in each replication"
    )
    run: RunId = ""
    study: StudyId = ""

    @field_validator("design", "against", mode="before", check_fields=False)
    @classmethod
    def _accept_name_of_default(cls, value: Any, field: ValidationInfo) -> Any:
        words = set(re.findall("[a-z]+", value.lower())) if isinstance(value, str) else set()
        names = _WORDS_FOR_BASELINE if field.field_name == "against" else _WORDS_FOR_ANSWER
        return {} if words & names and words <= names | {"the", "s", "run", "design"} else value

    def designs(
        self, setup: Setup, answer: Design | None, baseline: Design | None
    ) -> _TrialDesigns:
        """Return the designs to simulate."""
        self._require_design(answer)
        base = answer or baseline
        design = _complete_design(setup, self.design, base, baseline, "design")
        return _TrialDesigns([design], base, self.design)

    def approval(self, workspace: Workspace) -> Approval:
        study, folder = workspace.find_study_or_run(self.study, self.run)
        if folder:
            with Run.open(folder) as run:
                unapproved = workspace.approval_to_resume(run, folder)
        else:
            assert study
            unapproved = workspace.approval_to_load(study)
        if unapproved:
            count = self.replications or _DEFAULT_REPLICATIONS
            more = "" if self.replications else " A risk measure takes as many more as it needs."
            return unapproved.after(f"Simulate up to two designs, {count} times each.{more}")
        plan = self._make_plan(workspace)
        heading = (
            f"Simulate on {counted(plan['replications'], 'fresh seed')}, which spends "
            f"{trial_cost(plan)} {plan['unit']} outside any run's budget:"
        )
        designs = [f"  {describe_design(design)}" for design in plan["designs"]]
        return Approval("\n".join([heading, *designs, *plan["warnings"]]))

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        plan = call.once("terms", lambda: self._make_plan(workspace))
        if self.run:
            workspace.select_run(self.run)
        plan = plan | {"trial": call.once("trial", lambda: reserve_trial(workspace))}
        call.on_start({"trial": plan["trial"]})
        return _run_trial(workspace, plan, call.progress)

    def _make_plan(self, workspace: Workspace) -> Json:
        """Return all that the trial will do, as JSON that is stored with the call.

        It holds the ids of the `study` and `run`, the `designs` with their `labels`, the
        `replications` of each design, the `rounds` of each replication, the `unit` and `warnings`.
        """
        study, folder = workspace.find_study_or_run(self.study, self.run)
        study_id, run_id = (path and workspace.id_of(path) for path in (study, folder))
        plan: Json = {"study": study_id, "run": run_id}
        setup, answer = _load_study_and_answer(workspace, plan)
        if not setup.kind.picks_design:
            raise InputError(
                f"A {setup.kind.name} study has no trials of single designs. Use explain_result."
            )
        baseline = setup.spec.baseline or workspace.shelved_baseline(setup.path)
        designs, base, named = self.designs(setup, answer, baseline)
        replications, rounds = self._size(setup)
        labels = [
            "Today's design" if design == baseline else "The answer" if design == answer else label
            for design, label in zip(designs, ("The design", "The other design"), strict=False)
        ]
        warnings: list[str] = []
        plan |= {"designs": designs, "replications": replications, "rounds": rounds}
        plan |= {"warnings": warnings, "labels": labels, "unit": f"{setup.kind.unit}s"}

        unnamed = [n for n in setup.problem.space.variables if n in designs[0] and n not in named]
        if named and unnamed and base and all(designs[0].get(n) == base.get(n) for n in unnamed):
            source = f"the answer of {run_id}" if base is answer else "today's design"
            warnings.append(
                f"Values that were not named are those of {source}: {abridged(unnamed)}."
            )
        if (agents := setup.kind.agents) and agents.use_models and setup.spec.model:
            calls, cap = agents.number * trial_cost(plan), setup.spec.model.max_calls
            warnings.append(
                f"Its agents make up to {calls} model calls, and the trial stops at {cap}."
            )
        for label, design in zip(labels, designs, strict=True):
            with error_prefix(f"{label} cannot be simulated, since "):
                setup.problem.space.check_nonlinear(design)
            try:
                setup.problem.space.checked(design)
            except InputError as error:
                warnings.append(f"{label} is not one that the study allows: {error}")
        return plan

    def _require_design(self, answer: Design | None) -> None:
        if not (self.design or answer):
            raise InputError("There is no finished run whose answer to use. Give design.")

    def _size(self, setup: Setup) -> tuple[int, int]:
        """Return the replications of each design, and the rounds in each replication."""
        agents = setup.kind.agents
        if agents and agents.have_memory:
            return self.replications or _DEFAULT_WORLD_REPLICATIONS, self.rounds or _DEFAULT_ROUNDS
        if self.rounds not in (None, 1):
            raise InputError(
                "rounds is for a world whose agents have memory. Leave it out and give "
                "replications, or give it within design if a variable has that name."
            )
        default = 1 if setup.problem.deterministic and not agents else _DEFAULT_REPLICATIONS
        needed = setup.problem.replications_needed()
        if self.replications and self.replications < needed:
            raise InputError(
                f"replications is {self.replications}, but the study's risk measures need "
                f"{needed:,} for an interval. Give at least that, or leave it out."
            )
        return self.replications or max(default, needed), 1


class EvaluateDesign(_TrialAction):
    """Simulate one design, by default the run's answer, and estimate its outputs.

    Spends replications outside the run's budget.
    """


class CompareDesigns(_TrialAction):
    """Measure how much better one design is than another, with an interval, on common seeds.

    With no arguments it compares the run's answer with the baseline: what is done today. Given
    values, the two differ only in those. Spends replications outside the run's budget.
    """

    against: dict[str, Any] = Field({}, description="the other design; by default the baseline")

    def designs(
        self, setup: Setup, answer: Design | None, baseline: Design | None
    ) -> _TrialDesigns:
        """Return both designs. If any value is named, all the others are the same in both."""
        if not (self.against or baseline):
            raise InputError(
                "The study has no baseline. Ask the user what they do today, and give against."
            )
        self._require_design(answer)
        if not (self.design or self.against):
            return _TrialDesigns([dict(answer or {}), dict(baseline or {})], None, {})
        base = (answer or baseline) if self.against else baseline
        first, second = self.design, self.against
        # In "a=7 b=3 against a=8", b is meant for both.
        if first and second and not setup.kind.designs_by_row:
            if second.keys() < first.keys():
                second = first | second
            elif first.keys() < second.keys():
                first = second | first
        designs = [
            _complete_design(setup, first, base, baseline, "design"),
            _complete_design(setup, second, base, baseline, "against"),
        ]
        return _TrialDesigns(designs, base, first | second)


def _check_named_variables_apply(space: Space, named: Design, design: Design, what: str) -> None:
    """Refuse to try a value that would be ignored, unless the call itself makes it irrelevant."""
    for name, when in space.presence.items():
        deciding = {owners_of(space.variables)[quantity] for quantity in when.names}
        if named.get(name) is not None and deciding.isdisjoint(named):
            with error_prefix(f"{what}: "):
                if name not in space.well_formed(design):
                    raise InputError(
                        f"{name} applies only when {when.text}, so it would have no effect here. "
                        f"Give {', '.join(sorted(deciding))} too."
                    )


def _complete_design(
    setup: Setup, named: Design, base: Design | None, baseline: Design | None, argument: str
) -> Design:
    """Return the `named` values, filled in from `base` and validated. Errors name `argument`."""
    design, space = {**(base or {}), **named}, setup.problem.space
    if not named or design == baseline:
        return design
    _check_named_variables_apply(space, named, design, argument)
    is_complete = design.keys() == space.variables.keys()
    if setup.kind.designs_by_row and not (is_complete and space.allows([design])[0]):
        return _matching_row(setup, named, baseline, argument)
    try:
        return space.checked(design)
    except InputError as error:
        # A baseline may break the bounds, and so may a design that replaces it or varies it.
        if baseline:
            exempt = base is baseline and not (space.can_place(base) and space.allows([base])[0])
        else:
            exempt = argument == "against"
        if exempt:
            return check_ignoring_bounds(space, design, argument, any_choice=False)
        raise InputError(f"{argument}: {error}") from None


def _matching_row(setup: Setup, named: Design, baseline: Design | None, argument: str) -> Design:
    """Return the one listed design that has these values, or this `row` number."""
    rows = setup.kind.designs_by_row
    matches = [d for row, d in rows.items() if named.items() <= ({"row": row} | d).items()]
    if baseline and named.items() <= baseline.items():
        matches.append(baseline)
    distinct = {design_key(design): design for design in matches}
    if len(distinct) != 1:
        raise InputError(
            f"{argument}: {named!r:.200} matches {len(distinct) or 'none'} of the alternatives. "
            f"Give values of {abridged(setup.problem.space.columns)} that pick out one, or its "
            "number as row."
        )
    return next(iter(distinct.values()))


def _load_study_and_answer(workspace: Workspace, plan: Json) -> tuple[Setup, Design | None]:
    """Return the study, as its run has it if there is one, and that run's design."""
    if not plan["run"]:
        return workspace.load_study(workspace.find_study(plan["study"])), None
    with Run.open(folder := workspace.find_run(plan["run"])) as run:
        return reopen_run(workspace, run, folder, {})[0], run.answer().design


def _run_trial(workspace: Workspace, plan: Json, progress: Progress) -> ToolOutput:
    """Run a trial in this process, and note its result in the run that it concerns."""
    setup = _load_study_and_answer(workspace, plan)[0]
    lines, data = _findings(setup.problem, plan, simulate(workspace, setup, plan, progress))
    cost = trial_cost(plan)
    lines.append(f"Spent {cost} {plan['unit']} on fresh seeds, outside any run's budget.")
    if agents := setup.kind.agents:
        long_run = " The estimates are of long-run values." if plan["rounds"] > 1 else ""
        lines.append(f"The agents were {'models' if agents.use_models else 'rules'}.{long_run}")
    data |= {"trial": plan["trial"], "run": plan["run"], "spent": cost}
    output = ToolOutput("\n".join([*lines, *plan["warnings"]]), data)
    workspace.store(f"trials/{plan['trial']}.json", vars(output))
    if plan["run"]:
        _note_in_run(workspace.find_run(plan["run"]), plan, output, lines)
    return output


def _findings(problem: Problem, plan: Json, results: list[list[Result]]) -> tuple[list[str], Json]:
    """Return each design's estimates and, for two designs, their paired gain: as lines and data."""
    from simwright.tools.confirmation.estimates import (
        estimate_objective,
        judge_constraint,
        paired_gain,
    )
    from simwright.tools.confirmation.long_runs import RoundOutputs, estimate_long_runs

    lines, summaries, objective = [], [], problem.objective
    others = [problem.with_objective(other) for other in problem.other_objectives]
    failures = [sum(not result.ok for result in sample) for sample in results]
    samples = [[problem.with_failure_value(result) for result in sample] for sample in results]
    pooled = [*samples[0], *samples[1]] if len(samples) == 2 else []
    # A world with memory may still be settling, so the values that it tends to are estimated.
    long_run = None
    if plan["rounds"] > 1:
        outputs = [RoundOutputs.from_results(sample, problem.targets) for sample in samples]
        long_run = estimate_long_runs(problem, outputs)
    for index, (label, design) in enumerate(zip(plan["labels"], plan["designs"], strict=True)):
        sample = samples[index]
        successes = [result for result in sample if result.ok]
        lines.append(f"{label}: {describe_design(design, fine_ranges(problem.space.variables))}")
        summaries.append({"design": design, "failures": failures[index]})
        if error := next((result.error for result in sample if result.error), None):
            cause = error.splitlines()[0][:200]
            lines.append(f"  It failed in {failures[index]} of {len(sample)}: {cause}")
        if len(successes) < min(2, len(sample)):
            continue
        if long_run and (estimate := (long_run.estimate, long_run.baseline)[index]):
            verdicts = (long_run.verdicts or (), long_run.baseline_verdicts)[index]
        else:
            estimate = estimate_objective(problem, sample, pooled)
            verdicts = [judge_constraint(problem, c, sample, pooled) for c in problem.limits]
        lines.append(f"  {objective}: {interval(estimate)}")
        estimates = {other.objective: estimate_objective(other, sample, pooled) for other in others}
        lines += [f"  {name}: {interval(each)}" for name, each in estimates.items()]
        lines += [f"  {verdict_line(verdict)}" for verdict in verdicts]
        if others:
            estimates = {objective: estimate} | estimates
            summaries[-1]["estimates"] = {n: each.model_dump() for n, each in estimates.items()}
        if means := _other_means(problem, successes):
            listed = ", ".join(f"{name} {number(mean)}" for name, mean in means.items())
            lines.append(f"  Other means: {listed}")
        summaries[-1] |= {
            "estimate": estimate.model_dump(),
            "means": means,
            "constraints": {verdict.constraint: verdict.verdict for verdict in verdicts},
        }
    data: Json = {"objective": objective, "designs": summaries}
    if len(samples) == 2 and (gain := paired_gain(problem, samples[0], samples[1], pooled)):
        gain = long_run.gain if long_run and long_run.gain else gain
        scale = summaries[0]["estimate"]["mean"]
        lines.append(_describe_gain(problem, gain, scale, plan["labels"], failures))
        data["gain"] = gain.model_dump()
        for other in others:
            if further := paired_gain(other, samples[0], samples[1], pooled):
                scale = summaries[0]["estimates"][other.objective]["mean"]
                lines.append(_describe_gain(other, further, scale, plan["labels"], failures))
                gains = data.setdefault("gains", {objective: data["gain"]})
                gains[other.objective] = further.model_dump()
    elif len(samples) == 2:
        lines.append("Too few pairs of replications succeeded for a gain to be measured.")
    return lines, data


def _other_means(problem: Problem, results: list[Result]) -> dict[str, float]:
    """Return the means of the outputs that are neither optimised nor constrained."""
    names = [name for name in results[0].values if name not in problem.targets]
    return {
        name: sum(result.values[name] for result in results) / len(results)
        for name in names
        if all(name in result.values for result in results)
    }


def _describe_gain(
    problem: Problem, gain: Estimate, scale: float, labels: list[str], failures: list[int]
) -> str:
    """Return the sentence that compares two designs. `scale` is the size of the objective."""
    first, second = (label[0].lower() + label[1:] for label in labels)
    verdict = "better" if gain.low > 0 else "worse" if gain.high < 0 else "not clearly different"
    conclusion = f"so {first} is {verdict}"
    if gain.low <= 0 <= gain.high:
        conclusion += ", and it is a tie"
    # A gain among the successes counts only if it favours the design that also fails less often.
    verdict_by_failures = "better" if failures[0] < failures[1] else "worse"
    failures_matter = problem.failure_value is None and failures[0] != failures[1]
    if failures_matter and verdict != verdict_by_failures:
        conclusion = (
            f"in which both worked. That does not rank them, since {first} failed "
            f"{counted(failures[0], 'time')} and {second} {counted(failures[1], 'time')}"
        )
    constant = " on every seed" if gain.replications > 1 and not spread(gain, scale) else ""
    return (
        f"Gain in {problem.objective} over {second}: {interval(gain, scale)}{constant}, from "
        f"{counted(gain.replications, 'pair')}, {conclusion}."
    )


def _note_in_run(folder: Path, plan: Json, output: ToolOutput, lines: list[str]) -> None:
    """Add the trial to a run's journal and report, unless the run is running and so locked."""
    key = str(plan["trial"])
    with contextlib.suppress(InputError), locked_journal(folder) as journal:
        run = Run(journal)
        ranges = fine_ranges(run.problem.space.variables)
        designs = " with ".join(f"({describe_design(d, ranges)})" for d in plan["designs"])
        purpose = "to compare" if len(plan["designs"]) > 1 else "on"
        gain = "".join(f" {line}" for line in lines if line.startswith("Gain in"))
        note = f"Trial {key} spent {trial_cost(plan)} {plan['unit']} outside the budget"
        with journal.transaction():
            if journal.get(COMPARISON, key) is None:
                journal.put(COMPARISON, key, {"format": COMPARISON_FORMAT, **vars(output)})
                run.study["notes"].append(f"{note}, {purpose} {designs}.{gain}")
                journal.put("study", "", run.study)
        publish(run, folder)
