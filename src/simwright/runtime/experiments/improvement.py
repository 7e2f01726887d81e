"""Improving a prompt: which template is reworded, what came of it, and the file that is saved."""

import contextlib
from pathlib import Path

from pydantic import BaseModel

from simwright.core.answer import TextCandidate
from simwright.core.errors import InputError, suggest
from simwright.core.variables import MAX_TEXT_CHARS
from simwright.core.world import World
from simwright.prompts.loader import SUFFIX
from simwright.prompts.wording import TemplateWording
from simwright.runtime.experiments.contenders import TASK_PROMPTS, role_keys
from simwright.runtime.experiments.plan import (
    EXPERIMENT,
    QUESTION,
    SYSTEM,
    ExperimentPlan,
    ImprovementPlan,
)
from simwright.runtime.experiments.spec import ImproveSpec
from simwright.runtime.folder import write_atomically
from simwright.runtime.journal import Journal
from simwright.runtime.prompt_folder import DEFAULT_FOLDER
from simwright.runtime.prompt_use import agent_templates_in_use, with_dependencies

# The key of the record that a search leaves when it ends.
SEARCH = "search"
# The folder for a revision that was not confirmed, which should not be picked up by mistake.
UNCONFIRMED_FOLDER = "unconfirmed"
# By default a revision may be this much longer than the start.
ROOM_TO_GROW = 2_000
# What the user calls a custom task's main template.
_PROMPT = "prompt"


class ImprovementResult(BaseModel):
    """What came of rewording the template `prompt`.

    `revision` is the best wording of the search, or None if it got no usable one. It is `confirmed`
    if it then clearly beat `start` on trials that played no part in the choice. `text` is the
    template to use: the revision if that is confirmed, and otherwise the start. `file` is where it
    is saved. `candidates` has every wording with the search's own estimate, which flatters the
    best. `unusable` counts the proposals that were not tried, by reason.
    """

    prompt: str
    confirmed: bool
    text: str
    start: str
    revision: str | None
    file: str | None
    candidates: list[TextCandidate]
    unusable: dict[str, int]


def plan_improvement(
    plan: ExperimentPlan, world: World | None, notes: list[str]
) -> ImprovementPlan | None:
    """Check the `[improve]` table. Any notes are added to `notes`."""
    if (improve := plan.spec.improve) is None:
        return None
    template = _chosen_template(plan, improve, world)
    start = TemplateWording(plan.prompt_set(plan.contenders[0]).texts[template]).text
    if len(start) > (limit := improve.max_chars or MAX_TEXT_CHARS):
        advice = "Raise improve.max_chars" if improve.max_chars else "Improve one part of it"
        raise InputError(
            f"improve: the prompt has {len(start):,} characters, and a revision may have "
            f"{limit:,}. {advice}."
        )
    keys = role_keys(plan.spec, improve.model, "improve.model", notes)
    return ImprovementPlan(template=template, keys=keys)


def shown_name(template: str) -> str:
    """Return what the user calls a template."""
    return _PROMPT if template == QUESTION else template


def starting_template(plan: ExperimentPlan) -> str:
    """Return the text of the template that is being improved."""
    assert plan.improvement
    return plan.prompt_set(plan.contenders[0]).texts[plan.improvement.template]


def improvement_result(
    plan: ExperimentPlan, journal: Journal, winner: str | None, folder: Path | None
) -> ImprovementResult | None:
    """Return what came of a finished experiment's search, or None if it had none."""
    if plan.improvement is None:
        return None
    start, name = starting_template(plan), shown_name(plan.improvement.template)
    pick = plan.contenders[plan.improvement.pick or 0]
    confirmed = pick.revision if winner == pick.name else None
    return ImprovementResult(
        prompt=name,
        confirmed=confirmed is not None,
        text=confirmed or start,
        start=start,
        revision=pick.revision,
        file=str(folder / DEFAULT_FOLDER / (name + SUFFIX)) if folder else None,
        **journal.get(EXPERIMENT, SEARCH) or {},
    )


def save_prompts(plan: ExperimentPlan, result: ImprovementResult, folder: Path) -> list[str]:
    """Write the prompts to use, and apart from them any revision that was not confirmed.

    A file that the user has edited since is kept. Return a note on each of those.
    """
    overrides = plan.prompt_set(plan.contenders[0]).overrides
    texts = {shown_name(name): text for name, text in overrides.items()}
    texts[result.prompt] = result.text
    files = {folder / DEFAULT_FOLDER / (name + SUFFIX): text for name, text in texts.items()}
    if result.revision and not result.confirmed:
        files[folder / UNCONFIRMED_FOLDER / (result.prompt + SUFFIX)] = result.revision
    notes = []
    for path, text in files.items():
        ours = {each.replace("\r", "") for each in (text, result.start, result.revision or text)}
        with contextlib.suppress(FileNotFoundError):
            if path.read_text(encoding="utf-8", errors="replace") not in ours:
                notes.append(f"{path} has been edited, so it was not written again.")
                continue
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, text)
    return notes


def _chosen_template(plan: ExperimentPlan, improve: ImproveSpec, world: World | None) -> str:
    start, task = plan.contenders[0], plan.spec.task
    prompts = plan.prompt_set(start)
    if world and start.cast:
        used = agent_templates_in_use(prompts, world, start.cast, Path())
        main = sorted({role.prompt.removesuffix(SUFFIX) for role in world.roles.values()} & used)
    elif task == "custom":
        used = set(prompts.overrides)
        main = [SYSTEM if SYSTEM in used else QUESTION]
    else:
        used, main = with_dependencies(prompts, TASK_PROMPTS[task]), [TASK_PROMPTS[task][0]]
    names = {shown_name(name): name for name in sorted(used)}
    if improve.prompt is None:
        if len(main) != 1:
            raise InputError(
                f"improve: the agents use {', '.join(names) or 'only their own prompts'}. Name the "
                'one to improve, as in improve = "NAME".'
            )
        return main[0]
    if (name := improve.prompt.removesuffix(SUFFIX)) not in names:
        raise InputError(
            f"improve: this experiment sends no prompt {name!r:.60}. {suggest(name[:100], names)}"
        )
    return names[name]
