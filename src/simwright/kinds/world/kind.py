"""The kind of study whose simulator is a world of agents. Its budget counts rounds."""

import copy
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from typing import cast as cast_type

from pydantic import ValidationError

from simwright.agents.roles.replaced import UserRoles
from simwright.agents.worlds.replaced import replaceable_names
from simwright.core.answer import SummaryFacts
from simwright.core.budget import Budget, share_rounds
from simwright.core.checks import check_format
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.model_settings import ModelSettings, caps_alone, has_only_caps
from simwright.core.persona import CAST_FORMAT, RULE, CastList
from simwright.core.problem import Problem
from simwright.core.registry import find_method
from simwright.core.rounds import CAST, WorldTask
from simwright.core.schedule import methods_in
from simwright.core.variables import Design, Text, Variable
from simwright.core.world import World
from simwright.kinds.world.action_counts import count_actions
from simwright.kinds.world.outline import world_outline
from simwright.kinds.world.resumed_cast import with_current_models
from simwright.runtime.journal import Journal
from simwright.runtime.kind import AgentSummary, AnswerDetails, Kind, Setup, StudyInput, kind_named
from simwright.runtime.output_changes import Change, Confirmed
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.personas.cast import read_cast
from simwright.runtime.personas.models import check_endpoints, check_stored_endpoints
from simwright.runtime.problem_spec import (
    baseline_notes,
    build_problem,
    check_names,
    nearest_allowed,
    refuse_nonlinear,
    refuse_special,
)
from simwright.runtime.simulators import refuse_unknown
from simwright.runtime.spec import SimulatorSpec, StudySpec, explain_errors, validated
from simwright.runtime.unused_keys import UnusedKey, notes_on_unused, unused_settings
from simwright.runtime.variable_search import resolve_variables
from simwright.runtime.worlds import LoadedWorld, load_world, play_trial_round
from simwright.runtime.written_choices import check_known_to_world

# The prompt that each method with a language model sends.
_METHOD_PROMPTS = {
    "solver": "design_solver",
    "solver-cot": "design_solver",
    "designer": "design_designer",
}


@dataclass(frozen=True)
class WorldSetup:
    """A loaded world, its cast, and the rows of the user's table of lab results, if any.

    `caps` is a `[model]` table that names no model. It is None unless the run has other calls to
    cap: those of tools, or of the user's own agents.
    """

    source: LoadedWorld
    cast: CastList
    lab: list[Json] | None = None
    caps: Json | None = None

    def caps_for(self, roles: UserRoles) -> ModelSettings | None:
        """Return the caps of a run with no model. Rules' tools have none unless they are given."""
        return caps_alone(self.caps or {}) if self.caps or roles else None

    @property
    def world(self) -> World:
        """The world itself."""
        return self.source.world

    @property
    def has_models(self) -> bool:
        """Whether a language model decides for any agent."""
        personas = self.cast.personas
        roles = {persona.role for persona in personas}
        others = (model for role, model in self.cast.models.items() if role not in roles)
        return any(model != RULE for model in (*others, *(p.model for p in personas)))

    @cached_property
    def lab_designs(self) -> list[Design]:
        """The designs that the lab's subjects played."""
        if not self.lab:
            return []
        from simwright.kinds.world.lab import lab_designs

        return lab_designs(self.lab)

    def task(self, spec: StudySpec, problem: Problem, rounds: int, ask_model: Any) -> WorldTask:
        """Return what an optimiser is told. It gets `ask_model` only if the study has a model."""
        world, start = self.world, dict(spec.start or {})
        ask_model = ask_model if spec.model else None
        return WorldTask(problem, start, rounds, world.one_shot, world.score_uses_design, ask_model)


class WorldKind(Kind):
    """A search over the variables of a world.

    `loaded` is None for a run that is only being read, since reading imports no user code.
    `has_model_table` says whether the study has a `[model]` table of its own.
    """

    name = "world"
    graph = "simwright.graphs.world.graph"
    presenter = "simwright.kinds.world.report:WorldPresenter"
    evaluator = "simwright.graphs.world.round:open_world"
    version = 3
    unit = "round"
    simulator_noun = "world"
    amendable_keys = (
        *Kind.amendable_keys,
        *("method", "settings", "constraints", "variables", "baseline"),
    )
    calls_simulator = False
    searches_variables = True
    continues_search = True
    default_budget = 1000

    def __init__(self, loaded: WorldSetup | None = None, *, has_model_table: bool = False) -> None:
        self.loaded, self._has_model_table = loaded, has_model_table
        self._new_caps: Json = {}

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Load the world, play a trial round with no model, and read the cast."""
        caps = study.keys["model"] if has_only_caps(study.keys.get("model")) else None
        study = replace(study, keys=study.keys | {"model": None}) if caps else study
        keys, folder = study.keys, study.folder
        if keys.get("failure_value") is not None:
            raise InputError(
                "failure_value does not go with a world, since a failed round leaves no state to "
                "go on from. Remove it."
            )
        spec = study.spec(without=("personas", "agents", "start", "baseline", "history"))
        source = _find_world(spec, study.simulator, folder)
        world = source.world
        if study.roles or any(role.tools for role in world.roles.values()):
            caps = _checked_caps(caps or {})
        elif caps:
            validated(ModelSettings, caps, "model")  # This asks for the model's name.
        spec, problem = resolve_variables(validated(StudySpec, _storable(keys, world)), world)
        # Only now is it known whether the world has a text variable, which needs another kind.
        has_own_kind = problem.space.texts and not cls.accepts_text
        reader = cast_type(type[WorldKind], kind_named("text-world")) if has_own_kind else cls
        check_known_to_world(world, reader.searchable(problem).space)
        # Before the cast is read, since a misspelt role may be left with no one to play it.
        study.roles.check_names(reader.replaceable(world) if study.roles else [])
        start, agents = _start_design(spec, problem, world), keys.get("agents")
        trial_notes: list[str] = []
        with source.within(), PrintsToStderr():
            outputs = play_trial_round(world, start, problem, trial_notes)
            check_names(problem, outputs, complete=bool(outputs))
            cast, model, notes = read_cast(
                world,
                keys.get("personas"),
                agents,
                spec.model,
                folder,
                prompts=study.prompts,
                replaced=study.roles,
                population=spec.population,
            )
        lab, lab_notes = _read_lab(world, folder)
        notes = [*notes, *trial_notes, *lab_notes, *_notes_on_simulator_keys(spec)]
        kind = reader(
            WorldSetup(source, cast, lab, caps), has_model_table=keys.get("model") is not None
        )
        resolved = {"start": start, "model": model or spec.model, "agents": agents}
        return Setup(kind, spec.model_copy(update=resolved), problem, notes=notes)

    def problem(self, spec: StudySpec) -> Problem:
        """Return the problem that the world's variables and objective state."""
        return self.searchable(build_problem(spec))

    @staticmethod
    def searchable(problem: Problem) -> Problem:
        """Return the problem, unless a world's methods, which follow slopes, cannot search it."""
        refuse_special(problem.space.variables, "a world")
        refuse_nonlinear(problem.space, "a world")
        return problem

    @staticmethod
    def replaceable(world: World) -> list[str]:
        """Return the names of the roles that a user may replace in a study of this world."""
        return replaceable_names(world)

    def budget(self, setup: Setup, total: int) -> Budget:
        """Share the rounds among the search, the confirmation and the lab's designs."""
        # Without its world, a run is only asked what a confirmation costs, which needs no lab.
        spec, lab_designs = setup.spec, len(self.loaded.lab_designs) if self.loaded else 0
        spec.check_confirm()
        has_baseline = spec.baseline is not None
        return share_rounds(total, spec.confirm, baseline=has_baseline, lab_designs=lab_designs)

    def check_methods(self, setup: Setup) -> None:
        """Check each method of the schedule, and each method that has settings."""
        if self.loaded is None:
            return
        spec = setup.spec
        scheduled = ["auto"] if spec.method == "auto" else methods_in(spec.method)
        task = self.loaded.task(spec, setup.problem, spec.budget, lambda *_: None)
        keys = {name: f"settings.{name}" for name in spec.settings}
        for name, key in (keys | dict.fromkeys(scheduled, "method")).items():
            with error_prefix(f"{key}: "):
                method = find_method(name, self.name)
                if method.check and name in scheduled:
                    method.check(task)
            validated(method.settings, spec.settings.get(name, {}), f"settings.{name}")

    def check_endpoints(self, setup: Setup, stored_study: Json | None = None) -> None:
        """Refuse an endpoint or a key that a persona names and the study does not."""
        if self.loaded is None:
            super().check_endpoints(setup)
        elif stored_study is None:
            check_endpoints(setup.spec, self.loaded.cast, model_from_study=self._has_model_table)
        else:
            check_stored_endpoints(stored_study, setup.spec, self.loaded.cast)

    def notes_on_keys(self, setup: Setup, study: StudyInput) -> list[str]:
        """Return notes on keys with no effect, and on a baseline that cannot be picked."""
        notes = notes_on_unused(_unused_keys(setup.spec, study.keys), study.keys, study.file_keys)
        return [*notes, *baseline_notes(setup.spec, setup.problem.space)]

    def role_names(self) -> list[str]:
        """Return the world's roles and seats."""
        return replaceable_names(self.loaded.world) if self.loaded else []

    def prompts_in_use(self, setup: Setup, folder: Path) -> set[str]:
        """Return the prompts of the agents, and of any method that asks a model for designs."""
        from simwright.runtime.prompt_use import agent_templates_in_use

        loaded, spec = world_setup(setup), setup.spec
        methods = methods_in(spec.method) if spec.model and spec.method != "auto" else []
        names = {_METHOD_PROMPTS[method] for method in methods if method in _METHOD_PROMPTS}
        cast = _as_prompted(loaded, setup.roles)
        return names | agent_templates_in_use(setup.prompts, loaded.world, cast, folder)

    def load_simulator(self, spec: StudySpec, problem: Problem, folder: Path | None) -> World:
        """Load the world that the study names."""
        return _find_world(spec, None, folder or Path.cwd()).world

    def user_code(self, setup: Setup) -> World | None:
        """Return the world, if this process has it."""
        return self.loaded.world if self.loaded else None

    @classmethod
    def supplied_variables(
        cls, simulator: SimulatorSpec, folder: Path
    ) -> Mapping[str, Variable | Text]:
        """Return the world's variables."""
        options = simulator.model_extra or {}
        return load_world(simulator.world or "", options, folder).world.variables

    @property
    def agents(self) -> AgentSummary | None:
        """The world's agents, if this process has loaded it."""
        if self.loaded is None:
            return None
        world = self.loaded.world
        number = sum(map(len, world.seats.values()))
        return AgentSummary(number, self.loaded.has_models, have_memory=not world.one_shot)

    def model_settings(self, journal: Journal | None = None) -> Json:
        """Return the cast, in which each persona may have a model of its own."""
        if journal is not None:
            return dict((journal.get(CAST, "") or {})["cast"])
        return self.loaded.cast.model_dump() if self.loaded else {}

    def store(self, journal: Journal, setup: Setup) -> None:
        """Write the cast and an outline of the world, so that a report needs none of its code."""
        loaded = world_setup(setup)
        outline = world_outline(loaded.world, loaded.cast, setup.spec)
        cast = loaded.cast.model_dump(mode="json")
        caps = {} if loaded.caps is None else {"caps": loaded.caps}
        journal.put(CAST, "", {"cast": cast, "world": outline, "lab": loaded.lab} | caps)

    def take_own_keys(self, keys: Json, journal: Journal) -> Json:
        """Keep the new caps of a run that has no model, but has other calls to cap."""
        if "caps" not in (journal.get(CAST, "") or {}) or not has_only_caps(keys.get("model")):
            return keys
        self._new_caps = keys["model"]
        return keys | {"model": None}

    def reopen(self, setup: Setup, journal: Journal, simulator: Simulator | World | None) -> Setup:
        """Load the world again, with the stored cast.

        The run keeps its personas, but takes up new settings of their models, so that a wrong
        address can be corrected.
        """
        spec, folder = setup.spec, setup.path.parent if setup.path else Path.cwd()
        if simulator is None and spec.simulator.world is None:
            return setup
        stored = journal.get(CAST, "") or {}
        check_format("The run's cast", stored["cast"]["format"], CAST_FORMAT)
        source = _find_world(spec, simulator, folder)
        caps = _checked_caps(stored["caps"] | self._new_caps) if "caps" in stored else None
        loaded = WorldSetup(source, CastList(**stored["cast"]), stored["lab"], caps)
        seats = {role: [*names] for role, names in source.world.seats.items()}
        if seats != {name: role["seats"] for name, role in stored["world"]["roles"].items()}:
            raise InputError("The world has other agents than the run began with. Start a new run.")
        if loaded.has_models and spec.model is None:
            raise InputError(
                "The run's agents are models, so the study must keep its [model] table."
            )
        notes: list[str] = []
        if spec.personas or (loaded.has_models and not loaded.cast.personas):
            cast, notes = with_current_models(source, loaded.cast, setup, folder)
            loaded = replace(loaded, cast=cast)
        kind = copy.copy(self)
        kind.loaded = loaded
        return replace(setup, kind=kind, notes=notes)

    def note_on_workers(self, spec: StudySpec) -> str:
        """Return that a world uses no workers."""
        return "workers has no effect in a world."

    def answer_details(self, journal: Journal, spec: StudySpec, finished: bool) -> AnswerDetails:
        """Count who made the agents' actions, and warn if many of them had to be repaired."""
        counts, warnings = count_actions(journal)
        planner = "rules" if spec.method == "auto" else None
        plans = [*journal.all("confirmation").values()]
        facts = SummaryFacts(confirm=plans[-1]["runs"] * plans[-1]["rounds"] if plans else None)
        return AnswerDetails({"agents": counts, "planner": planner}, warnings, facts)

    def estimate_outputs(self, confirmed: Confirmed) -> dict[str, Change]:
        """Estimate each output's long-run value, since rounds depend on one another."""
        from simwright.kinds.world.outputs import confirming_sample, estimate_outputs

        baseline = confirmed.baseline if confirmed.answer.baseline else None
        sample = confirming_sample(confirmed.journal, confirmed.design, confirmed.baseline)
        return estimate_outputs(confirmed.problem, sample if baseline else sample.of_design())


def world_setup(setup: Setup) -> WorldSetup:
    """Return the loaded world of a study that is about to be played."""
    loaded = WorldKind.of(setup.kind).loaded
    assert loaded, "a world is played only by a process that has loaded it"
    return loaded


def _find_world(spec: StudySpec, passed: Simulator | World | None, folder: Path) -> LoadedWorld:
    """Return the world that was passed from Python, or else the one that the study names."""
    options = dict(spec.simulator.model_extra or {})
    if isinstance(passed, World):
        refuse_unknown(options, [])
        return LoadedWorld(passed)
    return load_world(spec.simulator.world or "", options, folder)


def _as_prompted(loaded: WorldSetup, roles: UserRoles) -> CastList:
    """Return the cast with a model for each role whose prompt goes to one of the user's graphs."""
    if not roles:
        return loaded.cast
    from simwright.agents.worlds.chat_agent import takes_messages

    prompted: Json = {
        role: {}
        for role, seats in loaded.world.seats.items()
        if any(takes_messages(roles.players.get(name)) for name in (role, *seats))
    }
    return loaded.cast.model_copy(update={"models": loaded.cast.models | prompted})


def _checked_caps(table: Json) -> Json:
    try:
        caps_alone(table)
    except ValidationError as error:
        raise InputError(explain_errors(error, ModelSettings, "model")) from None
    return dict(table)


def _storable(keys: Json, world: World) -> Json:
    """Write out the keys' named designs, and drop what the journal cannot hold."""
    if keys.get("history") is not None:
        raise InputError(
            "history: a world's search learns from its own rounds only. Remove it, and give the "
            "best design that you know as start."
        )
    resolved = dict(keys)
    for key in ("start", "baseline"):
        if isinstance(name := keys.get(key), str):
            if name not in world.designs:
                hint = suggest(name, world.designs) if world.designs else "Give a table of values."
                raise InputError(f"{key}: the world has no design named {name!r}. {hint}")
            resolved[key] = dict(world.designs[name])
    personas = keys.get("personas")
    sources = personas if isinstance(personas, list) else [personas]
    are_paths = all(isinstance(source, str | os.PathLike) for source in sources)
    return resolved | {
        "personas": [*map(os.fspath, sources)] if are_paths else None,
        "agents": None,
    }


def _start_design(spec: StudySpec, problem: Problem, world: World) -> Design:
    """Return the study's start, completed from the baseline, the world's start or the middle."""
    space = problem.space
    try:
        default = space.middle() | dict(world.start or {})
        default |= {
            name: label
            for name, choice in space.labelled.items()
            if (label := choice.find(default[name])) is not None
        }
        # The study may have narrowed the variables so that the world's start lies outside them.
        default = space.checked(default) if space.allows([default])[0] else space.nearest(default)
    except (InputError, TypeError, ValueError, KeyError) as error:
        raise InputError(f"the world's start is not a valid design: {error}") from None
    with error_prefix("start: "):
        if spec.baseline:
            default = nearest_allowed(space, spec.baseline)
        return space.checked({**default, **(spec.start or {})})


def _read_lab(world: World, folder: Path) -> tuple[list[Json] | None, list[str]]:
    if world.lab is None:
        return None, []
    from simwright.kinds.world.lab import read_lab

    if not isinstance(world.lab, str):
        raise InputError(f"simulator.lab is {world.lab!r}. Give the path of a table.")
    return read_lab(folder / world.lab, world)


def _notes_on_simulator_keys(spec: StudySpec) -> list[str]:
    is_set = {
        "workers": spec.workers > 1,
        "simulator.timeout": spec.simulator.timeout is not None,
        "simulator.deterministic": spec.simulator.deterministic,
        "causes": spec.causes is not None,
    }
    if not (unused := [key for key in is_set if is_set[key]]):
        return []
    return [
        f"A world has no use for {', '.join(unused)}. Its rounds are played in this process, "
        "and model.concurrency and model.timeout govern its agents' calls."
    ]


def _unused_keys(spec: StudySpec, keys: Json) -> Iterator[UnusedKey]:
    reason = "the search in a world is not rehearsed"
    if keys.get("planning") not in (None, "off"):
        yield UnusedKey("planning", reason, refused=True)
    if keys.get("metric_weights") is not None:
        yield UnusedKey("metric_weights", reason, refused=True)
    if keys.get("batch") not in (None, 1):
        reason = "a world's method decides which rounds to play at once"
        yield UnusedKey("batch", reason, refused=True)
    if spec.method != "auto":
        yield from unused_settings(spec)
        if spec.stand_ins:
            yield UnusedKey("stand_ins", "only the method auto uses stand-ins", refused=True)
