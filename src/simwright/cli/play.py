"""The `play` command, which runs a world at one design."""

import contextlib
import json
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from simwright.cli import options
from simwright.cli.output import run_and_exit
from simwright.cli.signals import interruptible
from simwright.core.errors import InputError
from simwright.runtime.progress import printable


def play(
    world: Annotated[
        str,
        Argument(
            metavar="WORLD", help="A world's name, file.py:name, or a study file with a world."
        ),
    ],
    design: Annotated[
        list[str] | None,
        Argument(
            metavar="[KEY=VALUE...]",
            help="The design, or the name of one of the world's. A variable that is left out has "
            "its value in the baseline, or else at the world's start.",
        ),
    ] = None,
    rounds: Annotated[int, Option(metavar="N", help="The rounds in each run.")] = 30,
    runs: Annotated[
        int, Option(metavar="N", help="How many times to play them from the world's first state.")
    ] = 1,
    baseline: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="A design to compare with, in place of the study's. Repeat it for each variable.",
        ),
    ] = None,
    personas: Annotated[
        list[Path] | None, Option(metavar="PATH", help="A persona file, table or folder.")
    ] = None,
    agents: Annotated[
        list[str] | None,
        Option(metavar="WHO", help="Who plays: rule, model, or one role's, as in consumer=model."),
    ] = None,
    out: options.Out = None,
    seed: options.Seed = None,
    model: options.Model = None,
    base_url: options.BaseUrl = None,
    max_calls: options.MaxCalls = None,
    max_tokens: options.MaxTokens = None,
    max_cost: options.MaxCost = None,
    check: Annotated[
        bool, Option("--check", help="Show what the play would spend, without spending it.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Play a world at one design, and estimate its outputs for each group of agents.

    It is a run like any other, so resume, report, export and replay all take its folder. A higher
    budget plays more rounds.
    """
    keys: dict[str, Any] = {
        "rounds": rounds,
        "runs": runs,
        "seed": seed,
        "personas": personas or None,
    }
    keys |= {"baseline": _name_or_table(baseline), "agents": _name_or_table(agents)}
    keys["model"] = options.model_keys(
        name=model, base_url=base_url, max_calls=max_calls, max_tokens=max_tokens, max_cost=max_cost
    )
    with interruptible():
        from simwright.graphs.studies import describe_plan, start_study
        from simwright.kinds.world.play import prepare_play
        from simwright.runtime.folder import chosen_folder

        setup = prepare_play(world, _name_or_table(design), keys)
        if check:
            print(printable("\n".join(describe_plan(setup))))
            return
        with chosen_folder(out, f"{Path(world.rpartition(':')[0] or world).stem}-play") as folder:
            run_and_exit(partial(start_study, setup, folder), folder, as_json=as_json)


def _name_or_table(arguments: list[str] | None) -> str | dict[str, Any] | None:
    """Return a lone word as it is, and arguments such as `tax=0.4` as a table."""
    if not arguments:
        return None
    if len(arguments) == 1 and "=" not in arguments[0]:
        return arguments[0]
    table = {}
    for argument in arguments:
        name, equals, text = (part.strip() for part in argument.partition("="))
        if not (name and equals and text):
            raise InputError(f"{argument!r:.80} is not a KEY=VALUE pair. Write it as in tax=0.4.")
        if name in table:
            raise InputError(f"{name} is given twice. Keep one.")
        table[name] = _value(text)
    return table


def _value(text: str) -> Any:
    """Return a number, true or false, a list or table in JSON, or else the text itself."""
    for read in (json.loads, float):
        with contextlib.suppress(ValueError):
            return read(text.lower() if text in ("True", "False") else text)
    return text
