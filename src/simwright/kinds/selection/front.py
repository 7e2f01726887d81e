"""A selection with two to four objectives, whose answer is the alternatives on their front."""

from simwright.core.budget import Budget, check_random
from simwright.core.errors import InputError
from simwright.core.front_budget import share_front_budget
from simwright.core.registry import no_such_method
from simwright.kinds.selection.kind import SelectionKind
from simwright.runtime.kind import Setup, StudyInput
from simwright.runtime.spec import StudySpec
from simwright.runtime.unused_keys import refuse_unused
from simwright.tools.selection.methods import METHODS

_METHODS = ("auto", "equal")
_REFUSED_KEYS = {
    "predictions": "They predict one objective. Remove it, and drop their columns from the table.",
    "confidence": "The guarantee is about one objective. Remove confidence and tolerance.",
    "tolerance": "The guarantee is about one objective. Remove confidence and tolerance.",
}
# The initial replications take this share of the search, and at most this many of each alternative.
_INITIAL_SHARE, _MAX_INITIAL = 0.4, 10


class FrontSelectionKind(SelectionKind):
    """Finds the listed designs that no other beats in every objective."""

    name = "front-selection"
    graph = "simwright.graphs.selection.front"
    presenter = "simwright.report.front_presenter:FrontPresenter"
    version = 1
    accepts_several_objectives = True

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the alternatives, and refuse the keys that are about a single objective."""
        refuse_unused(study.keys, _REFUSED_KEYS, "several objectives")
        return super().read(study)

    def initial_replications(self, spec: StudySpec, search: int) -> int:
        """Return each alternative's initial replications, if `search` make the choice in all."""
        if spec.simulator.deterministic:
            return 1
        setting: int | None = spec.settings.get(spec.method, {}).get("opening")
        share = min(int(_INITIAL_SHARE * search / len(self.designs)), _MAX_INITIAL)
        # A risk measure is estimated from the spread of an alternative's results.
        return setting or max(share, 2 if spec.has_risk else 1)

    def budget(self, setup: Setup, total: int) -> Budget:
        """Share the budget between the comparison and the confirmation of a short list."""
        spec, problem = setup.spec, setup.problem
        check_random(problem)
        if problem.deterministic:
            return super().budget(setup, total)
        self.check_methods(setup)
        # A later segment has a smaller total, and has had its initial replications already.
        needed = (
            len(self.designs) * self.initial_replications(spec, 0) if total >= spec.budget else 1
        )
        baseline = self.baseline is not None
        return share_front_budget(total, spec.confirm, problem, baseline=baseline, search=needed)

    def check_methods(self, setup: Setup) -> None:
        """Refuse a method that needs a single objective."""
        if (method := setup.spec.method) not in METHODS:
            raise InputError(f"method: {no_such_method(method, _METHODS)}")
        if method not in _METHODS:
            raise InputError(
                f"method is {method!r:.60}, but a selection with several objectives takes only "
                f"{' or '.join(_METHODS)}."
            )
        super().check_methods(setup)
