"""The `personas` command, which shows who plays a world's agents."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from simwright.cli import options
from simwright.cli.output import print_listing
from simwright.core.errors import InputError

# A role may have thousands of personas, which only --json lists in full.
_MAX_ROWS_PER_ROLE = 50


def personas(
    path: Annotated[
        Path | None, Argument(metavar="[PATH]", help="A study, or a persona file, table or folder.")
    ] = None,
    world: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The world, as a name or file.py:name, if PATH is not a study."
        ),
    ] = None,
    show: Annotated[
        str | None,
        Option(metavar="NAME", help="Print the first prompt of a persona, role or persona:role."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """List and check a world's personas, or show the exact prompt of one.

    With no arguments, it lists the built-in worlds with their roles and example personas.
    """
    from simwright.kinds.world.persona_listing import built_in_worlds, read_listing

    result: dict[str, Any]
    if path is None and world is None:
        if show is not None:
            raise InputError("--show needs a study, a persona's path or --world to look in.")
        result = {"worlds": built_in_worlds()}
        lines = _describe_worlds(result["worlds"])
    elif show is not None:
        result = read_listing(path, world).prompt(show)
        lines = [result["prompt"]]
    else:
        listing = read_listing(path, world)
        result = {"world": listing.name, "cast": listing.rows(), "notes": listing.notes}
        lines = [f"The cast of {listing.name}:", *_describe_cast(result["cast"])]
    print_listing(result, lines, as_json=as_json)


def _describe_cast(rows: list[dict[str, Any]]) -> list[str]:
    cells = [["role", "name", "attributes", "seats", "played by", "source"]]
    counts: Counter[str] = Counter()
    for row in rows:
        counts[row["role"]] += 1
        if counts[row["role"]] <= _MAX_ROWS_PER_ROLE:
            values = (f"{k}={'drawn' if v is None else v}" for k, v in row["attributes"].items())
            drawn = f"{100 * row['share']:.3g}% of draws"
            seats = drawn if row["seats"] is None else str(row["seats"] or "not drawn")
            name, source = row["name"] or "-", row["source"] or "the world's own"
            cells.append(
                [row["role"], name, " ".join(values) or "-", seats, row["played_by"], source]
            )
    return _aligned(cells) + [
        f"... and {count - _MAX_ROWS_PER_ROLE:,} more for {role}. --json lists them all."
        for role, count in counts.items()
        if count > _MAX_ROWS_PER_ROLE
    ]


def _describe_worlds(worlds: list[dict[str, Any]]) -> list[str]:
    lines = []
    for world in worlds:
        cells = [["role", "attribute", "values"]]
        for name, role in world["roles"].items():
            for index, pair in enumerate(role["attributes"].items() or [("-", "")]):
                cells.append(["" if index else name, *pair])
        lines += [world["world"], *_aligned(cells)]
        if shipped := [[p["role"], p["name"], p["source"]] for p in world["personas"]]:
            lines += [f"  Example personas, in {world['folder']}:", *_aligned(shipped)]
        lines.append("")
    return [
        *lines,
        "To start one, copy an example, or save this as people/thrifty.toml:",
        '  role = "consumer"',
        '  text = "You count every penny."',
        "  [attributes]",
        '  eco_awareness = "eco-skeptical"',
        "Read its prompt with `simwright personas people --show thrifty`, and then add",
        'personas = "people" at the top of the study.',
        "A persona may also be a row of a table, or Markdown with those keys as its front matter.",
    ]


def _aligned(cells: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in cells]
