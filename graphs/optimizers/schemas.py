"""Writes a tool's arguments as a JSON schema that providers accept in their strict modes.

Such a schema has no references, bounds, defaults or open objects. So bounds and defaults go into
the descriptions, and validation enforces them. A strict provider makes the model give every
argument, so an optional one may be null, which stands for its default.
"""

import json
from typing import Any

from pydantic import BaseModel

from simwright.core.contract import Json
from simwright.core.space import Space
from simwright.core.variables import Choice, Integer, Permutation, Shares, Subset, Variable

_BOUNDS = {
    "minimum": "at least {}",
    "exclusiveMinimum": "above {}",
    "maximum": "at most {}",
    "exclusiveMaximum": "below {}",
    "minItems": "at least {} items",
    "maxItems": "at most {} items",
}
_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}
# Providers allow little more nesting than this, and a model that refers to itself would never end.
_MAX_DEPTH = 8


def design_schema(space: Space) -> Json:
    """Return the schema of a design, with each variable's range and description."""
    schemas = {name: _variable_schema(v) for name, v in space.variables.items()}
    for name, when in space.presence.items():
        description = _joined(schemas[name].pop("description"), f"null unless {when.text}")
        schemas[name] = {"anyOf": [schemas[name], {"type": "null"}], "description": description}
    return _object(schemas)


def _variable_schema(variable: Variable) -> Json:
    schema: Json
    if isinstance(variable, Choice):
        schema = _enumeration(list(variable.values))
    elif isinstance(variable, Shares):
        schema = _object({part: {"type": "number"} for part in variable.parts})
        schema["description"] = "shares that sum to 1"
    elif isinstance(variable, Permutation | Subset):
        schema = {"type": "array", "items": _enumeration(list(variable.items))}
        if isinstance(variable, Subset):
            schema["description"] = f"from {variable.low} to {variable.high} different items"
        else:
            schema["description"] = "every item once, in order"
    else:
        name = "integer" if isinstance(variable, Integer) else "number"
        schema = {"type": name, "minimum": variable.low, "maximum": variable.high}
        if variable.step:
            schema["description"] = f"in steps of {variable.step} from {variable.low}"
    return schema | {"description": _joined(variable.description, schema.get("description"))}


def _object(properties: Json) -> Json:
    return {"type": "object", "properties": properties, "required": list(properties)}


def _enumeration(values: list[Any]) -> Json:
    """Return the schema of a list of values. Each `enum` needs one type for all of its values."""
    by_type: dict[str, list[Any]] = {}
    for value in values:
        by_type.setdefault(_JSON_TYPES.get(type(value), "null"), []).append(value)
    options = [{"type": name, "enum": listed} for name, listed in by_type.items()]
    return options[0] if len(options) == 1 else {"anyOf": options}


def strict_schema(arguments: type[BaseModel]) -> Json:
    """Return the schema of a tool's arguments."""
    schema = arguments.model_json_schema()
    strict = _strict(schema, schema.get("$defs", {}), 0)
    # The description of a method's settings is a docstring for programmers.
    strict.pop("description", None)
    return strict


def _strict(node: Json, definitions: Json, depth: int, *, optional: bool = False) -> Json:
    if "$ref" in node:
        node = definitions[node["$ref"].rsplit("/", 1)[1]] | node
    alternatives = node.get("anyOf") or node.get("oneOf") or [node]
    options, notes = [], [node.get("description")]
    for alternative in alternatives:
        if "$ref" in alternative:
            alternative = definitions[alternative["$ref"].rsplit("/", 1)[1]]
        option = _shape(alternative, definitions, depth)
        notes += [option.pop("description", None)]
        notes += [text.format(alternative[k]) for k, text in _BOUNDS.items() if k in alternative]
        options += option.get("anyOf", [option])
    if optional and all(option["type"] != "null" for option in options):
        options.append({"type": "null"})
    if node.get("default") is not None:
        notes.append(f"by default {json.dumps(node['default'])}")
    schema = options[0] if len(options) == 1 else {"anyOf": options}
    return schema | ({"description": _joined(*notes)} if any(notes) else {})


def _shape(node: Json, definitions: Json, depth: int) -> Json:
    """Return the type of one alternative, with the types of whatever it holds."""
    if "enum" in node or "const" in node:
        return _enumeration(node.get("enum") or [node.get("const")])
    if "properties" in node and depth < _MAX_DEPTH:
        required = node.get("required", [])
        properties = {
            name: _strict(inner, definitions, depth + 1, optional=name not in required)
            for name, inner in node["properties"].items()
        }
        return _object(properties) | {"required": required, "additionalProperties": False}
    if node.get("type") == "array" and depth < _MAX_DEPTH:
        items = node.get("items") or {"anyOf": node.get("prefixItems")}
        return {"type": "array", "items": _strict(items, definitions, depth + 1)}
    if node.get("type") in ("object", "array"):
        # A strict schema cannot state a table whose keys are free.
        return {"type": "string", "description": f"a JSON {node['type']}, written as text"}
    if "type" not in node:
        return {"anyOf": [{"type": name} for name in ("string", "number", "boolean")]}
    return {"type": node["type"]}


def _joined(*parts: str | None) -> str:
    return "; ".join(part.rstrip(".") for part in parts if part)
