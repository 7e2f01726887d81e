"""The graph of a study with contexts: learn a policy, and confirm it on fresh contexts.

    initialise -> allocate -> fit -> confirm

In each confirming context, the policy, the best single design and any baseline run on one fresh
seed. Where two of them choose the same design, one replication serves both, and the replications
that this saves pay for more contexts.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, TypedDict

from simwright.core.answer import ContextsAnswer, Estimate
from simwright.core.contract import Json, Request
from simwright.core.errors import SimulatorError
from simwright.core.seeds import RESERVED_STREAMS, derive_seed, generator
from simwright.core.wording import counted
from simwright.graphs.confirm import (
    build_answer,
    confirmation_segment_index,
    is_fair_comparison,
    replicate,
    require_results,
)
from simwright.graphs.plan_sentences import describe_budget
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.contexts.kind import POLICY_KEY, ContextsKind, training_seed
from simwright.runtime.kind import Setup
from simwright.tools.confirmation.estimates import Estimates
from simwright.tools.confirmation.failures import failure_rate
from simwright.tools.contexts.domain import Context
from simwright.tools.contexts.evaluation import DecisionRule, PolicyEvaluation
from simwright.tools.contexts.learner import PolicyLearner
from simwright.tools.contexts.methods import METHODS
from simwright.tools.contexts.policy import LearnedPolicy

_POLICY, _SINGLE, _BASELINE = "the policy", "the best single design", "the baseline"


class ContextsState(TypedDict):
    """The position in the journal."""

    position: int


def initialise(run: ActiveRun, state: ContextsState) -> ContextsState:
    """Run the initial replications that earlier segments have not."""
    kind = ContextsKind.of(run.setup.kind)
    missing = kind.initial_cost(run.spec, kind.method(run.spec)) - run.segment.start
    run.progress.phase("Trying every alternative")
    return {"position": _learn(run, min(max(missing, 0), run.budget.search))}


def allocate(run: ActiveRun, state: ContextsState) -> ContextsState:
    """Spend the rest of the search budget as the method chooses."""
    run.progress.phase("Learning where each is best")
    return {"position": _learn(run, run.budget.search)}


def fit(run: ActiveRun, state: ContextsState) -> ContextsState:
    """Fit the policy, and journal it."""

    def fitted_policy() -> LearnedPolicy:
        assert isinstance(run.driver.optimizer, PolicyLearner), "the method has just run"
        try:
            return run.driver.optimizer.policy()
        except SimulatorError as error:
            cause = run.driver.first_failure()
            raise SimulatorError(f"{error} The first error:\n{cause}") from None

    run.once(ContextsKind.name, POLICY_KEY, LearnedPolicy, fitted_policy)
    return state


def confirm(run: ActiveRun, state: ContextsState) -> ContextsState:
    """Estimate the policy on fresh contexts and seeds, and journal the answer."""
    kind = ContextsKind.of(run.setup.kind)
    run.progress.phase("Confirming the policy")
    kind.learned = LearnedPolicy.model_validate(run.record.records(kind.name)[POLICY_KEY]["value"])
    end, answer = _confirm_policy(run, kind, kind.learned, state["position"])
    run.keep("answer", "", answer)
    return {"position": end}


def entry(run: ActiveRun, state: ContextsState) -> Literal["initialise", "confirm"]:
    """Skip the learning in a segment that only confirms the last policy."""
    return "initialise" if run.segment.design is None else "confirm"


def after_initialise(run: ActiveRun, state: ContextsState) -> Literal["allocate", "fit"]:
    """Skip the allocation if the initial replications took the whole search budget."""
    return "allocate" if state["position"] < run.search_end else "fit"


WORKFLOW = Workflow(
    ContextsState, entry, {initialise: after_initialise, allocate: fit, fit: confirm, confirm: None}
)


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    yield GraphStart(run, {"position": run.segment.start})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    spec, kind, problem = setup.spec, ContextsKind.of(setup.kind), setup.problem
    rows, name, budget = kind.distribution.rows, kind.method(spec), setup.budget(spec.budget)
    plan, names = kind.plan(spec, name), ", ".join(kind.distribution.domain.axes)
    over = f"each of {len(rows):,} contexts ({names})" if rows else f"any context of {names}"
    why = ""
    if spec.method == "auto" and rows and name == "gp":
        why = ", since the budget cannot try every alternative in every context"
    confirming = f"to confirm the policy on {budget.confirm:,} or more fresh contexts"
    shares = {"to learn": budget.search, confirming: budget.confirm + budget.baseline}
    return [
        f"{'Maximise' if problem.maximize else 'Minimise'} {problem.objective}: learn the best of "
        f"{len(kind.alternatives):,} alternatives in {over}.",
        describe_budget(spec.budget, shares),
        f"Method: {name}{why}. It starts with {counted(plan.initial_replications, 'replication')} "
        f"of each alternative in {counted(plan.initial_contexts, 'context')}.",
    ]


def _learn(run: ActiveRun, replications: int) -> int:
    """Run the method until the segment has spent `replications`, and return the position."""
    if not replications:
        return run.segment.start
    kind = ContextsKind.of(run.setup.kind)
    name, task = kind.method(run.spec), kind.task(run.spec)
    if run.driver.overlaps:
        # The rounds must keep their size if the run is resumed with other workers.
        task = replace(task, batch=run.once("round size", "", int, lambda: run.spec.workers))
    call = run.method_call(name, METHODS[name], task, replications, training_seed(run.spec))
    return run.driver.advance("learn", call, run.segment.start + replications)


def _confirm_policy(
    run: ActiveRun, kind: ContextsKind, policy: LearnedPolicy, start: int
) -> tuple[int, Json]:
    """Confirm the policy against the fixed designs, and return the end position and the answer."""
    fixed = {_SINGLE: policy.best_single()}
    if run.spec.baseline:
        fixed[_BASELINE] = kind.alternatives.index(run.spec.baseline)
    rules: dict[str, DecisionRule] = {_POLICY: None, **fixed}
    contexts, groups = _draw_contexts(run, kind, policy, list(fixed.values()), start)
    end, columns = replicate(run, start, groups)
    results = dict(zip(rules, columns, strict=True))
    values = {
        name: [result.values[policy.objective] if result.ok else None for result in column]
        for name, column in results.items()
    }
    if failed := values[_SINGLE].count(None):
        run.note(
            "failed confirmations of the single design",
            f"The best single design failed in {failed} of {len(contexts)} confirming contexts. "
            "Its estimate is of the replications that worked.",
        )
    require_results(run, results[_POLICY], "The policy", "context")
    earlier = run.results_before(start)
    evaluation = PolicyEvaluation(policy, kind.task(run.spec), contexts, earlier, run.spec.seed)

    def mean(name: str) -> Estimate | None:
        return evaluation.mean(values[name], rules[name]) if name in rules else None

    def gain(name: str, rival: str) -> Estimate | None:
        if rival in rules and is_fair_comparison(run, results[name], results[rival], name, rival):
            return evaluation.gain(values[name], values[rival], rules[name], rules[rival])
        return None

    policy_value = mean(_POLICY)
    assert policy_value, "enough of the policy's replications worked"
    policy_answer = ContextsAnswer(
        method=policy.method,
        value=policy_value,
        gain=gain(_POLICY, _SINGLE),
        gain_over_baseline=gain(_POLICY, _BASELINE),
        probability=evaluation.pcs(),
        sites=len(policy.sites),
        shares=evaluation.shares(),
    )
    estimates = Estimates(
        mean(_SINGLE),
        failure_rate=failure_rate(results[_POLICY]),
        baseline=mean(_BASELINE),
        gain=gain(_SINGLE, _BASELINE),
    )
    answer = build_answer(run, kind.alternatives[fixed[_SINGLE]], estimates)
    return end, answer | {"contexts": policy_answer.model_dump()}


def _draw_contexts(
    run: ActiveRun, kind: ContextsKind, policy: LearnedPolicy, fixed: list[int], start: int
) -> tuple[list[Context], list[list[Request]]]:
    """Draw as many contexts as the budget allows, and return them with their requests.

    Each context's requests are for the policy's choice, and then for the `fixed` alternatives.
    """
    left = run.budget.confirm + run.budget.baseline
    seed = derive_seed(run.spec.seed, f"{confirmation_segment_index(run, start)}/confirm")
    contexts = kind.distribution.draw(generator(seed), left)
    choices = policy.choices(policy.domain.encode(contexts))
    groups = []
    for index, (context, choice) in enumerate(zip(contexts, choices, strict=True)):
        left -= len({choice, *fixed})
        if left < 0:
            break
        designs = (kind.alternatives[alternative] | context for alternative in (choice, *fixed))
        groups.append([Request(d, stream=RESERVED_STREAMS + start + index) for d in designs])
    return contexts[: len(groups)], groups
