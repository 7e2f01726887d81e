"""Which changes an experiment can take once it has begun, and how its contenders keep their trials.

A contender's trials are journalled under its index. When contenders are added, removed, renamed or
put in another order, each earlier one keeps its index, and a new one gets a free index. A contender
is given earlier trials only if everything that shaped their replies is the same.
"""

from collections.abc import Callable

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.usage import MODEL_CALL
from simwright.runtime.experiments.plan import (
    ADJUSTABLE,
    TRIAL,
    Contender,
    ExperimentPlan,
    digest,
    overridden_texts,
    trial_of,
)
from simwright.runtime.experiments.spec import FACTORS
from simwright.runtime.journal import Journal

# These keys are free to change, or what they lead to is compared in their place.
_FREE_KEYS = {*FACTORS, "model", "cases", "description", "endpoints", "scorer", "judge", "improve"}
_LIKELIER = (
    "If that was decided on seeing its results, a false winner is likelier than the intervals say."
)
# The warning on each kind of change, which stays with the experiment from then on.
_WARNINGS = {
    "replications": f"Replications were added after the experiment had begun. {_LIKELIER}",
    "cases": f"Cases were added after the experiment had begun. {_LIKELIER}",
    "judge": f"The judge was chosen or changed after the experiment had begun. {_LIKELIER}",
    "contenders": (
        "The contenders changed after the experiment had begun. The intervals allow for all that "
        "were ever compared. A prompt that was written to suit these very cases may do less well "
        "on others."
    ),
}


class IncompatibleChange(InputError):
    """A change that would make the stored trials invalid. `what` names it."""

    def __init__(self, what: str, advice: str = "") -> None:
        super().__init__(f"The {what} cannot change midway. Start a new experiment.")
        self.what, self.advice = what, advice


def continued(
    journal: Journal, stored: ExperimentPlan, plan: ExperimentPlan
) -> tuple[ExperimentPlan, list[str]]:
    """Return `plan` in a form that fits the stored trials, and which of its parts have changed.

    Raise `IncompatibleChange` if the two cannot be reconciled.
    """
    _check_keys(stored, plan)
    plan = _with_stored_prompts(stored, plan)
    keys = (trial_of(key) for kind in (MODEL_CALL, TRIAL) for key, _ in journal.each(kind))
    begun = {key[0] for key in keys if key}
    if stored.improvement:
        plan = _with_revisions(stored, plan, bool(begun))
    else:
        plan = plan.changed(contenders=_in_stored_order(stored, plan, begun))
    has_changed = {
        "replications": plan.spec.replications != stored.spec.replications,
        "cases": len(plan.cases) != len(stored.cases),
        "judge": plan.judge_digest != stored.judge_digest,
        "contenders": plan.compared != stored.compared,
    }
    changed = [part for part, differs in has_changed.items() if differs]
    warnings = (
        warning
        for part, warning in _WARNINGS.items()
        if (begun and part in changed) or warning in stored.notes
    )
    return plan.changed(notes=list(dict.fromkeys([*plan.notes, *warnings]))), changed


def _check_keys(stored: ExperimentPlan, plan: ExperimentPlan) -> None:
    free, is_screened = set(_FREE_KEYS), len(stored.halving_rounds) > 1
    if plan.spec.replications >= stored.spec.replications and not is_screened:
        free.add("replications")
    for key, value in stored.spec:
        if key not in free and getattr(plan.spec, key) != value:
            raise IncompatibleChange(key)
    if stored.judge and not plan.judge:
        raise IncompatibleChange("judge")
    if _search_keys(stored) != _search_keys(plan):
        raise IncompatibleChange("improve")
    before, now = ([case.data for case in each.cases] for each in (stored, plan))
    # The number of cases decides which of them screen or search, and which give the verdict.
    may_grow = not (is_screened or stored.improvement)
    if before != (now[: len(before)] if may_grow else now):
        raise IncompatibleChange("cases", "New cases may be added at the end. " * may_grow)


def _search_keys(plan: ExperimentPlan) -> Json | None:
    if not (plan.spec.improve and plan.improvement):
        return None
    return plan.spec.improve.model_dump(exclude={"model"}) | {"prompt": plan.improvement.template}


def _with_stored_prompts(stored: ExperimentPlan, plan: ExperimentPlan) -> ExperimentPlan:
    """Let whatever the user has not edited keep the shipped prompts of the release that began."""
    prompts, judge = stored.prompts | plan.prompts, plan.judge
    for name, before in stored.prompts.items():
        if overridden_texts(before) == overridden_texts(prompts[name]):
            prompts[name] = before
    if judge and stored.judge and plan.judge_digest == stored.judge_digest:
        judge = judge.model_copy(update={"prompts": stored.judge.prompts})
    return plan.changed(prompts=prompts, systems=stored.systems | plan.systems, judge=judge)


def _with_revisions(stored: ExperimentPlan, plan: ExperimentPlan, begun: bool) -> ExperimentPlan:
    """Return the plan of an improvement with the revisions so far, and with any pick."""
    assert plan.improvement and stored.improvement  # noqa: PT018
    before, now = (_reply_settings(each, each.contenders[0]) for each in (stored, plan))
    if begun and (key := _first_difference(before, now)):
        raise IncompatibleChange(f"{key} of {stored.contenders[0].name}")
    improvement = plan.improvement.model_copy(update={"pick": stored.improvement.pick})
    plan = plan.changed(contenders=plan.contenders[:1], improvement=improvement)
    for contender in stored.contenders[1:]:
        plan.contenders.append(plan.revised(contender.revision or ""))
    return plan


def _in_stored_order(
    stored: ExperimentPlan, plan: ExperimentPlan, begun: set[int]
) -> list[Contender]:
    """Return the plan's contenders at their stored indices, among any that were removed."""
    before = [_reply_settings(stored, contender) for contender in stored.contenders]
    waiting = [(new, _reply_settings(plan, new)) for new in plan.contenders if not new.removed]
    placed: dict[int, Contender] = {}

    def place(fits: Callable[[int, Contender, Json], bool]) -> None:
        for entry in list(waiting):
            free = (index for index in range(len(before)) if index not in placed)
            if (index := next((i for i in free if fits(i, *entry)), None)) is not None:
                placed[index] = entry[0]
                waiting.remove(entry)

    def has_same_levels(index: int, new: Contender, now: Json) -> bool:
        if _levels(stored.contenders[index]) != _levels(new):
            return False
        refuse_if_changed(index, now)
        return True

    def is_renamed(index: int, new: Contender, now: Json) -> bool:
        old = stored.contenders[index]
        return not _first_difference(before[index], now) and _is_same_object(stored, old, plan, new)

    def refuse_if_changed(index: int, now: Json) -> None:
        if index in begun and (key := _first_difference(before[index], now)):
            advice = "To add the changed contender beside the others, give it a new name. "
            raise IncompatibleChange(f"{key} of {stored.contenders[index].name}", advice)

    place(has_same_levels)
    place(is_renamed)
    for index, old in enumerate(stored.contenders):
        for new, now in waiting:
            if index not in placed and not old.removed and old.name == new.name:
                refuse_if_changed(index, now)
    place(lambda index, *_: index not in begun)
    contenders = [
        placed.get(index) or old.model_copy(update={"removed": before[index]})
        for index, old in enumerate(stored.contenders)
    ]
    return [*contenders, *(new for new, _ in waiting)]


def _levels(contender: Contender) -> dict[str, str]:
    return {factor: level for factor, level in contender.levels.items() if level}


def _is_same_object(
    stored: ExperimentPlan, old: Contender, plan: ExperimentPlan, new: Contender
) -> bool:
    """Return False if two contenders may be different chat models with the same model's name.

    A chat model may hold settings that are never stored, so its name in `models` identifies it.
    """
    settings = plan.settings(new)
    if not (settings and settings.chat_model) or old.levels["models"] == new.levels["models"]:
        return True
    used = (plan.settings(other) for other in plan.contenders if not other.removed)
    namesakes = {other.chat_model for other in used if other and other.name == settings.name}
    return old.levels["models"] == settings.name and len(namesakes) == 1


def _first_difference(before: Json, now: Json) -> str | None:
    return next((key for key in before if before[key] != now.get(key)), None)


def _reply_settings(plan: ExperimentPlan, contender: Contender) -> Json:
    """Return everything that shapes a contender's replies."""
    if contender.removed:
        return contender.removed
    settings, cast = plan.settings(contender), contender.cast
    prompts = plan.prompts.get(contender.levels.get("prompts", ""), {})
    personas = cast.personas if cast else []
    return {
        "form": contender.player,
        "prompts": digest(prompts.get("texts")),
        "system": plan.system_of(contender),
        "personas": digest(
            [p.model_dump(exclude={"model", "source"}, mode="json") for p in personas]
        ),
        **{f"model.{key}": value for key, value in settings or () if key not in ADJUSTABLE},
        "chat model": plan.chat_sampling.get(settings.chat_model or "") if settings else None,
        # The first release stored the default of this setting as a number.
        "model.reply_tokens": settings and settings.first_reply_limit,
        "personas' models": digest([_without_adjustable(persona.model) for persona in personas]),
    }


def _without_adjustable(model: str | Json) -> str | Json:
    if isinstance(model, str):
        return model
    return {key: value for key, value in model.items() if key not in ADJUSTABLE}
