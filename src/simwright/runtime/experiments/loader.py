"""Reads an experiment file, and every file that it names, into a plan. Nothing is spent."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import TemplateSyntaxError
from pydantic_core import PydanticSerializationError

from simwright.agents.worlds.templates import AgentTemplates
from simwright.core.chat_models import CHAT_MODEL
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.experiments import user_code
from simwright.runtime.experiments.cases import CasesAndNotes, read_cases
from simwright.runtime.experiments.contenders import build_contenders, read_variants
from simwright.runtime.experiments.plan import QUESTION, ExperimentPlan
from simwright.runtime.experiments.spec import ExperimentSpec, read_experiment_file, validate_spec
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.prompt_folder import variables_in
from simwright.runtime.setup import merged
from simwright.runtime.text_files import stated_encoding
from simwright.runtime.worlds import play_trial_round
from simwright.tools.experiments import FINALISTS, MIN_CASES, count_trials

# Every trial is held in memory, and more than this is almost surely a mistake.
MAX_TRIALS = 500_000
# Each task's outputs, of which the first is compared unless the file names another.
OUTPUTS = {
    "discovery": ("f1", "precision", "recall"),
    "planning": ("score", "final", "anytime"),
    "chat": ("correct", "right_tool"),
}


def read_plan(path: Path, changes: Mapping[str, Any]) -> ExperimentPlan:
    """Return the plan of the experiment in a file.

    `changes` replace the file's keys, except that `model` adds to its `[model]` table.
    """
    overrides = {key: value for key, value in changes.items() if value is not None}
    keys, model = read_experiment_file(path), overrides.pop("model", None)
    if "model" not in keys and isinstance(model or {}, Mapping):
        model = _with_first_chat_model(model, overrides.get("models"))
    # A cap on calls does no harm where there is no model to call.
    only_cap = "model" not in keys and isinstance(model, Mapping) and model.keys() <= {"max_calls"}
    keys = merged(keys, {"model": None if only_cap else model}) | overrides
    try:
        spec = validate_spec(keys)
        with stated_encoding(spec.encoding) as decoded:
            plan = _plan(spec, path.parent.resolve())
        plan = plan.model_copy(update={"notes": [*plan.notes, *decoded]})
        _check_size(plan)
        return ExperimentPlan.model_validate(plan.stored())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (PydanticSerializationError, UnicodeError) as error:
        raise InputError(f"{path} cannot be journalled: {error}.") from None


def _with_first_chat_model(model: Any, models: object) -> Any:
    """Let the first chat model among the contenders stand for a `[model]` that names none."""
    entries = models.values() if isinstance(models, Mapping) else ()
    first = next((e for e in entries if isinstance(e, Mapping) and CHAT_MODEL in e), None)
    if first is None or {"base_url", CHAT_MODEL} & {*(model or ())}:
        return model
    shared = ("name", CHAT_MODEL, "input_price", "output_price")
    return {key: first[key] for key in shared if key in first} | dict(model or {})


def _plan(spec: ExperimentSpec, folder: Path) -> ExperimentPlan:
    contenders, notes = build_contenders(spec)
    variants, more_notes = read_variants(spec, folder)
    notes += more_notes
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
        user_code.load_scorer(spec, folder)
        user_code.reply_model(spec)
        objective = objective or "score"
        cases, more_notes = _custom_cases(spec, variants, folder)
    else:
        if spec.minimize:
            raise InputError(f"minimize: the task {spec.task} has only scores to maximize.")
        objective = objective or OUTPUTS[spec.task][0]
        cases, more_notes = read_cases(spec, folder)
        _check_output(objective, OUTPUTS[spec.task])
    notes += more_notes
    if spec.adaptive and len(contenders) <= FINALISTS:
        notes.append("With two contenders there is nothing to screen, so adaptive changes nothing.")
    return ExperimentPlan(
        spec=spec,
        objective=objective,
        maximize=maximize,
        contenders=contenders,
        cases=cases,
        prompts={name: prompts.stored() for name, prompts in variants.items()},
        code=user_code.code_digest(spec, folder),
        notes=list(dict.fromkeys(notes)),
    )


def _custom_cases(
    spec: ExperimentSpec, variants: Mapping[str, PromptSet], folder: Path
) -> CasesAndNotes:
    """Read the cases and render every template with each, so that none fails after paid calls."""
    used = {name for prompts in variants.values() for name in _template_variables(prompts)}
    cases, notes = read_cases(spec, folder, sorted(used - {"case"}))
    for name, prompts in variants.items():
        with error_prefix(f"prompts.{name}: "):
            fields = dict.fromkeys([*cases[0].data, "case"])
            AgentTemplates(prompts).check(prompts.overrides[QUESTION], fields)
        for case in cases:
            with error_prefix(f"prompts.{name}, with {case.name}: "):
                if not prompts.render(QUESTION, **{"case": case.data} | case.data):
                    raise InputError("it gives no text.")
    return cases, notes


def _template_variables(prompts: PromptSet) -> set[str]:
    """Return the names that a template uses, or none if it has an error that is reported later."""
    try:
        return variables_in(prompts.overrides[QUESTION])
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
    if (trials := count_trials(plan.halving_rounds)) > MAX_TRIALS:
        raise InputError(f"that makes {trials:,} trials. The limit is {MAX_TRIALS:,}.")
