"""The graph of a prompt experiment.

    prepare -> allot -> try -> judge -> conclude
                 ^               |
                 +---------------+ (once for each round of successive halving)

To improve a prompt, `propose` and `race` take turns after `prepare`, and `choose` then hands the
best revision and the starting text to `allot`, as the only contenders.

A resume runs it again, and finds each trial and each call in the journal.
The trials of a round share one node and a pool of threads, since there may be a great many.
"""

from dataclasses import dataclass
from typing import Literal, TypedDict

from simwright.graphs.experiments.improve import PromptSearch
from simwright.graphs.experiments.trial_runner import TrialRunner
from simwright.graphs.workflow import Workflow
from simwright.runtime.experiments.judging import judgement_keys
from simwright.runtime.experiments.plan import ENDING


class ExperimentState(TypedDict, total=False):
    """The index of the current round, and the contenders that are in it."""

    halving_round: int
    entrants: list[int]


@dataclass(frozen=True)
class ExperimentNodes:
    """The nodes and the routes. There is a `search` if a revision has yet to be chosen."""

    runner: TrialRunner
    search: PromptSearch | None

    def prepare(self, state: ExperimentState) -> ExperimentState:
        """Do the work that all contenders share."""
        self.runner.progress.spent(*self.runner.trials.progress)
        self.runner.task.prepare(self.runner.journal, self.runner.progress)
        if self.search:
            self.runner.progress.phase("Searching for a better wording")
        return {"halving_round": 0}

    def propose(self, state: ExperimentState) -> ExperimentState:
        """Ask for a revision of the best wording so far."""
        assert self.search
        self.search.propose()
        return {}

    def race(self, state: ExperimentState) -> ExperimentState:
        """Try the wordings that may be the best on more of the search's cases."""
        assert self.search
        self.search.race()
        return {}

    def choose(self, state: ExperimentState) -> ExperimentState:
        """Journal the best revision. It never changes once the other cases have been seen."""
        assert self.search
        self.search.choose()
        return {}

    def allot(self, state: ExperimentState) -> ExperimentState:
        """Choose the round's entrants: all at first, and then the better half of the last round."""
        return {"entrants": self.runner.trials.entrants()[state["halving_round"]]}

    def try_(self, state: ExperimentState) -> ExperimentState:
        """Run the round's trials that the journal lacks."""
        runner, number = self.runner, state["halving_round"]
        rounds = runner.plan.halving_rounds
        is_chosen = rounds[1:] or runner.plan.improvement
        last_phase = "Confirming on fresh pairs" if is_chosen else "Trying the contenders"
        runner.progress.phase("Screening" if number + 1 < len(rounds) else last_phase)
        runner.run_trials(runner.trials.trial_keys(rounds[number], state["entrants"]))
        return {}

    def judge(self, state: ExperimentState) -> ExperimentState:
        """Have any judge give its verdicts on the round's replies."""
        plan, number = self.runner.plan, state["halving_round"]
        if keys := judgement_keys(plan, plan.halving_rounds[number], state["entrants"]):
            self.runner.progress.phase("Judging the replies")
            self.runner.run_judgements(keys, self.runner.progress)
        return {"halving_round": number + 1}

    def conclude(self, state: ExperimentState) -> ExperimentState:
        """Clear the reason for any earlier pause. The result is computed from the trials."""
        self.runner.journal.put(ENDING, "", {})
        return {}

    def after_preparing(
        self, state: ExperimentState
    ) -> Literal["propose", "race", "choose", "allot"]:
        """Search first, if there is a prompt to improve."""
        return self.after_search_step(state) if self.search else "allot"

    def after_search_step(self, state: ExperimentState) -> Literal["propose", "race", "choose"]:
        """Do what the search needs next, until its trials are spent."""
        assert self.search
        step = self.search.next_step()
        return "choose" if step == "done" else step

    def after_round(self, state: ExperimentState) -> Literal["allot", "conclude"]:
        """Continue until the last round is done."""
        rounds = self.runner.plan.halving_rounds
        return "allot" if state["halving_round"] < len(rounds) else "conclude"


WORKFLOW = Workflow(
    ExperimentState,
    ExperimentNodes.prepare,
    {
        ExperimentNodes.prepare: ExperimentNodes.after_preparing,
        ExperimentNodes.propose: ExperimentNodes.after_search_step,
        ExperimentNodes.race: ExperimentNodes.after_search_step,
        ExperimentNodes.choose: ExperimentNodes.allot,
        ExperimentNodes.allot: ExperimentNodes.try_,
        ExperimentNodes.try_: ExperimentNodes.judge,
        ExperimentNodes.judge: ExperimentNodes.after_round,
        ExperimentNodes.conclude: None,
    },
)


def run_graph(runner: TrialRunner) -> None:
    """Run the experiment to its end. Raise RunPaused at a cap or an outage."""
    improvement = runner.plan.improvement
    search = PromptSearch(runner) if improvement and improvement.pick is None else None
    steps = 3 * len(runner.plan.halving_rounds) + (search.most_steps if search else 0) + 5
    WORKFLOW.invoke(ExperimentNodes(runner, search), {"halving_round": 0}, steps)
