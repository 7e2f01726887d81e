"""The kind of study that improves texts, and any other variables, for a function or a program."""

from dataclasses import replace

from simwright.core.errors import InputError, error_prefix
from simwright.core.problem import Problem
from simwright.core.text import FEEDBACK
from simwright.runtime.execution.program import Program
from simwright.runtime.journal import Journal
from simwright.runtime.kind import Setup, StudyInput
from simwright.runtime.problem_spec import build_problem, check_names, nearest_allowed
from simwright.runtime.simulators import load_builtin
from simwright.runtime.spec import StudySpec
from simwright.runtime.text_study import TextStudy, texts_of, without_conditions_on_text
from simwright.runtime.unused_keys import refuse_unused
from simwright.runtime.variable_search import resolve_variables


class TextKind(TextStudy):
    """A search over texts, in which a case is a seed and the feedback is the outputs in words."""

    name = "text"
    graph = "simwright.graphs.text.graph"
    presenter = "simwright.report.text_presenter:TextPresenter"
    accepts_failure_value = keeps_text_outputs = True
    default_budget = 200

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the variables and the simulator, and work out the first design."""
        advice = {"history": "Give the texts that did well as the variable's candidates."}
        refuse_unused(study.keys, advice, "a text variable")
        spec = study.spec()
        builtin = load_builtin(spec.simulator)
        spec, problem = resolve_variables(spec, builtin)
        check_names(problem, (), complete=bool(builtin))
        space = without_conditions_on_text(problem).space
        with error_prefix("start: "):
            first = nearest_allowed(space, spec.baseline) if spec.baseline else space.middle()
            first = space.checked(space.completed(first | (spec.start or {})))
        kind = cls()
        setup = kind.setup(study, spec.model_copy(update={"start": first}))
        for name, text in texts_of(setup).items():
            for wording in (text.start, *text.candidates):
                with error_prefix(f"variables.{name}: {wording!r:.60} cannot be used, since "):
                    kind.check_text(setup, name, wording)
                    space.check_nonlinear(first | {name: wording})
        return replace(setup, problem=problem)

    def problem(self, spec: StudySpec) -> Problem:
        """Return the problem that the study's variables, objective and constraints state."""
        return build_problem(spec)

    def feedback(self, journal: Journal, position: int) -> dict[str, str]:
        """Return those of the replication's outputs that are text."""
        return journal.get(FEEDBACK, str(position)) or {}

    def check_text(self, setup: Setup, name: str, text: str) -> None:
        """Refuse a text that a program would take for an option."""
        program = setup.simulator
        if isinstance(program, Program) and text.startswith("-") and program.starts_argument(name):
            raise InputError("it starts with '-', so the program would take it for an option.")
