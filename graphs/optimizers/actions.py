"""What each optimiser tool does with the shared budget.

An action first checks that it can be afforded, which spends nothing, and is then performed through
the driver. The confirmation is final: an agent that could confirm twice and keep the better
estimate, or search on after a poor one, would bias the answer as surely as by reusing seeds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError
from simwright.core.method import MethodCall
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.confirm import MAX_FAILURE_RATE
from simwright.graphs.finalists import confirm_winner, method_recommendation, race_finalists
from simwright.graphs.optimizers import findings
from simwright.graphs.optimizers.ledger import CallRecord, ConfirmationPlan, Ledger
from simwright.graphs.run import ActiveRun
from simwright.tools.search.methods import StrategyBuilder

# An interval needs two replications.
MIN_REPLICATIONS = 2
_PHASE = "evaluate"


class Action(ABC):
    """A call with valid arguments, which has not yet been made."""

    @abstractmethod
    def check(self, ledger: Ledger, record: CallRecord | None) -> Json | None:
        """Return the result if it takes no simulation. Raise `InputError` to refuse the call.

        `record` is given if the same call was interrupted earlier.
        """

    def perform(self, run: ActiveRun, ledger: Ledger, record: CallRecord) -> Json:
        """Spend, and return the result. `ledger` is as it stood before this attempt."""
        raise NotImplementedError


class ShowStandings(Action):
    """Reports the study, the budget and the leaders."""

    def check(self, ledger: Ledger, record: CallRecord | None) -> Json:
        """Return the standings, or the answer once there is one."""
        if ledger.run.status == "finished":
            return findings.study(ledger) | {"confirmed": findings.confirmed(ledger.run.answer())}
        return findings.study(ledger) | {"leaders": findings.leaders(ledger)}


@dataclass(frozen=True)
class Search(Action):
    """Runs a method, which is first told every result so far."""

    call: MethodCall

    def check(self, ledger: Ledger, record: CallRecord | None) -> None:
        """Refuse more than is left. An interrupted call goes on with whatever is left."""
        count = 0 if record else self.call.evaluations
        ledger.require(count, f"Give evaluations of at most {ledger.left}.")

    def perform(self, run: ActiveRun, ledger: Ledger, record: CallRecord) -> Json:
        """Search, and report the best design so far."""
        start, wanted = record.start, self.call.evaluations
        assert start is not None, "the call has begun"
        # The driver finds the replications of an interrupted attempt in the journal.
        found = ledger.paid_by(record) - record.paid
        until = start + min(wanted - record.paid, ledger.left + found)
        run.progress.phase(f"Searching with {self.call.name}")
        run.driver.position = start
        call = self._placed(run, ledger, start)
        run.driver.advance(f"search {start} {call.name}", call, until)
        result: Json = {"method": call.name, "spent": ledger.paid_by(record)}
        if result["spent"] < wanted:
            result["note"] = "It stopped early, with nothing more to try."
        result |= findings.failures([*run.driver.results_by_position(start).values()])
        if design := method_recommendation(run):
            result["recommended"] = design
        best = findings.leaders(Ledger(run.record, run.setup))
        return result | {"best": best[0] if best else None}

    def _placed(self, run: ActiveRun, ledger: Ledger, start: int) -> MethodCall:
        """Return the call with its seed, and with the best design so far as a descent's start."""
        if isinstance(self.call.method.build, StrategyBuilder):
            # These draw by their position, so two calls of Sobol continue one sequence.
            return replace(self.call, seed=run.context("search").seed)

        def origin() -> Design | None:
            return next((leader["design"] for leader in findings.leaders(ledger)), None)

        # With one seed for every call, any other method might propose the same designs again.
        seed = run.context("search", start).seed
        design = run.once("origin", str(start), Design | None, origin)  # type: ignore[arg-type]
        task = replace(run.problem, descent=replace(run.problem.descent, start=design))
        return replace(self.call, task=task, seed=seed)


@dataclass(frozen=True)
class Evaluate(Action):
    """Simulates one design, or several on common seeds that no search or confirmation uses."""

    designs: list[Design]
    replications: int

    def check(self, ledger: Ledger, record: CallRecord | None) -> None:
        """Refuse more than is left."""
        most = ledger.left // len(self.designs)
        fits = most >= MIN_REPLICATIONS and not ledger.problem.deterministic
        advice = f"Give replications of at most {most}." if fits else "Search, or call confirm."
        if record is None and not ledger.problem.deterministic:
            ledger.require(len(self.designs) * self.replications, advice)
        else:
            ledger.require(len(self._missing(ledger, record.first if record else 0)), advice)

    def perform(self, run: ActiveRun, ledger: Ledger, record: CallRecord) -> Json:
        """Simulate what the journal lacks, and report each design's estimates."""
        run.progress.phase("Comparing designs" if self.designs[1:] else "Evaluating a design")
        run.driver.position = start = ledger.end
        missing = self._missing(ledger, record.first)
        run.driver.evaluate(f"evaluate {start}", missing, start, phase=_PHASE)
        after, problem = Ledger(run.record, run.setup), run.problem
        found = self._found(after)
        samples = [
            [found[_identity(request)] for request in self._requests(after, design, record.first)]
            for design in self.designs
        ]
        known = list(found.values()) if problem.deterministic else after.results
        summaries = [
            findings.measured(problem, design, sample, known)
            for design, sample in zip(self.designs, samples, strict=True)
        ]
        for summary, sample in zip(summaries[1:], samples[1:], strict=True):
            summary |= findings.against_first(problem, sample, samples[0], known)
        spent = {"spent": ledger.paid_by(record)}
        return spent | ({"designs": summaries} if summaries[1:] else summaries[0])

    def _requests(self, ledger: Ledger, design: Design, first: int) -> list[Request]:
        """Return a design's requests.

        As in the race, the streams count up from the call's position. The call fills at least as
        many positions as it uses streams, so any later confirmation's streams lie above them.
        """
        if ledger.problem.deterministic:
            return [Request(design)]
        streams = range(RESERVED_STREAMS + first, RESERVED_STREAMS + first + self.replications)
        return [Request(design, stream=stream) for stream in streams]

    def _missing(self, ledger: Ledger, first: int) -> list[Request]:
        """Return the requests that have no result, with the designs taking turns on each seed."""
        found = self._found(ledger)
        rounds = zip(*(self._requests(ledger, d, first) for d in self.designs), strict=True)
        return [request for group in rounds for request in group if _identity(request) not in found]

    def _found(self, ledger: Ledger) -> dict[tuple[str, int | None], Result]:
        """Return the run's results for these designs. A deterministic one ignores its stream."""
        found = {}
        for result in ledger.results[len(ledger.setup.history) :]:
            if (request := result.request).design in self.designs:
                design = self.designs[self.designs.index(request.design)]
                stream = None if ledger.problem.deterministic else request.stream
                found[_identity(Request(design, stream=stream))] = result
        return found


def _identity(request: Request) -> tuple[str, int | None]:
    return str(request.design), request.stream


@dataclass(frozen=True)
class Confirm(Action):
    """Ends the segment with an estimate of one design on fresh seeds."""

    design: Design | None = None
    replications: int | None = None

    def check(self, ledger: Ledger, record: CallRecord | None) -> Json | None:
        """Return the answer if there is one. Refuse to confirm another design after the first."""
        if (plan := ledger.confirmation) is None:
            self._plan(ledger)
            return None
        answer = ledger.run.answer()
        is_same = self.design in (None, plan.design, answer.design)
        if answer.status == "failed" or not is_same:
            ledger.require(0, "")
        if self.replications not in (None, plan.replications):
            raise InputError(
                f"The confirmation was fixed at {counted(plan.replications, 'replication')} when "
                "it began. Leave replications out."
            )
        return findings.confirmed(answer) if answer.status == "finished" else None

    def perform(self, run: ActiveRun, ledger: Ledger, record: CallRecord) -> Json:
        """Race the finalists unless a design was named, and confirm the winner."""
        plan = ledger.confirmation or self._plan(ledger)
        ledger.fix_confirmation(plan)
        run.driver.position = position = plan.start
        if plan.tries_baseline and (baseline := run.spec.baseline):
            position = run.driver.evaluate(
                "baseline", [Request(baseline)], position, phase="opening", label="baseline"
            )
        if (winner := plan.design) is None:
            position, winner = race_finalists(run, position, lambda: _latest_nominee(ledger))
        confirm_winner(run, position, winner, plan.replications - run.budget.confirm)
        run.driver.sort_rows()
        return findings.confirmed(run.record.answer())

    def _plan(self, ledger: Ledger) -> ConfirmationPlan:
        """Return the confirmation that this call would begin, or raise `InputError`."""
        shares, design = ledger.shares, ledger.run.segment.design or self.design
        tries_baseline = design is None and ledger.has_untried_baseline
        if design is not None:
            _refuse_if_mostly_failed(ledger, design)
        elif not findings.leaders(ledger):
            raise InputError(
                "No allowed design has given a result yet, so there is nothing to confirm. "
                "Search first, as with run_sobol."
            )
        available = ledger.unspent - tries_baseline - (0 if design else shares.race)
        most = available // (2 if shares.baseline else 1)
        count = self.replications or shares.confirm
        if self.replications and not shares.confirm <= count <= most:
            raise InputError(
                f"replications is {count}. Give from {shares.confirm} to {most}, or leave it out."
            )
        return ConfirmationPlan(
            start=ledger.end, design=design, replications=count, tries_baseline=tries_baseline
        )


def _refuse_if_mostly_failed(ledger: Ledger, design: Design) -> None:
    """Keep the one confirmation from being spent on a design that will give no estimate."""
    failed = [not result.ok for result in ledger.results if result.request.design == design]
    if ledger.run.segment.design is None and sum(failed) > MAX_FAILURE_RATE * len(failed):
        raise InputError(
            f"That design failed in {sum(failed)} of its {counted(len(failed), 'replication')}. "
            "Name another, or leave design out."
        )


def _latest_nominee(ledger: Ledger) -> Design | None:
    """Return the latest design that a method recommended by a model of its own."""
    results = (record.result or {} for record in reversed(ledger.records().values()))
    return next((result["recommended"] for result in results if "recommended" in result), None)
