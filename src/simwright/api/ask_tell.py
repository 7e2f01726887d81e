"""Ask and tell from Python, for trials that Simwright cannot run itself."""

import copy
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from simwright.agents.models.tracing import check_config, tracing_scope
from simwright.api.paths import Location, as_path, out_folder
from simwright.api.studies import raise_if_failed
from simwright.api.study_keys import AnyKindKeys, lists_keys
from simwright.core.answer import Answer
from simwright.core.chat_models import is_chat_model
from simwright.core.checks import is_whole
from simwright.core.contract import Recommendation
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Design, Variable
from simwright.graphs.ask_tell import AskTellStudy
from simwright.report.presenter import presenter_of
from simwright.runtime.execution.failures import ReplicationError
from simwright.runtime.execution.outputs import read_outputs
from simwright.runtime.journal import Evaluation
from simwright.runtime.kind import Setup
from simwright.runtime.progress import ProgressOption, persistent_progress
from simwright.runtime.run import Run
from simwright.runtime.setup import merged, prepare
from simwright.runtime.stated_settings import check_stated
from simwright.runtime.written_choices import check_restorable

# A name this short is a symbol, whose case matters: `T` and `t` are different variables.
_MAX_SYMBOL_CHARS = 2


@dataclass(frozen=True)
class Trial:
    """One replication for you to carry out, as `Study.ask` hands it out.

    Attributes:
        replication: The trial's number, counted from 1. `Study.tell` also takes this number.
        design: The value of each variable.
        seed: The random seed. Trials with equal seeds are compared in pairs, so give them the same
            random numbers, or run them under like conditions.
    """

    replication: int
    design: Design
    seed: int


class Study:
    """A study that hands out trials and is told their results, as for work in a lab.

    It uses the same methods and confirmation as `optimize`. Results may be told late, in any order,
    or from another process.

    Args:
        variables: Each variable by name, as for `optimize`.
        out: A folder for the run, which `Study.open` can open in any later process. Without it, the
            study lives in memory.
        progress: `True` shows progress on standard error. A function is called with each event.
        config: A LangChain config, whose callbacks, tags and metadata reach every model call.
        **study: The keys of a study file, as for `optimize`. `workers`, `timeout` and `scheduler`
            are refused, since no simulator is called.
    """

    @lists_keys
    def __init__(
        self,
        variables: Mapping[str, Variable] | None = None,
        *,
        out: Location | None = None,
        progress: ProgressOption = False,
        config: Any = None,
        **study: Unpack[AnyKindKeys],
    ) -> None:
        keys = {**study}
        for key, harmless in (("workers", 1), ("timeout", None), ("scheduler", None)):
            if keys.pop(key, None) not in (None, harmless):
                raise InputError(
                    f"{key} can have no effect, since you carry out the trials. Leave it out, and "
                    "give `ask` the number of trials that you want at once."
                )
        setup = prepare(merged({"variables": {} if variables is None else variables}, keys))
        self._attach(out_folder(out), progress, config, setup)

    @classmethod
    def open(
        cls,
        folder: Location,
        *,
        model: Any = None,
        approximation: Any = None,
        constraints: Any = None,
        progress: ProgressOption = False,
        config: Any = None,
    ) -> "Study":
        """Open a study that was started with `out`, or by `simwright ask`.

        Args:
            folder: The run's folder.
            model: The LangChain chat model, if the study was started with one.
            approximation: The approximate function, if the study was started with one from Python.
            constraints: The functions among the study's constraints, if it has any, in their order.
            progress: `True` shows progress on standard error. A function is called with each event.
            config: A LangChain config, whose callbacks, tags and metadata reach every model call.
        """
        study = cls.__new__(cls)
        study._attach(as_path(folder, "folder").absolute(), progress, config, None)
        study._study.approximation, study._study.predicates = approximation, constraints
        if model is not None:
            if not is_chat_model(model):
                raise InputError(
                    "model should be the study's LangChain chat model. To change keys of its "
                    "[model] table, give them to `ask`."
                )
            study._study.chat_models.add(model)
        return study

    def ask(self, count: int = 1, *, budget: int | None = None, model: Any = None) -> list[Trial]:
        """Return new trials to carry out.

        A phase ends only when all of its trials are told, so there may be fewer than `count`, or
        none. If there are none and none is pending, the study is over.

        Args:
            count: The most trials to return.
            budget: A new budget in all, which extends the study once no trial is pending.
            model: Keys of the `[model]` table to change from here on, such as `max_calls`, or
                a LangChain chat model.

        Raises:
            RunPaused: If the planning model has reached its cap or is unavailable.
        """
        count = _positive_int(count, "count", "a whole number, 1 or more")
        with self._study.opened() as run:
            space = run.problem.space
        check_restorable(space)
        with tracing_scope(self._config) if self._config else nullcontext():
            rows = self._study.ask(count, {"budget": budget, "model": model})
        return self._hand_out(rows, space)

    def tell(self, trial: Trial | int, outputs: Any = None, *, error: str | None = None) -> None:
        """Record the result of a trial. Telling the same result again changes nothing.

        Args:
            trial: A trial from `ask`, or its `replication` number.
            outputs: What a simulator would return: a number, or a mapping of outputs by name. NaN
                or infinity records a failure.
            error: Why the trial failed, in place of `outputs`. It counts against the budget.

        Raises:
            InputError: If the trial already has another result, or if its design or the outputs
                state other settings than were asked for. Nothing is recorded.
        """
        number = trial.replication if isinstance(trial, Trial) else trial
        number = _positive_int(number, "trial", "one trial from `ask`, or its replication number")
        # Telling an error by number abandons a trial, even if the caller has edited its design.
        handed_out = None if error else self._handed_out.get(number)
        to_check = trial if isinstance(trial, Trial) else handed_out

        def read(run: Run) -> dict[int, dict[str, float] | str]:
            if row := run.evaluations.get(number - 1):
                if to_check is not None:
                    _check_trial(run.problem.space, row, to_check)
                _check_settings_in_outputs(run.problem, row, outputs)
            return {number: str(error) if error else _read_result(outputs, run.problem)}

        self._study.tell(read)
        self._handed_out.pop(number, None)

    def pending(self) -> list[Trial]:
        """Return the trials that were asked for and have not been told."""
        with self._study.opened() as run:
            return self._hand_out(run.pending(), run.problem.space)

    def recommend(self) -> Recommendation | None:
        """Return the best design so far by a model of all results, or None if there is none yet.

        Its value is not confirmed on fresh replications.
        """
        with self._study.opened() as run:
            return presenter_of(run).recommend()

    def result(self) -> Answer:
        """Return the answer. Its status is `"paused"` until the last trial has been told.

        Raises:
            SimulatorError: If the run has failed.
        """
        answer = self._study.answer()
        self._progress.conclude(answer.notes)
        return raise_if_failed(answer)

    def _attach(
        self, folder: Path | None, progress: ProgressOption, config: Any, setup: Setup | None
    ) -> None:
        check_config(config)
        self._progress, self._config = persistent_progress(progress), config
        self._study = AskTellStudy(folder, self._progress, setup)
        # The trials that this object has handed out, whose designs the caller may have edited.
        self._handed_out: dict[int, Trial] = {}
        self._progress.conclude(setup.notes if setup else ())

    def _hand_out(self, rows: list[Evaluation], space: Space) -> list[Trial]:
        trials = [
            Trial(row.position + 1, copy.deepcopy(space.as_written(row.design)), row.seed)
            for row in rows
        ]
        self._handed_out |= {trial.replication: trial for trial in trials}
        return trials


def _check_trial(space: Space, row: Evaluation, trial: Trial) -> None:
    """Raise InputError unless the trial has the design and the seed that `row` asked for."""
    number = row.position + 1
    if not isinstance(trial.design, Mapping):
        raise InputError(f"Trial {number}: its design is {trial.design!r:.60}. Give a dict.")
    check_stated(space, number, row.design, trial.design)
    missing = [name for name in row.design if name not in trial.design]
    if missing and (unknown := [name for name in trial.design if name not in row.design]):
        raise InputError(
            f"Trial {number} has {unknown[0]!r} and no {missing[0]!r}, so it is not the trial "
            "that this study asked for. Check that it belongs to this study."
        )
    if trial.seed != row.seed:
        raise InputError(
            f"Trial {number} has the seed {trial.seed}, but this study asked for {row.seed}. "
            "Check that it belongs to this study."
        )


def _check_settings_in_outputs(problem: Problem, row: Evaluation, outputs: Any) -> None:
    """Raise InputError if the outputs include a variable with another value than `row` has."""
    named = outputs._asdict() if hasattr(outputs, "_asdict") else outputs
    if not callable(getattr(named, "items", None)):
        return
    # As in a table's header, `Heat` means `heat`.
    variables = [*problem.space.columns, *row.design]
    caseless = {name.casefold(): name for name in variables if len(name) > _MAX_SYMBOL_CHARS}
    exact = {*variables, *problem.targets, *problem.outputs}
    settings = {
        key if key in exact else caseless.get(str(key).casefold(), key): value
        for key, value in named.items()
    }
    check_stated(problem.space, row.position + 1, row.design, settings)


def _read_result(outputs: Any, problem: Problem) -> dict[str, float] | str:
    """Return the outputs by name, or the reason why they count as a failure."""
    try:
        return read_outputs(outputs, problem.targets)
    except ReplicationError as error:
        # The caller can still correct a mistake, so only NaN and infinity count as failures.
        if str(error).endswith((" is NaN", " is infinite")):
            return str(error)
        raise InputError(f"{error}. For a trial that failed, give error=.") from None


def _positive_int(value: Any, name: str, expected: str) -> int:
    if not is_whole(value) or value < 1:
        raise InputError(f"{name} is {value!r}. Give {expected}.")
    return int(value)
