"""One decision: the policy's prediction, refined by simulation while time and budget last."""

import json
import math
import statistics
import time
from typing import Any

from pydantic import BaseModel, ConfigDict

from simwright.core.checks import check_count, check_seconds
from simwright.core.seeds import derive_seed, replication_seed
from simwright.core.variables import Design
from simwright.runtime.contexts.crew import Crew
from simwright.runtime.runners.jobs import Job, Outcome
from simwright.runtime.runners.opening import MAX_WORKERS
from simwright.tools.contexts.domain import Context
from simwright.tools.contexts.learned import Learned
from simwright.tools.contexts.refinement import Refinement, at_once

# So many failures before any success, or three for each design, end the simulation.
HOPELESS = 8
# Seconds kept back to work out the decision: a part of the deadline, up to a most.
_RESERVE, _MOST_RESERVE = 0.1, 0.03


class Decision(BaseModel):
    """The design to use in a context.

    `value` is its expected objective and `doubt` that value's standard error. `probability`, that
    it is the best alternative here, is the model's estimate and no guarantee. `replications`
    counts those run for this decision, `failures` included.
    """

    model_config = ConfigDict(frozen=True)

    design: Design
    value: float
    doubt: float
    probability: float
    objective: str
    context: Context
    outside: bool
    replications: int
    failures: int
    seconds: float
    warnings: list[str]
    format: int = 1


def check_limits(deadline: Any, budget: Any, workers: Any = None, timeout: Any = None) -> None:
    """Raise `InputError` for a limit that is no limit. Each may be None."""
    for name, given in (("deadline", deadline), ("timeout", timeout)):
        if given is not None:
            check_seconds(name, given)
    for name, given, most in (("budget", budget, math.inf), ("workers", workers, MAX_WORKERS)):
        if given is not None:
            check_count(name, given, most=most)


def decide(
    learned: Learned,
    context: Any,
    crew: Crew | None = None,
    *,
    deadline: float | None = None,
    budget: int | None = None,
    seed: int = 0,
    began: float | None = None,
) -> Decision:
    """With a `crew`, it simulates until `deadline` seconds after `began`, or `budget` is spent."""
    began = time.monotonic() if began is None else began
    context = learned.domain.checked(context)
    prior, outside = learned.prior(context)
    warnings = [outside] if outside else []
    if not prior.usable.any():
        warnings.append("Every alternative failed in the nearest context that was simulated.")
    replications = failures = 0
    if crew is None:
        verdict = at_once(prior)
    else:
        refinement = Refinement(prior, deterministic=learned.deterministic)
        until = math.inf
        if deadline:
            until = began + deadline - min(_RESERVE * deadline, _MOST_RESERVE)
        most = budget or math.inf
        errors, stuck = _simulate(learned, context, refinement, crew, until, most, seed)
        verdict, failures = refinement.verdict(), len(errors)
        replications = int(refinement.tally.counts.sum()) + failures
        warnings += _shortfalls(replications, errors)
        if stuck and replications:
            warnings.append(
                f"A replication of {stuck} was cut off after more than half of the time. If it "
                "may hang, a timeout lets the others go on."
            )
    return Decision(
        design=json.loads(json.dumps(learned.alternatives[verdict.design])),
        value=learned.sign * verdict.loss + 0.0,
        doubt=verdict.doubt,
        probability=verdict.probability,
        objective=learned.objective,
        context=context,
        outside=bool(outside),
        replications=replications,
        failures=failures,
        seconds=time.monotonic() - began,
        warnings=warnings,
    )


def _simulate(
    learned: Learned,
    context: Context,
    refinement: Refinement,
    crew: Crew,
    until: float,
    budget: float,
    seed: int,
) -> tuple[list[str], Design | None]:
    """Feed the refinement. Returns the failures' errors, and any design that seemed to hang."""
    # Apart from the run's own seeds, and from those of any other context.
    seed = derive_seed(seed, "decide", json.dumps(context))
    timed, started, errors = until < math.inf, 0, list[str]()
    designs: dict[int, int] = {}
    halfway, early = (time.monotonic() + until) / 2, 0
    times: list[float] = []

    def go_on() -> bool:
        # A replication that is unlikely to end in time would only be left running. The first may
        # have been slow for reasons of its own, such as compiling.
        usual = statistics.median_low(times[-9:]) if len(times) > 1 else 0.0
        hopeless = len(errors) >= HOPELESS and not refinement.tally.counts.any()
        return started < budget and time.monotonic() + usual < until and not hopeless

    while True:
        while crew.busy < crew.width and go_on() and (design := refinement.next()) is not None:
            job = learned.alternatives[design] | context
            designs[started] = design
            crew.start(Job(started, job, replication_seed(seed, started, None)), timed=timed)
            started += 1
            early += time.monotonic() < halfway
        if not crew.busy:
            return errors, None
        # With no clock, whole batches are told in order, so that the result is reproducible.
        outcomes: list[Outcome | None] = [
            crew.take(until) for _ in range(1 if timed else crew.busy)
        ]
        for outcome in sorted(filter(None, outcomes), key=lambda own: own.position):
            loss = None if outcome.error else learned.sign * outcome.values[learned.objective]
            refinement.tell(designs.pop(outcome.position), loss)
            errors += [outcome.error] if outcome.error else []
            times += [] if outcome.error else [outcome.seconds]
        if None in outcomes:
            crew.dismiss()
            stuck = (learned.alternatives[own] for at, own in designs.items() if at < early)
            return errors, next(stuck, None)


def _shortfalls(replications: int, errors: list[str]) -> list[str]:
    alone = "The decision is the offline prediction alone."
    if not replications:
        return [f"No replication ended before the deadline. {alone}"]
    if not errors:
        return []
    cause = errors[0].partition("\n")[0]
    rest = f" {alone}" * (len(errors) == replications)
    return [f"{len(errors)} of {replications} replications failed.{rest} The first error: {cause}"]
