"""The default for worlds: on-trajectory learning with a local model, and branches that grow.

As in OTL, opposite branches leave one main trajectory. The departures:

- The main trajectory is played beside them on the same random numbers, which shows curvature.
- A step goes to the best point of a quadratic fitted to nearby forks. It has no step size.
- Branches grow with the rounds spent, and their later rounds are averaged. That costs a noisy world
  little, and brings slow or delayed effects into view. Once one shows, they grow faster.
- The perturbation narrows where curvature is clear, and widens where it is lost in noise.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Recommendation
from simwright.core.rounds import WorldTask
from simwright.core.scene import State
from simwright.core.seeds import generator
from simwright.tools.design.branches import Brancher, Fork
from simwright.tools.design.cube import Cube
from simwright.tools.design.settings import AutoSettings
from simwright.tools.design.settling import Pair, pairs_of, settling
from simwright.tools.design.stepper import Stepper, Steps
from simwright.tools.design.surface import Quadratic, Sample, fit
from simwright.tools.design.trust_step import TRUSTED, Subproblem

# A sweep is a pair of branches in every direction. One costs this share of the rounds spent so far.
GROWTH = 1 / 8
MOST_PAIRS, LONGEST_BRANCH, FORKS_KEPT = 3, 400, 120
NARROWEST, WIDEST = 0.01, 0.3
# Radii settle where curvature is this many standard errors.
CLEAR = 5.0
# A world that takes this many rounds to adapt is worth a note.
SLOW = 5


class Auto(Stepper):
    """Forks the main trajectory, fits, and steps."""

    def __init__(self, task: WorldTask, settings: AutoSettings, seed: int) -> None:
        self._task, self._settings = task, settings
        self._cube, self._brancher = Cube(task.problem.space), Brancher(task)
        self._rng = generator(seed, "auto")
        self._centre: Floats = task.problem.space.encode([task.start])[0]
        self._best = Recommendation(task.start)
        d = max(1, self._cube.freedom)
        self._radii = np.full(len(self._centre), settings.radius / d**0.25)
        self._forks: deque[Fork] = deque(maxlen=FORKS_KEPT)
        self._pairs: deque[Pair] = deque(maxlen=30 + 6 * d)
        self._lag = 0
        self.notes: dict[str, str] = {}

    @property
    def state(self) -> State | None:
        """Where the main trajectory has got to."""
        return self._brancher.state

    @property
    def settling(self) -> int:
        """The rounds that the world was seen to take to adapt."""
        return math.ceil(1.5 * self._lag)

    def recommend(self) -> Recommendation:
        """The latest design, and the model's value for it."""
        return self._best

    def steps(self) -> Steps[None]:
        """Fork, see whether the branches had settled, and step."""
        directions = self._directions()
        while self._cube.freedom:
            pairs, length = self._plan()
            self._radii = np.maximum(self._radii, 0.8 * self._cube.cells(self._centre))
            designs = [self._best.design]
            for direction in itertools.islice(directions, pairs):
                offset = self._radii * direction
                designs += [self._cube.design(self._centre + s * offset) for s in (1, -1)]
            fork = yield from self._brancher.play(
                designs, ["main", *["plus", "minus"] * pairs], length
            )
            self._forks.append(fork)
            if not self._task.one_shot:
                self._watch(fork)
            self._step(pairs / self._cube.freedom)

    def _directions(self) -> Iterator[Floats]:
        """Orthogonal within each sweep, and about one in each coordinate."""
        basis, d = self._cube.basis, self._cube.freedom
        while True:
            turn = np.linalg.qr(self._rng.standard_normal((d, d)))[0]
            yield from (basis @ turn).T * math.sqrt(d)

    def _plan(self) -> tuple[int, int]:
        """The next fork's pairs, and the rounds in each branch."""
        d, spent = self._cube.freedom, self._brancher.spent
        pairs = min(d, MOST_PAIRS, 1 + spent // 30)
        branches = 2 * pairs + 1
        sweep = branches * d / pairs
        length = min(GROWTH * spent / sweep, LONGEST_BRANCH)
        affordable = max(self._task.rounds, spent) / (5 * sweep)
        length = max(1, round(max(length, min(4 * self._lag, affordable))), self._settings.branch)
        left = (self._task.rounds - spent) // branches
        # The last fork takes what is left, since a short one after it would teach nothing.
        return pairs, left if self._settings.branch <= left < 1.6 * length else length

    def _watch(self, fork: Fork) -> None:
        self._pairs.extend(pairs_of(fork))
        self._lag = settling(self._pairs)
        self.notes.pop("settling", None)
        if self.settling >= SLOW:
            longest = max(own.length for own in self._forks)
            self.notes["settling"] = (
                f"The agents adapt slowly: a change of design took about {self.settling} rounds "
                f"to show its effect, so the branches were lengthened, to {longest} rounds."
            )

    def _samples(self) -> list[Sample]:
        longest = max(fork.length for fork in self._forks)
        samples = []
        for fork in self._forks:
            length, skipped, trust = fork.length, 0, 1.0
            if not self._task.one_shot:
                skipped = min(max(2 * self._lag, length // 5), 2 * length // 3)
                trust = min(1, length / min(max(1, 4 * self._lag), longest)) ** 4
            points, scores = fork.after(skipped)
            if len(points) > 1 and scores.size:
                samples.append(Sample(points, scores.mean(axis=1), scores.shape[1], trust))
        return samples

    def _step(self, sweeps: float) -> None:
        if not (samples := self._samples()):
            return
        centre, radii, problem = self._centre, self._radii, self._task.problem
        fits = fit(samples, centre, radii)
        margins = np.array([2 * limit.level_doubt for limit in fits[1:]])
        subproblem = Subproblem(self._cube, centre, radii, fits, margins)
        self._centre = subproblem.step()
        moved = (self._centre - centre) / radii
        value = problem.sign * float(fits[0].at(moved))
        self._best = Recommendation(subproblem.rounded(self._centre, self._rng), value)
        self._resize(fits, abs(moved), sweeps)

    def _resize(self, fits: list[Quadratic], moved: Floats, sweeps: float) -> None:
        clarity = np.max(
            [abs(f.curvature.diagonal()) / np.maximum(f.curvature_doubt, 1e-300) for f in fits], 0
        )
        factor = np.clip((CLEAR / np.maximum(clarity, 1e-9)) ** 0.25, 0.75, 1.15)
        factor = np.maximum(factor, 0.75 + 0.65 * moved / TRUSTED)
        widest = max(WIDEST / self._cube.freedom**0.125, self._settings.radius)
        self._radii = np.clip(self._radii * factor**sweeps, NARROWEST, widest)
