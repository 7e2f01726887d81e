"""Starts and resumes experiments, and writes their result and report however they end."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simwright.agents.models.client import ModelPool
from simwright.core.chat_models import CHAT_MODEL, ChatModels, is_chat_model, sampling_of
from simwright.core.errors import InputError, RunPaused
from simwright.core.model_settings import EndpointSettings, ModelSettings
from simwright.core.usage import MODEL_CALL
from simwright.core.wording import counted
from simwright.graphs.experiments.forecast import describe_plan
from simwright.graphs.experiments.task import ExperimentTask, load_task
from simwright.graphs.experiments.trial_runner import TrialRunner
from simwright.runtime.activity import ActivityRecorder
from simwright.runtime.experiments import stored_plan
from simwright.runtime.experiments.changes import IncompatibleChange, continued
from simwright.runtime.experiments.improvement import save_prompts
from simwright.runtime.experiments.loader import read_plan, source_folder
from simwright.runtime.experiments.plan import ENDING, ExperimentPlan
from simwright.runtime.experiments.results import ExperimentResult, read_result
from simwright.runtime.experiments.spec import read_experiment_file
from simwright.runtime.experiments.trials import TrialTable
from simwright.runtime.folder import (
    RESULT,
    check_unused,
    locked_journal,
    new_journal,
    write_atomically,
)
from simwright.runtime.journal import Journal
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.personas.models import endpoints_in, named_endpoints, refuse_unnamed
from simwright.runtime.progress import CombinedProgress, Progress
from simwright.runtime.spec import validated


class ExperimentInterrupted(KeyboardInterrupt):
    """Raised after Ctrl-C, once the experiment has paused. `result` says how to resume."""

    def __init__(self, result: ExperimentResult) -> None:
        super().__init__(result.message)
        self.result = result


def run_experiment(
    path: Path | None, folder: Path | None, changes: Mapping[str, Any], progress: Progress
) -> ExperimentResult:
    """Run the experiment in a file or in `changes`, or continue it if `folder` already holds it."""
    chat_models = ChatModels()
    changes = _with_labels(changes, chat_models)
    requested = read_plan(path, changes)
    if requested.spec.model:
        requested.spec.model.chat_models.update(chat_models)
        for label in filter(None, (settings.chat_model for settings in requested.models_used())):
            if (model := chat_models.get(label)) is not None:
                requested.chat_sampling[label] = sampling_of(model)
    from_file, source = _without_options(path, requested, changes), source_folder(path)
    if folder and stored_plan.is_experiment(folder):
        with locked_journal(folder) as journal:
            stored = stored_plan.load_plan(journal)
            try:
                plan, _ = continued(journal, stored, requested)
            except IncompatibleChange as change:
                raise InputError(
                    f"{folder} holds an experiment that differs in its {change.what}. "
                    f"{change.advice}Name another folder to start afresh, or finish that one as "
                    "it was with `simwright resume`."
                ) from None
            plan = stored_plan.with_code(journal, plan, stored, source, accepted=False)
            return _continue(journal, plan, from_file, path, source, folder, progress)
    if folder:
        check_unused(folder)
    task = _prepare_task(requested, source, progress)

    def begin(draft: Journal) -> None:
        stored_plan.save_plan(draft, requested)
        stored_plan.save_source(draft, from_file, path, folder)

    with new_journal(folder, begin) as journal:
        return _run_task(task, journal, folder, progress)


def resume_experiment(
    folder: Path, model: Mapping[str, Any] | None, progress: Progress, *, accept_changes: bool
) -> ExperimentResult:
    """Continue an experiment, with any edits to its file that leave it the same experiment."""
    with locked_journal(folder) as journal:
        stored = stored_plan.load_plan(journal)
        path, source = stored_plan.load_source(journal, folder)
        plan, from_file = _with_file_edits(journal, stored, path, progress)
        plan, changed = continued(journal, stored, stored_plan.with_model(plan, model))
        if changed and journal.count(MODEL_CALL):
            raise IncompatibleChange(changed[0])
        if plan.code and not plan.needs_python and not source.is_dir():
            raise InputError(f"{source} held the experiment's code, and is gone. Restore it.")
        plan = stored_plan.with_code(journal, plan, stored, source, accept_changes)
        return _continue(journal, plan, from_file, path, source, folder, progress)


def publish(journal: Journal, folder: Path | None, stopped: str | None = None) -> ExperimentResult:
    """Return the result so far, and write it, the report and any improved prompt to the folder."""
    result = read_result(journal, folder, stopped)
    if folder:
        from simwright.report.experiments.page import write_report

        try:
            if result.improvement:
                plan = stored_plan.load_plan(journal)
                result.notes += save_prompts(plan, result.improvement, folder)
            write_atomically(folder / RESULT, result.model_dump_json(indent=2) + "\n")
            write_report(journal, result, folder)
        except OSError as error:
            result.notes.append(f"The result and report could not be written: {error.strerror}.")
    # A full disk may have paused the experiment, and its result must still reach the user.
    with contextlib.suppress(InputError):
        result.keep_trials(journal)
    return result


def _with_labels(changes: Mapping[str, Any], chat_models: ChatModels) -> dict[str, Any]:
    """Put labels in place of chat models. In a list of `models`, each goes by its own name."""

    def labelled(entry: Any) -> Any:
        model = entry.get(CHAT_MODEL) if isinstance(entry, Mapping) else entry
        if not is_chat_model(model):
            return entry
        # A label is numbered by its place among namesakes, so it cannot serve as the name.
        return {"name": ChatModels().add(model)} | chat_models.labelled(entry)

    keys = dict(changes)
    if "model" in keys:
        keys["model"] = labelled(keys["model"])
    if is_chat_model(models := keys.get("models")):
        models = [models]
    if isinstance(models, Mapping):
        keys["models"] = {name: labelled(entry) for name, entry in models.items()}
    elif isinstance(models, list | tuple) and any(map(is_chat_model, models)):
        entries = map(labelled, models)
        keys["models"] = {str(e.get("name") if isinstance(e, dict) else e): e for e in entries}
        if len(keys["models"]) < len(models):
            raise InputError(
                'models: two entries have the same name. Name each, as in {"cold": a, "warm": b}.'
            )
    for key in ("judge", "improve"):
        table = {"model": keys[key]} if is_chat_model(keys.get(key)) else keys.get(key)
        if isinstance(table, Mapping) and "model" in table:
            keys[key] = {**table, "model": labelled(table["model"])}
    return keys


def _with_file_edits(
    journal: Journal, stored: ExperimentPlan, path: Path | None, progress: Progress
) -> tuple[ExperimentPlan, ExperimentPlan | None]:
    """Return the plan to resume with, and the file's own plan if its edits are taken up."""
    if path is None or stored.spec.is_scored_from_python:
        return stored, None
    try:
        # The command's flag is not in the file.
        current = read_plan(path, {"improve": True} if stored.improvement else {})
        edited = stored_plan.with_edits(journal, stored, current)
        if not (changed := continued(journal, stored, edited)[1]):
            return edited, current
    except IncompatibleChange as change:
        changed = [change.what]
    except InputError:
        return stored, None
    progress.say(f"{path.name} differs in its {changed[0]}. The experiment continues unchanged.")
    return stored, None


def _without_options(
    path: Path | None, plan: ExperimentPlan, changes: Mapping[str, Any]
) -> ExperimentPlan:
    """Return the plan with the file's `[model]` table, against which later edits are detected."""
    with contextlib.suppress(InputError):
        is_endpoint = plan.spec.model and not plan.spec.model.chat_model
        if (
            path
            and is_endpoint
            and changes.get("model")
            and (table := read_experiment_file(path).get("model"))
        ):
            model = validated(ModelSettings, table, "model")
            return stored_plan.with_model(plan, model.model_dump())
    return plan


def _continue(
    journal: Journal,
    plan: ExperimentPlan,
    from_file: ExperimentPlan | None,
    path: Path | None,
    source: Path,
    folder: Path,
    progress: Progress,
) -> ExperimentResult:
    trials = TrialTable(plan, journal)
    task = None if trials.finished else _prepare_task(plan, source, progress)
    with journal.transaction():
        stored_plan.save_plan(journal, plan)
        if from_file:
            stored_plan.save_source(journal, from_file, path, folder)
        journal.put(ENDING, "", {})
    if task is None:
        return publish(journal, folder)
    progress.say(
        f"The journal already has {counted(len(trials.stored), 'trial')} and "
        f"{counted(journal.count(MODEL_CALL), 'model call')}, which are not paid for again."
    )
    return _run_task(task, journal, folder, progress)


def _prepare_task(plan: ExperimentPlan, source: Path, progress: Progress) -> ExperimentTask:
    """Check every model's address and key, print the estimate, and return the task."""
    if model := plan.spec.model:
        used: dict[EndpointSettings, list[str]] = {}
        for contender in (plan.contenders[index] for index in plan.compared):
            used |= endpoints_in(contender.cast, model) if contender.cast else {}
        named = named_endpoints(model, plan.spec.models, plan.spec.endpoints)
        refuse_unnamed(used, named, "experiment")
        for endpoint in named:
            endpoint.check_address()
    for settings in plan.models_used():
        if settings.chat_model and settings.chat_models.get(settings.chat_model) is None:
            raise InputError(
                f"{settings.name} is a LangChain chat model, which only Python can supply. Call "
                "simwright.experiment again with the same models and the same out folder."
            )
        settings.read_key()
    task = load_task(plan, source)
    for line in describe_plan(task):
        progress.say(line)
    return task


def _run_task(
    task: ExperimentTask, journal: Journal, folder: Path | None, progress: Progress
) -> ExperimentResult:
    from simwright.graphs.experiments.graph import run_graph

    plan, models = task.plan, None
    progress = CombinedProgress(progress, ActivityRecorder(folder))
    try:
        with contextlib.ExitStack() as stack:
            if plan.spec.model and (used := plan.models_used()):
                models = stack.enter_context(
                    ModelPool(plan.spec.model, journal, scores_cut_replies=True)
                )
                for settings in used:
                    models.client(settings)
                models.warm()
            stack.enter_context(task.within())
            stack.enter_context(PrintsToStderr())
            run_graph(TrialRunner(task, journal, models, progress))
    except RunPaused as error:
        return _pause(journal, folder, str(error))
    except KeyboardInterrupt:
        if folder is None:
            raise
        message = "The experiment was interrupted. To continue, run `simwright resume DIR`."
        raise ExperimentInterrupted(_pause(journal, folder, message)) from None
    return publish(journal, folder)


def _pause(journal: Journal, folder: Path | None, message: str) -> ExperimentResult:
    # Writing to the journal may be what failed.
    with contextlib.suppress(RunPaused):
        journal.put(ENDING, "", {"message": message})
    return publish(journal, folder, message)
