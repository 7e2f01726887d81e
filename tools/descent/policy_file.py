"""Reads and writes call policies as JSON with a version and a checksum. Loading runs no code.

Arrays are little-endian floats in base 64, so they load bit for bit.
"""

import base64
import binascii
from dataclasses import asdict, replace
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.file_format import FileFormat
from simwright.tools.descent.config import Fit, SurrogatePreset
from simwright.tools.descent.lgso import WarmStart
from simwright.tools.descent.network import FloatArray, MlpEnsemble
from simwright.tools.descent.policy import (
    RULES,
    CallPolicy,
    PolicyKind,
    PolicyVariant,
    VariableSignature,
)
from simwright.tools.descent.surrogate import ColumnScaler, FittedEnsemble, PointRows

MAX_BYTES = 500_000_000
_REPAIR_HINT = "Copy it again, or train it again with `simwright train`."
FILE_FORMAT = FileFormat(
    "simwright call policy", 2, "Name a file that `simwright train` wrote.", _REPAIR_HINT
)
_Count = Annotated[int, Field(ge=1, le=100_000)]
_Positive = Annotated[float, Field(gt=0)]


class _StoredPart(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _StoredPreset(_StoredPart):
    """The fields are bounded, so that a small file cannot demand unlimited memory or time."""

    members: int = Field(ge=1, le=32)
    fit: Fit
    width: int = Field(ge=1, le=1024)
    noise: int = Field(ge=1, le=1024)
    updates: int = Field(ge=0, le=10_000)
    epochs: int = Field(ge=0, le=100)
    batch: int = Field(ge=1, le=4096)
    rate: _Positive
    draws: _Count
    samples: int = Field(ge=1)
    steps: _Count
    calls: _Count


class _StoredNetwork(_StoredPart):
    sizes: tuple[_Count, ...] = Field(min_length=3, max_length=4)
    weights: str


class _StoredWarmStart(_StoredPart):
    network: _StoredNetwork
    scales: tuple[tuple[list[float], list[_Positive]], ...] = Field(min_length=3, max_length=3)
    counts: list[Annotated[int, Field(ge=1)]]
    points: str
    rows: str


class _StoredPolicy(_StoredPart):
    kind: PolicyKind
    # Format 1 has only this variant.
    variant: PolicyVariant = "adam"
    variables: VariableSignature
    training: dict[str, str | int | float]
    preset: _StoredPreset
    origin: list[float] = Field(min_length=1)
    radius: list[_Positive]
    rate: list[_Positive]
    points: int = Field(ge=2, le=10_000)
    target: float
    maximize: bool | None = None
    actor: _StoredNetwork
    memory: _StoredWarmStart | None


def encode_array(array: FloatArray, dtype: Literal["<f4", "<f8"] = "<f4") -> str:
    """Return the array's numbers in base 64."""
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def decode_array(text: str, dtype: Literal["<f4", "<f8"] = "<f4") -> Any:
    """Invert `encode_array`, giving a flat array. Raise `ValueError` unless it is finite."""
    try:
        array = np.frombuffer(base64.b64decode(text, validate=True), dtype).astype(dtype[1:])
    except binascii.Error:
        raise ValueError("an array is not in base 64") from None
    if not np.isfinite(array).all():
        raise ValueError("an array is not finite")
    return array


def policy_text(policy: CallPolicy) -> str:
    """Return the text of the policy's file."""
    content = {
        "kind": policy.kind,
        "variant": policy.variant,
        "variables": policy.signature,
        "training": dict(policy.training),
        "preset": asdict(policy.preset),
        **{key: getattr(policy, key).tolist() for key in ("origin", "radius", "rate")},
        "points": policy.points,
        "target": policy.target,
        "maximize": policy.maximize,
        "actor": _network_json(policy.actor),
        "memory": _warm_start_json(policy.warm_start) if policy.warm_start else None,
    }
    return FILE_FORMAT.dumps(content)


def parse_policy(text: str, name: str) -> CallPolicy:
    """Parse a policy file's text. Raise `InputError`, which cites `name`, if it is invalid."""
    content = FILE_FORMAT.loads(text, name)
    try:
        return _load_policy(_StoredPolicy.model_validate(content))
    except ValidationError as error:
        fault = error.errors()[0]
        reason = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    except ValueError as error:
        reason = str(error)
    raise InputError(f"{name} is not a valid policy ({reason}). {_REPAIR_HINT}")


def read_policy_text(name: str, folder: Path) -> str:
    """Return the text of the file `name` in `folder`, or else of the shipped policy `name`."""
    path, shipped = folder / name, files("simwright").joinpath("problems", "policies").iterdir()
    known = {f.name.removesuffix(".json"): f for f in shipped if f.name.endswith(".json")}
    try:
        if path.is_file():
            if path.stat().st_size > MAX_BYTES:
                raise InputError(f"{path} is too large for a policy. Check the name.")
            return path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if name in known:
        return known[name].read_text(encoding="utf-8")
    raise InputError(
        f"There is no policy file {path}. Make one with `simwright train`, or name a shipped "
        f"policy: {', '.join(sorted(known))}."
    )


def _network_json(network: MlpEnsemble) -> Json:
    return {"sizes": network.sizes, "weights": encode_array(network.weights)}


def _warm_start_json(warm_start: WarmStart) -> Json | None:
    if (fitted := warm_start.fitted) is None:
        return None
    history, scales = warm_start.history, (fitted.design, fitted.inputs, fitted.targets)
    flat = [np.hstack([rows.inputs, rows.targets]).ravel() for rows in history]
    return {
        "network": _network_json(fitted.network),
        "scales": [[scale.centre.tolist(), scale.spread.tolist()] for scale in scales],
        "counts": [len(rows.targets) for rows in history],
        "points": encode_array(np.array([rows.point for rows in history]), "<f8"),
        "rows": encode_array(np.concatenate([np.empty(0), *flat]), "<f8"),
    }


def _load_network(stored: _StoredNetwork, members: int, ends: tuple[int, int]) -> MlpEnsemble:
    weights, sizes = decode_array(stored.weights), stored.sizes
    if len(weights) != MlpEnsemble.weight_count(members, sizes) or (sizes[0], sizes[-1]) != ends:
        raise ValueError("a network has the wrong size")
    return MlpEnsemble(members, sizes, weights)


def _load_warm_start(
    stored: _StoredWarmStart | None, preset: SurrogatePreset, dimension: int
) -> WarmStart:
    if stored is None:
        return WarmStart()
    scales = [ColumnScaler(np.array(centre), np.array(spread)) for centre, spread in stored.scales]
    designs, inputs, targets = (len(scale.centre) for scale in scales)
    if designs != dimension or any(len(scale.centre) != len(scale.spread) for scale in scales):
        raise ValueError("a scale has the wrong size")
    ends = dimension + inputs + preset.noise_inputs, targets
    network = _load_network(stored.network, preset.members, ends)
    points = decode_array(stored.points, "<f8").reshape(len(stored.counts), dimension)
    rows = decode_array(stored.rows, "<f8").reshape(sum(stored.counts), inputs + targets)
    parts = np.split(rows, np.cumsum(stored.counts, dtype=int))
    history = [
        PointRows(point, part[:, :inputs], part[:, inputs:])
        for point, part in zip(points, parts, strict=False)
    ]
    return WarmStart(FittedEnsemble(network, *scales), history)


def _load_policy(stored: _StoredPolicy) -> CallPolicy:
    dimension, preset = len(stored.origin), SurrogatePreset(**stored.preset.model_dump())
    trains = preset.updates or preset.epochs
    if {len(stored.radius), len(stored.rate)} != {dimension} or not trains:
        raise ValueError("its sizes disagree")
    if stored.kind == "warm" and stored.variant == "trust-region":
        raise ValueError("a warm policy cannot have a trust region")
    warm_start = _load_warm_start(stored.memory, preset, dimension)
    warm_start = replace(warm_start, paper=stored.variant == "paper")
    return CallPolicy(
        kind=stored.kind,
        variant=stored.variant,
        signature=stored.variables,
        preset=preset,
        origin=np.array(stored.origin),
        radius=np.array(stored.radius),
        rate=np.array(stored.rate),
        points=stored.points,
        target=stored.target,
        maximize=stored.maximize,
        actor=_load_network(stored.actor, 1, (dimension + RULES[stored.variant].features, 3)),
        warm_start=warm_start if stored.kind == "warm" else None,
        training=stored.training,
    )
