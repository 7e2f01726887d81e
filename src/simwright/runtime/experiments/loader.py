"""Reads an experiment's keys, and every file that they name, into a plan. Nothing is spent."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jinja2 import TemplateSyntaxError
from pydantic_core import PydanticSerializationError

from simwright.agents.user_prompts import UserPromptSet
from simwright.agents.worlds.templates import AgentTemplates
from simwright.core.chat_models import CHAT_MODEL
from simwright.core.contract import Json
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.experiments import user_code
from simwright.runtime.experiments.case_rows import CasesAndNotes, given_rows
from simwright.runtime.experiments.cases import read_cases
from simwright.runtime.experiments.contenders import build_contenders, read_systems, read_variants
from simwright.runtime.experiments.improvement import plan_improvement
from simwright.runtime.experiments.judging import count_judgements, judge_output, plan_judge
from simwright.runtime.experiments.plan import QUESTION, ExperimentPlan
from simwright.runtime.experiments.spec import (
    FREE_TEXT,
    FUNCTION_LABEL,
    MAX_TRIALS,
    ExperimentSpec,
    read_experiment_file,
    validate_spec,
)
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.prompt_folder import variables_in
from simwright.runtime.setup import merged
from simwright.runtime.text_files import stated_encoding
from simwright.runtime.worlds import play_trial_round
from simwright.tools.experiments import FINALISTS, MIN_CASES, count_trials
from simwright.tools.text.settings import CONFIRMING_PAIRS

# Each task's outputs, of which the first is compared unless the file names another.
OUTPUTS = {
    "discovery": ("f1", "precision", "recall"),
    "planning": ("score", "final", "anytime"),
    "chat": ("correct", "right_tool"),
}


def read_plan(path: Path | None, changes: Mapping[str, Any]) -> ExperimentPlan:
    """Return the plan of the experiment in a file, or with no file that of `changes` alone.

    `changes` replace the file's keys, except that `model` adds to its `[model]` table.
    """
    overrides = {key: value for key, value in changes.items() if value is not None}
    in_file = read_experiment_file(path) if path else {}
    try:
        scorer = overrides["scorer"] if callable(overrides.get("scorer")) else None
        if scorer:
            overrides["scorer"] = user_code.scorer_label(scorer)
        if (given := given_rows(overrides.get("cases"))) is not None:
            overrides["cases"] = None
        spec = validate_spec(_merged_keys(in_file, overrides))
        with stated_encoding(spec.encoding) as decoded:
            plan = _plan(spec, source_folder(path), given)
        plan = plan.changed(notes=[*plan.notes, *decoded])
        _check_size(plan)
        return ExperimentPlan(**plan.stored(), scorer=scorer, given_cases=given)
    except InputError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None
    except (PydanticSerializationError, UnicodeError) as error:
        raise InputError(f"{path or 'The experiment'} cannot be journalled: {error}.") from None


def source_folder(path: Path | None) -> Path:
    """Return the folder that an experiment's paths start from."""
    return (path.parent if path else Path()).resolve()


def _merged_keys(in_file: Json, overrides: Json) -> Json:
    keys, model = in_file, overrides.pop("model", None)
    if "model" not in keys and isinstance(model or {}, Mapping):
        model = _with_first_model(model, keys | overrides)
    # A cap on calls does no harm where there is no model to call.
    only_cap = "model" not in keys and isinstance(model, Mapping) and model.keys() <= {"max_calls"}
    if overrides.get("improve") is True and keys.get("improve", False) is not False:
        del overrides["improve"]
    keys = merged(keys, {"model": None if only_cap else model}) | _with_plain_paths(overrides)
    is_custom = keys.get("task", "custom") == "custom"
    is_function = str(keys.get("scorer")).startswith(FUNCTION_LABEL)
    names_scorer = "scorer" in in_file or (in_file and "scorer" in keys and not is_function)
    return {"reply": FREE_TEXT, **keys} if is_custom and not names_scorer else keys


def _with_plain_paths(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_plain_paths(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_with_plain_paths(inner) for inner in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _with_first_model(model: Any, keys: Json) -> Any:
    """Let the first chat model or endpoint in `models` stand for a `[model]` that names none."""
    entries = [*models.values()] if isinstance(models := keys.get("models"), Mapping) else []
    whole = (e for e in entries if isinstance(e, Mapping) and e.keys() & {CHAT_MODEL, "base_url"})
    if (first := next(whole, None)) is None or {"base_url", CHAT_MODEL} & {*(model or ())}:
        return model
    judge = keys.get("judge")
    is_named = isinstance(judge, Mapping) and isinstance(judge.get("model"), Mapping)
    if entries[1:] and judge not in (None, False) and not is_named:
        raise InputError('there are several models. Say which judges, in judge={"model": ...}.')
    shared = ["name", CHAT_MODEL, "base_url", "input_price", "output_price"]
    # Any other entry would inherit the first one's key without having named it.
    shared += [] if entries[1:] else ["api_key_env"]
    return {key: first[key] for key in shared if key in first} | dict(model or {})


def _plan(spec: ExperimentSpec, folder: Path, given: Sequence[Any] | None) -> ExperimentPlan:
    contenders, notes = build_contenders(spec)
    variants, more_notes = read_variants(spec, folder)
    notes += more_notes
    systems, world = read_systems(spec, folder), None
    objective, maximize = spec.minimize or spec.maximize, not spec.minimize
    if spec.task == "world":
        loaded = user_code.load_experiment_world(spec, folder)
        world, cases = loaded.world, [user_code.world_case(spec, loaded)]
        if not objective:
            objective, maximize = world.objective, world.maximize
        problem = Problem(Space(world.variables), world.objective)
        with loaded.within(), PrintsToStderr():
            outputs = play_trial_round(world, cases[0].data["design"], problem)
        _check_output(objective, outputs or [objective])
        for index, contender in enumerate(contenders):
            prompts = variants.get(contender.levels.get("prompts", ""), SHIPPED)
            contenders[index], more_notes = user_code.with_cast(
                contender, spec, loaded, prompts, folder
            )
            notes += more_notes
        more_notes = user_code.check_world_contenders(world, spec, contenders, variants)
    elif spec.task == "custom":
        objective = _custom_objective(spec, folder)
        user_code.reply_model(spec)
        cases, more_notes = _custom_cases(spec, variants, systems, folder, given)
    else:
        if spec.minimize:
            raise InputError(f"minimize: the task {spec.task} has only scores to maximize.")
        objective = objective or OUTPUTS[spec.task][0]
        cases, more_notes = read_cases(spec, folder, given=given)
        _check_output(objective, OUTPUTS[spec.task])
    notes += more_notes
    if spec.adaptive and len(contenders) <= FINALISTS:
        notes.append("With two contenders there is nothing to screen, so adaptive changes nothing.")
    if spec.improve and len(cases) == 1 and "replications" not in spec.model_fields_set:
        spec = spec.model_copy(update={"replications": CONFIRMING_PAIRS})
    plan = ExperimentPlan(
        spec=spec,
        objective=objective,
        maximize=maximize,
        contenders=contenders,
        cases=cases,
        prompts={name: prompts.stored() for name, prompts in variants.items()},
        systems=systems,
        code=user_code.code_digest(spec, folder),
    )
    judge, improvement = plan_judge(plan, folder, notes), plan_improvement(plan, world, notes)
    return plan.changed(judge=judge, improvement=improvement, notes=list(dict.fromkeys(notes)))


def _custom_objective(spec: ExperimentSpec, folder: Path) -> str:
    """Check that something scores the replies, and return the output to compare."""
    judged = judge_output(spec)
    objective = spec.minimize or spec.maximize or judged or "score"
    if spec.scorer is None:
        if judged is None:
            raise InputError(
                'scorer is missing. Give a file and a function, as in "score.py:score", or in '
                "Python the function itself. To let a model score the replies, add a judge."
            )
        _check_output(objective, [judged])
    elif not spec.is_scored_from_python:
        user_code.load_scorer(spec, folder)
    return objective


def _custom_cases(
    spec: ExperimentSpec,
    variants: Mapping[str, PromptSet],
    systems: Mapping[str, str],
    folder: Path,
    given: Sequence[Any] | None,
) -> CasesAndNotes:
    """Read the cases and render every template with each, so that none fails after paid calls."""
    texts = {f"prompts.{name}": prompts.overrides[QUESTION] for name, prompts in variants.items()}
    texts |= {f"system.{name}": text for name, text in systems.items() if text}
    used = {name for text in texts.values() for name in _template_variables(text)}
    cases, notes = read_cases(spec, folder, sorted(used - {"case"}), given)
    fields = dict.fromkeys([*(name for case in cases for name in case.data), "case"])
    for name in sorted(used):
        if empty := [case.name for case in cases if case.data.get(name, "") is None]:
            others = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
            notes.append(f"{name} has no value in {empty[0]}{others}, and prints as null there.")
    for key, text in texts.items():
        prompts = UserPromptSet({QUESTION: text})
        with error_prefix(f"{key}: "):
            AgentTemplates(prompts).check(text, fields)
        for case in cases:
            with error_prefix(f"{key}, with {case.name}: "):
                if not prompts.render(QUESTION, **case.fields) and key.startswith("prompts"):
                    raise InputError("it gives no text.")
        if unfilled := [name for name in fields if re.search(_single_braces(name), text)]:
            notes.append(
                f"{key} holds {{{unfilled[0]}}}, which is sent as it stands. To fill it in, "
                f"write {{{{ {unfilled[0]} }}}}."
            )
    return cases, notes


def _single_braces(field: str) -> str:
    return rf"(?<!\{{)\{{{re.escape(field)}\}}(?!\}})"


def _template_variables(text: str) -> set[str]:
    """Return the names that a template uses, or none if it has an error that is reported later."""
    try:
        return variables_in(text)
    except (TemplateSyntaxError, RecursionError, ValueError, LookupError):
        return set()


def _check_output(name: str, known: list[str] | tuple[str, ...]) -> None:
    if name not in known:
        raise InputError(f"there is no output {name!r} to compare. {suggest(name, known)}")


def _check_size(plan: ExperimentPlan) -> None:
    cases, replications = len(plan.cases), plan.spec.replications
    if cases == replications == 1:
        raise InputError("one replication of one case gives no interval. Raise replications.")
    if len(plan.halving_rounds) > 1 and 1 < cases < MIN_CASES:
        raise InputError(
            f"adaptive keeps some cases back to confirm on, so it needs {MIN_CASES}, and there "
            f"are {cases}. Add cases, or remove adaptive."
        )
    if plan.improvement and 1 < cases < MIN_CASES:
        raise InputError(
            f"improve keeps half of the cases back to confirm on, so it needs {MIN_CASES}, and "
            f"there are {cases}. Add cases."
        )
    if (judgements := count_judgements(plan)) > MAX_TRIALS:
        raise InputError(f"that makes {judgements:,} judgements. The limit is {MAX_TRIALS:,}.")
    if (trials := count_trials(plan.halving_rounds)) > MAX_TRIALS:
        raise InputError(f"that makes {trials:,} trials. The limit is {MAX_TRIALS:,}.")
