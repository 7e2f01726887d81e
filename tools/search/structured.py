"""The default search, `structured`, as an optimiser. Its numerics are in `tools/structured`.

`StructuredOptimizer.ask` takes seeds from `CommonRandomNumbers` and designs from
`StructuredStrategy`. That draws an initial design and then hands over to an `AcquisitionOptimizer`.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.steering import Steering, SteeringRecord
from simwright.core.variables import Integer, Real, Shares
from simwright.tools.mechanisms.surrogate import SteeredSurrogate, surrogate_for
from simwright.tools.search.engine import Search, SearchOptimizer, Strategy
from simwright.tools.search.sampling import SobolSearch
from simwright.tools.structured.acquisition import AcquisitionOptimizer, ProposalContext
from simwright.tools.structured.posterior import Posterior
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import MAX_INITIAL
from simwright.tools.surrogate.risk_scores import tail_share
from simwright.tools.threads import one_blas_thread

# One more result changes a large model little. So each fit plans one more design ahead for every
# so many rows and for every so many variables, up to a maximum.
ROWS_PER_DESIGN_AHEAD, VARIABLES_PER_DESIGN_AHEAD, MAX_DESIGNS_AHEAD = 160, 30, 12
# Formulas make each proposal several times dearer, so with them it takes only this many rows.
FORMULA_ROWS_AHEAD = 60
# A block has two designs, and at least this many more for each variable. A replica has few
# parameters, so it needs fewer designs on each seed, and can see more seeds.
DESIGNS_PER_VARIABLE, STEERED_DESIGNS_PER_VARIABLE = 1.2, 0.3
# The cost of choosing a batch grows faster than its size, so a large one is planned in pieces.
MAX_BATCH = 32
# The middles of the upper and the lower third of a variable's range.
DIAGONAL_LEVELS = (5 / 6, 1 / 6)
# Under outcome constraints, a block has one design for each variable beyond the first few, within
# these bounds. With many variables, their effects are harder to learn than the outputs' levels.
FEW_VARIABLES, CONSTRAINED_BLOCK_SIZES = 6, (2, 7)
# For a risk measure, a design's replications grow as this multiple of the root of the results per
# variable. They stop growing once this many of them would lie in the tail.
RISK_GROWTH, MAX_TAIL_RESULTS = 0.9, 2
# A block then has this many designs, and one more for every two variables.
RISK_BLOCK = 3
# One design's estimate of risk changes the model little, so each fit plans this many more ahead.
RISK_AHEAD = 1


class StructuredOptimizer(SearchOptimizer):
    """Plans a few designs at a time, with their seeds, and hands them out as replications."""

    _strategy: "StructuredStrategy"

    def __init__(self, problem: Problem, settings: StructuredSettings, seed: int) -> None:
        super().__init__(problem, lambda search: StructuredStrategy(search, settings), seed)
        self._problem, self._settings = problem, settings
        self._acquisition = self._strategy.acquisitions[0]
        self._block = CommonRandomNumbers(problem, enabled=settings.common_seeds)
        self._queue: deque[Request] = deque()
        self._steering = problem.steering or Steering()
        self._steered = 0

    @property
    def steering_record(self) -> SteeringRecord | None:
        """What replicas have done so far, if the problem asks for them."""
        surrogate, earlier = self._acquisition.surrogate, self._steering.earlier
        if not isinstance(surrogate, SteeredSurrogate):
            return None
        return SteeringRecord(
            replicas=surrogate.scores() or earlier.replicas,
            proposals=earlier.proposals + self._proposed,
            steered=earlier.steered + self._steered,
        )

    def expect(self, requests: Sequence[Request]) -> None:
        """Count an earlier stage's replications as pending, and their seeds as used."""
        super().expect(requests)
        for request in requests:
            self._block.add(self._problem.space.encode([request.design])[0], request.stream)

    @one_blas_thread()
    def ask(self, limit: int) -> Sequence[Request]:
        """Return up to `limit` replications. No design gets the same seed twice."""
        while len(self._queue) < limit and (planned := self._plan(limit - len(self._queue))):
            self._queue += planned
        return [self._queue.popleft() for _ in range(min(limit, len(self._queue)))]

    def tell(self, results: Sequence[Result]) -> None:
        """Learn from results, including their seeds and all their outputs."""
        observations, first = self._search.observations, self._search.observations.size
        super().tell(results)
        self._acquisition.observations.catch_up(observations, 0, results)
        for point, result in zip(observations.points[0, first:], results, strict=True):
            self._block.observe(point, result.request.stream, ok=result.ok)

    @one_blas_thread()
    def best_guess(self, rng: np.random.Generator) -> Floats:
        """Return the point [d] that the current model rates best, without the final refits."""
        if self._problem.deterministic or not self._acquisition.posterior():
            return np.asarray(self._strategy.recommend(rng)[0])
        return self._acquisition.recommend(rng)

    def _plan(self, wanted: int) -> list[Request]:
        """Plan about `wanted` replications, or fewer if the block of seeds ends first."""
        observations, block = self._acquisition.observations, self._block
        surrogate = self._acquisition.surrogate
        costly = isinstance(surrogate, SteeredSurrogate) and surrogate.uses_formulas
        ahead = 1 + len(observations) // (FORMULA_ROWS_AHEAD if costly else ROWS_PER_DESIGN_AHEAD)
        ahead += self._problem.space.size // VARIABLES_PER_DESIGN_AHEAD
        ahead = min(ahead + RISK_AHEAD * self._problem.has_risk, MAX_DESIGNS_AHEAD)
        if self._problem.deterministic:
            # Only a simulated design can be the answer, so every second one is the best guess.
            tried = observations.rows().points if len(observations) else ()
            lead = len(tried) % 2 == 0
            self._strategy.context = ProposalContext(excluded=tried, lead_with_best=lead)
            return list(self._designs(min(max(wanted, ahead), MAX_BATCH)))
        posterior = self._acquisition.posterior()
        # A block that an earlier stage began has one seed, which is too few for a risk measure.
        too_few_seeds = self._problem.has_risk and block.replications < 2
        if too_few_seeds or not (room := block.room(posterior)):
            # Once the results outnumber the model's rows, a row may average several replications.
            max_replications = 1 + observations.size // surrogate.max_rows
            block.start_next(posterior, self._risk_replications() or max_replications)
            room = block.room(posterior)
        count = min(max(math.ceil(wanted / block.replications), ahead), room, MAX_BATCH)
        lead = not block.points and room > 2
        if posterior and posterior.steered and self._steering.optimum_at is not None:
            known = observations.size + sum(map(len, self._pending.values()))
            lead |= known <= self._steering.optimum_at < known + count
        self._strategy.context = ProposalContext(
            block.stream, block.replications, block.points, lead_with_best=lead
        )
        requests = []
        for request in self._designs(count):
            point = self._problem.space.encode([request.design])[0]
            if block.contains(point):
                block.start_next(posterior, block.replications)
            block.points.append(point)
            streams = range(block.stream, block.stream + block.replications)
            requests += [Request(request.design, stream=stream) for stream in streams]
        if self._acquisition.proposed_wide:
            # More designs on these seeds would mostly meet the same few bad cases again.
            block.close()
        return requests

    def _risk_replications(self) -> int:
        """Return how many replications each design needs to show its risk, or 0 for a mean.

        At first the designs differ greatly, and two will do. More make the estimate depend less on
        the noise's pooled shape, which matters as the search closes in.
        """
        if not self._problem.has_risk:
            return 0
        results = sum(result.request.stream is not None for result in self._results)
        grown = RISK_GROWTH * math.sqrt(results / (self._problem.space.size + 2))
        most = MAX_TAIL_RESULTS / tail_share(self._problem)
        return max(2, round(min(grown, most)), results // self._acquisition.surrogate.max_rows)

    def _designs(self, count: int) -> Sequence[Request]:
        """Return the strategy's next designs, and count those that a replica helped to choose."""
        requests, posterior = super().ask(count), self._acquisition.posterior()
        self._steered += len(requests) if posterior and posterior.steered else 0
        return requests


class CommonRandomNumbers:
    """The current block: `points` that share `replications` streams, from `stream` on.

    Within a block, the seeds' offset cancels out of comparisons. But each seed also has a different
    optimum, which only other seeds average away. Suppose that a block has m designs in d variables,
    a seed's slopes add variance S to a result, and other noise adds N. For a fixed number of
    replications, the estimated slopes are most precise at m = max(1 + sqrt(d N / S), d + 1). A
    block is kept between 1.2 d + 2 and 2 d + 2 designs, since the model must learn curvature too.
    While a replica steers the search, it may be as short as 0.3 d + 2.
    """

    def __init__(self, problem: Problem, *, enabled: bool) -> None:
        self.stream, self.replications = 0, 1
        self.points: list[Floats] = []
        self._variables = problem.space.size
        self._enabled, self._constrained = enabled, bool(problem.limits)
        self._has_risk = problem.has_risk
        self._any_success = self._closed = False

    def observe(self, point: Floats, stream: int | None, *, ok: bool) -> None:
        """Take note of a result, which may come from an earlier stage of the search."""
        self._any_success |= ok
        if self.add(point, stream):
            # The seed may have caused the failure, and would then fail every design.
            self._closed |= not ok

    def add(self, point: Floats, stream: int | None) -> bool:
        """Take note that a design has been given a seed. Return whether that is this block's."""
        if stream is None or not self.stream <= stream < RESERVED_STREAMS:
            return False
        if stream >= self.stream + self.replications:
            self._reset(stream)
        if not self.contains(point):
            self.points.append(point)
        return True

    def contains(self, point: Floats) -> bool:
        """Return whether the design has been given this block's seeds."""
        return bool(self.points) and bool(np.abs(self.points - point).max(axis=1).min() < 1e-12)

    def close(self) -> None:
        """Take no more designs into this block."""
        self._closed = True

    def room(self, posterior: Posterior | None) -> int:
        """Return how many more designs the block takes."""
        return 0 if self._closed else max(0, self._size(posterior) - len(self.points))

    def start_next(self, posterior: Posterior | None, max_replications: int) -> None:
        """Move on to new streams, with as many replications per design as the noise calls for."""
        self._reset(self.stream + self.replications if self.points else self.stream)
        if self._has_risk or (posterior and self._constrained):
            self.replications = max(max_replications, 1)
            return
        if not posterior or max_replications <= 1:
            return
        # Enough to make a row's noise variance half the variance among the good designs.
        unit = posterior.loss.slopes(posterior.incumbent).max()
        spread = (posterior.loss.relative_mean(posterior.better_half) / unit).var() + 1e-12
        needed = min(2 * sum(self._variances(posterior)) / spread, max_replications)
        self.replications = int(np.clip(np.ceil(needed), 1, max_replications))

    def _reset(self, stream: int) -> None:
        self.stream, self.replications, self.points, self._closed = stream, 1, [], False

    def _size(self, posterior: Posterior | None) -> int:
        variables = self._variables
        if not self._enabled or not self._any_success:
            return 1
        if self._has_risk and not self._constrained:
            # A tail takes many seeds to see, and each design already has several.
            return RISK_BLOCK + variables // 2
        if self._constrained:
            # A constraint bounds an output's level, which takes many seeds to estimate. With rare
            # events, a second design on a seed would mostly repeat the first one's outcome.
            if posterior and posterior.rare_constraint_binds:
                return 1
            return int(np.clip(variables - FEW_VARIABLES, *CONSTRAINED_BLOCK_SIZES))
        if posterior is None:
            return 2 * variables + 3
        seed_variance, noise_variance = self._variances(posterior)
        size = 1 + np.sqrt(variables * noise_variance / seed_variance)
        least = STEERED_DESIGNS_PER_VARIABLE if posterior.steered else DESIGNS_PER_VARIABLE
        return int(np.clip(size, 2 + least * variables, 2 + 2 * variables))

    def _variances(self, posterior: Posterior) -> Floats:
        """Return S and N among the good designs, in the warped units of the steepest part."""
        loss, good = posterior.loss, posterior.ranked[: 2 * self._variables + 4]
        by_part = np.array([part.noise_within_seed(good) for part in loss.parts])
        slopes = loss.slopes(posterior.incumbent)
        return np.asarray(np.square(slopes / slopes.max()) @ by_part.clip(min=1e-12))


class StructuredStrategy(Strategy):
    """An `AcquisitionOptimizer` for each run. `context` describes the next proposals' seeds."""

    def __init__(self, search: Search, settings: StructuredSettings) -> None:
        super().__init__(search, settings)
        problem = search.problem
        self.acquisitions = [
            AcquisitionOptimizer(
                problem, settings, search.fallbacks, surrogate_for(problem, settings)
            )
            for _ in range(search.runs)
        ]
        self.context = ProposalContext()
        self._initial, self._sobol = self.acquisitions[0].initial, SobolSearch(search, settings)

    @one_blas_thread()
    def propose(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw Sobol points, and replace as many as the model has proposals for."""
        points, position = self._sobol.propose(count, rng), self.search.position
        if initial := max(0, self._initial - position):
            points[:, :initial] = self._shrink_to_centre(points[:, :initial], first=not position)
            self._add_diagonal(points[:, :initial], position)
        for run, acquisition in enumerate(self.acquisitions):
            acquisition.observations.catch_up(self.observations, run)
            proposed = acquisition.propose(count, rng, self.context, self.search.pending[run])
            points[run, : len(proposed)] = proposed
        return points

    def _shrink_to_centre(self, points: Floats, *, first: bool) -> Floats:
        """Scale initial points by sqrt(log(n) / d) about the centre, which is itself the `first`.

        With many variables, a few designs do best near the centre (Meunier and others, 2020).
        """
        centre = np.full(self.space.dimension, 0.5)
        for columns in self.space.slices_of(Shares):
            centre[columns] = 1 / (columns.stop - columns.start)
        if (steering := self.search.problem.steering) and steering.centre:
            centre = self.space.encode([steering.centre])[0]
            # Every value of a choice keeps its chance, and so does every order and subset.
            centre[self.space.is_combinatorial] = 0.5
        factor = np.sqrt(np.log(self._initial) / len(self.space.variables))
        shrunk = centre + min(1.0, factor) * (points - centre)
        if first:
            # The tiny offset breaks ties among a choice's values at random.
            shrunk[:, 0] = centre + 1e-9 * (points[:, 0] - centre)
        return np.asarray(shrunk)

    def _add_diagonal(self, points: Floats, position: int) -> None:
        """With many variables, make the second design raise all numbers and the third lower them.

        An initial design with fewer points than variables barely samples that direction, since
        its random changes cancel. It often matters most, as when all variables are capacities.
        """
        if len(self.space.variables) <= MAX_INITIAL:
            return
        for index, level in enumerate(DIAGONAL_LEVELS, start=1 - position):
            if 0 <= index < points.shape[1]:
                for columns in self.space.slices_of(Real, Integer):
                    points[:, index, columns] = level
