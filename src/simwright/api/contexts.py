"""Learning a policy for contexts from Python, and deciding with it.

`learn_policy` imports the machinery of a run itself, so that loading a policy stays quick.
"""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from simwright.api.paths import Location, as_path
from simwright.api.study_keys import PolicyKeys, lists_keys
from simwright.core.answer import Answer
from simwright.core.checks import is_whole
from simwright.core.errors import InputError, RunPaused
from simwright.core.variables import Design
from simwright.kinds.contexts.decision import (
    DeadlineRunner,
    Decision,
    check_limits,
    decide_context,
    online_method,
)
from simwright.kinds.contexts.policy_file import read_policy, write_policy
from simwright.runtime.execution.python_file import check_callable
from simwright.runtime.folder import RESULT
from simwright.runtime.progress import ProgressOption
from simwright.tools.contexts.policy import LearnedPolicy

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig

# Threads that remember decisions at once must not lose each other's. A policy holds no lock of its
# own, so that it can be pickled.
_UPDATING = threading.Lock()


class Policy:
    """Says which design to use in which context. Get one from `learn_policy` or `Policy.load`.

    Attributes:
        answer: The answer of the run that learned it, or None if it was loaded from a file alone.
    """

    def __init__(self, learned: LearnedPolicy, answer: Answer | None = None) -> None:
        if not isinstance(learned, LearnedPolicy):
            raise InputError("A policy comes from simwright.learn_policy or Policy.load(path).")
        self._learned, self.answer = learned, answer

    def __repr__(self) -> str:
        learned = self._learned
        return (
            f"<Policy to {learned.direction} {learned.objective} among "
            f"{len(learned.alternatives):,} alternatives, given {', '.join(learned.domain.axes)}>"
        )

    @classmethod
    def load(cls, path: Location) -> "Policy":
        """Load a policy that was saved earlier.

        Args:
            path: A policy file, or the folder of the run that learned the policy.

        Raises:
            InputError: If the file is missing, damaged, edited or from a newer release.
        """
        source, answer = as_path(path, "path"), None
        learned = read_policy(source)
        with contextlib.suppress(OSError, ValueError):
            answer = Answer.model_validate_json((source / RESULT).read_bytes())
        return cls(learned, answer)

    def save(self, path: Location) -> None:
        """Write the policy as JSON. The file names no code, and is replaced atomically.

        If the file holds this same policy, the decisions that were saved into it are kept, and
        this object learns of them too.

        Args:
            path: The file to write, in a folder that exists.
        """
        with _UPDATING:
            self._learned = write_policy(self._learned, as_path(path, "path"))

    def remember(self, decision: Decision) -> None:
        """Add what a decision simulated to the policy, so that later decisions start from it.

        Nothing is counted twice, however often a decision is remembered or repeated. Call `save`
        to keep the results in a file.

        Args:
            decision: A decision of this policy. One that simulated nothing changes nothing.

        Raises:
            InputError: If it is a decision for other alternatives, contexts or another objective.
        """
        if not isinstance(decision, Decision):
            raise InputError(f"decision is {decision!r:.60}. Give what Policy.decide returned.")
        if not (results := decision.results):
            if decision.replications:
                raise InputError(
                    "The decision was read from JSON, which leaves out its results. Give the "
                    "object that Policy.decide returned."
                )
            return
        if results.problem != self._learned.problem:
            raise InputError(
                "The decision is for other alternatives, contexts or another objective. Give it "
                "to the policy that made it."
            )
        with _UPDATING:
            self._learned = self._learned.with_saved([results])

    def decide(
        self,
        context: Mapping[str, Any],
        simulate: Callable[[Design, int], Any] | None = None,
        *,
        deadline: float | None = None,
        budget: int | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        seed: int = 0,
        method: str | None = None,
        settings: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Decision:
        """Choose the design for a context, either at once or after simulating.

        Simulation stops at the deadline or the budget, whichever comes first. A replication that
        is still running then is left to end in its thread. With `workers` or `timeout`,
        replications run in processes, and it is killed instead. Deciding never changes the policy:
        `remember` does.

        Args:
            context: The value of each context variable.
            simulate: A function `simulate(design, seed)` with which to refine the prediction. It
                needs a `deadline` or a `budget`.
            deadline: The most seconds to spend.
            budget: The most replications to spend.
            workers: How many replications to run at once, each in a process.
            timeout: The seconds after which one replication counts as failed.
            seed: The seed of the replications. With `budget` alone, the same `seed` and `workers`
                give the same decision.
            method: How to share out the replications: "auto" or "sample". By default it is
                "sample" only if the policy was learned with that method.
            settings: SAMPLE's settings as in a study, such as `{"sample": {"opening": 3}}`.

        Returns:
            The decision. Each of its `warnings` is also issued as a `UserWarning`.

        Raises:
            InputError: If the context has a missing or unknown key, or an argument is invalid.
        """
        began = time.monotonic()
        check_limits(deadline, budget, workers, timeout)
        if not is_whole(seed):
            raise InputError(f"seed is {seed!r:.60}. Give a whole number.")
        if simulate is None:
            if deadline or budget or workers or timeout or method or settings:
                raise InputError("A policy holds no simulator. To refine, give simulate as well.")
            decision = decide_context(self._learned, context)
        else:
            check_callable(simulate, "simulate")
            if not deadline and not budget:
                raise InputError("simulate needs a limit. Give a deadline in seconds, or a budget.")
            limits: dict[str, Any] = {"deadline": deadline, "budget": budget, "seed": seed}
            limits["sample"] = online_method(self._learned, method, settings)
            with DeadlineRunner(simulate, self._learned.objective, workers, timeout) as runner:
                decision = decide_context(self._learned, context, runner, began=began, **limits)
        for warning in decision.warnings:
            warnings.warn(warning, stacklevel=2)
        return decision


@lists_keys
def learn_policy(
    simulate: Callable[[Design, int], Any],
    alternatives: Any,
    contexts: Any,
    *,
    out: Location | None = None,
    scheduler: Any = None,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    **study: Unpack[PolicyKeys],
) -> Policy:
    """Learn which of a list of alternatives is best in each context.

    Args:
        simulate: A function `simulate(design, seed)`. Its design holds an alternative and a context
            in one dict.
        alternatives: A path, a list of rows or a data frame, with one row for each alternative.
        contexts: The contexts in any of those forms, or a dict of variables such as `Real(0, 1)`.
        out: A folder for the run, as for `optimize`. It also gets `policy.json`.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        **study: The keys of a study file. Give `minimize` or `maximize`, and `budget`.

    Returns:
        The policy. Its `answer` is that of the run.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
        SimulatorError: If the run fails.
        RunPaused: If the run cannot continue, as when the disk is full.
    """
    from simwright.api.studies import run_setup
    from simwright.kinds.contexts.kind import ContextsKind
    from simwright.runtime.setup import merged, prepare

    check_callable(simulate, "simulate")
    if contexts is None:
        raise InputError("contexts is None. Give them, or use simwright.select for one context.")
    keys = merged({}, {"alternatives": alternatives, "contexts": contexts, **study})
    setup = prepare(keys, simulate)
    answer = run_setup(setup, out, scheduler, progress, config)
    learned = ContextsKind.of(setup.kind).learned
    if answer.status != "finished" or learned is None:
        raise RunPaused(answer.message)
    return Policy(learned, answer)
