"""From past results to an ensemble of replicas (section 2.1.2 and A.1.2 of the SOCRATES paper).

Departures:

- The paper fixes one split. Here the test rows are fixed, and the replicas take turns through
  folds of the others for validation, so that every row trains most of them.
- The top K are chosen on validation rows, which leaves the test error unbiased.
- Once that error is recorded, the members take more steps on all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.search_records import MemberFit, ReplicaFit, TargetFit
from simwright.core.seeds import generator
from simwright.core.skeleton import Skeleton
from simwright.tools.replicas.data import ReplicaData
from simwright.tools.replicas.ensemble import (
    LackOfFit,
    Replicas,
    ensemble_weights,
    predict_targets,
    warped_error,
    warped_residuals,
)
from simwright.tools.replicas.learner import ReplicaEffort, ReplicaLearner, StartHistory
from simwright.tools.replicas.nodes import OutputScale, ReplicaNode, forward
from simwright.tools.replicas.noise import (
    JointNoise,
    NoiseModel,
    OutputNoise,
    SeedEffect,
    correlation_of,
    normal_scores,
)

# The standard errors by which held-out rows must favour the replicas over a constant.
USEFUL_ERRORS = 2.5


@dataclass(frozen=True)
class _FittedReplica:
    """A replica, with its predictions [n, targets] for every row of the data."""

    skeleton: int
    learner: ReplicaLearner
    nodes: list[ReplicaNode]
    predicted: Floats
    validation: Indices
    error: float

    def summary(self, weight: float) -> MemberFit:
        families = {node.name: node.mechanism.family for node in self.nodes}
        return MemberFit(skeleton=self.skeleton, error=self.error, weight=weight, families=families)


def fit_replicas(
    problem: Problem,
    skeletons: Sequence[Skeleton],
    results: Sequence[Result],
    effort: ReplicaEffort,
    seed: int,
) -> Replicas:
    """Fit replicas, spread over `skeletons`, and keep the best. This needs `MIN_ROWS` successes."""
    if not skeletons:
        raise ValueError("Replicas need at least one skeleton.")
    data = ReplicaData.from_results(problem, results, generator(seed, "rows"))
    test, folds = data.split(generator(seed, "split"))
    record = StartHistory()
    # The matrices are small: threads would slow them down, and make sums depend on the machine.
    with threadpool_limits(1, user_api="blas"):
        candidates = [
            _fit_candidate(data, folds, skeletons, index, effort, seed, record)
            for index in range(max(effort.replicas, len(skeletons)))
        ]
        best = sorted(candidates, key=lambda candidate: candidate.error)[: effort.members]
        errors = np.array([candidate.error for candidate in best])
        weights = ensemble_weights(errors)
        held_out = _held_out(data, test, best, weights)
        rng = generator(seed, "unstructured")
        baseline = ReplicaLearner(data, *_fold_rows(folds, 0), effort, rng)
        targets = _test_errors(data, held_out, test, baseline)
        members = [candidate.learner.refit(candidate.nodes) for candidate in best]
    fitted = _mix(weights, np.stack([_predict(nodes, data) for nodes in members]))
    noises = [
        NoiseModel()
        if problem.deterministic
        else NoiseModel.fit(data.observed[:, i], fitted[:, i], held_out[:, i], data.designs, scale)
        for i, scale in enumerate(data.target_scales)
    ]
    observed = data.observed[:, 0]
    fit = ReplicaFit(
        rows=len(observed),
        targets=targets,
        members=[each.summary(weight) for each, weight in zip(best, weights, strict=True)],
        pairs=list(zip(observed[test], held_out[test, 0], strict=True)),
        useful=beats_mean(observed, held_out[:, 0], test, data.target_scales[0]),
    )
    return Replicas(
        inputs=data.inputs,
        targets=data.targets,
        scales=data.target_scales,
        noises=noises,
        lack_of_fit=_lack_of_fit(data, np.arange(len(fitted)), fitted, held_out),
        members=members,
        errors=errors,
        scored_rows=len(folds[0]),
        fit=fit,
        joint_noise=_joint_noise(data, test, best, members, noises, problem.deterministic),
    )


def _joint_noise(
    data: ReplicaData,
    test: Indices,
    best: Sequence[_FittedReplica],
    members: Sequence[list[ReplicaNode]],
    target_noises: Sequence[NoiseModel],
    deterministic: bool,
) -> JointNoise:
    """Fit the noise of every recorded output that all the members predict, the targets first."""
    inputs = {name: data.states[name] for name in data.inputs.spans}
    before = [forward(candidate.nodes, inputs) for candidate in best]
    after = [forward(nodes, inputs) for nodes in members]
    weights = ensemble_weights(np.array([candidate.error for candidate in best]))
    sizes, outputs, residuals = dict(zip(data.targets, target_noises, strict=True)), {}, []
    for name in dict.fromkeys([*data.targets, *data.scales]):
        if not all(name in states for states in after):
            continue
        observed = data.states[name][:, 0]
        fitted = _mix(weights, np.stack([states[name][:, 0] for states in after]))
        held_out = np.full_like(fitted, np.nan)
        for candidate, states in zip(best[::-1], before[::-1], strict=True):
            rows = np.r_[candidate.validation, test]
            held_out[rows] = states[name][rows, 0]
        size = sizes.get(name, NoiseModel())
        if name not in sizes and not deterministic:
            size = NoiseModel.fit(observed, fitted, held_out, data.designs, data.scales[name])
        outputs[name] = OutputNoise.like(observed, size)
        residuals.append((observed - fitted) / size.deviation(fitted) if size.level else 0 * fitted)
    scores = normal_scores(np.column_stack(residuals))
    noisy_targets = [index for index, noise in enumerate(target_noises) if noise.level]
    seed_effect = SeedEffect.fit(data.points, data.seeds, scores[:, noisy_targets])
    return JointNoise(outputs, correlation_of(scores), seed_effect)


def _fold_rows(folds: Sequence[Indices], index: int) -> tuple[Indices, Indices]:
    """Return the training and validation rows of the replica at `index`."""
    others = list(folds)
    validation = others.pop(index % len(folds))
    return np.concatenate(others), validation


def _fit_candidate(
    data: ReplicaData,
    folds: Sequence[Indices],
    skeletons: Sequence[Skeleton],
    index: int,
    effort: ReplicaEffort,
    seed: int,
    record: StartHistory,
) -> _FittedReplica:
    # Replicas cycle through the skeletons. Every third cycle is clamped.
    cycle, position = divmod(index, len(skeletons))
    training, validation = _fold_rows(folds, index)
    rng = generator(seed, "replica", index)
    clamped = cycle % 3 == 1
    learner = ReplicaLearner(data, training, validation, effort, rng, clamped, record)
    causes = skeletons[position].causes
    absent = {name: list(data.inputs.spans) for name in data.targets if name not in causes}
    nodes = learner.replica(absent | causes)
    predicted = _predict(nodes, data)
    error = warped_error(predicted[validation], data.observed[validation], data.target_scales)
    return _FittedReplica(position, learner, nodes, predicted, validation, error)


def _held_out(
    data: ReplicaData, test: Indices, best: Sequence[_FittedReplica], weights: Floats
) -> Floats:
    """Return each row's targets as predicted by members that did not train on it, or NaN."""
    held_out = np.full_like(data.observed, np.nan)
    for candidate in reversed(best):
        held_out[candidate.validation] = candidate.predicted[candidate.validation]
    predicted = np.stack([candidate.predicted for candidate in best])
    others = np.delete(np.arange(len(held_out)), test)
    lack_of_fit = _lack_of_fit(data, others, _mix(weights, predicted), held_out)
    corrected = lack_of_fit.correct(data.points[test], predicted[:, test], data.target_scales)
    held_out[test] = _mix(weights, corrected)
    return held_out


def _lack_of_fit(data: ReplicaData, rows: Indices, fitted: Floats, held_out: Floats) -> LackOfFit:
    observed, scales = data.observed[rows], data.target_scales
    residuals = (warped_residuals(guess[rows], observed, scales) for guess in (fitted, held_out))
    return LackOfFit.fit(data.points[rows], *residuals)


def _mix(weights: Floats, predicted: Floats) -> Floats:
    return np.asarray(np.tensordot(weights, predicted, axes=1), dtype=float)


def _predict(nodes: Sequence[ReplicaNode], data: ReplicaData) -> Floats:
    inputs = {name: data.states[name] for name in data.inputs.spans}
    return predict_targets(nodes, inputs, data.targets)


def _test_errors(
    data: ReplicaData, held_out: Floats, test: Indices, baseline: ReplicaLearner
) -> dict[str, TargetFit]:
    """Return each target's test error for the ensemble, one plain network and the mean."""
    inputs = {name: data.states[name][test] for name in data.inputs.spans}
    fits = {}
    for name, column, ensemble in zip(data.targets, data.observed.T, held_out.T, strict=True):
        actual, others = column[test], np.delete(column, test)
        if np.isnan(actual).all() or np.isnan(others).all():
            continue
        guesses = {
            "ensemble": ensemble[test],
            "unstructured": baseline.unstructured(name).expect(inputs)[:, 0],
            "mean": np.nanmean(others),
        }
        errors = {key: np.sqrt(np.nanmean((guess - actual) ** 2)) for key, guess in guesses.items()}
        fits[name] = TargetFit(**errors)
    return fits


def beats_mean(observed: Floats, predicted: Floats, test: Indices, scale: OutputScale) -> bool:
    """Return whether held-out predictions beat the mean on the test rows, and clearly on all rows.

    The test rows alone are too few to rule out luck. Errors are warped and their loss is bounded,
    so that no single row decides. The mean is taken in warped units too: a long tail drags the
    raw mean so far that any typical value would beat it.
    """
    actual = scale.encode(observed)
    ensemble, plain = (
        1 - 1 / (1 + (actual - guess) ** 2 / 4) for guess in (scale.encode(predicted), 0.0)
    )
    gains = (plain - ensemble)[~np.isnan(predicted)]
    clear = gains.mean() > USEFUL_ERRORS * gains.std() / np.sqrt(len(gains) - 1) + 1e-9
    return bool(clear and ensemble[test].sum() < plain[test].sum())
