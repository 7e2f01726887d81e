"""`auto` for agents that are language models: search on stand-ins, and test them on the real ones.

This applies the idea of local surrogates (Shirobokov et al., 2020) to agents. The search goes in
cycles, and each has four steps:

1. The real agents play short runs at many designs: around the latest design, and at first also
   in the whole space.
2. The stand-ins, who have not seen those runs, play them too. The outcomes are compared.
3. The stand-ins learn from all the real moves so far.
4. `BranchingTrustRegion` searches a world in which they play. That costs no call and no budget.
   It stays in a trust region, unless a distant design leads clearly.

The search ends after `SHARES` if the last test passed and the design lies where it was made.
Otherwise it takes more cycles. If the stand-ins keep failing they are dropped, and the real agents
search with the rest of the budget.

Each cycle's outcome is journalled, so a resume repeats no fit and no search on stand-ins.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv
from scipy.stats import qmc

from simwright.core.answer import StandInUse
from simwright.core.arrays import Flags, Floats
from simwright.core.contract import Json, Recommendation, Request, Result
from simwright.core.rounds import STAND_IN, WorldTask, rounds_in
from simwright.core.scene import State
from simwright.core.seeds import derive_seed, generator
from simwright.core.space import Space
from simwright.core.stand_ins import SHARES, StandIns
from simwright.core.variables import Design, Integer, Real
from simwright.tools.world.auto import BranchingTrustRegion
from simwright.tools.world.generator import GeneratorOptimizer, Steps
from simwright.tools.world.relaxation import RelaxedSpace
from simwright.tools.world.settings import WorldAutoSettings
from simwright.tools.world.stand_in_checks import agents_noise, find_fault


class _Radii(NamedTuple):
    """Half-widths, as fractions of each range: of a cycle's real runs, and of its move."""

    sampled: float
    trusted: float


_RADII = (_Radii(0.2, 0.1), _Radii(0.15, 0.06), _Radii(0.12, 0.04), _Radii(0.1, 0.03))
# This share of the first cycle's designs comes from the whole space.
_FIRST_WIDE_SHARE = 0.5
# Regressions learn most from designs far apart. So while they do for every role, this share of the
# designs comes from a beta distribution that favours the ends of each range. They need no trust
# region, and their last design may lie this far from the one that was tested.
_LINEAR_WIDE_SHARE, _EDGE_SHAPE, _LINEAR_REACH = 0.75, 0.25, 0.25
# A design beyond the trust region is taken if it leads by the first of these standard errors, over
# so many rounds. If it leads by the second, this share of the next real runs goes to test it.
_CLEAR_LEAD, _POSSIBLE_LEAD, _COMPARED_ROUNDS, _RIVAL_SHARE = 3.0, 1.3, 120, 0.3
# The trust region doubles if a move crosses this share of it, at this cosine to the last move.
_FULL_MOVE, _SAME_WAY = 0.7, 0.8
# In a world with memory, this many trajectories each play one design after another.
_TRAJECTORIES, _ONE_SHOT_BATCH = 4, 32
# A run has one round for so many of the search's, within these bounds.
_ROUNDS_PER_STEP, _MIN_LENGTH, _MAX_LENGTH = 250, 2, 20
# The stand-ins are dropped once they have failed this many tests, or taken this many more cycles.
_MAX_FAILURES, _MAX_EXTRA_CYCLES = 3, 3
# The rounds of a quick search on stand-ins. A search in a trust region must resolve small gains, so
# it has as many as the real search, within bounds on its rounds and, for a large cast, its moves.
_QUICK_ROUNDS, _MAX_ROUNDS, _MAX_MOVES = 400, 4000, 40_000
# The last search has this many times the rounds of the earlier ones.
_FINAL_EFFORT = 3
# The first perturbation of a search in a trust region, as a fraction of that region.
_RADIUS_IN_REGION = 0.25
# They are unsure of a design if more than this share of their moves there are unlike any real one.
_MAX_UNFAMILIAR = 0.25
# The stand-ins play the last design for this many journalled rounds at most, for the transcript.
_SHOWN_ROUNDS = 30


class StandInSearch(GeneratorOptimizer):
    """Spends about a third of the rounds on real agents, or all of them if stand-ins fail."""

    def __init__(self, task: WorldTask, settings: WorldAutoSettings, seed: int) -> None:
        assert task.stand_ins, "only a task with stand-ins gets this method"
        self._task, self._settings, self._seed = task, settings, seed
        self._stand_ins: StandIns = task.stand_ins
        self._space, self._relaxed = task.problem.space, RelaxedSpace(task.problem.space)
        self._best = Recommendation(task.start)
        length = min(max(task.rounds // _ROUNDS_PER_STEP, _MIN_LENGTH), _MAX_LENGTH)
        self._length = 1 if task.one_shot else max(length, settings.branch)
        self._states: list[State | None] = [None] * _TRAJECTORIES
        self._best_real = math.inf, task.start
        self._played: list[Design] = []
        self._spent = self._shown = self._cycles = 0
        # The latest cycle's record, and whether the stand-ins passed each cycle.
        self._latest, self._verdicts = Json(), list[bool]()
        # The rounds that the search must have in all before it goes on from a finished answer.
        self._needed = 0
        self._real_search: BranchingTrustRegion | None = None
        self._why_dropped = ""

    @property
    def settling(self) -> int | None:
        """The estimated rounds that the world takes to adapt."""
        return self._real_search.settling if self._real_search else self._latest.get("settling")

    @property
    def notes(self) -> dict[str, str]:
        """Notes for the user, if the stand-ins were dropped."""
        if not self._real_search:
            return {}
        rounds = len(self._played) * self._length
        note = (
            f"The stand-ins were dropped after {rounds:,} rounds, because {self._why_dropped}. "
            "The real agents played the rest of the search."
        )
        return {"stand-ins": note, **self._real_search.notes}

    def stand_in_use(self, unspent: int) -> StandInUse:
        """Return what the stand-ins did, in a search that leaves so many rounds `unspent`."""
        rounds_saved = 0 if self._why_dropped else unspent + self._shown
        return StandInUse(
            real_rounds=len(self._played) * self._length,
            calls_saved=round(rounds_saved * self._latest.get("calls", 0)),
            tests=len(self._verdicts[1:]),
            tests_passed=sum(self._verdicts[1:]),
            errors=self._latest.get("errors", {}),
            dropped=self._why_dropped,
        )

    def recommend(self) -> Recommendation:
        """Return the latest design, and the value that was predicted for it."""
        return self._real_search.recommend() if self._real_search else self._best

    def ask(self, limit: int) -> Sequence[Request]:
        """Return the next batch. After an answer there is none, unless the budget has grown."""
        return super().ask(limit) if self._spent + limit >= self._needed else []

    def tell(self, results: Sequence[Result]) -> None:
        """Count the rounds, and pass the results on."""
        self._spent += sum(result.request.steps or 1 for result in results)
        super().tell(results)

    def steps(self) -> Steps[None]:
        """Take cycles until there is an answer, and more for each growth of the budget."""
        rounds = self._task.rounds
        planned = [int(share * rounds) for share in SHARES]
        while not (reason := (yield from self._cycles_to_answer(planned))):
            shown = [self._shown_run()]
            yield shown
            self._shown += rounds_in(shown)
            planned, self._needed = [max(planned[-1], self._spent // 4)], rounds + 1
            rounds += math.ceil(planned[0] / sum(SHARES))
        self._why_dropped = reason
        rest = max(rounds - self._spent, 1)
        task = replace(self._task, start=self._best.design, rounds=rest)
        self._real_search = BranchingTrustRegion(task, self._settings, self._seed)
        yield from self._real_search.steps()

    def _cycles_to_answer(self, planned: Sequence[int]) -> Steps[str]:
        """Take the planned cycles, and any more that are needed. Return why not, if they fail."""
        failures = 0
        for index, rounds in enumerate([*planned, *[planned[-1]] * _MAX_EXTRA_CYCLES]):
            results = yield from self._play_real_runs(rounds)
            is_last = index + 1 >= len(planned)
            cycle = self._stand_ins.once(str(self._cycles), partial(self._cycle, results, is_last))
            self._stand_ins.learn(results)
            self._cycles += 1
            if cycle.get("obstacle"):
                return str(cycle["obstacle"])
            self._latest, self._best = cycle, Recommendation(cycle["design"], cycle["value"])
            self._verdicts.append(not cycle["failure"])
            failures += bool(cycle["failure"])
            if failures == _MAX_FAILURES:
                break
            if is_last and not (cycle["failure"] or cycle["doubt"]):
                return ""
        return str(cycle["failure"] or cycle["doubt"])

    def _play_real_runs(self, rounds: int) -> Steps[list[Result]]:
        """Play a short run at each of many designs."""
        designs, one_shot = self._designs(max(rounds // self._length, 1)), self._task.one_shot
        size, played = _ONE_SHOT_BATCH if one_shot else _TRAJECTORIES, list[Result]()
        context = {"branch": "probe", "keep_moves": True}
        for first in range(0, len(designs), size):
            starts = [None] * size if one_shot else self._states
            results = yield [
                Request(design, 1, None, start, self._length, context)
                for design, start in zip(designs[first : first + size], starts, strict=False)
            ]
            for index, result in enumerate(results):
                if result.ok:
                    self._note_outcome(result)
                    if not one_shot:
                        self._states[index] = result.end
            played += results
        self._played += designs
        return played

    def _note_outcome(self, run: Result) -> None:
        """Keep the best real run, from which a search of the whole space starts."""
        problem = self._task.problem
        loss = problem.sign * run.values[problem.objective]
        if loss < self._best_real[0]:
            self._best_real = loss, run.request.design

    def _designs(self, count: int) -> list[Design]:
        """Return a Latin hypercube of a box around the design, with some points spread wider."""
        space, rng = self._space, generator(self._seed, "designs", self._cycles)
        unit = qmc.LatinHypercube(space.dimension, rng=rng).random(count)
        low, high = self._box(self._best.design, self._radii.sampled)
        points = low + unit * (high - low)
        if not self._cycles:
            wide = int(_FIRST_WIDE_SHARE * count)
            points[:wide] = space.snap(space.spread(unit[:wide], rng))
        elif self._latest["is_linear"]:
            wide = int(_LINEAR_WIDE_SHARE * count)
            points[:wide] = betaincinv(_EDGE_SHAPE, _EDGE_SHAPE, unit[:wide])
        elif rival := self._latest.get("rival"):
            (low, high), near = self._box(rival, _RADII[-1].sampled), int(_RIVAL_SHARE * count)
            points[:near] = low + unit[:near] * (high - low)
        return [self._relaxed.nearest_design(point) for point in points]

    @property
    def _radii(self) -> _Radii:
        return _RADII[min(self._cycles, len(_RADII) - 1)]

    def _box(self, design: Design, radius: float) -> tuple[Floats, Floats]:
        """Return the corners of a box around a design. It reaches the next value of an integer."""
        centre = self._space.encode([design])[0]
        radii = np.maximum(radius, self._relaxed.integer_steps(centre))
        return np.maximum(centre - radii, 0), np.minimum(centre + radii, 1)

    def _is_within(self, radius: float, design: Design, others: Sequence[Design]) -> Flags:
        (low, high), points = self._box(design, radius), self._space.encode(others)
        return np.asarray(((low - 1e-9 <= points) & (points <= high + 1e-9)).all(axis=1))

    def _cycle(self, results: Sequence[Result], is_last: bool) -> Json:
        """Test the stand-ins on new runs, teach them those, and search on them."""
        stand_ins, problem, tested = self._stand_ins, self._task.problem, self._best.design
        failure = find_fault(problem, results, stand_ins) if self._cycles else ""
        stand_ins.learn(results)
        if obstacle := stand_ins.obstacle():
            return {"obstacle": obstacle}
        summary = stand_ins.summary()
        effort = _FINAL_EFFORT if is_last and not failure else 1
        plans: Json = {}
        if summary["is_linear"]:
            search, reach = self._search(self._space, tested, effort * _QUICK_ROUNDS), _LINEAR_REACH
        else:
            (search, plans), reach = self._cautious_search(results, effort), self._radii.sampled
        best, doubt = search.recommend(), ""
        if not self._is_within(reach, tested, [best.design])[0]:
            doubt = "their best design kept moving away from where they had been tested"
        elif stand_ins.unfamiliar_share(best.design, search.state) > _MAX_UNFAMILIAR:
            doubt = "at their best design they met situations that no real agent had been in"
        found = {"design": best.design, "value": best.value, "settling": search.settling}
        return found | summary | plans | {"failure": failure, "doubt": doubt}

    def _cautious_search(
        self, results: Sequence[Result], effort: int
    ) -> tuple[BranchingTrustRegion, Json]:
        """Search the whole space, and then a trust region around the better design.

        Also return what the next cycle needs: any `rival` to test, the `move`, and the `stretch` of
        its trust region.
        """
        rival = self._search(self._space, self._best_real[1], _QUICK_ROUNDS)
        lead, distant = self._lead(rival, results), rival.recommend().design
        centre = distant if lead > _CLEAR_LEAD else self._best.design
        stretch = 1 if lead > _CLEAR_LEAD else self._latest.get("stretch", 1)
        radius = stretch * self._radii.trusted
        rounds = min(self._task.rounds, _MAX_ROUNDS, _MAX_MOVES // self._stand_ins.agents)
        region = self._trust_region(centre, radius)
        search = self._search(region, centre, effort * max(rounds, _QUICK_ROUNDS))
        before, after = self._space.encode([centre, search.recommend().design])
        move, last = after - before, np.array(self._latest.get("move", 0 * before))
        goes_on = move @ last > _SAME_WAY * np.linalg.norm(move) * np.linalg.norm(last)
        return search, {
            "rival": distant if _POSSIBLE_LEAD < lead <= _CLEAR_LEAD else None,
            "move": move.tolist(),
            "stretch": 2 * stretch if goes_on and abs(move).max() > _FULL_MOVE * radius else 1,
        }

    def _search(self, space: Space, start: Design, rounds: int) -> BranchingTrustRegion:
        """Run `auto` in the world that the stand-ins play."""
        problem, settings = replace(self._task.problem, space=space), self._settings
        if space is not self._space:
            settings = settings.model_copy(update={"radius": _RADIUS_IN_REGION})
        task = replace(self._task, problem=problem, start=start, rounds=rounds)
        seed = derive_seed(self._seed, "stand-ins", self._cycles)
        search = BranchingTrustRegion(task, settings, seed)
        while requests := search.ask(rounds):
            search.tell(self._stand_ins.play(requests, seed))
            rounds -= rounds_in(requests)
        return search

    def _trust_region(self, centre: Design, radius: float) -> Space:
        """Return the part of the space in which a search on stand-ins may move from `centre`."""
        space = self._space
        lows, highs = map(space.to_values, self._box(centre, radius))
        variables = dict(space.variables)
        for name, variable in variables.items():
            if isinstance(variable, Real | Integer):
                column = space.slices[name].start
                ends = np.clip([lows[column], highs[column]], variable.low, variable.high).tolist()
                low, high = map(round, ends) if isinstance(variable, Integer) else ends
                low, high = min(low, centre[name]), max(high, centre[name])
                variables[name] = replace(variable, low=low, high=high)
        return Space(variables, space.constraints)

    def _lead(self, rival: BranchingTrustRegion, results: Sequence[Result]) -> float:
        """Return by how many standard errors a search's design beats the current one.

        A search of the whole space is drawn to wherever the stand-ins happen to be too hopeful.
        """
        problem, designs = self._task.problem, [self._best.design, rival.recommend().design]
        rounds = max(_COMPARED_ROUNDS, 4 * (rival.settling or 0))
        requests = [Request(design, 1, 0, rival.state, rounds) for design in designs]
        scores: list[Floats] = []
        played = self._stand_ins.play(requests, self._seed)
        if not all(result.ok for result in played):
            return math.inf if played[1].ok else -math.inf
        for result in played:
            targets = np.array([result.arrays[name][rounds // 4 :] for name in problem.targets])
            point = self._space.encode([result.request.design])[0]
            scores.append(problem.scores(point, targets.T))
        current, found = (series.mean(axis=0)[1:].max(initial=0) for series in scores)
        if current != found:
            # The design that is nearer to meeting the limits leads, whatever the objective.
            return math.copysign(math.inf, current - found)
        gains = scores[0][:, 0] - scores[1][:, 0]
        counts = [self._is_within(_RADII[0].sampled, d, self._played).sum() for d in designs]
        noise = agents_noise(problem, results, self._stand_ins)
        variance = noise**2 * sum(1 / max(count, 1) for count in counts) + gains.var() / len(gains)
        return float(gains.mean() / math.sqrt(variance + 1e-300))

    def _shown_run(self) -> Request:
        """Return a run of the stand-ins at the last design, which shows the user how they play."""
        count = max(min(_SHOWN_ROUNDS, self._task.rounds // 50), 1)
        context = {"branch": STAND_IN, "player": self._stand_ins.play_round}
        if self._task.one_shot:
            return Request(self._best.design, count, None, None, 1, context)
        return Request(self._best.design, 1, None, self._states[0], count, context)
