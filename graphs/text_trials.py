"""Spends the budget of a search over texts, and reads each trial's score from the journal.

A trial is one replication of a simulator, or one fresh run of a world. Its case is its stream of
random numbers, so trials on one case share their seed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from simwright.core.contract import Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.problem import MAX_OUTPUT
from simwright.core.registry import find_method
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.space import Space
from simwright.core.text import Score
from simwright.core.variables import Design, Text
from simwright.graphs.run import ActiveRun
from simwright.runtime.text_study import TextStudy
from simwright.runtime.variable_search import DEFAULT_METHOD

# Tuning has streams of its own from here on, so that no design races on seeds that it was tuned on.
_TUNING_STREAMS = RESERVED_STREAMS // 2
# Tuning is told this many earlier trials of a design, which is enough to show its mean and noise.
_TOLD_OF_EACH = 6
# The proposer is shown this many of a trial's other numbers.
_OUTPUTS_SHOWN = 12


class Trials:
    """The trials of one segment. `position` is where the next one starts."""

    def __init__(self, run: ActiveRun) -> None:
        self._run, self._kind = run, TextStudy.of(run.setup.kind)
        self._cost, self.position = self._kind.trial_cost(run.spec), run.segment.start
        # What tuning may be told: each trial's position, and its stream as tuning numbers them.
        self._played: dict[int, int | None] = {}

    @property
    def left(self) -> int:
        """How many more trials the search can pay for."""
        return (self._run.search_end - self.position) // self._cost

    def play(self, trials: Sequence[tuple[Design, int | None]], method: str) -> list[int]:
        """Run each design on its stream, and return the position at which each trial starts."""
        requests = [Request(design, stream=stream, steps=self._cost) for design, stream in trials]
        positions = [self.position + index * self._cost for index in range(len(trials))]
        self._run.driver.run_batch(requests, self.position, "search", method)
        self.position += len(trials) * self._cost
        self._played |= dict.fromkeys(positions)
        return positions

    def result(self, position: int) -> Result:
        """Return a trial's outputs. In a world they are the means of its later half of rounds."""
        rows = []
        for step in range(self._cost):
            row = self._run.journal.evaluation(position + step)
            assert row, "a trial goes on until a round fails"
            if row.status != "ok":
                return self._run.problem.with_failure_value(row.result)
            rows.append(row)
        scored = [row.outputs for row in rows[self._cost // 2 :]]
        means = {
            name: fmean(max(-MAX_OUTPUT, min(each[name], MAX_OUTPUT)) for each in scored)
            for name in scored[0]
            if all(name in each for each in scored)
        }
        return replace(rows[-1].result, values=means)

    def score(self, position: int) -> Score:
        """Return a trial's objective, its excess over each limit, and its feedback."""
        problem, result = self._run.problem, self.result(position)
        failure = {"error": result.error.partition("\n")[0]} if result.error else {}
        if not result.ok:
            return Score(None, failure)
        others = [name for name in result.values if name != problem.objective][:_OUTPUTS_SHOWN]
        numbers = ", ".join(f"{name} = {result.values[name]:.4g}" for name in others)
        words = failure or self._kind.feedback(self._run.journal, position + self._cost - 1)
        known = {**result.values, **problem.space.flatten(result.request.design)}
        excess = [
            sum(weight * known[name] for name, weight in limit.terms.items()) - limit.bound
            for limit in problem.limits
        ]
        feedback = words | ({"other outputs": numbers} if numbers else {})
        return Score(result.values[problem.objective], feedback, excess)

    def tune(self, design: Design, count: int) -> Design:
        """Spend up to `count` trials on the default search, with the design's texts held fixed."""
        run, space = self._run, self._run.problem.space
        texts = {name: design[name] for name in space.texts}
        fixed = {
            name: Text(len(text) or 1, start=text).as_variable() for name, text in texts.items()
        }
        space = Space(space.variables | fixed, space.constraints, space.nonlinear, example=design)
        method, seed = find_method(DEFAULT_METHOD), run.context("tune", self.position).seed
        call = run.method_call(
            DEFAULT_METHOD, method, replace(run.problem, space=space), count, seed
        )
        optimizer = method.build(call.task, call.settings, call.seed)
        optimizer.tell(self._earlier_results(texts))
        batch = run.once("tuning batch", "", int, lambda: run.spec.batch or run.spec.workers)
        first_stream = _TUNING_STREAMS + run.segment.start
        while count > 0 and (asked := optimizer.ask(min(batch, count))):
            streams = [
                (request.design, None if request.stream is None else request.stream + index)
                for request in asked
                for index in range(request.n)
            ][:count]
            own = [(d, None if s is None else first_stream + s) for d, s in streams]
            positions = self.play(own, DEFAULT_METHOD)
            self._played |= {at: s for at, (_, s) in zip(positions, streams, strict=True)}
            optimizer.tell([*map(self._as_tuning_sees, positions)])
            count -= len(positions)
        # There is nothing to recommend if every trial failed.
        with suppress(SimulatorError):
            design = optimizer.recommend().design
        return run.once("tuned design", str(self.position), Design, lambda: design)

    def _as_tuning_sees(self, position: int) -> Result:
        result = self.result(position)
        return replace(
            result, request=Request(result.request.design, stream=self._played[position])
        )

    def _earlier_results(self, texts: Design) -> list[Result]:
        """Return this segment's results with these texts, and only a few of any one design."""
        by_design: dict[str, list[Result]] = {}
        for result in map(self._as_tuning_sees, self._played):
            if all(result.request.design[name] == text for name, text in texts.items()):
                by_design.setdefault(repr(result.request.design), []).append(result)
        return [result for results in by_design.values() for result in results[:_TOLD_OF_EACH]]
