"""Replaces the labels of choices with the values that the user wrote, in designs and answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from simwright.core.answer import Answer
from simwright.core.errors import InputError
from simwright.core.space import Space
from simwright.core.variables import Choice, Design
from simwright.core.world import World
from simwright.runtime.execution.jobs import Job, Outcome, Runner
from simwright.runtime.execution.program import Program


@dataclass(frozen=True)
class _ChoiceValueRunner(Runner):
    """A runner that passes each design on with the values of its choices."""

    runner: Runner
    space: Space
    as_json: bool

    def submit(self, jobs: Sequence[Job]) -> None:
        convert = self.space.as_json if self.as_json else self.space.as_written
        self.runner.submit([replace(job, design=convert(job.design)) for job in jobs])

    def collect(self, *, wait: bool) -> Outcome | None:
        return self.runner.collect(wait=wait)


def with_written_choices(runner: Runner, space: Space, simulator: object) -> Runner:
    """Wrap a runner so that the simulator gets the values of choices. A program gets JSON."""
    if not space.converts_designs:
        return runner
    if not isinstance(simulator, Program):
        check_restorable(space)
    return _ChoiceValueRunner(runner, space, as_json=isinstance(simulator, Program))


def check_restorable(space: Space) -> None:
    """Raise `InputError` if a choice needs a class that this program has not defined."""
    for choice in space.labelled.values():
        for label in choice.forms:
            choice.written(label)


def check_known_to_world(world: World, space: Space) -> None:
    """Raise `InputError` for a labelled value that the world, which reads labels, does not list."""
    for name, choice in space.labelled.items():
        variable = world.variables[name]
        known = getattr(variable.labelled(), "forms", {}) if isinstance(variable, Choice) else {}
        for label, form in choice.forms.items():
            if known.get(label, label) != form:
                raise InputError(
                    f"{name} is given the value {label}, which the world does not list. Add it "
                    "to the world's own choice, and narrow that in the study's variables."
                )


def answer_as_written(answer: Answer, space: Space) -> Answer:
    """Return the answer with the values of choices in its designs."""
    if not space.converts_designs:
        return answer

    def written(design: Design) -> Design:
        try:
            return space.as_written(design)
        except InputError:
            # A command may finish a study whose enum only the user's script defines.
            return space.as_json(design)

    def convert(holder: Any) -> Any:
        return holder.model_copy(update={"design": written(holder.design)})

    if answer.design:
        answer = convert(answer).model_copy(update={"front": [*map(convert, answer.front)]})
    if answer.summary_facts.baseline:
        facts = replace(answer.summary_facts, baseline=written(answer.summary_facts.baseline))
        answer = answer.with_summary_facts(facts)
    if selection := answer.selection:
        selection = selection.model_copy(update={"leaders": [*map(convert, selection.leaders)]})
        answer = answer.model_copy(update={"selection": selection})
    if calibration := answer.calibration:
        trials = [*map(convert, calibration.next_trials)]
        calibration = calibration.model_copy(update={"next_trials": trials})
        answer = answer.model_copy(update={"calibration": calibration})
    return answer
