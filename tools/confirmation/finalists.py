"""Chooses the finalists: the designs that enter the race when the search ends.

They are ranked by a model of all results. Results on common seeds need the structured model, which
separates a seed's effect from a design's. Other results use the ordinary Gaussian process.
"""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from scipy.special import ndtri

from simwright.core.arrays import Flags, Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.search_records import Finalist
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design
from simwright.tools.confirmation.failures import FALSE_ALARM
from simwright.tools.mechanisms.surrogate import surrogate_for
from simwright.tools.structured.acquisition import shortlist
from simwright.tools.structured.composite import CompositeObjective
from simwright.tools.structured.cvar import CvarModels, seeks_cvar
from simwright.tools.structured.posterior import GroupedObservations, Posterior
from simwright.tools.structured.regions import TrustRegion
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import (
    ModelFailed,
    Observations,
    clip_to_model_range,
    distinct,
    point_key,
)
from simwright.tools.surrogate.rare_events import RareEventModel, RareEvents, is_scattered
from simwright.tools.surrogate.results import ModelledResults, modelled_results
from simwright.tools.surrogate.risk_scores import RiskScores
from simwright.tools.threads import one_blas_thread, one_torch_thread

# Under outcome constraints, finalists are drawn in turn at these probabilities of being feasible.
# The race then has both better designs that may be feasible and worse ones that surely are.
_FEASIBILITY_LEVELS = (0.8, 0.99, 0.9999, 0.95, 0.5, 0.999, 0.2)
# A race sees too few rare events to show that a borderline design is feasible, so start safer.
_RARE_EVENT_LEVELS = (0.8, 0.9, 0.97, 0.65, 0.999)
# With fewer failures than this, no design can be shown to fail more than another.
MIN_FAILURES = 4
# The failure model's cost grows with its data. This many of the latest results show a rate well.
MAX_RESULTS = 1000


class FailureModel:
    """The probability that a replication fails, learned from `results` at their `points` [n, d].

    A design that crashes on its bad draws looks good by the replications that survive, and attracts
    the search. A search seldom repeats a design, so the probability is modelled over the whole
    space. Failures in a region where nothing works are left out, since they say nothing against the
    designs just outside it.
    """

    def __init__(self, points: Floats, results: Sequence[Result]) -> None:
        failed = np.array([not result.ok for result in results[-MAX_RESULTS:]], dtype=bool)
        points = clip_to_model_range(points[-MAX_RESULTS:])
        self._model: RareEventModel | None = None
        if failed.sum() < MIN_FAILURES or failed.all():
            return
        worked, crashed = points[~failed], points[failed]
        by_chance = failed.copy()
        by_chance[failed] = [is_scattered(point, crashed, worked) for point in crashed]
        if by_chance.sum() < MIN_FAILURES:
            return
        rows, events = by_chance | ~failed, RareEvents(usual=-0.5, size=1.0, binary=True)
        self._model = RareEventModel(events, points[rows], failed[rows] - 0.5, np.ones(rows.sum()))
        self._safest = float(self._log_odds_bound(worked, side=1).min())

    def fails_more(self, points: Floats) -> Flags:
        """Return a mask of the points [m, d] that clearly fail more than some tried design."""
        if self._model is None:
            return np.zeros(len(points), dtype=bool)
        return self._log_odds_bound(points, side=-1) > self._safest

    def _log_odds_bound(self, points: Floats, side: int) -> Floats:
        assert self._model, "there were failures to model"
        mean, variance = self._model.moments(clip_to_model_range(points))
        return np.asarray(mean + side * ndtri(1 - FALSE_ALARM) * np.sqrt(variance))


@one_blas_thread()
def finalists(
    problem: Problem,
    results: Sequence[Result],
    count: int,
    nominee: Design | None = None,
    settings: StructuredSettings | None = None,
) -> list[Finalist]:
    """Return up to `count` distinct allowed designs, the favourite first.

    After a search on common seeds, untried optima of the model may be among them. A design that
    clearly fails more often than others is left out, however good its other results are. A
    `nominee`, from the replicas or from a user's method, is included if a model can be fitted.
    """
    fitted = modelled_results(problem, results)
    observations = fitted.observations
    if not observations.size:
        return []
    failure_model = FailureModel(observations.points[0], [] if problem.deterministic else results)
    reliable = observations.allowed[0] & ~failure_model.fails_more(observations.points[0])
    if (reliable & ~np.isnan(observations.scores[0, :, 0])).any():
        observations.allowed[0] = reliable
    if posterior := structured_posterior(observations, results, settings):
        chosen = _structured_shortlist(posterior, observations, results, count, nominee)
    elif problem.has_risk:
        chosen = _best_by_risk_scores(observations, results, count)
    else:
        # A deterministic simulator's results are ranked without a model, and so without torch.
        with nullcontext() if problem.deterministic else one_torch_thread():
            chosen = _best_tried(fitted, results, count, nominee)
    tried = [result.request.design for result in results]
    return [
        finalist.model_copy(update={"tried": finalist.design in tried})
        for finalist in chosen
        if finalist.design in tried
        or not failure_model.fails_more(problem.space.encode([finalist.design]))[0]
    ]


def structured_posterior(
    observations: Observations,
    results: Sequence[Result],
    settings: StructuredSettings | None = None,
    *,
    rough: bool = False,
) -> Posterior | None:
    """Fit the structured model. Return None if the search shared no seeds, or if the fit fails."""
    streams = [result.request.stream for result in results if result.request.stream is not None]
    problem, unshared = observations.problem, all(stream >= RESERVED_STREAMS for stream in streams)
    if problem.deterministic or (unshared and not problem.has_risk):
        return None
    return fit_structured(observations, results, settings, rough=rough, for_ranking=True)


def fit_structured(
    observations: Observations,
    results: Sequence[Result],
    settings: StructuredSettings | None = None,
    *,
    rough: bool = False,
    for_ranking: bool = False,
) -> Posterior | None:
    """Fit the structured model to any results. Return None if the fit fails."""
    problem, grouped = observations.problem, GroupedObservations(for_ranking=for_ranking)
    grouped.catch_up(observations, 0, results)
    surrogate = surrogate_for(problem, settings or StructuredSettings())
    try:
        posterior = surrogate.fit(grouped) if rough else surrogate.fit_final(grouped)
    except ModelFailed:
        return None
    complete = len(posterior.constraints) == len(problem.limits)
    return posterior if complete and posterior.allowed.any() else None


@one_blas_thread()
def project_into_trust_region(
    problem: Problem,
    results: Sequence[Result],
    designs: Sequence[Design],
    settings: StructuredSettings,
) -> list[Design]:
    """Move designs into the structured search's trust region. Return [] if there is none."""
    observations, space = modelled_results(problem, results).observations, problem.space
    posterior = structured_posterior(observations, results, settings, rough=True)
    if posterior is None:
        return []
    points = TrustRegion.around(space, posterior.ranked).project(space.encode(designs))
    return [space.decode(point) for point in points]


def _best_tried(
    fitted: ModelledResults, results: Sequence[Result], count: int, nominee: Design | None
) -> list[Finalist]:
    """Return the best tried designs by the ordinary Gaussian process, or else by their means."""
    problem, observations = fitted.problem, fitted.observations
    posterior = None if problem.deterministic else fitted.posterior()
    if posterior is None:
        rows = fitted.best_rows(count)[0].tolist()
    else:
        levels = _RARE_EVENT_LEVELS if posterior.has_rare_events else _FEASIBILITY_LEVELS
        rankings = [posterior.best_rows(count, level)[0].tolist() for level in levels]
        rows = [row for rank in zip(*rankings, strict=True) for row in rank]
    means = observations.means(observations.rows())[0]
    usable = (r for r in rows if observations.allowed[0, r] and not np.isnan(means[r, 0]))
    rows = list(dict.fromkeys(int(observations.group[0, row]) for row in usable))[:count]
    designs = [results[row].request.design for row in rows]
    if posterior is None or not rows:
        # With no model the priors are made vague, so that the race decides.
        sample_means = np.nan_to_num(means[rows])
        vague = np.zeros_like(sample_means) if problem.deterministic else np.abs(sample_means) + 1
        moments = np.stack([sample_means, vague, vague], axis=1)
    else:
        if nominee is not None and nominee not in designs:
            designs = [*designs[: max(count - 1, 1)], nominee][:count]
        points = problem.space.encode(designs)[None]
        estimates = [score.estimate(points) for score in (posterior.loss, *posterior.constraints)]
        moments = np.array(estimates)[:, :, 0].transpose(2, 1, 0)
    return [
        Finalist(design=design, means=expected, standard_errors=errors, noises=noises)
        for design, (expected, errors, noises) in zip(designs, moments.tolist(), strict=True)
    ]


def _best_by_risk_scores(
    observations: Observations, results: Sequence[Result], count: int
) -> list[Finalist]:
    """Return the best tried designs if no model can be fitted, with priors that are vague."""
    problem, points = observations.problem, observations.points
    scores = RiskScores(problem, results, np.median(points[0], axis=0), for_ranking=True).of(
        results
    )
    scored = Observations(problem)
    scored.add(points, scores[None], observations.allowed)
    order = scored.ranked(scored.rows())
    usable = scored.allowed[0, order[0]] & ~scored.repeats(order)[0]
    finalists: list[Finalist] = []
    for row, means in zip(order[0, usable], scored.means(order)[0, usable], strict=True):
        if len(finalists) < count and not np.isnan(means[0]):
            known = np.nan_to_num(means)
            vague, design = (np.abs(known) + 1).tolist(), results[row].request.design
            finalists.append(
                Finalist(design=design, means=known.tolist(), standard_errors=vague, noises=vague)
            )
    return finalists


def _structured_shortlist(
    posterior: Posterior,
    observations: Observations,
    results: Sequence[Result],
    count: int,
    nominee: Design | None,
) -> list[Finalist]:
    """Return the structured model's best designs, tried or not."""
    problem = observations.problem
    tried = {
        point_key(p): r.request.design for p, r in zip(observations.points[0], results, strict=True)
    }
    rare = any(isinstance(model, RareEventModel) for model in posterior.constraints)
    levels = _RARE_EVENT_LEVELS if rare else _FEASIBILITY_LEVELS
    listed = shortlist(posterior, problem.space, count, levels)
    models = None
    if count > 1 and seeks_cvar(problem):
        at, losses = clip_to_model_range(observations.points[0]), observations.scores[0, :, 0]
        models = CvarModels.fit(problem, posterior, at, losses)
    if favourite := models and models.favourite():
        # It replaces the process's own favourite, but never the best design that was tried.
        others = listed if point_key(listed[0]) in tried else listed[1:]
        listed = distinct(np.vstack([favourite[0], others]))[:count]
    designs = [tried.get(point_key(point)) or problem.space.decode(point) for point in listed]
    # Under outcome constraints, the list begins with the best design that was tried.
    optima = [design for design in designs if design not in tried.values()]
    optima = optima if posterior.constraints else designs[:1] if count > 1 else []
    if nominee is not None and nominee not in designs:
        # The best tried design is among the first two, and must never be displaced.
        best_tried = [design for design in designs if design in tried.values()][:1]
        designs = [*(designs[: count - 1] if count > 2 else best_tried), nominee][:count]
    points = problem.space.encode(designs)
    scores: list[CompositeObjective | RareEventModel] = [posterior.loss]
    for model in posterior.constraints:
        scores.append(model if isinstance(model, RareEventModel) else CompositeObjective([model]))
    estimates = np.array([score.estimate(points) for score in scores])
    if models and favourite:
        estimates[0, 0] = models.mean(points, weight=favourite[1])
        # The process underrates the noise wherever the results have missed the tail.
        estimates[0, 2] = np.maximum(estimates[0, 2], models.noise)
    moments = estimates.transpose(2, 1, 0).tolist()
    gap_errors = posterior.loss.gaps(points)[1]
    # The favourite has no gap to itself, so it gets half of the smallest standard error of a gap.
    gap_errors[0] = gap_errors[1:].min() / 2 if len(gap_errors) > 1 else 0.0
    return [
        Finalist(
            design=design,
            means=means,
            standard_errors=errors,
            noises=noises,
            gap_standard_error=gap_error,
            from_replica=posterior.steered and design in optima,
        )
        for design, (means, errors, noises), gap_error in zip(
            designs, moments, gap_errors.tolist(), strict=True
        )
    ]
