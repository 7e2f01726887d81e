"""A tool of a world's role: a typed Python function, or a LangChain tool.

LangChain's tools are recognised by their attributes, so that a world imports none of LangChain.
"""

import inspect
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, PydanticUserError, create_model

from simwright.core.awaiting import awaited
from simwright.core.errors import InputError

# A function's parameters with these names are filled in for it, and the agent is not told of them.
SUPPLIED_PARAMETERS = ("view", "scene", "rng")
# The names that every provider of models accepts for a tool.
_TOOL_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")


class AgentTool:
    """A checked tool. `signature` is a pydantic model of its arguments, or the LangChain tool."""

    def __init__(self, given: Any) -> None:
        self._given, self._is_function = given, not hasattr(given, "get_input_schema")
        function = given.func if isinstance(given, partial) else given
        is_tool = callable(given) if self._is_function else hasattr(given, "tool_call_schema")
        if not is_tool:
            raise InputError(
                f"tools holds {given!r:.60}. Give typed Python functions or LangChain tools."
            )
        self.name: str = getattr(function, "__name__", "") if self._is_function else given.name
        if not _TOOL_NAME.fullmatch(self.name):
            raise InputError(
                f"tools holds {self.name or given!r:.60}, which has no name that a model can call. "
                "Define it with def, and use up to 64 letters, digits and underscores."
            )
        self._supplied: list[str] = []
        self.signature: Any = self._arguments_model(function) if self._is_function else given

    def call(self, arguments: Mapping[str, Any], supplied: Mapping[str, Any]) -> Any:
        """Validate an agent's arguments, and return what the tool returns for them."""
        if self._is_function:
            checked = self.signature.model_validate(arguments)
            fields = self.signature.model_fields.items()
            values = {field.alias: getattr(checked, key) for key, field in fields}
            return awaited(self._given(**values, **{key: supplied[key] for key in self._supplied}))
        if getattr(self._given, "func", True) is None:
            return awaited(self._given.ainvoke(dict(arguments)))
        return self._given.invoke(dict(arguments))

    def _arguments_model(self, function: Any) -> type[BaseModel]:
        """Return the model of a function's arguments. Aliases allow names that pydantic keeps."""
        # What a partial function has bound is the author's choice, and not the agent's.
        bound = getattr(self._given, "keywords", {})
        fields: dict[str, Any] = {}
        try:
            for name, parameter in inspect.signature(self._given, eval_str=True).parameters.items():
                if name in bound:
                    continue
                self._check_parameter(parameter)
                if name in SUPPLIED_PARAMETERS:
                    self._supplied.append(name)
                    continue
                default = ... if parameter.default is parameter.empty else parameter.default
                fields[f"field_{len(fields)}"] = (parameter.annotation, Field(default, alias=name))
            config, text = ConfigDict(extra="forbid"), inspect.getdoc(function) or self.name
            model = create_model(self.name, __config__=config, __doc__=text, **fields)
            model.model_json_schema()
        except (NameError, PydanticUserError) as error:
            cause = str(error).partition("\n")[0].partition(". ")[0]
            raise InputError(
                f"the tool {self.name} has a parameter whose type cannot be used: {cause}. Use "
                "text, numbers, booleans, Literal, lists, dicts or pydantic models."
            ) from None
        return model

    def _check_parameter(self, parameter: inspect.Parameter) -> None:
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise InputError(
                f"the tool {self.name} takes {parameter}, which an agent cannot give by name. "
                "Give each parameter a name and a type."
            )
        if parameter.annotation is parameter.empty and parameter.name not in SUPPLIED_PARAMETERS:
            raise InputError(
                f"the tool {self.name} has no type for its parameter {parameter.name}. Add one, "
                f"as in {parameter.name}: float."
            )


def checked_tools(given: Sequence[Any]) -> dict[str, AgentTool]:
    """Return a role's tools by name. Raise `InputError` for any that cannot be offered."""
    tools: dict[str, AgentTool] = {}
    for tool in map(AgentTool, given):
        if tools.setdefault(tool.name, tool) is not tool:
            raise InputError(f"two tools are named {tool.name}. Rename one.")
    return tools
