"""Runs the trials and judgements that the journal lacks, as many at once as the model allows."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from simwright.agents.models.client import ModelPool, UnusableReply
from simwright.agents.models.tracing import user_tracing
from simwright.agents.user_prompts import restore_prompts
from simwright.graphs.experiments.judge import judge_replies
from simwright.graphs.experiments.task import ActiveTrial, ExperimentTask
from simwright.runtime.experiments.judging import JUDGEMENT, JudgementKey
from simwright.runtime.experiments.plan import TRIAL, ExperimentTrial, TrialKey
from simwright.runtime.experiments.trials import TrialTable
from simwright.runtime.journal import Journal
from simwright.runtime.progress import Progress

# More threads than this would only wait for the model's limit on concurrent calls.
MAX_THREADS = 64

Key = TypeVar("Key")


class TrialRunner:
    """Spends an experiment's model calls, and keeps `trials` and the journal up to date."""

    def __init__(
        self, task: ExperimentTask, journal: Journal, models: ModelPool | None, progress: Progress
    ) -> None:
        self.task, self.journal, self.models, self.progress = task, journal, models, progress
        self.plan, self.trials = task.plan, TrialTable(task.plan, journal)
        self._judge_prompts = restore_prompts(self.plan.judge.prompts) if self.plan.judge else None

    def run_trials(self, keys: Iterable[TrialKey]) -> None:
        """Run those of the trials that are not done."""
        done, (count, total) = self.trials.done, self.trials.progress
        others = len(done) - count

        def run(key: TrialKey) -> None:
            done[key] = self._trial(key)
            self.progress.spent(min(len(done) - others, total), total)

        self._in_threads(run, [key for key in dict.fromkeys(keys) if key not in done])

    def run_judgements(
        self, keys: Iterable[JudgementKey], progress: Progress | None = None
    ) -> None:
        """Make the judgements that are not made, and count them on any `progress`.

        Their trials must be done.
        """
        plan, trials = self.plan, self.trials
        assert plan.judge and self.models  # noqa: PT018
        client = self.models.client(plan.model_with(plan.judge.keys), self._judge_prompts)
        waiting = [key for key in dict.fromkeys(keys) if key not in trials.judged]
        total = len(trials.judged) + len(waiting)

        def run(key: JudgementKey) -> None:
            replies = [trials.done[index, key.case, key.replication] for index in key.contenders]
            with user_tracing():
                judgement = judge_replies(plan, client, key, replies)
            self.journal.put(JUDGEMENT, key.context(plan).key, judgement.model_dump())
            trials.judged[key] = judgement
            if progress:
                progress.spent(len(trials.judged), total)

        self._in_threads(run, waiting)

    def _trial(self, key: TrialKey) -> ExperimentTrial:
        plan, models = self.plan, self.models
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

    def _in_threads(self, run: Callable[[Key], None], keys: Sequence[Key]) -> None:
        """Call `run` with each key in turn. After an error, no further call starts."""
        waiting, lock, stopped = iter(keys), threading.Lock(), threading.Event()

        def work() -> None:
            try:
                while not stopped.is_set():
                    with lock:
                        key = next(waiting, None)
                    if key is None:
                        return
                    run(key)
            except BaseException:
                stopped.set()
                raise

        threads = min(self.models.settings.concurrency, MAX_THREADS) if self.models else 1
        with ThreadPoolExecutor(threads, "trial") as pool:
            try:
                for worker in [pool.submit(copy_context().run, work) for _ in keys[:threads]]:
                    worker.result()
            finally:
                stopped.set()
