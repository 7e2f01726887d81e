"""Lets a user's function, runnable or graph take the place of a role.

It is called with a plain dict, and its reply is data like a model's: validated, and journalled so
that a resumed run does not ask again. Unlike a model it has no rule to fall back on, since a wrong
reply is a bug that its author will want to hear of.
"""

import copy
import json
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from simwright.agents.models.tracing import user_tracing
from simwright.core.awaiting import awaited
from simwright.core.chat_models import is_chat_model
from simwright.core.checks import mismatched_parameters
from simwright.core.contract import CallContext, Json, Records, Role
from simwright.core.errors import InputError, RunPaused, suggest
from simwright.core.redaction import redact
from simwright.core.wording import USER_PREFIX, counted

View = TypeVar("View")
Reply = TypeVar("Reply")

# The journal's names for the list of replaced roles, and for one reply.
_REPLACED, _REPLY = "replaced roles", "role reply"
# A label is repeated in every move of a world and in the report.
_MAX_NAME_CHARS = 40


@dataclass(frozen=True)
class RoleContract(Generic[View, Reply]):
    """What a replacement for the role `name` is given, and what it must return.

    `request` turns the role's view into plain JSON. `read(view, reply, author)` turns a reply into
    what the role returns, and raises `ValueError` if it cannot. If there are `keys`, only those are
    kept of a reply, so that a graph may return its whole state. A bare value stands for the first.
    `run(view, context, invoke)` takes the place of `invoke(request(view))`, which calls the player.
    """

    name: str
    request: Callable[[View], Any]
    read: Callable[[View, Any, str], Reply]
    keys: tuple[str, ...] = ()
    run: Callable[[View, CallContext, Callable[[Any], Any]], Any] | None = None


@dataclass(frozen=True)
class UserRoles:
    """The roles that a user has replaced, with the label that outputs give each replacement.

    A stored run knows only the `labels`, until it is given the `players` again. A player
    `may_interrupt` only where each of its calls is a node of the user's graph.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    players: Mapping[str, Any] = field(default_factory=dict)
    may_interrupt: bool = False

    @classmethod
    def given(cls, roles: object) -> "UserRoles":
        """Check the argument `roles`. Raises `InputError` for anything that cannot play one."""
        if roles is None:
            return cls()
        if not isinstance(roles, Mapping):
            raise InputError(
                f"roles is a {type(roles).__name__}. Give a dict from a role's name to your "
                'function, runnable or graph, such as {"planner": plan}.'
            )
        for name, player in roles.items():
            _check_player(f"roles[{name!r:.60}]", player)
        return cls({str(name): _label(player) for name, player in roles.items()}, dict(roles))

    @classmethod
    def stored(cls, records: Records) -> "UserRoles":
        """Return the roles that a run began with. They can only repeat journalled replies."""
        return cls(records.get(_REPLACED, "") or {})

    def __contains__(self, name: object) -> bool:
        return name in self.labels

    def __bool__(self) -> bool:
        return bool(self.labels)

    def notes(self, records: Records) -> list[str]:
        """Return a sentence for each replaced role, which says how often it was asked."""
        asked = Counter(record["role"] for _, record in records.each(_REPLY)) if self else Counter()
        return [
            f"Your own {label.removeprefix(USER_PREFIX)} played {name}, "
            f"in {counted(asked[name], 'call')}."
            if asked[name]
            else f"Your {name} was never asked, since the run did not take that step."
            for name, label in self.labels.items()
        ]

    def store(self, records: Records) -> None:
        """Journal which roles are replaced, so that no resume goes on without them."""
        if self:
            records.put(_REPLACED, "", dict(self.labels))

    def continued_by(self, given: "UserRoles") -> "UserRoles":
        """Return these stored roles with the players `given` to a resume, which must match them."""
        if given.labels.keys() == self.labels.keys():
            return UserRoles(self.labels, given.players)
        if not self:
            raise InputError("The run began with no role replaced. Resume it without roles.")
        example = ", ".join(f"{name!r}: ..." for name in self.labels)
        raise InputError(
            f"The run began with your own {', '.join(self.labels)}, and goes on only with the same "
            f"roles. In Python, call simwright.resume with roles={{{example}}}."
        )

    def check_names(self, known: Collection[str]) -> None:
        """Raise `InputError` if a replaced role is not among those that the study has."""
        for name in self.labels:
            if name not in known:
                hint = suggest(name, known) if known else "It has none to replace."
                raise InputError(f"roles: this study has no role {name!r:.60}. {hint}")

    def form(
        self, contract: RoleContract[View, Reply], records: Records
    ) -> Role[View, Reply] | None:
        """Return the user's form of a role, or None if it is not replaced."""
        name = contract.name
        if name not in self:
            return None

        def invoke(request: Any) -> Any:
            with user_tracing():
                return _call(name, self.players[name], copy.deepcopy(request), self.may_interrupt)

        def play(view: View, context: CallContext) -> Reply:
            if stored := records.get(_REPLY, context.key):
                return contract.read(view, stored["reply"], self.labels[name])
            if name not in self.players:
                raise RunPaused(f"The journal has no reply of {name} at {context.key}.")
            if contract.run:
                returned = contract.run(view, context, invoke)
            else:
                returned = invoke(contract.request(view))
            try:
                reply = _as_json(returned, contract.keys)
                result = contract.read(view, reply, self.labels[name])
            except ValueError as error:
                raise InputError(
                    f"roles[{name!r}] returned {returned!r:.200}, which cannot be used: "
                    f"{_explain(error)}"
                ) from None
            records.put(_REPLY, context.key, {"role": name, "reply": reply})
            return result

        return play


def _check_player(where: str, player: Any) -> None:
    advice = "Give a function of one dict, a runnable or a compiled graph."
    if is_chat_model(player):
        raise InputError(
            f"{where} is a chat model, which needs a prompt. Give it as model=, or give a chain "
            "that starts with a prompt."
        )
    if hasattr(player, "invoke"):
        return
    if not callable(player):
        raise InputError(f"{where} is a {type(player).__name__}. {advice}")
    if (parameters := mismatched_parameters(player, 1)) is not None:
        raise InputError(f"{where} takes ({', '.join(parameters)}). {advice}")


def _label(player: Any) -> str:
    name = getattr(player, "__name__", None) or getattr(player, "name", None)
    name = name if isinstance(name, str) else type(player).__name__
    return USER_PREFIX + name.strip("<>")[:_MAX_NAME_CHARS]


def _call(name: str, player: Any, request: Json, may_interrupt: bool) -> Any:
    from langgraph.errors import GraphInterrupt

    try:
        if not hasattr(player, "invoke"):
            return awaited(player(request))
        if _has_async_tools(player):
            return awaited(player.ainvoke(request))
        try:
            return player.invoke(request)
        except TypeError as error:
            # LangChain and LangGraph both say so when they meet a coroutine function.
            if "synchronous" not in str(error):
                raise
            return awaited(player.ainvoke(request))
    except GraphInterrupt:
        if may_interrupt:
            raise
        # LangGraph matches replies to interrupts by their order, which journalled replies upset.
        raise InputError(
            f"roles[{name!r}] called interrupt, which a role cannot do here. To let a person "
            "review a search, give pause_at to simwright.study_graph. To let one play an agent, "
            "use simwright.round_graph."
        ) from None


def _has_async_tools(graph: Any) -> bool:
    """Return whether a graph has a tool that only `ainvoke` can call, as an MCP server's are."""
    nodes = (getattr(node, "bound", None) for node in getattr(graph, "nodes", {}).values())
    tools = (tool for node in nodes for tool in getattr(node, "tools_by_name", {}).values())
    return any(getattr(tool, "func", True) is None for tool in tools)


def _as_json(returned: Any, keys: tuple[str, ...]) -> Any:
    """Return a reply as the journal will give it back. Raises `ValueError` if it is not data."""
    if getattr(returned, "type", None) == "ai":
        returned = _read_message(str(returned.text))
    if isinstance(returned, BaseModel):
        returned = returned.model_dump()
    if keys and isinstance(returned, Mapping):
        returned = {key: returned[key] for key in keys if key in returned}
    elif keys:
        returned = {keys[0]: returned}
    return json.loads(redact(json.dumps(to_jsonable_python(returned, fallback=_as_plain))))


def _read_message(text: str) -> Any:
    from langchain_core.utils.json import parse_json_markdown

    try:
        return parse_json_markdown(text)
    except ValueError:
        return text.strip()


def _as_plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise ValueError(f"it holds a {type(value).__name__}. Use text, numbers, lists and dicts.")


def _explain(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    faults = (
        f"{'.'.join(map(str, fault['loc']))}: {fault['msg'].removeprefix('Value error, ')}"
        for fault in error.errors()[:3]
    )
    return "; ".join(faults)
