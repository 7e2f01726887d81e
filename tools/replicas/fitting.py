"""From past results to an ensemble of replicas (section 2.1.2 and A.1.2 of the SOCRATES paper).

Departures:

- The paper fixes one split. Here the test rows are fixed, and the replicas take turns through
  folds of the others for validation, so that every row trains most of them.
- The top K are chosen on validation rows, which leaves the test error honest.
- Once that error is recorded, the members take a few more steps on all rows.
"""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.replica_fit import MemberFit, ReplicaFit, TargetFit
from simwright.core.seeds import generator
from simwright.core.skeleton import Skeleton
from simwright.tools.replicas.effort import QUICK, THOROUGH, ReplicaEffort
from simwright.tools.replicas.ensemble import Replicas, ensemble_weights, outputs, warped_error
from simwright.tools.replicas.history import MIN_ROWS, History
from simwright.tools.replicas.learning import Causes, Learner, refit
from simwright.tools.replicas.nodes import Node
from simwright.tools.replicas.noise import Noise
from simwright.tools.replicas.scales import Scale

__all__ = ["MIN_ROWS", "QUICK", "THOROUGH", "ReplicaEffort", "fit_replicas", "unstructured"]

# The standard errors by which held-out rows must favour the replicas over the mean.
USEFUL_SCORE = 2.5


def fit_replicas(
    problem: Problem,
    skeletons: Sequence[Skeleton],
    results: Sequence[Result],
    effort: ReplicaEffort,
    seed: int,
) -> Replicas:
    """The best replicas of `problem`, spread over `skeletons`. Needs `MIN_ROWS` successes."""
    if not skeletons:
        raise ValueError("Replicas need at least one skeleton.")
    # The matrices are small: threads would slow them down, and make sums depend on the machine.
    with threadpool_limits(1, user_api="blas"):
        return _fit(problem, skeletons, results, effort, seed)


def unstructured(
    problem: Problem, results: Sequence[Result], effort: ReplicaEffort, seed: int, points: Floats
) -> Floats:
    """The objective [n] at `points` by one network with no skeleton, refitted on all rows."""
    history = History.of(problem, results, generator(seed, "rows"))
    folds = history.split(generator(seed, "split"))[1]
    rng = generator(seed, "unstructured")
    network = _learner(history, folds, 0, effort, rng).unstructured(problem.objective)
    nodes = refit([network], history, effort, rng)
    return outputs(nodes, history.inputs.states(points), [problem.objective])[:, 0]


def beats_mean(observed: Floats, predicted: Floats, test: Indices, scale: Scale) -> bool:
    """Whether held-out predictions beat a constant on the test rows, and clearly on all rows.

    The test rows alone are too few to rule out luck. Errors are warped and their loss is bounded,
    so that no single row decides.
    """
    wanted = scale.encode(observed)
    ours, plain = (
        np.tanh(np.abs(wanted - guess)) for guess in (scale.encode(predicted), np.median(wanted))
    )
    gains = (plain - ours)[~np.isnan(predicted)]
    clear = gains.mean() > USEFUL_SCORE * gains.std() / np.sqrt(len(gains) - 1) + 1e-9
    return bool(clear and ours[test].sum() < plain[test].sum())


def _fit(
    problem: Problem,
    skeletons: Sequence[Skeleton],
    results: Sequence[Result],
    effort: ReplicaEffort,
    seed: int,
) -> Replicas:
    history = History.of(problem, results, generator(seed, "rows"))
    test, folds = history.split(generator(seed, "split"))
    observed, scales = history.observed, [history.scales[name] for name in history.targets]
    count = max(effort.replicas, len(skeletons))
    turns = [index % len(folds) for index in range(count)]
    replicas = [
        _learner(history, folds, turn, effort, generator(seed, "replica", index)).replica(
            _causes(skeletons[index % len(skeletons)], history)
        )
        for index, turn in enumerate(turns)
    ]
    predicted = np.stack([_predict(nodes, history) for nodes in replicas])
    held_out, errors = np.full_like(observed, np.nan), np.zeros(count)
    for index, turn in reversed(list(enumerate(turns))):
        rows = folds[turn]
        errors[index] = warped_error(predicted[index, rows], observed[rows], scales)
        held_out[rows] = predicted[index, rows]
    kept = np.argsort(errors, kind="stable")[: effort.kept]
    weights = ensemble_weights(errors[kept])
    held_out[test] = np.tensordot(weights, predicted[kept][:, test], axes=1)
    learner = _learner(history, folds, 0, effort, generator(seed, "unstructured"))
    fit = ReplicaFit(
        rows=len(observed),
        targets=_compare(history, held_out, test, learner),
        members=[
            MemberFit(
                skeleton=index % len(skeletons),
                error=errors[index],
                weight=weight,
                families={node.name: node.mechanism.family for node in replicas[index]},
            )
            for index, weight in zip(kept.tolist(), weights, strict=True)
        ],
        pairs=list(zip(observed[test, 0], held_out[test, 0], strict=True)),
        useful=beats_mean(observed[:, 0], held_out[:, 0], test, scales[0]),
    )
    members = [refit(replicas[i], history, effort, generator(seed, "refit", int(i))) for i in kept]
    fitted = np.tensordot(weights, [_predict(nodes, history) for nodes in members], axes=1)
    noises = [
        Noise() if problem.deterministic else Noise.of(*columns, history.designs)
        for columns in zip(observed.T, fitted.T, held_out.T, strict=True)
    ]
    return Replicas(
        history.inputs, history.targets, scales, noises, members, errors[kept], len(folds[0]), fit
    )


def _learner(
    history: History,
    folds: Sequence[Indices],
    turn: int,
    effort: ReplicaEffort,
    rng: np.random.Generator,
) -> Learner:
    training = np.concatenate([rows for index, rows in enumerate(folds) if index != turn])
    return Learner(history, training, folds[turn], effort, rng)


def _causes(skeleton: Skeleton, history: History) -> Causes:
    """The skeleton's edges. A target that it leaves out depends on every input."""
    absent = (name for name in history.targets if name not in skeleton.causes)
    return {name: list(history.inputs.spans) for name in absent} | skeleton.causes


def _predict(nodes: Sequence[Node], history: History) -> Floats:
    inputs = {name: history.states[name] for name in history.inputs.spans}
    return outputs(nodes, inputs, history.targets)


def _compare(
    history: History, held_out: Floats, test: Indices, learner: Learner
) -> dict[str, TargetFit]:
    inputs = {name: history.states[name][test] for name in history.inputs.spans}
    fits = {}
    for name, column, ours in zip(history.targets, history.observed.T, held_out.T, strict=True):
        wanted, others = column[test], np.delete(column, test)
        if np.isnan(wanted).all() or np.isnan(others).all():
            continue
        guesses = {
            "ensemble": ours[test],
            "unstructured": learner.unstructured(name).expect(inputs)[:, 0],
            "mean": np.nanmean(others),
        }
        errors = {key: np.sqrt(np.nanmean((guess - wanted) ** 2)) for key, guess in guesses.items()}
        fits[name] = TargetFit(**errors)
    return fits
