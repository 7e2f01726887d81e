"""What a descent is going to spend, and a short trial of a sampled simulator before it does."""

import numpy as np

from simwright.core.descent import DESCENTS
from simwright.core.errors import InputError
from simwright.core.schedule import Stage, parse_schedule
from simwright.core.seeds import derive_seed
from simwright.runtime.runners.arrays import unpacked
from simwright.runtime.runners.jobs import Job, Runner
from simwright.runtime.sampled import descents_in, method_of, optimizer_of
from simwright.runtime.setup import Setup

# Few enough to cost next to nothing, and unlike any likely number of columns.
TRIAL_SAMPLES = 31
_OURS = ("inputs returned ", "simulate returned ", "loss returned ")


def stages_of(setup: Setup, search: int) -> list[Stage]:
    """The stages that share `search` replications."""
    return parse_schedule(method_of(setup.spec, setup.problem), search)


def describe_descent(setup: Setup) -> list[str]:
    """The method and its calls, a sentence to a line."""
    spec, samples = setup.spec, setup.problem.descent.samples
    method = method_of(spec, setup.problem)
    chosen = f", which for a sampled simulator is {method}" * (method != spec.method)
    lines = [f"Method: {spec.method}{chosen}." + " It needs no model." * bool(spec.model)]
    for stage in stages_of(setup, setup.budget(spec.budget).search):
        if stage.method in DESCENTS and stage.method != "bock":
            width = setup.widths[stage.method]
            each = f" of {samples:,} samples each" * bool(samples)
            lines.append(
                f"A call is {width} replications{each}, so the descent has up to "
                f"{stage.evaluations // width:,} call(s)."
            )
    return lines


def try_simulator(setup: Setup, runner: Runner) -> list[str]:
    """Raise `InputError` for a fault that a few samples show, and return any warning.

    They are no replication: they count for no budget, and nothing is learned from them.
    """
    problem, descents = setup.problem, descents_in(setup.spec, setup.problem)
    space, terms = problem.space, problem.descent
    design = terms.start or space.decode(space.snap(np.full((1, space.dimension), 0.5))[0])
    count = min(TRIAL_SAMPLES, terms.samples)
    (outcome,) = runner.run([Job(0, design, derive_seed(setup.spec.seed, "trial"), True, count)])
    cause = (outcome.error or "").partition("\n")[0]
    if cause.startswith(_OURS):
        if " for some samples" not in cause or cause.startswith("inputs"):
            raise InputError(cause)
        if descents:
            raise InputError(f"At the start design, {cause[:-1]}, or start elsewhere.")
    if outcome.arrays is None:
        return [f"Warning: a trial of {count} samples failed with {outcome.error}"]
    for method in descents:
        optimizer_of(setup, method).check_samples(unpacked(outcome.arrays))
    return []
