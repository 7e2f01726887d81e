"""Reads what a simulator returned as named finite numbers, and packs its samples as JSON."""

import base64
import math
import reprlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from simwright.core.checks import check_format
from simwright.core.contract import Json
from simwright.core.errors import suggest
from simwright.core.redaction import redact
from simwright.prompts.formatting import shortened
from simwright.runtime.execution.failures import ReplicationError

if TYPE_CHECKING:
    from simwright.core.arrays import Floats
    from simwright.core.sampled import Samples

# Bounds on the number of outputs and the length of their names, since all are journalled.
MAX_OUTPUTS = 1000
MAX_NAME = 200
# The same for the outputs that are text. A longer one loses its middle.
MAX_TEXTS, MAX_TEXT_OUTPUT_CHARS = 10, 4000


def read_outputs(returned: Any, targets: Sequence[str]) -> dict[str, float]:
    """Return the finite numbers in `returned`. Raise `ReplicationError` if a target is missing.

    A lone number is the first target. Anything with `items()` counts as a mapping, and so does a
    named tuple. An array, tensor or series with one element counts as that element.
    """
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    first = targets[0] if targets else "value"
    if not callable(getattr(returned, "items", None)) or _is_one_cell(returned, first):
        value = _finite_number(first, returned)
        if len(set(targets)) > 1:
            raise ReplicationError(
                f"the simulator returned one number, but the study needs {', '.join(targets)}",
                "Return a mapping with a number under each of these names.",
            )
        return {first: value}

    outputs = {}
    for count, (key, output) in enumerate(returned.items()):
        if count == MAX_OUTPUTS:
            raise ReplicationError(
                f"the simulator returned more than {MAX_OUTPUTS} outputs",
                "Return summaries, such as a mean, in place of a value for each event.",
            )
        name = str(key).encode("utf-8", "replace").decode("utf-8")
        if len(name) > MAX_NAME:
            raise ReplicationError(f"an output's name is longer than {MAX_NAME} characters", name)
        outputs[name] = output

    values = {}
    for target in targets:
        if target not in outputs:
            raise _missing_output_error(target, list(outputs))
        values[target] = _finite_number(target, outputs[target])
    for name, output in outputs.items():
        number = as_float(output)
        if number is not None and math.isfinite(number):
            values[name] = number
    return values


def read_texts(returned: Any) -> dict[str, str]:
    """Return the outputs that are text. A list of texts or of dicts, as a transcript is, counts."""
    returned = returned._asdict() if hasattr(returned, "_asdict") else returned
    texts: dict[str, str] = {}
    for name, output in returned.items() if callable(getattr(returned, "items", None)) else ():
        parts = output if isinstance(output, list | tuple) else [output]
        if len(texts) < MAX_TEXTS and all(isinstance(part, str | dict) for part in parts):
            text = redact("\n".join(map(str, parts))).encode("utf-8", "replace").decode()
            if text.strip():
                texts[str(name)] = shortened(text, MAX_TEXT_OUTPUT_CHARS)
    return texts


def finite_numbers(returned: Any, name: str) -> dict[str, float]:
    """Return whatever finite numbers `returned` holds. A lone number is called `name`."""
    returned = returned._asdict() if hasattr(returned, "_asdict") else returned
    items = returned.items() if callable(getattr(returned, "items", None)) else [(name, returned)]
    numbers = ((str(key), as_float(value)) for key, value in items)
    return {key: value for key, value in numbers if value is not None and math.isfinite(value)}


def _is_one_cell(table: Any, objective: str) -> bool:
    """Return whether a series or data frame has one element, and no output's name as its label."""
    if not _has_one_element(table):
        return False
    is_column = isinstance(name := getattr(table, "name", None), str) and name == objective
    return is_column or not any(isinstance(label, str) for label, _ in table.items())


def _has_one_element(value: Any) -> bool:
    shape = getattr(value, "shape", None)
    return shape is not None and not callable(shape) and all(size == 1 for size in shape)


def as_float(value: Any) -> float | None:
    """Return a number of any library as a float, or None if the value is not one."""
    if type(value) is float:
        return value
    try:
        if getattr(value, "ndim", 0) != 0 and not _has_one_element(value):
            return None
        if hasattr(value, "to_numpy"):
            value = value.to_numpy()
        if hasattr(value, "mask") and value.mask:
            return math.nan
        # `float` alone would also accept text and NumPy's complex numbers.
        if hasattr(value, "item"):
            value = value.item()
        return None if isinstance(value, str | bytes | bytearray) else float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def _finite_number(name: str, value: Any) -> float:
    number = as_float(value)
    if number is not None:
        if math.isfinite(number):
            return number
        raise ReplicationError(f"{name} is {'NaN' if math.isnan(number) else 'infinite'}")
    if value is None:
        raise ReplicationError(f"{name} is None", "Check that every path returns a number.")
    if isinstance(value, str):
        raise ReplicationError(f"{name} is the text {reprlib.repr(str(value))}, not a number")
    kind = "an array" if getattr(value, "ndim", 0) else f"a {type(value).__name__}"
    raise ReplicationError(
        f"{name} is {kind}, not a number",
        f"Found {reprlib.repr(value)}. One call gives one number for each output.",
    )


def _missing_output_error(target: str, names: list[str]) -> ReplicationError:
    if not names:
        return ReplicationError(f"no output named {target!r}: the simulator returned no outputs")
    listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
    return ReplicationError(
        f"no output named {target!r}: the simulator returned {listed}", suggest(target, names)
    )


SAMPLES, SAMPLES_FORMAT = "samples", 1
# Every bit is kept, so that a resumed run sees exactly what an uninterrupted one did.
_DTYPE = "<f8"


def pack_samples(samples: "Samples") -> Json:
    """Encode each array as its shape and bytes, the form in which it is sent and journalled."""
    arrays = {
        name: [[*array.shape], base64.b64encode(array.astype(_DTYPE).tobytes()).decode()]
        for name, array in vars(samples).items()
    }
    return {"format": SAMPLES_FORMAT, "arrays": arrays}


def unpack_samples(stored: Json) -> dict[str, "Floats"]:
    """Decode packed samples into the arrays `inputs`, `outputs` and `losses`."""
    import numpy as np

    check_format("A replication's record of samples", stored["format"], SAMPLES_FORMAT)
    return {
        name: np.frombuffer(base64.b64decode(text), _DTYPE).reshape(shape).astype(float)
        for name, (shape, text) in stored["arrays"].items()
    }
