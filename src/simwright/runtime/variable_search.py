"""What the kinds of study that search over `[variables]` have in common.

An ordinary search and a descent read the same keys and call the same simulators. Only the method
tells them apart, so an amendment may turn one into the other.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from simwright.core.arrays import Floats
from simwright.core.budget import Budget, confirm_for_risk, share_budget
from simwright.core.contract import Json, Simulator
from simwright.core.descent import DescentInputs
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.problem import Builtin, Problem
from simwright.core.registry import SOCRATES, find_method, names
from simwright.core.sampled import BROADCAST_HINT, Sampled
from simwright.core.schedule import methods_in
from simwright.core.search_records import MetricWeights
from simwright.core.seeds import derive_seed
from simwright.core.world import World
from simwright.runtime.execution.jobs import Job, Outcome, Runner
from simwright.runtime.execution.outputs import unpack_samples
from simwright.runtime.execution.python_file import PythonFunction
from simwright.runtime.given_formulas import FORMULA_KEYS
from simwright.runtime.history import read_history
from simwright.runtime.journal import Journal
from simwright.runtime.kind import UNMARKED_KINDS, Kind, Setup, StudyInput, kind_named
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.problem_spec import (
    baseline_notes,
    build_problem,
    check_names,
    labelled_for_baseline,
    read_baseline,
    with_builtin_defaults,
    with_names_quoted,
)
from simwright.runtime.simulators import load_builtin, load_user_simulator
from simwright.runtime.spec import StudySpec, validated, write_variable
from simwright.runtime.unused_keys import UnusedKey, notes_on_unused, unused_settings

# The default search, whose settings also hold for the model that chooses any method's finalists.
DEFAULT_METHOD = "structured"
# The five algorithms of the SOCRATES paper. The first runs wherever no schedule could be planned.
SOCRATES_ALGORITHMS = ("bo-ei", "bo-ucb", "bo-pi", "ga", "pso")
# Few enough samples to cost next to nothing, and unlike any likely number of output columns.
_TRIAL_SAMPLES = 31


class VariableSearch(Kind):
    """The base of the kinds that call a simulator on designs from a space of variables.

    `stored_descent` is what the journal holds on a sampled simulator and on trained policies.
    """

    amendable_keys = (
        *Kind.amendable_keys,
        *("method", "settings", "constraints", "variables", "baseline", "minimize", "maximize"),
        *("start", "causes", "failure_value", "planning", "metric_weights", "outputs", "batch"),
        "mechanisms",
    )
    supports_ask_and_tell = True
    accepts_failure_value = True
    searches_variables = True
    # The methods that compare designs on common random numbers, and so need a shorter race.
    paired_methods: ClassVar[tuple[str, ...]] = ()

    def __init__(self, stored_descent: Json | None = None) -> None:
        self.stored_descent = stored_descent or {}

    @classmethod
    def accepts(cls, spec: StudySpec, samples: int) -> bool:
        """Return whether this kind runs the study. `samples` is 0 for a plain simulator."""
        return True

    @classmethod
    def chosen(cls, spec: StudySpec, samples: int, stored_descent: Json) -> "VariableSearch":
        """Return the kind that the study's method and simulator call for."""
        for kind in map(kind_named, UNMARKED_KINDS):
            if issubclass(kind, VariableSearch) and kind.accepts(spec, samples):
                return kind(stored_descent)
        raise AssertionError("the last of these kinds accepts every study")

    def prepare_problem(self, setup: Setup, folder: Path) -> Problem:
        """Return the setup's problem with anything else that the kind's methods need."""
        return setup.problem

    def unused_keys(self, setup: Setup) -> Iterator[UnusedKey]:
        """Yield the study's keys that have no effect."""
        if setup.spec.simulator.deterministic and setup.spec.confirm is not None:
            yield UnusedKey("confirm", "a deterministic simulator runs each design once")

    def notes_on_method(self, setup: Setup) -> list[str]:
        """Return what the user may not expect of the method. Raises `InputError` for a misuse."""
        return []

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the variables, the history and the simulator, and then choose the kind."""
        source = study.keys.get("history")
        if isinstance(source, list) and any(isinstance(entry, str) for entry in source):
            raise InputError("history takes one file. Put the rows of these in one table.")
        file = str(source) if isinstance(source, str | Path) else None
        spec = study.spec(history=file)
        builtin = load_builtin(spec.simulator)
        spec, problem = resolve_variables(spec, builtin)
        rows, notes = [], []
        if source is not None:
            history = read_history(source if file is None else study.folder / file, problem)
            rows, notes = history.results, [*history.notes]
        check_names(problem, {name for row in rows for name in row.values}, complete=bool(builtin))
        simulator = study.simulator or (
            builtin.simulate
            if builtin
            else load_user_simulator(spec.simulator, study.folder, problem)
        )
        assert not isinstance(simulator, World), "a world has a kind of its own"
        problem = _with_simulator_details(problem, simulator, builtin, {})
        kind = cls.chosen(spec, problem.descent.samples, {})
        setup = Setup(kind, spec, problem, rows, simulator)
        setup = replace(setup, problem=kind.prepare_problem(setup, study.folder))
        return replace(setup, notes=[*notes, *kind.notes_on_method(setup)])

    def problem(self, spec: StudySpec) -> Problem:
        """Return the problem that the study's variables, objective and constraints state."""
        return build_problem(spec)

    def budget(self, setup: Setup, total: int) -> Budget:
        """Share the budget among the search, the race of finalists and the confirmation."""
        confirm, baseline = setup.spec.confirm, setup.spec.baseline is not None
        if setup.problem.has_risk:
            confirm = confirm_for_risk(total, confirm, setup.problem, baseline=baseline)
        setup.spec.check_confirm()
        return share_budget(
            total,
            confirm,
            baseline=baseline,
            limits=bool(setup.problem.limits),
            deterministic=setup.problem.deterministic,
            history=bool(setup.history),
            paired_search=setup.spec.method in self.paired_methods,
        )

    def check_methods(self, setup: Setup) -> None:
        """Check each method of the schedule, and each method that has settings."""
        spec = setup.spec
        if setup.problem.has_risk:
            _check_takes_risk(setup)
        scheduled = [] if spec.method in ("auto", SOCRATES) else methods_in(spec.method)
        keys = {name: f"settings.{name}" for name in spec.settings}
        for name, key in (keys | dict.fromkeys(scheduled, "method")).items():
            if name in ("auto", SOCRATES):
                known = ", ".join(names("method"))
                raise InputError(f"{key}: {name} stands alone. Name one of {known}.")
            with error_prefix(f"{key}: "):
                method = find_method(name)
            validated(method.settings, spec.settings.get(name, {}), f"settings.{name}")
            if method.check:
                method.check(setup.problem)

    def notes_on_keys(self, setup: Setup, study: StudyInput) -> list[str]:
        """Return notes on keys with no effect, and on a baseline that cannot be picked."""
        notes = notes_on_unused(self.unused_keys(setup), study.keys, study.file_keys)
        return [*notes, *baseline_notes(setup.spec, setup.problem.space)]

    def try_simulator(self, setup: Setup, runner: Runner) -> list[str]:
        """Run a few samples at the start design, outside the budget. No method is told of them."""
        count = min(_TRIAL_SAMPLES, setup.problem.descent.samples)
        outcome = _run_samples(setup, runner, count)
        cause = (outcome.error or "").partition("\n")[0]
        if cause.startswith(("inputs returned ", "simulate returned ", "loss returned ")):
            if " for some samples" not in cause or cause.startswith("inputs"):
                raise InputError(cause)
            if setup.problem.descent.start:
                raise InputError(f"At the start design, {cause[:-1]}, or start elsewhere.")
        if outcome.arrays is None:
            return [f"Warning: a trial of {count} samples failed with {outcome.error}"]
        # Square outputs for two numbers of samples mean that a column was broadcast against a row.
        if _is_square(outcome) and _is_square(_run_samples(setup, runner, count + 1)):
            raise InputError(
                f"simulate returned shape ({count}, {count}) for {count} samples. {BROADCAST_HINT}"
            )
        self.check_samples(setup, unpack_samples(outcome.arrays))
        return []

    def check_samples(self, setup: Setup, samples: Mapping[str, Floats]) -> None:
        """Raise `InputError` if the kind's methods cannot use samples like these."""
        return

    def store(self, journal: Journal, setup: Setup) -> None:
        """Add any samples and policies to the study's record, so a resume needs no policy file."""
        descent = setup.problem.descent
        if descent.samples or descent.policies:
            stored = {"samples": descent.samples, "average": descent.average}
            study = journal.get("study", "") or {}
            study["descent"] = stored | {"policies": dict(descent.policies)}
            journal.put("study", "", study)

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> Kind:
        """Return the kind that the stored study's method and simulator call for."""
        stored = (journal.get("study", "") or {}).get("descent", {})
        return cls.chosen(spec, stored.get("samples", 0), stored)

    def amended(self, spec: StudySpec) -> Kind:
        """Return the kind that the amended method calls for."""
        return self.chosen(spec, self.stored_descent.get("samples", 0), self.stored_descent)

    def reopen(self, setup: Setup, journal: Journal, simulator: Simulator | World | None) -> Setup:
        """Load the simulator, which must be sampled if and only if it was before."""
        if not (journal.get("study", "") or {})["told"]:
            setup = super().reopen(setup, journal, simulator)
        builtin = load_builtin(setup.spec.simulator) if setup.spec.simulator.builtin else None
        policies = self.stored_descent.get("policies", {})
        problem = _with_simulator_details(setup.problem, setup.simulator, builtin, policies)
        was_sampled = bool(self.stored_descent.get("samples"))
        if setup.simulator and bool(problem.descent.samples) != was_sampled:
            wanted = "a simwright.Sampled" if was_sampled else "a plain function"
            raise InputError(f"The run began with {wanted} for its simulator. Give it that again.")
        kind = self.chosen(setup.spec, problem.descent.samples, self.stored_descent)
        setup = replace(setup, kind=kind, problem=problem)
        return replace(setup, problem=kind.prepare_problem(setup, setup.folder or Path()))


def _check_takes_risk(setup: Setup) -> None:
    """Raise `InputError` if the study's simulator or method cannot serve its risk measure."""
    spec, text = setup.spec, setup.problem.measures[0].text
    if setup.problem.descent.samples:
        raise InputError(
            f"{text} is taken over replications, and each replication of a sampled simulator is "
            "already a mean of its samples. Give a plain function that simulates one case."
        )
    if spec.method != "auto" and {*methods_in(spec.method)} != {DEFAULT_METHOD}:
        raise InputError(
            f"method is {spec.method!r}, which compares means, so it cannot search for {text}. "
            f'Use "auto" or "{DEFAULT_METHOD}".'
        )


def resolve_variables(
    spec: StudySpec, supplier: Builtin | World | None
) -> tuple[StudySpec, Problem]:
    """Return the study as the journal keeps it, and its problem.

    A built-in problem or a world supplies variables and an objective, which the study may narrow.
    """
    if supplier:
        for name in spec.variables:
            if name not in supplier.variables:
                hint = suggest(name, supplier.variables)
                raise InputError(f"variables.{name}: the problem has no such variable. {hint}")
        variables = {**supplier.variables, **spec.variables}
        spec = with_builtin_defaults(supplier, spec).model_copy(update={"variables": variables})
    if spec.baseline is not None:
        spec = spec.model_copy(update={"variables": labelled_for_baseline(spec)})
    spec = with_names_quoted(spec)
    problem = build_problem(spec)
    resolved: Json = {
        "variables": {name: write_variable(v) for name, v in problem.space.variables.items()},
        "batch": spec.batch_to_store,
    }
    if spec.baseline is not None:
        resolved["baseline"] = read_baseline(spec.baseline, problem.space)
    return spec.model_copy(update=resolved), problem


def default_method(spec: StudySpec) -> str:
    """Return the method that a planned search runs until rehearsal chooses a schedule."""
    return SOCRATES_ALGORITHMS[0] if spec.method == SOCRATES else DEFAULT_METHOD


def unused_without_planning(
    spec: StudySpec, reason: str, also_used: tuple[str, ...] = ()
) -> Iterator[UnusedKey]:
    """Yield the keys that have no effect on a search that is not planned, for that `reason`."""
    for_formulas = None
    if spec.has_risk:
        reason = "replicas predict means, so a study of risk is not planned"
    elif spec.method != "auto" and len(spec.objectives) < 2:
        reason = f"only the methods auto and socrates are planned, and the method is {spec.method}"
        for_formulas = f"only the method auto uses it, and the method is {spec.method}"
    if spec.planning == "thorough":
        yield UnusedKey("planning", reason, refused=True)
    if spec.metric_weights != MetricWeights():
        yield UnusedKey("metric_weights", reason, refused=True)
    if spec.model:
        yield UnusedKey("model", reason)
    yield from unused_formulas(spec, for_formulas or reason)
    yield from unused_settings(spec, (DEFAULT_METHOD, *also_used))


def unused_formulas(spec: StudySpec, reason: str) -> Iterator[UnusedKey]:
    """Yield the keys with formulas, for a search that replicas do not steer."""
    return (UnusedKey(key, reason) for key in FORMULA_KEYS if getattr(spec, key) is not None)


def as_sampled(simulator: Simulator | None) -> Sampled | None:
    """Return the simulator as a `Sampled`, or None if it is a plain one."""
    loaded = simulator.loaded() if isinstance(simulator, PythonFunction) else simulator
    return loaded if isinstance(loaded, Sampled) else None


def in_simulator_folder(
    function: Callable[..., Any], simulator: Simulator | None
) -> Callable[..., Any]:
    """Wrap a function of the user's file so that it finds the modules and data beside that file."""
    if not isinstance(simulator, PythonFunction):
        return function

    def call(*arguments: Any) -> Any:
        with simulator.surroundings(), PrintsToStderr():
            return function(*arguments)

    return call


def _with_simulator_details(
    problem: Problem, simulator: Simulator | None, builtin: Builtin | None, policies: dict[str, str]
) -> Problem:
    """Add a sampled simulator's loss, and a built-in problem's hints, to the problem."""
    descent = DescentInputs(policies=policies)
    if sampled := as_sampled(simulator):
        if problem.other_objectives:
            raise InputError(
                "A sampled simulator gives only its loss, so it cannot have several objectives. "
                "Give a plain function that returns each of them."
            )
        if problem.targets[1:]:
            raise InputError(
                f"constraints: {problem.targets[1]!r} is not a variable, and a sampled simulator "
                f"gives only its objective, {problem.objective}. Add a penalty to the loss instead."
            )
        loss = in_simulator_folder(sampled.loss, simulator)
        descent = replace(descent, samples=int(sampled.samples), average=sampled.average, loss=loss)
    if builtin:
        same_goal = (problem.objective, problem.maximize) == (builtin.objective, builtin.maximize)
        target = builtin.target if same_goal else None
        descent = replace(
            descent, radius=builtin.radius, rate=builtin.rate, points=builtin.points, target=target
        )
    return replace(problem, descent=descent)


def _run_samples(setup: Setup, runner: Runner, count: int) -> Outcome:
    design = setup.problem.descent.start or setup.problem.space.middle()
    (outcome,) = runner.run([Job(0, design, derive_seed(setup.spec.seed, "trial"), True, count)])
    return outcome


def _is_square(outcome: Outcome) -> bool:
    shape = unpack_samples(outcome.arrays)["outputs"].shape if outcome.arrays else ()
    return len(shape) == 2 and shape[0] == shape[1]
