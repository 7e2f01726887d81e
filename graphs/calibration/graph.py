"""The graph of a calibration.

    begin -> simulate <-> fit -> propose -> choose -> confirm -> conclude

Waves of replications alternate with fits of the twin. If a segment starts with enough replications,
its first wave is empty. A study with no objective goes from `propose` straight to `conclude`. A
segment that is given its design starts at `confirm`, with the fit of the segment that chose it. A
node can safely run again, since it finds its results in the journal.

The numerics import torch, so the nodes import them on demand. `describe` does without them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypedDict, TypeVar

import numpy as np
from pydantic import TypeAdapter

from simwright.core.answer import CalibrationAnswer, FieldTrial, Margins
from simwright.core.contract import Json, Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.seeds import RESERVED_STREAMS, derive_seed
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.confirm import (
    build_answer,
    confirmation_segment_index,
    is_fair_comparison,
    replicate,
    require_results,
)
from simwright.graphs.plan_sentences import describe_budget, describe_goal
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.calibration.kind import (
    FIT_RECORD,
    PREDICTIVE_RECORD,
    CalibrationKind,
    min_replications,
    wave_settings,
)
from simwright.runtime.kind import Setup
from simwright.tools.calibration.methods import METHODS
from simwright.tools.calibration.task import METHOD
from simwright.tools.threads import one_thread

if TYPE_CHECKING:
    from simwright.tools.calibration.twin import CalibratedTwin

Value = TypeVar("Value")

# The first wave covers the prior with this fraction of the search's budget.
_FIRST_WAVE_FRACTION = 0.3
# Each later wave costs a fit, so there are only a few, and none is tiny.
_MAX_LATER_WAVES, _MIN_WAVE_SIZE = 4, 12
# The answer lists this many posterior draws: enough to show their spread and correlations.
_DRAWS_IN_ANSWER = 100


class CalibrationState(TypedDict, total=False):
    """`wave_ends` are the end positions of the waves to come. The last fit was at `fitted_at`."""

    position: int
    wave_ends: list[int]
    fitted_at: int
    design: Design
    answer: Json
    margins: Margins


class TwinStore:
    """The nodes' context. It fits twins, journals them, and rebuilds them from the journal."""

    def __init__(self, run: ActiveRun) -> None:
        kind = CalibrationKind.of(run.setup.kind)
        self.run, self._history = run, kind.history
        self.task, self.settings = kind.task(run.spec), wave_settings(run.spec)
        self._cached: tuple[int, CalibratedTwin] | None = None

    def results(self, position: int) -> list[Result]:
        """Return the history, and the run's results before a position."""
        return [*self._history, *self.run.results_before(position)]

    def usable_count(self, position: int) -> int:
        """Return how many of those results have every output that is needed."""
        needed = {*self.task.problem.targets}
        return sum(r.ok and needed <= r.values.keys() for r in self.results(position))

    def rng(self, *path: str | int, segment: int | None = None) -> np.random.Generator:
        """Return the generator for a place in a segment, by default the one that fits the twin."""
        index = self.run.record.searching_segment.index if segment is None else segment
        key = "/".join(map(str, (index, len(self._history), *path)))
        return np.random.default_rng(derive_seed(self.run.spec.seed, key))

    def stream(self, position: int) -> int:
        """Return a position's stream. A run does not repeat those of the run that it builds on."""
        return derive_seed(len(self._history)) % (RESERVED_STREAMS // 2) + position

    def recall(self, kind: str, key: str, form: type[Value]) -> Value:
        """Return a value that was journalled by the segment that fitted the twin."""
        return TypeAdapter(form).validate_python(self.run.record.records(kind)[key]["value"])

    def fit(self, position: int, previous: int | None, *, final: bool) -> None:
        """Journal a fit to the results before `position`, starting from the fit at `previous`."""
        from simwright.tools.calibration.twin import TwinFit, fit_twin

        def compute() -> TwinFit:
            self.run.progress.phase("Fitting the parameters" if final else "Refining the emulator")
            start = None if previous is None else self.at(previous).fit
            results, rng = self.results(position), self.rng(FIT_RECORD, position)
            return fit_twin(self.task, self.settings, results, start, rng, final=final)

        with one_thread():
            self.run.once(FIT_RECORD, str(position), TwinFit, compute)

    def at(self, position: int) -> "CalibratedTwin":
        """Return the twin that was fitted at a position."""
        from simwright.tools.calibration.twin import CalibratedTwin, TwinFit

        if self._cached is None or self._cached[0] != position:
            fit = self.recall(FIT_RECORD, str(position), TwinFit)
            twin = CalibratedTwin(self.task, self.settings, self.results(position), fit)
            self._cached = position, twin
        return self._cached[1]


def begin(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Plan the waves. The first covers the prior, unless earlier replications already do."""
    start, budget = twins.run.segment.start, twins.run.budget.search
    wanted = max(round(_FIRST_WAVE_FRACTION * budget), min_replications(twins.run.problem))
    first = min(wanted, budget) if twins.usable_count(start) < wanted else 0
    rest = budget - first
    waves = max(min(rest // _MIN_WAVE_SIZE, _MAX_LATER_WAVES), 1)
    ends = {start + first + rest * index // waves for index in range(waves + 1)}
    return {"position": start, "wave_ends": sorted(ends)}


def simulate(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Simulate the next wave."""
    from simwright.tools.calibration.designs import Wave

    run, start, end = twins.run, state["position"], state["wave_ends"][0]
    if end > start:
        twin = twins.at(state["fitted_at"]) if "fitted_at" in state else None
        run.progress.phase("Refining the emulator" if twin else "Covering the prior")
        size, rng = end - start, twins.rng("wave", start)
        wave = Wave(twins.task, twin, size, twins.stream(start), rng)
        call = run.method_call(METHOD, METHODS[METHOD], wave, size)
        run.driver.advance(f"wave {start}", call, end)
    return {"position": end, "wave_ends": state["wave_ends"][1:]}


def fit(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Tune the emulators and sample the posterior, if enough replications have worked."""
    position, final = state["position"], not state["wave_ends"]
    usable, needed = twins.usable_count(position), min_replications(twins.run.problem) // 2
    if usable >= needed:
        twins.fit(position, state.get("fitted_at"), final=final)
        return {"fitted_at": position}
    if final:
        raise SimulatorError(
            f"Only {usable} replications gave every output, and the emulator needs {needed}. "
            f"The first error:\n{twins.run.driver.first_failure()}"
        )
    return {}


def propose(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Choose the next field trials."""
    from simwright.tools.calibration.designs import next_trials

    twin, space = twins.at(state["fitted_at"]), twins.task.designs

    def trials() -> list[FieldTrial]:
        return next_trials(twin, space, twins.rng("trials")) if space else []

    with one_thread():
        twins.run.once("trials", "", list[FieldTrial], trials)
    return {}


def choose(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Choose the design that is best on average over the posterior."""
    from simwright.tools.calibration.designs import best_design

    twin, space = twins.at(state["fitted_at"]), twins.task.designs
    count, rng = twins.run.budget.confirm, twins.rng("design")

    def winner() -> Design:
        return space.decode(best_design(twin, space, count, rng)) if space else {}

    twins.run.progress.phase("Choosing the design")
    with one_thread():
        return {"design": twins.run.once("winner", "", Design, winner)}


def confirm(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Replicate the design and any baseline, on common fresh seeds and posterior draws."""
    run, start, design = twins.run, state["position"], state["design"]
    twin = twins.at(state["fitted_at"])
    rng = twins.rng("confirm", segment=confirmation_segment_index(run, start))
    run.progress.phase("Estimating the design")
    designs, groups = [design, run.spec.baseline] if run.spec.baseline else [design], []
    for index, draw in enumerate(rng.choice(twin.draws, run.budget.confirm)):
        stream = RESERVED_STREAMS + twins.stream(start + index)
        inputs = [twins.task.with_parameters(each, draw) for each in designs]
        groups.append([Request(each, stream=stream) for each in inputs])
    end, columns = replicate(run, start, groups)
    require_results(run, columns[0])
    with one_thread():
        answer, margins = _estimate(twins, twin, end, design, columns[0], columns[-1])
    return {"position": end, "answer": answer, "margins": margins}


def conclude(twins: TwinStore, state: CalibrationState) -> CalibrationState:
    """Journal the report's data, the warnings and the answer."""
    from simwright.tools.calibration import diagnostics

    run, space = twins.run, twins.task.parameters
    twin = twins.at(state["fitted_at"])
    with one_thread():
        calibration = CalibrationAnswer(
            parameters=diagnostics.fitted_parameters(space, twin.draws),
            outputs=diagnostics.fitted_outputs(twin, twins.rng("misfit")),
            next_trials=twins.recall("trials", "", list[FieldTrial]),
            margins=state.get("margins"),
            draws=[space.decode(draw) for draw in twin.draws[:_DRAWS_IN_ANSWER]],
        )
        run.keep(PREDICTIVE_RECORD, "", diagnostics.posterior_predictive(twin))
        notes = list(diagnostics.notes_for_user(twin, calibration, twins.rng("remarks")))
    for index, text in enumerate(notes):
        run.keep("note", f"remark {index}", {"text": text})
    answer = {**state.get("answer", {}), "calibration": calibration.model_dump()}
    run.keep("answer", "", {"status": "finished", **answer})
    return {}


def entry(twins: TwinStore, state: CalibrationState) -> Literal["begin", "confirm"]:
    """Go straight to the confirmation if the segment was given its design."""
    return "confirm" if "design" in state else "begin"


def after_fit(twins: TwinStore, state: CalibrationState) -> Literal["simulate", "propose"]:
    """Continue while there are waves to come."""
    return "simulate" if state["wave_ends"] else "propose"


def after_propose(twins: TwinStore, state: CalibrationState) -> Literal["choose", "conclude"]:
    """Choose a design only if the study has an objective."""
    return "choose" if twins.run.problem.objective else "conclude"


def _estimate(
    twins: TwinStore,
    twin: "CalibratedTwin",
    end: int,
    design: Design,
    results: list[Result],
    baseline_results: list[Result],
) -> tuple[Json, Margins]:
    """Return the fields that every kind's answer has, and the two parts of the interval."""
    from simwright.tools.calibration.estimates import PosteriorEstimator
    from simwright.tools.calibration.twin import CalibratedTwin
    from simwright.tools.confirmation.estimates import Estimates
    from simwright.tools.confirmation.failures import failure_rate

    run, problem = twins.run, twin.task.problem
    updated = CalibratedTwin(twin.task, twin.settings, twins.results(end), twin.fit)
    estimator, objective = PosteriorEstimator(twin, updated), {problem.objective: 1.0}
    estimated = estimator.estimate(objective, (1, results))
    assert estimated, "enough of the design's replications worked"
    verdicts = [estimator.verdict(limit, results) for limit in problem.limits]
    estimates = Estimates(estimated[0], verdicts, failure_rate(results))
    compare = bool(run.spec.baseline) and is_fair_comparison(
        run, results, baseline_results, "the design", "the baseline"
    )
    if compare:
        gain = estimator.estimate(
            objective, (problem.sign, baseline_results), (-problem.sign, results)
        )
        if gain and (baseline := estimator.estimate(objective, (1, baseline_results))):
            verdicts = [estimator.verdict(limit, baseline_results) for limit in problem.limits]
            estimates = replace(
                estimates, baseline=baseline[0], baseline_verdicts=verdicts, gain=gain[0]
            )
    return build_answer(run, design, estimates, expects_gain=compare), estimated[1]


WORKFLOW = Workflow(
    CalibrationState,
    entry,
    {
        begin: simulate,
        simulate: fit,
        fit: after_fit,
        propose: after_propose,
        choose: confirm,
        confirm: conclude,
        conclude: None,
    },
)


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    kind, path = CalibrationKind.of(run.setup.kind), run.setup.path
    if path and run.driver.rows and kind.field_data_has_changed(run.spec, path.parent):
        run.note(
            "field data",
            f"Warning: {run.spec.field_data} has changed, and this run keeps the rows that it "
            "began with. To fit the new ones, start a new run with this run's folder as history.",
        )
    state: CalibrationState = {}
    if run.segment.design is not None:
        last_fit = max(map(int, run.record.records(FIT_RECORD)))
        state = {"position": run.segment.start, "fitted_at": last_fit, "design": run.segment.design}
    try:
        yield GraphStart(TwinStore(run), state, max_steps=20 + 2 * _MAX_LATER_WAVES)
    except SimulatorError as error:
        if "no output named" not in str(error) and "returned one number" not in str(error):
            raise
        raise SimulatorError(
            f"{error}\nEach column of numbers in the field data is treated as an output. To use "
            'only some, list them as the simulator names them, as in outputs = ["wait"], and '
            "start a new run."
        ) from None


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan: the data, the goal, the budget and the method."""
    kind, spec, budget = CalibrationKind.of(setup.kind), setup.spec, setup.budget(setup.spec.budget)
    rows = counted(len(kind.rows), "field row")
    source = f", from {Path(spec.field_data).name}" if spec.field_data else ""
    lines = [f"Fit {', '.join(spec.parameters)} to {rows} of {', '.join(kind.measured)}{source}."]
    if (designs := kind.task(spec).designs) and setup.problem.objective:
        lines.append(describe_goal(replace(setup.problem, space=designs)))
    shares = {
        "to train the emulator": budget.search,
        "for the estimate": budget.confirm,
        "for the baseline": budget.baseline,
    }
    lines.append(describe_budget(spec.budget, shares))
    if kind.earlier:
        lines.append(f"History: {counted(len(kind.earlier), 'replication')}.")
    return [*lines, f"Method: {METHOD}."]
