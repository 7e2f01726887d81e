"""The folder that the tools work in: its studies and runs, and what the user has allowed.

A study's or a run's id is its path relative to the workspace. The tools default to the *current*
study and run, which are those last made, started or named.
"""

import contextlib
import copy
import hashlib
import itertools
import json
import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from simwright.core.contract import Json
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.model_settings import ModelSettings
from simwright.core.variables import Design
from simwright.graphs.toolbox import guards
from simwright.graphs.toolbox.background import BackgroundJob
from simwright.graphs.toolbox.guards import Approval, Permission, endpoint_permissions
from simwright.runtime import amending
from simwright.runtime.folder import JOURNAL, acquire_lock, in_use, write_atomically
from simwright.runtime.kind import Setup
from simwright.runtime.progress import printable
from simwright.runtime.resuming import study_path
from simwright.runtime.run import NotARun, Run
from simwright.runtime.setup import prepare
from simwright.runtime.spec import validated
from simwright.runtime.study_file import read_study_file

RUNS = "runs"
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
WORKSPACE_FORMAT = 1
_INTERNAL_FOLDER = ".simwright"
_STATE_FILE = "workspace.json"
# The keys of the state that say which study and run are current. Each thread of a chat has its own.
_CURRENT_KEYS = ("study", "run", "named", "runs_seen")
# How long a change to the state waits for another process's, which takes milliseconds.
_STATE_WAIT_SECONDS = 30
# How deep runs are looked for, as in results/march/first. A deeper one is found once it is named.
_RUN_DEPTH = 3
# The description goes into every prompt, so it lists few names and opens few journals.
_MAX_NAMES_DESCRIBED = 8
_MAX_RUNS_OPENED = 3
# What models write for the current study or run, when they should leave the id out.
_WORDS_FOR_CURRENT = ("latest", "current", "last")

Location = str | os.PathLike[str]


class Workspace:
    """A folder of studies and runs. Nothing is written to it until a tool writes.

    Args:
        folder: The folder.
        model: The user's own language model, whose endpoint is allowed.
        simulators: The Python files and studies that the user has named. They are allowed to run
            with the content that they have now.
    """

    def __init__(
        self,
        folder: Location,
        model: ModelSettings | Mapping[str, Any] | None = None,
        simulators: Iterable[Location] = (),
    ) -> None:
        self.folder = Path(folder).resolve()
        if not self.folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name the one that holds your studies.")
        if isinstance(model, Mapping):
            model = validated(ModelSettings, model, "model")
        self.model = model
        # In a server, the latest job of each run, by the run's id, whether or not it has ended.
        self.jobs: dict[str, BackgroundJob] = {}
        # The grants that last as long as this object. Lasting approvals are in `state`.
        self.grants = {p.grant for p in endpoint_permissions(model and model.model_dump())}
        self.lock = threading.RLock()
        self._thread_file: str | None = None
        self.simulator_files: list[Path] = []
        self.named_studies: list[str] = []
        for name in [simulators] if isinstance(simulators, str | os.PathLike) else simulators:
            self.allow(name)

    def for_thread(self, thread: str) -> "Workspace":
        """Return this workspace with a current study and run that are the thread's own."""
        view = copy.copy(self)
        view._thread_file = f"threads/{hashlib.sha256(thread.encode()).hexdigest()[:24]}.json"
        return view

    # Paths and stored state

    def resolve(self, name: str, what: str) -> Path:
        """Return the real path of an id. Raise InputError, calling it `what`, if it is outside."""
        return guards.resolve_within(self.folder, name, what)

    def id_of(self, path: Path) -> str:
        """Return the name by which the tools know a file or a folder."""
        inside = path.is_relative_to(self.folder)
        return (path.relative_to(self.folder) if inside else path).as_posix()

    def internal_path(self, name: str) -> Path:
        """Return a path in the workspace's hidden folder."""
        path = self.folder / _INTERNAL_FOLDER / name
        if Path(os.path.realpath(path)) != path:
            raise InputError(f"{self.id_of(path)} is reached through a link. Remove the link.")
        return path

    def load(self, name: str) -> Json:
        """Return a JSON file of the hidden folder, or an empty dict if there is none."""
        try:
            stored = json.loads(self.internal_path(name).read_text(encoding="utf-8"))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeError):
            return {}
        if not isinstance(stored, dict) or stored.get("format") != WORKSPACE_FORMAT:
            raise InputError(f"{_INTERNAL_FOLDER}/{name} needs a newer Simwright. Upgrade it.")
        return stored

    def store(self, name: str, keys: Json) -> None:
        """Replace a JSON file of the hidden folder atomically."""
        (path := self.internal_path(name)).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(keys | {"format": WORKSPACE_FORMAT}))

    @property
    def state(self) -> Json:
        """What the workspace remembers between processes, such as the current study and run."""
        state = self.load(_STATE_FILE)
        if self._thread_file is None:
            return state
        shared = {key: value for key, value in state.items() if key not in _CURRENT_KEYS}
        return shared | self.load(self._thread_file)

    def remember(self, **keys: Any) -> None:
        """Update the `state`."""
        if "study" in keys and self.named_studies:
            keys["named"] = self.named_studies
        # A run that is started elsewhere becomes the current one, but not in another's thread.
        if "run" in keys and self._thread_file is None:
            keys["runs_seen"] = self.runs()
        with self.locked("state", _STATE_WAIT_SECONDS):
            if self._thread_file:
                own = {key: keys.pop(key) for key in _CURRENT_KEYS if key in keys}
                self.store(self._thread_file, self.load(self._thread_file) | own)
            self.store(_STATE_FILE, self.load(_STATE_FILE) | keys)

    def locked(self, name: str, wait: float) -> contextlib.AbstractContextManager[object]:
        """Acquire one of the workspace's locks, which hold across threads and processes."""
        (path := self.internal_path(f"{name}.lock")).parent.mkdir(parents=True, exist_ok=True)
        try:
            return acquire_lock(path, wait)
        except TimeoutError:
            raise InputError("Another call is changing the workspace. Try again.") from None

    def shelved_baseline(self, study: Path | None) -> Design | None:
        """Return the baseline that was taken out of a study because an amendment ruled it out."""
        shelved: dict[str, Design | None] = self.state.get("today", {})
        return shelved.get(self.id_of(study)) if study else None

    def shelve_baseline(self, study: Path, baseline: Design | None) -> None:
        """Remember the baseline that was taken out of a study, or with None forget it."""
        self.remember(today=self.state.get("today", {}) | {self.id_of(study): baseline})

    # Finding studies and runs

    def studies(self, *, top_only: bool = False) -> list[str]:
        """Return the ids of the studies at the top of the folder or in use, newest first."""
        names = {path.name for path in self.folder.glob("*.toml")}
        if not top_only:
            names |= {*self.named_studies, self._current_study_id()}
        dated = []
        for name in names:
            with contextlib.suppress(InputError, OSError):
                path = self.resolve(name, "study")
                if path.is_file() and read_study_file(path)[0].keys() & {"budget", "simulator"}:
                    dated.append((-path.stat().st_mtime, name))
        return [name for _, name in sorted(dated)]

    def run_folders(self) -> list[Path]:
        """Return the folders that hold a journal, in no particular order."""
        return list(_run_folders(self.folder, _RUN_DEPTH))

    def runs(self) -> list[str]:
        """Return the ids of the runs, the last changed first."""
        dated = []
        for folder in self.run_folders():
            with contextlib.suppress(InputError, OSError):
                name = self.id_of(folder)
                dated.append((-(self.resolve(name, "run") / JOURNAL).stat().st_mtime, name))
        return [name for _, name in sorted(dated)]

    def find_study(self, name: str = "") -> Path:
        """Return the file of the study with this id, or by default of the current study."""
        if name in _WORDS_FOR_CURRENT and not (self.folder / f"{name}.toml").exists():
            name = ""
        if not name:
            name = self._current_study_id()
            if not (name and (self.folder / name).is_file()):
                name = next(iter(self.studies()), "")
        if not name:
            raise InputError("There is no study yet. Make one with draft_study.")
        path = self.resolve(name if name.lower().endswith(".toml") else f"{name}.toml", "study")
        if not path.is_file():
            known = self.studies()
            hint = suggest(name, known) if known else "Make one with draft_study."
            raise InputError(f"There is no study {name!r}. {hint}")
        return path

    def find_run(self, name: str = "") -> Path:
        """Return the folder of the run with this id, or by default of the current run."""
        if name in _WORDS_FOR_CURRENT and not (self.folder / RUNS / name).exists():
            name = ""
        newly_named = not name and self._has_newly_named_study()
        if newly_named and (current := self.current_run_of(self.find_study())):
            return current
        if not (name := name or next(filter(self._is_run, self._runs_by_priority()), "")):
            raise InputError("There is no run yet. Start one with start_run.")
        for candidate in (name, f"{RUNS}/{name}"):
            if ((folder := self.resolve(candidate, "run")) / JOURNAL).is_file():
                guards.check_links(self.folder, folder)
                return folder
        if name.endswith(".toml") and (current := self.current_run_of(self.find_study(name))):
            return current
        known = self.runs()
        hint = suggest(name, known) if known else "Start one with start_run."
        raise InputError(f"There is no run {name!r}. {hint}")

    def find_study_or_run(self, study: str, run: str) -> tuple[Path | None, Path | None]:
        """Return the study's file and the run's folder for a tool that can work on either."""
        if not run and (study or self.studies()):
            return (path := self.find_study(study)), self.current_run_of(path)
        folder = self.find_run(run)
        if study:
            with Run.open(folder) as opened:
                if study_path(opened, folder) != self.find_study(study):
                    raise InputError(
                        f"{self.id_of(folder)} is not a run of {study}. Give only one of the two."
                    )
        return None, folder

    def select_run(self, name: str) -> Path:
        """Find a run. If `name` is given, make the run and its study the current ones."""
        folder = self.find_run(name)
        if name and (self.id_of(folder) != self.state.get("run") or folder != self.find_run()):
            # A run can be read in a workspace that cannot be written.
            with contextlib.suppress(InputError, OSError), Run.open(folder) as run:
                path = study_path(run, folder)
                inside = path and path.is_relative_to(self.folder)
                study = {"study": self.id_of(path)} if path and inside else {}
                self.remember(run=self.id_of(folder), **study)
        return folder

    def current_run_of(self, study: Path) -> Path | None:
        """Return the folder of a study's current run, or None if it has no run."""
        for name in self._runs_by_priority():
            is_current = name == self.state.get("run")
            # Opening a journal takes time, so a run that is named after another study is skipped.
            numbered = re.fullmatch(rf"{RUNS}/(.+)-\d+", name)
            other = numbered[1] if numbered and numbered[1] != study.stem else None
            if other and not is_current and (self.folder / f"{other}.toml").is_file():
                continue
            with contextlib.suppress(InputError), Run.open(folder := self.find_run(name)) as run:
                if (is_current or not run.is_ask_and_tell) and study_path(run, folder) == study:
                    return folder
        return None

    def study_of_run(self, run: Run, folder: Path) -> Path:
        """Return a run's study file. Raise InputError if the tools cannot continue the run."""
        path = study_path(run, folder)
        if path is None or run.is_ask_and_tell:
            how = "is driven by ask and tell" if run.is_ask_and_tell else "was started from Python"
            raise InputError(f"{self.id_of(folder)} {how}, so the tools can only read it.")
        return self.resolve(os.path.relpath(path, self.folder), "The run's study")

    def manages(self, run_folder: Path) -> bool:
        """Return whether a run is in the tools' own folder of runs, or is the current run."""
        is_current = self.id_of(run_folder) == self.state.get("run")
        return run_folder.parent == self.folder / RUNS or is_current

    def describe(self) -> str:
        """Return a few lines on the studies, runs, simulators and tables, the current first."""
        studies, runs = self.studies(), self.runs()
        if studies:
            current = self.id_of(self.find_study())
            studies = [f"{current} (current)", *(name for name in studies if name != current)]
        with contextlib.suppress(InputError):
            runs = list(dict.fromkeys([self.id_of(self.find_run()), *runs]))
        for index, name in enumerate(runs[:_MAX_RUNS_OPENED]):
            with contextlib.suppress(InputError), Run.open(folder := self.find_run(name)) as run:
                status = "running" if self.is_running(folder) else run.status
                runs[index] += f" ({status}, {run.describe_spent()} spent)"
        files = sorted(path for path in self.folder.iterdir() if not path.name.startswith("."))
        groups = {
            "Studies": studies or ["none yet"],
            "Runs": runs or ["none yet"],
            "Simulators that the user named": [*map(self.id_of, self.simulator_files)],
            "Other Python files": [
                p.name for p in files if p.suffix == ".py" and p not in self.simulator_files
            ],
            "Tables": [p.name for p in files if p.suffix.lower() in TABLE_SUFFIXES],
        }
        lines = [
            f"{title}: {abridged(names, limit=_MAX_NAMES_DESCRIBED)}."
            for title, names in groups.items()
            if names
        ]
        return printable("\n".join(lines))

    def _current_study_id(self) -> str:
        if self._has_newly_named_study():
            return self.named_studies[-1]
        return str(self.state.get("study", ""))

    def _has_newly_named_study(self) -> bool:
        """Return whether the user has named a study since a tool last set the current one."""
        return self.state.get("named") != self.named_studies and bool(self.named_studies)

    def _is_run(self, name: str) -> bool:
        """Return whether the folder holds a run. An experiment has a journal too."""
        with contextlib.suppress(NotARun), Run.open(self.find_run(name)):
            return True
        return False

    def _runs_by_priority(self) -> list[str]:
        """Return the runs started since the current run was set, then that run, then the rest."""
        state, runs = self.state, self.runs()
        ordered = [name for name in runs if name not in state.get("runs_seen", runs)]
        if (current := state.get("run")) and (self.folder / current / JOURNAL).is_file():
            ordered.append(current)
        return list(dict.fromkeys([*ordered, *runs]))

    # Permissions

    def allow(self, simulator: Location) -> set[str]:
        """Allow a named file or study for as long as this object lives, and return its grants."""
        path, permissions = self._permissions_for_name(simulator)
        grants = {permission.grant for permission in permissions}
        self.grants |= grants
        self.simulator_files += [
            p.file for p in permissions if p.file and p.file not in self.simulator_files
        ]
        if path.suffix.lower() == ".toml" and path.is_relative_to(self.folder):
            name = self.id_of(path)
            self.named_studies = [*(other for other in self.named_studies if other != name), name]
        return grants

    def approve(self, grants: Iterable[str]) -> None:
        """Store the user's yes to some grants, so that it lasts beyond this process."""
        self.remember(approved=sorted({*self.state.get("approved", ()), *map(self._seal, grants)}))

    def approval_for(self, permissions: Iterable[Permission], owner: str) -> Approval | None:
        """Return what to ask the user for the study or run `owner`, or None if all is allowed."""
        approved = {*self.state.get("approved", ())}
        missing = [
            permission
            for permission in permissions
            if permission.grant not in self.grants and self._seal(permission.grant) not in approved
        ]
        if not missing:
            return None
        name = self.id_of(missing[0].file) if len(missing) == 1 and missing[0].file else owner
        actions = [
            f"run the Python file {self.id_of(p.file)}" if p.file else p.action for p in missing
        ]
        text = f"{owner} would {', and '.join(actions)}. You have not approved that as it is now."
        return Approval(text, name, tuple(permission.grant for permission in missing))

    def approval_to_load(self, path: Path, keys: Json | None = None) -> Approval | None:
        """Return what to ask the user before `load_study`, which imports the study's code."""
        keys = read_study_file(path)[0] if keys is None else keys
        return self.approval_for(self._study_permissions(path, keys), self.id_of(path))

    def approval_to_resume(self, run: Run, folder: Path) -> Approval | None:
        """Return what to ask the user before a run's code is imported again."""
        return self.approval_for(self.run_permissions(run, folder), self.id_of(folder))

    def load_study(self, path: Path, keys: Json | None = None) -> Setup:
        """Validate the study at `path`, or what it would be with `keys`, and import its code.

        Raise InputError if the study is invalid, or needs a permission that the user has not given.
        """
        keys, notes = read_study_file(path) if keys is None else (keys, [])
        permissions, name = self._study_permissions(path, keys), self.id_of(path)
        refuse_unapproved(self.approval_for(permissions, name))
        with error_prefix(f"{name}: "):
            setup = prepare(keys, path=path, source=keys, notes=notes)
        if models := setup.kind.model_settings():
            # Only now is it certain where the personas would connect, and with which inherited key.
            model, checked_urls = setup.spec.model, {permission.url for permission in permissions}
            needed = [*endpoint_permissions([models, model and model.model_dump()])]
            unchecked = [permission for permission in needed if permission.url not in checked_urls]
            refuse_unapproved(self.approval_for(unchecked, name))
            self.grants |= {permission.grant for permission in needed}
        return setup

    def _study_permissions(self, path: Path, keys: Json) -> list[Permission]:
        """Return the permissions that a study needs. Raise InputError if its data is outside."""
        guards.check_study_paths(self.folder, keys, path.parent)
        return guards.study_permissions(keys, path.parent)

    def run_permissions(self, run: Run, folder: Path) -> list[Permission]:
        """Return all that the user must allow for a run to go on. This runs none of its code."""
        path = self.study_of_run(run, folder)
        keys = run.spec.model_dump(mode="json", exclude_none=True) | amending.waiting(run)
        # The journal has the history's rows, so that file is not read again.
        keys = {key: value for key, value in keys.items() if key != "history" and value is not None}
        permissions = self._study_permissions(path, keys)
        permissions += endpoint_permissions(run.kind.model_settings(run.journal))
        with contextlib.suppress(InputError):
            # A resume reads the [model] table from the study file again.
            permissions += endpoint_permissions(read_study_file(path)[0].get("model"))
        return list(dict.fromkeys(permissions))

    def _permissions_for_name(self, simulator: Location) -> tuple[Path, list[Permission]]:
        """Return the path of a named Python file, study or run, and the permissions it needs."""
        name = re.sub(r"(?i)(?<=\.py):\w+$", "", os.fspath(simulator))
        path = next((p for p in (self.folder / name, Path(name)) if p.exists()), None)
        if path and (path / JOURNAL).is_file():
            with Run.open(path) as run:
                return path, self.run_permissions(run, path)
        if path is None or path.suffix.lower() not in (".py", ".toml"):
            raise InputError(
                f"{name} is not a Python file or a study. To allow a program, name its study."
            )
        if path.suffix.lower() == ".py":
            return path, [guards.file_permission(path)]
        path = path.resolve()
        return path, guards.study_permissions(read_study_file(path)[0], path.parent)

    def _seal(self, grant: str) -> str:
        """Bind a grant to this very folder, so that a copied folder brings no approvals with it."""
        identity = f"{self.folder}/{self.folder.stat().st_ino}/{grant}"
        return hashlib.sha256(os.fsencode(identity)).hexdigest()

    # Background jobs

    def is_running(self, run_folder: Path) -> bool:
        """Return whether any process is working on the run, or is about to."""
        job = self.jobs.get(self.id_of(run_folder))
        return bool(job and job.running) or in_use(run_folder)


def refuse_unapproved(approval: Approval | None) -> None:
    """Raise InputError if there is a simulator that the user has yet to approve."""
    if approval and approval.simulator:
        raise InputError(f"{approval.text} Only the user can approve {approval.simulator}.")


def study_file_names(stem: str) -> Iterator[str]:
    """Yield `stem.toml`, `stem-2.toml` and so on, from which to pick a name that is free."""
    yield f"{stem}.toml"
    yield from (f"{stem}-{number}.toml" for number in itertools.count(2))


def abridged(items: Sequence[str], separator: str = ", ", limit: int = 12) -> str:
    """Join the first `limit` items, and count the rest."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return separator.join(items[:limit]) + rest


def _run_folders(parent: Path, depth: int) -> Iterator[Path]:
    """Yield the folders that hold a journal, leaving out hidden ones and links."""
    with contextlib.suppress(OSError), os.scandir(parent) as entries:
        for entry in entries:
            if entry.name.startswith(".") or not entry.is_dir(follow_symlinks=False):
                continue
            if os.path.isfile(Path(entry, JOURNAL)):  # noqa: PTH113 - Path.is_file may raise
                yield Path(entry)
            elif depth > 1:
                yield from _run_folders(Path(entry), depth - 1)
