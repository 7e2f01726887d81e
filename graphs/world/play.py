"""The graph of a play: advance every run of the design and any baseline, then estimate.

play -> estimate
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypedDict

from simwright.core.contract import Json, Request
from simwright.core.errors import SimulatorError
from simwright.core.scene import State
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.wording import counted
from simwright.graphs.confirm import build_answer, paired_answer
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.graphs.world.confirmation import groups_for_answer
from simwright.graphs.world.graph import describe_agents, describe_players
from simwright.kinds.world.evaluator import PLAY
from simwright.kinds.world.kind import world_setup
from simwright.kinds.world.outputs import RoundSample, single_round_change
from simwright.kinds.world.play import PlayKind, played_designs
from simwright.report.summary import clip, setting
from simwright.runtime.kind import Setup
from simwright.tools.confirmation.intervals import estimate_rate
from simwright.tools.confirmation.long_runs import estimate_long_runs

# A one-shot world's rounds do not wait for one another, so about this many are begun together.
ONE_SHOT_BATCH = 64
# For a world that settles slowly, the note suggests this many times the rounds.
SUGGESTED_GROWTH = 4
_BRANCHES = ("main", "baseline")


class PlayState(TypedDict, total=False):
    """`position` counts the rounds that have been played."""

    position: int


def play(run: ActiveRun, state: PlayState) -> PlayState:
    """Play every round that the budget holds. A run whose round fails goes on from its last one."""
    kind, designs = PlayKind.of(run.setup.kind), played_designs(run.spec)
    width = kind.trajectories(run.spec)
    rounds, one_shot = run.segment.budget // width, world_setup(run.setup).world.one_shot
    together = max(ONE_SHOT_BATCH // width, 1) if one_shot else 1
    states: list[State | None] = [None] * width
    run.progress.phase("Playing")
    for first in range(0, rounds, together):
        requests = [
            Request(
                design,
                stream=RESERVED_STREAMS + number * kind.runs + each,
                start=states[side * kind.runs + each],
                context={"branch": _BRANCHES[side]},
            )
            for number in range(first, min(first + together, rounds))
            for side, design in enumerate(designs)
            for each in range(kind.runs)
        ]
        results = run.driver.run_batch(requests, first * width, PLAY)
        if not one_shot:
            states = [result.end or last for result, last in zip(results, states, strict=True)]
    return {"position": rounds * width}


def estimate(run: ActiveRun, state: PlayState) -> PlayState:
    """Journal the answer, with the estimators that confirm a search's."""
    run.progress.phase("Estimating")
    sample = PlayKind.of(run.setup.kind).sample(run.journal, run.spec)
    rows = sample.rows[0]
    errors = [row.error for row in rows if row.status != "ok"]
    if 2 * len(errors) > len(rows) or len(rows) - len(errors) < min(2, len(rows)):
        raise _too_many_failures(sample)
    if len(rows) == 1:
        answer = _single_round_answer(run, sample)
    elif sample.independent:
        own, *rivals = ([row.result for row in side] for side in sample.rows)
        answer = paired_answer(run, sample.designs[0], own, rivals[0] if rivals else [], [])
    else:
        answer = _long_run_answer(run, sample)
    if errors:
        answer["failure_rate"] = estimate_rate([row.status != "ok" for row in rows]).model_dump()
    run.keep("answer", "", answer | {"groups": groups_for_answer(run, sample)})
    return {}


WORKFLOW = Workflow(PlayState, play, {play: estimate, estimate: None})


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts. Every segment goes through the rounds from the first."""
    yield GraphStart(run, {"position": 0})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan, with an estimate of any model calls."""
    spec, kind = setup.spec, PlayKind.of(setup.kind)
    design = ", ".join(f"{name} = {setting(value)}" for name, value in (spec.start or {}).items())
    rounds = counted(spec.budget // kind.trajectories(spec), "round")
    rounds = f"{kind.runs:,} runs of {rounds}" if kind.runs > 1 else rounds
    baseline = "" if spec.baseline is None else ", and as many at the baseline"
    first = f"Play {rounds} at {clip(design, 300)}{baseline}."
    return [first, describe_agents(setup), *describe_players(setup)]


def _long_run_answer(run: ActiveRun, sample: RoundSample) -> Json:
    estimates = estimate_long_runs(run.problem, sample.outputs(run.problem.targets))
    if estimates.estimate is None:
        raise _too_many_failures(sample)
    if estimates.settles_slowly:
        run.note(
            "unsettled",
            f"The world settles slowly compared with {counted(sample.shape[1], 'round')}, so the "
            "long-run values are extrapolated and their intervals allow for that. To narrow them, "
            f"play more rounds, or resume with budget = {SUGGESTED_GROWTH * run.segment.budget}.",
        )
    return build_answer(run, sample.designs[0], estimates, expects_gain=len(sample.designs) > 1)


def _single_round_answer(run: ActiveRun, sample: RoundSample) -> Json:
    """Return the objective's value in the only round, with no verdict on any limit."""
    name = run.problem.objective
    change = single_round_change([side.values[name] for side in sample.outputs([name])])
    assert change, "the round has worked"
    answer: Json = {"status": "finished", "design": sample.designs[0]}
    answer["estimate"] = change.pick.model_dump()
    if change.baseline and change.difference:
        gain = dict.fromkeys(("mean", "low", "high"), -run.problem.sign * change.difference.mean)
        answer["baseline"] = change.baseline.model_dump()
        answer["gain"] = change.difference.model_dump() | gain
    return answer


def _too_many_failures(sample: RoundSample) -> SimulatorError:
    errors = [row.error for row in sample.rows[0] if row.status != "ok"]
    return SimulatorError(
        f"The world failed in {len(errors):,} of {counted(len(sample.rows[0]), 'round')} at this "
        f"design, so nothing can be estimated. The first error:\n{errors[0]}"
    )
