"""Reads the personas that a study names: TOML, Markdown, tables, folders, dicts and data frames."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from simwright.core.contract import Json
from simwright.core.errors import InputError, closest
from simwright.core.model_settings import ModelSettings
from simwright.core.variables import Choice
from simwright.core.world import World
from simwright.runtime.personas.attributes import API_KEY_REFUSED, describe_values
from simwright.runtime.personas.entries import (
    MAX_PERSONAS,
    PERSONA_KEYS,
    NoSuchRole,
    PersonaEntry,
    find_role,
    prompt_path,
    read_entries,
    split_roles,
)
from simwright.runtime.personas.markdown import (
    MARKDOWN_ENDINGS,
    has_front_matter,
    plain_value,
    read_markdown,
    sets_any_key,
)
from simwright.runtime.tables.cells import is_missing, normalize_name
from simwright.runtime.tables.designs import DesignReader, text_choices
from simwright.runtime.tables.header import RowLimit, TableSchema
from simwright.runtime.tables.reader import frame_records, table_from_file, table_from_records
from simwright.runtime.tables.summaries import SummaryCandidates, label_statistics
from simwright.runtime.tables.table import Table, UnusableRow
from simwright.runtime.text_files import read_text, read_toml

_FILE_ENDINGS = (".toml", ".csv", ".tsv", ".xlsx")
_COLUMN_KEYS = ("role", "name", "text", "weight", "model", "prompt", "prompt_file")
# A survey's other columns may be private, so only those with this prefix become attributes.
_FURTHER_COLUMN = re.compile(r"(?i)attributes?\s*[.:]\s*(.+)")


# Opens a file or a data frame as a table with the wanted columns.
TableOpener = Callable[[TableSchema], Table]


class _PersonaTable:
    """A table with one persona per row. `rows` maps each row's number to its persona's keys."""

    def __init__(self, world: World, source: str, opener: TableOpener) -> None:
        self._world = world
        self._kinds = {n: k for role in world.roles.values() for n, k in role.attributes.items()}
        # A world may have an attribute called weight, which then takes that column.
        self._columns = {
            key: f"persona_{key}" if key in self._kinds else key for key in _COLUMN_KEYS
        }
        self.table = table = self._open(source, opener)
        if any(normalize_name(column) == "apikey" for column in table.extra_columns):
            raise InputError(f"{table.source}: {API_KEY_REFUSED}")
        marked = (_FURTHER_COLUMN.fullmatch(column) for column in table.extra_columns)
        self._further = {match[0]: _further_values(table, match[0]) for match in marked if match}
        self._readers: dict[str, DesignReader] = {}
        self._implied_role = None if self._columns["role"] in table.columns else self._infer_role()
        self._summaries = SummaryCandidates(table)
        remarks = [index for index in range(len(table)) if self._is_remark(index)]
        table.note("skipped because it is a total or a remark.", remarks)
        persona_rows = sorted(set(range(len(table))) - set(remarks))
        self.rows = {table.row_numbers[index]: self._row_keys(index) for index in persona_rows}
        if not self.rows:
            raise InputError(f"{table.source} has no personas. Add a row for each.")
        missing = [name for name in self._known_columns if name not in table.columns]
        for column in (column for column in table.extra_columns if column not in self._further):
            near = closest(column, missing, 0.7)
            hint = f"To make it an attribute, name it attribute.{column:.60}."
            hint = f"Did you mean {near!r}?" if near else hint
            table.note(f"ignored the column {column!r:.60}. {hint}")

    @property
    def _known_columns(self) -> list[str]:
        return [self._columns["role"], *self._kinds, *list(self._columns.values())[1:]]

    def _open(self, source: str, opener: TableOpener) -> Table:
        """Open the table. No column is required, so the header is the row with most known names."""
        text_columns = [column for key, column in self._columns.items() if key != "weight"]
        text_columns += text_choices(self._kinds)
        limit = RowLimit(MAX_PERSONAS, "That is the limit for personas.")
        table = opener(TableSchema((), self._known_columns, text_columns, row_limit=limit))
        if len(table.extra_columns) < len(table.columns):
            return table
        raise NoSuchRole(
            f"{source} has no header that names personas. Use these columns, of which only a "
            f"role's attributes are needed: {', '.join(self._known_columns)}."
        )

    def _infer_role(self) -> str:
        """Return the one role whose attributes equal, or else include, the table's columns."""
        roles, present = self._world.roles, self._kinds.keys() & self.table.columns.keys()
        tests: list[Callable[[set[str]], bool]] = [present.__eq__, present.__le__]
        for test in tests:
            fitting = [name for name, role in roles.items() if test(set(role.attributes))]
            # If no column is an attribute, a misspelt one must not select a role that has none.
            if len(fitting) == 1 and (present or len(roles) == 1):
                return fitting[0]
        raise NoSuchRole(
            f"{self.table.source} has no column for role, and its other columns do not tell which "
            f"is meant. Add one that holds any of: {', '.join(roles)}."
        )

    def _is_remark(self, index: int) -> bool:
        """Return whether a row is a total, or a comment in the first column, and not a persona."""
        table = self.table
        filled = [(column, text) for column in table.columns if (text := table.text(index, column))]
        if not filled:
            return True
        column, label = filled[0]
        role = self._implied_role or find_role(
            self._world, table.text(index, self._columns["role"])
        )
        kinds = self._world.roles[role].attributes if role else {}
        if isinstance(kind := kinds.get(column), Choice) and label in map(str, kind.values):
            return False
        if len(filled) == 1 and column == next(iter(table.columns)) and len(table.columns) > 1:
            is_prose = label.startswith(("#", "```")) or ":" in label or len(label.split()) > 3
            if is_prose and (role is None or kinds) and column != self._columns["text"]:
                return True
        if not label_statistics(label):
            return False
        if role is None or normalize_name(label) in ("total", "totals", "sum"):
            return index > 0
        # "Average" and "Max" are valid names for a persona. If an attribute is missing, the row is
        # a summary only if its numbers agree with that statistic. Otherwise it is an error.
        present = [name for name in kinds if name in table.columns]
        return any(is_missing(table.columns[name][index]) for name in present) and any(
            self._summaries.matches(index, name, label_statistics(label))
            for name in present
            if not isinstance(kinds[name], Choice)
        )

    def _row_keys(self, index: int) -> dict[str, Any]:
        table = self.table
        cells = {k: table.text(index, c) for k, c in self._columns.items() if c in table.columns}
        keys: dict[str, Any] = {k: text for k, text in cells.items() if text not in ("", "nan")}
        if "weight" in cells:
            column = self._columns["weight"]
            keys["weight"] = table.number(index, column)
            if keys["weight"] is None:
                if cells["weight"] or any(table.numbers(column)):
                    raise table.error(index, column, "Give a number above 0, as in the other rows.")
                del keys["weight"]
        if self._implied_role:
            keys["role"] = self._implied_role
        only = next(iter(self._world.roles)) if len(self._world.roles) == 1 else ""
        keys["attributes"] = {
            _FURTHER_COLUMN.sub(r"\1", column): values[index]
            for column, values in self._further.items()
            if values[index] is not None
        }
        for written in split_roles(keys.get("role", only)):
            if role := find_role(self._world, str(written)):
                keys["attributes"] |= self._attributes(index, role)
        return keys

    def _attributes(self, index: int, role: str) -> dict[str, Any]:
        table, kinds = self.table, self._world.roles[role].attributes
        if role not in self._readers:
            for name in (name for name in kinds if name not in table.columns):
                near = closest(name, table.extra_columns)
                fix = f"Rename {near!r:.60} if that is {name}, or add" if near else "Add"
                raise InputError(
                    f"{table.locate(index)}: {name} is missing, which the role "
                    f"{role} needs. {fix} a column that holds {describe_values(kinds[name])}."
                )
            self._readers[role] = DesignReader(table, kinds)
        try:
            return self._readers[role].design(index)
        except UnusableRow as cause:
            name = str(cause).split()[0]
            raise table.error(index, name, f"Give {describe_values(kinds[name])}.") from None


def _further_values(table: Table, column: str) -> list[Any]:
    """Return a further attribute's value in each row: all numbers if they can be, or else text."""
    rows = range(len(table))
    texts = ["" if _is_blank(table.columns[column][i]) else table.text(i, column) for i in rows]
    # A code such as 01234 is no quantity.
    if not any(re.fullmatch(r"0\d+", text) for text in texts):
        with contextlib.suppress(InputError):
            numbers = [table.number(index, column) for index in rows]
            if any(number is not None for number in numbers):
                return [int(n) if n is not None and n.is_integer() else n for n in numbers]
    return [plain_value(t) if t.casefold() in ("", "true", "false") else t for t in texts]


class _Found(NamedTuple):
    """A persona's keys as written, the `name` to use if they give none, and where they are."""

    keys: Json
    source: str
    file: str
    name: str
    folder: Path


class _MarkdownFile(NamedTuple):
    """A Markdown persona, or why it could not be read. It may yet turn out to be a prompt."""

    path: Path
    read: _Found | InputError


class PersonaReader:
    """Reads a study's `personas` into `entries` and `notes`. Paths are relative to `folder`."""

    def __init__(self, world: World, personas: Any, folder: Path) -> None:
        self._world, self._folder = world, folder
        self.entries: list[PersonaEntry] = []
        self.notes: list[str] = []
        self._source_by_name: dict[str, str] = {}
        # The folders' other contents, and the files that were read as personas or as prompts.
        self._other_paths: list[Path] = []
        self._used_paths: set[Path] = set()
        self._found: list[_Found | _MarkdownFile] = []
        if isinstance(personas, list | tuple):
            for number, item in enumerate(personas, 1):
                self._read_item(item, f"personas, item {number}", f"persona_{number}")
        elif personas is not None:
            self._read_item(personas, "personas", "persona")
        self._add_found()
        self._note_unused()

    def _read_item(self, item: Any, source: str, name: str) -> None:
        if isinstance(item, str | os.PathLike) and str(item).strip():
            self._read_path(item)
        elif isinstance(item, Mapping):
            self._found.append(
                _Found(_without_blanks(item), source, "personas", name, self._folder)
            )
        elif (records := frame_records(item, source)) is not None:
            rows = [_without_blanks(row) for row in records]
            self._read_table(source, partial(table_from_records, source, rows), name, self._folder)
        else:
            raise InputError(
                f"{source} is {item!r:.60}. Give the path of a TOML or Markdown file, a table or a "
                "folder, or a list of these. From Python, dicts and data frames work too."
            )

    def _read_path(self, written: str | os.PathLike[str]) -> None:
        path = self._folder / os.path.expanduser(written)  # noqa: PTH111 - Path's raises on ~nobody
        if not os.path.exists(path):  # noqa: PTH110 - Path's raises on too long a name
            siblings = os.path.isdir(path.parent) and [p.name for p in path.parent.iterdir()]  # noqa: PTH112
            near = closest(path.name, siblings or [], 0.75)
            fix = f"Did you mean {near!r}?" if near else "Paths are relative to the study's folder."
            raise InputError(f"personas: {self._display_path(path):.300} does not exist. {fix}")
        for file in self._list_files(path) if path.is_dir() else [path]:
            self._used_paths.add(file.resolve())
            is_markdown = file.suffix.lower() in MARKDOWN_ENDINGS
            if file.suffix.lower() == ".toml":
                self._found.append(self._from_file(file, read_toml(file, "persona", "")))
            elif is_markdown and has_front_matter(text := read_text(file, "persona", "")):
                try:
                    found = self._from_file(file, read_markdown(file, text))
                    self._found.append(_MarkdownFile(file, found))
                except InputError as error:
                    self._found.append(_MarkdownFile(file, error))
            else:
                self._read_table(str(file), partial(table_from_file, file), file.stem, file.parent)

    def _from_file(self, file: Path, keys: Json) -> _Found:
        shown = self._display_path(file)
        return _Found(self._lift_misplaced_keys(keys, shown), shown, shown, file.stem, file.parent)

    def _holds_personas(self, path: Path) -> bool:
        """Return whether a folder's file is to be read. Markdown is often only a note to people."""
        if path.is_dir() or path.suffix.lower() not in MARKDOWN_ENDINGS:
            return path.suffix.lower() in _FILE_ENDINGS and not path.is_dir()
        if path.stem.casefold() == "readme":
            return False
        attributes = (name for role in self._world.roles.values() for name in role.attributes)
        try:
            return sets_any_key(read_text(path, "persona", ""), [*PERSONA_KEYS, *attributes])
        except InputError:
            return False

    def _list_files(self, folder: Path) -> list[Path]:
        # Skip hidden files, and the lock files of editors and spreadsheets.
        paths = [p for p in folder.iterdir() if not p.name.startswith((".", "~$", "#", "__"))]
        paths.sort(key=lambda path: path.name)
        files = [path for path in paths if self._holds_personas(path)]
        others = [path for path in paths if path not in files]
        if not files:
            contents = f", only {', '.join(path.name for path in others[:5])}" if others else ""
            raise InputError(
                f"personas: the folder {self._display_path(folder)} has no file that ends in "
                f"{', '.join(_FILE_ENDINGS)} or is Markdown with front matter{contents}. "
                "`simwright personas` shows how to write one."
            )
        self._other_paths += others
        return files

    def _note_unused(self) -> None:
        """Add a note for each file in a folder that is neither a persona nor a prompt."""
        used = self._used_paths | {folder for path in self._used_paths for folder in path.parents}
        for path in dict.fromkeys(self._other_paths):
            if path.resolve() in used:
                continue
            shown = self._display_path(path)
            if path.is_dir():
                self.notes.append(f"{shown}: skipped this folder. List it to use it.")
                continue
            why = f"it does not end in {', '.join(_FILE_ENDINGS)}, .md"
            if path.suffix.lower() in MARKDOWN_ENDINGS:
                why = "it is a README or has no front matter with a persona's keys"
            self.notes.append(
                f"{shown}: skipped, as {why}, and no persona names it as its prompt_file."
            )

    def _read_table(self, source: str, opener: TableOpener, stem: str, folder: Path) -> None:
        personas = _PersonaTable(self._world, source, opener)
        file = personas.table.source.replace(source, self._display_path(Path(source)), 1)
        for number, (row, keys) in enumerate(personas.rows.items(), 1):
            name = f"{stem:.80}_{number}"
            self._found.append(_Found(keys, f"{file}, row {row}", file, name, folder))
        self.notes += [
            note.replace(personas.table.source, file, 1) for note in personas.table.notes
        ]

    def _add_found(self) -> None:
        """Validate the personas in order, apart from Markdown files that others use as prompts."""
        prompts = set()
        for item in self._found:
            file, found = item if isinstance(item, _MarkdownFile) else (None, item)
            if isinstance(found, _Found) and "prompt_file" in found.keys:
                path = os.path.realpath(prompt_path(found.keys["prompt_file"], found.folder))
                prompts |= {Path(path)} - {file and file.resolve()}
        self._used_paths |= prompts
        for item in self._found:
            file, found = item if isinstance(item, _MarkdownFile) else (None, item)
            if file and file.resolve() in prompts:
                continue
            if isinstance(found, InputError):
                raise found
            self._add(*found)

    def _add(self, keys: Json, source: str, file: str, name: str, folder: Path) -> None:
        entries = read_entries(self._world, keys, source, file, name, [folder, self._folder])
        name = entries[0].persona.name
        if other := self._source_by_name.get(name):
            fix = "Give each persona a different name. For one person, list the roles under role."
            fix = "List it once." if other == source else fix
            raise InputError(f"{source}: name is {name!r}, as it is in {other}. {fix}")
        if len(self._source_by_name) == MAX_PERSONAS:
            raise InputError(f"{source}: there are over {MAX_PERSONAS:,} personas, the limit.")
        self._source_by_name[name] = source
        self.entries += entries

    def _lift_misplaced_keys(self, keys: Json, source: str) -> Json:
        """Move up top-level keys that were typed at the end of the file, and so inside a table."""
        attributes = {name for role in self._world.roles.values() for name in role.attributes}
        for name, inner in (("attributes", attributes), ("model", ModelSettings.model_fields)):
            table = keys.get(name)
            for key in list(table) if isinstance(table, dict) else ():
                if key in PERSONA_KEYS and key not in inner and key not in keys:
                    keys[key] = keys[name].pop(key)
                    self.notes.append(
                        f"{source}: {key} is below [{name}], but was read as a top-level key."
                    )
        return keys

    def _display_path(self, path: Path) -> str:
        """Return a path without the study's folder, which a shared report should not reveal."""
        inside = path.is_relative_to(self._folder)
        return (path.relative_to(self._folder) if inside else path).as_posix()


def _without_blanks(row: Mapping[str, Any]) -> Json:
    return {key: value for key, value in row.items() if not _is_blank(value)}


def _is_blank(value: object) -> bool:
    """Return whether a value is None, or one of a data frame's markers for a missing value."""
    is_nan = isinstance(value, float) and math.isnan(value)
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")
