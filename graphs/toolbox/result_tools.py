"""The tools that explain a run's result and write its report, from the journal alone."""

from typing import TYPE_CHECKING

from simwright.core.answer import Answer
from simwright.core.contract import Result
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.toolbox.runs import run_status
from simwright.graphs.toolbox.summaries import describe_causes, describe_design
from simwright.graphs.toolbox.tool import Invocation, RunId, ToolAction, ToolOutput
from simwright.graphs.toolbox.trial_tools import COMPARISON
from simwright.graphs.toolbox.workspace import Workspace
from simwright.report.presenter import presenter_of
from simwright.report.summary import gain_interval, number, setting
from simwright.runtime.folder import REPORT
from simwright.runtime.resuming import study_path
from simwright.runtime.run import Run

if TYPE_CHECKING:
    from simwright.report.analysis import Analysis
    from simwright.tools.analysis.effects import Effect

# Among a long list of alternatives, only this many of the answer's closest rivals are compared.
_MAX_RIVALS = 5


class ExplainResult(ToolAction):
    """Explain a run's answer: its limits, which variables matter, any tie, and the gain so far.

    Spends nothing.
    """

    run: RunId = ""

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Return the answer, with what the journal knows of the reasons for it."""
        from simwright.report.analysis import Analysis

        status = run_status(workspace, folder := workspace.select_run(self.run))
        if status.data["status"] != "finished":
            return ToolOutput(f"There is no answer to explain yet.\n{status.text}", status.data)
        with Run.open(folder) as run:
            answer = run.answer()
            baseline = run.spec.baseline or workspace.shelved_baseline(study_path(run, folder))
            analysis = Analysis(run, answer)
            causes, ties = _supported_causes(analysis), _ties(run, answer)
            lines = [
                status.text,
                *ties,
                *presenter_of(run).explanation(),
                *_active_constraints(run, answer),
                *_describe_causes(run, causes),
                *(line for name in analysis.goals for line in _effects(analysis, name, causes)),
                *_changes_from_baseline(answer, baseline, causes),
            ]
            if run.kind.picks_design and not (answer.gain or _was_compared(run, answer)):
                lines.append(
                    "No gain over today's design has been measured. compare_designs does that."
                )
        return ToolOutput("\n".join(lines), status.data | {"causes": causes})


class WriteReport(ToolAction):
    """Write a run's HTML report, whatever state the run is in."""

    effect = "writes"

    run: RunId = ""

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Write the report in the run's folder."""
        from simwright.report.page import write_report

        with Run.open(folder := workspace.select_run(self.run)) as run:
            write_report(run, folder)
        data = {"run": workspace.id_of(folder), "report": workspace.id_of(folder / REPORT)}
        return ToolOutput(f"Report: {data['report']}", data | {"path": str(folder / REPORT)})


def _active_constraints(run: Run, answer: Answer) -> list[str]:
    """Return lines on the constraints and the bounds that the design meets exactly."""
    if not answer.design or not run.kind.searches_variables:
        return []
    space, design = run.problem.space, answer.design
    active = space.binding(design)
    at_bounds = {
        name: design[name]
        for name, variable in space.variables.items()
        if name in design
        and design[name] in (getattr(variable, "low", None), getattr(variable, "high", None))
    }
    lines = [f"It is right at the constraint {', '.join(active)}."] if active else []
    if at_bounds:
        settings = describe_design(at_bounds, answer.fine_ranges)
        lines.append(f"It is at a variable's bound: {settings}.")
    return lines


def _ties(run: Run, answer: Answer) -> list[str]:
    """Return a line for each finalist that common seeds do not show to be worse than the answer."""
    from simwright.tools.confirmation.estimates import meets_limits_on_average, paired_gain

    problem, start = run.problem, run.searching_segment.start
    if problem.has_risk or problem.other_objectives:
        # A race is too short to give a risk measure an interval, and a front has no race.
        return []
    rivals: dict[str, Design] = {}
    by_design: dict[str, dict[int, Result]] = {}
    for row in run.each_evaluation():
        if row.status == "ok" and problem.objective in row.outputs:
            by_design.setdefault(key := str(sorted(row.design.items())), {})[row.seed] = row.result
            if (row.phase == "race" and row.position >= start) or run.kind.designs_by_row:
                rivals[key] = row.design
    picked = by_design.get(str(sorted((answer.design or {}).items())), {})
    pairs = []
    for key, design in rivals.items():
        results = by_design[key]
        seeds = [seed for seed in results if seed in picked]
        is_rival = seeds and design not in (answer.design, run.spec.baseline)
        if is_rival and meets_limits_on_average(problem, [design], results.values())[0]:
            gaps = [
                results[s].values[problem.objective] - picked[s].values[problem.objective]
                for s in seeds
            ]
            pairs.append((problem.sign * sum(gaps) / len(gaps), key, seeds))
    lines, size = [], answer.estimate.mean if answer.estimate else 0.0
    for _, key, seeds in sorted(pairs)[:_MAX_RIVALS]:
        gain = paired_gain(problem, [picked[s] for s in seeds], [by_design[key][s] for s in seeds])
        if gain and gain.low <= 0 <= gain.high:
            lines.append(
                f"  {describe_design(rivals[key], answer.fine_ranges)}: the answer gains "
                f"{gain_interval(gain, size)}, from {counted(len(seeds), 'pair')}"
            )
    heading = "It is a tie with these designs, which the results do not show to be worse:"
    return [heading, *lines] if lines else []


def _supported_causes(analysis: "Analysis") -> dict[str, list[str]]:
    """Return the variables that the results show to affect the objective and each limited output.

    Return nothing if the run's results are not independent samples of a search's designs.
    """
    # The test is of an output's mean, and a variable may change only its tail.
    if analysis.problem.has_risk:
        return {}
    outputs = [name for name in analysis.problem.targets if name in analysis.outputs]
    return {name: analysis.supported_causes(name) for name in outputs}


def _describe_causes(run: Run, causes: dict[str, list[str]]) -> list[str]:
    """Return lines on the effects that the results show, and on those that they do not."""
    lines = [
        f"The results show that {output} depends on: {', '.join(names)}."
        if names
        else f"The results show no effect of any variable on {output} that stands out from noise."
        for output, names in causes.items()
    ]
    supported = {name for names in causes.values() for name in names}
    if causes and not supported:
        lines.append("As far as they tell, it is a tie among all the designs that were tried.")
    elif causes and (others := [n for n in run.problem.space.variables if n not in supported]):
        lines.append(
            f"No clear effect was found for: {', '.join(others)}. A small one may be hidden by "
            "noise, but the results give no reason to prefer the answer's value."
        )
    if run.spec.causes:
        lines.append(
            "The study assumes these causes, which are not findings: "
            f"{describe_causes(run.spec.causes)}."
        )
    return lines


def _effects(analysis: "Analysis", output: str, causes: dict[str, list[str]]) -> list[str]:
    """Return a line on the size of each supported effect on an output, the strongest first."""
    problem = analysis.problem
    supported = problem.space.variables if problem.has_risk else causes.get(output, [])
    found = analysis.effects(output) if supported and analysis.can_model(output) else []
    effects = [effect for effect in found if len(effect.means) > 1 and effect.variable in supported]
    if not effects:
        return []
    sign = analysis.signs.get(output, 1)
    return [
        f"Modelled {output} as one variable moves, the strongest first (not confirmed):",
        *(_describe_effect(effect, sign, analysis.answer) for effect in effects),
    ]


def _describe_effect(effect: "Effect", sign: float, answer: Answer) -> str:
    fine_range = answer.fine_ranges.get(effect.column)
    ranked = sorted(range(len(effect.means)), key=lambda index: sign * effect.means[index])
    best, worst = (
        f"{number(effect.means[index])} at {setting(effect.values[index], fine_range)}"
        for index in (ranked[0], ranked[-1])
    )
    line, caveat = f"  {effect.column}: from {worst} to {best}", effect.caveats[ranked[0]]
    return f"{line}, which is {caveat}" if caveat else line


def _changes_from_baseline(
    answer: Answer, baseline: Design | None, causes: dict[str, list[str]]
) -> list[str]:
    if not (isinstance(baseline, dict) and answer.design):
        return []
    supported = {name for names in causes.values() for name in names}
    changes = [
        f"{name} from {setting(baseline.get(name, 'absent'))} to "
        f"{setting(value, answer.fine_ranges.get(name))}"
        + (" (no clear effect)" if causes and name not in supported else "")
        for name, value in answer.design.items()
        if name not in baseline or baseline[name] != value
    ]
    return [f"Against today's design it changes {', '.join(changes) or 'nothing'}."]


def _was_compared(run: Run, answer: Answer) -> bool:
    """Return whether a trial has measured the gain of the run's answer over another design."""
    trials = (record["data"] for record in run.journal.all(COMPARISON).values())
    return any("gain" in t and t["designs"][0]["design"] == answer.design for t in trials)
