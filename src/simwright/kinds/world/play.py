"""The kind of study that plays a world at one design, with no search.

The design and any baseline are each played in `runs` trajectories from the world's first state, on
common random numbers. All of these advance together, one round at a time, so the rounds' positions
and seeds do not depend on the budget. A play that is extended is thus the same as a longer one.
"""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from simwright.core.answer import PlayAnswer
from simwright.core.budget import Budget
from simwright.core.checks import check_count
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.rounds import CAST
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.core.world import World
from simwright.kinds.world.kind import WorldKind
from simwright.runtime.journal import Journal
from simwright.runtime.kind import AnswerDetails, Kind, Setup, StudyInput, stored_data
from simwright.runtime.output_changes import Change, Confirmed
from simwright.runtime.setup import load_study, merged, prepare
from simwright.runtime.spec import MAX_BUDGET, StudySpec

if TYPE_CHECKING:
    from simwright.kinds.world.outputs import RoundSample

DEFAULT_ROUNDS = 30
# Every run holds a state of the world in memory.
MAX_RUNS = 1000
# The keys of a study that bear on a play. Those of a search are left out of a study file's.
_KEYS = {
    *("format", "description", "encoding", "seed", "simulator", "variables", "start", "baseline"),
    *("minimize", "maximize", "constraints", "outputs", "labels"),
    *("model", "prompts", "personas", "population", "agents", "endpoints"),
}


class PlayKind(WorldKind):
    """A world at the design that its `start` gives. The input also has `rounds` and `runs`."""

    name = "play"
    graph = "simwright.graphs.world.play"
    presenter = "simwright.kinds.world.play_report:PlayPresenter"
    version = 1
    amendable_keys = ("budget", "description")
    accepts_text = True
    runs = 1

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Load the world and its cast as a search would, with the budget that the rounds need."""
        keys = {key: value for key, value in study.keys.items() if value is not None}
        rounds, runs = keys.pop("rounds", DEFAULT_ROUNDS), keys.pop("runs", 1)
        check_count("runs", runs, 1, MAX_RUNS)
        trajectories = runs * (1 + ("baseline" in keys))
        check_count("rounds", rounds, 1, MAX_BUDGET // trajectories)
        for key in StudySpec.model_fields.keys() & keys.keys() - _KEYS:
            if keys.pop(key) != study.file_keys.get(key):
                advice = "Give rounds instead." if key in ("budget", "confirm") else "Remove it."
                raise InputError(f"{key} is for a search, and a play makes none. {advice}")
        table = keys.get("simulator")
        if study.simulator is None and not (isinstance(table, dict) and "world" in table):
            raise InputError(
                'only a world can be played. Name one, as in simulator.world = "contest".'
            )
        try:
            setup = super().read(replace(study, keys=keys | {"budget": int(rounds * trajectories)}))
        except InputError as error:
            raise InputError(re.sub(r"\Astart\b", "design", str(error))) from None
        cls.of(setup.kind).runs = int(runs)
        return setup

    @staticmethod
    def searchable(problem: Problem) -> Problem:
        """Return the problem, since a design of any type can be played."""
        return problem

    def trajectories(self, spec: StudySpec) -> int:
        """Return how many rounds are played side by side: one for each run of each design."""
        return self.runs * len(played_designs(spec))

    def budget(self, setup: Setup, total: int) -> Budget:
        """Give every round to the play, which a later segment continues as it would a search."""
        if total < (trajectories := self.trajectories(setup.spec)):
            raise InputError(f"budget is {total}, but one round of each run takes {trajectories}.")
        return Budget(total, 0, 0, 0)

    def check_methods(self, setup: Setup) -> None:
        """Refuse what a resume may ask of a search, and a budget that ends within a round."""
        spec, trajectories = setup.spec, self.trajectories(setup.spec)
        if spec.confirm is not None:
            raise InputError("confirm is for a search. To play more rounds, give a higher budget.")
        if spec.budget % trajectories:
            raise InputError(
                f"budget is {spec.budget:,}, but the play has {counted(trajectories, 'run')} in "
                f"all, with as many rounds in each. Give a multiple of {trajectories}."
            )

    def notes_on_keys(self, setup: Setup, study: StudyInput) -> list[str]:
        """Return nothing, since a study file's keys for its search are expected to go unused."""
        return []

    def stored(self) -> Json:
        """Return the number of runs."""
        return {"runs": self.runs}

    def store(self, journal: Journal, setup: Setup) -> None:
        """Write the kind's name beside the world, which would otherwise be taken for a search."""
        Kind.store(self, journal, setup)
        super().store(journal, setup)

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> "PlayKind":
        """Return the kind with its number of runs."""
        kind = cls()
        kind.runs = stored_data(journal)["runs"]
        return kind

    def sample(self, journal: Journal, spec: StudySpec) -> "RoundSample":
        """Return all the rounds of a play that has ended."""
        from simwright.kinds.world.outputs import RoundSample

        designs, width = played_designs(spec), self.trajectories(spec)
        rows = list(journal.each_evaluation())
        sides = [
            [row for run in range(self.runs) for row in rows[side * self.runs + run :: width]]
            for side in range(len(designs))
        ]
        rounds = len(rows) // width
        if _is_one_shot(journal) or rounds == 1:
            return RoundSample(designs, sides, (self.runs * rounds, 1), independent=True)
        return RoundSample(designs, sides, (self.runs, rounds), independent=False)

    def answer_details(self, journal: Journal, spec: StudySpec, finished: bool) -> AnswerDetails:
        """Add what was played, and what the intervals are of."""
        details, rounds = super().answer_details(journal, spec, finished), spec.budget
        rounds //= self.trajectories(spec)
        is_long_run = rounds > 1 and not _is_one_shot(journal)
        play = PlayAnswer(
            rounds=rounds,
            runs=self.runs,
            interval_of="long-run average" if is_long_run else "expected round",
            means=_means(self.sample(journal, spec)) if finished else {},
        )
        return replace(details, fields=details.fields | {"planner": None, "play": play})

    def estimate_outputs(self, confirmed: Confirmed) -> dict[str, Change]:
        """Estimate each output from all the rounds."""
        from simwright.kinds.world.outputs import estimate_outputs

        spec = StudySpec.model_validate((confirmed.journal.get("study", "") or {})["spec"])
        return estimate_outputs(confirmed.problem, self.sample(confirmed.journal, spec))


def played_designs(spec: StudySpec) -> list[Design]:
    """Return the design that is played, and then any baseline."""
    return [dict(spec.start or {}), *([] if spec.baseline is None else [spec.baseline])]


def _is_one_shot(journal: Journal) -> bool:
    return bool((journal.get(CAST, "") or {})["world"]["one_shot"])


def _means(sample: "RoundSample") -> dict[str, float]:
    values: dict[str, list[float]] = {}
    for row in sample.rows[0]:
        for name, value in row.outputs.items():
            values.setdefault(name, []).append(value)
    return {name: sum(value / len(each) for value in each) for name, each in values.items()}


def prepare_play(world: object, design: object, keys: Json, roles: object = None) -> Setup:
    """Check a play of a `World`, of a world's name, or of the world of a study file."""
    if not (design is None or isinstance(design, str) or callable(getattr(design, "items", None))):
        raise InputError(f"design is {design!r:.60}. Give a dict of the world's variables.")
    if keys.get("start") is not None:
        raise InputError("start is for a search, and a play makes none. Give it as the design.")
    keys = keys | {"start": design}
    if isinstance(world, World):
        return prepare(merged({}, keys), world, roles=roles, kind=PlayKind)
    if not isinstance(world, str | os.PathLike):
        raise InputError(
            f"world is a {type(world).__name__}. Give a simwright.World, or a world's name."
        )
    name = os.fspath(world)
    if name.casefold().endswith(".toml"):
        return load_study(Path(name), keys, roles, PlayKind)
    if ":" in name or name.endswith(".py"):
        # A resume must find the file from any working directory.
        name = os.fspath(Path(name).absolute())
    return prepare(
        merged(merged({}, keys), {"simulator": {"world": name}}), roles=roles, kind=PlayKind
    )
