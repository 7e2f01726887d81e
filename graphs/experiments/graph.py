"""The graph of a prompt experiment.

    prepare -> allot -> try -> judge
                 ^       |
                 +-------+ (once for each round of successive halving)

A resume runs it again, and finds each trial and each call in the journal.
The trials of a round share one node and a pool of threads, since there may be a great many.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import Literal, TypedDict

from simwright.agents.models.client import ModelPool, UnusableReply
from simwright.agents.models.tracing import user_tracing
from simwright.graphs.experiments.task import ActiveTrial, ExperimentTask
from simwright.graphs.workflow import Workflow
from simwright.runtime.experiments.plan import ENDING, TRIAL, ExperimentTrial
from simwright.runtime.experiments.results import TrialKey, TrialTable
from simwright.runtime.journal import Journal
from simwright.runtime.progress import Progress
from simwright.tools.experiments import count_trials

# More threads than this would only wait for the model's limit on concurrent calls.
MAX_THREADS = 64


class ExperimentState(TypedDict, total=False):
    """The index of the current round, and the contenders that are in it."""

    halving_round: int
    entrants: list[int]


@dataclass(frozen=True)
class ExperimentNodes:
    """The nodes and the route."""

    task: ExperimentTask
    trials: TrialTable
    journal: Journal
    models: ModelPool | None
    progress: Progress

    def prepare(self, state: ExperimentState) -> ExperimentState:
        """Do the work that all contenders share."""
        self.task.prepare(self.journal, self.progress)
        return {"halving_round": 0}

    def allot(self, state: ExperimentState) -> ExperimentState:
        """Choose the round's entrants: all at first, and then the better half of the last round."""
        return {"entrants": self.trials.entrants()[state["halving_round"]]}

    def try_(self, state: ExperimentState) -> ExperimentState:
        """Run the round's trials that the journal lacks, as many at once as the model allows."""
        rounds, done = self.task.plan.halving_rounds, self.trials.done
        trial_keys = self.trials.trial_keys(rounds[state["halving_round"]], state["entrants"])
        waiting, total = iter([key for key in trial_keys if key not in done]), count_trials(rounds)
        lock, stopped = threading.Lock(), threading.Event()
        last_phase = "Confirming on fresh pairs" if rounds[1:] else "Trying the contenders"
        self.progress.spent(len(done), total)
        self.progress.phase("Screening" if state["halving_round"] + 1 < len(rounds) else last_phase)

        def work() -> None:
            try:
                while not stopped.is_set():
                    with lock:
                        key = next(waiting, None)
                    if key is None:
                        return
                    done[key] = self._trial(key)
                    self.progress.spent(len(done), total)
            except BaseException:
                stopped.set()
                raise

        threads = min(self.models.settings.concurrency, MAX_THREADS) if self.models else 1
        with ThreadPoolExecutor(threads, "trial") as pool:
            try:
                for worker in [pool.submit(copy_context().run, work) for _ in range(threads)]:
                    worker.result()
            finally:
                stopped.set()
        return {"halving_round": state["halving_round"] + 1}

    def judge(self, state: ExperimentState) -> ExperimentState:
        """Clear the reason for any earlier pause. The verdict is computed from the trials."""
        self.journal.put(ENDING, "", {})
        return {}

    def after_round(self, state: ExperimentState) -> Literal["allot", "judge"]:
        """Continue until the last round is done."""
        return "allot" if state["halving_round"] < len(self.task.plan.halving_rounds) else "judge"

    def _trial(self, key: TrialKey) -> ExperimentTrial:
        plan, models = self.task.plan, self.models
        contender, context = plan.contenders[key[0]], plan.context(*key)
        settings = plan.settings(contender)
        prompts = self.task.prompts(contender)
        client = models.client(settings, prompts) if models and settings else None
        trial = ActiveTrial(contender, key[1], context, models, client)
        try:
            with user_tracing():
                result = self.task.play(trial)
        except UnusableReply as error:
            result = ExperimentTrial(error=str(error))
        result.asked, result.unusable, result.code = trial.asked, len(trial.faults), plan.code
        self.journal.put(TRIAL, context.key, result.model_dump())
        return result


WORKFLOW = Workflow(
    ExperimentState,
    ExperimentNodes.prepare,
    {
        ExperimentNodes.prepare: ExperimentNodes.allot,
        ExperimentNodes.allot: ExperimentNodes.try_,
        ExperimentNodes.try_: ExperimentNodes.after_round,
        ExperimentNodes.judge: None,
    },
)


def run_graph(nodes: ExperimentNodes) -> None:
    """Run the experiment to its end. Raise RunPaused at a cap or an outage."""
    WORKFLOW.invoke(nodes, {"halving_round": 0}, 2 * len(nodes.task.plan.halving_rounds) + 5)
