"""Ends a search before its budget is spent, for `time_limit` or for `min_gain`.

The driver consults `Stopping` before each ask. A stop is journalled with the call of `advance` that
it ended and the position, so a resume stops at the same place without looking at the clock.

A search that ends early is followed by the race and the confirmation that a budget of that size
would have had. A time limit ends the search when just enough time is left for those. The estimate
is revised as they run: the race goes on while the confirmation still fits, and the confirmation
until the limit. No replication is abandoned, since dropping the slow ones would bias the estimate.
"""

import time
from collections.abc import Callable
from dataclasses import asdict, replace

from simwright.core.budget import MIN_CONFIRM, MIN_RACE, MIN_RISK_SEARCH, MIN_SEARCH, Budget
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.front_budget import MIN_SHORT_LIST, replications_for_risk
from simwright.core.wording import counted
from simwright.runtime.clock import Clock, Pace
from simwright.runtime.driver import Driver
from simwright.runtime.kind import Setup
from simwright.runtime.run import SEARCH_STOP, STOP
from simwright.tools.structured.settings import StructuredSettings

_GAIN_CHECK = "gain check"
_SEARCH_PHASES = ("explore", "search")
# Writing the answer and the report takes about this many seconds, or this share of a short limit.
_REPORT_SECONDS, _REPORT_SHARE = 3.0, 0.05
# The user is told if a run takes, or is expected to take, this many times its limit.
_CLEARLY_LATE = 1.1
# The rest of the run can only be estimated, so it aims to end this share before the limit.
_MARGIN = 0.01
# Choosing the finalists and writing the report each fit a model. One fit is timed when this share
# of the limit is left for the search. The later ones have more results, and so take longer.
_TRIAL_FIT_SHARE, _FIT_GROWTH = 0.35, 1.3
# A first fit also pays for imports, so each later one is allowed at most this share of the limit.
_MAX_FIT_SHARE = 0.06
# A race or a confirmation that has time to spare may grow to this many times its planned length.
_MAX_STRETCH = 10
# Fewer results seldom show a heavy tail.
MIN_RESULTS_TO_JUDGE_TAIL = 50


class Stopping:
    """The stopping rules of one segment, whose shares of the budget are `budget`.

    `settings` are for the model of the results. They are None if the kind of study fits none.
    `note` shows the user a text, once for each key.

    Attributes:
        least_search: The replications that the search needs, however short the time is.
        confirming_designs: How many designs run on each confirming seed.
    """

    def __init__(
        self,
        setup: Setup,
        driver: Driver,
        budget: Budget,
        settings: StructuredSettings | None,
        note: Callable[[str, str], None],
    ) -> None:
        self._setup, self._driver, self._budget, self._settings = setup, driver, budget, settings
        segment, spec = driver.run.segment, setup.spec
        self._start, self._end = segment.start, segment.start + segment.size
        self._limit, self._min_gain = spec.time_limit, spec.min_gain
        self._note, self._has_warned = note, False
        self.least_search = MIN_RISK_SEARCH if setup.problem.has_risk else MIN_SEARCH
        self.confirming_designs = self._group
        # The record of the search's early end, once the workflow has come that far.
        self.search_stop: Json | None = None
        # A segment that only confirms was given its number of replications.
        self.is_active = bool(self._limit or self._min_gain) and segment.design is None
        if not self.is_active:
            return
        driver.should_stop = self._should_stop
        self._clock = Clock(setup, driver)
        self._journalled_end = driver.run.journal.tally().end
        self._stops, self._checks = driver.run.records(STOP), driver.run.records(_GAIN_CHECK)
        # The latest call of `advance`, and the position at which it began.
        self._call, self._call_start = "", self._start
        self._planned_total = 0
        self._fit_seconds: float | None = None
        self._has_heavy_tail = False

    # For the workflow's nodes

    def after_search(self, key: str, until: int) -> None:
        """Take note of any stop in the call that has just returned, which may be a repeat."""
        stop = self._stops.get(SEARCH_STOP) if self.is_active else None
        if stop and stop["call"] == _call_name(key, until):
            self.search_stop = stop

    def shares(self) -> Budget:
        """Return the shares of the budget, as the search's end leaves them."""
        return Budget(**self.search_stop["shares"]) if self.search_stop else self._budget

    @property
    def fills_time(self) -> bool:
        """Whether the time limit ended the search, and so also decides when the run ends."""
        return bool(self.search_stop and self.search_stop["reason"] == "time_limit")

    def longest_race(self, start: int, planned: int) -> int:
        """Return the most replications that a race from `start` may have."""
        shares = self.shares()
        room = self._end - start - shares.confirm - shares.baseline
        return max(planned, min(_MAX_STRETCH * planned, room)) if self.fills_time else planned

    def longest_confirmation(self, start: int, planned: int) -> int:
        """Return the most replications of the winner that a confirmation from `start` may have."""
        if not self.fills_time or self._setup.spec.confirm is not None:
            return planned
        return max(planned, min(_MAX_STRETCH * planned, (self._end - start) // self._group))

    def affordable_end(self) -> int:
        """Return the position that the search is expected to reach in the time that it has."""
        position, last = self._driver.position, self._start + self._budget.search
        if not self._limit or (pace := self._clock.pace()) is None:
            return last
        # The race and the confirmation grow with the search, by their shares of the budget.
        seconds = max(self._search_seconds_left(pace), 0) * self._budget.search / self._budget.total
        return min(last, position + 1 + int(seconds / max(pace.each, 1e-6)))

    def explanation(self) -> str:
        """Return why the run ended before its budget was spent, or nothing if it did not."""
        unit, stop = self._driver.run.unit, self.search_stop
        if stop and stop["reason"] == "min_gain":
            return (
                f"The search ended after {counted(stop['position'] - self._start, unit)}, because "
                f"more are unlikely to improve {self._setup.problem.objective} by "
                f"{stop['amount']:g}. To search on, resume with a lower min_gain, or with 0."
            )
        if stop:
            return (
                f"The search ended after {counted(stop['position'] - self._start, unit)}, to "
                f"confirm its answer within the time limit of {stop['amount']:g} s. To search for "
                "longer, resume with a time_limit of as many more seconds."
            )
        if self.is_active and self._stops:
            return "The time limit cut a part of the run short, so the budget was not all spent."
        return ""

    def overrun(self) -> str:
        """Return a sentence on the time limit if the run has clearly passed it."""
        limit = self._limit if self.is_active else None
        if not limit or (seconds := self._clock.elapsed()) <= _CLEARLY_LATE * limit:
            return ""
        return (
            f"The run took {seconds:,.1f} s, which is over its time limit of {limit:g} s. No "
            "replication or planning step is cut short, and an answer needs some replications."
        )

    # Deciding

    def _should_stop(self, key: str, until: int, phase: str, is_repeat: bool) -> bool:
        call, position = _call_name(key, until), self._driver.position
        if call != self._call:
            self._call, self._call_start = call, position
        if self.search_stop and phase in _SEARCH_PHASES:
            return True
        if stop := next((s for s in self._stops.values() if s["call"] == call), None):
            if position >= stop["position"] and not is_repeat:
                self.after_search(key, until)
                return True
            return False
        if is_repeat or position < self._journalled_end:
            return False
        if phase in _SEARCH_PHASES and (reason := self._reason_to_end_search()):
            amount = self._limit if reason == "time_limit" else self._min_gain
            shares = asdict(self._planned_shares())
            self._record(SEARCH_STOP, call, reason, amount=amount, shares=shares)
            self.after_search(key, until)
            return True
        if self._is_out_of_time(phase):
            self._record(call, call, "time_limit")
            return True
        if self._limit:
            self._clock.note_ask()
        return False

    def _record(self, key: str, call: str, reason: str, **details: object) -> None:
        stop = {"call": call, "position": self._driver.position, "reason": reason, **details}
        self._stops[key] = stop
        self._put(STOP, key, stop)

    def _put(self, kind: str, key: str, value: Json) -> None:
        self._driver.run.journal.put(kind, f"{self._driver.run.segment.index}/{key}", value)

    def _reason_to_end_search(self) -> str | None:
        missing, spec = self._start + self.least_search - self._driver.position, self._setup.spec
        # Several workers pass the least search in their first round.
        if missing >= -(spec.batch or spec.workers):
            self._warn_if_too_short(max(missing, 0))
        if missing > 0:
            return None
        if self._min_gain and self._has_settled(self._min_gain):
            self._judge_tail()
            return "min_gain"
        if not self._limit or (pace := self._clock.pace()) is None:
            return None
        is_near = self._search_seconds_left(pace) < _TRIAL_FIT_SHARE * self._limit
        if is_near and self._fit_seconds is None:
            self._fit_seconds = 0.0
            if self._search_seconds_left(pace) > 0:
                self._time_a_fit(self._limit)
                self._judge_tail()
        return "time_limit" if self._search_seconds_left(pace) < 0 else None

    def _warn_if_too_short(self, missing: int) -> None:
        """Say at once if the search's `missing` replications and a confirmation will not fit."""
        if self._has_warned or not self._limit or (pace := self._clock.pace()) is None:
            return
        confirming = self._least_confirmation()
        expected = self._clock.elapsed() + pace.seconds(missing) + pace.seconds(confirming)
        # One replication alone may have been slow because the simulator had to load.
        if expected > _CLEARLY_LATE * self._limit and self._driver.spent - self._start > 1:
            self._has_warned = True
            needed = counted(self.least_search + confirming, self._driver.run.unit)
            self._note(
                "short limit",
                f"Warning: an answer needs at least {needed}. At the pace of the first ones, "
                f"that takes about {expected:,.0f} s, and the time limit is {self._limit:g} s.",
            )

    def _least_confirmation(self) -> int:
        """Return the fewest replications that confirm an answer, however short the time is."""
        confirm, problem = self._setup.spec.confirm, self._setup.problem
        if not self._budget.confirm:
            return 0
        if confirm:
            return self._budget.confirm + self._budget.baseline
        winners = MIN_SHORT_LIST if problem.other_objectives else 1
        return self._least_seeds(winners) * (winners + self._group - 1)

    def _least_seeds(self, designs: int) -> int:
        """Return the fewest seeds on which so many designs are confirmed together."""
        problem = self._setup.problem
        if problem.other_objectives:
            return max(MIN_CONFIRM, replications_for_risk(problem, designs))
        return max(MIN_CONFIRM, problem.replications_needed())

    def _is_out_of_time(self, phase: str) -> bool:
        """Return whether the race or the confirmation has used its part of the time."""
        done = self._driver.position - self._call_start
        if not (self._limit and done) or (pace := self._clock.pace()) is None:
            return False
        if phase == "race":
            shares = self.shares() if self.search_stop else self._planned_shares(self._call_start)
            needed = pace.seconds(shares.confirm + shares.baseline)
            return done >= MIN_RACE and self._seconds_left(pace, 1) < needed
        if phase != "confirm" or self._setup.spec.confirm is not None:
            return False
        designs = self.confirming_designs
        is_between_seeds = done % designs == 0 or (pace.width > 1 and not pace.overlap)
        has_enough = done >= self._least_seeds(designs) * designs
        return has_enough and is_between_seeds and self._seconds_left(pace, designs) < 0

    @property
    def _group(self) -> int:
        """The replications that the budget plans for each confirming seed."""
        return 2 if self._budget.baseline else 1

    def _seconds_left(self, pace: Pace, count: int) -> float:
        """Return the time that would be left after `count` more replications, and those running."""
        assert self._limit, "only a study with a time limit counts its time"
        reserve = _MARGIN * self._limit
        if self._driver.run.journal.folder:
            reserve += min(_REPORT_SECONDS, _REPORT_SHARE * self._limit) + (self._fit_seconds or 0)
        running = pace.seconds(count + self._clock.running())
        return self._limit - reserve - self._clock.elapsed() - running

    def _search_seconds_left(self, pace: Pace) -> float:
        shares = self._planned_shares()
        closing = pace.seconds(shares.race) + pace.seconds(shares.confirm + shares.baseline)
        return self._seconds_left(pace, 1) - closing - (self._fit_seconds or 0)

    def _planned_shares(self, end: int | None = None) -> Budget:
        """Return the shares of the least budget that allows a search up to `end`, or to here."""
        searched = (self._driver.position if end is None else end) - self._start
        shares = self._budget
        for total in range(max(self._planned_total, searched), shares.total):
            # The search only grows, so the next call can start from here.
            self._planned_total = total
            try:
                smaller = self._setup.budget(total)
            except InputError:
                continue
            given_up = smaller.spare_for_heavy_tail if self._has_heavy_tail else 0
            if smaller.search - given_up >= searched:
                more = given_up // self._group
                baseline = smaller.baseline and smaller.baseline + more
                shares = replace(smaller, confirm=smaller.confirm + more, baseline=baseline)
                break
        return replace(shares, search=searched)

    def _time_a_fit(self, limit: float) -> None:
        if self._settings is None or self._driver.evaluator.is_external:
            return
        from simwright.tools.confirmation.finalists import finalists

        started = time.monotonic()
        finalists(self._setup.problem, self._driver.results(), 1, None, self._settings)
        # That fit is of the first objective, and each of the others has a model too.
        seconds = (time.monotonic() - started) * len(self._setup.problem.objectives)
        self._fit_seconds = min(_FIT_GROWTH * seconds, _MAX_FIT_SHARE * limit)

    def _judge_tail(self) -> None:
        """Plan a longer confirmation if the noise has a heavy tail, as a whole budget would."""
        from simwright.tools.confirmation.estimates import has_heavy_tail

        results, is_adjustable = self._driver.results(), self._setup.spec.confirm is None
        if self._settings and is_adjustable and len(results) >= MIN_RESULTS_TO_JUDGE_TAIL:
            self._has_heavy_tail = has_heavy_tail(self._setup.problem, results)

    def _has_settled(self, min_gain: float) -> bool:
        """Check the gain that is left if a check is due, and return whether it is too small."""
        from simwright.tools.confirmation import remaining_gain

        position = self._driver.position
        first = self._start + remaining_gain.FIRST_CHECK
        if position >= max((check["next"] for check in self._checks.values()), default=first):
            results = self._driver.results()
            gain = remaining_gain.plausible_gain(self._setup.problem, results, self._settings)
            wait = remaining_gain.results_until_next_check(len(results))
            self._checks[str(position)] = check = {"gain": gain, "next": position + wait}
            self._put(_GAIN_CHECK, str(position), check)
        return remaining_gain.has_settled([c["gain"] for c in self._checks.values()], min_gain)


def _call_name(key: str, until: int) -> str:
    return f"{key} until {until}"
