"""The contract that every kind of study fulfils, and the registry of kinds.

A kind of study has three parts, and shared code reaches all of them through this module:

- a `Kind`, in `kinds/<name>/kind.py`, which reads the study's keys, shares out the budget, and
  stores what a resume needs;
- a graph module, in `graphs/<name>/`, with `describe(setup)`, which returns the lines of the plan,
  its `WORKFLOW`, which leaves the answer in the journal, and `open_graph(run)`, which starts it;
- a `Presenter` (see `report/presenter.py`), which turns a stored run into a page and tables.

Everything else is shared: the journal, the driver, workers, resuming, the commands and the tools.
"""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from simwright.agents.roles.replaced import UserRoles
from simwright.core.answer import SummaryFacts
from simwright.core.budget import Budget
from simwright.core.contract import Json, Result, Simulator
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.rounds import CAST
from simwright.core.variables import Design, Text, Variable
from simwright.core.world import World
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.execution.jobs import Runner
from simwright.runtime.given_formulas import FROM_PYTHON, Approximation
from simwright.runtime.journal import Journal
from simwright.runtime.output_changes import Change, Confirmed, from_replications
from simwright.runtime.simulators import load_builtin, load_user_simulator
from simwright.runtime.spec import (
    SimulatorSpec,
    StudySpec,
    has_text,
    stated_measures,
    stated_objectives,
    validated,
)
from simwright.runtime.text_files import stated_encoding
from simwright.runtime.unused_keys import notes_on_unused, unused_workers

# The study keys whose value may be a path, a list of rows or a data frame.
TABLE_KEYS = ("alternatives", "contexts", "field_data")
_KIND_RECORD = "kind"


@dataclass(frozen=True)
class StudyInput:
    """A study as the user gave it, before it is checked.

    `keys` includes any overrides, and `file_keys` holds only those that came from a study file.
    Paths in the keys start from `folder`. `simulator` is the object that was passed from Python.
    """

    keys: Json
    folder: Path
    simulator: Simulator | World | None = None
    prompts: PromptSet = SHIPPED
    file_keys: Json = field(default_factory=dict)
    roles: UserRoles = field(default_factory=UserRoles)

    def spec(self, without: Sequence[str] = (), **replaced: Any) -> StudySpec:
        """Validate the keys, apart from those in `without`, which the kind reads itself."""
        keys = {key: value for key, value in self.keys.items() if key not in without}
        spec = validated(StudySpec, keys | replaced)
        sources = spec.simulator.sources
        if len(sources) > 1:
            raise InputError(f"simulator has both {' and '.join(sources)}. Keep one.")
        if self.simulator and sources:
            raise InputError(f"simulator.{sources[0]} names a second simulator. Remove it.")
        return spec


@dataclass(frozen=True)
class Setup:
    """A checked study that is ready to run.

    `spec` has the keys that a built-in problem supplies filled in. `path` and `source` are the
    study file and its keys as they were read, if there was a file.
    """

    kind: "Kind"
    spec: StudySpec
    problem: Problem
    history: list[Result] = field(default_factory=list)
    simulator: Simulator | None = None
    notes: list[str] = field(default_factory=list)
    path: Path | None = None
    source: Json = field(default_factory=dict)
    prompts: PromptSet = SHIPPED
    roles: UserRoles = field(default_factory=UserRoles)
    approximation: Approximation | None = None
    # When this process began to read the study, by `time.monotonic`. A time limit counts from then.
    started: float = field(default_factory=time.monotonic, compare=False)

    @property
    def folder(self) -> Path | None:
        """The folder of the study file, if there is one."""
        return self.path.parent if self.path else None

    @property
    def passed_approximation(self) -> object:
        """The approximation, if it is a Python object that a resume must be given again."""
        passed = self.approximation and self.spec.approximation == FROM_PYTHON
        return self.approximation.function if self.approximation and passed else None

    def budget(self, total: int) -> Budget:
        """Share `total` replications among the phases. Raises `InputError` if they are too few."""
        return self.kind.budget(self, total)

    @cached_property
    def complete_rows(self) -> int:
        """The number of history rows that lie within the bounds and hold every needed output."""
        points, outputs = self.problem.table(self.history)
        complete = ~np.isnan([outputs[name] for name in self.problem.targets]).any(axis=0)
        return int((complete & ((points >= 0) & (points <= 1 + 1e-9)).all(axis=1)).sum())


@dataclass(frozen=True)
class AnswerDetails:
    """Fields and notes that a kind adds to the answer, even while the run is unfinished."""

    fields: Json = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    facts: SummaryFacts = field(default_factory=SummaryFacts)


class AgentSummary(NamedTuple):
    """The agents that play a study's rounds. With memory, a round depends on the ones before it."""

    number: int
    use_models: bool
    have_memory: bool


class Kind(ABC):
    """One kind of study. An instance holds what its study has beyond the `StudySpec`.

    A new kind must supply `name`, `graph`, `read`, `problem`, `budget` and `check_methods`. All
    else has a default.
    """

    name: ClassVar[str]
    # The module with `describe` and `WORKFLOW`, and the "module:class" of the presenter.
    graph: ClassVar[str]
    presenter: ClassVar[str] = "simwright.report.presenter:Presenter"
    # The "module:function" of a context manager that takes `(setup, run, runner, progress)` and
    # yields the driver's `Evaluator`. The runner is None unless the kind `calls_simulator`.
    evaluator: ClassVar[str] = "simwright.runtime.evaluators.simulator:open_simulator"
    # A resume repeats a run's steps and finds their results in the journal, which works only while
    # the steps stay the same. Raise the version with any change that would make the kind take other
    # steps. An unfinished run of an earlier version then goes on from its results in a new segment.
    version: ClassVar[int] = 1
    # What the budget counts, and what messages call the simulator.
    unit: ClassVar[str] = "replication"
    simulator_noun: ClassVar[str] = "simulator"
    # The study keys that may change while a run is under way.
    amendable_keys: ClassVar[tuple[str, ...]] = ("budget", "confirm", "description")
    # Those of the keys for ending a run early that the kind's workflow obeys.
    stopping_keys: ClassVar[tuple[str, ...]] = ()
    supports_ask_and_tell: ClassVar[bool] = False
    accepts_failure_value: ClassVar[bool] = False
    accepts_several_objectives: ClassVar[bool] = False
    accepts_risk: ClassVar[bool] = False
    accepts_text: ClassVar[bool] = False
    # Whether the journal keeps those of a simulator's outputs that are text.
    keeps_text_outputs: ClassVar[bool] = False
    # Whether a replication is a call of `Setup.simulator`.
    calls_simulator: ClassVar[bool] = True
    # Whether designs are free points of the space that `[variables]` and `constraints` state.
    searches_variables: ClassVar[bool] = False
    # Whether a later segment carries on the earlier search, instead of starting one of its own.
    continues_search: ClassVar[bool] = False
    # Whether `read` checks the names of the outputs, so that the study tools need not guess them.
    checks_outputs: ClassVar[bool] = False
    # The budget that the study tools give a draft that states none.
    default_budget: ClassVar[int] = 100

    @classmethod
    def of(cls, kind: "Kind") -> Self:
        """Return `kind` with this class as its type, for code that serves only this kind."""
        assert isinstance(kind, cls), f"the study is a {kind.name}, and not a {cls.name}"
        return kind

    @classmethod
    def models_designs(cls) -> bool:
        """Return whether each result is an independent replication that a model can place."""
        return cls.searches_variables and cls.calls_simulator

    # Reading a new study

    @classmethod
    def check_objectives(cls, keys: Json) -> None:
        """Raise `InputError` for several objectives or a risk measure, if the kind takes none."""
        if not cls.accepts_risk and (measures := stated_measures(keys)):
            raise InputError(
                f"{measures[0][:200]!r} has a risk measure, and a study of the kind {cls.name} "
                "compares only means. Search over variables with the default method, or use the "
                "mean of an output, such as one that is 1 after a bad event and otherwise 0."
            )
        objectives = stated_objectives(keys)
        if len(objectives) > 1 and not cls.accepts_several_objectives:
            raise InputError(
                f"minimize and maximize name {len(objectives):,} objectives, and a study of the "
                f"kind {cls.name} takes one. Keep one, and bound the others in constraints or "
                "return a weighted sum of them."
            )

    @classmethod
    @abstractmethod
    def read(cls, study: StudyInput) -> Setup:
        """Check the study's keys and load what they name. Raises `InputError` for bad input."""

    def setup(self, study: StudyInput, spec: StudySpec, notes: Sequence[str] = ()) -> Setup:
        """Build the `Setup`, with its problem and its simulator. Most kinds end `read` with it."""
        spec = spec.model_copy(update={"batch": spec.batch_to_store})
        problem = self.problem(spec)
        simulator = study.simulator or self.load_simulator(spec, problem, study.folder)
        assert not isinstance(simulator, World), "a kind with a world makes its own setup"
        return Setup(self, spec, problem, simulator=simulator, notes=[*notes])

    @abstractmethod
    def problem(self, spec: StudySpec) -> Problem:
        """Return the objective, and the space of all that the simulator may be given."""

    @abstractmethod
    def budget(self, setup: Setup, total: int) -> Budget:
        """Share `total` replications among the phases. Raises `InputError` if they are too few."""

    @abstractmethod
    def check_methods(self, setup: Setup) -> None:
        """Raise `InputError` for a method or a setting that is unknown or does not suit."""

    def check_stopping(self, spec: StudySpec) -> None:
        """Raise `InputError` if the study has a rule for ending early that the kind cannot obey."""
        takers = {"time_limit": "a search or a selection", "min_gain": "a search"}
        for key, taker in takers.items():
            if getattr(spec, key) and key not in self.stopping_keys:
                raise InputError(
                    f"{key} does not go with a study of the kind {self.name}, only with {taker}. "
                    "Remove it, and bound the run by its budget."
                )

    def check_endpoints(self, setup: Setup, stored_study: Json | None = None) -> None:
        """Raise `InputError` unless the study may call its models, and has their keys."""
        if setup.spec.model:
            setup.spec.model.read_key()

    def notes_on_keys(self, setup: Setup, study: StudyInput) -> list[str]:
        """Return a note for each key that has no effect, or raise `InputError` to refuse one."""
        return notes_on_unused(unused_workers(setup.spec), study.keys, study.file_keys)

    def role_names(self) -> list[str]:
        """Return the names of the roles that a user may replace."""
        return []

    def prompts_in_use(self, setup: Setup, folder: Path) -> set[str]:
        """Return the names of the prompts that the study will send. Errors name `folder`."""
        return set()

    def load_simulator(
        self, spec: StudySpec, problem: Problem, folder: Path | None
    ) -> Simulator | World | None:
        """Load what `[simulator]` names. With no `folder`, the user's files cannot be reached."""
        if builtin := load_builtin(spec.simulator):
            return builtin.simulate
        with stated_encoding(spec.encoding) if spec.encoding else contextlib.nullcontext():
            return load_user_simulator(spec.simulator, folder, problem) if folder else None

    def user_code(self, setup: Setup) -> Simulator | World | None:
        """Return what the replications run, or None if this process does not have it."""
        return setup.simulator

    def try_simulator(self, setup: Setup, runner: Runner) -> list[str]:
        """Try a sampled simulator on a few samples. Raises `InputError`, or returns any warning."""
        return []

    @property
    def listed_designs(self) -> int:
        """The number of designs that the first replications go through, if they are listed."""
        return 0

    # For the study tools

    @classmethod
    def supplied_variables(
        cls, simulator: SimulatorSpec, folder: Path
    ) -> Mapping[str, Variable | Text]:
        """Return the variables that the simulator brings. This may import the user's code."""
        builtin = load_builtin(simulator)
        return builtin.variables if builtin else {}

    @property
    def designs_by_row(self) -> dict[int, Design]:
        """The designs from which the study picks one, by row number, if they are listed."""
        return {}

    @property
    def picks_design(self) -> bool:
        """Whether the answer is one design, which can be simulated and compared with another."""
        return self.searches_variables or bool(self.designs_by_row)

    @property
    def agents(self) -> AgentSummary | None:
        """The agents of a loaded study, if agents play it."""
        return None

    def model_settings(self, journal: Journal | None = None) -> Json:
        """Return any settings of models beyond the study's keys, as loaded or as in `journal`."""
        return {}

    # Storing and resuming

    def stored(self) -> Json:
        """Return what the journal must keep so that `restore` needs none of the user's files."""
        return {}

    def store(self, journal: Journal, setup: Setup) -> None:
        """Write the kind to the journal. Each resume calls this again, and the first copy stays."""
        if journal.get(_KIND_RECORD, "") is None:
            journal.put(_KIND_RECORD, "", {"name": self.name, "own": self.stored()})

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> "Kind":
        """Return the kind as `store` left it, without loading any of the user's code."""
        return cls()

    def take_own_keys(self, keys: Json, journal: Journal) -> Json:
        """Keep those keys of a resume that the study's spec has no place for. Return the others."""
        return keys

    def reopen(self, setup: Setup, journal: Journal, simulator: Simulator | World | None) -> Setup:
        """Complete a stored run's setup with the `simulator` given, or else the study's own.

        The notes of the result tell the user what has changed since the run began.
        """
        simulator = simulator or self.load_simulator(setup.spec, setup.problem, setup.folder)
        assert not isinstance(simulator, World), "a kind with a world reopens it itself"
        return replace(setup, simulator=simulator)

    def note_on_workers(self, spec: StudySpec) -> str | None:
        """Return what to tell a user who resumes with more workers than the run can use."""
        if (batch := spec.batch) is None or spec.workers <= batch:
            return None
        return (
            f"The run keeps its batch of {batch}, so no more replications than that run at once. "
            "To use more workers, start a new run with them."
        )

    def amended(self, spec: StudySpec) -> "Kind":
        """Return the kind as it is under an amended study."""
        return self

    def check_new_constraints(self, first: Sequence[str], new: Sequence[str]) -> None:
        """Raise `InputError` if a run that began with the `first` constraints cannot take `new`."""
        return

    # Answering

    def compared_with(self, journal: Journal, spec: StudySpec) -> Design | None:
        """Return the design that the pick is compared with, if there is one."""
        return spec.baseline

    def answer_details(self, journal: Journal, spec: StudySpec, finished: bool) -> AnswerDetails:
        """Return what the kind adds to the answer that its graph left in the journal."""
        return AnswerDetails()

    def estimate_outputs(self, confirmed: Confirmed) -> dict[str, Change]:
        """Estimate every output at the pick and at any baseline, from the confirmation."""
        return from_replications(confirmed)


def stored_data(journal: Journal) -> Json:
    """Return what `Kind.stored` gave when the run began."""
    return dict((journal.get(_KIND_RECORD, "") or {})["own"])


class KindEntry(NamedTuple):
    """The "module:class" of a kind, and the study keys that only it reads.

    The first key *marks* the kind: a study that sets it is of this kind. If its table takes the
    place of `[simulator]`, `code_key` is the key in that table which names the user's code.
    `several` is the kind that takes its place in a study with several objectives.
    """

    path: str
    keys: tuple[str, ...] = ()
    code_key: str | None = None
    several: str | None = None


# A kind is imported only when a study needs it. If a study marks several, the first one wins.
KINDS = {
    "tree": KindEntry("simwright.kinds.tree.kind:TreeKind", ("tree",), code_key="game"),
    "calibration": KindEntry(
        "simwright.kinds.calibration.kind:CalibrationKind", ("parameters", "field_data")
    ),
    "contexts": KindEntry(
        "simwright.kinds.contexts.kind:ContextsKind", ("contexts", "alternatives")
    ),
    "selection": KindEntry(
        "simwright.kinds.selection.kind:SelectionKind",
        ("alternatives", "predictions", "confidence", "tolerance"),
        several="front-selection",
    ),
    "front-selection": KindEntry("simwright.kinds.selection.front:FrontSelectionKind"),
    "front": KindEntry("simwright.kinds.front.kind:FrontKind"),
    "world": KindEntry("simwright.kinds.world.kind:WorldKind"),
    # No study is of this kind by its keys. `simwright.play` asks for it.
    "play": KindEntry("simwright.kinds.world.play:PlayKind"),
    "text": KindEntry("simwright.kinds.text.kind:TextKind"),
    "text-world": KindEntry("simwright.kinds.world.text:TextWorldKind"),
    "descent": KindEntry("simwright.kinds.descent.kind:DescentKind"),
    "search": KindEntry("simwright.kinds.search.kind:SearchKind"),
    # No study is of this kind by its keys. `simwright.optimizer_tools` asks for it.
    "optimizers": KindEntry("simwright.kinds.optimizers.kind:OptimizersKind"),
}
# No key marks these. The first that accepts the study's method and simulator takes it.
UNMARKED_KINDS = ("front", "descent", "search")
# The keys that only a world takes, and the keys that are written as TOML tables.
_WORLD_KEYS = ("personas", "population", "agents", "stand_ins", "endpoints")
_TOML_TABLES = ("tree", "parameters")


def kind_named(name: str) -> type[Kind]:
    """Import and return the class of a kind."""
    if name not in KINDS:
        raise InputError(
            f"The run is a study of {name}, which needs a newer Simwright. Upgrade it."
        )
    kind: type[Kind] = resolve_name(KINDS[name].path)
    return kind


def marking_keys() -> list[str]:
    """Return the study keys that each mark a kind."""
    return [entry.keys[0] for entry in KINDS.values() if entry.keys]


def simulator_tables() -> dict[str, str]:
    """Return the tables that take the place of `[simulator]`, each with its key for the code."""
    return {entry.keys[0]: entry.code_key for entry in KINDS.values() if entry.code_key}


def marked_kind(keys: Json) -> str | None:
    """Return the name of the first kind that one of the study's keys marks."""
    for name, entry in KINDS.items():
        if entry.keys and keys.get(entry.keys[0]) is not None:
            return name
    return None


def kind_of_study(study: StudyInput) -> type[Kind]:
    """Return the kind that reads the study. Raises `InputError` for a key of another kind."""
    keys = {key for key, value in study.keys.items() if value is not None}
    name = marked_kind(study.keys)
    mark = KINDS[name].keys[0] if name else None
    _refuse_keys_of_other_kinds(keys, name)
    table = study.keys.get("simulator")
    if isinstance(study.simulator, World) or (isinstance(table, dict) and "world" in table):
        if mark:
            raise InputError(f"A world is searched over its variables. Remove {mark}.")
        return kind_named("world")
    if has_text(study.keys.get("variables")):
        if mark:
            raise InputError(
                f"{mark} does not go with a text variable. Remove one of them. To compare texts "
                "that you have, list them as the variable's candidates."
            )
        name = "text"
    for key in (*_WORLD_KEYS, "start") if mark else _WORLD_KEYS:
        if key in keys:
            hint = " To compare with a design, give it as baseline." if key == "start" else ""
            raise InputError(f"{key} is for worlds of agents, and the study names none.{hint}")
    if len(stated_objectives(study.keys)) > 1:
        name = KINDS[name].several or name if name else "front"
    kind = kind_named(name or UNMARKED_KINDS[-1])
    if "failure_value" in keys and not kind.accepts_failure_value:
        raise InputError(
            f"failure_value does not go with {mark}. Remove it, and have the simulator catch the "
            "failure and return the value that it should count as."
        )
    return kind


def _refuse_keys_of_other_kinds(keys: set[str], marked: str | None) -> None:
    allowed = KINDS[marked].keys if marked else ()
    for other in reversed(KINDS.values()):
        for key in other.keys:
            if key not in keys or key in allowed:
                continue
            if marked:
                raise InputError(f"{key} does not go with {allowed[0]}. Remove one of them.")
            needed = f"[{other.keys[0]}]" if other.keys[0] in _TOML_TABLES else other.keys[0]
            raise InputError(f"{key} is for a study with {needed}, and this one has none.")


def kind_of_run(journal: Journal, spec: StudySpec) -> Kind:
    """Return the kind that a stored run began with."""
    if record := journal.get(_KIND_RECORD, ""):
        return kind_named(record["name"]).restore(journal, spec)
    # The journal names only the kinds that a key marks. A world is known by its cast.
    return kind_named("world" if journal.count(CAST) else UNMARKED_KINDS[-1]).restore(journal, spec)
