"""Starts and resumes experiments, and writes their result and report however they end."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from simwright.agents.models.client import ModelPool
from simwright.core.chat_models import CHAT_MODEL, ChatModels, is_chat_model
from simwright.core.errors import InputError, RunPaused
from simwright.core.model_settings import EndpointSettings, ModelSettings
from simwright.core.wording import counted
from simwright.graphs.experiments.task import ExperimentTask, UsageForecast, load_task
from simwright.graphs.plan_sentences import describe_spending
from simwright.runtime.activity import ActivityRecorder
from simwright.runtime.experiments import stored_plan
from simwright.runtime.experiments.loader import read_plan
from simwright.runtime.experiments.plan import ENDING, ExperimentPlan
from simwright.runtime.experiments.results import ExperimentResult, TrialTable, read_result
from simwright.runtime.experiments.spec import read_experiment_file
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
from simwright.tools.experiments import count_trials


class ExperimentInterrupted(KeyboardInterrupt):
    """Raised after Ctrl-C, once the experiment has paused. `result` says how to resume."""

    def __init__(self, result: ExperimentResult) -> None:
        super().__init__(result.message)
        self.result = result


def run_experiment(
    path: Path, folder: Path | None, changes: Mapping[str, Any], progress: Progress
) -> ExperimentResult:
    """Run the experiment in a file, or continue it if `folder` already holds it."""
    chat_models = ChatModels()
    changes = _with_labels(changes, chat_models)
    requested = read_plan(path, changes)
    if requested.spec.model:
        requested.spec.model.chat_models.update(chat_models)
    from_file, source_folder = _without_options(path, requested, changes), path.parent.resolve()
    if folder and stored_plan.is_experiment(folder):
        with locked_journal(folder) as journal:
            stored = stored_plan.load_plan(journal)
            plan = stored_plan.extended(stored, requested)
            if changed := stored_plan.difference(journal, stored, plan):
                raise InputError(
                    f"{folder} holds an experiment that differs in its {changed}. Name another "
                    "folder, or finish that one as it was with `simwright resume`."
                )
            plan = stored_plan.with_code(journal, plan, stored, source_folder, accepted=False)
            return _continue(journal, plan, from_file, path, folder, progress)
    if folder:
        check_unused(folder)
    task = _prepare_task(requested, source_folder, progress)

    def begin(draft: Journal) -> None:
        stored_plan.save_plan(draft, requested, from_file, path, folder)

    with new_journal(folder, begin) as journal:
        return _run_task(task, journal, folder, progress)


def resume_experiment(
    folder: Path, model: Mapping[str, Any] | None, progress: Progress, *, accept_changes: bool
) -> ExperimentResult:
    """Continue an experiment, with any edits to its file that leave its trials valid."""
    with locked_journal(folder) as journal:
        plan = stored = stored_plan.load_plan(journal)
        path, from_file = stored_plan.experiment_path(journal, folder), None
        with contextlib.suppress(InputError):
            edited = stored_plan.with_edits(journal, stored, current := read_plan(path, {}))
            resized = edited.spec.replications != stored.spec.replications
            changed = "replications" if resized else stored_plan.difference(journal, stored, edited)
            if changed:
                progress.say(
                    f"{path.name} differs in its {changed}. The experiment continues unchanged."
                )
            else:
                plan, from_file = edited, current
        plan = stored_plan.with_model(plan, model)
        if changed := stored_plan.difference(journal, stored, plan):
            raise InputError(f"The {changed} cannot change midway. Start a new experiment.")
        if plan.code and not path.parent.is_dir():
            raise InputError(f"{path.parent} held the experiment's code, and is gone. Restore it.")
        plan = stored_plan.with_code(journal, plan, stored, path.parent, accept_changes)
        return _continue(journal, plan, from_file, path, folder, progress)


def describe_plan(task: ExperimentTask) -> list[str]:
    """Return the experiment and its expected costs, with one sentence on each line."""
    plan = task.plan
    goal, count = "Maximise" if plan.maximize else "Minimise", len(plan.contenders)
    cases, each = counted(len(plan.cases), "case"), counted(plan.spec.replications, "replication")
    screening = ", with screening" if len(plan.halving_rounds) > 1 else ""
    lines = [
        f"{goal} {plan.objective} on the task {plan.spec.task}: {count} contenders on {cases}, "
        f"with {each}.",
        f"That makes {count_trials(plan.halving_rounds):,} trials{screening}.",
    ]
    models = [(c, settings) for c in plan.contenders if (settings := plan.settings(c))]
    if not models or not plan.spec.model:
        return [*lines, "No contender is a model.", *plan.notes]
    # Screening may keep any contender, so estimate the dearest case: that it keeps the models.
    rounds = [replace(r, size=min(r.size, len(models))) for r in plan.halving_rounds]
    trials_each = count_trials(rounds) / len(models)
    with task.within(), PrintsToStderr():
        usages = [UsageForecast(*(trials_each * n for n in task.forecast(c))) for c, _ in models]
    calls, input_tokens, output_tokens = (round(sum(n)) for n in zip(*usages, strict=True))
    costs = [
        settings.cost(round(usage.input_tokens), round(usage.output_tokens))
        for (_, settings), usage in zip(models, usages, strict=True)
    ]
    lines += describe_spending(plan.spec.model, calls, input_tokens + output_tokens, costs)
    return [*lines, *plan.notes]


def publish(journal: Journal, folder: Path | None, stopped: str | None = None) -> ExperimentResult:
    """Return the result so far, and write it and the report to the folder."""
    result = read_result(journal, folder, stopped)
    if folder:
        from simwright.report.experiments.page import write_report

        try:
            write_atomically(folder / RESULT, result.model_dump_json(indent=2) + "\n")
            write_report(journal, result, folder)
        except OSError as error:
            result.notes.append(f"The result and report could not be written: {error.strerror}.")
    return result


def _with_labels(changes: Mapping[str, Any], chat_models: ChatModels) -> dict[str, Any]:
    """Put labels in place of chat models. In a list of `models`, each is named by its label."""
    keys = chat_models.labelled_keys(changes)
    if isinstance(listed := keys.get("models"), list | tuple) and any(map(is_chat_model, listed)):
        entries = map(chat_models.labelled, listed)
        keys["models"] = {
            e[CHAT_MODEL] if isinstance(e, dict) and CHAT_MODEL in e else str(e): e for e in entries
        }
        if len(keys["models"]) < len(listed):
            raise InputError("models: an entry is given twice. Name both in a dict.")
    return keys


def _without_options(
    path: Path, plan: ExperimentPlan, changes: Mapping[str, Any]
) -> ExperimentPlan:
    """Return the plan with the file's `[model]` table, against which later edits are detected."""
    with contextlib.suppress(InputError):
        is_endpoint = plan.spec.model and not plan.spec.model.chat_model
        if (
            is_endpoint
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
    path: Path,
    folder: Path,
    progress: Progress,
) -> ExperimentResult:
    trials = TrialTable(plan, journal)
    task = None if trials.finished else _prepare_task(plan, path.parent.resolve(), progress)
    with journal.transaction():
        stored_plan.save_plan(journal, plan, from_file, path, folder)
        journal.put(ENDING, "", {})
    if task is None:
        return publish(journal, folder)
    progress.say(f"{len(trials.done):,} trials are in the journal already.")
    return _run_task(task, journal, folder, progress)


def _prepare_task(plan: ExperimentPlan, source_folder: Path, progress: Progress) -> ExperimentTask:
    """Check every model's address and key, print the estimate, and return the task."""
    if model := plan.spec.model:
        used: dict[EndpointSettings, list[str]] = {}
        for contender in plan.contenders:
            used |= endpoints_in(contender.cast, model) if contender.cast else {}
        named = named_endpoints(model, plan.spec.models, plan.spec.endpoints)
        refuse_unnamed(used, named, "experiment")
        for endpoint in named:
            endpoint.check_address()
    for settings in _models_used(plan):
        if settings.chat_model and settings.chat_models.get(settings.chat_model) is None:
            raise InputError(
                f"{settings.name} is a LangChain chat model, which only Python can supply. Call "
                "simwright.experiment again with the same models and the same out folder."
            )
        settings.read_key()
    task = load_task(plan, source_folder)
    for line in describe_plan(task):
        progress.say(line)
    return task


def _models_used(plan: ExperimentPlan) -> list[ModelSettings]:
    settings = (plan.settings(contender) for contender in plan.contenders)
    personas = (p for c in plan.contenders if c.cast for p in c.cast.personas)
    overrides = {repr(p.model): p.model for p in personas if isinstance(p.model, dict)}
    model = plan.spec.model
    persona_models = [model.overridden(keys) for keys in overrides.values() if model]
    return [*filter(None, settings), *persona_models]


def _run_task(
    task: ExperimentTask, journal: Journal, folder: Path | None, progress: Progress
) -> ExperimentResult:
    from simwright.graphs.experiments.graph import ExperimentNodes, run_graph

    plan, models = task.plan, None
    progress = CombinedProgress(progress, ActivityRecorder(folder))
    try:
        with contextlib.ExitStack() as stack:
            if plan.spec.model and (used := _models_used(plan)):
                models = stack.enter_context(
                    ModelPool(plan.spec.model, journal, scores_cut_replies=True)
                )
                for settings in used:
                    models.client(settings)
                models.warm()
            stack.enter_context(task.within())
            stack.enter_context(PrintsToStderr())
            run_graph(ExperimentNodes(task, TrialTable(plan, journal), journal, models, progress))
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
