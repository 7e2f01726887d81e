"""Totals a run's model calls, tokens and cost from its journal."""

import math
from collections import Counter
from collections.abc import Iterable

from pydantic import BaseModel

from simwright.core.contract import Json, Records

# Kinds of journal record.
MODEL_CALL = "model_call"
# A call of a tool by an agent of a world.
TOOL_CALL = "tool_call"
# A failed request for which the endpoint still billed tokens.
LOST_REQUEST = "lost_request"
# The fields of those records that `total_usage` reads.
BILLED_FIELDS = ("role", "model", "input_tokens", "output_tokens", "cost")


class Usage(BaseModel, frozen=True):
    """A run's model calls, in total, by role and by model, with their tokens and cost.

    The token counts are lower bounds if `calls_without_usage` is above zero. `cost` covers the
    `priced_calls`, and is None if there are none. Tokens and cost include what was billed for
    failed requests.
    """

    calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    calls_without_usage: int = 0
    cost: float | None = None
    priced_calls: int = 0
    by_role: dict[str, int] = {}
    by_model: dict[str, int] = {}


def model_usage(records: Records) -> Usage:
    """Add up the journalled model calls."""
    calls = (call for _, call in records.each(MODEL_CALL))
    return total_usage(calls, (failure for _, failure in records.each(LOST_REQUEST)))


def total_usage(calls: Iterable[Json], lost_requests: Iterable[Json]) -> Usage:
    """Add up some records of model calls, and of failed requests that were billed."""
    counts: Counter[str] = Counter()
    roles: Counter[str] = Counter()
    models: Counter[str] = Counter()
    cost = None
    for call in calls:
        counts["calls"] += 1
        counts["input_tokens"] += call["input_tokens"] or 0
        counts["output_tokens"] += call["output_tokens"] or 0
        counts["calls_without_usage"] += None in (call["input_tokens"], call["output_tokens"])
        roles[call["role"]] += 1
        models[call["model"]] += 1
        if call.get("cost") is not None:
            counts["priced_calls"] += 1
            cost = (cost or 0.0) + call["cost"]
    for failure in lost_requests:
        counts.update({name: failure[name] for name in ("input_tokens", "output_tokens")})
        if failure["cost"] is not None:
            cost = (cost or 0.0) + failure["cost"]
    return Usage(**counts, cost=cost, by_role=roles, by_model=models)


def format_cost(amount: float) -> str:
    """Format a cost with two decimals, or with two significant digits if it is below 0.1."""
    places = 1 - math.floor(math.log10(amount)) if 0 < amount < 0.1 else 2
    return f"{amount:,.{places}f}"
