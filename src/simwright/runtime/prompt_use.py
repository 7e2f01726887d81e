"""Finds which of the user's prompts a study will send, so that only those count as overrides.

A folder may serve several studies and the chat, so an unused prompt gets only a note. But a prompt
that is meant for this world's agents, and would reach none of them, is an error.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from jinja2 import nodes

from simwright.agents.user_prompts import UserPromptSet
from simwright.agents.worlds.tool_use import TOOL_PROMPT
from simwright.core.errors import InputError
from simwright.core.persona import RULE, CastList
from simwright.core.world import World
from simwright.prompts.catalogue import AGENT, CONVERSATION, SUMMARISE_MEMORY
from simwright.prompts.loader import SHIPPED, SUFFIX, PromptSet
from simwright.runtime.kind import Setup
from simwright.runtime.personas.entries import find_role
from simwright.runtime.prompt_folder import DEFAULT_FOLDER, dependencies, linked_templates


def with_prompts_in_use(setup: Setup) -> Setup:
    """Return the setup with only the prompts in use as overrides, and with notes that list them."""
    prompts, prompts_key = setup.prompts, setup.spec.prompts
    folder = Path(prompts_key if isinstance(prompts_key, str) else DEFAULT_FOLDER)
    used = with_dependencies(prompts, setup.kind.prompts_in_use(setup, folder))
    if used:
        used |= with_dependencies(prompts, ["reply_format"])
    in_use = {name: text for name, text in prompts.overrides.items() if name in used}
    subject = f"The folder {folder.name}" + ("" if prompts_key else " beside the study")
    notes = []
    if in_use:
        hint = "" if prompts_key else " Set prompts = false to leave it out."
        notes.append(f"{subject} overrides these prompts: {', '.join(in_use)}.{hint}")
    if unused := [name for name in prompts.overrides if name not in used]:
        notes.append(f"{subject} has prompts that this study does not use: {', '.join(unused)}.")
    # The unused texts stay in the set, in case a resume gives the run a model.
    prompts = UserPromptSet(in_use, prompts.texts)
    return replace(setup, prompts=prompts, notes=[*notes, *setup.notes])


def with_dependencies(prompts: PromptSet, names: Iterable[str]) -> set[str]:
    """Return these templates and all that they include, import or extend."""
    known = (name for name in names if name in prompts.texts)
    return {part for name in known for part in (name, *dependencies(prompts, name))}


def agent_templates_in_use(
    prompts: PromptSet, world: World, cast: CastList, folder: Path
) -> set[str]:
    """Return the templates that the cast's prompts are made from. Errors name files in `folder`."""
    # The role of each agent that a model plays, with its persona's own template if it has one.
    players = {(p.role, p.prompt) for p in cast.personas if p.model != RULE}
    players |= {(role, None) for role, model in cast.models.items() if model != RULE}
    templates = {name: role.prompt.removesuffix(SUFFIX) for name, role in world.roles.items()}
    roots = {templates[role] for role, prompt in players if prompt is None}
    persona_texts = {prompt for _, prompt in players if prompt is not None}
    linked = (link for text in persona_texts for link in linked_templates(text))
    model_roles = {role for role, _ in players}
    for_tools = [TOOL_PROMPT for role in model_roles if world.roles[role].tools]
    spoken = [CONVERSATION] if any(map(world.conversations_of, model_roles)) else []
    noted = [SUMMARISE_MEMORY for role in model_roles if world.roles[role].memory]
    used = with_dependencies(prompts, [*roots, *linked, *for_tools, *spoken, *noted])
    for name in prompts.overrides.keys() - used - {*templates.values()} - SHIPPED.texts.keys():
        if (role := find_role(world, name)) and role in model_roles:
            raise InputError(_explain_misnamed(folder / (name + SUFFIX), role, templates[role]))
    if AGENT in prompts.overrides and AGENT in used:
        sources = [*(prompts.texts[root] for root in roots), *persona_texts]
        _check_edited_blocks(prompts, sources, folder)
    return used


def _explain_misnamed(path: Path, role: str, template: str) -> str:
    advice = f'give the role prompt="{path.stem}" in the world\'s code'
    if template != AGENT:
        advice = f"rename it to {template}{SUFFIX}"
    return (
        f"{path} would not be sent, since the role {role} uses the prompt {template}. To use it, "
        f"{advice}, or name it in a persona's prompt_file."
    )


def _check_edited_blocks(prompts: PromptSet, sources: list[str], folder: Path) -> None:
    """Refuse an edit to a block of `agent.jinja` that every template in `sources` replaces."""
    shipped, edited = _blocks(SHIPPED.texts[AGENT]), _blocks(prompts.overrides[AGENT])
    reached = {name for source in sources for name in _inherited_blocks(prompts, source, edited)}
    for name, block in edited.items():
        if name in shipped and block != shipped[name] and name not in reached:
            raise InputError(
                f"{folder / (AGENT + SUFFIX)}: the edit to the block {name} would not be sent, "
                "since each agent's own template replaces that block. Edit those templates, which "
                "`simwright prompts` lists, or add {{ super() }} to their blocks."
            )


def _inherited_blocks(prompts: PromptSet, source: str, blocks: Iterable[str]) -> Iterator[str]:
    """Yield those `blocks` of `agent.jinja` that appear in a prompt rendered from `source`."""
    if source == prompts.overrides[AGENT]:
        yield from blocks
        return
    parts = with_dependencies(prompts, linked_templates(source))
    children = [source, *(prompts.texts[p] for p in parts if AGENT in dependencies(prompts, p))]
    replaced = {
        name
        for child in children
        for name, block in _blocks(child).items()
        if all(used.name != "super" for used in block.find_all(nodes.Name))
    }
    yield from (name for name in blocks if AGENT in parts and name not in replaced)


def _blocks(source: str) -> dict[str, nodes.Block]:
    return {block.name: block for block in SHIPPED.sandbox.parse(source).find_all(nodes.Block)}
