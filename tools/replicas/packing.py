"""An array type that pydantic writes to JSON, and reads back, bit for bit."""

import base64
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from simwright.core.arrays import Floats


def _pack(array: Floats) -> dict[str, Any]:
    data = base64.b64encode(array.astype("<f8").tobytes()).decode()
    return {"shape": list(array.shape), "data": data}


def _unpack(packed: dict[str, Any]) -> Floats:
    flat = np.frombuffer(base64.b64decode(packed["data"]), dtype="<f8")
    return flat.reshape(packed["shape"]).astype(float)


Packed = Annotated[Floats, PlainValidator(_unpack), PlainSerializer(_pack)]
