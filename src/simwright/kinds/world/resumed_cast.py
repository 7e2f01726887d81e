"""The cast of a resumed run, which keeps its personas and takes up their new model settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.persona import RULE, CastList
from simwright.runtime.kind import Setup
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.personas.cast import read_cast
from simwright.runtime.personas.models import ADDS_ENDPOINT
from simwright.runtime.worlds import LoadedWorld

_MAX_AGENTS_NAMED = 10


def with_current_models(
    source: LoadedWorld, stored: CastList, setup: Setup, folder: Path
) -> tuple[CastList, list[str]]:
    """Return the stored cast with the model settings that its files have now, and notes on that."""
    spec = setup.spec
    try:
        with source.within(), PrintsToStderr():
            current, _, reading_notes = read_cast(
                source.world,
                spec.personas,
                spec.agents,
                spec.model,
                folder,
                prompts=setup.prompts,
                replaced=setup.roles,
                population=stored.population,
            )
    except InputError as error:
        return stored, [f"The run keeps the cast that it began with, and its models. {error}"]
    changed, notes = [], []

    def updated(name: str, old: Any, new: Any) -> Any:
        if RULE in (old, new) or new in (None, old):
            return old
        changed.append(name)
        return new

    def without_sources(personas: Sequence[Any]) -> list[Json]:
        return [persona.model_dump(exclude={"source"}) for persona in personas]

    by_persona = {(p.role, p.name): p.model for p in current.personas}
    personas = [
        p.model_copy(update={"model": updated(p.name, p.model, by_persona.get((p.role, p.name)))})
        for p in stored.personas
    ]
    models = {r: updated(r, old, current.models.get(r)) for r, old in stored.models.items()}
    if changed:
        names = ", ".join(changed[:_MAX_AGENTS_NAMED])
        if len(changed) > _MAX_AGENTS_NAMED:
            names += f" and {len(changed) - _MAX_AGENTS_NAMED:,} more"
        notes.append(f"The run takes up the new model settings of {names}.")
    if without_sources(personas) != without_sources(current.personas) or models != current.models:
        notes.append("The personas have changed. The run keeps those that it began with.")
    if changed:
        notes += [note for note in reading_notes if ADDS_ENDPOINT in note]
    return stored.model_copy(update={"personas": personas, "models": models}), notes
