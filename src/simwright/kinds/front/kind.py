"""A search over `[variables]` with two to four objectives, whose answer is their Pareto front."""

from collections.abc import Iterator

from simwright.core.budget import MIN_RISK_SEARCH, MIN_SEARCH, Budget
from simwright.core.errors import InputError
from simwright.core.front_budget import CHECKED_ROWS, share_front_budget
from simwright.core.schedule import methods_in
from simwright.runtime.kind import Setup
from simwright.runtime.spec import StudySpec
from simwright.runtime.unused_keys import UnusedKey, unused_workers
from simwright.runtime.variable_search import (
    DEFAULT_METHOD,
    VariableSearch,
    unused_without_planning,
)

# The methods that do not rank designs by a single objective.
METHODS = (DEFAULT_METHOD, "sobol", "random")


class FrontKind(VariableSearch):
    """A search for the designs that no other beats in every objective."""

    name = "front"
    graph = "simwright.graphs.front.graph"
    presenter = "simwright.report.front_presenter:FrontPresenter"
    accepts_several_objectives = accepts_risk = True
    stopping_keys = ("time_limit",)
    amendable_keys = (*VariableSearch.amendable_keys, *stopping_keys)

    @classmethod
    def accepts(cls, spec: StudySpec, samples: int) -> bool:
        """Return whether the study has several objectives."""
        return len(spec.objectives) > 1

    def budget(self, setup: Setup, total: int) -> Budget:
        """Share the budget between the search and the confirmation of a short list."""
        spec, problem = setup.spec, setup.problem
        if not problem.deterministic:
            search = MIN_RISK_SEARCH if problem.has_risk else MIN_SEARCH
            baseline = spec.baseline is not None
            return share_front_budget(
                total, spec.confirm, problem, baseline=baseline, search=search
            )
        shares = super().budget(setup, total)
        checked = min(CHECKED_ROWS, total - MIN_SEARCH) if setup.history else 0
        return Budget(shares.total - checked, 0, checked, 0)

    def check_methods(self, setup: Setup) -> None:
        """Refuse a method that needs a single objective."""
        super().check_methods(setup)
        method = setup.spec.method
        if method != "auto" and (others := [n for n in methods_in(method) if n not in METHODS]):
            raise InputError(
                f"method: {others[0]} takes one objective, and the study has "
                f"{len(setup.problem.objectives)}. Use auto, or one of {', '.join(METHODS)}."
            )

    def check_stopping(self, spec: StudySpec) -> None:
        """Refuse `min_gain`, which is an amount of one objective."""
        if spec.min_gain:
            raise InputError(
                "min_gain is an amount of one objective, and the study has several. Remove it, and "
                "bound the run by its budget or a time_limit."
            )

    def notes_on_method(self, setup: Setup) -> list[str]:
        """Refuse a design to start from, which only a descent has."""
        if setup.spec.start is not None:
            raise InputError(
                "start does not go with several objectives. To compare with a design, give it as "
                "baseline."
            )
        return []

    def unused_keys(self, setup: Setup) -> Iterator[UnusedKey]:
        """Yield the keys of planning, since a search with several objectives has none."""
        yield from super().unused_keys(setup)
        yield from unused_workers(setup.spec)
        reason = "a search with several objectives is not planned"
        yield from unused_without_planning(setup.spec, reason)
