"""The end of a study with contexts: the policy against single designs, on fresh contexts.

In each context all of them run on one seed, which played no part in learning. Where two choose the
same design, one replication serves both, and what that saves buys further contexts.
"""

from simwright.core.contexts_answer import ContextsAnswer
from simwright.core.contract import Json, Request
from simwright.core.errors import SimulatorError
from simwright.core.seeds import RESERVED_STREAMS, generator
from simwright.graphs.contexts.survey import Survey
from simwright.graphs.run import Run
from simwright.runtime.contexts.kind import ContextsKind
from simwright.runtime.driver import Turn
from simwright.tools.confirmation.listed import Listed
from simwright.tools.contexts.learned import Learned


def confirm_policy(run: Run, kind: ContextsKind, start: int) -> int:
    """Journal the answer, and return the position at which the leg ends."""
    learned = kind.learned
    assert learned, "the policy was distilled"
    single = learned.best_single()
    fixed = [single, *([kind.alternatives.index(run.spec.baseline)] if run.spec.baseline else [])]
    requests, places = _plan(run, kind, learned, fixed, start)
    turn = Turn("confirm", "confirm", "", lambda: Listed(requests))
    end = run.driver.advance(turn, start + len(requests))
    results = list(run.driver.own(start, end).values())
    got = [result.values[learned.objective] if result.ok else None for result in results]
    ours, theirs, *baseline = ([got[i] for i in column] for column in zip(*places, strict=True))
    survey = Survey(run, kind, learned, start)
    value, estimate = survey.mean(ours, None), survey.mean(theirs, single)
    for label, own in (("The policy's designs", ours), ("The best single design", theirs)):
        if failed := own.count(None):
            run.note(
                label,
                f"{label} failed in {failed} of {len(own)} confirming contexts. The estimates "
                "hold for the replications that work.",
            )
    if value is None:
        cause = next((result.error for result in results if result.error), "")
        raise SimulatorError(
            f"The policy failed in {ours.count(None)} of its {len(ours)} confirming contexts, so "
            f"it cannot be recommended. The first error:\n{cause}"
        )
    part = ContextsAnswer(
        method=learned.method,
        value=value,
        gain=survey.gain(ours, theirs, None, single),
        gain_over_baseline=survey.gain(ours, baseline[0], None, fixed[1]) if baseline else None,
        probability=survey.probability(),
        sites=len(learned.sites),
        shares=survey.shares(),
    )
    stated = {"estimate": estimate, "contexts": part}
    if baseline:
        stated |= {
            "baseline": survey.mean(baseline[0], fixed[1]),
            "gain": survey.gain(theirs, baseline[0], single, fixed[1]),
        }
    answer: Json = {key: own.model_dump() for key, own in stated.items() if own}
    answer |= {"status": "finished", "design": kind.alternatives[single], "feasible": True}
    run.keep("answer", "", answer)
    return end


def _plan(
    run: Run, kind: ContextsKind, learned: Learned, fixed: list[int], start: int
) -> tuple[list[Request], list[list[int]]]:
    """The replications, and by context the places among them of the policy's and the fixed ones."""
    most = run.budget.confirm + run.budget.baseline
    contexts = kind.population.draw(generator(run.context("confirm").seed), most)
    requests: list[Request] = []
    places = []
    choices = learned.choices(learned.domain.encode(contexts))
    for stream, (context, choice) in enumerate(zip(contexts, choices, strict=True), start):
        designs = list(dict.fromkeys([choice, *fixed]))
        if len(requests) + len(designs) > most:
            break
        places.append([len(requests) + designs.index(own) for own in (choice, *fixed)])
        requests += [
            Request(kind.alternatives[own] | context, stream=RESERVED_STREAMS + stream)
            for own in designs
        ]
    return requests, places
