"""Opens a chat with its workspace and model: for a terminal, or for the threads of a graph."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from langchain_core.messages import AnyMessage

from simwright.agents.models.client import ModelClient
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings
from simwright.graphs.chat.conversation import Conversation
from simwright.graphs.chat.files import allow_file, import_study, restore_named_files
from simwright.graphs.chat.frontend import Frontend
from simwright.graphs.chat.graph import NO_MESSAGE, Chat
from simwright.graphs.chat.messages import MessageFrontend, digest, fingerprint, user_messages
from simwright.graphs.chat.transcript import Transcript, open_thread_transcript, open_transcript
from simwright.graphs.public import stream_progress
from simwright.graphs.toolbox.catalogue import build_tools
from simwright.graphs.toolbox.guards import endpoint_permissions
from simwright.graphs.toolbox.workspace import Location, Workspace
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.prompt_folder import find_prompts
from simwright.runtime.prompt_use import with_dependencies
from simwright.runtime.spec import validated
from simwright.runtime.study_file import read_study_file


@dataclass(frozen=True)
class TerminalChat(Chat):
    """A chat with one conversation, which stays open for as long as the terminal does."""

    conversation: Conversation

    def open(
        self, name: str, thread: str, messages: Sequence[AnyMessage], *, begins: bool
    ) -> AbstractContextManager[Conversation]:
        """Return the conversation."""
        return nullcontext(self.conversation)


class ThreadedChat(Chat):
    """A chat with a conversation for each thread, all in one workspace.

    A conversation is open only while a node works on it. Nothing is written before the first.
    """

    def __init__(
        self,
        study: Path | None,
        folder: Path | None,
        model: Any,
        simulators: Iterable[Location],
        *,
        auto_approve: bool,
    ) -> None:
        self._study: Path | None = None
        self._keys: Json = {}
        if study:
            self._study, self._keys = _read_study_argument(study)
        self._folder = (folder or (self._study.parent if self._study else Path.cwd())).resolve()
        self._simulators, self._auto_approve = simulators, auto_approve
        table: Any = self._keys.get("model") if model is None else model
        self._settings = None if table is None else validated(ModelSettings, table, "model")
        if self._settings:
            self._settings.check_address()
            self._settings.read_key()
        home = self._study.parent if self._study else self._folder
        self._prompts = _load_prompts(self._keys, home)[0]
        self._lock = threading.Lock()
        # The user allows files as they are now. A folder that is yet to be made holds none.
        self._workspace = self._open_workspace() if self._folder.exists() else None
        self._has_study = self._study is None

    def name_for(self, thread: str, messages: Sequence[AnyMessage]) -> str:
        """Return the name of the conversation that these messages continue.

        It follows from the thread and the user's first message. If the user's later messages are
        not those that the conversation heard, as after an edit or time travel, they continue a
        branch of it, which has a journal of its own.
        """
        sent = [fingerprint(message) for message in user_messages(messages)]
        if not sent:
            raise InputError(NO_MESSAGE)
        name = digest(thread, sent[:1])
        while True:
            with open_thread_transcript(self._folder, name) as transcript:
                heard = [mark for mark, how in transcript.heard.items() if how["from_user"]]
            if heard == sent[: len(heard)]:
                return name
            shared = next(n for n, mark in enumerate(heard) if [mark] != sent[n : n + 1])
            name = digest(name, sent[: shared + 1])

    @contextmanager
    def open(
        self, name: str, thread: str, messages: Sequence[AnyMessage], *, begins: bool
    ) -> Iterator[Conversation]:
        """Lock and open a conversation, with a front end that writes messages."""
        with open_thread_transcript(self._folder, name) as transcript:
            workspace = self._shared_workspace().for_thread(thread or name)
            # Only the current turn is sent, so a message that the caller dropped stays dropped.
            sent = fingerprint(user_messages(messages)[-1])
            new_turn = begins and transcript.awaits_user and sent not in transcript.heard
            start = len(transcript.entries) if new_turn else transcript.turn_start
            frontend, client = MessageFrontend(transcript, messages, start), None
            if self._settings:
                client = ModelClient(
                    self._settings,
                    transcript.journal,
                    prompts=self._prompts,
                    on_call=stream_progress().model_called,
                )
            tools = build_tools(workspace)
            yield Conversation(transcript, workspace, tools, frontend, client, self._auto_approve)

    def _open_workspace(self) -> Workspace:
        workspace = Workspace(self._folder, self._settings, self._simulators)
        if self._study:
            workspace.allow(self._study)
        return workspace

    def _shared_workspace(self) -> Workspace:
        """Return the workspace. The first time, copy a study from outside into it."""
        with self._lock:
            workspace = self._workspace = self._workspace or self._open_workspace()
            if self._study and self._keys and not self._has_study:
                if not self._study.is_relative_to(workspace.folder):
                    workspace.named_studies = [import_study(workspace, self._study)]
                self._has_study = True
            return workspace


@contextmanager
def open_terminal_chat(
    study: Path | None,
    folder: Path | None,
    flags: Mapping[str, Any],
    frontend: Frontend,
    *,
    auto_approve: bool = False,
    new: bool = False,
) -> Iterator[TerminalChat]:
    """Open the conversation of the workspace in `folder`.

    `study` is a study file or a simulator's Python file. `flags` are the `[model]` keys from the
    command line. They override the study's model, or else the one that the conversation last used.
    """
    study, keys = _read_study_argument(study) if study else (None, {})
    settings = _model_settings(keys["model"], flags) if "model" in keys else None
    if settings is None and {"name", "base_url"} <= flags.keys():
        # Refuse bad flags before anything is written to the workspace.
        validated(ModelSettings, flags, "model").read_key()
    folder = folder or (study.parent if study else Path.cwd())
    with open_transcript(folder, new=new) as transcript:
        workspace, client = Workspace(folder), None
        settings = settings or _model_settings(_last_model(transcript, workspace, frontend), flags)
        if settings:
            settings.check_address()
            prompts, notes = _load_prompts(keys, study.parent if study else folder)
            for note in notes:
                frontend.note(note)
            try:
                client = ModelClient(settings, transcript.journal, prompts=prompts)
            except InputError as error:
                if flags:
                    raise
                frontend.note(str(error))
            workspace = Workspace(folder, settings)
            workspace.approve(p.grant for p in endpoint_permissions(settings.model_dump()))
            transcript.save_model(settings)
        restore_named_files(workspace, [p for entry in transcript.entries for p in entry.named])
        if study:
            allow_file(workspace, study)
            if keys and not study.is_relative_to(workspace.folder):
                frontend.note(f"Working on {import_study(workspace, study)}, a copy of {study}.")
        tools = build_tools(workspace)
        yield TerminalChat(
            Conversation(
                transcript, workspace, tools, frontend, client, auto_approve, trusts_names=True
            )
        )


def _read_study_argument(study: Path) -> tuple[Path, Json]:
    """Return the file that the command line names, and its keys if it is a study."""
    name, _, function = study.name.rpartition(":")
    if name.endswith(".py") and function.isidentifier():
        study = study.with_name(name)
    if study.suffix.lower() == ".py":
        if not study.is_file():
            raise InputError(f"There is no Python file {study}. Check the path.")
        return study.resolve(), {}
    keys = read_study_file(study)[0]
    if study.suffix.lower() != ".toml":
        raise InputError(f"{study} is neither a study nor a simulator. Give a .toml or a .py file.")
    return study.resolve(), keys


def _last_model(transcript: Transcript, workspace: Workspace, frontend: Frontend) -> Json | None:
    """Return the conversation's last model, if its endpoint was approved in this very folder.

    A folder from someone else may hold a conversation, and must not choose where a key is sent.
    """
    model = transcript.model
    if model and workspace.approval_for(endpoint_permissions(model), "The conversation"):
        frontend.note(
            "This conversation began in another folder, so its model is not used. To connect one, "
            "give --model and --base-url."
        )
        return None
    return model


def _model_settings(table: Any, flags: Mapping[str, Any]) -> ModelSettings | None:
    """Return the settings of a `[model]` table with the command line's flags applied."""
    if table is None and not flags:
        return None
    keys = dict(table) if isinstance(table, Mapping) else {}
    required = {"name": "--model NAME", "base_url": "--base-url URL"}
    if missing := [flag for key, flag in required.items() if key not in {*keys, *flags}]:
        raise InputError(f"The chat's model needs {' and '.join(missing)}.")
    if required.keys() <= keys.keys():
        # `overridden` drops the key if the server changes, and the prices if the model does.
        original = validated(ModelSettings, keys, "model")
        validated(ModelSettings, keys | dict(flags), "model")
        overrides = {key: value for key, value in flags.items() if key != "max_calls"}
        try:
            keys = original.overridden(overrides).model_dump()
        except ValueError:
            raise InputError(
                "model.max_cost needs the prices of the model that --model names. Put that model "
                "and its prices in the study, or remove max_cost."
            ) from None
    return validated(ModelSettings, keys | dict(flags), "model")


def _load_prompts(keys: Json, folder: Path) -> tuple[PromptSet, list[str]]:
    """Return the study's prompts, and notes that say which of the chat's they override."""
    if keys.get("prompts") is False:
        return SHIPPED, []
    prompts, notes = find_prompts(keys.get("prompts"), folder)
    used = with_dependencies(prompts, [name for name in SHIPPED.texts if name.startswith("chat_")])
    if overridden := [name for name in prompts.overrides if name in used]:
        return prompts, [f"The chat uses your own prompts: {', '.join(overridden)}.", *notes]
    return prompts, [*notes]
