"""The kind of study whose method follows gradients, of a local surrogate or of differences."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from simwright.core.arrays import Floats
from simwright.core.budget import Budget
from simwright.core.descent import DEFAULT_DESCENT, DESCENT_METHODS, POLICY_METHOD
from simwright.core.errors import InputError, error_prefix
from simwright.core.problem import Problem
from simwright.core.registry import find_method
from simwright.core.schedule import methods_in, parse_schedule
from simwright.core.space import Space
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.runtime.kind import Setup
from simwright.runtime.problem_spec import build_problem, nearest_allowed
from simwright.runtime.simulators import load_builtin
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.unused_keys import UnusedKey
from simwright.runtime.variable_search import VariableSearch, unused_without_planning
from simwright.tools.descent.methods import check_problem, obstacle

if TYPE_CHECKING:
    from simwright.tools.descent.optimizer import DescentOptimizer

# A budget for this many calls leaves about ten to the descent, once the answer is confirmed.
_ADVISED_CALLS = 13


class DescentKind(VariableSearch):
    """A search with a descent in its schedule. For a sampled simulator, `auto` is a descent."""

    name = "descent"
    graph = "simwright.graphs.descent.graph"
    presenter = "simwright.kinds.descent.report:DescentPresenter"
    version = 4

    @classmethod
    def accepts(cls, spec: StudySpec, samples: int) -> bool:
        """Return whether the study names a descent, or has samples that `auto` can descend on."""
        if spec.has_risk:
            return False
        if spec.method == "auto":
            return bool(samples) and not obstacle(build_problem(spec))
        return bool(descent_methods(spec))

    def prepare_problem(self, setup: Setup, folder: Path) -> Problem:
        """Add the start design, and the text of any trained policy that the study names."""
        spec, problem = setup.spec, setup.problem
        check_problem(problem)
        inputs = replace(problem.descent, start=_start_design(spec, problem.space))
        name = spec.settings.get(POLICY_METHOD, {}).get("policy")
        is_used = POLICY_METHOD in descent_methods(spec)
        if is_used and name and isinstance(name, str) and name not in inputs.policies:
            from simwright.tools.descent.policy_file import read_policy_text

            policies = {**inputs.policies, name: read_policy_text(name, folder)}
            inputs = replace(inputs, policies=policies)
        return replace(problem, descent=inputs)

    def budget(self, setup: Setup, total: int) -> Budget:
        """Share the budget as a search does. Each descent must be able to afford one call."""
        sizes = {
            name: build_optimizer(setup, name).call_size for name in descent_methods(setup.spec)
        }
        budget = super().budget(setup, total)
        stages = parse_schedule(resolved_method(setup.spec), budget.search)
        for method, size in sizes.items():
            share = min((s.evaluations for s in stages if s.method == method), default=0)
            if share < size + (setup.spec.baseline is not None):
                raise InputError(
                    f"The budget leaves {counted(share, 'replication')} for {method}, and one call "
                    f"takes {size}. A descent needs ten calls or more, so give a budget of about "
                    f"{_ADVISED_CALLS * size}."
                )
        return budget

    def notes_on_method(self, setup: Setup) -> list[str]:
        """Point out the settings of descents that the study does not run."""
        spec = setup.spec
        used = descent_methods(spec)
        if not (unused := [n for n in spec.settings if n in DESCENT_METHODS and n not in used]):
            return []
        tables = " or ".join(f"settings.{name}" for name in unused)
        return [f"The method is {resolved_method(spec)}, so it has no use for {tables}."]

    def unused_keys(self, setup: Setup) -> Iterator[UnusedKey]:
        """Yield the study's keys that have no effect."""
        yield from super().unused_keys(setup)
        yield from unused_without_planning(setup.spec, "a descent is not planned", DESCENT_METHODS)

    def check_samples(self, setup: Setup, samples: Mapping[str, Floats]) -> None:
        """Have each descent check that it can use samples like these."""
        for method in descent_methods(setup.spec):
            build_optimizer(setup, method).check_samples(samples)

    def note_on_workers(self, spec: StudySpec) -> str | None:
        """Return nothing, since a whole call is run at once, whatever the batch is."""
        return None


def resolved_method(spec: StudySpec) -> str:
    """Return the study's method or schedule, with `auto` replaced by the default descent."""
    return DEFAULT_DESCENT if spec.method == "auto" else spec.method


def descent_methods(spec: StudySpec) -> list[str]:
    """Return the methods in the study's schedule that are descents."""
    return [name for name in methods_in(resolved_method(spec)) if name in DESCENT_METHODS]


def build_optimizer(setup: Setup, name: str) -> "DescentOptimizer":
    """Build a descent only to learn what it needs. Raises `InputError` if it does not suit."""
    method = find_method(name)
    settings = validated(method.settings, setup.spec.settings.get(name, {}), f"settings.{name}")
    return cast("DescentOptimizer", method.build(setup.problem, settings, 0))


def _start_design(spec: StudySpec, space: Space) -> Design:
    """Return the study's start, completed from the baseline, the problem's start or the middle."""
    builtin = load_builtin(spec.simulator) if spec.simulator.builtin else None
    hinted = builtin.start if builtin else None
    if spec.baseline:
        default = nearest_allowed(space, spec.baseline)
    elif hinted:
        default = hinted if space.allows([hinted])[0] else space.nearest(hinted)
    else:
        default = space.middle()
    with error_prefix("start: "):
        return space.checked({**default, **(spec.start or {})})
